"""Weighted sums of complex exponentials: transforms of atoms and of quadrature rules, and Fourier series."""

import math

import numpy as np

from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.jit import kernel, subkernel

_BLOCK = 64


@subkernel
def _remainder(y: complex, order: int) -> complex:
    """exp(-y), 1 - exp(-y) or exp(-y) - 1 + y, each without cancellation."""
    if order and abs(y.real) + abs(y.imag) < 0.5:
        term = total = y if order == 1 else y * y * 0.5
        k = order
        while abs(term.real) + abs(term.imag) > 1e-17 * (abs(total.real) + abs(total.imag)):
            k += 1
            term *= y * (-1 / k)
            total += term
        return total
    value = math.exp(-y.real) * complex(math.cos(y.imag), -math.sin(y.imag)) if y.real < 700 else 0j
    return value if order == 0 else 1 - value if order == 1 else value - 1 + y


@kernel
def sum_at(first: int, stop: int, x: Floats, weights: Floats, s: Complexes, order: int, out: Complexes) -> None:
    """For a range of k, the weighted sum of exp(-y), 1 - exp(-y) or exp(-y) - 1 + y, by `order`, at y = s[k] x."""
    for k in range(first, stop):
        total = lost = 0j
        for i in range(len(x)):
            term = weights[i] * _remainder(s[k] * x[i], order) - lost
            summed = total + term
            lost, total = (summed - total) - term, summed
        out[k] = total


@kernel
def sum_on_line(
    first: int, stop: int, x: Floats, weights: Floats, start: complex, step: float, order: int, out: Floats
) -> None:
    """As `sum_at` for order 0 or 1, at s = start + i k step, but over a range of x, and added to out[(real, imag), k].

    Each exponential is the one before, turned. The number of points must be a multiple of 64.
    """
    real, imag = np.empty(_BLOCK), np.empty(_BLOCK)
    sums_real, sums_imag = np.zeros(out.shape[1]), np.zeros(out.shape[1])
    sign = 1.0 if order else -1.0
    for i in range(first, stop):
        turn, turned = _remainder(1j * step * x[i], 1), 0j
        for k in range(_BLOCK):
            real[k], imag[k] = turned.real, turned.imag
            turned += turn - turned * turn
        value = weights[i] * _remainder(start * x[i], order)
        term = sign * weights[i] * _remainder(start * x[i], 0)
        for block in range(0, out.shape[1], _BLOCK):
            for k in range(_BLOCK):
                place = np.uint64(block + k)
                sums_real[place] += value.real + (term.real * real[k] - term.imag * imag[k])
                sums_imag[place] += value.imag + (term.real * imag[k] + term.imag * real[k])
            value += term * turned
            term -= term * turned
        if i % _BLOCK == 0 or i == stop - 1:  # short sums round less
            for k in range(out.shape[1]):
                out[0, k] += sums_real[k]
                out[1, k] += sums_imag[k]
                sums_real[k] = sums_imag[k] = 0.0


@kernel
def sum_series(first: int, stop: int, terms: Complexes, rows: Ints, angles: Floats, out: Complexes) -> None:
    """out[i, j] is the sum over k of terms[rows[i], k, j] exp(i k angles[i]), for j = 0, 1 and a range of i."""
    for i in range(first, stop):
        turn = complex(math.cos(angles[i]), math.sin(angles[i]))
        one = other = 0j
        for k in range(terms.shape[1] - 1, -1, -1):
            one = one * turn + terms[rows[i], k, 0]
            other = other * turn + terms[rows[i], k, 1]
        out[i, 0], out[i, 1] = one, other


@kernel
def spread_moments(x: Floats, weights: Floats, width: float, damping: float, order: int, out: Floats) -> float:
    """Add weight times offset^k to out[k, cell], damped as at the cell's centre. Cells wrap round, `width` apart.

    At order 1, the cell at 0 adds nothing for k = 0, where 1 - exp(-y) is 0. Returns the weight of all the others.
    """
    moments = np.zeros(len(out))
    total, lost, i = 0.0, 0.0, 0
    while i < len(x):
        cell = np.floor(x[i] / width + 0.5)
        while i < len(x) and np.floor(x[i] / width + 0.5) == cell:
            offset, term = x[i] / width - cell, weights[i]
            for k in range(len(out)):
                moments[k] += term
                term *= offset
            i += 1
        if order and cell == 0:
            moments[0] = 0.0
        summed = total + (moments[0] - lost)
        lost, total = (summed - total) - (moments[0] - lost), summed
        factor, place = math.exp(-damping * width * cell), int(min(cell, 2.0**62)) % out.shape[1]
        for k in range(len(out)):
            out[k, place] += factor * moments[k]
            moments[k] = 0.0
    return total
