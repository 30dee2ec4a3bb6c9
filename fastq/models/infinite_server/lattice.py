"""The batch limit X = sum of q(age), on lattices that grow finer towards each whole number, where mass piles up.

A batch is nearly gone if q <= c, and nearly whole if 1 - q <= c. When every batch is one or the other,

    X = K + V - U,

with K the number that are nearly whole, U the sum of their 1 - q, and V the sum of the others' q. That event holds
all the detail finer than c, so it is solved again on a lattice in proportion to c, for c falling by sixteenths.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastq._value import remembered
from fastq.errors import AccuracyError
from fastq.laws.durations import ContinuousDuration
from fastq.laws.quadrature import panel_edges
from fastq.laws.transforms import accurate_sf
from fastq.models.infinite_server.survival_integrals import SurvivalIntegrals
from fastq.numerics.quadrature import gauss_panels
from fastq_kernels.arrays import Floats

REACH = 64
"""The cells of one lattice, on each side of a whole number, that the next takes over."""

_RATIO = 16
_CELLS = 2 * REACH * _RATIO
_WIDTH = 16
"""Of a table, in units of c."""
_SMALLEST = 1e-290
_NEGLIGIBLE = 1e-7


def shared(places: Floats, weights: Floats, cells: int) -> Floats:
    """Each weight split between the whole numbers on either side of its place, which keeps the mean."""
    below = np.minimum(places.astype(np.int64), cells - 1)
    rates = np.bincount(below, weights * (below + 1 - places), cells + 1).astype(float)
    return rates + np.bincount(below + 1, weights * (places - below), cells + 1)


class _Scale(NamedTuple):
    """Places in units of c and their rates, for batches nearly gone and nearly whole, and the rate of the rest."""

    gone: Floats
    whole: Floats
    between: float


class Piles:
    def __init__(self, ages: SurvivalIntegrals, cells: int, empty: float) -> None:
        """`cells` is the number in a unit of the lattice that this refines, and `empty` the atom at 0."""
        self._ages, self._first, self._empty = ages, 2 * REACH / cells, empty

    def near_zero(self, x: Floats, density: bool) -> Floats:
        """The cdf or the pdf, for x from 0 to REACH cells."""
        values = np.full(len(x), self._empty * (not density))
        for level, c in self._levels(0):
            if not (inside := (x > 0) & (x <= c / 2)).any():
                break
            values[inside] = self._read(level, 0, _CELLS, x[inside], density)
        return values

    def correction(self, k: int, offsets: Floats, density: bool) -> Floats:
        """What the finer lattices add to the cdf or the pdf at k + offsets, for k >= 1."""
        values = np.zeros(len(offsets))
        for level, c in self._levels(k):
            if not (inside := np.abs(offsets) <= c / 2).any() or (density and c < 1e-16):
                break
            fine, coarse = (self._read(level, k, n, offsets[inside], density) for n in (_CELLS, _CELLS // _RATIO))
            values[inside] += fine - coarse
        return values

    def low_quantile(self, chance: float) -> float:
        """For a chance above the atom that is reached within REACH cells."""
        knots, cdf = self._table(0, 0, _CELLS)
        for level, c in self._levels(0):
            knots, cdf = self._table(level, 0, _CELLS)
            if np.interp(c / 2 / _RATIO, knots, cdf) < chance:
                break
        return float(np.interp(chance, cdf, knots))

    def error(self, wholes: list[int]) -> float:
        """What lattices half as fine change, where each of the first few is the finest."""
        changes = [0.0]
        for k in wholes:
            for level, c in self._levels(k):
                if level > 3:
                    break
                x = c * np.linspace(1 / 2 / _RATIO, 1 / 2, 200) * np.array([[1], [-1]])[: 1 + (k > 0)]
                fine, half = (self._read(level, k, n, x.ravel(), False) for n in (_CELLS, _CELLS // 2))
                changes.append(float(np.abs(fine - half).max()))
        return 4 * max(changes) + _NEGLIGIBLE

    def _levels(self, k: int) -> Iterator[tuple[int, float]]:
        """Each with its c, until no mass is left to place."""
        level, c = 0, self._first
        while True:
            yield level, c
            if (left := self._mass(level, k) - self._empty * (k == 0)) < _NEGLIGIBLE * (1 if k else 1e-6):
                return
            if (c := c / _RATIO) < _SMALLEST:
                if left > 1e-5:
                    raise AccuracyError(f"The batch limit has mass {left:.1g} closer to {k} than a float can tell.")
                return
            level += 1

    def _mass(self, level: int, k: int) -> float:
        scale = self._scale(level)
        whole = float(scale.whole[1].sum())
        return math.exp(k * math.log(whole or 1e-300) - whole - scale.between - math.lgamma(k + 1))

    @remembered
    def _scale(self, level: int) -> _Scale:
        service, c = self._ages.service, self._first / _RATIO**level
        chances = c * np.arange(1, _CELLS + 1) / _CELLS
        with np.errstate(all="ignore"):
            parts = [(weight, part) for weight, part in service.parts if isinstance(part, ContinuousDuration)]
            extra = [ends(chances / weight) for weight, part in parts for ends in (part.ppf, part.isf)]
            depth = 45 - int(math.log2(c))
            edges = panel_edges(service, extra=np.concatenate([[0.0], *extra]), cut=self._ages.t, depth=depth)
            ages, weights = (rows.ravel() for rows in gauss_panels(edges[:-1], edges[1:], 4))
            stays, gone = accurate_sf(service, ages) / c, np.fmax(service.cdf(ages), 0.0) / c
        weights = weights * self._ages.rate.long_run
        old, young = stays <= 1, gone <= 1
        between = float(weights[~(old | young)].sum())
        return _Scale(np.array([stays[old], weights[old]]), np.array([gone[young], weights[young]]), between)

    @remembered
    def _table(self, level: int, k: int, cells: int) -> tuple[Floats, Floats]:
        """Offsets halfway between those of the lattice, and there P(K = k, V - U <= offset, nothing between)."""
        scale, size = self._scale(level), _WIDTH * cells
        gone, whole = (shared(places * cells, rates, cells) for places, rates in (scale.gone, scale.whole))
        gone[0] = 0.0
        spectrum = np.exp(np.fft.rfft(gone, size) - gone.sum())
        if k and whole.any():
            spectrum *= np.fft.rfft(whole / whole.sum(), size).conj() ** k
        start = -size // 2 if k else 0
        cdf = np.cumsum(np.maximum(np.roll(np.fft.irfft(spectrum, size), -start), 0.0)) * self._mass(level, k)
        steps = np.arange(start, start + size)
        knots, cdf = (steps + 0.5)[np.abs(steps) < cells], cdf[np.abs(steps) < cells]
        if not k:
            knots, cdf = np.append(0.0, knots), np.append(self._empty, np.maximum(cdf, self._empty))
        return knots * (self._first / _RATIO**level / cells), cdf

    def _read(self, level: int, k: int, cells: int, x: Floats, density: bool) -> Floats:
        knots, cdf = self._table(level, k, cells)
        if density:
            return np.interp(x, (knots[1:] + knots[:-1]) / 2, np.diff(cdf)) / (knots[-1] - knots[-2])
        return np.interp(x, knots, cdf)
