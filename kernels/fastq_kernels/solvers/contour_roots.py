"""The roots of w x^n - sum a[s] x^(n - s), for many w in a row. All must lie inside the unit disk."""

import math

import numpy as np

from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.jit import kernel
from fastq_kernels.numerics.roots import WORK_ROWS, aberth
from fastq_kernels.vectors import LANES


@kernel
def low_degree_roots(arrivals: Floats, w: Complexes, roots: Floats) -> bool:
    """For n of 1 or 2, in closed form. Root i of `w[16 b + lane]` goes to roots[b, i], at lane and 16 + lane."""
    n, inside = len(arrivals) - 1, True
    for point in range(len(w)):
        block, lane = point // LANES, point % LANES
        larger = complex(2 * arrivals[1], 0.0)
        if n == 2:
            z = arrivals[1] * arrivals[1] + 4 * arrivals[2] * w[point]
            major = math.sqrt((math.sqrt(z.real * z.real + z.imag * z.imag) + abs(z.real)) / 2)
            minor = z.imag / (2 * major + 1e-300)
            larger = arrivals[1] + (
                complex(major, minor) if z.real >= 0 else complex(abs(minor), math.copysign(major, z.imag))
            )
            factor = 2 * arrivals[2] / (larger.real * larger.real + larger.imag * larger.imag)
            roots[block, 1, lane], roots[block, 1, LANES + lane] = -factor * larger.real, factor * larger.imag
        root = larger * w[point].conjugate() * (0.5 / (w[point].real * w[point].real + w[point].imag * w[point].imag))
        roots[block, 0, lane], roots[block, 0, LANES + lane] = root.real, root.imag
        inside &= root.real * root.real + root.imag * root.imag < 1
    return inside


@kernel
def swept_roots(arrivals: Floats, w: Complexes, roots: Floats) -> bool:
    """For any n, each from the roots before, and in Leja's order, which keeps repeated division stable."""
    n = len(arrivals) - 1
    polynomial, found = np.empty(n + 1, np.complex128), np.empty(n, np.complex128)
    work, scores = np.empty((WORK_ROWS, n)), np.empty(n)
    for s in range(1, n + 1):
        polynomial[n - s] = -arrivals[s]
    for point in range(len(w)):
        polynomial[n] = w[point]
        if not (point and w[point] == w[point - 1]) and not aberth(polynomial, n, found, point > 0, work):
            return False
        for i in range(n):
            scores[i] = found[i].real ** 2 + found[i].imag ** 2
            if not scores[i] < 1:
                return False
        for i in range(n):
            best = i
            for other in range(i + 1, n):
                best = other if scores[other] > scores[best] else best
            top = scores[best] if scores[best] > 0 else 1.0
            found[i], found[best], scores[best] = found[best], found[i], scores[i]
            for other in range(i + 1, n):
                gap = found[other] - found[i]
                scores[other] = (scores[other] / top if i else 1.0) * (gap.real**2 + gap.imag**2)
            roots[point // LANES, i, point % LANES] = found[i].real
            roots[point // LANES, i, LANES + point % LANES] = found[i].imag
    return True
