"""The simulated views of tandems and networks."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.errors import AccuracyError, require_stable
from fastq.laws.positions import Position, checked_position
from fastq.models.networks.arguments import Path, checked_part, checked_path
from fastq.simulation.experiment import Rows
from fastq.simulation.formulas import correlation, first, pair_sums
from fastq.simulation.lane_view import LaneView, Lengths, Tagged, typical_sojourn
from fastq.simulation.lanes import LaneSystem
from fastq.simulation.tagged import Follower, Journeys
from fastq.simulation.view import SimulatedView
from fastq_kernels.arrays import Floats
from fastq_kernels.vectors import LANES

if TYPE_CHECKING:
    from fastq.models.networks.geometric import ProductForm
    from fastq.models.networks.geometric_tandem import GeometricTandem
    from fastq.models.networks.tandem import Tandem


class SimulatedTandem(LaneView):
    """A tandem in steady state, by simulation, for any number of nodes.

    An event is an arrival or a departure.

    >>> run = fq.Tandem(arrivals={1: 1}, departures=[{1: 2}, {1: 3}, {1: 3}]).simulate(events=10**7, seed=1)
    >>> round(run.sojourn_time().mean(), 1)
    2.0
    """

    _model: "Tandem"

    def number_in_system(self, node: int) -> SimulatedCount:
        """The tasks at a node, averaged over time."""
        node = self._model._checked_node(node)
        self._require_stable(node)
        return self._length(node)

    def covariance(self) -> Floats:
        """The covariance matrix of the nodes' lengths."""
        self._require_stable(len(self._model._departures) - 1)
        return self._numbers(self._products, _covariance)

    def sojourn_time(self, position: Position = "random") -> SimulatedDuration:
        """End to end, of the tasks that the last node serves. `position` is their place in the arriving batch."""
        return self._law(self._tagged(checked_position(position, self._model._arrivals)))

    def _require_stable(self, node: int) -> None:
        fed = self._model._stand_ins
        if len(self._model._stable_stand_ins) < len(fed) and node >= len(fed) - 1:
            require_stable(fed[-1][0].task_rate / fed[-1][1].task_rate, 0.0, f"Node {len(fed) - 1}")

    @lazy
    def _system(self) -> LaneSystem:
        """The nodes before the first overloaded one."""
        return self._model._first_nodes(len(self._model._stable_stand_ins))._lanes

    @lazy
    def _products(self) -> "_Products":
        return _Products(self._system, self._model._time_scales())

    @remembered
    def _tagged(self, position: Position) -> Tagged:
        model = self._model
        self._require_stable(len(model._departures) - 1)
        typical = sum(typical_sojourn(fed, own, own.task_rate - fed.task_rate) for fed, own in model._stand_ins)
        probe = partial(_end_to_end, Follower(self._system, position, model._arrivals))
        return Tagged(self._system, model._time_scales(), probe, typical)


class _Products(Lengths):
    """The sums of the products of 1 and the nodes' lengths."""

    def __init__(self, system: LaneSystem, time_scales: tuple[float, float]) -> None:
        super().__init__(system, time_scales, [system.nodes - 1])
        self.scales, self.moments = [], self.moments if system.nodes <= 3 else 0

    def _observe(self, rng: np.random.Generator, levels: Floats) -> Rows:
        factors = np.concatenate([np.ones((1, *levels.shape[1:])), levels])
        return Rows(sums=np.einsum("irl,jrl->ijl", factors, factors).reshape(-1, LANES))


def _covariance(means: Floats) -> Floats:
    products = np.append(1.0, means).reshape(math.isqrt(len(means) + 1), -1)
    return products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:])


def _follow(follower: Follower, rng: np.random.Generator, levels: Floats) -> Journeys:
    return follower.follow(rng, levels.astype(np.int64, order="C").reshape(len(levels), -1))


def _end_to_end(follower: Follower, rng: np.random.Generator, levels: Floats) -> Rows:
    tasks = _follow(follower, rng, levels)
    return Rows([np.where(tasks.through, tasks.first_time + tasks.later_time, -1.0).reshape(-1, LANES)])


class SimulatedNetwork(LaneView):
    """A geometric network in steady state, by simulation.

    An event is an arrival or a departure.

    >>> network = fq.GeometricNetwork(arrivals=[{1: 1}], departures=[{1: 4}], routing=[[0.5]])
    >>> round(network.simulate(events=10**7, seed=1).number_in_system(0).mean(), 1)
    1.0
    """

    _model: "ProductForm[SimulatedView]"

    def number_in_system(self, node: int) -> SimulatedCount:
        """The tasks at a node, averaged over time."""
        node = self._model._checked_node(node)
        self._model._require_stable()
        return self._length(node)


class SimulatedGeometricTandem(SimulatedNetwork):
    """A geometric tandem in steady state, by simulation. Sojourn times come from tasks tagged as they enter node 0.

    An event is an arrival or a departure.

    >>> run = fq.GeometricTandem(arrivals={1: 1}, departures=[{1: 2}, {1: 3}]).simulate(events=10**7, seed=1)
    >>> round(run.sojourn_time().mean(), 1)
    1.5
    """

    _model: "GeometricTandem"

    def sojourn_time(
        self, *, node: int | None = None, position: Position = "random", enters: str = "any", leaves: str = "any"
    ) -> SimulatedDuration:
        """As in the exact view."""
        part = checked_part(node)
        return self._law(self._tagged(checked_path(self._model, position, enters, leaves)), 2 if part is None else part)

    def path_probability(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> Estimate:
        """The share of the tagged tasks in transit that met the conditions."""
        return self._estimate(self._tagged(checked_path(self._model, position, enters, leaves)), first)

    def sojourn_correlation(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> Estimate:
        """Between the tagged tasks' times at the two nodes."""
        experiment = self._tagged(checked_path(self._model, position, enters, leaves))
        if math.isnan(estimate := self._estimate(experiment, _correlation_of_chosen, (-1, 1))):
            raise AccuracyError("The simulation followed too few such tasks. Give it more events.")
        return estimate

    @remembered
    def _tagged(self, path: Path) -> Tagged:
        model = self._model
        model._require_stable()
        follower = Follower(self._system, "random", model._arrivals, model._node(0)._special)
        typical = sum(typical_sojourn(q._arrivals, q._departures, q._spare) for q in map(model._node, range(2)))
        return Tagged(self._system, model._time_scales(), partial(_on_path, follower, path), typical, 3)


def _on_path(follower: Follower, path: Path, rng: np.random.Generator, levels: Floats) -> Rows:
    tasks = _follow(follower, rng, levels)
    before, behind = tasks.transit_ahead, tasks.transit_size - 1 - tasks.transit_ahead
    if isinstance(path.position, tuple):
        moved = tasks.through & (before == path.position[0]) & (behind == path.position[1])
    else:
        moved = tasks.through & ({"first": before, "last": behind, "random": 0}[path.position] == 0)
    chosen = (moved & ~(tasks.special & path.normal) & (tasks.left_full | (not path.full))).reshape(-1, LANES)
    x, y = tasks.first_time.reshape(-1, LANES), tasks.later_time.reshape(-1, LANES)
    sums = np.vstack([moved.reshape(-1, LANES).sum(axis=0), pair_sums(x, y, chosen)])
    return Rows([np.where(chosen, time, -1.0) for time in (x, y, x + y)], sums=sums)


def _correlation_of_chosen(means: Floats) -> float:
    return correlation(means[1:] / means[0])
