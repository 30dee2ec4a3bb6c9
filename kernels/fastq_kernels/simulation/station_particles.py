"""A station's particles: each takes some strides, and gives one sample for each, or a tagged task's after the last."""

import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import kernel, uncounted
from fastq_kernels.simulation.durations import LAW, draw, fill_exponentials
from fastq_kernels.simulation.events import fill_words
from fastq_kernels.simulation.station import (
    ABANDONED,
    BUSY,
    CAME,
    COLUMNS,
    DEADLINES,
    DELAY,
    IN_SERVICE,
    LOG_RATIO,
    LOST,
    NEWEST,
    NEXT,
    NOISE,
    NOTHING,
    NOW,
    OLDEST,
    ORIGIN,
    OWN,
    PHASE,
    PRESENT,
    QUEUED,
    ROW,
    SERVING,
    SOJOURN,
    STOP,
    TAG,
    TAG_THE_NEXT,
    TIME,
    VARIANCE,
    WAIT,
    WAITING,
    WEIGHT,
    WORKING,
    Draws,
    Rule,
    begin_stride,
    entry_at,
    place_in,
    play,
    work_and_noise,
)
from fastq_kernels.vectors import LANES, borrowed, flattened


class States(NamedTuple):
    """The arguments of `play`, each with a leading axis."""

    counts: Ints
    clocks: Floats
    line: Floats
    busy: Floats
    deadlines: Floats


class Question(NamedTuple):
    kind: int
    """With NOTHING, the ratio of two of the sums in `clocks`, as samples of 1 and of 0."""
    numerator: int
    denominator: int
    served: bool
    abandoned: bool
    """The fates of a tagged task that count."""
    by_count: bool
    """Whether the level is the number present, and not the work."""
    leaving: float
    """If so, the rate of a service that has no memory, or else 0: then only the arrivals' noise is known."""


@uncounted
def _copy(states: States, source: int, spare: States) -> None:
    counts, clocks, line, busy, deadlines = states
    for k in range(counts.shape[1]):
        spare.counts[0, k] = counts[source, k]
    for k in range(clocks.shape[1]):
        spare.clocks[0, k] = clocks[source, k]
    for place in range(counts[source, OLDEST], counts[source, NEWEST]):
        for k in range(2):
            spare.line[0, place & (spare.line.shape[1] - 1), k] = line[source, place & (line.shape[1] - 1), k]
    for k in range(COLUMNS):
        for place in range(counts[source, WORKING]):
            spare.busy[0, place, k] = busy[source, place, k]
        for place in range(counts[source, DEADLINES]):
            spare.deadlines[0, place, k] = deadlines[source, place, k]


@uncounted
def _advance(
    rng: np.random.Generator, draws: Draws, rule: Rule, states: States, spare: States, question: Question, stride: int,
    first: int, out: Floats, samples: Floats,
) -> int:  # fmt: skip
    """Fill out[work, noise, variance or ratio; row; lane] and samples[value or weight, 0 or 1, row, lane].

    It goes on from particle `first`, and gives the one at which it stopped early, if any. `spare` follows tagged tasks,
    and has room for another group. The events in a stride are random, so that no period can lock in with them.
    """
    kind, strides, records = question.kind, out.shape[1] * LANES // len(states.counts), out[0]
    all_counts, all_clocks, lines, heaps, all_deadlines = states
    for particle in range(first, len(all_counts)):
        counts, clocks, line, busy = all_counts[particle], all_clocks[particle], lines[particle], heaps[particle]
        deadlines, copy, lane = all_deadlines[particle], particle // LANES, particle % LANES
        while counts[ROW] < strides:
            row = copy * strides + counts[ROW]
            if not counts[STOP]:
                for k in range(TIME, len(clocks)):
                    clocks[k] = 0.0
                clocks[PRESENT] = counts[QUEUED] + counts[IN_SERVICE]
                begin_stride(rule, counts, clocks, 1 + int(rng.random() * (2 * stride - 1)) if stride > 1 else 1)
                if NOTHING < kind <= SERVING:  # a random instant of the next gap, which counts by its length
                    now = clocks[NOW] + clocks[ORIGIN]
                    while not play(rng, draws, rule, counts, clocks, line, busy, deadlines, now, NOTHING, records, 0)[
                        1
                    ]:
                        pass
                    gap = clocks[NEXT] - clocks[NOW]
                    now += rng.random() * gap
                    while not play(rng, draws, rule, counts, clocks, line, busy, deadlines, now, NOTHING, records, 0)[
                        1
                    ]:
                        pass
                    present = counts[QUEUED] if kind != SERVING else 0
                    samples[0, 0, row, lane] = present + (counts[IN_SERVICE] if kind != WAITING else 0)
                    samples[1, 0, row, lane] = gap * rule.task_rate
            if not play(rng, draws, rule, counts, clocks, line, busy, deadlines, math.inf, NOTHING, records, 0)[1]:
                return particle
            if question.by_count:
                present, surplus = counts[QUEUED] + counts[IN_SERVICE], rule.moments[counts[PHASE], 2]
                served = clocks[PRESENT] + clocks[CAME] - clocks[LOST] - clocks[ABANDONED] - present
                served = served if question.leaving else 0.0
                arrivals = clocks[NOISE] + clocks[CAME] + surplus - rule.task_rate * clocks[TIME]
                out[0, row, lane], out[2, row, lane] = present + surplus, clocks[VARIANCE] + served
                out[1, row, lane] = arrivals + question.leaving * clocks[BUSY] - served
            else:
                out[0, row, lane], out[1, row, lane] = work_and_noise(rule, counts, clocks, busy)
                out[2, row, lane] = clocks[VARIANCE]
            out[3, row, lane] = math.exp(clocks[LOG_RATIO]) if clocks[LOG_RATIO] else 1.0
            if kind == NOTHING:
                samples[0, 0, row, lane], samples[0, 1, row, lane] = 0.0, 1.0
                samples[1, 0, row, lane] = clocks[question.denominator] - clocks[question.numerator]
                samples[1, 1, row, lane] = clocks[question.numerator]
            counts[ROW], counts[STOP] = counts[ROW] + 1, 0
        counts[ROW] = 0
        if kind >= WAIT:
            _copy(states, particle, spare)
            counts, clocks, line, busy = spare.counts[0], spare.clocks[0], spare.line[0], spare.busy[0]
            counts[TAG], counts[STOP], clocks[WEIGHT], clocks[LOG_RATIO] = TAG_THE_NEXT, 2**62, 0.0, 0.0
            deadlines = spare.deadlines[0]
            while not play(rng, draws, rule, counts, clocks, line, busy, deadlines, math.inf, NOTHING, records, 0)[1]:
                pass
            service = clocks[OWN]
            counted = question.served if service >= 0 else question.abandoned
            samples[0, 0, copy, lane] = clocks[DELAY] + (service if kind == SOJOURN and service > 0 else 0.0)
            samples[1, 0, copy, lane] = clocks[WEIGHT] * math.exp(clocks[LOG_RATIO]) if counted else 0.0
    return len(all_counts)


@kernel
def advance_particles(
    rng: np.random.Generator, draws: Draws, rule: Rule, states: States, spare: States, question: Question, stride: int,
    first: int, out: Floats, samples: Floats,
) -> int:  # fmt: skip
    """`_advance`, for Python."""
    return _advance(rng, draws, rule, states, spare, question, stride, first, out, samples)


@kernel
def redraw_services(
    rng: np.random.Generator, state: Words, table: Floats, law_of: Ints, parents: Ints, states: States
) -> None:
    """Give each new copy a future of its own for the services under way, of which only the ages are known.

    A fresh draw replaces a service if it is longer than that age, which leaves the law of the rest as it is.
    """
    servers, memoryless = states.busy.shape[1], table[LAW - 1] > 0 and len(law_of) == 2
    rows = (servers + LANES - 1) // LANES
    words, rests = np.empty((4 * rows, LANES), np.int32), np.empty((rows, LANES))
    bits, flat, heaps = flattened(words, np.int64), flattened(rests, np.float64), borrowed(states.busy)
    for particle in range(len(heaps)):
        if parents[particle // LANES, particle % LANES] == particle // LANES:
            continue
        busy, now, working = heaps[particle], states.clocks[particle, NOW], states.counts[particle, WORKING]
        if memoryless:
            fill_exponentials(rng, state, table[LAW - 1], words, rests, rows)
        else:
            fill_words(state, words, 4 * rows)
        for i in range(working):
            end, size, start, anchor, since = entry_at(busy, i)
            new = now + flat[i] if memoryless else start + draw(table, law_of[int(size)], bits[2 * i], bits[2 * i + 1])
            new = new if new > now else end
            place_in(busy, i + 1, i, (new, size, start, anchor, since + (new - end)))
