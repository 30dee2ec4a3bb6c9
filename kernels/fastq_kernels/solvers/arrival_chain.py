"""Exponential servers seen at renewal arrivals. Nothing is subtracted.

With n present, tasks leave at the rate d(n) = min(n, c) + theta max(n - c, 0). Q(m, j) is the chance that m fall to j
in one gap. Q commutes with the generator of the departures, so each row follows from the one above it (Parlett, 1976):

    d(m) Q(m - 1, j) = (d(m) - d(j)) Q(m, j) + d(j + 1) Q(m, j + 1).
"""

import math
from typing import NamedTuple

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.convolution import add_scaled
from fastq_kernels.numerics.mixed_poisson import NEGLIGIBLE

_NEVER = 1e-280
"""Levels below one that is left downwards less often than this are never seen."""


class Rows(NamedTuple):
    """A ring of the latest rows. That of level n is at n modulo its length, and starts at column `lows` there."""

    values: Floats
    lows: Ints


@kernel
def fall(first: int, stop: int, deaths: Floats, chances: Floats, law: Floats, window: Ints, row: Floats) -> None:
    """For a range of k, add chances[k] times the `law` after k ticks to `row`. Ticks come at the last of `deaths`."""
    low, high, rate = window[0], window[1], deaths[-1]
    for k in range(first, stop):
        add_scaled(row, low, law, low, high - low, chances[k])
        if low:
            low -= 1
            law[low] = 0.0
        for n in range(low, high - 1):
            law[n] = (law[n] * (rate - deaths[n]) + law[n + 1] * deaths[n + 1]) / rate
        law[high - 1] *= (rate - deaths[high - 1]) / rate
        while law[low] < NEGLIGIBLE:
            low += 1
        while law[high - 1] < NEGLIGIBLE:
            high -= 1
    window[0], window[1] = low, high


@subkernel
def _next_row(falls: Rows, deaths: Floats, m: int) -> None:
    """Q(m - 1) from Q(m)."""
    ring = len(falls.lows)
    above, row, low = falls.values[m % ring], falls.values[(m - 1) % ring], falls.lows[m % ring]
    if low:
        row[low - 1] = deaths[low] * above[low] / deaths[m]
    for j in range(low, m):
        row[j] = ((deaths[m] - deaths[j]) * above[j] + deaths[j + 1] * above[j + 1]) / deaths[m]
    low = max(low - 1, 0)
    while row[low] < NEGLIGIBLE:
        low += 1
    falls.lows[(m - 1) % ring] = low


@kernel
def censor(
    first: int, stop: int, deaths: Floats, batch: Floats, whole: bool, tail_row: Floats, falls: Rows, exits: Rows,
    rises: Floats, leaks: Floats,
) -> None:  # fmt: skip
    """Take a range of levels, counted from the top, out of the chain of what batches find (Grassmann et al., 1985).

    Level i gets leaks[i], its chance of next being lower, and rises[i, k], that of going to i + 1 + k before any
    lower level. `exits` has the laws of where it is then. `falls` starts with the last row of Q.
    If there is a `tail_row`, it is that of the top level, which stands for all from there on.
    """
    top, room, ring = len(leaks) - 1, len(deaths) - 1, len(falls.lows)
    for i in range(top - first, top - stop, -1):
        if i < top and not leaks[i + 1]:
            return
        for m in range(room if i == top else i + 1, i, -1):
            _next_row(falls, deaths, m)
        row, highest, low = exits.values[i % ring], min(i + len(batch) - 1, top), falls.lows[i % ring]
        for m in range(i + 1, min(i + len(batch) - 1, room) + 1):
            low = min(low, min(falls.lows[m % ring], exits.lows[m % ring] if m <= top else low))
        low = 0 if i == top else low
        for j in range(low, highest + 1):
            row[j] = tail_row[j] if i == top and len(tail_row) else 0.0
        for size in range(0 if i == top and len(tail_row) else len(batch)):
            if batch[size]:
                m = i + size if i + size <= room else i if whole else room
                source, start = falls.values[m % ring], falls.lows[m % ring]
                add_scaled(row, start, source, start, min(m, top) + 1 - start, batch[size])
                for j in range(max(top + 1, start), m + 1):
                    row[top] += batch[size] * source[j]
        for j in range(highest, i, -1):
            rises[i, j - i - 1], start = row[j], exits.lows[j % ring]
            add_scaled(row, start, exits.values[j % ring], start, j - start, row[j])
        leak = 0.0
        for j in range(low, i):
            leak += row[j]
        if leak > _NEVER:
            for j in range(low, i):
                row[j] /= leak
            while row[low] < NEGLIGIBLE:
                low += 1
            leaks[i], exits.lows[i % ring] = leak, low


@kernel
def climb(rises: Floats, leaks: Floats, terms: Floats, exponents: Ints) -> None:
    """The stationary law, in some scale, is terms[i] 2^exponents[i]. Its first level has no leak."""
    exponent = 0
    for i in range(len(leaks)):
        terms[i], shift = math.frexp(terms[i] / leaks[i] if i else 1.0)
        exponent += shift
        exponents[i], scale = exponent, 2.0**-shift
        for k in range(min(rises.shape[1], len(leaks) - 1 - i)):
            terms[i + 1 + k] = terms[i + 1 + k] * scale + terms[i] * rises[i, k]
