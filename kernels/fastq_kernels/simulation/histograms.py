"""Histograms whose bins widen in step with the value, so that no value is too large.

A float's bits rise with its value, and their top ones give 2,048 bins to the octave. Counts under `EXACT_COUNTS` have
a bin each. Durations have bin 0 for zeros, and even bins below about `shift`. A band is an eighth of an octave of bins.
"""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import inlined, kernel
from fastq_kernels.vectors import LANES, flattened, load, store

EXACT_COUNTS = 2**16

LEAST, GREATEST, SUM, COMMONEST, LEAD, WEIGHT = range(6)
"""The summary of a bin that is not exact. Its commonest value and that value's lead reveal an atom."""
MOMENTS = 3
"""The sums of weight times value^0, ^1 and ^2 come first in a batch's totals, and then the weight in each band."""

DROPPED_BITS, BAND_BITS = 41, 8
FIRST_WIDE_CODE = int(np.float64(EXACT_COUNTS).view(np.int64)) >> DROPPED_BITS
_EXACT_BITS = np.float64(EXACT_COUNTS).view(np.uint64)
COUNT_SHIFT = 8.0
"""Bands of counts are those of count + this, so that each of the smallest has one to itself."""


@inlined
def _code(x: float) -> int:
    return np.float64(x).view(np.int64) >> DROPPED_BITS  # type: ignore[return-value]


@kernel
def tally(
    samples: Floats, weights: Floats, lane: int, shift: float, bins: Floats, summary: Floats, totals: Floats
) -> int:
    """Add samples[row, i] to lane + i and return their number; or add none, and return minus the bins that they need.

    Negative samples are skipped. `weights` has no rows if all are 1, and `shift` is 0 for counts. `bins` may have fewer
    columns than there are lanes, a power of 2, among which the lanes are then dealt out.
    """
    whole, weighted, mask = shift == 0, len(weights) > 0, bins.shape[1] - 1
    origin, offset = _code(shift) - 1, COUNT_SHIFT if whole else shift
    first_band = (_code(offset) >> BAND_BITS) - MOMENTS - (not whole)
    flat = flattened(samples, np.int64)
    top = 0
    for i in range(len(flat)):
        top = max(top, flat[i])
    largest = np.int64(top).view(np.float64)
    needed = 1 + _code(largest + shift) - origin  # type: ignore[arg-type]
    if whole:
        needed = 1 + (int(largest) if largest < EXACT_COUNTS else EXACT_COUNTS + _code(largest) - FIRST_WIDE_CODE)  # type: ignore[arg-type]
    if needed > len(bins):
        return -needed
    added = 0
    for row in range(samples.shape[0]):
        for i in range(samples.shape[1]):
            x, weight, column = samples[row, i], weights[row, i] if weighted else 1.0, np.uint64(lane + i)
            if not (x >= 0 and weight > 0):
                continue
            code, added = _code(x + offset), added + 1
            if whole and x < EXACT_COUNTS:
                place = np.uint64(int(x))
            else:
                wide = np.uint64(_code(x) - FIRST_WIDE_CODE if whole else (code - origin) * (x > 0))
                place = wide + np.uint64(EXACT_COUNTS * whole)
                summary[wide, LEAST] = min(summary[wide, LEAST], x) if summary[wide, WEIGHT] else x
                summary[wide, GREATEST] = max(summary[wide, GREATEST], x)
                summary[wide, SUM] += weight * x
                summary[wide, WEIGHT] += weight
                # Boyer and Moore's (1991) vote: a value that most of the bin shares ends up holding it.
                lead = summary[wide, LEAD] + (weight if abs(x - summary[wide, COMMONEST]) <= 1e-9 * x else -weight)
                summary[wide, COMMONEST] = summary[wide, COMMONEST] if lead > 0 else x
                summary[wide, LEAD] = lead if lead > 0 else weight
            bins[place, column & np.uint64(mask)] += weight
            totals[0, column] += weight
            totals[1, column] += weight * x
            totals[2, column] += weight * x * x
            totals[np.uint64((code >> BAND_BITS) - first_band - (x == 0 and not whole)), column] += weight
    return added


@kernel
def tally_small_counts(samples: Floats, bins: Floats, totals: Floats) -> int:
    """`tally` for whole rows of unweighted counts. It adds none and returns 0 unless each has a bin to itself."""
    bits, values, top = flattened(samples, np.uint64), flattened(samples, np.float64), np.uint64(0)
    for i in range(len(bits)):
        top = max(top, bits[i])
    if top >= _EXACT_BITS:
        return 0
    needed = 1 + int(np.uint64(top).view(np.float64))
    if needed > len(bins):
        return -needed
    columns, first_band = np.uint64(bins.shape[1]), (_code(COUNT_SHIFT) >> BAND_BITS) - MOMENTS
    places, bands = flattened(bins, np.float64), flattened(totals, np.float64)
    for i in range(len(values)):
        x = values[i]
        places[np.uint64(int(x)) * columns + (np.uint64(i) & (columns - np.uint64(1)))] += 1.0
        bands[np.uint64(((_code(x + COUNT_SHIFT) >> BAND_BITS) - first_band) * LANES + (i & (LANES - 1)))] += 1.0
    first, second = load(totals, 1), load(totals, 2)
    for row in range(len(samples)):
        lanes = load(samples, row)
        first, second = first + lanes, second + lanes * lanes
    store(totals, 0, load(totals, 0) + len(samples))
    store(totals, 1, first)
    store(totals, 2, second)
    return len(values)
