"""The reflected Brownian motions that tandems become in heavy traffic (Harrison, Hayden and Knottenbelt, 2013).

    dX = drift dt + dB + R dL,

where B has the `covariance_matrix`, R is the `reflection_matrix`, and L_j pushes only while node j is empty.
"""

from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fastq._types import Seed
from fastq._value import View, lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.distributions.absorption import exponential_sum
from fastq.distributions.closed_form import exponential
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import Stream
from fastq.laws.positions import checked_position
from fastq.models.batch.ladder import solve_ladder
from fastq.models.batch.limits import flow_variance
from fastq.models.networks.wedge import WedgeLaw
from fastq.simulation.paths import path_request, starting_levels
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Bools, Floats
from fastq_kernels.solvers.brownian import reflected_series

if TYPE_CHECKING:
    from fastq.models.networks.geometric_tandem import GeometricTandem
    from fastq.models.networks.tandem import Tandem


def _discarding_push(arrivals: Stream, departures: Stream) -> float:
    """The tasks withheld from the next node for each unit of service that goes unused, at load 1."""
    balanced = Stream(arrivals.sizes, arrivals.rates * (departures.task_rate / arrivals.task_rate))
    step, _, heights, _ = solve_ladder(balanced, departures, 0.0)
    sizes = departures.sizes // step
    measure = np.ones(sizes[-1])
    for n in range(1, len(measure)):
        recent = measure[max(n + 1 - len(heights), 0) : n]
        measure[n] = recent[::-1] @ heights[1 : len(recent) + 1]
    shorter = np.cumsum(measure)
    return float(departures.rates * sizes @ shorter[sizes - 1] / (departures.rates @ np.cumsum(shorter)[sizes - 1]))


class TandemHeavyTraffic(View):
    """The limit as every node's spare capacity shrinks, in the model's own units.

    >>> limit = fq.Tandem(arrivals={1: 3.8}, departures=[{1: 1.4, 2: 1.4}, {1: 4}]).heavy_traffic()
    >>> print(limit.skew_symmetric, round(limit.number_in_system(1).mean(), 3))
    False 21.548
    """

    _model: "Tandem"
    _call = "heavy_traffic()"

    @property
    def drift(self) -> Floats:
        """For each node, the task rate of the stream before it less that of its own."""
        rates = [stream.exact_task_rate() for stream in self._streams]
        return np.array([float(before - own) for before, own in pairwise(rates)])

    @property
    def covariance_matrix(self) -> Floats:
        """Of the free motion, per unit time."""
        v = self._variances
        return np.diag(v[:-1] + v[1:]) - np.diag(v[1:-1], 1) - np.diag(v[1:-1], -1)

    @property
    def reflection_matrix(self) -> Floats:
        """Column j is the direction in which the motion is pushed while node j is empty."""
        return np.eye(len(self._pushes) + 1) - np.diag(self._pushes, -1)

    @property
    def skew_symmetric(self) -> bool:
        """Whether the nodes are independent and exponential in the limit."""
        return bool(self._skew.all())

    def number_in_system(self, node: int) -> ContinuousDistribution:
        """The tasks at a node. From node 2 on, that needs skew symmetry of the nodes before."""
        return self._length(self._model._checked_node(node))

    def sojourn_time(self) -> ContinuousDistribution:
        """End to end: all the tasks present, over their arrival rate. It needs two nodes, or skew symmetry."""
        checked_position("random", self._model._arrivals)
        return self._sojourn

    def sample_paths(
        self, times: ArrayLike, replications: int = 1, initial: float | Sequence[float] = 0, seed: Seed = None
    ) -> Floats:
        """The motion at `times`, as [replication, time, node]. `initial` is for every node, or a list."""
        drift, variances = self.drift, self._variances
        request, start = (
            path_request(times, replications, seed, len(drift)),
            starting_levels(initial, len(drift), False),
        )
        pushes, gaps = np.append(self._pushes, 0.0), np.diff(request.times, prepend=0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            relaxation = np.nan_to_num(((variances[:-1] + variances[1:]) / drift**2).min())
        shortest = 1e-5 * np.minimum(request.times, relaxation or np.inf)
        request.require_affordable(100 * len(drift) / (relaxation or np.inf))
        paths = np.empty((request.replications, len(gaps), len(drift)))

        def fill(rng: np.random.Generator, share: Floats) -> Job[None]:
            progress, levels = np.zeros(3), np.tile(start, (len(share), 1))
            while not reflected_series(rng, drift, variances + 1e-300, pushes, gaps, shortest, progress, levels, share):
                yield

        return request.run(fill, paths)

    @property
    def _streams(self) -> list[Stream]:
        return [self._model._arrivals, *self._model._departures]

    @lazy
    def _variances(self) -> Floats:
        return np.array([flow_variance(self._streams[0].task_rate, stream) for stream in self._streams])

    @lazy
    def _pushes(self) -> Floats:
        streams = self._streams
        if self._model._forwards or not streams[0].task_rate:
            return np.ones(len(streams) - 2)
        return np.array([_discarding_push(before, own) for before, own in pairwise(streams[:-1])])

    @lazy
    def _skew(self) -> Bools:
        v = self._variances
        return np.abs(self._pushes * (v[:-2] + v[1:-1]) - 2 * v[1:-1]) <= 2e-5 * v[1:-1]

    def _idling(self, nodes: int) -> Floats:
        """The rate at which each of the first nodes is pushed, in steady state."""
        self._model._require_stable(nodes - 1)
        arriving, *capacities = (stream.exact_task_rate() for stream in self._streams[: nodes + 1])
        rates = np.array([float(capacity - arriving) for capacity in capacities])
        withheld = 0.0
        for node in range(1, nodes):
            withheld += (self._pushes[node - 1] - 1) * rates[node - 1]
            rates[node] += withheld
        for node in np.flatnonzero(rates <= 0).tolist():
            raise AccuracyError(f"Node {node} is too far from heavy traffic for the limit to have a steady state.")
        return rates

    def _means(self, idling: Floats) -> Floats:
        return (self._variances[:-1] + self._variances[1:])[: len(idling)] / (2 * idling)

    def _wedge(self, idling: Floats, total: bool, unit: float) -> WedgeLaw:
        if len(idling) > 2:
            raise TooLargeError(
                "Without skew symmetry, the limit's law is known for two nodes at most. Use its sample_paths(), "
                "or simulate()."
            )
        return WedgeLaw(self.drift[:2], self.covariance_matrix[:2, :2], self._pushes[0], idling, total, unit)

    @remembered
    def _length(self, node: int) -> ContinuousDistribution:
        idling = self._idling(node + 1)
        if node == 0 or self._skew[:node].all():
            return exponential(float(self._means(idling)[node]))
        return self._wedge(idling, False, 1.0)

    @lazy
    def _sojourn(self) -> ContinuousDistribution:
        idling, rate = self._idling(len(self._streams) - 1), self._streams[0].task_rate
        return exponential_sum(self._means(idling) / rate) if self.skew_symmetric else self._wedge(idling, True, rate)


class GeometricTandemHeavyTraffic(View):
    """The limit as every node's spare capacity shrinks: independent exponential lengths, in the model's own units.

    >>> limit = fq.GeometricTandem(arrivals={1: 9}, departures=[{1: 10}, {1: 12}]).heavy_traffic()
    >>> print(f"{limit.number_in_system(1).mean():.3f} {limit.sojourn_time().mean():.3f}")
    3.000 1.333
    """

    _model: "GeometricTandem"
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
        capacity_before, variance_before, pull = Fraction(0), 0.0, 0.0
        for node, (entering, departures) in enumerate(zip(outside, model._departures)):
            variance = flow_variance(through[node], departures)
            capacity = departures.exact_task_rate()
            spare = float(capacity - capacity_before - entering.exact_task_rate()) + pull
            if spare <= 0:
                raise AccuracyError(f"Node {node} is too far from heavy traffic for the limit to have a steady state.")
            means.append((variance_before + flow_variance(entering.task_rate, entering) + variance) / (2 * spare))
            capacity_before, variance_before, pull = (
                (capacity, variance, variance / means[-1]) if variance else (Fraction(0), 0, 0)
            )
        return np.array(means), np.array(through)
