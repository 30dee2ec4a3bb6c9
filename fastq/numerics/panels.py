"""Functions held as polynomials on Gauss panels, with their integrals from either end and their transforms."""

import math
from collections.abc import Callable

import numpy as np

from fastq._late import special
from fastq._value import lazy
from fastq.errors import AccuracyError
from fastq.numerics.arrays import tails
from fastq.numerics.quadrature import gauss_panels, halved, integration, to_legendre
from fastq_kernels.arrays import Bools, Complexes, Floats
from fastq_kernels.numerics.panels import evaluate

ORDER = 16

_STEEPEST = 3.0
"""The most by which a logarithm may change over a panel, for the polynomial to keep every digit."""

Function = Callable[[Floats], Floats]


def nodes_of(edges: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights, a row for each panel."""
    return gauss_panels(edges[:-1], edges[1:], ORDER)


class Panels:
    """`values[panel, node]` at the Gauss nodes, of any order, between rising `edges`. Outside those it is 0.

    A third axis holds several functions. The methods that give one number for each point are for a single one.
    """

    def __init__(self, edges: Floats, values: Floats) -> None:
        self.edges, self.values, self.widths, self.order = edges, values, np.diff(edges), values.shape[1]
        self.series = series_of(values)

    @lazy
    def areas(self) -> Floats:
        return self.widths * self.series[:, 0]

    @lazy
    def total(self) -> float:
        return float(self.areas.sum())

    @classmethod
    def of(cls, function: Function, edges: Floats) -> "Panels":
        return cls(edges, function(nodes_of(edges)[0].ravel()).reshape(-1, ORDER))

    @classmethod
    def fitted(cls, function: Function, edges: Floats, least: float = 1e-40) -> "Panels":
        """Panels are halved until each is right to 1e-12 of itself, or to `least` of the integral."""
        settled, budget = 0.0, 3 * len(edges) + 2000

        def examine(left: Floats, right: Floats) -> tuple[Floats, Bools]:
            nonlocal settled, budget
            values = function(gauss_panels(left, right, ORDER)[0].ravel()).reshape(-1, ORDER)
            series, widths = series_of(values), right - left
            areas = widths * series[:, 0]
            allowed = np.maximum(1e-12 * np.abs(areas), least * abs(settled + areas.sum()))
            rough = (_misses(series, widths) > allowed) & (widths > 5e-14 * np.abs(left + right))
            budget -= int(rough.sum())
            rough &= budget >= 0
            settled += areas[~rough].sum()
            return values, rough

        left, _, values = halved(examine, edges[:-1], edges[1:], 50)
        return cls(np.append(left, edges[-1]), values)

    @lazy
    def misses(self) -> Floats:
        """An estimate of how far each panel's running integral is off."""
        return _misses(self.series, self.widths)

    def __call__(self, x: Floats) -> Floats:
        return self._at(self.series, x) * ((x >= self.edges[0]) & (x <= self.edges[-1]))

    def below(self, x: Floats) -> Floats:
        """The integral up to x."""
        return self._at(self._integrals[0], x) * (x > self.edges[0])

    def above(self, x: Floats) -> Floats:
        """The integral from x on."""
        return self._at(self._integrals[1], x) * (x < self.edges[-1])

    def transforms(self, s: complex, origin: float) -> Complexes:
        """Each panel's integral of the function times exp(-s (x - origin)), by spherical Bessel functions."""
        sign, degrees = math.copysign(1.0, s.real), np.arange(self.order)
        z = (sign * s * self.widths / 2)[:, None]
        with np.errstate(all="ignore"):
            scaled = np.sqrt(np.pi / 2 / z) * special.ive(degrees + 0.5, z) * np.exp(-1j * z.imag)
            far = (1 - degrees * (degrees + 1) / (2 * z) - (-1.0) ** degrees * np.exp(-2 * z)) / (2 * z)
            scaled = np.where(np.abs(z) > 1e8, far, np.where(np.abs(z) < 1e-17, degrees == 0, scaled))
            sums = self.widths * ((self.series * scaled) @ (-sign) ** degrees)
            starts = (self.edges[:-1] if sign > 0 else self.edges[1:]) - origin
            return np.where(sums == 0, 0, np.exp(np.log(sums) - s * starts))

    @lazy
    def _integrals(self) -> tuple[Floats, Floats]:
        below, above = (self.series @ integration(self.order, end) * self.widths[:, None] for end in (-1, 1))
        # In doubles, thousands of panels would add up their rounding.
        below[1:, 0] += np.cumsum(self.areas[:-1], dtype=np.longdouble)
        above[:, 0] += tails(self.areas)
        return below, above

    def _at(self, series: Floats, x: Floats) -> Floats:
        return evaluate(self.edges, series, np.array(x, float).ravel()).reshape(x.shape)


def series_of(values: Floats) -> Floats:
    """The Legendre coefficients, along the second axis."""
    matrix = to_legendre(values.shape[1])
    return values @ matrix if values.ndim == 2 else matrix.T @ values


def _misses(series: Floats, widths: Floats) -> Floats:
    return widths * np.abs(series[:, -2:]).sum(axis=1) / series.shape[1]


def following(logarithm: Function, edges: Floats, depth: float = 690.0) -> Floats:
    """Edges that resolve exp(logarithm) wherever it is within exp(-depth) of its one peak. The rest is dropped."""
    for _ in range(200):
        middles = (edges[:-1] + edges[1:]) / 2
        at_edges, at_middles = logarithm(edges), logarithm(middles)
        highest = np.maximum(np.maximum(at_edges[:-1], at_edges[1:]), at_middles)
        alive = highest >= highest.max() - depth
        change = np.abs(at_edges[:-1] - at_middles) + np.abs(at_edges[1:] - at_middles)
        steep = alive & ((change > _STEEPEST) | (np.abs(at_edges[:-1] + at_edges[1:] - 2 * at_middles) > 0.3))
        if not steep.any():
            kept = np.flatnonzero(alive)
            return edges[kept[0] : kept[-1] + 2]
        if len(edges) + steep.sum() > len(edges := np.union1d(edges, middles[steep])):
            break
    raise AccuracyError("This law is too narrow for its place on the axis to be resolved in double precision.")


def doublings(smallest: float, largest: float) -> Floats:
    """From `smallest` until `largest` is reached."""
    return smallest * 2.0 ** np.arange(max(math.ceil(math.log2(largest) - math.log2(smallest)), 0) + 1)
