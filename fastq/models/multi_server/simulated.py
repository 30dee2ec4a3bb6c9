"""The simulated view of the queue with several servers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.laws.positions import named_position
from fastq.models.multi_server.arguments import checked_fate, checked_within, counted_at
from fastq.models.multi_server.day.simulated import SimulatedMultiServerWindow
from fastq.models.multi_server.simulator import Busy, Delays, Lengths, OverTime, Prompt, Tasks
from fastq.models.multi_server.system import System
from fastq.simulation.formulas import first
from fastq.simulation.view import SimulatedView
from fastq_kernels.arrays import Floats
from fastq_kernels.simulation.station import ABANDONED, ADMITTED, CAME, LOST, WAITED

if TYPE_CHECKING:
    from fastq.models.multi_server.queue import MultiServerQueue


class SimulatedMultiServerQueue(SimulatedView):
    """A `MultiServerQueue` in steady state, by simulation. Any stream and laws will do.

    An event is an arrival or a departure.

    >>> queue = fq.MultiServerQueue(arrivals=8, service=fq.LogNormal(1, 2), servers=10, buffer=0)
    >>> low, high = queue.simulate(events=10**6, seed=1).blocking_probability().confidence_interval()
    >>> 0.11 < low < queue.blocking_probability() < high < 0.13
    True
    """

    _model: "MultiServerQueue"

    @property
    def busy_fraction(self) -> Estimate:
        """The mean share of the servers that are at work."""
        if not (self._system.admits and self._system.offered):
            return Estimate(0.0)
        return self._estimate(self._busy, first)

    def number_in_system(self, at: str = "time") -> SimulatedCount:
        """The tasks present: over "time", or at each "batch_arrival" or "customer_arrival"."""
        return self._law(self._lengths(counted_at(at, self._model._system)))

    def number_waiting(self) -> SimulatedCount:
        """The tasks in the buffer, over time."""
        return self._law(self._lengths("in_queue"))

    def number_in_service(self) -> SimulatedCount:
        """The busy servers, over time."""
        return self._law(self._lengths("in_service"))

    def waiting_time(self, position: str = "random", given: str = "served") -> SimulatedDuration:
        """Of a "random", "first" or "last" admitted task, `given` that it is "served", "abandoned" or "admitted"."""
        fate = checked_fate(given, self._model._system.patience is not None)
        return self._law(self._delays(named_position(position), fate, False))

    def sojourn_time(self, position: str = "random") -> SimulatedDuration:
        """A served task's wait plus its own service."""
        return self._law(self._delays(named_position(position), "served", True))

    def blocking_probability(self) -> Estimate:
        """The share of the offered tasks that find no room."""
        system = self._system
        if system.buffer is None or not (system.admits and self._model._simulator.may_wait):
            return Estimate(system.buffer is not None and system.arrivals.task_rate > 0 and not system.admits)
        return self._estimate(self._tasks(system.room), _Share(self._blocked, (CAME, LOST)))

    def wait_probability(self) -> Estimate:
        """The share of the admitted tasks that find no free server."""
        system = self._system
        system.require_admissions()
        if system.buffer == 0 or not self._model._simulator.may_wait:
            return Estimate(0.0)
        return self._estimate(self._tasks(system.servers), _WAITED)

    def abandonment_probability(self) -> Estimate:
        """The share of the admitted tasks that leave before their service starts."""
        system = self._system
        if system.patience is None or not self._model._simulator.may_wait:
            return Estimate(0.0)
        system.require_admissions()
        return self._estimate(self._tasks(system.servers), _ABANDONED)

    def throughput(self) -> Estimate:
        """The tasks served per unit time."""
        if self._system.lossless or not self._system.admits:
            return Estimate(self._system.arrivals.task_rate * self._system.admits)
        return self._estimate(self._tasks(0), self._served_rate, (0, math.inf))

    def service_level(self, within: float) -> Estimate:
        """The share of the offered tasks that are served after a wait of at most `within`."""
        within, system = checked_within(within), self._system
        if not (system.arrivals.task_rate and system.admits):
            return Estimate(not system.arrivals.task_rate)
        return self._estimate(self._prompt(within), first)

    def during(
        self, start: float, end: float | None = None, initial: int = 0, period: float | None = None, *,
        closing: str = "overtime",
    ) -> SimulatedMultiServerWindow:  # fmt: skip
        """As the model's `during`, from independent days.

        With `closing="next_free"`, nobody starts after a drop in staff until fewer are busy than the new number.
        """
        return SimulatedMultiServerWindow(self, start, end, initial, period, closing)

    @property
    def _system(self) -> System:
        """It must have a steady state."""
        self._model._system.require_stable()
        return self._model._system

    # `shares` are the admitted, the waiting and the abandoning tasks, over those that were drawn.

    def _blocked(self, shares: Floats) -> float:
        return 1 - shares[0] * (1 - self._model._simulator.excess)

    def _served_rate(self, shares: Floats) -> float:
        return self._system.arrivals.task_rate * (1 - self._model._simulator.excess) * (shares[0] - shares[2])

    @lazy
    def _busy(self) -> Lengths:
        return Busy(self._model._simulator) if self._system.poisson else OverTime(self._model._simulator, None)

    @remembered
    def _tasks(self, level: int) -> Tasks:
        return Tasks(self._model._simulator, level)

    @remembered
    def _prompt(self, within: float) -> Prompt:
        return Prompt(self._model._simulator, within)

    @remembered
    def _lengths(self, measure: str) -> Lengths:
        if not self._system.arrivals.task_rate:
            self._system.require_admissions()
        at_arrivals = self._system.poisson or measure.startswith("seen")
        return (Lengths if at_arrivals else OverTime)(self._model._simulator, measure)

    @remembered
    def _delays(self, position: str, fate: str, with_service: bool) -> Delays:
        self._system.require_admissions()
        return Delays(self._model._simulator, "random" if self._system.single else position, fate, with_service)


@dataclass(frozen=True)
class _Share:
    formula: Callable[[Floats], float]
    among: tuple[int, int]
    """The same as a station's sums: the tasks that count, and those of them in the share."""

    def __call__(self, shares: Floats) -> float:
        return self.formula(shares)


def _waited(shares: Floats) -> float:
    return np.divide(shares[1], shares[0])


def _abandoned(shares: Floats) -> float:
    return np.divide(shares[2], shares[0])


_WAITED, _ABANDONED = _Share(_waited, (ADMITTED, WAITED)), _Share(_abandoned, (ADMITTED, ABANDONED))
