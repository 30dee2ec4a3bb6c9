"""Random threshold queues, with and without a timeout: exact against brute force, and against simulation."""

import numpy as np
import pytest
from harness import assert_coverage, assert_within_error, covers, least_budget

import fastq as fq
from twins.threshold import Twin, random_case

TWIN_ERROR = 1e-12
MEASURES = ["number_in_system", "number_waiting", "batch_size", "waiting_time", "sojourn_time"]


@pytest.mark.parametrize("seed", range(400))
def test_exact_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    while True:
        arrivals, _, capacity, threshold, timeout = case = random_case(rng)
        queue = fq.ThresholdQueue(*case)
        longest = int(queue.number_waiting().isf(1e-16)) + max(arrivals) + 2 * capacity
        if longest <= (250 if timeout else 900):
            break
    twin = Twin(*case, longest=longest, horizon=200)
    assert twin.cut_off < 1e-14
    for measure, pmf in {**twin.contents(), **twin.waits()[0]}.items():
        assert_within_error(eval(f"queue.{measure}"), np.arange(len(pmf)), np.cumsum(pmf), TWIN_ERROR, worst=1e-10)
    assert queue.content_covariance() == pytest.approx(twin.content_covariance(), abs=1e-9)
    assert queue.joint_pgf(0.9j, 0.7, -0.8) == pytest.approx(twin.joint_pgf(0.9j, 0.7, -0.8), abs=1e-11)
    assert queue.by_threshold()[threshold - 1].sojourn_time().var() == pytest.approx(queue.sojourn_time().var())
    assert len(queue.roots()) == capacity


@pytest.mark.parametrize("seed", range(40))
def test_heavy_loads_against_the_roots(seed):
    """Too heavy for brute force. At threshold 1, with no slot over the capacity, a mean is a sum over roots."""
    rng = np.random.default_rng(seed)
    capacity, load = int(10 ** rng.uniform(0, 3)), rng.choice([0.99, 0.999, 0.9999])
    service = [7, fq.Geometric(7), fq.NegativeBinomial(3, 7), {2: 0.5, 12: 0.5}][seed % 4]
    rate, variance = load * capacity / 7, [0, 42, 28 / 3, 25][seed % 4]
    queue = fq.ThresholdQueue(fq.Binomial(capacity, load / 7), service, capacity)
    slack, arrived_variance = capacity - 7 * rate, 7 * rate * (1 - load / 7) + rate**2 * variance
    left = (arrived_variance + slack**2 - (2 * capacity - 1) * slack) / (2 * slack)
    left += (1 / (1 - queue.roots()[1:])).sum().real
    assert queue.number_in_system("departure").mean() == pytest.approx(left + 7 * rate, rel=1e-9)
    for measure in MEASURES:
        assert getattr(queue, measure)().error < 1e-12 / (1 - load)


@pytest.mark.parametrize("measure", MEASURES)
def test_intervals_cover(measure):
    hits = []
    for seed in range(250):
        queue = fq.ThresholdQueue(*random_case(np.random.default_rng([seed, MEASURES.index(measure)])))
        exact = getattr(queue, measure)()
        if exact.var() > 1e-2 and exact.pmf(exact.median()) < 0.99:

            def simulated(events, seed, queue=queue):
                return getattr(queue.simulate(events, seed, n_jobs=1), measure)()

            if len(queue.arrivals) > 1 and (events := least_budget(simulated)):
                hits.append(covers(simulated(max(3 * events, 200_000), seed), exact.mean()))
    assert_coverage(hits)


@pytest.mark.parametrize("statistic", ["mean", 0.9])
def test_intervals_cover_at_load_0_99(statistic):
    queue = fq.ThresholdQueue(fq.Poisson(4.95), 2, 10, 7, timeout=2)
    exact = queue.number_in_system()
    truth = exact.mean() if statistic == "mean" else exact.ppf(statistic)
    runs = (queue.simulate(10**6, seed, n_jobs=1).number_in_system() for seed in range(150))
    assert_coverage([covers(run, truth, statistic) for run in runs])
