"""Simulation from the rules of the queue: task by task for delays, and event by event for lengths."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.errors import warn_approximation
from fastq.models.semi_markov.arguments import checked_epoch, checked_position
from fastq.models.semi_markov.heavy import deviations, scaled_mean
from fastq.models.semi_markov.system import System
from fastq.simulation.durations import duration_table
from fastq.simulation.events import event_table, lane_state
from fastq.simulation.paths import PathRequest
from fastq.simulation.tally import DurationTally, pooled_duration
from fastq.simulation.threads import Job, run_jobs
from fastq.simulation.view import Plan, SimulatedView, generators, plan_budget
from fastq_kernels import typed_service
from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.typed_service import POOL, Pools, Rules
from fastq_kernels.vectors import LANES

_TASKS_AT_ONCE = 2**16
_EVENTS_AT_ONCE = 2**14


class Simulator:
    def __init__(self, system: System) -> None:
        self._system = system
        sizes = np.flatnonzero(system.batch)
        self._rules = Rules(
            1 / system.rate,
            event_table(sizes, system.batch[sizes]),
            duration_table(system.laws),
            _cdf(system.chances.reshape(-1, system.types)),
            system.law_of.reshape(-1, system.types),
        )

    def _start(self, rng: np.random.Generator) -> tuple[np.random.Generator, Words, Rules, Pools]:
        rows = len(self._system.laws) + 1
        pools = Pools(np.empty((rows, POOL)), np.zeros(rows, np.int64), np.empty((POOL // LANES, LANES), np.int32))
        return rng, lane_state(rng), self._rules, pools

    def tasks(self, rng: np.random.Generator, warm_up: int, length: int) -> Iterator[tuple[Floats, Floats, int]]:
        """Slices of the gaps and stays of `run_tasks`, with how many tasks of each count: none in the warm-up."""
        start = self._start(rng)
        kind, size = (rng.choice(len(law), p=law) for law in (self._system.shares, self._system.batch))
        carried, gap, stay = np.array([kind, size]), 1.0, 0.0
        space = np.empty((2, _TASKS_AT_ONCE + 1))
        for total, observed in ((warm_up, False), (length, True)):
            for done in range(0, total, _TASKS_AT_ONCE):
                n = min(total - done, _TASKS_AT_ONCE)
                gaps, stays = space[0, : n + 1], space[1, : n + 1]
                gaps[n], stays[n] = gap, stay
                typed_service.run_tasks(*start, carried, gaps, stays)
                gap, stay = gaps[n], stays[n]
                yield gaps, stays, n * observed

    def events(self, rng: np.random.Generator, warm_up: int, length: int) -> Iterator[tuple[Ints, Floats, Ints]]:
        """Slices of the levels, spans and marks of `run_events`. Those of the warm-up are empty."""
        start, clocks = self._start(rng), np.full(3, -1.0)
        carried = np.array([rng.choice(self._system.types, p=self._system.shares), 0, 0])
        levels, marks = np.empty((2, _EVENTS_AT_ONCE), np.int64)
        spans = np.empty(_EVENTS_AT_ONCE)
        for total, observed in ((warm_up, False), (length, True)):
            for done in range(0, total, _EVENTS_AT_ONCE):
                n = min(total - done, _EVENTS_AT_ONCE)
                typed_service.run_events(*start, carried, clocks, levels[:n], spans[:n], marks[:n])
                yield levels[: n * observed], spans[: n * observed], marks[: n * observed]

    def paths(self, request: PathRequest, initial: int) -> Ints:
        system, horizon = self._system, float(request.times[-1])
        served = min(system.task_rate * horizon + initial, horizon / (system.mean_of(1) or 1e-300) + 1e3)
        events = system.rate * horizon + served if system.mean_of(1) else 2 * system.task_rate * horizon + initial
        request.require_affordable(events / (horizon or 1.0))
        at_once = int(np.clip(events / 8, 4, 1024))
        paths = np.empty((request.replications, len(request.times)), np.int64)

        def fill(rng: np.random.Generator, share: Ints) -> Job[None]:
            state = (*self._start(rng), np.zeros(5, np.int64), np.zeros(3))
            while not typed_service.run_paths(
                *state, _cdf(system.shares), initial, request.times, share, at_once, 2**19
            ):
                yield

        run_jobs([fill(rng, paths[rows]) for rows, rng in request.shares()])
        return request.in_order_asked(paths)


def _cdf(chances: Floats) -> Floats:
    """Exactly 1 from the last possible outcome on."""
    sums = np.cumsum(chances, axis=-1)
    return sums / sums[..., -1:]


class SimulatedSemiMarkovQueue(SimulatedView):
    """A `SemiMarkovQueue` in steady state, by simulation.

    >>> run = fq.SemiMarkovQueue(rate=0.5, batch=1, service=fq.Exponential(1)).simulate(events=10**6, seed=1)
    >>> low, high = run.sojourn_time().confidence_interval(level=0.999)
    >>> 1.9 < low < 2 < high < 2.1
    True
    """

    def number_in_system(self, at: str = "time", next_type: int | None = None) -> SimulatedCount:
        """The tasks present: over "time", or at each "departure", "batch_arrival" or "customer_arrival"."""
        at, next_type = checked_epoch(at, next_type, self._model._system.types)
        plan = self._plan(rarely_busy=at != "time")
        self._warn(plan)
        return self._length(at, next_type, plan)

    def waiting_time(self, position: str = "random") -> SimulatedDuration:
        """From a batch's arrival to the start of the service of its "first", its "last" or a "random" task."""
        position, plan = checked_position(position), self._plan(rarely_busy=True)
        self._warn(plan)
        return self._delay(position, False, plan)

    def sojourn_time(self, position: str = "random") -> SimulatedDuration:
        """The same, to the end of that service."""
        position, plan = checked_position(position), self._plan(rarely_busy=False)
        self._warn(plan)
        return self._delay(position, True, plan)

    def empty_probabilities(self) -> Floats:
        """The share of the departures that leave nobody, by next type."""
        self._warn(self._plan(rarely_busy=False))
        return self._by_type[0].copy()

    def type_probabilities(self) -> Floats:
        """The share of the departures, by next type."""
        self._warn(self._plan(rarely_busy=False))
        return self._by_type[1].copy()

    def _warn(self, plan: Plan) -> None:
        if np.isfinite(self._model._system.moments(2)).all():
            self._warn_if_short(plan.needed)
        else:
            warn_approximation(
                "A service time has infinite variance, so no simulation is long enough: the mean is infinite, the "
                "tail is understated and the intervals are too narrow."
            )

    @lazy
    def _relaxation(self) -> float:
        """In tasks: to diffuse over the queue's range, to clear a long service, and to forget the type."""
        self._model._require_steady_state()
        system: System = self._model._system
        forgetting = float(np.abs(deviations(system, np.eye(system.types)[system.shares.argmin()])).max())
        forgetting = max(forgetting, float(1 / (1 - np.diag(system.chances[0])).min()) if system.types > 1 else 0.0)
        if not system.load:
            return system.batch_mean + forgetting
        spare, sizes = 1 - system.load, np.arange(len(system.batch), dtype=float)
        burst = float(system.batch @ sizes**3 / (system.batch @ sizes**2))
        second, third = (float((system.shares @ system.moments(n)).sum(axis=-1).max()) for n in (2, 3))
        longest = system.task_rate * (third / second if third < math.inf else 100 * math.sqrt(second))
        return 2 * system.load * scaled_mean(system) / spare**2 + (burst + longest) / spare + forgetting

    def _plan(self, rarely_busy: bool) -> Plan:
        """`rarely_busy` says that in light traffic the measure rests on the few batches that find work."""
        relaxation, system = self._relaxation, self._model._system
        per_task = 1 + 1 / system.batch_mean
        second, fourth = (float((system.shares @ system.moments(n)).sum(axis=-1).max()) for n in (2, 4))
        rare = min(fourth / second**2, 1e6) if 0 < second < math.inf else 1.0
        if rarely_busy and system.load:
            rare *= system.batch_mean / system.load
        return plan_budget(self._events, per_task * relaxation, per_task * rare)

    @remembered
    def _delay(self, position: str, served: bool, plan: Plan) -> SimulatedDuration:
        system, simulator = self._model._system, self._model._simulator
        warm_up, length = (int(events / (1 + 1 / system.batch_mean)) for events in (plan.warm_up, plan.length))
        # Tasks a fraction of a relaxation time apart say little that is new, so a random choice of them is tallied.
        stride = min(self._relaxation / 16, 32, length / 4096) / (1 if position == "random" else system.batch_mean)
        scale = float((system.shares @ system.moments(1)).sum(axis=-1).max()) / (1 - system.load)

        def run(rng: np.random.Generator) -> Job[DurationTally]:
            tally = DurationTally(scale)
            for gaps, stays, count in simulator.tasks(rng, warm_up, max(length, 1)):
                if count:
                    chosen = rng.integers(count, size=int(count / stride) + 1) if stride > 4 else np.arange(count)
                    if position != "random":
                        chosen = chosen[gaps[chosen + (position == "last")] > 0]
                    times = stays[chosen + 1] if served else np.maximum(stays[chosen] - gaps[chosen], 0.0)
                    tally.add(times.reshape(-1, 1))
                yield
            return tally

        return pooled_duration(run_jobs([run(rng) for rng in generators(self._seed, plan.jobs)], self._n_jobs))

    @remembered
    def _length(self, at: str, next_type: int | None, plan: Plan) -> SimulatedCount:
        per_time = self._model._system.rate + self._model._system.task_rate

        def observe(levels: Ints, spans: Floats, marks: Ints) -> Any:
            if at == "time":
                return np.bincount(levels, spans) * per_time
            if at == "departure":
                return np.bincount(levels[marks < 0 if next_type is None else marks == -1 - next_type] - 1)
            found, sizes = levels[marks > 0], marks[marks > 0]
            if at == "batch_arrival":
                return np.bincount(found)
            ends = np.bincount(found + sizes)
            return np.cumsum(np.bincount(found, minlength=len(ends)) - ends)

        weights = self._histograms(observe, plan)
        return SimulatedCount(np.arange(weights.shape[1], dtype=float), weights)

    @lazy
    def _by_type(self) -> Floats:
        types = self._model._system.types

        def observe(levels: Ints, spans: Floats, marks: Ints) -> Any:
            return np.bincount((types * (levels > 1) - 1 - marks)[marks < 0], minlength=2 * types)

        empty, others = self._histograms(observe, self._plan(rarely_busy=False)).sum(axis=0).reshape(2, types)
        return np.array([empty, empty + others]) / max(empty.sum() + others.sum(), 1)

    def _histograms(self, observe: Any, plan: Plan) -> Floats:
        """[replication, bin]: the sums of what `observe` makes of each slice of events."""
        simulator = self._model._simulator

        def run(rng: np.random.Generator) -> Job[Floats]:
            total = np.zeros(1)
            for events in simulator.events(rng, plan.warm_up, plan.length):
                counts = observe(*events)
                if len(counts) > len(total):
                    total = np.pad(total, (0, len(counts) - len(total)))
                total[: len(counts)] += counts
                yield
            return total

        totals = run_jobs([run(rng) for rng in generators(self._seed, plan.jobs)], self._n_jobs)
        return np.array([np.pad(total, (0, max(map(len, totals)) - len(total))) for total in totals])
