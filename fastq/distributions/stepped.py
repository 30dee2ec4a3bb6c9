"""A time that is a whole number of steps."""

from collections.abc import Callable

import numpy as np

from fastq.distributions.base import ContinuousDistribution, CountDistribution
from fastq.numerics.budget import require_terms
from fastq_kernels.arrays import Complexes, Floats

_ON_A_STEP = 1 + 1e-12


class Stepped(ContinuousDistribution):
    def __init__(self, count: CountDistribution, step: float) -> None:
        self._count, self._step, self._error = count, step, count.error
        self._low = step * float(count._quantile(np.array([1e-300]), False)[0])

    def _cdf(self, x: Floats) -> Floats:
        return self._count.cdf(x / self._step * _ON_A_STEP)

    def _sf(self, x: Floats) -> Floats:
        return self._count.sf(x / self._step * _ON_A_STEP)

    def _log_sf(self, x: Floats) -> Floats:
        return self._count.logsf(x / self._step * _ON_A_STEP)

    def _pdf(self, x: Floats) -> Floats:
        return np.zeros(len(x))

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return self._step * self._count._quantile(levels, upper)

    def _least_tail(self) -> float:
        return 50 * self._error

    def _atoms(self, limit: float) -> Floats:
        last = min(limit / self._step * _ON_A_STEP, float(self._count.isf(1e-17)))
        require_terms(last, "Listing the atoms of this law")
        points = np.arange(last // 1 + 1)
        return self._step * points[self._count.pmf(points) > 0]

    def _expect(self, function: Callable[[Floats], Floats]) -> float:
        return self._count._expect(lambda k: function(self._step * k))

    def _moment(self, n: int) -> float:
        return self._count._moment(n) * self._step**n

    def _var(self) -> float:
        return self._count._var() * self._step**2

    def _lst(self, s: Complexes) -> Complexes:
        return self._count._pgf(np.exp(-s * self._step))

    def _mgf(self, t: Floats) -> Floats:
        return self._count._mgf(t * self._step)
