"""The processor-sharing model and its simulated view."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import Model, lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import point_mass
from fastq.distributions.closed_form import exponential
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.distributions.tabulated import geometric
from fastq.errors import ParameterError, require_stable
from fastq.laws import as_duration
from fastq.laws.durations import GammaDuration
from fastq.models.batch import BatchQueue
from fastq.models.batch.simulated import LaneView, Probed
from fastq.models.processor_sharing.sojourn import AnySizeSojourn, GivenSizeSojourn
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.tagged import share_server


class SimulatedProcessorSharing(LaneView):
    """A processor-sharing queue in steady state, by simulation.

    >>> run = fq.ProcessorSharingQueue(rate=0.5, service=fq.Exponential(1)).simulate(events=10**6, seed=1)
    >>> round(run.sojourn_time(size=1).mean(), 1)
    2.0
    """

    def number_in_system(self) -> SimulatedCount:
        """The jobs present, averaged over time."""
        self._model._require_stable()
        return self._length(0)

    def sojourn_time(self, *, size: float | None = None) -> SimulatedDuration:
        """From arrival to departure, of tagged jobs that would need `size` alone, or of any."""
        return self._times(self._tagged(_checked_size(size)))

    @remembered
    def _tagged(self, size: float | None) -> Probed:
        model = self._model
        model._require_stable()
        rate, mean = model.rate, model._service.mean

        def probe(rng: np.random.Generator, starts: Ints) -> tuple[list[Floats], Floats]:
            times = np.empty(starts.shape[1])
            share_server(rng, rate, mean, -1.0 if size is None else size, starts[0], times)
            return [times], np.zeros(0)

        return self._probe(probe, (size or mean) / model._idle)


class ProcessorSharingQueue(Model):
    """Poisson arrivals at `rate`, exponential `service`, and one server shared equally among the jobs present.

    >>> queue = fq.ProcessorSharingQueue(rate=0.5, service=fq.Exponential(1))
    >>> print(f"{queue.sojourn_time().ppf(0.99):.3f} {queue.sojourn_time(size=1).cdf(1):.4f}")
    12.446 0.3033
    """

    rate: float
    service: Any
    _service: GammaDuration

    def __init__(self, rate: float, service: Any) -> None:
        law = as_duration("service", service)
        if not (isinstance(law, GammaDuration) and law.shape == 1):
            raise ParameterError(f"service must be Exponential(mean) under processor sharing; it is {law!r}.")
        self._define(rate=check.number("rate", rate, 0, 1e290), service=law)

    @property
    def load(self) -> float:
        """The rate times the mean service time."""
        return self.rate * self._service.mean

    def number_in_system(self) -> CountDistribution:
        """The jobs present, averaged over time: geometric, as in any M/M/1 queue."""
        self._require_stable()
        return geometric(math.log1p(self._idle / self.load) if self.load else math.inf)

    def sojourn_time(self, *, size: float | None = None) -> ContinuousDistribution:
        """From arrival to departure. Given `size`, the time that the job would need alone, the law starts there and
        has an atom at every multiple of it."""
        return self._sojourn(_checked_size(size))

    def simulate(self, events: int, seed: Any = None, n_jobs: int = -1) -> SimulatedProcessorSharing:
        """The steady state, from a budget of `events` arrivals and departures, warm-up included."""
        return SimulatedProcessorSharing(self, events, seed, n_jobs)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Any = None) -> Ints:
        """The number in system at `times`, from `initial` jobs at time 0, as [replication, time]."""
        return self._counted.sample_paths(times, replications, initial, seed)

    @remembered
    def _sojourn(self, size: float | None) -> ContinuousDistribution:
        self._require_stable()
        load, idle, unit = self.load, self._idle, self._service.mean
        if size is None:
            return AnySizeSojourn(load, idle, unit) if load else exponential(unit)
        return GivenSizeSojourn(load, idle, unit, size) if load and size else point_mass(size)

    @lazy
    def _idle(self) -> float:
        return float(1 - Fraction(self.rate) * Fraction(self._service.mean))

    def _require_stable(self) -> None:
        require_stable(self.load, self._idle > 2.0**-52)

    @lazy
    def _counted(self) -> BatchQueue:
        """Exponential jobs leave at the same total rate however the server is shared."""
        return BatchQueue({1: self.rate}, {1: 1 / self._service.mean})

    @property
    def _lanes(self) -> Any:
        return self._counted._lanes

    def _time_scales(self) -> tuple[float, float]:
        return self._counted._time_scales()


def _checked_size(size: Any) -> float | None:
    return None if size is None else check.number("size", size, 0)
