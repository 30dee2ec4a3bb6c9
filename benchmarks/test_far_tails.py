"""Simulated quantiles and far tails: CPU time to the same true error, against a plain Numba loop.

The loop's cost for each spell past a level is measured at load 0.9 and a tail of 1%. It is carried to other tails and
loads as 1 / (tail (1 - load)^2), since the loop itself would take hours there.
"""

import time
from functools import cache

import numba
import numpy as np
import pytest
from test_monte_carlo import BINS, lindley, single_queue

import fastq as fq

SEEDS, MOST_SECONDS = 20, 20


@numba.njit
def ten_servers(rng, load, events, seen):
    backlogs = np.zeros(10)
    for _ in range(events):
        gap, soonest = rng.standard_exponential() / (10 * load), 0
        for server in range(10):
            backlogs[server] = max(backlogs[server] - gap, 0.0)
            soonest = server if backlogs[server] < backlogs[soonest] else soonest
        seen[min(int(8 * backlogs[soonest] + 0.5), BINS - 1)] += 1
        backlogs[soonest] += 0.5 * (rng.standard_exponential() + rng.standard_exponential())


@numba.njit
def batching_server(rng, load, events, seen):
    stamps, served, came, now, free_at, burst = np.zeros(BINS), 0, 0, 0.0, 0.0, False
    for _ in range(events):
        total = 1 + load * (12 if burst else 4)
        now += rng.standard_exponential() / total
        while served < came and free_at <= now:
            start, size = max(free_at, stamps[served % BINS]), min(came - served, 8)
            for _ in range(size):
                seen[min(int(8 * (start - stamps[served % BINS]) + 0.5), BINS - 1)] += 1
                served += 1
            free_at = start + rng.gamma(8, 0.075 + 0.00625 * size)
        if total * rng.random() < 1:
            burst = not burst
        else:
            stamps[came % BINS], came = now, came + 1


@numba.njit
def two_in_tandem(rng, load, events, seen):
    upstream = downstream = 0
    for _ in range(events):
        event = rng.random() * (2 + load)
        if event < 1:
            downstream = max(downstream - 1, 0)
        elif event >= 2:
            upstream += 1
        elif upstream:
            upstream, downstream = upstream - 1, downstream + 1
        seen[min(downstream, BINS - 1)] += 1


def bursty(load, buffer=None):
    stream = fq.Modulated([4 * load, 12 * load], [[0, 1], [1, 0]])
    return fq.BulkServiceQueue(stream, lambda n: fq.Erlang(8, 0.6 + 0.05 * n), 8, buffer=buffer)


FAMILIES = {  # the loop, the model at a load, and the measure
    "M/M/1 length": (single_queue, lambda load: fq.BatchQueue(load, 1), "number_in_system()"),
    "M/G/1 wait, lognormal": (
        lambda *arguments: lindley(*arguments, True),
        lambda load: fq.SemiMarkovQueue(load, service=fq.LogNormal(1, (np.e - 1) ** 0.5)),
        "waiting_time()",
    ),
    "M/G/10 wait": (ten_servers, lambda load: fq.MultiServerQueue(10 * load, fq.Erlang(2, 1), 10), "waiting_time()"),
    "batching server with bursts, wait": (batching_server, bursty, "waiting_time()"),
    "tandem, second node": (two_in_tandem, lambda load: fq.Tandem(load, [1, 1]), "number_in_system(1)"),
}
RACES = [  # the load, the tail and the goal
    ("M/M/1 length", 0.99, 1e-2, 8000),
    ("M/G/1 wait, lognormal", 0.99, 1e-2, 1500),
    ("M/G/10 wait", 0.99, 1e-2, 800),
    ("tandem, second node", 0.99, 1e-2, 300),
    ("M/G/10 wait", 0.9, 1e-3, 400),
    ("batching server with bursts, wait", 0.9, 1e-3, 30),
    ("M/G/1 wait, lognormal", 0.9, 1e-6, 1e4),
    ("batching server with bursts, wait", 0.9, 1e-6, 3000),
    ("tandem, second node", 0.9, 1e-6, 3000),
    ("M/M/1 length", 0.9, 1e-9, 3e8),
    ("M/G/10 wait", 0.9, 1e-9, 2e7),
]


@cache
def loop_score(family):
    """CPU time times the squared relative error of a tail, times that tail, at load 0.9."""
    loop, rng, seen = FAMILIES[family][0], np.random.default_rng(1), np.zeros((100, BINS))
    loop(rng, 0.9, 1, np.zeros(BINS))
    start = time.process_time()
    for own in seen:
        loop(rng, 0.9, 10**6, own)
    seconds = (time.process_time() - start) / len(seen)
    tails = 1 - seen.cumsum(axis=1) / seen.sum(axis=1, keepdims=True)
    tails = tails[:, np.argmax(tails.mean(axis=0) < 0.01)]
    return seconds * tails.var(ddof=1) / tails.mean()


def repeated(simulate):
    """The median CPU time, and the results."""
    simulate(SEEDS)
    times, results = [], []
    while len(times) < SEEDS and (sum(times) < MOST_SECONDS or len(times) < 5):
        start = time.process_time()
        results.append(simulate(len(times)))
        times.append(time.process_time() - start)
    return np.median(times), results


def squared_error(estimates, truth):
    return np.mean((np.array(estimates) / truth - 1) ** 2)


@pytest.mark.parametrize(("family", "load", "tail", "goal"), RACES)
def test_a_quantile_to_two_percent(record, family, load, tail, goal):
    _, model, measure = FAMILIES[family]
    exact = eval(f"view.{measure}", {"view": model(load)})
    point = exact.isf(tail)

    def simulate(seed):
        view = model(load).simulate(seed=seed, n_jobs=1, precision=0.02, statistic=1 - tail)
        return eval(f"view.{measure}", {"view": view})

    seconds, laws = repeated(simulate)
    assert squared_error([law.isf(tail) for law in laws], point) < 0.02**2
    theirs = loop_score(family) / exact.sf(point) * (0.1 / (1 - load)) ** 2
    ratio = theirs / (seconds * squared_error([law.sf(point) for law in laws], exact.sf(point)))
    record(f"{family}, load {load}: a tail of {tail:g}", "a plain Numba loop", ratio, goal, ours=seconds)


def test_a_rare_loss_to_five_percent(record):
    queue = bursty(0.9, 328)
    seconds, losses = repeated(lambda seed: queue.simulate(seed=seed, n_jobs=1, precision=0.05).blocking_probability())
    assert squared_error(losses, queue.blocking_probability()) < 0.05**2
    record("batching server with bursts: a loss of 1e-9, to 5%", "one second", seconds, ours=seconds)


def test_the_batching_server_event_for_event(race):
    def loop():
        batching_server(np.random.default_rng(1), 0.9, 2 * 10**7, seen := np.zeros(BINS))
        return seen @ np.arange(BINS) / 8 / seen.sum()

    def ours():
        return bursty(0.9).simulate(2 * 10**7, 1, 1, controls=False).waiting_time().mean()

    race("simulate a batching server with bursts, 2e7 events", ours, "a plain Numba loop", loop, at_least=1, rtol=0.05)
