"""Numbers estimated from independent replications, and their confidence intervals."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from fastq import _checks as check
from fastq._late import special
from fastq.errors import AccuracyError, ParameterError
from fastq_kernels.arrays import Floats

_ROUNDING = 1e-13

Interval = tuple[float, float]


class Estimate(float):
    """A simulated mean, quantile, probability or other number: a `float` that also knows its confidence interval.

    >>> share = fq.BatchQueue(arrivals={1: 1}, departures={2: 1}).simulate(seed=1).full_batch_probability()
    >>> low, high = share.confidence_interval(level=0.999)
    >>> low < 0.7639 < high
    True
    """

    _interval: Callable[[float], Interval] | None = None
    """At a level. With none, the number is certain."""
    _errors: Callable[[], Floats] | None = None
    """Gives each replication's own estimate less this one, in any positive scale."""
    _seed: int | None = None

    @classmethod
    def _with(
        cls, value: float, interval: Callable[[float], Interval], errors: Callable[[], Floats] | None, seed: int | None
    ) -> Self:
        estimate = cls(value)
        estimate.__dict__.update(_interval=interval, _errors=errors, _seed=seed)
        return estimate

    def confidence_interval(self, level: float = 0.95) -> Interval:
        """The range that holds the true value with this confidence."""
        level = checked_level(level)
        low, high = (self, self) if self._interval is None else self._interval(level)
        return float(low), float(high)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (float(self),), self.__dict__


class ArrayEstimate(np.float64, Estimate):  # type: ignore[misc]
    """What a method that takes arrays gives for a single argument, which is a numpy scalar too."""

    __reduce__ = Estimate.__reduce__

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __setstate__(self, state: Any) -> None:
        self.__dict__.update(state)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def difference(a: float, b: float) -> Estimate:
    """The `Estimate` of a - b, for two simulated numbers or for one and a plain number.

    Runs that share a seed tend to err together, which the interval takes into account. It is then often narrower.

    >>> slow, fast = (fq.BatchQueue(0.8, rate).simulate(seed=1).number_in_system().mean() for rate in (1, 1.1))
    >>> low, high = fq.difference(slow, fast).confidence_interval(level=0.999)
    >>> low < 4 - 8 / 3 < high
    True
    """
    first, second = (x if isinstance(x, Estimate) else Estimate(check.number(n, x)) for n, x in (("a", a), ("b", b)))
    seed = second._seed if first._seed is None else first._seed
    return Estimate._with(float(first) - float(second), partial(_interval_of_difference, first, second), None, seed)


def _interval_of_difference(a: Estimate, b: Estimate, level: float) -> Interval:
    """Zou and Donner's (2008), which keeps the lopsidedness of each interval."""
    (a_low, a_high), (b_low, b_high) = a.confidence_interval(level), b.confidence_interval(level)
    correlation, x, y = _correlation(a, b), float(a), float(b)

    def side(u: float, v: float) -> float:
        return math.sqrt(max(u * u + v * v - 2 * correlation * u * v, 0.0)) if u + v < math.inf else math.inf

    return x - y - side(x - a_low, b_high - y), x - y + side(a_high - x, y - b_low)


def _correlation(a: Estimate, b: Estimate) -> float:
    """A low bound. Replications of one seed are paired by their places; if they cannot be, it may be anything."""
    if a._seed is None or a._seed != b._seed:
        return 0.0
    if a._errors is None or b._errors is None or len(x := a._errors()) != len(y := b._errors()) or len(x) < 4:
        return -1.0
    if not (x.any() and y.any()):
        return 0.0
    x, y = x / np.abs(x).max(), y / np.abs(y).max()
    # What the replications cannot show, such as events too rare to have occurred, need not cancel.
    return min(float(x @ y) / math.sqrt(float(x @ x) * float(y @ y)), 0.98)


class Spread(NamedTuple):
    """What an interval is made from. `residuals` are the replications' own estimates less `value`, to first order.

    `unseen` is how far events too rare to have occurred could move it. A run that missed a long excursion has both
    a low value and a low spread, so the upper side grows by `stretch` times the relative error.
    """

    value: float
    residuals: Floats
    unseen: float = 0.0
    bounds: Interval = (0.0, math.inf)
    stretch: float = 0.0

    def interval(self, level: float) -> Interval:
        """Student's, with Willink's (2005) correction: queues give skewed averages."""
        value, residuals = self.value, self.residuals
        if (n := len(residuals)) < 2:
            raise AccuracyError("Fewer than two replications observed this measure. Give the simulation more events.")
        down = up = 0.0
        if spread := math.sqrt(float(residuals @ residuals) / (n - 1)):
            a = float(((residuals / spread) ** 3).sum()) * n / ((n - 1) * max(n - 2, 1)) / (6 * math.sqrt(n))
            t = float(special.stdtrit(n - 1, (1 + level) / 2))
            # The correction only ever widens a side: a few replications say too little about skewness to narrow one.
            sides = (max(t, s * (math.cbrt(1 + 6 * a * (s * t - a)) - 1) / (2 * a)) if a else t for s in (1, -1))
            down, up = (side * spread / math.sqrt(n) for side in sides)
        if value > 0:
            up *= 1 + self.stretch * min(up / value, 1.0)
        unseen = self.unseen * -math.log1p(-level)
        return max(value - math.hypot(down, unseen), self.bounds[0]), min(
            value + math.hypot(up, unseen), self.bounds[1]
        )

    def estimate(self, seed: int | None) -> Estimate:
        bounded = self._replace(value=min(max(self.value, self.bounds[0]), self.bounds[1]))
        return Estimate._with(bounded.value, bounded.interval, self.residuals.copy, seed)


class Caution(NamedTuple):
    """What the spread between replications cannot show. The constants are set by the coverage in `make verify`."""

    seed: int | None = None
    rare: float = 0.0
    """The share of the run between two of the rarest events that a mean rests on. Controls hide their absence."""
    rarer: float = 0.0
    """The share of the variance that may rest on events too rare to have occurred."""
    fitted: float = 0.0
    """With controls, the least budget over the run's: their coefficients' error is common to all the replications."""
    missed: float = 0.0
    """The share of a mean that may rest on inputs that the run has not met, or on its start, over three."""
    spell: float = 0.0
    """The share of the run that one spell of something rare would fill."""
    from_zero: bool = False
    """Whether the measure is all but 0, so that no interval can leave 0 out."""

    def mean(
        self, value: float, residuals: Floats, floor: float = 0, bounds: Interval = (0, math.inf), least: float = 0.0
    ) -> Estimate:
        """`least` is what one occurrence that was not seen would add."""
        unseen = max(abs(value) * (self.rare + self.missed + _ROUNDING), least, value * self.from_zero)
        return Spread(value + floor, residuals * self._widening(0.25), unseen, bounds, stretch=0.7).estimate(self.seed)

    def variance(self, value: float, residuals: Floats, least: float = 0.0) -> Estimate:
        unseen = abs(value) * (self.rare + self.missed + self.rarer + self.fitted**2 / 8 + self.from_zero + _ROUNDING)
        stretch = 2 + 4 * self.fitted
        return Spread(value, residuals * self._widening(0.8), max(unseen, least), stretch=stretch).estimate(self.seed)

    def chance(self, tail: float, residuals: Floats, level: float) -> Interval:
        """The error of a cdf whose nearer end is `tail` away."""
        unseen = tail * (self.rare + self.missed) + math.sqrt(tail) * self.fitted**2 / 20
        return Spread(0.0, residuals * self._widening(0.7), unseen, (-1, 1)).interval(level)

    def _widening(self, most: float) -> float:
        return 1 + most * math.sqrt(self.fitted)


def checked_level(level: float) -> float:
    level = check.number("level", level, 0, 1)
    if level in (0, 1):
        raise ParameterError(f"level must be strictly between 0 and 1, such as 0.95, not {level:g}.")
    return level


def checked_statistic(statistic: Any) -> str | float:
    """The name of a moment, or the probability of a quantile."""
    if isinstance(statistic, str) and statistic in ("mean", "var"):
        return statistic
    if isinstance(statistic, numbers.Real) and 0 < float(statistic) < 1:
        return float(statistic)
    raise ParameterError(
        f"statistic must be 'mean', 'var' or a probability between 0 and 1, not {check.shown(statistic)}."
    )


def relative(half_width: float, size: float) -> float:
    return half_width / size if size else math.inf if half_width else 0.0
