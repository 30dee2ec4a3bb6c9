"""The wait and the sojourn.

J_n(y) is the rate of tasks that wait longer than y and leave in a batch of n. With Phi and Theta from `lookback`, and
[x]_n the sum over j of j x(j) P(y)(n - j) 1, it is [Phi(y)]_n for n under the capacity. Before the timeout T, those
who wait for the threshold l count too: with Xi = Theta(T) * P(T - y) and Omega = (Theta(y) - Xi) / D, J_n is [Xi]_n
for n < l, and the larger sizes gain ((j Omega(j) * P(y)) under l, then * D)(n). Then

    P(wait > x) = sum over n of J_n(x) / served,    P(sojourn > x) = sum over n of E J_n(x - S_n) / served.
"""

import math

import numpy as np

from fastq._value import lazy
from fastq.errors import AccuracyError
from fastq.models.bulk_service.boundary import WORST_CONVERGED, Boundary
from fastq.models.bulk_service.curve import Curve
from fastq.models.bulk_service.lookback import ConstantLookback, Lookback, held_level, snap
from fastq.numerics.budget import in_slices
from fastq_kernels.arrays import Bools, Floats, Ints
from fastq_kernels.solvers import blocks

EVERY_LAW, WHOLE = -2, -1
"""In place of a service law: each of them in turn, and all of them together."""


class Waits:
    """J as shares of the tasks served, added up by the service law of the batch."""

    def __init__(self, boundary: Boundary, lookback: Lookback) -> None:
        self.boundary, self.server, self.lookback = boundary, boundary.server, lookback
        self.error = boundary.error + boundary.left.error + lookback.error
        tasks = np.arange(len(boundary.batches)) * boundary.batches / boundary.served
        self.shares = np.bincount(self.server.law_of, tasks)
        """J before time 0."""

    def longer(self, times: Floats, laws: Ints) -> Floats:
        """[time, law] for times of at least 0. Only the law asked for at each time is right, or the sum if `WHOLE`."""
        server = self.server
        out = np.empty((len(times), len(server.laws)))
        order, chunk = np.argsort(times), max(2**21 // ((server.capacity + server.reach) * server.phases), 16)
        for first in range(0, len(times), chunk):
            rows = order[first : first + chunk]
            out[rows] = self._longer(times[rows], laws[rows])
        return out / self.boundary.served

    def _longer(self, times: Floats, laws: Ints) -> Floats:
        server, ticks, c, low = self.server, self.server.ticks, self.server.capacity, self.server.threshold
        by_size = len(server.laws) > 1 and bool((laws != WHOLE).any())
        width = c if by_size else low
        filling = np.zeros(len(times), bool)
        if low > 1:
            filling = (snap(server, times) < server.timeout) & (times < ticks.time_to_fill(low))
        total, ends, freed = self.lookback.at(times, width, bool(filling.any()))
        out = np.zeros((len(times), len(server.laws)))
        rows = np.flatnonzero(filling | (by_size and times < ticks.time_to_fill(c)))
        holds = held_level(server) >= 0 and (by_size or filling.any())
        if holds:
            rows = np.arange(len(times))
        if len(rows):
            times, laws, filling = times[rows], laws[rows, None], filling[rows]
            wanted = (laws == server.law_of[:width]) | (laws == 0) | (laws == EVERY_LAW)
            wanted[:, :low] |= filling[:, None]
            near = times < ticks.time_to_fill(width)
            columns = np.zeros((len(rows), width, server.phases))
            columns[near] = ticks.backward.after(np.ones((1, server.phases)), times[near], width)
            rates = np.zeros((len(rows), c + 1))
            rates[:, :width] = _paired(ends[rows], columns, wanted)
            if holds:
                rates[:, :c] += self.lookback.held(times)
            rates[:, c] = total[rows] - rates.sum(axis=1)
            if filling.any():
                rates[filling, :low] = 0.0
                rates[filling] += self._filling(times[filling], freed[rows[filling]], columns[filling, :low])
            order, firsts = self._sizes_by_law
            out[rows], total[rows] = np.add.reduceat(rates[:, order], firsts, axis=1), 0.0
        out[:, 0] += total
        return out

    @lazy
    def _sizes_by_law(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.server.law_of, kind="stable")
        return order, np.searchsorted(self.server.law_of[order], np.arange(len(self.server.laws)))

    def _filling(self, times: Floats, freed: Floats, columns: Floats) -> Floats:
        """[time, n]: the tasks that are still waiting, at a free server, for the timeout or the threshold."""
        server, ticks, c, low = self.server, self.server.ticks, self.server.capacity, self.server.threshold
        rates = np.zeros((len(times), c + 1))
        if server.timeout < math.inf:
            timed_out = ticks.after(self._freed_by_timeout, server.timeout - times, low)
            rates[:, :low] = _paired(timed_out, columns, np.ones((len(times), low), bool))
            freed = freed - timed_out
        dormant = ticks.divided(freed)
        near = np.broadcast_to(np.arange(low) >= low - server.stream.largest, (len(times), low))
        for vector, onward in self._crossings:
            moved = ticks.backward.after(vector[None], times, low) if server.phases > 1 else columns
            rates[:, low:] += _paired(dormant, moved, near)[:, ::-1][:, : len(onward)] @ onward
        return rates

    @lazy
    def _freed_by_timeout(self) -> Floats:
        return self.lookback.at(np.array([self.server.timeout]), 1)[2][0]

    @lazy
    def _crossings(self) -> list[tuple[Floats, Floats]]:
        """The columns D_b 1 as few vectors, each with its rates from just under the threshold to each batch size."""
        server, largest = self.server, self.server.stream.largest
        below, room = min(server.threshold, largest), server.capacity + 1 - server.threshold
        rates = server.ticks.by_size(below + max(largest, room) + 1).sum(axis=2)
        vectors = rates.sum(axis=0)[None] / rates.sum()
        if np.allclose(rates.sum(axis=1)[:, None] * vectors, rates, rtol=1e-14, atol=0):
            rates = rates.sum(axis=1)[:, None]
        else:
            vectors = np.eye(server.phases)
        onward = rates[np.add.outer(np.arange(below), np.arange(1, room + 1))]
        onward[:, -1] = np.cumsum(rates[::-1], axis=0)[::-1][room : room + below]
        return list(zip(vectors, onward.transpose(2, 0, 1)))

    @lazy
    def curve(self) -> Curve:
        """J for every law, over all times."""
        server, ticks = self.server, self.server.ticks
        edges, period, fall = self.lookback.horizon()
        end = min(server.timeout, ticks.time_to_fill(server.threshold)) if server.threshold > 1 else 0.0
        if fall < math.inf:  # the tail repeats the last period, in which every batch must be full
            end = max(end, ticks.time_to_fill(server.capacity) * (len(server.laws) > 1))
            end = min(end, edges[-1] + 50 * period / fall) if server.threshold == 1 else end
            periods = math.ceil((end - edges[-1]) / period) + 1
            last = edges[edges > edges[-1] - period * (1 - 1e-9)]
            if periods * fall > 50:
                periods, fall = math.ceil(50 / fall), math.inf
            edges = np.append(edges, np.add.outer(np.arange(1, periods + 1) * period, last))
        if end > edges[-1]:
            start = edges[-1] or min(end, 1 / ticks.rate)
            edges = np.union1d(edges, np.geomspace(start, end, math.ceil(2 * math.log(end / start)) + 2))
        edges = np.union1d(edges, self.lookback.jumps)
        edges = np.union1d(edges, [server.timeout] if server.timeout < edges[-1] else [0.0, edges[-1] or server.scale])
        edges = edges[np.append(True, edges[1:] > snap(server, snap(server, edges[:-1])))]
        tolerance = max(1e-11, self.lookback.error / 10)
        return Curve.through(lambda y: self.longer(y, np.full(len(y), EVERY_LAW)), edges, period, fall, tolerance)

    @lazy
    def mismatch(self) -> float:
        """Those who do not wait are also those who wake a dormant server and fit into its batch."""
        server, stream, dormant = self.server, self.server.stream, self.boundary.dormant
        if server.laws[0].cdf(np.zeros(1))[0] > 0:  # then a task may also start at once behind a service of no length
            return 0.0
        counts = np.arange(max(server.threshold - stream.largest, 0), server.threshold)[:, None]
        fitting = np.minimum(stream.sizes, server.capacity - counts) * (counts + stream.sizes >= server.threshold)
        unwaiting = (dormant[counts[:, 0]] * (fitting @ stream.groups.sum(axis=2))).sum() / self.boundary.served
        return abs(float(self.longer(np.zeros(1), np.array([WHOLE])).sum() + unwaiting) - 1)


def solve_waits(boundary: Boundary) -> Waits:
    """With random service, the grid in time is refined until J no longer changes."""
    server = boundary.server
    if server.is_constant:
        return Waits(boundary, ConstantLookback(server, boundary.starts))
    from fastq.models.bulk_service.grid import refined
    from fastq.models.bulk_service.random_lookback import RandomLookback

    def gap(coarse: Waits, fine: Waits) -> float:
        edges = fine.lookback.horizon()[0]
        panels = np.unique(np.append(np.arange(600), np.geomspace(600, len(edges) + 600, 200)).astype(int))
        panels = panels[panels < len(edges) - 1]
        times = np.add.outer(edges[panels], edges[1] * np.array([0, 0.2, 0.45, 0.7, 0.9999])).ravel()
        first, second = (waits.longer(times, np.full(len(times), EVERY_LAW)) for waits in (coarse, fine))
        return float(np.abs(first - second).sum(axis=1).max())

    waits, error = refined(server, lambda grid: Waits(boundary, RandomLookback(grid, boundary.starts)), gap)
    waits.error += error
    waits.lookback.error += error
    if not waits.error < WORST_CONVERGED:
        raise AccuracyError(
            f"The law of this queue's delay is only good to {waits.error:.1e}, since its service is too rough or "
            "too long-tailed. Round the service times to a common step, or use simulate()."
        )
    return waits


def _paired(tables: Floats, columns: Floats, wanted: Bools) -> Floats:
    """[x]_n, for each table and its own columns."""
    out, weighted = np.zeros(wanted.shape), np.ascontiguousarray(tables * np.arange(tables.shape[1])[:, None])
    work = wanted.sum() / len(tables) * tables[0].size
    in_slices(blocks.pair, len(tables), work, weighted, np.ascontiguousarray(columns), np.array(wanted, order="C"), out)
    return out
