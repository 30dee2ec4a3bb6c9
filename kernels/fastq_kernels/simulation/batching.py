"""Batching servers in continuous time, simulated from their rule, one lane at a time.

A lane's `line` is a ring, a power of two long, of the time and the size of each waiting group. `busy` is a heap of the
services under way: the end, the batch's size, and the end again as an arrival's time plus a sum of services and
timeouts. Waits are taken from that pair, so that rounding does not split their atoms.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.simulation.durations import draw_one
from fastq_kernels.vectors import borrowed

NOTHING, SYSTEM, WAITING, DEPARTURE, BATCH, WAIT, SOJOURN = range(7)
"""What to record, as a value and a weight."""

PHASE, QUEUED, SERVING, WORKING, OLDEST, NEWEST, EVENTS, PATH = range(8)
"""In `counts`."""
NOW, NEXT, ORIGIN, ANCHOR, SINCE, NOISE, VARIANCE, TIME, BUSY, CAME, LOST = range(11)
"""In `clocks`. The next event of the stream is at NEXT, or has yet to be drawn if that is negative."""

_STEPS = 2**17


class Rule(NamedTuple):
    capacity: int
    threshold: int
    timeout: float
    buffer: int
    servers: int
    law_of: Ints
    """For each batch size, its service law in `table`. The first laws are those of the event in each phase."""
    table: Floats
    events: Ints
    """For each event of the stream: its tasks, and the phase that it enters."""
    moments: Floats
    """For each law: the mean gap or service, the variance that it adds to the work, and a phase's surplus of tasks."""
    task_rate: float
    drain: float
    """The tasks that one server clears in unit time."""


@subkernel
def _place(busy: Floats, count: int, at: int, end: float, size: float, anchor: float, since: float) -> None:
    """Put a service into the heap of `count`, whose place `at` is vacant."""
    while True:
        other = 2 * at + 1
        if other + 1 < count and busy[other + 1, 0] < busy[other, 0]:
            other += 1
        if at and busy[(at - 1) >> 1, 0] > end:
            other = (at - 1) >> 1
        elif other >= count or busy[other, 0] >= end:
            break
        for k in range(4):
            busy[at, k] = busy[other, k]
        at = other
    busy[at, 0], busy[at, 1], busy[at, 2], busy[at, 3] = end, size, anchor, since


@subkernel
def _play(
    rng: np.random.Generator, rule: Rule, counts: Ints, clocks: Floats, line: Floats, busy: Floats, stop: int,
    horizon: float, kind: int, records: Floats, made: int,
) -> tuple[int, bool]:  # fmt: skip
    """Play until the stream has had `stop` events, or until the time `horizon`. Gives `made`, and whether it got there.

    It stops early for more room in `records`, or in `line` if waits are wanted. Otherwise the oldest groups of a full
    line are merged, since with `threshold` waiting behind them their age cannot matter.
    """
    table, moments, events = borrowed(rule.table), borrowed(rule.moments), borrowed(rule.events)
    line, busy, records, law_of = borrowed(line), borrowed(busy), borrowed(records), borrowed(rule.law_of)
    phase, queued, serving, working = counts[PHASE], counts[QUEUED], counts[SERVING], counts[WORKING]
    oldest, newest, played, mask = counts[OLDEST], counts[NEWEST], counts[EVENTS], len(line) - 1
    now, coming, anchor, since = clocks[NOW], clocks[NEXT], clocks[ANCHOR], clocks[SINCE]
    noise, variance, passed, worked, came, done = 0.0, 0.0, 0.0, 0.0, 0, False
    for _ in range(_STEPS):
        if made + rule.capacity >= records.shape[1] and kind != NOTHING:
            break
        due = line[oldest & mask, 0] + rule.timeout if queued and working < rule.servers else math.inf
        if due <= now or (queued >= rule.threshold and working < rule.servers):
            size = left = min(queued, rule.capacity)
            law = law_of[size]
            service = draw_one(rng, table, law) if moments[law, 1] else moments[law, 0]
            noise += (service - moments[law, 0]) * rule.drain
            variance += moments[law, 1]
            while left:
                taken = min(left, int(line[oldest & mask, 1]))
                if kind >= WAIT:
                    wait = max(anchor - line[oldest & mask, 0] + since, 0.0)
                    records[0, made], records[1, made] = wait + service * (kind == SOJOURN), taken
                    made += 1
                left -= taken
                line[oldest & mask, 1] -= taken
                oldest += line[oldest & mask, 1] == 0
            if kind == BATCH:
                records[0, made], records[1, made] = size, 1.0
                made += 1
            queued, serving, working = queued - size, serving + size, working + 1
            _place(busy, working, working - 1, now + service, size, anchor, since + service)
            continue
        if queued > rule.buffer:  # only the group that has just come can be too many
            clocks[LOST] += queued - rule.buffer
            line[(newest - 1) & mask, 1] -= queued - rule.buffer
            newest -= line[(newest - 1) & mask, 1] == 0
            queued = rule.buffer
            continue
        if coming < 0:
            if played >= stop:
                done = True
                break
            if newest - oldest > mask:
                if kind >= WAIT:
                    break
                line[(oldest + 1) & mask, 1] += line[oldest & mask, 1]
                oldest += 1
            gap = rng.standard_exponential() * moments[phase, 0]
            coming = now + gap
            noise -= rule.task_rate * gap
        ends = busy[0, 0] if working else math.inf
        until = min(coming, ends, due)
        if until + clocks[ORIGIN] > horizon:
            done = True
            break
        if SYSTEM <= kind <= WAITING and until > now:
            records[0, made], records[1, made] = queued + serving * (kind == SYSTEM), (until - now) * rule.task_rate
            made += 1
        passed, worked, now = passed + (until - now), worked + (until - now) * working, until
        if until == ends:
            if kind == DEPARTURE:
                records[0, made], records[1, made] = queued, 1.0
                made += 1
            anchor, since, serving, working = busy[0, 2], busy[0, 3], serving - int(busy[0, 1]), working - 1
            _place(busy, working, 0, busy[working, 0], busy[working, 1], busy[working, 2], busy[working, 3])
        elif until == due:
            anchor, since = line[oldest & mask, 0], rule.timeout
        else:
            if not queued and not working:  # a fresh clock keeps short services exact between long gaps
                clocks[ORIGIN] += now
                now = 0.0
            event = int(draw_one(rng, table, phase)) if len(events) > 1 else 0
            tasks, entered = events[event, 0], events[event, 1]
            noise += tasks + moments[entered, 2] - moments[phase, 2]
            variance += moments[phase, 1]
            phase, played, coming, anchor, since = entered, played + 1, -1.0, now, 0.0
            if tasks:
                line[newest & mask, 0], line[newest & mask, 1] = now, tasks
                newest, queued, came = newest + 1, queued + tasks, came + tasks
    counts[PHASE], counts[QUEUED], counts[SERVING], counts[WORKING] = phase, queued, serving, working
    counts[OLDEST], counts[NEWEST], counts[EVENTS] = oldest, newest, played
    clocks[NOW], clocks[NEXT], clocks[ANCHOR], clocks[SINCE] = now, coming, anchor, since
    clocks[NOISE] += noise
    clocks[VARIANCE] += variance
    clocks[TIME] += passed
    clocks[BUSY] += worked
    clocks[CAME] += came
    return made, done


@kernel
def advance(
    rng: np.random.Generator, rule: Rule, counts: Ints, clocks: Floats, line: Floats, busy: Floats, start: int,
    stride: int, kind: int, records: Floats, lane: int, motion: Floats,
) -> int:  # fmt: skip
    """Take a lane on through the rows of `motion`, which began at event `start`. Gives the number of records.

    It may stop early, and is then called again. counts[PATH] has the rows that are finished.
    """
    made = 0
    while counts[PATH] < motion.shape[1] - 1:
        row = counts[PATH]
        stop = start + (row + 1) * stride
        made, done = _play(rng, rule, counts, clocks, line, busy, stop, math.inf, kind, records, made)
        if not done:
            break
        work = counts[QUEUED] + rule.moments[counts[PHASE], 2]
        for server in range(counts[WORKING]):
            work += (busy[server, 0] - clocks[NOW]) * rule.drain
        motion[0, row + 1, lane], motion[1, row, lane], motion[2, row, lane] = work, clocks[NOISE], clocks[VARIANCE]
        clocks[NOISE] = clocks[VARIANCE] = 0.0
        counts[PATH] += 1
    return made


@kernel
def fill_paths(
    rng: np.random.Generator, rule: Rule, counts: Ints, clocks: Floats, line: Floats, busy: Floats, initial: int,
    phases: Ints, times: Floats, paths: Ints,
) -> None:  # fmt: skip
    """Fill more of paths[replication, time]. counts[PATH] has the values that are done, and starts at -1."""
    records, budget = np.empty((2, 0)), _STEPS
    while budget > 0 and counts[PATH] < paths.size:
        place = counts[PATH]
        if place >= 0:
            before, time = counts[EVENTS], times[place % len(times)]
            if not _play(rng, rule, counts, clocks, line, busy, 2**62, time, NOTHING, records, 0)[1]:
                return
            budget -= counts[EVENTS] - before + 1
            paths[place // len(times), place % len(times)] = counts[QUEUED] + counts[SERVING]
        if (place + 1) % len(times) == 0 and place + 1 < paths.size:
            for k in range(len(counts)):
                counts[k] = 0
            for k in range(len(clocks)):
                clocks[k] = 0.0
            counts[PHASE], counts[QUEUED], counts[NEWEST] = phases[(place + 1) // len(times)], initial, initial > 0
            clocks[NEXT], line[0, 0], line[0, 1] = -1.0, 0.0, initial
        counts[PATH] = place + 1
