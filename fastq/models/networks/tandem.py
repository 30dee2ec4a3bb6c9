"""Standard batch queues in series."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from fastq import _checks as check
from fastq._types import StreamLike
from fastq._value import lazy, remembered
from fastq.distributions import CountDistribution
from fastq.distributions.tabulated import geometric
from fastq.errors import is_stable, require_stable
from fastq.laws import Stream, as_stream
from fastq.laws.streams import CutStream
from fastq.models.batch import BatchQueue
from fastq.models.batch.decay import cuts_of_trimmed, partial_rate, require_tabulable
from fastq.models.networks.arguments import checked_departures
from fastq.models.networks.base import NetworkModel
from fastq.models.networks.limits import TandemHeavyTraffic
from fastq.models.networks.second_node import SecondNode
from fastq.models.networks.simulated import SimulatedTandem
from fastq.models.networks.truncated_chain import TruncatedChain, solve_truncated
from fastq.simulation.lane_view import rare_time, relaxation_time
from fastq.simulation.lanes import Move
from fastq_kernels.arrays import Floats

_PILOT_EVENTS = 2 * 10**7


class Tandem(NetworkModel[SimulatedTandem]):
    """Standard batch queues in series.

    A departure of size 3 takes up to 3 tasks, and never waits to fill: for a server that does, see `ThresholdQueue`.
    A partial batch goes on to the next node, or with `partial="discard"` is dropped.

    >>> tandem = fq.Tandem(arrivals={1: 1}, departures=[{1: 2}, {3: 1}])
    >>> print(tandem.load.round(3), round(tandem.number_in_system(1).mean(), 4))
    [0.5   0.333] 1.1915
    """

    _simulated = SimulatedTandem
    arrivals: dict[int, float]
    partial: str
    _arrivals: Stream

    def __init__(self, arrivals: StreamLike, departures: Sequence[StreamLike], partial: str = "forward") -> None:
        self._define(
            arrivals=as_stream("arrivals", arrivals),
            departures=checked_departures(departures),
            partial=check.choice("partial", partial, ("forward", "discard")),
        )

    @property
    def load(self) -> Floats:
        """For each node, the rate of tasks reaching it over its capacity. An overloaded node passes on its capacity."""
        return np.array([float(self._inflow(j)[0]) / own.task_rate for j, own in enumerate(self._departures)])

    def number_in_system(self, node: int) -> CountDistribution:
        """The tasks at a node, averaged over time. It does not depend on the nodes after it."""
        return self._length(self._checked_node(node))

    def covariance(self) -> Floats:
        """The covariance matrix of the nodes' lengths."""
        nodes = len(self._departures)
        self._require_stable(nodes - 1)
        if not self._arrivals.task_rate:
            return np.zeros((nodes, nodes))
        matrix, alone = np.zeros((nodes, nodes)), self._independent_nodes
        if nodes - alone > 2:
            matrix[alone:, alone:] = self._without_first(alone)._truncated(nodes - alone).covariance()
        for node in range(nodes if nodes - alone <= 2 else alone):
            matrix[node, node] = self._length(node).var()
        if nodes - alone == 2:
            second = self._without_first(alone)._second_node
            matrix[-1, -2] = matrix[-2, -1] = second.product_moment() - self._length(alone).mean() * second.mean()
        return matrix

    def heavy_traffic(self) -> TandemHeavyTraffic:
        """The Brownian limit, in this model's own units."""
        return TandemHeavyTraffic(self)

    @property
    def _forwards(self) -> bool:
        return self.partial == "forward"

    def _first_nodes(self, count: int) -> "Tandem":
        return Tandem(self._arrivals, self._departures[:count], self.partial)

    @remembered
    def _from_node(self, start: int) -> "Tandem":
        """The nodes from `start` on, when the one before never runs short."""
        return Tandem(self._departures[start - 1], self._departures[start:], self.partial) if start else self

    def _inflow(self, node: int) -> tuple[Fraction, int]:
        """The task rate into a node, and the first node after the last overloaded one before it."""
        known = self.__dict__.setdefault("_inflows", [(self._arrivals.exact_task_rate(), 0)])
        while len(known) <= node:
            sender, (rate, start) = len(known) - 1, known[-1]
            departures = self._departures[sender]
            if not is_stable(_idle(rate, departures)):
                rate, start = departures.exact_task_rate(), sender + 1
            elif not self._forwards and departures.largest > 1:
                rate -= Fraction(_dropped(departures, self._from_node(start)._length(sender - start)))
            known.append((max(rate, Fraction(0)), start))
        return known[node]

    def _inflow_bound(self, node: int) -> Fraction:
        """The task rate into a node behind stable ones, or a bound on it that still leaves that node stable."""
        rate = self._arrivals.exact_task_rate()
        for earlier in range(node + 1):
            if is_stable(_idle(rate, self._departures[node])):
                break
            rate = self._inflow(earlier)[0]
        return rate

    def _require_stable(self, last: int) -> None:
        for node, departures in enumerate(self._departures[: last + 1]):
            rate = self._inflow_bound(node)
            require_stable(float(rate) / departures.task_rate, _idle(rate, departures), f"Node {node}")

    @lazy
    def _independent_nodes(self) -> int:
        """The leading M/M/1 nodes. What leaves one is Poisson, and independent of its length (Burke, 1956)."""
        if isinstance(self._arrivals, CutStream):
            return 0
        sizes = self._arrivals.sizes
        alike = [len(sizes) == 1 and np.array_equal(stream.sizes, sizes) for stream in self._departures[:-1]]
        return [*alike, False].index(False)

    @remembered
    def _without_first(self, count: int) -> "Tandem":
        return Tandem(self._arrivals, self._departures[count:], self.partial) if count else self

    @remembered
    def _length(self, node: int) -> CountDistribution:
        self._require_stable(node)
        if not self._arrivals.task_rate:
            return geometric(math.inf)
        if node <= (alone := self._independent_nodes):
            return BatchQueue(self._arrivals, self._departures[node]).number_in_system()
        rest, node = self._without_first(alone), node - alone
        law = rest._second_node if node == 1 else rest._truncated(node + 1).length(node)
        law._cuts = cuts_of_trimmed(self._arrivals)
        return law

    @lazy
    def _second_node(self) -> SecondNode:
        return SecondNode(self._arrivals, self._departures[0], self._departures[1], self._forwards)

    @remembered
    def _truncated(self, nodes: int) -> TruncatedChain:
        inflows = [float(min(self._inflow(min(node, 2))[0], self._inflow_bound(node))) for node in range(nodes)]
        return solve_truncated(self._arrivals, self._departures[:nodes], self._forwards, inflows)

    def _moves(self) -> list[Move]:
        moves = [Move.of(self._arrivals, None, 0)]
        for node, stream in enumerate(self._departures[:-1]):
            moves.append(Move.of(stream, node, node + 1, partial_goes_on=self._forwards))
        return [*moves, Move.of(self._departures[-1], len(self._departures) - 1, None)]

    @lazy
    def _stand_ins(self) -> list[tuple[Stream, Stream]]:
        """For planning a simulation: each node, up to the first overloaded one, as a single queue.

        Its arrivals have the burstiest sizes before it. What discarding takes from their rate is read off a short
        simulation, and only if the node would otherwise be busy enough for that to matter.
        """
        pairs: list[tuple[Stream, Stream]] = []
        rate, sizes, counted = self._arrivals.task_rate, self._arrivals, 0
        for node, departures in enumerate(self._departures):
            if not self._forwards and node > counted and rate > 0.8 * departures.task_rate:
                rate, counted = self._passed_on(node), node
            fed = Stream(sizes.sizes, sizes.rates * (rate / sizes.task_rate)) if node and rate else self._arrivals
            pairs.append((fed, departures))
            if not _has_spare(*pairs[-1]):
                break
            sizes = max(sizes, departures, key=lambda stream: stream.burstiness)
        return pairs

    def _passed_on(self, nodes: int) -> float:
        """About the task rate that gets through the first nodes."""
        if nodes == 1:
            return float(self._inflow(1)[0])
        pilot = self._first_nodes(nodes).simulate(_PILOT_EVENTS, seed=0)
        lengths = [pilot._law(pilot._lengths(range(nodes)), node, quietly=True) for node in range(nodes)]
        return max(self._arrivals.task_rate - sum(map(_dropped, self._departures, lengths)), 0.0)

    @property
    def _stable_stand_ins(self) -> list[tuple[Stream, Stream]]:
        return [pair for pair in self._stand_ins if _has_spare(*pair)]

    def _time_scales(self) -> tuple[float, float]:
        return sum(relaxation_time(*pair, _spare(*pair)) for pair in self._stable_stand_ins), rare_time(self._arrivals)


def _idle(rate: Fraction, departures: Stream) -> float:
    return float(departures.exact_task_rate() - rate) / departures.task_rate


def _spare(arrivals: Stream, departures: Stream) -> float:
    return departures.task_rate - arrivals.task_rate


def _has_spare(arrivals: Stream, departures: Stream) -> bool:
    return is_stable(_idle(arrivals.exact_task_rate(), departures))


def _dropped(departures: Stream, length: CountDistribution) -> float:
    require_tabulable(departures.largest, "The partial batches of this tandem")
    return partial_rate(departures, length.pmf(np.arange(departures.largest)))
