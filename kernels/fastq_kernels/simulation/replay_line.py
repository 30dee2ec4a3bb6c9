"""A line that gives up its lowest priority first, and the oldest among equals.

It is a heap of runs, each a chain of tasks of one priority. A few classes thus make a heap of a few entries, however
long the line is. One array holds the last task of some recent runs, then each task's successor, then the heap. It
starts with -1 for each recent run.
"""

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import inlined, subkernel

WAITS = -1.0
"""The sojourn of a task that is in the line."""
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # for Fibonacci hashing
_RECENT_BITS = 8
RECENT = 2**_RECENT_BITS


@inlined
def _before(one: int, its_priority: float, other: int, others_priority: float) -> bool:
    return (its_priority < others_priority) | ((its_priority == others_priority) & (one < other))


@subkernel
def rank(first: int, end: int, runs: int, line: Ints, priorities: Floats, sojourns: Floats) -> int:
    """Add the tasks from `first` to `end`, which are newer than all in the line. Gives the number of runs."""
    heap = RECENT + len(priorities)
    for task in range(first, end):
        priority = priorities[np.uint64(task)] + 0.0
        slot = (np.float64(priority).view(np.uint64) * _GOLDEN) >> np.uint64(64 - _RECENT_BITS)
        last, line[slot], line[np.uint64(RECENT + task)] = line[slot], task, 0
        if last >= 0 and priorities[np.uint64(last)] == priority and sojourns[np.uint64(last)] == WAITS:
            line[np.uint64(RECENT + last)] = task
            continue
        place, runs = runs, runs + 1
        while place:
            parent = line[np.uint64(heap + (place - 1) // 2)]
            if priorities[np.uint64(parent)] <= priority:
                break
            line[np.uint64(heap + place)], place = parent, (place - 1) // 2
        line[np.uint64(heap + place)] = task
    return runs


@subkernel
def take(place: int, end: int, runs: int, line: Ints, priorities: Floats, sojourns: Floats) -> int:
    """Move the first tasks that still wait to `line[place:end]`. Gives the number of runs."""
    heap = np.uint64(RECENT + len(priorities))
    while place < end:
        task = line[heap]
        if sojourns[np.uint64(task)] == WAITS:
            line[np.uint64(place)], place = task, place + 1
        line[heap] = line[np.uint64(RECENT + task)]
        if line[heap]:
            continue
        runs, hole = runs - 1, 0
        moved = line[heap + np.uint64(runs)]
        while 2 * hole + 1 < runs:
            child = 2 * hole + 1
            one, other = line[heap + np.uint64(child)], line[heap + np.uint64(min(child + 1, runs - 1))]
            if _before(other, priorities[np.uint64(other)], one, priorities[np.uint64(one)]):
                child, one = child + 1, other
            if _before(moved, priorities[np.uint64(moved)], one, priorities[np.uint64(one)]):
                break
            line[heap + np.uint64(hole)], hole = one, child
        line[heap + np.uint64(hole)] = moved
    return runs
