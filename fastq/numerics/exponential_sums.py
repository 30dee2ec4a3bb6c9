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
_ANGLES = np.pi * (np.arange(_NODES)[::-1] + 0.5) / _NODES
_SHARES = (1 + np.cos(_ANGLES)) / 2
"""Where the Chebyshev points lie in a panel."""
_MOST_POWERS = 2**16
"""At once, so that they stay in the cache."""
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
    on_panels = panel_weights(x, weights, edges)
    used = np.flatnonzero(on_panels.any(axis=1))
    return (edges[used, None] + np.diff(edges)[used, None] * _SHARES).ravel(), on_panels[used].ravel()


def panel_weights(x: Floats, weights: Floats, edges: Floats) -> Floats:
    """[panel, Chebyshev point]: weights that give the same sum of any function that is a polynomial on each panel."""
    owners = np.searchsorted(edges[1:-1], x)
    used, firsts = np.unique(owners, return_index=True)
    places = (x - edges[owners]) / (np.diff(edges) / 2)[owners] - 1
    earlier, latest, moments = weights, weights * places, np.zeros((_NODES, len(edges) - 1))
    moments[0, used] = np.add.reduceat(weights, firsts) / 2
    for row in moments[1:]:
        row[used] = np.add.reduceat(latest, firsts)
        earlier, latest = latest, 2 * places * latest - earlier
    return moments.T @ np.cos(np.outer(np.arange(_NODES), _ANGLES)) * (2 / _NODES)


def sums_on_panels(weights: Floats, width: float, s: Complexes) -> Complexes:
    """The sum of `panel_weights` times exp(-s x), for equal panels from 0. It takes one matrix product."""
    sums, block = np.empty(len(s), complex), max(_MOST_POWERS // len(weights), 1)
    for start in range(0, len(s), block):
        steps = -width * s[start : start + block]
        powers = np.empty((len(weights), len(steps)), complex)
        powers[0], filled = 1.0, 1
        while filled < len(powers):  # by doubling, since a running product would pile up rounding
            more = min(filled, len(powers) - filled)
            np.multiply(powers[:more], np.exp(filled * steps), out=powers[filled : filled + more])
            filled += more
        by_point = (weights.T @ powers.view(float)).view(complex)
        sums[start : start + block] = (by_point * np.exp(np.outer(_SHARES, steps))).sum(axis=0)
    return sums
