"""Convolutions and recurrences of non-negative sequences. Nothing is subtracted, so small terms keep their digits."""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import inlined, kernel, subkernel


@inlined
def add_scaled(target: Floats, at: int, source: Floats, start: int, count: int, factor: float) -> None:
    """target[at : at + count] += factor * source[start : start + count]."""
    to, first = np.uint64(at), np.uint64(start)  # unsigned, or the test for a negative index blocks vector code
    for k in range(count):
        target[to + np.uint64(k)] += factor * source[first + np.uint64(k)]


@subkernel
def support(x: Floats, stop: int) -> tuple[int, int]:
    """The shortest range that holds every nonzero term of x[:stop]."""
    low, high = 0, min(stop, len(x))
    while high > 0 and x[high - 1] == 0:
        high -= 1
    while low < high and x[low] == 0:
        low += 1
    return low, high


@kernel
def weighty_range(x: Floats, cut: float) -> tuple[int, int]:
    """The shortest range that holds every term above `cut` times the mean term."""
    total = 0.0
    for term in x:
        total += term
    low, high, least = 0, len(x), cut * total / max(len(x), 1)
    while high > 0 and not x[high - 1] > least:
        high -= 1
    while low < high and not x[low] > least:
        low += 1
    return low, high


@subkernel
def add_product(x: Floats, x_stop: int, y: Floats, out: Floats) -> None:
    """out += x[:x_stop] * y, as far as `out` goes. The sparser or shorter of the two drives the outer loop."""
    x_low, x_high = support(x, min(x_stop, len(out)))
    y_low, y_high = support(y, len(out) - x_low)
    x_terms = y_terms = 0
    for i in range(x_low, x_high):
        x_terms += x[np.uint64(i)] != 0
    for j in range(y_low, y_high):
        y_terms += y[np.uint64(j)] != 0
    if x_terms * (y_high - y_low + 24) > y_terms * (x_high - x_low + 24):
        x, x_low, x_high, y, y_low, y_high = y, y_low, y_high, x, x_low, x_high
    for piece in range(y_low, y_high, 1024):  # a piece at a time stays in the first-level cache
        count = min(1024, y_high - piece)
        for i in range(x_low, min(x_high, len(out) - piece)):
            if x[i] != 0:
                add_scaled(out, i + piece, y, piece, min(count, len(out) - i - piece), x[i])


@kernel
def convolve_into(x: Floats, y: Floats, out: Floats) -> None:
    """out += x * y, as far as `out` goes."""
    add_product(x, len(x), y, out)


@kernel
def convolve_rows_into(first: int, stop: int, x: Floats, y: Floats, out: Floats) -> None:
    """out[w] += x[w] * y[w] for a range of rows. A single row of `y` serves for all."""
    for w in range(first, stop):
        add_product(x[w], x.shape[1], y[min(w, len(y) - 1)], out[w])


@kernel
def carry_rows(first: int, stop: int, table: Floats, step: Floats, kept: int, upward: bool, floor: float) -> None:
    """Add to each row the first `kept` terms of the row before, convolved with `step`; drop terms under `floor`.

    If `upward`, the rows are counted from the last.
    """
    for count in range(first, stop):
        w = len(table) - 1 - count if upward else count
        if count > 0:
            row = table[w]
            add_product(table[w + 1 if upward else w - 1], kept, step, row)
            for n in range(len(row)):
                row[n] = row[n] if row[n] > floor else 0.0


@kernel
def echo(x: Floats, decay: float, period: int) -> None:
    """x[n] += exp(-decay period) x[n - period], in order."""
    ratio, loss = math.exp(-decay * period), -math.expm1(-decay * period)
    if ratio < 0.5:
        for n in range(period, len(x)):
            x[n] += ratio * x[n - period]
    else:  # rounding a ratio near 1 would bias every term the same way
        for n in range(period, len(x)):
            x[n] = (x[n] - loss * x[n - period]) + x[n - period]


@kernel
def renew(first: int, stop: int, x: Floats, step: Floats, ratio: float, pivot: float) -> None:
    """Turn x into the y with y = x + ratio (step * y), over a range of terms. `pivot` is 1 - ratio step[0]."""
    low = 1
    while low < len(step) and step[low] == 0:
        low += 1
    for n in range(first, stop):
        if x[n] > 1e-200:
            x[n] /= pivot
            add_scaled(x, n + low, step, low, min(len(step), len(x) - n) - low, ratio * x[n])
        else:
            x[n] = 0.0


@subkernel
def fold_range(x: Floats, top: int, bottom: int, ladder: Floats, low: int) -> None:
    """For y from top - 1 down to bottom, add x[y] times `ladder` to the terms just below y. ladder[:low] is 0."""
    span = len(ladder)
    for y in range(top - 1, bottom - 1, -1):
        if x[y] > 1e-200:
            add_scaled(x, y - span + low, ladder, low, span - low, x[y])


@kernel
def fold(first: int, stop: int, x: Floats, ladder: Floats) -> None:
    """Divide x by z^c - ladder(z) in place, for a range of terms counted from the top.

    The remainder ends up in x[:c] and the quotient in x[c:].
    """
    fold_range(x, len(x) - first, len(x) - stop, ladder, support(ladder, len(ladder))[0])


@kernel
def walk_and_weigh(
    first: int, stop: int, law: Floats, window: Ints, step: Floats, weights: Floats, sums: Floats, floor: float
) -> None:
    """For j in a range: sums[j] = weights @ law, and then `law` takes one more `step` and is cut to its length.

    The terms of `law` that are above `floor` lie in the range `window`, which is kept up to date.
    """
    moved = np.empty(len(law))
    for j in range(first, stop):
        low, high = window[0], window[1]
        if low >= high:
            return
        for k in range(len(weights)):
            total = 0.0
            for n in range(low, high):
                total += weights[k, np.uint64(n)] * law[np.uint64(n)]
            sums[j, k] = total
        top = min(high + len(step) - 1, len(law))
        for n in range(low, top):
            moved[np.uint64(n)] = 0.0
        add_product(law[low:high], high - low, step, moved[low:top])
        while low < top and moved[low] <= floor:
            low += 1
        while low < top and moved[top - 1] <= floor:
            top -= 1
        for n in range(low, top):
            law[np.uint64(n)] = moved[np.uint64(n)]
        window[0], window[1] = low, top
