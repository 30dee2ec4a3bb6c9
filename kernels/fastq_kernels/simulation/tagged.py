"""Follow tagged tasks through batch queues, event by event, from states that the lanes have reached.

Arrivals are Poisson, so one more batch put into a steady state sees what any batch sees. Each task is followed in its
own copy of the state, and the time of its steps is drawn afterwards.
"""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Bools, Floats, Ints, Words
from fastq_kernels.jit import kernel
from fastq_kernels.simulation.durations import fill_exponentials
from fastq_kernels.simulation.events import BLOCK, EventTable, fill_events, fill_words
from fastq_kernels.simulation.lanes import GIVES, NEEDS_EMPTY, PARTIAL_GOES_ON, SOURCE, TAKES, TARGET, packed_step
from fastq_kernels.vectors import LANES, convert, lane_bits, load, lowest_lane, maximum, minimum, spread, store, where

FIRST_STEPS, LATER_STEPS, TRANSIT_AHEAD, TRANSIT_SIZE, LAST_NODE, LEFT_FULL = range(6)
"""The rows of a record: steps at node 0 and after it, the task's place and batch on leaving node 0, and its end."""

_ROUND, _GONE = 8, 15


class Entries(NamedTuple):
    """For each task, the others of its batch that go before and after it, and whether the batch needs an empty node."""

    ahead: Ints
    behind: Ints
    special: Bools


@kernel
def follow_tasks(
    rng: np.random.Generator, state: Words, table: EventTable, rules: Ints, starts: Ints, entries: Entries, record: Ints
) -> None:
    """Each task enters node 0 of starts[node, task]. One that cannot enter has a last node of -1."""
    nodes = len(starts)
    events, levels = np.empty((BLOCK, LANES), np.int32), np.empty(nodes + 2, np.int64)
    codes, used = events.ravel(), events.size
    for task in range(starts.shape[1]):
        for row in range(len(record)):
            record[row, task] = 0
        if entries.special[task] and starts[0, task] > 0:
            record[LAST_NODE, task] = -1
            continue
        for node in range(nodes):
            levels[node] = starts[node, task]
        levels[nodes], levels[nodes + 1] = 2**62, 0
        here, ahead, steps = 0, levels[0] + entries.ahead[task], 0
        levels[0] = ahead + 1 + entries.behind[task]
        while here < nodes:
            if used == events.size:
                fill_events(rng, state, table, events, len(events))
                used = 0
            rule = np.uint64(codes[used])
            used += 1
            steps += 1
            source, target, wanted = rules[rule, SOURCE], rules[rule, TARGET], rules[rule, TAKES]
            present = levels[np.uint64(source)]
            levels[np.uint64(source)] = max(present - wanted, 0)
            given = rules[rule, GIVES] if present >= wanted else present * rules[rule, PARTIAL_GOES_ON]
            found = levels[np.uint64(target)]
            levels[np.uint64(target)] = found + given * (1 - (rules[rule, NEEDS_EMPTY] & np.int64(found > 0)))
            taken = wanted * np.int64(source == here)
            if taken <= ahead:
                ahead -= taken
                continue
            record[FIRST_STEPS + (here > 0), task] += steps
            if here == 0:
                record[TRANSIT_AHEAD, task], record[TRANSIT_SIZE, task] = ahead, given
            record[LAST_NODE, task], record[LEFT_FULL, task] = here, present >= wanted
            here, ahead, steps = target if given else nodes, found + ahead, 0


@kernel
def follow_packed(
    rng: np.random.Generator, state: Words, table: EventTable, starts: Ints, entries: Entries, record: Ints
) -> None:
    """`follow_tasks` on packed codes, sixteen tasks at a time. Every few steps, lanes that are done take new tasks."""
    nodes, tasks = starts.shape
    events, near = np.empty((BLOCK, LANES), np.int32), np.zeros((nodes, LANES), np.int32)
    held, task_of = np.zeros((len(record) + 2, LANES), np.int32), np.full(LANES, -1)
    here_row, ahead_row, used, begun, running = len(record), len(record) + 1, BLOCK, 0, 0
    store(held, here_row, _GONE)
    while begun < tasks or running:
        idle = lane_bits(load(held, here_row) > nodes - 1)
        while idle:
            lane = lowest_lane(idle)
            idle &= idle - 1
            if task_of[lane] >= 0:
                for row in range(len(record)):
                    record[row, task_of[lane]] = held[row, lane]
                task_of[lane], running = -1, running - 1
            if begun < tasks:
                for row in range(len(record)):
                    held[row, lane] = 0
                for node in range(nodes):
                    near[node, lane] = starts[node, begun]
                barred = entries.special[begun] and starts[0, begun] > 0
                held[here_row, lane], held[LAST_NODE, lane] = _GONE * barred, -1
                held[ahead_row, lane] = starts[0, begun] + entries.ahead[begun]
                near[0, lane] = held[ahead_row, lane] + 1 + entries.behind[begun]
                task_of[lane], begun, running = begun, begun + 1, running + 1
        if used == BLOCK:
            fill_events(rng, state, table, events, len(events))
            used = 0
        here, ahead = load(held, here_row), load(held, ahead_row)
        for step in range(used, used + _ROUND):
            code = load(events, step)
            present, found, given = packed_step(code, near, True)
            wanted = where((code & 15) == here, (code >> 10) & 2047, 0)
            store(held, FIRST_STEPS, load(held, FIRST_STEPS) - ((here - 1) >> 31))
            store(held, LATER_STEPS, load(held, LATER_STEPS) - (((here - nodes) & (spread(0) - here)) >> 31))
            moves, first = ahead < wanted, ahead < where(here == 0, wanted, 0)
            store(held, TRANSIT_AHEAD, where(first, ahead, load(held, TRANSIT_AHEAD)))
            store(held, TRANSIT_SIZE, where(first, given, load(held, TRANSIT_SIZE)))
            store(held, LAST_NODE, where(moves, here, load(held, LAST_NODE)))
            store(held, LEFT_FULL, where(moves, where(present < wanted, 0, 1), load(held, LEFT_FULL)))
            here = where(moves, where(given > 0, (code >> 4) & 15, _GONE), here)
            ahead = where(moves, found + ahead, ahead - wanted)
        used += _ROUND
        store(held, here_row, here)
        store(held, ahead_row, ahead)


@kernel
def serve_ahead(
    rng: np.random.Generator, state: Words, aheads: EventTable, sizes: EventTable, rate: float, times: Floats
) -> None:
    """times[row, lane] holds the tasks found, and gets the time until they, some more ahead, and one are served.

    The lanes count the departures that this takes. One gamma draw then turns each count into a time.
    """
    events, own, used = np.empty((BLOCK, LANES), np.int32), np.empty(times.shape, np.int32), BLOCK
    fill_events(rng, state, aheads, own, len(own))
    for row in range(len(times)):
        for lane in range(LANES):
            own[row, lane] += int(times[row, lane])
        ahead, steps = load(own, row), spread(0)
        while lane_bits(ahead > -1):
            if used == BLOCK:
                fill_events(rng, state, sizes, events, len(events))
                used = 0
            for step in range(used, used + 4):
                steps, ahead = steps + 1 + (ahead >> 31), maximum(ahead - load(events, step), -1)
            used += 4
        store(own, row, steps)
        for lane in range(LANES):
            times[row, lane] = rng.standard_gamma(float(own[row, lane])) / rate


@kernel
def share_server(
    rng: np.random.Generator, state: Words, rate: float, mean: float, others: Floats, works: Floats, times: Floats
) -> None:
    """The sojourn of a job that needs `works[i]`, and finds `others[i]` sharing one server.

    `others[i]` becomes the number that it leaves behind.
    The clock is the job's own progress, which runs 1 / (others + 1) as fast as time.
    """
    words, draws = np.empty((BLOCK, LANES), np.int32), np.empty((BLOCK, LANES))
    held, job_of, used, begun, running = np.zeros((3, LANES)), np.full(LANES, -1), BLOCK, 0, 0
    while begun < len(times) or running:
        idle = lane_bits(load(held, 1) == 0.0)
        while idle:
            lane = lowest_lane(idle)
            idle &= idle - 1
            if job_of[lane] >= 0:
                times[job_of[lane]], others[job_of[lane]] = held[2, lane], held[0, lane]
                job_of[lane], running = -1, running - 1
            if begun < len(times):
                held[0, lane], held[1, lane], held[2, lane] = others[begun], works[begun], 0.0
                job_of[lane], begun, running = begun, begun + 1, running + 1
        if used == BLOCK:
            fill_exponentials(rng, state, 1.0, words, draws, len(draws))
            fill_words(state, words, len(words))
            used = 0
        present, work, time = load(held, 0), load(held, 1), load(held, 2)
        for step in range(used, used + _ROUND):
            rising = (present + 1.0) * rate
            total = maximum(rising + present * (1 / mean), 1e-300)
            done = minimum(load(draws, step) / total, work)
            work, time = work - done, time + done * (present + 1.0)
            level = (convert(load(words, step), np.float64) + (2.0**31 + 0.5)) * 2.0**-32
            moved = maximum(where(level * total < rising, present + 1.0, present - 1.0), 0.0)
            present = where(work > 0.0, moved, present)
        used += _ROUND
        store(held, 0, present)
        store(held, 1, work)
        store(held, 2, time)
