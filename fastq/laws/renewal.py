"""Streams whose gaps are independent draws from one law: the GI of Kendall's notation."""

import math
from fractions import Fraction
from typing import Any

from fastq._types import CountLike, DurationLike
from fastq._value import Law, lazy
from fastq.errors import ParameterError
from fastq.laws.counts import CountLaw, as_count
from fastq.laws.durations import DurationLaw, as_duration, is_exponential
from fastq.laws.streams import Arrivals, Stream, batches_stream

_LEAST_GAP = 1e-290
"""So that no rate overflows."""


class RenewalStream(Arrivals):
    """A stream as models use it. Its `gap` is not exponential, and a `batch` may be empty."""

    takers = "a renewal stream, which only Queue, MultiServerQueue and BulkServiceQueue can take"

    def __init__(self, argument: "Renewal", gap: DurationLaw, batch: CountLaw) -> None:
        self.argument, self.gap, self.batch = argument, gap, batch
        self.task_rate = batch.mean / gap.mean

    def as_argument(self) -> Any:
        return self.argument

    @property
    def square_rate(self) -> float:
        """The variance, per unit time, of the number of tasks in a long time."""
        return (self.batch.var + self.task_rate * self.gap.var * self.task_rate) / self.gap.mean

    def exact_task_rate(self) -> Fraction:
        return Fraction(self.batch.mean) / Fraction(self.gap.mean)

    def as_poisson(self) -> Stream:
        return batches_stream(self.argument, 1 / self.gap.mean, self.batch)


class Renewal(Law):
    """Batches of `batch` tasks, with the duration `gap` between them. All gaps and batches are independent.

    A number is a constant gap. Empty batches do nothing. With an exponential gap it is a Poisson stream, which every
    model takes.

    >>> stream = fq.Renewal(fq.Erlang(4, mean=0.5))
    >>> print(stream.task_rate, stream.burstiness)
    2.0 0.25
    """

    gap: Any
    batch: Any
    _gap: DurationLaw
    _batch: CountLaw

    def __init__(self, gap: DurationLike, batch: CountLike = 1) -> None:
        between, size = as_duration("gap", gap), as_count("batch", batch)
        if not _LEAST_GAP < between.mean < math.inf:
            raise ParameterError(
                f"gap must have a finite mean above 0, but that of {between!r} is {between.mean:g}. "
                "It is the time from one batch to the next."
            )
        if not 0 < size.mean < math.inf:
            raise ParameterError(
                f"batch must have a finite mean above 0, but that of {size!r} is {size.mean:g}. "
                "Leave it out for single tasks."
            )
        self._define(gap=between, batch=size)

    @property
    def task_rate(self) -> float:
        """The mean number of tasks in unit time."""
        return self._batch.mean / self._gap.mean

    @property
    def burstiness(self) -> float:
        """The variance over the mean of the number of tasks in a long time. It is 1 for a Poisson stream."""
        return RenewalStream(self, self._gap, self._batch).square_rate / self.task_rate

    @lazy
    def _stream(self) -> Arrivals:
        if is_exponential(self._gap):
            return batches_stream(self, 1 / self._gap.mean, self._batch)
        return RenewalStream(self, self._gap, self._batch)
