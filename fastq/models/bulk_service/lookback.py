"""Looking back from the end of a service, for service times that are constant for each batch size.

Those who came after some task have influenced nothing yet, so ages need no state. Let F(r) be the queue when r of a
service is left, O(r) its integral from 0, and tau_k the sum of k full services. For j >= 1,

    Phi(y)(j) = sum over k of E F(y - tau_k)(k c + j)

is the rate of ends of services at which j of those waiting had come y earlier. The rate of tasks that come to be the
oldest, with j of their group, and find the server free for them within y, is

    G(y)(j) = d(0) D_j + sum over k of
        E[sum over b >= j of O(y - tau_k)(k c + j - b) D_b + f((k - 1) c + j); tau_k <= y].

Theta is Phi + G on the counts under the threshold.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from fastq._value import lazy
from fastq.models.bulk_service.ladder import Leftovers
from fastq.models.bulk_service.server import Server, Station
from fastq.models.bulk_service.ticks import padded
from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import require_work
from fastq_kernels.arrays import Floats, Ints


class Starts(NamedTuple):
    by_law: Floats
    """e, added up by service law."""
    overshoot: Floats
    """f."""
    ends: Floats
    """nu under the capacity."""
    left: Leftovers


class Lookback(Protocol):
    error: float

    @property
    def jumps(self) -> Floats:
        """Times at which Phi may jump, beside those of `horizon`."""

    def at(self, times: Floats, width: int, freed: bool = True) -> tuple[Floats, Floats, Floats]:
        """For each time: the sum of min(j, c) Phi(j), Phi on `width` counts, and Theta if `freed`.

        Phi is without the term of `held_level`.
        """

    def held(self, times: Floats) -> Floats:
        """[time, n]: what that term adds to the tasks that wait longer and leave in a batch of n."""

    def missed(self, n: int) -> float:
        """What the services that were cut short would add to the n-th moment of a delay."""

    def horizon(self) -> tuple[Floats, float, float]:
        """Times from 0 between which Phi is smooth, a period, and the logarithm of its fall in each later period."""


def held_level(server: Server) -> int:
    """The k at which the buffer, and not the capacity, may limit a batch. It is -1 if there is none."""
    limits = server.buffer is not None and server.buffer % server.capacity and len(server.laws) > 1
    return server.buffer // server.capacity if server.buffer is not None and limits else -1


def snap(server: Station, times: Floats) -> Floats:
    """A time so little short of a jump counts as being at it."""
    return times + (1e-12 * server.scale + 4 * EPSILON * np.abs(times))


def levels_within(server: Station, time: float, chance: float = 1e-16) -> float:
    """The most full services that fit into a time, but for a `chance`, by Chernoff's bound where they may be short."""
    law = server.laws[0]
    most = math.floor(time / law.low * (1 + 1e-11)) if law.low > 1e-12 * time else math.inf
    if law.low < law.high:
        edges = np.append(0.0, law.mean * 1.1 ** np.arange(-150, 30))
        masses = np.diff(np.concatenate([[0.0], law.cdf(edges[1:]), [1.0]])).clip(0)
        rates = 1.5 ** np.arange(-12, 20) / law.mean
        falls = -np.log((np.exp(-np.outer(rates, edges)) @ masses).clip(1e-300, 1 - 1e-15))
        most = min(most, math.ceil(((rates * time - math.log(chance)) / falls).min()))
    return most


def crossing_groups(server: Server, tables: Floats, levels: Ints) -> Floats:
    """[table, level, j]: the rate of groups that take each table from at most `level` to level + j, for j under l."""
    largest, m = server.stream.largest, server.phases
    above, below = min(server.threshold - 1, largest), min(largest, tables.shape[1])
    counts = levels[:, None] - np.arange(below)
    rows = tables[:, counts.clip(0)] * (counts >= 0)[:, :, None]
    out = np.zeros((len(tables), len(levels), server.threshold, m))
    rates = rows.reshape(len(tables) * len(levels), -1) @ server.ticks.crossing(below, above)
    out[:, :, 1 : above + 1] = rates.reshape(len(tables), len(levels), above, m)
    return out


def into_empty_queue(server: Server, starts: Starts) -> Floats:
    """d(0) D_j."""
    return starts.ends[0] @ server.stream.quiet_times @ server.ticks.by_size(server.threshold)


def settled_terms(server: Server, starts: Starts, levels: int) -> Floats:
    """[k, j]: the k-th term of G once y - tau_k is longer than any service."""
    c, low = server.capacity, server.threshold
    length = (levels - 1) * c + 1
    change = padded(starts.left.between(0, length)[:-1], length + c)
    change[c:] -= change[:length] - padded(starts.overshoot, length)
    change[:c] -= starts.ends
    change[0] += starts.by_law.sum(axis=0)
    terms = crossing_groups(server, server.ticks.divided(change[:length])[None], np.arange(levels) * c)[0]
    terms[1:, 1:] += padded(starts.overshoot, length - 1).reshape(levels - 1, c, server.phases)[:, 1:low]
    if server.buffer is not None:
        terms[np.add.outer(np.arange(levels) * c, np.arange(low)) > server.buffer + c] = 0
        terms[-(-server.buffer // c) :, 1:] = 0
        for k in range(max(-(-server.buffer // c), 1), levels):
            terms[k, 1:] = padded(starts.overshoot[(k - 1) * c :], low)[1:]
    return terms


def last_level(server: Server, starts: Starts) -> float:
    """A k past which every term is 0."""
    if starts.left.has_tail:
        return math.inf
    top = max(len(starts.left.head), len(starts.overshoot)) + server.reach
    return min(top, server.most or top) // server.capacity + 1


class ConstantLookback:
    """F comes from one sweep down the times left, on the few counts that can reach those wanted."""

    error, jumps = 0.0, np.empty(0)

    def __init__(self, server: Server, starts: Starts) -> None:
        self._server, self._starts = server, starts
        self._full, self._longest = float(server.means[0]), float(server.means.max())
        self._last = last_level(server, starts)
        sizes = np.abs(starts.by_law).sum(axis=1)
        self._laws = np.flatnonzero((sizes > 1e-20 * sizes.sum()) | (np.arange(len(sizes)) == 0))

    def at(self, times: Floats, width: int, freed: bool = True) -> tuple[Floats, Floats, Floats]:
        server, c, low = self._server, self._server.capacity, self._server.threshold
        total, ends = np.zeros(len(times)), np.zeros((len(times), width, server.phases))
        found = np.zeros((len(times), low * freed, server.phases))
        last = self._levels(times)[1]
        for k, rows in self._terms(times):
            base, table, entering = self._window(k, times[rows] - k * self._full, snap(server, times[rows]), freed)
            level = table[:, k * c - base :]
            total[rows] += level.sum(axis=2) @ np.arange(level.shape[1])
            if k != held_level(server):
                ends[rows, 1 : level.shape[1]] += level[:, 1:width]
            if freed:
                found[rows, 1 : level.shape[1]] += level[:, 1:low]
                later = server.ticks.divided(entering - table[:, : k * c - base + 1])
                found[rows] -= crossing_groups(server, later, np.array([k * c - base]))[:, 0]
        if freed:
            in_the_end = settled_terms(server, self._starts, int(last.max()) + 1)
            found += into_empty_queue(server, self._starts) + np.cumsum(in_the_end, 0)[last]
        return total, ends, found

    def held(self, times: Floats) -> Floats:
        server, c, m = self._server, self._server.capacity, self._server.phases
        out = np.zeros((len(times), c))
        for k, rows in self._terms(times):
            if k == held_level(server):
                left = times[rows] - k * self._full
                base, table, _ = self._window(k, left, snap(server, times[rows]), False)
                level = table[:, k * c - base :]
                level = level * np.arange(level.shape[1])[:, None]
                column = server.ticks.backward.after(np.ones((1, m)), np.array([k * self._full]), c)[0]
                for row, x, time in zip(rows, level, left):
                    x = server.ticks.after(x, np.array([time]), len(x), hold=True)[0]
                    out[row] = sum(np.convolve(x[:, a], column[:, a])[:c] for a in range(m))
        return out

    def _levels(self, times: Floats) -> tuple[Ints, Ints]:
        """The first and last k for which y - tau_k is the time left of some service."""
        if not self._full:
            return np.where(times < self._longest, 0, self._last + 1).astype(int), np.full(len(times), self._last)
        shifted = snap(self._server, times)
        first = np.floor((shifted - self._longest) / self._full).clip(-1, 1e15) + 1
        return first.astype(int), np.minimum(np.floor(shifted / self._full), min(self._last, 1e15)).astype(int)

    def _terms(self, times: Floats) -> list[tuple[int, Ints]]:
        first, last = self._levels(times)
        if self._server.buffer is not None:
            last = np.minimum(last, (self._server.buffer - 1) // self._server.capacity)
        # Past what the arrivals in one service can reach, only full services are under way.
        plain = self._server.reach // self._server.capacity + 1
        levels = sorted({*range(first.min(), min(int(last.max()), plain) + 1), *last[last >= first].tolist()})
        terms = [(k, np.flatnonzero((first <= k) & (k <= last) & ((k <= plain) | (k == last)))) for k in levels]
        return [(k, rows) for k, rows in terms if len(rows)]

    def _window(self, k: int, left: Floats, shifted: Floats, freed: bool) -> tuple[int, Floats, Floats]:
        """The first count kept, F from there to (k + 1) c, and the starts that are still under way up to k c."""
        server, starts, c = self._server, self._starts, self._server.capacity
        base = max(k * c - server.reach - freed * server.stream.largest, 0)
        top = min(k * c + c, server.buffer or k * c + c)
        laws = self._laws if base == 0 else self._laws[:1]
        lengths, seeds = server.means[laws], starts.by_law[laws] * (base == 0)
        marks = shifted - k * self._full
        order = np.argsort(-np.append(marks, lengths), kind="stable")
        order = order[: np.flatnonzero(order < len(left))[-1] + 1]
        gaps = -np.diff(np.minimum.accumulate(np.append(left, lengths)[order]), prepend=0.0)
        gaps[0] = 0.0
        joining = np.concatenate([np.zeros((len(left), server.phases)), seeds])[order]
        joins = np.append(np.flatnonzero(order == len(left)), -1)[0]
        behind = starts.left.between(base, top)
        low = 0 if freed else k * c - base
        slots = np.where(order < len(left), order, -1)
        table = server.ticks.sweep(gaps, joining, int(joins), behind, slots, low, len(behind), True)
        if not freed:
            return k * c, table, table
        entering = (marks < self._full)[:, None, None] * behind[: k * c - base + 1]
        entering[:, 0] += (marks[:, None] < lengths) @ seeds
        return base, table, entering

    def missed(self, n: int) -> float:
        return 0.0

    def horizon(self) -> tuple[Floats, float, float]:
        return self._horizon

    @lazy
    def _horizon(self) -> tuple[Floats, float, float]:
        server, left, c = self._server, self._starts.left, self._server.capacity
        levels = int(min(self._last, (len(left.head) + server.reach) // c + 2)) + 1
        require_work(
            levels * 6.0 * server.during.shape[1] * (server.reach + c) * server.ticks.terms,
            "The delay with these arrivals and this capacity",
        )
        sizes = self._starts.by_law.sum(axis=1)
        kinks = server.means[sizes > 1e-14 * (sizes.sum() + left.total.sum())]
        early = np.add.outer(np.arange(min(server.reach // c + 1, levels)) * self._full, kinks).ravel()
        edges = np.union1d(
            np.arange(levels + 1 + left.has_tail * int(self._longest / (self._full or 1))) * self._full, early
        )
        return edges.astype(np.float64), self._full, left.decay * c
