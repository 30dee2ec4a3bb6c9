"""The heavy-traffic limit of Abhishek, Boon and Núñez-Queija, as the arrival rate alone rises until the load is 1.

(1 - load) N becomes exponential. With B the batch size and S_k the successive services, its mean is

    (Var B / E[B] + E[B] + Var S / E[S]^2) / 2 + sum over k >= 1 of Cov(S_0, S_k) / E[S]^2.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastq._value import View
from fastq.distributions import ContinuousDistribution
from fastq.distributions.closed_form import exponential
from fastq.errors import AccuracyError, ParameterError, warn_if_shorter_than_service
from fastq.laws.positions import named_position
from fastq.models.semi_markov.system import System
from fastq.numerics.markov import deficit
from fastq_kernels.arrays import Floats

if TYPE_CHECKING:
    from fastq.models.semi_markov.queue import SemiMarkovQueue


def deviations(system: System, values: Floats) -> Floats:
    """From each type on, the sum over all services of the type's value less the long-run mean."""
    matrix = deficit(system.chances[0], 0.0)
    matrix[:, -1] = 1
    solution = np.append(np.linalg.solve(matrix, values)[:-1], 0.0)
    return solution - system.shares @ solution


def dependence(system: System) -> float:
    """The sum of the autocovariances of the service times at lags from 1 on, over their squared mean."""
    if not 0 < system.mean_of(1) < math.inf:
        raise ParameterError("There is no heavy-traffic limit unless the mean service time is finite and above 0.")
    means = system.moments(1)[0] / system.mean_of(1)
    return float(system.shares @ means @ deviations(system, means.sum(axis=1)))


def scaled_mean(system: System) -> float:
    """Half the long-run variance, per service, of the tasks that arrive at load 1."""
    correlated, batch = dependence(system), system.count
    return (batch.var / batch.mean + batch.mean + system.mean_of(2) / system.mean_of(1) ** 2 - 1) / 2 + correlated


class SemiMarkovHeavyTraffic(View):
    """The exponential limit of Abhishek, Boon and Núñez-Queija. The service that opens a busy period plays no part.

    >>> queue = fq.SemiMarkovQueue(rate=0.9, batch=1, transitions=[[0.9, 0.1], [0.1, 0.9]], service=[0.5, 1.5])
    >>> limit = queue.heavy_traffic()
    >>> print(f"{limit.scaled_mean:.3f} {limit.dependence:.3f} {limit.number_in_system().mean():.2f}")
    1.625 1.000 16.25
    """

    _model: "SemiMarkovQueue"
    _call = "heavy_traffic()"

    @property
    def scaled_mean(self) -> float:
        """The limit of (1 - load) times the mean number in system. It is `inf` if a service or batch variance is."""
        return scaled_mean(self._model._system)

    @property
    def dependence(self) -> float:
        """The part of `scaled_mean` that is due to correlation between services. It may be negative."""
        return dependence(self._model._system)

    def number_in_system(self) -> ContinuousDistribution:
        """Exponential, with mean scaled_mean / (1 - load)."""
        self._model._system.require_stable()
        if math.isinf(scaled := self.scaled_mean):
            raise AccuracyError(
                "A service time or the batch size has infinite variance, so the limit is not exponential."
            )
        return exponential(scaled / (1 - self._model.load))

    def waiting_time(self, position: str = "random") -> ContinuousDistribution:
        """That number over the rate of tasks. In the limit, `position` makes no difference."""
        named_position(position)
        return exponential(self.number_in_system().mean() / self._model._system.task_rate)

    def sojourn_time(self, position: str = "random") -> ContinuousDistribution:
        """The same: in the limit, one service is nothing beside the wait."""
        wait = self.waiting_time(position)
        warn_if_shorter_than_service(wait.mean(), self._model.load / self._model._system.task_rate)
        return wait
