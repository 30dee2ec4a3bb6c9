"""One station, event by event: any stream, servers that take batches, a timeout, a buffer and patience.

`line` is a ring, a power of two long, of each waiting group's time and the count of all the tasks admitted up to its
last. Where no waits are recorded the ring may overwrite its oldest groups: with `threshold` waiting behind them, their
age cannot matter. With patience each task has a place of its own, whose time becomes `GONE` if it abandons.

`busy` is a heap of the services under way: the end, the batch's size, the start, and the end again as an arrival's time
plus a sum of services and timeouts. Waits are taken from that pair, so that rounding does not split their atoms.
`deadlines` is a heap of the ends of patience and their places in the line, some of which have been served.

At one instant an arrival comes first, then the end of a service, then a timeout, and then the end of a patience.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import inlined, kernel, uncounted
from fastq_kernels.simulation.durations import draw, draw_far, fill_durations
from fastq_kernels.simulation.events import fill_words
from fastq_kernels.vectors import borrowed, flattened

NOTHING, SYSTEM, WAITING, SERVING, DEPARTURE, BATCH, WAIT, SOJOURN = range(8)
"""What to record, as a value and a weight. The three after NOTHING are over time."""
ANY, FIRST, LAST = range(3)
"""Which admitted task of a group is tagged."""

PHASE, QUEUED, IN_SERVICE, WORKING, OLDEST, NEWEST, ENTERED, PENDING, DEADLINES, EVENTS, STOP, ROW, TAG = range(13)
"""In `counts`. PENDING tasks are admitted but have no place in the line yet. TAG counts as ENTERED does."""
NOW, NEXT, ORIGIN, ANCHOR, SINCE, TAGGED_AT, PRESENT, NOISE, VARIANCE, LOG_RATIO = range(10)
TIME, BUSY, CAME, LOST, ADMITTED, WAITED, ABANDONED, DELAY, OWN, WEIGHT = range(10, 20)
"""In `clocks`. The stream's next event is at NEXT, or has yet to be drawn if that is negative. From NOISE on they are
sums, which the caller clears. The last three are a tagged task's wait, its service or -1, and its weight."""
UNTAGGED, TAG_THE_NEXT = -1, -2
GONE = -math.inf
COLUMNS = 5
Entry = tuple[float, float, float, float, float]

BLOCK = 64
"""Rows of random numbers drawn at a time."""
_STEPS = 2**16
_MOST_BITS = 6  # of one step: a service, the tasks to record, a patience and an event
_LOW_BITS = 2**32 - 1
_TIE = 1 + 1e-10


class Rule(NamedTuple):
    capacity: int
    threshold: int
    timeout: float
    buffer: int
    """The most that wait once all the batches that can have started."""
    room: int
    """The most that are present, judged as a group arrives. With `whole`, one that does not fit is lost entirely."""
    whole: bool
    servers: int
    position: int
    patience: int
    """Its law in `table`, or -1. It needs a capacity of 1."""
    gap: int
    """The law of the gaps, which is scaled by each phase's mean."""
    law_of: Ints
    """For each batch size, its service law."""
    table: Floats
    far: Floats
    """For `draw_far`, of a full batch's service."""
    events: Ints
    """[phase, column] of an alias table: the tasks and the next phase under the cut, the same over it, and the cut."""
    shift: int
    """The bits, of 62, below those that pick the column."""
    moments: Floats
    """For each phase: the mean gap, the variance that an event adds to the work, and the surplus of tasks to come."""
    services: Floats
    """For each service law: its mean, the variance that it adds to the work, and 1 unless it is constant."""
    task_rate: float
    drain: float
    """The tasks that one server clears in unit time."""
    spacing: float
    """One task in so many has its wait recorded."""


class Draws(NamedTuple):
    """Random numbers, which are made in lanes and used one by one."""

    state: Words
    gaps: Floats
    bits: Words
    scratch: Words
    used: Ints


@uncounted
def place_in(heap: Floats, count: int, at: int, entry: Entry) -> None:
    """Put an entry into the heap of `count`, whose place `at` is vacant."""
    end = entry[0]
    while True:
        other = 2 * at + 1
        if other + 1 < count and heap[other + 1, 0] < heap[other, 0]:
            other += 1
        if at and heap[(at - 1) >> 1, 0] > end:
            other = (at - 1) >> 1
        elif other >= count or heap[other, 0] >= end:
            break
        for k in range(COLUMNS):
            heap[at, k] = heap[other, k]
        at = other
    heap[at, 0], heap[at, 1], heap[at, 2], heap[at, 3], heap[at, 4] = entry


@inlined
def entry_at(heap: Floats, at: int) -> Entry:
    return heap[at, 0], heap[at, 1], heap[at, 2], heap[at, 3], heap[at, 4]


@uncounted
def _without_served(deadlines: Floats, count: int, oldest: int) -> int:
    kept = 0
    for i in range(count):
        if deadlines[i, 1] >= oldest:
            kept += 1
            place_in(deadlines, kept, kept - 1, entry_at(deadlines, i))
    return kept


@inlined
def _holding(line: Floats, oldest: int, newest: int, ahead: int, started: int) -> int:
    """The place of the task that has so many ahead. Where tasks come singly, the first guess is right."""
    mask, low, high = len(line) - 1, oldest, min(oldest + ahead, newest - 1)
    if high > low and line[np.uint64((high - 1) & mask), 1] > started + ahead:
        while low < high:
            middle = (low + high) >> 1
            low, high = (low, middle) if line[middle & mask, 1] > started + ahead else (middle + 1, high)
    return high


@inlined
def event_at(events: Ints, shift: int, row: int, bits: int) -> tuple[int, int]:
    """The tasks that it brings, and the phase that it enters. `events` is flat, and a phase's part starts at `row`."""
    spot = bits & (2**62 - 1)
    at = row + 5 * (spot >> shift)
    at += 2 * (spot >= events[np.uint64(at + 4)])
    return events[np.uint64(at)], events[np.uint64(at + 1)]


@uncounted
def play(
    rng: np.random.Generator, draws: Draws, rule: Rule, counts: Ints, clocks: Floats, line: Floats, busy: Floats,
    deadlines: Floats, horizon: float, kind: int, records: Floats, made: int,
) -> tuple[int, bool]:  # fmt: skip
    """Play until the stream has had STOP events, until the time `horizon`, or until a tagged task starts or is gone.

    Gives `made`, and whether it got there. It stops early for more room in `records` or `line`, and now and then.
    """
    table, moments, events, law_of = rule.table, rule.moments, flattened(rule.events, np.int64), rule.law_of
    services, width = rule.services, 5 * rule.events.shape[1]
    gaps, bits, far = flattened(draws.gaps, np.float64), flattened(draws.bits, np.int64), rule.far
    phase, queued, serving, working = counts[PHASE], counts[QUEUED], counts[IN_SERVICE], counts[WORKING]
    oldest, newest, entered, played = counts[OLDEST], counts[NEWEST], counts[ENTERED], counts[EVENTS]
    now, coming, anchor, since = clocks[NOW], clocks[NEXT], clocks[ANCHOR], clocks[SINCE]
    gap_at, bit_at, mask, tag = draws.used[0], draws.used[1], len(line) - 1, counts[TAG]
    impatient, over_time, chosen = rule.patience >= 0, SYSTEM <= kind <= SERVING, len(events) > 5
    keeps, done, steps = impatient or kind >= WAIT, False, 0
    while steps < _STEPS and (kind == NOTHING or made + rule.capacity + 1 < records.shape[1]):
        steps += 1
        if gap_at == len(gaps):
            fill_durations(rng, draws.state, table, rule.gap, draws.scratch, draws.gaps, len(draws.gaps))
            gap_at = 0
        if bit_at + _MOST_BITS > len(bits):
            fill_words(draws.state, draws.bits, len(draws.bits))
            bit_at = 0
        oldest = max(oldest, newest - mask)
        while impatient and oldest < newest and line[oldest & mask, 0] == GONE:
            oldest += 1

        due = line[oldest & mask, 0] + rule.timeout if queued and working < rule.servers else math.inf
        if due <= now or (queued >= rule.threshold and working < rule.servers):
            size = min(queued, rule.capacity)
            law = law_of[size]
            service = services[law, 0]
            if services[law, 2]:
                service, bit_at = draw(table, law, bits[bit_at], bits[bit_at + 1]), bit_at + 2
                if service > far[1, 0] and law == 0:
                    service, ratio = draw_far(rng, far)
                    clocks[LOG_RATIO] += math.log(ratio)
                clocks[NOISE] += (service - services[law, 0]) * rule.drain
                clocks[VARIANCE] += services[law, 1]
            started = oldest if impatient else entered - queued
            ended = started + size
            if kind >= WAIT:  # evenly spaced tasks, from a random start, stand for the rest
                each = rule.spacing if size < rule.spacing else size / int(size / rule.spacing + 0.5)
                ahead, bit_at = (bits[np.uint64(bit_at)] & _LOW_BITS) * (each / (_LOW_BITS + 1)), bit_at + 1
                while ahead < size:
                    came = line[np.uint64(_holding(line, oldest, newest, int(ahead), started) & mask), 0]
                    records[0, made] = max(anchor - came + since, 0.0) + (service if kind == SOJOURN else 0.0)
                    records[1, made], made, ahead = each, made + 1, ahead + each
            oldest = newest if size == queued else _holding(line, oldest, newest, size, started)
            if kind == BATCH:
                records[0, made], records[1, made] = size, 1.0
                made += 1
            queued, serving, working = queued - size, serving + size, working + 1
            place_in(busy, working, working - 1, (now + service, float(size), now, anchor, since + service))
            if 0 <= tag < ended:
                clocks[DELAY], clocks[OWN], done = max(anchor - clocks[TAGGED_AT] + since, 0.0), service, True
                break
            if impatient or (queued and working < rule.servers):
                continue
            due = math.inf
        if queued > rule.buffer:  # only the group that has just come can be too many
            clocks[LOST] += queued - rule.buffer
            entered, queued = entered - (queued - rule.buffer), rule.buffer
            line[(newest - 1) & mask, 1] = entered
            newest -= queued == 0 or (newest - oldest > 1 and line[(newest - 2) & mask, 1] == entered)
            if tag >= entered:
                clocks[WEIGHT], done = 0.0, True
                break
            continue
        if keeps and newest - oldest >= mask:
            break
        if counts[PENDING]:
            if counts[DEADLINES] == len(deadlines):
                counts[DEADLINES] = _without_served(deadlines, counts[DEADLINES], oldest)
            patience, bit_at = draw(table, rule.patience, bits[bit_at], bits[bit_at + 1]), bit_at + 2
            if working == rule.servers:
                counts[DEADLINES] += 1
                entry = now + patience * _TIE, float(newest), patience, 0.0, 0.0
                place_in(deadlines, counts[DEADLINES], counts[DEADLINES] - 1, entry)
            line[newest & mask, 0], line[newest & mask, 1] = now, newest + 1
            newest, entered, queued, counts[PENDING] = newest + 1, entered + 1, queued + 1, counts[PENDING] - 1
            continue

        if coming < 0:
            if played >= counts[STOP]:
                done = True
                break
            coming, gap_at = now + gaps[np.uint64(gap_at)] * moments[np.uint64(phase), 0], gap_at + 1
        ends = busy[0, 0] if working else math.inf
        limit = min(ends, due, horizon - clocks[ORIGIN])
        joining = working == rule.servers or (0 < queued < rule.threshold - 1)
        if coming < limit and joining and not (impatient or tag == TAG_THE_NEXT):
            # Most events only join the line. This loop takes them until one comes that might do more.
            most = min(counts[STOP] - played, len(gaps) - gap_at + 1, len(bits) - bit_at)
            most = min(most, mask - (newest - oldest)) if keeps else most
            most = min(most, records.shape[1] - made - 1) if over_time else most
            longest = min(rule.buffer, rule.room - serving)
            if working < rule.servers:
                longest = min(longest, rule.threshold - 1)
            before, admitted, fullest, taken = now, entered, entered - queued + longest, 0
            row, mean_gap, variance = phase * width, moments[np.uint64(phase), 0], 0.0
            while True:
                tasks, following = event_at(events, rule.shift, row, bits[np.uint64(bit_at + taken)])
                if entered + tasks > fullest:
                    break
                if over_time:
                    waiting = queued + entered - admitted
                    records[0, made] = (waiting if kind != SERVING else 0) + (serving if kind != WAITING else 0)
                    records[1, made] = (coming - now) * rule.task_rate
                    made += 1
                now, entered, taken = coming, entered + tasks, taken + 1
                line[np.uint64(newest & mask), 0], line[np.uint64(newest & mask), 1] = now, entered
                newest += tasks > 0
                if following != phase:  # a branch, so that the next event need not wait for this one
                    variance += taken * (moments[np.uint64(phase), 1] - moments[np.uint64(following), 1])
                    phase, row, mean_gap = following, following * width, moments[np.uint64(following), 0]
                if taken >= most:
                    coming = -1.0
                    break
                coming = now + gaps[np.uint64(gap_at + taken - 1)] * mean_gap
                if coming >= limit:
                    break
            if taken:
                gap_at, bit_at = gap_at + taken - (coming < 0), bit_at + taken * chosen
                queued, played, steps = queued + entered - admitted, played + taken, steps + taken
                anchor, since = now, 0.0
                variance += taken * moments[np.uint64(phase), 1]
                clocks[TIME] += now - before
                clocks[BUSY] += (now - before) * working
                clocks[VARIANCE] += variance
                clocks[CAME] += entered - admitted
                clocks[ADMITTED] += entered - admitted
                clocks[WAITED] += entered - admitted
                if coming < 0:
                    continue

        leaves = deadlines[0, 0] if counts[DEADLINES] else math.inf
        until = min(min(coming, ends), min(due, leaves))
        if until + clocks[ORIGIN] > horizon:
            done = True
            break
        if over_time and until > now:
            records[0, made] = (queued if kind != SERVING else 0) + (serving if kind != WAITING else 0)
            records[1, made] = (until - now) * rule.task_rate
            made += 1
        clocks[TIME] += until - now
        clocks[BUSY] += (until - now) * working
        now = until
        if until == coming:
            if not queued and not working:  # a fresh clock keeps short services exact between long gaps
                clocks[ORIGIN] += now
                now, counts[DEADLINES] = 0.0, 0
            tasks, following = event_at(events, rule.shift, phase * width, bits[np.uint64(bit_at)])
            space = rule.room - queued - serving
            admitted = tasks if tasks <= space else 0 if rule.whole else space
            clocks[VARIANCE] += moments[phase, 1]
            clocks[CAME] += tasks
            clocks[LOST] += tasks - admitted
            clocks[ADMITTED] += admitted
            clocks[WAITED] += max(admitted - (rule.servers - working), 0)
            phase, played, bit_at, coming, anchor, since = following, played + 1, bit_at + chosen, -1.0, now, 0.0
            if tag == TAG_THE_NEXT:
                if not admitted:
                    done = True
                    break
                ahead = int(rng.random() * admitted) if rule.position == ANY else (admitted - 1) * (rule.position - 1)
                tag, clocks[TAGGED_AT], clocks[WEIGHT] = entered + ahead, now, admitted if rule.position == ANY else 1
                if rule.capacity == 1:  # then those who come later change nothing for it
                    admitted, coming = ahead + 1, math.inf
            if impatient:
                counts[PENDING] = admitted
            elif admitted:
                queued, entered = queued + admitted, entered + admitted
                line[newest & mask, 0], line[newest & mask, 1] = now, entered
                newest += 1
        elif until == ends:
            if kind == DEPARTURE:
                records[0, made], records[1, made] = queued, 1.0
                made += 1
            anchor, since, serving, working = busy[0, 3], busy[0, 4], serving - int(busy[0, 1]), working - 1
            if working:
                place_in(busy, working, 0, entry_at(busy, working))
        elif until == due:
            anchor, since = line[oldest & mask, 0], rule.timeout
        else:
            place, patience, left = int(deadlines[0, 1]), deadlines[0, 2], counts[DEADLINES] - 1
            counts[DEADLINES] = left
            place_in(deadlines, left, 0, entry_at(deadlines, left))
            if place >= oldest:
                line[place & mask, 0], queued = GONE, queued - 1
                clocks[ABANDONED] += 1
                if place == tag:
                    clocks[DELAY], clocks[OWN], done = patience, -1.0, True
                    break
    counts[PHASE], counts[QUEUED], counts[IN_SERVICE], counts[WORKING] = phase, queued, serving, working
    counts[OLDEST], counts[NEWEST] = max(oldest, newest - mask), newest
    counts[ENTERED], counts[EVENTS] = entered, played
    clocks[NOW], clocks[NEXT], clocks[ANCHOR], clocks[SINCE] = now, coming, anchor, since
    draws.used[0], draws.used[1], counts[TAG] = gap_at, bit_at, tag
    return made, done


@uncounted
def begin_stride(rule: Rule, counts: Ints, clocks: Floats, events: int) -> None:
    counts[STOP] = counts[EVENTS] + events
    clocks[NOISE] = rule.task_rate * clocks[TIME] - clocks[CAME] - rule.moments[counts[PHASE], 2]
    clocks[VARIANCE] = clocks[LOG_RATIO] = 0.0


@uncounted
def work_and_noise(rule: Rule, counts: Ints, clocks: Floats, busy: Floats) -> tuple[float, float]:
    """At the end of a stride. The work is in tasks: those waiting, what the busy servers could clear in the time that
    their services have left, and the surplus of arrivals that the present phase promises."""
    surplus = rule.moments[counts[PHASE], 2]
    work = counts[QUEUED] + surplus
    for server in range(counts[WORKING]):
        work += (busy[server, 0] - clocks[NOW]) * rule.drain
    return work, clocks[NOISE] + clocks[CAME] + surplus - rule.task_rate * clocks[TIME]


@kernel
def advance(
    rng: np.random.Generator, draws: Draws, rule: Rule, counts: Ints, clocks: Floats, line: Floats, busy: Floats,
    deadlines: Floats, stride: int, kind: int, records: Floats, lane: int, motion: Floats,
) -> int:  # fmt: skip
    """Take a lane on through the rows of `motion`, and give the number of records.

    It may stop early, and is then called again. counts[ROW] has the rows that are finished, and STOP is 0 between two.
    """
    made = 0
    counts, clocks, line, busy = borrowed(counts), borrowed(clocks), borrowed(line), borrowed(busy)
    deadlines, records = borrowed(deadlines), borrowed(records)
    while counts[ROW] < motion.shape[1] - 1:
        if not counts[STOP]:
            begin_stride(rule, counts, clocks, stride)
        made, done = play(rng, draws, rule, counts, clocks, line, busy, deadlines, math.inf, kind, records, made)
        if not done:
            break
        row = counts[ROW]
        motion[0, row + 1, lane], motion[1, row, lane] = work_and_noise(rule, counts, clocks, busy)
        motion[2, row, lane], counts[ROW], counts[STOP] = clocks[VARIANCE], row + 1, 0
    return made


@kernel
def fill_paths(
    rng: np.random.Generator, draws: Draws, rule: Rule, counts: Ints, clocks: Floats, line: Floats, busy: Floats,
    deadlines: Floats, initial: int, phases: Ints, times: Floats, paths: Ints,
) -> None:  # fmt: skip
    """Fill more of paths[replication, time]. counts[ROW] has the values that are done, and starts at -1."""
    records, budget = np.empty((2, 0)), _STEPS
    counts, clocks, line, busy = borrowed(counts), borrowed(clocks), borrowed(line), borrowed(busy)
    while budget > 0 and counts[ROW] < paths.size:
        place = counts[ROW]
        if place >= 0:
            before, time = counts[EVENTS], times[place % len(times)]
            if time and not play(rng, draws, rule, counts, clocks, line, busy, deadlines, time, NOTHING, records, 0)[1]:
                return
            budget -= counts[EVENTS] - before + 1
            paths[place // len(times), place % len(times)] = counts[QUEUED] + counts[IN_SERVICE] + counts[PENDING]
        if (place + 1) % len(times) == 0 and place + 1 < paths.size:
            for k in range(len(counts)):
                counts[k] = 0
            for k in range(len(clocks)):
                clocks[k] = 0.0
            counts[PHASE], counts[STOP], counts[TAG], clocks[NEXT] = phases[(place + 1) // len(times)], 2**62, -1, -1.0
            if rule.patience >= 0:
                counts[PENDING] = initial
            elif initial:
                counts[QUEUED], counts[ENTERED], counts[NEWEST] = initial, initial, 1
                line[0, 0], line[0, 1] = 0.0, initial
            budget -= min(initial, _STEPS)
        counts[ROW] = place + 1
