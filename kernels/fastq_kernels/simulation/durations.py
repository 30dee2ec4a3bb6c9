"""Independent draws from any laws of durations or counts, which are coded together in one flat table.

A law is a mixture of parts, of which Walker's alias method picks one. A part is a shift plus a scale times a draw from
a shape; an atom has scale 0. A shape is a quantile function, kept as a straight line on each of its cells. The float
bits of a uniform draw name the cell, so cells shrink towards both ends and both tails are as fine as the middle.

    law:     its first column, its number of columns, and its mean if it is exponential
    column:  the cut, then (shift, scale, shape) for a draw under the cut and for one over it
    shape:   (intercept, slope) for each cell and side; then low, width, the number of knots, their levels and values
"""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Words
from fastq_kernels.jit import inlined, kernel, subkernel
from fastq_kernels.simulation.events import fill_words
from fastq_kernels.vectors import LANES, borrowed, convert, flattened, lane_bits, load, minimum, spread, store, view

LAW, COLUMN = 3, 7
"""The lengths of their entries."""
CELL_BITS, FIRST_OCTAVE = 7, 14
CELLS = ((63 - FIRST_OCTAVE) << CELL_BITS) + 1
"""On each side. Cell 0 starts at a tail of 2^(FIRST_OCTAVE - 64), and the last at 1/2."""
FIRST_CELL = (1023 + FIRST_OCTAVE) << CELL_BITS

_ROOT_HALF = int(np.float32(math.sqrt(0.5)).view(np.int32))
_COARSE = 2**11
_FAR_SHARE = 0.25


@kernel
def alias_cuts(chances: Floats, others: Floats) -> None:
    """Vose's (1991) method. `chances`, of mean 1, become the columns' cuts; `others` gets the outcome over each."""
    order = np.empty(len(chances), np.int64)
    light, heavy = 0, len(chances)
    for i in range(len(chances)):
        others[i] = i
        if chances[i] < 1:
            order[light] = i
            light += 1
        else:
            heavy -= 1
            order[heavy] = i
    # Light columns come first in `order`, so a donor that turns light is reached again in its turn.
    place = 0
    while place < heavy < len(chances):
        others[order[place]] = order[heavy]
        chances[order[heavy]] -= 1 - chances[order[place]]
        heavy += chances[order[heavy]] < 1
        place += 1


@subkernel
def _from_knots(table: Floats, shape: int, tail: float, upper: bool) -> float:
    """For a cell that no line fits: the log of the distance from the start, interpolated in the log-odds."""
    at = shape + 4 * CELLS
    count = int(table[at + 2])
    odds = math.log(tail / (1 - tail)) * (1 - 2 * upper)
    first, last = at + 4, at + 2 + count
    while first < last:
        middle = (first + last) >> 1
        first, last = (first, middle) if odds < table[middle] else (middle + 1, last)
    share = (odds - table[first - 1]) / (table[first] - table[first - 1])
    before, after = table[first + count - 1], table[first + count]
    return table[at] + min(table[at + 1], math.exp(before + share * (after - before)))


@inlined
def _line(table: Floats, shape: int, bits: int) -> float:
    """The shape's value for 64 random bits, or NaN if its cell has no line."""
    x = float((bits & (2**63 - 1)) | 1 << FIRST_OCTAVE)
    at = np.uint64(shape + 4 * ((np.float64(x).view(np.int64) >> (52 - CELL_BITS)) - FIRST_CELL) - 2 * (bits >> 63))
    return table[at] + table[at + np.uint64(1)] * x


@inlined
def _tail(bits: int) -> float:
    return float((bits & (2**63 - 1)) | 1 << FIRST_OCTAVE) * 2.0**-64


@inlined
def choose_part(table: Floats, law: int, pick: int) -> int:
    """Where the part is that 53 random bits pick. For a law of atoms, the table holds the draw there."""
    spot = (pick & (2**53 - 1)) * 2.0**-53 * table[np.uint64(LAW * law + 1)]
    column = int(spot)
    at = int(table[np.uint64(LAW * law)]) + COLUMN * column
    return at + 1 + 3 * int(spot - column >= table[np.uint64(at)])


@inlined
def draw(table: Floats, law: int, pick: int, bits: int) -> float:
    """One draw from a law of the table, made of two sets of 64 random bits."""
    at = choose_part(table, law, pick)
    shape = int(table[np.uint64(at + 2)])
    value = _line(table, shape, bits * (shape > 0))  # an atom reads the table's start, which saves a branch
    if value != value:
        value = _from_knots(table, shape, _tail(bits), bits < 0)
    return table[np.uint64(at)] + table[np.uint64(at + 1)] * value


@subkernel
def draw_atom(rng: np.random.Generator, table: Floats, law: int) -> float:
    """`draw_one` from a law of atoms."""
    pick = int(rng.random() * 2.0**53) if table[LAW * law + 1] > 1 else 0
    return table[choose_part(borrowed(table), law, pick)]


@subkernel
def draw_one(rng: np.random.Generator, table: Floats, law: int) -> float:
    """`draw` for code that runs one lane at a time."""
    table = borrowed(table)
    if table[LAW * law + 2]:
        return table[LAW * law + 2] * rng.standard_exponential()
    first = int(table[LAW * law])
    pick = int(rng.random() * 2.0**53) if table[LAW * law + 1] > 1 else 0
    bits = int(rng.random() * 2.0**53) << 11 if table[first + 2] or table[LAW * law + 1] > 1 else 0
    return draw(table, law, pick, bits)


@subkernel
def draw_far(rng: np.random.Generator, far: Floats) -> tuple[float, float]:
    """A draw from above far[1, 0], often from much further out than is likely; and its likelihood ratio.

    far[1] are values at which the tail has fallen by exp(-far[0]). The fall is exponential, or now and then uniform.
    """
    last = far.shape[1] - 1
    span = far[0, last]
    fall = min(-math.log(1 - rng.random()), span) if rng.random() > _FAR_SHARE else span * rng.random()
    low, high = 1, last
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if fall < far[0, middle] else (middle + 1, high)
    share = (fall - far[0, low - 1]) / max(far[0, low] - far[0, low - 1], 1e-300)
    value = far[1, low - 1] + share * (far[1, low] - far[1, low - 1])
    return value, 1 / (1 - _FAR_SHARE + _FAR_SHARE * math.exp(fall) / span)


@subkernel
def redraw_far(rng: np.random.Generator, far: Floats, values: Floats, step: int, ratios: Floats, row: int) -> None:
    """`draw_far` in place of those values[step] that are over the cut. ratios[row] are multiplied by theirs."""
    for lane in range(LANES):
        if values[step, lane] > far[1, 0]:
            values[step, lane], ratio = draw_far(rng, far)
            ratios[row, lane] *= ratio


@subkernel
def fill_exponentials(
    rng: np.random.Generator, state: Words, mean: float, words: Words, out: Floats, rows: int
) -> None:
    """The first rows of out[row, lane]. `words` is scratch space. The logarithm is spelled out, in 32-bit lanes."""
    fill_words(state, words, rows)
    least = spread(_COARSE)
    for row in range(rows):
        size = load(words, row) & 0x7FFFFFFF
        least = minimum(least, size)
        bits = view(convert(size, np.float32) + 0.5, np.int32)
        bits = bits - (_ROOT_HALF + (31 << 23))
        exponent, mantissa = bits >> 23, view((bits & (2**23 - 1)) + _ROOT_HALF, np.float32)
        f = (mantissa - 1.0) / (mantissa + 1.0)
        g = f * f
        series = ((g * 0.2992452 + 0.39974846) * g + 0.66666815) * g + 2.0  # Chebyshev's, for 2 artanh(f) / f to 2e-9
        logarithm = convert(exponent, np.float32) * math.log(2) + f * series
        store(out, row, convert(logarithm, np.float64) * -mean)
    if lane_bits(least < _COARSE):  # one draw in 2^20 is too far out for 31 bits, and has no memory of getting there
        for row in range(rows):
            for lane in range(LANES):
                if words[row, lane] & 0x7FFFFFFF < _COARSE:
                    out[row, lane] = mean * (20 * math.log(2) - math.log(1 - rng.random()))


@subkernel
def fill_durations(
    rng: np.random.Generator, state: Words, table: Floats, law: int, words: Words, out: Floats, rows: int
) -> None:
    """The first rows of out[row, lane], from one law. `words` is scratch space of four times as many rows."""
    table = borrowed(table)
    first, count = int(table[LAW * law]), rows * LANES
    shift, scale, shape = table[first + 1], table[first + 2], int(table[first + 3])
    bits, flat = flattened(words, np.int64), flattened(out, np.float64)
    if table[LAW * law + 2]:
        fill_exponentials(rng, state, table[LAW * law + 2], words, out, rows)
    elif table[LAW * law + 1] > 1:
        fill_words(state, words, 4 * rows)
        for i in range(count):
            flat[i] = draw(table, law, bits[2 * i], bits[2 * i + 1])
    elif scale:
        fill_words(state, words, 2 * rows)
        for i in range(count):
            flat[i] = _line(table, shape, bits[i])
        for row in range(rows):
            if lane_bits(load(out, row) == load(out, row)) != 2**LANES - 1:
                for i in range(row * LANES, (row + 1) * LANES):
                    if flat[i] != flat[i]:
                        flat[i] = _from_knots(table, shape, _tail(bits[i]), bits[i] < 0)
            store(out, row, load(out, row) * scale + shift)
    else:
        for row in range(rows):
            store(out, row, shift)


@kernel
def draw_durations(rng: np.random.Generator, state: Words, table: Floats, law: int, out: Floats) -> None:
    """All of out[row, lane], for Python."""
    words = np.empty((4 * 128, LANES), np.int32)
    for first in range(0, len(out), 128):
        fill_durations(rng, state, table, law, words, out[first:], min(128, len(out) - first))
