"""The priority rule as experiments and sample paths. An event is the arrival of a batch."""

import math
from typing import Any, ClassVar

import numpy as np

from fastq.errors import TooLargeError, is_stable
from fastq.laws.positions import POSITIONS
from fastq.laws.streams import NO_STREAM
from fastq.models.priority.system import System
from fastq.simulation.classes import BusyPeriods, Classes, ClassExperiment, ClassLanes
from fastq.simulation.durations import time_left, two_spreads
from fastq.simulation.experiment import Lanes
from fastq.simulation.paths import PathRequest
from fastq.simulation.rarity import Rarity
from fastq.simulation.station import NO_LIMIT
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import priorities as kernels
from fastq_kernels.simulation.station import COLUMNS, NOTHING, WAIT
from fastq_kernels.vectors import LANES

MOST_PLACES = 2**23
"""In all the lines of one replication."""
_FELT = 0.005
"""An idle share below this changes an urgent class by less than the default precision."""


def _classes(system: System, seen: int, followed: int) -> Classes:
    """The first `seen` classes. An overloaded one is never empty, so it needs no arrivals, and hides those after it."""
    fed = [each.stream for each, spare in zip(system.classes[:seen], system.spares[1:]) if is_stable(spare)]
    streams = [*fed, NO_STREAM][:seen]
    return Classes(streams, [each.service.law for each in system.classes[: len(streams)]], followed)


def busy_periods(system: System) -> BusyPeriods:
    classes = _classes(system, len(system.classes), len(system.classes))
    moves = [(np.array([[k, k]]), np.ones(1)) for k in range(len(system.classes))]
    return BusyPeriods(classes, system.spares[-1], classes.laws, moves, None)


class Priorities(ClassExperiment):
    """One `kind` of record of class k, or of all. With NOTHING, the time and the busy share of it."""

    def __init__(self, system: System, kind: int, k: int | None, position: str = "random") -> None:
        first, last = (0, len(system.classes) - 1) if k is None else (k, k)
        self.system, self.kind = system, kind
        self.classes = classes = _classes(system, last + 1 if system.preemptive else len(system.classes), last + 1)
        super().__init__(classes, system.servers, system.spares[last + 1])
        self.rule = classes.rule(
            classes.laws,
            classes.owners,
            servers=system.servers,
            preemptive=system.preemptive,
            kept=last + 1,
            first=first,
            last=last,
            position=POSITIONS.index(position),
        )
        self.two_starts = system.servers > 1
        if kind != NOTHING:
            self.scales = [min((law.mean for law in classes.laws if law.mean), default=1.0) if kind >= WAIT else None]
        if observed := math.fsum(each.total for each in classes.streams[first : last + 1]):
            self.rare = max(self.rare, classes.rate / observed)
        if kind == WAIT and any(system.loads):
            self.scarce = self.relaxation
        self.backlog = 0.0
        """The mean number that the last class starts with."""
        if system.blockers(last) and is_stable(idle := system.spares[-1]):
            self._allow_for_later_classes(idle)

    def _allow_for_later_classes(self, idle: float) -> None:
        """They matter only through whether they keep the servers busy, which near load 1 they nearly always do."""
        system = self.system
        whole = _classes(system, len(system.classes), len(system.classes))
        if idle > _FELT:
            self.relaxation = whole.relaxation(system.servers, idle)
        else:
            self.backlog = whole.variance / (2 * system.servers * idle)
            slow = np.array([whole.relaxation(system.servers, idle)]), np.array([idle * math.sqrt(system.servers)])
            self.rarities = [*self.rarities, Rarity(*slow)]

    def start(self, rng: np.random.Generator, stride: int, controlled: bool) -> Lanes:
        lanes = _Lanes(self.rule, rng, stride, self.kind)
        system, laws = self.system, self.classes.laws
        if not is_stable(system.spares[len(laws)]):
            lanes.places[:, -1, kernels.TAIL] = NO_LIMIT
        elif self.backlog:
            last = max(k for k, load in enumerate(system.loads) if load)
            lanes.places[:, last, kernels.TAIL] = rng.exponential(self.backlog / laws[last].mean, LANES)
        if system.servers > 1:
            lanes.scatter([(law, int(system.throughput(k) * law.mean)) for k, law in enumerate(laws)])
        return lanes


class _Lanes(ClassLanes):
    STATE: ClassVar[tuple[str, ...]] = (*ClassLanes.STATE, "places", "lines", "busy")

    def __init__(self, rule: kernels.Rule, rng: np.random.Generator, stride: int, kind: int) -> None:
        super().__init__(rule, rng, stride)
        self._kind, self.times, self.path = kind, np.empty(0), np.empty((0, 0), np.int64)
        self.places = np.zeros((LANES, len(rule.services), 3), np.int64)
        self.busy = np.zeros((LANES, rule.servers, COLUMNS))
        # Without delays to record, a line holds only the displaced tasks.
        self.lines = [self._empty_lines(1 << (rule.servers * rule.preemptive + 4).bit_length()) for _ in range(LANES)]
        self.clocks[:, kernels.NEXT] = -1.0

    def _empty_lines(self, length: int) -> Floats:
        if self.rule.kept * length > MOST_PLACES:
            raise TooLargeError(f"The simulated lines hold at most {MOST_PLACES:,} tasks. Count in larger units.")
        return np.tile([kernels.UNTAGGED, kernels.FRESH], (self.rule.kept, length, 1))

    def scatter(self, at_work: list[tuple[Any, int]]) -> None:
        """Start so many services of each class, at independent points in the even lanes, and spread in the odd."""
        working = 0
        for k, (law, count) in enumerate(at_work):
            count = min(count, self.rule.servers - working)
            own = self.busy[:, working : working + count]
            own[..., 0], own[..., 1] = time_left(law, two_spreads(self.rng, count)), k
            own[..., 2], own[..., 3] = kernels.UNTAGGED, np.arange(-count, 0)
            self.places[:, k, kernels.SERVING], working = count, working + count
        order = self.busy[:, :working, :1].argsort(axis=1)
        self.busy[:, :working] = np.take_along_axis(self.busy[:, :working], order, 1)
        self.counts[:, kernels.WORKING] = working

    def _run(self, lane: int, records: Floats, motion: Floats) -> int:
        counts, places, lines = self.counts[lane], self.places[lane], self.lines[lane]
        if counts[kernels.NEEDED] >= lines.shape[1]:
            self.lines[lane] = self._empty_lines(1 << int(counts[kernels.NEEDED]).bit_length())
            for old, new, (head, tail, _) in zip(lines, self.lines[lane], places):
                new[np.arange(head, tail) % len(new)] = old[np.arange(head, tail) % len(old)]
        own = counts, self.clocks[lane], places, self.lines[lane], self.busy[lane], self.times, self.path
        return kernels.advance(self.rng, self.draws, self.rule, *own, self._stride, self._kind, records, lane, motion)

    def _sums(self) -> Floats | None:
        time, busy = self.clocks[:, kernels.TIME], self.clocks[:, kernels.BUSY]
        return np.array([time, busy / self.rule.servers]) if self._kind == NOTHING else None


def paths(system: System, request: PathRequest, initial: Ints) -> Ints:
    count = len(system.classes)
    classes = Classes([each.stream for each in system.classes], [each.service.law for each in system.classes], 0)
    request.require_affordable(float(classes.rates @ classes.sizes))
    rest = {"servers": system.servers, "preemptive": system.preemptive, "kept": count, "last": count - 1}
    rule = classes.rule(classes.laws, classes.owners, **rest)

    def fill(rng: np.random.Generator, share: Ints) -> Job[None]:
        lanes, times = _Lanes(rule, rng, NO_LIMIT, NOTHING), request.times
        lanes.times, records, motion = times, np.empty((2, 1)), np.empty((3, len(times) + 1, 1))
        counts, clocks, places = lanes.counts[0], lanes.clocks[0], lanes.places[0]
        for lanes.path in share:
            counts[:], clocks[:], places[:], lanes.lines[0][..., 1] = 0, 0.0, 0, kernels.FRESH
            counts[kernels.LEFT], counts[kernels.ROW], clocks[kernels.NEXT] = NO_LIMIT, times[0] == 0, -1.0
            places[:, kernels.TAIL] = lanes.path[0] = initial
            while counts[kernels.ROW] < len(times):
                lanes._run(0, records, motion)
                yield

    return request.run(fill, np.empty((request.replications, len(request.times), count), np.int64))
