"""The lane simulator of batch queues and their networks, written from the rules of the events alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastq._value import lazy
from fastq.errors import TooLargeError
from fastq.laws import Stream
from fastq.laws.streams import CutStream
from fastq.numerics.arrays import totals_at
from fastq.simulation.durations import LARGEST_SIZE, drawn_stream
from fastq.simulation.events import event_table, lane_state
from fastq.simulation.experiment import Copyable, finite_order
from fastq.simulation.paths import PathRequest
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import lanes
from fastq_kernels.simulation.events import EventTable
from fastq_kernels.vectors import LANES

_SLICE_STEPS = 2**19
_MOST_FEEDING = 16
_KERNELS = (lanes.run_walk, lanes.run_packed, lanes.run_general)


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
    moments: float = math.inf
    """The highest finite moment of the sizes' own law."""

    @classmethod
    def of(cls, stream: Stream, source: int | None, target: int | None, **flags: bool) -> "Move":
        drawn = drawn_stream(stream)
        moments = finite_order(stream.law.moment) if isinstance(stream, CutStream) and drawn is not stream else math.inf
        return cls(source, target, drawn.rates, drawn.sizes, drawn.sizes, moments=moments, **flags)


class LaneSystem:
    """Nodes and the moves between them."""

    def __init__(self, nodes: int, moves: list[Move]) -> None:
        self.nodes, self.moments = nodes, min(move.moments for move in moves)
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
    def packed(self) -> EventTable | None:
        """The events in the codes of `lanes.PACKED`, if they fit."""
        if self.nodes > lanes.MOST_PACKED_NODES or self.largest > lanes.LARGEST_PACKED:
            return None
        return event_table((self.rules[1:] << lanes.SHIFTS).sum(axis=1), self.rates[1:])

    @lazy
    def general(self) -> EventTable:
        return event_table(np.arange(1, len(self.rules)), self.rates[1:])

    @lazy
    def program(self) -> tuple[EventTable, lanes.Dynamics]:
        """The events coded for the fastest kernel that can run them."""
        source, takes, target, gives, _, needs_empty = self.rules[1:].T
        if self.nodes == 1 and (source + target > 0).all() and self.largest <= lanes.LARGEST_WALKED:
            kind, table = lanes.WALK, event_table(2 * np.where(source, gives, -takes) + needs_empty, self.rates[1:])
        else:
            kind, table = (lanes.PACKED, self.packed) if self.packed else (lanes.GENERAL, self.general)
        return table, lanes.Dynamics(kind, bool(needs_empty.any()), False, self.rules)

    @property
    def seconds(self) -> float:
        """About what a step of one lane costs."""
        return (0.25e-9, 0.3e-9 * (1 + self.nodes), 3e-9)[self.program[1].kind]

    def run(self, owner: Copyable, levels: Ints, stride: int, rows: int, noisy: bool) -> tuple[Floats, Floats]:
        """Move levels[copy, node, lane] on. Gives them as [node, row, lane], before the first stride and after each,
        and the strides' noise. `levels` has two more nodes, for the outside."""
        table, dynamics = self.program
        out, noise = np.empty((self.nodes, rows + 1, LANES)), np.empty((self.nodes, rows, LANES))
        out[:, 0], noise[:] = levels[0, :-2], -stride * self._drift[:, None, None]
        dynamics = dynamics._replace(noisy=noisy)
        _KERNELS[dynamics.kind](owner.rng, owner.words, table, dynamics, levels, stride, out, noise)
        return out, noise

    def projection(self, node: int) -> tuple[Floats, Floats]:
        """Two directions for the controls of a node's measures, and the variance of a step's noise along them.

        One is its own length. The other is its work: each task counts for the visits that it will yet pay the node.
        """
        directions = np.eye(1, self.nodes, node)
        if self.nodes > 1:
            others = np.eye(1, self.nodes, 1 - node) if self.nodes == 2 else self._visits(node)[None]
            directions = (
                np.vstack([directions, others])
                if np.count_nonzero(others) > others[0, node].astype(bool)
                else directions
            )
        changes = self.changes(directions) - (directions @ self._drift)[:, None]
        covariance = changes * self.chances @ changes.T
        return directions, covariance[np.triu_indices(len(directions))]

    @property
    def chances(self) -> Floats:
        return self.rates / self.total_rate

    def changes(self, directions: Floats) -> Floats:
        """[direction, rule]: what each event does along each direction, were no node ever short."""
        source, takes, target, gives, _, gated = self.rules.T
        padded = np.pad(directions, ((0, 0), (0, 2)))
        return (padded[:, target] * gives - padded[:, source] * takes) * (1 - gated)

    def level_for(self, node: int) -> Floats:
        """The direction in which to split for a node's far tail: its work.

        A node whose own tail is longer counts for less, or the level would be reached there, to no purpose.
        """
        visits = self._visits(node)
        feeding = [other for other in np.argsort(-visits)[:_MOST_FEEDING] if other != node and visits[other] > 0]
        if feeding and (own := self._decay(visits)) < math.inf:
            for other in feeding:
                theirs = self._visits(other)
                visits[other] = min(visits[other], self._decay(theirs) * theirs[other] / own)
        return visits

    def _decay(self, direction: Floats) -> float:
        """Roughly the rate at which the tail of the work along it falls, from Cramér's equation."""
        changes = self.changes(direction[None])[0]
        tilts = 1.2 ** np.arange(-120, 30) / np.abs(changes).max()
        falling = np.flatnonzero(np.expm1(np.outer(tilts, changes)) @ self.chances < 0)
        return float(tilts[falling[-1]]) if len(falling) else math.inf

    @lazy
    def _drift(self) -> Floats:
        """The mean change in each level at a step, were no node ever short."""
        source, takes, target, gives, _, gated = self.rules.T
        chances, places = self.rates * (1 - gated) / self.total_rate, self.nodes + 2
        return (totals_at(target, chances * gives, places) - totals_at(source, chances * takes, places))[:-2]

    def _visits(self, node: int) -> Floats:
        source, takes, target, gives = self.rules.T[:4]
        shares = self.rates * gives / np.maximum(totals_at(source, self.rates * takes, self.nodes + 2)[source], 1e-300)
        visits = own = np.eye(1, self.nodes + 2, node)[0]
        for _ in range(min(self.nodes + 100, 10**7 // len(source) + 1)):
            visits = own + totals_at(source, shares * visits[target], self.nodes + 2)
            visits[-2:] = 0
        return np.minimum(visits[:-2], 1e6)

    def paths(self, request: PathRequest, initial: Ints) -> Ints:
        """levels[replication, time, node] from `initial[node]`."""
        request.require_affordable(self.total_rate)
        mean_steps = self.total_rate * np.diff(request.times, prepend=0.0)
        paths = np.empty((request.replications, len(mean_steps), self.nodes), np.int64)
        return request.run(partial(self._fill, initial, mean_steps), paths, LANES)

    def _fill(self, initial: Ints, mean_steps: Floats, rng: np.random.Generator, paths: Ints) -> Job[None]:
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
