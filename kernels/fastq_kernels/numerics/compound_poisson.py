"""The law of the sum over j of j Poisson(rates[j]). Nothing is subtracted, so both tails keep their digits.

The true P(0) may underflow, so the recursions start from 1, scale down by a power of 2 whenever a term grows large,
and leave the normalising to the caller. `live[0]` is the first term that has not been scaled away to 0.
"""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.convolution import add_scaled

_LARGE = 2.0**400
_NEGLIGIBLE = 1e-300


@subkernel
def _scale_down(terms: Floats, start: int, stop: int) -> None:
    for k in range(start, stop):
        terms[k] = terms[k] / _LARGE if terms[k] > _NEGLIGIBLE * _LARGE else 0.0


@subkernel
def _scale_live(terms: Floats, live: Ints, stop: int) -> None:
    _scale_down(terms, live[0], stop)
    while terms[live[0]] == 0:
        live[0] += 1


@kernel
def recur(first: int, stop: int, terms: Floats, live: Ints, sizes: Ints, weights: Floats) -> None:
    """Panjer's (1981) k p(k) = sum of weights[i] p(k - sizes[i]), for a range of k. `terms` starts as zeros."""
    gapless = sizes[-1] - sizes[0] + 1 == len(sizes)
    for k in range(first, stop):
        term = terms[k] / k if k else 1.0
        terms[k] = term if term > _NEGLIGIBLE else 0.0
        if term > _LARGE:
            _scale_live(terms, live, min(k + sizes[-1] + 1, len(terms)))
        term = terms[k]
        if term == 0:
            continue
        if gapless:
            add_scaled(terms, k + sizes[0], weights, 0, min(len(sizes), len(terms) - k - sizes[0]), term)
        else:
            for i in range(len(sizes)):
                if k + sizes[i] < len(terms):
                    terms[k + sizes[i]] += term * weights[i]


@kernel
def recur_in_window(first: int, stop: int, terms: Floats, live: Ints, theta: float, size: int) -> None:
    """k p(k) = theta (p(k - 1) + ... + p(k - size)), for a range of blocks of `size` terms.

    A sliding sum would subtract, and lose the tail. So the window is a suffix of the block before, which is stored in
    the place of the term that needs it, plus a prefix of this one.
    """
    for block in range(first, stop):
        start, end = block * size, min((block + 1) * size, len(terms))
        suffix = 0.0
        for k in range(start + size - 1, start - 1, -1):
            if block:
                suffix += terms[np.uint64(k - size)]
            if k < end:
                terms[np.uint64(k)] = suffix
        prefix = 0.0
        if block == 0:
            terms[0] = prefix = 1.0
        for k in range(max(start, 1), end):
            factor = theta / k
            older, newer = factor * terms[np.uint64(k)], factor * prefix
            terms[np.uint64(k)] = older + newer
            prefix = (prefix + older) + newer
            if prefix > _LARGE:
                _scale_live(terms, live, end)
                prefix /= _LARGE


@kernel
def coarsen(rates: Floats) -> Floats:
    """Rows of a few hundred sizes and their rates, with the same mean and an mgf that is nowhere smaller."""
    coarse = np.zeros((2, 80 + int(34 * math.log(len(rates)))))
    count, left = 0, 1
    while left < len(rates) - 1:
        right = min(left + 1 + left // 32, len(rates) - 1)
        mass = moment = 0.0
        for j in range(left, right):
            mass += rates[j]
            moment += rates[j] * (j - left)
        coarse[0, count] = left
        coarse[1, count] += mass - moment / (right - left)
        coarse[1, count + 1] = moment / (right - left)
        count, left = count + 1, right
    coarse[0, count] = left
    coarse[1, count] += rates[left]
    return coarse


@kernel
def chernoff(coarse: Floats, depth: float, side: float) -> tuple[float, float]:
    """The tilt at which Chernoff's bound on one tail (`side` is 1 or -1) is exp(-depth), and where that tail starts."""
    count = 1
    while coarse[0, count] > 0:
        count += 1
    low, high = 1e-20, 650 / coarse[0, count - 1] if side > 0 else 800.0
    edge = side * math.inf
    for _ in range(14):
        tilt = math.sqrt(low * high)
        log_mgf = slope = 0.0
        for i in range(count):
            exponent = side * tilt * coarse[0, i]
            growth = math.expm1(exponent) if abs(exponent) < 0.01 else math.exp(exponent) - 1
            log_mgf += coarse[1, i] * growth
            slope += coarse[1, i] * exponent * (growth + 1)
        if slope - log_mgf < depth:
            low, edge = tilt, side * (log_mgf + depth) / tilt
        else:
            high = tilt
    return side * low, edge


@kernel
def look_up(table: Floats, scale: float, points: Ints, out: Floats) -> None:
    """out = scale * table[points], and 0 off the table."""
    for i in range(len(points)):
        out[i] = scale * table[np.uint64(points[i])] if 0 <= points[i] < len(table) else 0.0
