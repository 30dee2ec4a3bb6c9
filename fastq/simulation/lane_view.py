"""The simulated view of queues whose events are all Poisson streams, and so run in a `LaneSystem`."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions.simulated import SimulatedCount
from fastq.laws import Stream
from fastq.simulation.durations import drawn_stream
from fastq.simulation.experiment import BOUNDLESS, MOST_ROWS, Experiment, Lanes, Motion, Rows, worthwhile_stride
from fastq.simulation.lanes import LaneSystem
from fastq.simulation.rarity import large_values
from fastq.simulation.splitting import NO_ROWS, Particles, Splitting, Strides
from fastq.simulation.view import SimulatedView
from fastq_kernels.arrays import Floats
from fastq_kernels.simulation.lanes import TAKES
from fastq_kernels.vectors import LANES


def relaxation_time(arrivals: Stream, departures: Stream, spare: float) -> float:
    """How long a queue takes to forget its start: to diffuse over its range, and to clear one of its largest bursts."""
    arrivals, departures = drawn_stream(arrivals), drawn_stream(departures)
    variance = arrivals.square_rate + departures.square_rate
    return variance / spare / spare + float(arrivals.rates @ arrivals.sizes.astype(float) ** 3) / variance / spare


def rare_time(arrivals: Stream) -> float:
    """The time between the batches that the mean length rests on. One adds about its size squared to the area."""
    if not arrivals.task_rate:
        return 0.0
    arrivals = drawn_stream(arrivals)
    return float(arrivals.rates @ arrivals.sizes.astype(float) ** 4) / arrivals.square_rate / arrivals.square_rate


def typical_sojourn(arrivals: Stream, departures: Stream, spare: float) -> float:
    """A sojourn time's order of size, from moments alone: for planning a simulation."""
    arrivals, departures = drawn_stream(arrivals), drawn_stream(departures)
    length = arrivals.task_rate * (arrivals.burstiness + departures.burstiness) / (2 * spare)
    return (length + arrivals.burstiness / 2) / departures.task_rate + 0.5 / departures.total


class LaneModel(Protocol):
    @property
    def _lanes(self) -> LaneSystem: ...

    def _time_scales(self) -> tuple[float, float]:
        """The relaxation time and the rare time of its slowest node."""


class Lengths(Experiment):
    """The lengths of some nodes of a lane system. Subclasses observe something else of the same paths."""

    def __init__(self, system: LaneSystem, time_scales: tuple[float, float], nodes: Sequence[int]) -> None:
        self._system, self._nodes = system, nodes
        self.scales = [None] * len(nodes)
        self.relaxation, self.rare = (time * system.total_rate for time in time_scales)
        self.relaxation, self.seconds = max(self.relaxation, 4.0), system.seconds
        self.moments, self.doubt = system.moments, BOUNDLESS if system.moments < 2 else ""
        self.rarer, self.burst_share = math.inf if system.moments < 6 else 0.0, 1.0
        rises = system.changes(np.ones((1, system.nodes)))[0]
        if len(bursts := np.flatnonzero(rises > 0)) > 1:
            bursts = bursts[np.argsort(rises[bursts])]
            sizes, chances = rises[bursts], system.chances[bursts]
            self.rarities = [large_values(sizes, chances, 1 / chances.sum(), 1.0, 1.0)]

    def stride(self, most: float, controlled: bool) -> float:
        cheapest = (
            4e-9
            / self.seconds
            * (len(self._nodes) + self._system.nodes / 4)
            * (1 + (controlled and self._system.nodes > 1))
        )
        # At a light load, controls on every step remove nearly all the variance. Plain averages gain little from it.
        wanted = max(worthwhile_stride(self.relaxation, controlled, cheapest), 0 if controlled else cheapest / 2)
        return max(int(min(wanted, most)), 1)

    def start(self, rng: np.random.Generator, stride: int, controlled: bool) -> Lanes:
        return _Levels(self, rng, stride, controlled)

    def splitting(self, which: Any) -> Splitting | None:
        return _LaneSplitting(
            self, which, self._nodes[which], self._system.level_for(self._nodes[which]), self.relaxation
        )

    def _observe(self, rng: np.random.Generator, levels: Floats) -> Rows:
        return Rows([levels[node] for node in self._nodes])

    def _observe_far(self, rng: np.random.Generator, levels: Floats, strides: int) -> Rows:
        """Of particles that have each taken so many strides."""
        return self._observe(rng, levels)


class _Levels(Lanes):
    STATE = ("levels",)

    def __init__(self, experiment: Lengths, rng: np.random.Generator, stride: int, controlled: bool) -> None:
        super().__init__(rng)
        self._experiment, self._system, self._stride = experiment, experiment._system, stride
        self.levels = np.zeros((1, self._system.nodes + 2, LANES), np.int64)
        projections = [self._system.projection(node) for node in experiment._nodes] if controlled else []
        self._controls = [(d, np.repeat(stride * v, LANES).reshape(-1, 1, LANES)) for d, v in projections]

    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        at_once = max(2 * MOST_ROWS // self._system.nodes, 16)
        for done in range(0, rows, at_once):
            count = min(at_once, rows - done)
            levels, noise = self._system.run(self, self.levels, self._stride, count, bool(self._controls))
            if not observed:
                yield Rows()
                continue
            motions = [Motion(_along(d, levels), _along(d, noise), variance) for d, variance in self._controls]
            yield self._experiment._observe(self.rng, levels[:, :-1])._replace(motions=motions)


class _LaneSplitting(Splitting):
    def __init__(self, experiment: Lengths, which: int, node: int, direction: Floats, relaxation: float) -> None:
        system, self.experiment, self.which, self.direction = experiment._system, experiment, which, direction
        self.relaxation, self.seconds, self.scale = relaxation, experiment.seconds, experiment.scales[which]
        changes = system.changes(direction[None])[0]
        self.variance = float((changes - changes @ system.chances) ** 2 @ system.chances)
        self.grain, self.hidden = float(np.gcd.reduce(system.rules[:, TAKES])), bool(np.count_nonzero(direction) > 1)
        self.jumps = [(np.sort(changes), system.chances[np.argsort(changes)])]
        own = direction * (np.arange(system.nodes) == node)
        self.axes = np.array([own, direction - own])
        changes = system.changes(self.axes)
        changes -= (changes @ system.chances)[:, None]
        self.covariance = changes * system.chances @ changes.T

    def start(self, rng: np.random.Generator) -> Particles:
        return _LevelParticles(self, rng)


class _LevelParticles(Particles):
    STATE = ("levels",)

    def __init__(self, splitting: _LaneSplitting, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self._splitting, self._system = splitting, splitting.experiment._system
        self.levels = np.zeros((1, self._system.nodes + 2, LANES), np.int64)

    def step(self, stride: int, strides: int, observed: bool) -> Iterator[Strides | None]:
        splitting, samples, weights = self._splitting, None, None
        before = self.levels[:, :-2].swapaxes(0, 1).astype(float)
        levels, noise = self._system.run(self, self.levels, stride, len(self.levels) * strides, True)
        if observed:
            seen = splitting.experiment._observe_far(self.rng, levels[:, 1:], strides)
            samples, weights = seen.samples[splitting.which][None], None if seen.weights is None else seen.weights[None]
        level, own = (_along(splitting.direction[None], values)[0] for values in (levels, noise))

        def plane() -> tuple[Floats, Floats, Floats, Floats]:
            starts = levels[:, :-1].copy()
            starts[:, ::strides] = before
            on_axes = (np.einsum("dn,nrl->drl", splitting.axes, each) for each in (starts, levels[:, 1:], noise))
            return *on_axes, stride * splitting.covariance  # type: ignore[return-value]

        variance = np.full((1, LANES), stride * splitting.variance)
        yield Strides(level[1:], own, variance, NO_ROWS, samples, weights, plane)


def _along(directions: Floats, values: Floats) -> Floats:
    if directions.shape[0] == directions.shape[1]:
        return values if directions[0, 0] else values[::-1].copy()
    return np.einsum("dn,nrl->drl", directions, values)  # BLAS would round differently from one machine to the next


class Tagged(Lengths):
    """Tasks put into copies of the state and followed, which takes about a quarter of the budget. See `tagged`."""

    def __init__(
        self,
        system: LaneSystem,
        time_scales: tuple[float, float],
        probe: Callable[[np.random.Generator, Floats], Rows],
        typical: float,
        laws: int = 1,
        far_probe: Callable[[np.random.Generator, Floats], Rows] | None = None,
    ) -> None:
        """`probe` follows a task from each of levels[node, row, lane]. `typical` is the order of its sojourn time.

        `far_probe` does so for an ensemble, and may weigh its tasks.
        """
        super().__init__(system, time_scales, [system.nodes - 1])
        self._probe, self._steps, self.scales = probe, max(typical * system.total_rate, 1.0), [typical] * laws
        self._far_probe = far_probe or probe
        self.relaxation, self.fewest = self.relaxation * 4 / 3, 400 * self._steps
        self.rare, self.seconds = self.rare * 4 / 3, 2 * self.seconds + 1e-8 / self._steps

    def stride(self, most: float, controlled: bool) -> float:
        spaced = 0.0 if controlled else min(self.relaxation / 4, most)
        return max(int(min(3 * self._steps, 3000 * most)), int(spaced), 1) * 4 / 3

    def start(self, rng: np.random.Generator, stride: float, controlled: bool) -> Lanes:
        return super().start(rng, round(stride * 3 / 4), controlled)

    def _observe(self, rng: np.random.Generator, levels: Floats) -> Rows:
        return self._probe(rng, levels)

    def splitting(self, which: Any) -> Splitting | None:
        """Of three laws, the first two are the times at nodes 0 and 1. The last, or the only one, is end to end."""
        if not (isinstance(which, int) and self.moments):
            return None
        whole = which == len(self.scales) - 1
        direction = np.ones(self._system.nodes) if whole else self._system.level_for(which)
        return _LaneSplitting(self, which, self._nodes[0] if whole else which, direction, self.relaxation * 3 / 4)

    def _observe_far(self, rng: np.random.Generator, levels: Floats, strides: int) -> Rows:
        return self._far_probe(rng, np.ascontiguousarray(levels[:, strides - 1 :: strides]))


class LaneView(SimulatedView):
    _model: LaneModel

    @lazy
    def _system(self) -> LaneSystem:
        return self._model._lanes

    def _length(self, node: int) -> SimulatedCount:
        """A fixed budget serves all the nodes at once. A precision is met by each on its own."""
        if self._precision is None:
            return self._law(self._lengths(range(self._system.nodes)), node)
        return self._law(self._lengths(range(node, node + 1)))

    @remembered
    def _lengths(self, nodes: range) -> Lengths:
        return Lengths(self._system, self._model._time_scales(), nodes)
