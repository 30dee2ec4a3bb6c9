"""The generalised Dickman law: the sum of exp(-age) over Poisson arrivals of rate theta.

Its density solves the delay equation x f(x) = theta P(x - 1 < X <= x), taken by the method of steps. For a large theta,
log E[exp(s X)] = theta times the integral from 0 to 1 of (exp(s u) - 1) / u du is inverted instead.
"""

import math
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from fastq._late import special
from fastq.laws.quadrature import gauss_panels, to_legendre, unit_rule
from fastq.models.infinite_server.saddlepoint import SaddlepointInverse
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
        densities, masses = [], []
        for k in range(1, 400):
            x = k + offsets
            growth = (x / k) ** theta
            risen = growth * _running(theta * rest / (x * growth))
            densities.append(theta * (rest + risen) / x)
            rest = _running(densities[-1], from_right=True)
            masses.append(densities[-1] @ unit_rule(_ORDER)[1] * np.diff(_EDGES))
            if k > theta and masses[-1].sum() < 1e-280:
                break
        self._series = np.concatenate(densities) @ to_legendre(_ORDER)
        self._below = np.cumsum(np.append(first, masses).astype(np.longdouble)).astype(float)
        self._above = np.cumsum(np.append(masses, 0.0)[::-1].astype(np.longdouble))[::-1].astype(float)
        self._end = 1 + len(masses)

    def error(self) -> float:
        return 2 * abs(float(self._below[-1]) - 1) + 4e-15

    def _locate(self, x: Floats) -> tuple[np.ndarray, Floats, Floats]:
        """For x above 1: the panel, its width, and the place in it from -1 to 1."""
        x = np.minimum(x, self._end)
        whole = np.ceil(x) - 1
        part = np.searchsorted(_EDGES, x - whole) - 1
        width = np.diff(_EDGES)[part]
        return (whole.astype(int) - 1) * (len(_EDGES) - 1) + part, width, 2 * (x - whole - _EDGES[part]) / width - 1

    def density(self, x: Floats) -> Floats:
        panel, _, place = self._locate(x)
        return legendre.legval(place, self._series[panel].T, tensor=False) * (x < self._end)

    def tail(self, x: Floats, upper: bool) -> Floats:
        panel, width, place = self._locate(x)
        primitive = legendre.legint(self._series[panel].T, lbnd=1 if upper else -1)
        part = legendre.legval(place, primitive, tensor=False) * width / 2
        return (self._above[panel + 1] - part) * (x < self._end) if upper else self._below[panel] + part


def _running(values: Floats, from_right: bool = False) -> Floats:
    """The integral over the unit interval up to each node, or from each node on."""
    widths = np.diff(_EDGES)
    if from_right:
        values, widths = values[::-1, ::-1], widths[::-1]
    whole = values @ unit_rule(_ORDER)[1] * widths
    running = values @ _integration_matrix() * widths[:, None] + np.append(0.0, np.cumsum(whole[:-1]))[:, None]
    return running[::-1, ::-1] if from_right else running


@cache
def _integration_matrix() -> Floats:
    primitives = legendre.legint(to_legendre(_ORDER).T, lbnd=-1)
    return legendre.legval(2 * unit_rule(_ORDER)[0] - 1, primitives) / 2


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
