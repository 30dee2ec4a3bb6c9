"""A batch server in discrete time, simulated from its rule. Marks at which nothing can happen are skipped."""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.simulation.durations import draw_atom
from fastq_kernels.vectors import borrowed

NOTHING, CONTENTS, TASKS, ARRIVALS, DEPARTURES = range(5)
"""What to record. A record is three numbers and a weight:

CONTENTS: waiting, in service and slots of service left at a mark; the marks until the first two change.
TASKS: the backlog part, the filling part and the service; the number of tasks that had these.
ARRIVALS: in system at the mark before, and the number who arrive; that number again.
DEPARTURES: waiting when a service ends, and its batch's size; 1.
"""

NOW, WAITING, SERVING, ENDS, NEXT_ARRIVAL, OLDEST, NEWEST, ARRIVED = range(8)
STATE_SIZE = 8
NEVER = 2**61


class Rule(NamedTuple):
    capacity: int
    threshold: int
    timeout: int
    mean_gap: float
    """Above 0, slots with arrivals are 1 + floor(mean_gap x exponential) apart. At 0 every slot is drawn."""
    law_of: Ints
    """For each batch size, its service law in `table`. Size 0 has law 0, that of the arrivals."""
    table: Floats
    moments: Floats
    """The mean and variance of each law: the arrivals in any slot, then a full service, then the others."""


@subkernel
def _gap(exponential: float, mean_gap: float) -> int:
    return 1 + int(min(mean_gap * exponential, NEVER))


@subkernel
def _record(records: Ints, row: int, first: int, second: int, third: int, weight: int) -> int:
    records[0, row], records[1, row], records[2, row], records[3, row] = first, second, third, weight
    return row + 1


@subkernel
def _advance(
    rng: np.random.Generator, rule: Rule, state: Ints, groups: Ints, stop: int, steps: int, kind: int,
    records: Ints, made: int, overrun: Floats,
) -> int:  # fmt: skip
    """Play the marks before `stop`, or at most `steps` of them. Gives the number of records, the `made` included.

    `overrun` adds up the services less their means, and their variances.
    `groups` is a ring, a power of two long, of the mark and the number of each slot's waiting tasks. It stops
    early, for a longer ring, only when recording tasks. Otherwise it needs just `threshold` + 1 places: the
    oldest groups are then merged, since with that many waiting no age can matter.
    """
    capacity, threshold, timeout, mean_gap, law_of, table, moments = rule
    table = borrowed(table)
    now, waiting, serving, ends = state[NOW], state[WAITING], state[SERVING], state[ENDS]
    next_arrival, oldest, newest = state[NEXT_ARRIVAL], state[OLDEST], state[NEWEST]
    mask, room = len(groups) - 1, records.shape[1] - (capacity if kind == TASKS else 1)
    if next_arrival == 0:
        next_arrival = _gap(rng.standard_exponential(), mean_gap) if mean_gap else 1
    for _ in range(steps):
        if now >= stop or made > room or (kind == TASKS and newest - oldest > mask):
            break
        if now == next_arrival:
            arrived = int(draw_atom(rng, table, law_of[0]))
            state[ARRIVED] += arrived
            next_arrival += _gap(rng.standard_exponential(), mean_gap) if mean_gap else 1
            if arrived:
                if kind == ARRIVALS:
                    made = _record(records, made, waiting + serving, arrived, 0, arrived)
                if newest - oldest > mask:
                    groups[(oldest + 1) & mask, 1] += groups[oldest & mask, 1]
                    oldest += 1
                groups[newest & mask, 0], groups[newest & mask, 1] = now, arrived
                newest, waiting = newest + 1, waiting + arrived
        if serving and now == ends:
            if kind == DEPARTURES:
                made = _record(records, made, waiting, serving, 0, 1)
            serving = 0
        if not serving and waiting and (waiting >= threshold or now - groups[oldest & mask, 0] >= timeout):
            serving = left = min(waiting, capacity)
            length = int(draw_atom(rng, table, law_of[serving]))
            overrun[0] += length - moments[law_of[serving], 0]
            overrun[1] += moments[law_of[serving], 1]
            while left:
                joined, taken = groups[oldest & mask, 0], min(left, groups[oldest & mask, 1])
                if kind == TASKS:
                    ready = max(ends, joined)
                    made = _record(records, made, ready - joined, now - ready, length, taken)
                groups[oldest & mask, 1] -= taken
                oldest, left = oldest + (groups[oldest & mask, 1] == 0), left - taken
            waiting, ends = waiting - serving, now + length
        following = min(next_arrival, stop)
        if serving:
            following = min(following, ends)
        elif waiting:
            following = min(following, groups[oldest & mask, 0] + timeout)
        if kind == CONTENTS:
            made = _record(records, made, waiting, serving, ends - now if serving else 0, following - now)
        now = following
    state[NOW], state[WAITING], state[SERVING], state[ENDS] = now, waiting, serving, ends
    state[NEXT_ARRIVAL], state[OLDEST], state[NEWEST] = next_arrival, oldest, newest
    return made


@kernel
def advance(
    rng: np.random.Generator, rule: Rule, state: Ints, groups: Ints, start: int, stride: int, kind: int,
    records: Ints, overrun: Floats, lane: int, motion: Floats,
) -> int:  # fmt: skip
    """Play on through the strides from mark `start`, until `records` or `groups` is full. Gives the records made.

    After a stride, motion[:, row, lane] gets its noise and variance as in `run_slots`, and the next row the work.
    """
    made, speed = 0, rule.capacity / rule.moments[1, 0]
    for row in range((state[NOW] - start) // stride, motion.shape[1] - 1):
        stop = start + (row + 1) * stride
        made = _advance(rng, rule, state, groups, stop, 2**18, kind, records, made, overrun)
        if state[NOW] < stop:
            break
        motion[0, row + 1, lane] = state[WAITING] + speed * (state[ENDS] - stop + 1) * (state[SERVING] > 0)
        motion[1, row, lane] = state[ARRIVED] - stride * rule.moments[0, 0] + speed * overrun[0]
        motion[2, row, lane] = stride * rule.moments[0, 1] + speed**2 * overrun[1]
        state[ARRIVED], overrun[0], overrun[1] = 0, 0.0, 0.0
    return made


@kernel
def fill_paths(
    rng: np.random.Generator, rule: Rule, state: Ints, groups: Ints, initial: int, marks: Ints, done: int, paths: Ints
) -> int:
    """Fill in some more of paths[replication, mark], of which `done` entries are, and give the new `done`.

    `state` must be zeros at the start of a replication, and is left so at the end of one.
    """
    work, overrun = 0, np.zeros(2)
    steps = 4096
    while done < paths.size and work < 2**20:
        row, column = divmod(done, len(marks))
        if state[NOW] == 0 and initial:
            groups[0, 0], groups[0, 1], state[WAITING], state[NEWEST] = 0, initial, initial, 1
        before = state[NOW]
        _advance(rng, rule, state, groups, marks[column] + 1, steps, NOTHING, paths, 0, overrun)
        work += min(state[NOW] - before, steps) + 8
        if state[NOW] > marks[column]:
            paths[row, column] = state[WAITING] + state[SERVING]
            done += 1
            if column == len(marks) - 1:
                for place in range(STATE_SIZE):
                    state[place] = 0
    return done
