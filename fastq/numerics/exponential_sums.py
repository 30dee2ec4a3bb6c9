"""Sums of w exp(-s x) over many x, at many s."""

import math

import numpy as np

from fastq._late import fft
from fastq.numerics.budget import in_slices
from fastq.numerics.octave_inversion import Line
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics import exponential_sums

_TAYLOR_TERMS = 22
_NODES = 22
PANEL_PHASE = 6.0
"""The most that |s| times a panel's width may be, for `compressed` to keep every digit."""


def exponential_terms(x: Floats, weights: Floats, s: Complexes | Line, order: int) -> Complexes:
    """The weighted sum of exp(-y), 1 - exp(-y) or exp(-y) - 1 + y, by `order`, at y = s x."""
    x, weights = np.array(x), np.array(weights)
    if not isinstance(s, Line):
        out = np.empty(len(s), complex)
        in_slices(exponential_sums.sum_at, len(s), 100 * len(x), x, weights, np.array(s), order, out)
        return out
    cells = 2 ** math.ceil(math.log2(2 * abs(s.start + 1j * s.step * s.length) / s.step) - 1e-3)
    if len(x) * (s.length + 450) > 260 * cells + 4e5:
        return _by_cells(x, weights, s, order, cells)
    sums = np.zeros((2, s.length))
    in_slices(exponential_sums.sum_on_line, len(x), s.length + 500, x, weights, s.start, s.step, order, sums)
    return sums[0] + 1j * sums[1]


def _by_cells(x: Floats, weights: Floats, line: Line, order: int, cells: int) -> Complexes:
    """Each x is a point of a grid plus an offset. Each term of the Taylor series in the offset is one FFT."""
    width, first = 2 * math.pi / line.step / cells, round(line.start.imag / line.step)
    moments = np.zeros((_TAYLOR_TERMS, cells))
    total = exponential_sums.spread_moments(x, weights, width, line.start.real, order, moments)
    steps, sums = -width * line.points, np.zeros(line.length, complex)
    for k in reversed(range(_TAYLOR_TERMS)):
        sums *= steps * (1 / (k + 1))
        sums += fft.rfft(moments[k])[first : first + line.length]
    return np.asarray(total - sums if order else sums, np.complex128)


def compressed(x: Floats, weights: Floats, panels: int) -> tuple[Floats, Floats]:
    """Chebyshev points on equal panels up to the last of the rising x, and weights that give the same sums.

    The first panel is halved again and again, so that 1 - exp(-s x) keeps its relative accuracy.
    """
    edges = x[-1] / panels * np.concatenate([[0.0], 0.5 ** np.arange(40, 0, -1), np.arange(1, panels + 1)])
    owners = np.searchsorted(edges[1:-1], x)
    used, firsts = np.unique(owners, return_index=True)
    halves = np.diff(edges) / 2
    places = (x - edges[owners]) / halves[owners] - 1
    earlier, latest, moments = weights, weights * places, [np.add.reduceat(weights, firsts) / 2]
    for _ in range(1, _NODES):
        moments.append(np.add.reduceat(latest, firsts))
        earlier, latest = latest, 2 * places * latest - earlier
    angles = np.pi * (np.arange(_NODES)[::-1] + 0.5) / _NODES
    points = edges[used, None] + halves[used, None] * (1 + np.cos(angles))
    return points.ravel(), (np.transpose(moments) @ np.cos(np.outer(np.arange(_NODES), angles))).ravel() * (2 / _NODES)
