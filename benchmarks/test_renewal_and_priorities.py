"""Renewal arrivals and priorities."""

import time
from functools import partial

import numba
import numpy as np
import pytest

import fastq as fq

ONE = fq.Exponential(1)


@numba.njit
def erlang_lindley(rng, load, steps):
    wait = total = 0.0
    for step in range(steps):
        gap = (rng.standard_exponential() + rng.standard_exponential()) / (2 * load)
        wait = max(wait + 2 * rng.random() - gap, 0.0)
        total += wait * (10 * step >= steps)
    return total / (0.9 * steps)


@numba.njit
def poisson_lindley(rng, steps):
    wait = 0.0
    for _ in range(steps):
        wait = max(wait + rng.standard_exponential() - rng.standard_exponential() / 0.9, 0.0)
    return wait


@numba.njit
def two_classes(rng, load, steps):
    """The later class's mean wait, by Little's law, from the uniformized chain."""
    urgent = later = busy = total = 0
    for step in range(steps):
        u = rng.random() * (1 + load)
        urgent, later, busy = urgent + (u < load / 2), later + (load / 2 <= u < load), busy * (u < load)
        if not busy and urgent + later:
            urgent, later, busy = max(urgent - 1, 0), later - (urgent == 0), 1
        total += later * (10 * step >= steps)
    return total / (0.9 * steps) / (load / 2)


def percentile(gap, service):
    return fq.Queue(fq.Renewal(gap), service).waiting_time().ppf(0.99)


def later_percentile(service):
    return fq.PriorityQueue([0.4, 0.4], service).sojourn_time(1).ppf(0.99)


def many_servers(servers, load):
    return fq.Queue(fq.Renewal(fq.Erlang(2, 1 / (servers * load))), ONE, servers=servers).waiting_time().mean()


WORK = {
    "GI/G/1 99th percentile, light laws, load 0.9999": (partial(percentile, fq.Erlang(2, 1.0001), fq.Uniform(0, 2)), 4),
    "the same with lognormal laws": (partial(percentile, fq.LogNormal(1.0001, 1), fq.LogNormal(1, 1)), 36),
    "mean wait of E2/M/100": (partial(many_servers, 100, 0.9), 0.5),
    "a later class's 99th percentile, gamma services": (partial(later_percentile, fq.Gamma(2.5, 1)), 1.5),
    "the same with lognormal services": (partial(later_percentile, fq.LogNormal(1, 1)), 12),
}


@pytest.mark.parametrize("work", WORK)
def test_against_a_million_steps(race, work):
    ours, at_most = WORK[work]
    loop = partial(poisson_lindley, np.random.default_rng(1), 10**6)
    race(work, ours, "a million Lindley steps in Numba", loop, at_most=at_most)


def test_many_servers_against_line(race):
    solve = pytest.importorskip("line_solver.api.qsys.phmc").qsys_phmc
    rate = 2 * 9.999

    def theirs():
        return solve([1, 0], [[-rate, rate], [0, -rate]], 1, 10, max_iter=10**7)["mean_waiting_time"]

    race(
        "mean wait of E2/M/10, load 0.9999", partial(many_servers, 10, 0.9999), "LINE", theirs, at_least=100, rtol=1e-4
    )


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # LINE uses numpy.matrix
def test_a_priority_law_against_line(race):
    solve = pytest.importorskip("line_solver.lib.thirdparty.butools.queues.npprio").MMAPPH1NPPR
    times, stages = np.linspace(1, 40, 20), np.matrix([[-2.0, 2], [0, -2]])
    stream = [np.matrix([[rate]]) for rate in (-0.8, 0.4, 0.4)]

    def ours():
        return fq.PriorityQueue([0.4, 0.4], fq.Erlang(2, 1)).sojourn_time(1).cdf(times)

    def theirs():
        return np.ravel(
            solve(stream, [np.matrix([[1.0, 0]])] * 2, [stages] * 2, "stDistr", list(times), "classes", [1])
        )

    race("a later class's sojourn, cdf at 20 times", ours, "LINE's BuTools", theirs, at_least=100, atol=1e-2)


@pytest.mark.parametrize(
    ("work", "queue", "k", "loop", "at_least"),
    [
        ("GI/G/1", fq.Queue(fq.Renewal(fq.Erlang(2, 1 / 0.99)), fq.Uniform(0, 2)), (), erlang_lindley, 1000),
        ("a later class", fq.PriorityQueue([0.495, 0.495], ONE), (1,), two_classes, 100),
    ],
)
def test_time_to_the_same_error(record, work, queue, k, loop, at_least):
    truth, rng = queue.waiting_time(*k).mean(), np.random.default_rng(1)

    def score(estimate, runs):
        estimate(runs)
        start = time.process_time()
        errors = np.array([estimate(seed) for seed in range(runs)]) - truth
        return (time.process_time() - start) / runs * (errors**2).mean()

    ours = score(lambda seed: queue.simulate(2 * 10**7, seed, 1).waiting_time(*k).mean(), 30)
    ratio = score(lambda seed: loop(rng, 0.99, 10**7), 100) / ours
    assert ratio > 1
    record(f"simulated mean wait of {work}, load 0.99", "a plain Numba loop", ratio, at_least)
