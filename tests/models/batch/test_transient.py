import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import fastq as fq
from twins import batch as twin

SIZES = st.dictionaries(st.integers(1, 5), st.floats(0.1, 2), min_size=1, max_size=3)


def chain_at(queue, t, initial, states=400):
    special = queue._special.as_argument() if isinstance(queue, fq.GeometricBatchQueue) else None
    return linalg.expm(twin.generator(twin.jump_rates(queue.arrivals, queue.departures, states, special)) * t)[initial]


@given(st.sampled_from([fq.BatchQueue, fq.GeometricBatchQueue]), SIZES, SIZES, st.floats(0, 3), st.integers(0, 30))
def test_the_law_at_a_time_against_the_matrix_exponential(kind, arrivals, departures, t, initial):
    queue = kind(arrivals, departures)
    law, truth = queue.number_in_system(t, initial), chain_at(queue, t, initial, 250)
    assert np.abs(law.cdf(np.arange(len(truth))) - np.cumsum(truth)).max() < law.error + 1e-13 < 1e-12


def test_far_from_the_boundary_it_is_skellam_with_relative_accuracy():
    law, free = fq.BatchQueue(3, 2).number_in_system(5000, 10**12), stats.skellam(15000, 10000)
    k = np.array([3900, 5000, 6100])
    assert law.pmf(10**12 + k) == pytest.approx(free.pmf(k), rel=1e-9, abs=0)
    assert (law.mean(), law.var()) == pytest.approx((10**12 + 5000, 25000), rel=1e-7)


def test_long_after_the_start_it_is_the_steady_state_and_hopeless_work_is_refused():
    queue = fq.BatchQueue({1: 1, 3: 0.2}, {2: 1})
    assert queue.number_in_system(1e15, 10**6) is queue.number_in_system()
    assert queue.number_in_system(4000, 5).distance(queue.number_in_system()) < 1e-12
    assert queue.number_in_system(0, 7).support() == (7, 7)
    with pytest.raises(fq.TooLargeError, match="heavy_traffic"):
        fq.BatchQueue(1, 1).number_in_system(1e12)
    with pytest.raises(fq.ParameterError, match="t must"):
        queue.number_in_system(-1)


@pytest.mark.parametrize(
    ("rate", "t", "initial"), [(0.9, 50, 5), (1, 3, 0), (1.5, 1e4, 0), (0.5, 1e6, 10), (0.9, 1, 1e4)]
)
def test_brownian_motion_at_a_time(rate, t, initial):
    limit = fq.BatchQueue(rate, 1).heavy_traffic()
    law = limit.number_in_system(t, initial)
    assert stats.kstest(limit.sample_paths([t], 20_000, initial, seed=1)[:, 0], law.cdf).pvalue > 1e-3
    low, high = law.ppf(1e-15), law.isf(1e-15)
    assert law.mean() == pytest.approx(low + integrate.quad(law.sf, low, high)[0], rel=1e-9)
    assert law.var() == pytest.approx(law.expect(lambda x: (x - law.mean()) ** 2), rel=1e-9)
    for s in (1 / law.mean(), 0.0, (rate - 1) / rate / 10**4 if rate > 1 else 0.0):
        assert law.lst(s) == pytest.approx(law.expect(lambda x, s=s: np.exp(-s * x)), rel=1e-9)


@pytest.mark.parametrize("rho", [0.75, 0.9])
def test_a_rho_above_the_least_makes_the_length_geometric(rho):
    queue = fq.GeometricBatchQueue({1: 1, 3: 0.2}, {1: 1, 2: 1}, rho=rho)
    states, special = 700, queue.special_arrivals
    balance = (
        (1 - rho)
        * rho ** np.arange(states + 1)
        @ twin.generator(twin.jump_rates(queue.arrivals, queue.departures, states, special))
    )
    assert np.abs(balance).max() < 1e-14 and (queue.rho, queue.busy_fraction) == pytest.approx((rho, rho))
    assert queue.special_throughput == pytest.approx((1 - rho) * math.fsum(k * rate for k, rate in special.items()))
    run = queue.simulate(seed=1)
    for name in ("number_in_system", "sojourn_time"):
        assert getattr(run, name)().mean() == pytest.approx(getattr(queue, name)().mean(), rel=0.02)
    assert queue.replace(rho=None) == fq.GeometricBatchQueue({1: 1, 3: 0.2}, {1: 1, 2: 1}) != queue
    for refused in (queue.reversed, queue.heavy_traffic, lambda: queue.replace(rho=0.5), lambda: queue.replace(rho=1)):
        with pytest.raises(fq.ParameterError, match="rho"):
            refused()


def test_the_least_rho_may_be_given():
    least = fq.GeometricBatchQueue({1: 1, 2: 0.5}, {1: 3})
    assert least.replace(rho=least.rho).special_arrivals == least.special_arrivals
