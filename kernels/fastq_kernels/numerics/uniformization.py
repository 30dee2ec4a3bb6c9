"""Absorption times of a pair of independent Markov chains, "fill" and "ahead", by uniformization.

The pair's generator is a Kronecker sum and is never formed: values are kept as a matrix [fill, ahead].
"""

import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.vectors import flattened


class Jumps(NamedTuple):
    """A chain's jumps, sorted by source, and each state's total rate out, absorption included."""

    sources: Ints
    targets: Ints
    rates: Floats
    out: Floats


@subkernel
def _add_rows(into: Ints, of: Ints, rates: Floats, scale: float, values: Floats, result: Floats) -> None:
    for entry in range(len(rates)):
        i, j, chance = np.uint64(into[entry]), np.uint64(of[entry]), rates[entry] * scale
        for column in range(values.shape[1]):
            result[i, column] += chance * values[j, column]


@subkernel
def _tick(fill: Jumps, ahead: Jumps, forwards: bool, scale: float, values: Floats, work: Floats) -> None:
    """One step of I + scale Q, in place: on a law if `forwards`, else on a function of the state."""
    fills, aheads = values.shape
    result = work[0].reshape(fills, aheads)
    turned, turned_result = work[1].reshape(aheads, fills), work[2].reshape(aheads, fills)
    for f in range(fills):
        for a in range(aheads):
            result[f, a] = values[f, a] * max(1 - (fill.out[f] + ahead.out[a]) * scale, 0.0)
            turned[a, f], turned_result[a, f] = values[f, a], 0.0
    into, of = (fill.targets, fill.sources) if forwards else (fill.sources, fill.targets)
    _add_rows(into, of, fill.rates, scale, values, result)
    into, of = (ahead.targets, ahead.sources) if forwards else (ahead.sources, ahead.targets)
    _add_rows(into, of, ahead.rates, scale, turned, turned_result)
    for f in range(fills):
        for a in range(aheads):
            value = result[f, a] + turned_result[a, f]
            values[f, a] = value if value > 1e-290 else 0.0  # subnormal numbers are slow


class Route(NamedTuple):
    """The chains that a task passes through. With one, `first_exits` is empty and `weights` is the start."""

    first_fill: Jumps
    first_ahead: Jumps
    first_exits: Floats
    last_fill: Jumps
    last_ahead: Jumps
    first_states: Ints
    last_states: Ints
    weights: Floats
    """The chance that the two chains start together in `first_states[i]` and `last_states[i]`."""
    rate: float
    """Ticks per unit time."""
    fast: float
    slow: float
    """The two decay rates, per tick, that outlast the others. With one chain `fast` is 1."""


@subkernel
def _closure(chances: Floats, n: int, fast: float, slow: float) -> tuple[float, float]:
    """The slow part of chance n, and the sum of all later ones, if only the two decay rates are left."""
    part = max(chances[n] - (1 - fast) * chances[n - 1], 0.0)
    return part, ((1 - fast) * chances[n] + (1 - slow) * part / slow) / fast


@kernel
def run_ticks(route: Route, first: Floats, last: Floats, chances: Floats, done: int, progress: Floats) -> int:
    """Fill `chances[n]`, of absorption at tick n, from `done` + 1 on. Return the tick at which the tail closed, or 0.

    `last` starts as the exit chances of the last chain and `first` as zeros. `progress` starts as zeros, and holds the
    mass so far, the length of the current run of closed tails, its largest defect and the latest closing mass.
    """
    first_work, last_work = np.empty((3, first.size)), np.empty((3, last.size))
    first_flat, last_flat = flattened(first, np.float64), flattened(last, np.float64)
    exits, scale = flattened(route.first_exits, np.float64), 1 / route.rate
    for n in range(done + 1, len(chances)):
        chance = 0.0
        if first.size:
            for i in range(first.size):
                chance += exits[i] * first_flat[i]
            chance *= scale
            _tick(route.first_fill, route.first_ahead, True, scale, first, first_work)
            for i in range(len(route.weights)):
                first_flat[route.first_states[i]] += route.weights[i] * last_flat[route.last_states[i]]
        else:
            for i in range(len(route.weights)):
                chance += route.weights[i] * last_flat[route.last_states[i]]
        _tick(route.last_fill, route.last_ahead, False, scale, last, last_work)

        chances[n] = chance
        progress[0] += chance
        rest = _closure(chances, n, route.fast, route.slow)[1]
        noise = 1e-15 * chance / (route.fast * route.slow)
        defect = abs(progress[0] + rest - 1)
        # The first test gives the cdf its absolute accuracy, and the second gives the tail its relative one.
        if defect < 1e-13 + 1e-15 * n + noise and abs(progress[3] - chance - rest) <= 1e-10 * rest + noise + 1e-24:
            progress[1], progress[2] = progress[1] + 1, max(progress[2], defect)
        else:
            progress[1] = progress[2] = 0.0
        progress[3] = rest
        if progress[1] >= max(8, n / 8):
            return n
    return 0


@kernel
def close_ticks(chances: Floats, fast: float, slow: float, table: Floats) -> None:
    """Fill the rows of `table`, which is longer, with P(N = n + 1), P(N <= n) and P(N > n) for the tick N."""
    known, length = len(chances) - 1, table.shape[1]
    longer = np.empty(length + 1)
    part = _closure(chances, known, fast, slow)[0]
    for n in range(length + 1):
        if n <= known:
            longer[n] = chances[n]
        else:
            part *= 1 - slow
            longer[n] = (1 - fast) * longer[n - 1] + part
    below, above = 0.0, ((1 - fast) * longer[length] + (1 - slow) * part / slow) / fast
    for n in range(length):
        below += longer[n]
        above += longer[length - n]
        table[0, n], table[1, n], table[2, length - 1 - n] = longer[n + 1], below, above


@kernel
def poisson_mixture(row: Floats, means: Floats) -> Floats:
    """The mean of row[N], for N Poisson with each of the means. The weights are built outward from the mode."""
    result = np.empty(len(means))
    for i in range(len(means)):
        mean = means[i]
        mode = int(mean)
        total, mixed, weight = 1.0, row[mode], 1.0
        for n in range(mode + 1, len(row)):
            weight *= mean / n
            total += weight
            mixed += weight * row[n]
            if weight < 1e-30 or weight < 1e-17 * mixed:
                break
        weight, inverse = 1.0, 1 / mean
        for n in range(mode, 0, -1):
            weight *= n * inverse
            total += weight
            mixed += weight * row[n - 1]
            if weight < 1e-300 or weight < 1e-17 * mixed:
                break
        result[i] = mixed / total
    return result


@kernel
def solve_blocks(fill: Jumps, ahead: Jumps, s: complex, inverses: Complexes, values: Complexes) -> None:
    """Apply (s - Q)^-1 in place, where `ahead` only jumps down and `fill` only within its block or to a later one.

    The last fill state is a block of its own. `inverses[0]` is for the other blocks with ahead state 0, and
    `inverses[1]` for them with any other.
    """
    fills, aheads = values.shape
    width = inverses.shape[1]
    known = np.empty(width, np.complex128)
    entry, end = len(fill.rates) - 1, fills
    while end > 0:
        start = end - (1 if end == fills else width)
        while entry >= 0 and fill.sources[entry] >= start:
            if fill.targets[entry] >= end:
                for a in range(aheads):
                    values[fill.sources[entry], a] += fill.rates[entry] * values[fill.targets[entry], a]
            entry -= 1
        jump = 0
        for a in range(aheads):
            for q in range(end - start):
                known[q] = values[start + q, a]
            while jump < len(ahead.rates) and ahead.sources[jump] == a:
                for q in range(end - start):
                    known[q] += ahead.rates[jump] * values[start + q, ahead.targets[jump]]
                jump += 1
            if end == fills:
                values[start, a] = known[0] / (s + ahead.out[a])
                continue
            for q in range(width):
                total = 0j
                for other in range(width):
                    total += inverses[min(a, 1), q, other] * known[other]
                values[start + q, a] = total
        end = start


@kernel
def drain_depth(rises: Floats, plain_falls: Floats, useful_falls: Floats, needed: int, decay: float) -> float:
    """How long a queue must be to last, but for 1e-13, until `needed` tasks have left it in its useful falls.

    Rates are indexed by size, and the length is geometric with this decay rate. It is a Chernoff bound, at its best
    among a few values y of the useful falls' generating function.
    """
    best = math.inf
    for y in (0.7, 0.5, 0.3, 0.1, 0.03, 0.01):
        killed = 0.0
        for size in range(len(useful_falls)):
            killed += useful_falls[size] * (1 - y**size)
        low, high = 0.0, 600.0 / len(plain_falls)
        for _ in range(24):
            tilt, growth = (low + high) / 2, 0.0
            for size in range(1, len(rises)):
                growth += rises[size] * math.expm1(-size * tilt)
            for size in range(1, len(plain_falls)):
                growth += plain_falls[size] * math.expm1(size * tilt)
            low, high = (low, tilt) if growth > killed else (tilt, high)
        best = min(best, (30 - (needed - 1) * math.log(y)) / (low + decay))
    return best
