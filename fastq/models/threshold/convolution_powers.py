"""The convolution powers of a count, such as the arrivals in i slots, and mixtures of them over i."""

import math
from collections.abc import Iterator

import numpy as np

from fastq._value import lazy, remembered
from fastq.laws import CountLaw
from fastq.laws.counts import PanjerCount, binomial
from fastq.numerics.arrays import tail_sums
from fastq.numerics.budget import in_slices, require_terms, require_work
from fastq.numerics.sequences import CUT, TailedSequence, total
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.convolution import carry_rows, renew

_WIDE = 128  # for a law with more terms than this, each sum is a block of its own
_REMEMBERED_TERMS = 4_000_000
_MOST_TRIALS = 10**6  # entries of a table of binomial laws
_TILTS = 2.0 ** np.arange(-24, 7, 0.5)

Block = tuple[int, int, Floats]
"""The first i, the first value, and a row of probabilities for each i."""


class ConvolutionPowers:
    """Sums of copies of `law`."""

    def __init__(self, law: CountLaw) -> None:
        self.law, self.mean = law, law.mean
        self.one = TailedSequence(*law.window())
        self.largest = self.one.end - 1
        # At a light load, what counts as negligible must be small beside the chance of any arrival at all.
        self.cut = CUT * min(1.0, self.mean)
        self.floor = 1e-8 * self.cut
        self._blocks: dict[int, Block] = {}
        self._remembered_terms = 0

    @lazy
    def table(self) -> Floats:
        """The law itself, from 0."""
        return self.one.between(0, self.one.end)

    @lazy
    def above(self) -> Floats:
        """P(X > n) from n = 0."""
        return tail_sums(self.table[1:])

    @lazy
    def busy(self) -> float:
        """P(X > 0), with its digits."""
        return float(self.above[0])

    @lazy
    def atoms(self) -> int:
        return int(np.count_nonzero(self.one.head))

    @property
    def _is_geometric(self) -> bool:
        return isinstance(self.law, PanjerCount) and self.law.order == self.law.low == 1

    def log_mgf(self, tilts: Floats) -> Floats:
        values = self.one.head.nonzero()[0]
        chances, values = self.one.head[values], values + self.one.start
        with np.errstate(over="ignore"):
            rows = [tilts[:, None]] if len(values) < 10_000 else tilts[:, None, None]
            less_one = np.concatenate([np.expm1(part * values) @ chances for part in rows])
            if (less_one > -0.5).all():
                return np.log1p(less_one)
            whole = np.concatenate([np.exp(part * values) @ chances for part in rows])
        return np.where(less_one > -0.5, np.log1p(less_one.clip(-0.5)), np.log(whole + 1e-300))

    @lazy
    def _rising(self) -> Floats:
        return self.mean * np.expm1(_TILTS) if self.law.family == "poisson" else self.log_mgf(_TILTS)

    @lazy
    def _falling(self) -> Floats:
        return -self.log_mgf(-_TILTS)

    @remembered
    def extent(self, copies: int) -> int:
        """A value that the sum of so many copies is all but sure to stay under, by Chernoff's bound."""
        bound = float(((max(copies, 1) * self._rising - math.log(self.cut)) / _TILTS).min())
        return int(min(bound + 1, copies * self.largest)) + 1

    def copies_to_reach(self, level: int) -> int:
        """So many copies are all but sure to sum to `level` or more."""
        with np.errstate(divide="ignore", over="ignore"):
            bound = min(float(np.min((_TILTS * (level - 1) - math.log(CUT)) / self._falling)) + 1, 1e300)
        return int(min(bound, -(-level // self.one.start) if self.one.start else bound))

    @remembered
    def power(self, copies: int) -> TailedSequence:
        """The law of the sum of so many copies."""
        if copies <= 1:
            return self.one if copies else TailedSequence.unit()
        if isinstance(self.law, PanjerCount):
            return self._closed_power(self.law, copies)
        half = self.power(copies // 2)
        return self._normalised(half * half * self.one if copies % 2 else half * half)

    def mix(self, weights: TailedSequence, stop: float = math.inf) -> TailedSequence:
        """The sum over i of weights(i) times the law of i copies. Values from `stop` on may be missing."""
        used = np.flatnonzero(weights.head)
        if len(used) <= 4:
            return total(self.power(weights.start + int(i)) * weights.head[i] for i in used)
        first, end = weights.start + int(used[0]), weights.start + int(used[-1]) + 1
        length = int(min(self.extent(end), stop))
        require_terms(length, "The law of the arrivals in a service")
        if self._is_geometric and len(self.one.head) > _WIDE and 1 < length <= _MOST_TRIALS // end:
            # The i-th success comes at trial n if i - 1 came before, so one table of binomial laws serves every i.
            chance = 1 / self.mean
            before = ConvolutionPowers(binomial(1, chance)).dense(length - 1, end - 1)
            mixed = np.append(weights.between(0, 1), chance * (before @ weights.between(1, end)))
            return TailedSequence(0, mixed).trimmed(self.cut)
        mixed = np.zeros(length)
        for copies, value, rows in self.blocks(first, end):
            if value >= length:
                break
            part = mixed[value : value + rows.shape[1]]
            part += weights.between(copies, copies + len(rows)) @ rows[:, : len(part)]
        return TailedSequence(0, mixed).trimmed(self.cut)

    def dense(self, count: int, width: int) -> Floats:
        """A row for each of 0 to count - 1 copies, holding the chances of the values under `width`."""
        require_terms(count * width, "The wait, with this service and capacity,")
        table = np.zeros((count, width))
        table[0, 0] = 1
        self.carry(table, width)
        return table

    def carry(self, table: Floats, kept: int, upward: bool = False) -> None:
        """Add to each row the first `kept` terms of the row before, after one more copy."""
        in_slices(carry_rows, len(table), kept * self.atoms / 4, table, self.table, kept, upward, self.floor)

    def renewed(self, x: Floats, ends: float = 0.0) -> Floats:
        """x / (1 - (1 - ends) A(z)) as a series, in place."""
        pivot = ends + (1 - ends) * self.busy
        in_slices(renew, len(x), min(len(self.one.head), len(x)), x, self.table, 1 - ends, pivot)
        return x

    def streaming_work(self, copies: int) -> float:
        """About the multiply-adds that `blocks` takes up to so many copies."""
        width = min(copies * len(self.one.head), len(self.one.head) + 25 * math.sqrt(copies * self.law.var) + 30)
        closed = isinstance(self.law, PanjerCount) and len(self.one.head) > _WIDE
        return copies * width * (60 if closed else min(self.atoms, 1500) + 4)

    def blocks(self, first: int, stop: int) -> Iterator[Block]:
        """The laws of `first` to `stop` - 1 copies, and perhaps a few more at either end."""
        require_work(self.streaming_work(stop) * (1 - first / stop), "The law of the arrivals in a service")
        height = 1 if len(self.one.head) > _WIDE else 16 if len(self.one.head) > 32 else 64
        previous = None
        for copies in range(first - first % height, stop, height):
            block = self._blocks.get(copies) or self._block(copies, height, previous)
            if copies not in self._blocks and self._remembered_terms < _REMEMBERED_TERMS:
                self._blocks[copies] = block
                self._remembered_terms += block[2].size
            yield block
            previous = TailedSequence(block[1], block[2][-1])

    def _block(self, copies: int, height: int, previous: TailedSequence | None) -> Block:
        if copies and isinstance(self.law, PanjerCount):
            top = self._closed_power(self.law, copies)
        else:
            top = self.power(copies) if previous is None else self._normalised(previous * self.one)
        if height == 1:
            return copies, top.start, top.head[None]
        require_terms(height * (width := len(top.head) + self.extent(height)), "The law of the arrivals in a service")
        rows = np.zeros((height, width))
        rows[0, : len(top.head)] = top.head
        self.carry(rows, width)
        return copies, top.start, rows / rows.sum(axis=1, keepdims=True)

    def _closed_power(self, law: PanjerCount, copies: int) -> TailedSequence:
        summed = PanjerCount(law.excess * copies, law.order * copies, law.low * copies, law.dispersion)
        summed.name, summed.argument = f"The sum of {copies:,} copies of {law.name}", law.argument
        return TailedSequence(*summed.window())

    def _normalised(self, series: TailedSequence) -> TailedSequence:
        return (series * (1 / series.mass)).trimmed(self.cut)
