"""Queue lengths under a stream of coded events, in sixteen independent lanes.

Every event's rate is constant, and one that cannot happen changes nothing (uniformization), so the steps have the
law in time of the queue and need no clock. `levels[node, lane]` is the state. Code 0 never does anything.

The three `run_` kernels take `stride` steps for each row of noise[node, row, lane]. They write the levels to
out[node, row + 1, lane], and add to `noise` the change that there would have been had no node run short.
Their `levels` have a leading axis of copies, which share the rows equally, one after the other.
"""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import inlined, kernel, subkernel
from fastq_kernels.simulation.events import BLOCK, EventTable, fill_events
from fastq_kernels.vectors import LANES, Vector, borrowed, convert, load, maximum, minimum, spread, store, where

WALK = 0
"""One queue. A code is twice the change in length, plus 1 if it only reaches an empty queue."""
PACKED = 1
"""A few nodes and small batches. A code holds the columns of a rule, each at its `SHIFTS`."""
GENERAL = 2
"""Anything, lane by lane. A code is a row of `rules`. Rows of `levels` past the nodes are a source and a sink."""

SOURCE, TAKES, TARGET, GIVES, PARTIAL_GOES_ON, NEEDS_EMPTY = range(6)
"""The columns of `rules`."""
SHIFTS = (0, 10, 4, 21, 8, 9)
MOST_PACKED_NODES, LARGEST_PACKED, LARGEST_WALKED = 10, 2**10 - 1, 2**21

NEAR = 2**30
"""A block of steps cannot empty a longer queue, so only this much of a level need be in the 32-bit lanes."""


class Dynamics(NamedTuple):
    kind: int
    gated: bool
    """Whether some events only reach an empty queue."""
    noisy: bool
    """Whether `noise` is wanted."""
    rules: Ints


@subkernel
def _walk(
    events: Words, steps: int, stride: int, gated: bool, levels: Ints, out: Floats, noise: Floats, row: int
) -> None:
    far = maximum(load(levels, 0) - NEAR, 0)
    length, base = convert(load(levels, 0) - far, np.int32), convert(far, np.float64)
    for start in range(0, steps, stride):
        free = spread(0)
        if gated:
            for step in range(start, start + stride):
                code = load(events, step)
                change = where((code & 1) == 0, code >> 1, 0)
                length, free = maximum(length + where(length == 0, code >> 1, change), 0), free + change
        else:
            for step in range(start, start + stride):
                change = load(events, step) >> 1
                length, free = maximum(length + change, 0), free + change
        store(noise, row, load(noise, row) + convert(free, np.float64))
        row += 1
        store(out, row, base + convert(length, np.float64))
    store(levels, 0, far + convert(length, np.int64))


@inlined
def packed_step(code: Vector, near: Words, finds: bool) -> tuple[Vector, Vector, Vector]:
    """Apply the events to near[node, lane]. Gives what their sources held, what their targets held, and what came.

    The targets are looked at only if it `finds`, which events that need an empty node require.
    """
    source, target, takes = code & 15, (code >> 4) & 15, (code >> 10) & 2047
    present, found = where(source == len(near), takes, 0), spread(0)
    for node in range(len(near)):
        present = present | where(source == node, load(near, node), 0)
    taken = minimum(present, takes)
    given = where(taken == takes, code >> 21, taken & ((code << 23) >> 31))
    if finds:
        for node in range(len(near)):
            found = found | where(target == node, load(near, node), 0)
        given = where((found & ((code << 22) >> 31)) == 0, given, 0)
    for node in range(len(near)):
        store(near, node, load(near, node) - where(source == node, taken, 0) + where(target == node, given, 0))
    return present, found, given


@subkernel
def _packed(
    events: Words, steps: int, stride: int, dynamics: Dynamics, levels: Ints, near: Words,
    out: Floats, noise: Floats, row: int,
) -> None:  # fmt: skip
    nodes, rows, gated, noisy = len(near), noise.shape[1], dynamics.gated, dynamics.noisy
    for node in range(nodes):
        store(near, node, convert(minimum(load(levels, node), NEAR), np.int32))
        store(levels, node, maximum(load(levels, node) - NEAR, 0))
    for start in range(0, steps, stride):
        if nodes == 2 and not gated:  # the commonest network stays in registers
            first, second = load(near, 0), load(near, 1)
            for step in range(start, start + stride):
                code = load(events, step)
                source, target, takes = code & 15, code & (15 << 4), (code >> 10) & 2047
                from_first, from_second = (
                    minimum(first, where(source == 0, takes, 0)),
                    minimum(second, where(source == 1, takes, 0)),
                )
                taken = from_first | from_second
                given = where((taken | where(source == 2, takes, 0)) == takes, code >> 21, taken & ((code << 23) >> 31))
                first = first - from_first + where(target == 0, given, 0)
                second = second - from_second + where(target == 1 << 4, given, 0)
            store(near, 0, first)
            store(near, 1, second)
        else:
            for step in range(start, start + stride):
                packed_step(load(events, step), near, gated)
        for node in range(nodes):
            level = load(levels, node) + convert(load(near, node), np.int64)
            store(out, node * (rows + 1) + row + 1, convert(level, np.float64))
            if noisy:
                free = spread(0)
                for step in range(start, start + stride):
                    code = load(events, step)
                    comes = where((code & (2**9 + (15 << 4))) == node << 4, code >> 21, 0)
                    free = free + comes - where((code & 15) == node, (code >> 10) & 2047, 0)
                store(noise, node * rows + row, load(noise, node * rows + row) + convert(free, np.float64))
        row += 1
    for node in range(nodes):
        store(levels, node, load(levels, node) + convert(load(near, node), np.int64))


@subkernel
def _general(
    events: Words, steps: int, stride: int, rules: Ints, levels: Ints, free: Ints, out: Floats, noise: Floats, row: int
) -> None:
    """Only at the end of a stride, which a `row` of -1 never reaches, is anything written: there may be many nodes."""
    nodes, rows = len(levels) - 2, noise.shape[1]
    for start in range(0, steps, stride):
        store(levels, nodes, 2**62)
        store(levels, nodes + 1, 0)
        for step in range(start, start + stride):
            for lane in range(LANES):
                rule = np.uint64(events[step, lane])
                source, target = np.uint64(rules[rule, SOURCE]), np.uint64(rules[rule, TARGET])
                present, wanted, gated = levels[source, lane], rules[rule, TAKES], rules[rule, NEEDS_EMPTY]
                levels[source, lane] = max(present - wanted, 0)
                full = -np.int64(present >= wanted)
                given = (rules[rule, GIVES] & full) | (present & ~full & -rules[rule, PARTIAL_GOES_ON])
                found = levels[target, lane]
                levels[target, lane] = found + (given & ((gated & np.int64(found > 0)) - 1))
                free[source, lane] -= wanted
                free[target, lane] += rules[rule, GIVES] & (gated - 1)
        if row >= 0:
            for node in range(nodes):
                store(out, node * (rows + 1) + row + 1, convert(load(levels, node), np.float64))
                store(noise, node * rows + row, load(noise, node * rows + row) + convert(load(free, node), np.float64))
                store(free, node, 0)
            row += 1


@subkernel
def _next_block(done: int, rows: int, stride: int) -> int:
    """The steps to draw next: whole strides, or part of a long one."""
    return min(
        rows * stride - done, BLOCK // stride * stride if stride <= BLOCK else min(BLOCK, stride - done % stride)
    )


@kernel
def run_walk(
    rng: np.random.Generator, state: Words, table: EventTable, dynamics: Dynamics, levels: Ints, stride: int,
    out: Floats, noise: Floats,
) -> None:  # fmt: skip
    events, rows, levels = np.empty((BLOCK, LANES), np.int32), noise.shape[1] // len(levels), borrowed(levels)
    for copy in range(len(levels)):
        done = 0
        while done < rows * stride:
            steps, row = _next_block(done, rows, stride), copy * rows + done // stride
            fill_events(rng, state, table, events, steps)
            _walk(events, steps, min(stride, steps), dynamics.gated, levels[copy], out, noise, row)
            done += steps


@kernel
def run_packed(
    rng: np.random.Generator, state: Words, table: EventTable, dynamics: Dynamics, levels: Ints, stride: int,
    out: Floats, noise: Floats,
) -> None:  # fmt: skip
    events, near = np.empty((BLOCK, LANES), np.int32), np.empty((len(out), LANES), np.int32)
    rows, levels = noise.shape[1] // len(levels), borrowed(levels)
    for copy in range(len(levels)):
        done = 0
        while done < rows * stride:
            steps, row = _next_block(done, rows, stride), copy * rows + done // stride
            fill_events(rng, state, table, events, steps)
            _packed(events, steps, min(stride, steps), dynamics, levels[copy], near, out, noise, row)
            done += steps


@kernel
def run_general(
    rng: np.random.Generator, state: Words, table: EventTable, dynamics: Dynamics, levels: Ints, stride: int,
    out: Floats, noise: Floats,
) -> None:  # fmt: skip
    events, free = np.empty((BLOCK, LANES), np.int32), np.zeros((levels.shape[1], LANES), np.int64)
    rows, levels = noise.shape[1] // len(levels), borrowed(levels)
    for copy in range(len(levels)):
        done = 0
        while done < rows * stride:
            steps = _next_block(done, rows, stride)
            fill_events(rng, state, table, events, steps)
            row = -1 if (done + steps) % stride else copy * rows + done // stride
            _general(events, steps, min(stride, steps), dynamics.rules, levels[copy], free, out, noise, row)
            done += steps


@kernel
def run_paths(
    rng: np.random.Generator, state: Words, table: EventTable, dynamics: Dynamics, start: Ints, mean_steps: Floats,
    paths: Ints,
) -> None:  # fmt: skip
    """Fill paths[replication, time, node] from start[replication, node], with Poisson counts of steps between times."""
    nodes = start.shape[1]
    events, near = np.empty((BLOCK, LANES), np.int32), np.empty((nodes, LANES), np.int32)
    levels, free = np.zeros((nodes + 2, LANES), np.int64), np.zeros((nodes + 2, LANES), np.int64)
    out, noise = np.zeros((nodes, 2, LANES)), np.zeros((nodes, 1, LANES))
    remaining = np.zeros(LANES, np.int64)
    for first in range(0, len(paths), LANES):
        lanes = min(LANES, len(paths) - first)
        for lane in range(lanes):
            for node in range(nodes):
                levels[node, lane] = start[first + lane, node]
        for time in range(len(mean_steps)):
            most = 0
            for lane in range(lanes):
                remaining[lane] = rng.poisson(mean_steps[time])
                most = max(most, remaining[lane])
            for done in range(0, most, BLOCK):
                steps = min(most - done, BLOCK)
                fill_events(rng, state, table, events, steps)
                for lane in range(lanes):
                    for step in range(max(remaining[lane] - done, 0), steps):
                        events[step, lane] = 0
                if dynamics.kind == WALK:
                    _walk(events, steps, steps, dynamics.gated, levels, out, noise, 0)
                elif dynamics.kind == PACKED:
                    _packed(events, steps, steps, dynamics, levels, near, out, noise, 0)
                else:
                    _general(events, steps, steps, dynamics.rules, levels, free, out, noise, -1)
            for lane in range(lanes):
                for node in range(nodes):
                    paths[first + lane, time, node] = levels[node, lane]
