"""Independent draws from duration laws, each a mixture of parts that are coded as numbers."""

import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.events import fill_words
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.vectors import LANES

ATOMS, GAMMA, UNIFORM, LOGNORMAL, QUANTILES = range(5)

_ONE = int(np.float64(1).view(np.int64))
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


class DurationTable(NamedTuple):
    first_parts: Ints
    """Law l is made of the parts from first_parts[l] up to first_parts[l + 1]."""
    part_cdf: Floats
    kinds: Ints
    parameters: Floats
    """Two for each part: shape and scale, start and width, or the mean and deviation of the logarithm."""
    first_knots: Ints
    levels: Floats
    values: Floats
    """At each knot: the cdf and the atom, or the cdf's log-odds and the logarithm of the distance from the start."""


@subkernel
def first_above(levels: Floats, first: int, last: int, level: float) -> int:
    """The first place from `first` on whose level is above this one, or else `last`."""
    while first < last:
        middle = (first + last) >> 1
        first, last = (first, middle) if level < levels[middle] else (middle + 1, last)
    return first


@subkernel
def fill_exponentials(state: Words, mean: float, out: Floats) -> None:
    """Minus the logarithm of 52-bit uniforms, never 0. The logarithm is spelled out, so that it is vector code."""
    words = np.empty((2 * len(out) // LANES + 1, LANES), np.int32)
    fill_words(state, words)
    bits = words.ravel().view(np.int64)
    for i in range(len(out)):
        uniform = np.int64((bits[i] & (2**52 - 1)) | _ONE).view(np.float64) - (1 - 2.0**-53)
        code = np.float64(uniform).view(np.int64)
        exponent = (code - _ROOT_HALF) >> 52
        mantissa = np.int64(code - (exponent << 52)).view(np.float64)
        f = (mantissa - 1) / (mantissa + 1)
        g = f * f
        series = 2 + g * (2 / 3 + g * (2 / 5 + g * (2 / 7 + g * (2 / 9 + g * (2 / 11 + g * (2 / 13 + g * (2 / 15)))))))
        out[i] = -mean * (np.int32(exponent) * math.log(2) + f * series)


@kernel
def fill_durations(rng: np.random.Generator, state: Words, table: DurationTable, law: int, out: Floats) -> None:
    """Fill `out` with draws from one law of the table. Kernels may call it too; a few hundred at a time is fastest."""
    first_parts, part_cdf, kinds, parameters, first_knots, levels, values = table
    first, last = first_parts[law], first_parts[law + 1] - 1
    if first == last and kinds[first] == GAMMA and parameters[first, 0] == 1:
        fill_exponentials(state, parameters[first, 1], out)
        return
    for i in range(len(out)):
        part = first if first == last else first_above(part_cdf, first, last, rng.random())
        kind, a, b = kinds[part], parameters[part, 0], parameters[part, 1]
        low, high = first_knots[part], first_knots[part + 1] - 1
        if kind == ATOMS:
            out[i] = values[low if low == high else first_above(levels, low, high, rng.random())]
        elif kind == GAMMA:
            out[i] = b * rng.standard_gamma(a)
        elif kind == UNIFORM:
            out[i] = a + b * rng.random()
        elif kind == LOGNORMAL:
            out[i] = math.exp(a + b * rng.standard_normal())
        else:
            uniform = rng.random()
            odds = math.log((uniform + 2.0**-54) / (1 - uniform))
            knot = first_above(levels, low + 1, high, odds)
            share = (odds - levels[knot - 1]) / (levels[knot] - levels[knot - 1])
            out[i] = a + min(b, math.exp(values[knot - 1] + share * (values[knot] - values[knot - 1])))
