"""The model that users build."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

import fastq
from fastq import _checks as check
from fastq._types import ArrivalsLike, DurationBySize, DurationLike, Seed
from fastq._value import Model, View, lazy
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.errors import ParameterError
from fastq.laws import as_duration, by_size
from fastq.laws.correlated import OTHER_FORMS
from fastq.laws.durations import is_exponential
from fastq.laws.rates import Periodic, Piecewise
from fastq.laws.streams import as_arrivals, varies
from fastq.models.kendall.families import answer, families
from fastq.models.kendall.simulated import SimulatedQueue
from fastq_kernels.arrays import Ints

if TYPE_CHECKING:
    from fastq.models.multi_server import MultiServerQueue
    from fastq.models.multi_server.day.exact import MultiServerWindow


class Queue(Model[SimulatedQueue]):
    """One line, and `servers` that each take up to `capacity` tasks at once, in order of arrival.

    `arrivals` is a Poisson rate, a stream of batches, `Renewal`, `Modulated` or `MarkovArrivals`. `service` is a
    duration, or a function from batch size to one. A free server starts when `threshold` are waiting, or when the
    oldest has waited `timeout`; `threshold=None` is 1, or the capacity if there is a timeout. At most `buffer` tasks
    wait, and each of them for at most its `patience`. `servers` may be `math.inf`. With a capacity of 1, `arrivals`
    and `servers` may change over time, as a `MultiServerQueue`'s do.

    Each question goes to the family that answers it best, whose page gives the method and the limits.

    >>> queue = fq.Queue(arrivals=0.9, service=1)
    >>> print(f"{queue.waiting_time().mean():.1f}", type(queue.solver).__name__)
    4.5 SemiMarkovQueue
    """

    _simulated = SimulatedQueue
    arrivals: Any
    service: Any
    servers: Any
    capacity: int
    threshold: int | None
    timeout: float | None
    buffer: int | None
    patience: Any
    _arrivals: Any
    _service: Any
    _patience: Any
    _built: list[Any]

    def __init__(
        self,
        arrivals: "ArrivalsLike | Piecewise | Periodic",
        service: DurationBySize,
        *,
        servers: "int | float | Piecewise" = 1,
        capacity: int = 1,
        threshold: int | None = None,
        timeout: float | None = None,
        buffer: int | None = None,
        patience: "DurationLike | None" = None,
    ) -> None:
        unlimited = by_size.is_unlimited
        if not isinstance(servers, Piecewise):
            servers = math.inf if servers is not None and unlimited(servers) else check.integer("servers", servers, 1)
        self._define(
            arrivals=arrivals if varies(arrivals) else as_arrivals("arrivals", arrivals, OTHER_FORMS),
            service=service if by_size.depends_on_size(service) else as_duration("service", service),
            servers=servers,
            capacity=check.integer("capacity", capacity, 1),
            threshold=None if threshold is None else by_size.capacity_and_threshold(capacity, threshold)[1],
            timeout=None if unlimited(timeout) else check.number("timeout", timeout, 0),
            buffer=None if unlimited(buffer) else check.integer("buffer", buffer, 0),
            patience=None if unlimited(patience) else as_duration("patience", patience),
        )
        self._refuse_clashes()
        self.__dict__["_built"] = [next(self._families())]

    @property
    def solver(self) -> Model[Any]:
        """The same queue as a model of its own family, which may have further measures and views."""
        return self._built[0]

    @property
    def load(self) -> float:
        """The work that arrives, over the most that the servers can do. With infinitely many, the mean number busy."""
        return self._built[0].load

    @property
    def busy_fraction(self) -> float:
        """The mean share of the servers that are at work."""
        return self._answer("busy_fraction")

    def number_in_system(self, at: str = "time") -> CountDistribution:
        """The tasks present over "time", or with a capacity of 1 also at a "batch_arrival" or a "customer_arrival"."""
        return self._answer("number_in_system", at=at)

    def number_waiting(self) -> CountDistribution:
        """The tasks not yet in service, over time."""
        return self._answer("number_waiting")

    def number_in_service(self) -> CountDistribution:
        """The busy servers over time, with a capacity of 1."""
        return self._answer("number_in_service")

    def batch_size(self) -> CountDistribution:
        """The number of tasks in a random service."""
        return self._answer("batch_size")

    def waiting_time(self, position: str = "random", given: str = "served") -> ContinuousDistribution:
        """From arrival to the start of service, zeros included. The arguments are `MultiServerQueue`'s."""
        return self._answer("waiting_time", position=position, given=given)

    def sojourn_time(self, position: str = "random") -> ContinuousDistribution:
        """The latency: from the arrival of a task that is served to the end of its service."""
        return self._answer("sojourn_time", position=position)

    def busy_period(self) -> ContinuousDistribution:
        """From an arrival that finds M^X/G/1 empty until it is empty again."""
        return self._answer("busy_period")

    def wait_probability(self) -> float:
        """The share of the admitted tasks that wait."""
        return self._answer("wait_probability")

    def blocking_probability(self) -> float:
        """The share of the offered tasks that find no room."""
        return self._answer("blocking_probability")

    def abandonment_probability(self) -> float:
        """The share of the admitted tasks that leave before their service starts, with a capacity of 1."""
        return self._answer("abandonment_probability")

    def throughput(self) -> float:
        """The tasks served per unit time."""
        return self._answer("throughput")

    def service_level(self, within: float) -> float:
        """The share of the offered tasks that are served after a wait of at most `within`."""
        if hasattr(type(self.solver), "service_level"):
            return self._answer("service_level", within=within)
        admitted = 1.0 if self.buffer is None else 1 - self.blocking_probability()
        return admitted * float(self.waiting_time().cdf(check.number("within", within, 0)))

    def during(
        self, start: float, end: float | None = None, initial: int = 0, period: float | None = None, *,
        closing: str = "overtime",
    ) -> "MultiServerWindow":  # fmt: skip
        """The queue over a window of time, with a capacity of 1. The arguments are `MultiServerQueue`'s."""
        return self._over_time.during(start, end, initial, period, closing=closing)

    def heavy_traffic(self) -> View:
        """The limit as the load tends to 1.

        With exponential service at several servers, or with losses, the servers grow too (Halfin and Whitt, 1981).
        """
        grows = self.buffer is not None or self._patience or (self.servers != 1 and is_exponential(self._law))
        if hasattr(type(self.solver), "kingman_limit") and not grows:
            return self.kingman_limit()
        return self._answer("heavy_traffic")

    def kingman_limit(self) -> View:
        """The limit as the load tends to 1 with these servers, for a capacity of 1 and no losses."""
        return self._answer("kingman_limit")

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Seed = None) -> Ints:
        """The number in system at `times`, from `initial` tasks at time 0, as [replication, time]."""
        return self._built[0].sample_paths(times, replications, initial, seed)

    def _refuse_clashes(self) -> None:
        if self.capacity > 1 and self._patience:
            raise ParameterError(
                f"patience and capacity={self.capacity} clash: no family has impatient tasks at a server that takes "
                "batches. Leave out one of them; a buffer also limits the wait."
            )
        if (varies(self._arrivals) or varies(self.servers)) and (self.capacity > 1 or self.servers == math.inf):
            raise ParameterError(
                "Arrivals or servers that change over time need capacity=1 and a limited number of servers. With no "
                "limit, use InfiniteServerQueue(rate=...)."
            )
        if self.servers == math.inf:
            given = {"capacity": self.capacity > 1, "buffer": self.buffer is not None, "patience": self._patience}
            for name in filter(given.get, given):
                raise ParameterError(f"{name} and servers=inf clash, since nobody waits there. Leave out one of them.")

    @property
    def _law(self) -> Any:
        """The service of one task."""
        return by_size.laws_by_size(self._service, range(1, 2), as_duration)[0][0]

    @lazy
    def _over_time(self) -> "MultiServerQueue":
        if self.capacity > 1 or self.servers == math.inf:
            raise ParameterError("during() needs capacity=1 and a limited number of servers. Use sample_paths().")
        return fastq.MultiServerQueue(self._arrivals, self._law, self.servers, self.buffer, self._patience)

    def _families(self) -> Iterator[Model[Any]]:
        if varies(self._arrivals) or varies(self.servers):
            yield self._over_time
            return
        if self.capacity == 1:
            yield from families(self._arrivals, self._law, self.servers, self.buffer, self._patience)
            return
        threshold = self.threshold or (1 if self.timeout is None else self.capacity)
        yield fastq.BulkServiceQueue(
            self._arrivals, self._service, self.capacity, threshold, self.timeout, self.buffer, self.servers
        )

    def _models(self) -> Iterator[Model[Any]]:
        """Each is built once, since it remembers what it has solved."""
        yield from (known := self._built)
        for model in itertools.islice(self._families(), len(known), None):
            self.__dict__["_built"] = known = [*known, model]
            yield model

    def _answer(self, name: str, **arguments: Any) -> Any:
        return answer(self._models(), name, **arguments)

    def _summarises(self, name: str) -> bool:
        return hasattr(type(self.solver), name) and (name != "batch_size" or self.capacity > 1)
