"""Tails of a bell-shaped law by Bromwich's integral, on vertical lines through saddle points.

    P(X > x) = 1 / (2 pi i) times the integral over Re s = tilt > 0 of exp(K(s) - s x) / s ds,

with K the cumulant function and K'(tilt) near x, which gives the relative accuracy that `inversion` lacks.
"""

import math
from collections.abc import Callable

import numpy as np

from fastq_kernels.arrays import Complexes, Floats

_PERIOD = 60.0  # tilted standard deviations
_HIGHEST_WAVE = 36.0
_POINTS_AT_ONCE = 2048


class SaddlepointInverse:
    """`centred` is log E[exp(s (X - mean))] off the real axis, and `spread` the standard deviation at a real tilt.

    Each line serves the points within a few standard deviations of its tilted mean, so accuracy is relative out to
    tails of exp(-depths), on the left and on the right.
    """

    def __init__(
        self,
        mean: float,
        centred: Callable[[Complexes], Complexes],
        spread: Callable[[float], float],
        depths: tuple[float, float],
    ) -> None:
        self._mean, self._centred, self._std = mean, centred, spread(0.0)
        lines = []
        for side, depth in zip((-1, 1), depths):
            tilt = side / self._std
            for _ in range(64):
                std = spread(tilt)
                near = complex(centred(np.array([tilt + 1e-4j / std]))[0])
                centre = near.imag * std / 1e-4
                lines.append((tilt, near.real, centre, std))
                if tilt * centre - near.real > depth:
                    break
                tilt += side * 2 / std
        self._lines = np.array(sorted(lines))
        tilts, heights = self._lines[:, :2].T
        self._crossings = np.diff(heights) / np.diff(tilts)

    def tail(self, x: Floats, upper: bool) -> Floats:
        lines = np.searchsorted(self._crossings, x - self._mean)
        small = self._sums(x, lines, True)
        return np.where((self._lines[lines, 0] > 0) == upper, small, 1 - small)

    def density(self, x: Floats) -> Floats:
        return self._sums(x, np.searchsorted(self._crossings, x - self._mean), False)

    def error(self) -> float:
        """The cdf from the left and the sf from the right should add up to 1."""
        x = self._mean + self._std * np.array([-0.5, 0.0, 0.5])
        right = np.full(3, np.searchsorted(self._lines[:, 0], 0.0))
        miss = np.abs(self._sums(x, right, True) + self._sums(x, right - 1, True) - 1).max()
        return 4 * float(miss) + 1e-15 * (2 + self._mean / self._std)

    def _sums(self, x: Floats, lines: np.ndarray, tail: bool) -> Floats:
        """The midpoint rule along each point's line."""
        values = np.zeros(len(x))
        for line in np.unique(lines):
            tilt, height, centre, std = self._lines[line]
            spacing = 2 * math.pi / (_PERIOD * std)
            s = tilt + 1j * np.arange(spacing / 2, _HIGHEST_WAVE / std, spacing)
            terms = np.exp(self._centred(s) - height) * (spacing / math.pi) / (s * np.sign(tilt) if tail else 1)
            counts = np.abs(terms) > 1e-18 * abs(terms[0])
            waves, terms = s.imag[counts], terms[counts]
            served = np.flatnonzero((lines == line) & (np.abs(x - self._mean - centre) < _PERIOD * std / 2))
            for start in range(0, len(served), _POINTS_AT_ONCE):
                places = served[start : start + _POINTS_AT_ONCE]
                offsets = x[places] - self._mean
                sums = (np.exp(-1j * np.outer(offsets, waves)) * terms).real.sum(axis=1)
                values[places] = sums * np.exp(height - tilt * offsets)
        return np.maximum(values, 0.0)
