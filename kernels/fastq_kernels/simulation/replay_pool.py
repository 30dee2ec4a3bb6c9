"""Batch servers that share one line of limited length, run on recorded arrival times, event by event."""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import inlined, kernel, subkernel
from fastq_kernels.simulation.replay import BUSY, FREE, SPAN_TIE, STARTED, STARVED, TIE
from fastq_kernels.simulation.replay_line import WAITS, rank, take

OLDEST, PICKUP, WINDOW = range(3)
NOW, COME, WAITING, RANKED, RUNS = range(5, 10)
"""Further places in `clock`: the latest arrival's time, how many have come, how many of them wait, how many have been
ranked by priority, and the runs in the `line`."""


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


@subkernel
def sink(frees: Floats, free: float, carry: float) -> None:
    """Replace the top of the heap."""
    place, servers = 0, frees.shape[1]
    while 2 * place + 1 < servers:
        child = 2 * place + 1
        if child + 1 < servers and frees[0, child + 1] < frees[0, child]:
            child += 1
        if frees[0, child] >= free:
            break
        frees[0, place], frees[1, place], place = frees[0, child], frees[1, child], child
    frees[0, place], frees[1, place] = free, carry


@inlined
def own_time(line: Ints, first: int, end: int, serial: Floats, parallel: Floats) -> float:
    """What the tasks in this part of the `line` add to the service of their batch."""
    total = longest = 0.0
    for place in range(np.uint64(first), np.uint64(end)):
        if len(serial):
            total += serial[np.uint64(line[place])]
        if len(parallel):
            longest = max(longest, parallel[np.uint64(line[place])])
    return total + longest


@kernel
def replay_pool(
    times: Floats, first: int, stop: int, capacity: int, threshold: int, timeout: float, timer: int, priorities: Floats,
    laws: Ints, draws: Floats, used: Ints, clock: Floats, sojourns: Floats, waits: Floats, members: Words,
    batches: Ints, buffer: int, frees: Floats, serial: Floats, parallel: Floats, line: Ints,
) -> int:  # fmt: skip
    """As `replay_batches`. A task that is lost gets an infinite sojourn. Each array of the tasks' own may be empty.

    `frees[0]` is a heap of the times at which the servers are free, and `frees[1]` what rounding took from each.
    `line` ends with room for one batch. Priorities need it to start as `replay_line` has it.
    """
    count, origin, oldest, clock[STARVED] = len(times), abs(times[0]), first, -1
    now, come, waiting, started = clock[NOW], int(clock[COME]), int(clock[WAITING]), int(clock[STARTED])
    ranked, runs, batch = int(clock[RANKED]), int(clock[RUNS]), len(line) - capacity
    last, busy = clock[FREE], clock[BUSY]
    while oldest < stop:
        if not waiting:
            oldest, runs = come, 0
            if come == count:
                break
            now, sojourns[np.uint64(come)], come, waiting = times[np.uint64(come)], WAITS, come + 1, 1
        while sojourns[oldest] != WAITS:
            oldest += 1
        arrived, free, carry = times[oldest], frees[0, 0], frees[1, 0]
        from_free, delay = _timer(timer, timeout, arrived, free, origin)
        deadline = free + (delay + carry) if from_free else arrived + delay
        start = joins_until = math.inf
        while waiting:
            ready = waiting >= threshold or (come == count and timeout == math.inf)
            start = max(min(now, deadline) if ready else deadline, free)
            joins_until = start + (TIE * max(abs(start), origin) + SPAN_TIE * (start - arrived))
            joins = come < count and times[np.uint64(come)] <= joins_until
            # Only when time moves on is it known that those beyond the buffer did not start as they came.
            if waiting > buffer:
                moment = times[come] if joins else start
                if moment - now > TIE * max(abs(moment), origin) + SPAN_TIE * (moment - arrived):
                    newest = come - 1
                    while waiting > buffer:
                        if sojourns[newest] == WAITS:
                            sojourns[newest], waiting = math.inf, waiting - 1
                        newest -= 1
                    continue
            if not joins:
                break
            now, sojourns[come], come, waiting = times[come], WAITS, come + 1, waiting + 1
        if not waiting:
            continue

        size = min(waiting, capacity)
        law = laws[size]
        if used[law] == draws.shape[1]:
            clock[STARVED] = law
            break
        duration = draws[law, max(used[law], 0)]
        used[law] += used[law] >= 0
        by_priority = len(priorities) > 0 and (runs > 0 or waiting > capacity)  # or the batch takes all in any case
        if by_priority:
            runs, ranked = rank(max(ranked, oldest), come, runs, line, priorities, sojourns), come
            runs = take(batch, batch + size, runs, line, priorities, sojourns)
        place, timed_out = batch, start == deadline and not from_free
        while place < batch + size:
            if by_priority:
                task = line[np.uint64(place)]
            else:
                task, oldest = oldest, oldest + 1
            at = np.uint64(task)
            if sojourns[at] == WAITS:
                wait = timeout - (times[at] - arrived) if timed_out else start - times[at]
                wait = wait if wait > joins_until - start else 0.0
                sojourns[at], line[np.uint64(place)], place = wait + duration, task, place + 1
                if len(waits):
                    waits[at], members[at] = wait, started
        if len(serial) or len(parallel):
            extra = own_time(line, batch, batch + size, serial, parallel)
            for place in range(np.uint64(batch), np.uint64(batch + size)):
                sojourns[np.uint64(line[place])] += extra
            duration += extra
        carried = carry if start == free else 0.0
        if from_free and start == deadline:
            carried = (delay + carry) - (deadline - free)
        end = start + (duration + carried)
        last, busy, waiting, started = max(last, end), busy + duration, waiting - size, started + 1
        batches[size] += 1
        if not end < math.inf:
            oldest = count
        sink(frees, end, (duration + carried) - (end - start))
    clock[NOW], clock[COME], clock[WAITING], clock[STARTED] = now, come, waiting, started
    clock[RANKED], clock[RUNS], clock[FREE], clock[BUSY] = ranked, runs, last, busy
    return oldest
