"""The threshold queue and replay."""

import time
from collections import deque

import numpy as np
import pytest
from memory import peak_memory
from scipy import linalg, stats

import fastq as fq


def queue(capacity, load=0.9, service=10, **rule):
    return fq.ThresholdQueue(fq.Poisson(load * capacity / 10), service, capacity, **rule)


def dense_mean_waiting(capacity=1000, states=3000):
    """The chain of the number waiting at the end of a service of 10 slots, with threshold 1."""
    rate = 0.09 * capacity
    left = np.maximum(np.arange(states) - capacity, 0)
    chain = linalg.toeplitz(np.zeros(states), stats.poisson.pmf(np.arange(states), 10 * rate))[left]
    balance = chain.T - np.eye(states)
    balance[0] = 1
    return np.linalg.solve(balance, np.eye(1, states)[0]) @ left + 4.5 * rate


def test_mean_against_a_dense_solve(race):
    race(
        "threshold queue: mean number waiting, capacity 1,000",
        lambda: queue(1000).number_waiting().mean(),
        "dense solve on 3,000 states",
        dense_mean_waiting,
        at_least=100,
        rtol=1e-9,
    )


def test_ten_times_the_capacity(race, record):
    race(
        "threshold queue: mean at capacity 10,000",
        lambda: queue(10_000).number_waiting().mean(),
        "capacity 1,000",
        lambda: queue(1000).number_waiting().mean(),
        at_most=15,
    )
    peak = peak_memory(lambda: queue(10_000).number_waiting().mean())
    record("threshold queue: peak MB at capacity 10,000", "the limit", peak / 1e6, at_most=200)


def slot_chain_blocks(capacity):
    """Blocks of the M/G/1-type chain of the number waiting at busy marks, for Geometric(10) service and threshold 1."""
    rate = 0.09 * capacity
    up = -(-int(stats.poisson.isf(1e-16, rate) + 1) // capacity)
    width = (up + 2) * capacity
    arrivals = stats.poisson.pmf(np.arange(width), rate)

    def row(waiting):
        joined = np.append(np.zeros(waiting), arrivals)[:width]
        ended = np.append(joined[: capacity + 1].sum() - joined[0], joined[capacity + 1 :])
        woken = np.append(arrivals[1 : capacity + 1].sum(), arrivals[capacity + 1 :]) / (1 - arrivals[0])
        return 0.9 * joined + 0.1 * np.pad(ended + joined[0] * woken, (0, capacity))

    rows = np.array([row(waiting) for waiting in range(2 * capacity)])
    return np.hsplit(rows[capacity:], up + 2), np.hsplit(rows[:capacity], up + 2)[:-1]


@pytest.mark.parametrize("capacity", [10, 100, 300])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # LINE uses numpy.matrix
def test_pmf_against_line(race, capacity):
    butools = pytest.importorskip("line_solver.lib.thirdparty.butools.mam")
    smc = pytest.importorskip("line_solver.lib.thirdparty.smc")
    blocks, boundary = ([np.matrix(block) for block in row] for row in slot_chain_blocks(capacity))
    values = np.arange(100 * capacity)

    def by_shifted_iteration():
        first_passage = smc.mg1_fi(np.hstack(blocks).A, mode="ShiftU-Based")
        return np.ravel(butools.MG1StationaryDistr(blocks, boundary, np.matrix(first_passage)))

    def as_qbd():
        start, ratio = butools.QBDSolve(*blocks, boundary[0])
        return np.ravel(butools.QBDStationaryDistr(start, ratio, 100))

    def same(ours, theirs):
        """Their chain leaves out the idle marks, at which nobody waits."""
        length = min(len(ours), len(theirs))
        return np.allclose(
            ours[1:length] / ours[1], theirs[1:length] / theirs[1], rtol=0, atol=1e-6 * ours.max() / ours[1]
        )

    race(
        f"threshold queue: pmf of the number waiting, geometric service, capacity {capacity}",
        lambda: queue(capacity, service=fq.Geometric(10)).number_waiting().pmf(values),
        "LINE's fastest solver",
        as_qbd if len(blocks) == 3 else by_shifted_iteration,
        at_least=1,
        same=same,
    )


def test_every_threshold(race):
    race(
        "threshold queue: by_threshold(), 1,000 means",
        lambda: [each.number_waiting().mean() for each in queue(1000).by_threshold()],
        "1,000 separate models",
        lambda: [queue(1000, threshold=threshold).number_waiting().mean() for threshold in range(1, 1001)],
        at_least=5,
        rtol=1e-12,
    )


@pytest.mark.parametrize("measure", ["mean", "p99"])
def test_heavy_load(race, measure):
    def answer(load):
        if measure == "mean":
            return queue(1000, load).number_waiting().mean()
        return queue(1000, load, threshold=500).waiting_time().ppf(0.99)

    work = "mean number waiting" if measure == "mean" else "99th percentile of the wait"
    race(f"threshold queue: {work} at load 0.9999", lambda: answer(0.9999), "load 0.9", lambda: answer(0.9), at_most=2)


def test_timeout_against_simulation(record):
    def model():
        return fq.ThresholdQueue(fq.Poisson(0.99 * 256 / 84), lambda n: 20 + n // 4, 256, 256, timeout=84)

    def timed(function):
        start = time.perf_counter()
        return function(), time.perf_counter() - start

    exact, ours = min((timed(lambda: model().sojourn_time().ppf(0.99)) for _ in range(10)), key=lambda run: run[1])
    events = 2**23
    model().simulate(events, seed=0).sojourn_time()
    while True:
        run, theirs = timed(model().simulate(events, seed=1, n_jobs=1).sojourn_time)
        low, high = run.confidence_interval(0.99)
        if high - low <= 0.02 * exact:
            break
        events *= 2
    assert run.ppf(0.99) == pytest.approx(exact, rel=0.015)
    work = "timeout: exact 99th percentile, capacity 256, load 0.99"
    record(work, "our simulation, to within 1%", theirs / ours, at_least=10, ours=ours, theirs=theirs)


def replay_in_simpy(simpy, times, service, capacity, threshold, timeout):
    environment, waiting, sojourns = simpy.Environment(), deque(), []
    bell = environment.event()

    def arrive():
        for time_ in times:
            yield environment.timeout(max(time_ - environment.now, 0))
            waiting.append(time_)
            if len(waiting) in (1, threshold) and not bell.triggered:
                bell.succeed()

    def serve():
        nonlocal bell
        while True:
            if not waiting:
                yield (bell := environment.event())
            if len(waiting) < threshold and (patience := waiting[0] + timeout - environment.now) > 0:
                yield (bell := environment.event()) | environment.timeout(patience)
            batch = [waiting.popleft() for _ in range(min(len(waiting), capacity))]
            yield environment.timeout(service(len(batch)))
            sojourns.extend(environment.now - arrived for arrived in batch)

    environment.process(serve())
    environment.process(arrive())
    environment.run()
    return np.mean(sojourns)


def test_replay(race):
    simpy = pytest.importorskip("simpy")
    times = np.cumsum(np.random.default_rng(1).exponential(0.02, 10**6))
    listed, rule = times.tolist(), (lambda n: 0.05 + 0.004 * n, 32, 8, 0.1)
    race(
        "replay of a million arrivals",
        lambda: fq.replay(times, *rule).sojourn_time().mean(),
        "the same rule in SimPy",
        lambda: replay_in_simpy(simpy, listed, *rule),
        at_least=200,
        rtol=1e-9,
    )
