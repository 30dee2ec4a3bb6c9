"""A waiting or sojourn time, by inverting what is left of its transform once its corners are taken out."""

import math

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions.base import ContinuousDistribution
from fastq.errors import AccuracyError
from fastq.models.semi_markov.bands import BandedInverse, octaves
from fastq.models.semi_markov.corners import corners
from fastq.models.semi_markov.parts import AtomPart, IntegratedPart, Jumps, Line, exponential_sum
from fastq.models.semi_markov.work import Work
from fastq_kernels.arrays import Complexes, Floats

WORST_ERROR = 1e-2
_PAST_ROUNDING = 1 + 1e-12
_MOST_CORNERS = 50_000
"""In the reach of one octave."""


class Delay(ContinuousDistribution):
    def __init__(self, work: Work) -> None:
        self._work, self._system = work, work.system

    def _moment(self, n: int) -> float:
        value, doubt = self._by_series(n)
        if doubt <= 1e-10 * value or math.isnan(value):
            return value
        # Types that rarely change put a root near 0, whose powers amplify rounding in the series.
        if (on_circle := self._by_contour(n)) is not None:
            return on_circle
        if not doubt <= 1e-6 * value:
            raise AccuracyError(
                f"The types change too rarely for moment {n} to be found with service times like these."
            )
        return value

    @remembered
    def _by_series(self, n: int) -> tuple[float, float]:
        return self._work.moment(n)

    def _by_contour(self, n: int) -> float | None:
        """Cauchy's formula, where the tail is light enough for the transform to be analytic around 0."""
        system = self._system
        if any(part.law.high == math.inf for part in system.parts if isinstance(part, IntegratedPart)):
            return None
        radius = 64 / self._scale
        while not self._work.converges(1.3 * radius):
            radius /= 1.3
        turns = np.exp(1j * np.pi * np.arange(0.5, 160) / 160)
        terms = -self._work.complement(-radius * turns) / turns**n
        mean = float(terms.real.mean())
        return math.factorial(n) * mean / radius**n if mean > 1e-7 * np.abs(terms).max() else None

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
        values = np.full(len(t), math.inf)
        values[finite] = self._lst(-t[finite] + 0j).real
        return values

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _sf(self, x: Floats) -> Floats:
        values = np.full(len(x), self._above_zero)
        later = np.flatnonzero(x > 1e-100 * self._scale)
        t = np.minimum(x[later], 1e100 * self._scale)
        smooth, errors = self._tail.invert(t, self._tolerance)
        if (errors > self._least_error).any() and (unsettled := ~(errors <= self.error)).any():
            raise AccuracyError(f"The inversion of this law's transform has not settled at t = {t[unsettled][0]:g}.")
        found = smooth - self._from_corners(t, density=False)
        values[later] = np.where(
            found > np.minimum(errors, self._tolerance) / 8, np.minimum(found, self._above_zero), 0
        )
        return values

    def _pdf(self, x: Floats) -> Floats:
        bounded = not any(np.isnan(part.jumps.steps[0]) and part.law.low == 0 for part in self._system.parts)
        places, _, steps = self._corners
        values = np.full(len(x), steps[places == 0].sum())
        later = np.flatnonzero(x > 1e-7 * self._span[0] if bounded else x >= 0)
        t = np.clip(x[later], 1e-14 * self._span[0], 1e100 * self._scale)
        for top, active in octaves(t):
            smooth, errors = self._density.invert(t[active], 100 * self._tolerance / top)
            found = values[later[active]] = smooth + self._from_corners(t[active], density=True)
            if (unsettled := ~(errors <= 0.05 * np.maximum(found, self._above_zero / top))).any():
                raise AccuracyError(
                    f"The density is too rough to be found at t = {t[active][unsettled][0]:g}. Use cdf."
                )
        return values

    def _atoms(self, limit: float) -> Floats:
        places, atoms, _ = self._corners
        return places[(atoms > 0) & (places <= limit)]

    def _least_tail(self) -> float:
        return min(50 * self._least_error if self.error < 1e-7 else self._far_error, 0.05)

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
        while top < late or (easy < 2 and top < 2**20 * late):
            error, settled_at_once = self._tail.worst(top, self._tolerance)
            errors.append((top, error))
            top, easy = 2 * top, (easy + 1) * settled_at_once
        return errors

    @lazy
    def _span(self) -> tuple[float, float]:
        """The times between which single services and batches leave their mark."""
        landmarks = np.concatenate([[self._scale], *(part.landmarks for part in self._system.parts)])
        tasks = np.count_nonzero(self._system.batch_tails > 1e-9)
        return max(landmarks.min(), 1e-9 * self._scale), max(landmarks.max(), self._scale * tasks)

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
    def _corners(self) -> Jumps:
        return corners(self._work)

    @remembered
    def _corners_near(self, top: float) -> Jumps:
        """Those that would disturb an octave's series."""
        places, atoms, steps = self._corners
        near = np.flatnonzero((places > top / 8) & (places < 1.5 * top))
        if len(near) > _MOST_CORNERS:
            near = np.sort(
                near[np.argsort(-atoms[near] - 1e-4 * top * np.abs(steps[near]), kind="stable")[:_MOST_CORNERS]]
            )
        return Jumps(places[near], atoms[near], steps[near])

    def _from_corners(self, t: Floats, density: bool) -> Floats:
        """Their part of the cdf or the pdf. A step c at x stands for c (t - x) exp(-(t - x) / top) in the cdf."""
        values = np.empty(len(t))
        for top, active in octaves(t):
            places, atoms, steps = self._corners_near(top)
            grown, now = steps * np.exp(places / top), t[active]
            reached = np.searchsorted(places, now * _PAST_ROUNDING, "right")
            mass, slope, offset = (np.append(0, np.cumsum(row))[reached] for row in (atoms, grown, grown * places))
            ramps, fading = slope * now - offset, np.exp(-now / top)
            values[active] = (slope - ramps / top) * fading if density else mass + ramps * fading
        return values

    def _ramps(self, top: float, line: Line) -> Complexes:
        places, _, steps = self._corners_near(top)
        return exponential_sum(places, steps, line, 0) / (line.points + 1 / top) ** 2

    def _inverse(self, density: bool) -> BandedInverse:
        system = self._system
        # Doubling stops at about a second's work.
        cost = system.types**3 * math.sqrt(len(system.batch))
        most = 2 ** int(np.clip(math.log2(4e8 / cost), 10, 13))
        return BandedInverse(self._density_transform if density else self._tail_transform, 2.0**-50, most)

    @lazy
    def _tail(self) -> BandedInverse:
        return self._inverse(density=False)

    @lazy
    def _density(self) -> BandedInverse:
        return self._inverse(density=True)

    def _tail_transform(self, top: float, line: Line) -> Complexes:
        places, atoms, _ = self._corners_near(top)
        complement = self._work.complement(line) + exponential_sum(places, atoms, line, 0)
        return (complement / line.points + self._ramps(top, line))[None]

    def _density_transform(self, top: float, line: Line) -> Complexes:
        system, ones = self._system, np.ones(line.length)
        atomic = system.mixed([part.complement(line) if isinstance(part, AtomPart) else ones for part in system.parts])
        return (
            self._work.without_density(atomic) - self._work.complement(line) - line.points * self._ramps(top, line)
        )[None]
