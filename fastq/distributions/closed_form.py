"""Continuous laws that are known in closed form."""

import math

import numpy as np

from fastq._late import special
from fastq.distributions.atomic import point_mass
from fastq.distributions.base import ContinuousDistribution
from fastq.distributions.tabulated import ROUNDING
from fastq.numerics.moments import raw_from_cumulants
from fastq_kernels.arrays import Complexes, Floats


class GammaDistribution(ContinuousDistribution):
    def __init__(self, shape: float, scale: float) -> None:
        self._shape, self._scale = shape, scale
        self._error = 4 * ROUNDING * math.sqrt(1 + shape)  # what rounding the scale does to the cdf

    def _cdf(self, x: Floats) -> Floats:
        return special.gammainc(self._shape, x / self._scale)

    def _sf(self, x: Floats) -> Floats:
        return special.gammaincc(self._shape, x / self._scale)

    def _pdf(self, x: Floats) -> Floats:
        y = x / self._scale
        return np.exp(special.xlogy(self._shape - 1, y) - y - math.lgamma(self._shape)) / self._scale

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return self._scale * (special.gammainccinv if upper else special.gammaincinv)(self._shape, levels)

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.gamma(self._shape, self._scale, size)

    def _moment(self, n: int) -> float:
        return math.prod((self._shape + k) * self._scale for k in range(n))

    def _var(self) -> float:
        return self._cumulant(2)

    def _cumulant(self, n: int) -> float:
        return math.factorial(n - 1) * self._shape * self._scale**n

    def _lst(self, s: Complexes) -> Complexes:
        return np.exp(-self._shape * special.log1p(s * self._scale))

    def _abscissa(self) -> float:
        return 1 / self._scale


class ExponentialDistribution(GammaDistribution):
    """The usual heavy-traffic limit, without the cost of loading special functions."""

    def __init__(self, mean: float) -> None:
        super().__init__(1.0, mean)

    def _cdf(self, x: Floats) -> Floats:
        return -np.expm1(-x / self._scale)

    def _sf(self, x: Floats) -> Floats:
        return np.exp(-x / self._scale)

    def _pdf(self, x: Floats) -> Floats:
        return self._sf(x) / self._scale

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return -self._scale * (np.log(levels) if upper else np.log1p(-levels))

    def _lst(self, s: Complexes) -> Complexes:
        return 1 / (1 + s * self._scale)


class NormalDistribution(ContinuousDistribution):
    _low = -math.inf

    def __init__(self, mean: float, std: float) -> None:
        self._mean, self._std = mean, std
        self._error = ROUNDING * (1 + abs(mean) / std)

    def _cdf(self, x: Floats) -> Floats:
        return special.ndtr((x - self._mean) / self._std)

    def _sf(self, x: Floats) -> Floats:
        return special.ndtr((self._mean - x) / self._std)

    def _log_sf(self, x: Floats) -> Floats:
        return special.log_ndtr((self._mean - x) / self._std)

    def _log_density(self, x: Floats) -> Floats:
        return -(((x - self._mean) / self._std) ** 2) / 2 - math.log(self._std * math.sqrt(2 * math.pi))

    def _pdf(self, x: Floats) -> Floats:
        return np.exp(-(((x - self._mean) / self._std) ** 2) / 2) / (self._std * math.sqrt(2 * math.pi))

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return self._mean + (-self._std if upper else self._std) * special.ndtri(levels)

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.normal(self._mean, self._std, size)

    def _moment(self, n: int) -> float:
        return raw_from_cumulants([0.0, self._mean, self._std**2, *[0.0] * n])[n]

    def _var(self) -> float:
        return self._std**2

    def _cumulant(self, n: int) -> float:
        return 0.0

    def _lst(self, s: Complexes) -> Complexes:
        return np.exp(-s * self._mean + (s * self._std) ** 2 / 2)

    def _abscissa(self) -> float:
        return math.inf


def exponential(mean: float) -> ContinuousDistribution:
    """The exponential law, or a point mass if its mean is 0."""
    return ExponentialDistribution(mean) if mean else point_mass(0.0)


def normal(mean: float, var: float) -> ContinuousDistribution:
    """The normal law, or a point mass if its variance is 0."""
    return NormalDistribution(mean, math.sqrt(var)) if var > 0 else point_mass(mean)
