"""Laws estimated from independent replications, with confidence intervals."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastq._late import special
from fastq._value import lazy
from fastq.distributions.atomic import Atomic, AtomicCount, AtomicDuration
from fastq.distributions.base import CountDistribution
from fastq.distributions.estimate import Caution, Estimate, checked_level, checked_statistic, relative
from fastq_kernels.arrays import Floats, Ints


class Bins(NamedTuple):
    """Each runs from its value to its `highest`, and has the mean `centres`."""

    values: Floats
    weights: Floats
    centres: Floats
    highest: Floats


class Simulated(Atomic):
    """The mean and variance are estimates of their own. `by_replication()` gives weights[replication, bin]."""

    def __init__(
        self,
        bins: Bins,
        moments: tuple[Estimate, Estimate],
        by_replication: Callable[[], Floats],
        samples: float,
        caution: Caution,
    ) -> None:
        super().__init__(*bins[:3])
        self._highest, self._high = bins.highest, float(bins.highest[-1])
        self._mean, self._variance = moments
        self._by_replication, self._samples, self._caution = by_replication, samples, caution

    def confidence_interval(self, statistic: str | float = "mean", level: float = 0.95) -> tuple[float, float]:
        """An interval for the "mean", the "var" or, given a probability, that quantile, from the replications."""
        level, statistic = checked_level(level), checked_statistic(statistic)
        if isinstance(statistic, str):
            return (self._mean if statistic == "mean" else self._variance).confidence_interval(level)
        lower, upper = self._level_interval(statistic, level)
        first, last = np.searchsorted(self._below[1:], [lower, upper]).clip(max=len(self._values) - 1)
        high = math.inf if (1 - statistic) * self._samples < 3 else float(self._highest[last])
        if statistic > 0.75 and 1 - upper < (1 - statistic) / 2:
            # So few long spells were seen that the tail ends too early. Carry it on as an exponential one.
            median, value = Atomic._quantile(self, np.array([0.5, statistic]), False)
            further = math.log((1 - statistic) / max(1 - upper, 1e-3 * (1 - statistic))) / math.log(
                0.5 / (1 - statistic)
            )
            high = max(high, self._rounded_up(value + (value - median) * further))
        return float(self._values[first]), high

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
        """[replication, i]: of the chance of a value before bin i."""
        weights = self._by_replication()
        below = np.cumsum(np.column_stack([np.zeros(len(weights)), weights]), axis=1)
        below *= len(weights) / below[:, -1].sum()
        below -= np.outer(below[:, -1], below.mean(axis=0))
        return below if len(self._mean._residuals) > 1 else below[:1]

    def _share_above_zero(self) -> Estimate:
        edge = int(self._values[0] == 0)
        share = self._caution.mean(float(self._above[edge]), -self._residuals[:, edge], bounds=(0, 1))
        share._unseen = max(share._unseen, 1 / self._samples)
        return share

    def _level_interval(self, q: float, level: float) -> tuple[float, float]:
        """Woodruff's (1952) method: an interval for the cdf near the quantile, to be read back through the cdf."""
        place = min(int(np.searchsorted(self._below[1:], q)), len(self._values) - 1)
        down = up = 0.0
        for edge in (place, place + 1):
            tail = min(self._below[edge], self._above[edge])
            low, high = self._caution.chance(tail, self._residuals[:, edge]).confidence_interval(level)
            down, up = max(down, -low), max(up, high)
        if q <= 0.5:
            return q - up, q + down
        # A tail's spread shrinks with the tail, so it is steadier on a log scale; and short runs lack long spells.
        spread = min(down / (1 - q), 7.0)
        return 1 - (1 - q) * math.exp(spread), 1 - (1 - q) / math.exp(spread * (1 + 1.5 * spread))

    def _shortfall(self, statistic: str | float, precision: float) -> tuple[float, float, str]:
        """The 95% interval's half-width over the value, how many times the events would bring that to `precision`,
        and the reason if none would."""
        low, high = self.confidence_interval(statistic)
        if self._samples < 100 or high == math.inf:
            return math.inf, math.inf, ""
        if isinstance(statistic, str):
            width = relative((high - low) / 2, self.mean() if statistic == "mean" else self.var())
            return width, (width / precision) ** 2, ""
        width = relative((high - low) / 2, self.ppf(statistic) or high)
        if ((self._values > low) & (self._highest < high)).sum() > 3:
            return width, (width / precision) ** 2, ""
        # Between a few values the interval narrows in jumps, and not at all if the cdf is just at the level.
        lower, upper = self._level_interval(statistic, 0.95)
        if upper - lower > 2e-3 * min(statistic, 1 - statistic):
            return width, 4.0, ""
        return width, 4.0, f"No simulation can tell whether the {statistic:g} quantile here is {low:g} or {high:g}."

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
        return f"{super().__repr__()[:-1]}, from {len(self._mean._residuals)} replications>"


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
