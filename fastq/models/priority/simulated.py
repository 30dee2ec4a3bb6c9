"""The simulated view of the priority queue."""

from typing import TYPE_CHECKING

from fastq._value import remembered
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.errors import is_stable
from fastq.laws.positions import named_position
from fastq.models.priority.simulator import Priorities, busy_periods
from fastq.simulation.classes import BusyPeriods
from fastq.simulation.formulas import first
from fastq.simulation.view import SimulatedView
from fastq_kernels.simulation.station import NOTHING, SOJOURN, SYSTEM, WAIT

if TYPE_CHECKING:
    from fastq.models.priority.queue import PriorityQueue


class SimulatedPriorityQueue(SimulatedView):
    """A `PriorityQueue` in steady state, by simulation. It takes any laws and servers.

    An event is the arrival of a batch.

    >>> queue = fq.PriorityQueue([1, 0.3], [fq.Exponential(0.5), fq.Uniform(1, 4)], servers=2)
    >>> print(f"{queue.simulate(seed=1).sojourn_time(0).mean():.1f}")
    0.9
    """

    _model: "PriorityQueue"

    @property
    def busy_fraction(self) -> Estimate:
        """The mean share of the servers that are at work."""
        system = self._model._system
        if not (is_stable(system.spares[-1]) and system.active):
            return Estimate(self._model.busy_fraction)
        return self._estimate(self._experiment(NOTHING, None, "random"), first)

    def number_in_system(self, k: int | None = None) -> SimulatedCount:
        """The tasks of class `k` that are present, or all of them, over time."""
        self._model._system.require_stable(k := self._model._system.checked_class(k))
        return self._law(self._experiment(SYSTEM, k, "random"))

    def waiting_time(self, k: int | None = None, position: str = "random") -> SimulatedDuration:
        """From arrival to the first start of service."""
        return self._law(self._delays(WAIT, k, position))

    def sojourn_time(self, k: int | None = None, position: str = "random") -> SimulatedDuration:
        """From arrival to departure."""
        return self._law(self._delays(SOJOURN, k, position))

    def busy_period(self) -> SimulatedDuration:
        """At one server, from a batch that finds the system empty until it is empty again."""
        return self._law(self._busy_periods())

    def wait_probability(self, k: int | None = None) -> Estimate:
        """The share of the tasks that wait for their first start."""
        return self._share_above_zero(self._delays(WAIT, k, "random"))

    def blocking_probability(self, k: int | None = None) -> Estimate:
        """0, since there is no limit to the line."""
        return Estimate(self._model.blocking_probability(k))

    def throughput(self, k: int | None = None) -> Estimate:
        """The tasks served per unit time, which the loads alone decide."""
        return Estimate(self._model.throughput(k))

    def _delays(self, kind: int, k: int | None, position: str) -> Priorities:
        self._model._system.followed(k := self._model._system.checked_class(k))
        return self._experiment(kind, k, named_position(position))

    @remembered
    def _experiment(self, kind: int, k: int | None, position: str) -> Priorities:
        return Priorities(self._model._system, kind, k, position)

    @remembered
    def _busy_periods(self) -> BusyPeriods:
        self._model._system.require_busy_periods()
        return busy_periods(self._model._system)
