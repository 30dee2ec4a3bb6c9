"""The compound Poisson law of the sum over j of j Poisson(rates[j]), by Panjer's (1981) recursion or by tilted FFTs.

    n p[n] = sum over j of j rates[j] p[n - j],  p[0] = exp(-sum of rates).

The quickest method that keeps relative accuracy in both tails is taken.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq._late import fft, special
from fastq._value import lazy, remembered
from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import MOST_TERMS, require_table, run_sliced
from fastq.numerics.convolution import convolve
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.compound_poisson import chernoff, coarsen, recur, recur_in_window

BULK = 40.0
"""Tails of exp(-BULK) are lost in the rounding of a sum of probabilities."""

_FFT_TERM = 2.5e-7  # seconds for each term of a table by tilted FFTs
_PLAIN_TOTAL = 300.0
_TAIL_NOISE = 1e-8
_PATIENCE = 0.5  # seconds of recursion, where the FFTs leave a tail blurred


class Table(NamedTuple):
    first: int
    chances: Floats
    noise: float = 0.0
    """What the method may have added to the cdf, beyond rounding."""


class CompoundPoisson:
    """rates[0] is 0 and rates[-1] is positive."""

    def __init__(self, rates: Floats) -> None:
        self.rates = rates
        self.total = float(rates.sum())
        self._coarse = coarsen(rates)

    @remembered
    def bounds(self, depth: float) -> tuple[int, int]:
        """A range outside which each tail has a mass under exp(-depth)."""
        low = chernoff(self._coarse, depth, -1.0)[1] if self.total > depth else 0.0
        high = chernoff(self._coarse, depth, 1.0)[1]
        require_table(high - max(low, 0.0) if high < 2**53 else high)
        return int(max(low, 0.0)), int(high) + 2

    def table(self, depth: float) -> Table:
        """The law between its `bounds`, with relative accuracy in both tails."""
        low, high = self.bounds(depth)
        if not self.recurs(depth):
            table, noise = self._by_tilted_ffts(depth, self._tilts(depth))
            if not (_blurred(table.chances, noise) or _blurred(table.chances[::-1], noise[::-1])):
                return table
            if high > MOST_TERMS or high * self._term_seconds > _PATIENCE:
                return self._with_rare_jumps_apart(depth) or table
        terms = self.terms(high)[low:]
        terms /= terms.sum()
        return Table(low, terms)

    def bulk(self) -> Table:
        """The law without its far tails, by a short recursion or a single FFT. Accuracy is only absolute."""
        return self.table(BULK) if self.recurs(BULK) else self._by_tilted_ffts(BULK, [0.0])[0]

    def recurs(self, depth: float) -> bool:
        low, high = self.bounds(depth)
        return high <= MOST_TERMS and high * self._term_seconds <= 2e-3 + _FFT_TERM * (high - low)

    @lazy
    def _term_seconds(self) -> float:
        return 6e-9 + min(1.2e-10 * len(self.rates), 1e-9 * int(np.count_nonzero(self.rates)))

    def terms(self, length: int) -> Floats:
        """The probabilities from 0 on, in some scale."""
        sizes = np.flatnonzero(self.rates)
        if sizes[-1] - sizes[0] < 8 * len(sizes):
            sizes = np.arange(sizes[0], sizes[-1] + 1)
        terms, live = np.zeros(length), np.zeros(1, np.int64)
        run_sliced(recur, length, length * self._term_seconds, terms, live, sizes, sizes * self.rates[sizes])
        return terms

    def _tilts(self, depth: float) -> list[float]:
        """An FFT's noise is the same for every term. Tilting the rates by exp(s j) moves the law's peak, and with it
        the accuracy, into a tail: about nine standard deviations at a time."""
        steps = [BULK * m * m for m in range(1, round(math.sqrt(depth / BULK) - 0.1) + 1)]
        # The left tail ends at a depth of `total`, and narrows on the way there.
        left_steps = [step for step in steps if step < 0.6 * self.total]
        if len(left_steps) < len(steps) and self.total > 8:
            left_steps += [0.6 * self.total, self.total - 3]
        tilts = [0.0, *(chernoff(self._coarse, step, 1.0)[0] for step in steps)]
        return tilts + [chernoff(self._coarse, step, -1.0)[0] for step in left_steps]

    def _by_tilted_ffts(self, depth: float, tilts: list[float]) -> tuple[Table, Floats]:
        """Each term from its quietest tilt, and the noise of each."""
        low, high = self.bounds(depth)
        chances, noise = np.zeros(high - low), np.full(high - low, np.inf)
        sizes = np.arange(len(self.rates))
        cdf_noise = 0.0
        for tilt in tilts:
            first, tilted, level, bias = CompoundPoisson(self.rates * np.exp(tilt * sizes))._by_fft()
            start, stop = max(first, low), min(first + len(tilted), high)
            if start >= stop:
                continue
            log_mgf = float((self.rates * np.expm1(tilt * sizes)).sum())
            scale = np.exp(np.minimum((log_mgf - tilt * start) - tilt * np.arange(stop - start), 300))
            part = slice(start - low, stop - low)
            better = level * scale < noise[part]
            np.copyto(chances[part], tilted[start - first : stop - first] * scale, where=better)
            np.copyto(noise[part], level * scale, where=better)
            cdf_noise = cdf_noise or bias
        noise[noise == np.inf] = 0.0
        faint = chances < noise
        cdf_noise += abs(float(chances[faint].sum()))
        chances[faint] = 0.0
        if low == 0:
            chances[0] = math.exp(-self.total)
        return Table(low, chances, cdf_noise), noise

    def _by_fft(self) -> tuple[int, Floats, float, float]:
        """The first value and the terms from there, wrong at 0, with their noise and that of their running sum."""
        low, high = self.bounds(BULK + max(-math.log(max(self.total, 1e-100)), 0.0))
        size = fft.next_fast_len(max(high - low, len(self.rates)), real=True)
        waves = np.arange(size // 2 + 1)
        if self.total < _PLAIN_TOTAL:
            exponent = fft.rfft(self.rates, size)
            # Without the atom at 0, the noise is in proportion to the rest.
            spectrum = math.exp(-self.total) * (special.expm1(exponent) if self.total < 2 else np.exp(exponent) - 1)
            slack = np.full(len(waves), 4 + self.total)
        else:
            # The exponent as (z - 1) times the transform of the tail sums, so that nothing large cancels.
            tails = np.cumsum(self.rates[:0:-1].astype(np.longdouble))[::-1].astype(float)
            half = np.sin(waves * (np.pi / size))
            exponent = (-2 * half**2 - 1j * np.sin(waves * (2 * np.pi / size))) * fft.rfft(tails, size)
            spectrum = np.exp(exponent, out=np.zeros(len(waves), complex), where=exponent.real > -60)
            slack = 4 + 2 * np.abs(exponent) + 4 * half * np.linalg.norm(tails)
        errors = EPSILON * slack * np.abs(spectrum)
        level = (2 * float(np.linalg.norm(errors)) + 8 * EPSILON * float(np.abs(spectrum).sum())) / size
        terms = np.roll(fft.irfft(spectrum, size), -(low % size))
        return low, terms[: high - low], level, float((errors / np.maximum(waves, 1)).sum())

    def _with_rare_jumps_apart(self, depth: float) -> Table | None:
        """A few very large jumps leave a long low shelf, which no tilt lifts above the noise of the peak."""
        tails = np.cumsum(self.rates[::-1])[::-1]
        cut = int(np.count_nonzero(tails > 1e-3 * min(self.total, 1.0)))
        if 4 * cut > len(self.rates):
            return None
        common = CompoundPoisson(self.rates[:cut]).table(depth)
        rare = CompoundPoisson(np.append(np.zeros(cut), self.rates[cut:])).table(depth)
        chances = convolve(common.chances, np.append(0.0, rare.chances[1:]))
        chances[: len(common.chances)] += rare.chances[0] * common.chances
        return Table(common.first, chances, common.noise + rare.noise)


def _blurred(chances: Floats, noise: Floats) -> bool:
    """Whether the running sum has lost digits that matter."""
    tails = np.cumsum(chances)
    return bool(((np.cumsum(noise**2) > (_TAIL_NOISE * tails) ** 2) & (tails > 1e-13)).any())


class HarmonicSum(CompoundPoisson):
    """rates[j] = theta / j up to `size`: fixed batches and exponential service, in steady state."""

    _term_seconds = 4e-9

    def __init__(self, theta: float, size: int) -> None:
        require_table(size)
        rates = theta / np.maximum(np.arange(size + 1.0), 1.0)
        rates[0] = 0.0
        super().__init__(rates)
        self._theta, self._size = theta, size

    def terms(self, length: int) -> Floats:
        terms, live = np.empty(length), np.zeros(1, np.int64)
        blocks = -(-length // self._size)
        run_sliced(recur_in_window, blocks, length * self._term_seconds, terms, live, self._theta, self._size)
        return terms
