"""A law with a short route to single values of its sf, and so to quantiles. A general solver gives all else."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import lazy
from fastq.distributions.base import ContinuousDistribution
from fastq_kernels.arrays import Complexes, Floats

_MOST_VALUES = 50
_MOST_QUANTILES = 10
"""More at once are cheaper from the general solver, which works in arrays."""
_SMALL_CDF = 1e-3
"""Under this, 1 - sf has lost digits that the general solver may keep."""


class ShortRoute(ContinuousDistribution):
    """`general` solves the same law, and is called only when that is needed."""

    _least_own_tail = 0.0
    """Smaller values are left to the general solver."""

    def __init__(self, general: Callable[[], ContinuousDistribution]) -> None:
        self._solve_general = general

    @abstractmethod
    def _own_sf(self, x: float) -> float:
        """NaN where this route falls short of its accuracy."""

    @lazy
    def _general(self) -> ContinuousDistribution:
        return self._solve_general()

    def _sf_at(self, x: float, least: float | None = None) -> float:
        value = self._own_sf(x)
        return value if value >= (self._least_own_tail if least is None else least) else self._general._sf_at(x)

    def _quantiles(self, q: ArrayLike, upper: bool) -> Any:
        slack = 0.0 if upper else 2.0**-53
        if type(q) is float and self._least_own_tail < (tail := q if upper else 1 - q) <= 0.5:
            return np.float64(self._search(tail, slack))
        tails = [level if upper else 1 - level for level in check.reals("q", q).ravel().tolist()]
        if not (0 < len(tails) <= _MOST_QUANTILES and all(self._least_own_tail < tail <= 0.5 for tail in tails)):
            return self._general._quantiles(q, upper) if self._least_own_tail else super()._quantiles(q, upper)
        return np.reshape([self._search(tail, slack) for tail in tails], np.shape(q))[()]

    def _sf(self, x: Floats) -> Floats:
        return self._general._sf(x) if len(x) > _MOST_VALUES else np.array([self._sf_at(t) for t in x.tolist()])

    def _cdf(self, x: Floats) -> Floats:
        if len(x) > _MOST_VALUES:
            return self._general._cdf(x)
        values = 1 - np.array([self._sf_at(t, -1.0) for t in x.tolist()])
        if (small := values < _SMALL_CDF).any():
            values[small] = self._general._cdf(x[small])
        return values

    def _estimate_error(self) -> float:
        """A subclass keeps its own values within this, or else overrides it."""
        return self._general.error

    def _least_tail(self) -> float:
        return self._general._least_tail()

    def _pdf(self, x: Floats) -> Floats:
        return self._general._pdf(x)

    def _moment(self, n: int) -> float:
        return self._general._moment(n)

    def _lst(self, s: Complexes) -> Complexes:
        return self._general._lst(s)

    def _mgf(self, t: Floats) -> Floats:
        return self._general._mgf(t)

    def _abscissa(self) -> float:
        return self._general._abscissa()

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self._general._draw(rng, size)
