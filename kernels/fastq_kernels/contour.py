"""The joint transform of the sojourn times in two geometric nodes, by roots and contour integrals (Bor's thesis).

Node 1's generating function, in the length at node 0 and the tasks ahead, has unknown boundary terms. The roots in
the unit disk fix them, at each point z of a circle. Integrals round that circle and round one for node 0 then average
over the geometric lengths.
"""

import cmath
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.jit import inlined, kernel, subkernel
from fastq_kernels.roots import WORK_ROWS, aberth


class Circle(NamedTuple):
    """What a node needs at each point of its circle."""

    shifts: Complexes
    """The total departure rate less its generating function."""
    exits: Complexes
    """[point, tasks behind]: the generating function, in the tasks ahead, of the rate of leaving in a full batch."""
    weights: Complexes
    """[point, k]: summed against a series f, they give (1 - rho) times the sum of rho^l f[k + l]."""


class Tandem(NamedTuple):
    """Rates are indexed by size."""

    first: Circle
    last: Circle
    arrivals: Floats
    special: Floats
    departures: Floats
    moving: Floats
    side: Floats
    first_rho: float
    before: Ints
    behind: Ints
    shares: Floats


@inlined
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def _reciprocal(z: complex) -> complex:
    scale = 1 / _square(z)
    return complex(z.real * scale, -z.imag * scale)


@subkernel
def _find_roots(
    arrivals: Floats, w: complex, warm: bool, roots: Complexes, polynomial: Complexes, work: Floats
) -> bool:
    """The roots of w x^n - sum a[s] x^(n - s), in Leja's order, which keeps repeated division stable."""
    n = len(roots)
    if n == 1:
        roots[0] = arrivals[1] * _reciprocal(w)
    elif n == 2:
        larger = arrivals[1] + cmath.sqrt(arrivals[1] * arrivals[1] + 4 * arrivals[2] * w)
        roots[0], roots[1] = 0.5 * larger * _reciprocal(w), -2 * arrivals[2] * _reciprocal(larger)
    else:
        polynomial[n] = w
        for s in range(1, n + 1):
            polynomial[n - s] = -arrivals[s]
        if not aberth(polynomial, n, roots, warm, work):
            return False
        scores = work[0]
        for i in range(n):
            scores[i] = _square(roots[i])
        for i in range(n):
            best = i
            for other in range(i + 1, n):
                best = other if scores[other] > scores[best] else best
            top = scores[best] if scores[best] > 0 else 1.0
            roots[i], roots[best], scores[best] = roots[best], roots[i], scores[i]
            for other in range(i + 1, n):
                scores[other] = (scores[other] / top if i else 1.0) * _square(roots[other] - roots[i])
    return _square(roots[0]) < 1


@inlined
def _divide(polynomials: Complexes, row: int, length: int, roots: Complexes) -> None:
    """By x - root, root after root. The remainders end up first, and the quotient after them."""
    for i in range(len(roots)):
        for power in range(length - 2, i - 1, -1):
            polynomials[row, power] += roots[i] * polynomials[row, power + 1]


@inlined
def _factor(matrix: Complexes, swaps: Ints) -> None:
    """LU with partial pivoting, keeping the pivots' reciprocals."""
    n = len(matrix)
    for i in range(n):
        best = i
        for row in range(i + 1, n):
            best = row if _square(matrix[row, i]) > _square(matrix[best, i]) else best
        swaps[i] = best
        for column in range(i, n):
            matrix[i, column], matrix[best, column] = matrix[best, column], matrix[i, column]
        matrix[i, i] = _reciprocal(matrix[i, i])
        for row in range(i + 1, n):
            matrix[row, i] *= matrix[i, i]
            for column in range(i + 1, n):
                matrix[row, column] -= matrix[row, i] * matrix[i, column]


@inlined
def _solve(matrix: Complexes, swaps: Ints, values: Complexes) -> None:
    n = len(matrix)
    for i in range(n):
        values[i], values[swaps[i]] = values[swaps[i]], values[i]
        for row in range(i + 1, n):
            values[row] -= matrix[row, i] * values[i]
    for i in range(n - 1, -1, -1):
        for column in range(i + 1, n):
            values[i] -= matrix[i, column] * values[column]
        values[i] *= matrix[i, i]


@subkernel
def _last_node(tandem: Tandem, s: complex, roots: Complexes, averaged: Complexes) -> bool:
    """averaged[behind, before]: node 1's transform as a polynomial in x, averaged over the length found there."""
    circle, arrivals, departures, side = tandem.last, tandem.arrivals, tandem.departures, tandem.side
    rows, degrees, n = len(averaged) - 1, averaged.shape[2], len(roots)
    length = degrees + n + 2
    polynomials = np.zeros((rows + 1, degrees), np.complex128)
    boundary = np.zeros((n + 1, length), np.complex128)  # (1 - x) times each unknown's coefficient; then the known part
    matrix, swaps = np.empty((n, n), np.complex128), np.empty(n, np.int64)
    unknowns, work = np.empty(n + 1, np.complex128), np.empty((WORK_ROWS, n))
    busy = arrivals.sum() + side.sum() + departures.sum()

    # The coefficients are fixed, but for w.
    fixed = np.zeros((n, length))
    for size in range(1, len(departures)):
        fixed[0, 0] += departures[size]
        fixed[0, size] -= departures[size]
    for size in range(1, n):
        special = tandem.special[size] if size < len(tandem.special) else 0.0
        fixed[0, 0] -= special
        fixed[0, 1] += special
        fixed[size, 0] += special
        fixed[size, 1] -= special
        for arriving in range(1, size + 1):
            fixed[size, size - arriving] += arrivals[arriving]
            fixed[size, size - arriving + 1] -= arrivals[arriving]

    averaged.fill(0)
    for point in range(len(circle.shifts)):
        u = s + circle.shifts[point]
        polynomials[rows, 0] = circle.exits[point, rows] * _reciprocal(u)
        if rows:
            w = u + busy
            if not _find_roots(arrivals, w, point > 0, roots, unknowns, work):
                return False
            for size in range(n):
                for power in range(length):
                    boundary[size, power] = fixed[size, power]
                boundary[size, size] -= w
                boundary[size, size + 1] += w
                _divide(boundary, size, size + 2 if size else max(len(departures), 2), roots)
                for i in range(n):
                    matrix[i, size] = boundary[size, i]
            _factor(matrix, swaps)
            scale = _reciprocal(w)
        for row in range(rows - 1, -1, -1):
            for power in range(length):
                boundary[n, power] = 0
            boundary[n, 0] = circle.exits[point, row]
            for size in range(1, max(len(side), len(departures))):
                later = min(row + size, rows)
                joining = side[size] if size < len(side) else 0.0
                passing = departures[size] if size < len(departures) else 0.0
                for power in range(degrees - later if later < rows else 1):
                    boundary[n, power] += joining * polynomials[later, power]
                    if passing:
                        boundary[n, power + size] += passing * polynomials[later, power]
            _divide(boundary, n, degrees - row + 1, roots)
            for i in range(n):
                unknowns[i] = -boundary[n, i]
            _solve(matrix, swaps, unknowns)
            for power in range(degrees - row):
                value = 0j
                if power >= n:
                    value = boundary[n, power]
                    for size in range(n):
                        value += unknowns[size] * boundary[size, power]
                    value *= scale
                polynomials[row, power] = (
                    value + (unknowns[power] if power < n else 0j) - (unknowns[power - 1] if 0 < power <= n else 0j)
                )
        for row in range(rows + 1):
            for before in range(averaged.shape[1]):
                for power in range(degrees - row if row < rows else 1):
                    averaged[row, before, power] += circle.weights[point, before] * polynomials[row, power]
    return True


@subkernel
def _first_node(tandem: Tandem, s: complex, averaged: Complexes) -> None:
    """averaged[behind, k]: the transform of node 0's reversed stay, with k tasks ahead and a geometric number more."""
    circle, moving = tandem.first, tandem.moving
    rows, total = len(averaged) - 1, tandem.moving.sum()
    values = np.empty(rows + 1, np.complex128)
    averaged.fill(0)
    for point in range(len(circle.shifts)):
        u = s + circle.shifts[point]
        values[rows] = circle.exits[point, rows] * _reciprocal(u)
        scale = _reciprocal(u + total)
        for row in range(rows - 1, -1, -1):
            value = circle.exits[point, row]
            for size in range(1, len(moving)):
                value += moving[size] * values[min(row + size, rows)]
            values[row] = value * scale
        for row in range(rows + 1):
            for k in range(averaged.shape[1]):
                averaged[row, k] += circle.weights[point, k] * values[row]


@kernel
def joint_transform(tandem: Tandem, s0: Complexes, s1: Complexes, out: Complexes) -> bool:
    """The transform, not yet divided by the path's probability. False if a root was not found inside the disk."""
    first_rows, last_rows = tandem.first.exits.shape[1] - 1, tandem.last.exits.shape[1] - 1
    degrees = last_rows + len(tandem.departures) - 1 if last_rows else 1
    first = np.empty((first_rows + 1, tandem.first.weights.shape[1]), np.complex128)
    last = np.empty((last_rows + 1, tandem.last.weights.shape[1], degrees), np.complex128)
    roots = np.empty(len(tandem.arrivals) - 1, np.complex128)
    for i in range(len(out)):
        if i == 0 or s0[i] != s0[i - 1]:
            _first_node(tandem, s0[i], first)
        if (i == 0 or s1[i] != s1[i - 1]) and not _last_node(tandem, s1[i], roots, last):
            return False
        out[i] = 0
        for place in range(len(tandem.shares)):
            before, behind, weight = tandem.before[place], tandem.behind[place], tandem.shares[place]
            for power in range(degrees - behind if behind < last_rows else 1):
                out[i] += (
                    weight
                    * last[min(behind, last_rows), before, power]
                    * first[min(before, first_rows), behind + power]
                )
                weight *= tandem.first_rho
    return True
