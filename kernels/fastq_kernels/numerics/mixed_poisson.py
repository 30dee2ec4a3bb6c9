"""Counts of Poisson arrivals in a random time, and of the tasks that they bring. Nothing is subtracted."""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel
from fastq_kernels.numerics.convolution import add_product, add_scaled
from fastq_kernels.numerics.count_tables import ratio_table

NEGLIGIBLE = 1e-45


@kernel
def mix_poissons(first: int, stop: int, means: Floats, weights: Floats, out: Floats) -> None:
    """Add weights[i] times the Poisson law of means[i], for a range of i. The last entry takes all from there on."""
    last = len(out) - 1
    start = np.empty(1)
    for i in range(first, stop):
        mean = means[i]
        if mean - 15 * math.sqrt(mean) > last:
            out[last] += weights[i]
        elif mean == 0:
            out[0] += weights[i]
        else:
            table = ratio_table(mean, 1.0, 0.0, int(mean), NEGLIGIBLE, start)
            for k in range(len(table)):
                out[min(int(start[0]) + k, last)] += weights[i] * table[k]


@kernel
def compound(
    first: int, stop: int, counts: Floats, batch: Floats, power: Floats, window: Ints, out: Floats, crossing: Floats
) -> None:
    """For a range of m, add counts[row, m] times the law of the sum of m batches to out[row].

    `batch` has two rows, P(B = k) and P(B >= k). `power` holds the sum's law within `window`, and is kept up to date.
    `crossing[m]` gets the chance that one more batch is the first to take the sum past the end of `power`.
    """
    size, reach = len(power), batch.shape[1]
    moved = np.empty(size)
    for m in range(first, stop):
        low, high = window[0], window[1]
        if low >= high:
            return
        for row in range(len(counts)):
            if counts[row, m] > 0:
                add_scaled(out[row], low, power, low, high - low, counts[row, m])
        for k in range(max(low, size - reach + 1), high):
            crossing[m] += power[k] * batch[1, size - k]
        top = min(high + reach - 1, size)
        for k in range(low, top):
            moved[k] = 0.0
        add_product(power[low:high], high - low, batch[0], moved[low:top])
        while low < top and moved[low] <= NEGLIGIBLE:
            low += 1
        while low < top and moved[top - 1] <= NEGLIGIBLE:
            top -= 1
        for k in range(low, top):
            power[k] = moved[k]
        window[0], window[1] = low, top
