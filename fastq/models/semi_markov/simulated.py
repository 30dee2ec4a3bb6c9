"""The simulated view of the semi-Markov queue."""

from typing import TYPE_CHECKING

from fastq._value import remembered
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.laws.positions import named_position
from fastq.models.semi_markov.arguments import checked_epoch
from fastq.models.semi_markov.simulator import Delays, Lengths
from fastq.simulation.classes import BusyPeriods
from fastq.simulation.view import SimulatedView
from fastq_kernels.arrays import Floats

if TYPE_CHECKING:
    from fastq.models.semi_markov.queue import SemiMarkovQueue


class SimulatedSemiMarkovQueue(SimulatedView):
    """A `SemiMarkovQueue` in steady state, by simulation.

    An event is an arrival or a departure.

    >>> run = fq.SemiMarkovQueue(rate=0.5, batch=1, service=fq.Exponential(1)).simulate(events=10**6, seed=1)
    >>> low, high = run.sojourn_time().confidence_interval(level=0.999)
    >>> 1.9 < low < 2 < high < 2.1
    True
    """

    _model: "SemiMarkovQueue"

    @property
    def busy_fraction(self) -> Estimate:
        """The share of the time that the server works."""
        return self._share_above_zero(self._lengths(True, None, False))

    def number_in_system(self, at: str = "time", next_type: int | None = None) -> SimulatedCount:
        """The tasks present: over "time", or at each "departure", "batch_arrival" or "customer_arrival"."""
        at, next_type = checked_epoch(at, next_type, self._model._system.types)
        return self._law(self._lengths(at in ("time", "batch_arrival"), next_type, at != "time"))

    def number_waiting(self) -> SimulatedCount:
        """The tasks not yet in service, averaged over time."""
        return self._law(self._lengths(True, None, True, waiting=True))

    def waiting_time(self, position: str = "random") -> SimulatedDuration:
        """From a batch's arrival to the start of the service of its "first", its "last" or a "random" task."""
        return self._law(self._delays(named_position(position), False))

    def sojourn_time(self, position: str = "random") -> SimulatedDuration:
        """The same, to the end of that service."""
        return self._law(self._delays(named_position(position), True))

    def busy_period(self) -> SimulatedDuration:
        """From a batch that finds the system empty until it is empty again. For this, an event is a batch's arrival."""
        return self._law(self._busy_periods())

    def wait_probability(self) -> Estimate:
        """The share of the tasks that wait."""
        return self._share_above_zero(self._delays("random", False))

    def blocking_probability(self) -> Estimate:
        """0, since there is no limit to the line."""
        return Estimate(self._model.blocking_probability())

    def throughput(self) -> Estimate:
        """The tasks served per unit time, which is all that come."""
        return Estimate(self._model.throughput())

    def empty_probabilities(self) -> Floats:
        """The share of the departures that leave nobody, by next type."""
        return self._numbers(self._lengths(False, None, False), _left_empty)

    def type_probabilities(self) -> Floats:
        """The share of the departures, by next type."""
        return self._numbers(self._lengths(False, None, False), _by_type)

    @remembered
    def _busy_periods(self) -> BusyPeriods:
        self._model._require_steady_state()
        return self._model._simulator.busy_periods(self._model._stream)

    @remembered
    def _delays(self, position: str, served: bool) -> Delays:
        self._model._require_steady_state()
        return Delays(self._model._simulator, position, served)

    @remembered
    def _lengths(self, over_time: bool, next_type: int | None, rarely_busy: bool, waiting: bool = False) -> Lengths:
        """Poisson batches see time averages, and a task finds before it what a departure leaves."""
        self._model._require_steady_state()
        return Lengths(self._model._simulator, over_time, next_type, rarely_busy, waiting)


def _left_empty(shares: Floats) -> Floats:
    return shares[: len(shares) // 2].clip(0)


def _by_type(shares: Floats) -> Floats:
    return shares.reshape(2, -1).sum(axis=0).clip(0)
