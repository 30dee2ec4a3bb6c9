"""Markov chains that leak, solved without subtraction."""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import kernel, subkernel


@kernel
def invert_leaking(chain: Floats, leaks: Floats) -> None:
    eliminate(chain, leaks)


@subkernel
def eliminate(chain: Floats, leaks: Floats) -> None:
    """Replace the matrix P by (I - P)^-1, where row i of P lacks leaks[i] of summing to 1. `leaks` is overwritten.

    As in Grassmann, Taksar and Heyman (1985), each pivot is what leaves a state, not 1 less what stays.
    """
    size = len(chain)
    source = np.empty(size)
    for k in range(size):
        pivot = leaks[k]
        for j in range(k + 1, size):
            pivot += chain[k, j]
        chain[k, k] = 1.0
        for j in range(size):
            source[j] = chain[k, j] = chain[k, j] / pivot
        leak = leaks[k] / pivot
        for i in range(size):
            share = chain[i, k]
            if i != k and share != 0:
                chain[i, k] = 0.0
                leaks[i] += share * leak
                for j in range(size):
                    chain[i, j] += share * source[j]
