"""The model that users build."""

import math
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import ArrivalsLike, DurationLike, Seed
from fastq._value import Model, lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution, Distribution
from fastq.distributions.far_tail import FAINTEST
from fastq.errors import ParameterError
from fastq.laws.cuts import Cut
from fastq.laws.durations import is_exponential
from fastq.laws.erlang_mixtures import phase_count
from fastq.laws.positions import named_position
from fastq.laws.rates import Periodic, Piecewise
from fastq.laws.renewal import RenewalStream
from fastq.laws.streams import CUT, Arrivals, CutStream
from fastq.models.multi_server import arguments
from fastq.models.multi_server.at_arrivals import AtArrivals
from fastq.models.multi_server.constant import Constant
from fastq.models.multi_server.day.exact import MultiServerWindow
from fastq.models.multi_server.day.length import Lengths
from fastq.models.multi_server.day.schedule import Schedule
from fastq.models.multi_server.day.simulator import paths
from fastq.models.multi_server.day.window import require_start
from fastq.models.multi_server.exponential import Markovian, single_shares
from fastq.models.multi_server.impatient import Impatient
from fastq.models.multi_server.length import Empty, Solution
from fastq.models.multi_server.limits import KingmanLimit, MultiServerBatchLimit, MultiServerHeavyTraffic
from fastq.models.multi_server.lindley import Lindley
from fastq.models.multi_server.one_server import OneServer
from fastq.models.multi_server.phases import Phases
from fastq.models.multi_server.poisson_single import PoissonSingle
from fastq.models.multi_server.simulated import SimulatedMultiServerQueue
from fastq.models.multi_server.simulator import Simulator
from fastq.models.multi_server.system import System
from fastq.simulation.paths import path_request
from fastq_kernels.arrays import Ints

D = TypeVar("D", bound=Distribution)


class MultiServerQueue(Model[SimulatedMultiServerQueue]):
    """Any stream of arrivals, `servers` that take one task each in order of arrival, and perhaps a buffer and patience.

    `arrivals` is a Poisson rate, a stream of batches, `Renewal`, `Modulated` or `MarkovArrivals`. At most `buffer`
    tasks wait, and the rest are blocked: of a batch that does not fit, `admit="partial"` takes what does and `"whole"`
    takes nothing. A waiting task abandons if its wait would exceed its `patience`. Erlang's B, C and A models and
    GI/G/1 are special cases. Any laws can be simulated; an exact measure says so where there is no method for them.

    `arrivals` may also be a `Piecewise` or a `Periodic`, or `Batches` at such a rate, and `servers` a `Piecewise`. Such
    a queue has no steady state: ask it `during` a window of time.

    >>> centre = fq.MultiServerQueue(arrivals=30, service=fq.Exponential(4), servers=125, patience=fq.Exponential(3))
    >>> print(f"{centre.wait_probability():.3f} {centre.abandonment_probability():.4f}")
    0.314 0.0215
    """

    _simulated = SimulatedMultiServerQueue
    arrivals: Any
    service: Any
    servers: Any
    buffer: int | None
    patience: Any
    admit: str

    def __init__(
        self,
        arrivals: "ArrivalsLike | Piecewise | Periodic",
        service: DurationLike,
        servers: "int | Piecewise",
        buffer: int | None = None,
        patience: "DurationLike | None" = None,
        admit: str = "partial",
    ) -> None:
        stream, law = arguments.checked_arrivals(arrivals), arguments.checked_service(service)
        staff, buffer = arguments.checked_servers(servers), arguments.checked_buffer(buffer)
        limit, admit = arguments.checked_patience(patience), check.choice("admit", admit, ("partial", "whole"))
        self._define(arrivals=stream, service=law, servers=staff, buffer=buffer, patience=limit, admit=admit)
        if type(staff) is int and isinstance(stream, Arrivals):
            self.__dict__["_system"] = System(stream, law, staff, buffer, limit, admit == "whole")

    @property
    def load(self) -> float:
        """The work offered to each server per unit time, or NaN if that varies. With losses it may be 1 or more."""
        return self._system.load if self._is_steady else math.nan

    @property
    def busy_fraction(self) -> float:
        """The mean share of the servers that are at work."""
        return min(self.throughput() * self._system.service.mean / self._system.servers, 1.0)

    def number_in_system(self, at: str = "time") -> CountDistribution:
        """The tasks present: over "time", at a "batch_arrival", or at a "customer_arrival".

        Poisson batches find the law over time. A random offered task finds what its batch does, plus the admitted
        ones ahead of it in that batch.
        """
        return self._count(arguments.counted_at(at, self._system))

    def number_waiting(self) -> CountDistribution:
        """The tasks in the buffer, over time."""
        return self._count("in_queue")

    def number_in_service(self) -> CountDistribution:
        """The busy servers, over time."""
        return self._count("in_service")

    def waiting_time(self, position: str = "random", given: str = "served") -> ContinuousDistribution:
        """From arrival to the start of service or to leaving, zeros included.

        It follows a "random" admitted task, or the "first" or "last" admitted of a batch, `given` that it is "served",
        that it is "abandoned", or only that it is "admitted".
        """
        fate = arguments.checked_fate(given, self._system.patience is not None)
        return self._delay(named_position(position), fate, False)

    def sojourn_time(self, position: str = "random") -> ContinuousDistribution:
        """A served task's wait plus its own service."""
        return self._delay(named_position(position), "served", True)

    def blocking_probability(self) -> float:
        """The share of the offered tasks that find no room."""
        self._system.require_stable()
        if self._system.buffer is None:
            return 0.0
        return single_shares(self._system)[0] if self._is_erlangs else min(self._solution.blocking, 1.0)

    def wait_probability(self) -> float:
        """The share of the admitted tasks that find no free server."""
        system = self._system
        system.require_stable()
        if self._is_erlangs:
            return single_shares(system)[1]
        if not system.arrivals.task_rate:
            return 0.0
        system.require_admissions()
        return 0.0 if system.buffer == 0 else min(self._solution.waiting, 1.0)

    def abandonment_probability(self) -> float:
        """The share of the admitted tasks that leave before their service starts."""
        system = self._system
        system.require_stable()
        if system.patience is None or not system.arrivals.task_rate:
            return 0.0
        system.require_admissions()
        return min(single_shares(system)[2] if self._is_erlangs else self._solution.abandonment, 1.0)

    def throughput(self) -> float:
        """The tasks served per unit time."""
        system = self._system
        system.require_stable()
        if system.lossless:
            return system.arrivals.task_rate
        return single_shares(system)[3] / system.service.mean if self._is_erlangs else self._solution.throughput

    def service_level(self, within: float) -> float:
        """The share of the offered tasks that are served after a wait of at most `within`."""
        within, system = arguments.checked_within(within), self._system
        if not (system.arrivals.task_rate and system.admits):
            return float(not system.arrivals.task_rate)
        served = (1 - self.blocking_probability()) * (1 - self.abandonment_probability())
        return served * float(self.waiting_time().cdf(within))

    def during(
        self, start: float, end: float | None = None, initial: int = 0, period: float | None = None, *,
        closing: str = "overtime",
    ) -> MultiServerWindow:  # fmt: skip
        """The queue from `start` to `end`, or with no end at that instant.

        It starts at time 0 from `initial` tasks; or, with a `period`, the day from 0 to then has repeated for ever.
        When staff drops, the idle go first and the rest finish their tasks in "overtime". `closing="next_free"`, for
        beds, needs `simulate().during`.
        """
        return MultiServerWindow(self, start, end, initial, period, closing)

    def heavy_traffic(self) -> MultiServerHeavyTraffic:
        """The limit as the servers grow, with spare ones in proportion to their square root."""
        return MultiServerHeavyTraffic(self)

    def kingman_limit(self) -> KingmanLimit:
        """The limit as the load tends to 1 with these servers, for any stream and laws."""
        return KingmanLimit(self)

    def batch_limit(self) -> MultiServerBatchLimit:
        """The limit as the batches and the servers grow together."""
        return MultiServerBatchLimit(self)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Seed = None) -> Ints:
        """The number in system at `times`, as [replication, time].

        The `initial` tasks, at most servers + buffer, have fresh services and patiences.
        """
        request = path_request(times, replications, seed)
        if self._is_steady:
            return self._simulator.paths(request, check.integer("initial", initial, 0, self._system.room))
        require_start(schedule := self._schedule(check.integer("initial", initial), None))
        return paths(schedule, request)

    @property
    def _is_steady(self) -> bool:
        return "_system" in self.__dict__

    @lazy
    def _system(self) -> System:
        """A steady queue has it from the start."""
        raise ParameterError(
            "This queue changes over time, so it has no steady state. Ask for a window of it, as in "
            "during(0, 60).waiting_time() or simulate().during(0, 60).waiting_time()."
        )

    @remembered
    def _schedule(self, initial: int, period: float | None) -> Schedule:
        return Schedule(self, initial, period)

    @remembered
    def _lengths(self, schedule: Schedule) -> Lengths:
        return Lengths(schedule)

    @property
    def _is_erlangs(self) -> bool:
        system = self._system
        return system.poisson and system.single and system.offered > 0 and (system.markovian or system.buffer == 0)

    @lazy
    def _solution(self) -> Solution:
        system = self._system
        system.require_stable()
        if not (system.offered and system.admits):
            return Empty(system)
        return self._poisson_solution() if system.poisson else self._renewal_solution()

    def _poisson_solution(self) -> Solution:
        system, service = self._system, self._system.service
        if system.markovian or self._is_erlangs:
            return Markovian(system)
        if system.patience is not None:
            if system.single and system.buffer is None and is_exponential(service):
                return Impatient(system)
            need = "exponential service, and either exponential patience or single arrivals and no buffer limit"
            raise ParameterError(f"With patience, an exact measure needs {need}. Use simulate().")
        if system.lossless and service.low == service.high:
            return Constant(system).checked()
        phases = phase_count(service)
        if system.servers == 1 and (phases > 16 or (system.room > 500 and not system.lossless)):
            return PoissonSingle(system) if system.lossless else OneServer(system).checked()
        if phases < float("inf"):
            return Phases(system).checked()
        raise ParameterError(
            f"There is no exact method for service={service!r} with several servers: it needs to be exponential, "
            "Erlang, hyperexponential, a mixture of those, or constant with no buffer limit. Use simulate()."
        )

    def _renewal_solution(self) -> Solution:
        system, stream = self._system, self._system.stream
        if not isinstance(stream, RenewalStream):
            raise ParameterError(
                "With correlated arrivals, the exact measures are those of BulkServiceQueue with capacity=1, for one "
                "server and no patience. For any other, use simulate()."
            )
        if system.markovian:
            return AtArrivals(system, stream)
        in_order = system.service.low == system.service.high and stream.batch.low == stream.batch.high == 1
        if system.lossless and (system.servers == 1 or in_order):
            return Lindley(system, stream)
        raise ParameterError(
            "With renewal arrivals, an exact measure needs exponential service and patience; or else no buffer limit, "
            "no patience, and either one server or single tasks with a constant service. Use simulate()."
        )

    @lazy
    def _simulator(self) -> Simulator:
        return Simulator(self._system)

    @remembered
    def _count(self, measure: str) -> CountDistribution:
        law, lossless = getattr(self._solution, measure)(), self._system.lossless
        return law if measure == "in_service" else self._with_cuts(law, int(lossless or measure == "seen_by_tasks"))

    def _delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution:
        system = self._system
        system.require_stable()
        if system.arrivals.task_rate:  # with none, the law is its limit for single tasks: nobody waits
            system.require_admissions()
        if fate == "abandoned" and not system.offered:
            raise ParameterError("given='abandoned' needs tasks that wait, but none come or services take no time.")
        law = self._solution.delay("random" if system.single else position, fate, with_service)
        return self._with_cuts(law, 1 if system.lossless else None)

    def _with_cuts(self, law: D, extra: int | None) -> D:
        """With no buffer limit, moment n of the law rests on moment n + `extra` of the batch size, if on any."""
        system, faintest = self._system, self._solution.faintest
        if isinstance(self._solution, PoissonSingle):
            return law
        if isinstance(system.arrivals, CutStream) and system.buffer is None and system.offered:
            return law._cut_at(FAINTEST, () if extra is None else (Cut(system.arrivals.law, extra, CUT),))
        return law._cut_at(faintest)
