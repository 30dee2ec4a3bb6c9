"""A stream of batches as the kernels take it: the gap before a batch and its size are laws of a duration table."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastq.laws.correlated import PhasedStream
from fastq.laws.durations import AtomDuration, DurationLaw, GammaDuration, affine
from fastq.laws.renewal import RenewalStream
from fastq.laws.streams import Stream
from fastq.simulation.durations import Atoms, drawn_stream
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation.durations import alias_cuts

TIE_BREAK = 1 + 1e-9
"""Gaps with atoms are drawn this much longer, so that no rounding puts an arrival before a departure at its instant."""
_NEVER = 1e300


class DrawnArrivals(NamedTuple):
    gap: DurationLaw
    sizes: Ints
    chances: Floats

    @classmethod
    def poisson(cls, rate: float, sizes: Ints, chances: Floats) -> "DrawnArrivals":
        return cls(GammaDuration(1, 1 / rate if rate else _NEVER), sizes, chances)

    @classmethod
    def of_renewals(cls, stream: RenewalStream, batches: Stream) -> "DrawnArrivals":
        """`batches` has the sizes from 1 on, as they are to be drawn."""
        gap, filled = stream.gap, stream.batch.chance_above_zero
        if any(isinstance(part, AtomDuration) for _, part in gap.parts):
            gap = affine(gap, 0.0, TIE_BREAK)
        sizes, chances = batches.sizes, batches.rates / batches.total * filled
        return (
            cls(gap, sizes, chances) if filled == 1 else cls(gap, np.append(0, sizes), np.append(1 - filled, chances))
        )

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
        """Of `pace` times a batch's size, less its gap. The controls need it, and are off if it is infinite."""
        deviations = self.sizes - float(self.chances @ self.sizes)
        gap = self.gap.var if self.gap.var < math.inf else 1e3 * self.gap.mean * self.gap.mean
        return float(self.chances @ deviations**2) * self.pace * self.pace + gap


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
    def of(cls, stream: PhasedStream | RenewalStream) -> "CodedStream":
        if isinstance(stream, PhasedStream):
            return cls.of_phases(stream)
        return cls.of_renewals(DrawnArrivals.of_renewals(stream, drawn_stream(stream.as_poisson())))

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

    @property
    def event_rate(self) -> float:
        return float(self.shares @ (1 / self.moments[:, 0])) / self.gap.mean

    @property
    def bounded_variance(self) -> float:
        """Of the tasks in unit time. For time scales it must be neither 0 nor infinite."""
        variance = float(self.shares @ (self.moments[:, 1] / self.moments[:, 0])) / self.gap.mean
        return max(variance, 1e-6 * self.task_rate)

    @property
    def has_ties(self) -> bool:
        return any(isinstance(part, AtomDuration) for _, part in self.gap.parts)

    def phases(self, rng: np.random.Generator, count: int) -> Ints:
        """At random instants."""
        return rng.choice(len(self.shares), count, p=self.shares)

    def groups(self) -> tuple[Floats, Floats]:
        """The rising sizes that an event brings, and their chances."""
        visits = self.shares / self.moments[:, 0]
        chances = np.concatenate([share * own for share, (_, own) in zip(visits / visits.sum(), self.choices)])
        order = np.argsort(self.events[:, 0], kind="stable")
        return self.events[order, 0].astype(float), chances[order]


def alias_table(choices: Sequence[Atoms], kinds: Ints) -> tuple[Ints, int]:
    """For `event_at`: its `events` and `shift`. Each of the `choices` draws a row of `kinds`, a pair of numbers."""
    bits = (max(len(chances) for _, chances in choices) - 1).bit_length()
    table, columns = np.empty((len(choices), 2**bits, 5), np.int64), np.arange(2**bits)
    for own, (events, chances) in zip(table, choices):
        cuts, others = np.zeros(2**bits), np.empty(2**bits)
        cuts[: len(chances)] = chances * (2**bits / chances.sum())
        alias_cuts(cuts, others)
        events = np.pad(events, (0, 2**bits - len(events)), "edge")
        own[:, :2], own[:, 2:4] = kinds[events], kinds[events[others.astype(int)]]
        own[:, 4] = (columns << 62 - bits) + (cuts.clip(0, 1) * 2.0 ** (62 - bits)).astype(np.int64)
    return table, 62 - bits
