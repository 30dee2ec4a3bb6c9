"""The real root zeta > 1 of a walk that drifts down, and the walk's series with the roots 1 and zeta divided out.

`tails` holds P(step < n) for n = 1 - down, ..., 0 and then P(step >= n) for n = 1, 2, ...
"""

import math

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import kernel, subkernel

_EPSILON = 2.0**-52


@subkernel
def _tilt(values: Floats, first: int, rate: float, out: Floats) -> None:
    """out[i] = values[i] exp(rate (first + i)), from few exponentials."""
    run = 32 if abs(rate) < 0.25 else 1
    near = np.empty(run)
    for k in range(run):
        near[k] = math.exp(rate * k)
    for start in range(0, len(values), run):
        far = math.exp(rate * (first + start))
        for k in range(min(run, len(values) - start)):
            out[np.uint64(start + k)] = values[np.uint64(start + k)] * (far * near[k])


@subkernel
def _sums(values: Floats, start: int, stop: int, first: int) -> tuple[float, float]:
    """Of values[i], with compensation, and of (first + i) values[i]."""
    total = lost = moment = 0.0
    for low in range(start, stop, 16):
        part = -lost
        for i in range(low, min(low + 16, stop)):
            part += values[np.uint64(i)]
            moment += (first + i) * values[np.uint64(i)]
        lost, total = ((total + part) - total) - part, total + part
    return total, moment


@subkernel
def _log_root(tails: Floats, down: int, high: float) -> float:
    """log zeta, by Newton's method between 0 and `high`, or NaN. Both sides are sums of positive terms."""
    tilted, low, rate = np.empty(len(tails)), 0.0, 0.0
    for _ in range(200):
        _tilt(tails, 1 - down, rate, tilted)
        (left, left_slope), (right, right_slope) = (
            _sums(tilted, 0, down, 1 - down),
            _sums(tilted, down, len(tails), 1 - down),
        )
        excess = math.log(right / left)
        step = excess / (right_slope / right - left_slope / left)
        if abs(step) <= 1e-10 * rate or (rate > 0 and abs(excess) < 4 * _EPSILON):
            return rate - step if step < rate else rate
        low, high = (rate, high) if excess < 0 else (low, rate)
        rate = rate - step if low < rate - step < high else (low + high) / 2
    return math.nan


@subkernel
def _deflate(sums: Floats, down: int, decay: float, tilt: float) -> None:
    """Turn the tails into the quotient's terms from the power 1 - down on, each times exp(tilt) to its power."""
    _tilt(sums, 1 - down, decay, sums)
    for i in range(1, down):
        sums[i] += sums[i - 1]
    total = 0.0
    for i in range(len(sums) - 1, down - 1, -1):
        sums[i], total = total, total + sums[i]
    _tilt(sums, 1 - down, tilt - decay, sums)


@kernel
def deflate(chances: Floats, level: int, share: float, terms: Floats) -> tuple[float, int]:
    """For the walk that steps n - level with chances[n]: log zeta, and the first of the `terms` that is set.

    terms[n] gets the quotient's term of the power n + 1 - level, tilted by a `share` of log zeta. That is 0 if the
    walk does not drift down, and NaN if it is not found.
    """
    total = fall = rise = 0.0
    for n in range(level):
        terms[n] = total = total + chances[n]
        fall += total
    total, highest = 0.0, math.inf
    for n in range(len(terms) - 1, level - 1, -1):
        terms[n] = total = total + chances[n + 1]
        rise += total
        highest = min(highest, math.log(fall / total) / (n + 1 - level))
    decay = _log_root(terms, level, highest * (1 + 1e-9)) if rise < fall else 0.0
    if not decay > 0:
        return decay, 0
    down = int(min(600 / decay + 1, level))
    _deflate(terms[level - down :], down, decay, share * decay)
    return decay, level - down
