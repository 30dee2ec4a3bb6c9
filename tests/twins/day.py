"""Many exponential servers over time, on the states (busy, waiting), with dense matrices and quadrature."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import integrate, linalg


def step(steps, t):
    return ([0] + [level for time, level in steps if time <= t])[-1]


@dataclass
class Day:
    rate: object
    """A list of (time, rate), or a function."""
    staff: list
    sizes: dict
    service: float
    patience: float = math.inf
    buffer: int | None = None
    whole: bool = False
    initial: int = 0
    period: float | None = None
    overtime: bool = True
    longest: int = 60
    """Where the line is cut, if it has no limit."""

    def servers(self, t):
        return step(self.staff, t % self.period if self.period else t)

    def pace(self, t):
        return self.rate(t) if callable(self.rate) else step(self.rate, t)

    @cached_property
    def places(self):
        return self.longest if self.buffer is None else self.buffer

    @cached_property
    def states(self):
        most = max(count for _, count in self.staff)
        pairs = itertools.product(range(most + 1), range(self.places + 1))
        return {(busy, line): i for i, (busy, line) in enumerate(p for p in pairs if not p[1] or self._may_wait(p[0]))}

    def _may_wait(self, busy):
        return not self.overtime or busy == 0 or any(busy == count for _, count in self.staff)

    def settled(self, busy, line, servers):
        busy = min(busy, servers) if self.overtime else busy
        starting = min(max(servers - busy, 0), line)
        return busy + starting, line - starting

    def taken(self, busy, line, servers, size):
        space = max(servers - busy, 0) + self.places - line
        return size if size <= space else 0 if self.whole else space

    def matrix(self, moves):
        table = np.zeros((len(self.states), len(self.states)))
        for state, i in self.states.items():
            for target, rate in moves(*state):
                table[i, self.states[target]] += rate
        return table

    def generators(self, servers):
        def falls(busy, line):
            yield self.settled(max(busy - 1, 0), line, servers), busy / self.service
            yield (busy, max(line - 1, 0)), line / self.patience

        def rises(busy, line):
            for size, chance in self.sizes.items():
                yield self.settled(busy, line + self.taken(busy, line, servers, size), servers), chance

        return [table - np.diag(table.sum(axis=1)) for table in map(self.matrix, (falls, rises))]

    def cuts(self, start, end):
        times = [time for time, _ in self.staff + ([] if callable(self.rate) else self.rate)]
        if self.period:
            turns = range(int(end / self.period) + 1)
            times = [time + turn * self.period for time in [0, *times] if time < self.period for turn in turns]
        return sorted({start, end, *(time for time in times if start < time < end)})

    def flow(self, laws, start, end):
        """Rows of laws, from after the changes at one time to after those at another."""
        for a, b in itertools.pairwise(self.cuts(start, end)):
            falls, rises = self.generators(self.servers((a + b) / 2))
            if callable(self.rate):

                def slope(t, flat, falls=falls, rises=rises):
                    return (flat.reshape(-1, len(falls)) @ (falls + self.rate(t) * rises)).ravel()

                found = integrate.solve_ivp(slope, (a, b), laws.ravel(), "DOP853", rtol=1e-13, atol=1e-15)
                laws = found.y[:, -1].reshape(laws.shape)
            else:
                laws = laws @ linalg.expm((falls + self.pace((a + b) / 2) * rises) * (b - a))
            laws = laws @ self.matrix(lambda busy, line, b=b: [(self.settled(busy, line, self.servers(b)), 1)])
        return laws

    @cached_property
    def first(self):
        unit = np.eye(len(self.states))
        if not self.period:
            return unit[self.states[self.settled(0, self.initial, self.servers(0))]]
        turn = self.flow(unit, 0, self.period)
        for _ in range(40):
            turn = turn @ turn
            turn /= turn.sum(axis=1, keepdims=True)
        return turn[0]

    def fates(self, law, t, within):
        """Of a batch at t: its tasks that are offered, admitted and queued, and served and gone `within` a time."""
        count, servers = len(self.states), self.servers(t)
        tagged, offered = np.zeros(count + 2), sum(size * chance for size, chance in self.sizes.items())
        for (busy, line), i in self.states.items():
            for size, chance in self.sizes.items():
                for place in range(1, self.taken(busy, line, servers, size) + 1):
                    state = self.settled(busy, line + place, servers)
                    tagged[self.states[state] if state[1] else -2] += law[i] * chance
        admitted, queued = tagged.sum(), tagged[:-2].sum()

        def moved(moves):
            """The tagged task is the last of the line. The two further states are served and abandoned."""
            table = np.zeros((count + 2, count + 2))
            for (busy, line), i in self.states.items():
                for state, rate in moves(busy, line) if line else ():
                    table[i, -1 if state is None else self.states[state] if state[1] else -2] += rate
            return table

        for a, b in itertools.pairwise(self.cuts(t, t + within)):
            now, then = self.servers((a + b) / 2), self.servers(b * (1 + 1e-14))
            rates = moved(
                lambda busy, line, now=now: [
                    (self.settled(max(busy - 1, 0), line, now), busy / self.service),
                    ((busy, max(line - 1, 1)), (line - 1) / self.patience),
                    (None, 1 / self.patience),
                ]
            )
            tagged = tagged @ linalg.expm((rates - np.diag(rates.sum(axis=1))) * (b - a))
            change = moved(lambda busy, line, then=then: [(self.settled(busy, line, then), 1)])
            change[-2, -2] = change[-1, -1] = 1
            tagged = tagged @ change
        return np.array([offered, admitted, queued, tagged[-2], tagged[-1]])

    def window(self, start, end, within, nodes=24):
        """The laws of the busy and of the waiting as [busy, waiting], and the sums of `fates`."""
        points = [(start, 1.0, 1.0)]
        if end > start:
            kinks = [time - within for time in self.cuts(start + within, end + within)[1:-1]]
            x, w = np.polynomial.legendre.leggauss(nodes)
            pieces = itertools.pairwise(sorted({*self.cuts(start, end), *kinks}))
            times = [(a + (b - a) * (u + 1) / 2, (b - a) * v / 2) for a, b in pieces for u, v in zip(x, w)]
            points = [(t, weight / (end - start), weight * self.pace(t)) for t, weight in times]
        law, now, sums = self.first, 0, 0
        table = np.zeros(np.max(list(self.states), axis=0) + 1)
        for t, share, batches in points:
            law, now = self.flow(law, now, t), t
            table[tuple(np.transpose(list(self.states)))] += share * law
            sums = sums + batches * self.fates(law, t, within)
        return table, sums
