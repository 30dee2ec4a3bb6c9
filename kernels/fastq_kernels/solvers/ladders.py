"""The walk that jumps up by `up_sizes` at `up_rates` and down likewise: its decay rate and its ladder heights.

The stationary queue length is the walk's maximum, a geometric sum of ladder heights. Everything is kept in terms of
t = -log(rho) and sums of positive terms, so nothing cancels as the load nears 1.
"""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel

_RECIPROCALS = 1 / np.maximum(np.arange(17), 1)


@subkernel
def add_exactly(total: float, lost: float, sizes: Ints, rates: Floats, sign: float) -> tuple[float, float]:
    """Add size times rate to a sum held in two floats. Halves of 26 bits multiply without error."""
    for i in range(len(sizes)):
        scaled = rates[i] * (2.0**27 + 1)
        high = scaled - (scaled - rates[i])
        small = sizes[i] % 2**26
        for piece in range(4):
            term = sign * (high if piece < 2 else rates[i] - high) * (small if piece % 2 else sizes[i] - small)
            summed = total + term
            back = summed - total
            lost += (total - (summed - back)) + (term - back)
            total = summed
    return total, lost


@kernel
def spare_rate(up_sizes: Ints, up_rates: Floats, down_sizes: Ints, down_rates: Floats) -> float:
    """The rate down less the rate up: the one ill-conditioned step, so summed exactly."""
    total, lost = add_exactly(0.0, 0.0, down_sizes, down_rates, 1.0)
    total, lost = add_exactly(total, lost, up_sizes, up_rates, -1.0)
    return total + lost


@subkernel
def curvature(x: float) -> float:
    """exp(x) - 1 - x."""
    if abs(x) > 0.5:
        return math.expm1(x) - x
    series = 1.0
    for k in range(16 if abs(x) > 0.05 else 10, 2, -1):
        series = 1 + series * (x * _RECIPROCALS[k])
    return series * x * x / 2


@subkernel
def solve_decay(
    up_sizes: Ints, up_rates: Floats, down_sizes: Ints, down_rates: Floats, spare: float, guess: float
) -> float:
    """The t > 0 with sum up (exp(s t) - 1) = sum down (1 - exp(-s t)); 0 without spare rate, NaN on failure."""
    if spare <= 0:
        return 0.0
    rate_down = work_up = squares = 0.0
    for i in range(len(down_sizes)):
        rate_down += down_rates[i]
        squares += down_rates[i] * down_sizes[i] * down_sizes[i]
    low, high = 0.0, math.inf
    for i in range(len(up_sizes)):
        if up_rates[i] > 0:
            work_up += up_rates[i] * up_sizes[i]
            squares += up_rates[i] * up_sizes[i] * up_sizes[i]
            high = min(high, min(math.log1p(rate_down / up_rates[i]), 700.0) / up_sizes[i] * (1 + 1e-14))
    if work_up == 0:
        return math.inf
    heavy = work_up >= spare
    t = guess if 0 < guess < high else min(2 * spare / squares, high) if heavy else high
    for _ in range(200):
        up = down = up_slope = down_slope = 0.0
        for i in range(len(up_sizes)):
            x = up_sizes[i] * t
            if up_rates[i] > 0:
                term = curvature(x) if heavy else math.expm1(x)
                up += up_rates[i] * term
                up_slope += up_rates[i] * x * (term + (x if heavy else 1.0))
        for i in range(len(down_sizes)):
            x = down_sizes[i] * t
            down += down_rates[i] * (curvature(-x) if heavy else -math.expm1(-x))
            down_slope += down_rates[i] * x * (-math.expm1(-x) if heavy else math.exp(-x))
        # In heavy traffic the linear terms are taken out, as they sum to the spare rate. Slopes are in log t.
        if heavy:
            miss, slope = math.log((up + down) / (t * spare)), (up_slope + down_slope) / (up + down) - 1
        else:
            miss, slope = math.log(up / down), up_slope / up - down_slope / down
        low, high = (low, t) if miss > 0 else (t, high)
        stepped = t * (1 - miss / slope)
        if abs(stepped - t) <= 1e-15 * t or high - low <= 1e-15 * t:
            return stepped if abs(stepped - t) <= 1e-12 * t else math.nan
        t = stepped if low < stepped < high else (low + high) / 2
    return math.nan


@kernel
def decay_rate(up_sizes: Ints, up_rates: Floats, down_sizes: Ints, down_rates: Floats, spare: float) -> float:
    return solve_decay(up_sizes, up_rates, down_sizes, down_rates, spare, 0.0)


@kernel
def iterate_ladder(
    up_sizes: Ints, up_rates: Floats, down_sizes: Ints, down_rates: Floats, step: int, decay: float, heights: Floats
) -> float:
    """Put the chance of each rise of the maximum, in steps, in `heights`. Return their error, or inf if unsettled.

    The rates of first falls and the rises determine each other. Scaling the rises, so that the known decay rate is
    theirs, makes the alternation converge as fast at load 1 as anywhere.
    """
    top, depth = len(heights) - 1, down_sizes[-1] // step
    up, tilt, previous = np.zeros(top + 1), np.empty(top + 1), np.zeros(top + 1)
    down, falls = np.zeros(depth + 1), np.zeros(depth + 1)
    for i in range(len(up_sizes)):
        up[up_sizes[i] // step] = up_rates[i]
    for i in range(len(down_sizes)):
        down[down_sizes[i] // step] = down_rates[i]
    for k in range(top + 1):
        tilt[k], heights[k] = math.exp(k * decay), up[k]

    earlier = math.inf
    for _ in range(300):
        scale = change = 0.0
        for k in range(1, top + 1):
            scale += heights[k] * tilt[k]
        for k in range(1, top + 1):
            heights[k] /= scale
            change += abs(heights[k] - previous[k]) * tilt[k]
            previous[k] = heights[k]
        if change <= 3e-16 or earlier <= change < 2e-14:
            return 4 * change
        earlier = change

        leaving = 0.0
        for j in range(depth, 0, -1):
            total = down[j]
            for k in range(1, min(top, depth - j) + 1):
                total += heights[k] * falls[j + k]
            falls[j] = total
            leaving += total
        for j in range(1, depth + 1):
            falls[j] /= leaving
        for k in range(top, 0, -1):
            total = up[k] / leaving  # dividing first keeps the division off the path from one height to the next
            for j in range(min(depth, top - k), 0, -1):
                total += falls[j] * heights[k + j]
            heights[k] = total
    return math.inf


@kernel
def ladder_sums(heights: Floats, decay: float) -> tuple[float, float, float]:
    """P(maximum = 0), and the maximum's mean and variance."""
    empty = first = second = 0.0
    for k in range(1, len(heights)):
        empty += heights[k] * math.expm1(k * decay)
        first += heights[k] * k
        second += heights[k] * k * k
    return empty, first / empty, second / empty + (first / empty) ** 2


@kernel
def renewal_head(heights: Floats, decay: float, empty: float, longest: int) -> Floats:
    """The maximum's pmf until it is geometric or negligible, then the mass beyond. Empty if `longest` is too short.

    Tilted by the decay rate, each term is an average of those before it. So once a whole window of them agree, so
    do all that follow.
    """
    top = len(heights) - 1
    tilted = np.empty(top)
    spacing = 0.0
    for k in range(1, top + 1):
        tilted[k - 1] = heights[k] * math.exp(k * decay)
        spacing += k * tilted[k - 1]
    terms = np.zeros(8 * top + 64)
    terms[0] = 1.0
    n, low, high = 0, math.inf, 0.0
    while True:
        if n + top + 2 > len(terms):
            longer = np.zeros(2 * len(terms))
            for k in range(len(terms)):
                longer[k] = terms[k]
            terms = longer
        term, ahead = terms[n], terms[n + 1 : n + 1 + top]
        for k in range(top):
            ahead[k] += term * tilted[k]
        low, high = min(low, term), max(high, term)
        n += 1
        if n * decay > (690 if n < 4096 else 80) + math.log(spacing):
            break
        if n % top == 0:
            if high - low <= 1e-15 * (4 + math.sqrt(top)) * high:
                break
            low, high = math.inf, 0.0
        if n >= longest:
            return terms[:0]
    for k in range(n):
        terms[k] *= empty * math.exp(-k * decay)
    terms[n] = empty / spacing * math.exp(-n * decay) / -math.expm1(-decay)
    return terms[: n + 1]
