"""The short route to the delays, for single Poisson arrivals and no buffer: when it is taken, and its results."""

import math
from collections.abc import Callable

import numpy as np

from fastq._value import lazy
from fastq.distributions import ContinuousDistribution
from fastq.distributions.far_tail import Edge
from fastq.laws import DurationLaw
from fastq.laws.correlated import PhasedStream
from fastq.laws.cuts import Cut
from fastq.laws.durations import GammaDuration
from fastq.models.bulk_service.chain import time_to_fill
from fastq.models.bulk_service.constant_waits import ConstantWaits
from fastq.models.bulk_service.results import first_guess
from fastq.models.bulk_service.server import Station
from fastq.models.bulk_service.smooth_waits import SmoothWaits
from fastq_kernels.arrays import Complexes, Floats, Ints

ShortWaits = ConstantWaits | SmoothWaits

_WORST_ERROR = 1e-8
"""Of a chain. Only a load within about 1e-7 of 1 has more, and the general route decides whether to refuse that."""
_LEAST_ERROR = 1e-13
_POINTS_AT_ONCE = 2048


def short_waits(
    stream: PhasedStream, laws: list[DurationLaw], law_of: Ints, threshold: int, timeout: float
) -> ShortWaits | None:
    """None if this route cannot serve the queue, or would cost more than the general one."""
    acts = timeout < time_to_fill(stream.task_rate, threshold)
    station = Station(stream, laws, law_of, threshold, timeout if acts else math.inf)
    if not station.means.all():
        return None
    waits = ConstantWaits.solve(station) if station.is_constant else SmoothWaits.solve(station)
    return waits if waits and waits.chain.error < _WORST_ERROR else None


def has_quick_means(laws: list[DurationLaw], timeout: float) -> bool:
    """Whether the general route has the means long before this one: the arrivals in a gamma service have a formula."""
    return timeout == math.inf and all(isinstance(part, GammaDuration) for law in laws for _, part in law.parts)


class ShortDelay(ContinuousDistribution):
    """The wait, or with `serving` the sojourn. Its density, higher moments and transforms are the general route's."""

    def __init__(self, waits: ShortWaits, solve_general: Callable[[], ContinuousDistribution], serving: bool) -> None:
        self._waits, self._solve_general, self._serving = waits, solve_general, serving
        self._station = station = waits.chain.station
        self._least = min(law.low for law in station.laws) if serving else 0.0
        self._low = max(self._least - 1e-12 * station.scale, 0.0)  # a point so near an atom is at it

    @lazy
    def _general(self) -> ContinuousDistribution:
        return self._solve_general()

    def support(self) -> tuple[float, float]:
        return self._least, math.inf

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _sf(self, x: Floats) -> Floats:
        values, near = np.empty(len(x)), np.flatnonzero(x < self._waits.end)
        for first in range(0, len(near), _POINTS_AT_ONCE):
            some = near[first : first + _POINTS_AT_ONCE]
            values[some] = self._waits.sf(x[some], self._serving)
        if len(near) < len(x):
            values[x >= self._waits.end] = self._general._sf(x[x >= self._waits.end])
        return values

    def _sf_at(self, x: float) -> float:
        """A search may overshoot the end, and need not pay for the general route to learn that it has."""
        return float(self._waits.sf(np.array([x]), self._serving)[0]) if x < self._waits.end else 0.0

    def _search(self, tail: float, slack: float = 0.0) -> float:
        """It stops well within the error, which spares the last value."""
        found = super()._search(tail, slack + min(_LEAST_ERROR / 2, 1e-10 * tail))
        return found if found < self._waits.end * (1 - 1e-9) else self._general._search(tail, slack)

    def _guess(self, tail: float) -> float:
        return first_guess(self._station, self._mean, tail)

    def _atoms(self, limit: float) -> Floats:
        return self._jumps[self._jumps <= limit]

    @lazy
    def _jumps(self) -> Floats:
        """The task that fills a batch may not wait at all, and the first of a smaller one may wait the timeout."""
        station, low = self._station, self._station.threshold
        if self._serving and not station.is_constant:
            return np.empty(0)
        own = station.means[station.law_of[: low + 1]] * self._serving
        timed_out = (own[1:low] + station.timeout).tolist() if station.timeout < math.inf else []
        return np.array(sorted({*timed_out, own[low]}))

    def mean(self) -> float:
        """E[X]."""
        return self._mean

    @lazy
    def _mean(self) -> float:
        return self._waits.chain.mean(self._serving)

    def _moment(self, n: int) -> float:
        return self._mean if n == 1 else self._general._moment(n)

    @lazy
    def _cuts(self) -> tuple[Cut, ...]:  # type: ignore[override]
        return self._general._cuts

    def _pdf(self, x: Floats) -> Floats:
        return self._general._pdf(x)

    def _lst(self, s: Complexes) -> Complexes:
        return self._general._lst(s)

    def _mgf(self, t: Floats) -> Floats:
        return self._general._mgf(t)

    def _find_edge(self) -> Edge | None:
        return self._general._edge

    def _estimate_error(self) -> float:
        return self._waits.error

    def _least_tail(self) -> float:
        return 1e-12 if self._station.is_constant else 20 * self.error
