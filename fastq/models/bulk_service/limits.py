"""The limit as the load tends to 1."""

import math
from typing import TYPE_CHECKING

from fastq._value import View
from fastq.distributions import ContinuousDistribution
from fastq.distributions.closed_form import exponential
from fastq.errors import AccuracyError, ParameterError, warn_if_shorter_than_service

if TYPE_CHECKING:
    from fastq.models.bulk_service.queue import BulkServiceQueue


class BulkServiceHeavyTraffic(View):
    """Reflected Brownian motion, in the queue's own units. Every batch is full, so threshold and timeout drop out.

    >>> limit = fq.BulkServiceQueue(arrivals=9.9, service=1, capacity=10).heavy_traffic()
    >>> print(f"{limit.number_in_system().mean():.1f} {limit.waiting_time().mean():.1f}")
    49.5 5.0
    """

    _model: "BulkServiceQueue"
    _call = "heavy_traffic()"

    def number_in_system(self) -> ContinuousDistribution:
        """Exponential, with mean (v E[S] + lam^2 Var S / servers) / (2 (servers capacity - lam E[S])).

        S is a full service, lam the rate of tasks, and v their variance per unit time.
        """
        self._warn_if_short()
        return exponential(self._mean)

    def number_waiting(self) -> ContinuousDistribution:
        """The same law: those in service are too few to show in the limit."""
        return exponential(self._mean)

    def waiting_time(self) -> ContinuousDistribution:
        """Exponential: the number in the system over the rate of tasks."""
        return exponential(self._mean / self._model._arrivals.task_rate)

    def sojourn_time(self) -> ContinuousDistribution:
        """The same law: one service is too short to show in the limit."""
        self._warn_if_short()
        return self.waiting_time()

    def _warn_if_short(self) -> None:
        warn_if_shorter_than_service(self.waiting_time().mean(), self._model._services[0][0].mean)

    @property
    def _mean(self) -> float:
        model = self._model
        if model.buffer is not None:
            raise ParameterError("heavy_traffic() needs buffer=None. With a buffer, use the exact view or simulate().")
        model._require_stable()
        stream, full = model._arrivals, model._services[0][0]
        if not math.isfinite(full.var):
            raise AccuracyError("A full service has infinite variance, so there is no Brownian limit.")
        variance = stream.square_rate * full.mean + stream.task_rate**2 * full.var / model.servers
        return variance / (2 * model._spare)
