"""The length of the standard queue, by the Pollaczek-Khinchine formula for the maximum of a random walk.

    E[z^N] = (1 - H(1)) / (1 - H(z)),

H being the generating function of the ladder heights. So N is a geometric sum, and its pmf solves a renewal equation.
"""

import math
from functools import partial

import numpy as np

from fastq._value import lazy
from fastq.distributions.far_tail import FAINTEST
from fastq.distributions.tabulated import DeferredCount, TabulatedCount
from fastq.errors import TooLargeError
from fastq.models.batch.ladder import Ladder, fft_convolve
from fastq.models.batch.long_tails import PowerLaw, UncutTransforms, cuts_of
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.solvers.ladders import ladder_sums, renewal_head

LONGEST_HEAD = 2**24
_MOST_DIRECT_PRODUCTS = 10**9


def _series_at(logs: Complexes, series: Floats) -> Complexes:
    return np.exp(-np.outer(logs, np.arange(len(series)))) @ series  # type: ignore[return-value]


class QueueLength(DeferredCount):
    def __init__(self, ladder: Ladder, tails: PowerLaw | UncutTransforms | None = None) -> None:
        """`tails` has what the table of the batch sizes lacks."""
        self._ladder, self._tails, self._step = ladder, tails, ladder.step
        if tails is not None:
            self._cut_at(FAINTEST if isinstance(tails, UncutTransforms) else 0.0, cuts_of(tails._arrivals))
        self._empty, self._mean, self._variance = ladder_sums(ladder.heights, ladder.decay)

    def _moment(self, n: int) -> float:
        if not isinstance(self._tails, PowerLaw):
            return self._lumped_moment(n)
        moments = [self._lumped_moment(k) for k in range(n + 1)]
        return moments[n] + self._tails.missed_length(moments)[n]

    def _estimate_error(self) -> float:
        return self._table.error + self._lumping

    def _least_tail(self) -> float:
        return 50 * self._lumping

    @property
    def _lumping(self) -> float:
        return self._tails.error if isinstance(self._tails, PowerLaw) else 0.0

    def _tabulate(self) -> TabulatedCount:
        if isinstance(self._tails, PowerLaw):
            self._tails.require_probabilities()
        return self._solved

    def _lumped_moment(self, n: int) -> float:
        """Of the queue as it is tabulated."""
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
        return self._cumulant(2) if isinstance(self._tails, PowerLaw) else self._variance * self._step**2

    def _pgf(self, z: Complexes) -> Complexes:
        values = np.full(z.shape, self._empty, complex)
        values[z != 0] = self._exponential_mean(np.log(z[z != 0]))
        return values

    def _mgf(self, t: Floats) -> Floats:
        finite = t * self._step < self._ladder.decay
        if finite.any() and isinstance(self._tails, UncutTransforms) and self._tails.matters(t[finite].max()):
            finite &= t < self._tails.decay
        values = np.full(t.shape, math.inf)
        values[finite] = self._exponential_mean(t[finite].astype(complex)).real
        return values

    def _exponential_mean(self, exponents: Complexes) -> Complexes:
        """The tilted heights sum to 1, which lets 1 - H be summed without cancellation."""
        k, decay = np.arange(len(self._ladder.heights)), self._ladder.decay
        if isinstance(self._tails, PowerLaw) and exponents.real.max(initial=-1) * self._tails.end > -30:
            self._tails.require_probabilities()
        tilted = self._tilted_heights()
        values = np.array([-self._empty / (np.expm1(k * (w * self._step - decay)) @ tilted) for w in exponents])
        if isinstance(tails := self._tails, UncutTransforms):
            for i in (i for i, w in enumerate(exponents) if tails.matters(w.real)):
                logs, short = exponents[i : i + 1], self.pmf(np.arange(tails._departures.largest))
                values[i] = tails.length(logs, short, partial(_series_at, logs))[0]
        return values

    def _tilted_heights(self) -> Floats:
        return self._ladder.heights * np.exp(self._ladder.decay * np.arange(len(self._ladder.heights)))

    @lazy
    def _solved(self) -> TabulatedCount:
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
        terms, settled = np.ones(1), max(1e-11, 2e-16 * top)  # the FFT's noise grows with its length
        while len(terms) * decay < 80 + math.log(spacing) and not (
            len(terms) >= top and np.ptp(terms[-top:]) * spacing < settled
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
        return np.append(head, tail), settled * tail + 1e-15 * math.sqrt(len(terms))
