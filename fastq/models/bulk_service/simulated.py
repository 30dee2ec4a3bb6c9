"""The simulated view of the batching server."""

import math
from typing import TYPE_CHECKING

from fastq import _checks as check
from fastq._value import remembered
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.models.bulk_service.simulator import Batching
from fastq.simulation.formulas import first
from fastq.simulation.view import SimulatedView
from fastq_kernels.arrays import Floats
from fastq_kernels.simulation import station

if TYPE_CHECKING:
    from fastq.models.bulk_service.queue import BulkServiceQueue


class SimulatedBulkServiceQueue(SimulatedView):
    """A batching queue in steady state, by simulation. It takes any number of servers, and any buffer.

    An event is the arrival of a group, or a change of phase.

    >>> queue = fq.BulkServiceQueue(arrivals=200, service=lambda n: 0.05 + 0.004 * n, capacity=8, servers=3)
    >>> print(f"{queue.simulate(seed=1).sojourn_time().mean():.1f}")
    0.1
    """

    _model: "BulkServiceQueue"

    @property
    def busy_fraction(self) -> Estimate:
        """The mean share of the servers that are at work."""
        return self._estimate(self._experiment(station.NOTHING, (station.TIME, station.BUSY)), first)

    def number_in_system(self) -> SimulatedCount:
        """Those waiting and in service, at a random time."""
        return self._law(self._experiment(station.SYSTEM))

    def number_waiting(self, at: str = "time") -> SimulatedCount:
        """Those not yet in service at a random time, or with at="departure" as a service ends."""
        over_time = check.choice("at", at, ("time", "departure")) == "time"
        return self._law(self._experiment(station.WAITING if over_time else station.DEPARTURE))

    def batch_size(self) -> SimulatedCount:
        """The size of a random batch."""
        return self._law(self._experiment(station.BATCH))

    def waiting_time(self) -> SimulatedDuration:
        """From the arrival of a random task that is not lost to the start of its batch."""
        return self._delay(station.WAIT)

    def sojourn_time(self) -> SimulatedDuration:
        """From the arrival of a random task that is not lost to the end of its batch."""
        return self._delay(station.SOJOURN)

    def blocking_probability(self) -> Estimate:
        """The share of the tasks that are lost."""
        if self._model.buffer is None:
            self._model._require_stable()
            return Estimate(0.0)
        return self._estimate(self._experiment(station.NOTHING, (station.CAME, station.LOST)), first)

    def wait_probability(self) -> Estimate:
        """The share of the tasks that are not lost whose batch does not start as they arrive."""
        return self._share_above_zero(self._experiment(station.WAIT))

    def throughput(self) -> Estimate:
        """The tasks served per unit time."""
        if self._model.buffer is None:
            return Estimate(self._model.throughput())
        return self._estimate(
            self._experiment(station.NOTHING, (station.CAME, station.LOST)), self._served, (0, math.inf)
        )

    def _served(self, lost: Floats) -> float:
        return self._model._arrivals.task_rate * (1 - lost[0])

    def _delay(self, kind: int) -> SimulatedDuration:
        law = self._law(self._experiment(kind))
        self._model._warn_of_peak(law)
        return law

    @remembered
    def _experiment(self, kind: int, sums: tuple[int, int] | None = None) -> Batching:
        self._model._require_stable()
        return Batching(self._model, kind, sums)
