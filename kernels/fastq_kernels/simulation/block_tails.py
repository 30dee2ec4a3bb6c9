"""Sums and upper quantiles of samples that come in blocks, for any choice of the blocks."""

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import inlined, kernel

BINS = 2**15
_DROPPED_BITS = 43  # of 52, which leaves 512 bins to an octave


@inlined
def _bin(sample: float, shift: float) -> int:
    steps = (np.float64(sample + shift).view(np.int64) - np.float64(shift).view(np.int64)) >> _DROPPED_BITS
    return min(int(steps), BINS - 1)


@kernel
def tally_blocks(samples: Floats, cuts: Ints, shift: float, limit: float, above: Words, totals: Floats) -> int:
    """Fill above[block, bin] with the samples in that bin or a higher one, and return the first bin that has none.

    `above` starts as zeros. The rows of `totals` get each block's sum, its count of samples over `limit`, and its
    count of infinite ones, which are in no bin and no other total.
    """
    top = 0
    for block in range(len(cuts) - 1):
        total, late, lost, highest = 0.0, 0, 0, 0
        for i in range(cuts[block], cuts[block + 1]):
            sample = samples[np.uint64(i)]
            if sample == np.inf:
                lost += 1
                continue
            place = _bin(sample, shift)
            above[block, np.uint64(place)] += 1
            total, late, highest = total + sample, late + (sample > limit), max(highest, place)
        running = 0
        for place in range(highest, -1, -1):
            running += above[block, np.uint64(place)]
            above[block, np.uint64(place)] = running
        totals[0, block], totals[1, block], totals[2, block], top = total, late, lost, max(top, highest + 1)
    return top


@kernel
def ranked_bins(above: Words, top: int, chosen: Ints, ranks: Ints, bins: Ints) -> None:
    """For each row of `chosen`, which says how often each block counts: the bin of the ranks[row]-th largest sample."""
    for row in range(len(ranks)):
        low, high = 0, top
        while high - low > 1:
            middle, count = (low + high) // 2, 0
            for block in range(len(above)):
                count += chosen[row, block] * above[block, middle]
            low, high = (middle, high) if count >= ranks[row] else (low, middle)
        bins[row] = low


@kernel
def gather_bin(samples: Floats, shift: float, place: int) -> int:
    """Move the samples of one bin to the front, and count them."""
    count = 0
    for i in range(len(samples)):
        if _bin(samples[i], shift) == place and samples[i] < np.inf:
            samples[count], samples[i] = samples[i], samples[count]
            count += 1
    return count


def bin_centres(bins: Ints, shift: float) -> Floats:
    bits = np.float64(shift).view(np.int64) + ((2 * bins + 1) << (_DROPPED_BITS - 1))
    return bits.view(np.float64) - shift
