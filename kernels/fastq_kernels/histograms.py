"""Histograms of samples[row, lane] whose bins widen in step with the value, so that no value is too large.

A float's bits rise with its value, and their top ones give 2,048 bins to the octave. `summary` holds each wide bin's
least value, greatest value and sum; and for durations its commonest value and that value's lead, which reveal an atom.
"""

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import inlined, kernel

EXACT_COUNTS = 2**16
"""Counts under this have a bin each."""

DROPPED_BITS = 41
FIRST_WIDE_CODE = int(np.float64(EXACT_COUNTS).view(np.int64)) >> DROPPED_BITS


@inlined
def _code(x: float) -> int:
    return np.float64(x).view(np.int64) >> DROPPED_BITS  # type: ignore[return-value]


@inlined
def _summarise(summary: Floats, place: int, x: float) -> None:
    summary[place, 0] = min(summary[place, 0], x) if summary[place, 1] else x  # an empty bin is all zeros
    summary[place, 1] = max(summary[place, 1], x)
    summary[place, 2] += x


@kernel
def tally_counts(samples: Ints, counts: Ints, summary: Floats) -> int:
    """Add the samples and return 0; or add none, and return the number of bins that they need."""
    flat = samples.ravel()
    largest = 0
    for i in range(len(flat)):
        largest = max(largest, flat[i])
    needed = 1 + (largest if largest < EXACT_COUNTS else EXACT_COUNTS + _code(largest) - FIRST_WIDE_CODE)
    if needed > len(counts):
        return needed
    for row in range(samples.shape[0]):
        for lane in range(counts.shape[1]):
            place = samples[row, lane]
            if place >= EXACT_COUNTS:
                wide = _code(place) - FIRST_WIDE_CODE
                _summarise(summary, wide, float(place))
                place = EXACT_COUNTS + wide
            counts[np.uint64(place), lane] += 1
    return 0


@kernel
def tally_durations(samples: Floats, shift: float, counts: Ints, summary: Floats) -> int:
    """As `tally_counts`. Bin 0 holds zeros, bins are even below about `shift`, and negative samples are skipped."""
    origin = _code(shift) - 1
    flat = samples.ravel().view(np.int64)
    largest = 0
    for i in range(len(flat)):
        largest = max(largest, flat[i])
    needed = 1 + _code(np.int64(largest).view(np.float64) + shift) - origin  # type: ignore[arg-type]
    if needed > len(counts):
        return needed
    for row in range(samples.shape[0]):
        for lane in range(counts.shape[1]):
            x = samples[row, lane]
            if x >= 0:
                place = np.uint64((_code(x + shift) - origin) * (x > 0))
                _summarise(summary, place, x)  # type: ignore[arg-type]
                counts[place, lane] += 1
                # Boyer and Moore's (1991) vote: a value that most of the bin shares ends up holding it.
                if abs(x - summary[place, 3]) <= 1e-9 * x:
                    summary[place, 4] += 1
                elif summary[place, 4] > 1:
                    summary[place, 4] -= 1
                else:
                    summary[place, 3], summary[place, 4] = x, 1
    return 0
