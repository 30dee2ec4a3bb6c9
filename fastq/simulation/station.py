"""A station simulated by events: the experiments, particles and paths of every family that can be stated as one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastq._value import lazy
from fastq.errors import TooLargeError
from fastq.laws import DurationLaw
from fastq.laws.durations import is_exponential
from fastq.simulation.arrivals import TIE_BREAK, CodedStream, alias_table
from fastq.simulation.durations import duration_table, time_left, two_spreads
from fastq.simulation.experiment import Copyable, Lanes, Motion, Rows
from fastq.simulation.paths import PathRequest
from fastq.simulation.rarity import coarse_atoms
from fastq.simulation.splitting import NO_FAR_DRAWS, Particles, Splitting, Strides, far_table
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.simulation import station as kernels
from fastq_kernels.simulation.station_particles import Question, States, advance_particles, redraw_services
from fastq_kernels.vectors import LANES

NO_LIMIT = 2**62
MOST_PLACES = 2**22
"""In the line of one replication: groups, or tasks if they have a patience."""

RECORDS = 2**14
_WAITS_IN_A_STRIDE = 2  # a stride is a fraction of a relaxation time, so more would say little that is new


@dataclass(frozen=True)
class Station:
    """`laws[law_of[n]]` serves a batch of n, and law 0 a full one. The rest is as in the kernel's `Rule`."""

    stream: CodedStream
    laws: Sequence[DurationLaw]
    law_of: Ints
    servers: int = 1
    threshold: int = 1
    timeout: float = math.inf
    buffer: int = NO_LIMIT
    room: int = NO_LIMIT
    whole: bool = False
    patience: DurationLaw | None = None

    @property
    def capacity(self) -> int:
        return len(self.law_of) - 1

    @property
    def drain(self) -> float:
        return self.capacity / self.laws[0].mean if self.laws[0].mean else 0.0

    @lazy
    def rule(self) -> kernels.Rule:
        stream, coded = self.stream, [*self.laws, self.stream.gap]
        events, shift = alias_table(stream.choices, stream.events)
        services = [(law.mean, min(law.var, 1e100) * self.drain**2, law.low < law.high) for law in self.laws]
        return kernels.Rule(
            *(self.capacity, self.threshold, float(self.timeout), self.buffer, self.room, self.whole, self.servers),
            position=kernels.ANY,
            patience=-1 if self.patience is None else len(coded),
            gap=len(coded) - 1,
            law_of=self.law_of,
            table=duration_table(coded if self.patience is None else [*coded, self.patience]),
            far=NO_FAR_DRAWS,
            events=events,
            shift=shift,
            moments=stream.moments,
            services=np.array(services, float),
            task_rate=stream.task_rate,
            drain=self.drain,
            spacing=1.0,
        )

    def paths(self, request: PathRequest, initial: int) -> Ints:
        times = request.times * TIE_BREAK**2 if self.stream.has_ties else request.times

        def fill(rng: np.random.Generator, share: Ints) -> Job[None]:
            state, phases = _State(self, rng, ()), self.stream.phases(rng, len(share))
            state.counts[kernels.ROW] = -1
            while state.counts[kernels.ROW] < share.size:
                state.make_room(self.patience is not None)
                kernels.fill_paths(rng, state.draws, self.rule, *state.arrays, initial, phases, times, share)
                yield

        return request.run(fill, np.empty((request.replications, len(request.times)), np.int64))


def new_draws(words: Words) -> kernels.Draws:
    """With every number used up, so that the kernel starts by drawing more."""
    gaps, (bits, scratch) = np.empty((kernels.BLOCK, LANES)), np.empty((2, 4 * kernels.BLOCK, LANES), np.int32)
    return kernels.Draws(words, gaps, bits, scratch, np.array([gaps.size, bits.size // 2]))


class _State(Copyable):
    """The arrays of empty stations, each with these leading axes."""

    STATE: ClassVar[tuple[str, ...]] = ("counts", "clocks", "line", "busy", "deadlines")

    def __init__(self, station: Station, rng: np.random.Generator, shape: tuple[int, ...]) -> None:
        super().__init__(rng)
        self._station, places = station, 1 << (station.threshold + 2).bit_length() if station.timeout < math.inf else 4
        self.counts, self.clocks = np.zeros((*shape, kernels.TAG + 1), np.int64), np.zeros((*shape, kernels.WEIGHT + 1))
        self.line, self.busy = np.zeros((*shape, places, 2)), np.zeros((*shape, station.servers, kernels.COLUMNS))
        self.deadlines = np.zeros((*shape, 0 if station.patience is None else 2 * places, kernels.COLUMNS))
        self.counts[..., kernels.TAG], self.clocks[..., kernels.NEXT] = kernels.UNTAGGED, -1.0
        self.counts[..., kernels.PHASE] = station.stream.phases(rng, math.prod(shape)).reshape(shape)

    def _seed(self, rng: np.random.Generator) -> None:
        super()._seed(rng)
        self.draws = new_draws(self.words)

    @property
    def arrays(self) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        return self.counts, self.clocks, self.line, self.busy, self.deadlines

    def make_room(self, keeps: bool) -> None:
        """If the line `keeps` every group, and one is full. Each place of the longer ring still holds its own."""
        places = self.line.shape[-2]
        if keeps and (self.counts[..., kernels.NEWEST] - self.counts[..., kernels.OLDEST]).max() >= places - 1:
            if places >= MOST_PLACES:
                raise TooLargeError(f"A simulated line holds at most {MOST_PLACES:,} tasks. Count in larger units.")
            self.line, self.deadlines = (np.concatenate([each] * 2, axis=-2) for each in (self.line, self.deadlines))

    def scatter(self) -> None:
        """Start the lanes in two ways, so that a start that is not forgotten shows.

        Even lanes have as few servers at work as could keep up, at independent points of their services. Odd lanes
        have as many as full batches need, evenly spread; and if the service depends on the size, they are all at
        work and a full batch waits.
        """
        station, rng = self._station, self.rng
        servers, capacity, by_size = station.servers, station.capacity, len(station.laws) > 1
        sizes = np.arange(capacity if station.timeout == math.inf and not by_size else 1, capacity + 1)
        sizes = sizes[sizes >= station.threshold] if station.timeout == math.inf else sizes
        efforts = np.array([law.mean for law in station.laws])[station.law_of[sizes]] / sizes
        for odd, place in enumerate((int(efforts.argmin()), -1)):
            size, needed = int(sizes[place]), station.stream.task_rate * efforts[place]
            working = servers if odd and by_size else int(min(needed, servers)) if servers > 1 else 0
            counts, busy = self.counts[..., odd::2, :], self.busy[..., odd::2, :working, :]
            left = time_left(station.laws[station.law_of[size]], two_spreads(rng, working)[odd::2])
            busy[..., 0], busy[..., 2], busy[..., 4] = left, -math.inf, left
            busy[..., 1], counts[..., kernels.WORKING], counts[..., kernels.IN_SERVICE] = size, working, working * size
        if by_size and (waiting := min(capacity, station.buffer)):
            self.counts[..., 1::2, [kernels.QUEUED, kernels.ENTERED, kernels.NEWEST]] = waiting, waiting, 1
            self.line[..., 1::2, 0, 1] = waiting


class StationLanes(_State, Lanes):
    """One `kind` of record; or with NOTHING, two of a lane's `sums`."""

    STATE = (*_State.STATE, "works")

    def __init__(
        self,
        station: Station,
        rng: np.random.Generator,
        stride: int,
        kind: int,
        sums: tuple[int, int] | None,
        controlled: bool,
    ) -> None:
        super().__init__(station, rng, (LANES,))
        self._stride, self._kind, self._sums, self.works = stride, kind, sums, np.zeros(LANES)
        self._controlled = controlled
        tasks = stride * station.stream.task_rate / station.stream.event_rate
        self._rule = station.rule._replace(spacing=max(tasks / _WAITS_IN_A_STRIDE, 1.0))
        self.scatter()

    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        rule, kind, counts = self._rule, self._kind, self.counts
        rows, stride = (rows, self._stride) if self._controlled else (1, rows * self._stride)
        motion, records = np.empty((3, rows + 1, LANES)), np.empty((2, RECORDS + rule.capacity + 1))
        counts[:, kernels.ROW], self.clocks[:, kernels.TIME :] = 0, 0.0
        for lane in range(LANES):
            while counts[lane, kernels.ROW] < rows:
                own = counts[lane], self.clocks[lane], self.line[lane], self.busy[lane], self.deadlines[lane]
                made = kernels.advance(self.rng, self.draws, rule, *own, stride, kind, records, lane, motion)
                yield Rows([records[0, :made, None]], records[1, :made, None], lane=lane) if made else Rows()
                if counts[lane, kernels.ROW] < rows and made < RECORDS:
                    self.make_room(kind >= kernels.WAIT or rule.patience >= 0)
        motion[0, 0], self.works[:] = self.works, motion[0, -1]
        self.clocks[:, kernels.BUSY] /= rule.servers
        sums = None if self._sums is None else self.clocks[:, self._sums].T.copy()
        yield Rows(sums=sums, motions=[Motion(motion[:1], motion[1:2, :-1], motion[2:, :-1])])


class StationSplitting(Splitting):
    """A step is an event of the stream, and `events` of the family's own."""

    def __init__(
        self,
        station: Station,
        kind: int,
        relaxation: float,
        events: float = 1.0,
        *,
        scale: float | None = None,
        share: tuple[int, int] = (0, 0),
        position: int = kernels.ANY,
        fate: str = "served",
    ) -> None:
        """`share` has the denominator and the numerator among the kernel's sums, if `kind` is NOTHING."""
        self.station, self.position, self.scale, self.events = station, position, scale, events
        stream, servers = station.stream, station.servers
        self.relaxation, self.grain, self.copy_seconds = relaxation / events, 1.0, 5e-8
        tasks = stream.task_rate / stream.event_rate
        self.seconds = (8e-9 + 8e-9 * tasks / station.capacity * math.log2(4 * servers)) * (1 + (kind >= kernels.WAIT))
        # Where servers are often free or the line is short, the services' lengths say little about who waits.
        offered = stream.task_rate / station.drain if station.drain else 0.0
        short = min(station.buffer, station.room - servers) < servers * station.capacity
        by_count = servers > 1 and (short or offered + 2 * math.sqrt(servers) < servers)
        leaving = station.drain if station.capacity == 1 and is_exponential(station.laws[0]) else 0.0
        self.question = Question(kind, share[1], share[0], fate != "abandoned", fate != "served", by_count, leaving)
        if by_count:  # the services are drawn again at each split, and the number present soon forgets
            self.relaxation, self.copy_seconds, self.motion = self.relaxation / 2, 5e-8 + 2e-8 * servers, 2.0
        self.jumps = [stream.groups()]
        if not by_count or kind == kernels.SOJOURN or (kind == kernels.WAIT and not leaving):
            self.far = far_table(station.laws[0], self.relaxation * tasks / station.capacity)
            self.far_effect = station.drain
        if len(station.laws) > 1:  # only a full batch has far draws
            values, chances = coarse_atoms(max(station.laws[1:], key=lambda law: law.var))
            self.jumps.append((values * station.drain / servers, chances * min(tasks, 1.0) / relaxation))

    def start(self, rng: np.random.Generator) -> Particles:
        return _StationParticles(self, rng)


class _StationParticles(_State, Particles):
    LANE_AXIS = 1

    def __init__(self, splitting: StationSplitting, rng: np.random.Generator) -> None:
        station, self._question = splitting.station, splitting.question
        super().__init__(station, rng, (1, LANES))
        self._rule = station.rule._replace(position=splitting.position)
        if self._question.by_count:  # a service's length moves the work, but not the number present
            self._rule = self._rule._replace(drain=0.0, services=self._rule.services * [1, 0, 1])
        self.scatter()

    def draw_far(self, table: Floats) -> None:
        self._rule = self._rule._replace(far=table)

    def step(self, stride: int, strides: int, observed: bool) -> Iterator[Strides | None]:
        question = self._question if observed else self._question._replace(kind=kernels.NOTHING)
        copies, first = len(self.counts), 0
        rows, blocks = copies * (1 if question.kind >= kernels.WAIT else strides), 1 + (not question.kind)
        out, samples = np.empty((4, copies * strides, LANES)), np.empty((2, blocks, rows, LANES))
        while first < copies * LANES:
            self.make_room(self._rule.patience >= 0)
            given = self.rng, self.draws, self._rule, self._states(), self._spare(), question, stride
            first = advance_particles(*given, first, out, samples)
            yield None
        yield Strides(out[0], out[1], out[2], out[3], samples[0], samples[1])

    def inherit(self, parents: Ints) -> None:
        """The number present does not show how long its services have left, so copies must not share that."""
        super().inherit(parents)
        if self._question.by_count:
            if self._rule.far is not NO_FAR_DRAWS:  # then a weight betrays its services, so survivors are redrawn too
                parents = np.full_like(parents, -1)
            redraw_services(self.rng, self.words, self._rule.table, self._rule.law_of, parents, self._states())

    def _states(self) -> States:
        flat: list[Any] = [each.reshape(len(each) * LANES, *each.shape[2:]) for each in self.arrays]
        return States(*flat)

    def _spare(self) -> States:
        """One more state, whose line can take all of a further group."""
        places = self.line.shape[-2]
        if self._rule.patience >= 0:
            places = (
                1
                << int(places + min(self._station.stream.events[:, 0].max(), self._rule.room, MOST_PLACES)).bit_length()
            )
        line, deadlines = (
            np.empty((1, places, 2)),
            np.empty((1, 2 * places if self._rule.patience >= 0 else 0, kernels.COLUMNS)),
        )
        return States(self.counts[0, :1].copy(), self.clocks[0, :1].copy(), line, self.busy[0, :1].copy(), deadlines)
