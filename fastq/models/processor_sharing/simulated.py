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

    @remembered
    def _tagged(self, size: float | None) -> Tagged:
        model = self._model
        model._require_stable()
        rate, mean = model.rate, model._service.mean
        return Tagged(
            self._system, model._time_scales(), partial(_probe, rate, mean, size), (size or mean) / model._idle
        )


def _probe(rate: float, mean: float, size: float | None, rng: np.random.Generator, levels: Floats) -> Rows:
    others = levels[0].ravel()
    works = mean * rng.standard_exponential(len(others)) if size is None else np.full(len(others), size)
    times = np.empty(len(others))
    share_server(rng, lane_state(rng), rate, mean, others, works, times)
    return Rows([times.reshape(levels[0].shape)])
