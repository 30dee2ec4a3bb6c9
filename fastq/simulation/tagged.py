"""Tagged tasks, followed through the nodes of a lane system."""

from dataclasses import dataclass

import numpy as np

from fastq._value import lazy
from fastq.laws import Stream
from fastq.laws.positions import Position
from fastq.numerics.arrays import tail_sums, totals_at
from fastq.simulation.durations import drawn_stream, duration_table
from fastq.simulation.events import event_table, lane_state
from fastq.simulation.lanes import LaneSystem
from fastq_kernels.arrays import Bools, Floats, Ints
from fastq_kernels.simulation import tagged
from fastq_kernels.simulation.durations import draw_durations
from fastq_kernels.simulation.events import EventTable
from fastq_kernels.simulation.lanes import SOURCE, TAKES
from fastq_kernels.vectors import LANES

_FEW = 2**24
"""Counts from here on are left to 64-bit arithmetic."""


@dataclass(frozen=True)
class Journeys:
    """What became of some tagged tasks, an entry for each."""

    first_time: Floats
    later_time: Floats
    """The time at node 0, and at the nodes after it."""
    through: Bools
    """Whether the task entered, and was served at the last node."""
    left_full: Bools
    special: Bools
    transit_ahead: Ints
    transit_size: Ints
    """Its place in the batch that took it from node 0, and that batch's size."""


class Follower:
    """Tags tasks as they enter node 0. `position` is a place in their batch, or a pair (ahead, behind)."""

    def __init__(self, system: LaneSystem, position: Position, normal: Stream, special: Stream | None = None) -> None:
        self._system, self._position = system, position
        streams = [drawn_stream(stream) for stream in (normal, special) if stream is not None]
        self._normal_sizes = len(streams[0].sizes)
        self._sizes = np.concatenate([stream.sizes for stream in streams])
        self._rates = rates = np.concatenate([stream.rates for stream in streams])
        if isinstance(position, str):
            self._table = duration_table(
                [(np.arange(len(rates)), rates * self._sizes if position == "random" else rates)]
            )

    def follow(self, rng: np.random.Generator, starts: Ints) -> Journeys:
        """One task from each state of starts[node, task]."""
        entries = self._entries(rng, starts.shape[1])
        record = np.empty((6, starts.shape[1]), np.int64)
        if (packed := self._system.packed) and max(starts.max(), entries.ahead.max(), entries.behind.max()) < _FEW:
            tagged.follow_packed(rng, lane_state(rng), packed, starts, entries, record)
        else:
            tagged.follow_tasks(rng, lane_state(rng), self._system.general, self._system.rules, starts, entries, record)
        first, later = rng.standard_gamma(record[: tagged.LATER_STEPS + 1]) / self._system.total_rate
        through, full = record[tagged.LAST_NODE] == self._system.nodes - 1, record[tagged.LEFT_FULL] > 0
        return Journeys(
            first, later, through, full, entries.special, record[tagged.TRANSIT_AHEAD], record[tagged.TRANSIT_SIZE]
        )

    def times(self, rng: np.random.Generator, found: Floats) -> Floats:
        """Only the times, at a single queue with found[row, lane]. Those who come later then make no difference."""
        if self._aheads is None or found.max() >= _FEW:
            return self.follow(rng, found.reshape(1, -1).astype(np.int64)).first_time.reshape(found.shape)
        times = found.copy()
        tagged.serve_ahead(rng, lane_state(rng), self._aheads, *self._departures, times)
        return times

    @lazy
    def _aheads(self) -> EventTable | None:
        """The law of those ahead in the task's own batch, if it fits in lanes."""
        if isinstance(self._position, tuple):
            fits = max(self._position[0], self._system.largest) < _FEW
            return event_table(np.array(self._position[:1]), np.ones(1)) if fits else None
        if self._system.largest >= 2**20:
            return None
        if self._position == "random":
            return event_table(np.arange(self._sizes[-1]), tail_sums(totals_at(self._sizes - 1, self._rates)))
        return event_table((self._sizes - 1) * (self._position == "last"), self._rates)

    @lazy
    def _departures(self) -> tuple[EventTable, float]:
        rules, rates = self._system.rules, self._system.rates
        served = rules[:, SOURCE] == 0
        return event_table(rules[served, TAKES], rates[served]), float(rates[served].sum())

    def _entries(self, rng: np.random.Generator, count: int) -> tagged.Entries:
        if not isinstance(self._position, str):
            ahead, behind = (np.full(count, tasks) for tasks in self._position)
            return tagged.Entries(ahead, behind, np.zeros(count, bool))
        draws = np.empty((-(-count // LANES), LANES))
        draw_durations(rng, lane_state(rng), self._table, 0, draws)
        which = draws.ravel()[:count].astype(np.int64)
        others = self._sizes[which] - 1
        place = rng.random(count) if self._position == "random" else 0.0
        ahead = others if self._position == "last" else (place * (others + 1)).astype(np.int64)
        return tagged.Entries(ahead, others - ahead, which >= self._normal_sizes)
