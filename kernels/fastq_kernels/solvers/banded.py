"""Two queues in series, with the second one's length in a generating function: a banded system at each point y.

With T(y) the first node's generator, its departures marked by y for each task passed on, the matrix is
B(y) = (sum of e[k] (1 - y^-k)) I - T(y). Sixteen points go side by side: an array's last axis holds their real parts
and then their imaginary ones.
"""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.complex_lanes import get, minus, put, reciprocal, scaled, times
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.vectors import LANES, load, store

POINTS = LANES


@subkernel
def _repeats(band: Floats, i: int, first: int, end: int) -> bool:
    """Whether these entries of row i are those of the row before, to rounding."""
    for column in range(first, end):
        for lane in range(LANES):
            real, imag = band[i, column, lane], band[i, column, LANES + lane]
            change = abs(real - band[i - 1, column, lane]) + abs(imag - band[i - 1, column, LANES + lane])
            if change > 1e-15 * (abs(real) + abs(imag)) + 1e-90:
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
        for row in range(2 * i * width, 2 * (i + 1) * width):
            store(entries, row, zero[0])
        for size in range(1, top + 1):
            place = 2 * (diagonal + min(size, above_this))
            store(entries, place, load(entries, place) - up[size])
        for size in range(1, depth + 1):
            if down[size] == 0:
                continue
            place, (real, imag) = diagonal - min(size, i), get(marked, size if i >= size else i * forwards)
            put(entries, place, minus(get(entries, place), scaled((real + 1.0, imag), down[size])))
            total = minus(total, scaled((real, imag), down[size]))

        for back in range(min(depth, i), 0, -1):
            above = diagonal - back * width
            factor = times(get(entries, diagonal - back), get(entries, above))
            factor = factor[0] + 1e-100, factor[1] + 1e-100  # keeps clear of subnormal numbers, which are slow
            store(entries, 2 * (diagonal - back), factor[0])
            store(entries, 2 * (diagonal - back) + 1, factor[1])
            total = minus(total, times(factor, get(sums, i - back)))
            for k in range(2, 2 * top + 1, 2):
                a, b, place = load(entries, 2 * above + k), load(entries, 2 * above + k + 1), 2 * (diagonal - back) + k
                store(entries, place, load(entries, place) - (factor[0] * a - factor[1] * b))
                store(entries, place + 1, load(entries, place + 1) - (factor[0] * b + factor[1] * a))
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
def solve_bands(band: Floats, repeated: int, depth: int, values: Floats) -> None:
    """Replace values[:, point] by the row vector that B takes to it."""
    states, width = len(values), band.shape[1]
    skipped, top = states - len(band), width - 1 - depth
    entries, found = band.reshape(-1, LANES), values.reshape(-1, LANES)
    # Each value is handed on to the rows that need it, so that the factors are read in the order they are stored.
    for i in range(states):
        diagonal = 2 * (max(min(i, repeated), i - skipped) * width + depth)
        value = times(
            (load(found, 2 * i), load(found, 2 * i + 1)), (load(entries, diagonal), load(entries, diagonal + 1))
        )
        real, imag = value[0] + 1e-150, value[1] + 1e-150
        store(found, 2 * i, real)
        store(found, 2 * i + 1, imag)
        for k in range(2, 2 * min(top, states - 1 - i) + 1, 2):
            a, b, place = load(entries, diagonal + k), load(entries, diagonal + k + 1), 2 * i + k
            store(found, place, load(found, place) - (real * a - imag * b))
            store(found, place + 1, load(found, place + 1) - (real * b + imag * a))
    for i in range(states - 1, 0, -1):
        diagonal = 2 * (max(min(i, repeated), i - skipped) * width + depth)
        real, imag = load(found, 2 * i), load(found, 2 * i + 1)
        for k in range(2, 2 * min(depth, i) + 1, 2):
            a, b, place = load(entries, diagonal - k), load(entries, diagonal - k + 1), 2 * i - k
            store(found, place, load(found, place) - (real * a - imag * b))
            store(found, place + 1, load(found, place + 1) - (real * b + imag * a))
