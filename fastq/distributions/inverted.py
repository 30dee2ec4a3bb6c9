"""A law on t >= 0, with no atom, that is known by its Laplace transform."""

import math

import numpy as np

from fastq.distributions.base import ContinuousDistribution
from fastq.errors import AccuracyError
from fastq.inversion import Transform, euler
from fastq_kernels.arrays import Complexes, Floats

EULER_ERROR = 1e-9
"""The most that Euler's rule may still be changing when its value is taken."""

_PROBES = np.array([0.1, 0.3, 1.0, 3.0, 10.0])
_TIMES_AT_ONCE = 4096


class InvertedDistribution(ContinuousDistribution):
    """A subclass gives `_lst` and `_moment`. Accuracy is absolute, so far quantiles are refused."""

    _error = EULER_ERROR
    """What the probes in `_estimate_error` cannot see."""

    def _invert(self, transform: Transform, t: Floats, scale: Floats) -> Floats:
        """The inverse at positive times, where it is of the order of `scale` at most."""
        values, change = euler(transform, t, EULER_ERROR / 5 * scale, most_terms=2560)
        if (unsettled := ~(change <= EULER_ERROR * scale)).any():
            raise AccuracyError(f"The inversion of this law's transform has not settled at t = {t[unsettled][0]:g}.")
        return values

    def _in_blocks(self, transform: Transform, t: Floats, scale: Floats) -> Floats:
        blocks = [slice(start, start + _TIMES_AT_ONCE) for start in range(0, len(t), _TIMES_AT_ONCE)]
        return np.concatenate([np.empty(0), *(self._invert(transform, t[block], scale[block]) for block in blocks)])

    def _cdf(self, x: Floats) -> Floats:
        return self._tail(x, upper=False)

    def _sf(self, x: Floats) -> Floats:
        return self._tail(x, upper=True)

    def _tail(self, x: Floats, upper: bool) -> Floats:
        """Invert whichever of cdf and sf is the smaller, so that the other's aliasing does not swamp it."""
        mean = self.mean()
        early, late = (x > 1e-100 * mean) & (x < mean), (x >= mean) & (x < 1e12 * mean)
        small = np.zeros(len(x))
        small[early] = self._in_blocks(lambda s: self._lst(s) / s, x[early], np.ones(early.sum()))
        small[late] = self._in_blocks(lambda s: (1 - self._lst(s)) / s, x[late], np.ones(late.sum()))
        return np.where((x >= mean) == upper, small, 1 - small)

    def _pdf(self, x: Floats) -> Floats:
        t = np.clip(x, self._earliest(), 1e12 * self.mean())
        return self._in_blocks(self._lst, t, 1 / t)

    def _moment_by_circle(self, n: int, clear: float) -> float:
        """Cauchy's formula, for a transform with no singularity within `clear` of 0."""
        radius, count = clear * max(0.5, 1 - 2 / n), 48 + 20 * n * (n > 4) + 2 * n
        turns: Complexes = np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)
        terms = self._lst(turns * complex(-radius)) * turns**-n
        if not terms.mean().real > 1e-7 * np.abs(terms).max():
            raise AccuracyError(f"Moment {n} of this law is lost to rounding.")
        return math.factorial(n) * float(terms.mean().real) / radius**n

    def _earliest(self) -> float:
        """A time so early that the density there is that at 0."""
        return 1e-11 * self.mean()

    def _second_lst(self, s: Complexes) -> Complexes:
        """The transform at another resolution, if it has one."""
        return self._lst(s)

    def _estimate_error(self) -> float:
        """Invert again, on a contour moved to the right."""
        times = _PROBES * self.mean()
        again = [
            np.e * self._invert(lambda s, t=t: self._second_lst(s + 1 / t) / (s + 1 / t), np.array([t]), np.ones(1))[0]  # type: ignore[misc]
            for t in times
        ]
        return self._error + 2 * float(np.abs(self._cdf(times) - again).max())

    def _least_tail(self) -> float:
        return 50 * self.error
