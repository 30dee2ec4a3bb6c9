"""Numbers estimated from independent replications, and their confidence intervals."""

import math
import numbers
from typing import Any, NamedTuple

from fastq import _checks as check
from fastq._late import special
from fastq.errors import AccuracyError, ParameterError
from fastq_kernels.arrays import Floats

_ROUNDING = 1e-13


class Estimate(float):
    """A simulated probability, rate or other number: a `float` that also knows its confidence interval.

    >>> share = fq.BatchQueue(arrivals={1: 1}, departures={2: 1}).simulate(seed=1).full_batch_probability()
    >>> low, high = share.confidence_interval(level=0.999)
    >>> low < 0.7639 < high
    True
    """

    _residuals: Floats
    _unseen: float
    _bounds: tuple[float, float]
    _stretch: float

    @classmethod
    def _of(
        cls,
        value: float,
        residuals: Floats,
        unseen: float = 0.0,
        bounds: tuple[float, float] = (0.0, math.inf),
        stretch: float = 0.0,
    ) -> "Estimate":
        """`residuals` are the replications' own estimates less `value`, to first order.

        `unseen` is how far events too rare to have occurred could move it. A run that missed a long excursion has both
        a low value and a low spread, so the upper side grows by `stretch` times the relative error.
        """
        estimate = cls(min(max(value, bounds[0]), bounds[1]))
        estimate.__dict__.update(_residuals=residuals, _unseen=unseen, _bounds=bounds, _stretch=stretch)
        return estimate

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Student's interval, with Willink's (2005) correction: queues give skewed averages."""
        level, value = checked_level(level), float(self)
        if "_residuals" not in self.__dict__:
            return value, value
        if (n := len(self._residuals)) < 2:
            raise AccuracyError("Fewer than two replications observed this measure. Give the simulation more events.")
        down = up = 0.0
        if spread := math.sqrt(float(self._residuals @ self._residuals) / (n - 1)):
            a = float(((self._residuals / spread) ** 3).sum()) * n / ((n - 1) * max(n - 2, 1)) / (6 * math.sqrt(n))
            t = float(special.stdtrit(n - 1, (1 + level) / 2))
            # The correction only ever widens a side: a few replications say too little about skewness to narrow one.
            sides = (max(t, s * (math.cbrt(1 + 6 * a * (s * t - a)) - 1) / (2 * a)) if a else t for s in (1, -1))
            down, up = (side * spread / math.sqrt(n) for side in sides)
        if value > 0:
            up *= 1 + self._stretch * min(up / value, 1.0)
        unseen = self._unseen * -math.log1p(-level)
        low, high = value - math.hypot(down, unseen), value + math.hypot(up, unseen)
        return max(low, self._bounds[0]), min(high, self._bounds[1])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (float(self),), self.__dict__


class Caution(NamedTuple):
    """What the spread between replications cannot show. The constants are set by the coverage in `make verify`."""

    rare: float = 0.0
    """The share of the run between two of the rarest events that a mean rests on. Controls hide their absence."""
    rarer: float = 0.0
    """The share of the variance that may rest on events too rare to have occurred."""
    fitted: float = 0.0
    """With controls, the least budget over the run's: their coefficients' error is common to all the replications."""

    def mean(
        self, value: float, residuals: Floats, floor: float = 0, bounds: tuple[float, float] = (0, math.inf)
    ) -> Estimate:
        unseen = abs(value) * (self.rare + _ROUNDING)
        return Estimate._of(value + floor, residuals * self._widening(0.25), unseen, bounds, stretch=0.7)

    def variance(self, value: float, residuals: Floats) -> Estimate:
        unseen = abs(value) * (self.rare + self.rarer + self.fitted**2 / 8 + _ROUNDING)
        return Estimate._of(value, residuals * self._widening(0.8), unseen, stretch=2 + 4 * self.fitted)

    def chance(self, tail: float, residuals: Floats) -> Estimate:
        """The error of a cdf whose nearer end is `tail` away."""
        return Estimate._of(0.0, residuals * self._widening(0.7), tail * self.rare, (-1, 1))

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
