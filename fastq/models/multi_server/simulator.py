"""The queue's rules, task by task: in sorted vector lanes where nothing need be counted, and else on heaps."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from fastq._late import special
from fastq._value import lazy
from fastq.distributions.given import atoms_of
from fastq.errors import TooLargeError
from fastq.laws import Stream
from fastq.laws.correlated import PhasedStream
from fastq.laws.durations import constant, is_exponential
from fastq.laws.renewal import RenewalStream
from fastq.laws.streams import CutStream
from fastq.models.multi_server.system import System
from fastq.simulation.arrivals import CodedStream, DrawnArrivals, alias_table
from fastq.simulation.durations import drawn_stream, duration_table, time_left, two_spreads
from fastq.simulation.experiment import (
    BOUNDLESS,
    Experiment,
    Lanes,
    Motion,
    Rows,
    finite_order,
    prime_stride,
    worthwhile_stride,
)
from fastq.simulation.paths import PathRequest
from fastq.simulation.rarity import StreamScales, coarse_atoms, large_values, scales_of
from fastq.simulation.splitting import NO_FAR_DRAWS, Particles, Splitting, Strides, far_table
from fastq.simulation.station import Station, StationLanes, StationSplitting
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import servers as kernels
from fastq_kernels.simulation import station
from fastq_kernels.vectors import LANES

MOST_TASKS = 2**22
"""Of servers, and of tasks present in one replication."""

_MOST_SORTED = 256
_RARE_WAIT = 1e4
_KINDS = {"in_system": station.SYSTEM, "in_queue": station.WAITING, "in_service": station.SERVING}
_ENDLESS_GAPS = (
    "The gaps have infinite variance, so an average over time settles too slowly for its interval to be trusted."
)
_NO_EVENTS = np.zeros((0, 0, 5), np.int64), 0, np.zeros((0, 3))
_POSITIONS = {"random": station.ANY, "first": station.FIRST, "last": station.LAST}


def _require_room(tasks: float) -> None:
    if tasks > MOST_TASKS:
        raise TooLargeError(
            f"A simulation holds at most {MOST_TASKS:,} servers, and as many tasks. Count in larger units."
        )


class Simulator:
    sizes: Ints
    chances: Floats

    def __init__(self, system: System) -> None:
        _require_room(system.servers)
        self.system, stream = system, drawn_stream(system.arrivals)
        self.excess = 0.0
        """Batches are drawn no larger than one too large. This is the share of the tasks so blocked unseen."""
        if (
            stream.largest > system.room + 1
            and system.room < MOST_TASKS
            and not isinstance(system.stream, PhasedStream)
        ):
            stream, self.excess = Stream.from_table(system.rates), system.excess / system.arrivals.task_rate
        self.rate = stream.total
        self.sizes, self.chances = (
            (stream.sizes, stream.rates / self.rate) if self.rate else (np.ones(1, int), np.ones(1))
        )
        self.batch_mean = self.batch_moment(1)

    def batch_moment(self, n: int, most: float = math.inf) -> float:
        return float(self.chances @ np.minimum(self.sizes.astype(float), most) ** n)

    @lazy
    def stream(self) -> CodedStream:
        stream = self.system.stream
        return (
            CodedStream.of_phases(stream) if isinstance(stream, PhasedStream) else CodedStream.of_renewals(self._drawn)
        )

    @lazy
    def _drawn(self) -> DrawnArrivals:
        """Of a correlated stream, only the means are right."""
        if isinstance(stream := self.system.stream, RenewalStream):
            return DrawnArrivals.of_renewals(stream, Stream(self.sizes, self.chances))
        return DrawnArrivals.poisson(self.rate, self.sizes, self.chances)

    @lazy
    def by_events(self) -> bool:
        return isinstance(self.system.stream, PhasedStream) or not self._drawn.sizes[0]

    @lazy
    def scales(self) -> StreamScales:
        system, mean = self.system, self.system.service.mean
        return scales_of(system.stream, mean and system.servers / mean, system.room - system.servers, mean)

    @lazy
    def rules(self) -> kernels.Rules:
        system, service, arrivals, by_events = self.system, self.system.service, self._drawn, self.by_events
        variance = float(service.var) if service.var < math.inf else 0.0
        gap = self.stream.gap if by_events else arrivals.gap
        table = duration_table([service, system.patience or constant(0.0), arrivals.size, gap])
        grain = (
            10.0 ** (10 - math.ceil(math.log10(service.mean))) if service.mean and len(atoms_of(service)[0]) else 0.0
        )
        flags = (arrivals.is_batched, system.patience is not None, system.whole)
        moments = float(service.mean), arrivals.pace, 0.0 if by_events else arrivals.noise_variance, variance
        events = _NO_EVENTS
        if by_events:
            events = (*alias_table(self.stream.choices, self.stream.events), self.stream.moments)
        return kernels.Rules(*moments, *flags, system.room, grain, table, NO_FAR_DRAWS, by_events, *events)

    @lazy
    def station(self) -> Station:
        """The same rules by events. Services are drawn as they start, so its copies share little of their future."""
        system, law_of = self.system, np.zeros(2, np.int64)
        rules = {"room": system.room, "whole": system.whole, "patience": system.patience}
        return Station(self.stream, [system.service], law_of, system.servers, **rules)  # type: ignore[arg-type]

    def paths(self, request: PathRequest, initial: int) -> Ints:
        _require_room(initial)
        starts = (initial + self.system.servers) / (request.times[-1] or 1)
        request.require_affordable(self.stream.event_rate + self.rate * self.batch_mean + starts)
        return self.station.paths(request, initial)

    @lazy
    def service_span(self) -> float:
        """The mean length of the service that a busy server is in."""
        service = self.system.service
        second = service.moment(2)
        return second / service.mean if 0 < second < math.inf else 1000 * service.mean

    @lazy
    def relaxation(self) -> float:
        """In tasks: to forget the services under way, to clear a burst, and for the queue to cross its range."""
        system, task_rate = self.system, self.rate * self.batch_mean
        if not system.offered:
            return self.batch_mean
        burst = self.batch_moment(3, system.room) / self.batch_moment(2, system.room)
        variance = task_rate * (
            self.batch_moment(2, system.room) / self.batch_mean + self.service_span / system.service.mean
        )
        if not system.poisson:
            variance = 2 * (self.stream.bounded_variance + task_rate * (self.service_span / system.service.mean - 1))
        capacity, spare = system.servers / system.service.mean, max(abs(system.idle) / system.service.mean, 1e-100)
        queue = variance / spare**2 + (burst + self.service_span * task_rate / system.servers) / spare
        if system.buffer is not None:
            filling = system.buffer / spare if system.idle < 0 else 0.0
            queue = min(queue + filling, system.buffer**2 / variance + min(system.buffer, burst) / capacity)
        elif system.idle <= 0:
            queue = math.inf
        if system.patience is not None:
            times = self.service_span * 2.0 ** np.arange(-8, 200, 0.5)
            shedding = system.patience.sf(times) <= min(0.3, 0.5 / system.load)
            queue = min(queue, float(times[shedding].min(initial=math.inf)))
        serving = self.service_span * (1 + math.log(system.servers) / 8)
        return task_rate * (queue + serving + self.scales.memory) + self.batch_mean

    @property
    def may_wait(self) -> bool:
        """Not if single tasks come so far apart that a server is always free."""
        system = self.system
        spaced = isinstance(system.stream, RenewalStream) and system.single
        return not (spaced and self.stream.gap.low * system.servers >= system.service.high)

    def rarity(self, level: int) -> float:
        """Roughly the tasks between two spells at or above a level, from a Poisson count of bursts."""
        system = self.system
        burst = (1 + self.batch_moment(2, system.room) / self.batch_mean) / 2
        if not system.poisson:
            burst = (1 + self.stream.bounded_variance / self.stream.task_rate) / 2
        chance = float(special.gammainc(system.servers / burst, system.offered / burst))
        if system.load < 1:
            chance *= system.load ** (
                (level - system.servers) / burst / max(self.service_span / system.service.mean / 2, 0.5)
            )
        at_once = float(self.chances @ (self.sizes > level)) / self.batch_mean
        return 1 / max(chance * max(1 - system.load, system.servers**-0.5) / burst, at_once, 1e-30)


class Tasks(Experiment):
    """The tasks by fate, as sums. An event is a batch's arrival, or the end of a task's stay."""

    def __init__(self, simulator: Simulator, level: int = 0, counted: bool = False, sparse: bool = False) -> None:
        """The measure rests on the tasks that find `level` or more. If `sparse`, only some tasks give a sample."""
        system, self._simulator, self._sparse = simulator.system, simulator, sparse
        service, stream = system.service, system.arrivals
        self._counted = counted or system.buffer is not None or bool(service.cdf(np.zeros(1))[0] > 0)
        self._sorted = not self._counted and system.servers <= _MOST_SORTED
        self._per_task = 1 + 1 / simulator.batch_mean
        order = min(
            finite_order(service.moment), finite_order(stream.law.moment) if isinstance(stream, CutStream) else 6
        )
        self._order = order if system.poisson else min(order, finite_order(simulator.stream.gap.moment))
        self.moments = self._order if self._sorted and system.lossless else 0
        self.doubt = BOUNDLESS if order < 2 and system.lossless else ""
        heaps = (2e-8 + 4e-9 * math.log2(system.servers)) * (1 + self._counted)
        self.seconds = (4e-9 + 1.5e-10 * system.servers if self._sorted else heaps) / self._per_task
        self._event_rate = self._per_task * simulator.rate * simulator.batch_mean
        if simulator.by_events:
            self.seconds += 1.5e-8 * simulator.stream.event_rate / self._event_rate
        self.relaxation = max(self._per_task * simulator.relaxation, 4.0)
        second, fourth = service.moment(2), service.moment(4)
        long = min(fourth / second**2, 1e6) / system.servers if 0 < second < math.inf and system.lossless else 1.0
        bursts = (
            simulator.batch_mean * simulator.batch_moment(4, system.room) / simulator.batch_moment(2, system.room) ** 2
        )
        self.rare = max(self._per_task * max(long, bursts), self._event_rate * simulator.scales.rare)
        if level and system.offered and simulator.may_wait and (level == system.room or system.buffer != 0):
            self.scarce = self._per_task * simulator.rarity(level)
        self.two_starts = system.servers > 1 and not (system.lossless or is_exponential(service))
        unbounded = 1.0 if system.lossless else 0.0
        sizes, between_batches = np.minimum(simulator.sizes, system.room), self._per_task * simulator.batch_mean
        self.rarities = [large_values(sizes, simulator.chances, between_batches, 1.0, 1.0)]
        self.rarities.append(simulator.scales.rarity_in(self._event_rate))
        if service.low < service.high:
            shares = math.sqrt(max(min(system.offered, system.servers), 1.0)), unbounded / system.servers
            self.rarities.append(large_values(*coarse_atoms(service), self._per_task, *shares))

    def stride(self, most: float, controlled: bool) -> float:
        wanted = min(worthwhile_stride(self.relaxation, controlled, 8 * self._per_task), most) / self._per_task
        period = int(np.gcd.reduce(self._simulator.sizes))
        return self._per_task * (1 if self._sparse else prime_stride(wanted if self._sorted else wanted**0.5, period))

    def start(self, rng: np.random.Generator, stride: float, controlled: bool) -> Lanes:
        return (_Sorted if self._sorted else _Heaps)(self, rng, round(stride / self._per_task))

    def _observe(self, out: Floats, sums: Floats) -> Rows:
        return Rows(sums=sums)

    def splitting(self, which: Any) -> Splitting | None:
        """For a share, whose formula has the station's two sums as `among`."""
        among = getattr(which, "among", None)
        return None if among is None or self._simulator.excess else self._at_station(station.NOTHING, share=among)

    def _at_station(self, kind: int, **question: Any) -> StationSplitting:
        simulator = self._simulator
        return StationSplitting(
            simulator.station, kind, self.relaxation, self._event_rate / simulator.stream.event_rate, **question
        )


class _Servers(Lanes):
    """Each lane starts with the usual number of servers busy: in even lanes at independent points of their services,
    and in odd ones evenly spread. Servers that all began together could stay in step for longer than any warm-up."""

    def __init__(self, experiment: Tasks, rng: np.random.Generator, tasks: int) -> None:
        super().__init__(rng)
        self._experiment, self._tasks, self._rules = experiment, tasks, experiment._simulator.rules
        system = self._system = experiment._simulator.system
        self._busy = busy = int(min(system.offered, system.servers))
        self.free = np.zeros((LANES, system.servers))
        self.free[:, system.servers - busy :] = time_left(system.service, two_spreads(rng, busy))
        self.stream = np.zeros((kernels.PROMISED + 1, LANES))
        if self._rules.by_events:
            self.stream[kernels.PHASE] = experiment._simulator.stream.phases(rng, LANES)

    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        out, sums = np.empty((kernels.RATIO + 1, rows + 1, LANES)), np.zeros((4, LANES))
        motions = self._run(out, sums)
        yield self._experiment._observe(out[:, :-1], sums)._replace(motions=motions) if observed else Rows()

    @abstractmethod
    def _run(self, out: Floats, sums: Floats) -> list[Motion]: ...


class _Sorted(_Servers):
    STATE: ClassVar[tuple[str, ...]] = ("free", "left", "work", "stream")

    def __init__(self, experiment: Tasks, rng: np.random.Generator, tasks: int) -> None:
        super().__init__(experiment, rng, tasks)
        self.free, self.left, self.work = self.free.T[None].copy(), np.zeros((1, LANES)), np.zeros((1, LANES))

    def _run(self, out: Floats, sums: Floats) -> list[Motion]:
        kernels.run_sorted(self.rng, self.words, self._rules, self._tasks, self.stream, self.free, self.left, out, sums)
        out[kernels.WORK, 0], self.work[0] = self.work[0], out[kernels.WORK, -1]
        motion = Motion(out[:1], out[kernels.NOISE, None, :-1], out[kernels.VARIANCE, None, :-1])
        return [motion] if self._experiment.moments else []


class _SortedSplitting(Splitting):
    def __init__(self, experiment: Tasks) -> None:
        self.experiment, simulator = experiment, experiment._simulator
        self.events, self.scale = experiment._per_task, experiment.scales[0]
        self.relaxation, self.seconds = experiment.relaxation / self.events, experiment.seconds * self.events
        service, servers = simulator.system.service, simulator.system.servers
        self.period, each = int(np.gcd.reduce(simulator.sizes)), service.mean / servers
        self.far, self.far_effect = far_table(service, self.relaxation), 1 / servers
        self.jumps = [(np.multiply(simulator.sizes, each, dtype=float), simulator.chances / simulator.batch_mean)]

    def start(self, rng: np.random.Generator) -> Particles:
        return _SortedParticles(self.experiment, rng, 1)


class _SortedParticles(_Sorted, Particles):
    STATE = ("free", "left", "work")

    def draw_far(self, table: Floats) -> None:
        self._rules = self._rules._replace(far=table)

    def step(self, stride: int, strides: int, observed: bool) -> Iterator[Strides | None]:
        out, sums = np.empty((kernels.RATIO + 1, len(self.free) * strides + 1, LANES)), np.zeros((4, LANES))
        out[kernels.RATIO], self._tasks = 1.0, stride
        self._run(out, sums)
        samples = self._experiment._observe(out[:, :-1], sums).samples[0][None] if observed else None
        noise, variance, ratios = (out[field, :-1] for field in (kernels.NOISE, kernels.VARIANCE, kernels.RATIO))
        yield Strides(out[kernels.WORK, 1:], noise, variance, ratios, samples)


class _Heaps(_Servers):
    STATE = ("stream", "free", "leaving", "clocks", "counts")

    def __init__(self, experiment: Tasks, rng: np.random.Generator, tasks: int) -> None:
        super().__init__(experiment, rng, tasks)
        self.leaving = self.free[:, self._system.servers - self._busy * experiment._counted :].copy()
        self.clocks, self.counts = np.zeros(LANES), np.zeros((LANES, 4), np.int64)
        self.counts[:, kernels.PRESENT] = self.leaving.shape[1]

    def _run(self, out: Floats, sums: Floats) -> list[Motion]:
        _require_room(present := int(self.counts[:, kernels.PRESENT].max()))
        needed = min(present + (out.shape[1] - 1) * self._tasks, self._system.room)
        if self._experiment._counted and needed > self.leaving.shape[1]:
            self.leaving = np.pad(self.leaving, ((0, 0), (0, needed + needed // 8 - self.leaving.shape[1])))
        state = self.stream, self.free, self.leaving, self.clocks, self.counts
        kernels.run_heaps(self.rng, self.words, self._rules, self._tasks, *state, out, sums)
        return []


class Delays(Tasks):
    def __init__(self, simulator: Simulator, position: str, fate: str, with_service: bool) -> None:
        system = simulator.system
        sparse = position != "random" or fate == "abandoned"
        super().__init__(simulator, 0 if with_service or system.buffer == 0 else system.servers, sparse=sparse)
        self._position, self._fate, self._with_service = position, fate, with_service
        wait = min(system.service.mean / system.servers, system.patience.mean if system.patience else math.inf)
        self.scales = [system.service.mean if with_service else wait]
        if system.patience is not None and not with_service:
            self.highest = system.patience.high

    def splitting(self, which: Any) -> Splitting | None:
        """In sorted lanes the wait is part of the state. But if it is rare, the number present shows the way to it."""
        simulator = self._simulator
        in_lanes = self._sorted and not simulator.by_events
        if in_lanes and (self._with_service or simulator.rarity(simulator.system.servers) < _RARE_WAIT):
            return _SortedSplitting(self)
        kind, position = station.SOJOURN if self._with_service else station.WAIT, _POSITIONS[self._position]
        return self._at_station(kind, scale=self.scales[0], position=position, fate=self._fate)

    def _observe(self, out: Floats, sums: Floats) -> Rows:
        system, waits, services = self._simulator.system, out[kernels.WAIT], out[kernels.SERVICE]
        values = waits + services if self._with_service else waits
        if self._fate != "admitted" and not system.lossless:
            values = np.where((services < 0) == (self._fate == "abandoned"), values, -1.0)
        if self._position != "random":
            values = np.where(
                out[kernels.PLACE] % 2 if self._position == "first" else out[kernels.PLACE] > 1, values, -1.0
            )
        return Rows([values])


class Prompt(Tasks):
    """The tasks that are sampled, and those of them that are served within a time, as sums."""

    def __init__(self, simulator: Simulator, within: float) -> None:
        super().__init__(simulator)
        self._within = within

    def _observe(self, out: Floats, sums: Floats) -> Rows:
        prompt = (out[kernels.SERVICE] >= 0) & (out[kernels.WAIT] <= self._within * (1 + 1e-10))
        return Rows(sums=np.array([np.full(LANES, len(prompt)), prompt.sum(axis=0) * (1 - self._simulator.excess)]))


class Lengths(Tasks):
    """What arrivals find, which for Poisson ones is the law over time."""

    scales = (None,)

    def __init__(self, simulator: Simulator, measure: str) -> None:
        system = simulator.system
        sparse = measure != "seen_by_tasks" and not system.single
        level = system.servers if measure == "in_queue" and system.buffer != 0 else 0
        super().__init__(simulator, level, counted=True, sparse=sparse)
        self.rare = max(self.rare, self._per_task * simulator.batch_mean / min(system.offered or 1.0, 1.0))
        self._measure, self._servers = measure, system.servers
        if measure != "in_queue":
            spread = math.sqrt(system.offered * simulator.batch_moment(2) / simulator.batch_mean)
            self.floor = int(max(min(system.offered, system.servers - simulator.sizes[-1]) - 12 * spread, 0))
        if measure == "in_service" or system.buffer is not None:
            self.highest = {"in_queue": system.room - system.servers, "in_service": system.servers}.get(
                measure, system.room
            )

    def splitting(self, which: Any) -> Splitting | None:
        if self._measure == "seen_by_tasks" or not self._simulator.system.poisson:
            return None
        return self._at_station(_KINDS[self._measure])

    def _observe(self, out: Floats, sums: Floats) -> Rows:
        found = out[kernels.FOUND]
        if self._measure == "in_queue":
            found = np.maximum(found - self._servers, 0.0)
        elif self._measure == "in_service":
            found = np.minimum(found, self._servers)
        found = np.maximum(found - self.floor, 0.0)
        simulator, system = self._simulator, self._simulator.system
        if self._measure == "seen_by_tasks" and simulator.excess:  # each batch stands for its share of the unseen
            unseen = found if system.whole else np.full(found.shape, float(system.room - self.floor))
            shares = out[kernels.PLACE] % 2 * (simulator.batch_mean * simulator.excess / (1 - simulator.excess))
            return Rows([np.concatenate([found, unseen])], np.concatenate([np.ones(found.shape), shares]))
        return Rows([np.where(out[kernels.PLACE] % 2, found, -1.0) if self._sparse else found])


class OverTime(Lengths):
    """For the streams whose arrivals do not see the averages over time. With no `measure`, the busy share as sums."""

    def __init__(self, simulator: Simulator, measure: str | None) -> None:
        super().__init__(simulator, measure or "in_service")
        system, stream = simulator.system, simulator.stream
        self._kind, self.floor, self.scales = _KINDS.get(measure or "", station.NOTHING), 0, (None,) * bool(measure)  # type: ignore[assignment]
        self._per_event, self.moments = self._event_rate / stream.event_rate, self._order if system.lossless else 0
        self.seconds = 8e-9 * (1 / self._per_event + math.log2(4 * system.servers) / 2)
        if stream.gap.var == math.inf:
            self.doubt = _ENDLESS_GAPS

    def stride(self, most: float, controlled: bool) -> float:
        cheapest = self._per_event * (16 + self._servers / 4)
        wanted = min(worthwhile_stride(self.relaxation, controlled, cheapest), most)
        return self._per_event * max(int(wanted / self._per_event), 1)

    def start(self, rng: np.random.Generator, stride: float, controlled: bool) -> Lanes:
        sums = None if self.scales else (station.TIME, station.BUSY)
        return StationLanes(self._simulator.station, rng, round(stride / self._per_event), self._kind, sums, controlled)

    def splitting(self, which: Any) -> Splitting | None:
        return self._at_station(self._kind) if self.scales else None


class Busy(Lengths):
    """The batches that arrive, and the share of the servers that they find at work, as sums."""

    scales = ()  # type: ignore[assignment]

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator, "in_service")

    def _observe(self, out: Floats, sums: Floats) -> Rows:
        seen = out[kernels.PLACE] % 2
        busy = np.minimum(out[kernels.FOUND], self._servers) / self._servers
        return Rows(sums=np.array([seen.sum(axis=0), (seen * busy).sum(axis=0)]))
