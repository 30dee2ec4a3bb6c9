"""The stationary law of reflected Brownian motion in a quadrant, by the kernel method, with or without skew symmetry.

With g(x, y) the free motion's exponent, F the joint transform, and F_0(y) and F_1(x) those of the two boundary
measures, the basic adjoint relationship is

    -g(x, y) F(x, y) = (x - push y) F_0(y) + y F_1(x).

On the ellipse g = 0 that is a reflection equation in the ellipse's angle. Its solution is a product of double-sine
functions, here called E.
"""

import math

import numpy as np

from fastq._value import remembered
from fastq.distributions.inverted import InvertedDistribution
from fastq.inversion import Transform, talbot
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.solvers.brownian import wedge_integral

_STEP = 2 * math.pi / 72
_MIDPOINTS = _STEP * (np.arange(12_000) + 0.5)
_SMALL_CIRCLE = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)


class _Boundary:
    """scale E(p, w) E(q, w) / (its value at x = 0), where x = centre - radius cos(w)."""

    def __init__(self, angles: tuple[float, float], beta: float, centre: float, radius: float, scale: float) -> None:
        self._centre, self._radius = centre, radius
        self._poles: list[float] = []
        self._zeros: list[float] = []
        central = []
        for p in angles:  # E(p, w) is E(p + 2 beta, w) / (cos w - cos(p + beta)), and has an integral near p = pi
            while p < math.pi - beta:
                self._poles.append(math.cos(p + beta))
                p += 2 * beta
            while p > math.pi + beta:
                self._zeros.append(math.cos(p - beta))
                p -= 2 * beta
            central.append(math.pi - p)
        s, widest = _MIDPOINTS, max(map(abs, central))
        self._decay = math.pi + beta - widest
        rising = sum(-np.sign(c) * np.exp((abs(c) - widest) * s) * np.expm1(-2 * abs(c) * s) for c in central)
        self._weights = 2 * rising / (s * np.expm1(-2 * math.pi * s) * np.expm1(-2 * beta * s))
        self._log_scale = 0j
        self._log_scale = math.log(scale) - self._log(np.zeros(1, complex))[0]

    def _log(self, x: Complexes) -> Complexes:
        cosine = (self._centre - x) / self._radius
        logs = wedge_integral(self._weights, self._decay, _STEP, np.arccos(cosine)) + self._log_scale
        for sign, places in ((1, self._zeros), (-1, self._poles)):
            for place in places:
                logs += sign * np.log(cosine - place)
        return logs

    def __call__(self, x: Complexes) -> Complexes:
        return np.exp(self._log(x))


class WedgeLaw(InvertedDistribution):
    """Node 1's length or, with `total`, the sum of both, divided by `unit`."""

    def __init__(
        self, drift: Floats, covariance: Floats, push: float, idling: Floats, total: bool, unit: float = 1.0
    ) -> None:
        (first, mixed), (_, second) = covariance
        x_centre, y_centre = centre = -np.linalg.solve(covariance, drift)
        size = -(drift @ centre) / (first * second - mixed**2)
        x_radius, y_radius = math.sqrt(size * second), math.sqrt(size * first)
        beta = math.acos(-mixed / math.sqrt(first * second))

        def angle(x: float, y: float) -> float:
            cosine = (y_centre - y) / y_radius
            return math.atan2(((x_centre - x) / x_radius - math.cos(beta) * cosine) / math.sin(beta), cosine) % math.tau

        crossing = 2 * idling[1] / (push**2 * first + 2 * push * mixed + second)
        w0, w1 = angle(0, 0), angle(push * crossing, crossing)
        self._first = _Boundary((w1 - beta, w0 + beta), beta, y_centre, y_radius, idling[0])
        self._second = _Boundary((w0, w1), beta, x_centre, x_radius, idling[1]) if total else None
        self._push, self._idling, self._unit = push, idling[1], unit
        self._slope: float = covariance.sum() / 2 if total else second / 2
        self._level: float = drift.sum() if total else drift[1]
        self._zero = zero = -self._level / self._slope

        nearest = min(w1, w0 + 2 * beta, math.pi)
        self._singular = crossing if nearest == w1 else y_centre - y_radius * math.cos(nearest)
        if total:
            self._singular = min(self._singular, x_centre - x_radius * math.cos(min(w0 + beta, math.pi)))
            if zero > 0 and angle(zero, zero) > math.pi:
                self._singular = min(self._singular, zero)
        self._error = 3e-12 + 4e-15 * max(x_radius, y_radius) / self._singular

    def _exponential_mean(self, z: Complexes) -> Complexes:
        if self._second is None:
            above = self._push * self._first(z) - self._idling
        else:
            above = (self._push - 1) * self._first(z) - self._second(z)
        return above / (self._slope * z + self._level)

    def _lst(self, s: Complexes) -> Complexes:
        z = -s / self._unit
        room = self._singular - self._zero
        # The denominator's zero cancels against one of the numerator, so near it take the mean over a circle.
        near = np.abs(z - self._zero) < 0.04 * room
        values = np.empty(len(z), complex)
        values[~near] = self._exponential_mean(z[~near])
        if near.any():
            ring = z[near, None] + 0.1 * room * _SMALL_CIRCLE
            values[near] = self._exponential_mean(ring.ravel()).reshape(ring.shape).mean(axis=1)
        return values

    def _invert(self, transform: Transform, t: Floats, scale: Floats) -> Floats:
        """Every singularity is on the negative real axis, which is Talbot's best case."""
        return talbot(transform, t)

    @remembered
    def _moment(self, n: int) -> float:
        return self._moment_by_circle(n, self._abscissa())

    def _abscissa(self) -> float:
        return self._singular * self._unit
