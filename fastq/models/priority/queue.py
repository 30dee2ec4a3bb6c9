"""The model that users build."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import DurationLike, Seed, StreamLike
from fastq._value import Model, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import AtomicCount, point_mass
from fastq.distributions.mixture import mixed_time
from fastq.distributions.tabulated import CountWithMean
from fastq.errors import ParameterError, TooLargeError
from fastq.laws import as_duration
from fastq.laws.positions import named_position
from fastq.laws.streams import as_stream
from fastq.models.priority.delay import ClassDelay, ClassView
from fastq.models.priority.length import ClassLength
from fastq.models.priority.limits import PriorityHeavyTraffic
from fastq.models.priority.many_servers import ManyServerDelay
from fastq.models.priority.simulated import SimulatedPriorityQueue
from fastq.models.priority.simulator import paths
from fastq.models.priority.system import System
from fastq.models.semi_markov.stretched_time import BusyPeriod
from fastq.simulation.paths import path_request
from fastq_kernels.arrays import Ints

MOST_CLASSES = 100
MOST_SERVERS = 10**6


class PriorityQueue(Model[SimulatedPriorityQueue]):
    """Classes of tasks, most urgent first. A free server takes the oldest task of the most urgent class.

    `arrivals` has a Poisson rate or a stream of batches for each class. `service` is one duration, or a list of them.
    If `preemptive`, an arrival displaces a task of a later class, which keeps its place and the work done on it.
    In a measure, `k` is a class, counted from 0, or None for all tasks. A class has a steady state if its load, with
    those of the classes before it, is under 1.

    >>> queue = fq.PriorityQueue([0.4, 0.4], fq.Exponential(1))
    >>> print(f"{queue.waiting_time(0).mean():.3f} {queue.waiting_time(1).mean():.3f}")
    1.333 6.667
    """

    _simulated = SimulatedPriorityQueue
    arrivals: list[Any]
    service: Any
    servers: int
    preemptive: bool
    _system: System

    def __init__(
        self,
        arrivals: Sequence[StreamLike],
        service: "DurationLike | Sequence[DurationLike]",
        servers: int = 1,
        preemptive: bool = False,
    ) -> None:
        given = check.sequence("arrivals", arrivals, "streams, one for each class")
        servers = check.integer("servers", servers, 1)
        for name, count, most in (("classes", len(given), MOST_CLASSES), ("servers", servers, MOST_SERVERS)):
            if count > most:
                raise TooLargeError(f"The number of {name} is over the limit of {most:,}.")
        streams = [as_stream(f"arrivals[{k}]", stream) for k, stream in enumerate(given)]
        if is_list := isinstance(service, list | tuple) or getattr(service, "ndim", 0) > 0:
            laws = [
                as_duration(f"service[{k}]", law) for k, law in enumerate(check.sequence("service", service, "laws"))
            ]
        else:
            laws = [as_duration("service", service)] * len(streams)
        if len(laws) != len(streams):
            raise ParameterError(
                f"arrivals has {len(streams)} classes and service has {len(laws)}. Give one for each, or just one."
            )
        for law in laws:
            if not math.isfinite(law.mean):
                raise ParameterError(f"service must have a finite mean, but that of {law!r} is infinite.")
        preemptive = bool(check.choice("preemptive", np.asarray(preemptive).tolist(), (True, False)))
        self._define(arrivals=streams, service=laws if is_list else laws[0], servers=servers, preemptive=preemptive)
        self.__dict__["_system"] = System(streams, laws, servers, preemptive)

    @property
    def load(self) -> list[float]:
        """For each class, the work that it offers to each server per unit time."""
        return list(self._system.loads)

    @property
    def busy_fraction(self) -> float:
        """The mean share of the servers that are at work: the total load, or 1."""
        return min(math.fsum(self._system.loads), 1.0)

    def number_in_system(self, k: int | None = None) -> CountDistribution:
        """The tasks of class `k` that are present, over time. Of the total, or at several servers, only the mean."""
        return self._length(self._system.checked_class(k))

    def waiting_time(self, k: int | None = None, position: str = "random") -> ContinuousDistribution:
        """From arrival to the first start of service, of the "first", the "last" or a "random" task of a batch."""
        return self._delay(self._system.checked_class(k), named_position(position), False)

    def sojourn_time(self, k: int | None = None, position: str = "random") -> ContinuousDistribution:
        """From arrival to departure. Under preemption that is more than the wait and the service."""
        return self._delay(self._system.checked_class(k), named_position(position), True)

    def busy_period(self) -> ContinuousDistribution:
        """At one server, from a batch that finds the system empty until it is empty again."""
        return self._busy_period()

    def wait_probability(self, k: int | None = None) -> float:
        """The share of the tasks that wait for their first start."""
        return float(self.waiting_time(k).sf(0.0))

    def blocking_probability(self, k: int | None = None) -> float:
        """0, since there is no limit to the line."""
        self._system.require_stable(self._system.checked_class(k))
        return 0.0

    def throughput(self, k: int | None = None) -> float:
        """The tasks served per unit time. The first overloaded class takes what is left, and later ones get nothing."""
        k = self._system.checked_class(k)
        return math.fsum(self._system.throughput(j) for j in self._system.active if k in (None, j))

    def heavy_traffic(self) -> PriorityHeavyTraffic:
        """The limit as the total load tends to 1."""
        return PriorityHeavyTraffic(self)

    def sample_paths(
        self, times: ArrayLike, replications: int = 1, initial: Sequence[int] | int = 0, seed: Seed = None
    ) -> Ints:
        """The number in system at `times`, as [replication, time, class]. `initial` has a count for each class."""
        classes = len(self._system.classes)
        request = path_request(times, replications, seed, classes)
        given = [0] * classes if type(initial) is int and not initial else check.sequence("initial", initial, "counts")
        if len(given) != classes:
            raise ParameterError(f"initial has {len(given)} counts, for {classes} classes. Give one for each.")
        counts = [check.integer(f"initial[{k}]", count, 0, 2**53) for k, count in enumerate(given)]
        return paths(self._system, request, np.array(counts))

    def _classes(self) -> int:
        return len(self._system.classes)

    @remembered
    def _length(self, k: int | None) -> CountDistribution:
        system = self._system
        system.require_stable(k)
        present = [j for j in system.active if k in (None, j)]
        if not present:
            return AtomicCount(np.zeros(1), np.ones(1))
        if system.servers == len(present) == 1:
            return ClassLength(ClassView(system, present[0]))
        rate = math.fsum(system.classes[j].stream.task_rate for j in present)
        return CountWithMean(_only_the_mean, rate * self._delay(k, "random", True).mean())

    @remembered
    def _delay(self, k: int | None, position: str, served: bool) -> ContinuousDistribution:
        system, rates = self._system, self._system.followed(k, position)
        if k is None:
            return mixed_time(list(rates.values()), [self._delay(j, position, served) for j in rates])
        if not (any(system.loads[: k + 1]) or system.blockers(k)):
            return point_mass(0.0)
        if system.servers == 1:
            return ClassDelay(ClassView(system, k), position, served)
        if system.is_markovian(k):
            return ManyServerDelay(system, k, served)
        raise ParameterError(
            "With several servers, an exact measure needs single arrivals, and one exponential service for all "
            "classes. Use simulate()."
        )

    @remembered
    def _busy_period(self) -> ContinuousDistribution:
        system = self._system
        system.require_busy_periods()
        return BusyPeriod(system.up_to(len(system.classes)), system.spares[-1]) if any(self.load) else point_mass(0.0)


def _only_the_mean() -> NoReturn:
    raise ParameterError(
        "Of the total count, and of any count at several servers, only the mean is exact. Use simulate(), or at one "
        "server give a class k."
    )
