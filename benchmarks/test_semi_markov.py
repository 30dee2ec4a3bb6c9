"""The semi-Markov queue."""

import numpy as np
import pytest
from memory import peak_memory
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import fastq as fq

CHAIN, MEANS = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.5, 1.75])
SIZES = dict.fromkeys(range(1, 6), 0.2)


def two_types(load):
    return fq.SemiMarkovQueue(load, 1, CHAIN, [fq.Exponential(mean) for mean in MEANS])


def sparse_law(load, levels):
    arrivals = load * sparse.kron(sparse.eye(levels, k=1), np.eye(2))
    moves = arrivals + sparse.kron(sparse.eye(levels, k=-1), CHAIN / MEANS[:, None])
    balance = (moves - sparse.diags(np.ravel(moves.sum(axis=1)))).T.tocsc()
    law = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray()))
    return law / law.sum()


def test_against_a_sparse_solve(race):
    race(
        "semi-Markov queue: two types, load 0.999, cdf(3000)",
        lambda: two_types(0.999).number_in_system().cdf(3000),
        "spsolve on 60,000 levels",
        lambda: sparse_law(0.999, 60_000)[: 2 * 3001].sum(),
        at_least=10,
        rtol=1e-7,
    )


def test_a_small_pmf(race):
    def by_sparse_solve():
        return sparse_law(0.9, 600).reshape(-1, 2).sum(axis=1)[:200]

    def ours():
        return two_types(0.9).number_in_system().pmf(np.arange(200))

    race(
        "semi-Markov queue: two types, load 0.9, pmf",
        ours,
        "spsolve on 600 levels",
        by_sparse_solve,
        at_least=1,
        atol=1e-12,
    )


def test_a_percentile_of_mg1(race):
    def tail(s):
        """Pollaczek and Khinchine's, for a gamma service of shape 2."""
        service = (1 + s / 2) ** -2
        return (1 - 0.1 * s * service / (s - 0.9 * (1 - service))) / s

    def by_hand():
        return optimize.brentq(lambda t: fq.invert_laplace(tail, t) - 0.01, 1, 200)

    def ours():
        return fq.SemiMarkovQueue(0.9, service=fq.Gamma(2, 1)).sojourn_time().ppf(0.99)

    race("M/G/1 99th percentile at load 0.9", ours, "brentq on a checked inversion", by_hand, at_least=1, rtol=1e-7)


MODELS = {
    "SemiMarkovQueue": lambda load: fq.SemiMarkovQueue(load / 3, SIZES, service=fq.Exponential(1)),
    "BatchQueue": lambda load: fq.BatchQueue(fq.Batches(load / 3, SIZES), {1: 1}),
}


def most_queue_pmf(load):
    peer = pytest.importorskip("most_queue.theory.batch.mm1").BatchMM1()
    peer.set_sources(load / 3, list(SIZES.values()))
    peer.set_servers(1)
    return np.array(peer.get_p())


def butools_pmf(load):
    """The uniformised chain, as one of M/G/1 type with blocks of one number."""
    butools = pytest.importorskip("line_solver.lib.thirdparty.butools.mam")
    down = 1 / (1 + load / 3)
    rises = [(1 - down) * chance for chance in SIZES.values()]
    blocks, boundary = ([np.matrix(chance) for chance in row] for row in ([down, 0.0, *rises], [down, *rises]))
    return np.ravel(butools.MG1StationaryDistr(blocks, boundary, K=10**6))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("load", "name", "peer", "at_least"),
    [(0.9, "most-queue", most_queue_pmf, 1), (0.999, "LINE's BuTools", butools_pmf, 100)],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # LINE uses numpy.matrix
def test_pmf_against_the_fastest_peer(race, model, load, name, peer, at_least):
    levels = np.arange(len(peer(load)))
    race(
        f"M^X/M/1 pmf at load {load}, through {model}",
        lambda: MODELS[model](load).number_in_system().pmf(levels),
        name,
        lambda: peer(load),
        at_least=at_least,
        atol=1e-9,
    )


@pytest.mark.parametrize("measure", ["number_in_system", "sojourn_time"])
def test_load_near_one(race, record, measure):
    def at(load):
        return lambda: getattr(two_types(load), measure)().ppf(0.99)

    heavy, moderate, work = at(0.9999), at(0.9), f"semi-Markov queue: 99th percentile of {measure} at load 0.9999"
    race(f"{work}, time", heavy, "load 0.9", moderate, at_most=2)
    record(f"{work}, memory", "load 0.9", peak_memory(heavy) / peak_memory(moderate), at_most=2)


def test_simulation_against_cimba(race):
    cb = pytest.importorskip("cimba")
    tasks = 2 * 10**7

    class Batches(cb.Model):
        gap: cb.Input[float] = cb.inputs.dist.exponential(mean=1 / 0.3)
        tasks: cb.Input[int] = cb.inputs.dist.dice(low=1, high=5)
        service: cb.Input[float] = cb.inputs.dist.exponential(mean=1)
        queue: cb.Container
        waiting: cb.Output[float]

        @cb.process
        def arrivals(self):
            while True:
                cb.hold(self.gap.next())
                self.queue.put(self.tasks.next())

        @cb.process
        def server(self):
            while True:
                self.queue.get(1)
                cb.hold(self.service.next())

        @cb.on_end
        def measure(self):
            self.waiting = self.queue.mean_level()

    def theirs():
        model, window = Batches(), cb.Window(warmup=0, duration=tasks / 0.9)
        results = cb.Experiment(model, replications=1, window=window, seed=1).run(workers=1)
        return np.mean(results[model].waiting.values) / 0.9 + 1

    def ours():
        return MODELS["SemiMarkovQueue"](0.9).simulate(tasks * 4 // 3, seed=1, n_jobs=1).sojourn_time().mean()

    race("simulate M^X/M/1 sojourn times, 2e7 tasks, one thread", ours, "cimba", theirs, at_least=15, rtol=0.05)
