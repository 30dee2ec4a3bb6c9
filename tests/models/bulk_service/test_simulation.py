"""The simulated batching server, against the exact view and against the rule played on drawn times."""

import numpy as np
import pytest

import fastq as fq
from bulk_service_cases import inference, timed_queue
from twins.bulk_service import play

BURSTS = fq.Modulated([60, 240], [[0, 2], [5, 0]], batch={1: 0.8, 3: 0.2})
LAWS = ("number_in_system", "number_waiting", "batch_size", "waiting_time", "sojourn_time")


def covers(simulated, truth):
    low, high = simulated.confidence_interval(level=0.9999)
    return low - 1e-9 <= truth <= high + 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_it_agrees_with_the_exact_view(seed):
    queue = timed_queue(np.random.default_rng(seed), [0.3, 0.6])
    run = queue.simulate(events=10**6, seed=seed)
    for measure in LAWS:
        assert covers(getattr(run, measure)(), getattr(queue, measure)().mean()), measure
    assert covers(run.number_waiting("departure"), queue.number_waiting("departure").mean())
    assert covers(run.busy_fraction, queue.busy_fraction)
    assert covers(run.blocking_probability(), queue.blocking_probability())
    x = queue.sojourn_time().mean() * np.array([0.5, 1, 2])
    assert run.sojourn_time().sf(x) == pytest.approx(queue.sojourn_time().sf(x), abs=0.01)


def test_it_agrees_with_a_replay_of_the_same_stream():
    queue = fq.BulkServiceQueue(BURSTS, inference, 48, 16, 0.05)
    replayed = fq.replay(BURSTS.arrival_times(2 * 10**6, seed=1), inference, 48, 16, 0.05).sojourn_time()
    for law in (queue.simulate(events=10**6, seed=1).sojourn_time(), queue.sojourn_time()):
        assert [law.mean(), law.ppf(0.9)] == pytest.approx([replayed.mean(), replayed.ppf(0.9)], rel=0.02)


def test_several_servers_and_any_buffer_follow_the_rule():
    run = fq.BulkServiceQueue(BURSTS, inference, 4, 3, 0.02, buffer=5, servers=3).simulate(events=10**6, seed=1)
    waits, sojourns, batches, lost = play(BURSTS.arrival_times(200_000, seed=1), inference, 4, 3, 0.02, 5, 3)
    ours = [run.waiting_time().mean(), run.sojourn_time().mean(), run.batch_size().mean(), run.blocking_probability()]
    assert ours == pytest.approx([waits.mean(), sojourns.mean(), batches.mean(), lost / 200_000], rel=0.04)


def test_erlangs_formula_for_five_servers():
    run = fq.BulkServiceQueue(4, fq.LogNormal(1, 2), 1, buffer=0, servers=5).simulate(seed=1)
    terms = np.cumprod([1, *(4 / np.arange(1, 6))])
    assert covers(run.blocking_probability(), terms[-1] / terms.sum())


def test_the_atom_at_the_timeout_is_whole():
    queue = fq.BulkServiceQueue(30, 0.1, 8, 8, 0.15)
    run = queue.simulate(events=10**5, seed=1).waiting_time()
    assert run.cdf([0.1499, 0.15]) == pytest.approx(queue.waiting_time().cdf([0.1499, 0.15]), abs=0.005)


def test_controls_narrow_the_interval_and_threads_change_nothing():
    queue = fq.BulkServiceQueue(fq.Modulated([2, 5.6], [[0, 1], [1, 0]]), fq.Erlang(2, 1), 4)
    plain, controlled, again = (
        queue.simulate(2 * 10**6, 1, jobs, controls=controls).sojourn_time().confidence_interval()
        for controls, jobs in ((False, 1), (True, 1), (True, 2))
    )
    assert controlled == again and np.ptp(controlled) < np.ptp(plain) / 5


def test_paths_start_from_the_initial_tasks_and_settle():
    queue = fq.BulkServiceQueue(120, inference, 32, 4, 0.01)
    paths = queue.sample_paths([5, 0, 0.1], replications=4000, initial=40, seed=1)
    assert (paths[:, 1] == 40).all()
    assert paths.mean(axis=0) == pytest.approx([queue.number_in_system().mean(), 40, 52], rel=0.02)
    overloaded = fq.BulkServiceQueue(10, 1, 4, 2).sample_paths(1000, replications=20, seed=1)
    assert overloaded.mean() == pytest.approx(6000, rel=0.02)


def test_atoms_that_differ_by_rounding_are_no_distance_apart():
    queue = timed_queue(np.random.default_rng(3), [0.3, 0.6, 0.8])
    simulated = queue.simulate(4 * 10**6, seed=1).sojourn_time()
    assert queue.sojourn_time().distance(simulated) < simulated.error < 0.005
