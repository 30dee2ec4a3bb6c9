"""A waiting or sojourn time, by inverting what is left of its transform once its corners are taken out.

Far out in a light tail, the function inverted is exp(tilt t) times the sf or the pdf, which keeps relative accuracy.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import lazy, remembered
from fastq.distributions.base import ContinuousDistribution
from fastq.errors import AccuracyError
from fastq.models.semi_markov.bands import BandedInverse, octaves
from fastq.models.semi_markov.corners import corners
from fastq.models.semi_markov.delay_moments import delay_moment
from fastq.models.semi_markov.parts import AtomPart, IntegratedPart, Jumps, Line, exponential_sum
from fastq.models.semi_markov.work import Work
from fastq_kernels.arrays import Complexes, Floats

WORST_ERROR = 1e-2
_PAST_ROUNDING = 1 + 1e-12
_MOST_CORNERS = 20_000
"""In the reach of one octave."""
_LEAST_TILT, _MOST_TILT = 9, 400
"""Times an octave's top. Less would bring the contour near 0, where the transform is 0/0; more would overflow."""


class Delay(ContinuousDistribution):
    def __init__(self, work: Work) -> None:
        self._work, self._system = work, work.system

    def _moment(self, n: int) -> float:
        return self._known_moment(n)

    @remembered
    def _known_moment(self, n: int) -> float:
        return delay_moment(self._work, n)

    def _lst(self, s: Complexes) -> Complexes:
        values = np.ones(len(s), complex)
        away = np.flatnonzero(np.abs(s) * self._scale > 1e-200)
        # A quadrature suits the points that it is made for, so these go one by one.
        integrated = any(isinstance(part, IntegratedPart) for part in self._system.parts)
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
        later = np.flatnonzero(x > 1e-100 * self._scale)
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
        if (unsettled := ~(errors <= 0.05 * np.maximum(values, self._above_zero / t))).any():
            raise AccuracyError(f"The density is too rough to be found at t = {t[unsettled][0]:g}. Use cdf.")
        if (early := x < earliest).any():
            values[early] = self._early_pdf(x[early], earliest)
        return values

    def _early_pdf(self, x: Floats, earliest: float) -> Floats:
        """The height of the jump at 0, plus a negative power of x if the density has no bound."""
        places, _, steps = self._corners
        start = steps[places == 0].sum()
        if any(np.isnan(part.jumps.steps[0]) for part in self._system.parts):
            values, errors = self._invert(earliest * np.array([1, 16]), density=True)
            near, further = values - start
            if near > further > errors[0]:
                with np.errstate(divide="ignore"):
                    return start + near * (x / earliest) ** math.log(further / near, 16)
        return np.full(len(x), start)

    def _atoms(self, limit: float) -> Floats:
        places, atoms, _ = self._corners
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
        smooth = not any(part.jumps.places.any() for part in self._system.parts)
        return min(50 * self._least_error if smooth or self.error < 1e-7 else self._far_error, 0.05)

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
        return float(self._work.without_density(np.array([[law.sf(np.zeros(1))[0] for law in self._system.laws]]))[0])

    @lazy
    def _tolerance(self) -> float:
        return self._above_zero * (2e-11 + 100 * self._system.rounding)

    @lazy
    def _least_error(self) -> float:
        return 3 * self._tolerance + self._work.chain.error

    @lazy
    def _is_light(self) -> bool:
        return all(part.law.high < math.inf for part in self._system.parts if isinstance(part, IntegratedPart))

    @lazy
    def _decay(self) -> float:
        """Just under the rate at which the tail falls, or 0 if it is not known to fall exponentially."""
        if not self._is_light:
            return 0.0
        high = 64 / self._scale
        while not self._work.converges(high / 2):
            high /= 2
        low = high / 2
        for _ in range(14):
            middle = (low + high) / 2
            low, high = (middle, high) if self._work.converges(middle) else (low, middle)
        return low

    @remembered
    def _tilt(self, top: float) -> tuple[float, float]:
        """The tilt with about the best Chernoff bound in an octave, and how much it may raise the function."""
        if not (self._is_light and top > 2 * self._scale and self._work.converges(_LEAST_TILT / top)):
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
            values[active] = fall * (smooth + self._from_corners(top, now, density))
            errors[active] = fall * error
        return values, errors

    @lazy
    def _corners(self) -> Jumps:
        return corners(self._work)

    @remembered
    def _corners_near(self, top: float, density: bool) -> Jumps:
        """Those that would disturb an octave's series, as the tilted function has them."""
        places, atoms, steps = self._corners
        near = np.flatnonzero((places > top / 8) & (places < 1.5 * top))
        if len(near) > _MOST_CORNERS:
            weights = atoms[near] + 1e-4 * top * np.abs(steps[near])
            near = np.sort(near[np.argsort(-weights, kind="stable")[:_MOST_CORNERS]])
        tilt = self._tilt(top)[0]
        places, atoms, growth = places[near], atoms[near] * (not density), np.exp(tilt * places[near])
        return Jumps(places, growth * atoms, growth * (steps[near] + tilt * atoms))

    def _from_corners(self, top: float, t: Floats, density: bool) -> Floats:
        """Their part of the pdf or the sf. A step c at x stands for c (t - x) exp(-(t - x) / top) in the cdf."""
        places, atoms, steps = self._corners_near(top, density)
        grown, reached = steps * np.exp(places / top), np.searchsorted(places, t * _PAST_ROUNDING, "right")
        mass, slope, offset = (np.append(0, np.cumsum(row))[reached] for row in (atoms, grown, grown * places))
        ramps, fading = slope * t - offset, np.exp(-t / top)
        return (slope - ramps / top) * fading if density else -mass - ramps * fading

    def _inverse(self, density: bool) -> BandedInverse:
        system = self._system
        cost = system.types**3 * math.sqrt(len(system.batch))
        most = 2 ** int(np.clip(math.log2(4e8 / cost), 10, 13))  # doubling stops at about a second's work
        return BandedInverse(lambda top, line: self._smooth_transform(top, line, density)[None], 2.0**-50, most)

    @lazy
    def _tail(self) -> BandedInverse:
        return self._inverse(density=False)

    @lazy
    def _density(self) -> BandedInverse:
        return self._inverse(density=True)

    def _smooth_transform(self, top: float, line: Line, density: bool) -> Complexes:
        system, s = self._system, line.points
        places, atoms, steps = self._corners_near(top, density)
        ramps = exponential_sum(places, steps, line, 0) / (s + 1 / top) ** 2
        moved = line._replace(start=line.start - self._tilt(top)[0])
        complement = self._work.complement(moved)
        if not density:
            return complement / moved.points + exponential_sum(places[atoms > 0], atoms[atoms > 0], line, 0) / s + ramps
        ones = np.ones(len(s))
        atomic = system.mixed([part.complement(moved) if isinstance(part, AtomPart) else ones for part in system.parts])
        return self._work.without_density(atomic) - complement - s * ramps
