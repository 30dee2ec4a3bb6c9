"""Several servers, task by task with no list of events (Kiefer and Wolfowitz, 1955).

A task starts when the earliest server is free. If that is later than its patience allows it leaves, and nothing
changes; otherwise that server is next free a service later.
"""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.simulation.durations import draw_one, fill_durations, redraw_far
from fastq_kernels.simulation.station import event_at
from fastq_kernels.vectors import LANES, borrowed, flattened, lane_bits, load, maximum, minimum, spread, store, where

BLOCK = 128
"""Tasks drawn at a time in each lane."""

SERVICE_LAW, PATIENCE_LAW, SIZE_LAW, GAP_LAW, SURPLUS, SPREAD = range(6)
"""What is drawn for each task. The last two are of a stream by events: the work it promises, and the variance added."""
PHASE, BEHIND, PROMISED = range(3)
"""The rows of `stream[k, lane]`, for such a stream: BEHIND tasks of its latest batch are yet to be drawn."""
WORK, NOISE, VARIANCE, WAIT, SERVICE, PLACE, FOUND, RATIO = range(8)
"""The fields of `out[field, row, lane]`. SERVICE is -1 for a task that abandons, and WAIT too for one that is blocked.
PLACE is 1 for the first of a batch, plus 2 for the last admitted."""
OFFERED, ADMITTED, WAITED, ABANDONED = range(4)
"""The rows of `sums[k, lane]`."""
PRESENT, LEVEL, ENTERING, REFUSED = range(4)
"""`counts[lane]`: the length of its heap, what the next task of the batch finds, and how many are to come."""

_TIE = 1 + 1e-10


class Rules(NamedTuple):
    mean_service: float
    pace: float
    """One over the rate of tasks."""
    batch_variance: float
    """Of pace times a batch's size, less the gap before it."""
    service_variance: float
    batched: bool
    impatient: bool
    whole: bool
    room: int
    grain: float
    """Waits are rounded to multiples of 1 over this, so that the clock's rounding does not split an atom; or 0."""
    table: Floats
    far: Floats
    """For `draw_far`, of the services in `run_sorted`."""
    by_events: bool
    """Whether a batch may take several events of the stream: empty batches, or changes of phase."""
    events: Ints
    shift: int
    moments: Floats
    """These three are as in a station's `Rule`."""


@subkernel
def _draw_block(
    rng: np.random.Generator, state: Words, rules: Rules, stream: Floats, words: Words, drawn: Floats, steps: int
) -> None:
    """drawn[law, step, lane]."""
    for law in range(2 if rules.by_events else 4):
        if (law != PATIENCE_LAW or rules.impatient) and (law != SIZE_LAW or rules.batched):
            fill_durations(rng, state, rules.table, law, words, drawn[law], steps)
    if not rules.by_events:
        return
    events, width, moments = flattened(rules.events, np.int64), 5 * rules.events.shape[1], rules.moments
    for lane in range(LANES):
        phase, behind = int(stream[PHASE, lane]), int(stream[BEHIND, lane])
        for step in range(steps):
            gap = variance = 0.0
            while not behind:
                gap += draw_one(rng, rules.table, GAP_LAW) * moments[phase, 0]
                variance += moments[phase, 1]
                behind, phase = event_at(events, rules.shift, phase * width, int(rng.random() * 2.0**53) << 9)
            drawn[GAP_LAW, step, lane], drawn[SIZE_LAW, step, lane] = gap, behind
            drawn[SURPLUS, step, lane] = moments[phase, 2] * rules.pace
            drawn[SPREAD, step, lane], behind = variance * rules.pace * rules.pace, behind - 1
        stream[PHASE, lane], stream[BEHIND, lane] = phase, behind


@kernel
def run_sorted(
    rng: np.random.Generator, state: Words, rules: Rules, stride: int, stream: Floats, frees: Floats, left: Floats,
    out: Floats, sums: Floats,
) -> None:  # fmt: skip
    """With no buffer limit, in vector lanes. `out` shows the last task of each stride, and has a row more for WORK.

    frees[copy, server, lane] is the time from the latest arrival until each server is free, rising. The work is its
    mean, plus `pace` for each task that is `left` of the batch. The copies share the rows equally, one after the other.
    """
    servers, fields, frees = frees.shape[1], out.shape[1], borrowed(frees)
    each, cut = (fields - 1) // len(frees), rules.far[1, 0]
    words, drawn = np.empty((4 * BLOCK, LANES), np.int32), np.empty((SPREAD + 1, BLOCK, LANES))
    zero, one, step = spread(0.0), spread(1.0), BLOCK
    waited = abandoned = wait = service = opens = zero
    for row in range(fields - 1):
        free, behind = frees[row // each], load(left, row // each)
        noise, opened, variance = spread(-stride * rules.mean_service / servers), zero, zero
        for task in range(stride):
            if step == BLOCK:
                _draw_block(rng, state, rules, stream, words, drawn, min(BLOCK, (fields - 1 - row) * stride - task))
                step = 0
            if cut < np.inf and lane_bits(load(drawn, step) > cut):
                redraw_far(rng, rules.far, drawn[SERVICE_LAW], step, out[RATIO], row)
            gap, service, opens, size = load(drawn, GAP_LAW * BLOCK + step), load(drawn, step), one, one
            if rules.batched:
                opens = where(behind > 0.0, zero, one)
                gap, size = gap * opens, load(drawn, SIZE_LAW * BLOCK + step) * opens
                behind = behind + size - 1.0
            noise, opened = noise + (service * (1 / servers) + size * rules.pace - gap), opened + opens
            if rules.by_events:
                variance = variance + load(drawn, SPREAD * BLOCK + step)
            earliest = load(free, 0) - gap
            wait = maximum(earliest, 0.0)
            waited, ends = waited + where(earliest > 0.0, one, zero), wait + service
            if rules.impatient:
                patience = load(drawn, PATIENCE_LAW * BLOCK + step)
                leaves = wait > patience * _TIE
                ends, service = where(leaves, wait, ends), where(leaves, zero - 1.0, service)
                wait, abandoned = where(leaves, patience, wait), abandoned + where(leaves, one, zero)
            for server in range(1, servers):
                following = load(free, server) - gap
                store(free, server - 1, minimum(maximum(earliest, ends), following))
                earliest = following
            store(free, servers - 1, maximum(earliest, ends))
            step += 1
        work = zero
        for server in range(servers):
            work = work + maximum(load(free, server), 0.0)
        promised = load(drawn, SURPLUS * BLOCK + step - 1) if rules.by_events else zero
        store(out, WORK * fields + row + 1, work * (1 / servers) + behind * rules.pace + promised)
        store(out, NOISE * fields + row, noise + promised - load(stream, PROMISED))
        store(stream, PROMISED, promised)
        variance = variance + opened * rules.batch_variance + stride * rules.service_variance / servers**2
        store(out, VARIANCE * fields + row, variance)
        store(out, WAIT * fields + row, wait)
        store(out, SERVICE * fields + row, service)
        store(out, PLACE * fields + row, opens + where(behind > 0.0, zero, one + one))
        store(left, row // each, behind)
    store(sums, OFFERED, float(stride * (fields - 1)))
    store(sums, ADMITTED, float(stride * (fields - 1)))
    store(sums, WAITED, waited)
    store(sums, ABANDONED, abandoned)


@subkernel
def replace_least(heap: Floats, length: int, value: float) -> None:
    at, child = 0, 1
    while child < length:
        child += heap[np.uint64(min(child + 1, length - 1))] < heap[np.uint64(child)]
        if value <= heap[np.uint64(child)]:
            break
        heap[np.uint64(at)] = heap[np.uint64(child)]
        at, child = child, 2 * child + 1
    heap[np.uint64(at)] = value


@subkernel
def push(heap: Floats, length: int, value: float) -> None:
    while length and value < heap[np.uint64((length - 1) >> 1)]:
        heap[np.uint64(length)] = heap[np.uint64((length - 1) >> 1)]
        length = (length - 1) >> 1
    heap[np.uint64(length)] = value


@subkernel
def _still_present(leaving: Floats, present: int, now: float) -> int:
    while present and leaving[0] <= now:
        present -= 1
        replace_least(leaving, present, leaving[present])
    return present


@subkernel
def _join(free: Floats, now: float, service: float, patience: float) -> tuple[float, float]:
    """The task's wait, and its service or -1."""
    wait = max(free[0] - now, 0.0)
    if wait > patience * _TIE:
        return patience, -1.0
    replace_least(free, len(free), max(free[0], now) + service)
    return wait, service


@subkernel
def _admitted(size: int, space: int, whole: bool) -> int:
    return size if size <= space else 0 if whole else space


@kernel
def run_heaps(
    rng: np.random.Generator, state: Words, rules: Rules, stride: int, stream: Floats, free: Floats, leaving: Floats,
    clocks: Floats, counts: Ints, out: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Any model, lane by lane. Each has a heap of the times at which its servers are `free`, and one of the times at
    which the tasks present are `leaving`, with room for all of this call's; or with none, if tasks are not counted."""
    servers, tasks, counted = free.shape[1], stride * (out.shape[1] - 1), leaving.shape[1] > 0
    words, drawn = np.empty((4 * BLOCK, LANES), np.int32), np.empty((SPREAD + 1, BLOCK, LANES))
    free, leaving = borrowed(free), borrowed(leaving)
    for first in range(0, tasks, BLOCK):
        steps = min(BLOCK, tasks - first)
        _draw_block(rng, state, rules, stream, words, drawn, steps)
        for lane in range(LANES):
            own, gone, now = free[lane], leaving[lane], clocks[lane]
            present, level = counts[lane, PRESENT], counts[lane, LEVEL]
            entering, refused = counts[lane, ENTERING], counts[lane, REFUSED]
            row, since = divmod(first, stride)
            for step in range(steps):
                place, wait, service = 0, -1.0, -1.0
                if entering + refused == 0:
                    now += drawn[GAP_LAW, step, lane]
                    if now > 1024 * rules.mean_service:  # a small clock keeps its digits
                        for i in range(servers):
                            own[i] -= now
                        for i in range(present):
                            gone[i] -= now
                        now = 0.0
                    level = present = _still_present(gone, present, now)
                    size = int(drawn[SIZE_LAW, step, lane]) if rules.batched else 1
                    entering = _admitted(size, rules.room - level, rules.whole)
                    place, refused = 1, size - entering
                found = level
                if entering:
                    patience = drawn[PATIENCE_LAW, step, lane] if rules.impatient else np.inf
                    sums[WAITED, lane] += level >= servers if counted else own[0] > now
                    wait, service = _join(own, now, drawn[SERVICE_LAW, step, lane], patience)
                    if counted:
                        push(gone, present, now + wait + max(service, 0.0))
                        present += 1
                    level, entering = level + 1, entering - 1
                    place += 2 * (entering == 0)
                    sums[ADMITTED, lane] += 1
                    sums[ABANDONED, lane] += service < 0
                else:
                    refused -= 1
                since += 1
                if since == stride:
                    if rules.grain and service >= 0:
                        wait = np.rint(wait * rules.grain) / rules.grain
                    out[WAIT, row, lane], out[SERVICE, row, lane] = wait, service
                    out[PLACE, row, lane], out[FOUND, row, lane] = place, found
                    row, since = row + 1, 0
            sums[OFFERED, lane] += steps
            clocks[lane], counts[lane, PRESENT], counts[lane, LEVEL] = now, present, level
            counts[lane, ENTERING], counts[lane, REFUSED] = entering, refused
