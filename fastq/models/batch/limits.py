"""The reflected Brownian motion that one batch queue becomes in heavy traffic (Harrison, Hayden and Knottenbelt, 2013).

    dX = -spare dt + sqrt(v) dB + dL,

where v is the task rate times the sum of the two streams' burstiness, and L pushes only while X = 0. In steady state
X is exponential, with mean v / (2 spare).
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import Seed
from fastq._value import View
from fastq.distributions import ContinuousDistribution
from fastq.distributions.brownian import reflected_brownian
from fastq.distributions.closed_form import exponential
from fastq.errors import AccuracyError
from fastq.laws import Stream
from fastq.laws.positions import Position, checked_position
from fastq.simulation.paths import path_request
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers.brownian import reflected_paths

if TYPE_CHECKING:
    from fastq.models.batch.queues import BatchModel


def flow_variance(task_rate: float, stream: Stream) -> float:
    """The variance per unit time of a stream's tasks, taken at the rate at which they really flow."""
    if not math.isfinite(burstiness := stream.burstiness):
        raise AccuracyError(f"The sizes of {stream!r} have infinite variance, so there is no Brownian limit.")
    return task_rate * burstiness


class BatchHeavyTraffic(View):
    """The limit as the spare capacity shrinks, in the queue's own units. It is the same for both kinds of queue.

    >>> limit = fq.BatchQueue(arrivals={1: 2, 3: 0.5}, departures={1: 1.3, 2: 1.3}).heavy_traffic()
    >>> round(limit.number_in_system().mean(), 3)
    15.417
    """

    _model: "BatchModel"
    _call = "heavy_traffic()"

    def number_in_system(self, t: float | None = None, initial: float = 0) -> ContinuousDistribution:
        """Exponential, with mean variance / (2 spare capacity); or the motion at time `t` from `initial`."""
        initial = check.number("initial", initial, 0)
        if t is not None:
            return reflected_brownian(initial, -self._model._spare, self._variance(), check.number("t", t, 0))
        self._model._require_stable()
        return exponential(self._variance() / (2 * self._model._spare))

    def sojourn_time(self, position: Position = "random") -> ContinuousDistribution:
        """The length over the arrival rate of tasks. In the limit, `position` makes no difference."""
        checked_position(position, self._model._arrivals)
        return exponential(self.number_in_system().mean() / self._model._arrivals.task_rate)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: float = 0, seed: Seed = None) -> Floats:
        """The motion at `times`, as [replication, time]. The draws are exact, however far apart the times are."""
        request = path_request(times, replications, seed)
        start, gaps = check.number("initial", initial, 0), np.diff(request.times, prepend=0.0)
        drift, variance = -self._model._spare, self._variance()
        paths = np.empty((request.replications, len(gaps)))

        def fill(rng: np.random.Generator, share: Floats) -> Job[None]:
            at_once = max(2**20 // len(gaps), 1)
            for first in range(0, len(share), at_once):
                reflected_paths(rng, drift, variance, start, gaps, share[first : first + at_once])
                yield

        return request.run(fill, paths, 256)

    def _variance(self) -> float:
        arrivals, departures = self._model._arrivals, self._model._departures
        return flow_variance(arrivals.task_rate, arrivals) + flow_variance(arrivals.task_rate, departures)
