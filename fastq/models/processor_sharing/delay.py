"""Sojourn times under processor sharing, by Morrison's (1985) spectral form and Coffman et al.'s (1970) transform.

Time is in mean services. For any job, P(T > t) is a mixture of exp(-r t) over r from (1 - sqrt(load))^2 to
(1 + sqrt(load))^2. For a job of size x, with r the smaller root of load r^2 - (1 + load + s) r + 1 = 0,

    E[exp(-s T)] = idle (1 - load r^2) exp(-(load (1 - r) + s) x)
                   / ((1 - load r)^2 - load (1 - r)^2 exp(-(1 - load r^2) x / r)).

`idle` is 1 - load to full accuracy, and `unit` the mean service time.
"""

import math

import numpy as np

from fastq._late import linalg, optimize, special
from fastq._value import lazy
from fastq.distributions import ContinuousDistribution
from fastq.errors import TooLargeError
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.solvers.sharing import mix_exponentials, sum_delayed_terms

HIGHEST_MOMENT = 40
LARGEST_SIZE = 10**6
"""In mean service times."""


class AnySizeSojourn(ContinuousDistribution):
    """A continuous mixture of exponentials (Morrison, 1985), summed by the trapezoid rule in a stretched angle."""

    def __init__(self, load: float, idle: float, unit: float) -> None:
        gap = idle / (1 + math.sqrt(load))
        v = math.log(gap) / 2 - 5 + 0.1 * np.arange(int(100 - 5 * math.log(gap)))
        angle, sine, cotangent, half = 2 * np.arctan(np.exp(v)), 1 / np.cosh(v), -np.sinh(v), 1 / (1 + np.exp(-2 * v))
        rates = gap**2 + 4 * math.sqrt(load) * half
        exponent = (2 * np.arctan2(gap - 2 * half, sine) + angle) * cotangent + np.logaddexp(0, -np.pi * cotangent)
        self._weights = 0.2 * idle * (sine / rates) ** 2 * np.exp(-exponent)
        self._rates, self._slowest = rates / unit, gap**2 / unit
        self._error = abs(self._weights.sum() - 1) + abs(self._moment(1) * idle / unit - 1) + 2e-15

    def _cdf(self, x: Floats) -> Floats:
        return mix_exponentials(self._rates, self._weights, x, True)

    def _sf(self, x: Floats) -> Floats:
        return mix_exponentials(self._rates, self._weights, x, False)

    def _pdf(self, x: Floats) -> Floats:
        return mix_exponentials(self._rates, self._weights * self._rates, x, False)

    def _moment(self, n: int) -> float:
        return math.factorial(n) * float(self._weights @ self._rates ** -float(n))

    def _lst(self, s: Complexes) -> Complexes:
        return (self._rates / (self._rates + s[:, None])) @ self._weights

    def _abscissa(self) -> float:
        return self._slowest

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.standard_exponential(size) / rng.choice(self._rates, size, p=self._weights / self._weights.sum())


class GivenSizeSojourn(ContinuousDistribution):
    """The law of Coffman, Muntz and Trotter (1970). It has an atom at k + 1 sizes: k others stayed throughout."""

    def __init__(self, load: float, idle: float, unit: float, size: float) -> None:
        self._load, self._idle, self._unit, self._low = load, idle, unit, size
        self._size = size / unit
        if self._size > LARGEST_SIZE:
            raise TooLargeError(f"size is over the limit of {LARGEST_SIZE:,} mean service times.")

    def _evaluate(self, x: Floats, damping: float = 3.0) -> Floats:
        times = np.minimum(x, 1e4 * (self.mean() + self.std())) / self._unit
        blocks = []
        for block in np.array_split(times, 1 + len(times) * int(self._size + 100) // 10**6):
            blocks.append(np.empty((2, len(block))))
            sum_delayed_terms(self._load, self._idle, self._size, damping, block, blocks[-1])
        return np.hstack(blocks)

    def _pdf(self, x: Floats) -> Floats:
        return self._evaluate(x)[0] / self._unit

    def _cdf(self, x: Floats) -> Floats:
        return self._evaluate(x)[1]

    def _sf(self, x: Floats) -> Floats:
        return 1 - self._cdf(x)

    def _estimate_error(self) -> float:
        times = self._low + (self.mean() - self._low) * np.array([0.1, 0.5, 1, 2, 5, 20]) + self.std()
        return 1e-13 + 4 * float(np.abs(self._evaluate(times)[1] - self._evaluate(times, 2.0)[1]).max())

    def _least_tail(self) -> float:
        return 50 * self.error

    def _atoms(self, limit: float) -> Floats:
        fall = (1 + self._load) * self._size - math.log(self._load)
        felt = max(math.log(self._idle) - self._load * self._size + 35, 0) / fall
        return self._low * np.arange(1, min(limit / self._low, felt, 1e5) + 2)

    def _var(self) -> float:
        x = self._idle * self._size
        curvature = special.hyp1f1(1, 3, -x) if x < 1 else 2 * (math.expm1(-x) + x) / x**2
        return self._load * (self._low / self._idle) ** 2 * float(curvature)

    def _moment(self, n: int) -> float:
        mean = self._low / self._idle
        if n <= 2:
            return mean if n == 1 else mean**2 + self._var()
        if n > HIGHEST_MOMENT:
            raise TooLargeError(f"n is over the limit of {HIGHEST_MOMENT} for this law.")
        # In the job's own progress, the scaled moments y[a, b] of time so far and of others present are linear.
        pairs = [(a, b) for a in range(n + 1) for b in range(n + 1 - a)]
        index = {pair: i for i, pair in enumerate(pairs)}
        system = np.zeros((len(pairs), len(pairs)))
        for (a, b), i in index.items():
            if b:
                system[i, [i - 1, i]] = b * self._idle * self._size * np.array([1, -1])
            if a:
                system[i, [index[a - 1, b + 1], index[a - 1, b]]] = a * (b + 1) * np.array([self._load, self._idle])
        return mean**n * float(linalg.expm(system)[index[n, 0], : n + 1].sum())

    def _lst(self, s: Complexes) -> Complexes:
        exponent, denominator = self._lst_parts(s)
        return np.exp(-exponent) / denominator

    def _widest_circle(self) -> float:
        return 0.75 * self._first_pole

    def _log_mgf(self, t: Complexes) -> Complexes:
        exponent, denominator = self._lst_parts(-t)
        logs = -exponent - t * self.mean() - np.log(denominator)
        return logs.real + 1j * np.unwrap(logs.imag) if self._size < 10 else logs

    def _lst_parts(self, s: Complexes) -> tuple[Complexes, Complexes]:
        load, idle, s = self._load, self._idle, s * self._unit
        root = 1 + math.sqrt(load)
        width = np.sqrt(s + (idle / root) ** 2) * np.sqrt(s + root**2)
        r = 2 / (1 + load + s + width)
        # 1/r - 1, without its cancellation at small s.
        excess = (s + np.where(width.real < 0, width - idle, s * (s + 2 + 2 * load) / (width + idle))) / 2
        spread = np.where(width == 0, 1e-300, width * self._size)
        return excess * self._size, 1 - load * excess**2 * r * self._size / idle * special.expm1(-spread) / spread

    def _abscissa(self) -> float:
        return self._first_pole

    @lazy
    def _first_pole(self) -> float:
        def reciprocal(t: Floats) -> Floats:
            """1 / mgf, which is real, but for a positive factor."""
            exponent, denominator = self._lst_parts(-np.atleast_1d(t).astype(complex))
            return (np.exp(1j * exponent.imag) * denominator).real

        edge = (self._idle / (1 + math.sqrt(self._load))) ** 2
        t = (
            edge + np.geomspace(1e-3 * min(self._idle, 1 / self._size) ** 2, 1e4 * (1 + 1 / self._size), 4000)
        ) / self._unit
        with np.errstate(all="ignore"):  # it overflows only far past its first zero
            past = int(np.argmax(reciprocal(t) <= 0))
        return float(optimize.brentq(lambda x: reciprocal(x)[0], t[past - 1] if past else 0, t[past], xtol=1e-300))
