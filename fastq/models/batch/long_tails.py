"""What the table of a long-tailed size law leaves out of a batch queue's moments and transforms.

With a and d the rates by size, the length's mgf P solves

    P(t) k(t) = sum over n of P(N = n) sum over j > n of d[j] (exp(t (n - j)) - 1),
    k(t) = sum of a[j] (exp(t j) - 1) + sum of d[j] (exp(-t j) - 1).

The right side holds only short lengths, whose chances do not feel how far the rarest batches reach.
So it can be taken from the tabulated queue, while k is that of the law itself.
"""

import math
from collections.abc import Callable

import numpy as np

from fastq._late import fft, optimize
from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.far_tail import FAINTEST
from fastq.distributions.tabulated import WORST_ERROR
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import Stream
from fastq.laws.counts import PanjerCount
from fastq.laws.cuts import Cut, refuse_too_rare
from fastq.laws.positions import Position, place_weights
from fastq.laws.streams import CUT, CutStream
from fastq.models.batch.counted_delay import CountedSojourn, far_moment
from fastq.models.batch.decay import cut_matters, require_tabulable, true_decay
from fastq.numerics.arrays import tail_sums, totals_at
from fastq.numerics.moments import raw_of_sum
from fastq_kernels.arrays import Complexes, Floats

_MOST_POINTS = 2**22


def cuts_of(arrivals: Stream, completed: bool = True) -> tuple[Cut, ...]:
    return (Cut(arrivals.law, 1, CUT, completed=completed),) if isinstance(arrivals, CutStream) else ()


class PowerLaw:
    """Arrivals whose sizes have a power tail. `lumped` has those from `end` on at their mean, and can be solved."""

    def __init__(self, arrivals: CutStream, departures: Stream, spare: float) -> None:
        self._arrivals, self._departures, self._spare = arrivals, departures, spare
        law, end = arrivals.law, 256
        while end < 2**15 and law.moment_from(end, 1) > 1e-17:
            end *= 2
        self.end = end + 64 * departures.largest + 16 * law.low
        require_tabulable(self.end, "A queue with power-law batches")
        self._table = arrivals.rate * law.lumped_table(self.end)
        self.lumped = Stream.from_table(self._table)
        self.error = 2 * arrivals.rate * law.moment_from(self.end, 1) * (1 / spare + 1 / arrivals.task_rate)
        """Of a cdf: the share of the time that such a batch is still felt, and of the tasks that are in one."""

    def require_probabilities(self) -> None:
        if not self.error < WORST_ERROR:
            raise TooLargeError(
                f"The sizes of {self._arrivals!r} have too heavy a tail for a table of probabilities, which would be "
                f"off by {self.error:.0e}. Moments still answer, and so does simulate()."
            )

    def missed_length(self, moments: list[float]) -> list[float]:
        """What each of the lumped queue's moments lacks: (P - P') k = P' (k' - k), as series in t."""
        n, law, rate = len(moments) - 1, self._arrivals.law, self._arrivals.rate
        sizes, down = np.arange(self.end, len(self._table), dtype=float), self._departures
        drift, gaps, missed = [0.0], [0.0], [0.0]
        for k in range(2, n + 2):
            scale = k * self._spare
            drift.append((rate * law.moment(k) + float((-down.sizes.astype(float)) ** k @ down.rates)) / scale)
            gaps.append((rate * law.moment_from(self.end, k) - float(sizes**k @ self._table[self.end :])) / scale)
        for order in range(1, n + 1):
            terms = (gaps[k] * moments[order - k] + drift[k] * missed[order - k] for k in range(1, order + 1))
            missed.append(sum(math.comb(order, k) * term for k, term in enumerate(terms, 1)))
        return missed

    def missed_sojourn(self, length: list[float], position: Position, listed: list[float]) -> float:
        """What the sojourn time's moment of the last order lacks.

        `length` has the true length's moments, and `listed` those of the tasks ahead as they were tabulated.
        """
        n = len(length) - 1
        rates = self._arrivals.rate * self._arrivals.law.matched_table(self.end, n + 1, self.end)
        places = place_weights(position, rates, self.lumped)
        own = [float(np.arange(len(places), dtype=float) ** k @ places) for k in range(n + 1)]
        missed = np.subtract(raw_of_sum(length, own), listed)
        missed[np.abs(missed) < 1e-13 * np.array(listed)] = missed[0] = 0
        return far_moment(self._departures, self.end, missed.tolist())


class UncutTransforms:
    """Past the unit circle, where the transforms weigh the batches that a table of a light tail leaves out."""

    def __init__(self, arrivals: CutStream, departures: Stream, spare: float) -> None:
        self._arrivals, self._departures, self._spare = arrivals, departures, spare

    @lazy
    def decay(self) -> float:
        return true_decay(self._arrivals, self._departures, self._spare)

    def matters(self, tilt: float) -> bool:
        return tilt > 0 and cut_matters(self._arrivals, tilt)

    def _batch_less_one(self, logs: Complexes) -> Complexes:
        """B(z) - 1 at z = exp(logs)."""
        law = self._arrivals.law
        if not isinstance(law, PanjerCount):
            refuse_too_rare("This transform", "batches")
        return np.expm1(law.log_mgf(logs))

    def length(self, logs: Complexes, short: Floats, at: Callable[[Floats], Complexes]) -> Complexes:
        """E[z^N] at z = exp(logs). `short` is the pmf below the largest departure; `at` sums a series in 1 / z."""
        rates = self._departures.table()
        unused = tail_sums(np.convolve(rates[::-1], short)[: len(rates)][::-1])[1:]
        gap = np.expm1(-logs)
        return at(unused) / (self._arrivals.rate * self._batch_less_one(logs) / gap + at(tail_sums(rates)[1:]))

    def tilt_of(self, t: float) -> float:
        """The x for which E[exp(t T) | M ahead] grows as exp(x M)."""
        if t >= self._departures.total:
            return math.inf
        return optimize.brentq(lambda x: self.rate_of(x) - t, 0, 40, xtol=1e-300, rtol=1e-15)

    def rate_of(self, tilt: float) -> float:
        return -float(self._departures.rates @ np.expm1(-tilt * self._departures.sizes))

    def sojourn(self, s: complex, position: Position, short: Floats | None) -> complex:
        """The mean over a circle of E[z^M] times the sum of E[exp(-s T) | m ahead] z^-m (Parseval's identity).

        Without `short`, the length is geometric.
        """
        tilt, arrivals = self.tilt_of(-s.real), self._arrivals
        if not (count := 80 / (self.decay - tilt)) < _MOST_POINTS:
            raise AccuracyError("This transform is too near the point where it diverges. Take a smaller argument.")
        count, radius = fft.next_fast_len(int(count) + 64), (tilt + self.decay) / 2
        logs = radius + 2j * np.pi * fft.fftfreq(count)

        def at(series: Floats) -> Complexes:
            k = np.arange(len(series))
            return fft.fft(totals_at(k % count, series * np.exp(-radius * k), count))

        ahead = math.expm1(-self.decay) / np.expm1(logs - self.decay) if short is None else self.length(logs, short, at)
        if isinstance(position, tuple):
            ahead *= np.exp(position[0] * logs)
        elif position == "random":
            ahead *= self._batch_less_one(logs) / np.expm1(logs) / arrivals.law.mean
        elif position == "last":
            ahead *= (1 + self._batch_less_one(logs) / arrivals.law.chance_above_zero) * np.exp(-logs)
        leaving = at(tail_sums(self._departures.table())[1:])
        return complex(np.mean(ahead * leaving / (s - np.expm1(-logs) * leaving)))


class LongTailedSojourn(ContinuousDistribution):
    """The sojourn time of the tabulated queue, with the moments and transforms of the true one."""

    _is_summed = False

    def __init__(
        self,
        tabulated: ContinuousDistribution,
        length: Callable[[], CountDistribution],
        tails: PowerLaw | UncutTransforms,
        position: Position | None,
        geometric: bool,
    ) -> None:
        """`position` is None under a condition, for which nothing is added."""
        self._tabulated, self._length, self._tails = tabulated, length, tails
        self._position, self._geometric = position, geometric
        self._cuts = cuts_of(tails._arrivals, position is not None)
        self._faintest = FAINTEST if isinstance(tails, UncutTransforms) else 0.0
        self._lumping = tails.error if isinstance(tails, PowerLaw) else 0.0

    @property
    def _trusted(self) -> ContinuousDistribution:
        if isinstance(self._tails, PowerLaw):
            self._tails.require_probabilities()
        return self._tabulated

    def _cdf(self, x: Floats) -> Floats:
        return self._trusted._cdf(x)

    def _sf(self, x: Floats) -> Floats:
        return self._trusted._sf(x)

    def _search(self, tail: float, slack: float = 0.0) -> float:
        return self._trusted._search(tail, slack)

    def _pdf(self, x: Floats) -> Floats:
        return self._trusted._pdf(x)

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self._trusted._draw(rng, size)

    def _estimate_error(self) -> float:
        return self._trusted.error + self._lumping

    def _least_tail(self) -> float:
        return max(self._trusted._least_tail(), 50 * self._lumping)

    @remembered
    def _moment(self, n: int) -> float:
        moment = self._tabulated._moment(n)
        if isinstance(self._tails, PowerLaw) and isinstance(self._tabulated, CountedSojourn) and self._position:
            length = [self._length().moment(k) for k in range(n + 1)]
            moment += self._tails.missed_sojourn(length, self._position, self._tabulated._ahead_moments(n))
        return moment

    def _abscissa(self) -> float:
        return self._tabulated._abscissa()

    def _mgf(self, t: Floats) -> Floats:
        values = np.full(len(t), math.inf)
        finite = np.array([point < self._abscissa() and self._converges(point) for point in t.tolist()])
        values[finite] = self._lst(-t[finite] + 0j).real
        return values

    def _needs_tail(self, t: float) -> bool:
        tails = self._tails
        return t > 0 and isinstance(tails, UncutTransforms) and tails.matters(tails.tilt_of(t))

    def _converges(self, t: float) -> bool:
        return not self._needs_tail(t) or t < self._tails.rate_of(self._tails.decay)  # type: ignore[union-attr]

    def _lst(self, s: Complexes) -> Complexes:
        uncut = np.array([self._needs_tail(-point.real) for point in s.tolist()], bool)
        values = np.empty(len(s), complex)
        values[~uncut] = self._trusted._lst(s[~uncut])
        if uncut.any():
            if self._position is None or not isinstance(tails := self._tails, UncutTransforms):
                refuse_too_rare("This transform", "batches")
            short = None if self._geometric else self._length().pmf(np.arange(tails._departures.largest))
            values[uncut] = [tails.sojourn(point, self._position, short) for point in s[uncut].tolist()]
        return values
