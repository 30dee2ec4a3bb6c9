"""The simulated view of the processor-sharing queue."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fastq._value import remembered
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.models.processor_sharing.arguments import checked_size
from fastq.simulation.events import lane_state
from fastq.simulation.experiment import Rows
from fastq.simulation.lane_view import LaneView, Tagged
from fastq_kernels.arrays import Floats
from fastq_kernels.simulation.tagged import share_server

if TYPE_CHECKING:
    from fastq.models.processor_sharing.queue import ProcessorSharingQueue

_LONGEST_JOB = 32.0
"""In mean jobs: a tail of 1e-14."""


class SimulatedProcessorSharing(LaneView):
    """A processor-sharing queue in steady state, by simulation.

    An event is an arrival or a departure.

    >>> run = fq.ProcessorSharingQueue(rate=0.5, service=fq.Exponential(1)).simulate(events=10**6, seed=1)
    >>> round(run.sojourn_time(size=1).mean(), 1)
    2.0
    """

    _model: "ProcessorSharingQueue"

    @property
    def busy_fraction(self) -> Estimate:
        """The share of the time that the queue is not empty."""
        self._model._require_stable()
        return self._share_above_zero(self._lengths(range(1)))

    def number_in_system(self) -> SimulatedCount:
        """The jobs present, averaged over time."""
        self._model._require_stable()
        return self._length(0)

    def sojourn_time(self, *, size: float | None = None) -> SimulatedDuration:
        """From arrival to departure, of tagged jobs that would need `size` alone, or of any."""
        return self._law(self._tagged(checked_size(size)))

    def throughput(self) -> Estimate:
        """The jobs served per unit time, which is all that come."""
        return Estimate(self._model.throughput())

    @remembered
    def _tagged(self, size: float | None) -> Tagged:
        model = self._model
        model._require_stable()
        rate, mean = model.rate, model._service.mean
        probe, far_probe = (partial(each, rate, mean, size) for each in (_probe, _far_probe))
        typical = (size or mean) / model._idle
        return Tagged(
            self._system, model._time_scales(), probe, typical, far_probe=far_probe if size is None else probe
        )


def _far_probe(rate: float, mean: float, size: float | None, rng: np.random.Generator, levels: Floats) -> Rows:
    """A long sojourn needs a long job too. Half of these are of any size up to `_LONGEST_JOB`, and are weighed back."""
    shape = levels.shape[1:]
    sizes = np.where(rng.random(shape) < 0.5, rng.standard_exponential(shape), _LONGEST_JOB * rng.random(shape))
    weights = 2 / (1 + np.where(sizes < _LONGEST_JOB, np.exp(sizes) / _LONGEST_JOB, 0.0))
    return _probe(rate, mean, mean * sizes.ravel(), rng, levels)._replace(weights=weights)


def _probe(rate: float, mean: float, size: float | Floats | None, rng: np.random.Generator, levels: Floats) -> Rows:
    others = levels[0].ravel()
    works = mean * rng.standard_exponential(len(others)) if size is None else np.full(len(others), size)
    times = np.empty(len(others))
    share_server(rng, lane_state(rng), rate, mean, others, works, times)
    return Rows([times.reshape(levels[0].shape)])
