"""The simulated view of the processor-sharing queue."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fastq._late import special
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
        return Tagged(self._system, model._time_scales(), probe, typical, far_probe=far_probe)


def _far_probe(rate: float, mean: float, size: float | None, rng: np.random.Generator, levels: Floats) -> Rows:
    """A long sojourn needs a long job, and a queue that stays long meanwhile.

    So half of the jobs are of any size up to `_LONGEST_JOB`, and half meet arrivals that are as fast as the services.
    Each is weighed back by its likelihood ratio to that mixture.
    """
    found, tilt = levels[0].ravel(), (rate * mean) ** -0.5
    sizes, weights = np.full(len(found), (size or 0.0) / mean), np.ones(len(found))
    if size is None:
        natural, uniform = rng.standard_exponential(len(found)), _LONGEST_JOB * rng.random(len(found))
        sizes = np.where(rng.random(len(found)) < 0.5, natural, uniform)
        weights = 2 / (1 + np.where(sizes < _LONGEST_JOB, np.exp(sizes) / _LONGEST_JOB, 0.0))
    tilted, times, left = rng.random(len(found)) < 0.5, np.empty(len(found)), np.empty(len(found))
    for some, factor in ((tilted, tilt), (~tilted, 1.0)):
        times[some], left[some] = _share(rng, rate * factor, mean * factor, found[some], mean * sizes[some])
    lost_rates = rate * (tilt - 1) * times + (1 / tilt - 1) * (times / mean - sizes)
    weights *= 2 * special.expit(lost_rates - (left - found) * np.log(tilt))
    return Rows([times.reshape(levels[0].shape)], weights.reshape(levels[0].shape))


def _probe(rate: float, mean: float, size: float | None, rng: np.random.Generator, levels: Floats) -> Rows:
    works = mean * rng.standard_exponential(levels[0].size) if size is None else np.full(levels[0].size, size)
    return Rows([_share(rng, rate, mean, levels[0].flatten(), works)[0].reshape(levels[0].shape)])


def _share(rng: np.random.Generator, rate: float, mean: float, others: Floats, works: Floats) -> tuple[Floats, Floats]:
    """Each job's sojourn, and the others that it leaves behind."""
    times = np.empty(len(others))
    share_server(rng, lane_state(rng), rate, mean, others, works, times)
    return times, others
