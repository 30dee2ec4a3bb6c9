"""The simulator against the exact view."""

import numpy as np
import pytest
from harness import covers
from scipy import linalg, stats

import fastq as fq
from multi_server_cases import SIMULATED
from twins import multi_server as twins

Queue, ONE = fq.MultiServerQueue, fq.Exponential(1)


@pytest.mark.parametrize("queue", SIMULATED, ids=range(len(SIMULATED)))
def test_every_measure_agrees(queue):
    run = queue.simulate(2 * 10**6, seed=2, n_jobs=1)
    laws = [("number_in_system", at) for at in ("time", "customer_arrival")] + [("number_waiting",)]
    laws += [("number_in_service",), ("waiting_time",), ("waiting_time", "first", "admitted"), ("sojourn_time", "last")]
    for name, *arguments in laws + [("waiting_time", "random", "abandoned")] * (queue.patience is not None):
        exact, simulated = getattr(queue, name)(*arguments), getattr(run, name)(*arguments)
        low, high = simulated.confidence_interval(level=0.9999)
        assert low - 1e-12 <= exact.mean() <= high + 1e-12, name
        points = exact.mean() * np.array([0, 0.5, 1.5])
        assert simulated.cdf(points) == pytest.approx(exact.cdf(points), abs=0.03), name
    pairs = [(queue.busy_fraction, run.busy_fraction)]
    for name in ("blocking_probability", "wait_probability", "abandonment_probability", "throughput"):
        pairs.append((getattr(queue, name)(), getattr(run, name)()))
    for exact, estimate in pairs:
        low, high = estimate.confidence_interval(0.9999)
        assert isinstance(estimate, fq.Estimate) and low - 1e-12 <= exact <= high + 1e-12


@pytest.mark.parametrize("buffer", [None, 9])
def test_a_tie_is_served(buffer):
    """In light traffic the fourth of a batch waits just its patience, though 0.1 + 0.1 + 0.1 > 0.3."""
    run = Queue({5: 1e-6}, 0.1, 1, buffer, patience=0.3).simulate(10**6, seed=1)
    assert run.abandonment_probability() == pytest.approx(0.2, abs=1e-3)


def test_controls_narrow_the_interval_and_a_precision_is_met():
    queue = Queue(9, fq.Erlang(2, 1), 10)
    waits = [queue.simulate(10**7, seed=1, controls=controls).waiting_time() for controls in (True, False)]
    controlled, plain = (np.ptp(wait.confidence_interval()) for wait in waits)
    assert controlled < plain / 3
    wait = queue.simulate(seed=1, precision=0.003).waiting_time()
    assert np.ptp(wait.confidence_interval()) <= 0.006 * wait.mean()
    assert covers(wait, queue.waiting_time().mean(), level=0.999)


def test_short_runs_warn_and_hopeless_ones_are_refused():
    with pytest.warns(fq.ApproximationWarning, match="too few"):
        Queue(9990, ONE, 10_000, patience=ONE).simulate(10**5, seed=1).number_in_system()
    with pytest.raises(fq.AccuracyError, match="infinite variance"):
        Queue(0.3, stats.pareto(1.5), 2).simulate(seed=1).waiting_time()
    with pytest.raises(fq.UnstableError):
        Queue(3, ONE, 2).simulate(seed=1).wait_probability()


def test_sample_paths_follow_the_transient_law():
    arrivals = {1: 1.5, 4: 0.6}
    chain = twins.Chain(arrivals, [(1, 1, 1.0)], 2, 4, theta=0.5, whole=True)
    states, generator = twins.explore([(((0, 1), (0, 1)), 3)], chain.moves)
    mean = linalg.expm(0.8 * generator)[0] @ [len(busy) + waiting for busy, waiting in states]
    paths = Queue(arrivals, ONE, 2, 4, fq.Exponential(2), "whole").sample_paths([0.8, 0], 40_000, initial=5, seed=1)
    assert (paths[:, 1] == 5).all() and paths[:, 0].mean() == pytest.approx(mean, abs=0.03)
    assert Queue(0, 1, 2).sample_paths([0, 1, 2.5], initial=5).tolist() == [[5, 3, 1]]
    assert Queue(3, 1, 2).sample_paths([4000], seed=1)[0, 0] == pytest.approx(4000, abs=500)
