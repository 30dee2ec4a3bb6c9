"""The classes of a priority queue, and what each leaves of the servers."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from fastq import _checks as check
from fastq._value import lazy
from fastq.errors import ParameterError, is_stable, require_stable
from fastq.laws import DurationLaw, Stream
from fastq.laws.durations import is_exponential
from fastq.laws.streams import CutStream
from fastq.models.semi_markov.stretch import Source, Stretch


class System:
    def __init__(self, streams: Sequence[Stream], laws: Sequence[DurationLaw], servers: int, preemptive: bool) -> None:
        self.classes, self.servers, self.preemptive = list(map(Source, streams, laws)), servers, preemptive
        self.loads = [each.load / servers for each in self.classes]
        works = (stream.exact_task_rate() * Fraction(law.mean) for stream, law in zip(streams, laws))
        self.spares = [float(1 - work / servers) for work in itertools.accumulate(works, initial=Fraction(0))]
        """[k] is the share of the servers that the classes before k leave, to full relative accuracy."""
        self.active = [k for k, stream in enumerate(streams) if stream.task_rate]

    def checked_class(self, k: Any) -> int | None:
        return None if k is None else check.integer("k, the class,", k, 0, len(self.classes) - 1)

    def require_stable(self, k: int | None) -> None:
        """A class has a steady state whatever comes after it."""
        end = len(self.classes) if k is None else k + 1
        what = "The queue" if k is None else f"Class {k}, with those before it,"
        require_stable(math.fsum(self.loads[:end]), self.spares[end], what)

    def followed(self, k: int | None, position: str = "random") -> dict[int, float]:
        """The classes whose delays are asked for, with the rate of the tagged tasks of each."""
        self.require_stable(k)
        chosen = [j for j in self.active if k in (None, j)]
        if not chosen:
            which = "any class" if k is None else f"class {k}"
            raise ParameterError(f"No task of {which} ever arrives, so it has no delays. Give it a positive rate.")
        return {j: self.classes[j].stream.task_rate if position == "random" else self.classes[j].rate for j in chosen}

    def require_busy_periods(self) -> None:
        if self.servers > 1:
            raise ParameterError(f"busy_period() is for one server, and servers is {self.servers}.")
        self.followed(None)

    def throughput(self, k: int) -> float:
        """The first overloaded class takes what is left, and later ones get nothing."""
        rate = self.classes[k].stream.task_rate
        if is_stable(self.spares[k + 1]):
            return rate
        return min(self.spares[k] / self.loads[k], 1.0) * rate if is_stable(self.spares[k]) else 0.0

    def up_to(self, k: int) -> list[Source]:
        return [self.classes[j] for j in self.active if j <= k]

    def urgent(self, k: int) -> Stretch:
        return Stretch(self.up_to(k - 1), self.spares[k])

    def blockers(self, k: int) -> list[tuple[float, Source]]:
        """The later classes, with their throughputs, if a task must wait for one of their services to end."""
        later = [] if self.preemptive else [(self.throughput(j), self.classes[j]) for j in self.active if j > k]
        return [(rate, each) for rate, each in later if rate and each.load]

    def idle(self, k: int) -> float:
        """The share of the time in which one server would start a task of class k at once."""
        return self.spares[k + 1] if self.preemptive else max(self.spares[-1], 0.0)

    def is_markovian(self, k: int) -> bool:
        """Whether all that class k can notice are single tasks with one exponential service."""
        seen = self.up_to(k) + [each for _, each in self.blockers(k)]
        return all(
            is_exponential(each.service.law)
            and each.service.law.mean == seen[0].service.law.mean
            and not isinstance(each.stream, CutStream)
            and each.stream.largest == 1
            for each in seen
        )

    @lazy
    def variance(self) -> float:
        """Of the work that comes in unit time."""
        return math.fsum(self.classes[k].variance for k in self.active)
