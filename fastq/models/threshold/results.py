"""From tailed sequences to the distributions that users hold."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastq.distributions import CountDistribution
from fastq.distributions.tabulated import WORST_ERROR, CountWithMean, TabulatedCount, geometric
from fastq.errors import AccuracyError
from fastq.laws.cuts import Cut
from fastq.models.threshold.slow_filling import NegativeBinomialMixture
from fastq.numerics.moments import raw_of_sum
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Complexes, Floats


class Measure(CountWithMean):
    def __init__(
        self,
        tabulate: Callable[[], CountDistribution],
        mean: float | None = None,
        high: float = math.inf,
        decay: Callable[[], float] | None = None,
        cuts: tuple[Cut, ...] = (),
    ) -> None:
        """`decay` gives a rate that the tail is known to fall no faster than."""
        super().__init__(tabulate, mean, high)
        self._decay, self._cuts = decay, cuts

    def _mgf(self, t: Floats) -> Floats:
        values = np.full(len(t), math.inf)
        finite = t < (self._decay() if self._decay else math.inf)
        values[finite] = self._table._mgf(t[finite])
        return values

    def _tabulate(self) -> CountDistribution:
        table = super()._tabulate()
        require_accuracy(table._error)
        return table


def require_accuracy(error: float) -> None:
    if not error < WORST_ERROR:
        raise AccuracyError(
            f"This queue's probabilities are only good to {error:.1e}. If the load is very near 1, use heavy_traffic()."
        )


def distribution(
    series: TailedSequence,
    error: float,
    *,
    step: int = 1,
    complete: bool = False,
    slow: NegativeBinomialMixture | None = None,
) -> CountDistribution:
    """The law of `step` times a count. `complete` says that no rare large values were cut from the series."""
    if not series.tail_mass:
        series = TailedSequence(series.start, series.head).trimmed(0.0)
    if series.period == 1 and slow is None:
        kind = TabulatedCount if complete else _CutTable
        return kind(series.head, decay=series.decay, first=series.start * step, step=step, error=error)
    series = series.spread(step)
    parts: list[tuple[float, CountDistribution]] = []
    if series.period == 1 and series.mass:
        parts.append((series.mass, distribution(series * (1 / series.mass), 0.0, complete=complete)))
    elif series.mass:
        if listed := float(series.head.sum()):
            parts.append((listed, TabulatedCount(series.head / listed, first=series.start)))
        parts.append((series.tail_mass, _PeriodicTail(series)))
    if slow is not None:
        parts.append((slow.mass, _WithSlowFilling(slow.normalised())))
    return _Mixture(parts, error)


class _CutTable(TabulatedCount):
    def _mgf(self, t: Floats) -> Floats:
        """Inputs are cut at 1e-32, so the tail can be trusted only if the law has settled into it well before."""
        values = super()._mgf(t)
        if (weighs_tail := (t > 0) & np.isfinite(values)).any():
            near, far = self.isf([1e-18, 1e-24])
            far = max(far, near + self._step)
            beyond = max(self.sf(far), 1e-300)
            slope = math.log(max(self.sf(near), 1e-300) / beyond) / (far - near) * self._step
            shares = np.exp(t[weighs_tail] * far + math.log(beyond)) / values[weighs_tail]
            if abs(slope / self._decay - 1) > 1e-4 and shares.max() > 1e-11:
                raise AccuracyError("This transform rests on values too rare to have been tabulated.")
        return values


class _ByCentralMoments(CountDistribution):
    def _moment_about(self, centre: float, n: int) -> float:
        raise NotImplementedError

    def _moment(self, n: int) -> float:
        return self._moment_about(0.0, n)

    def _var(self) -> float:
        return self._cumulant(2)

    def _cumulant(self, n: int) -> float:
        mean = self._moment(1)
        return self._cumulant_from([1.0, *(self._moment_about(mean, k) for k in range(1, n + 1))])


class _Mixture(_ByCentralMoments):
    def __init__(self, parts: Sequence[tuple[float, Any]], error: float) -> None:
        self._parts = parts
        self._error = error + abs(math.fsum(weight for weight, _ in parts) - 1)
        require_accuracy(self._error)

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


class _PeriodicTail(_ByCentralMoments):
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


class _WithSlowFilling(_ByCentralMoments):
    """A start plus a mixture of negative binomial laws."""

    def __init__(self, slow: NegativeBinomialMixture) -> None:
        self._slow, self._low = slow, slow.start + 1
        self._events = np.arange(1.0, len(slow.needs) + 1)

    def _cdf(self, x: Floats) -> Floats:
        return self._slow.ended_by(x)

    def _sf(self, x: Floats) -> Floats:
        return self._slow.beyond(x)

    def _pmf(self, k: Floats) -> Floats:
        return self._slow.at(k)

    def _moment_about(self, centre: float, n: int) -> float:
        slow = self._slow
        gap = geometric(-math.log1p(-slow.chance))
        cumulants: list[Any] = [0.0, self._events / slow.chance + (slow.start - centre)]
        cumulants += [self._events * gap.cumulant(k) for k in range(2, n + 1)]
        raw: list[Any] = [1.0]
        for order in range(1, n + 1):
            raw.append(sum(math.comb(order - 1, k - 1) * cumulants[k] * raw[order - k] for k in range(1, order + 1)))
        return float(np.sum(raw[n] * slow.needs))

    def _pgf(self, z: Complexes) -> Complexes:
        slow = self._slow
        gaps = slow.chance * z / ((1 - z) + slow.chance * z)
        return z**slow.start * np.array([gap**self._events @ slow.needs for gap in gaps])

    def _mgf(self, t: Floats) -> Floats:
        slow, values = self._slow, np.full(len(t), math.inf)
        used = slow.needs > 0
        for i in np.flatnonzero(t < -math.log1p(-slow.chance)):
            log_gap = -np.log1p(np.expm1(-t[i]) / slow.chance)
            values[i] = np.exp(t[i] * slow.start + log_gap * self._events[used]) @ slow.needs[used]
        return values
