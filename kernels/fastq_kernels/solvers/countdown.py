"""A count that only falls, by batches, until one takes it below 0."""

from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.jit import kernel


@kernel
def count_down(first: int, stop: int, sizes: Ints, rates: Floats, leaving: complex, values: Complexes) -> None:
    """For a range of m, values[m] becomes (values[m] + sum of rates[i] values[m - sizes[i]]) / leaving."""
    for m in range(first, stop):
        total = values[m]
        for i in range(len(sizes)):
            if sizes[i] > m:
                break
            total += rates[i] * values[m - sizes[i]]
        total /= leaving
        values[m] = total if abs(total.real) + abs(total.imag) > 1e-290 else 0j
