"""What every distribution answers. Shapes, edges and bad arguments are handled here, once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._measures import accepts_rng
from fastq._types import RandomState, ScipyLaw
from fastq._value import lazy
from fastq.distributions import quantiles
from fastq.distributions.distance import largest_gap
from fastq.distributions.expectation import atoms_of, log_far_out, on_arrays, over_counts, over_density
from fastq.distributions.far_tail import Edge, edge_of
from fastq.errors import AccuracyError, ParameterError, TooLargeError
from fastq.laws.cuts import Cut
from fastq.numerics import cumulants
from fastq_kernels.arrays import Complexes, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HIGHEST_MOMENT = 100
MOST_DRAWS = 10**9
WORST_CUMULANT_ERROR = 1e-6
"""Relative."""
_FAR = 1e-9
"""No law's edge comes before this tail, so ordinary questions need not look for it."""


class Distribution(ABC):
    """The law of a measure. It behaves like a frozen `scipy.stats` distribution, on scalars and arrays alike.

    >>> length = fq.BatchQueue(arrivals={1: 3}, departures={1: 4}).number_in_system()
    >>> print(length.sf([0, 1]), length.ppf(0.99), length.error < 1e-13)
    [0.75   0.5625] 16.0 True
    """

    # The private methods below see flat float arrays, and points from `_low` up to but not including `_high`.

    _low = 0.0
    _high = math.inf
    _error = 0.0
    """Set it, or override `_estimate_error` where that is work."""
    _cuts: tuple[Cut, ...] = ()
    """The unbounded laws that this one was solved from tables of."""
    _faintest = 0.0
    """The tail from which on those cuts, or the solver's own, may show. See `far_tail`."""
    _is_summed = True
    """Whether the moments and transforms are sums over that tail, and not formulas."""

    @abstractmethod
    def _cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _sf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _moment(self, n: int) -> float:
        """E[X^n] for n >= 1."""

    @abstractmethod
    def _mgf(self, t: Floats) -> Floats:
        """E[exp(t X)] at finite t, and infinity where it diverges."""

    @abstractmethod
    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        """The least x with cdf(x) >= level, or with sf(x) <= level if `upper`, for levels strictly inside (0, 1)."""

    def _var(self) -> float:
        return max(self._cumulant(2), 0.0)

    def _cumulant(self, n: int) -> float:
        """For n >= 2."""
        return self._cumulant_from([1.0, *map(self._moment, range(1, n + 1))])

    def _cumulant_from(self, moments: list[float]) -> float:
        """From the moments about any point or, where those cancel, from the logarithm of the transform."""
        n = len(moments) - 1
        value, doubt = cumulants.from_moments(moments, 5e-16 * n)
        if not doubt > 1e-9 * abs(value):
            return value
        # A skewness or a kurtosis of 0 has no relative accuracy to keep.
        harmless = 1e-12 * abs(moments[2] - moments[1] ** 2) ** (n / 2) if n <= 4 else 0.0
        with suppress(AccuracyError, TooLargeError), np.errstate(all="ignore"):
            radius, tries = self._widest_circle(), 6
            while tries and doubt > max(1e-9 * abs(value), harmless) and 1e-9 < radius * self.mean() < math.inf:
                if np.isfinite(self._log_mgf(np.array([radius * 1.25 + 0j]))).all():
                    found = cumulants.from_circle(self._log_mgf, n, radius)
                    if doubt < found[1] < math.inf:
                        break
                    (value, doubt), tries = found if found[1] < doubt else (value, doubt), tries - 1
                radius /= 2
        if doubt > max(WORST_CUMULANT_ERROR * abs(value), harmless):
            raise AccuracyError(f"Cumulant {n} of this law is lost to rounding: it is {value:.2g} +- {doubt:.1g}.")
        return value

    def _widest_circle(self) -> float:
        """The largest |t| at which `_log_mgf` is worth trying."""
        return 400 / self.mean() if self.mean() else 0.0

    def _log_mgf(self, t: Complexes) -> Complexes:
        """log E[exp(t (X - mean))] along a path that starts on the real axis, or infinity if it diverges there."""
        if not np.isfinite(self.mgf(t[0].real)):
            return np.full(len(t), math.inf + 0j)
        values = self._pgf(np.exp(t)) if isinstance(self, CountDistribution) else self._lst(-t)  # type: ignore[attr-defined]
        logs = np.log(values * np.exp(-t * self.mean()))
        return logs.real + 1j * np.unwrap(logs.imag)

    def _cut_at(self, faintest: float, cuts: tuple[Cut, ...] = ()) -> Self:
        self._faintest, self._cuts = faintest, cuts
        return self

    @lazy
    def _edge(self) -> Edge | None:
        return self._find_edge()

    def _find_edge(self) -> Edge | None:
        return edge_of(self, self._faintest) if self._faintest else None

    def _diverges(self, n: int) -> bool:
        """Whether a tail that was cut off makes moment n infinite. If it only matters, that is refused."""
        if any(cut.diverges(n) for cut in self._cuts):
            return True
        for cut in self._cuts:
            cut.require_moment(n)
        return False

    def _estimate_error(self) -> float:
        return self._error

    def _least_tail(self) -> float:
        """The smallest tail whose quantile can be trusted: above 0 where accuracy is only absolute."""
        return 0.0

    def _atoms(self, limit: float) -> Floats:
        """The places, rising and up to `limit`, where the cdf of a continuous-type law jumps."""
        return np.empty(0)

    def _log_sf(self, x: Floats) -> Floats:
        """Where the sf underflows. Override it, and `_log_density`, if the tail is held as a decay rate."""
        return np.full(len(x), -math.inf)

    def _log_density(self, x: Floats) -> Floats:
        return np.full(len(x), -math.inf)

    @abstractmethod
    def _expect(self, function: Callable[[Floats], Floats]) -> float: ...

    @abstractmethod
    def _entropy(self) -> float: ...

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        least = max(self._least_tail(), 2.0**-53)
        return self._quantile(rng.random(size).clip(least, 1 - least), False)

    @property
    def error(self) -> float:
        """An estimate of the largest absolute error of `cdf`."""
        if "_known_error" not in self.__dict__:
            self._known_error = float(self._estimate_error())
        return self._known_error

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return self._probability(self._cdf, x, below=0.0)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x)."""
        return self._probability(self._sf, x, below=1.0)

    def logcdf(self, x: ArrayLike) -> Any:
        """log P(X <= x)."""
        above = self.sf(x)
        return np.where(above < 0.5, np.log1p(-np.minimum(above, 0.5)), self._logarithm(self.cdf(x), x, None))[()]

    def logsf(self, x: ArrayLike) -> Any:
        """log P(X > x). It does not underflow where the tail is geometric or exponential."""
        below = self.cdf(x)
        return np.where(below < 0.5, np.log1p(-np.minimum(below, 0.5)), self._logarithm(self.sf(x), x, self._log_sf))[
            ()
        ]

    def ppf(self, q: ArrayLike) -> Any:
        """The least x of the support with cdf(x) >= q."""
        return self._quantiles(q, False)

    def isf(self, q: ArrayLike) -> Any:
        """The least x of the support with sf(x) <= q."""
        return self._quantiles(q, True)

    def mean(self) -> float:
        """E[X]."""
        return math.inf if self._cuts and self._diverges(1) else float(self._moment(1))

    def median(self) -> float:
        """ppf(0.5)."""
        return float(self.ppf(0.5))

    def var(self) -> float:
        """The variance."""
        return math.inf if self._cuts and self._diverges(2) else float(self._var())

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def moment(self, n: int) -> float:
        """E[X^n], which is `inf` where it diverges."""
        n = check.integer("n", n, 0, HIGHEST_MOMENT)
        return self._of_order(self._moment, n) if n else 1.0

    def cumulant(self, n: int) -> float:
        """The n-th derivative of log mgf at 0: the mean, the variance, and so on."""
        n = check.integer("n", n, 0, HIGHEST_MOMENT)
        if n > 2:
            return self._of_order(self._cumulant, n)
        return self.var() if n == 2 else self.mean() if n == 1 else 0.0

    def stats(self, moments: str = "mv") -> Any:
        """Those of the mean, variance, skewness and excess kurtosis whose letters are in "mvsk", in that order."""
        if not (isinstance(moments, str) and moments and set(moments) <= set("mvsk")):
            raise ParameterError(f"moments must be some of the letters of 'mvsk', not {check.shown(moments)}.")
        values = [self.cumulant(n) for n, letter in enumerate("mv", 1) if letter in moments]
        for n, letter in enumerate("sk", 3):
            if letter in moments:
                var = self.var()  # its square may underflow
                values.append(self.cumulant(n) / var / var ** (n / 2 - 1) if 0 < var < math.inf else math.nan)
        return values[0] if len(values) == 1 else tuple(values)

    def expect(self, function: Callable[[Any], ArrayLike]) -> float:
        """E[function(X)]. A function that takes arrays is quicker."""
        return self._expect(on_arrays(function))

    def entropy(self) -> float:
        """In nats: Shannon's for a count, and the differential entropy of a time that has no atoms."""
        return float(self._entropy())

    def mgf(self, t: ArrayLike) -> Any:
        """E[exp(t X)] for real t, which is `inf` where it diverges."""
        points = _finite("t", check.reals("t", t))
        flat = points.ravel()
        values = np.ones(flat.shape)
        if any(cut.has_no_mgf() for cut in self._cuts if (flat > 0).any()):
            values[flat > 0] = math.inf
        if (asked := (flat != 0) & (values == 1)).any():
            with np.errstate(over="ignore"):
                values[asked] = self._mgf(flat[asked])
            if self._is_summed and (rising := (flat > 0) & (values < math.inf)).any() and (edge := self._edge):
                for rate, value in zip(flat[rising].tolist(), values[rising].tolist()):
                    edge.require_held("This transform", value, rate * edge.place, rate)
        return _shaped(values, points)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The range that holds this share of the law, with equal tails."""
        tail = (1 - _levels("confidence", confidence)) / 2
        return self.ppf(tail), self.isf(tail)

    def support(self) -> tuple[float, float]:
        """Bounds on the values taken."""
        return float(self._low), float(self._high)

    @accepts_rng
    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: RandomState = None) -> Any:
        """Independent draws. `random_state` is a seed or a numpy generator."""
        sides = () if size is None else size if isinstance(size, tuple | list) else (size,)
        shape = tuple(check.integer("size", side) for side in sides)
        if math.prod(shape) > MOST_DRAWS:
            raise TooLargeError(f"size is over the limit of {MOST_DRAWS:,} draws in one call.")
        seed = random_state.randint(2**31, size=4) if isinstance(random_state, np.random.RandomState) else random_state
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ParameterError(
                f"random_state must be a whole number of at least 0 or a generator, not {check.shown(random_state)}."
            ) from None
        draws = self._draw(rng, math.prod(shape)) if math.prod(shape) else np.empty(0)
        whole = isinstance(self, CountDistribution) and draws.max(initial=0) < 2.0**63
        return (draws.astype(np.int64) if whole else draws).reshape(shape)[()]

    def distance(self, other: "Distribution | ScipyLaw") -> float:
        """The largest gap between the two cdfs. `other` may also be a `scipy.stats` distribution."""
        if not (hasattr(other, "cdf") and (hasattr(other, "ppf") or hasattr(other, "icdf"))):
            raise ParameterError(f"other must be a distribution, such as a measure; it is {check.shown(other)}.")
        return largest_gap(self, other)

    def plot(self, ax: "Axes | None" = None, kind: str | None = None, **style: Any) -> "Axes":
        """Draw the pmf or pdf, or with `kind` the "cdf" or "sf", and return the axes. `style` goes to matplotlib."""
        from fastq.distributions.plot import draw

        return draw(self, ax, kind, style)

    def __repr__(self) -> str:
        kind = "CountDistribution" if isinstance(self, CountDistribution) else "ContinuousDistribution"
        try:
            return f"<{kind}: mean {self.mean():.6g}, std {self.std():.6g}>"
        except (AccuracyError, TooLargeError):
            return f"<{kind}>"

    def _repr_html_(self) -> str:
        from fastq.distributions.plot import card

        return card(self)

    def _logarithm(self, values: Any, x: ArrayLike, far: Callable[[Floats], Floats] | None) -> Any:
        points, flat = check.reals("x", x), np.ravel(values)
        inside = ((points > self._low) & (points < self._high)).ravel()
        if (least := self._least_tail()) and (flat[inside] < least * 1e-3).any():
            raise AccuracyError(
                f"This law's error is {self.error:.1e}, too large for the logarithm of so small a value."
            )
        if (faint := inside & (flat < _FAR)).any() and (edge := self._edge):
            furthest = points.ravel()[faint].max()
            if furthest > edge.place and self.sf(furthest) <= edge.tail:  # a sojourn's place may be that of its wait
                edge.require_settled("This logarithm")
        with np.errstate(divide="ignore"):
            logs = np.log(flat)
        if far and (lost := inside & (flat < 1e-290)).any():
            beyond = far(
                np.floor(points.ravel()[lost]) if isinstance(self, CountDistribution) else points.ravel()[lost]
            )
            logs[lost] = np.where(beyond > -math.inf, beyond, logs[lost])
        return _shaped(logs, points)

    def _of_order(self, formula: Callable[[int], float], n: int) -> float:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                value = math.inf if self._diverges(n) else float(formula(n))
        except OverflowError:
            value = math.nan
        if math.isnan(value):
            raise AccuracyError(f"Order {n} is too high for this law: its terms overflow.")
        if self._is_summed and n > 2 and value < math.inf and (edge := self._edge) and edge.place > 0:
            size = max(abs(value), self.std() ** n if formula != self._moment else 0.0)  # a cumulant may be 0
            edge.require_held(f"Moment {n}", size, n * math.log(edge.place), n / edge.place)
        return value

    def _probability(self, formula: Callable[[Floats], Floats], x: ArrayLike, below: float) -> Any:
        points = check.reals("x", x)
        flat = np.floor(points).ravel() if isinstance(self, CountDistribution) else points.ravel()
        inside = (flat >= self._low) & (flat < self._high) & (flat > -math.inf)
        values = np.where(flat < self._high, below, 1 - below)
        if inside.any():
            values[inside] = np.minimum(np.maximum(formula(flat[inside]), 0.0), 1.0)
        return _shaped(values, points)

    def _rough_mean(self) -> float:
        """Where the search for a quantile starts."""
        return self.mean()

    def _quantiles(self, q: ArrayLike, upper: bool) -> Any:
        least = self._least_tail()
        if type(q) is float and max(least, _FAR) < q < 1 - least:
            return self._quantile(np.array([q]), upper)[0]
        levels = _levels("q", q)
        flat = levels.ravel()
        inside = (flat > 0) & (flat < 1)
        values = np.where((flat == 0) == upper, float(self._high), float(self._low))
        if inside.any():
            if (tail := min(flat[inside].min(), 1 - flat[inside].max())) < least * (1 - 1e-6):
                raise AccuracyError(
                    f"A quantile with a tail of {tail:.1e} is further out than this law's error of {self.error:.1e} "
                    f"supports. Ask for a tail of at least {least:.1e}."
                )
            if upper and tail < _FAR and (edge := self._edge) and flat[inside].min() < edge.tail:
                edge.require_settled("This quantile")
            values[inside] = self._quantile(flat[inside], upper)
        return _shaped(values, levels)


class CentredMoments(Distribution):
    """A law that has its moments about any point, so that its variance and cumulants do not cancel."""

    @abstractmethod
    def _moment_about(self, centre: float, n: int) -> float: ...

    def _moment(self, n: int) -> float:
        return self._moment_about(0.0, n)

    def _var(self) -> float:
        return max(self._moment_about(self._moment(1), 2), 0.0)

    def _cumulant(self, n: int) -> float:
        mean = self._moment(1)
        return self._cumulant_from([1.0, *(self._moment_about(mean, k) for k in range(1, n + 1))])


class CountDistribution(Distribution):
    """The law of a whole number."""

    # Its private methods see whole numbers only.

    @abstractmethod
    def _pmf(self, k: Floats) -> Floats:
        """At points of the support's range, both ends included."""

    @abstractmethod
    def _pgf(self, z: Complexes) -> Complexes:
        """For |z| <= 1, and further out where the series converges."""

    def _mgf(self, t: Floats) -> Floats:
        return self._pgf(np.exp(t) + 0j).real

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return quantiles.search_counts(self, levels, upper)

    def pmf(self, k: ArrayLike) -> Any:
        """P(X = k)."""
        points = check.reals("k", k)
        flat = points.ravel()
        inside = (flat >= self._low) & (flat <= self._high) & (flat == np.floor(flat)) & (flat < math.inf)
        if flat.size and inside.all():
            return _shaped(self._pmf(flat), points)
        values = np.zeros(flat.shape)
        if inside.any():
            values[inside] = self._pmf(flat[inside])
        return _shaped(values, points)

    def logpmf(self, k: ArrayLike) -> Any:
        """log P(X = k)."""
        points = check.reals("k", k)
        return self._logarithm(
            self.pmf(points), np.where(points == np.floor(points), points, -math.inf), self._log_density
        )

    def _expect(self, function: Callable[[Floats], Floats]) -> float:
        return over_counts(self, lambda k, chances: function(k) * chances)

    def _entropy(self) -> float:
        return over_counts(self, lambda k, chances: -chances * np.log(chances))

    def pgf(self, z: ArrayLike) -> Any:
        """E[z^X], for real or complex z. It is `inf` at a positive z where it diverges."""
        return _transform(self, self._pgf, "z", z, lambda z: np.log(np.maximum(np.abs(z), 1.0)), np.angle)


class ContinuousDistribution(Distribution):
    """The law of a time or of a scaled quantity. It may have atoms, which `cdf` includes and `pdf` leaves out."""

    @abstractmethod
    def _pdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _lst(self, s: Complexes) -> Complexes:
        """For Re s >= 0, and further left where the integral converges."""

    def _abscissa(self) -> float:
        """The t at which the mgf starts to diverge. Override this or `_mgf`."""
        raise AccuracyError("The mgf of this law is known for t <= 0 only.")

    def _mgf(self, t: Floats) -> Floats:
        values = np.full(t.shape, math.inf)
        finite = (t < 0) | (t < self._abscissa()) if (t > 0).any() else t < 0
        if finite.any():
            values[finite] = self._lst(-t[finite].astype(complex)).real
        return values

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        if len(levels) <= quantiles.MOST_SINGLE_SEARCHES:
            tails = [level if upper else 1 - level for level in levels.tolist()]
            if max(tails) <= 0.5:
                # A level that was read off the cdf at an atom has the rounding of 1 - level.
                return np.array([self._search(tail, 0.0 if upper else 2.0**-53) for tail in tails])
        return quantiles.solve_continuous(self, levels, upper)

    def _search(self, tail: float, slack: float = 0.0) -> float:
        """The quantile with this tail, which may be off by `slack`."""
        low, high, noise = float(self._low), float(self._high), slack + 1e-5 * self._least_tail()
        return quantiles.search_tail(self._sf_at, tail, self._guess(tail), low, high, noise, self._atoms_between)

    def _sf_at(self, x: float) -> float:
        """Override it where one value is much cheaper without arrays."""
        return float(self._sf(np.array([x]))[0])

    def _guess(self, tail: float) -> float:
        """An exponential law's quantile. Much further out, a narrow law may have no digits left."""
        return self._low + min(max(-math.log(tail), 1.0), 5.0) * (self._rough_mean() - self._low)

    def _atoms_between(self, low: float, high: float) -> Floats:
        """Those above `low` and up to `high`."""
        atoms = self._atoms(high)
        return atoms[(atoms > low) & (atoms <= high)] if len(atoms) else atoms

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        if size <= quantiles.MOST_SOLVED_DRAWS:
            return super()._draw(rng, size)
        return quantiles.interpolate_draws(self, rng.random(size))

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the continuous part."""
        points = check.reals("x", x)
        flat = points.ravel()
        inside = (flat >= self._low) & (flat <= self._high) & np.isfinite(flat)
        values = np.zeros(flat.shape)
        if inside.any():
            values[inside] = np.maximum(self._pdf(flat[inside]), 0.0)
        return _shaped(values, points)

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of `pdf`."""
        return self._logarithm(self.pdf(x), x, self._log_density)

    def _log_sf(self, x: Floats) -> Floats:
        return log_far_out(self, self.sf, x)

    def _log_density(self, x: Floats) -> Floats:
        return log_far_out(self, self.pdf, x)

    def _expect(self, function: Callable[[Floats], Floats]) -> float:
        places, masses = atoms_of(self)
        atomic = float(function(places[masses > 0]) @ masses[masses > 0]) if masses.any() else 0.0
        return atomic + over_density(self, lambda x, density: function(x) * density, linear=True)

    def _entropy(self) -> float:
        if atoms_of(self)[1].sum() > 1e-9:
            raise ParameterError("This law has atoms, so it has no differential entropy.")
        return over_density(self, lambda x, density: -density * np.log(density), linear=False)

    def lst(self, s: ArrayLike) -> Any:
        """E[exp(-s X)], for real or complex s. It is `inf` at a negative s where it diverges."""
        return _transform(self, self._lst, "s", s, lambda s: np.maximum(-s.real, 0.0), np.imag)


def _transform(
    law: Distribution,
    formula: Callable[[Complexes], Complexes],
    name: str,
    argument: ArrayLike,
    growth: Callable[[Complexes], Floats],
    turn: Callable[[Complexes], Any],
) -> Any:
    """A pgf or lst. `growth` gives the t whose mgf bounds it, and `turn` is 0 where its terms are all positive."""
    points = check.complexes(name, argument)
    flat = points.ravel()
    values = np.full(flat.shape, math.inf + 0j)
    rate = growth(flat)
    converges = np.isfinite(law.mgf(np.where(rate > 1e-15, rate, 0.0)))
    if (turn(flat[~converges]) != 0).any():
        raise ParameterError(f"The transform diverges at {name} = {flat[~converges][0]:.6g}; stay where it converges.")
    if converges.any():
        values[converges] = formula(flat[converges])
    return _shaped(values if np.iscomplexobj(argument) else values.real, points)


def _levels(name: str, q: ArrayLike) -> Floats:
    levels = check.reals(name, q)
    for wrong in levels[(levels < 0) | (levels > 1)]:
        raise ParameterError(f"{name} must be a probability from 0 to 1, not {wrong:g}. For 99%, write 0.99.")
    return levels


def _finite(name: str, points: Floats) -> Floats:
    if np.isinf(points).any():
        raise ParameterError(f"{name} must be finite.")
    return points


def _shaped(values: Any, like: Any) -> Any:
    if np.isnan(values).any():
        raise AccuracyError("The computation overflowed at one of these points, so its result cannot be trusted.")
    return values.reshape(like.shape)[()]
