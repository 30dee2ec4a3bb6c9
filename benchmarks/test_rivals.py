"""More rivals: the best-known simulators, and the few lines that an expert would write for one case."""

import random

import numba
import numpy as np
import pytest
from scipy import linalg, optimize, signal, stats

import fastq as fq

SIZES = range(1, 6)
SIMULATE = "simulate M^X/M/1 sojourn times"


def simulated_mean(tasks):
    queue = fq.SemiMarkovQueue(0.3, dict.fromkeys(SIZES, 0.2), service=fq.Exponential(1))
    return queue.simulate(tasks * 4 // 3, seed=1, n_jobs=1).sojourn_time().mean()


def in_simpy(tasks):
    simpy, rng, times = pytest.importorskip("simpy"), random.Random(1), []
    clock = simpy.Environment()
    queue = simpy.Store(clock)

    def source():
        while True:
            yield clock.timeout(rng.expovariate(0.3))
            for _ in range(rng.randint(1, 5)):
                queue.put(clock.now)

    def server():
        for _ in range(tasks):
            arrived = yield queue.get()
            yield clock.timeout(rng.expovariate(1))
            times.append(clock.now - arrived)

    clock.process(source())
    clock.run(clock.process(server()))
    return np.mean(times)


def in_ciw(tasks):
    ciw = pytest.importorskip("ciw")
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(0.3)],
        service_distributions=[ciw.dists.Exponential(1)],
        batching_distributions=[ciw.dists.Pmf(list(SIZES), [0.2] * 5)],
        number_of_servers=[1],
    )
    ciw.seed(1)
    run = ciw.Simulation(network)
    run.simulate_until_max_customers(tasks)
    return np.mean([record.exit_date - record.arrival_date for record in run.get_all_records()])


@numba.njit
def lindley(rng, tasks):
    work = total = 0.0
    served = 0
    while served < tasks:
        work = max(work - rng.standard_exponential() / 0.3, 0.0)
        for _ in range(1 + int(5 * rng.random())):
            work += rng.standard_exponential()
            total += work
            served += 1
    return total / served


@pytest.mark.filterwarnings("ignore::fastq.ApproximationWarning")
@pytest.mark.parametrize(
    ("name", "rival", "tasks", "rtol"),
    [
        ("SimPy", in_simpy, 2 * 10**5, 0.35),
        ("Ciw", in_ciw, 2 * 10**5, 0.35),
        ("a Lindley loop in Numba, for the mean only", lambda n: lindley(np.random.default_rng(1), n), 10**8, 0.02),
    ],
)
def test_simulation(race, name, rival, tasks, rtol):
    work = f"{SIMULATE}, {tasks:,} tasks"
    race(work, lambda: simulated_mean(tasks), name, lambda: rival(tasks), at_least=1, rtol=rtol)


@pytest.mark.parametrize("load", [0.9, 0.999])
def test_batch_arrivals(race, load):
    levels = np.arange(int(70 / (1 - load)))

    def ours():
        return fq.BatchQueue(dict.fromkeys(SIZES, load / 15), {1: 1}).number_in_system().pmf(levels)

    def filtered():
        larger = np.cumsum(np.full(5, load / 15))[::-1]
        return signal.lfilter([1 - load], np.append(1, -larger), signal.unit_impulse(len(levels)))

    race(f"M^X/M/1 pmf at load {load}", ours, "scipy.signal.lfilter on the pgf", filtered, at_least=1, atol=1e-13)


def bulk_service(load, levels):
    return fq.BatchQueue({1: 5 * load}, {5: 1}).number_in_system().pmf(levels)


def by_brentq(load, levels):
    ratio = optimize.brentq(lambda r: r * (1 + r * (1 + r * (1 + r * (1 + r)))) - 5 * load, 0, 1, xtol=1e-16)
    return (1 - ratio) * ratio**levels


def by_smcsolver(load, levels):
    smc = pytest.importorskip("line_solver.lib.thirdparty.smc")
    blocks = np.array([[5 * load, 0, 0, 0, 0, 0, 1]]) / (5 * load + 1)
    ratio = float(np.ravel(smc.gim1_r_dual(blocks))[0])
    return (1 - ratio) * ratio**levels


@pytest.mark.parametrize("load", [0.9, 0.999])
@pytest.mark.parametrize(("name", "rival"), [("brentq for the root", by_brentq), ("LINE's SMCSolver", by_smcsolver)])
def test_bulk_service(race, load, name, rival):
    levels = np.arange(int(90 / (1 - load)))
    work = f"M/M^[5]/1 pmf at load {load}"
    race(work, lambda: bulk_service(load, levels), name, lambda: rival(load, levels), at_least=1, atol=1e-9)


def threshold_by_bands(capacity):
    """The number waiting at busy marks, for Geometric(10) service and threshold 1, on 130 batches' worth of states."""
    rate, states = 0.09 * capacity, 130 * capacity
    arrivals = stats.poisson.pmf(np.arange(int(rate + 9 * rate**0.5 + 9)), rate)
    up = len(arrivals) - 1
    bands = np.zeros((capacity + up + 1, states))  # [capacity + to - from, from]
    bands[capacity:] += 0.9 * arrivals[:, None]
    bands[: up + 1, capacity:] += 0.1 * arrivals[:, None]
    for waiting in range(capacity):
        left = np.bincount(np.maximum(waiting + np.arange(up + 1) - capacity, 0), arrivals)
        if waiting == 0:  # with no arrival either, the server sleeps until there is one
            left[0] -= arrivals[0]
            left /= 1 - arrivals[0]
        bands[capacity - waiting :][: len(left), waiting] += 0.1 * left
    bands[capacity] -= 1
    right = np.pad(-bands[capacity + 1 :, 0], (0, states - 1 - up))
    return linalg.solve_banded((up, capacity), bands[:, 1:], right)


@pytest.mark.parametrize("capacity", [10, 100, 300])
def test_threshold_queue(race, capacity):
    values = np.arange(1, 100 * capacity)

    def ours():
        return fq.ThresholdQueue(fq.Poisson(0.09 * capacity), fq.Geometric(10), capacity).number_waiting().pmf(values)

    def same(exact, banded):
        return np.allclose(exact / exact.sum(), banded[: len(exact)] / banded[: len(exact)].sum(), atol=1e-9)

    work = f"threshold queue: pmf of the number waiting, capacity {capacity}"
    race(work, ours, "scipy.linalg.solve_banded", lambda: threshold_by_bands(capacity), at_least=1, same=same)


def test_talbot(race):
    times = np.linspace(0.5, 150, 300)

    def transform(s):
        return 0.1 / (s * (s + 0.1) * (s + 1))

    def by_hand():
        angles = np.arange(1, 20) * np.pi / 20
        cotangents = 1 / np.tan(angles)
        nodes = 8 * np.append(1, angles * (cotangents + 1j))
        weights = 0.4 * np.exp(nodes) * np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
        return (transform(nodes / times[:, None]) @ weights).real / times

    def ours():
        return fq.invert_laplace(transform, times, check=False)

    race("unchecked Talbot at 300 times", ours, "Talbot with 20 nodes in numpy", by_hand, at_least=1, atol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_processor_sharing(race):
    line, times = pytest.importorskip("line_solver.api.qsys"), np.linspace(1, 100, 100)
    race(
        "processor sharing, load 0.9, cdf at 100 times",
        lambda: fq.ProcessorSharingQueue(0.9, fq.Exponential(1)).sojourn_time().cdf(times),
        "LINE",
        lambda: np.ravel(line.qsys_mg1_ps(0.9, [1], [[-1]], t=times)["cdfUncond"]),
        at_least=1,
        atol=1e-3,
    )
