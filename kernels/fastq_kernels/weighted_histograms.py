"""The count histogram of `histograms`, for samples that each stand for many observations."""

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.histograms import DROPPED_BITS, EXACT_COUNTS, FIRST_WIDE_CODE
from fastq_kernels.jit import kernel


@kernel
def tally_weighted_counts(samples: Ints, weights: Ints, first: int, counts: Ints, summary: Floats, needed: Ints) -> int:
    """Add samples from `first` on, until one falls past the bins. Gives its place, and puts its bins in needed[0]."""
    for i in range(first, len(samples)):
        place, value = samples[i], float(samples[i])
        if place >= EXACT_COUNTS:
            place = EXACT_COUNTS + (np.float64(value).view(np.int64) >> DROPPED_BITS) - FIRST_WIDE_CODE
        if place >= len(counts):
            needed[0] = place + 1
            return i
        counts[place, 0] += weights[i]
        if place >= EXACT_COUNTS and weights[i]:
            wide = summary[place - EXACT_COUNTS]
            wide[0], wide[1], wide[2] = (
                min(wide[0], value) if wide[1] else value,
                max(wide[1], value),
                wide[2] + value * weights[i],
            )
    return len(samples)
