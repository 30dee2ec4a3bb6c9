"""Service densities on equal panels that they all share. A function of time is its values at the Gauss nodes.

Unlike a `Grid`, this needs no quadrature of its own for each law, so the densities must be smooth on every panel.
"""

import math
from functools import cache
from typing import cast

import numpy as np
from numpy.polynomial import chebyshev, legendre

from fastq._value import lazy
from fastq.laws import DurationLaw
from fastq.laws.durations import ContinuousDuration
from fastq.models.bulk_service.grid import toeplitz
from fastq.numerics.arrays import tails
from fastq.numerics.budget import in_slices
from fastq.numerics.quadrature import to_legendre, unit_rule
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.solvers import poisson_bulk

ORDER = 16


class Densities:
    """values[panel, node, law] of the laws, as far as `end`."""

    def __init__(self, laws: list[DurationLaw], width: float, end: float) -> None:
        self.width, self.panels = width, math.ceil(end / width * (1 - 1e-12))
        self.times, self.weights = self.nodes(self.panels), unit_rule(ORDER)[1] * width
        times = self.times.ravel()
        with np.errstate(all="ignore"):
            values = np.array([_density(law, times) for law in laws]).T.reshape(self.panels, ORDER, -1)
        values = np.where(values * width > 1e-100, values, 0.0)
        totals = (self.weights @ values).sum(axis=0)
        self.errors = misses(values).sum(axis=0) * width / ORDER + np.abs(totals - 1)
        """For each law, about the largest error of the cdf that its polynomials give."""
        self.values = values / np.maximum(totals, 1e-100)

    def nodes(self, panels: int) -> Floats:
        return (np.arange(panels)[:, None] + unit_rule(ORDER)[0]) * self.width

    @lazy
    def masses(self) -> Floats:
        """[time, law]."""
        return (self.values * self.weights[:, None]).reshape(self.times.size, -1)

    def beyond(self, values: Floats) -> Floats:
        """[panel, node]: the integral from each time on. It is `sweep`'s, so at a light load their errors cancel."""
        return (values * self.weights) @ _downhill() + tails(values @ self.weights)[:, None]

    def integrated(self, values: Floats) -> Floats:
        """[panel, node]: the integral from 0."""
        return self.beyond(values[::-1, ::-1])[::-1, ::-1]

    def delayed(self, values: Floats) -> Floats:
        """E g(y - S) for each column g of values[panel, node, column], on `least_lag` more panels."""
        panels, lags = len(values), min(len(values), self._shift.shape[1] // ORDER)
        padded = np.concatenate([np.zeros((lags - 1, *values.shape[1:])), values])
        windows = np.ndarray((panels, lags * ORDER, values.shape[2]), float, padded, 0, padded.strides)
        out = np.zeros((self.least_lag + panels, *values.shape[1:]))
        np.matmul(self._shift[:, -lags * ORDER :], windows, out=out[self.least_lag :])
        return out

    @lazy
    def _lags(self) -> Ints:
        """The panels in which the first law, that of S, has mass."""
        return np.flatnonzero(self.values[:, :, 0] @ self.weights > 1e-17)

    @property
    def least_lag(self) -> int:
        return int(self._lags[0])

    @lazy
    def _shift(self) -> Floats:
        """The blocks of `toeplitz` side by side, the longest lag first, from values to values."""
        masses = self.values[self._lags[0] : self._lags[-1] + 1, :, 0] * self.weights
        blocks = _legendre_values() @ toeplitz(masses, ORDER) @ to_legendre(ORDER).T
        return blocks[::-1].transpose(1, 0, 2).reshape(ORDER, -1)

    def sweep(self, rows: Floats, rate: float) -> None:
        """Turn each of rows[m, panel, node] from m = 1 on into the g with g - g' / rate = that row + the g before.

        The method is Galerkin's, from the last panel down.
        """
        upwind, (outflow, inflow) = _upwind(), lagrange(np.array([0.0, 1.0]))
        inverse = np.linalg.inv(upwind + np.diag(rate * self.weights))
        step = np.ascontiguousarray((inverse * (rate * self.weights)).T), inverse @ inflow, outflow
        in_slices(poisson_bulk.sweep_panels, len(rows) - 1, rows[0].size * ORDER, rows, *step)


def misses(values: Floats) -> Floats:
    """[panel, column]: the size of the two highest Legendre terms of values[panel, node, column]."""
    return np.abs(to_legendre(ORDER)[:, -2:].T @ values).sum(axis=1) / 2


def lagrange(places: Floats) -> Floats:
    """[..., node]: the weight of each node's value at these places of a panel of width 1."""
    angles = np.arccos(np.minimum(np.maximum(2 * places - 1, -1.0), 1.0))
    return np.cos(angles[..., None] * np.arange(ORDER)) @ _to_chebyshev()


def _density(law: DurationLaw, times: Floats) -> Floats:
    (weight, first), *rest = cast("list[tuple[float, ContinuousDuration]]", law.parts)
    return sum((share * part.pdf(times) for share, part in rest), weight * first.pdf(times))


@cache
def _to_chebyshev() -> Floats:
    return np.linalg.inv(chebyshev.chebvander(2 * unit_rule(ORDER)[0] - 1, ORDER - 1)).astype(np.float64)


@cache
def _legendre_values() -> Floats:
    return legendre.legvander(2 * unit_rule(ORDER)[0] - 1, ORDER - 1).astype(np.float64)


@cache
def _upwind() -> Floats:
    """[i, j]: the integral of l_i' l_j, plus l_i(0) l_j(0), for the Lagrange polynomials l."""
    slopes = 2 * _legendre_values()[:, :-1] @ legendre.legder(to_legendre(ORDER).T)
    first = lagrange(np.zeros(1))
    return slopes.T * unit_rule(ORDER)[1] + first.T @ first


@cache
def _downhill() -> Floats:
    return np.linalg.inv(_upwind()).T.astype(np.float64)
