"""The sojourn time behind batches too large for a chain, from the law of the number M of tasks ahead.

The tasks served by time t, were there always enough, are a compound Poisson count D(t) that is independent of M. So

    P(T > t) = sum over n of P(D(t) = n) P(M >= n).

M has a geometric tail of rate `decay`. Weighing n by exp(-decay n) takes that out, for relative accuracy in the sf.
"""

import decimal
import math

import numpy as np

from fastq._late import fft
from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.distributions.tabulated import TabulatedCount
from fastq.laws import Stream
from fastq.numerics.arrays import tail_sums
from fastq.numerics.budget import in_slices, require_terms
from fastq.numerics.convolution import convolve
from fastq.numerics.moments import cumulants_from_raw, weights_for
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics.convolution import renew
from fastq_kernels.solvers.countdown import count_down


class CountedSojourn(ContinuousDistribution):
    def __init__(self, found: TabulatedCount, places: Floats, departures: Stream) -> None:
        """M is the length `found` plus a place in the own batch, whose probabilities are `places`."""
        self._unit = unit = int(np.gcd.reduce(departures.sizes))  # only M // unit matters
        self._served = Stream(departures.sizes // unit, departures.rates)
        # M is geometric from the table's end on: in steps of the length's lattice, which divide the unit.
        length = unit * ((found._last + found._step + len(places)) // unit + self._served.largest + 1)
        require_terms(length, "The sojourn time behind these batches")
        counts = np.arange(length, dtype=float)
        self._listed = convolve(found.pmf(counts), places, length)
        self._head, self._found_decay = self._listed.reshape(-1, unit).sum(axis=1), found._decay / found._step
        self._tail = float(places @ found.sf(counts[::-1][: len(places)]))
        self._decay = self._found_decay * unit
        self._slowest = -float(self._served.rates @ np.expm1(-self._decay * self._served.sizes))
        self._error = found.error + abs(self._head.sum() + self._tail - 1) + 2e-15 * math.sqrt(len(self._head))
        if len(departures.sizes) > 1:
            self._error += 1e-16 * len(self._head) / self._served.largest

    def _sf(self, x: Floats) -> Floats:
        return np.array([self._mixed(0, t) for t in x.tolist()])

    def _cdf(self, x: Floats) -> Floats:
        return np.where(x > 0, 1 - self._sf(x), 0.0)

    def _pdf(self, x: Floats) -> Floats:
        return np.array([self._mixed(1, t) for t in x.tolist()])

    @lazy
    def _logs(self) -> Floats:
        """Of P(M >= n), and of the rate at which the next batch takes the task. Both are geometric from their end."""
        depth, length = self._served.largest, len(self._head)
        beyond = self._tail * -math.expm1(-self._decay) * np.exp(-self._decay * np.arange(depth))
        larger = tail_sums(self._served.table())[:0:-1]
        leaving = convolve(np.append(self._head, beyond), larger)[depth - 1 : depth + length]
        with np.errstate(divide="ignore"):
            return np.log([tail_sums(np.append(self._head, self._tail)), leaving])

    @remembered
    def _slowed(self, tilt: float) -> Stream:
        return Stream(self._served.sizes, self._served.rates * np.exp(-tilt * self._served.sizes))

    @remembered
    def _exponent(self, tilt: float, size: int) -> Complexes:
        """The logarithm of the tilted D(1)'s characteristic function, without cancellation at low frequencies."""
        turns = np.expm1(-2j * np.pi * np.arange(size // 2 + 1) / size)
        return turns * fft.rfft(tail_sums(self._slowed(tilt).table())[1:], size)

    def _mixed(self, row: int, t: float) -> float:
        """With the tilt or without it, whichever leaves the smaller terms for an FFT's noise to multiply."""
        if (fall := self._slowest * t) > 1400:
            return 0.0
        table, last, tilt = self._logs[row], len(self._head), self._decay
        if self._window(tilt, t)[0] >= last:
            return math.exp(table[-1] + tilt * last - fall)
        while True:
            low, size = self._window(tilt, t)
            require_terms(size, "The sojourn time behind these batches")
            n = np.arange(low, low + size)
            logs = table[n.clip(max=last)] - self._decay * (n - last).clip(0) + tilt * n - fall * (tilt > 0)
            if not tilt or logs.max() < table.max() + 1:
                break
            tilt = 0.0
        chances = np.roll(fft.irfft(np.exp(t * self._exponent(tilt, size)), size), -low)
        return max(float(chances @ np.exp(logs)), 0.0)

    def _window(self, tilt: float, t: float) -> tuple[int, int]:
        """The start and length of the range of D(t), by Bernstein's bound for tails of exp(-45)."""
        slowed = self._slowed(tilt)
        spread = 9.5 * math.sqrt(slowed.square_rate * t)
        return max(int(slowed.task_rate * t - spread), 0), 2 ** math.ceil(math.log2(2 * spread + 32 * slowed.largest))

    def _solve(self, s: complex, values: Complexes, beyond: complex, tilt: float = 0.0) -> complex:
        """(s - Q)^-1 of a function of M times exp(-tilt M): in place for the table, and its mean over the tail."""
        _solve_into(self._slowed(tilt), s + self._served.total, values)
        returns = self._returns * np.exp(-tilt * np.arange(1, len(self._returns) + 1))
        return (beyond + complex(returns @ values[: -len(returns) - 1 : -1])) / (s + self._slowest)

    @lazy
    def _returns(self) -> Floats:
        """[i] is the rate of falling from the geometric tail to i places below the table's last."""
        rates = self._served.table()[:0:-1]
        landing = -math.expm1(-self._decay) * np.exp(-self._decay * np.arange(len(rates)))
        return convolve(rates, landing, len(rates))[::-1]

    @remembered
    def _moment(self, n: int) -> float:
        values, beyond = np.ones(len(self._head), complex), 1 + 0j
        for order in range(1, n + 1):
            values *= order
            beyond = self._solve(0, values, order * beyond)
        return float(self._head @ values.real + self._tail * beyond.real)

    def _ahead_moments(self, n: int) -> list[float]:
        """Those of M as it is tabulated, up to order n."""
        ahead = TabulatedCount(self._listed, decay=self._found_decay, tail=self._tail)
        return [ahead._moment(k) for k in range(n + 1)]

    def _lst(self, s: Complexes) -> Complexes:
        return np.array([self._lst_at(point) for point in s.tolist()], complex)

    def _lst_at(self, s: complex) -> complex:
        tilt, depth = self._decay * (s.real < 0), self._served.largest  # or its terms would overflow
        values = np.zeros(len(self._head), complex)
        values[:depth] = tail_sums(self._served.table())[1:] * np.exp(-tilt * np.arange(depth))
        beyond = self._solve(s, values, 0j, tilt)
        with np.errstate(divide="ignore"):
            weights = np.exp(np.log(np.append(self._head, self._tail)) + tilt * np.arange(len(values) + 1))
        return complex(weights @ np.append(values, beyond))

    def _abscissa(self) -> float:
        return self._slowest


def _solve_into(departures: Stream, leaving: complex, values: Complexes) -> None:
    sizes, rates = departures.sizes, departures.rates
    if leaving.imag == 0 and 8 * len(sizes) > departures.largest > 32:  # dense and positive, so vector code will do
        real = values.real.copy()
        in_slices(renew, len(real), departures.largest, real, departures.table(), 1.0, float(leaving.real))
        values[:] = real
    else:
        in_slices(count_down, len(values), 4 * len(sizes) + 20, sizes, rates, complex(leaving), values)


def far_moment(departures: Stream, start: int, moments: list[float]) -> float:
    """E[T^n] under a signed measure on M that lies past `start` and has these moments, up to order n.

    That far out E[T^n | M] is a polynomial in M, so any measure with the same moments will do.
    """
    n, unit = len(moments) - 1, int(np.gcd.reduce(departures.sizes))
    places = unit * (start // unit) * np.arange(1, n + 2) + unit // 2
    require_terms(places[-1], "This moment")
    values = np.ones(places[-1] + 1, complex)
    for order in range(1, n + 1):
        values *= order
        _solve_into(departures, departures.total, values)
    return float(values[places].real @ weights_for(places, moments))


def exact_cumulant(departures: Stream, ahead: int, n: int) -> float:
    """Of the time until the task behind `ahead` others leaves, in enough digits to survive the cancellation."""
    with decimal.localcontext(prec=30 + n * len(str(ahead))):
        rates = [decimal.Decimal(rate) for rate in departures.rates.tolist()]
        moves, total = list(zip(departures.sizes.tolist(), rates)), sum(rates)
        values, moments = [decimal.Decimal(1)] * (ahead + 1), [decimal.Decimal(1)]
        for order in range(1, n + 1):
            for m, value in enumerate(values):
                value *= order
                for size, rate in moves:
                    if size > m:
                        break
                    value += rate * values[m - size]
                values[m] = value / total
            moments.append(values[-1])
        return float(cumulants_from_raw(moments)[n])  # type: ignore[arg-type]
