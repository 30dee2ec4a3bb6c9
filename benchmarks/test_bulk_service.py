"""The batching server in continuous time."""

import numpy as np
import pytest

import fastq as fq

BMAP = [np.array(matrix) for matrix in ([[-3, 0.5], [0.2, -1]], [[1.5, 0.2], [0, 0.5]], [[0.5, 0.3], [0.3, 0]])]


def service(n):
    return 0.05 + 0.004 * n


def p99(capacity, load, phases=1):
    arrivals = load * capacity / service(capacity)
    if phases > 1:
        arrivals = fq.Modulated(np.linspace(0.2, 1.8, phases) * arrivals, (1 - np.eye(phases)) / (phases - 1))
    return fq.BulkServiceQueue(arrivals, service, capacity).sojourn_time().ppf(0.99)


def test_against_a_replay(race):
    times = np.random.default_rng(1).exponential(service(32) / (0.9 * 32), 3 * 10**6).cumsum()
    race(
        "batching server: exact 99th percentile, capacity 32, load 0.9",
        lambda: p99(32, 0.9),
        "replay of 3 million arrivals",
        lambda: fq.replay(times, service, 32).sojourn_time().ppf(0.99),
        at_least=5,
        rtol=0.03,
    )


def lognormal(n):
    return fq.LogNormal(service(n), 0.02)


PHASES = fq.Modulated(np.linspace(50, 150, 8), 2 * np.roll(np.eye(8), 1, axis=1))
POINTS = {
    "capacity 32": ((126, service, 32), 5),
    "capacity 32, timeout": ((60, service, 32, 8, 0.03), 5),
    "capacity 256": ((1000, lambda n: service(n / 8), 256), 1),
    "capacity 32, 8 phases": ((PHASES, service, 32), 1),
    "lognormal, capacity 32": ((126, lognormal, 32), 1),
    "lognormal, capacity 32, timeout": ((60, lognormal, 32, 8, 0.03), 1),
    "lognormal, capacity 256": ((1000, lambda n: lognormal(n / 8), 256), 1),
}


def simulated(queue):
    return queue.simulate(seed=1, n_jobs=1, precision=0.01, statistic=0.99)


@pytest.mark.parametrize("name", POINTS)
def test_against_our_simulation(race, name):
    arguments, goal = POINTS[name]
    race(
        f"batching server: exact 99th percentile, {name}",
        lambda: fq.BulkServiceQueue(*arguments).sojourn_time().ppf(0.99),
        "our simulation, to within 1%",
        lambda: simulated(fq.BulkServiceQueue(*arguments)).sojourn_time().ppf(0.99),
        at_least=goal,
        rtol=0.02,
    )


@pytest.mark.parametrize(("name", "law", "goal"), [("constant", service, 5), ("lognormal", lognormal, 1)])
def test_a_map_against_our_simulation(race, name, law, goal):
    axes = {"arrivals": np.linspace(30, 150, 4)[:, None], "timeout": np.linspace(0.02, 0.2, 4)}
    queues = fq.BulkServiceQueue(1, law, 32, 32, 1).over(**axes, n_jobs=1)
    race(
        f"batching server: 99th percentile over rate and timeout, {name} service",
        lambda: queues.sojourn_time().ppf(0.99),
        "our simulation, to within 1%",
        lambda: simulated(queues).sojourn_time().ppf(0.99),
        at_least=goal,
        rtol=0.02,
    )


def test_heavy_load(race):
    work = "batching server: 99th percentile, capacity 256, load 0.999"
    race(work, lambda: p99(256, 0.999), "load 0.9", lambda: p99(256, 0.9), at_most=2)


def test_eight_phases(race):
    work = "batching server: 99th percentile, capacity 256, load 0.7, 8 phases"
    race(work, lambda: p99(256, 0.7, 8), "Poisson arrivals", lambda: p99(256, 0.7), at_most=10)


def bmap_mean(stages):
    return fq.BulkServiceQueue(fq.MarkovArrivals(*BMAP), fq.Erlang(stages, 0.48), 1).number_in_system().mean()


def test_bmap_against_line(race):
    """With several stages LINE solves another model, whose stages go on while the server is idle."""
    solve = pytest.importorskip("line_solver.api.mam.bmap_map_1").solver_mam_bmap_map_1
    race(
        "mean of BMAP/M/1, load 0.88",
        lambda: bmap_mean(1),
        "LINE",
        lambda: solve(BMAP, [[-1 / 0.48]], [[1 / 0.48]]).mean_queue_length,
        at_least=1,
        rtol=1e-6,
    )


def test_bmap_against_most_queue(race):
    peer = pytest.importorskip("most_queue.theory.matrix.bmap_ph1")

    def theirs():
        solver = peer.BmapPh1Calc(peer.CalcParams(p_num=200))  # its default runs out of memory
        solver.set_sources(peer.BMAPParams(BMAP))
        solver.set_servers(peer.PHParams(np.eye(3)[0], 3 / 0.48 * (np.eye(3, k=1) - np.eye(3))))
        return solver.run().v[0] * 11 / 6

    race("mean of BMAP/E3/1, load 0.88", lambda: bmap_mean(3), "most-queue", theirs, at_least=1, rtol=1e-6)


def test_neuts_rule_against_most_queue(race):
    peer = pytest.importorskip("most_queue.theory.batch.bulk_service")

    def theirs():
        solver = peer.BulkServiceMM1Calc(3, 5)
        solver.set_sources(2)
        solver.set_servers(1 / 1.5)
        return solver.run().v[0]

    race(
        "mean latency under Neuts' rule: threshold 3, capacity 5",
        lambda: fq.BulkServiceQueue(2, fq.Exponential(1.5), 5, 3).sojourn_time().mean(),
        "most-queue",
        theirs,
        at_least=1,
        rtol=1e-9,
    )


def test_a_long_fit(race):
    times = fq.Modulated([2, 20, 100], [[0, 0.1, 0.02], [0.3, 0, 0.1], [0.5, 0.5, 0]]).arrival_times(10**6, seed=1)
    long, short = (lambda: fq.Modulated.fit(times).rates), (lambda: fq.Modulated.fit(times[:10_000]).rates)
    race("fit of a million arrivals, phases by BIC", long, "10,000 of them", short, at_most=120, rtol=0.1)
