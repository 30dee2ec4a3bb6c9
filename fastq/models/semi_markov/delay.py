"""A waiting or sojourn time, from the transform that `workload` gives.

Far out in a light tail, the function inverted is exp(tilt t) times the sf or the pdf, which keeps relative accuracy.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import lazy, remembered
from fastq.errors import AccuracyError
from fastq.laws.durations import OpaqueDuration
from fastq.laws.transforms import AtomTransform, Discontinuities, DurationTransform, IntegratedTransform
from fastq.models.semi_markov.delay_moments import delay_moment
from fastq.models.semi_markov.discontinuities import discontinuities
from fastq.models.semi_markov.inverted_delay import InvertedDelay
from fastq.models.semi_markov.workload import Workload
from fastq.numerics.octave_inversion import Line, OctaveInverse, Sampler
from fastq_kernels.arrays import Complexes, Floats

_LEAST_TILT, _MOST_TILT = 9, 400
"""Times an octave's top. Less would bring the contour near 0, where the transform is 0/0; more would overflow."""


def _is_sharp(part: DurationTransform) -> bool:
    law = part.law
    if isinstance(part, AtomTransform):
        return False
    return isinstance(law, OpaqueDuration) or law.var < (0.1 * law.mean) ** 2


class Delay(InvertedDelay):
    def __init__(self, work: Workload) -> None:
        self._work, self._system = work, work.system
        self._cuts = work.system.cuts

    @property
    def _parts(self) -> list[DurationTransform]:
        return self._system.parts

    def _moment(self, n: int) -> float:
        return self._known_moment(n)

    @remembered
    def _known_moment(self, n: int) -> float:
        return delay_moment(self._work, n)

    def _rough_mean(self) -> float:
        """Pollaczek and Khinchine's, where it holds, is far cheaper than the general series."""
        system, services = self._system, self._work.services
        if system.chances.size > 1 or system.count.has_power_tail:
            return self.mean()
        mean, pairs = system.laws[0].mean, 2 * float(np.arange(len(system.batch)) @ system.batch_tails)
        work = system.task_rate * system.laws[0].moment(2) + system.rate * pairs * mean**2
        return work / (2 * (1 - system.load)) + mean * float(np.arange(len(services)) @ services)

    def _lst(self, s: Complexes) -> Complexes:
        self._system.require_probabilities()
        values = np.ones(len(s), complex)
        away = np.flatnonzero(np.abs(s) * self._scale > 1e-200)
        # A quadrature suits the points that it is made for, so these go one by one.
        integrated = any(isinstance(part, IntegratedTransform) for part in self._system.parts)
        for places in away[:, None] if integrated or not len(away) else [away]:
            values[places] -= self._work.complement(s[places])
        return values

    def _mgf(self, t: Floats) -> Floats:
        finite = np.array([point < 0 or self._work.converges(point) for point in t.tolist()])
        if (rising := finite & (t > 0)).any():
            self._system.require_batch_pgf(self._system.service_growth(t[rising].max()))
        values = np.full(len(t), math.inf)
        values[finite] = self._lst(-t[finite] + 0j).real
        return values

    def _atoms(self, limit: float) -> Floats:
        if self._is_smooth and not any(part.jumps.atoms.any() for part in self._system.parts):
            return np.zeros(int(self._work.services[0] > 0))
        places, atoms, _ = self._discontinuities
        return places[(atoms > 0) & (places <= limit)]

    def _quantiles(self, q: ArrayLike, upper: bool) -> Any:
        """A light tail has quantiles on the right that are further out than `error` would allow."""
        levels = check.reals("q", q)
        tails = levels if upper else 1 - levels
        far = (tails > 0) & (tails < self._least_tail())
        if not (far.any() and self._decay):
            return super()._quantiles(q, upper)
        values = np.array(super()._quantiles(np.where(far, 0.0, levels), upper))
        values[far] = self._far_quantiles(tails[far])
        return values[()]

    def _far_quantiles(self, tails: Floats) -> Floats:
        low, high = np.zeros(len(tails)), np.full(len(tails), self._scale)
        while (short := self._sf(high) > tails).any():
            high[short] *= 2
        for _ in range(50):
            middle = (low + high) / 2
            reached = self._sf(middle) <= tails
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        high[self._above_zero <= tails] = 0
        if (drowned := self._invert(high[high > 0], density=False)[1] > tails[high > 0] / 50).any():
            raise AccuracyError(f"A tail of {tails[high > 0][drowned].max():.1e} is too far out. Ask for a larger one.")
        return high

    @lazy
    def _span(self) -> tuple[float, float]:
        landmarks = np.concatenate([[self._scale], *(part.landmarks for part in self._system.parts)])
        tasks = np.count_nonzero(self._system.batch_tails > 1e-9)
        return max(landmarks.min(), 1e-9 * self._scale), landmarks.max() * tasks

    @lazy
    def _scale(self) -> float:
        return float(self._system.moments(1).sum(axis=-1).max()) or 1.0

    @lazy
    def _above_zero(self) -> float:
        """P(delay > 0). Services may take no time."""
        lasting = np.array([[law.sf(np.zeros(1))[0] for law in self._system.laws]])
        if (lasting == 1).all():
            return float(self._work.busy + self._work.idle.sum() * self._work.services[1:].sum())
        return float(self._work.without_density(lasting)[0])

    @lazy
    def _tolerance(self) -> float:
        return self._above_zero * (2e-11 + 100 * self._system.rounding)

    @lazy
    def _least_error(self) -> float:
        self._system.require_probabilities()
        return 3 * self._tolerance + self._work.chain.error

    @lazy
    def _alone(self) -> dict[int, float]:
        """Those terms are taken out of the transform, and added back from the part's own sf."""
        system, work = self._system, self._work
        if len(work.services) < 2 or not work.services[1]:
            return {}
        opens = (work.idle[:, None] * system.chances[-1]).ravel()
        by_law = work.services[1] * np.bincount(system.law_of[-1].ravel(), opens, len(system.laws))
        weights = (by_law[system.law_of_part] * system.part_weights).tolist()
        return {place: weights[place] for place, part in enumerate(system.parts) if weights[place] and _is_sharp(part)}

    @lazy
    def _decay(self) -> float:
        """Just under the rate at which the tail falls, or 0 if it is not known to fall exponentially."""
        if not self._system.is_light:
            return 0.0
        low = 2.0 ** round(math.log2(1 - self._system.load)) / self._scale
        while not self._work.converges(low):
            low /= 2
        while 2 * low < 64 / self._scale and self._work.converges(2 * low):
            low *= 2
        high = 2 * low
        for _ in range(10):
            middle = (low + high) / 2
            low, high = (middle, high) if self._work.converges(middle) else (low, middle)
        return low

    @remembered
    def _tilt(self, top: float) -> tuple[float, float]:
        """The tilt with about the best Chernoff bound in an octave, and how much it may raise the function."""
        if not (self._system.is_light and top > 2 * self._scale and self._work.converges(_LEAST_TILT / top)):
            return 0.0, 1.0
        largest = min(self._decay, _MOST_TILT / top)
        tilts = largest - 2.0 ** np.arange(9) / top
        if not len(tilts := tilts[tilts * top >= _LEAST_TILT]):
            return 0.0, 1.0
        heights = 1 - self._work.complement(-tilts.astype(complex)).real / self._above_zero
        bounds = np.where(heights >= 1, heights * np.exp(-tilts * top / 2), math.inf)
        best = bounds.argmin()
        return (float(tilts[best]), float(heights[best])) if bounds[best] < 1 else (0.0, 1.0)

    @lazy
    def _discontinuities(self) -> Discontinuities:
        return discontinuities(self._work, list(self._alone))

    def _inverse(self, sample: Sampler, density: bool) -> OctaveInverse:
        system = self._system
        cost = system.types**3 * math.sqrt(len(system.batch))
        most = 2 ** int(min(max(math.log2(4e8 / cost), 10), 13))  # doubling stops at about a second's work
        extra = 2 ** min(int(math.log2(1e7 / system.types**3 / (8 + len(system.batch) / 20) + 1)), 17)
        return OctaveInverse(sample, 2.0**-50, most, False, extra, 5e3 * (1 + 20 * density))

    def _transform(self, top: float, line: Line, density: bool) -> Complexes:
        system = self._system
        moved = line._replace(start=line.start - self._tilt(top)[0])
        by_part = [part.complement(moved) for part in system.parts]
        complement = self._work.complement(moved, system.mixed(by_part))
        complement -= sum(weight * (by_part[part] - density) for part, weight in self._alone.items())
        if not density:
            return complement / moved.points
        ones = np.ones(line.length)
        atomic = system.mixed(
            [lost if isinstance(part, AtomTransform) else ones for part, lost in zip(system.parts, by_part)]
        )
        return self._work.without_density(atomic) - complement
