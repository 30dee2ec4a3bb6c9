"""Mixtures of laws, among them the count whose tail repeats on a smaller scale in each period."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastq.distributions.base import CentredMoments, ContinuousDistribution, CountDistribution
from fastq.distributions.tabulated import WORST_ERROR, TabulatedCount, geometric, require_accuracy
from fastq.numerics.moments import raw_of_sum
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Complexes, Floats

Parts = list[tuple[float, CountDistribution]]


def periodic_parts(series: TailedSequence) -> Parts:
    """The table and the tail of a sequence, each as a law with its mass."""
    listed = float(series.head.sum())
    parts: Parts = [(listed, TabulatedCount(series.head / listed, first=series.start))] if listed else []
    return [*parts, (series.tail_mass, _PeriodicTail(series))] if series.tail_mass else parts


class MixedCount(CentredMoments, CountDistribution):
    def __init__(self, parts: Sequence[tuple[float, Any]], error: float, worst: float = WORST_ERROR) -> None:
        self._parts = parts
        self._error = error + abs(math.fsum(weight for weight, _ in parts) - 1)
        require_accuracy(self._error, worst)

    def _mixed(self, method: str, *arguments: Any) -> Any:
        return sum(weight * getattr(part, method)(*arguments) for weight, part in self._parts)

    def _cdf(self, x: Floats) -> Floats:
        below = self._mixed("cdf", x)
        if (upper := below > 0.5).any():  # so that it reaches every level, whatever rounding left of the total
            below[upper] = 1 - self._sf(x[upper])
        return below

    def _sf(self, x: Floats) -> Floats:
        return self._mixed("sf", x)

    def _pmf(self, k: Floats) -> Floats:
        return self._mixed("pmf", k)

    def _log_sf(self, x: Floats) -> Floats:
        return np.logaddexp.reduce([math.log(weight) + part.logsf(x) for weight, part in self._parts if weight])

    def _log_density(self, x: Floats) -> Floats:
        return np.logaddexp.reduce([math.log(weight) + part.logpmf(x) for weight, part in self._parts if weight])

    def _moment_about(self, centre: float, n: int) -> float:
        return self._mixed("_moment_about", centre, n)

    def _pgf(self, z: Complexes) -> Complexes:
        return self._mixed("_pgf", z)

    def _mgf(self, t: Floats) -> Floats:
        values = np.zeros(len(t))
        for weight, part in reversed(self._parts):  # a tail that diverges spares the table its doubts
            finite = np.isfinite(values)
            values[finite] += weight * part._mgf(t[finite])
        return values


class MixedTime(ContinuousDistribution):
    """Positive weights that sum to 1, and their laws."""

    def __init__(self, parts: Sequence[tuple[float, ContinuousDistribution]]) -> None:
        self._parts = parts
        self._low, self._high = min(part._low for _, part in parts), max(part._high for _, part in parts)

    def _mixed(self, method: str, *arguments: Any) -> Any:
        return sum(weight * getattr(part, method)(*arguments) for weight, part in self._parts)

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _sf(self, x: Floats) -> Floats:
        return self._mixed("sf", x)

    def _pdf(self, x: Floats) -> Floats:
        return self._mixed("pdf", x)

    def _moment(self, n: int) -> float:
        return self._mixed("moment", n)

    def _rough_mean(self) -> float:
        return self._mixed("_rough_mean")

    def _lst(self, s: Complexes) -> Complexes:
        return self._mixed("_lst", s)

    def _mgf(self, t: Floats) -> Floats:
        return self._mixed("mgf", t)

    def _atoms(self, limit: float) -> Floats:
        return np.unique(np.concatenate([part._atoms(limit) for _, part in self._parts]))

    def _least_tail(self) -> float:
        return self._mixed("_least_tail")

    def _estimate_error(self) -> float:
        return sum(weight * part.error for weight, part in self._parts)


def mixed_time(weights: Sequence[float], laws: Sequence[ContinuousDistribution]) -> ContinuousDistribution:
    """The weights are positive, in any scale."""
    return laws[0] if len(laws) == 1 else MixedTime([(w / math.fsum(weights), law) for w, law in zip(weights, laws)])


class _PeriodicTail(CentredMoments, CountDistribution):
    """A place within the first period, plus a geometric number of whole periods."""

    def __init__(self, series: TailedSequence) -> None:
        self._low, self._period = series.end, series.period
        self._place = TabulatedCount(series.seed / series.seed.sum(), first=series.end)
        self._periods = geometric(series.decay * series.period)

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        periods, place = np.divmod(x - self._low, self._period)
        return periods, place + self._low

    def _cdf(self, x: Floats) -> Floats:
        periods, place = self._split(x)
        return self._periods.cdf(periods - 1) + self._periods.pmf(periods) * self._place.cdf(place)

    def _sf(self, x: Floats) -> Floats:
        periods, place = self._split(x)
        return self._periods.sf(periods) + self._periods.pmf(periods) * self._place.sf(place)

    def _pmf(self, k: Floats) -> Floats:
        periods, place = self._split(k)
        return self._periods.pmf(periods) * self._place.pmf(place)

    def _log_sf(self, x: Floats) -> Floats:
        periods, place = self._split(x)
        return np.logaddexp(self._periods.logsf(periods), self._periods.logpmf(periods) + self._place.logsf(place))

    def _log_density(self, x: Floats) -> Floats:
        periods, place = self._split(x)
        return self._periods.logpmf(periods) + self._place.logpmf(place)

    def _moment_about(self, centre: float, n: int) -> float:
        places = [self._place._moment_about(centre, k) for k in range(n + 1)]
        return raw_of_sum(places, [self._periods._moment(k) * float(self._period) ** k for k in range(n + 1)])[n]

    def _pgf(self, z: Complexes) -> Complexes:
        return self._place._pgf(z) * self._periods._pgf(z**self._period)

    def _mgf(self, t: Floats) -> Floats:
        return self._place._mgf(t) * self._periods._mgf(t * self._period)
