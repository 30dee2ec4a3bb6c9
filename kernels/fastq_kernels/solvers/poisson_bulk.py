"""The batching server whose tasks come singly, in a Poisson stream.

The symbols are those of `fastq.models.bulk_service`. Tables of the queue are held as tail sums, of which the one at
count 0 is the whole mass.
"""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.convolution import add_scaled

EVERY_LAW = -2

_MOST_PASSES = 200
_OWED = 600.0
"""exp(-mean) is applied in factors of exp(-600), so that it cannot underflow."""


@subkernel
def _poisson(mean: float, out: Floats, count: int) -> None:
    """Chances under 1e-100 are 0."""
    owed = mean // _OWED
    chance = math.exp(owed * _OWED - mean)
    for n in range(count):
        out[np.uint64(n)] = 0.0
    for n in range(count):
        if chance > 1e100:
            chance, owed = chance * math.exp(-_OWED), owed - 1
        if chance > 1e-100 and owed == 0:
            out[np.uint64(n)] = chance
        elif n > mean:
            break
        chance *= mean / (n + 1)


@kernel
def poisson_rows(means: Floats, out: Floats) -> None:
    for i in range(len(means)):
        _poisson(means[i], out[i], out.shape[1])


@kernel
def settle_falls(arrived: Floats, falls: Floats) -> float:
    """Put H in `falls`, as the law of the number waiting when a run ends. Gives the change in the last pass."""
    c, table, change = len(falls), np.empty(len(arrived)), math.inf
    for _ in range(_MOST_PASSES):
        for m in range(len(table)):
            table[m] = arrived[m]
        for m in range(len(table) - 1, c, -1):
            add_scaled(table, m - c, falls, 0, c, table[m])
        total, earlier, change = 0.0, change, 0.0
        for n in range(c):
            total += table[n]
        for n in range(c):
            change += abs(table[n] / total - falls[n])
            falls[n] = table[n] / total
        if change < 4e-16 or earlier <= change < 2e-14:
            break
    return change


@subkernel
def _add_after(tails: Floats, mean: float, first: int, out: Floats) -> None:
    """Add to `out` the tail sums from `first` on, after Poisson arrivals. What is left out is under 1e-18."""
    count, width = int(mean + 9 * math.sqrt(mean)) + 14, len(out)
    chances, more = np.empty(count), 0.0
    _poisson(mean, chances, count)
    for i in range(count - 1, -1, -1):
        more += chances[i]
        if first <= i < first + width:
            out[i - first] += more * tails[0]
        skipped = max(i + 1 - first, 0)
        add_scaled(out, skipped, tails, first + skipped - i, width - skipped, chances[i])


@kernel
def join_knots(first: int, stop: int, knots: Floats, gaps: Floats) -> None:
    """To each knot in a range, add the one before it after the arrivals of mean gaps[i]."""
    for i in range(first, stop):
        _add_after(knots[i], gaps[i], 0, knots[i + 1])


@subkernel
def _longer(
    y: float,
    tails: Floats,
    idle: float,
    timed: Floats,
    law_of: Ints,
    rate: float,
    timeout: float,
    law: int,
    out: Floats,
) -> None:
    """Add J(y) to out[law], or for `EVERY_LAW` to each entry. `tails` is Phi(y), as far as that law reads it.

    `idle` is G(y) before the timeout, and NaN from then on. The rows of `timed` are Theta(T), and [Xi]_n at y = 0 and
    at y = T. It is linear in between.
    """
    low, filling = timed.shape[1], not math.isnan(idle)
    chances = np.empty(len(tails))
    _poisson(rate * y, chances, len(tails))
    for n in range(1, len(tails)):
        own, early = law_of[n], filling and n < low
        if 0 < law != own:
            continue
        total = 0.0
        if own > 0 or early:
            for j in range(1, n + 1):
                total += j * (tails[np.uint64(j)] - tails[np.uint64(j + 1)]) * chances[np.uint64(n - j)]
        if law <= 0:  # the full batches' law takes what the others leave
            out[0] += tails[n] - total
        if law == 0 < own:
            continue
        if early:
            total = timed[1, n] + y / timeout * (timed[2, n] - timed[1, n])
        elif filling and n == low:
            rest, timed_out = np.empty(low), np.zeros(low)
            if timeout < math.inf:
                _poisson(rate * (timeout - y), rest, low)
                for j in range(1, low):
                    add_scaled(timed_out, j, rest, 0, low - j, timed[0, j])
            dormant = idle + tails[1]
            for j in range(1, low):
                dormant -= timed_out[j]
                total += j * (dormant - tails[j + 1]) * chances[low - 1 - j]
        out[min(own, len(out) - 1)] += total


@kernel
def longer(
    times: Floats, tails: Floats, idle: Floats, timed: Floats, law_of: Ints, rate: float, timeout: float, out: Floats
) -> None:
    for i in range(len(times)):
        _longer(times[i], tails[i], idle[i], timed, law_of, rate, timeout, EVERY_LAW, out[i])


@kernel
def constant_sf(
    first: int,
    stop: int,
    points: Floats,
    out: Floats,
    terms: Floats,
    knots: Floats,
    lengths: Floats,
    settled: Floats,
    timed: Floats,
    law_of: Ints,
    rate: float,
    timeout: float,
    full: float,
) -> None:
    """For a range of points x, the sum of J(x - added) over the `terms`, each [law, counts read, added, share].

    Knot i is F(lengths[i]); the lengths fall, and the last is 0. settled[y // full] is G(y) + Phi(y) from count 1 up.
    """
    c = len(law_of) - 1
    for i in range(first, stop):
        mark, total = points[i] + (1e-12 * full + 2.0**-50 * points[i]), np.zeros(1)  # as `snap`
        for term in terms:
            if mark < term[2]:
                total[0] += term[3]
                continue
            y, tails, knot = max(points[i] - term[2], 0.0), np.zeros(int(term[1])), len(lengths) - 2
            level, left = int(y // full), y % full
            idle = settled[min(level, len(settled) - 1)] if mark - term[2] < timeout else math.nan
            if term[0] > 0 and term[1] < timed.shape[1] + 2 and not math.isnan(idle):
                level = -1  # all its batches are yet to time out, so Phi is not read
            while level >= 0 and left < lengths[0]:
                while lengths[knot] <= left:
                    knot -= 1
                if level * c + c < knots.shape[1]:
                    _add_after(knots[knot], rate * (lengths[knot] - left), level * c, tails)
                level, left = level - 1, left + full
            _longer(y, tails, idle - tails[1], timed, law_of, rate, timeout, int(term[0]), total)
        out[i] = total[0]


@kernel
def sweep_panels(first: int, stop: int, rows: Floats, within: Floats, inflow: Floats, outflow: Floats) -> None:
    """Add each of a range of rows[m, panel, node] to the next, and move the sum towards time 0 by a gap.

    In a panel that is the matrix `within`, plus `inflow` times the value at which the later panel ended.
    """
    order = len(inflow)
    entering = np.empty(order)
    for m in range(first, stop):
        carried = 0.0
        for panel in range(rows.shape[1] - 1, -1, -1):
            row = rows[m + 1, panel]
            for j in range(order):
                entering[j], row[j] = rows[m, panel, j] + row[j], 0.0
            for j in range(order):
                if abs(entering[j]) > 1e-100:
                    add_scaled(row, 0, within[j], 0, order, entering[j])
            add_scaled(row, 0, inflow, 0, order, carried)
            carried = 0.0
            for j in range(order):
                carried += outflow[j] * row[j]
            if abs(carried) < 1e-100:
                carried = 0.0
