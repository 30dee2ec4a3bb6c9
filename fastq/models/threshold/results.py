"""From tailed sequences to the distributions that users hold."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastq.distributions import CountDistribution
from fastq.distributions.base import CentredMoments
from fastq.distributions.mixture import MixedCount, Parts, periodic_parts
from fastq.distributions.tabulated import WORST_ERROR, CountWithMean, TabulatedCount, geometric
from fastq.errors import AccuracyError
from fastq.laws.cuts import Cut
from fastq.models.threshold.slow_filling import NegativeBinomialMixture
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Complexes, Floats

_FAINTEST = 1e-24
"""Inputs are cut at 1e-32."""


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
        table = TabulatedCount(series.head, decay=series.decay, first=series.start * step, step=step, error=error)
        return table if complete else table._cut_at(_FAINTEST)
    series = series.spread(step)
    parts: Parts = []
    if series.period == 1 and series.mass:
        parts.append((series.mass, distribution(series * (1 / series.mass), 0.0, complete=complete)))
    elif series.mass:
        parts = periodic_parts(series)
    if slow is not None:
        parts.append((slow.mass, _WithSlowFilling(slow.normalised())))
    return MixedCount(parts, error)


class _WithSlowFilling(CentredMoments, CountDistribution):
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
