"""A stream of batches as the kernels take it: the gap before a batch and its size are laws of a duration table."""

from typing import NamedTuple

import numpy as np

from fastq.laws.correlated import PhasedStream
from fastq.laws.durations import DurationLaw, GammaDuration
from fastq.simulation.durations import Atoms
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation.durations import alias_cuts

_NEVER = 1e300


class DrawnArrivals(NamedTuple):
    gap: DurationLaw
    sizes: Ints
    chances: Floats

    @classmethod
    def poisson(cls, rate: float, sizes: Ints, chances: Floats) -> "DrawnArrivals":
        return cls(GammaDuration(1, 1 / rate if rate else _NEVER), sizes, chances)

    @property
    def size(self) -> Atoms:
        return self.sizes, self.chances

    @property
    def is_batched(self) -> bool:
        return bool(self.sizes[-1] > 1)

    @property
    def pace(self) -> float:
        """One over the rate of tasks."""
        return self.gap.mean / float(self.chances @ self.sizes)

    @property
    def noise_variance(self) -> float:
        """Of `pace` times a batch's size, less the gap before it. The controls need it."""
        deviations = self.sizes - float(self.chances @ self.sizes)
        return float(self.chances @ deviations**2) * self.pace * self.pace + self.gap.var


class CodedStream(NamedTuple):
    """Any stream, for a station. An event brings some tasks, or none, and may change the phase."""

    gap: DurationLaw
    """Before an event, in units of the mean gap of the phase."""
    choices: list[Atoms]
    """For each phase, the chances of the events."""
    events: Ints
    """The tasks that each brings, and the phase that it enters."""
    moments: Floats
    """For each phase: the mean gap, the variance that an event adds to the work, and the surplus of tasks to come."""
    shares: Floats
    """Of the time in each phase."""
    task_rate: float

    @classmethod
    def of_phases(cls, stream: PhasedStream) -> "CodedStream":
        source, tasks, target, rates = stream.events
        chances, due = rates / stream.leaving[source], stream.task_rate / stream.leaving
        jumps = tasks + stream.surplus[target] - stream.surplus[source] - due[source]
        moments = np.column_stack(
            [1 / stream.leaving, np.bincount(source, chances * jumps**2) + due**2, stream.surplus]
        )
        choices = [(np.flatnonzero(source == phase), chances[source == phase]) for phase in range(stream.phases)]
        events = np.column_stack([tasks, target])
        return cls(GammaDuration(1, 1.0), choices, events, moments, stream.shares, stream.task_rate)

    @classmethod
    def of_renewals(cls, arrivals: DrawnArrivals) -> "CodedStream":
        sizes, pace = arrivals.sizes, arrivals.pace
        variance = arrivals.noise_variance / pace / pace if arrivals.gap.mean < _NEVER else 0.0
        events, moments = np.column_stack([sizes, 0 * sizes]), np.array([[1.0, variance, 0.0]])
        return cls(arrivals.gap, [(np.arange(len(sizes)), arrivals.chances)], events, moments, np.ones(1), 1 / pace)

    def alias_table(self) -> tuple[Ints, int]:
        """`events` and `shift`, as the station's kernel has them."""
        bits = (max(len(chances) for _, chances in self.choices) - 1).bit_length()
        table, columns = np.empty((len(self.choices), 2**bits, 5), np.int64), np.arange(2**bits)
        for own, (events, chances) in zip(table, self.choices):
            cuts, others = np.zeros(2**bits), np.empty(2**bits)
            cuts[: len(chances)] = chances * (2**bits / chances.sum())
            alias_cuts(cuts, others)
            events = np.pad(events, (0, 2**bits - len(events)), "edge")
            own[:, :2], own[:, 2:4] = self.events[events], self.events[events[others.astype(int)]]
            own[:, 4] = (columns << 62 - bits) + (cuts.clip(0, 1) * 2.0 ** (62 - bits)).astype(np.int64)
        return table, 62 - bits

    @property
    def event_rate(self) -> float:
        return float(self.shares @ (1 / self.moments[:, 0])) / self.gap.mean

    def phases(self, rng: np.random.Generator, count: int) -> Ints:
        """At random instants."""
        return rng.choice(len(self.shares), count, p=self.shares)

    def groups(self) -> tuple[Floats, Floats]:
        """The rising sizes that an event brings, and their chances."""
        visits = self.shares / self.moments[:, 0]
        chances = np.concatenate([share * own for share, (_, own) in zip(visits / visits.sum(), self.choices)])
        order = np.argsort(self.events[:, 0], kind="stable")
        return self.events[order, 0].astype(float), chances[order]
