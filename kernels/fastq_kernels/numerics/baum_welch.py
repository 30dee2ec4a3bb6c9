"""The forward and backward passes over the gaps of a modulated stream, in the eigenbasis of D_0.

The basis is real: a complex pair of eigenvalues is a rotation between a coordinate and its `partner`, at the rate
`turns`. So exp(D_0 t) maps a row v to v * cosines[t] + v[partner] * sines[t]. `jump` is D_1 in this basis.
"""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel


@kernel
def forward(
    first: int, stop: int, gaps: Floats, falls: Floats, turns: Floats, partner: Ints, jump: Floats, ones: Floats,
    rows: Floats, scales: Floats,
) -> None:  # fmt: skip
    """rows[i] gets the forward vector before gap i, then the cosines and sines; scales[i] the gap's likelihood."""
    size = len(falls)
    for i in range(first, stop):
        gap = gaps[i]
        for p in range(size):
            decay = math.exp(falls[p] * gap) if -40 < falls[p] * gap < 0 else 1.0 * (falls[p] * gap == 0)
            rows[i, 1, p], rows[i, 2, p], rows[i + 1, 0, p] = decay, 0.0, 0.0
            if turns[p] != 0:
                rows[i, 1, p], rows[i, 2, p] = decay * math.cos(turns[p] * gap), decay * math.sin(turns[p] * gap)
        for p in range(size):
            moved = rows[i, 0, p] * rows[i, 1, p] + rows[i, 0, np.uint64(partner[p])] * rows[i, 2, p]
            for q in range(size):
                rows[i + 1, 0, q] += moved * jump[p, q]
        total = 0.0
        for p in range(size):
            total += rows[i + 1, 0, p] * ones[p]
        scales[i] = total
        for p in range(size):
            rows[i + 1, 0, p] /= total


@kernel
def backward(
    first: int, stop: int, partner: Ints, jump: Floats, rows: Floats, scales: Floats, column: Floats, out: Floats
) -> None:
    """For gaps counted from the last, out[i] gets the forward vector at the end of gap i, and three backward ones.

    Those are: after the arrival, before it, and at the gap's start. `column` carries the last from call to call.
    """
    size = len(column)
    for n in range(stop - first):
        i = len(scales) - 1 - first - n
        share = 1 / scales[i]
        for p in range(size):
            out[n, 0, p] = rows[i, 0, p] * rows[i, 1, p] + rows[i, 0, np.uint64(partner[p])] * rows[i, 2, p]
            out[n, 1, p] = column[p] * share
            total = 0.0
            for q in range(size):
                total += jump[p, q] * column[q]
            out[n, 2, p] = total * share
        for p in range(size):
            column[p] = out[n, 3, p] = out[n, 2, p] * rows[i, 1, p] - out[n, 2, np.uint64(partner[p])] * rows[i, 2, p]
