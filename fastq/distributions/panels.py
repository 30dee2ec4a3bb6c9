"""Functions held as polynomials on Gauss panels, with their integrals from either end and their transforms."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from fastq._late import special
from fastq._value import lazy
from fastq.errors import AccuracyError
from fastq.laws.quadrature import gauss_panels, to_legendre
from fastq.numerics.arrays import tails
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics.panels import evaluate

ORDER = 16

_STEEPEST = 3.0
"""The most by which a logarithm may change over a panel, for the polynomial to keep every digit."""

Function = Callable[[Floats], Floats]


def nodes_of(edges: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights, a row for each panel."""
    return gauss_panels(edges[:-1], edges[1:], ORDER)


class Panels:
    """`values[panel, node]` between strictly rising `edges`. Outside those the function is 0."""

    def __init__(self, edges: Floats, values: Floats) -> None:
        self.edges, self.values, self.widths = edges, values, np.diff(edges)
        self.series = values @ to_legendre(ORDER)
        self.areas = self.widths * self.series[:, 0]
        self.total = float(self.areas.sum())

    @classmethod
    def of(cls, function: Function, edges: Floats) -> "Panels":
        return cls(edges, function(nodes_of(edges)[0].ravel()).reshape(-1, ORDER))

    @classmethod
    def fitted(cls, function: Function, edges: Floats, least: float = 1e-40) -> "Panels":
        """Panels are halved until each is right to 1e-12 of itself, or to `least` of the integral."""
        panels, most = cls.of(function, edges), 4 * len(edges) + 2000
        for _ in range(50):
            edges, middles = panels.edges, panels.edges[:-1] + panels.widths / 2
            rough = panels.misses > np.maximum(1e-12 * np.abs(panels.areas), least * abs(panels.total))
            places = np.flatnonzero(rough & (panels.widths > 1e-13 * np.abs(middles)))
            if not len(places) or len(edges) + len(places) > most:
                break
            ends = np.array([edges[places], middles[places], edges[places + 1]])
            x = gauss_panels(ends[:2].ravel(), ends[1:].ravel(), ORDER)[0]
            (left, right), values = function(x.ravel()).reshape(2, -1, ORDER), panels.values.copy()
            values[places] = left
            panels = cls(np.insert(edges, places + 1, ends[1]), np.insert(values, places + 1, right, axis=0))
        return panels

    @lazy
    def misses(self) -> Floats:
        """An estimate of how far each panel's running integral is off."""
        return self.widths * np.abs(self.series[:, -2:]).sum(axis=1) / ORDER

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
        sign, degrees = math.copysign(1.0, s.real), np.arange(ORDER)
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
        below, above = (self.series @ _integration(end) * self.widths[:, None] for end in (-1, 1))
        below[1:, 0] += np.cumsum(self.areas[:-1])
        above[:, 0] += tails(self.areas)
        return below, above

    def _at(self, series: Floats, x: Floats) -> Floats:
        return evaluate(self.edges, series, np.array(x, float).ravel()).reshape(x.shape)


@cache
def _integration(end: int) -> Floats:
    """From a series on a panel of width 1 to that of its integral between x and one end."""
    return np.asarray(np.polynomial.legendre.legint(np.eye(ORDER), lbnd=end, scl=-end / 2, axis=1), np.float64)


def partial_weights() -> Floats:
    """[i, j] is the weight of node j in the integral from the start of a panel of width 1 to its node i."""
    at_nodes = np.polynomial.legendre.legvander(2 * nodes_of(np.arange(2.0))[0][0] - 1, ORDER)
    return at_nodes @ (to_legendre(ORDER) @ _integration(-1)).T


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
