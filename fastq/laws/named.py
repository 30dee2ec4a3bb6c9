"""The laws that users write. Each is given by its mean wherever it has a choice."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import CountLike, DurationLike
from fastq._value import Law
from fastq._variates import Variate
from fastq.errors import ParameterError
from fastq.laws import counts, durations
from fastq.laws.counts import LARGEST_COUNT, CountLaw
from fastq.laws.durations import DurationLaw
from fastq.laws.rates import Periodic, Piecewise
from fastq.laws.streams import Stream, batches_stream
from fastq_kernels.arrays import Floats


class Poisson(Variate):
    """The Poisson count."""

    mean: float

    def __init__(self, mean: float) -> None:
        self._define(mean=check.number("mean", mean, 0, LARGEST_COUNT))

    def _count(self, name: str) -> CountLaw:
        return counts.poisson(self.mean)


class Geometric(Variate):
    """The geometric count on 1, 2, ..., so its mean is at least 1."""

    mean: float

    def __init__(self, mean: float) -> None:
        self._define(mean=check.number("mean", mean, 1, LARGEST_COUNT))

    def _count(self, name: str) -> CountLaw:
        return counts.negative_binomial(1, self.mean - 1, low=1)


class Bernoulli(Variate):
    """1 with probability `p`, else 0."""

    p: float

    def __init__(self, p: float) -> None:
        self._define(p=check.number("p", p, 0, 1))

    def _count(self, name: str) -> CountLaw:
        return counts.binomial(1, self.p)


class Binomial(Variate):
    """The successes in `n` trials of chance `p`."""

    n: int
    p: float

    def __init__(self, n: int, p: float) -> None:
        self._define(n=check.integer("n", n, 0, LARGEST_COUNT), p=check.number("p", p, 0, 1))

    def _count(self, name: str) -> CountLaw:
        return counts.binomial(self.n, self.p)


class NegativeBinomial(Variate):
    """The sum of `n` geometric counts on 1, 2, .... `mean` is that of the sum, so it is at least `n`."""

    n: int
    mean: float

    def __init__(self, n: int, mean: float) -> None:
        n = check.integer("n", n, 1, LARGEST_COUNT)
        self._define(n=n, mean=check.number("mean", mean, n, LARGEST_COUNT))

    def _count(self, name: str) -> CountLaw:
        return counts.negative_binomial(self.n, self.mean - self.n, low=self.n)


class Empirical(Variate):
    """Each of the samples with equal chance: a duration, or a count if they are whole numbers."""

    samples: Floats
    _samples: Floats

    def __init__(self, samples: ArrayLike) -> None:
        self._define(samples=check.vector("samples", check.unmasked(samples), 0))

    def _count(self, name: str) -> CountLaw:
        values, repeats = np.unique(self._samples, return_counts=True)
        for wrong in values[(values % 1 != 0) | (values > LARGEST_COUNT)]:
            check.integer(f"Each sample of {name}", wrong, 0, LARGEST_COUNT)
        return counts.FiniteCount(values.astype(np.int64), repeats / len(self._samples))

    def _duration(self) -> DurationLaw:
        values, repeats = np.unique(self._samples, return_counts=True)
        return durations.AtomDuration(values, repeats / len(self._samples))

    def _is_count(self) -> bool:
        return not (self._samples % 1).any() and self._samples.max() <= LARGEST_COUNT


class Exponential(Variate):
    """The exponential duration, given by its mean, or by name as a `rate`."""

    mean: float
    _stands_for: ClassVar = {"rate": ("mean",)}

    def __init__(self, mean: float | None = None, *, rate: float | None = None) -> None:
        if (mean is None) == (rate is None):
            raise ParameterError("Exponential needs either its mean or its rate, as in Exponential(0.5).")
        self._define(mean=check.positive("mean", mean if rate is None else 1 / check.positive("rate", rate)))

    @property
    def rate(self) -> float:
        """One over the mean."""
        return 1 / self.mean

    def _duration(self) -> DurationLaw:
        return durations.GammaDuration(1, self.mean)


class Erlang(Variate):
    """The sum of `k` exponential durations. `mean` is that of the sum."""

    k: int
    mean: float

    def __init__(self, k: int, mean: float) -> None:
        self._define(k=check.integer("k", k, 1, LARGEST_COUNT), mean=check.positive("mean", mean))

    def _duration(self) -> DurationLaw:
        return durations.GammaDuration(self.k, self.mean)


class Gamma(Variate):
    """The gamma duration, whose variance is mean^2 / shape."""

    shape: float
    mean: float

    def __init__(self, shape: float, mean: float) -> None:
        self._define(shape=check.positive("shape", shape), mean=check.positive("mean", mean))

    def _duration(self) -> DurationLaw:
        return durations.GammaDuration(self.shape, self.mean)


class HyperExponential(Variate):
    """With chance `probabilities[i]`, an exponential duration of mean `means[i]`."""

    probabilities: list[float]
    means: list[float]

    def __init__(self, probabilities: ArrayLike, means: ArrayLike) -> None:
        checked = [check.positive(f"means[{i}]", mean) for i, mean in enumerate(check.vector("means", means))]
        self._define(probabilities=_one_chance_each(probabilities, "means", len(checked)), means=checked)

    def _duration(self) -> DurationLaw:
        return _mixed(self.probabilities, [durations.GammaDuration(1, mean) for mean in self.means])


class Uniform(Variate):
    """A duration spread evenly from `low` to `high`."""

    low: float
    high: float

    def __init__(self, low: float, high: float) -> None:
        low = check.number("low", low, 0)
        self._define(low=low, high=check.number("high", high, low))

    def _duration(self) -> DurationLaw:
        return durations.UniformDuration(self.low, self.high) if self.high > self.low else durations.constant(self.low)


class LogNormal(Variate):
    """The lognormal duration. `mean` and `std` are its own, not those of its logarithm."""

    mean: float
    std: float

    def __init__(self, mean: float, std: float) -> None:
        self._define(mean=check.positive("mean", mean), std=check.number("std", std, 0))

    def _duration(self) -> DurationLaw:
        return durations.LogNormalDuration(self.mean, self.std) if self.std else durations.constant(self.mean)


class Mixture(Variate):
    """With chance `probabilities[i]`, the duration `laws[i]`."""

    probabilities: list[float]
    laws: list[Any]
    _laws: list[DurationLaw]

    def __init__(self, probabilities: ArrayLike, laws: Sequence[DurationLike]) -> None:
        given = check.sequence("laws", laws, "durations")
        checked = [durations.as_duration(f"laws[{i}]", law) for i, law in enumerate(given)]
        self._define(probabilities=_one_chance_each(probabilities, "laws", len(checked)), laws=checked)

    def _duration(self) -> DurationLaw:
        return _mixed(self.probabilities, self._laws)


class Batches(Law):
    """A Poisson stream of batches, `rate` of them per unit time, whose `size` is a count. Empty batches do nothing.

    For a `MultiServerQueue` the rate may be a `Piecewise` or a `Periodic`.
    """

    rate: Any
    size: Any
    _stream: Stream
    """If the rate varies, that of one batch per unit time."""

    def __init__(self, rate: "float | Piecewise | Periodic", size: CountLike) -> None:
        varies = isinstance(rate, Piecewise | Periodic)
        steady, law = 1.0 if varies else check.number("rate", rate, 0, 1e290), counts.as_count("size", size)
        self._define(rate=rate if varies else steady, size=law)
        self.__dict__.update(_varies=varies, _stream=batches_stream(self, steady, law))


def _one_chance_each(probabilities: ArrayLike, other: str, length: int) -> list[float]:
    chances = check.vector("probabilities", probabilities, 0)
    if len(chances) != length:
        raise ParameterError(f"probabilities has {len(chances)} entries and {other} has {length}; give one for each.")
    check.probabilities("probabilities", chances)
    return chances.tolist()


def _mixed(chances: list[float], laws: list[DurationLaw]) -> DurationLaw:
    return durations.MixedDuration(check.probabilities("probabilities", chances), laws)
