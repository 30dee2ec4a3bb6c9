"""The heavy-traffic limit of processor sharing (Morrison, 1985).

The number N of jobs is exponential and barely changes while one job is served. So a job of size x stays for x N, and
any job for a product of two exponentials: P(T > t) = 2 sqrt(y) K_1(2 sqrt(y)), with y = t over its mean.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastq._late import special
from fastq._value import View
from fastq.distributions import ContinuousDistribution
from fastq.distributions.closed_form import exponential
from fastq.distributions.tabulated import ROUNDING
from fastq.models.processor_sharing.arguments import checked_size
from fastq_kernels.arrays import Complexes, Floats

if TYPE_CHECKING:
    from fastq.models.processor_sharing.queue import ProcessorSharingQueue


class ProcessorSharingHeavyTraffic(View):
    """The limit as the load tends to 1, in the queue's own units. Its means are the exact ones.

    >>> limit = fq.ProcessorSharingQueue(rate=0.99, service=fq.Exponential(1)).heavy_traffic()
    >>> print(f"{limit.sojourn_time().ppf(0.99):.0f} {limit.sojourn_time(size=1).ppf(0.99):.0f}")
    831 461
    """

    _model: "ProcessorSharingQueue"
    _call = "heavy_traffic()"

    def number_in_system(self) -> ContinuousDistribution:
        """Exponential, with mean load / (1 - load)."""
        self._model._require_stable()
        return exponential(self._model.load / self._model._idle)

    def sojourn_time(self, size: float | None = None) -> ContinuousDistribution:
        """Exponential for a job of a given `size`, and a product of two exponentials for any job."""
        model, size = self._model, checked_size(size)
        model._require_stable()
        return (
            _ExponentialProduct(model._service.mean / model._idle) if size is None else exponential(size / model._idle)
        )


class _ExponentialProduct(ContinuousDistribution):
    _error = 4 * ROUNDING

    def __init__(self, mean: float) -> None:
        self._scale = mean

    def _sf(self, x: Floats) -> Floats:
        root = np.maximum(2 * np.sqrt(x / self._scale), 1e-150)
        return root * special.k1(root)

    def _cdf(self, x: Floats) -> Floats:
        y = np.clip(x / self._scale, 1e-300, 1)
        logarithm = 1 - 2 * np.euler_gamma - np.log(y)
        return np.where(y < 1e-6, y * (logarithm + y * (logarithm + 1.5) / 2) * (x > 0), 1 - self._sf(x))

    def _pdf(self, x: Floats) -> Floats:
        return 2 * special.k0(2 * np.sqrt(x / self._scale)) / self._scale

    def _moment(self, n: int) -> float:
        return math.prod(k * k * self._scale for k in range(1, n + 1))

    def _lst(self, s: Complexes) -> Complexes:
        y = s * self._scale
        series, far = np.ones(len(y), complex), np.abs(y) > 0.02
        for k in range(40, 0, -1):
            series = 1 - k * np.where(far, 0, y) * series
        series[far] = np.exp(1 / y[far]) * special.exp1(1 / y[far]) / y[far]
        return series

    def _abscissa(self) -> float:
        return 0.0
