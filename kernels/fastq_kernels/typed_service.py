"""One server with batch arrivals, whose services follow a Markov chain of types: task by task, or event by event."""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.durations import DurationTable, fill_durations, fill_exponentials, first_above
from fastq_kernels.events import EventTable, fill_events
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.vectors import LANES

POOL = 256
"""Draws of one law that are made at a time."""


class Rules(NamedTuple):
    mean_gap: float
    batches: EventTable
    durations: DurationTable
    next_cdf: Floats
    """[row, next type]. A row is a type, plus the number of types if its service opens a busy period and so differs."""
    laws: Ints


class Pools(NamedTuple):
    """Draws made ahead, and how many of each row are left. The last row holds the gaps between batches."""

    draws: Floats
    left: Ints
    sizes: Words


@subkernel
def _refill(rng: np.random.Generator, state: Words, rules: Rules, pools: Pools, row: int) -> None:
    if row == len(pools.left) - 1:
        fill_exponentials(state, rules.mean_gap, pools.draws[row])
        fill_events(rng, state, rules.batches, pools.sizes, POOL // LANES)
    else:
        fill_durations(rng, state, rules.durations, row, pools.draws[row])
    pools.left[row] = POOL


@subkernel
def _next_type(rng: np.random.Generator, flat_cdf: Floats, types: int, row: int) -> int:
    if types == 1:
        return 0
    return first_above(flat_cdf, row * types, row * types + types - 1, rng.random()) - row * types


@kernel
def run_tasks(
    rng: np.random.Generator, state: Words, rules: Rules, pools: Pools, carried: Ints, gaps: Floats, stays: Floats
) -> None:
    """Lindley's recursion. stays[k + 1] is the sojourn time of the task that comes gaps[k] after that of stays[k].

    A gap is 0 within a batch. There is one more gap than tasks, which shows whether the last task ends its batch.
    `carried` holds the next type, and where the next batch starts. A call goes on where the last one stopped.
    """
    tasks, arrivals, types = len(gaps) - 1, len(pools.left) - 1, rules.laws.shape[1]
    draws, left, sizes = pools.draws, pools.left, pools.sizes.ravel()
    kind, place = carried[0], carried[1]
    stay, gaps[0] = stays[tasks], gaps[tasks]
    stays[0] = stay
    for k in range(tasks):
        gaps[np.uint64(k + 1)] = 0.0
    while place <= tasks:
        if left[arrivals] == 0:
            _refill(rng, state, rules, pools, arrivals)
        unused = left[arrivals]
        while unused > 0 and place <= tasks:
            unused -= 1
            gaps[np.uint64(place)] = draws[np.uint64(arrivals), np.uint64(unused)]
            place += sizes[np.uint64(unused)]
        left[arrivals] = unused

    if rules.laws.size == 1:
        fill_durations(rng, state, rules.durations, rules.laws[0, 0], stays[1:])
        for k in range(tasks):
            service = stays[np.uint64(k + 1)]
            later = stay + (service - gaps[np.uint64(k)])
            stays[np.uint64(k + 1)] = stay = later if later > service else service
    else:
        laws, flat_cdf, opening = rules.laws, rules.next_cdf.ravel(), len(rules.laws) - types
        for k in range(tasks):
            wait = stay - gaps[k]
            row = kind + opening * (wait < 0)
            kind = _next_type(rng, flat_cdf, types, row)
            law = laws[row, kind]
            if left[law] == 0:
                _refill(rng, state, rules, pools, law)
            left[law] -= 1
            stays[k + 1] = stay = max(wait, 0.0) + draws[law, left[law]]
    carried[0], carried[1] = kind, place - tasks


@kernel
def run_events(
    rng: np.random.Generator, state: Words, rules: Rules, pools: Pools, carried: Ints, clocks: Floats,
    levels: Ints, spans: Floats, marks: Ints,
) -> None:  # fmt: skip
    """Record, for each event, the number in system before it, the time since the last one, and a mark.

    The mark is the size of a batch that arrives, or at a departure -1 less the next type. `carried` holds the next
    type and the number in system. `clocks` holds the times left to the next arrival and departure, or -1 to draw one.
    """
    arrivals, types = len(pools.left) - 1, rules.laws.shape[1]
    draws, left, sizes = pools.draws, pools.left, pools.sizes.ravel()
    laws, flat_cdf, opening = rules.laws, rules.next_cdf.ravel(), len(rules.laws) - types
    kind, level, opens = carried[0], carried[1], carried[2]
    to_arrival, to_departure = clocks[0], clocks[1]
    for event in range(len(levels)):
        if to_arrival < 0:
            if left[arrivals] == 0:
                _refill(rng, state, rules, pools, arrivals)
            left[arrivals] -= 1
            to_arrival = draws[arrivals, left[arrivals]]
        if to_departure < 0 and level > 0:
            row = kind + opening * opens
            kind = _next_type(rng, flat_cdf, types, row)
            law = laws[row, kind]
            if left[law] == 0:
                _refill(rng, state, rules, pools, law)
            left[law] -= 1
            to_departure = draws[law, left[law]]
        levels[event], opens = level, level == 0
        if level == 0 or to_arrival < to_departure:
            spans[event], marks[event] = to_arrival, sizes[left[arrivals]]
            level, to_arrival, to_departure = level + marks[event], -1.0, to_departure - to_arrival
        else:
            spans[event], marks[event] = to_departure, -1 - kind
            level, to_arrival, to_departure = level - 1, to_arrival - to_departure, -1.0
    carried[0], carried[1], carried[2] = kind, level, opens
    clocks[0], clocks[1] = to_arrival, to_departure


@kernel
def run_paths(
    rng: np.random.Generator, state: Words, rules: Rules, pools: Pools, carried: Ints, clocks: Floats,
    start_cdf: Floats, initial: int, times: Floats, paths: Ints, at_once: int, budget: int,
) -> bool:  # fmt: skip
    """Go on filling paths[replication, time] for about `budget` events, and say whether that is done.

    After what `run_events` keeps there, `carried` holds the entries filled and whether the path has begun, and
    `clocks` holds the time.
    """
    levels, spans, marks = np.empty(at_once, np.int64), np.empty(at_once), np.empty(at_once, np.int64)
    for _ in range(budget // at_once + 1):
        row, column = divmod(carried[3], len(times))
        if row == len(paths):
            return True
        if not carried[4]:
            carried[0] = first_above(start_cdf, 0, len(start_cdf) - 1, rng.random())
            carried[1], carried[2], carried[4] = initial, 0, 1
            clocks[0], clocks[1], clocks[2] = -1.0, -1.0, 0.0
        run_events(rng, state, rules, pools, carried, clocks, levels, spans, marks)
        for event in range(at_once):
            clocks[2] += spans[event]
            while column < len(times) and (times[column] < clocks[2] or times[column] == 0):
                paths[row, column] = levels[event]
                column += 1
        carried[3], carried[4] = row * len(times) + column, column < len(times)
    return False
