"""What all models with several nodes share."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import Seed
from fastq._value import Model, V, lazy
from fastq.laws import Stream
from fastq.simulation.lanes import LaneSystem, Move
from fastq.simulation.paths import path_request, starting_levels
from fastq_kernels.arrays import Ints


class NetworkModel(Model[V]):
    departures: list[dict[int, float]]
    _departures: list[Stream]

    def sample_paths(
        self, times: ArrayLike, replications: int = 1, initial: int | Sequence[int] = 0, seed: Seed = None
    ) -> Ints:
        """The numbers in system at `times`, as [replication, time, node]. `initial` is for every node, or a list."""
        nodes = len(self._departures)
        request, start = path_request(times, replications, seed, nodes), starting_levels(initial, nodes)
        return self._lanes.paths(request, start)

    def _nodes(self) -> int:
        return len(self._departures)

    def _checked_node(self, node: Any) -> int:
        return check.integer("node, which counts from 0,", node, 0, len(self._departures) - 1)

    @lazy
    def _lanes(self) -> LaneSystem:
        return LaneSystem(len(self._departures), self._moves())

    def _moves(self) -> list[Move]:
        raise NotImplementedError
