"""Tagged tasks, followed through the nodes of a lane system."""

from dataclasses import dataclass

import numpy as np

from fastq.laws import Stream
from fastq.simulation.events import event_table, lane_state
from fastq.simulation.lanes import LaneSystem
from fastq_kernels import tagged
from fastq_kernels.arrays import Bools, Floats, Ints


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

    def __init__(
        self, system: LaneSystem, position: str | tuple[int, int], normal: Stream, special: Stream | None = None
    ) -> None:
        self._system, self._position = system, position
        self._table = event_table(np.arange(1, len(system.rates)), system.rates[1:])
        streams = [normal] if special is None else [normal, special]
        self._normal_sizes = len(normal.sizes)
        self._sizes = np.concatenate([stream.sizes for stream in streams])
        rates = np.concatenate([stream.rates for stream in streams])
        self._cdf = np.cumsum(rates * self._sizes if position == "random" else rates)

    def follow(self, rng: np.random.Generator, starts: Ints) -> Journeys:
        """One task from each state of starts[node, task]."""
        entries = self._entries(rng, starts.shape[1])
        record = np.empty((6, starts.shape[1]), np.int64)
        tagged.follow_tasks(rng, lane_state(rng), self._table, self._system.rules, starts, entries, record)
        first, later = rng.standard_gamma(record[: tagged.LATER_STEPS + 1]) / self._system.total_rate
        through, full = record[tagged.LAST_NODE] == self._system.nodes - 1, record[tagged.LEFT_FULL] > 0
        return Journeys(
            first, later, through, full, entries.special, record[tagged.TRANSIT_AHEAD], record[tagged.TRANSIT_SIZE]
        )

    def _entries(self, rng: np.random.Generator, count: int) -> tagged.Entries:
        if not isinstance(self._position, str):
            ahead, behind = (np.full(count, tasks) for tasks in self._position)
            return tagged.Entries(ahead, behind, np.zeros(count, bool))
        which = np.searchsorted(self._cdf, rng.random(count) * self._cdf[-1])
        others = self._sizes[which] - 1
        ahead = rng.integers(others + 1) if self._position == "random" else others * (self._position == "last")
        return tagged.Entries(ahead, others - ahead, which >= self._normal_sizes)
