"""Replays a trace under every setting, and scores each on the whole trace and on its blocks."""

import math
import threading
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fastq.models.threshold.replayer import ONE_SERVER, Pool, Replayer
from fastq.simulation.seeds import generators
from fastq.simulation.threads import Job, run_jobs, thread_count
from fastq.tune.percentile import P99, Percentile
from fastq.tune.service import Service
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation.block_tails import BINS, bin_centres, gather_bin, ranked_bins, tally_blocks

SEED = 0
BLOCKS = 20
HALVINGS = 400
"""With 40, a setting that wins three times in four can pass for one that wins nine in ten, by luck."""

_BYTES_FOR_THREADS = 8e8
_COST_OF_LOSS = 1e12
"""In services of one request: so large that any loss outweighs any latency in a mean."""


class Setting(NamedTuple):
    capacity: int
    threshold: int = 1
    timeout: float | None = None


class Score(NamedTuple):
    """Latencies are in seconds, from a request's arrival to the end of its batch, and are of those served."""

    mean: float
    p99: float
    latency: float
    """At the percentile that was asked for."""
    busy_time: float
    busy_fraction: float
    mean_batch: float
    largest_batch: int
    late: Floats
    """The requests that are over the target or lost, in each block."""
    lost_share: float
    costs: dict[str, float]
    """For the goals "tail" and "mean", the value if a lost request is later than any other; and the busy time."""
    halves: dict[str, Floats]
    """For each goal, that cost on [side, halving]."""


def all_settings(service: Service, buffer: int | None = None, only_full: bool = False) -> list[Setting]:
    """Capacities double, and thresholds and timeouts grow by about the root of 2. A threshold has a timeout.

    `only_full` is for a server that waits for a full batch or not at all. Its capacities take the finer steps.
    """
    largest = service.largest
    capacities = sorted({min(2**k, largest) for k in range(largest.bit_length() + 1)})
    thresholds = sorted({*capacities, *(3 * 2**k for k in range(largest.bit_length()))} - {1})
    # Rounded, so that the timeout which is printed is the very one that was replayed.
    timeouts = [float(f"{service.scale * 2 ** (k / 2):.3g}") for k in range(-12, 13)]
    if only_full:
        capacities = [1, *(threshold for threshold in thresholds if threshold <= largest)]
        timeouts = sorted({round(timeout, 6) for timeout in timeouts} - {0})
    if buffer is not None:
        thresholds = [threshold for threshold in thresholds if threshold <= buffer + 1]
    rules = [(1, None), *((threshold, timeout) for threshold in thresholds for timeout in timeouts)]
    settings = [Setting(capacity, *rule) for capacity in capacities for rule in rules if rule[0] <= capacity]
    return [setting for setting in settings if not only_full or setting.threshold in (1, setting.capacity)]


def block_cuts(times: Floats) -> Ints:
    """Where the blocks start, and the last ends. Each cut is at the longest gap near it, so that bursts stay whole."""
    count = len(times)
    cuts = np.linspace(0, count, min(BLOCKS, count) + 1).round().astype(np.int64)
    reach = count // BLOCKS // 2
    for block in range(1, len(cuts) - 1 if reach else 0):
        start = cuts[block] - reach
        gaps = np.diff(times[start - 1 : cuts[block] + reach])
        longest = np.flatnonzero(gaps >= gaps.max() * (1 - 1e-6))
        cuts[block] = start + longest[np.abs(longest - reach).argmin()]
    return cuts


class Scorer:
    """One trace and service, for any number of settings. Every replay has the same seed."""

    def __init__(
        self,
        times: Floats,
        service: Service,
        cuts: Ints,
        target: float | None,
        pool: Pool = ONE_SERVER,
        percentile: Percentile = P99,
    ) -> None:
        self._replayer, self._shift = Replayer(times, service, service.largest, pool, service.own), service.shortest / 4
        self._loss, self._percentile = _COST_OF_LOSS * service.scale, percentile
        self._cuts, self._target, self._count = cuts, math.inf if target is None else float(target), len(times)
        blocks = len(cuts) - 1
        rng = generators(SEED, 1, "halvings")[0]
        first = rng.permuted(np.tile(np.arange(blocks) < blocks / 2, (HALVINGS, 1)), axis=1)
        self._chosen = np.vstack([np.ones(blocks, bool), first, ~first]).astype(np.int64)
        self._sizes = self._chosen @ np.diff(cuts)
        self._space = threading.local()

    def latencies(self, setting: Setting) -> Floats:
        """In the order of arrival, and infinite for a request that is lost."""
        latencies = np.empty(self._count)
        self._replayer.run(setting.capacity, setting.threshold, setting.timeout or math.inf, SEED, latencies)
        return latencies

    def scores(self, settings: Sequence[Setting], advance: Callable[[int], None]) -> dict[Setting, Score]:
        def rule(setting: Setting) -> tuple[int, float]:
            return setting.threshold, setting.timeout or 0.0

        groups = groupby(sorted(settings, key=lambda setting: (rule(setting), -setting.capacity)), rule)
        threads = min(thread_count(), max(int(_BYTES_FOR_THREADS / (8 * self._count)), 1))
        found: dict[Setting, Score] = {}
        run_jobs([self._by_capacity(list(group), found, advance) for _, group in groups], threads)
        self._space = threading.local()
        return {setting: found[setting] for setting in settings}

    def _by_capacity(
        self, falling: list[Setting], found: dict[Setting, Score], advance: Callable[[int], None]
    ) -> Job[None]:
        """A capacity that no batch would have passed changes nothing, and needs no replay."""
        score = None
        for setting in falling:
            if score is None or score.largest_batch > setting.capacity:
                score = self._score(setting)
            found[setting] = score
            advance(1)
            yield

    def _score(self, setting: Setting) -> Score:
        space, blocks = self._space, len(self._cuts) - 1
        if not hasattr(space, "latencies"):
            space.latencies, space.above = np.empty(self._count), np.zeros((blocks, BINS + 1), np.int32)
        latencies, above = space.latencies, space.above
        run = self._replayer.run(setting.capacity, setting.threshold, setting.timeout or math.inf, SEED, latencies)
        totals, bins = np.empty((3, blocks)), np.empty(len(self._sizes), np.int64)
        target = self._target + self._replayer.blur(run.span)
        top = tally_blocks(latencies, self._cuts, self._shift, target, above, totals)
        sums, lost = (self._chosen * totals[0]).sum(axis=1), self._chosen @ totals[2].astype(np.int64)
        ranks, sizes, served = (
            self._percentile.rank(self._sizes) - lost,
            np.maximum(self._sizes, 1),
            self._count - run.lost,
        )
        ranked_bins(above, top, self._chosen, np.maximum(ranks, 1), bins)
        # The halves make do with bins 0.2% wide. The whole trace's percentile is exact.
        tails = np.where(ranks > 0, bin_centres(bins, self._shift), self._loss * lost / sizes)
        exact = {}
        for percentile in {P99, self._percentile}:
            rank = percentile.rank(np.array([served]))
            ranked_bins(above, top, self._chosen, rank, bins)
            in_bin = latencies[: gather_bin(latencies, self._shift, int(bins[0]))]
            place = len(in_bin) - int(rank[0] - above[:, bins[0] + 1].sum())
            in_bin.partition(place)
            exact[percentile] = float(in_bin[place])
        above[:, :top] = 0
        latency, means = exact[self._percentile], (sums + self._loss * lost) / sizes
        return Score(
            mean=float(sums[0] / served),
            p99=exact[P99],
            latency=latency,
            busy_time=run.busy_time,
            busy_fraction=run.busy_fraction,
            mean_batch=served / int(run.batches.sum()),
            largest_batch=int(np.flatnonzero(run.batches)[-1]),
            late=totals[1] + totals[2],
            lost_share=run.lost / self._count,
            costs={
                "mean": float(means[0]),
                "tail": float(tails[0]) if run.lost else latency,
                "busy_time": run.busy_time,
            },
            halves={"mean": means[1:].reshape(2, -1), "tail": tails[1:].reshape(2, -1)},
        )
