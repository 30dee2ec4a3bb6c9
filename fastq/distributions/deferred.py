"""A continuous law whose mean is much cheaper than the rest of it."""

from collections.abc import Callable

import numpy as np

from fastq._value import lazy
from fastq.distributions.base import ContinuousDistribution
from fastq.distributions.far_tail import Edge
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws.cuts import Cut
from fastq_kernels.arrays import Complexes, Floats


class ContinuousWithMean(ContinuousDistribution):
    """The law that `solve` gives, on first need. Its mean is that of `find_mean`, unless that refuses."""

    def __init__(self, solve: Callable[[], ContinuousDistribution], find_mean: Callable[[], float]) -> None:
        self._solve, self._find_mean = solve, find_mean

    @lazy
    def _law(self) -> ContinuousDistribution:
        return self._solve()

    @lazy
    def _mean(self) -> float:
        try:
            return float(self._find_mean())
        except (AccuracyError, TooLargeError):
            return self._law.mean()

    def mean(self) -> float:
        """E[X]."""
        return self._mean

    def _moment(self, n: int) -> float:
        return self._mean if n == 1 else self._law._moment(n)

    @lazy
    def _low(self) -> float:  # type: ignore[override]
        return self._law._low

    @lazy
    def _cuts(self) -> tuple[Cut, ...]:  # type: ignore[override]
        return self._law._cuts

    def support(self) -> tuple[float, float]:
        return self._law.support()

    def _cdf(self, x: Floats) -> Floats:
        return self._law._cdf(x)

    def _sf(self, x: Floats) -> Floats:
        return self._law._sf(x)

    def _pdf(self, x: Floats) -> Floats:
        return self._law._pdf(x)

    def _lst(self, s: Complexes) -> Complexes:
        return self._law._lst(s)

    def _mgf(self, t: Floats) -> Floats:
        return self._law._mgf(t)

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return self._law._quantile(levels, upper)

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self._law._draw(rng, size)

    def _atoms(self, limit: float) -> Floats:
        return self._law._atoms(limit)

    def _find_edge(self) -> Edge | None:
        return self._law._edge

    def _estimate_error(self) -> float:
        return self._law.error

    def _least_tail(self) -> float:
        return self._law._least_tail()
