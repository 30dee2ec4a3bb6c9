"""A batch server in discrete time, a slot at a step in sixteen lanes, with no branch.

`ring[mark]` is the running count of arrivals at each of the last marks, a power of two of them. The oldest task has
waited `timeout` slots just when more had arrived that long ago than have started since. Counts may wrap round.
"""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import kernel
from fastq_kernels.simulation.durations import draw_atom
from fastq_kernels.simulation.events import BLOCK, EventTable, fill_events
from fastq_kernels.vectors import (
    LANES,
    borrowed,
    convert,
    lane_bits,
    load,
    lowest_lane,
    maximum,
    minimum,
    spread,
    store,
    where,
)

WAITING, LEFT, SERVING, LENGTH, FOUND, DORMANT, ARRIVED, FREE = range(8)
"""The fields of `held[field, lane]`, and of `out[field, row, lane]` after each stride.

LEFT counts the slots of service left, the coming one included, and is 0 for a dormant server. SERVING, LENGTH and
DORMANT are of the latest service: its batch, its slots, and the dormant marks before it. FOUND were waiting when the
one before it ended. FREE counts the dormant marks since the latest ended.
"""


class Rule(NamedTuple):
    capacity: int
    threshold: int
    timeout: int
    """-1 for none."""
    length: int
    """The slots in a service, if that is a constant; otherwise 0."""
    detailed: bool
    """Whether the fields after SERVING are wanted."""
    law_of: Ints
    """For each batch size, its service law in `table`. It is empty if one law serves all."""
    table: Floats
    moments: Floats
    """The mean and variance of each law of the table: the arrivals, then a full service, then the others."""


@kernel
def run_slots(
    rng: np.random.Generator, state: Words, rule: Rule, arrivals: EventTable, services: EventTable, stride: int,
    now: int, held: Words, ring: Words, out: Words, motion: Floats,
) -> None:  # fmt: skip
    """Play a stride, of at most a block, for each row of `out`, from mark `now`.

    motion[:, row, lane] gets the work in tasks, before each stride and after the last; its noise; its variance.
    """
    capacity, threshold, timeout, fixed, detailed, law_of, table, moments = rule
    table = borrowed(table)
    comes, lengths = np.empty((BLOCK, LANES), np.int32), np.full((BLOCK, LANES), fixed, np.int32)
    taking, extra = np.zeros((1, LANES), np.int32), np.zeros((2, LANES))
    rows, at_once, mask, speed = out.shape[1], BLOCK // stride, len(ring) - 1, capacity / moments[1, 0]
    waiting, left, serving, arrived = load(held, WAITING), load(held, LEFT), load(held, SERVING), load(held, ARRIVED)
    store(motion, 0, convert(waiting, np.float64) + convert(left, np.float64) * speed)
    for row in range(rows):
        if row % at_once == 0:
            fill_events(rng, state, arrivals, comes, min(at_once, rows - row) * stride)
            if not (fixed or len(law_of)):
                fill_events(rng, state, services, lengths, min(at_once, rows - row) * stride)
        before, drawn, starts = arrived, spread(0), spread(0)
        for step in range(row % at_once * stride, (row % at_once + 1) * stride):
            now += 1
            waiting, arrived = waiting + load(comes, step), arrived + load(comes, step)
            store(ring, now & mask, arrived)
            due = spread(threshold - 1) - waiting
            if timeout >= 0:
                due = due | (arrived - load(ring, (now - timeout) & mask) - waiting)
            begins = (due & (left - 2)) >> 31
            taken = minimum(waiting, capacity) & begins
            if len(law_of):
                store(taking, 0, taken)
                lanes = lane_bits(begins < 0)
                while lanes:
                    lane = lowest_lane(lanes)
                    lanes &= lanes - 1
                    law = law_of[taking[0, lane]]
                    lengths[step, lane] = draw_atom(rng, table, law)
                    extra[0, lane] += moments[law, 0] - moments[1, 0]
                    extra[1, lane] += moments[law, 1] - moments[1, 1]
            length = load(lengths, step) & begins
            if detailed:
                free = load(held, FREE)
                store(held, FOUND, where(left == 1, waiting, load(held, FOUND)))
                store(held, LENGTH, where(begins < 0, length, load(held, LENGTH)))
                store(held, DORMANT, where(begins < 0, free, load(held, DORMANT)))
                store(held, FREE, where(begins < 0, 0, free - ((left - 2) >> 31)))
            waiting, left, serving = waiting - taken, maximum(left - 1, length), where(begins < 0, taken, serving)
            drawn, starts = drawn + length, starts - begins
        store(held, WAITING, waiting)
        store(held, LEFT, left)
        store(held, SERVING, serving)
        store(held, ARRIVED, arrived)
        for field in range(len(out)):
            store(out, field * rows + row, load(held, field))
        begun = convert(starts, np.float64)
        overrun = convert(drawn, np.float64) - begun * moments[1, 0] - load(extra, 0)
        store(motion, row + 1, convert(waiting, np.float64) + convert(left, np.float64) * speed)
        store(motion, rows + 1 + row, convert(arrived - before, np.float64) - stride * moments[0, 0] + overrun * speed)
        store(motion, 2 * rows + 2 + row, (begun * moments[1, 1] + load(extra, 1)) * speed**2 + stride * moments[0, 1])
        store(extra, 0, 0.0)
        store(extra, 1, 0.0)


@kernel
def find_waits(rng: np.random.Generator, stride: int, now: int, ring: Words, out: Words, waits: Floats) -> None:
    """For each row of `out`, played from mark `now`: the wait of a random task of the batch in service, or -1."""
    mask = len(ring) - 1
    oldest = now + out.shape[1] * stride - mask
    for row in range(out.shape[1]):
        now += stride
        for lane in range(LANES):
            waits[row, lane] = -1.0
            if out[LEFT, row, lane]:
                later = out[WAITING, row, lane] + int(rng.random() * out[SERVING, row, lane])
                start = now - out[LENGTH, row, lane] + out[LEFT, row, lane]
                # It joined at the first mark after which no more than `later` others came. Gallop, then bisect.
                wait, reach, rising = 0, 1, True
                while reach:
                    mark = max(start - wait - reach, oldest)
                    joined = mark > oldest and np.int32(out[ARRIVED, row, lane] - ring[mark & mask, lane]) <= later
                    rising &= joined
                    wait, reach = wait + reach * joined, reach * 2 if rising else reach >> 1
                waits[row, lane] = wait
