"""Geometric batch queues in series."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq._value import View, lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.distributions.absorption import exponential_sum
from fastq.distributions.closed_form import exponential
from fastq.distributions.simulated import SimulatedDuration
from fastq.errors import AccuracyError, ParameterError
from fastq.laws import Stream, as_stream
from fastq.models.batch.heavy import flow_variance
from fastq.models.batch.simulated import Probed, typical_stay
from fastq.models.batch.tagged import Position, checked_position
from fastq.models.networks.base import checked_departures
from fastq.models.networks.contour import ContourView
from fastq.models.networks.geometric import NO_STREAM, ProductForm, SimulatedNetwork
from fastq.models.networks.passage import Passage
from fastq.models.networks.routing import Links, Table
from fastq.models.networks.transit import (
    Path,
    Transit,
    checked_part,
    checked_path,
    checked_points,
    like_points,
    transit_of,
)
from fastq.simulation.tagged import Follower
from fastq_kernels.arrays import Floats, Ints


class GeometricTandemHeavyTraffic(View):
    """The limit as every node's spare capacity shrinks: independent exponential lengths, in the model's own units.

    >>> limit = fq.GeometricTandem(arrivals={1: 9}, departures=[{1: 10}, {1: 12}]).heavy_traffic()
    >>> print(f"{limit.number_in_system(1).mean():.3f} {limit.sojourn_time().mean():.3f}")
    3.000 1.333
    """

    _call = "heavy_traffic()"

    def number_in_system(self, node: int) -> ContinuousDistribution:
        """The tasks at a node."""
        node = self._model._checked_node(node)
        return exponential(float(self._means[0][node]))

    def sojourn_time(self) -> ContinuousDistribution:
        """End to end: a sum of independent exponential times."""
        checked_position("random", self._model._arrivals)
        return exponential_sum(np.divide(*self._means))

    @lazy
    def _means(self) -> tuple[Floats, Floats]:
        """The mean length at each node, and the rate of tasks from outside that has entered up to it."""
        model = self._model
        model._require_stable()
        outside = model._outside()
        through = list(accumulate(stream.task_rate for stream in outside))
        means: list[float] = []
        capacity_before, variance_before, pull = 0, 0.0, 0.0
        for node, (entering, departures) in enumerate(zip(outside, model._departures)):
            variance = flow_variance(through[node], departures)
            capacity = departures.exact_task_rate()
            spare = float(capacity - capacity_before - entering.exact_task_rate()) + pull
            if spare <= 0:
                raise AccuracyError(f"Node {node} is too far from heavy traffic for the limit to have a steady state.")
            means.append((variance_before + flow_variance(entering.task_rate, entering) + variance) / (2 * spare))
            capacity_before, variance_before, pull = (
                (capacity, variance, variance / means[-1]) if variance else (0, 0, 0)
            )
        return np.array(means), np.array(through)


class SimulatedGeometricTandem(SimulatedNetwork):
    """A geometric tandem in steady state, by simulation. Sojourn times come from tasks tagged as they enter node 0.

    >>> run = fq.GeometricTandem(arrivals={1: 1}, departures=[{1: 2}, {1: 3}]).simulate(events=10**7, seed=1)
    >>> round(run.sojourn_time().mean(), 1)
    1.5
    """

    def sojourn_time(
        self, *, node: int | None = None, position: Position = "random", enters: str = "any", leaves: str = "any"
    ) -> SimulatedDuration:
        """As in the exact view."""
        part = checked_part(node)
        return self._times(
            self._tagged(checked_path(self._model, position, enters, leaves)), 2 if part is None else part
        )

    def path_probability(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> float:
        """The share of the tagged tasks in transit that met the conditions."""
        return self._share(self._tagged(checked_path(self._model, position, enters, leaves)))

    def sojourn_correlation(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> float:
        """Between the tagged tasks' times at the two nodes."""
        probed = self._tagged(checked_path(self._model, position, enters, leaves))
        first, last = self._times(probed, 0), self._times(probed, 1)
        if probed.sums[0] < 3:
            raise AccuracyError("The simulation followed too few such tasks. Give it more events.")
        return float(probed.sums[2] / probed.sums[0] - first.mean() * last.mean()) / math.sqrt(first.var() * last.var())

    @remembered
    def _tagged(self, path: Path) -> Probed:
        model = self._model
        model._require_stable()
        follower = Follower(self._system, "random", model._arrivals, model._node(0)._special)

        def probe(rng: np.random.Generator, starts: Ints) -> tuple[list[Floats], Floats]:
            tasks = follower.follow(rng, starts)
            before, behind = tasks.transit_ahead, tasks.transit_size - 1 - tasks.transit_ahead
            if isinstance(path.position, tuple):
                moved = tasks.through & (before == path.position[0]) & (behind == path.position[1])
            else:
                moved = tasks.through & ({"first": before, "last": behind, "random": 0}[path.position] == 0)
            chosen = moved & ~(tasks.special & path.normal) & (tasks.left_full | (not path.full))
            times = (tasks.first_time, tasks.later_time, tasks.first_time + tasks.later_time)
            sums = np.array([chosen.sum(), moved.sum(), (times[0] * times[1] * chosen).sum()])
            return [np.where(chosen, time, -1.0) for time in times], sums

        nodes = map(model._node, range(2))
        return self._probe(probe, sum(typical_stay(q._arrivals, q._departures, q._spare) for q in nodes))


class GeometricTandem(ProductForm):
    """Geometric batch queues in series. Full batches go on to the next node, and partial ones leave.

    `side_arrivals={node: stream}` joins from outside at nodes from 1 on. With two nodes, the sojourn times are those
    of a task that passes from the first to the second.

    >>> tandem = fq.GeometricTandem(
    ...     arrivals={1: 2, 2: 1}, departures=[{1: 2, 2: 10}, {1: 8, 2: 1}], side_arrivals={1: {1: 3, 2: 1}}
    ... )
    >>> round(tandem.sojourn_time(enters="normal", leaves="full").mean(), 6)
    1.038617
    """

    arrivals: dict[int, float]
    side_arrivals: dict[int, dict[int, float]] | None
    _arrivals: Stream
    _side_arrivals: dict[int, Stream] | None

    def __init__(self, arrivals: Any, departures: Any, side_arrivals: Any = None) -> None:
        served = checked_departures(departures)
        if side_arrivals is not None:
            if not isinstance(side_arrivals, Mapping):
                raise ParameterError(f"side_arrivals must be {{node: stream}}, not {check.shown(side_arrivals)}.")
            side_arrivals = {
                check.integer("A node in side_arrivals", node, 1, len(served) - 1): as_stream(
                    f"side_arrivals[{node}]", s
                )
                for node, s in side_arrivals.items()
            }
        self._define(arrivals=as_stream("arrivals", arrivals), departures=served, side_arrivals=side_arrivals)

    def sojourn_time(
        self, *, node: int | None = None, position: Position = "random", enters: str = "any", leaves: str = "any"
    ) -> ContinuousDistribution:
        """End to end, or at one `node`.

        `position` is the task's place in the batch in transit: "random", "first", "last" or a pair (ahead, behind).
        `enters="normal"` selects tasks that reached node 0 in a normal batch, and `leaves="full"` those that leave
        node 1 in a full one. Both apply whichever node is asked for.
        """
        node = checked_part(node)
        return self._sojourn(checked_path(self, position, enters, leaves), node)

    def sojourn_lst(
        self, s0: Any, s1: Any, position: Position = "random", enters: str = "any", leaves: str = "any"
    ) -> Any:
        """E[exp(-s0 T0 - s1 T1)] for the times at the two nodes, at real parts of 0 or more."""
        first, last = checked_points(s0, s1)
        passage = self._passage(checked_path(self, position, enters, leaves))
        return like_points(passage.transform(first.ravel(), last.ravel()), s0, s1)

    def sojourn_correlation(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> float:
        """Pearson's, between the times at the two nodes."""
        return self._passage(checked_path(self, position, enters, leaves)).correlation()

    def path_probability(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> float:
        """The share of the tasks in transit that meet the conditions."""
        return float(self._passage(checked_path(self, position, enters, leaves)).probability)

    def by_contour(self) -> ContourView:
        """The sojourn times by a second route, which checks the first."""
        return ContourView(self)

    def heavy_traffic(self) -> GeometricTandemHeavyTraffic:
        """The Brownian limit, in this model's own units."""
        return GeometricTandemHeavyTraffic(self)

    def simulate(self, events: int, seed: Any = None, n_jobs: int = -1) -> SimulatedGeometricTandem:
        """The steady state, from a budget of `events` batch arrivals and departures, warm-up included."""
        return SimulatedGeometricTandem(self, events, seed, n_jobs)

    def _outside(self) -> list[Stream]:
        side = self._side_arrivals or {}
        return [self._arrivals, *(side.get(node, NO_STREAM) for node in range(1, len(self._departures)))]

    def _links(self, departures: list[Table]) -> Links:
        sources = np.repeat(np.arange(len(departures) - 1), [len(sizes) for sizes, _ in departures[:-1]])
        sizes, rates = (np.concatenate(column)[: len(sources)] for column in zip(*departures))
        return Links(sources, sources + 1, sizes, sizes, rates)

    @lazy
    def _transit(self) -> Transit:
        return transit_of(self)

    @remembered
    def _passage(self, path: Path) -> Passage:
        return Passage(self._transit, path)

    @remembered
    def _sojourn(self, path: Path, node: int | None) -> ContinuousDistribution:
        return self._passage(path).sojourn(node)
