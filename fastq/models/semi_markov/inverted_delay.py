"""A delay, by Fourier-series inversion of its transform, once the discontinuities are taken out.

integral of exp(-s t) P(T > t) dt = (1 - E[exp(-s T)]) / s
"""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions.base import ContinuousDistribution
from fastq.errors import AccuracyError
from fastq.laws.transforms import Discontinuities, accurate_sf
from fastq.numerics.exponential_sums import exponential_terms
from fastq.numerics.octave_inversion import Line, OctaveInverse, Sampler, octaves
from fastq_kernels.arrays import Complexes, Floats

WORST_ERROR = 1e-2
_PAST_ROUNDING = 1 + 1e-12
_MOST_DISCONTINUITIES = 200_000
"""In the reach of one octave."""


class InvertedDelay(ContinuousDistribution):
    """A subclass gives these attributes, lazily where they are work, and the abstract methods."""

    _parts: Any
    """The `DurationTransform`s of the services."""
    _scale: Any
    """A mean service."""
    _span: Any
    """The times between which single services and batches leave their mark."""
    _above_zero: Any
    _tolerance: Any
    _least_error: Any
    _discontinuities: Any
    _alone: Any = {}  # noqa: RUF012
    """The chance that the delay is just one of the parts, for each whose shape is too sharp for a Fourier series."""

    @abstractmethod
    def _inverse(self, sample: Sampler, density: bool) -> OctaveInverse: ...

    @abstractmethod
    def _transform(self, top: float, line: Line, density: bool) -> Complexes:
        """Of the sf or the pdf, tilted, and without the terms of `_alone`."""

    def _tilt(self, top: float) -> tuple[float, float]:
        """The t of exp(t x), by which an octave's function is multiplied, and how much that may raise it."""
        return 0.0, 1.0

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
        means = [part.law.mean for part in self._parts if part.law.mean]
        earliest = 1e-7 * min(self._scale, *means)  # rounding swamps a density at earlier times
        t = np.clip(x, earliest, 1e100 * self._scale)
        values, errors = self._invert(t, density=True)
        with np.errstate(all="ignore"):
            own = sum(weight * self._parts[part].law.pdf(x) for part, weight in self._alone.items())
        if (unsettled := ~(errors <= 0.05 * np.maximum(values + own, self._above_zero / t))).any():
            raise AccuracyError(f"The density is too rough to be found at t = {t[unsettled][0]:g}. Use cdf.")
        if (early := x < earliest).any():
            values[early] = self._early_pdf(x[early], earliest)
        return values + own

    def _early_pdf(self, x: Floats, earliest: float) -> Floats:
        """The height of the jump at 0, plus a negative power of x if the density has no bound."""
        places, _, steps = self._discontinuities
        start = steps[places == 0].sum()
        if any(np.isnan(part.jumps.steps[0]) for part in self._parts):
            values, errors = self._invert(earliest * np.array([1, 16]), density=True)
            near, further = values - start
            if near > further > errors[0]:
                with np.errstate(divide="ignore"):
                    return start + near * (x / earliest) ** math.log(further / near, 16)
        return np.full(len(x), start)

    def _least_tail(self) -> float:
        smooth = self._is_smooth and not self._alone
        return min(50 * self._least_error if smooth or self.error < 1e-7 else self._far_error, 0.05)

    @lazy
    def _is_smooth(self) -> bool:
        """Whether the law can have no atom or kink after 0."""
        return not any(part.jumps.places.any() for part in self._parts)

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
            values += sum(weight * accurate_sf(self._parts[part].law, t) for part, weight in self._alone.items())
        return values, errors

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

    @lazy
    def _tail(self) -> OctaveInverse:
        return self._inverse(partial(self._samples, False), density=False)

    @lazy
    def _density(self) -> OctaveInverse:
        return self._inverse(partial(self._samples, True), density=True)

    def _samples(self, density: bool, top: float, line: Line) -> Complexes:
        smooth, s = self._transform(top, line, density), line.points
        if not self._is_smooth:
            places, atoms, steps = self._discontinuities_near(top, density)
            ramps = exponential_terms(places, steps, line, 0) / (s + 1 / top) ** 2
            masses = exponential_terms(places[atoms > 0], atoms[atoms > 0], line, 0)
            smooth = smooth - s * ramps if density else smooth + masses / s + ramps
        return smooth[None]
