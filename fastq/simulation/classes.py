"""Poisson batches of several classes, simulated by events: what the experiments on them share, and busy periods."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from fastq.laws import DurationLaw, Stream
from fastq.laws.durations import AtomDuration, GammaDuration
from fastq.simulation.arrivals import alias_table
from fastq.simulation.durations import drawn_stream, duration_table
from fastq.simulation.experiment import BOUNDLESS, Experiment, Lanes, Motion, Rows, finite_order, worthwhile_stride
from fastq.simulation.rarity import coarse_atoms, large_values
from fastq.simulation.station import RECORDS, new_draws
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import priorities as kernels
from fastq_kernels.vectors import LANES

_GRID = 1e9
"""Steps in the shortest mean service: far above the clock's rounding, and far below any precision."""


class Classes:
    """The merged stream, and its services. The controls follow the work of the first `followed` classes."""

    def __init__(self, streams: Sequence[Stream], laws: Sequence[DurationLaw], followed: int) -> None:
        self.streams, self.laws, self.followed = [drawn_stream(each) for each in streams], laws, followed
        self.sizes = np.concatenate([each.sizes for each in self.streams])
        self.owners = np.repeat(np.arange(len(laws)), [len(each.sizes) for each in self.streams])
        self.rates = np.concatenate([each.rates for each in self.streams])
        self.rate = float(self.rates.sum())
        self.services = np.array([(law.mean, min(law.var, 1e4 * law.mean**2)) for law in laws])
        self.services[followed:] = 0.0
        self.works = self.sizes * self.services[self.owners, 0]
        self.drift = float(self.rates @ self.works)
        self.variance = float(self.rates @ (self.works**2 + self.sizes * self.services[self.owners, 1]))

    def rule(self, laws: Sequence[DurationLaw], owners: Ints, **rest: Any) -> kernels.Rule:
        """`laws` are those of the table, and `owners` what the kernel is told of each kind of batch."""
        if self.rate:
            kinds = [(np.arange(len(self.rates)), self.rates)], np.column_stack([self.sizes, owners])
        else:
            kinds = [(np.zeros(1, np.int64), np.ones(1))], np.zeros((1, 2), np.int64)
        means = [law.mean for law in laws if law.mean]
        has_atoms = any(isinstance(part, AtomDuration) for law in laws for _, part in law.parts)
        given: dict[str, Any] = {
            "table": duration_table([*laws, GammaDuration(1, 1 / (self.rate or 1e-300))]),
            "services": self.services,
            "drift": self.drift,
            "variance": self.rate and float(self.rates @ self.works**2) / self.rate,
            "grid": _GRID / 10.0 ** math.floor(math.log10(min(means))) if has_atoms and means else 0.0,
        }
        given |= dict(zip(("events", "shift"), alias_table(*kinds)))
        given |= {"servers": 1, "preemptive": False, "first": 0, "position": 0}
        return kernels.Rule(**(given | rest))

    def relaxation(self, servers: int, spare: float) -> float:
        """In batches: the work must diffuse over its range, and a long batch or service must clear."""
        drift = servers * spare
        clearing = float(self.rates @ self.works**3) / self.variance if self.variance else 0.0
        serving = max(law.mean + (law.mean and min(law.var, 1e4 * law.mean**2) / law.mean) for law in self.laws)
        return max(self.rate * (self.variance / drift**2 + clearing / drift + serving), 4.0)


class ClassExperiment(Experiment):
    """An event is the arrival of a batch."""

    def __init__(self, classes: Classes, servers: int, spare: float) -> None:
        self._servers, self.relaxation, rarities = servers, classes.relaxation(servers, spare), []
        self.seconds = 2e-8 * (1 + float(classes.rates @ classes.sizes) / (classes.rate or 1.0))
        for stream, law in zip(classes.streams, classes.laws):
            if stream.task_rate and law.mean:
                self.moments = min(self.moments, finite_order(law.moment))
                own = min(law.var, 1e4 * law.mean**2) * stream.task_rate + law.mean**2 * stream.square_rate
                share = min(own / (classes.variance or own), 1.0)
                second, fourth = (float(stream.rates @ stream.sizes.astype(float) ** n) for n in (2, 4))
                peaks = law.moment(4) / law.moment(2) ** 2 if self.moments >= 4 else 1.0
                self.rare = max(self.rare, share**2 * classes.rate * max(fourth / second**2, peaks / stream.task_rate))
                rarities.append(large_values(stream.sizes, stream.rates, classes.rate / stream.total, share, share))
                rarities.append(large_values(*coarse_atoms(law), classes.rate / stream.task_rate, share, share))
        self.rarities, self.doubt = rarities, BOUNDLESS if self.moments < 2 else ""

    def stride(self, most: float, controlled: bool) -> float:
        return max(int(min(worthwhile_stride(self.relaxation, controlled, 16 + self._servers / 4), most)), 1)


class ClassLanes(Lanes):
    STATE: ClassVar[tuple[str, ...]] = ("counts", "clocks", "works")

    def __init__(self, rule: kernels.Rule, rng: np.random.Generator, stride: int) -> None:
        super().__init__(rng)
        self.rule, self._stride, self.works = rule, stride, np.zeros(LANES)
        self.counts = np.zeros((LANES, kernels.TASKS + 1), np.int64)
        self.clocks = np.zeros((LANES, kernels.BUSY + 1))
        self.counts[:, kernels.LEFT] = stride

    def _seed(self, rng: np.random.Generator) -> None:
        super()._seed(rng)
        self.draws = new_draws(self.words)

    @abstractmethod
    def _run(self, lane: int, records: Floats, motion: Floats) -> int:
        """One call of the kernel."""

    def _sums(self) -> Floats | None:
        return None

    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        motion, records = np.empty((3, rows + 1, LANES)), np.empty((2, RECORDS))
        self.counts[:, kernels.ROW], self.clocks[:, kernels.TIME :] = 0, 0.0
        for lane in range(LANES):
            while self.counts[lane, kernels.ROW] < rows:
                made = self._run(lane, records, motion)
                yield Rows([records[0, :made, None]], records[1, :made, None], lane=lane) if made else Rows()
        motion[0, 0], self.works[:] = self.works, motion[0, -1]
        yield Rows(sums=self._sums(), motions=[Motion(motion[:1], motion[1:2, :-1], motion[2:, :-1])])


class BusyPeriods(ClassExperiment):
    """Of one server whose services follow a chain of states.

    `moves[state]` has rows of (law, next state), and their chances. With `opening`, the states are types, and so many
    more follow for the service that opens a period. Without it they are the classes.
    """

    def __init__(
        self,
        classes: Classes,
        spare: float,
        laws: Sequence[DurationLaw],
        moves: Sequence[tuple[Any, Any]],
        opening: int | None,
    ) -> None:
        super().__init__(classes, 1, spare)
        self.scales = [min((law.mean for law in laws if law.mean), default=1.0)]
        # Much of the mean is in periods as long as the relaxation, so the spread is known only after many of those.
        self.rare, self.fewest = max(self.rare, self.relaxation), 1000 * self.relaxation
        moments = np.array([(law.mean, min(law.moment(2), 1e4 * law.mean**2)) for law in laws])
        means, squares = np.array([chances @ moments[rows[:, 0]] for rows, chances in moves]).T
        services = np.vstack([np.column_stack([means, squares - means**2]), classes.services[:1]])
        owners = classes.owners if opening is None else classes.owners - 1
        self.rule = classes.rule(laws, owners, services=services, kept=opening or 0, last=len(laws))
        starts = np.cumsum([0, *(len(chances) for _, chances in moves)])
        choices = [(start + np.arange(len(chances)), chances) for start, (_, chances) in zip(starts, moves)]
        self.moves = alias_table(choices, np.concatenate([rows for rows, _ in moves]))

    def start(self, rng: np.random.Generator, stride: int, controlled: bool) -> Lanes:
        return _BusyLanes(self, rng, stride)


class _BusyLanes(ClassLanes):
    def __init__(self, experiment: BusyPeriods, rng: np.random.Generator, stride: int) -> None:
        super().__init__(experiment.rule, rng, stride)
        self._moves, self.clocks[:, kernels.NOW] = experiment.moves, -math.inf  # no period has begun

    def _run(self, lane: int, records: Floats, motion: Floats) -> int:
        (moves, shift), own = self._moves, (self.counts[lane], self.clocks[lane], self._stride)
        return kernels.advance_busy_periods(self.rng, self.draws, self.rule, moves, shift, *own, records, lane, motion)
