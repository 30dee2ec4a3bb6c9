"""The system of `banded` with no top state, from the Wiener-Hopf factors of its symbol, at sixteen points at once:

    whole - sum of a[k] z^k - sum of e[k] z^-k = pivot (1 - sum of R[k] z^k) (1 - sum of W[k] z^-k).

Row k - 1 of a series holds term k, and its last row a ratio. That is 0, unless the series is geometric: it then lists
only its first term, and so does its factor.
"""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.complex_lanes import Pair, get, minus, plus, put, reciprocal, times
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.vectors import LANES

_SETTLED = 2e-17
_NOISE = 1e-15
"""Under this, a change that no longer falls is rounding."""


@subkernel
def _filter(x: Floats, first: int, count: int, step: int, series: Floats) -> None:
    """Add to each of `count` entries, `step` apart, the series times those before it."""
    terms = len(series) // 2 - 1
    ratio = get(series, terms)
    far = minus(ratio, ratio)
    for n in range(count):
        i = first + n * step
        if n >= terms:
            far = plus(get(x, i - terms * step), times(ratio, far))
        value = plus(get(x, i), times(get(series, terms - 1), far))
        for k in range(min(terms - 1, n), 0, -1):
            value = plus(value, times(get(series, k - 1), get(x, i - k * step)))
        put(x, i, (value[0] + 1e-150, value[1] + 1e-150))  # keeps clear of subnormal numbers, which are slow


@subkernel
def _fold(rates: Floats, other: Floats, scale: Pair, own: Floats) -> Pair:
    """own[m] = scale rates[m] + sum of other[k] own[m + k]. Returns the sum of other[k] own[k]."""
    terms, others = len(own) // 2 - 1, len(other) // 2 - 1
    ratio = get(own, terms)
    zero = minus(ratio, ratio)
    for m in range(terms):
        put(own, m, times(scale, get(rates, m)))
    _filter(own, terms - 1, terms, -1, other)
    total, one = zero, (zero[0] + 1.0, zero[0])
    if terms == 1:
        for k in range(others - 1, -1, -1):
            total = plus(get(other, k), times(ratio, total))
        total = times(total, reciprocal(minus(one, times(ratio, get(other, others)))))
        put(own, 0, times(get(own, 0), reciprocal(minus(one, times(ratio, total)))))
        return times(total, get(own, 0))
    if others == 1:
        for m in range(terms - 1, -1, -1):
            total = plus(get(own, m), times(get(other, 1), total))
        return times(total, get(other, 0))
    for k in range(min(terms, others)):
        total = plus(total, times(get(other, k), get(own, k)))
    return total


@kernel
def factor_symbol(
    up: Floats, down: Floats, whole: Floats, rounds: int, rises: Floats, falls: Floats, scale: Floats
) -> bool:
    """Go on iterating R in `rises`, W in `falls` and 1 / pivot in `scale`. Returns whether they have settled."""
    a, e, r, w = up.reshape(-1, LANES), down.reshape(-1, LANES), rises.reshape(-1, LANES), falls.reshape(-1, LANES)
    inverse, per_whole = scale.reshape(-1, LANES), reciprocal(get(whole.reshape(-1, LANES), 0))
    sums, earlier = np.zeros((4, LANES)), np.inf
    for _ in range(rounds):
        _fold(e, r, get(inverse, 0), w)
        total = _fold(a, w, get(inverse, 0), r)
        put(inverse, 0, times((total[0] + 1.0, total[1]), per_whole))
        for k in range(len(rises) - 1):
            total = plus(total, get(r, k))
        for k in range(len(falls) - 1):
            total = plus(total, get(w, k))
        put(sums, 1, minus(total, get(sums, 0)))
        put(sums, 0, total)
        change = 0.0
        for lane in range(LANES):
            change += (abs(sums[2, lane]) + abs(sums[3, lane])) / LANES
        if change <= _SETTLED or earlier <= change < _NOISE:
            return True
        earlier = change
    return False


@kernel
def filter_down(series: Floats, values: Floats) -> None:
    """values[i] += the sum of series[k] values[i + k], from the top down."""
    _filter(values.reshape(-1, LANES), len(values) - 1, len(values), -1, series.reshape(-1, LANES))


@kernel
def solve_by_factors(rises: Floats, falls: Floats, scale: Floats, effects: Floats, values: Floats) -> None:
    """In place. The sum of all the equations stands in for that of state 0.

    `effects[i]` is what an impulse at i, run through the rises, adds to that sum. The last stands for the rest.
    """
    states, last = len(values), len(effects) - 1
    x, effect = values.reshape(-1, LANES), effects.reshape(-1, LANES)
    total, inverse = get(x, 0), get(scale.reshape(-1, LANES), 0)
    for i in range(1, states):
        total = plus(total, get(x, i))
        put(x, i, times(get(x, i), inverse))
    _filter(x, states - 1, states - 1, -1, falls.reshape(-1, LANES))
    for i in range(states - 1, 0, -1):
        total = minus(total, times(get(x, i), get(effect, min(i, last))))
    put(x, 0, times(total, reciprocal(get(effect, 0))))
    _filter(x, 0, states, 1, rises.reshape(-1, LANES))
