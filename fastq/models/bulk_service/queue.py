"""The batching server in continuous time: Neuts' (1967) rule, with a timeout, a buffer and Markovian arrivals."""

import math
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import ArrivalsLike, DurationBySize, Seed
from fastq._value import Model, lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.deferred import ContinuousWithMean
from fastq.distributions.far_tail import FAINTEST
from fastq.distributions.tabulated import CountWithMean
from fastq.errors import FastqError, ParameterError, TooLargeError, require_stable, warn_approximation
from fastq.laws import DurationLaw, as_duration, by_size
from fastq.laws.correlated import PhasedStream, as_phased, phases_of
from fastq.laws.cuts import Cut
from fastq.laws.renewal import RenewalStream
from fastq.laws.streams import CUT
from fastq.models.bulk_service import length
from fastq.models.bulk_service.boundary import Boundary, solve
from fastq.models.bulk_service.delay import Waits, solve_waits
from fastq.models.bulk_service.limits import BulkServiceHeavyTraffic
from fastq.models.bulk_service.results import Delay
from fastq.models.bulk_service.server import Server
from fastq.models.bulk_service.short import ShortDelay, ShortWaits, has_quick_means, short_waits
from fastq.models.bulk_service.simulated import SimulatedBulkServiceQueue
from fastq.models.bulk_service.simulator import Simulator
from fastq.simulation.paths import path_request
from fastq_kernels.arrays import Ints

MAX_CAPACITY = 100_000
MAX_SERVERS = 10_000


class BulkServiceQueue(Model[SimulatedBulkServiceQueue]):
    """Servers that each take up to `capacity` tasks at once from one line, in continuous time.

    A free server starts when `threshold` are waiting or the oldest has waited `timeout`. `service` is a duration, or a
    function from batch size to one. `arrivals` is a Poisson rate, a stream of groups, `Renewal`, `Modulated` or
    `MarkovArrivals`. Tasks that would make more than `buffer` wait are lost. The exact view is for one server.

    >>> queue = fq.BulkServiceQueue(arrivals=120, service=lambda n: 0.05 + 0.004 * n, capacity=32)
    >>> print(f"{queue.batch_size().mean():.2f} {queue.sojourn_time().mean():.4f} {queue.sojourn_time().ppf(0.99):.4f}")
    11.54 0.1507 0.2388
    """

    _simulated = SimulatedBulkServiceQueue
    arrivals: Any
    service: Any
    capacity: int
    threshold: int
    timeout: float | None
    buffer: int | None
    servers: int
    _arrivals: PhasedStream | RenewalStream
    _services: tuple[list[DurationLaw], Ints]

    def __init__(
        self,
        arrivals: ArrivalsLike,
        service: DurationBySize,
        capacity: int,
        threshold: int = by_size.DEFAULT_THRESHOLD,
        timeout: float | None = None,
        buffer: int | None = None,
        servers: int = 1,
    ) -> None:
        stream = as_phased("arrivals", arrivals)
        timeout = None if by_size.is_unlimited(timeout) else check.number("timeout", timeout, 0)
        by_size.warn_of_idle_timeout(threshold, timeout)
        capacity, threshold = by_size.capacity_and_threshold(capacity, threshold)
        buffer = None if by_size.is_unlimited(buffer) else check.integer("buffer", buffer, 0, 2**53)
        servers = check.integer("servers", servers, 1)
        for name, value, most in (("capacity", capacity, MAX_CAPACITY), ("servers", servers, MAX_SERVERS)):
            if value > most:
                raise TooLargeError(f"{name} is over the limit of {most:,}.")
        by_size.require_room(buffer, threshold, timeout)
        if not by_size.depends_on_size(service):
            service = as_duration("service", service)
        self._define(
            arrivals=stream,
            service=service,
            capacity=capacity,
            threshold=threshold,
            timeout=timeout,
            buffer=buffer,
            servers=servers,
        )
        sizes = range(threshold if timeout is None else 1, capacity + 1)
        known = self.__dict__.get("_laws_of")
        if known is None or known[0] is not service or known[1] != sizes:
            laws, law_of = by_size.laws_by_size(service, sizes, as_duration)
            for law in laws:
                if not math.isfinite(law.mean):
                    raise ParameterError(f"service must have a finite mean, but that of {law!r} is infinite.")
            self.__dict__.update(_services=(laws, law_of), _laws_of=(service, sizes))

    def _from_arguments(self, arguments: dict[str, Any]) -> Self:  # type: ignore[override]
        """For `replace`: the new queue keeps these service laws, if its service and its sizes are the same."""
        queue = object.__new__(type(self))
        queue.__dict__.update(_services=self._services, _laws_of=self.__dict__["_laws_of"])
        type(self).__init__(queue, **arguments)
        return queue

    @property
    def load(self) -> float:
        """The mean arrivals in a full service, over the capacity of all the servers."""
        return self._arrivals.task_rate * self._services[0][0].mean / (self.capacity * self.servers)

    @property
    def busy_fraction(self) -> float:
        """The share of the time that the server works. Small batches make it larger than the load."""
        return self._boundary.busy

    def number_in_system(self) -> CountDistribution:
        """Those waiting and in service, at a random time."""
        return self._count("system")

    def number_waiting(self, at: str = "time") -> CountDistribution:
        """Those not yet in service at a random time, or with at="departure" between one service and the next."""
        return self._count(check.choice("at", at, ("time", "departure")))

    def batch_size(self) -> CountDistribution:
        """The size of a random batch. A random task's batch tends to be larger."""
        return self._count("batch")

    def waiting_time(self) -> ContinuousDistribution:
        """From the arrival of a random task that is not lost to the start of its batch."""
        self._warn_of_peak(self._delay(False))
        return self._delay(False)

    def sojourn_time(self) -> ContinuousDistribution:
        """The latency: from the arrival of a random task that is not lost to the end of its batch."""
        self._warn_of_peak(self._delay(False))
        return self._delay(True)

    def blocking_probability(self) -> float:
        """The share of the tasks that are lost."""
        if self.buffer is None:
            self._require_stable()
            return 0.0
        return min(self._boundary.lost / self._arrivals.task_rate, 1.0)

    def wait_probability(self) -> float:
        """The share of the tasks that are not lost whose batch does not start as they arrive."""
        return float(self.waiting_time().sf(0.0))

    def throughput(self) -> float:
        """The tasks served per unit time."""
        return self._arrivals.task_rate * (1 - self.blocking_probability())

    def heavy_traffic(self) -> BulkServiceHeavyTraffic:
        """The Brownian limit, in this queue's own units."""
        return BulkServiceHeavyTraffic(self)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Seed = None) -> Ints:
        """The number in system at `times`, as [replication, time]. `initial` tasks come at 0, in a random phase."""
        request = path_request(times, replications, seed)
        return self._simulator.paths(request, check.integer("initial", initial, 0, 2**53))

    @lazy
    def _phases(self) -> PhasedStream:
        return phases_of("arrivals", self._arrivals) if isinstance(self._arrivals, RenewalStream) else self._arrivals

    @lazy
    def _simulator(self) -> Simulator:
        return Simulator(self)

    @property
    def _rule(self) -> tuple[int, float]:
        """The threshold and the timeout as they act."""
        if self.timeout == 0 or self.threshold == 1:
            return 1, math.inf
        return self.threshold, math.inf if self.timeout is None else self.timeout

    @property
    def _spare(self) -> float:
        return self.capacity * self.servers - self._arrivals.task_rate * self._services[0][0].mean

    def _require_stable(self) -> None:
        if self.buffer is None:
            require_stable(self.load, self._spare / (self.capacity * self.servers))

    def _require_plain_losses(self, what: str) -> None:
        """Otherwise which tasks are lost depends on the age of the oldest, which the look back cannot see."""
        if self.buffer is not None and 0 < self.buffer % self.capacity < self._rule[0]:
            lower = self.buffer - self.buffer % self.capacity
            raise ParameterError(
                f"{what} exact only if buffer mod capacity is 0 or at least the threshold. Use simulate(), or a buffer "
                f"of {f'{lower} or ' * bool(lower)}{lower + self.threshold}."
            )

    @lazy
    def _boundary(self) -> Boundary:
        self._require_stable()
        if self.servers > 1:
            raise ParameterError(f"The exact view is for one server, and servers is {self.servers}. Use simulate().")
        if self._rule[1] < math.inf:
            self._require_plain_losses("With a timeout, this queue is")
        return solve(Server(self._phases, *self._services, *self._rule, self.buffer))

    @remembered
    def _count(self, kind: str) -> CountDistribution:
        boundary, most = self._boundary, math.inf if self.buffer is None else self.buffer
        if kind == "batch":
            return length.batch_size(boundary)
        if kind == "departure":
            law = length.at_departures(boundary)
        elif kind == "time":
            law = CountWithMean(partial(length.waiting, boundary), boundary.mean_waiting, most)
        else:
            mean = boundary.mean_waiting + boundary.mean_in_service
            law = CountWithMean(partial(length.in_system, boundary), mean, most + self.capacity)
        return law._cut_at(max(FAINTEST, boundary.server.faintest), self._cuts)

    @remembered
    def _delay(self, serving: bool) -> ContinuousDistribution:
        if self._may_be_short and has_quick_means(self._services[0], self._rule[1]):
            return ContinuousWithMean(partial(self._solve_delay, serving), partial(self._mean_delay, serving))
        return self._solve_delay(serving)

    def _mean_delay(self, serving: bool) -> float:
        return self._boundary.mean_delay(serving)

    def _solve_delay(self, serving: bool) -> ContinuousDistribution:
        if self._short_waits:
            return ShortDelay(self._short_waits, partial(self._general_delay, serving), serving)
        return self._general_delay(serving)

    @lazy
    def _may_be_short(self) -> bool:
        self._require_stable()
        return self.buffer is None and self.servers == 1 and self._phases.phases == 1 and self._phases.largest <= 1

    @lazy
    def _short_waits(self) -> ShortWaits | None:
        return short_waits(self._phases, *self._services, *self._rule) if self._may_be_short else None

    @remembered
    def _general_delay(self, serving: bool) -> ContinuousDistribution:
        return Delay(self._boundary, self._solve_waits, serving)._cut_at(0.0, self._cuts)

    @lazy
    def _cuts(self) -> tuple[Cut, ...]:
        """A large group or a long service leaves a backlog that lasts in proportion to its size."""
        if self.buffer is not None:
            return ()
        server, sizes = self._boundary.server, self._phases.size_law
        cuts = [Cut(law, largest=server.longest(law)) for law in server.laws if law.high == math.inf]
        return (*cuts, Cut(sizes, tail=CUT)) if sizes and sizes.high == math.inf else tuple(cuts)

    def _solve_waits(self) -> Waits:
        return self._waits

    @lazy
    def _waits(self) -> Waits:
        self._require_plain_losses("Beyond their means, this queue's delays are")
        return solve_waits(self._boundary)

    def _warn_of_peak(self, delay: ContinuousDistribution) -> None:
        """Warn if the peak of a fitted trace forces a wait that the model gives none of its tasks a fair chance of."""
        peaks = getattr(self._arrivals.argument, "_peaks", None)
        if peaks is None or self.buffer is not None:
            return
        tasks, counts, spans = peaks
        wait = float(np.max((counts - 1) // (self.capacity * self.servers) * self._services[0][0].mean - spans))
        try:
            unforeseen = wait > 0 and tasks * delay._sf(np.array([wait]))[0] < 0.1
        except FastqError:
            return
        if unforeseen:
            warn_approximation(
                f"The trace that arrivals was fitted to has a peak that overloads this queue: some wait about "
                f"{wait:.3g} or more, which the fitted stream all but rules out. Its high percentiles may be several "
                "times too low. Check them with replay() on the trace."
            )
