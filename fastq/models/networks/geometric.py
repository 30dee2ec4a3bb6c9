"""Networks of geometric batch queues, whose nodes are independent in steady state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq._types import RebatchLike, RoutingLike, StreamLike
from fastq._value import V, lazy, remembered
from fastq.distributions import CountDistribution
from fastq.distributions.tabulated import geometric
from fastq.errors import ParameterError, is_stable, require_stable
from fastq.laws import Stream, as_stream
from fastq.laws.streams import NO_STREAM, not_a_stream
from fastq.models.batch.decay import surplus
from fastq.models.batch.queues import GeometricBatchQueue, geometric_queue
from fastq.models.networks import routing as routes
from fastq.models.networks.arguments import checked_departures, checked_rebatch, checked_routing
from fastq.models.networks.base import NetworkModel
from fastq.models.networks.routing import Links, Table
from fastq.models.networks.simulated import SimulatedNetwork
from fastq.models.networks.traffic import Traffic, solve_feedback, solve_traffic
from fastq.numerics.arrays import totals_at
from fastq.simulation.lanes import Move
from fastq_kernels.arrays import Floats

_LARGEST_TILT = 600
"""Of the decay times a size: its exponential must fit a float."""


class ProductForm(NetworkModel[V]):
    """A subclass says what comes from `_outside`, and gives the `_links` between its nodes."""

    @property
    def load(self) -> Floats:
        """For each node, the rate of tasks in normal batches over its capacity. An overloaded sender has rho = 1."""
        traffic = self._traffic
        inflow = totals_at(traffic.targets, traffic.flows.in_sizes * traffic.rates, len(self._departures))
        return inflow / self._capacities

    @property
    def rho(self) -> Floats:
        """For each node, the ratio of its geometric law: the least solution of the traffic equations."""
        self._require_stable()
        return np.exp(-self._traffic.decays)

    def number_in_system(self, node: int) -> CountDistribution:
        """The tasks at a node, averaged over time."""
        node = self._checked_node(node)
        self._require_stable()
        return geometric(self._traffic.decays[node], self._traffic.error(node))

    def node(self, j: int) -> GeometricBatchQueue:
        """The queue that node `j` is on its own: its arrivals are all that reaches it, from outside and within."""
        j = self._checked_node(j)
        self._traffic.require_tables()
        return self._node(j)

    @remembered
    def _node(self, node: int) -> GeometricBatchQueue:
        traffic, departures = self._traffic, self._departures[node]
        inflow, spare, decay = traffic.inflow(node), float(traffic.spares[node]), float(traffic.decays[node])
        if not (traffic.refusal and 0 < decay < math.inf):
            return geometric_queue(inflow, departures, spare, decay)
        # Batches too rare for the tables act only through the special arrivals, as a rho above the least does.
        listed = inflow.sizes * decay < _LARGEST_TILT
        inflow = Stream(inflow.sizes[listed], inflow.rates[listed])
        queue = geometric_queue(inflow, departures, spare, decay)
        queue.__dict__["_gap"] = surplus(inflow, departures, decay, spare)
        return queue

    def _outside(self) -> list[Stream]:
        raise NotImplementedError

    def _links(self, departures: list[Table]) -> Links:
        raise NotImplementedError

    @lazy
    def _traffic(self) -> Traffic:
        return solve_traffic(self._outside(), self._departures, self._links)

    @lazy
    def _capacities(self) -> Floats:
        return np.array([stream.task_rate for stream in self._departures])

    def _require_stable(self) -> None:
        idle = self._traffic.spares / self._capacities
        for node in np.flatnonzero(~is_stable(idle)):
            require_stable(float(self.load[node]), idle[node], f"Node {node}")

    def _moves(self) -> list[Move]:
        links, flows, moves = self._traffic.links, self._traffic.flows, []
        order = np.lexsort((links.targets, links.sources))
        changes = np.flatnonzero(np.diff(links.sources[order]) | np.diff(links.targets[order])) + 1
        unrouted = flows.out_rates.copy()
        for same in np.split(order, changes) if len(order) else []:
            source, target = int(links.sources[same[0]]), int(links.targets[same[0]])
            moves.append(Move(source, target, links.rates[same], links.taken[same], links.given[same]))
            first, end = flows.out_bounds[source : source + 2]
            np.subtract.at(
                unrouted, first + np.searchsorted(flows.out_sizes[first:end], links.taken[same]), links.rates[same]
            )
        for node, outside in enumerate(self._outside()):
            own = np.arange(*flows.out_bounds[node : node + 2])
            own = own[unrouted[own] > 1e-15 * flows.out_rates[own]]
            moves += [
                Move.of(Stream(flows.out_sizes[own], unrouted[own]), node, None),
                Move.of(outside, None, node),
                Move.of(self._node(node)._special, None, node, needs_empty=True),
            ]
        return moves

    def _time_scales(self) -> tuple[float, float]:
        """A change at one node is felt for as many relaxation times as its tasks make visits."""
        traffic, nodes = self._traffic, [self._node(node) for node in range(len(self._departures))]
        flows = traffic.flows
        present = np.array([queue._arrivals.task_rate + queue.special_throughput for queue in nodes])
        shares = flows.taken * traffic.rates / np.maximum(present[flows.sources], 1e-300)
        visits = solve_feedback(flows.sources, traffic.targets, shares * (1 - 1e-12), np.ones(len(nodes)))
        slowest, rarest = np.max([queue._time_scales() for queue in nodes], axis=0)
        return slowest * (math.inf if visits is None else visits.max()), rarest


class GeometricNetwork(ProductForm[SimulatedNetwork]):
    """Geometric batch queues that send their full batches to one another. Partial batches leave.

    `arrivals[j]` is the stream from outside at node j, or None. `routing[k][j]` is the chance that a full batch from k
    goes to j, or `{size: chance}`; `routing` may be a scipy sparse matrix. `rebatch={(k, j): {size_out: {size_in:
    probability}}}` changes sizes on the way.

    >>> network = fq.GeometricNetwork(
    ...     arrivals=[{1: 0.6, 3: 0.2}, None],
    ...     departures=[{1: 2, 2: 1}, {1: 1, 3: 1}],
    ...     routing=[[0, 0.9], [0.4, 0]],
    ... )
    >>> network.rho.round(4)
    array([0.6673, 0.6897])
    """

    _simulated = SimulatedNetwork
    arrivals: list[dict[int, float] | None]
    routing: Any
    rebatch: dict[tuple[int, int], dict[int, Any]] | None
    _arrivals: list[Stream | None]
    _routing: Any
    _rebatch: routes.Rebatch | None

    def __init__(
        self,
        arrivals: Sequence["StreamLike | None"],
        departures: Sequence[StreamLike],
        routing: RoutingLike,
        rebatch: "RebatchLike | None" = None,
    ) -> None:
        served = checked_departures(departures)
        given = check.sequence("arrivals", not_a_stream("arrivals", arrivals), "streams or None, one for each node")
        if len(given) != len(served):
            raise ParameterError(
                f"arrivals has {len(given)} entries and departures has {len(served)}. Give one of each for every "
                "node, with None where nothing comes from outside."
            )
        self._define(
            arrivals=[None if s is None else as_stream(f"arrivals[{j}]", s) for j, s in enumerate(given)],
            departures=served,
            routing=checked_routing(routing, len(served)),
            rebatch=checked_rebatch(rebatch, len(served)),
        )

    def _outside(self) -> list[Stream]:
        return [stream or NO_STREAM for stream in self._arrivals]

    def _links(self, departures: list[Table]) -> Links:
        return routes.links(self._routing, self._rebatch, departures)
