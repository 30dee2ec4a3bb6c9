"""A station with classes, event by event, and the busy periods of one server.

`lines[k]` is a ring, a power of two long, of the waiting tasks of class k: when each came, or `UNTAGGED`, and the work
that it has left, or `FRESH`. A displaced task returns to the front. The classes from `kept` on are only counted.
`busy` is the station's heap, of each service's end, class, arrival and place in its line.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import inlined, kernel, uncounted
from fastq_kernels.simulation.durations import draw, fill_durations
from fastq_kernels.simulation.events import fill_words
from fastq_kernels.simulation.station import ANY, FIRST, SOJOURN, SYSTEM, WAIT, Draws, entry_at, event_at, place_in
from fastq_kernels.vectors import borrowed, flattened

HEAD, TAIL, SERVING = range(3)
"""In `places[class]`."""
WORKING, LEFT, ROW, NEEDED, STATE, TASKS = range(6)
"""In `counts`. LEFT has the arrivals to the end of the stride, and NEEDED the length that the lines must grow to."""
NOW, NEXT, NOISE, VARIANCE, TIME, BUSY = range(6)
"""In `clocks`. The next arrival has yet to be drawn if NEXT is negative."""
UNTAGGED, FRESH = -math.inf, -1.0
_STEPS = 2**16


class Rule(NamedTuple):
    table: Floats
    """The service laws, and last the gap."""
    events: Ints
    """As the station's, with a class in place of the next phase."""
    shift: int
    services: Floats
    """For each class: its mean and its variance, as they count in the work that the controls follow."""
    drift: float
    """The mean of that work in unit time."""
    variance: float
    """What an arrival adds to the variance of its noise."""
    servers: int
    preemptive: bool
    kept: int
    first: int
    last: int
    """The classes that are observed."""
    position: int
    grid: float
    """If positive, times are rounded down to its reciprocal, so that rounding in the clock does not split an atom."""


@inlined
def _on_grid(time: float, grid: float) -> float:
    return np.floor(time * grid + 0.01) / grid if grid else time


@uncounted
def _displace(busy: Floats, working: int, places: Ints, lines: Floats, victim: int, now: float) -> None:
    """The newest task of that class goes back to the front of its line."""
    at = -1
    for server in range(working):
        if busy[server, 1] == victim and (at < 0 or busy[server, 3] > busy[at, 3]):
            at = server
    places[victim, HEAD] -= 1
    places[victim, SERVING] -= 1
    front = places[victim, HEAD] & (lines.shape[1] - 1)
    lines[victim, front, 0], lines[victim, front, 1] = busy[at, 2], busy[at, 0] - now
    if at < working - 1:
        place_in(busy, working - 1, at, entry_at(busy, working - 1))


@uncounted
def _play(
    rng: np.random.Generator, draws: Draws, rule: Rule, counts: Ints, clocks: Floats, places: Ints, lines: Floats,
    busy: Floats, horizon: float, kind: int, records: Floats, made: int,
) -> tuple[int, bool]:  # fmt: skip
    """Until no arrivals are LEFT, or until the TIME `horizon`. Gives `made`, and whether it got there."""
    events, gaps = flattened(rule.events, np.int64), flattened(draws.gaps, np.float64)
    bits, table, services = flattened(draws.bits, np.int64), borrowed(rule.table), borrowed(rule.services)
    gap_at, bit_at = draws.used[0], draws.used[1]
    now, coming, working, classes, mask = clocks[NOW], clocks[NEXT], counts[WORKING], len(places), lines.shape[1] - 1
    done, present, urgent = False, 0, 0
    for k in range(rule.first, rule.last + 1):
        present += places[k, TAIL] - places[k, HEAD] + places[k, SERVING]
    for _ in range(_STEPS):
        if made == records.shape[1]:
            break
        if gap_at == len(gaps):
            fill_durations(rng, draws.state, table, classes, draws.scratch, draws.gaps, len(draws.gaps))
            gap_at = 0
        if bit_at + 3 > len(bits):
            fill_words(draws.state, draws.bits, len(draws.bits))
            bit_at = 0
        while urgent < classes and places[urgent, HEAD] == places[urgent, TAIL]:
            urgent += 1
        if rule.preemptive and working == rule.servers:
            victim = classes - 1
            while victim > urgent and not places[victim, SERVING]:
                victim -= 1
            if victim > urgent:
                _displace(busy, working, places, lines, victim, now)
                working -= 1
        if working < rule.servers and urgent < classes:
            head, came, work = places[urgent, HEAD], UNTAGGED, FRESH
            if urgent < rule.kept:
                came, work = lines[urgent, head & mask, 0], lines[urgent, head & mask, 1]
                lines[urgent, head & mask, 1] = FRESH
            if work == FRESH:
                work = draw(table, urgent, bits[bit_at], bits[bit_at + 1])
                bit_at += 2
                if services[urgent, 0]:
                    clocks[NOISE] += work - services[urgent, 0]
                    clocks[VARIANCE] += services[urgent, 1]
                if kind == WAIT and came != UNTAGGED:
                    records[0, made], records[1, made] = _on_grid(now - came, rule.grid), 1.0
                    made += 1
            places[urgent, HEAD], places[urgent, SERVING], working = head + 1, places[urgent, SERVING] + 1, working + 1
            place_in(busy, working, working - 1, (now + work, float(urgent), came, float(head), 0.0))
            continue
        if coming < 0:
            if not counts[LEFT]:
                done = True
                break
            coming = now + gaps[gap_at]
            gap_at += 1
        ends = busy[0, 0] if working else math.inf
        elapsed = min(ends, coming) - now
        if clocks[TIME] + elapsed > horizon:
            done = True
            break
        if kind == SYSTEM and elapsed:
            records[0, made], records[1, made] = present, elapsed
            made += 1
        clocks[TIME] += elapsed
        clocks[BUSY] += elapsed * working
        clocks[NOISE] -= elapsed * rule.drift
        if ends <= coming:
            now, k, working = ends, int(busy[0, 1]), working - 1
            if kind == SOJOURN and busy[0, 2] != UNTAGGED:
                records[0, made], records[1, made] = _on_grid(now - busy[0, 2], rule.grid), 1.0
                made += 1
            places[k, SERVING] -= 1
            present -= rule.first <= k <= rule.last
            if working:
                place_in(busy, working, 0, entry_at(busy, working))
            continue
        now = coming
        tasks, k = event_at(events, rule.shift, 0, bits[bit_at])
        tail, observed = places[k, TAIL], rule.first <= k <= rule.last
        if k < rule.kept and kind >= WAIT and tail - places[k, HEAD] + places[k, SERVING] + tasks > mask:
            counts[NEEDED] = tail - places[k, HEAD] + places[k, SERVING] + tasks
            break
        if not working:  # a fresh clock keeps short services exact between long gaps
            now = 0.0
        if kind >= WAIT and k < rule.kept:
            tagged = 0 if rule.position == FIRST else tasks - 1
            for i in range(tasks):
                lines[k, (tail + i) & mask, 0] = now if observed and (rule.position == ANY or i == tagged) else UNTAGGED
        places[k, TAIL], present, urgent, coming = tail + tasks, present + tasks * observed, min(urgent, k), -1.0
        clocks[NOISE] += tasks * services[k, 0]
        clocks[VARIANCE] += rule.variance
        bit_at += 1
        counts[LEFT] -= 1
    clocks[NOW], clocks[NEXT], counts[WORKING] = now, coming, working
    draws.used[0], draws.used[1] = gap_at, bit_at
    return made, done


@uncounted
def _work(rule: Rule, counts: Ints, clocks: Floats, places: Ints, lines: Floats, busy: Floats) -> float:
    """That which the controls follow. A task that has not started counts for its mean."""
    work, mask = 0.0, lines.shape[1] - 1
    for k in range(len(places)):
        if rule.services[k, 0]:
            place = places[k, HEAD]
            while k < rule.kept and place < places[k, TAIL] and lines[k, place & mask, 1] != FRESH:
                work, place = work + lines[k, place & mask, 1], place + 1
            work += (places[k, TAIL] - place) * rule.services[k, 0]
    for server in range(counts[WORKING]):
        work += (busy[server, 0] - clocks[NOW]) * (rule.services[int(busy[server, 1]), 0] > 0)
    return work


@inlined
def _end_stride(counts: Ints, clocks: Floats, work: float, stride: int, lane: int, motion: Floats) -> None:
    row = counts[ROW]
    motion[0, row + 1, lane], motion[1, row, lane], motion[2, row, lane] = work, clocks[NOISE], clocks[VARIANCE]
    counts[ROW], counts[LEFT], clocks[NOISE], clocks[VARIANCE] = row + 1, stride, 0.0, 0.0


@kernel
def advance(
    rng: np.random.Generator, draws: Draws, rule: Rule, counts: Ints, clocks: Floats, places: Ints, lines: Floats,
    busy: Floats, times: Floats, path: Ints, stride: int, kind: int, records: Floats, lane: int, motion: Floats,
) -> int:  # fmt: skip
    """Take a lane on through the rows of `motion`, and give the number of records. It may stop early.

    A row ends after `stride` arrivals. If there are `times` it ends at the next of those, and fills a row of `path`.
    """
    made = 0
    counts, clocks, places, lines = borrowed(counts), borrowed(clocks), borrowed(places), borrowed(lines)
    busy, records = borrowed(busy), borrowed(records)
    while counts[ROW] < motion.shape[1] - 1:
        horizon = times[counts[ROW]] if len(times) else math.inf
        made, done = _play(rng, draws, rule, counts, clocks, places, lines, busy, horizon, kind, records, made)
        if not done:
            break
        for k in range(len(places) if len(times) else 0):
            path[counts[ROW], k] = places[k, TAIL] - places[k, HEAD] + places[k, SERVING]
        _end_stride(counts, clocks, _work(rule, counts, clocks, places, lines, busy), stride, lane, motion)
    return made


@kernel
def advance_busy_periods(
    rng: np.random.Generator, draws: Draws, rule: Rule, moves: Ints, moves_shift: int, counts: Ints, clocks: Floats,
    stride: int, records: Floats, lane: int, motion: Floats,
) -> int:  # fmt: skip
    """The same for busy periods, which the order of service does not change: each service is drawn as its task comes.

    `moves[STATE]` gives its law and the next state. A batch's class, if it is not negative, sets the state, and the
    service that opens a period has `rule.kept` added to its state. NOW is the period's age, and NEXT its work to come.
    """
    events, gaps = flattened(rule.events, np.int64), flattened(draws.gaps, np.float64)
    bits, table, services = flattened(draws.bits, np.int64), borrowed(rule.table), borrowed(rule.services)
    gap_at, bit_at = draws.used[0], draws.used[1]
    counts, clocks, records = borrowed(counts), borrowed(clocks), borrowed(records)
    flat, width, made = flattened(moves, np.int64), 5 * moves.shape[1], 0
    age, work, state, tasks = clocks[NOW], clocks[NEXT], counts[STATE], counts[TASKS]
    for _ in range(16 * _STEPS):
        if counts[ROW] == motion.shape[1] - 1 or made == records.shape[1]:
            break
        if gap_at == len(gaps):
            fill_durations(rng, draws.state, table, rule.last, draws.scratch, draws.gaps, len(draws.gaps))
            gap_at = 0
        if bit_at + 3 > len(bits):
            fill_words(draws.state, draws.bits, len(draws.bits))
            bit_at = 0
        if tasks:
            law, following = event_at(flat, moves_shift, state * width, bits[bit_at])
            service = draw(table, law, bits[bit_at + 1], bits[bit_at + 2])
            bit_at += 3
            clocks[NOISE] += service - services[state, 0]
            clocks[VARIANCE] += services[state, 1]
            work, state, tasks = work + service, following, tasks - 1
        elif not counts[LEFT]:
            # With the age in it, the controls also allow for the period that a run ends in.
            _end_stride(counts, clocks, work + max(age, 0.0), stride, lane, motion)
        else:
            gap = gaps[gap_at]
            tasks, k = event_at(events, rule.shift, 0, bits[bit_at])
            gap_at, bit_at, counts[LEFT], state = gap_at + 1, bit_at + 1, counts[LEFT] - 1, state if k < 0 else k
            clocks[NOISE] += tasks * services[k, 0] - gap * rule.drift
            clocks[VARIANCE] += rule.variance
            if gap < work:
                age, work = age + gap, work - gap
            else:
                records[0, made], records[1, made] = _on_grid(age + work, rule.grid), 1.0
                made, age, work, state = made + (age > -math.inf), 0.0, 0.0, state + rule.kept
    clocks[NOW], clocks[NEXT], counts[STATE], counts[TASKS] = age, work, state, tasks
    draws.used[0], draws.used[1] = gap_at, bit_at
    return made
