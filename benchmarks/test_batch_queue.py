"""One batch queue."""

import time

import numba
import numpy as np
import pytest
from joblib import cpu_count
from memory import peak_memory
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import fastq as fq

ARRIVALS, DEPARTURES = {1: 2, 3: 0.5}, {1: 1.3, 2: 1.3}


@numba.njit
def plain_loop(rng, steps, thresholds, events):
    histogram = np.zeros(10_000, np.int64)
    length = 0
    for _ in range(events):
        u, k = rng.random(), 0
        while u > thresholds[k]:
            k += 1
        length = max(length + steps[k], 0)
        histogram[length] += 1
    return histogram


@pytest.mark.parametrize("controls", [False, True])
def test_simulation(race, controls):
    queue, events = fq.BatchQueue(ARRIVALS, DEPARTURES), 2 * 10**8
    rates = np.cumsum([2, 0.5, 1.3, 1.3])

    def plain():
        histogram = plain_loop(np.random.default_rng(1), np.array([1, 3, -1, -2]), rates / rates[-1], events)
        return histogram @ np.arange(len(histogram)) / events

    def ours():
        return queue.simulate(events, seed=1, n_jobs=1, controls=controls).number_in_system().mean()

    work = "simulate a batch queue, 2e8 events, one thread" + ", with controls" * controls
    race(work, ours, "a plain Numba loop", plain, at_least=15, rtol=0.02)


@pytest.mark.skipif(cpu_count() < 2, reason="needs two cores")
def test_two_threads(record):
    queue = fq.BatchQueue(ARRIVALS, DEPARTURES)
    queue.simulate(10**6).number_in_system()
    wall, cpu = time.perf_counter(), time.process_time()
    mean = queue.simulate(10**10, seed=1, n_jobs=2).number_in_system().mean()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    assert mean == pytest.approx(queue.number_in_system().mean(), rel=2e-3)
    record("the same, 1e10 events on two threads: CPU time", "wall time", cpu / wall, 1.7, ours=cpu, theirs=wall)


def mean_and_percentile(arrivals, departures):
    law = fq.BatchQueue(arrivals, departures).number_in_system()
    return law.mean(), law.ppf(0.99)


def by_partial_fractions(arrivals, departures):
    top, depth = max(arrivals), max(departures)
    kernel = np.zeros(top + depth + 1)
    for size, rate in arrivals.items():
        kernel[top - size] += rate
    for size, rate in departures.items():
        kernel[top + size] += rate
    kernel[top] = -kernel.sum()
    roots = np.roots(kernel)
    ratios = 1 / roots[np.abs(roots) > 1 + 1e-9]
    others = 1 - ratios / ratios[:, None]
    np.fill_diagonal(others, 1)
    weights = np.prod(1 - ratios) / others.prod(axis=1) / (1 - ratios)
    mean = (ratios / (1 - ratios)).sum().real
    sf = (ratios ** np.arange(1, 6 * mean)[:, None] @ weights).real
    return mean, np.argmax(sf <= 0.01)


def test_solving(race):
    race(
        "build a batch queue, its mean and 99th percentile",
        lambda: mean_and_percentile(ARRIVALS, DEPARTURES),
        "numpy.roots and partial fractions",
        lambda: by_partial_fractions(ARRIVALS, DEPARTURES),
        at_least=1,
        rtol=1e-10,
    )


def test_load_near_one(race, record):
    def at(load):
        arrivals = {size: rate * load * 3.9 / 3.5 for size, rate in ARRIVALS.items()}
        return lambda: mean_and_percentile(arrivals, DEPARTURES)

    heavy, moderate = at(1 - 1e-8), at(0.9)
    race("the same at load 1 - 1e-8: time", heavy, "load 0.9", moderate, at_most=2)
    record("the same at load 1 - 1e-8: memory", "load 0.9", peak_memory(heavy) / peak_memory(moderate), at_most=2)


def test_law_at_a_time(race):
    t, initial, states = 2500.0, 2000, 4000
    steps = {**ARRIVALS, **{-size: rate for size, rate in DEPARTURES.items()}}

    def by_scipy():
        n = np.arange(states)
        jumps = [
            sparse.csr_array((np.full(states, rate), (np.clip(n + k, 0, states - 1), n)), (states, states))
            for k, rate in steps.items()
        ]
        generator = sum(jumps) - sum(steps.values()) * sparse.eye_array(states)
        return expm_multiply(generator.tocsr() * t, np.eye(1, states, initial)[0]) @ n

    def ours():
        return fq.BatchQueue(ARRIVALS, DEPARTURES).number_in_system(t, initial).mean()

    race("the law at time t, with a mean length of 1,000", ours, "expm_multiply", by_scipy, at_least=10, rtol=1e-9)
