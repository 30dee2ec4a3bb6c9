"""Poisson batches at one server with no losses: the M^X/G/1 queue, which the semi-Markov family solves."""

import numpy as np

from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.tabulated import TabulatedCount
from fastq.laws.streams import as_batches
from fastq.models.multi_server.length import Solution
from fastq.models.multi_server.system import System
from fastq.models.semi_markov import SemiMarkovQueue
from fastq.numerics.sequences import TailedSequence


class PoissonSingle(Solution):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._queue = SemiMarkovQueue(*as_batches(system.arrivals), service=system.service)

    def _solve(self) -> TailedSequence:
        raise NotImplementedError("Each law comes whole from the semi-Markov queue.")

    def delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution:
        return (self._queue.sojourn_time if with_service else self._queue.waiting_time)(position)

    @property
    def waiting(self) -> float:  # type: ignore[override]
        return self._queue.wait_probability()

    def in_system(self) -> CountDistribution:
        return self._queue.number_in_system()

    seen_by_batches = in_system

    def seen_by_tasks(self) -> CountDistribution:
        return self._queue.number_in_system("customer_arrival")

    def in_queue(self) -> CountDistribution:
        return self._queue.number_waiting()

    def in_service(self) -> CountDistribution:
        return TabulatedCount(np.array([self.system.idle, self.system.offered]))
