"""Batch servers that share one line of limited length, run on recorded arrival times, event by event."""

import math

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import inlined, kernel
from fastq_kernels.simulation.replay import BUSY, FREE, SPAN_TIE, STARVED, TIE

OLDEST, PICKUP, WINDOW = range(3)
NOW, COME, WAITING = range(4, 7)
"""Further places in `clock`: the latest arrival's time, how many have come, and how many of them wait."""


@inlined
def _timer(timer: int, timeout: float, arrived: float, free: float, origin: float) -> tuple[bool, float]:
    """Whether the deadline counts from `free`, and not from `arrived`; and how long after that it is."""
    if timer == OLDEST or (arrived > free and (timer == PICKUP or timeout == 0)):
        return False, timeout
    if arrived <= free or timeout == math.inf:
        return True, timeout
    idle = (arrived - free) - 2 * TIE * max(abs(arrived), origin)
    windows = idle / timeout - SPAN_TIE
    return True, timeout * max(math.ceil(windows), 1) if windows < 2.0**52 else arrived - free


@kernel
def _sink(frees: Floats, carries: Floats, free: float, carry: float) -> None:
    """Replace the top of the heap."""
    place = 0
    while 2 * place + 1 < len(frees):
        child = 2 * place + 1
        if child + 1 < len(frees) and frees[child + 1] < frees[child]:
            child += 1
        if frees[child] >= free:
            break
        frees[place], carries[place], place = frees[child], carries[child], child
    frees[place], carries[place] = free, carry


@kernel
def replay_pool(
    times: Floats, first: int, stop: int, capacity: int, threshold: int, timeout: float, laws: Ints, draws: Floats,
    used: Ints, clock: Floats, sojourns: Floats, waits: Floats, batches: Ints, buffer: int, timer: int, frees: Floats,
    carries: Floats,
) -> int:  # fmt: skip
    """As `replay_batches`. A task that is lost gets an infinite sojourn.

    `frees` is a heap of the times at which the servers are free, and `carries` what rounding took from each.
    """
    count, origin, oldest, clock[STARVED] = len(times), abs(times[0]), first, -1
    now, come, waiting = clock[NOW], int(clock[COME]), int(clock[WAITING])
    while oldest < stop:
        if oldest == come:
            now, sojourns[come], come, waiting = times[come], 0.0, come + 1, 1
        if sojourns[oldest] == math.inf:
            oldest += 1
            continue
        arrived, free = times[oldest], frees[0]
        from_free, delay = _timer(timer, timeout, arrived, free, origin)
        deadline = free + (delay + carries[0]) if from_free else arrived + delay
        start = joins_until = math.inf
        while waiting:
            ready = waiting >= threshold or (come == count and timeout == math.inf)
            start = max(min(now, deadline) if ready else deadline, free)
            joins_until = start + (TIE * max(abs(start), origin) + SPAN_TIE * (start - arrived))
            joins = come < count and times[come] <= joins_until
            # Only when time moves on is it known that those beyond the buffer did not start as they came.
            if waiting > buffer:
                moment = times[come] if joins else start
                if moment - now > TIE * max(abs(moment), origin) + SPAN_TIE * (moment - arrived):
                    for task in range(come - (waiting - buffer), come):
                        sojourns[task] = math.inf
                    waiting = buffer
                    continue
            if not joins:
                break
            now, sojourns[come], come, waiting = times[come], 0.0, come + 1, waiting + 1
        if not waiting:
            continue

        size = min(waiting, capacity)
        law = laws[size]
        if used[law] == draws.shape[1]:
            clock[STARVED] = law
            break
        duration = draws[law, max(used[law], 0)]
        used[law] += used[law] >= 0
        for _ in range(size):
            while sojourns[oldest] == math.inf:
                oldest += 1
            timed_out = start == deadline and not from_free
            wait = timeout - (times[oldest] - arrived) if timed_out else start - times[oldest]
            wait = wait if wait > joins_until - start else 0.0
            sojourns[oldest] = wait + duration
            if len(waits):
                waits[oldest] = wait
            oldest += 1
        carried = carries[0] if start == free else 0.0
        if from_free and start == deadline:
            carried = (delay + carries[0]) - (deadline - free)
        end = start + (duration + carried)
        clock[FREE], clock[BUSY], waiting = max(clock[FREE], end), clock[BUSY] + duration, waiting - size
        batches[size] += 1
        if not end < math.inf:
            return count
        _sink(frees, carries, end, (duration + carried) - (end - start))
    clock[NOW], clock[COME], clock[WAITING] = now, come, waiting
    return oldest
