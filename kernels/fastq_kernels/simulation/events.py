"""Independent draws from a finite law, sixteen lanes at a time.

A draw is one 32-bit word of xoshiro128++ (Blackman and Vigna, 2021), which cannot carry a rare event. So the law is
split in two: a main part whose probabilities are multiples of 2^-32, and a small rest that holds the rare events and
what rounding took from the others. The rest overwrites a few draws, at geometric gaps, from a 64-bit generator.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import inlined, kernel, subkernel
from fastq_kernels.vectors import LANES, Vector, flattened, load, rotate, store, where

BLOCK = 256
"""Rows drawn at a time: they stay in the first-level cache."""

MOST_COMPARED = 24
"""Up to this many outcomes, comparing with each threshold beats looking up an alias table lane by lane."""


class EventTable(NamedTuple):
    thresholds: Words
    """A word above `thresholds[i]` gives `codes[i + 1]` or later. In an alias table, the cut within each column."""
    codes: Words
    """In an alias table, two for each column."""
    column_shift: int
    """The bits of a word below those that pick its column, or 0 if this is no alias table."""
    rest_gap: float
    """The scale of the exponential that, rounded down, is the number of draws before the next from the rest."""
    rest_cdf: Floats
    rest_codes: Words


@kernel
def alias_columns(weights: Ints, codes: Words, cuts: Words, pairs: Words) -> None:
    """Vose's (1991) method in whole numbers, so exact. `weights` sum to 2^32, one for each column; they are used up."""
    columns = len(weights)
    full = 2**32 // columns
    order = np.empty(columns, np.int64)
    light, heavy = 0, columns
    for i in range(columns):
        cuts[i] = full
        pairs[2 * i] = pairs[2 * i + 1] = codes[i]
        if weights[i] < full:
            order[light] = i
            light += 1
        else:
            heavy -= 1
            order[heavy] = i
    # Light columns come first in `order`, so a donor that turns light is reached again in its turn.
    for place in range(columns):
        if place >= heavy or heavy == columns:
            break
        column, donor = order[place], order[heavy]
        cuts[column] = weights[column]
        pairs[2 * column + 1] = codes[donor]
        weights[donor] -= full - weights[column]
        if weights[donor] < full:
            heavy += 1


@inlined
def _next(s0: Vector, s1: Vector, s2: Vector, s3: Vector) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    word = rotate(s0 + s3, 7) + s0
    even, odd = s2 ^ s0, s3 ^ s1
    return word, s0 ^ odd, s1 ^ even, even ^ (s1 << 9), rotate(odd, 11)


@subkernel
def fill_words(state: Words, out: Words, rows: int) -> None:
    """Random bits in the first rows of out[row, lane], from the generators' state[4, lane]."""
    s0, s1, s2, s3 = load(state, 0), load(state, 1), load(state, 2), load(state, 3)
    for row in range(rows):
        word, s0, s1, s2, s3 = _next(s0, s1, s2, s3)
        store(out, row, word)
    _keep(state, s0, s1, s2, s3)


@inlined
def _keep(state: Words, s0: Vector, s1: Vector, s2: Vector, s3: Vector) -> None:
    store(state, 0, s0)
    store(state, 1, s1)
    store(state, 2, s2)
    store(state, 3, s3)


@subkernel
def fill_events(rng: np.random.Generator, state: Words, table: EventTable, out: Words, rows: int) -> None:
    """The codes of independent events, in the first rows of out[row, lane]."""
    thresholds, codes, shift = table.thresholds, table.codes, table.column_shift
    flat = flattened(out, np.int32)
    if shift:
        fill_words(state, out, rows)
        for i in range(rows * LANES):
            word = np.uint64(np.uint32(flat[i]))
            column = word >> np.uint64(shift)
            aliased = np.int64(word - (column << np.uint64(shift))) >= thresholds[column]
            flat[i] = codes[column + column + np.uint64(aliased)]
    else:
        s0, s1, s2, s3 = load(state, 0), load(state, 1), load(state, 2), load(state, 3)
        # Tables are padded to four outcomes, which stay in registers.
        t0, t1, t2 = thresholds[0], thresholds[1], thresholds[2]
        c0, c1, c2, c3 = codes[0], codes[1], codes[2], codes[3]
        if len(thresholds) == 3:
            for row in range(rows):
                bits, s0, s1, s2, s3 = _next(s0, s1, s2, s3)
                store(out, row, where(bits > t2, c3, where(bits > t1, c2, where(bits > t0, c1, c0))))
        else:
            for row in range(rows):
                bits, s0, s1, s2, s3 = _next(s0, s1, s2, s3)
                code = where(bits > t2, c3, where(bits > t1, c2, where(bits > t0, c1, c0)))
                for k in range(3, len(thresholds)):
                    code = where(bits > thresholds[k], codes[k + 1], code)
                store(out, row, code)
        _keep(state, s0, s1, s2, s3)

    place = np.floor(-math.log(1 - rng.random()) * table.rest_gap)
    while place < rows * LANES:
        level, low, high = rng.random(), 0, len(table.rest_cdf) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if level < table.rest_cdf[middle] else (middle + 1, high)
        flat[int(place)] = table.rest_codes[low]
        place += 1 + np.floor(-math.log(1 - rng.random()) * table.rest_gap)
