"""Counts whose table ends before a geometric tail sets in, and goes on by inverting the transform."""

import math
from collections.abc import Callable

import numpy as np

from fastq._value import lazy
from fastq.distributions import quantiles
from fastq.distributions.base import CountDistribution
from fastq.distributions.tabulated import ROUNDING, require_accuracy
from fastq.errors import AccuracyError, TooLargeError
from fastq.numerics.octave_inversion import Line, OctaveInverse
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics.tails import accumulate

LARGEST_LATTICE = 1024


class InvertedTail:
    """Far out, the sf is smooth along each residue of the lattice, so a few hundred terms of its series find it.

    `functions(s)[turn, point]` is the sf's generating function at exp(-s), turned by each root of unity.
    A light tail is inverted times exp(`tilt` n), which keeps its relative accuracy.
    """

    def __init__(
        self,
        functions: Callable[[Complexes], Complexes],
        lattice: int,
        most_terms: int,
        tilt: float = 0.0,
        tolerance: float = 0.0,
    ) -> None:
        if lattice > LARGEST_LATTICE:
            raise TooLargeError(
                f"With these service times, batch sizes may share a factor of {LARGEST_LATTICE:,} at most."
            )
        self._functions, self._lattice, self._tilt = functions, lattice, tilt * lattice
        self._tolerance = tolerance
        self._sampled: dict[Line, Complexes] = {}
        self._sf = OctaveInverse(self._sample, 2.0**-51, most_terms, whole=True)
        self._pmf = OctaveInverse(self._differences, 2.0**-49, most_terms, whole=True)

    def _sample(self, top: float, line: Line) -> Complexes:
        """Row r is the transform of sf(lattice (t - 1) + r), as a sequence in t."""
        if line not in self._sampled:
            s, residues = (line.points - self._tilt) / self._lattice, np.arange(self._lattice)[:, None]
            sections = np.fft.fft(self._functions(s), axis=0) / self._lattice
            self._sampled[line] = sections * np.exp((residues - self._lattice) * s)
        return self._sampled[line]

    def _differences(self, top: float, line: Line) -> Complexes:
        above = self._sample(top, line)
        if self._lattice == 1:
            return above * np.expm1(self._tilt - line.points)
        return np.vstack([above[-1] * np.exp(self._tilt - line.points), above[:-1]]) - above

    def chances(self, k: Floats, above: bool) -> tuple[Floats, Floats]:
        farthest = 2000 / self._tilt * self._lattice if self._tilt else 1e100
        cycles, residues = np.divmod(np.minimum(k, math.ceil(farthest) + 0.0), self._lattice)
        values, errors = (self._sf if above else self._pmf).invert(
            cycles + 1, self._tolerance, residues.astype(np.int64)
        )
        fall = np.exp(-self._tilt * (cycles + 1))
        return fall * np.where(values > errors / 8, values, 0.0), fall * errors


class ExtendedCount(CountDistribution):
    """A table, and a tail that goes on from it. The two are compared where they overlap."""

    def __init__(self, head: Floats, tail: InvertedTail, error: float) -> None:
        self._head, self._tail = head, tail
        overlap = len(head) - 1 - np.arange(min(256, len(head) // 4))
        above, errors = tail.chances(overlap.astype(float), True)
        rest = float(above[0]) if above[0] > 8 * errors[0] else min(self._extrapolated(), 8 * errors[0])
        self._sums = accumulate(head, rest)
        misses = np.abs(self._sums[1, overlap] - above)
        self._error = error + abs(math.fsum(head.tolist()) + rest - 1) + 2 * (misses + errors).max() + ROUNDING
        require_accuracy(self._error)

    def _extrapolated(self) -> float:
        """The mass past the table, if it went on as the power law through its last two eighths."""
        eighth = len(self._head) // 8
        earlier, later = self._head[-2 * eighth : -eighth].sum(), self._head[-eighth:].sum()
        if not earlier > later > 0:
            return 0.0
        power = max(math.log(earlier / later) / math.log(15 / 13) - 1, 0.1)
        return later / math.expm1(min(power * math.log(8 / 7), 700))

    def _beyond(self, k: Floats, above: bool) -> Floats:
        values, errors = self._tail.chances(k, above)
        if (unsettled := ~(errors <= max(10 * self._error, 1e-10))).any():
            raise AccuracyError(f"The inversion has not settled at a length of {k[unsettled][0]:.0f}.")
        return np.minimum(values, self._sums[1, -1])

    def _either(self, k: Floats, table: Floats, beyond: Callable[[Floats], Floats]) -> Floats:
        listed = k < len(table)
        values = np.empty(len(k))
        values[listed] = table[k[listed].astype(np.int64)]
        if not listed.all():
            values[~listed] = beyond(k[~listed])
        return values

    def _cdf(self, x: Floats) -> Floats:
        return self._either(x, self._sums[0], lambda k: np.maximum(1 - self._beyond(k, True), self._sums[0, -1]))

    def _sf(self, x: Floats) -> Floats:
        return self._either(x, self._sums[1], lambda k: self._beyond(k, True))

    def _pmf(self, k: Floats) -> Floats:
        return self._either(k, self._head, lambda far: self._beyond(far, False))

    def _least_tail(self) -> float:
        return self._noise

    @lazy
    def _noise(self) -> float:
        """Go out until the sf drowns in its error, or that error, which falls too, no longer matters."""
        level = 2.0 ** math.ceil(math.log2(len(self._head)))
        while level < 1e90:
            (above,), (error,) = self._tail.chances(np.array([level - 1]), True)
            if 20 * error < 1e-12:
                break
            if above < 20 * error:
                return 20 * 8 * error
            level *= 8
        return 0.0

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        found = quantiles.search_counts(self, levels, upper)
        far = found >= len(self._head)
        if (self._tail.chances(found[far], True)[1] > (levels if upper else 1 - levels)[far] / 20).any():
            raise AccuracyError("This quantile is further out than the law's accuracy supports. Ask for a larger tail.")
        return found

    def _moment(self, n: int) -> float:
        raise NotImplementedError("The law that this table belongs to has its moments from the transform.")

    def _pgf(self, z: Complexes) -> Complexes:
        """Only where the tail does not count."""
        return np.array([point ** np.arange(len(self._head)) @ self._head for point in z])
