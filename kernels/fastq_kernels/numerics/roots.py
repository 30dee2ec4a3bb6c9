"""All the roots of a polynomial by Aberth's (1973) iteration, started from those of a polynomial near it.

Coefficients come lowest power first. The iteration moves every root at once, with real and imaginary parts in
separate rows of a work array, so that its two quadratic loops run on vector instructions.
"""

import math

import numpy as np

from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.jit import inlined, kernel, subkernel

EPSILON = 2.0**-52

SOLVED, SENSITIVE, FAILED = 0, 1, 2
"""What became of a row. A sensitive one has a root that plain double precision cannot place."""

_WARM_SWEEPS = 12  # starts that need more are no better than fresh ones
_COLD_SWEEPS = 300
_SENSITIVE_BLUR = 2e-12

# Rows of the work array.
_RE, _IM, _AT_RE, _AT_IM, _OUTSIDE, _VALUE_RE, _VALUE_IM, _SLOPE_RE, _SLOPE_IM = range(9)
_BOUND, _SCALE, _PUSH_RE, _PUSH_IM, _CROWDING, BLUR = range(9, 15)
WORK_ROWS = 15


@subkernel
def aberth(coefficients: Complexes, degree: int, roots: Complexes, warm: bool, work: Floats) -> bool:
    """Put the roots of `coefficients[: degree + 1]` in `roots[:degree]`, and say whether they converged.

    The first and last coefficients must not be 0. If `warm`, `roots` holds the starts; bad ones cost only time.
    `work` is scratch of shape (WORK_ROWS, at least degree). Afterwards `work[BLUR, i]` is the relative change in root
    `i` that rounding the coefficients could make.
    """
    for attempt in range(0 if warm else 1, 3):
        if attempt > 0:
            _start_on_circles(coefficients, degree, roots, 0.7 * attempt)
        for i in range(degree):
            work[_RE, i], work[_IM, i] = roots[i].real, roots[i].imag
        for _ in range(_COLD_SWEEPS if attempt else _WARM_SWEEPS):
            _evaluate(coefficients, degree, work)
            _repel(degree, work)
            unsettled = _step(degree, work)
            if unsettled == 0:
                for i in range(degree):
                    roots[i] = complex(work[_RE, i], work[_IM, i])
                return True
            if unsettled < 0:
                break
    return False


@kernel
def sweep_disk(rows: Complexes, roots: Complexes, counts: Ints, outcomes: Ints, carried: Complexes, known: int) -> int:
    """For each row, its roots in the closed unit disk by rising modulus, then NaN, with their count and the outcome.

    `carried[:known]` are the nonzero roots of the row before; the new `known` is returned, for the next call. A
    sensitive row gets all of its nonzero roots instead, for `polish`.
    """
    width = rows.shape[1]
    work = np.empty((WORK_ROWS, width))
    trimmed = np.empty(width, np.complex128)
    for row in range(len(rows)):
        zeros, degree = trim(rows[row], trimmed)
        converged = degree == 0 or aberth(trimmed, degree, carried, degree == known, work)
        known = degree if converged else 0
        outcome = SOLVED if converged else FAILED
        found = roots[row]
        count = zeros
        for i in range(width - 1):
            found[i] = 0.0 if i < zeros else complex(np.nan, np.nan)
        for i in range(known):
            square, blur = _square(carried[i]), work[BLUR, i]
            if not blur <= _SENSITIVE_BLUR and not math.sqrt(square) * (1 - 4 * degree * blur) > 1:
                outcome = SENSITIVE
            elif square <= 1 + 16 * (min(blur, _SENSITIVE_BLUR) + EPSILON):
                place = count
                while place > zeros and _square(found[place - 1]) > square:
                    found[place] = found[place - 1]
                    place -= 1
                found[place] = carried[i]
                count += 1
        if outcome == SENSITIVE:
            for i in range(degree):
                found[i] = carried[i]
        counts[row], outcomes[row] = count, outcome
    return known


@subkernel
def trim(coefficients: Complexes, trimmed: Complexes) -> tuple[int, int]:
    """Drop the zeros at both ends and scale exactly to about 1. Gives the number of roots at 0, and the degree left."""
    low, high, largest = 0, len(coefficients) - 1, 0.0
    while coefficients[high] == 0:
        high -= 1
    while coefficients[low] == 0:
        low += 1
    for k in range(low, high + 1):
        largest = max(largest, abs(coefficients[k].real), abs(coefficients[k].imag))
    scale = 1.0 if 1e-9 < largest < 1e9 else math.ldexp(1.0, min(-math.frexp(largest)[1], 1000))
    for k in range(low, high + 1):
        trimmed[k - low] = coefficients[k] * scale
    return low, high - low


@inlined
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@subkernel
def _start_on_circles(coefficients: Complexes, degree: int, roots: Complexes, twist: float) -> None:
    """Bini's (1996) starts: each edge of the upper hull of log |coefficient| gives a circle and a number of roots."""
    heights = np.empty(degree + 1)
    for k in range(degree + 1):
        heights[k] = np.log(abs(coefficients[k]))
    corner = 0
    while corner < degree:
        following, steepest = degree, -np.inf
        for k in range(corner + 1, degree + 1):
            slope = (heights[k] - heights[corner]) / (k - corner)
            if slope >= steepest - 1e-9:
                following, steepest = k, slope
        radius = math.exp(min(max(-steepest, -700.0), 700.0))
        for k in range(corner, following):
            angle = 2 * math.pi * (k - corner) / (following - corner) + 2.4 * corner + twist
            roots[k] = complex(radius * math.cos(angle), radius * math.sin(angle))
        corner = following


@subkernel
def _evaluate(coefficients: Complexes, degree: int, work: Floats) -> None:
    """Horner's rule for the value, its derivative and the sum of the terms' sizes.

    Outside the unit circle it takes the reversed polynomial at 1/z, so nothing overflows at any degree.
    """
    at_re, at_im, outside, modulus = work[_AT_RE], work[_AT_IM], work[_OUTSIDE], work[BLUR]
    value_re, value_im, bound = work[_VALUE_RE], work[_VALUE_IM], work[_BOUND]
    slope_re, slope_im = work[_SLOPE_RE], work[_SLOPE_IM]
    for i in range(degree):
        scale = work[_SCALE, i] = 1 / (abs(work[_RE, i]) + abs(work[_IM, i]))
        re, im = work[_RE, i] * scale, work[_IM, i] * scale
        square = re * re + im * im
        size = math.sqrt(square) / scale
        if size > 1:
            at_re[i], at_im[i], outside[i], modulus[i] = re * scale / square, -im * scale / square, 1.0, 1 / size
        else:
            at_re[i], at_im[i], outside[i], modulus[i] = work[_RE, i], work[_IM, i], 0.0, size
        value_re[i] = value_im[i] = slope_re[i] = slope_im[i] = bound[i] = 0.0
    for k in range(degree + 1):
        rising, falling = coefficients[k], coefficients[degree - k]
        rising_size, falling_size = abs(rising.real) + abs(rising.imag), abs(falling.real) + abs(falling.imag)
        for i in range(degree):
            x, y, re, im, reverse = at_re[i], at_im[i], value_re[i], value_im[i], outside[i] > 0
            slope_re[i], slope_im[i] = slope_re[i] * x - slope_im[i] * y + re, slope_re[i] * y + slope_im[i] * x + im
            value_re[i] = re * x - im * y + (rising.real if reverse else falling.real)
            value_im[i] = re * y + im * x + (rising.imag if reverse else falling.imag)
            bound[i] = bound[i] * modulus[i] + (rising_size if reverse else falling_size)


@subkernel
def _repel(degree: int, work: Floats) -> None:
    """Sum 1/gap and 1/|gap|^2 over the other roots, with gaps in units of each root's own size."""
    re, im, scale = work[_RE], work[_IM], work[_SCALE]
    push_re, push_im, crowding = work[_PUSH_RE], work[_PUSH_IM], work[_CROWDING]
    for i in range(degree):
        push_re[i] = push_im[i] = crowding[i] = 0.0
    for j in range(degree):
        other_re, other_im = re[j], im[j]
        for i in range(degree):
            x, y = (re[i] - other_re) * scale[i], (im[i] - other_im) * scale[i]
            weight = 1 / (x * x + y * y)
            counts = (i != j) & (weight > 0)
            push_re[i] += x * weight if counts else 0.0
            push_im[i] -= y * weight if counts else 0.0
            crowding[i] += weight if counts else 0.0


@subkernel
def _step(degree: int, work: Floats) -> int:
    """Move every root. Gives 0 if all have now settled, 1 if not, and -1 if the iteration has broken down."""
    noise = (2 + 2 * math.sqrt(degree)) * EPSILON
    longest = worst = 0.0
    for i in range(degree):
        z, unit = complex(work[_RE, i], work[_IM, i]), 1 / work[_BOUND, i]
        value = complex(work[_VALUE_RE, i], work[_VALUE_IM, i]) * unit
        slope = complex(work[_SLOPE_RE, i], work[_SLOPE_IM, i]) * complex(work[_AT_RE, i], work[_AT_IM, i]) * unit
        if work[_OUTSIDE, i] > 0:
            slope = degree * value - slope
        work[BLUR, i] = EPSILON / math.sqrt(_square(slope))
        divisor = slope - value * complex(work[_PUSH_RE, i], work[_PUSH_IM, i]) * (z * work[_SCALE, i])
        share = value * divisor.conjugate() * (1 / _square(divisor))  # the step, as a share of z
        length = _square(share)
        crowded = length * work[_CROWDING, i]
        if _square(value) > noise * noise * (1 + _square(slope)):
            if not crowded < np.inf:
                return -1
            worst = max(worst, crowded, length)
        elif not crowded < 1e-4:  # in a cluster, a step made of rounding errors could throw the root out
            continue
        longest = max(longest, length)
        z -= z * share
        work[_RE, i], work[_IM, i] = z.real, z.imag
    # A root's next error is its own squared, times those of the others over their squared distances.
    return int(worst * math.sqrt(longest) > EPSILON / 4)
