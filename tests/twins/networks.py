"""Networks of batch queues as Markov chains on a box, written state by state."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def box_law(tops, moves):
    """`moves(state)` yields (rate, next state). Lengths past `tops` are clipped."""
    shape = tuple(top + 1 for top in tops)
    index = {state: i for i, state in enumerate(product(*map(range, shape)))}
    entries = [(index[tuple(map(min, to, tops))], i, rate) for state, i in index.items() for rate, to in moves(state)]
    targets, sources, rates = zip(*(entry for entry in entries if entry[0] != entry[1]))
    inflow = sparse.csc_array((rates, (targets, sources)), shape=(len(index),) * 2, dtype=float)
    balance = (inflow - sparse.diags_array(inflow.sum(axis=0))).tocsc()
    factors, law = splu(balance[1:, 1:]), np.eye(1, len(index), dtype=np.longdouble)[0]
    for _ in range(3):  # refined in extended precision, as rates may be a million times apart
        flows, residual = law[list(sources)] * rates, 0 * law
        np.add.at(residual, list(targets), flows)
        np.subtract.at(residual, list(sources), flows)
        law[1:] -= factors.solve(residual[1:].astype(float))
    return (law / law.sum()).astype(float).reshape(shape)


def changed(state, *changes):
    state = list(state)
    for node, change in changes:
        if node < len(state):
            state[node] += change
    return state


def tandem_law(arrivals, departures, partial, tops):
    def moves(state):
        for size, rate in arrivals.items():
            yield rate, changed(state, (0, size))
        for node, stream in enumerate(departures):
            for size, rate in stream.items():
                taken = min(size, state[node])
                yield rate, changed(state, (node, -taken), (node + 1, taken * (taken == size or partial == "forward")))

    return box_law(tops, moves)


def network_law(arrivals, departures, routing, rebatch, specials, tops):
    def moves(state):
        for node, stream in enumerate(departures):
            for size, rate in [*(arrivals[node] or {}).items(), *(specials[node].items() if state[node] == 0 else [])]:
                yield rate, changed(state, (node, size))
            for size, rate in stream.items():
                left = changed(state, (node, -min(size, state[node])))
                chances = [p.get(size, 0) if isinstance(p, dict) else p for p in routing[node]] * (size <= state[node])
                yield rate * (1 - sum(chances)), left
                for target, chance in enumerate(chances):
                    for given, share in rebatch.get((node, target), {}).get(size, {size: 1}).items():
                        yield rate * chance * share, changed(left, (target, given))

    return box_law(tops, moves)


def marginal(law, node):
    return law.sum(axis=tuple(axis for axis in range(law.ndim) if axis != node))


def covariance(law):
    return np.cov(np.indices(law.shape).reshape(law.ndim, -1), aweights=law.ravel().clip(0), bias=True)
