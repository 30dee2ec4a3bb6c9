"""Queue lengths under a stream of coded events, in sixteen independent lanes.

Every event's rate is constant, and one that cannot happen changes nothing (uniformization), so the steps have the
law in time of the queue and need no clock. `levels[node, lane]` is the state. Code 0 never does anything.
"""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.events import EventTable, fill_events
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.vectors import LANES, load, store, where, widen

BLOCK = 256
"""Steps drawn at a time: they stay in the first-level cache."""

WALK = 0
"""One queue. A code is twice the change in length, plus 1 if it only reaches an empty queue."""
SERIES = 1
"""Queues in series. A code is the size shifted by `NODE_BITS`, plus 0 for an arrival or j + 1 for node j's service."""
NETWORK = 2
"""Any routing, lane by lane. A code is a row of `rules`. Rows of `levels` past the nodes are a source and a sink."""

NODE_BITS = 3

SOURCE, TAKES, TARGET, GIVES, PARTIAL_GOES_ON, NEEDS_EMPTY = range(6)
"""The columns of `rules`."""


class Dynamics(NamedTuple):
    kind: int
    nodes: int
    forwards: bool
    """Whether a series passes partial batches on."""
    gated: bool
    """Whether some events only reach an empty queue."""
    rules: Ints


@subkernel
def _walk(events: Words, steps: int, stride: int, gated: bool, levels: Ints, out: Ints, row: int) -> None:
    length = load(levels, 0)
    for start in range(0, steps, stride):
        if gated:
            for step in range(start, start + stride):
                code = widen(load(events, step))
                moved = length + (code >> 1)
                length = where((length > 0) & ((code & 1) > 0), length, where(moved > 0, moved, 0))
        else:
            for step in range(start, start + stride):
                moved = length + widen(load(events, step) >> 1)
                length = where(moved > 0, moved, 0)
        store(out, row, length)
        row += 1
    store(levels, 0, length)


@subkernel
def _series(
    events: Words, steps: int, stride: int, forwards: bool, node: int, levels: Ints, flow: Ints, out: Ints, row: int
) -> None:
    """One node's turn. `flow[step, lane]` holds what comes in at each step, and is replaced by what goes on."""
    length = load(levels, node)
    for start in range(0, steps, stride):
        for step in range(start, start + stride):
            code = widen(load(events, step))
            size, place = code >> NODE_BITS, code & (2**NODE_BITS - 1)
            wanted = where(place == node + 1, size, 0)
            coming = load(flow, step) if node else where(place == 0, size, 0)
            partial = length < wanted
            taken = where(partial, length, wanted)
            store(flow, step, taken if forwards else where(partial, 0, wanted))
            length = length - taken + coming
        store(out, row, length)
        row += 1
    store(levels, node, length)


@subkernel
def _network(events: Words, steps: int, stride: int, rules: Ints, levels: Ints, out: Ints, row: int) -> None:
    nodes = len(levels) - 2
    for start in range(0, steps, stride):
        for lane in range(LANES):
            levels[nodes, lane], levels[nodes + 1, lane] = 2**62, 0
        for step in range(start, start + stride):
            for lane in range(LANES):
                rule = np.uint64(events[step, lane])
                source, target = np.uint64(rules[rule, SOURCE]), np.uint64(rules[rule, TARGET])
                present, wanted = levels[source, lane], rules[rule, TAKES]
                levels[source, lane] = max(present - wanted, 0)
                full = -np.int64(present >= wanted)
                given = (rules[rule, GIVES] & full) | (present & ~full & -rules[rule, PARTIAL_GOES_ON])
                found = levels[target, lane]
                levels[target, lane] = found + (given & ((rules[rule, NEEDS_EMPTY] & np.int64(found > 0)) - 1))
        for node in range(nodes):
            store(out[node], row, load(levels, node))
        row += 1


@subkernel
def _advance(
    dynamics: Dynamics, events: Words, steps: int, stride: int, levels: Ints, flow: Ints, out: Ints, row: int
) -> None:
    """Take the steps, a multiple of `stride`, and write the levels after each stride to out[node, row...]."""
    if dynamics.kind == WALK:
        _walk(events, steps, stride, dynamics.gated, levels, out[0], row)
    elif dynamics.kind == SERIES:
        for node in range(dynamics.nodes):
            _series(events, steps, stride, dynamics.forwards, node, levels, flow, out[node], row)
    else:
        _network(events, steps, stride, dynamics.rules, levels, out, row)


@kernel
def run_lanes(
    rng: np.random.Generator, state: Words, table: EventTable, dynamics: Dynamics, levels: Ints, stride: int, out: Ints
) -> None:
    """Fill out[node, row, lane] with the levels after every `stride` steps."""
    events, flow = np.empty((BLOCK, LANES), np.int32), np.empty((BLOCK, LANES), np.int64)
    at_once = max(BLOCK // stride, 1)
    for row in range(0, out.shape[1], at_once):
        remaining = stride * min(at_once, out.shape[1] - row)
        while remaining:
            steps = min(remaining, BLOCK)
            fill_events(rng, state, table, events, steps)
            _advance(dynamics, events, steps, min(stride, steps), levels, flow, out, row)
            remaining -= steps


@kernel
def run_paths(
    rng: np.random.Generator,
    state: Words,
    table: EventTable,
    dynamics: Dynamics,
    start: Ints,
    mean_steps: Floats,
    out: Ints,
) -> None:
    """Fill out[replication, time, node], from start[replication, node], with Poisson numbers of steps between times."""
    events, flow = np.empty((BLOCK, LANES), np.int32), np.empty((BLOCK, LANES), np.int64)
    levels, unused = np.zeros((dynamics.nodes + 2, LANES), np.int64), np.empty((dynamics.nodes, 1, LANES), np.int64)
    remaining = np.zeros(LANES, np.int64)
    for first in range(0, len(out), LANES):
        lanes = min(LANES, len(out) - first)
        for lane in range(lanes):
            for node in range(dynamics.nodes):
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
                _advance(dynamics, events, steps, steps, levels, flow, unused, np.int64(0))  # type: ignore[arg-type]
            for lane in range(lanes):
                for node in range(dynamics.nodes):
                    out[first + lane, time, node] = levels[node, lane]
