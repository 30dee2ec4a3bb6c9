"""Streams of arrivals, and the Poisson streams of batches that most models take."""

import math
import numbers
from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from fastq import _checks as check
from fastq._value import Checked, Law, lazy
from fastq.errors import ParameterError
from fastq.laws.counts import LARGEST_COUNT, CountLaw, FiniteCount
from fastq.numerics.arrays import totals_at
from fastq_kernels.arrays import Floats, Ints

T = TypeVar("T")

CUT = 1e-24
"""The share of batches left out of the table of a long-tailed size law."""


class Arrivals(Checked):
    """A stream of any kind. A model or a view takes the kinds that it can, and refuses the others."""

    task_rate: float
    takers = ""
    """What it is, and which models take it, unless all do."""

    if TYPE_CHECKING:

        @property
        def square_rate(self) -> float:
            """The variance, per unit time, of the number of tasks in a long time."""

    def exact_task_rate(self) -> Fraction:
        """For differences that must keep their digits."""
        return Fraction(self.task_rate)

    def as_poisson(self) -> "Stream":
        """The Poisson stream with the same rate of batches of each size."""
        raise NotImplementedError


class Stream(Arrivals):
    """Rates by batch size. `sizes` rise from 1 or more and `rates` are positive; both may be empty."""

    sizes: Ints
    rates: Floats

    def __init__(self, sizes: Ints, rates: Floats, task_rate: float | None = None) -> None:
        self.sizes, self.rates = sizes, rates
        self.task_rate = math.fsum((sizes * rates).tolist()) if task_rate is None else task_rate

    @classmethod
    def from_table(cls, table: Floats) -> "Stream":
        """From rates indexed by size. Size 0 does nothing, and is dropped."""
        sizes = np.flatnonzero(table[1:] > 0) + 1
        return cls(sizes, table[sizes])

    @property
    def largest(self) -> int:
        return int(self.sizes[-1]) if len(self.sizes) else 0

    @property
    def total(self) -> float:
        """Batches per unit time."""
        return float(self.rates.sum())

    @property
    def square_rate(self) -> float:
        """The variance, per unit time, of the number of tasks."""
        return float(self.sizes * self.rates @ self.sizes)

    @property
    def burstiness(self) -> float:
        """The mean size of the batch that a task belongs to."""
        return self.square_rate / self.task_rate if self.task_rate else 1.0

    def table(self) -> Floats:
        """The rates indexed by size."""
        return totals_at(self.sizes, self.rates, 1)

    def as_poisson(self) -> "Stream":
        return self

    def exact_task_rate(self) -> Fraction:
        return self._exact_task_rate

    @lazy
    def _exact_task_rate(self) -> Fraction:
        return exact_sum(self.sizes, self.rates)

    def as_argument(self) -> dict[int, float]:
        return dict(zip(self.sizes.tolist(), self.rates.tolist()))


NO_STREAM = Stream.from_table(np.zeros(1))


class CutStream(Stream):
    """A stream whose size law has a tail. Its moments are the law's own, and it is tabulated only when need be."""

    def __init__(self, batches: Any, rate: float, law: CountLaw) -> None:
        self.batches, self.rate, self.law = batches, rate, law
        self.task_rate = rate * law.mean

    @lazy
    def sizes(self) -> Ints:
        values = self.law.atoms(CUT)[0]
        return values[values > 0]

    @lazy
    def rates(self) -> Floats:
        values, probabilities = self.law.atoms(CUT)
        return self.rate * probabilities[values > 0]

    @property
    def square_rate(self) -> float:
        return self.rate * self.law.moment(2)

    def exact_task_rate(self) -> Fraction:
        return Fraction(self.rate) * Fraction(self.law.mean)

    def as_written(self) -> Any:
        return self.batches


def exact_sum(sizes: Ints, rates: Floats) -> Fraction:
    """The sum of size times rate, to twice the working precision."""
    scaled = rates * (2**27 + 1)
    high = scaled - (scaled - rates)  # Veltkamp's split: each half times 26 bits of a size is exact
    pieces = (sizes & (2**26 - 1), sizes & -(2**26))
    terms = np.concatenate([half * piece for half in (high, rates - high) for piece in pieces]).tolist()
    total = math.fsum(terms)
    return Fraction(total) + Fraction(math.fsum([*terms, -total]))


def batches_stream(batches: Any, rate: float, law: CountLaw) -> Stream:
    if not math.isfinite(law.mean):
        raise ParameterError(f"size must have a finite mean, but that of {law!r} is infinite.")
    if isinstance(law, FiniteCount):
        return _from_rates(dict(zip(law.values.tolist(), (rate * law.probabilities).tolist())))
    return CutStream(batches, rate, law) if rate else _from_rates({})


def as_batches(stream: Stream) -> tuple[float, CountLaw]:
    """The rate of a stream's batches, and their size."""
    if isinstance(stream, CutStream):
        return stream.rate, stream.law
    size = FiniteCount(stream.sizes, stream.rates / stream.total)
    size.argument = (
        int(stream.sizes[0]) if size.low == size.high else dict(zip(stream.sizes.tolist(), size.probabilities.tolist()))
    )
    return stream.total, size


def rate_and_batch(arrivals: Any, rate: Any, batch: Any) -> tuple[Any, Any]:
    """The arguments of a model that takes its Poisson stream either whole, as `arrivals`, or as those two."""
    if arrivals is None:
        if rate is None:
            raise ParameterError("The arrivals are missing. Give them by name, as in arrivals=0.9.")
        return rate, batch
    if rate is not None or not (type(batch) is int and batch == 1):
        raise ParameterError(
            "arrivals is the whole stream, so leave out rate and batch. For batches, write Batches(rate, size)."
        )
    stream = as_stream("arrivals", arrivals)
    return as_batches(stream) if stream.task_rate else (0.0, 1)


def varies(value: Any) -> bool:
    """Whether it is a law that changes over time."""
    return isinstance(value, Law) and getattr(value, "_varies", False)


def as_arrivals(name: str, value: Any, forms: str = "") -> Arrivals:
    """Check anything that may stand for a stream. `forms` are those that the caller takes beside the Poisson ones."""
    if type(value) is float:
        rate = check.number(name, value, 0, 1e290)
        return Stream(_ONE, np.array([rate]), rate) if rate else NO_STREAM
    if type(value) is dict or isinstance(value, Mapping):
        for size, rate in value.items():
            # Plain valid entries skip the checks, which would be a fifth of the cost of solving a small queue.
            if not (type(size) is int and 0 <= size <= LARGEST_COUNT and type(rate) in _PLAIN and 0 <= rate < 1e290):
                return _from_rates(_checked_rates(name, value))
        return _from_rates(value)
    if isinstance(value, Arrivals):
        return value
    if isinstance(value, numbers.Real):
        return as_arrivals(name, check.number(name, value))
    if varies(value):
        raise ParameterError(
            f"{name} changes over time, which this model does not take. MultiServerQueue does, with during(); so does "
            "InfiniteServerQueue, as its rate. Or give a constant rate."
        )
    if hasattr(value, "_stream"):
        return value._stream
    if (mapping := check.as_mapping(name, value)) is not value:
        if list(mapping) == list(range(len(mapping))) and check.number(f"{name}[0]", mapping.get(0, 0)) > 0:
            raise ParameterError(
                f"{name} is a pandas column whose row numbers, from 0, would be taken for batch sizes. If it holds a "
                "rate for each interval, give a Piecewise. For rates by batch size, index it by sizes from 1."
            )
        return as_arrivals(name, mapping)
    raise ParameterError(
        f"{name} must be a stream: a Poisson rate such as 120, {{size: rate}}, Batches(rate, size){forms}. It is "
        f"{check.shown(value)}. For recorded times, use replay or Modulated.fit."
    )


def as_stream(name: str, value: Any) -> Stream:
    """Arrivals that are Poisson."""
    if not isinstance(stream := as_arrivals(name, value), Stream):
        raise ParameterError(f"{name} is {stream.takers}.")
    return stream


def not_a_stream(name: str, value: T) -> T:
    """For an argument that stands for the arrivals as a rate or a count: another kind of stream says where it goes."""
    if isinstance(value, Law) and (hasattr(value, "_stream") or varies(value)):
        as_stream(name, value)
    return value


def as_departures(name: str, value: Any) -> Stream:
    """A stream that is not empty."""
    stream = as_stream(name, value)
    if not stream.task_rate:
        raise ParameterError(f"{name} must have a positive rate for some batch size of at least 1.")
    return stream


_PLAIN = (float, int)
_ONE = np.ones(1, np.int64)


def _checked_rates(name: str, rates: Mapping[Any, Any]) -> dict[int, float]:
    return {
        check.integer(f"A batch size of {name}", size, 0, LARGEST_COUNT): check.number(
            f"{name}[{size}]", rate, 0, 1e290
        )
        for size, rate in rates.items()
    }


def _from_rates(given: Mapping[int, float]) -> Stream:
    sizes, rates, tasks = [], [], []
    for size in sorted(given):
        if size and (rate := given[size]):
            sizes.append(size)
            rates.append(rate)
            tasks.append(size * rate)
    return Stream(np.array(sizes, np.int64), np.array(rates, np.float64), math.fsum(tasks))
