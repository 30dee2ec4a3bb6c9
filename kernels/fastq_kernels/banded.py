"""Two queues in series, with the second one's length in a generating function: a banded system at each point y.

With T(y) the first node's generator, its departures marked by y for each task passed on, the matrix is
B(y) = (sum of e[k] (1 - y^-k)) I - T(y). Sixteen points go side by side: an array's last axis holds their real parts
and then their imaginary ones.
"""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.complex_lanes import get, minus, plus, put, reciprocal, scaled, times
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.vectors import LANES

POINTS = LANES


@subkernel
def _repeats(band: Floats, i: int, first: int, end: int) -> bool:
    """Whether these entries of row i are those of the row before, to rounding."""
    for column in range(first, end):
        for lane in range(LANES):
            real, imag = band[i, column, lane], band[i, column, LANES + lane]
            change = abs(real - band[i - 1, column, lane]) + abs(imag - band[i - 1, column, LANES + lane])
            if change > 1e-15 * (abs(real) + abs(imag)) + 1e-300:
                return False
    return True


@kernel
def factor_bands(
    up: Floats, down: Floats, forwards: bool, states: int, marks: Floats, served: Floats, band: Floats
) -> tuple[bool, int, int]:
    """Put the LU factors in band[row, depth + column - row], with the pivots inverted.

    B's rows are alike away from its ends, so the factors settle, and the rows that repeat are left out. Returns
    whether the pivots are positive, the row that repeats, and the number of rows kept, which is 0 if `band` is too
    short. `marks[k]` is y^k - 1. A pivot comes from its row's sum, which is carried along, so that it keeps its
    digits where B is nearly singular.
    """
    width, top, depth = band.shape[1], len(up) - 1, len(down) - 1
    entries, marked, sums = band.reshape(-1, LANES), marks.reshape(-1, LANES), np.empty((2 * len(band), LANES))
    start = get(served.reshape(-1, LANES), 0)
    zero = (start[0] - start[0], start[0] - start[0])
    positive, above_this, run, repeated = True, states - 1, 0, states
    for i in range(len(band)):
        diagonal, total = i * width + depth, start
        for column in range(width):
            put(entries, i * width + column, zero)
        for size in range(1, top + 1):
            place = diagonal + min(size, above_this)
            put(entries, place, minus(get(entries, place), (zero[0] + up[size], zero[1])))
        for size in range(1, depth + 1):
            place, (real, imag) = diagonal - min(size, i), get(marked, size if i >= size else i * forwards)
            put(entries, place, minus(get(entries, place), scaled((real + 1.0, imag), down[size])))
            total = minus(total, scaled((real, imag), down[size]))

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

        if above_this == 0:
            return positive, repeated, i + 1
        above_this -= 1
        run = run + 1 if i > depth and _repeats(band, i, depth, depth + 1) and _repeats(band, i, 0, width) else 0
        if run > depth and above_this > top:
            above_this, repeated = top, i
    return positive, repeated, 0


@kernel
def solve_bands(band: Floats, repeated: int, depth: int, vectors: Floats, mix: Floats, values: Floats) -> None:
    """The row vector values[:, point] that B takes to the sum over j of vectors[:, j] mix[j, point]."""
    states, width = len(values), band.shape[1]
    skipped = states - len(band)
    entries, mixed, found = band.reshape(-1, LANES), mix.reshape(-1, LANES), values.reshape(-1, LANES)
    for i in range(states):
        value = scaled(get(mixed, 0), vectors[i, 0])
        for j in range(1, len(mix)):
            value = plus(value, scaled(get(mixed, j), vectors[i, j]))
        for back in range(min(width - 1 - depth, i), 0, -1):
            row = max(min(i - back, repeated), i - back - skipped)
            value = minus(value, times(get(found, i - back), get(entries, row * width + depth + back)))
        value = times(value, get(entries, max(min(i, repeated), i - skipped) * width + depth))
        put(found, i, (value[0] + 1e-200, value[1] + 1e-200))  # keeps clear of subnormal numbers, which are slow
    for i in range(states - 2, -1, -1):
        value = get(found, i)
        for ahead in range(min(depth, states - 1 - i), 0, -1):
            row = max(min(i + ahead, repeated), i + ahead - skipped)
            value = minus(value, times(get(found, i + ahead), get(entries, row * width + depth - ahead)))
        put(found, i, value)
