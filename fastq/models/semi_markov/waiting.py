"""The number waiting, max(N - 1, 0), from the number N in system."""

import math
from collections.abc import Callable

import numpy as np

from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.far_tail import Edge
from fastq_kernels.arrays import Complexes, Floats


class NumberWaiting(CountDistribution):
    _is_summed = False

    def __init__(
        self, length: CountDistribution, busy: float, rate: float, wait: Callable[[], ContinuousDistribution]
    ) -> None:
        self._length, self._busy, self._rate, self._wait = length, busy, rate, wait

    def _cdf(self, x: Floats) -> Floats:
        return self._length.cdf(x + 1)

    def _sf(self, x: Floats) -> Floats:
        return self._length.sf(x + 1)

    def _pmf(self, k: Floats) -> Floats:
        return np.where(k == 0, self._length.cdf(1), self._length.pmf(k + 1))

    def _log_sf(self, x: Floats) -> Floats:
        return self._length.logsf(x + 1)

    def _log_density(self, x: Floats) -> Floats:
        return self._length.logpmf(x + 1)

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return np.maximum(self._length._quantile(levels, upper) - 1, 0)

    def _estimate_error(self) -> float:
        return self._length.error

    def _find_edge(self) -> Edge | None:
        return self._length._edge

    def _least_tail(self) -> float:
        return self._length._least_tail()

    def _moment(self, n: int) -> float:
        if n == 1:  # Little's law, which does not cancel in light traffic
            return self._rate * self._wait().mean()
        moments = [self._busy, *(self._length.moment(k) for k in range(1, n + 1))]
        if math.isinf(moments[n]):
            return math.inf
        terms = [math.comb(n, k) * (-1) ** (n - k) * moment for k, moment in enumerate(moments)]
        return math.fsum(terms) if math.fsum(terms) > 1e-4 * max(terms) else self.expect(lambda k: k**n)

    def _pgf(self, z: Complexes) -> Complexes:
        values, small = np.empty(len(z), complex), np.abs(z) < 0.5
        if small.any():
            values[small] = np.polynomial.polynomial.polyval(z[small], self.pmf(np.arange(60)))
        values[~small] = (self._length.pgf(z[~small]) - (1 - self._busy)) / z[~small] + (1 - self._busy)
        return values

    def _mgf(self, t: Floats) -> Floats:
        values = self._length.mgf(t)
        values[np.isfinite(values)] = self._pgf(np.exp(t[np.isfinite(values)]) + 0j).real
        return values
