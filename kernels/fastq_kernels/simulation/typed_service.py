"""One server with batch arrivals, whose services follow a Markov chain of types: Lindley's recursion, task by task.

The work is the latest task's sojourn, plus `pace` for each task still behind it in its batch, plus a bias for the next
type. While the server is busy it then has the same drift at every task, and its noise is a martingale.
"""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.simulation.durations import choose_part, draw, draw_one, fill_durations, redraw_far
from fastq_kernels.simulation.events import EventTable, fill_events, fill_words
from fastq_kernels.vectors import LANES, borrowed, convert, flattened, lane_bits, load, maximum, spread, store, where

BLOCK = 128
"""Tasks drawn at a time in each lane, and the longest stride."""

WORK, NOISE, VARIANCE, WAIT, SERVICE, BEHIND, TYPE, RATIO = range(8)
STAY = RATIO
"""The fields of `out[field, row, lane]` and of `held[copy, field, lane]`, which has STAY in the place of RATIO.
A wait below 0 is an idle time. The copies share the rows equally, one after the other."""
ANY, FIRST, LAST = range(3)
"""Which task `out` shows after each stride: the latest, or the latest that was first or last in its batch."""


class Rules(NamedTuple):
    gap_law: int
    pace: float
    """One over the rate of tasks."""
    batch_variance: float
    """Of pace times a batch's size, less the gap before it."""
    batched: bool
    table: Floats
    """The service laws, then the law of the next type for each row, then the batch size, the first type and the gap."""
    laws: Ints
    """[row, next type]. A row is a type, plus the number of types if its service opens a busy period and so differs."""
    first_row: int
    """The place in `table` of row 0."""
    moments: Floats
    """For each row: the type's bias, and the mean and variance of its service plus the next type's bias."""
    far: Floats
    """For `draw_far`, if there is one service law."""


@subkernel
def _arrive(
    rng: np.random.Generator, state: Words, rules: Rules, batches: EventTable, steps: int, stride: int,
    left: Words, words: Words, gaps: Floats, sizes: Words, out: Floats, row: int,
) -> None:  # fmt: skip
    """Gaps, which are 0 within a batch; in `sizes`, twice those behind plus 1 for a first; and their part of out."""
    fields = out.shape[1]
    fill_durations(rng, state, rules.table, rules.gap_law, words, gaps, steps)
    if rules.batched:
        fill_events(rng, state, batches, sizes, steps)
    behind = load(left, 0)
    for start in range(0, steps, stride):
        opened, before = spread(stride), behind
        if rules.batched:
            opened = spread(0)
            for step in range(start, start + stride):
                opens = where(behind == 0, 1, 0)
                behind, opened = where(behind == 0, load(sizes, step), behind) - 1, opened + opens
                store(gaps, step, load(gaps, step) * convert(opens, np.float64))
                store(sizes, step, behind + behind + opens)
        store(out, NOISE * fields + row, (convert(behind - before, np.float64) + stride) * rules.pace)
        store(out, VARIANCE * fields + row, convert(opened, np.float64) * rules.batch_variance)
        store(out, BEHIND * fields + row, convert(behind, np.float64))
        row += 1
        store(out, WORK * fields + row, convert(behind, np.float64) * rules.pace)
    store(left, 0, behind)


@subkernel
def _show(
    steps: int, stride: int, position: int, waits: Floats, services: Floats, sizes: Words, held: Floats,
    out: Floats, row: int,
) -> None:  # fmt: skip
    fields = out.shape[1]
    wait, service = load(held, WAIT), load(held, SERVICE)
    for start in range(0, steps, stride):
        if position == ANY:
            wait, service = load(waits, start + stride - 1), load(services, start + stride - 1)
        else:
            for step in range(start, start + stride):
                shown = (load(sizes, step) & (1 if position == FIRST else -2)) == (position == FIRST) * 1
                wait, service = where(shown, load(waits, step), wait), where(shown, load(services, step), service)
        store(out, WAIT * fields + row, wait)
        store(out, SERVICE * fields + row, service)
        row += 1
    store(held, WAIT, wait)
    store(held, SERVICE, service)


@kernel
def run_alike(
    rng: np.random.Generator, state: Words, rules: Rules, batches: EventTable, stride: int, position: int,
    lefts: Words, helds: Floats, out: Floats,
) -> None:  # fmt: skip
    """With one service law. `out` has a row more than there are strides, for the work at both ends."""
    fields, at_once = out.shape[1], BLOCK // stride
    words, sizes = np.empty((4 * BLOCK, LANES), np.int32), np.empty((BLOCK, LANES), np.int32)
    gaps, services = np.empty((BLOCK, LANES)), np.empty((BLOCK, LANES))
    each, all_left, all_held = (fields - 1) // len(helds), borrowed(lefts), borrowed(helds)
    blocks = (each + at_once - 1) // at_once
    for block in range(len(helds) * blocks):
        copy, done = block // blocks, block % blocks * at_once
        left, held, first, rows = all_left[copy], all_held[copy], copy * each + done, min(at_once, each - done)
        _arrive(rng, state, rules, batches, rows * stride, stride, left, words, gaps, sizes, out, first)
        fill_durations(rng, state, rules.table, rules.laws[0, 0], words, services, rows * stride)
        if rules.far.shape[1] > 1:
            for step in range(rows * stride):
                if lane_bits(load(services, step) > rules.far[1, 0]):
                    redraw_far(rng, rules.far, services, step, out[RATIO], first + step // stride)
        stay = load(held, STAY)
        for row in range(first, first + rows):
            free = spread(-stride * rules.moments[0, 1])
            for step in range((row - first) * stride, (row - first + 1) * stride):
                gap, service = load(gaps, step), load(services, step)
                store(gaps, step, stay - gap)
                stay, free = maximum(stay - gap, 0.0) + service, free + (service - gap)
            store(out, NOISE * fields + row, load(out, NOISE * fields + row) + free)
            store(out, VARIANCE * fields + row, load(out, VARIANCE * fields + row) + stride * rules.moments[0, 2])
            store(out, WORK * fields + row + 1, load(out, WORK * fields + row + 1) + stay)
        store(held, STAY, stay)
        _show(rows * stride, stride, position, gaps, services, sizes, held, out, first)


@kernel
def run_typed(
    rng: np.random.Generator, state: Words, rules: Rules, batches: EventTable, stride: int, position: int,
    lefts: Words, helds: Floats, out: Floats,
) -> None:  # fmt: skip
    """With any types. Each lane looks up its own laws, and the sixteen keep the processor busy meanwhile."""
    fields, at_once, types = out.shape[1], BLOCK // stride, rules.laws.shape[1]
    table, laws, moments, opening = borrowed(rules.table), rules.laws, rules.moments, len(rules.laws) - types
    words, sizes, first_row = (
        np.empty((4 * BLOCK, LANES), np.int32),
        np.empty((BLOCK, LANES), np.int32),
        rules.first_row,
    )
    gaps, services, bits = np.empty((BLOCK, LANES)), np.empty((BLOCK, LANES)), flattened(words, np.int64)
    each, all_left, all_held = (fields - 1) // len(helds), borrowed(lefts), borrowed(helds)
    blocks = (each + at_once - 1) // at_once
    for block in range(len(helds) * blocks):
        copy, done = block // blocks, block % blocks * at_once
        left, held, first, rows = all_left[copy], all_held[copy], copy * each + done, min(at_once, each - done)
        _arrive(rng, state, rules, batches, rows * stride, stride, left, words, gaps, sizes, out, first)
        for step in range(rows * stride):
            row, at = first + step // stride, step % 16 * 3 * LANES
            if at == 0:
                fill_words(state, words, 6 * min(16, rows * stride - step))
            for lane in range(LANES):
                wait = held[STAY, lane] - gaps[step, lane]
                kind = np.uint64(int(held[TYPE, lane]) + opening * (wait < 0))
                chosen = choose_part(table, first_row + np.int64(kind), bits[at + lane])  # type: ignore[arg-type]
                following = np.uint64(int(table[np.uint64(chosen)]))
                service = draw(table, laws[kind, following], bits[at + LANES + lane], bits[at + 2 * LANES + lane])
                out[NOISE, row, lane] += service + moments[following, 0] - moments[kind, 1] - gaps[step, lane]
                out[VARIANCE, row, lane] += moments[kind, 2]
                held[STAY, lane], held[TYPE, lane] = max(wait, 0.0) + service, following
                gaps[step, lane], services[step, lane] = wait, service
            if (step + 1) % stride == 0:
                for lane in range(LANES):
                    out[WORK, row + 1, lane] += held[STAY, lane] + moments[int(held[TYPE, lane]), 0]
                    out[TYPE, row, lane] = held[TYPE, lane]
        _show(rows * stride, stride, position, gaps, services, sizes, held, out, first)


@kernel
def run_paths(
    rng: np.random.Generator, rules: Rules, initial: int, times: Floats, carried: Ints, clocks: Floats, paths: Ints
) -> bool:
    """Go on filling paths[replication, time], event by event, for some milliseconds; and say whether that is done.

    `carried` holds the entries filled, the next type and the number in system, and `clocks` the times of the next
    arrival and departure. A path has not begun while its type is -1.
    """
    table, laws, types = borrowed(rules.table), rules.laws, rules.laws.shape[1]
    done, kind, level, arrival, departure = carried[0], carried[1], carried[2], clocks[0], clocks[1]
    row, column = divmod(done, len(times))
    for _ in range(2**18):
        if row == len(paths):
            return True
        now, starts, opens = min(arrival, departure), False, 0
        if kind < 0:
            kind, level = int(draw_one(rng, table, rules.first_row + len(laws) + 1)), initial
            now, arrival, departure, starts = 0.0, draw_one(rng, table, rules.gap_law), np.inf, initial > 0
        elif times[column] < now or times[column] == 0:
            paths[row, column], column = level, column + 1
            if column == len(times):
                row, column, kind = row + 1, 0, -1
        elif arrival < departure:
            starts, opens = level == 0, len(laws) - types
            level += int(draw_one(rng, table, rules.first_row + len(laws)))
            arrival += draw_one(rng, table, rules.gap_law)
        else:
            level, departure, starts = level - 1, np.inf, level > 1
        if starts:
            following = int(draw_one(rng, table, rules.first_row + kind + opens))
            departure, kind = now + draw_one(rng, table, laws[kind + opens, following]), following
    carried[0], carried[1], carried[2], clocks[0], clocks[1] = (
        row * len(times) + column,
        kind,
        level,
        arrival,
        departure,
    )
    return False
