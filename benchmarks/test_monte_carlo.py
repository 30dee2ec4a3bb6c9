"""Simulation: CPU time to the same true error, against a plain Numba loop.

Each side's score is its CPU time times its mean squared error against the exact value.
"""

import time
from functools import cache

import numba
import numpy as np
import pytest

import fastq as fq

BINS = 2**14


@numba.njit
def single_queue(rng, load, events, seen):
    length = 0
    for event in range(events):
        length = length + 1 if rng.random() * (1 + load) < load else max(length - 1, 0)
        seen[min(length, BINS - 1)] += 10 * event >= events


@numba.njit
def two_nodes(rng, load, events, seen):
    first = second = 0
    for event in range(events):
        u = rng.random() * (2 + load / 2)
        if u >= 2:
            first += 1
        elif u >= 1 and first:
            first, second = first - 1, second + 1
        elif u < 1 and second:
            first, second = first + (u < 0.5), second - 1
        seen[min(second, BINS - 1)] += 10 * event >= events


@numba.njit
def batches(rng, load, events, seen):
    """Each task's arrival time waits in a ring. Times are tallied in eighths."""
    arrived, oldest, newest, now = np.zeros(2**14), 0, 0, 0.0
    singles, total = load * 4 / 3, load * 17 / 9 + 2
    for event in range(events):
        now += rng.standard_exponential() / total
        u = rng.random() * total
        if u >= 2:
            for _ in range(1 if u < 2 + singles else 3):
                arrived[newest % 2**14], newest = now, newest + 1
        else:
            for _ in range(min(1 + int(u), newest - oldest)):
                seen[min(int(8 * (now - arrived[oldest % 2**14]) + 0.5), BINS - 1)] += 10 * event >= events
                oldest += 1


@numba.njit
def lindley(rng, load, events, seen, lognormal=False):
    wait = 0.0
    for event in range(events):
        service = np.exp(rng.standard_normal() - 0.5) if lognormal else rng.standard_exponential()
        wait = max(wait + service - rng.standard_exponential() / load, 0.0)
        seen[min(int(8 * wait + 0.5), BINS - 1)] += 10 * event >= events


@numba.njit
def slots(rng, load, events, seen):
    waiting = left = 0
    for event in range(events):
        waiting, left = waiting + rng.poisson(load), max(left - 1, 0)
        if left == 0 and waiting >= 5:
            waiting, left = max(waiting - 10, 0), 10
        seen[min(waiting, BINS - 1)] += 10 * event >= events


RACES = {  # the loop, its bins to the unit, the model at a load, and the measure; then the goals
    "batch queue, length": (
        (single_queue, 1, lambda load: fq.BatchQueue({1: load}, {1: 1}), "number_in_system()"),
        (15, 100, 1000),
    ),
    "batch queue, sojourn time": (
        (batches, 8, lambda load: fq.BatchQueue({1: load * 4 / 3, 3: load * 5 / 9}, {1: 1, 2: 1}), "sojourn_time()"),
        (12, 100, 1000),
    ),
    "network with feedback": (
        (
            two_nodes,
            1,
            lambda load: fq.GeometricNetwork([{1: load / 2}, None], [{1: 1}, {1: 1}], [[0, 1], [0.5, 0]]),
            "number_in_system(1)",
        ),
        (8, 50, 200),
    ),
    "M/M/1 wait": (
        (lindley, 8, lambda load: fq.SemiMarkovQueue(load, service=fq.Exponential(1)), "waiting_time()"),
        (4, 100, 1000),
    ),
    "M/G/1 wait, lognormal": (
        (
            lambda *arguments: lindley(*arguments, True),
            8,
            lambda load: fq.SemiMarkovQueue(load, service=fq.LogNormal(1, (np.e - 1) ** 0.5)),
            "waiting_time()",
        ),
        (5, 100, 1000),
    ),
    "threshold queue": (
        (slots, 1, lambda load: fq.ThresholdQueue(fq.Poisson(load), 10, 10, 5), "number_waiting()"),
        (12, 100, 1000),
    ),
}


def measure(name, view):
    return eval(f"view.{RACES[name][0][3]}")


def score(estimates, runs, truths):
    """For the mean, and for the tail at the exact 99th percentile, which is what decides that quantile."""
    estimates(runs)
    start = time.process_time()
    errors = np.array([estimates(seed) for seed in range(runs)]) - truths
    return (time.process_time() - start) / runs * (errors**2).mean(axis=0)


@cache
def setting(name, load):
    loop, resolution, model, _ = RACES[name][0]
    exact, rng = measure(name, model(load)), np.random.default_rng(1)
    last = int(exact.ppf(0.99) * resolution)
    cut = (last + 0.5) / resolution

    def plain(seed):
        seen = np.zeros(BINS)
        loop(rng, load, int((400 if load > 0.95 else 4000) / (1 - load) ** 2), seen)
        return seen @ np.arange(BINS) / resolution / seen.sum(), seen[last + 1 :].sum() / seen.sum()

    truths = exact.mean(), exact.sf(cut)
    return cut, truths, score(plain, 100 if load > 0.95 else 300, truths)


@pytest.mark.parametrize(("goal", "load", "controls"), [(0, 0.9, False), (1, 0.9, True), (2, 0.99, True)])
@pytest.mark.parametrize("name", RACES)
def test_time_to_the_same_error(record, name, goal, load, controls):
    cut, truths, theirs = setting(name, load)

    def ours(seed):
        view = RACES[name][0][2](load).simulate(8 * 10**7 if load > 0.95 else 2 * 10**7, seed, 1, controls=controls)
        law = measure(name, view)
        return law.mean(), law.sf(cut)

    mean, tail = theirs / score(ours, 50 if load > 0.95 else 150, truths)
    assert mean > 1
    work = f"{name}, load {load}"
    record(
        f"{work}: the mean{'' if controls else ', without controls'}", "a plain Numba loop", mean, RACES[name][1][goal]
    )
    if load > 0.95:
        record(f"{work}: the 99th percentile", "a plain Numba loop", tail)
