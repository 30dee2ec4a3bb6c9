"""Tandems and networks."""

import math

import numba
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fastq as fq

N = 50
ARRIVAL, FIRST, SECOND = 4 - 1 / math.sqrt(N), 4 / 1.5 + 1 / math.sqrt(N), 4 + 1 / (8 * math.sqrt(N))


def table_1():
    return fq.Tandem({1: ARRIVAL}, [{1: FIRST / 2, 2: FIRST / 2}, {1: SECOND}])


def mean_on_a_box(rows=260, columns=520):
    i, j = (index.ravel() for index in np.indices((rows, columns)))
    moves = [(ARRIVAL, np.minimum(i + 1, rows - 1), j), (SECOND, i, np.maximum(j - 1, 0))]
    moves += [(FIRST / 2, np.maximum(i - k, 0), np.minimum(j + np.minimum(i, k), columns - 1)) for k in (1, 2)]
    states = np.arange(rows * columns)
    inflow = sum(
        sparse.csc_array((np.full(len(i), rate), (a * columns + b, states)), shape=(len(i),) * 2)
        for rate, a, b in moves
    )
    balance = (inflow - sparse.diags_array(inflow.sum(axis=0))).tocsc()
    law = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    return law @ j / law.sum()


def test_second_node(race):
    def ours():
        return table_1().number_in_system(1).mean()

    race("tandem, mean at the second node", ours, "spsolve on a 260 by 520 box", mean_on_a_box, at_least=20, rtol=1e-5)


@numba.njit
def plain_loop(rng, thresholds, events):
    histograms = np.zeros((2, 10_000), np.int64)
    first = second = 0
    for _ in range(events):
        u = rng.random()
        if u < thresholds[0]:
            first += 1
        elif u < thresholds[2]:
            moved = min(first, 1 if u < thresholds[1] else 2)
            first, second = first - moved, second + moved
        else:
            second = max(second - 1, 0)
        histograms[0, first] += 1
        histograms[1, second] += 1
    return histograms


@pytest.mark.parametrize("controls", [False, True])
def test_simulation(race, controls):
    events, rates = 2 * 10**8, np.cumsum([ARRIVAL, FIRST / 2, FIRST / 2, SECOND])

    def plain():
        return plain_loop(np.random.default_rng(1), rates / rates[-1], events) @ np.arange(10_000) / events

    def ours():
        run = table_1().simulate(events, seed=1, n_jobs=1, controls=controls)
        return [run.number_in_system(node).mean() for node in (0, 1)]

    work = "simulate a tandem, 2e8 events, one thread" + ", with controls" * controls
    race(work, ours, "a plain Numba loop", plain, at_least=10, rtol=0.05)


def test_a_sparse_network(race):
    def rho_of(nodes):
        rows, columns = np.repeat(np.arange(nodes), 3), np.random.default_rng(1).permutation(3 * nodes) % nodes
        routing = sparse.csr_array((np.full(3 * nodes, 0.25), (rows, columns)))
        return lambda: fq.GeometricNetwork([{1: 0.2, 2: 0.1}] * nodes, [{1: 1, 2: 1}] * nodes, routing).rho

    race("rho of a sparse network of 1,000 nodes", rho_of(1000), "100 nodes", rho_of(100), at_most=15)


def test_feedback(race):
    def rho_at(feedback):
        arrivals = [{1: 0.4 * (1 - feedback), 2: 0.1 * (1 - feedback)}, None]
        return lambda: fq.GeometricNetwork(arrivals, [{1: 1}, {1: 2}], [[0, 1], [feedback, 0]]).rho

    race("rho with feedback 0.999", rho_at(0.999), "feedback 0.5", rho_at(0.5), at_most=5)
