"""Names for the forms that public arguments may take. They are for editors; `laws` does the checks."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from fastq._variates import Affine
    from fastq.laws import CountLaw, DurationLaw, Stream, correlated, named, rates, renewal
    from fastq.laws.streams import Arrivals


class ScipyLaw(Protocol):
    """A distribution of `scipy.stats`, frozen or of the new style."""

    def cdf(self, x: Any, /) -> Any: ...

    def support(self) -> Any: ...


class SparseMatrix(Protocol):
    """A matrix or array of `scipy.sparse`."""

    def tocoo(self) -> Any: ...


CountLike: TypeAlias = (
    "int | Mapping[int, float] | named.Poisson | named.Geometric | named.Bernoulli | named.Binomial"
    " | named.NegativeBinomial | named.Empirical | ScipyLaw | CountLaw"
)
DurationLike: TypeAlias = (
    "float | Mapping[float, float] | named.Exponential | named.Erlang | named.Gamma | named.HyperExponential"
    " | named.Uniform | named.LogNormal | named.Empirical | named.Mixture | Affine | ScipyLaw | DurationLaw"
)
StreamLike: TypeAlias = "float | Mapping[int, float] | named.Batches | Stream"
ArrivalsLike: TypeAlias = (
    "float | StreamLike | correlated.Modulated | correlated.MarkovArrivals | renewal.Renewal | Arrivals"
)
RateLike: TypeAlias = "float | rates.Periodic | rates.Piecewise | Callable[[float], float]"

CountBySize: TypeAlias = "CountLike | Callable[[int], CountLike]"
DurationBySize: TypeAlias = "DurationLike | Callable[[int], DurationLike]"
DurationByType: TypeAlias = "DurationLike | Sequence[DurationLike | Sequence[DurationLike]]"

RoutingLike: TypeAlias = "Sequence[Sequence[float | Mapping[int, float]]] | ArrayLike | SparseMatrix"
RebatchLike: TypeAlias = "Mapping[tuple[int, int], Mapping[int, CountLike]]"
TimesLike: TypeAlias = ArrayLike | Sequence[datetime]

Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"
RandomState: TypeAlias = "Seed | np.random.RandomState"
