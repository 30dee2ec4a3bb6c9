"""Several servers through days of changing demand and staff, event by event."""

import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.jit import inlined, kernel, subkernel, uncounted
from fastq_kernels.simulation.durations import draw_one
from fastq_kernels.simulation.servers import GAP_LAW, PATIENCE_LAW, SERVICE_LAW, push, replace_least
from fastq_kernels.simulation.station import entry_at, event_at, place_in
from fastq_kernels.vectors import borrowed, flattened

OFFERED, ADMITTED, WAITED, ABANDONED, PROMPT, SERVED_WAITS, PRESENT, TIME = range(8)
"""The columns of `sums[row]`. PROMPT tasks are served within the set time, and PRESENT is an integral over TIME."""
NOTHING, IN_SYSTEM, IN_LINE, IN_SERVICE, SERVED_WAIT, ABANDONED_WAIT, ANY_WAIT = range(7)
"""What is sampled."""
DAYS, PERIOD, MARK, LOOK, PHASE, BUSY, WAITING, OLDEST, NEWEST, DEADLINES, ENTERING, ROW, CLOSED = range(13)
GROWTH, EVENTS = range(13, 15)
"""`counts`. A day has not begun while PERIOD is -1. GROWTH sums what the tasks present gained late in warm-ups."""
NOW, LEFT = range(2)
"""`clocks`. LEFT is the gap to the next event of the stream, at a rate of 1."""
CAME, SERVICE, PATIENCE, TAG = range(4)
"""The columns of the line. A task that has abandoned has a SERVICE of -1."""

_CHANGE, _END, _ARRIVAL, _DEADLINE, _LOOK, _CLOSE = range(6)
"""The events, in their order at one instant."""
_TIE = 1 + 1e-12
"""A wait that equals a patience or a target, but for the rounding of the clock, is within it."""
_MOST_IN_STEP = 1000
"""Of a batch's blocked tasks, so many use up their draws, which keeps the days the same for every staff."""


class Timetable(NamedTuple):
    marks: Floats
    """From 0, the times at which anything below changes, and then the length of a period or infinity."""
    rates: Floats
    servers: Ints
    rows: Ints
    """Where each stretch is summed, or -1."""
    looks: Floats
    """The times at which the state is sampled, and then infinity. With none, it is sampled all the time in the rows."""
    probes: bool
    """Whether a batch comes at a look."""
    warm_up: int
    periods: int
    """With the warm-up."""
    end: float
    """Of the arrivals, if there is no period."""
    wave: Complexes
    """If it has terms: the chance that a batch is real, as a polynomial in exp(i frequency t)."""
    frequency: float
    initial: int
    buffer: int
    whole: bool
    impatient: bool
    overtime: bool
    drains: bool
    """Whether a day goes on, with no arrivals, until nobody waits."""
    within: float
    grain: float
    kind: int
    table: Floats
    events: Ints
    shift: int
    gaps: Floats
    """By phase, the mean gap as a multiple of the law's."""
    phases: Floats
    """The running sum of their chances at time 0."""


@inlined
def _sooner(time: float, event: int, other_time: float, other: int) -> tuple[float, int]:
    return min(time, other_time), other if other_time < time else event


@subkernel
def _event(rng: np.random.Generator, events: Ints, shift: int, phase: int) -> tuple[int, int]:
    if events.shape[0] == events.shape[1] == 1:
        return events[0, 0, 0], 0
    row = phase * events.shape[1] * events.shape[2]
    return event_at(flattened(borrowed(events), np.int64), shift, row, int(rng.random() * 2.0**53) << 9)


@subkernel
def _dismiss(picks: np.random.Generator, busy: Floats, count: int, kept: int) -> None:
    for left in range(count, kept, -1):
        busy[int(picks.random() * left)] = busy[left - 1]
    for i in range(kept):
        push(busy, i, busy[i])


@uncounted
def _height(wave: Complexes, angle: float) -> float:
    z, value = complex(math.cos(angle), math.sin(angle)), 0j
    for k in range(len(wave) - 1, -1, -1):
        value = value * z + wave[k]
    return value.real


@kernel
def run_days(
    rng: np.random.Generator, picks: np.random.Generator, day: Timetable, counts: Ints, clocks: Floats, busy: Floats,
    line: Floats, deadlines: Floats, sums: Floats, samples: Floats,
) -> int:  # fmt: skip
    """Play counts[DAYS] days, or until the line or samples[value or weight] is full. Return the number of samples.

    It takes at most as many steps as there are places for samples. `picks` chooses who is dismissed, and nothing else.
    """
    period, mark, look, phase = counts[PERIOD], counts[MARK], counts[LOOK], counts[PHASE]
    serving, waiting, oldest, newest = counts[BUSY], counts[WAITING], counts[OLDEST], counts[NEWEST]
    pending, entering, tag, now, left = counts[DEADLINES], counts[ENTERING], counts[ROW], clocks[NOW], clocks[LEFT]
    marks, table, looks, mask, kind = (
        borrowed(day.marks),
        borrowed(day.table),
        borrowed(day.looks),
        len(line) - 1,
        day.kind,
    )
    busy, deadlines, events, wave = borrowed(busy), borrowed(deadlines), borrowed(day.events), borrowed(day.wave)
    closed = counts[CLOSED]
    length, made, counted = marks[-1], 0, IN_SYSTEM <= kind <= IN_SERVICE
    for _ in range(samples.shape[1]):
        if period < 0:
            if not counts[DAYS]:
                break
            period = mark = look = phase = serving = waiting = oldest = newest = pending = closed = 0
            now, entering, tag, chance = 0.0, day.initial, -1, rng.random()
            while day.phases[phase] <= chance:
                phase += 1
            left = draw_one(rng, table, GAP_LAW) * day.gaps[phase]
        servers, wait, fate = day.servers[mark], -1.0, SERVED_WAIT
        if serving < servers and waiting:
            at, oldest, waiting = oldest & mask, oldest + 1, waiting - 1
            push(busy, serving, now + line[at, SERVICE])
            serving, wait, row = serving + 1, now - line[at, CAME], int(line[at, TAG])
            pending *= waiting > 0
        elif entering:
            if newest - oldest > mask or pending == len(deadlines):
                break
            entering, row = entering - 1, tag
            service = draw_one(rng, table, SERVICE_LAW)
            patience = draw_one(rng, table, PATIENCE_LAW) if day.impatient else np.inf
            if serving < servers:
                push(busy, serving, now + service)
                serving, wait = serving + 1, 0.0
            else:
                at = newest & mask
                line[at, CAME], line[at, SERVICE], line[at, PATIENCE], line[at, TAG] = now, service, patience, tag
                if day.impatient:
                    pending += 1
                    place_in(deadlines, pending, pending - 1, ((now + patience) * _TIE, float(newest), 0.0, 0.0, 0.0))
                newest, waiting = newest + 1, waiting + 1
                if tag >= 0:
                    sums[tag, WAITED] += 1
        else:
            is_open = period < day.periods and not closed
            if not (is_open or (waiting and day.drains)):
                period, counts[DAYS] = -1, counts[DAYS] - 1
                continue
            base, measured = period * length if period else 0.0, is_open and period >= day.warm_up
            rate, row = day.rates[mark] if is_open else 0.0, day.rows[mark] if measured else -1
            then, event = _sooner(base + marks[mark + 1], _CHANGE, busy[0] if serving else np.inf, _END)
            then, event = _sooner(then, event, now + left / rate if rate else np.inf, _ARRIVAL)
            then, event = _sooner(then, event, deadlines[0, 0] if pending else np.inf, _DEADLINE)
            then, event = _sooner(then, event, base + looks[look] if measured else np.inf, _LOOK)
            then, event = _sooner(then, event, day.end if is_open else np.inf, _CLOSE)
            passed, present, tasks = max(then - now, 0.0), serving + waiting, 0
            left, now, counts[EVENTS] = max(left - passed * rate, 0.0), max(then, now), counts[EVENTS] + 1
            if row >= 0:
                sums[row, PRESENT] += passed * present
                sums[row, TIME] += passed
            if counted and (event == _LOOK or row >= 0):
                samples[0, made] = present if kind == IN_SYSTEM else waiting if kind == IN_LINE else serving
                samples[1, made], made = 1.0 if event == _LOOK else passed, made + 1

            if event == _END:
                serving -= 1
                replace_least(busy, serving, busy[serving])
            elif event == _ARRIVAL:
                tasks, phase = _event(rng, events, day.shift, phase)
                left, tag = draw_one(rng, table, GAP_LAW) * day.gaps[phase], row
                if len(wave) and rng.random() >= _height(wave, day.frequency * (now - base)):
                    tasks = 0
            elif event == _DEADLINE:
                ticket, pending = int(deadlines[0, 1]), pending - 1
                place_in(deadlines, pending, 0, entry_at(deadlines, pending))
                if ticket >= oldest:
                    at, waiting, fate = ticket & mask, waiting - 1, ABANDONED_WAIT
                    line[at, SERVICE], wait, row = -1.0, line[at, PATIENCE], int(line[at, TAG])
            elif event == _CHANGE:
                mark += 1
                if mark == len(day.servers):
                    period, mark, look = period + 1, 0, 0
                    counts[GROWTH] += present * (int(period == day.warm_up) - int(period == day.warm_up // 2))
                if day.overtime and serving > day.servers[mark]:
                    _dismiss(picks, busy, serving, day.servers[mark])
                    serving = day.servers[mark]
            elif event == _LOOK:
                look, tag, later = look + 1, 0, phase
                while day.probes and not tasks:
                    tasks, later = _event(rng, events, day.shift, later)
            else:
                closed = 1

            if tasks:
                space = max(servers - serving, 0) + day.buffer - waiting
                entering = tasks if tasks <= space else 0 if day.whole else space
                for _ in range(min(tasks - entering, _MOST_IN_STEP)):
                    draw_one(rng, table, SERVICE_LAW)
                    if day.impatient:
                        draw_one(rng, table, PATIENCE_LAW)
                if tag >= 0:
                    sums[tag, OFFERED] += tasks
                    sums[tag, ADMITTED] += entering
        while oldest < newest and line[oldest & mask, SERVICE] < 0:
            oldest += 1
        if wait >= 0 and row >= 0:
            wait = np.rint(wait * day.grain) / day.grain if day.grain and wait else wait
            if fate == SERVED_WAIT:
                sums[row, PROMPT] += wait <= day.within * _TIE
                sums[row, SERVED_WAITS] += wait
            else:
                sums[row, ABANDONED] += 1
            if kind == fate or kind == ANY_WAIT:  # noqa: SIM109
                samples[0, made], samples[1, made], made = wait, 1.0, made + 1
    counts[PERIOD], counts[MARK], counts[LOOK], counts[PHASE] = period, mark, look, phase
    counts[BUSY], counts[WAITING], counts[OLDEST], counts[NEWEST] = serving, waiting, oldest, newest
    counts[DEADLINES], counts[ENTERING], counts[ROW], clocks[NOW], clocks[LEFT] = pending, entering, tag, now, left
    counts[CLOSED] = closed
    return made
