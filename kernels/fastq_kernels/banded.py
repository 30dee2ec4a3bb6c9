"""Two queues in series, with the second one's length in a generating function: a banded system at each point y.

With T(y) the first node's generator, its departures marked by y for each task passed on, the matrix is
B(y) = (sum of e[k] (1 - y^-k)) I - T(y). Sixteen points go side by side: an array's last axis holds their real parts
and then their imaginary ones.
"""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.complex_lanes import get, minus, plus, put, reciprocal, scaled, times
from fastq_kernels.jit import kernel
from fastq_kernels.vectors import LANES

POINTS = LANES


@kernel
def factor_bands(up: Floats, down: Floats, forwards: bool, marks: Floats, served: Floats, band: Floats) -> bool:
    """Put the LU factors in band[row, depth + column - row], with the pivots inverted. Are they all positive?

    `marks[k]` is y^k - 1. A pivot comes from its row's sum, which is carried along, so that it keeps its digits
    where B is nearly singular.
    """
    states, width, top, depth = len(band), band.shape[1], len(up) - 1, len(down) - 1
    entries, marked, sums = band.reshape(-1, LANES), marks.reshape(-1, LANES), np.empty((2 * states, LANES))
    start = get(served.reshape(-1, LANES), 0)
    zero = (start[0] - start[0], start[0] - start[0])
    positive = True
    for i in range(states):
        diagonal, total = i * width + depth, start
        for column in range(width):
            put(entries, i * width + column, zero)
        for size in range(1, top + 1):
            place = diagonal + min(size, states - 1 - i)
            put(entries, place, minus(get(entries, place), (zero[0] + up[size], zero[1])))
        for size in range(1, depth + 1):
            place, (real, imag) = diagonal - min(size, i), get(marked, size if i >= size else i * forwards)
            put(entries, place, minus(get(entries, place), ((real + 1.0) * down[size], imag * down[size])))
            total = minus(total, (real * down[size], imag * down[size]))

        for back in range(min(depth, i), 0, -1):
            above = diagonal - back * width
            factor = times(get(entries, diagonal - back), get(entries, above))
            put(entries, diagonal - back, factor)
            total = minus(total, times(factor, get(sums, i - back)))
            for reach in range(1, top + 1):
                place = diagonal - back + reach
                put(entries, place, minus(get(entries, place), times(factor, get(entries, above + reach))))
        put(sums, i, total)
        for reach in range(1, top + 1):
            total = minus(total, get(entries, diagonal + reach))
        put(entries, diagonal, reciprocal(total))
        positive &= band[i, depth, 0] > 0
    return positive


@kernel
def solve_bands(band: Floats, depth: int, vectors: Floats, mix: Floats, values: Floats) -> None:
    """The row vector values[:, point] that B takes to the sum over j of vectors[:, j] mix[j, point]."""
    states, width = len(band), band.shape[1]
    entries, mixed, found = band.reshape(-1, LANES), mix.reshape(-1, LANES), values.reshape(-1, LANES)
    for i in range(states):
        value = scaled(get(mixed, 0), vectors[i, 0])
        for j in range(1, len(mix)):
            value = plus(value, scaled(get(mixed, j), vectors[i, j]))
        for back in range(min(width - 1 - depth, i), 0, -1):
            value = minus(value, times(get(found, i - back), get(entries, (i - back) * width + depth + back)))
        put(found, i, times(value, get(entries, i * width + depth)))
    for i in range(states - 2, -1, -1):
        value = get(found, i)
        for ahead in range(min(depth, states - 1 - i), 0, -1):
            value = minus(value, times(get(found, i + ahead), get(entries, (i + ahead) * width + depth - ahead)))
        put(found, i, value)
