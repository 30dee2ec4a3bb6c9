"""Exponential stages of rates R, R + theta, R + 2 theta, ...: the wait of a task among impatient others.

The number done by time t is negative binomial, or Poisson if theta is 0. With u = (1 - exp(-theta t)) / theta,

    b(0) = exp(-R t),   b(i + 1) = b(i) (R + i theta) u / (i + 1).
"""

import math

import numpy as np

from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.jit import kernel, subkernel


@subkernel
def _stirling_remainder(n: float) -> float:
    if n < 16:
        return math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - 0.5 * math.log(2 * math.pi)
    v = 1 / (n * n)
    return (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - v / 1188) * v) * v) * v) / n


@subkernel
def _deviance(x: float, mean: float, gap: float) -> float:
    """x log(x / mean) + mean - x, given gap = x - mean."""
    v = gap / (x + mean)
    if abs(v) > 0.2:
        return x * math.log(x / mean) - gap
    series = 0.0
    for k in range(12, 0, -1):
        series = (series + 1 / (2 * k + 1)) * v * v
    return gap * v + 2 * x * v * series


@subkernel
def _chance(i: float, rate: float, theta: float, t: float, u: float) -> float:
    """b(i) in Loader's (2000) saddle-point form. Differences of lgamma would cancel."""
    if i == 0:
        return math.exp(-rate * t)
    left = math.exp(-theta * t)
    gap = rate * u - i * left
    log = -_stirling_remainder(i) - _deviance(i, (rate + i * theta) * u, -gap)
    if theta:
        n = rate / theta
        log += _stirling_remainder(n + i) - _stirling_remainder(n) - _deviance(n, (n + i) * left, gap)
    return math.exp(log) / math.sqrt(2 * math.pi * i * (1 + i * theta / rate))


@kernel
def mix_stages(
    first: int, stop: int, row: Floats, largest: float, rate: float, theta: float, times: Floats, out: Floats
) -> None:
    """out = the sum of b(i) row[i], for a range of the times. `largest` bounds the row."""
    for k in range(first, stop):
        t = times[k]
        u = -math.expm1(-theta * t) / theta if theta else t
        mode = int(min(max(rate - theta, 0.0) * u * math.exp(min(theta * t, 500.0)), len(row) - 1.0))
        peak = _chance(float(mode), rate, theta, t, u) if rate * t < 1e18 else 0.0
        total, b = peak * row[mode], peak
        for i in range(mode + 1, len(row)):
            b *= (rate + (i - 1) * theta) * u / i
            total += b * row[np.uint64(i)]
            if b * largest <= 1e-20 * total or b < 1e-300:
                break
        b = peak
        for i in range(mode, 0, -1):
            b *= i / ((rate + (i - 1) * theta) * u)
            total += b * row[np.uint64(i - 1)]
            if b * largest <= 1e-20 * total or b < 1e-300:
                break
        out[k] = total


@kernel
def pass_stages(values: Complexes, rate: float, theta: float, s: complex) -> None:
    """values[j] becomes (values[j] + (R + j theta) values[j - 1]) / (R + (j + 1) theta + s), in order."""
    before = 0j
    for j in range(len(values)):
        before = (values[j] + (rate + j * theta) * before) / (rate + (j + 1) * theta + s)
        values[j] = before = before if abs(before.real) + abs(before.imag) > 1e-300 else 0j
