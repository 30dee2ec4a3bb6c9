import math

import numpy as np
import pytest
from scipy import stats

import fastq as fq

Queue = fq.InfiniteServerQueue
UNIT = fq.Exponential(1)


@pytest.mark.parametrize(
    "queue",
    [
        Queue(fq.Periodic(1, sin=[1]), 4, UNIT),
        Queue(2, 2000, UNIT),
        Queue(fq.Piecewise([0.5, 2], [4, 1]), {0: 0.2, 2: 0.6, 300: 0.2}, fq.LogNormal(1, 2)),
        Queue(lambda t: 3 * math.exp(-t / 4) * (t > 0.3), fq.Geometric(5), stats.lomax(0.8)),
        Queue(3, fq.Poisson(6), fq.Empirical([0, 0.5, 1])),
    ],
)
def test_paths_follow_the_exact_law(queue):
    times = [3, 0, 0.5, 1, 3, 90]
    paths = queue.sample_paths(times, 10_000, initial=20, seed=1)
    assert np.array_equal(paths[:, 0], paths[:, 4])
    for t, levels in zip(times, paths.T):
        law = queue.number_in_system(t, 20)
        x = law.ppf([0.05, 0.3, 0.6, 0.95])
        np.testing.assert_allclose((levels[:, None] <= x).mean(axis=0), law.cdf(x), atol=0.018)


@pytest.mark.parametrize(("service", "sf"), [(UNIT, lambda u: np.exp(-u)), (fq.Uniform(0, 2), lambda u: 1 - u / 2)])
@pytest.mark.parametrize("size", [2, 100])
def test_paths_have_the_right_covariance_over_time(service, sf, size):
    paths = Queue(3, size, service).sample_paths([1, 1.5], 40_000, seed=2)
    u = (np.arange(1000) + 0.5) / 1000
    truth = 3 * np.mean(size * sf(u + 0.5) * (1 + (size - 1) * sf(u)))
    assert np.cov(paths.T)[0, 1] == pytest.approx(truth, rel=0.04)


def test_paths_at_the_edges():
    assert not Queue(fq.Piecewise([0, 5], [4, 0]), 2, 1).sample_paths([7], 100, seed=1).any()
    assert Queue(0, 2, 1).sample_paths([0, 0.5, 1], initial=7).tolist() == [[7, 7, 0]]
    assert Queue(fq.Periodic(1, sin=[1]), 2, 0).sample_paths([0, 1], initial=7).tolist() == [[0, 0]]
    assert Queue(abs, 2, UNIT).sample_paths(0, initial=7).tolist() == [[7]]


@pytest.mark.parametrize(
    ("queue", "events"),
    [
        (Queue(3, fq.Geometric(4), fq.Erlang(2, 1)), 10**6),
        (Queue(0.8, 6, stats.lomax(1.2)), 10**6),
        (Queue(1e-6, {1: 0.5, 9: 0.5}, 2), 10**5),
        (Queue(1e4, 100, fq.Uniform(1, 2)), 4 * 10**6),
    ],
)
def test_steady_state(queue, events):
    simulated, exact = queue.simulate(events, seed=3).number_in_system(), queue.number_in_system()
    for statistic, truth in (("mean", exact.mean()), ("var", exact.var())):
        low, high = simulated.confidence_interval(statistic, 0.999)
        assert low <= truth <= high
    assert simulated.distance(exact) < 1.5 * simulated.error


def test_threads_change_nothing():
    one, two = (Queue(3, 5, UNIT).simulate(10**5, seed=1, n_jobs=n).number_in_system() for n in (1, 2))
    assert one.confidence_interval() == two.confidence_interval()


def test_a_short_budget_warns_each_time():
    run = Queue(1e9, 2, UNIT).simulate(1000, seed=1)
    for _ in range(2):
        with pytest.warns(fq.ApproximationWarning, match="needs events="):
            run.number_in_system()
