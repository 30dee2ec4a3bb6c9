"""The rates of the starts that owe nothing to the past, from which every measure follows.

They are e(n), a batch of n under the capacity c, and f(j), a dormant server starts a full batch and leaves j. With l
the threshold, T the timeout and S_n the service of n, one such start leads to the next by

    nu = the ends of the runs of full batches that follow sum e(n) * P(S_n) and f
    late = Theta(T) * P(T) on 1..l-1, the timeouts;    d = (nu - late) / D on 0..l-1, the time dormant
    e(n) = late(n) for n < l, and nu(n) + (d * D)(n) from l on;    f(j) = (d * D)(c + j).

Theta(T) is the rate of those who are oldest in the queue and find the server free within T: see `lookback`.
"""

import math
from collections.abc import Callable

import numpy as np

from fastq._value import lazy
from fastq.distributions.tabulated import WORST_ERROR
from fastq.errors import AccuracyError
from fastq.models.bulk_service.ladder import BufferedRuns, Ladder, Leftovers
from fastq.models.bulk_service.lookback import ConstantLookback, Starts, levels_within, snap
from fastq.models.bulk_service.server import Server
from fastq.models.bulk_service.ticks import clipped, padded, product
from fastq.numerics.arrays import EPSILON, tail_sums
from fastq.numerics.fixed_points import long_run_law
from fastq_kernels.arrays import Floats

WORST_CONVERGED = 1e-3
"""The largest error of a result that rests on a grid in time."""

Freed = Callable[[Starts], Floats]
"""Gives Theta(T)."""


class Boundary:
    """The steady state. All rates are per unit time."""

    def __init__(self, server: Server, runs: Ladder | BufferedRuns, freed: Freed | None) -> None:
        self.server, self._runs, self._freed = server, runs, freed
        c, m = server.capacity, server.phases
        self._overflows = int(min(max(server.threshold + server.stream.largest - c, 1), server.most or math.inf))
        period, offsets = server.lattice
        x, self.error = np.zeros((c + self._overflows, m)), runs.error + server.error
        for offset in np.unique(offsets):  # periodic input may keep for ever what its first phase was
            empty = np.zeros((c, m))
            empty[0] = server.stream.shares * (offsets == offset)
            first = self._next_starts(empty, None)[0].ravel()
            law, error = long_run_law(lambda x: self._next(x.reshape(-1, m))[0].ravel(), first / first.sum())
            self._settle(law.reshape(-1, m))
            x += law.reshape(-1, m) * (empty.sum() / self._duration)
            if server.spare < 0:  # an overloaded buffer seldom empties, and soon forgets how it did
                error *= min(1e4 * (server.most or 1) / max(self.full.sum(), 1.0), 1.0)
            self.error += error
        self._settle(x) if period > 1 and offsets.any() else self._scale(1 / self._duration)
        self.batches = np.append(self.partial.sum(axis=1), self.full.sum())
        """The rate of batches of each size."""
        self.served = float(np.arange(c + 1) @ self.batches)
        self.busy = min(float(server.means[server.law_of] @ self.batches), 1.0)
        self.error += self._imbalance()

    def _settle(self, x: Floats) -> None:
        server, c = self.server, self.server.capacity
        self.partial, self.overshoot = x[:c], x[c:]
        _, self.ends, self.dormant, self._run_starts = self._next(x)
        self.dormant = self.dormant.clip(0)
        self.full, self._left_behind = self._runs.totals(self._run_starts)
        serving = server.means @ server.by_law(self.partial).sum(axis=1) + server.means[0] * self.full.sum()
        self._duration = float(self.dormant.sum() + serving)

    def _scale(self, factor: float) -> None:
        for name in ("partial", "overshoot", "ends", "dormant", "_run_starts", "full", "_left_behind"):
            setattr(self, name, getattr(self, name) * factor)

    def _next(self, x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        server, c = self.server, self.server.capacity
        by_law = server.by_law(x[:c])
        if len(by_law) == 1:
            ending = np.tensordot(by_law[0], server.arrived, 1)
        else:
            ending = server.mix(None, server.during.T @ by_law)
        ends, run_starts = self._runs.run(ending, x[c:])
        late = None
        if self._freed:
            left = self._runs.leftovers(run_starts, (self._levels + 1) * c + 2)
            late = product(self._freed(Starts(by_law, x[c:], ends, left)), self._in_timeout)
        following, dormant = self._next_starts(ends, late)
        return following, ends, dormant, run_starts

    def _next_starts(self, ends: Floats, late: Floats | None) -> tuple[Floats, Floats]:
        server, c, low = self.server, self.server.capacity, self.server.threshold
        ticks, largest = server.ticks, server.stream.largest
        dormant = ticks.divided(ends[:low] if late is None else ends[:low] - late)
        near = min(low, largest)
        woken = (dormant[::-1][:near].ravel() @ ticks.crossing(near, largest)).reshape(largest, -1)
        following = np.zeros((c + self._overflows, server.phases))
        following[low:] = padded(clipped(woken, len(following) - low, True), len(following) - low)
        following[low:c] += ends[low:]
        if late is not None:
            following[:low] = late
        return following, dormant

    @lazy
    def _in_timeout(self) -> Floats:
        return self.server.ticks.over(self.server.timeout, self.server.threshold)

    @lazy
    def _levels(self) -> float:
        return levels_within(self.server, self.server.timeout)

    @lazy
    def left(self) -> Leftovers:
        """L."""
        left = self._runs.leftovers(self._run_starts)
        left.error += float(np.abs(left.total - self.full).sum() / self.batches.sum())
        return left

    @lazy
    def starts(self) -> Starts:
        return Starts(self.server.by_law(self.partial), self.overshoot, self.ends, self.left)

    @lazy
    def while_busy(self) -> Floats:
        """The share of time with a service under way, by number waiting and phase, short of those that L leaves."""
        by_law = self.server.by_law(self.partial)
        by_law[0] += self.full * (self.server.buffer is None)
        table = self.server.mix(None, self.server.so_far.T @ by_law)
        if self.server.buffer is None:
            return table
        behind = self.server.mix(self._run_starts, self.server.so_far[0])
        return padded(table, self.server.buffer + 1) + padded(behind, self.server.buffer + 1)

    @lazy
    def mean_waiting(self) -> float:
        mean = sum(np.arange(len(table)) @ table.sum(axis=1) for table in (self.dormant, self.while_busy))
        return float(mean + self._left_behind * self.server.means[0] * (self.server.buffer is None))

    @property
    def mean_in_service(self) -> float:
        server = self.server
        return float(np.arange(server.capacity + 1) * server.means[server.law_of] @ self.batches)

    def mean_delay(self, serving: bool) -> float:
        """Of the wait or the sojourn, by Little's law."""
        return (self.mean_waiting + serving * self.mean_in_service) / self.served

    @lazy
    def lost(self) -> float:
        """The rate of tasks that find no room, summed as such so that a tiny one keeps its digits."""
        server, largest = self.server, self.server.stream.largest
        if server.buffer is None:
            return 0.0
        over = tail_sums(tail_sums(server.ticks.by_size(largest + 1).sum(axis=2)))[1:]  # by the places that are free
        lost = 0.0
        for table, top in ((self.while_busy, server.buffer), (self.dormant, server.buffer + server.capacity)):
            free = top - np.arange(len(table))
            lost += float((table[free < largest] * over[free[free < largest]]).sum())
        return lost

    def _imbalance(self) -> float:
        """Tasks that come are served or lost. Near load 1 the sharper test is that the spare capacity goes unused."""
        server, c = self.server, self.server.capacity
        gap = abs((self.served + self.lost) / server.stream.task_rate - 1)
        if server.buffer is None:
            unused = (c * server.means[server.law_of] - np.arange(c + 1) * server.means[0])[:c] * self.batches[:c]
            terms = np.append(unused, c * self.dormant.sum())
            gap += (abs(terms.sum() - server.spare) + 4 * EPSILON * c) / np.abs(terms).sum()
        return 2 * float(gap) + 16 * EPSILON


def solve(server: Server) -> Boundary:
    """With a timeout and random service, the grid in time is refined until the starts no longer change."""
    _require_accuracy(server.error, WORST_CONVERGED)  # what the cut services alone cost, known at once
    runs = Ladder(server) if server.buffer is None else BufferedRuns(server)
    timeout = np.array([server.timeout])
    if server.timeout == math.inf or server.spare < 0:
        plain = Boundary(server, runs, None)
        if server.timeout == math.inf or plain.ends.sum() < 1e-14 * plain.full.sum():  # no timeout has its chance
            return _checked(plain)
    if server.is_constant:
        return _checked(Boundary(server, runs, lambda x: ConstantLookback(server, x).at(timeout, 1)[2][0]))
    from fastq.models.bulk_service.grid import refined
    from fastq.models.bulk_service.random_lookback import freed_within_timeout

    def gap(coarse: Boundary, fine: Boundary) -> float:
        moved = np.abs(coarse.batches - fine.batches).sum() / fine.batches.sum()
        return float(moved + abs(coarse.mean_waiting / fine.mean_waiting - 1))

    reach = float(snap(server, snap(server, timeout))[0])
    boundary, error = refined(server, lambda grid: Boundary(server, runs, freed_within_timeout(grid)), gap, reach)
    boundary.error += error
    return _checked(boundary, WORST_CONVERGED)


def _checked(boundary: Boundary, worst: float = WORST_ERROR) -> Boundary:
    _require_accuracy(boundary.error, worst)
    return boundary


def _require_accuracy(error: float, worst: float) -> None:
    if not error < worst:
        raise AccuracyError(
            f"This queue's probabilities are only good to {error:.1e}: its load is too near 1, its phases "
            "too slow, or its service too long-tailed or rough. Use simulate() or heavy_traffic()."
        )
