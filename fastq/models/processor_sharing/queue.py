"""The model that users build."""

import math
from fractions import Fraction
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import DurationLike, Seed, StreamLike
from fastq._value import Model, lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import point_mass
from fastq.distributions.closed_form import exponential
from fastq.distributions.tabulated import geometric
from fastq.errors import ParameterError, require_stable
from fastq.laws import as_count, as_duration
from fastq.laws.durations import GammaDuration, is_exponential
from fastq.laws.streams import as_stream, not_a_stream, rate_and_batch
from fastq.models.batch import BatchQueue
from fastq.models.processor_sharing.arguments import checked_size
from fastq.models.processor_sharing.delay import AnySizeSojourn, GivenSizeSojourn
from fastq.models.processor_sharing.limits import ProcessorSharingHeavyTraffic
from fastq.models.processor_sharing.simulated import SimulatedProcessorSharing
from fastq_kernels.arrays import Ints


class ProcessorSharingQueue(Model[SimulatedProcessorSharing]):
    """Poisson arrivals at `rate`, exponential `service`, and one server shared equally among the jobs present.

    `arrivals` is another name for `rate`.

    >>> queue = fq.ProcessorSharingQueue(rate=0.5, service=fq.Exponential(1))
    >>> print(f"{queue.sojourn_time().ppf(0.99):.3f} {queue.sojourn_time(size=1).cdf(1):.4f}")
    12.446 0.3033
    """

    _simulated = SimulatedProcessorSharing
    rate: float
    service: Any
    _service: GammaDuration
    _stands_for: ClassVar = {"arrivals": ("rate",)}

    def __init__(
        self, rate: float | None = None, service: "DurationLike | None" = None, *, arrivals: "StreamLike | None" = None
    ) -> None:
        rate, batch = rate_and_batch(arrivals, rate, 1)
        if arrivals is not None and not (size := as_count("arrivals", batch)).low == size.high == 1:
            raise ParameterError("arrivals must be single jobs under processor sharing. Give their rate, as a number.")
        law = as_duration("service", service)
        if not is_exponential(law):
            raise ParameterError(f"service must be Exponential(mean) under processor sharing; it is {law!r}.")
        self._define(rate=check.number("rate", not_a_stream("rate", rate), 0, 1e290), service=law)

    @property
    def arrivals(self) -> Any:
        """The stream of single jobs at `rate`."""
        return as_stream("rate", self.rate).as_argument()

    @property
    def load(self) -> float:
        """The rate times the mean service time."""
        return self.rate * self._service.mean

    @property
    def busy_fraction(self) -> float:
        """The share of the time that the server works, which is the load."""
        self._require_stable()
        return self.load

    def number_in_system(self) -> CountDistribution:
        """The jobs present, averaged over time: geometric, as in any M/M/1 queue."""
        self._require_stable()
        return geometric(math.log1p(self._idle / self.load) if self.load else math.inf)

    def sojourn_time(self, *, size: float | None = None) -> ContinuousDistribution:
        """From arrival to departure. Given `size`, the time that the job would need alone, the law starts there and
        has an atom at every multiple of it."""
        return self._sojourn(checked_size(size))

    def throughput(self) -> float:
        """The jobs served per unit time, which is all that come."""
        self._require_stable()
        return self.rate

    def heavy_traffic(self) -> ProcessorSharingHeavyTraffic:
        """The limit as the load tends to 1, in this queue's own units."""
        return ProcessorSharingHeavyTraffic(self)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Seed = None) -> Ints:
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
        require_stable(self.load, self._idle)

    @lazy
    def _counted(self) -> BatchQueue:
        """Exponential jobs leave at the same total rate however the server is shared."""
        return BatchQueue({1: self.rate}, {1: 1 / self._service.mean})

    @property
    def _lanes(self) -> Any:
        return self._counted._lanes

    def _time_scales(self) -> tuple[float, float]:
        return self._counted._time_scales()
