"""Two queues in series, with the second one's length in a generating function: a banded system at each point y.

With T(y) the first node's generator, its departures marked by y for each task passed on, the matrix is
B(y) = (sum of e[k] (1 - y^-k)) I - T(y). Sixteen points go side by side, in the last axis.
"""

import numpy as np

from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.jit import kernel

POINTS = 16


@kernel
def factor_bands(
    up: Floats, down: Floats, forwards: bool, marks: Complexes, served: Complexes, band: Complexes
) -> bool:
    """Put the LU factors in band[row, depth + column - row], with the pivots inverted. Are they all positive?

    `marks[k]` is y^k - 1. A pivot comes from its row's sum, which is carried along, so that it keeps its digits
    where B is nearly singular.
    """
    states, top, depth = len(band), len(up) - 1, len(down) - 1
    sums = np.empty((states, POINTS), np.complex128)
    factors = np.empty(POINTS, np.complex128)
    positive = True
    for i in range(states):
        row = band[i]
        row.fill(0)
        for point in range(POINTS):
            sums[i, point] = served[point]
        for size in range(1, top + 1):
            for point in range(POINTS):
                row[depth + min(size, states - 1 - i), point] -= up[size]
        for size in range(1, depth + 1):
            passed = size if i >= size else i * forwards
            for point in range(POINTS):
                row[depth - min(size, i), point] -= down[size] * (1 + marks[passed, point])
                sums[i, point] -= down[size] * marks[passed, point]

        for back in range(min(depth, i), 0, -1):
            above = band[i - back]
            for point in range(POINTS):
                factors[point] = row[depth - back, point] = row[depth - back, point] * above[depth, point]
                sums[i, point] -= factors[point] * sums[i - back, point]
            for reach in range(1, top + 1):
                for point in range(POINTS):
                    row[depth - back + reach, point] -= factors[point] * above[depth + reach, point]
        for point in range(POINTS):
            pivot = sums[i, point]
            for reach in range(1, top + 1):
                pivot -= row[depth + reach, point]
            positive &= pivot.real > 0
            row[depth, point] = pivot.conjugate() * (1 / (pivot.real * pivot.real + pivot.imag * pivot.imag))
    return positive


@kernel
def solve_bands(band: Complexes, depth: int, vectors: Floats, mix: Complexes, values: Complexes) -> None:
    """The row vector values[:, point] that B takes to the sum over j of vectors[:, j] mix[j, point]."""
    states, top = len(band), band.shape[1] - 1 - depth
    for i in range(states):
        value = values[i]
        value.fill(0)
        for j in range(len(mix)):
            for point in range(POINTS):
                value[point] += complex(vectors[i, j] * mix[j, point].real, vectors[i, j] * mix[j, point].imag)
        for back in range(1, min(top, i) + 1):
            for point in range(POINTS):
                value[point] -= values[i - back, point] * band[i - back, depth + back, point]
        for point in range(POINTS):
            value[point] *= band[i, depth, point]
    for i in range(states - 1, 0, -1):
        for back in range(1, min(depth, i) + 1):
            for point in range(POINTS):
                values[i - back, point] -= values[i, point] * band[i, depth - back, point]
