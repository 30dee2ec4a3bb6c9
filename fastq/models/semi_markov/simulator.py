"""The queue's rules, task by task in lanes for the steady state, and event by event for `sample_paths`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.laws import DurationLaw, Stream
from fastq.laws.durations import MixedDuration
from fastq.models.semi_markov.limits import deviations
from fastq.models.semi_markov.system import System
from fastq.numerics.arrays import totals_at
from fastq.numerics.markov import cyclic_classes
from fastq.simulation.arrivals import DrawnArrivals
from fastq.simulation.classes import BusyPeriods, Classes
from fastq.simulation.durations import Atoms, count_atoms, duration_table
from fastq.simulation.events import event_table, lane_state
from fastq.simulation.experiment import (
    BOUNDLESS,
    Experiment,
    Lanes,
    Motion,
    Rows,
    finite_order,
    prime_stride,
    worthwhile_stride,
)
from fastq.simulation.paths import PathRequest
from fastq.simulation.rarity import Rarity, coarse_atoms, large_values, return_times
from fastq.simulation.splitting import NO_FAR_DRAWS, Particles, Splitting, Strides, far_table
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import typed_service as kernels
from fastq_kernels.simulation.durations import draw_durations
from fastq_kernels.vectors import LANES

_POSITIONS = {"random": kernels.ANY, "first": kernels.FIRST, "last": kernels.LAST}


class Simulator:
    def __init__(self, system: System) -> None:
        self.system = system
        sizes, chances = count_atoms(system.count, 2**29)
        self.sizes, self.chances = sizes[sizes > 0], chances[sizes > 0] / chances[sizes > 0].sum()
        self.batch_mean = self.batch_moment(1)
        self.rate = system.task_rate / self.batch_mean
        self.batches = event_table(self.sizes, self.chances)

    def batch_moment(self, n: int) -> float:
        return float(self.chances @ self.sizes.astype(float) ** n)

    def service_moment(self, n: int) -> float:
        """Of an ordinary or an opening service, whichever is larger."""
        return float((self.system.shares @ self.system.moments(n)).sum(axis=-1).max())

    @lazy
    def rules(self) -> kernels.Rules:
        system, types = self.system, np.arange(self.system.types)
        rows = system.chances.reshape(-1, system.types)
        arrivals = DrawnArrivals.poisson(self.rate, self.sizes, self.chances)
        laws: list[DurationLaw | Atoms] = [
            *system.laws,
            *((types, row) for row in rows),
            arrivals.size,
            (types, system.shares),
            arrivals.gap,
        ]
        moments = np.zeros((len(rows), 3))
        if np.isfinite(system.moments(2)).all():
            first, second = (system.moments(n).reshape(rows.shape) for n in (1, 2))
            bias = deviations(system, first[: system.types].sum(axis=1))
            means = first.sum(axis=1) + rows @ bias
            squares = second.sum(axis=1) + 2 * first @ bias + rows @ bias**2
            moments = np.column_stack([np.tile(bias, len(system.chances)), means, squares - means**2])
        coded = len(laws) - 1, arrivals.pace, arrivals.noise_variance, arrivals.is_batched, duration_table(laws)
        return kernels.Rules(*coded, system.law_of.reshape(rows.shape), len(system.laws), moments, NO_FAR_DRAWS)

    def busy_periods(self, stream: Stream) -> BusyPeriods:
        system, types = self.system, np.arange(self.system.types)
        laws, chances = (each.reshape(-1, system.types) for each in (system.law_of, system.chances))
        moves = [(np.column_stack([law, types]), row) for law, row in zip(laws, chances)]
        shares = np.bincount(system.law_of[0].ravel(), (system.shares[:, None] * system.chances[0]).ravel())
        marginal = MixedDuration(shares.astype(float), system.laws[: len(shares)])
        opening = system.types * (len(system.chances) - 1)
        experiment = BusyPeriods(Classes([stream], [marginal], 1), 1 - system.load, system.laws, moves, opening)
        others = Delays(self, "random", False)  # its time scales know of the types and of the opening service
        experiment.relaxation = max(experiment.relaxation, others.relaxation / (1 + self.batch_mean))
        experiment.rare, experiment.moments = max(experiment.rare, others.rare), min(experiment.moments, others.moments)
        experiment.rarities, experiment.doubt = others.rarities, others.doubt
        return experiment

    def arrivals_in(self, rng: np.random.Generator, times: Floats) -> Floats:
        """The tasks that arrive in each of these times."""
        if len(self.sizes) <= 4:
            batches = rng.poisson(np.multiply.outer(self.rate * self.chances, times))
            return np.einsum("s,s...->...", self.sizes.astype(float), batches)
        ends = np.append(0, np.cumsum(rng.poisson(self.rate * times)))
        sizes, law = np.empty((ends[-1] // LANES + 1, LANES)), self.rules.first_row + len(self.rules.laws)
        draw_durations(rng, lane_state(rng), self.rules.table, law, sizes)
        return np.diff(np.append(0.0, np.cumsum(sizes))[ends]).reshape(times.shape)

    def paths(self, request: PathRequest, initial: int) -> Ints:
        system, horizon = self.system, float(request.times[-1])
        served = min(system.task_rate * horizon + initial, horizon / (system.mean_of(1) or 1e-300) + 1e3)
        events = self.rate * horizon + served if system.mean_of(1) else 2 * system.task_rate * horizon + initial
        request.require_affordable(events / (horizon or 1.0))
        rules = self.rules

        def fill(rng: np.random.Generator, share: Ints) -> Job[None]:
            carried, clocks = np.array([0, -1, 0]), np.zeros(2)
            while not kernels.run_paths(rng, rules, initial, request.times, carried, clocks, share):
                yield

        return request.run(fill, np.empty((request.replications, len(request.times)), np.int64))


class Tasks(Experiment):
    """Something that each task sees. An event is a batch's arrival or a task's departure."""

    def __init__(self, simulator: Simulator, rarely_busy: bool, position: str = "random") -> None:
        """`rarely_busy` says that in light traffic the measure rests on the few batches that find work."""
        system, self._simulator, self._rules = simulator.system, simulator, simulator.rules
        self._position = _POSITIONS[position] if self._rules.batched else kernels.ANY
        self._per_task = 1 + 1 / simulator.batch_mean
        self.moments = min(finite_order(simulator.service_moment), finite_order(system.count.moment))
        self.doubt = BOUNDLESS if self.moments < 2 else ""
        self.seconds = (2e-9 if self._rules.laws.size == 1 else 8e-9) / self._per_task
        self.relaxation = max(self._per_task * self._relaxation(), 4.0)
        second, fourth = simulator.service_moment(2), simulator.service_moment(4)
        rare = min(fourth / second**2, 1e6) if 0 < second < math.inf else 1.0
        if rarely_busy and system.load:
            rare *= simulator.batch_mean / system.load
        bursts = simulator.batch_mean * simulator.batch_moment(4) / simulator.batch_moment(2) ** 2
        self.rare = self._per_task * max(rare, bursts)
        self.rarities = self._rarities()
        self._typical = simulator.service_moment(1) / (1 - system.load)

    def _rarities(self) -> list[Rarity]:
        """Large batches, long services of each law, and rare types, each by its share of the second moment."""
        simulator, system, each = self._simulator, self._simulator.system, self._per_task
        found = [large_values(simulator.sizes, simulator.chances, each * simulator.batch_mean, 1.0, 1.0)]
        if not 0 < (second := simulator.service_moment(2)) < math.inf:
            return found
        uses = totals_at(
            system.law_of[0].ravel(), (system.shares[:, None] * system.chances[0]).ravel(), len(system.laws)
        )
        if system.types > 1:
            spacings = return_times(system.chances[0] - np.eye(system.types), system.shares)
            found.append(Rarity(each * spacings, system.shares * system.moments(2)[0].sum(axis=1) / second))
        for law, use in zip(system.laws, uses):
            if use:
                share = use * law.moment(2) / second
                found.append(large_values(*coarse_atoms(law), each / use, share, share))
        return found

    def _relaxation(self) -> float:
        """In tasks: to diffuse over the queue's range, to clear a burst or a long service, and to forget the type."""
        simulator, system, rules = self._simulator, self._simulator.system, self._rules
        forgetting = float(np.abs(deviations(system, np.eye(system.types)[system.shares.argmin()])).max())
        forgetting = max(forgetting, float(1 / (1 - np.diag(system.chances[0])).min()) if system.types > 1 else 0.0)
        if not system.load or self.doubt:
            return simulator.batch_mean + forgetting if not system.load else 1e15
        variance = float(system.shares @ rules.moments[: system.types, 2]) + rules.batch_variance / simulator.batch_mean
        spare, second, third = 1 - system.load, simulator.service_moment(2), simulator.service_moment(3)
        burst = simulator.batch_moment(3) / simulator.batch_moment(2)
        longest = system.task_rate * (third / second if third < math.inf else 100 * math.sqrt(second))
        diffusing = system.load * variance / (spare * rules.pace) ** 2
        self.rarer = self._per_task * simulator.service_moment(6) / third**2 if third < math.inf else math.inf
        self.burst_share = longest / (longest + diffusing * spare)
        return diffusing + (burst + longest) / spare + forgetting

    @property
    def _period(self) -> int:
        simulator = self._simulator
        return int(np.gcd.reduce(simulator.sizes)) * cyclic_classes(simulator.system.chances[0], 0)[0]

    def stride(self, most: float, controlled: bool) -> float:
        wanted = min(worthwhile_stride(self.relaxation, controlled, 24 * self._per_task), most) / self._per_task
        return self._per_task * prime_stride(min(wanted, kernels.BLOCK), self._period)

    def start(self, rng: np.random.Generator, stride: float, controlled: bool) -> Lanes:
        return _Lindley(self, rng, round(stride / self._per_task))

    def _observe(self, rng: np.random.Generator, out: Floats) -> Rows:
        raise NotImplementedError

    def _thinning(self, tasks: int) -> int:
        """One row in so many is observed."""
        return 1

    def splitting(self, which: Any) -> Splitting | None:
        return _LindleySplitting(self)


class _Lindley(Lanes):
    STATE = ("left", "held")

    def __init__(self, experiment: Tasks, rng: np.random.Generator, tasks: int) -> None:
        super().__init__(rng)
        self._experiment, self._rules, self._tasks = experiment, experiment._rules, tasks
        shares = experiment._simulator.system.shares
        self.left, self.held = np.zeros((1, 1, LANES), np.int32), np.zeros((1, kernels.STAY + 1, LANES))
        self.held[0, kernels.TYPE] = rng.choice(len(shares), LANES, p=shares)

    def _run(self, rows: int) -> Floats:
        experiment, rules = self._experiment, self._rules
        run, batches = kernels.run_alike if rules.laws.size == 1 else kernels.run_typed, experiment._simulator.batches
        out = np.empty((kernels.RATIO + 1, rows + 1, LANES))
        out[kernels.WORK, 0], out[kernels.TYPE], out[kernels.RATIO] = self.held[0, kernels.WORK], 0.0, 1.0
        run(self.rng, self.words, rules, batches, self._tasks, experiment._position, self.left, self.held, out)
        self.held[0, kernels.WORK] = out[kernels.WORK, -1]
        return out

    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        out, experiment = self._run(rows), self._experiment
        motion = Motion(out[:1], out[kernels.NOISE, None, :-1], out[kernels.VARIANCE, None, :-1])
        seen = experiment._observe(self.rng, out[:, : -1 : experiment._thinning(self._tasks)]) if observed else Rows()
        yield seen._replace(motions=[motion])


class _LindleySplitting(Splitting):
    longest_stride = kernels.BLOCK

    def __init__(self, experiment: Tasks) -> None:
        self.experiment, simulator, rules = experiment, experiment._simulator, experiment._rules
        self.events, self.scale, self.period = experiment._per_task, experiment.scales[0], experiment._period
        self.relaxation, self.seconds = experiment.relaxation / self.events, experiment.seconds * self.events
        self.jumps = [(simulator.sizes * rules.pace * simulator.system.load, simulator.chances / simulator.batch_mean)]
        if rules.laws.size > 1:  # only a single law has far draws
            self.jumps += [coarse_atoms(law) for law in simulator.system.laws]
        else:
            self.far = far_table(simulator.system.laws[0], self.relaxation)

    def start(self, rng: np.random.Generator) -> Particles:
        return _LindleyParticles(self.experiment, rng, 1)


class _LindleyParticles(_Lindley, Particles):
    def draw_far(self, table: Floats) -> None:
        self._rules = self._rules._replace(far=table)

    def step(self, stride: int, strides: int, observed: bool) -> Iterator[Strides | None]:
        self._tasks, experiment = stride, self._experiment
        out, samples, weights = self._run(len(self.held) * strides), None, None
        if observed:
            shown = out[:, strides - 1 : -1 : strides] if isinstance(experiment, Lengths) else out[:, :-1]
            seen = experiment._observe(self.rng, shown)
            samples = seen.samples[0].reshape(-1, *shown.shape[1:])
            weights = None if seen.weights is None else seen.weights.reshape(samples.shape)
        noise, variance, ratios = (out[field, :-1] for field in (kernels.NOISE, kernels.VARIANCE, kernels.RATIO))
        yield Strides(out[kernels.WORK, 1:], noise, variance, ratios, samples, weights)


class Delays(Tasks):
    def __init__(self, simulator: Simulator, position: str, served: bool) -> None:
        super().__init__(simulator, not served, position)
        self._served, self.scales = served, [self._typical]

    def _observe(self, rng: np.random.Generator, out: Floats) -> Rows:
        waits = np.maximum(out[kernels.WAIT], 0.0)
        return Rows([waits + out[kernels.SERVICE] if self._served else waits])


class Lengths(Tasks):
    """Those behind a task are the rest of its batch and whoever has come since, who have changed nothing for it.

    A departure leaves them. Over time, its service counts with the task itself at a random moment, and its idle time.
    """

    scales = (None,)

    def __init__(
        self, simulator: Simulator, over_time: bool, next_type: int | None, rarely_busy: bool, waiting: bool
    ) -> None:
        super().__init__(simulator, rarely_busy)
        self._over_time, self._next_type, self._itself = over_time, next_type, not waiting
        found = self._typical * simulator.rate * simulator.batch_moment(2) / simulator.batch_mean
        self._cost = 20 * len(simulator.sizes) if len(simulator.sizes) <= 4 else 20 + 2 * found
        self.seconds *= 2

    def _thinning(self, tasks: int) -> int:
        """Drawing the arrivals of every row could cost more than the steps between them."""
        return max(min(int(self._cost / tasks), int(self.relaxation / tasks / 16)), 1) | 1

    def _observe(self, rng: np.random.Generator, out: Floats) -> Rows:
        waits, services = out[kernels.WAIT], out[kernels.SERVICE]
        stays = np.maximum(waits, 0.0) + services * (rng.random(waits.shape) if self._over_time else 1.0)
        behind = out[kernels.BEHIND] + self._simulator.arrivals_in(rng, stays)
        if self._over_time:
            weights = np.concatenate([services, np.maximum(-waits, 0.0)])
            return Rows([np.concatenate([behind + self._itself, np.zeros(waits.shape)])], weights)
        types = self._simulator.system.types
        if self._next_type is not None:
            return Rows([np.where(out[kernels.TYPE] == self._next_type, behind, -1.0)])
        cells = ((behind > 0) * types + out[kernels.TYPE].astype(np.int64) + 1) * LANES + np.arange(LANES)
        sums = np.bincount(cells.ravel(), minlength=(2 * types + 1) * LANES).reshape(-1, LANES) * 1.0
        sums[0] = len(behind)
        return Rows([behind], sums=sums)
