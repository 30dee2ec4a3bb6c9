"""The joint transform of the sojourn times in two geometric nodes, by roots and contour integrals (Bor's thesis).

Node 1's generating function, in the length at node 0 and the tasks ahead, has unknown boundary terms. The roots in
the unit disk fix them, at each point z of a circle. Integrals round that circle and round one for node 0 then average
over the geometric lengths. The points of a circle go sixteen at a time, in blocks.
"""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.complex_lanes import Pair, get, minus, plus, put, reciprocal, scaled, square, times
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.vectors import LANES, Vector, load, store, where


class Circle(NamedTuple):
    """What a node needs at each point of its circle, as [block, entry, real parts and then imaginary ones]."""

    shifts: Floats
    """One entry: the total departure rate less its generating function."""
    exits: Floats
    """By the tasks behind: the generating function, in the tasks ahead, of the rate of leaving in a full batch."""
    weights: Floats
    """By k: summed against a series f, they give (1 - rho) times the sum of rho^l f[k + l]."""


@subkernel
def _divide(polynomials: Floats, start: int, length: int, roots: Floats, first_root: int, n: int) -> None:
    """By x - root, root after root. The remainders end up first, and the quotient after them."""
    for i in range(n):
        root, carried = get(roots, first_root + i), get(polynomials, start + length - 1)
        for power in range(length - 2, i - 1, -1):
            carried = plus(get(polynomials, start + power), times(root, carried))
            put(polynomials, start + power, carried)


@subkernel
def _ordered(swap: Vector, a: Pair, b: Pair) -> tuple[Pair, Pair]:
    """The two as they are, or swapped in the lanes where `swap` is positive."""
    mask = swap > 0.0
    return (where(mask, b[0], a[0]), where(mask, b[1], a[1])), (where(mask, a[0], b[0]), where(mask, a[1], b[1]))


@subkernel
def _factor(matrix: Floats, swaps: Floats, n: int) -> None:
    """LU with pairwise pivoting, which every lane can do in step. The pivots are kept as reciprocals."""
    for i in range(n):
        for row in range(i + 1, n):
            swap = square(get(matrix, row * n + i)) - square(get(matrix, i * n + i))
            store(swaps, row * n + i, swap)
            pivot, factor = _ordered(swap, get(matrix, i * n + i), get(matrix, row * n + i))
            size = square(pivot) + 1e-300
            factor = times(factor, (pivot[0] / size, pivot[1] * -1.0 / size))
            put(matrix, i * n + i, pivot)
            put(matrix, row * n + i, factor)
            for column in range(i + 1, n):
                upper, lower = _ordered(swap, get(matrix, i * n + column), get(matrix, row * n + column))
                put(matrix, i * n + column, upper)
                put(matrix, row * n + column, minus(lower, times(factor, upper)))
        put(matrix, i * n + i, reciprocal(get(matrix, i * n + i)))


@subkernel
def _solve(matrix: Floats, swaps: Floats, n: int, values: Floats) -> None:
    for i in range(n):
        for row in range(i + 1, n):
            upper, lower = _ordered(load(swaps, row * n + i), get(values, i), get(values, row))
            put(values, i, upper)
            put(values, row, minus(lower, times(get(matrix, row * n + i), upper)))
    for i in range(n - 1, -1, -1):
        value = get(values, i)
        for column in range(i + 1, n):
            value = minus(value, times(get(matrix, i * n + column), get(values, column)))
        put(values, i, times(value, get(matrix, i * n + i)))


@subkernel
def _gather(sums: Floats, out: Complexes) -> None:
    """Add up the lanes of each entry, and clear them."""
    for entry in range(len(out)):
        real = imag = 0.0
        for lane in range(LANES):
            real, imag = real + sums[2 * entry, lane], imag + sums[2 * entry + 1, lane]
            sums[2 * entry, lane] = sums[2 * entry + 1, lane] = 0.0
        out[entry] = complex(real, imag)


@kernel
def last_node(
    circle: Circle,
    fixed: Floats,
    side: Floats,
    departures: Floats,
    busy: float,
    s: Complexes,
    roots: Floats,
    out: Complexes,
) -> None:
    """out[s, behind, before]: node 1's transform as a polynomial in x, averaged over the length found there.

    `fixed[i]` is (1 - x) times the coefficient of unknown i, but for its term in w = s + shift + `busy`.
    """
    shifts, exits, weights = circle
    found, flat = roots, out.reshape(len(s), -1)
    (n, length), blocks = fixed.shape, len(circle.shifts)
    rows, befores, degrees = out.shape[1] - 1, out.shape[2], out.shape[3]
    polynomials, sums = np.zeros((2 * (rows + 1) * degrees, LANES)), np.zeros((2 * flat.shape[1], LANES))
    boundary, known = np.zeros((2 * n * length, LANES)), np.zeros((2 * length, LANES))
    matrix, swaps, unknowns = np.zeros((2 * n * n, LANES)), np.zeros((n * n, LANES)), np.zeros((2 * n, LANES))
    zero = get(known, 0)
    for point in range(len(s) * blocks):
        which, block = point // blocks, point % blocks
        u = plus(get(shifts, block), (zero[0] + s[which].real, zero[1] + s[which].imag))
        w = (u[0] + busy, u[1])
        scale = reciprocal(w)
        put(polynomials, rows * degrees, times(get(exits, block * (rows + 1) + rows), reciprocal(u)))
        for size in range(n if rows else 0):
            first = size * length
            for power in range(length):
                put(boundary, first + power, (zero[0] + fixed[size, power], zero[1]))
            put(boundary, first + size, minus(get(boundary, first + size), w))
            put(boundary, first + size + 1, plus(get(boundary, first + size + 1), w))
            _divide(boundary, first, size + 2 if size else max(len(departures), 2), found, point * n, n)
            for i in range(n):
                put(matrix, i * n + size, get(boundary, first + i))
        _factor(matrix, swaps, n if rows else 0)

        for row in range(rows - 1, -1, -1):
            for power in range(length):
                put(known, power, zero if power else get(exits, block * (rows + 1) + row))
            for size in range(1, max(len(side), len(departures))):
                later = min(row + size, rows)
                for power in range(degrees - later if later < rows else 1):
                    value = get(polynomials, later * degrees + power)
                    if size < len(side):
                        put(known, power, plus(get(known, power), scaled(value, side[size])))
                    if size < len(departures):
                        put(known, power + size, plus(get(known, power + size), scaled(value, departures[size])))
            _divide(known, 0, degrees - row + 1, found, point * n, n)
            for i in range(n):
                put(unknowns, i, minus(zero, get(known, i)))
            _solve(matrix, swaps, n, unknowns)
            for power in range(degrees - row):
                value = get(unknowns, power) if power < n else get(known, power)
                if power >= n:
                    for size in range(n):
                        value = plus(value, times(get(unknowns, size), get(boundary, size * length + power)))
                    value = times(value, scale)
                put(
                    polynomials,
                    row * degrees + power,
                    minus(value, get(unknowns, power - 1) if 0 < power <= n else zero),
                )

        for row in range(rows + 1):
            for before in range(befores):
                weight, first = get(weights, block * befores + before), (row * befores + before) * degrees
                for power in range(degrees - row if row < rows else 1):
                    term = times(weight, get(polynomials, row * degrees + power))
                    put(sums, first + power, plus(get(sums, first + power), term))
        if block == blocks - 1:
            _gather(sums, flat[which])


@kernel
def first_node(circle: Circle, moving: Floats, total: float, s: Complexes, out: Complexes) -> None:
    """out[s, behind, k]: the transform of node 0's reversed stay, with k tasks ahead and a geometric number more."""
    shifts, exits, weights = circle
    flat, rows, aheads = out.reshape(len(s), -1), out.shape[1] - 1, out.shape[2]
    values, sums = np.empty((2 * (rows + 1), LANES)), np.zeros((2 * flat.shape[1], LANES))
    for which in range(len(s)):
        for block in range(len(circle.shifts)):
            real, imag = get(shifts, block)
            u = (real + s[which].real, imag + s[which].imag)
            scale = reciprocal((u[0] + total, u[1]))
            for row in range(rows, -1, -1):
                value = get(exits, block * (rows + 1) + row)
                for size in range(1, len(moving) if row < rows else 0):
                    value = plus(value, scaled(get(values, min(row + size, rows)), moving[size]))
                value = times(value, scale if row < rows else reciprocal(u))
                put(values, row, value)
                for k in range(aheads):
                    term = times(get(weights, block * aheads + k), value)
                    put(sums, row * aheads + k, plus(get(sums, row * aheads + k), term))
        _gather(sums, flat[which])


@kernel
def join_nodes(
    first: Complexes, last: Complexes, rho: float, before: Ints, behind: Ints, shares: Floats, out: Complexes
) -> None:
    """Average over the tagged places. A node that has one entry for s uses it throughout."""
    first_rows, last_rows, degrees = first.shape[1] - 1, last.shape[1] - 1, last.shape[3]
    for i in range(len(out)):
        total, at_first, at_last = 0j, min(i, len(first) - 1), min(i, len(last) - 1)
        for place in range(len(shares)):
            k, j, weight = before[place], behind[place], shares[place]
            for power in range(degrees - j if j < last_rows else 1):
                total += (
                    weight * last[at_last, min(j, last_rows), k, power] * first[at_first, min(k, first_rows), j + power]
                )
                weight *= rho
        out[i] = total
