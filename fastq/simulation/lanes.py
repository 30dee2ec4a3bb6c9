"""The lane simulator of batch queues and their networks, written from the rules of the events alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq._value import lazy
from fastq.errors import ParameterError, TooLargeError
from fastq.laws import Stream
from fastq.simulation.events import event_table, lane_state
from fastq.simulation.paths import PathRequest
from fastq.simulation.threads import Job, run_jobs
from fastq.simulation.view import Plan
from fastq_kernels import lanes
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.events import EventTable
from fastq_kernels.vectors import LANES

LARGEST_SIZE = 2**40
LARGEST_START = 2**60
_SLICE_STEPS = 2**19
_SLICE_ROWS = 2**13


@dataclass(frozen=True)
class Move:
    """Events that take `takes[i]` tasks from `source` at `rates[i]` and, if that many were there, give `gives[i]` to
    `target`. None is the outside."""

    source: int | None
    target: int | None
    rates: Floats
    takes: Ints
    gives: Ints
    partial_goes_on: bool = False
    needs_empty: bool = False

    @classmethod
    def of(cls, stream: Stream, source: int | None, target: int | None, **flags: bool) -> "Move":
        return cls(source, target, stream.rates, stream.sizes, stream.sizes, **flags)


class LaneSystem:
    """Nodes and the moves between them."""

    def __init__(self, nodes: int, moves: list[Move]) -> None:
        self.nodes = nodes
        outside_in, outside_out = nodes, nodes + 1
        rules = [np.array([[outside_in, 0, outside_out, 0, 0, 0]])]
        for move in moves:
            source = outside_in if move.source is None else move.source
            target = outside_out if move.target is None else move.target
            columns = (source, move.takes, target, move.gives, move.partial_goes_on, move.needs_empty)
            rules.append(np.stack(np.broadcast_arrays(*columns), axis=1))
        self.rules = np.concatenate(rules).astype(np.int64)
        self.rates = np.concatenate([[0.0], *(move.rates for move in moves)])
        self.total_rate = float(self.rates.sum())
        self.largest = int(self.rules[:, [lanes.TAKES, lanes.GIVES]].max())
        if self.largest > LARGEST_SIZE:
            raise TooLargeError(f"A batch of {self.largest:,} is over the simulator's limit of {LARGEST_SIZE:,}.")

    @lazy
    def program(self) -> tuple[EventTable, lanes.Dynamics]:
        """The events coded for the fastest kernel that can run them."""
        source, takes, target, gives, goes_on, needs_empty = self.rules[1:].T
        enters, stays = source == self.nodes, target < self.nodes
        served = ~enters & stays
        in_series = (
            self.nodes < 2**lanes.NODE_BITS
            and (np.minimum(target, self.nodes) == np.where(enters, 0, source + 1)).all()
            and (takes == gives).all()
            and not needs_empty.any()
            and len(set(goes_on[served].tolist())) == 1
        )
        if self.nodes == 1 and not served.any() and self.largest < 2**30:
            kind, codes = lanes.WALK, 2 * np.where(enters, gives, -takes) + needs_empty
        elif in_series and self.largest < 2 ** (31 - lanes.NODE_BITS):
            kind, codes = lanes.SERIES, (takes << lanes.NODE_BITS) + np.where(enters, 0, source + 1)
        else:
            kind, codes = lanes.NETWORK, np.arange(1, len(self.rules))
        dynamics = lanes.Dynamics(kind, self.nodes, bool(goes_on.any()), bool(needs_empty.any()), self.rules)
        return event_table(codes, self.rates[1:]), dynamics

    def observe(self, rng: np.random.Generator, warm_up: int, length: int, stride: int) -> Iterator[Ints]:
        """Slices of levels[node, row, lane], a row every `stride` steps. Those of the warm-up have no rows."""
        table, dynamics = self.program
        state, levels = lane_state(rng), np.zeros((self.nodes + 2, LANES), np.int64)
        unseen = np.empty((self.nodes, 1, LANES), np.int64)
        for done in range(0, warm_up, _SLICE_STEPS):
            lanes.run_lanes(rng, state, table, dynamics, levels, min(warm_up - done, _SLICE_STEPS), unseen)
            yield unseen[:, :0]
        rows = length // stride
        at_once = max(min(max(_SLICE_ROWS // self.nodes, 256), _SLICE_STEPS // stride, rows), 1)
        space = np.empty(self.nodes * at_once * LANES, np.int64)
        for done in range(0, rows, at_once):
            out = space[: self.nodes * min(at_once, rows - done) * LANES].reshape(self.nodes, -1, LANES)
            lanes.run_lanes(rng, state, table, dynamics, levels, stride, out)
            yield out

    def stride(self, plan: Plan, relaxation: float) -> int:
        """Steps between observations: lengths a fraction of a relaxation time apart say little that is new."""
        worthwhile = min(max(relaxation / 4, 4), 64 * self.nodes, plan.length / 1024)
        return 2 ** int(math.log2(max(worthwhile, 1)))

    def paths(self, request: PathRequest, initial: Ints) -> Ints:
        """levels[replication, time, node] from `initial[node]`."""
        request.require_affordable(self.total_rate)
        mean_steps = self.total_rate * np.diff(request.times, prepend=0.0)
        paths = np.empty((request.replications, len(mean_steps), self.nodes), np.int64)
        run_jobs([self._fill(rng, initial, mean_steps, paths[rows]) for rows, rng in request.shares(LANES)])
        return request.in_order_asked(paths)

    def _fill(self, rng: np.random.Generator, initial: Ints, mean_steps: Floats, paths: Ints) -> Job[None]:
        table, dynamics = self.program
        state = lane_state(rng)
        cost = float(mean_steps.sum()) + 50 * len(mean_steps)
        at_once = LANES * max(int(_SLICE_STEPS / cost), 1)
        for first in range(0, len(paths), at_once):
            share = paths[first : first + at_once]
            start = np.tile(initial, (len(share), 1))
            for times, steps in _stretches(mean_steps):
                out = np.empty((len(share), len(steps), self.nodes), np.int64)
                lanes.run_paths(rng, state, table, dynamics, start, steps, out)
                share[:, times], start = out, out[:, -1].copy()
                yield


def _stretches(mean_steps: Floats) -> Iterator[tuple[slice, Floats]]:
    """Runs of times that make one slice of work each. A long wait for one time is taken in equal parts."""
    cost = np.cumsum(mean_steps + 50)
    first = 0
    while first < len(mean_steps):
        end = max(int(np.searchsorted(cost, cost[first] - mean_steps[first] + _SLICE_STEPS)), first + 1)
        parts = math.ceil(mean_steps[first] / _SLICE_STEPS) if end == first + 1 else 1
        for _ in range(max(parts, 1)):
            yield slice(first, end), mean_steps[first:end] / max(parts, 1)
        first = end


def starting_levels(initial: Any, nodes: int, whole: bool = True) -> Any:
    """One number for every node, or a list with one for each."""
    given = list(initial) if isinstance(initial, list | tuple) or np.ndim(initial) else [initial] * nodes
    if len(given) != nodes:
        raise ParameterError(f"initial must be one number, or one for each of the {nodes} nodes; it has {len(given)}.")
    checked = check.integer if whole else check.number
    return np.array([checked("initial", level, 0, LARGEST_START) for level in given])
