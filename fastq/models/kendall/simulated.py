"""The simulated view of a `Queue`."""

from typing import TYPE_CHECKING, Any

from fastq import _checks as check
from fastq._value import Model, remembered
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.models.kendall.families import answer
from fastq.simulation.view import SimulatedView

if TYPE_CHECKING:
    from fastq.models.kendall.queue import Queue
    from fastq.models.multi_server.day.simulated import SimulatedMultiServerWindow


class SimulatedQueue(SimulatedView):
    """A `Queue` in steady state, by simulation. It takes any laws, and gives the numbers that its solver's view would.

    >>> queue = fq.Queue(fq.Renewal(fq.Uniform(0, 1)), fq.LogNormal(1, 1), servers=3)
    >>> print(f"{queue.simulate(seed=1).sojourn_time().mean():.1f}")
    1.2
    """

    _model: "Queue"

    @property
    def busy_fraction(self) -> Estimate:
        """The mean share of the servers that are at work."""
        return self._answer("busy_fraction")

    def number_in_system(self, at: str = "time") -> SimulatedCount:
        """The tasks present over "time", or with a capacity of 1 also at a "batch_arrival" or a "customer_arrival"."""
        return self._answer("number_in_system", at=at)

    def number_waiting(self) -> SimulatedCount:
        """The tasks not yet in service, over time."""
        return self._answer("number_waiting")

    def number_in_service(self) -> SimulatedCount:
        """The busy servers over time, with a capacity of 1."""
        return self._answer("number_in_service")

    def batch_size(self) -> SimulatedCount:
        """The number of tasks in a random service."""
        return self._answer("batch_size")

    def waiting_time(self, position: str = "random", given: str = "served") -> SimulatedDuration:
        """From arrival to the start of service, zeros included."""
        return self._answer("waiting_time", position=position, given=given)

    def sojourn_time(self, position: str = "random") -> SimulatedDuration:
        """From the arrival of a task that is served to the end of its service."""
        return self._answer("sojourn_time", position=position)

    def busy_period(self) -> SimulatedDuration:
        """From an arrival that finds M^X/G/1 empty until it is empty again."""
        return self._answer("busy_period")

    def wait_probability(self) -> Estimate:
        """The share of the admitted tasks that wait."""
        return self._answer("wait_probability")

    def blocking_probability(self) -> Estimate:
        """The share of the offered tasks that find no room."""
        return self._answer("blocking_probability")

    def abandonment_probability(self) -> Estimate:
        """The share of the admitted tasks that leave before their service starts, with a capacity of 1."""
        return self._answer("abandonment_probability")

    def throughput(self) -> Estimate:
        """The tasks served per unit time."""
        return self._answer("throughput")

    def service_level(self, within: float) -> Estimate:
        """The share of the offered tasks that are served after a wait of at most `within`, with a capacity of 1."""
        return self._answer("service_level", within=check.number("within", within, 0))

    def during(
        self, start: float, end: float | None = None, initial: int = 0, period: float | None = None, *,
        closing: str = "overtime",
    ) -> "SimulatedMultiServerWindow":  # fmt: skip
        """The queue over a window of time, with a capacity of 1. The arguments are `MultiServerQueue`'s."""
        return self._view(self._model._over_time).during(start, end, initial, period, closing=closing)

    @remembered
    def _view(self, model: Model[Any]) -> Any:
        return model._simulated(
            model,
            self._events,
            self._seed,
            self._n_jobs,
            self._precision,
            self._statistic,
            self._controls,
            self._atol or None,
        )

    def _answer(self, name: str, **arguments: Any) -> Any:
        return answer(map(self._view, self._model._models()), name, **arguments)

    def _summarises(self, name: str) -> bool:
        return self._model._summarises(name)
