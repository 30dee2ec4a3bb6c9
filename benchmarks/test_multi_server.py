"""Many servers."""

import heapq
import math
import time

import numba
import numpy as np
import pytest
from memory import peak_memory
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fastq as fq


def by_recursion(offered, servers):
    blocked = 1.0
    for n in range(1, servers + 1):
        blocked = offered * blocked / (n + offered * blocked)
    return blocked / (1 - offered / servers * (1 - blocked))


def by_line(offered, servers):
    return pytest.importorskip("line_solver.api.qsys.mol").erlang_c(servers, offered)


@pytest.mark.parametrize(("servers", "at_least"), [(1000, 3), (100_000, 200)])
@pytest.mark.parametrize(("name", "rival"), [("the usual recursion in Python", by_recursion), ("LINE", by_line)])
def test_erlang_c(race, servers, at_least, name, rival):
    offered = servers - 0.5 * math.sqrt(servers)
    race(
        f"Erlang C with {servers:,} servers",
        lambda: fq.MultiServerQueue(offered, fq.Exponential(1), servers).wait_probability(),
        name,
        lambda: rival(offered, servers),
        at_least=at_least,
        rtol=1e-9,
    )


def test_blocking_against_a_peer(race):
    peer = pytest.importorskip("pyqueueing").MMcK
    race(
        "M/M/c/K blocking with 1,000 servers",
        lambda: fq.MultiServerQueue(984.0, fq.Exponential(1), 1000, 100).blocking_probability(),
        "pyqueueing",
        lambda: peer(arrival_rate=984.0, service_rate=1.0, servers=1000, capacity=1100).prob_block(),
        at_least=3,
        rtol=1e-8,
    )


ARRIVALS = dict.fromkeys(range(1, 11), 18.0)


def by_sparse_solve(servers=1000, levels=2200):
    n = np.arange(levels)
    leaving = np.minimum(n, servers) + 0.5 * np.maximum(n - servers, 0)
    moves = sparse.diags([*ARRIVALS.values(), leaving[1:]], [*ARRIVALS, -1], (levels, levels), "csr")
    balance = (moves - sparse.diags(np.ravel(moves.sum(axis=1)))).T.tocsc()
    others = n != servers  # the level that is fixed must be a likely one
    law = np.insert(spsolve(balance[others][:, others], -balance[others][:, [servers]].toarray()), servers, 1)
    return n @ law / law.sum()


def test_against_a_sparse_solve(race):
    race(
        "mean length with batches and patience, 1,000 servers",
        lambda: (
            fq.MultiServerQueue(ARRIVALS, fq.Exponential(1), 1000, None, fq.Exponential(2)).number_in_system().mean()
        ),
        "spsolve on 2,200 levels",
        by_sparse_solve,
        at_least=20,
        rtol=1e-9,
    )


def test_memory_at_a_million_servers(record):
    def law():
        queue = fq.MultiServerQueue(1_001_000, fq.Exponential(1), 10**6, patience=fq.Exponential(0.5))
        return queue.number_in_system().ppf(0.99)

    law()
    record("the whole law at a million servers: peak memory", "100 MB", peak_memory(law) / 1e8, at_most=1)


def test_the_cost_does_not_grow_with_the_load(race):
    def quantile(load):
        return fq.MultiServerQueue({1: 4 * load, 6: load}, fq.Exponential(1), 10).number_in_system().ppf(0.99)

    race(
        "ten servers with batches at load 1 - 1e-8",
        lambda: quantile(1 - 1e-8),
        "load 0.9",
        lambda: quantile(0.9),
        at_most=1.5,
    )


@numba.njit
def by_heap(rng, tasks, rate, mu, sigma):
    free, now, total = [0.0] * 10, 0.0, 0.0
    for _ in range(tasks):
        now += rng.standard_exponential() / rate
        start = max(now, free[0])
        heapq.heapreplace(free, start + rng.lognormal(mu, sigma))
        total += start - now
    return total / tasks


def test_time_to_the_same_error(record, runs=24, tasks=2 * 10**6):
    """Seconds times variance, which does not depend on the length of a run."""
    queue, sigma = fq.MultiServerQueue(9, fq.LogNormal(1, 1), 10), math.sqrt(math.log(2))

    def cost(mean):
        mean(runs)
        start = time.process_time()
        means = [mean(seed) for seed in range(runs)]
        return (time.process_time() - start) * np.var(means), np.mean(means)

    ours = cost(lambda seed: queue.simulate(2 * tasks, seed, n_jobs=1).waiting_time().mean())
    theirs = cost(lambda seed: by_heap(np.random.default_rng(seed), tasks, 9.0, -(sigma**2) / 2, sigma))
    assert ours[1] == pytest.approx(theirs[1], rel=0.02)
    record(
        "simulated M/G/10 wait at load 0.9, to the same error",
        "a Numba loop with a heap",
        theirs[0] / ours[0],
        at_least=5,
    )
