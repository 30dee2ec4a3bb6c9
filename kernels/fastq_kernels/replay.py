"""A batch server with a threshold and a timeout, run on recorded arrival times."""

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel

FREE, BUSY, STARVED = range(3)
"""Places in `clock`: when the server is next free, its total service time, and the law whose draws ran out, or -1."""


@kernel
def replay_batches(
    times: Floats, first: int, stop: int, capacity: int, threshold: int, timeout: float, laws: Ints, draws: Floats,
    used: Ints, clock: Floats, sojourns: Floats, waits: Floats, batches: Ints,
) -> int:  # fmt: skip
    """Serve the sorted `times` from `first` until `stop` is passed or draws run out. Gives the oldest still unserved.

    A batch of n takes draws[laws[n], used[laws[n]]], and `used` moves on; where that is -1 it always takes the first.
    `waits` is filled only if it is not empty. `batches[n]` counts the batches of n.
    """
    count, free, busy, clock[STARVED] = len(times), clock[FREE], clock[BUSY], -1
    oldest = first
    while oldest < stop:
        arrived = times[oldest]
        start = deadline = arrived + timeout
        if oldest + threshold <= count:
            start = min(start, times[oldest + threshold - 1])
        elif timeout == float("inf"):
            start = times[count - 1]
        start = max(start, free)
        end, limit = oldest + 1, min(oldest + capacity, count)
        while end < limit and times[end] <= start:
            end += 1

        law = laws[end - oldest]
        if used[law] == draws.shape[1]:
            clock[STARVED] = law
            break
        duration = draws[law, max(used[law], 0)]
        used[law] += used[law] >= 0
        for customer in range(oldest, end):
            # Measured from the oldest, or rounding would split the atom at the timeout.
            wait = max(timeout - (times[customer] - arrived), 0.0) if start == deadline else start - times[customer]
            sojourns[customer] = wait + duration
            if len(waits):
                waits[customer] = wait
        batches[end - oldest] += 1
        free, busy, oldest = start + duration, busy + duration, end
    clock[FREE], clock[BUSY] = free, busy
    return oldest
