"""A waiting or sojourn time, by Fourier-series inversion of its transform, once the discontinuities are taken out.

    integral of exp(-s t) P(T > t) dt = (1 - E[exp(-s T)]) / s,

with the transform from `workload`. Far out in a light tail, the function inverted is exp(tilt t) times the sf or the
pdf, which keeps relative accuracy.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import lazy, remembered
from fastq.distributions.base import ContinuousDistribution
from fastq.errors import AccuracyError
from fastq.laws.durations import OpaqueDuration
from fastq.laws.transforms import AtomTransform, Discontinuities, DurationTransform, IntegratedTransform, accurate_sf
from fastq.models.semi_markov.delay_moments import delay_moment
from fastq.models.semi_markov.discontinuities import discontinuities
from fastq.models.semi_markov.workload import Workload
from fastq.numerics.exponential_sums import exponential_terms
from fastq.numerics.octave_inversion import Line, OctaveInverse, octaves
from fastq_kernels.arrays import Complexes, Floats

WORST_ERROR = 1e-2
_PAST_ROUNDING = 1 + 1e-12
_MOST_DISCONTINUITIES = 200_000
"""In the reach of one octave."""
_LEAST_TILT, _MOST_TILT = 9, 400
"""Times an octave's top. Less would bring the contour near 0, where the transform is 0/0; more would overflow."""


def _is_sharp(part: DurationTransform) -> bool:
    law = part.law
    if isinstance(part, AtomTransform):
        return False
    return isinstance(law, OpaqueDuration) or law.var < (0.1 * law.mean) ** 2


class Delay(ContinuousDistribution):
    def __init__(self, work: Workload) -> None:
        self._work, self._system = work, work.system
        self._cuts = work.system.cuts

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

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _sf(self, x: Floats) -> Floats:
        values = np.full(len(x), self._above_zero)
        later = (x > 1e-100 * self._scale).nonzero()[0]
        if not len(later):
            return values
        found, errors = self._invert(x[later], density=False)
        if (errors > self._least_error).any() and (unsettled := ~(errors <= self.error)).any():
            t = x[later][unsettled][0]
            raise AccuracyError(f"The inversion of this law's transform has not settled at t = {t:g}.")
        values[later] = np.where(found > np.minimum(errors, self._tolerance) / 8, np.minimum(found, values[later]), 0)
        return values

    def _pdf(self, x: Floats) -> Floats:
        means = [part.law.mean for part in self._system.parts if part.law.mean]
        earliest = 1e-7 * min(self._scale, *means)  # rounding swamps a density at earlier times
        t = np.clip(x, earliest, 1e100 * self._scale)
        values, errors = self._invert(t, density=True)
        with np.errstate(all="ignore"):
            own = sum(weight * self._system.parts[part].law.pdf(x) for part, weight in self._alone.items())
        if (unsettled := ~(errors <= 0.05 * np.maximum(values + own, self._above_zero / t))).any():
            raise AccuracyError(f"The density is too rough to be found at t = {t[unsettled][0]:g}. Use cdf.")
        if (early := x < earliest).any():
            values[early] = self._early_pdf(x[early], earliest)
        return values + own

    def _early_pdf(self, x: Floats, earliest: float) -> Floats:
        """The height of the jump at 0, plus a negative power of x if the density has no bound."""
        places, _, steps = self._discontinuities
        start = steps[places == 0].sum()
        if any(np.isnan(part.jumps.steps[0]) for part in self._system.parts):
            values, errors = self._invert(earliest * np.array([1, 16]), density=True)
            near, further = values - start
            if near > further > errors[0]:
                with np.errstate(divide="ignore"):
                    return start + near * (x / earliest) ** math.log(further / near, 16)
        return np.full(len(x), start)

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

    def _least_tail(self) -> float:
        smooth = self._is_smooth and not self._alone
        return min(50 * self._least_error if smooth or self.error < 1e-7 else self._far_error, 0.05)

    @lazy
    def _is_smooth(self) -> bool:
        """Whether the law can have no atom or kink after 0."""
        return not any(part.jumps.places.any() for part in self._system.parts)

    @lazy
    def _far_error(self) -> float:
        """The least tail that is well above the error of the octaves that it may fall in."""
        tops, errors = np.array(self._errors_by_octave).T
        unsafe = self._sf(tops) < 50 * errors
        return 50 * max(errors[unsafe].max(initial=0.0), self._least_error)

    def _estimate_error(self) -> float:
        error = self._least_error + max(error for _, error in self._errors_by_octave)
        if not error < WORST_ERROR:
            raise AccuracyError(f"The inversion of this law's transform is only good to {error:.1e}. Use simulate().")
        return error

    @lazy
    def _errors_by_octave(self) -> list[tuple[float, float]]:
        """From the shortest services on, until the law has been smooth for a while past the longest batches."""
        early, late = self._span
        top, errors, easy = 2.0 ** math.floor(math.log2(early)), [], 0
        while top < 2 * late or (easy < 2 and top < 2**20 * late):
            tilt, height = self._tilt(top)
            if tilt and height * math.exp(-tilt * top / 2) < self._tolerance:  # the sf itself is under any error
                break
            error, settled_at_once = self._tail.worst(top, self._tolerance * height, tilt * top)
            errors.append((top, error))
            top, easy = 2 * top, (easy + 1) * settled_at_once
        return errors or [(top, 0.0)]

    @lazy
    def _span(self) -> tuple[float, float]:
        """The times between which single services and batches leave their mark."""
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
        """The chance that the delay is just one service, by each part whose shape is too sharp for a Fourier series.

        Those terms are taken out of the transform, and added back from the part's own sf.
        """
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

    def _invert(self, t: Floats, density: bool) -> tuple[Floats, Floats]:
        """The sf or the pdf at positive times, and the error of each value."""
        t = np.minimum(t, 1e100 * self._scale)
        values, errors = np.empty((2, len(t)))
        for top, active in octaves(t):
            (tilt, height), now = self._tilt(top), t[active]
            tolerance = self._tolerance * height * (100 / top if density else 1)
            smooth, error = (self._density if density else self._tail).invert(now, tolerance)
            fall = np.exp(-tilt * now)
            values[active] = fall * (smooth + (0 if self._is_smooth else self._from_discontinuities(top, now, density)))
            errors[active] = fall * error
        if self._alone and not density:
            values += sum(weight * accurate_sf(self._system.parts[part].law, t) for part, weight in self._alone.items())
        return values, errors

    @lazy
    def _discontinuities(self) -> Discontinuities:
        return discontinuities(self._work, list(self._alone))

    @remembered
    def _discontinuities_near(self, top: float, density: bool) -> Discontinuities:
        """Those that would disturb an octave's series, as the tilted function has them."""
        places, atoms, steps = self._discontinuities
        near = np.flatnonzero((places > top / 8) & (places < 1.5 * top))
        if len(near) > _MOST_DISCONTINUITIES:
            weights = atoms[near] + 1e-4 * top * np.abs(steps[near])
            near = np.sort(near[np.argpartition(-weights, _MOST_DISCONTINUITIES)[:_MOST_DISCONTINUITIES]])
        tilt = self._tilt(top)[0]
        places, atoms, growth = places[near], atoms[near] * (not density), np.exp(tilt * places[near])
        return Discontinuities(places, growth * atoms, growth * (steps[near] + tilt * atoms))

    def _from_discontinuities(self, top: float, t: Floats, density: bool) -> Floats:
        """Their part of the pdf or the sf. A step c at x stands for c (t - x) exp(-(t - x) / top) in the cdf."""
        places, atoms, steps = self._discontinuities_near(top, density)
        grown, reached = steps * np.exp(places / top), np.searchsorted(places, t * _PAST_ROUNDING, "right")
        mass, slope, offset = (np.append(0, np.cumsum(row))[reached] for row in (atoms, grown, grown * places))
        ramps, fading = slope * t - offset, np.exp(-t / top)
        return (slope - ramps / top) * fading if density else -mass - ramps * fading

    def _inverse(self, density: bool) -> OctaveInverse:
        system = self._system
        cost = system.types**3 * math.sqrt(len(system.batch))
        most = 2 ** int(min(max(math.log2(4e8 / cost), 10), 13))  # doubling stops at about a second's work
        extra = 2 ** min(int(math.log2(1e7 / system.types**3 / (8 + len(system.batch) / 20) + 1)), 17)
        return OctaveInverse(partial(self._samples, density), 2.0**-50, most, False, extra, 5e3 * (1 + 20 * density))

    @lazy
    def _tail(self) -> OctaveInverse:
        return self._inverse(density=False)

    @lazy
    def _density(self) -> OctaveInverse:
        return self._inverse(density=True)

    def _samples(self, density: bool, top: float, line: Line) -> Complexes:
        return self._smooth_transform(top, line, density)[None]

    def _smooth_transform(self, top: float, line: Line, density: bool) -> Complexes:
        system, s = self._system, line.points
        ramps = masses = np.zeros(1, complex)
        if not self._is_smooth:
            places, atoms, steps = self._discontinuities_near(top, density)
            ramps = exponential_terms(places, steps, line, 0) / (s + 1 / top) ** 2
            masses = exponential_terms(places[atoms > 0], atoms[atoms > 0], line, 0)
        moved = line._replace(start=line.start - self._tilt(top)[0])
        by_part = [part.complement(moved) for part in system.parts]
        complement = self._work.complement(moved, system.mixed(by_part))
        complement -= sum(weight * (by_part[part] - density) for part, weight in self._alone.items())
        if not density:
            return complement / moved.points + masses / s + ramps
        ones = np.ones(len(s))
        atomic = system.mixed(
            [lost if isinstance(part, AtomTransform) else ones for part, lost in zip(system.parts, by_part)]
        )
        return self._work.without_density(atomic) - complement - s * ramps
