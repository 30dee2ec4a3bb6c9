"""The generalised Dickman law: the sum of exp(-age) over Poisson arrivals of rate theta.

Its density solves the delay equation x f(x) = theta P(x - 1 < X <= x), taken by the method of steps. For a large theta,
log E[exp(s X)] = theta times the integral from 0 to 1 of (exp(s u) - 1) / u du is inverted instead.
"""

import math
from functools import partial

import numpy as np

from fastq._late import special
from fastq.models.infinite_server.saddlepoint import SaddlepointInverse
from fastq.numerics.panels import Panels
from fastq.numerics.quadrature import gauss_panels, partial_weights, unit_rule
from fastq_kernels.arrays import Complexes, Floats

LARGEST_DELAYED = 20.0

_ORDER = 20
_EDGES = np.concatenate([[0.0], 0.5 ** np.arange(52, 0, -1), [0.75, 1.0]])
"""Within a unit interval. The density is singular just to the right of each whole number."""


def log_first_mass(theta: float) -> float:
    """log P(X <= 1). Up to there the cdf is that times x^theta."""
    return -np.euler_gamma * theta - float(special.gammaln(1 + theta)) if theta > 1e-2 else _small_log_mass(theta)


def _small_log_mass(theta: float) -> float:
    """The terms of first order cancel."""
    return -sum(float(special.zeta(k)) * (-theta) ** k / k for k in range(2, 12))


class DelayedDickman:
    """From x f(x) = theta P(x - 1 < X <= x), one unit interval at a time.

    With R(x) the mass from x - 1 to the interval's start k, the mass G(x) from k to x solves x G' = theta (R + G), so
    G = x^theta times the integral of theta R / x^(theta + 1). Nothing is subtracted, and the delay maps nodes to nodes.
    """

    def __init__(self, theta: float) -> None:
        offsets, _ = gauss_panels(_EDGES[:-1], _EDGES[1:], _ORDER)
        first = math.exp(log_first_mass(theta))
        rest = first * -np.expm1(theta * np.log(offsets))
        densities = []
        for k in range(1, 400):
            x = k + offsets
            growth = (x / k) ** theta
            risen = growth * _running(theta * rest / (x * growth))
            densities.append(theta * (rest + risen) / x)
            rest = _running(densities[-1], from_right=True)
            if k > theta and rest[0, 0] < 1e-280:
                break
        edges = np.append(np.add.outer(np.arange(1.0, k + 1), _EDGES[:-1]), k + 1)
        self._first, self.density = first, Panels(edges, np.concatenate(densities))

    def error(self) -> float:
        return 2 * abs(self._first + self.density.total - 1) + 4e-15

    def tail(self, x: Floats, upper: bool) -> Floats:
        """For x above 1."""
        return self.density.above(x) if upper else self._first + self.density.below(x)


def _running(values: Floats, from_right: bool = False) -> Floats:
    """The integral over the unit interval up to each node, or from each node on."""
    widths = np.diff(_EDGES)
    if from_right:
        values, widths = values[::-1, ::-1], widths[::-1]
    whole = values @ unit_rule(_ORDER)[1] * widths
    running = values @ partial_weights(_ORDER, -1) * widths[:, None] + np.append(0.0, np.cumsum(whole[:-1]))[:, None]
    return running[::-1, ::-1] if from_right else running


def inverted_dickman(theta: float) -> SaddlepointInverse:
    """For a theta so large that the characteristic function dies out quickly."""
    depths = min(-log_first_mass(theta), 650.0), 650.0
    return SaddlepointInverse(theta, partial(_centred, theta), partial(_spread, theta), depths)


def _centred(theta: float, s: Complexes) -> Complexes:
    """theta times the sum over k >= 2 of s^k / (k k!)."""
    series = np.zeros(len(s), complex)
    small = np.where(np.abs(s) < 2, s, 0)
    for k in range(30, 1, -1):
        series = (series + 1 / k) * small / k
    closed = -np.euler_gamma - np.log(-s) - special.exp1(-s) - s
    return np.where(np.abs(s) < 2, series * small, closed).astype(complex) * theta


def _spread(theta: float, s: float) -> float:
    return math.sqrt(theta * ((1 + (s - 1) * math.exp(s)) / s**2 if abs(s) > 1e-3 else 0.5 + s / 3))
