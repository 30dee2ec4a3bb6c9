"""The model that users build."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import CountLike, DurationByType, Seed, StreamLike
from fastq._value import Model, lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import point_mass
from fastq.errors import ParameterError
from fastq.laws import CountLaw, as_count
from fastq.laws.named import Batches, Mixture
from fastq.laws.positions import named_position
from fastq.laws.streams import Stream, not_a_stream, rate_and_batch
from fastq.models.semi_markov.arguments import (
    ServiceTable,
    checked_epoch,
    checked_service,
    checked_transitions,
    require_irreducible,
)
from fastq.models.semi_markov.delay import Delay
from fastq.models.semi_markov.embedded import Embedded
from fastq.models.semi_markov.length import Epoch, Lengths, QueueLength
from fastq.models.semi_markov.limits import SemiMarkovHeavyTraffic
from fastq.models.semi_markov.short_delay import short_delay
from fastq.models.semi_markov.simulated import SimulatedSemiMarkovQueue
from fastq.models.semi_markov.simulator import Simulator
from fastq.models.semi_markov.stretch import Service, Source
from fastq.models.semi_markov.stretched_time import BusyPeriod
from fastq.models.semi_markov.system import System
from fastq.models.semi_markov.waiting import NumberWaiting
from fastq.models.semi_markov.workload import Workload
from fastq.numerics.markov import stochastic
from fastq.simulation.paths import LARGEST_START, path_request
from fastq_kernels.arrays import Complexes, Floats, Ints


class SemiMarkovQueue(Model[SimulatedSemiMarkovQueue]):
    """One server, Poisson batches, and service times that follow a Markov chain of types.

    Batches of size `batch` arrive at `rate`. A service of type i picks the next type j from row i of `transitions`,
    and lasts `service[i][j]`. One law may stand for a row, or for the whole table; with one law and no `transitions`
    this is the M^X/G/1 queue. The `first_` pair takes their place for the service that opens a busy period.
    `arrivals`, a Poisson rate or a stream of batches, may stand for `rate` and `batch`.

    >>> sticky = [[0.9, 0.1], [0.1, 0.9]]
    >>> queue = fq.SemiMarkovQueue(rate=0.8, batch=1, transitions=sticky, service=[0.5, fq.Exponential(1.5)])
    >>> print(f"{queue.waiting_time().mean():.2f} {queue.independent().waiting_time().mean():.2f}")
    7.76 4.75
    """

    _simulated = SimulatedSemiMarkovQueue
    rate: float
    batch: Any
    transitions: list[list[float]] | None
    service: Any
    first_transitions: list[list[float]] | None
    first_service: Any
    _rate: float
    _batch: CountLaw
    _transitions: list[list[float]] | None
    _service: ServiceTable
    _first_transitions: list[list[float]] | None
    _first_service: ServiceTable | None
    _stands_for: ClassVar = {"arrivals": ("rate", "batch")}

    def __init__(
        self,
        rate: float | None = None,
        batch: CountLike = 1,
        transitions: ArrayLike | None = None,
        service: "DurationByType | None" = None,
        first_transitions: ArrayLike | None = None,
        first_service: "DurationByType | None" = None,
        *,
        arrivals: "StreamLike | None" = None,
    ) -> None:
        rate, batch = rate_and_batch(arrivals, rate, batch)
        rate, batch = (
            check.positive("rate" if arrivals is None else "arrivals", not_a_stream("rate", rate)),
            as_count("batch", batch),
        )
        if not batch.mean > 0:
            raise ParameterError("batch is always 0, so no task ever arrives. Give it a size above 0.")
        if service is None:
            raise ParameterError("service is missing. Give it by name, as in service=Exponential(1).")
        rows = None if transitions is None else checked_transitions("transitions", transitions)
        types, typed = len(rows or [1]), rows is not None
        if rows and not all(map(all, rows)):
            require_irreducible(np.array(rows))
        if first_transitions is not None:
            first_transitions = checked_transitions("first_transitions", first_transitions, types)
        if first_service is not None:
            first_service = checked_service("first_service", first_service, types, typed)
        self._define(
            rate=rate,
            batch=batch,
            transitions=rows,
            service=checked_service("service", service, types, typed),
            first_transitions=first_transitions,
            first_service=first_service,
        )

    @property
    def arrivals(self) -> Any:
        """The stream that `rate` and `batch` make."""
        return self._stream.as_written()

    @property
    def load(self) -> float:
        """The rate of tasks times the long-run mean of an ordinary service."""
        return self._system.load

    @property
    def busy_fraction(self) -> float:
        """The share of the time that the server works. It is the load, unless the opening service differs."""
        system = self._system
        self._require_steady_state()
        if len(system.chances) == 1:
            return system.load
        ordinary, opening = system.moments(1).sum(axis=-1)
        chain = self._chain
        return system.task_rate * float((chain.next_types - chain.empty) @ ordinary + chain.empty @ opening)

    def number_in_system(self, at: str = "time", next_type: int | None = None) -> CountDistribution:
        """The tasks present, the one in service included.

        `at` is "time"; "departure", just after one; "batch_arrival", just before one; or "customer_arrival", which
        adds the tasks ahead in the same batch. At departures, `next_type` conditions on the type of the next service.
        """
        at, next_type = checked_epoch(at, next_type, self._system.types)
        if next_type is None:
            return self._length("time" if at in ("time", "batch_arrival") else "departure")
        if not self._chain.next_types[next_type] > 1e-14:
            raise ParameterError(f"Type {next_type} all but never comes next in this queue. Choose another next_type.")
        return self._length(next_type)

    def number_waiting(self) -> CountDistribution:
        """The tasks not yet in service, averaged over time."""
        return NumberWaiting(self._length("time"), self.busy_fraction, self._system.task_rate, self.waiting_time)

    def waiting_time(self, position: str = "random") -> ContinuousDistribution:
        """From a batch's arrival to the start of the service of its "first", its "last" or a "random" task."""
        return self._delay(named_position(position), False)

    def sojourn_time(self, position: str = "random") -> ContinuousDistribution:
        """From a batch's arrival to the end of the service of its "first", its "last" or a "random" task."""
        return self._delay(named_position(position), True)

    def busy_period(self) -> ContinuousDistribution:
        """From a batch that finds the system empty until it is empty again. It is exact for one type."""
        return self._busy_period

    def wait_probability(self) -> float:
        """The share of the tasks that wait."""
        return float(self.waiting_time().sf(0.0))

    def blocking_probability(self) -> float:
        """0, since there is no limit to the line."""
        self._require_steady_state()
        return 0.0

    def throughput(self) -> float:
        """The tasks served per unit time, which is all that come."""
        self._require_steady_state()
        return self._system.task_rate

    def empty_probabilities(self) -> Floats:
        """[j] is the chance that a departure leaves nobody and the next type is j. The sum is P(idle) / E[batch]."""
        return self._chain.empty.copy()

    def type_probabilities(self) -> Floats:
        """[j] is the chance that the next type is j, at a departure."""
        return self._chain.next_types.copy()

    def roots(self) -> Complexes:
        """The zeros of det(z I - A(z)) in the closed unit disc: 1, then the others by real and imaginary part."""
        self._require_steady_state()
        return self._chain.roots.copy()

    def independent(self) -> "SemiMarkovQueue":
        """The M^X/G/1 queue whose services have the same marginal law, and no correlation.

        If the service that opens a busy period differs, it keeps its own marginal law, which needs a steady state.
        """
        system = self._system
        first = None
        if len(system.chances) > 1:
            first = self._marginal(self._chain.empty if system.types > 1 else np.ones(1), -1)
        return SemiMarkovQueue(self.rate, self._batch, service=self._marginal(system.shares, 0), first_service=first)

    def heavy_traffic(self) -> SemiMarkovHeavyTraffic:
        """The limit as `rate` alone rises."""
        return SemiMarkovHeavyTraffic(self)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Seed = None) -> Ints:
        """The number in system at `times`, as [replication, time].

        The first type is drawn from the stationary law of `transitions`. With `initial` tasks, an ordinary service
        starts at time 0.
        """
        request = path_request(times, replications, seed)
        return self._simulator.paths(request, check.integer("initial", initial, 0, LARGEST_START))

    @lazy
    def _system(self) -> System:
        ordinary = self._transitions or [[1.0]]
        pairs = [(ordinary, self._service)]
        if self._first_transitions or self._first_service:
            pairs.append((self._first_transitions or ordinary, self._first_service or self._service))
        return System(self.rate, self._batch, [(stochastic(np.array(rows)), laws) for rows, laws in pairs])

    @lazy
    def _chain(self) -> Embedded:
        return Embedded(self._system)

    @lazy
    def _lengths(self) -> Lengths:
        return Lengths(self._chain)

    @lazy
    def _busy_period(self) -> ContinuousDistribution:
        system = self._system
        if system.types > 1:
            raise ParameterError(f"busy_period() is exact for one type, and there are {system.types}. Use simulate().")
        system.require_stable()
        ordinary, opening = (system.laws[place] for place in system.law_of[[0, -1], 0, 0])
        if not (ordinary.mean or opening.mean):
            return point_mass(0.0)
        source = Source(self._stream, ordinary)
        return BusyPeriod([source], 1 - system.load, None if opening is ordinary else Service(opening))

    @property
    def _stream(self) -> Stream:
        return Batches(self.rate, self._batch)._stream

    @lazy
    def _simulator(self) -> Simulator:
        return Simulator(self._system)

    def _require_steady_state(self) -> None:
        """With every transition possible there is but one, and nothing need be solved to know it."""
        self._system.require_stable()
        if not self._system.chances.all():
            self.empty_probabilities()

    @remembered
    def _length(self, epoch: Epoch) -> CountDistribution:
        self._system.require_tabulable()
        return QueueLength(self._lengths, epoch)

    @remembered
    def _delay(self, position: str, served: bool) -> ContinuousDistribution:
        law = self._service
        if (
            isinstance(law, list)
            or self._first_service
            or self._transitions
            or (self._batch.low, self._batch.high) != (1, 1)
        ):
            return self._general_delay(position, served)
        return short_delay(self._rate, law, served, partial(self._general_delay, position, served))

    def _general_delay(self, position: str, served: bool) -> ContinuousDistribution:
        work = Workload(self._chain, position, served)
        return Delay(work) if work.busy else point_mass(0.0)

    def _marginal(self, shares: Floats, opening: int) -> Any:
        system = self._system
        weights = np.bincount(system.law_of[opening].ravel(), (shares[:, None] * system.chances[opening]).ravel())
        laws = [system.laws[place] for place in np.flatnonzero(weights)]
        return Mixture(weights[weights > 0] / weights.sum(), laws) if len(laws) > 1 else laws[0]
