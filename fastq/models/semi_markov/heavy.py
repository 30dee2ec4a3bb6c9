"""The limit as the arrival rate alone rises until the load is 1."""

import math

import numpy as np

from fastq._value import View
from fastq.distributions import ContinuousDistribution
from fastq.distributions.closed_form import exponential
from fastq.errors import AccuracyError, ParameterError
from fastq.models.semi_markov.chains import deficit
from fastq.models.semi_markov.system import System
from fastq_kernels.arrays import Floats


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
