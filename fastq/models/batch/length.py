"""The length of the standard queue, as a geometric sum of ladder heights."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq.distributions.tabulated import DeferredCount, TabulatedCount
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import Stream
from fastq.models.batch.decay import cut_matters
from fastq.models.batch.ladder import Ladder, fft_convolve
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.ladders import ladder_sums, renewal_head

LONGEST_HEAD = 2**24
_MOST_DIRECT_PRODUCTS = 10**9


class QueueLength(DeferredCount):
    def __init__(self, ladder: Ladder, arrivals: Stream) -> None:
        self._ladder, self._arrivals, self._step = ladder, arrivals, ladder.step
        self._empty, self._mean, self._variance = ladder_sums(ladder.heights, ladder.decay)

    def pmf(self, k: ArrayLike) -> Any:
        return self._table.pmf(k)

    def _moment(self, n: int) -> float:
        if n == 1:
            return self._mean * self._step
        heights = self._ladder.heights
        sizes = self._step * np.arange(len(heights), dtype=float)
        rises = [float(sizes**k @ heights) / self._empty for k in range(n + 1)]
        moments = [1.0]
        for order in range(1, n + 1):
            moments.append(sum(math.comb(order, k) * rises[k] * moments[order - k] for k in range(1, order + 1)))
        return moments[n]

    def _var(self) -> float:
        return self._variance * self._step**2

    def _pgf(self, z: Complexes) -> Complexes:
        values = np.full(z.shape, self._empty, complex)
        values[z != 0] = self._exponential_mean(np.log(z[z != 0]))
        return values

    def _mgf(self, t: Floats) -> Floats:
        finite = t * self._step < self._ladder.decay
        if finite.any() and cut_matters(self._arrivals, t[finite].max()):
            raise AccuracyError("This mgf rests on batches too rare to have been tabulated.")
        values = np.full(t.shape, math.inf)
        values[finite] = self._exponential_mean(t[finite].astype(complex)).real
        return values

    def _exponential_mean(self, exponents: Complexes) -> Complexes:
        """The tilted heights sum to 1, which lets 1 - H be summed without cancellation."""
        k, decay = np.arange(len(self._ladder.heights)), self._ladder.decay
        tilted = self._tilted_heights()
        return np.array([-self._empty / (np.expm1(k * (w * self._step - decay)) @ tilted) for w in exponents])

    def _tilted_heights(self) -> Floats:
        return self._ladder.heights * np.exp(self._ladder.decay * np.arange(len(self._ladder.heights)))

    def _tabulate(self) -> TabulatedCount:
        step, decay, heights, error = self._ladder
        longest = min(LONGEST_HEAD, _MOST_DIRECT_PRODUCTS // len(heights))
        terms = renewal_head(heights, decay, self._empty, longest) if longest > 2 * len(heights) else np.empty(0)
        if not len(terms):
            terms, noise = self._head_by_doubling()
            error += noise
        return TabulatedCount(terms[:-1], decay=decay, tail=terms[-1], step=step, error=error)

    def _head_by_doubling(self) -> tuple[Floats, float]:
        """What `renewal_head` gives, by FFT, and its noise: the rises that jump past the table's end start it anew."""
        tilted, decay = self._tilted_heights(), self._ladder.decay
        top, spacing = len(tilted) - 1, float(tilted @ np.arange(len(tilted)))
        terms = np.ones(1)
        while len(terms) * decay < 80 + math.log(spacing) and not (
            len(terms) >= top and np.ptp(terms[-top:]) * spacing < 1e-11
        ):
            if len(terms) >= LONGEST_HEAD:
                raise TooLargeError(
                    f"These batch sizes are so nearly periodic that the pmf is not geometric within the limit of "
                    f"{LONGEST_HEAD:,} terms. Its moments still answer."
                )
            recent = terms[-top:]
            overshoot = fft_convolve(recent, tilted)[len(recent) :][: len(terms)]
            terms = np.append(terms, fft_convolve(terms, overshoot)[: len(terms)])
        head = self._empty * terms * np.exp(-decay * np.arange(len(terms)))
        tail = self._empty / spacing * math.exp(-decay * len(terms)) / -math.expm1(-decay)
        return np.append(head, tail), 1e-11 * tail + 1e-15 * math.sqrt(len(terms))
