"""The number in system: a binomial backlog plus a compound Poisson law (Daw and Pender, 2018).

    N(t) = Binomial(initial, P(S > t)) + sum over j of j Poisson(rates[j]),

all independent, where rates[j] is the mean number of batches with j tasks left.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq._value import lazy, remembered
from fastq.distributions import CountDistribution
from fastq.distributions.tabulated import DeferredCount, TabulatedCount
from fastq.errors import TooLargeError
from fastq.laws import CountLaw
from fastq.laws.counts import PanjerCount
from fastq.models.infinite_server.batch_pgf import factorial_moments, log_thinned, pgf_less_one
from fastq.models.infinite_server.poisson_rates import PoissonRates, poisson_rates
from fastq.models.infinite_server.survival_integrals import SurvivalIntegrals, survival
from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import MOST_TERMS, require_table
from fastq.numerics.compound_poisson import BULK, CompoundPoisson, HarmonicSum, Table
from fastq.numerics.convolution import convolve
from fastq.numerics.moments import raw_from_cumulants, raw_from_factorial
from fastq_kernels.arrays import Bools, Complexes, Floats, Ints
from fastq_kernels.numerics.compound_poisson import look_up

_NEAR, _FAR = 85.0, 680.0
_TRUSTED = {BULK: 1e-4, _NEAR: 1e-25, _FAR: 1e-300}
"""Tables reach to tails of exp(-depth), and serve down to these. Each is made only for a point that needs it."""
_SECOND_ORDER = 15
_SHARPEST = 1e9


class QueueLength(DeferredCount):
    """Moments and transforms come from closed forms; only probabilities need a table."""

    def __init__(self, ages: SurvivalIntegrals, batch: CountLaw, initial: float) -> None:
        self._ages, self._batch = ages, batch
        self._initial, self._stays, self._gone = 0.0, 0.0, 1.0
        if initial and ages.t < math.inf:
            now = np.array([ages.t])
            self._stays, self._gone = float(survival(ages.service, now)[0]), float(ages.service.cdf(now)[0])
            self._initial = initial if self._stays else 0.0
        self._arrived = batch.mean * ages.integral(1)
        self._low = self._initial if self._gone == 0 else 0.0
        self._high = math.inf if self._arrived else self._initial
        self._harmonic = ages.theta is not None and ages.t == math.inf and batch.low == batch.high

    def _moment(self, n: int) -> float:
        if n == 1:
            return self._arrived + self._initial * self._stays
        return raw_from_cumulants([0.0, *map(self._cumulant, range(1, n + 1))])[n]

    def _var(self) -> float:
        return self._cumulant(2)

    def _cumulant(self, n: int) -> float:
        backlog = self._initial and self._initial * _bernoulli_cumulant(self._stays, self._gone, n)
        if not self._arrived:
            return backlog
        factorial = factorial_moments(self._batch, n)
        integrals = (self._ages.integral(k) if factorial[k] else 0.0 for k in range(1, n + 1))
        return backlog + raw_from_factorial([0.0, *(i and i * moment for i, moment in zip(integrals, factorial[1:]))])

    def _mgf(self, t: Floats) -> Floats:
        t = np.minimum(t, 700)
        return np.exp([self._log_pgf(complex(z), complex(shift)).real for z, shift in zip(np.exp(t), np.expm1(t))])

    def _pgf(self, z: Complexes) -> Complexes:
        return np.exp([self._log_pgf(complex(point), complex(point - 1)) for point in z])

    def _log_pgf(self, z: complex, shift: complex) -> complex:
        """`shift` is z - 1, with the digits that z lacks near 1."""
        stays, gone = np.array([self._stays]), np.array([self._gone])
        backlog = self._initial * complex(log_thinned(shift, stays, gone, z)[0])
        if not self._arrived:
            return backlog
        batch = self._batch
        largest = min(batch.high, batch.mean + 80 * math.sqrt(min(batch.var, 1e30)))
        sharpest = largest if shift.imag or shift.real < -1 else 1
        if sharpest > _SHARPEST:
            raise TooLargeError(f"Off the positive axis, the pgf is limited to batches of {_SHARPEST:.0e}.")
        weights, stays, gone = self._ages.rule(largest, sharpest)
        terms = pgf_less_one(batch, shift, stays, gone) if len(weights) else weights
        return math.inf if np.isinf(terms.real).any() else backlog + complex((weights * terms).sum())

    @lazy
    def _poisson_rates(self) -> PoissonRates:
        return poisson_rates(self._ages, self._batch)

    @lazy
    def _sum(self) -> tuple[CompoundPoisson, int] | None:
        """The batches' part in units of its lattice, and that unit."""
        if self._harmonic and self._arrived:
            return HarmonicSum(self._ages.integral(1), self._batch.low), 1
        sizes, rates = self._poisson_rates
        if not len(sizes):
            return None
        step = int(np.gcd.reduce(sizes))
        require_table(sizes[-1] // step)
        return CompoundPoisson(np.bincount(sizes // step, rates).astype(float, copy=False)), step

    def _tabulate(self) -> TabulatedCount:
        return self._tier(self._depths[0])[0]

    def _to_depth(self, depth: float) -> TabulatedCount:
        (first, chances, noise), step = Table(0, np.ones(1)), 1
        if self._sum is not None:
            law, step = self._sum
            first, chances, noise = law.bulk() if depth == BULK else law.table(depth)
        first *= step
        if self._gone < 1e-200:
            first += int(self._initial)
        elif self._initial:
            survivors = PanjerCount(self._initial * self._stays, -self._initial, failure=self._gone)
            require_table(len(chances) * step + 2 * math.sqrt(8 * depth * survivors.var))
            start, backlog = survivors.window(math.exp(-depth))
            spread = np.zeros((len(chances) - 1) * step + 1)
            spread[::step] = chances
            first, chances, step = first + start, convolve(spread, backlog), 1
        return TabulatedCount(chances, first=first, step=step, low=self._low, high=self._high, error=noise)

    @remembered
    def _tier(self, depth: float) -> tuple[TabulatedCount, float, float]:
        """A table, and the range in which it has relative accuracy."""
        try:
            table = self._to_depth(depth)
        except TooLargeError:
            if depth < _FAR:
                raise
            table = self._tier(_NEAR)[0]
        return table, float(table.ppf(_TRUSTED[depth])), float(table.isf(_TRUSTED[depth]))

    @lazy
    def _depths(self) -> list[float]:
        """The bulk is worth a table of its own only where the law is long."""
        law = self._sum[0] if self._sum else None
        long = law is not None and np.ptp(law.bounds(BULK)) > 2**16
        return list(_TRUSTED)[0 if long else 1 :]

    def _from_tiers(self, measure: Callable[..., Floats], x: Floats, beyond: Callable[..., Bools]) -> Floats:
        """Each value from the first table that is right there, so that it never depends on earlier calls."""
        table, low, high = self._tier(self._depths[0])
        values = measure(table, x)
        places = np.flatnonzero(beyond(x, low, high, _TRUSTED[self._depths[0]]))
        for depth in self._depths[1:]:
            if len(places):
                table, low, high = self._tier(depth)
                values[places] = measure(table, x[places])
                places = places[beyond(x[places], low, high, _TRUSTED[depth])]
        return values

    def _cdf(self, x: Floats) -> Floats:
        return self._from_tiers(CountDistribution.cdf, x, lambda x, low, high, tail: x < low)

    def _sf(self, x: Floats) -> Floats:
        return self._from_tiers(CountDistribution.sf, x, lambda x, low, high, tail: x >= high)

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return self._from_tiers(lambda table, q: table._quantile(q, upper), levels, lambda q, low, high, tail: q < tail)

    def _pmf(self, k: Floats) -> Floats:
        if self._recursion is not None:
            return self._recurred(np.minimum(k, 2.0**62).astype(np.int64))
        return self._from_tiers(CountDistribution.pmf, k, lambda k, low, high, tail: (k < low) | (k > high))

    def pmf(self, k: ArrayLike) -> Any:
        """P(X = k)."""
        if isinstance(k, np.ndarray) and k.dtype == np.int64 and k.size > 1 and self._recursion is not None:
            return self._recurred(np.require(k, None, ["C", "A", "W", "E"]).ravel()).reshape(k.shape)
        return CountDistribution.pmf(self, k)  # by way of `_pmf`, which reaches past the first table

    @lazy
    def _recursion(self) -> CompoundPoisson | None:
        """The law, if it is so quick to recur that the pmf need go no further than it is asked."""
        law = self._sum[0] if self._harmonic and self._sum else None
        return law if law and law.recurs(BULK) else None

    _terms: tuple[Floats, float] = np.empty(0), 0.0

    def _recurred(self, k: Ints) -> Floats:
        """A term does not depend on how many follow it, and the scale always comes from the same ones."""
        law, (terms, scale) = self._recursion, self._terms
        assert law is not None
        bulk = law.bounds(BULK)[1]
        length = max(bulk, int(k.max()) + 1, len(terms))
        if length > 2 * bulk:
            length = min(length, self._last_term)
        if length > len(terms):
            terms = law.terms(max(length, min(2 * len(terms), MOST_TERMS)))
            terms, scale = self._terms = terms, 1 / float(terms[:bulk].sum())
        values = np.empty(len(k))
        look_up(terms[:length], scale, k, values)
        return values

    @lazy
    def _last_term(self) -> int:
        """Past this, every probability underflows or is over the limit of a table."""
        assert self._recursion is not None
        try:
            return min(self._recursion.bounds(800.0)[1], MOST_TERMS)
        except TooLargeError:
            return MOST_TERMS

    def _estimate_error(self) -> float:
        """The table's own error, its miss of the known mean, and what a second quadrature rule changes."""
        table = self._table
        assert isinstance(table, TabulatedCount)
        total = self._sum[0].total if self._sum else 0.0
        drift = abs(table._moment_about(self.mean(), 1)) / max(self.std(), 1.0)
        rounding = 8 * EPSILON * (1 + math.sqrt(total + self._initial * min(self._stays, self._gone)))
        return table.error + 2 * drift + rounding + (0.0 if self._harmonic else 2 * self._quadrature_error())

    def _quadrature_error(self) -> float:
        (sizes, rates), (other_sizes, other) = (
            self._poisson_rates,
            poisson_rates(self._ages, self._batch, _SECOND_ORDER),
        )
        if not len(sizes):
            return 0.0
        _, places = np.unique(np.append(sizes, other_sizes), return_inverse=True)
        change = np.bincount(places, np.append(rates, -other))
        hellinger = math.sqrt(2 * (change**2 / np.bincount(places, np.append(rates, other))).sum())
        return min(hellinger, float(np.abs(np.cumsum(change[::-1])).max()))


def _bernoulli_cumulant(stays: float, gone: float, n: int) -> float:
    """Each is q (1 - q) times the derivative of the last: a polynomial in q and 1 - q, here with whole coefficients."""
    if n == 1:
        return stays
    row = [1]
    for order in range(2, n):
        row = [(k + 1) * same - (order - k) * lower for k, (same, lower) in enumerate(zip([*row, 0], [0, *row]))]
    return math.fsum(weight * stays ** (k + 1) * gone ** (n - 1 - k) for k, weight in enumerate(row))
