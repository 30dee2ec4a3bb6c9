"""Probabilities of the Poisson, binomial and negative binomial laws."""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import inlined, kernel


@inlined
def _ratio(factor: float, start: float, slope: float, k: int) -> float:
    return factor * (start + slope * k) / (k + 1)


@kernel
def ratio_table(factor: float, start: float, slope: float, mode: int, cut: float, first: Floats) -> Floats:
    """The law with p(k + 1) / p(k) = factor (start + slope k) / (k + 1), less tails of mass under `cut`.

    Stepping outward from the mode needs no factorials and cannot overflow. The first k kept is put in `first[0]`.
    """
    low, term = mode, 1.0
    while low > 0:
        fall = 1 / _ratio(factor, start, slope, low - 1)
        term *= fall
        if term < 1e-300 or (fall < 1 and term < cut * (1 - fall)):
            break
        low -= 1
    high, term = mode, 1.0
    while True:
        fall = _ratio(factor, start, slope, high)
        term *= fall
        if term < 1e-300 or (fall < 1 and term < cut * (1 - fall) * min(1.0, factor * start)):
            break
        high += 1

    table = np.empty(high - low + 1)
    table[mode - low] = 1.0
    for k in range(mode, high):
        table[k + 1 - low] = table[k - low] * _ratio(factor, start, slope, k)
    for k in range(mode, low, -1):
        table[k - 1 - low] = table[k - low] / _ratio(factor, start, slope, k - 1)
    total = lost = 0.0
    for term in table:
        summed = total + (term - lost)
        lost = (summed - total) - (term - lost)
        total = summed
    for k in range(len(table)):
        table[k] /= total
    first[0] = low
    return table
