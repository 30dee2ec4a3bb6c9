"""The number in system as the load tends to 0 and to 1."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._late import sparse, sparse_linalg
from fastq._value import View, lazy
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.closed_form import exponential
from fastq.distributions.tabulated import DeferredCount, TabulatedCount
from fastq.errors import AccuracyError, warn_if_shorter_than_service
from fastq.laws.cuts import Cut
from fastq.models.threshold.convolution_powers import ConvolutionPowers
from fastq.numerics.arrays import tail_sums
from fastq.numerics.budget import require_terms, require_work
from fastq.numerics.convolution import convolve
from fastq_kernels.arrays import Floats, Ints

if TYPE_CHECKING:
    from fastq.models.threshold.queue import ThresholdQueue


class ThresholdHeavyTraffic(View):
    """The limit as the load tends to 1, in the queue's own units. Neither threshold nor timeout matters there.

    >>> queue = fq.ThresholdQueue(arrivals=fq.Poisson(0.99), service=10, capacity=10, threshold=5)
    >>> round(queue.heavy_traffic().number_in_system().mean(), 6)
    49.5
    """

    _model: "ThresholdQueue"
    _call = "heavy_traffic()"

    def number_in_system(self) -> ContinuousDistribution:
        """Exponential, with mean Var K / (2 (capacity - E[K])), K being the arrivals in a full service."""
        self._model._require_stable()
        if not math.isfinite(variance := self._model._arrived_variance):
            raise AccuracyError("The arrivals in a service have infinite variance, so there is no Brownian limit.")
        return exponential(variance / (2 * self._model._spare))

    def waiting_time(self) -> ContinuousDistribution:
        """That number over the arrivals in a slot."""
        return exponential(self.number_in_system().mean() / self._model._arrivals.mean)

    def sojourn_time(self) -> ContinuousDistribution:
        """The same: in the limit, one service is nothing beside the wait."""
        warn_if_shorter_than_service(self.waiting_time().mean(), self._model._services[0][0].mean)
        return self.waiting_time()


class ThresholdLightTraffic(View):
    """Each probability to first order in the arrival rate.

    Poisson and binomial arrivals are thinned within their family. Any other law is thinned by emptying slots.

    >>> queue = fq.ThresholdQueue(arrivals=fq.Poisson(0.001), service=10, capacity=10, threshold=3)
    >>> print(f"{queue.light_traffic().number_in_system().mean():.4f} {queue.number_in_system().mean():.4f}")
    1.0098 1.0098
    """

    _model: "ThresholdQueue"
    _call = "light_traffic()"

    def number_in_system(self) -> CountDistribution:
        """Its terms sum to 1. If the load is so high that one is negative, only `mean`, `moment` and `pgf` answer."""
        self._model._require_stable()
        return self._expansion

    @lazy
    def _expansion(self) -> CountDistribution:
        model = self._model
        arrivals, capacity = model._arrivals, model.capacity
        if arrivals.family:  # the first two terms of (1 + rate (z - 1) / trials)^trials
            sizes, rates, unit = np.array([1]), np.array([arrivals.mean]), 1
            second = arrivals.mean**2 / 2 * (1 - 1 / arrivals.trials if arrivals.trials else 1) * np.array([1, -2, 1])
        else:
            sizes, rates = arrivals.atoms()
            unit = math.gcd(capacity, int(np.gcd.reduce(sizes)))
            sizes, rates, second = sizes[sizes > 0] // unit, rates[sizes > 0], np.zeros(1)
        require_terms(capacity // unit + sizes[-1], "The light-traffic limit")
        laws, groups = model._services
        means = np.array([law.mean for law in laws])[groups[::unit]]
        threshold = -(-model._lowest_threshold // unit)
        first = np.bincount(sizes, rates).astype(float)
        if model.timeout and model._timed:
            terms = _with_timeout(first, means, threshold, model.timeout, ConvolutionPowers(laws[0]))
        else:
            terms = _without_timeout(first, second, means, threshold)
        law = _Expansion(terms, unit)
        if not arrivals.family and arrivals.high == math.inf:
            law._cuts = (Cut(arrivals),)
        return law


class _Expansion(DeferredCount):
    """Terms that sum to 1 but may be negative."""

    def __init__(self, terms: Floats, step: int) -> None:
        self._terms, self._step = terms[: np.flatnonzero(terms)[-1] + 1], step
        self._values = step * np.arange(len(self._terms))
        self._high = float(self._values[-1])

    def _tabulate(self) -> CountDistribution:
        if self._terms.min() < -1e-12:
            raise AccuracyError(
                f"At this load the light-traffic limit is not a distribution: it gives {self._terms.min():.3g} "
                f"as the probability of {self._values[self._terms.argmin()]}. Use the exact view."
            )
        return TabulatedCount(self._terms, step=self._step, error=1e-15 * math.sqrt(len(self._terms)))

    def _moment(self, n: int) -> float:
        return float(self._values.astype(float) ** n @ self._terms)

    def _var(self) -> float:
        return self._table._var()

    def _cumulant(self, n: int) -> float:
        return self._table._cumulant(n)

    def support(self) -> tuple[float, float]:
        return self._table.support()

    def pgf(self, z: ArrayLike) -> Any:
        points = check.complexes("z", z)
        values = np.array([point**self._values @ self._terms for point in points.ravel()]).reshape(points.shape)
        return (values if np.iscomplexobj(z) else values.real)[()]


def _without_timeout(first: Floats, second: Floats, means: Floats, threshold: int) -> Floats:
    """`first[n]` is the rate of slots with n arrivals, `second` the next order, `means[n]` the mean service of n."""
    capacity, sizes = len(means) - 1, np.flatnonzero(first)
    leaving = first.sum()

    def end_of(contents: Ints) -> Ints:
        """What is left when the server has taken all that it will."""
        return np.where(contents % capacity < threshold, contents % capacity, 0)

    def ended(terms: Floats) -> Floats:
        return np.bincount(end_of(np.arange(len(terms))), terms, threshold).astype(float)

    require_terms(threshold * len(sizes), "The light-traffic limit")
    sources = np.repeat(np.arange(threshold), len(sizes))
    moves = np.tile(first[sizes] / leaving, threshold), (end_of(sources + np.tile(sizes, threshold)), sources)
    balance = sparse.identity(threshold, format="csc") - sparse.csc_matrix(moves, shape=(threshold, threshold))
    solve = sparse_linalg.splu(balance[1:, 1:]).solve if threshold > 1 else np.copy

    limit = np.append(1.0, solve(-balance[1:, 0].toarray().ravel()))
    limit /= limit.sum()
    busy = _busy_slots(convolve(limit, first), means)
    busy[:threshold] = 0
    contents = np.arange(len(busy))
    behind = np.bincount(contents - np.minimum(contents, capacity), busy).astype(float)
    inflow = ended(np.convolve(limit, second)) + ended(convolve(behind, first)) - leaving * ended(behind)
    slope = np.append(0.0, solve(inflow[1:] / leaving))
    busy[:threshold] = limit + slope - limit * (slope.sum() + busy.sum())
    return busy


def _with_timeout(first: Floats, means: Floats, threshold: int, timeout: int, services: ConvolutionPowers) -> Floats:
    """The mean slots that each content lasts when a slot's arrivals find the system empty and nobody follows."""
    capacity = len(means) - 1
    terms = _busy_slots(first, means)
    for rounds in np.unique(np.flatnonzero(first) // capacity).tolist():
        remainders = first[rounds * capacity :][:threshold]
        if remainders[1:].any() and rounds * services.law.low < timeout:
            require_work(rounds * len(first) / capacity, "The light-traffic limit")
            taken = services.power(rounds)
            early = (float(timeout) - np.arange(taken.start, taken.end)).clip(0) @ taken.head
            terms[: len(remainders)] += remainders * early
    terms[0] = 1 - terms[1:].sum()
    return terms


def _busy_slots(rates: Floats, means: Floats) -> Floats:
    """The slots spent serving with each content, if contents arise at these rates and all are served."""
    capacity = len(means) - 1
    blocks = np.pad(rates, (0, -len(rates) % capacity)).reshape(-1, capacity)
    return (tail_sums(blocks).ravel() * means[np.minimum(np.arange(blocks.size), capacity)])[: len(rates)]
