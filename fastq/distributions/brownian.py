"""Reflected Brownian motion at time t, by the method of images.

    P(X > x) = Phi((m - x) / s) + exp(c x) Phi(-(m + x) / s),

with the centre m = start + drift t, the spread s = sqrt(variance t) and the slope c = 2 drift / variance.
"""

import math
from typing import Any

import numpy as np

from fastq._late import special
from fastq._value import lazy
from fastq.distributions.atomic import point_mass
from fastq.distributions.base import ContinuousDistribution
from fastq.distributions.tabulated import ROUNDING
from fastq.numerics.octave_inversion import around_removable
from fastq.numerics.quadrature import gauss_panels
from fastq_kernels.arrays import Complexes, Floats


class ReflectedBrownian(ContinuousDistribution):
    def __init__(self, centre: float, spread: float, slope: float) -> None:
        self._centre, self._spread, self._slope = centre, spread, slope
        self._error = ROUNDING * (4 + 4 * max(centre, 0) / spread)

    def _image(self, x: Floats) -> Floats:
        return np.exp(self._slope * x + special.log_ndtr(-(self._centre + x) / self._spread))

    def _sf(self, x: Floats) -> Floats:
        return special.ndtr((self._centre - x) / self._spread) + self._image(x)

    def _cdf(self, x: Floats) -> Floats:
        return special.ndtr((x - self._centre) / self._spread) - self._image(x)

    def _pdf(self, x: Floats) -> Floats:
        direct, mirrored = (((x + side * self._centre) / self._spread) ** 2 / 2 for side in (-1, 1))
        bells = (np.exp(-direct) + np.exp(self._slope * x - mirrored)) / (self._spread * math.sqrt(math.tau))
        return bells - self._slope * self._image(x)

    @lazy
    def _rule(self) -> tuple[Floats, Floats]:
        """Points and masses, on the scale of the free motion and on that of the boundary layer."""
        edges = self._centre + self._spread * np.arange(-40.0, 41)
        layer = min(1 / abs(self._slope or 1e-300), self._spread)
        edges = np.unique(np.concatenate([edges, 2 * layer * np.arange(400.0)]).clip(0))
        x, weights = (table.ravel() for table in gauss_panels(edges[:-1], edges[1:]))
        return x, weights * self._pdf(x)

    def _moment(self, n: int) -> float:
        return float(self._rule[0] ** n @ self._rule[1])

    def _cumulant(self, n: int) -> float:
        x, masses = self._rule
        return self._cumulant_from([1.0, *(float((x - self.mean()) ** k @ masses) for k in range(1, n + 1))])

    def _lst(self, s: Complexes) -> Complexes:
        centre, spread = self._centre, self._spread

        def shifted(k: Any, mean: float) -> Any:
            """E[exp(k Y); Y > 0] for a normal Y."""
            return np.exp(k * mean + (k * spread) ** 2 / 2 + special.log_ndtr(mean / spread + k * spread))

        def image(k: Any) -> Any:
            with np.errstate(invalid="ignore", divide="ignore"):
                return (shifted(k, -centre) - special.ndtr(-centre / spread)) / k

        k, room = self._slope - s, np.full(len(s), 1 / (spread + abs(centre)))
        mirrored = around_removable(image, k, room, np.zeros(1, complex), image(k))
        return shifted(-s, centre) + special.ndtr(-centre / spread) - s * mirrored

    def _abscissa(self) -> float:
        return math.inf


def reflected_brownian(start: float, drift: float, variance: float, t: float) -> ContinuousDistribution:
    if not variance * t:
        return point_mass(max(start + drift * t, 0.0))
    return ReflectedBrownian(start + drift * t, math.sqrt(variance * t), 2 * drift / variance)
