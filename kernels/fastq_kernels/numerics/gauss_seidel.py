"""A preconditioner for the balance equations of a large Markov chain."""

import numpy as np

from fastq_kernels.arrays import Floats, Words
from fastq_kernels.jit import kernel


@kernel
def symmetric_gauss_seidel(starts: Words, columns: Words, inflows: Floats, outflows: Floats, right: Floats) -> Floats:
    """One sweep up and one down, from 0, on outflows x - inflows x = right. `inflows` is in sorted CSR form."""
    x = np.empty(len(right))
    for i in range(len(x)):
        total, entry = right[i], starts[i]
        while entry < starts[i + 1] and columns[entry] < i:
            total += inflows[entry] * x[np.uint32(columns[entry])]
            entry += 1
        x[i] = total / outflows[i]
    for i in range(len(x) - 1, -1, -1):
        total, entry = 0.0, starts[i + 1] - 1
        while entry >= starts[i] and columns[entry] > i:
            total += inflows[entry] * x[np.uint32(columns[entry])]
            entry -= 1
        x[i] += total / outflows[i]
    return x
