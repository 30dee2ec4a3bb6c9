"""Laws estimated from independent replications, with confidence intervals."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastq._late import special
from fastq._value import lazy
from fastq.distributions.atomic import Atomic, AtomicCount, AtomicDuration
from fastq.distributions.base import CountDistribution
from fastq.distributions.estimate import (
    ArrayEstimate,
    Caution,
    Estimate,
    Interval,
    checked_level,
    checked_statistic,
    relative,
)
from fastq.errors import warn_approximation
from fastq_kernels.arrays import Floats, Ints

_BODY = 0.05
"""A larger tail is within the reach of any run that has an interval."""


class Bins(NamedTuple):
    """Each runs from its value to its `highest`, and has the mean `centres`."""

    values: Floats
    weights: Floats
    centres: Floats
    highest: Floats


class Evidence(NamedTuple):
    """What stands behind a law, worked out only when an interval or a far tail is asked for."""

    by_replication: Callable[[], Floats]
    """Gives weights[replication, bin]."""
    last_bins: Callable[[], Ints]
    """Gives the last bin in which each replication has a sample."""
    samples: float
    highest: float = math.inf
    """A bound on the values that the rules set."""


class Simulated(Atomic):
    """The mean, the variance, and a quantile or a chance at one argument are estimates with intervals of their own."""

    def __init__(self, bins: Bins, moments: tuple[Estimate, Estimate], evidence: Evidence, caution: Caution) -> None:
        super().__init__(*bins[:3])
        self._highest, self._high = bins.highest, float(bins.highest[-1])
        self._mean, self._variance = moments
        self._evidence, self._samples, self._caution = evidence, evidence.samples, caution

    def mean(self) -> Estimate:
        """E[X]."""
        return self._mean

    def var(self) -> Estimate:
        """The variance."""
        return self._variance

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return self._with_interval(super().cdf(x), x, self._cdf_interval, self._errors_at, -1)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x). It warns past the reach of the samples."""
        tails = super().sf(x)
        points = np.asarray(x, float)
        if (far := (tails < _BODY) & (points < self._evidence.highest) & (points < math.inf)).any():
            self._warn_if_unreached(float(np.min(tails[far] if points.ndim else tails)))
        return self._with_interval(tails, x, self._sf_interval, self._errors_at, 1)

    def logcdf(self, x: ArrayLike) -> Any:
        """log P(X <= x)."""
        with np.errstate(divide="ignore"):
            return np.log(super().cdf(x))

    def ppf(self, q: ArrayLike) -> Any:
        """The least x of the support with cdf(x) >= q. It warns past the reach of the samples."""
        return self._checked_quantiles(super().ppf(q), 1 - np.asarray(q, float))

    def isf(self, q: ArrayLike) -> Any:
        """The least x of the support with sf(x) <= q. It warns past the reach of the samples."""
        return self._checked_quantiles(super().isf(q), np.asarray(q, float))

    def confidence_interval(self, statistic: str | float = "mean", level: float = 0.95) -> Interval:
        """An interval for the "mean", the "var" or, given a probability, that quantile, from the replications."""
        level, statistic = checked_level(level), checked_statistic(statistic)
        if isinstance(statistic, str):
            return (self._mean if statistic == "mean" else self._variance).confidence_interval(level)
        return self._quantile_interval(1 - statistic, level)

    def _checked_quantiles(self, values: Any, tails: Floats) -> Any:
        if (far := (tails > 0) & (tails < _BODY) & (values < self._evidence.highest)).any():
            self._warn_if_unreached(float(tails[far].min()))
        return self._with_interval(values, tails, self._quantile_interval, self._errors_at_tail, 1)

    def _with_interval(
        self, values: Any, at: Any, interval: Callable[[float, float], Interval], errors: Any, sign: int
    ) -> Any:
        if np.ndim(values):
            return values
        at = float(at)
        return ArrayEstimate._with(values, partial(interval, at), partial(errors, at, sign), self._caution.seed)

    @lazy
    def _witnessed(self) -> int:
        """The bins up to which enough replications have samples: four, or a quarter of a few."""
        last = np.sort(self._evidence.last_bins())
        return int(last[-min(4, max(len(last) // 4, 1))])

    def _is_unreached(self, tail: float) -> bool:
        certain = self._values[0] == self._high and not self._caution.spell
        return not (certain or self._highest[self._witnessed] >= self._evidence.highest) and bool(
            tail < self._above[self._witnessed + 1] or tail * self._samples < 3
        )

    def _warn_if_unreached(self, tail: float) -> None:
        if self._is_unreached(tail):
            wanted = max(tail or self._chances[-1] / 1000, 1e-12)
            digits = math.ceil(-math.log10(wanted) - 1e-6)
            warn_approximation(
                f"Too few samples lie this far out, past {self._highest[self._witnessed]:.6g}, so the result is "
                f"unreliable and probably too low. Use simulate(statistic={1 - 10.0**-digits:.{digits}f}), which "
                "reaches such a tail, and give no events or more."
            )

    def _quantile_interval(self, tail: float, level: float) -> Interval:
        """Woodruff's (1952) method: an interval for the tail near the quantile, read back through the law."""
        if not 0 < tail < 1:
            return (self._high, self._evidence.highest) if tail == 0 else (0.0, self._low)
        least, most = self._tail_interval(tail, self._place_of(tail), level)
        first, last = self._place_of(most), self._place_of(least)
        high = float(self._highest[last])
        if tail < _BODY and self._is_unreached(tail):
            high = math.inf
        elif tail < 0.25 and least < tail / 2:
            # So few long spells were seen that the tail ends too early. Carry it on as an exponential one.
            median, value = Atomic._quantile(self, np.array([0.5, tail]), True)
            further = math.log(tail / max(least, 1e-3 * tail)) / math.log(0.5 / tail)
            high = max(high, self._rounded_up(value + (value - median) * further))
        return float(self._values[first]), float(min(high, max(self._evidence.highest, self._high)))

    def _sf_interval(self, x: float, level: float) -> Interval:
        tail, place = float(Atomic.sf(self, x)), self._place_at(x)
        if x >= self._evidence.highest or x < 0:
            return tail, tail
        least, most = self._tail_interval(tail, place, level, exact=True) if 0 < tail < 1 else (tail, tail)
        if self._values[place] <= x < self._highest[place]:  # some of the bin lies past x
            least, most = least - (tail - self._above[place + 1]), most + self._above[place] - tail
        if tail == 1 or (tail < _BODY and self._is_unreached(tail)):
            unseen = -math.log1p(-level) * max(self._caution.spell, self._caution.rare, 1 / self._samples)
            unseen = max(unseen, float(self._above[self._witnessed + 1])) if tail < 1 else unseen
            least, most = least - unseen, most + unseen
        return max(float(least), 0.0), min(float(most), 1.0)

    def _cdf_interval(self, x: float, level: float) -> Interval:
        least, most = self._sf_interval(x, level)
        return 1 - most, 1 - least

    def _place_of(self, tail: float) -> int:
        return min(int(np.searchsorted(-self._above[1:], -tail)), len(self._values) - 1)

    def _place_at(self, x: float) -> int:
        return max(int(np.searchsorted(self._values, x, "right")) - 1, 0)

    def _errors_at(self, x: float, sign: int) -> Floats:
        return sign * self._residuals[:, self._place_at(x) + 1]

    def _errors_at_tail(self, tail: float, sign: int) -> Floats:
        return sign * self._residuals[:, self._place_of(tail) :][:, :2].sum(axis=1)

    def _rounded_up(self, x: float) -> float:
        return float(math.ceil(x) if isinstance(self, CountDistribution) else x)

    def _moment(self, n: int) -> float:
        if n > 2:
            return super()._moment(n)
        return float(self._mean) if n == 1 else self._variance + self._mean**2

    def _var(self) -> float:
        return float(self._variance)

    @lazy
    def _residuals(self) -> Floats:
        """[replication, i]: of the chance of bin i or a later one. Tails are summed as tails."""
        weights = self._evidence.by_replication()
        above = np.zeros((len(weights), weights.shape[1] + 1))
        np.cumsum(weights[:, ::-1], axis=1, out=above[:, -2::-1])
        above *= len(weights) / above[:, 0].sum()
        above -= np.outer(above[:, 0], above.mean(axis=0))
        return above if self._replications > 1 else above[:1]

    @property
    def _replications(self) -> int:
        return len(self._mean._errors()) if self._mean._errors else 0

    @property
    def _chance_above_zero(self) -> float:
        return float(self._above[int(self._values[0] == 0)])

    def _share_above_zero(self) -> Estimate:
        edge = int(self._values[0] == 0)
        least = max(1 / self._samples, self._caution.spell if self._witnessed < edge else 0.0)
        return self._caution.mean(float(self._above[edge]), self._residuals[:, edge], bounds=(0, 1), least=least)

    def _tail_interval(self, tail: float, place: int, level: float, exact: bool = False) -> Interval:
        """For a tail that starts within the bin, or if `exact` just after it."""
        down = up = 0.0
        for edge in range(place + exact, place + 2):
            nearer = min(self._below[edge], self._above[edge])
            low, high = self._caution.chance(nearer, self._residuals[:, edge], level)
            down, up = max(down, -low), max(up, high)
        if tail >= 0.5:
            return tail - down, tail + up
        # A tail's spread shrinks with the tail, so it is steadier on a log scale; and short runs lack long spells.
        spread = min(up / tail, 7.0)
        return tail / math.exp(spread * (1 + 1.5 * spread * (not exact))), tail * math.exp(spread)

    def _shortfall(self, statistic: str | float, precision: float, atol: float) -> tuple[float, float, str]:
        """The 95% interval's half-width over the value, how many times the events would bring that to `precision`,
        and the reason if none would. A half-width of `atol` counts as `precision`."""
        low, high = self.confidence_interval(statistic)
        if self._samples < 100 or high == math.inf:
            return math.inf, math.inf, ""
        if isinstance(statistic, str):
            width = relative(
                (high - low) / 2, max(self._mean if statistic == "mean" else self._variance, atol / precision)
            )
            return width, (width / precision) ** 2, ""
        tail = 1 - statistic
        width = relative((high - low) / 2, max(self._quantiles(tail, True) or high, atol / precision))
        if ((self._values > low) & (self._highest < high)).sum() > 3:
            return width, (width / precision) ** 2, ""
        # Between a few values the interval narrows in jumps, and not at all if the cdf is just at the level.
        least, most = self._tail_interval(tail, self._place_of(tail), 0.95)
        if most - least > 2e-3 * min(statistic, tail):
            return width, 4.0, ""
        return width, 4.0, f"No simulation can tell whether the {statistic:.12g} quantile here is {low:g} or {high:g}."

    def _estimate_error(self) -> float:
        """A 99.9% bound on the cdf where it is least sure, and the most mass in one bin."""
        if (n := len(self._residuals)) < 2:
            return 1.0
        standard_error = math.sqrt((self._residuals**2).sum(axis=0).max() / n / (n - 1))
        binned = self._chances[self._highest > self._values * (1 + 1e-9)].max(initial=0.0)
        sampling = float(special.stdtrit(n - 1, 0.9995)) * standard_error + 7 * self._caution.rare * (
            1 - self._chances.max()
        )
        return min(1.0, sampling + binned + 1 / max(self._samples, 1.0))

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, from {self._replications} replications>"


class SimulatedCount(Simulated, AtomicCount):
    """The mass of a bin is spread evenly over its whole numbers."""

    def _bins(self, k: Floats) -> tuple[Ints, Floats, Floats]:
        """The bin at or before each point, the bin's width, and how many of its numbers lie past the point."""
        places = np.searchsorted(self._values, k, "right") - 1
        highest = self._highest[places]
        return places, highest - self._values[places] + 1, highest - k

    def _unreached(self, k: Floats) -> Floats:
        places, width, past = self._bins(k)
        return self._chances[places] * np.maximum(past, 0) / width

    def _cdf(self, x: Floats) -> Floats:
        return super()._cdf(x) - self._unreached(x)

    def _sf(self, x: Floats) -> Floats:
        return super()._sf(x) + self._unreached(x)

    def _pmf(self, k: Floats) -> Floats:
        places, width, past = self._bins(k)
        return np.where(past >= 0, self._chances[places] / width, 0.0)

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        if (self._highest > self._values).any():
            return CountDistribution._quantile(self, levels, upper)
        return super()._quantile(levels, upper)


class SimulatedDuration(Simulated, AtomicDuration):
    """The mass of a bin sits at its atom if it has one, and otherwise at its least value."""

    _PAST_ROUNDING = 1 + 1e-12

    def _cdf(self, x: Floats) -> Floats:
        return super()._cdf(x * self._PAST_ROUNDING)

    def _sf(self, x: Floats) -> Floats:
        return super()._sf(x * self._PAST_ROUNDING)
