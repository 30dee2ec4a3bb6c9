"""The simulated view: independent snapshots of the steady state, each built from the batches of its own past."""

import math
from collections.abc import Iterator

import numpy as np

from fastq._value import lazy
from fastq.distributions.simulated import SimulatedCount
from fastq.errors import TooLargeError
from fastq.laws import CountLaw, DurationLaw
from fastq.laws.quadrature import panel_edges
from fastq.models.infinite_server.ages import staying
from fastq.models.infinite_server.paths import BLOCK, Points, draw_sizes, require_countable
from fastq.simulation.tally import CountTally, pooled_count
from fastq.simulation.threads import Job, run_jobs
from fastq.simulation.view import SimulatedView, generators
from fastq_kernels.arrays import Floats, Ints

_FEWEST_SNAPSHOTS, _REPLICATIONS = 16, 32


class Past:
    """The batches that came before a moment of steady state, however long ago.

    Young ones are all drawn. Of the old, only those with a task left are: such a task is drawn, its batch is then
    larger than most, and a batch with j left is kept one time in j, since any of them could have been the one drawn.
    No past is cut off, so even a power-law service leaves no start-up bias.
    """

    def __init__(self, rate: float, batch: CountLaw, service: DurationLaw, most_batches: float) -> None:
        self._batch, self._service = batch, service
        edges = _ages(service)
        stays = staying(service, edges[:-1])
        try:
            sizes, chances = batch.atoms()
            self._sizes, self._by_task = sizes, np.cumsum(sizes * chances)
            young = batch.mean * stays >= 1
        except TooLargeError:
            edges = edges[: np.count_nonzero(stays * batch.mean > 1e-15) + 1]
            young = np.ones(len(edges) - 1, bool)
        self._young = min(int(young.sum()), 1)
        edges = np.delete(edges, np.arange(1, young.sum()))
        self._ceilings = staying(service, edges[:-1])
        levels = rate * np.where(np.arange(len(edges) - 1) < self._young, 1.0, batch.mean * self._ceilings)
        masses = np.append(0.0, np.cumsum(np.diff(edges) * levels))
        self.full_cost = float(masses[-1])
        if self.full_cost > most_batches:
            edges = np.minimum(edges, np.interp(most_batches, masses, edges))
        self._points = Points(edges[:-1], edges[1:], levels)
        self.cost = self._points.mass
        """The mean number of batches drawn for a snapshot."""

    def _tasks_left(self, rng: np.random.Generator, count: int) -> Ints:
        ages, panels = self._points.draw(rng, count)
        stays, left = staying(self._service, ages), np.zeros(count, np.int64)
        young = np.flatnonzero(panels < self._young)
        left[young] = rng.binomial(draw_sizes(self._batch, rng, len(young)), stays[young])
        old = np.flatnonzero(panels >= self._young)
        if len(old := old[rng.random(len(old)) * self._ceilings[panels[old]] < stays[old]]):
            sizes = self._sizes[np.searchsorted(self._by_task, (1 - rng.random(len(old))) * self._by_task[-1])]
            found = 1 + rng.binomial(sizes - 1, stays[old])
            left[old] = found * (rng.random(len(old)) * found < 1)
        return left

    def snapshots(self, rng: np.random.Generator, count: int) -> Iterator[Ints]:
        """The levels of `count` snapshots that have at least one batch each, in slices, some of them empty."""
        at_once = max(int(BLOCK / (1 + self.cost)), 1)
        for done in range(0, count, at_once):
            first_batch = -np.log1p(rng.random(min(at_once, count - done)) * math.expm1(-self.cost))
            ends = np.append(0, np.cumsum(1 + rng.poisson(np.maximum(self.cost - first_batch, 0.0))))
            levels = np.zeros(len(first_batch), np.int64)
            for start in range(0, ends[-1], 2 * BLOCK):
                size = int(min(2 * BLOCK, ends[-1] - start))
                levels += np.diff(np.append(0, np.cumsum(self._tasks_left(rng, size)))[np.clip(ends - start, 0, size)])
                yield levels[:0]
            yield levels


def _ages(service: DurationLaw) -> Floats:
    """Edges from 0, between which q falls by half at most, and then doubling ones for as long as it still falls."""
    edges = panel_edges(service)
    if service.high == math.inf:
        older = np.ldexp(edges[-1], np.arange(max(int(960 - math.log2(edges[-1])), 1)))
        falling = np.append(np.diff(staying(service, older)) < 0, False)
        edges = np.append(edges, older[1 : falling.argmin() + 1])
    halvings = np.floor(2 * np.log2(np.maximum(staying(service, edges), 1e-320)))
    return edges[np.append(True, np.diff(halvings) < 0) | (edges == edges[-1])]


class SimulatedInfiniteServerQueue(SimulatedView):
    """An infinite-server queue in steady state, by simulation.

    >>> queue = fq.InfiniteServerQueue(rate=3, batch=2, service=fq.LogNormal(0.5, 1))
    >>> low, high = queue.simulate(events=10**6, seed=1).number_in_system().confidence_interval(level=0.999)
    >>> 2.95 < low < 3 < high < 3.05
    True
    """

    def number_in_system(self) -> SimulatedCount:
        """The tasks present, from independent snapshots."""
        needed, law = self._sampled
        self._warn_if_short(needed)
        return law

    @lazy
    def _sampled(self) -> tuple[float, SimulatedCount]:
        model, batches = self._model, self._events / 2
        ages, batch = model._ages(None), model._batch
        require_countable(model.load)
        past = Past(ages.rate.long_run, batch, ages.service, batches / _FEWEST_SNAPSHOTS)
        snapshots = int(min(max(batches / max(past.cost, 1e-300), _FEWEST_SNAPSHOTS), 2.0**62))
        replications = min(snapshots, _REPLICATIONS)
        # A tally is exact near 0 only. The level is never twelve standard deviations under its mean.
        variance = ages.integral(1) * batch.moment(2)
        whole = past.cost >= past.full_cost * (1 - 1e-12)
        floor = int(max(model.load - 12 * math.sqrt(variance), 0)) if whole and model.load else 0

        def count(rng: np.random.Generator, size: int) -> Job[CountTally]:
            tally = CountTally()
            occupied = int(rng.binomial(size, -math.expm1(-past.cost)))
            if occupied < size:
                tally.add(np.zeros((1, 1), np.int64))
                tally.counts[0] += size - occupied - 1
            for levels in past.snapshots(rng, occupied):
                if len(levels):
                    tally.add(np.maximum(levels - floor, 0).reshape(-1, 1))
                yield
            return tally

        jobs = [count(rng, snapshots // replications) for rng in generators(self._seed, replications)]
        law = pooled_count(run_jobs(jobs, self._n_jobs))
        if floor:
            law = SimulatedCount(law._values + floor, law._weights, law._centres + floor, law._highest + floor)
        # The mean rests on the batches that carry the tasks, which may be rare.
        rarity = min(batch.moment(2) / batch.mean**2 * min(batch.mean, 1.0), 1e6) if model.load else 0.0
        return max(2 * _FEWEST_SNAPSHOTS * past.full_cost, 400 * rarity), law
