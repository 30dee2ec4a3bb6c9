"""Random inputs of the kinds that break solvers: each answer is right to its stated error, or refused."""

import math
from contextlib import suppress

import numpy as np
import pytest
from harness import assert_within_error, random_stream
from scipy import special, stats

import fastq as fq
from twins.edges import batch_mm1_sf, two_term_sojourn_cdf


@pytest.mark.parametrize("seed", range(16))
def test_overhead_plus_jitter(seed):
    rng = np.random.default_rng(seed)
    scale, shape = 10 ** rng.uniform(-4, -0.5), rng.uniform(0.5, 3)
    service = [stats.gamma(shape, 1, scale), stats.weibull_min(shape, 1, scale), stats.lognorm(scale / 20)][seed % 3]
    rate, t = rng.choice([0.01, 0.5, 0.99]) / service.mean(), np.append(service.ppf([0.01, 0.3, 0.6]), 1.7)
    truth = [two_term_sojourn_cdf(rate, service, x) for x in t]
    assert_within_error(fq.SemiMarkovQueue(rate, service=service).sojourn_time(), t, truth, 1e-10, 1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_large_batches(seed):
    rng = np.random.default_rng(seed)
    chance = 10 ** rng.uniform(-3, 0)
    batch = {int(rng.integers(1, 500)): 1 - chance, int(rng.integers(1000, 6000)): chance}
    rate = rng.choice([0.01, 0.5, 0.8]) / sum(size * p for size, p in batch.items())
    queues = fq.SemiMarkovQueue(rate, batch, service=fq.Exponential(1)), fq.BatchQueue(fq.Batches(rate, batch), {1: 1})
    k = queues[1].number_in_system().isf([1e-3, 1e-9, 1e-12]).astype(int)
    truth, t = batch_mm1_sf(rate, batch, k[-1] + 1)[k], k * 0.9
    for queue in queues:
        assert queue.number_in_system().sf(k) == pytest.approx(truth, rel=1e-4, abs=0)
    first, second = (queue.sojourn_time() for queue in queues)
    assert_within_error(second, t, first.cdf(t), first.error)


@pytest.mark.parametrize("seed", range(20))
def test_power_law_batches(seed):
    rng = np.random.default_rng(seed)
    a = rng.uniform(3.1, 9)
    rate = rng.choice([0.01, 0.5, 0.99]) * special.zeta(a) / special.zeta(a - 1)
    queue = fq.BatchQueue(fq.Batches(rate, stats.zipf(a)), random_stream(rng))
    assert queue.load * queue.sojourn_time().mean() == pytest.approx(queue.number_in_system().mean(), rel=1e-8)
    single = fq.BatchQueue(fq.Batches(rate, stats.zipf(a)), {1: 1})
    same = fq.SemiMarkovQueue(rate, stats.zipf(a), service=fq.Exponential(1))
    for n in range(1, 9):
        for measure in ("number_in_system", "sojourn_time"):
            moment = getattr(single, measure)().moment(n)
            assert (moment == math.inf) == (n >= a - 2)
            assert moment == pytest.approx(getattr(same, measure)().moment(n), rel=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_cumulants_of_narrow_laws(seed):
    rng = np.random.default_rng(seed)
    size, ahead, n = int(rng.integers(2, 5)), int(10 ** rng.uniform(1, 4)), int(rng.integers(3, 11))
    queue, truth = fq.BatchQueue({1: 1}, {size: 2}), (ahead // size + 1) * math.factorial(n - 1) / 2**n
    assert queue.remaining_time(ahead).cumulant(n) == pytest.approx(truth, rel=1e-10)
    with suppress(fq.AccuracyError):
        assert queue.remaining_time(ahead, size, "full").cumulant(n) == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_distance_against_every_whole_number(seed):
    rng = np.random.default_rng(seed)
    queue = fq.InfiniteServerQueue(10 ** rng.uniform(1, 3.5), {1: 0.5, int(rng.integers(50, 1000)): 0.5}, 1.0)
    length, limit = queue.number_in_system(), queue.diffusion_limit()
    k = np.arange(length.ppf(1e-12), length.isf(1e-12) + 1)
    truth = max(np.abs(length.cdf(k - side) - limit.cdf(k)).max() for side in (0, 1))
    assert length.distance(limit) == pytest.approx(truth, abs=1e-9)
