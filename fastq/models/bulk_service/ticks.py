"""Arrivals in a time, from the uniformized BMAP.

A table x has a row for each count and a column for each phase. With theta the largest rate of events in a phase and
U = I + D / theta, the arrivals in a time t turn x into

    x * P(t) = sum over i of Poisson(i; theta t) x * U^i,

where * convolves over counts and multiplies over phases. A random time only changes the weights.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastq._value import lazy, remembered
from fastq.laws.correlated import PhasedStream
from fastq.numerics.budget import in_slices, require_terms
from fastq.numerics.convolution import convolve
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.solvers import blocks, ticks

NEGLIGIBLE = 1e-22
"""A chance that may be left out."""

_CUT = 1e-27
_LONG_GAP = 4096


class Ticks:
    """A uniformized BMAP: a Poisson stream of ticks, each of them an arrival, a change of phase or nothing.

    With `backward`, tables are columns that P(t) multiplies from the left. With `every_term`, none is cut.
    """

    def __init__(self, stream: PhasedStream, every_term: bool = False, backward: bool = False) -> None:
        self.stream, self.phases, self.largest = stream, stream.phases, stream.largest
        self.rate = float(stream.leaving.max())
        self.is_poisson = stream.phases == stream.largest == 1
        self._every_term = every_term
        quiet = stream.moves + np.diag(self.rate - stream.leaving)
        matrices = np.concatenate([quiet[None], stream.groups]) / self.rate
        by_target = matrices.transpose(1, 0, 2) if backward else matrices.transpose(2, 0, 1)
        target, kind, source = np.nonzero(by_target)
        counts = np.bincount(target, minlength=self.phases)
        self._firsts = np.append(0, np.cumsum(-(-counts // 4) * 4))
        places = np.arange(len(target)) + (self._firsts[:-1] - np.cumsum(counts) + counts)[target]
        self.terms = int(self._firsts[-1])
        self._sources, self._rises = np.zeros((2, self.terms), np.int64)
        self._chances = np.zeros(self.terms)
        self._sources[places], self._rises[places] = source, np.append(0, stream.sizes)[kind]
        self._chances[places] = by_target[target, kind, source]

    @lazy
    def backward(self) -> "Ticks":
        return Ticks(self.stream, self._every_term, backward=True)

    def reach(self, count: int) -> int:
        """A number of tasks that `count` ticks all but never bring, by Chernoff's bound."""
        if self.largest == 1:
            return count + 1
        tilts, logs = self._tick_growth
        return int(min(count * self.largest, ((count * logs - math.log(_CUT)) / tilts).min())) + 1

    @lazy
    def _tick_growth(self) -> tuple[Floats, Floats]:
        tilts = 500 / self.largest * 0.6 ** np.arange(32)
        growth = np.expm1(np.outer(tilts, self.stream.sizes)) @ self.stream.groups.sum(axis=2) / self.rate
        return tilts, np.log1p(growth.max(axis=1))

    @remembered
    def time_to_fill(self, count: int) -> float:
        """A time by which `count` tasks have all but surely come, from any phase, by Chernoff's bound."""
        tilts, falls, spreads = self._quiet_spells
        return float(((tilts * (count - 1) + spreads - math.log(NEGLIGIBLE)) / falls).min())

    @lazy
    def _quiet_spells(self) -> tuple[Floats, Floats, Floats]:
        """Some t, each with f and s such that E exp(-t arrivals in a time y) <= exp(s - f y) from any phase."""
        tilts = 4.0 * 0.3 ** np.arange(8)
        values, vectors = np.linalg.eig(self.stream.tilted(-tilts))
        perron = np.abs(vectors[np.arange(8), :, values.real.argmax(axis=1)]).clip(1e-100)
        return tilts, (-values.real.max(axis=1)).clip(1e-290), np.log(perron.max(axis=1) / perron.min(axis=1))

    def mix(self, x: Floats | None, weights: Floats, most: int | None = None, hold: bool = False) -> Floats:
        """The sum of weights[i] x * U^i, on at most `most` counts, of which the last may `hold` all higher ones.

        With no x, each weight is a row of phases at count 0.
        """
        width = (0 if x is None else len(x) - 1) + self.reach(len(weights) - 1)
        require_terms(self.phases * min(width, most or width), "The law of the arrivals in a service")
        if self.is_poisson and (x is None or x.min() >= 0):
            sums = weights if x is None else convolve(x[:, 0], weights, width if hold else min(width, most or width))
            return clipped(sums.reshape(-1, 1), most or width, hold)
        seeds = np.ascontiguousarray(weights) if x is None else np.zeros((len(weights), self.phases))
        width = min(width, most or width)
        machine = self._machine(width, hold, np.abs(seeds if x is None else x).max())
        work, state = machine[:2]
        tables = work.reshape(3, self.phases, -1)[:, :, state[ticks.PAD] :]
        if x is not None:
            x = clipped(x, width, hold)
            tables[2, :, : len(x)], state[ticks.ADDED] = x.T, len(x)
        factors = np.zeros(len(weights)) if x is None else np.ascontiguousarray(weights)
        in_slices(ticks.horner, len(weights), width * self.terms, *machine, factors, seeds)
        return tables[state[ticks.TURN], :, : max(state[ticks.HIGH], 1)].T.copy()

    def matrices(self, weights: Floats, most: int | None = None, hold: bool = False) -> Floats:
        """[a, count, b] of the sum of weights[i] U^i."""
        rows = [self.mix(None, np.outer(weights, unit), most, hold) for unit in np.eye(self.phases)]
        width = max(map(len, rows))
        return np.array([padded(row, width) for row in rows])

    def columns(self, weights: Floats, most: int | None = None) -> Floats:
        """[g, count, a]: the chances from phase a, under each row of weights. The count `most` - 1 holds the rest."""
        width = min(self.reach(weights.shape[1] - 1), most or 2**62)
        if self.is_poisson:
            return clipped(weights.T, width, True).T[:, :, None]
        require_terms(len(weights) * width * self.phases, "The law of the arrivals in each service")
        sums = np.zeros((len(weights), width * self.phases))
        for first, powers in self.backward.powers(np.ones((1, self.phases)), weights.shape[1], width, True):
            sums += weights[:, first : first + len(powers)] @ powers.reshape(len(powers), -1)
        return sums.reshape(len(weights), width, self.phases)

    def powers(self, x: Floats, count: int, width: int, hold: bool) -> Iterator[tuple[int, Floats]]:
        """x * U^i for i under `count`, in chunks, each with its first i. It stops once nothing is left."""
        machine = self._machine(width, hold, np.abs(x).max())
        chunk = max(2**19 // (width * self.phases), 1)
        for first in range(0, count, chunk):
            size = min(chunk, count - first)
            out, means = np.zeros((size, width, self.phases)), np.full(size, ticks.ONE_TICK)
            joining = (-first, clipped(x, width, hold), np.arange(size), 0, out)
            in_slices(ticks.sweep, size, width * self.terms, *machine, means, np.zeros((size, self.phases)), *joining)
            alive = np.flatnonzero(out.any(axis=(1, 2)))
            yield first, out[: alive[-1] + 1 if len(alive) else 1]
            if len(alive) < size:
                return

    def sweep(
        self, gaps: Floats, seeds: Floats, joins: int, x: Floats, slots: Ints, low: int, width: int, hold: bool
    ) -> Floats:
        """Let each gap of time pass in turn, and then add its row of `seeds` at count 0, or x after gap `joins`.

        Gives the counts from `low` up to `width` after each gap, at its place in `slots` if that is not negative.
        """
        require_terms(
            int(slots.max()) * (width - low) * self.phases, "The count of the arrivals", "Ask for fewer points at once."
        )
        out, means = np.zeros((slots.max() + 1, width - low, self.phases)), gaps * self.rate
        machine = self._machine(width, hold, max(np.abs(x).max(), np.abs(seeds).max()))
        work = (1.2 * means.mean() + 20) * width * self.terms
        in_slices(ticks.sweep, len(gaps), work, *machine, means, seeds, joins, clipped(x, width, hold), slots, low, out)
        return out

    def after(self, x: Floats, times: Floats, width: int, hold: bool = False) -> Floats:
        """x * P(t) for each time, on `width` counts."""
        order = np.argsort(times)
        out, gaps = np.empty((len(times), width, self.phases)), np.diff(times[order], prepend=0.0).clip(0)
        long = np.flatnonzero((gaps * self.rate > _LONG_GAP) & (not hold))
        for run in np.split(np.arange(len(times)), long):
            if len(run):
                if run[0] in long:
                    leaps, gaps[run[0]] = divmod(gaps[run[0]], _LONG_GAP / self.rate)
                    for power in range(int(leaps).bit_length()):
                        x = product(x, self._leap(power, width)) if int(leaps) >> power & 1 else x
                seeds, slots = np.zeros((len(run) + 1, self.phases)), np.arange(-1, len(run))
                out[order[run]] = tables = self.sweep(np.append(0.0, gaps[run]), seeds, 0, x, slots, 0, width, hold)
                x = tables[-1]
        return out

    def over(self, time: float, width: int) -> Floats:
        """[a, count, b] of P(time)."""
        return np.array([self.after(unit[None], np.array([time]), width)[0] for unit in np.eye(self.phases)])

    @remembered
    def _leap(self, power: int, width: int) -> Floats:
        """P over 2^power long gaps, by squaring."""
        if power == 0:
            return self.over(_LONG_GAP / self.rate * (1 - 1e-15), width)
        half = self._leap(power - 1, width)
        return np.array([product(row, half) for row in half])

    def divided(self, x: Floats) -> Floats:
        """x / D: the time spent at each count by those that enter at the rates x. It may be a stack of tables."""
        width = x.shape[-2]
        tables = np.array(x, order="C").reshape(-1, width * self.phases)
        rises = self._rises_within(min(width, self.largest))
        in_slices(blocks.renew, width, len(tables) * rises.size, tables, self.stream.quiet_times, rises)
        return tables.reshape(x.shape)

    @remembered
    def _rises_within(self, most: int) -> Floats:
        return np.ascontiguousarray(self.by_size(most + 1)[1:].transpose(1, 0, 2)).reshape(self.phases, -1)

    def by_size(self, length: int) -> Floats:
        """D_b for b under `length`, with zeros for D_0."""
        require_terms(length * self.phases**2, "The law of a group's size")
        dense, kept = np.zeros((length, self.phases, self.phases)), self.stream.sizes < length
        dense[self.stream.sizes[kept]] = self.stream.groups[kept]
        return dense

    @remembered
    def crossing(self, below: int, above: int) -> Floats:
        """The rates from `below` counts at and under some level, taken downwards, to the `above` counts over it."""
        require_terms(below * above * self.phases**2, "The law of a group's size")
        rises = self.by_size(below + above)[np.add.outer(np.arange(below), np.arange(1, above + 1))]
        return rises.transpose(0, 2, 1, 3).reshape(below * self.phases, above * self.phases)

    def _machine(self, width: int, hold: bool, size: float) -> tuple[Any, ...]:
        """The first arguments of the kernels, for tables whose largest entry is `size`."""
        pad = min(self.largest, width)
        require_terms(self.phases * width, "The count of the arrivals")
        work, state = np.zeros((3, self.phases * (pad + width))), np.array([0, 0, 0, pad, width, hold])
        cut = 0.0 if self._every_term else _CUT * float(size)
        return work, state, self._layout(pad, width), self._chances, self._firsts, cut

    @remembered
    def _layout(self, pad: int, width: int) -> Ints:
        rises = np.minimum(self._rises, pad)
        return np.column_stack([self._sources * (pad + width) + pad - rises, self._sources, rises])


def padded(x: Floats, width: int) -> Floats:
    """A new table of exactly `width` counts."""
    table = np.zeros((width, *x.shape[1:]))
    table[: len(x)] = x[:width]
    return table


def clipped(x: Floats, most: int, hold: bool) -> Floats:
    """A new table of at most `most` counts, of which the last may `hold` the rest."""
    table = np.array(x[:most], order="C")
    if hold and len(x) > most:
        table[-1] += x[most:].sum(axis=0)
    return table


def added(*tables: Floats) -> Floats:
    total = padded(tables[0], max(map(len, tables)))
    for table in tables[1:]:
        total[: len(table)] += table
    return total


def product(x: Floats, matrices: Floats) -> Floats:
    """x * M, on as many counts as M[a, count, b] has."""
    width, phases = matrices.shape[1:]
    by_target = np.ascontiguousarray(matrices.transpose(2, 1, 0))
    out, tables = np.zeros((phases, width)), np.repeat(x[None, :width], phases, axis=0)
    in_slices(blocks.pair, phases, width * x.size, tables, by_target, np.ones(out.shape, bool), out)
    return np.ascontiguousarray(out.T)
