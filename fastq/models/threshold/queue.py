"""The discrete-time batch server of Claeys, Walraevens, Laevens and Bruneel, with an optional timeout."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import CountBySize, CountLike, Seed
from fastq._value import Model, lazy, remembered
from fastq.distributions import CountDistribution
from fastq.errors import ParameterError, TooLargeError, require_stable
from fastq.laws import CountLaw, as_count, by_size
from fastq.laws.cuts import Cut
from fastq.laws.streams import not_a_stream
from fastq.models.threshold import arguments
from fastq.models.threshold.boundary import Boundary, without_timeout
from fastq.models.threshold.delay import Waits
from fastq.models.threshold.length import Contents
from fastq.models.threshold.limits import ThresholdHeavyTraffic, ThresholdLightTraffic
from fastq.models.threshold.results import Measure, require_accuracy
from fastq.models.threshold.server import Server
from fastq.models.threshold.simulated import SimulatedThresholdQueue
from fastq.models.threshold.simulator import Simulator
from fastq.models.threshold.timeout import with_timeout
from fastq.simulation.paths import path_request
from fastq_kernels.arrays import Complexes, Ints

MAX_CAPACITY = 1_000_000


class ThresholdQueue(Model[SimulatedThresholdQueue]):
    """A server that waits for `threshold` tasks and takes up to `capacity` at once, in discrete time.

    `arrivals` is the count in each slot. `service` is a count of slots, or a function from batch size to one. With a
    `timeout`, a free server also starts once the oldest task has waited that many slots. At each slot mark the
    last slot's arrivals join, a finished service ends, the next may start, and then the state is read.

    >>> queue = fq.ThresholdQueue(arrivals=fq.Poisson(0.75), service=fq.Geometric(10), capacity=10, threshold=5)
    >>> print(f"{queue.load} {queue.number_in_system().mean():.3f} {queue.waiting_time().ppf(0.99):.0f}")
    0.75 22.287 98
    """

    _simulated = SimulatedThresholdQueue
    arrivals: Any
    service: Any
    capacity: int
    threshold: int
    timeout: int | None
    _arrivals: CountLaw
    _service: Any
    _capacity: int
    _threshold: int
    _timeout: int | None

    def __init__(
        self,
        arrivals: CountLike,
        service: CountBySize,
        capacity: int,
        threshold: int = by_size.DEFAULT_THRESHOLD,
        timeout: float | None = None,
    ) -> None:
        arrivals = as_count("arrivals", not_a_stream("arrivals", arrivals))
        if not arrivals.mean > 0:
            raise ParameterError(f"arrivals = {arrivals!r} never brings a task. Give it a mean above 0.")
        timeout = None if by_size.is_unlimited(timeout) else check.integer("timeout, in slots,", timeout)
        by_size.warn_of_idle_timeout(threshold, timeout)
        capacity, threshold = by_size.capacity_and_threshold(capacity, threshold)
        if capacity > MAX_CAPACITY:
            raise TooLargeError(f"capacity is over the limit of {MAX_CAPACITY:,}. Count tasks in larger units.")
        if not by_size.depends_on_size(service):
            service = arguments.as_slots("service", service)
        self._define(arrivals=arrivals, service=service, capacity=capacity, threshold=threshold, timeout=timeout)
        self.__dict__["_services"] = self._service_laws(threshold if timeout is None else 1)

    @property
    def load(self) -> float:
        """The mean arrivals in a full service, over the capacity."""
        return self._arrivals.mean * self._services[0][0].mean / self._capacity

    @property
    def busy_fraction(self) -> float:
        """The share of the slots in which the server works."""
        boundary, server = self._boundary, self._server
        return min(float(boundary.partial @ server.mean_slots) + server.full.mean * boundary.full_rate, 1.0)

    def number_in_system(self, at: str = "time") -> CountDistribution:
        """Those waiting and in service, at a random mark.

        With at="departure", those waiting when a service ends, before the next starts. With "customer_arrival", those
        at the mark before a random task arrives, plus those ahead of it from its own slot.
        """
        check.choice("at", at, arguments.EPOCHS)
        if at == "time":
            return self._measure(Contents.in_system, self._mean_in_system)
        return self._measure(Contents.at_departures if at == "departure" else Contents.at_arrivals)

    def number_waiting(self, given: str | None = None) -> CountDistribution:
        """Those not yet in service, at a random mark; or `given` a "dormant" server or a "partial" batch."""
        self._check_condition(given)
        if given is None:
            return self._measure(Contents.waiting, self._mean_waiting)
        law = self._contents.waiting_given(given)
        if given == "partial":
            laws, groups = self._services
            in_use = np.unique(groups[self._lowest_threshold if self._timeout is None else 1 : -1])
            law._cuts = _cuts_of((self._arrivals, 0), *((laws[group], 1) for group in in_use))
        return law

    def number_in_service(self) -> CountDistribution:
        """The size of the batch in service at a random mark, which is 0 while the server is dormant."""
        return self._measure(Contents.in_service, self._mean_in_service, self._capacity)

    def batch_size(self) -> CountDistribution:
        """The size of a random batch. A random task's batch tends to be larger."""
        return self._measure(Contents.batch_size, None, self._capacity)

    def content_covariance(self) -> float:
        """The covariance of the numbers waiting and in service."""
        return self._contents.covariance()

    def joint_pgf(self, z: ArrayLike, x: ArrayLike, y: ArrayLike) -> Any:
        """E[z^waiting x^(in service) y^(slots of service left)], for real or complex points in the unit disk."""
        return check.joint_points(self._contents.joint_pgf, z=z, x=x, y=y)

    def roots(self) -> Complexes:
        """The `capacity` roots with |z| <= 1 of z^capacity = T(A(z)), with multiplicity, 1 first.

        A and T are the generating functions of the arrivals and of a full service.
        """
        from fastq.models.threshold.roots import disk_roots

        self._require_stable()
        return disk_roots(self._server)

    def waiting_time(self, *, part: str = "total") -> CountDistribution:
        """The whole slots from the mark after a random task's arrival to the start of its service.

        The "backlog" `part` ends when the server is free and fewer than `capacity` are ahead. "filling" is the rest.
        """
        check.choice("part", part, arguments.PARTS)
        if part == "total":
            return self._wait(Waits.whole, self._mean_waiting / self._arrivals.mean)
        return self._wait(Waits.backlog if part == "backlog" else Waits.filling)

    def sojourn_time(self) -> CountDistribution:
        """A random task's wait plus the service of its own batch."""
        return self._wait(Waits.sojourn, self._mean_in_system / self._arrivals.mean)

    def waiting_correlation(self) -> float:
        """The correlation of the two parts of the wait. It is NaN if either is constant, as at threshold 1."""
        first, second = self.waiting_time(part="backlog"), self.waiting_time(part="filling")
        if spread := second.std() and second.std() * first.std():
            return self._waits.covariance(first.mean(), second.mean()) / spread
        return 0.0 if self._waits.both_parts_vary else math.nan

    def waiting_pgf(self, z: ArrayLike, x: ArrayLike) -> Any:
        """E[z^backlog x^filling], for real or complex points in the unit disk. There must be no timeout."""
        if self._timeout is not None:
            raise ParameterError("waiting_pgf needs timeout=None. With a timeout, use waiting_time(part=...).pgf(z).")
        return check.joint_points(self._waits.joint_pgf, z=z, x=x)

    def by_threshold(self) -> list["ThresholdQueue"]:
        """This queue at thresholds 1 to `capacity`. They share their common work."""
        services = self._service_laws(1)
        server = _SharedServer(self._arrivals, services)
        queues, cuts = [], _cuts_of(*((law, 1) for law in (self._arrivals, *services[0])))
        for threshold in range(1, self._capacity + 1):
            queue = object.__new__(type(self))
            queue.__dict__.update(self._shared_state, _services=services, _shared_server=server, _threshold=threshold)
            queue.__dict__.update(_arguments={**self._arguments, "threshold": threshold}, _cuts=cuts)
            queues.append(queue)
        return queues

    def light_traffic(self) -> ThresholdLightTraffic:
        """The limit as the arrival rate tends to 0, to first order."""
        return ThresholdLightTraffic(self)

    def heavy_traffic(self) -> ThresholdHeavyTraffic:
        """The Brownian limit, in this queue's own units."""
        return ThresholdHeavyTraffic(self)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Seed = None) -> Ints:
        """The number in system at `times`, in slots, as [replication, time]. `initial` tasks join at mark 0."""
        request = path_request(times, replications, seed)
        return self._simulator.paths(request, check.integer("initial", initial, 0, 2**53))

    _services: tuple[list[CountLaw], Ints]
    _shared_server: "_SharedServer | None" = None

    def _service_laws(self, smallest: int) -> tuple[list[CountLaw], Ints]:
        return by_size.laws_by_size(self._service, range(smallest, self._capacity + 1), arguments.as_slots)

    @lazy
    def _shared_state(self) -> dict[str, Any]:
        return {f"_{name}": value for name, value in self._arguments.items()}

    @property
    def _spare(self) -> float:
        return self._capacity - self._arrivals.mean * self._services[0][0].mean

    @property
    def _arrived_variance(self) -> float:
        arrivals, full = self._arrivals, self._services[0][0]
        return full.mean * arrivals.var + arrivals.mean**2 * full.var

    @property
    def _lowest_threshold(self) -> int:
        return 1 if self._timeout == 0 else self._threshold

    @property
    def _timed(self) -> bool:
        return bool(self._timeout) and self._threshold > 1

    def _require_stable(self) -> None:
        require_stable(self.load, self._spare / self._capacity)

    def _check_condition(self, given: str | None) -> None:
        check.choice("given", given, arguments.CONDITIONS)
        if given == "partial" and (1 if self._timeout is not None else self._threshold) == self._capacity:
            raise ParameterError("given='partial' never happens here: every batch is full. Lower the threshold.")

    @lazy
    def _server(self) -> Server:
        return self._shared_server.server if self._shared_server else Server(self._arrivals, *self._services)

    @lazy
    def _rule(self) -> tuple[int, int | None]:
        """The threshold in the server's units, and the timeout if it ever fires."""
        threshold = -(-self._lowest_threshold // self._server.lattice)
        if self._timeout and threshold > 1 and self._timeout < self._server.arrivals.copies_to_reach(threshold):
            return threshold, self._timeout
        return threshold, None

    @lazy
    def _boundary(self) -> Boundary:
        self._require_stable()
        server, (threshold, timeout) = self._server, self._rule
        boundary = without_timeout(server, threshold) if timeout is None else with_timeout(server, threshold, timeout)
        require_accuracy(boundary.error)
        return boundary

    @property
    def _mean_waiting(self) -> float:
        return self._boundary.mean_waiting * self._server.lattice

    @property
    def _mean_in_system(self) -> float:
        return self._mean_waiting + self._mean_in_service

    @property
    def _mean_in_service(self) -> float:
        return self._boundary.mean_in_service * self._server.lattice

    @lazy
    def _simulator(self) -> Simulator:
        return Simulator(self)

    @lazy
    def _contents(self) -> Contents:
        return Contents(self._boundary)

    @lazy
    def _waits(self) -> Waits:
        return Waits(self._boundary, *self._rule)

    @remembered
    def _measure(
        self, tabulate: Callable[[Contents], CountDistribution], mean: float | None = None, high: float = math.inf
    ) -> CountDistribution:
        cuts = self._cuts if high == math.inf else ()
        return Measure(partial(tabulate, self._contents), mean, high, cuts=cuts)

    @lazy
    def _cuts(self) -> tuple[Cut, ...]:
        """A burst or a long service leaves a backlog that lasts in proportion to its size: hence one order more."""
        return _cuts_of(*((law, 1) for law in (self._arrivals, *self._services[0])))

    @remembered
    def _wait(self, tabulate: Callable[[Waits], CountDistribution], mean: float | None = None) -> CountDistribution:
        waits = self._waits
        ends_with_filling = tabulate is not Waits.backlog and self._timeout is None
        decay = waits.filling_decay if ends_with_filling else None
        return Measure(
            partial(tabulate, waits), mean, decay=decay, cuts=() if tabulate is Waits.filling else self._cuts
        )


def _cuts_of(*laws: tuple[CountLaw, int]) -> tuple[Cut, ...]:
    return tuple(Cut(law, extra) for law, extra in laws if law.high == math.inf)


class _SharedServer:
    """Built on first need, so that an overloaded queue can still list its thresholds."""

    def __init__(self, arrivals: CountLaw, services: tuple[list[CountLaw], Ints]) -> None:
        self._arrivals, self._services = arrivals, services

    @lazy
    def server(self) -> Server:
        return Server(self._arrivals, *self._services, all_thresholds=True)
