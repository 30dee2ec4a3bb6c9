"""From the law p of the number in system to what tasks see.

Batches find the law f, which is p if they are Poisson. With place(n, i) the rate of the tagged tasks that have i of
their own batch ahead when n are present, the rate of those with j ahead in all is

    w(j) = sum over n of f(n) place(n, j - n).
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import point_mass
from fastq.distributions.given import GivenDuration
from fastq.distributions.tabulated import WORST_ERROR, TabulatedCount
from fastq.errors import AccuracyError
from fastq.models.multi_server.system import NO_LIMIT, System
from fastq.numerics.arrays import EPSILON, tail_sums
from fastq.numerics.budget import in_slices, require_terms
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.solvers import many_servers as kernels

_POSITIONS = {"random": kernels.RANDOM, "first": kernels.FIRST, "last": kernels.LAST}


class Solution(ABC):
    """A method gives `_solve` and `delay`."""

    faintest = 0.0
    """The tail from which on the method's own cuts may show."""
    worst_error = WORST_ERROR
    """Of a count that is still worth giving."""

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def _solve(self) -> TailedSequence:
        """p, in any scale."""

    @abstractmethod
    def delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution: ...

    @lazy
    def levels(self) -> TailedSequence:
        terms = self._solve()
        return terms * (1 / terms.mass)

    @lazy
    def found(self) -> TailedSequence:
        """f."""
        return self.levels

    @lazy
    def error(self) -> float:
        """What rounding the rates does to the table, and the miss of a balance that no method uses."""
        system, levels = self.system, self.levels
        n = np.arange(levels.start, levels.end)
        spread = float(np.abs(n - n @ levels.head / levels.head.sum()) @ levels.head)
        miss = abs(self.busy - system.service.mean * self.throughput) / (self.busy or 1.0)
        if system.lossless:  # near load 1 this one tests the tail
            miss += abs(float(np.maximum(system.servers - n, 0) @ levels.head) / system.idle - 1) * levels.tail_mass
        return 2 * miss + 2 * EPSILON * (8 + spread)

    def checked(self) -> "Solution":
        """For a method that can fall short, so that no plain number comes from a table that would be refused."""
        if not self.error < WORST_ERROR:
            raise AccuracyError(f"This queue is only solved to {self.error:.1e}. Use simulate().")
        return self

    @lazy
    def busy(self) -> float:
        """The mean number in service."""
        return capped(self.levels, self.system.servers).first_moment

    @lazy
    def blocking(self) -> float:
        return float(self._blocked.sum()) / self.system.arrivals.task_rate if self._blocked.any() else 0.0

    @lazy
    def waiting(self) -> float:
        ahead = self.tagged("random")
        return from_level(ahead, self.system.servers).mass / ahead.mass

    @property
    def abandonment(self) -> float:
        return 0.0

    @property
    def throughput(self) -> float:
        return self.system.arrivals.task_rate if self.system.lossless else self.tagged("random").mass

    def in_system(self) -> CountDistribution:
        return self._count(self.levels, self.system.room)

    def seen_by_batches(self) -> CountDistribution:
        return self._count(self.found, self.system.room)

    def in_queue(self) -> CountDistribution:
        system, levels = self.system, self.levels
        queue = TailedSequence.unit(0, mass_below(levels, system.servers))
        if (beyond := from_level(levels, system.servers)).mass:
            queue = beyond + queue if queue.mass else beyond
        return self._count(queue, system.room if system.buffer is None else system.buffer)

    def in_service(self) -> CountDistribution:
        return self._count(capped(self.levels, self.system.servers), self.system.servers)

    def seen_by_tasks(self) -> CountDistribution:
        system, seen = self.system, self.tagged("random")
        if self._blocked.any():
            refused = TailedSequence(self.found.start, self._blocked)
            seen += refused if system.whole else TailedSequence.unit(system.room, refused.mass)
        return self._count(seen * (1 / seen.mass), system.room)

    @remembered
    def tagged(self, position: str) -> TailedSequence:
        """w."""
        levels, system = self.found, self.system
        end = min(levels.end + len(system.rates) - 2, system.room + 1)
        rates = places(system, position, levels.between(levels.start, end)[None], levels.start)[0]
        return TailedSequence(levels.start, rates, levels.decay)

    @lazy
    def _blocked(self) -> Floats:
        """The rate of blocked tasks at each level of the table."""
        system, levels = self.system, self.found
        if system.buffer is None:
            return np.zeros(1)
        return levels.head * blocked(system, system.room - np.arange(levels.start, levels.end))

    def _count(self, terms: TailedSequence, most: int) -> CountDistribution:
        return self._tabulated(terms, most)

    def _tabulated(self, terms: TailedSequence, most: int, step: int = 1) -> CountDistribution:
        high = math.inf if most == NO_LIMIT else most * step
        if not self.system.offered or not self.system.admits:
            high = (terms.end - 1) * step
        return TabulatedCount(
            terms.head,
            decay=terms.decay,
            first=terms.start * step,
            step=step,
            low=0,
            high=high,
            error=self.error,
            worst=self.worst_error,
        )


class Empty(Solution):
    """Nothing gets in, or services take no time."""

    def _solve(self) -> TailedSequence:
        return TailedSequence.unit()

    def delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution:
        return no_wait(self.system, with_service)


def no_wait(system: System, with_service: bool) -> ContinuousDistribution:
    return GivenDuration(system.service) if with_service and system.service.mean else point_mass(0.0)


def blocked(system: System, spaces: Ints) -> Floats:
    """The rate of blocked tasks while there is room for so many."""
    rates = np.append(system.rates, 0.0)
    beyond = tail_sums(rates * np.arange(len(rates)) if system.whole else tail_sums(rates))
    return beyond[np.minimum(spaces + 1, len(rates) - 1)] + system.excess


def places(system: System, position: str, found: Floats, start: int, room: int | None = None) -> Floats:
    """w for each row of `found`, over the same levels from `start` on. `room` may be less than the system's."""
    (rows, length), room = found.shape, system.room if room is None else room
    require_terms(rows * length, "The place of a task among these arrivals")
    out = np.zeros((rows, length + len(system.rates)))
    arguments = (np.array(found, order="C"), start, system.rates, room, system.whole, _POSITIONS[position], out)
    in_slices(kernels.spread_places, length, rows * len(system.rates), *arguments)
    return out[:, :length]


def mass_below(terms: TailedSequence, level: int) -> float:
    """A table with a tail must reach the level."""
    return float(terms.head[: max(level - terms.start, 0)].sum())


def from_level(terms: TailedSequence, level: int) -> TailedSequence:
    """The terms from a level on, which becomes index 0."""
    start = max(level, terms.start)
    return TailedSequence(start - level, terms.between(start, max(terms.end, start + 1)), terms.decay)


def capped(terms: TailedSequence, level: int) -> TailedSequence:
    """The terms from a level on, all moved to it."""
    if terms.end <= level and not terms.has_tail:
        return terms
    start = min(terms.start, level)
    return TailedSequence(start, np.append(terms.between(start, level), from_level(terms, level).mass))


def is_geometric(terms: Floats, decay: float, tolerance: float) -> bool:
    """Whether terms[n, ...] fall by exp(-decay) at each step."""
    rows = terms.reshape(len(terms), -1)
    expected = rows[0] * np.exp(-decay * np.arange(len(rows)))[:, None]
    return bool((np.abs(rows - expected).sum(axis=1) <= tolerance * expected.sum(axis=1) + 1e-290).all())
