"""The simulated view: independent snapshots of the steady state, each built from the batches of its own past."""

import math
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING

import numpy as np

from fastq._value import lazy
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount
from fastq.laws import CountLaw
from fastq.laws.counts import FiniteCount
from fastq.models.infinite_server.batch_pgf import chance_of_at_least
from fastq.models.infinite_server.simulator import Past, require_countable
from fastq.numerics.arrays import totals_at
from fastq.numerics.budget import require_terms
from fastq.simulation.durations import count_atoms
from fastq.simulation.experiment import Experiment, Lanes, Rows
from fastq.simulation.formulas import correlation, covariance, every, pair_sums
from fastq.simulation.rarity import large_values
from fastq.simulation.view import SimulatedView
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.vectors import LANES

if TYPE_CHECKING:
    from fastq.models.infinite_server.queue import InfiniteServerQueue


Batches = Iterator[tuple[Ints, Ints, Ints]]


class SimulatedInfiniteServerQueue(SimulatedView):
    """An infinite-server queue in steady state, by simulation.

    A batch counts as two events.

    >>> queue = fq.InfiniteServerQueue(rate=3, batch=2, service=fq.LogNormal(0.5, 1))
    >>> low, high = queue.simulate(events=10**6, seed=1).number_in_system().confidence_interval(level=0.999)
    >>> 2.95 < low < 3 < high < 3.05
    True
    """

    _model: "InfiniteServerQueue"

    def number_in_system(self) -> SimulatedCount:
        """The tasks present, from independent snapshots."""
        return self._law(self._levels)

    def subqueue_covariance(self) -> Estimate:
        """Between the sub-queues that take the first and the second task of each batch."""
        return self._estimate(self._pairs, covariance, (-math.inf, math.inf))

    def subqueue_correlation(self) -> Estimate:
        """Between the same two sub-queues."""
        return self._estimate(self._pairs, correlation, (-1, 1))

    def ordered_subqueue_means(self) -> Floats:
        """Entry i is the mean content of the sub-queue that takes the (i + 1)-th shortest task of each batch."""
        return self._numbers(self._ordered, every)

    @lazy
    def _levels(self) -> "_Levels":
        return _Levels(self._model, self._model._batch, self._events)

    @lazy
    def _pairs(self) -> "_Pairs":
        """Only the first two tasks of a batch matter."""
        two, some = self._model._paired(), chance_of_at_least(self._model._batch, 1)
        chances = np.array([1 - some, some - two, two])
        return _Pairs(self._model, FiniteCount(np.flatnonzero(chances > 0), chances[chances > 0]), self._events)

    @lazy
    def _ordered(self) -> "_Ordered":
        return _Ordered(self._model, self._model._batch, self._events)


class _Snapshots(Experiment):
    """A row is a snapshot that has a batch, with the run of empty ones before it. A batch is two events."""

    relaxation, moments, seconds = 0.0, 0, 4e-8

    def __init__(self, model: "InfiniteServerQueue", batch: CountLaw, events: int | None) -> None:
        self._ages, self._batch = model._ages(None), batch
        self._load = model.load and model.load * batch.mean / model._batch.mean
        require_countable(self._load)
        self._past = past = Past(self._ages.rate.long_run, batch, self._ages.service, (events or math.inf) / 2 / LANES)
        self._occupied = -math.expm1(-past.cost)
        # The mean rests on the batches that carry the tasks, which may be rare.
        rarity = min(batch.moment(2) / batch.mean**2 * min(batch.mean, 1.0), 1e6) if self._load else 0.0
        self.rare, self.fewest = 4 * rarity, 2 * LANES * past.full_cost
        if self._load and batch.low < batch.high:
            self.rarities = [large_values(*count_atoms(batch), 2.0, 1.0, 0.0)]

    def stride(self, most: float, controlled: bool) -> float:
        return 2 * self._past.cost / self._occupied if self._occupied else most

    def start(self, rng: np.random.Generator, stride: float, controlled: bool) -> Lanes:
        return _Independent(self, rng)

    def _observe(
        self, rng: np.random.Generator, batches: Batches, rows: int, empties: Floats
    ) -> Generator[Rows, None, Rows]:
        raise NotImplementedError


class _Independent(Lanes):
    """Snapshots owe nothing to each other, so there is no state."""

    def __init__(self, experiment: _Snapshots, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self._experiment = experiment

    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        experiment, past, rng = self._experiment, self._experiment._past, self.rng
        empties = np.floor(rng.standard_exponential((rows, LANES)) / max(past.cost, 1e-30)).sum(axis=0)
        rows = rows if experiment._occupied else 0
        yield (yield from experiment._observe(rng, past.batches(rng, rows * LANES), rows, empties))


class _Levels(_Snapshots):
    scales = (None,)

    def __init__(self, model: "InfiniteServerQueue", batch: CountLaw, events: int | None) -> None:
        super().__init__(model, batch, events)
        if self._load and self._past.cost >= self._past.full_cost * (1 - 1e-12):
            # The level is never twelve standard deviations under its mean.
            self.floor = int(max(self._load - 12 * math.sqrt(self._ages.integral(1) * batch.moment(2)), 0))

    def _observe(
        self, rng: np.random.Generator, batches: Batches, rows: int, empties: Floats
    ) -> Generator[Rows, None, Rows]:
        levels = np.zeros((rows + 1) * LANES)
        for snapshots, left, _ in batches:
            levels += totals_at(snapshots, left.astype(float), len(levels))
            yield Rows()
        return Rows([np.maximum(levels - self.floor, 0).reshape(-1, LANES)], _weights(rows, empties))


class _Pairs(_Snapshots):
    def _observe(
        self, rng: np.random.Generator, batches: Batches, rows: int, empties: Floats
    ) -> Generator[Rows, None, Rows]:
        contents = np.zeros((2, (rows + 1) * LANES))
        for snapshots, left, sizes in batches:
            second = np.where((left == 1) & (sizes == 2), rng.integers(2, size=len(left)), left // 2)
            contents += [
                totals_at(snapshots, tasks.astype(float), contents.shape[1]) for tasks in (left - second, second)
            ]
            yield Rows()
        x, y = contents.reshape(2, -1, LANES)
        return Rows(sums=pair_sums(x, y, _weights(rows, empties)))


class _Ordered(_Snapshots):
    """The tasks that a batch has left are its longest."""

    @lazy
    def _largest(self) -> int:
        largest = int(self._batch.atoms(1e-18 * min(self._batch.mean, 1.0) or 1e-18)[0][-1])
        require_terms(4 * LANES * largest, "Ordering the tasks of this batch", "Use the exact view.")
        return largest

    def _observe(
        self, rng: np.random.Generator, batches: Batches, rows: int, empties: Floats
    ) -> Generator[Rows, None, Rows]:
        steps = np.zeros((self._largest + 2) * LANES)
        for snapshots, left, sizes in batches:
            for sign, places in ((1, sizes - left), (-1, sizes)):
                np.add.at(steps, (1 + np.minimum(places, self._largest)) * LANES + snapshots % LANES, sign * 1.0)
            yield Rows()
        sums = np.cumsum(steps.reshape(-1, LANES), axis=0)[:-1]
        sums[0] = rows + empties
        return Rows(sums=sums)


def _weights(rows: int, empties: Floats) -> Floats:
    return np.vstack([np.ones((rows, LANES)), empties])
