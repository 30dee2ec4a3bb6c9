"""A tagged task's whole surroundings as an absorbing Markov chain, followed forwards in time and cut off far out."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

from twins import batch

DONE, FAILED = "done", "failed"


def solve(matrix, right):
    """Jacobi's iteration, which follows the chain one jump at a time. LU fills in badly on three dimensions."""
    if matrix.shape[0] < 3000:
        return spsolve(matrix.tocsc(), right)
    matrix, diagonal = matrix.tocsr(), matrix.diagonal()
    x = 0 * right
    while True:
        step = (right - matrix @ x) / diagonal
        x = x + step
        if (np.abs(step) <= 2e-15 * np.abs(x) + 1e-18 * np.abs(x).max()).all():
            return x


class Absorption:
    """`moves(state)` yields (rate, next state). A state's first entry says which node's clock is running."""

    def __init__(self, start, moves):
        states, entries, exits = list(start), [], []
        index = {state: i for i, state in enumerate(states)}
        for i, state in enumerate(states):
            exits.append(0.0)
            for rate, to in moves(state):
                entries.append((i, i, -rate))
                if to == DONE:
                    exits[i] += rate
                elif to != FAILED:
                    if to not in index:
                        index[to] = len(states)
                        states.append(to)
                    entries.append((i, index[to], rate))
        sources, targets, rates = zip(*entries)
        self.generator = sparse.csc_array((rates, (sources, targets)), shape=(len(states),) * 2)
        self.exits, self.nodes = np.array(exits), np.array([state[0] for state in states])
        self.start = np.pad(list(start.values()), (0, len(states) - len(start)))

    @cached_property
    def success(self):
        return solve(-self.generator, self.exits)

    @property
    def mass(self):
        return self.start @ self.success

    def lst(self, s0, s1=0):
        shifted = sparse.diags_array(np.where(self.nodes == 0, s0, s1) + 0j) - self.generator
        return self.start @ solve(shifted.tocsc(), self.exits + 0j) / self.mass

    def mean(self, nodes=(0, 1)):
        return self.start @ solve(-self.generator, self.success * np.isin(self.nodes, nodes)) / self.mass

    def sf_and_pdf(self, end, count):
        """At linspace(0, end, count)."""
        laws = expm_multiply(self.generator.T, self.start, 0, end, count)
        return laws @ self.success / self.mass, laws @ self.exits / self.mass


def is_tagged(position, ahead, behind):
    return {"random": True, "first": ahead == 0, "last": behind == 0}.get(position, position == (ahead, behind))


def queue_moves(arrivals, departures, leaves):
    def moves(state):
        _, ahead, behind = state
        for size, rate in arrivals.items():
            yield rate, (0, ahead, min(behind + size, max(departures)) * (leaves == "full"))
        for size, rate in departures.items():
            ending = DONE if leaves == "any" or ahead + 1 + behind >= size else FAILED
            yield rate, (0, ahead - size, behind) if size <= ahead else ending

    return moves


def queue_sojourn(arrivals, departures, found, position, leaves):
    """`found` is the pmf of the length that a batch finds."""
    start = {}
    for size, rate in arrivals.items():
        for place in range(size):
            for n, chance in enumerate(found if is_tagged(position, place, size - 1 - place) else []):
                state = (0, n + place, size - 1 - place)
                start[state] = start.get(state, 0) + rate * chance
    total = sum(start.values())
    return Absorption({state: mass / total for state, mass in start.items()}, queue_moves(arrivals, departures, leaves))


def tandem_sojourn(arrivals, departures, side, position="random", enters="any", leaves="any", cut=1e-13):
    """States are (node, ahead, behind, the other node's length). Its `mass` is the rate of the selected tasks."""
    first, last = departures
    ratios = [batch.rho(arrivals, first)]
    inflow = {s: first.get(s, 0) * ratios[0] ** s + side.get(s, 0) for s in first | side}
    ratios.append(batch.rho(inflow, last))
    specials = [batch.special(arrivals, ratios[0]), batch.special(inflow, ratios[1])]
    tops = [int(math.log(cut) / math.log(r)) + max(*stream, 1) + 2 for r, stream in zip(ratios, (arrivals, inflow))]

    def at_first(ahead, behind, other):
        for size, rate in arrivals.items():
            yield rate, (0, ahead, min(behind + size, tops[0] + max(arrivals) + max(first)), other)
        for size, rate in [*side.items(), *(specials[1].items() if other == 0 else [])]:
            yield rate, (0, ahead, behind, min(other + size, tops[1]))
        for size, rate in last.items():
            yield rate, (0, ahead, behind, max(other - size, 0))
        for size, rate in first.items():
            after = size - 1 - ahead
            if after < 0:
                yield rate, (0, ahead - size, behind, min(other + size, tops[1]))
            elif after <= behind and is_tagged(position, ahead, after):
                yield rate, at_last_state(other + ahead, after, behind - after)
            else:
                yield rate, FAILED

    def at_last_state(ahead, behind, other):
        settled = leaves == "any" or behind >= max(last) - 1
        return (1, ahead, max(last), 0) if settled else (1, ahead, behind, min(other, tops[0] + max(first) + max(last)))

    def at_last(ahead, behind, other):
        for size, rate in [*arrivals.items(), *(specials[0].items() if other == 0 else [])]:
            yield rate, at_last_state(ahead, behind, other + size)
        for size, rate in side.items():
            yield rate, at_last_state(ahead, behind + size, other)
        for size, rate in first.items():
            yield rate, at_last_state(ahead, behind + size * (size <= other), max(other - size, 0))
        for size, rate in last.items():
            yield (
                rate,
                (1, ahead - size, behind, other) if size <= ahead else DONE if ahead + 1 + behind >= size else FAILED,
            )

    start = {}
    for n, other in np.ndindex(*tops):
        chance = np.prod([(1 - ratio) * ratio**length for ratio, length in zip(ratios, (n, other))])
        for size, rate in [*arrivals.items(), *(specials[0].items() if n == 0 and enters == "any" else [])]:
            for place in range(size):
                state = (0, n + place, size - 1 - place, other)
                start[state] = start.get(state, 0) + chance * rate
    return Absorption(start, lambda state: (at_last if state[0] else at_first)(*state[1:]))


def shared_sojourn(load, top):
    """Processor sharing with service of mean 1. The state is the number of other jobs."""

    def moves(state):
        others = state[1]
        yield load, (0, min(others + 1, top))
        yield others / (others + 1), (0, max(others - 1, 0))
        yield 1 / (others + 1), DONE

    return Absorption({(0, n): (1 - load) * load**n for n in range(top + 1)}, moves)
