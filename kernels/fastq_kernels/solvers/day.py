"""Many exponential servers over a stretch of time, by uniformization on a moving window of levels.

With u the law v times the rate of batches, x(n) the flow that they make from n to n + 1, and f(n) the rate at which n
tasks fall by one, all per tick, a tick is

    v(n) <- v(n) + x(n - 1) - x(n) + f(n + 1) v(n + 1) - f(n) v(n).

A waiting task at place n leaves it at rate f(n): it abandons, or else it moves to place n - 1.
"""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, uncounted

TRIMMED = 1e-20
"""What a window leaves out at either end, as a share of the whole."""
LAW, SEEN, LINE, AGES = range(4)
"""v; u; the tagged tasks that wait at each place; and the same weighted by their ages."""

_ONE = np.uint64(1)
_FLOW, _LINES, _PAST = 0, 2, 6
"""Rows of the work space. SEEN is one too, and the line's two rows are there twice."""


class Leg(NamedTuple):
    """Levels are given as columns of `falls`. Its first two are spare."""

    falls: Floats
    abandons: float
    """The chance that a waiting task does so at a tick."""
    tick: float
    """Its mean length."""
    pace: Floats
    """The batches per tick, as a polynomial in the mean number of ticks so far."""
    sizes: Ints
    rates: Floats
    whole: bool
    servers: int
    room: int
    top: int
    """The window may not pass it."""
    faintest: float
    """What the line leaves out at either end; or infinity, to follow no line."""


@kernel
def poisson_weights(means: Floats, weights: Floats) -> None:
    """Fill rows of zeros with the chances of each count, down to `TRIMMED` of the largest."""
    for i in range(len(means)):
        mean, mode = means[i], int(means[i])
        low, high, total, weights[i, mode] = mode, mode, 1.0, 1.0
        while high + 1 < weights.shape[1] and weights[i, high] > TRIMMED:
            high += 1
            weights[i, high] = weights[i, high - 1] * (mean / high)
            total += weights[i, high]
        while low and weights[i, low] > TRIMMED:
            weights[i, low - 1] = weights[i, low] * (low / mean)
            low -= 1
            total += weights[i, low]
        for n in range(low, high + 1):
            weights[i, n] /= total


@uncounted
def _add(into: Floats, row: int, shift: int, weight: float, of: Floats, source: int, low: int, high: int) -> None:
    i, j, k = np.uint64(row), np.uint64(source), np.uint64(shift)
    for n in range(np.uint64(low), np.uint64(max(high + 1, 0))):
        into[i, n + k] += weight * of[j, n]


@uncounted
def _clear(work: Floats, row: int, low: int, high: int) -> None:
    for n in range(np.uint64(low), np.uint64(high + 1)):
        work[np.uint64(row), n] = 0.0


@uncounted
def _batch_flows(leg: Leg, work: Floats, seen: int, scale: float, low: int, high: int, end: int) -> None:
    """x, as the sums from the top of what the batches add to each level."""
    _clear(work, _FLOW, low - 2, end + 1)
    moving = 0.0
    for i in range(len(leg.sizes)):
        size, rate = leg.sizes[i], scale * leg.rates[i]
        _add(work, _FLOW, size, rate, work, seen, low, min(high, leg.room - size))
        for n in range(max(low, leg.room - size + 1), high + 1):
            work[_FLOW, n if leg.whole else leg.room] += rate * work[seen, n]
        moving += rate
    _add(work, _FLOW, 0, -moving, work, seen, low, high)
    above = 0.0
    for n in range(end, low - 3, -1):
        above, work[_FLOW, np.uint64(n)] = above + work[_FLOW, np.uint64(n)], above


@uncounted
def _tick_law(falls: Floats, work: Floats, old: int, new: int, flow: int, scale: float, low: int, high: int) -> None:
    v, w, x = np.uint64(old), np.uint64(new), np.uint64(flow)
    for n in range(np.uint64(low), np.uint64(high + 1)):
        rising = scale * (work[x, n - _ONE] - work[x, n])
        work[w, n] = work[v, n] + (rising + (falls[n + _ONE] * work[v, n + _ONE] - falls[n] * work[v, n]))


@uncounted
def _tick_line(
    leg: Leg, work: Floats, old: int, new: int, feed: int, below: int, scale: float, low: int, high: int
) -> None:
    """One row of the line, which gains `scale` times what the row `feed` has so many places `below`."""
    y, w, x, back = np.uint64(old), np.uint64(new), np.uint64(feed), np.uint64(below)
    falls, abandons = leg.falls, leg.abandons
    for n in range(np.uint64(low), np.uint64(high + 1)):
        moved = (falls[n + _ONE] - abandons) * work[y, n + _ONE]
        work[w, n] = (1 - falls[n]) * work[y, n] + moved + scale * work[x, n - back]


@uncounted
def _trimmed(work: Floats, first: int, stop: int, least: float, n: int, end: int, step: int) -> int:
    """Clear the columns from n towards `end` in which these rows have nothing, and return the first that is kept."""
    while n != end:
        for row in range(first, stop):
            if abs(work[row, n]) > least:
                return n
        for row in range(first, stop):
            work[row, n] = 0.0
        n += step
    return n


@kernel
def trim_ends(rows: Floats, least: float) -> tuple[int, int]:
    """Clear the columns at either end that hold no more than `least`, and give the range of the rest."""
    first = _trimmed(rows, 0, len(rows), least, 0, rows.shape[1], 1)
    return first, _trimmed(rows, 0, len(rows), least, rows.shape[1] - 1, first - 1, -1) + 1


@kernel
def run_leg(leg: Leg, start: Floats, weights: Floats, sums: Floats) -> bool:
    """sums[4 i + kind] gains weights[i, k] times that kind of row after k ticks. False if the window passed the top.

    `start` has the four kinds of row. SEEN is summed only if the rate varies: a power r of the time then stands for
    k (k - 1) ... (k - r + 1) times the law r ticks ago.
    """
    terms, depth, width = len(leg.pace), max(len(leg.pace), 2), start.shape[1]
    work = np.zeros((_PAST + depth, width))
    for n in range(width):
        work[_PAST, n], work[_LINES, n] = start[LAW, n], start[LINE, n]
        work[_LINES + 1, n] = start[AGES, n] / leg.tick
    low = _trimmed(work, _PAST, _PAST + 1, 0.0, 2, leg.top, 1)
    high = _trimmed(work, _PAST, _PAST + 1, 0.0, leg.top, low, -1)
    last = _trimmed(work, _LINES, _LINES + 2, 0.0, leg.top, low, -1)
    first = _trimmed(work, _LINES, _LINES + 2, 0.0, 2, low, 1)
    largest, fed = leg.sizes[-1], leg.faintest < np.inf
    for k in range(weights.shape[1]):
        old, new, line = _PAST + k % depth, _PAST + (k + 1) % depth, _LINES + 2 * (k & 1)
        seen, scale = old, leg.pace[0]
        if terms > 1:
            _clear(work, SEEN, max(low - 3, 0), min(high + 2, width - 1))
            seen, scale, falling = SEEN, 1.0, 1.0
            for r in range(min(terms, k + 1)):
                _add(work, SEEN, 0, leg.pace[r] * falling, work, _PAST + (k - r) % depth, low, high)
                falling *= k - r
        for i in range(len(weights)):
            weight = weights[i, k]
            if weight:
                _add(sums, 4 * i + LAW, 0, weight, work, old, low, high)
                if terms > 1:
                    _add(sums, 4 * i + SEEN, 0, weight / leg.tick, work, SEEN, low, high)
                if fed:
                    _add(sums, 4 * i + LINE, 0, weight, work, line, first, last)
                    _add(sums, 4 * i + AGES, 0, weight * leg.tick, work, line + 1, first, last)

        flow, end = seen, min(high + largest, leg.room)
        if largest > 1:
            _batch_flows(leg, work, seen, scale, low, high, end)
            flow, scale = _FLOW, 1.0
        else:
            scale *= leg.rates[0]
        if fed:
            first, last = max(min(first - 1, low), leg.servers + 1), max(last, end)
            if first <= last:
                other = _LINES + 2 - (line - _LINES)
                _tick_line(leg, work, line, other, flow, 1, scale, first, last)
                _tick_line(leg, work, line + 1, other + 1, line, 0, 1.0, first, last)
                last = _trimmed(work, _LINES, _PAST, leg.faintest, last, first, -1)
                first = _trimmed(work, _LINES, _PAST, leg.faintest, first, last, 1)
        _tick_law(leg.falls, work, old, new, flow, scale, low - 1, end)
        work[new, end] += scale * work[flow, end]  # nothing leaves a full queue upwards
        high = _trimmed(work, _PAST, _PAST + depth, TRIMMED, end, low - 1, -1)
        low = _trimmed(work, _PAST, _PAST + depth, TRIMMED, low - 1, high, 1)
        if high > leg.top:
            return False
        low, last = max(low, 2), min(last, leg.top)
    return True
