"""The infinite-server queue with batch arrivals."""

import math
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import CountLike, DurationLike, RateLike, Seed, StreamLike
from fastq._value import Model, lazy
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.closed_form import normal
from fastq.errors import ParameterError, UnstableError
from fastq.laws import CountLaw, DurationLaw, as_count, as_duration
from fastq.laws.counts import LARGEST_COUNT
from fastq.laws.named import Batches, Geometric
from fastq.laws.rates import ConstantRate, Periodic, Piecewise, RateLaw, as_rate
from fastq.laws.streams import rate_and_batch
from fastq.models.infinite_server.batch_pgf import chance_of_at_least
from fastq.models.infinite_server.length import QueueLength
from fastq.models.infinite_server.limits import batch_limit
from fastq.models.infinite_server.poisson_rates import balanced_weights, ordered_means
from fastq.models.infinite_server.simulated import SimulatedInfiniteServerQueue
from fastq.models.infinite_server.simulator import PathSimulator
from fastq.models.infinite_server.survival_integrals import SurvivalIntegrals
from fastq.simulation.paths import path_request
from fastq_kernels.arrays import Floats, Ints


class InfiniteServerQueue(Model[SimulatedInfiniteServerQueue]):
    """Batches arrive in a Poisson stream, and every task starts its own service at once (Daw and Pender, 2018).

    `rate` is a number, a `Periodic`, a `Piecewise` or a function of time; `batch` is a count, which may be 0; `service`
    is a duration. A measure with `t=None` is in steady state. With a time, the queue starts at time 0 from `initial`
    tasks, each at the start of a fresh service. `arrivals`, a rate or a stream of batches, may stand for `rate` and
    `batch`.

    >>> queue = fq.InfiniteServerQueue(rate=3, batch=2, service=fq.Exponential(0.5))
    >>> print(queue.load, queue.poisson_rates(), queue.number_in_system().ppf(0.99))
    3.0 {1: 1.5, 2: 0.75} 9.0
    >>> round(queue.number_in_system(t=1, initial=100).mean(), 3)
    16.128
    """

    _simulated = SimulatedInfiniteServerQueue
    rate: Any
    batch: Any
    service: Any
    _rate: RateLaw
    _batch: CountLaw
    _service: DurationLaw
    _stands_for: ClassVar = {"arrivals": ("rate", "batch")}

    def __init__(
        self,
        rate: "RateLike | None" = None,
        batch: CountLike = 1,
        service: "DurationLike | None" = None,
        *,
        arrivals: "StreamLike | RateLike | None" = None,
    ) -> None:
        if rate is None and (isinstance(arrivals, Periodic | Piecewise) or callable(arrivals)):
            rate, arrivals = arrivals, None
        rate, batch = rate_and_batch(arrivals, rate, batch)
        if service is None:
            raise ParameterError("service is missing. Give it by name, as in service=Exponential(1).")
        self._define(
            rate=as_rate("rate", rate), batch=as_count("batch", batch), service=as_duration("service", service)
        )
        if not math.isfinite(self._batch.mean):
            raise ParameterError(f"batch must have a finite mean, but that of {self._batch!r} is infinite.")

    @property
    def arrivals(self) -> Any:
        """The stream that `rate` and `batch` make. Batches at a rate that varies have no such form, and give None."""
        if isinstance(self._rate, ConstantRate):
            return Batches(self._rate.long_run, self._batch)._stream.as_written()
        return self.rate if self._batch.low == self._batch.high == 1 else None

    @property
    def load(self) -> float:
        """The long-run mean number of busy servers, which may exceed 1. It is nan if the rate is a function."""
        tasks = self._rate.long_run * self._batch.mean
        return tasks and tasks * self._service.mean

    def number_in_system(self, t: float | None = None, initial: int = 0) -> CountDistribution:
        """The tasks present at time `t`, or in steady state. One whose service ends exactly at `t` is gone."""
        return self._length(t, check.integer("initial", initial, 0, LARGEST_COUNT))

    def poisson_rates(self) -> dict[int, float]:
        """{j: the mean number of batches with exactly j tasks left}, in steady state.

        Those numbers are independent and Poisson. Sizes that are impossible or negligible are left out.
        """
        sizes, rates = self._steady._poisson_rates
        return dict(zip(sizes.tolist(), rates.tolist()))

    def subqueue_covariance(self, t: float | None = None) -> float:
        """Between the sub-queues that take the first and the second task of each batch, and that start empty."""
        return self._paired() * self._ages(t).integral(2)

    def subqueue_correlation(self, t: float | None = None) -> float:
        """Between the same two sub-queues."""
        share, ages = self._paired() / chance_of_at_least(self._batch, 1), self._ages(t)
        if not ages.integral(1):
            raise ParameterError(
                "The sub-queues are certain to be empty then, so they have no correlation. "
                "Give a time t at which tasks can be present."
            )
        return min(math.sqrt(share) * ages.integral(2) / ages.integral(1), 1.0)

    def ordered_subqueue_means(self) -> Floats:
        """Entry i is the steady mean content of the sub-queue that takes the (i + 1)-th shortest task of each batch."""
        return ordered_means(self._ages(None), self._batch)

    def fluid_limit(self, t: float | None, initial: float = 0) -> float:
        """The path that the number in system follows as `rate` and `initial` grow together. It is the exact mean."""
        return self._length(t, check.number("initial", initial, 0)).mean()

    def diffusion_limit(self, t: float | None = None, initial: float = 0) -> ContinuousDistribution:
        """The normal law that holds as `rate` and `initial` grow together. It has the exact mean and variance."""
        law = self._length(t, check.number("initial", initial, 0))
        if law.var() == math.inf:
            raise ParameterError(f"batch needs a finite variance for a normal limit, and {self._batch!r} has none.")
        return normal(law.mean(), law.var())

    def batch_limit(self, t: float | None = None) -> ContinuousDistribution:
        """The number in system over the mean batch size, from an empty start, in the limit as batches grow.

        A `Geometric` batch grows through its mean, and stays as variable as an exponential. Any other grows as a sum
        of copies of itself, and so becomes constant: for a widely spread law, such as {1: 0.5, 1000: 0.5}, that limit
        is a poor guide to this queue. With exponential service the steady limit is a gamma law in the first case, and
        the generalised Dickman law in the second.
        """
        return self._steady_limit if t is None else self._limit(t)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Seed = None) -> Ints:
        """The simulated number in system, as an array [replication, time]."""
        request = path_request(times, replications, seed)
        initial = check.integer("initial", initial, 0, LARGEST_COUNT)
        return PathSimulator(self._rate, self._batch, self._service, request).run(initial)

    def _paired(self) -> float:
        if not (chance := chance_of_at_least(self._batch, 2)):
            raise ParameterError(
                f"Two sub-queues need batches that can hold 2 tasks or more; batch is {self._batch!r}."
            )
        return chance

    def _ages(self, t: float | None) -> SurvivalIntegrals:
        if t is None:
            return self._steady._ages
        t = check.number("t", t, 0)
        # Only the latest time is kept, so that a loop over times holds no more memory than one.
        latest: SurvivalIntegrals | None = self.__dict__.get("_latest_ages")
        if latest is None or latest.t != t:
            latest = self.__dict__["_latest_ages"] = SurvivalIntegrals(self._rate, self._service, t)
        return latest

    def _length(self, t: float | None, initial: float) -> QueueLength:
        if t is None:
            return self._steady
        key = (self._ages(t), initial)
        latest = self.__dict__.get("_latest_occupancy")
        if latest is None or latest[0] != key:
            latest = self.__dict__["_latest_occupancy"] = key, QueueLength(key[0], self._batch, float(initial))
        return latest[1]

    @lazy
    def _steady(self) -> QueueLength:
        if self._rate.final is None:
            raise ParameterError(
                "A rate that keeps varying has no steady state. Give a time, as in number_in_system(t=10), follow it "
                "with sample_paths(), or give rate as a number or a Piecewise."
            )
        return QueueLength(_steady_ages(self._rate.final, self._service), self._batch, 0.0)

    def _limit(self, t: float | None) -> ContinuousDistribution:
        return batch_limit(self._ages(t), isinstance(self._batch.argument, Geometric))

    @lazy
    def _steady_limit(self) -> ContinuousDistribution:
        return self._limit(None)


def balanced_batch_law(service: DurationLike, largest: int) -> dict[int, float]:
    """The {size: probability} on 1 to `largest` that gives every ordered sub-queue the same mean content.

    >>> {size: round(chance, 12) for size, chance in fq.balanced_batch_law(fq.Exponential(1), 2).items()}
    {1: 0.5, 2: 0.5}
    """
    law, largest = as_duration("service", service), check.integer("largest", largest, 1, LARGEST_COUNT)
    if not law.mean:
        return {largest: 1.0}
    weights = balanced_weights(_steady_ages(1.0, law), largest)
    return {size: chance for size, chance in enumerate(weights.tolist()) if chance}


def _steady_ages(rate: float, service: DurationLaw) -> SurvivalIntegrals:
    if not math.isfinite(service.mean):
        raise UnstableError(
            f"The mean of service = {service!r} is infinite, so the load is too and there is no steady state. "
            "Give a time, as in number_in_system(t=10), or a service with a finite mean.",
            math.inf,
        )
    return SurvivalIntegrals(ConstantRate(rate), service, math.inf)
