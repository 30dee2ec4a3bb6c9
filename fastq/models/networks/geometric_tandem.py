"""Geometric batch queues in series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import StreamLike
from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.errors import ParameterError
from fastq.laws import Stream, as_stream
from fastq.laws.positions import Position, checked_leaves, checked_place
from fastq.laws.streams import NO_STREAM
from fastq.models.batch import BatchQueue
from fastq.models.networks.arguments import Path, checked_departures, checked_part, checked_path, require_two_nodes
from fastq.models.networks.contour import ContourView
from fastq.models.networks.delay import Passage, remaining_time
from fastq.models.networks.geometric import ProductForm
from fastq.models.networks.limits import GeometricTandemHeavyTraffic
from fastq.models.networks.routing import Links, Table
from fastq.models.networks.simulated import SimulatedGeometricTandem
from fastq.models.networks.transit import Transit, transit_of


class GeometricTandem(ProductForm[SimulatedGeometricTandem]):
    """Geometric batch queues in series. Full batches go on to the next node, and partial ones leave.

    `side_arrivals={node: stream}` joins from outside at nodes from 1 on. With two nodes, the sojourn times are those
    of a task that passes from the first to the second.

    >>> tandem = fq.GeometricTandem(
    ...     arrivals={1: 2, 2: 1}, departures=[{1: 2, 2: 10}, {1: 8, 2: 1}], side_arrivals={1: {1: 3, 2: 1}}
    ... )
    >>> round(tandem.sojourn_time(enters="normal", leaves="full").mean(), 6)
    1.038617
    """

    _simulated = SimulatedGeometricTandem
    arrivals: dict[int, float]
    side_arrivals: dict[int, dict[int, float]] | None
    _arrivals: Stream
    _side_arrivals: dict[int, Stream] | None

    def __init__(
        self,
        arrivals: StreamLike,
        departures: Sequence[StreamLike],
        side_arrivals: Mapping[int, StreamLike] | None = None,
    ) -> None:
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
        self, s0: ArrayLike, s1: ArrayLike, position: Position = "random", enters: str = "any", leaves: str = "any"
    ) -> Any:
        """E[exp(-s0 T0 - s1 T1)] for the times at the two nodes, at real parts of 0 or more."""
        passage = self._passage(checked_path(self, position, enters, leaves))
        return check.joint_points(passage.transform, laplace=True, s0=s0, s1=s1)

    def sojourn_correlation(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> float:
        """Pearson's, between the times at the two nodes."""
        return self._passage(checked_path(self, position, enters, leaves)).correlation()

    def path_probability(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> float:
        """The share of the tasks in transit that meet the conditions."""
        return float(self._passage(checked_path(self, position, enters, leaves)).probability)

    def remaining_time(
        self, ahead: int, behind: int = 0, upstream: int = 0, leaves: str = "any"
    ) -> ContinuousDistribution:
        """Until a task leaves node 1 that has these many before and after it, while node 0 holds `upstream`."""
        require_two_nodes(self)
        (ahead, behind), upstream = checked_place(ahead, behind), check.integer("upstream", upstream, 0, 2**53)
        if not checked_leaves(leaves) or self._departures[1].largest == 1:
            return BatchQueue(NO_STREAM, self._departures[1]).remaining_time(ahead)
        return remaining_time(self._transit, ahead, behind, upstream)

    def by_contour(self) -> ContourView:
        """The sojourn times by a second route, which checks the first."""
        return ContourView(self)

    def heavy_traffic(self) -> GeometricTandemHeavyTraffic:
        """The Brownian limit, in this model's own units."""
        return GeometricTandemHeavyTraffic(self)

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
