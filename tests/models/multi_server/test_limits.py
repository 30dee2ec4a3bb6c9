"""The diffusion and the storage process, against closed forms and the queues that approach them."""

import numpy as np
import pytest
from scipy import stats

import fastq as fq

Queue, ONE, NORMAL = fq.MultiServerQueue, fq.Exponential(1), stats.norm()


@pytest.mark.parametrize("servers", [101, 110, 160])
def test_halfin_and_whitts_formula(servers):
    limit, beta = Queue(100, ONE, servers).heavy_traffic(), (servers - 100) / 10
    assert limit.beta == pytest.approx(beta)
    assert limit.wait_probability() == pytest.approx(1 / (1 + beta * NORMAL.cdf(beta) / NORMAL.pdf(beta)), rel=1e-12)


@pytest.mark.parametrize("rate", [0.5, 95, 2e6])
def test_the_diffusion_is_normal_when_patience_is_as_long_as_a_service(rate):
    law, normal = Queue(rate, ONE, 100, patience=ONE).heavy_traffic().number_in_system(), stats.norm(rate, rate**0.5)
    x = normal.ppf([1e-9, 0.2, 0.5, 0.99])
    assert np.abs(law.cdf(x) - normal.cdf(x)).max() <= law.error < 1e-11
    assert law.ppf([1e-9, 0.2, 0.5, 0.99]) == pytest.approx(x, rel=1e-9)
    assert (law.mean(), law.var(), law.mgf(1 / rate)) == pytest.approx((rate, rate, np.exp(1 + 0.5 / rate)), rel=1e-11)


@pytest.mark.parametrize("rate", [0.05, 3, 400])
def test_the_storage_process_is_that_of_infinitely_many_servers_then(rate):
    servers = round(17 + 10 * rate)
    gamma = Queue(fq.Batches(rate, fq.Geometric(10)), ONE, servers, patience=ONE).batch_limit().number_in_system()
    x = stats.gamma(rate).ppf([0.01, 0.5, 0.99])
    assert np.abs(gamma.cdf(x) - [0.01, 0.5, 0.99]).max() <= gamma.error < 1e-10
    dickman = Queue({10: rate}, ONE, servers, patience=ONE).batch_limit().number_in_system()
    assert [dickman.cumulant(n) for n in (1, 2, 3)] == pytest.approx([rate, rate / 2, rate / 3], rel=1e-8)


@pytest.mark.parametrize(("rate", "servers"), [(0.3, 70), (0.01, 50), (0.69999, 70)])
def test_batches_larger_than_the_servers(rate, servers):
    limit = Queue({100: rate}, ONE, servers).batch_limit()
    assert limit.wait_probability() == pytest.approx(1 - servers / 100 + rate, abs=1e-10)


def test_the_queue_approaches_the_storage_process():
    queues = [Queue({n: 3}, ONE, 9 * n // 2) for n in (100, 1000)]
    coarse, fine = (queue.wait_probability() - queue.batch_limit().wait_probability() for queue in queues)
    assert coarse / fine == pytest.approx(10, rel=0.02)
