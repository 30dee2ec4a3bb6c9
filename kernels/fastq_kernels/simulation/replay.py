"""A batch server with a threshold and a timeout, run on recorded arrival times."""

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import kernel

FREE, BUSY, STARVED, LOST, STARTED = range(5)
"""Places in `clock`: when the server is next free, its total service time, the law whose draws ran out, or -1, what
rounding took from the first, and the number of batches so far."""

TIE = 2.0**-51
"""Instants closer than this share of the clock's reading are one, so that the unit of time cannot decide a tie."""
SPAN_TIE = 1e-10  # and this share of the wait, for times that were summed up gap by gap


@kernel
def replay_batches(
    times: Floats, first: int, stop: int, capacity: int, threshold: int, timeout: float, laws: Ints, draws: Floats,
    used: Ints, clock: Floats, sojourns: Floats, waits: Floats, members: Words, batches: Ints,
) -> int:  # fmt: skip
    """Serve the sorted `times` from `first` until `stop` is passed or draws run out. Gives the oldest still unserved.

    A batch of n takes draws[laws[n], used[laws[n]]], and `used` moves on; where that is -1 it always takes the first.
    `waits` and `members`, which numbers each task's batch, are filled unless they are empty. `batches[n]` counts the
    batches of n.
    """
    count, free, busy, clock[STARVED] = len(times), clock[FREE], clock[BUSY], -1
    oldest, lost, started, origin = first, clock[LOST], int(clock[STARTED]), abs(times[0])
    while oldest < stop:
        arrived = times[oldest]
        start = deadline = arrived + timeout
        if oldest + threshold <= count:
            start = min(start, times[oldest + threshold - 1])
        elif timeout == float("inf"):
            start = times[count - 1]
        carried = lost if free >= start else 0.0
        start = max(start, free)
        joins_until = start + (TIE * max(abs(start), origin) + SPAN_TIE * (start - arrived))
        end, limit = oldest + 1, min(oldest + capacity, count)
        while end < limit and times[np.uint64(end)] <= joins_until:
            end += 1

        law = laws[end - oldest]
        if used[law] == draws.shape[1]:
            clock[STARVED] = law
            break
        duration = draws[law, max(used[law], 0)]
        used[law] += used[law] >= 0
        for task in range(np.uint64(oldest), np.uint64(end)):
            # Measured from the oldest, or rounding would split the atom at the timeout.
            wait = timeout - (times[task] - arrived) if start == deadline else start - times[task]
            wait = wait if wait > joins_until - start else 0.0
            sojourns[task] = wait + duration
            if len(waits):
                waits[task], members[task] = wait, started
        batches[end - oldest] += 1
        started += 1
        # Kahan's sum, or the clock would drift from the arrivals over a long busy period.
        free, busy, oldest = start + (duration + carried), busy + duration, end
        lost = (duration + carried) - (free - start)
    clock[FREE], clock[BUSY], clock[LOST], clock[STARTED] = free, busy, lost, started
    return oldest
