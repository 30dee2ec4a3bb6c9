"""The question that both routes to a geometric tandem's sojourn time answer, and the streams that they need.

The task is seen at its transit from node 0 to node 1. Its stay at node 1 lies ahead. Its stay at node 0 lies behind,
and is a stay in the reversed network, where leaving in a full batch means having entered in a normal one.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from fastq.laws import Stream
from fastq.laws.streams import CutStream
from fastq.models.batch.decay import TRIMMED, special_stream, tilted, trimmed
from fastq.models.networks.arguments import Path

if TYPE_CHECKING:
    from fastq.models.networks.geometric_tandem import GeometricTandem


@dataclass(frozen=True)
class Transit:
    decays: tuple[float, float]
    arrivals: Stream
    first_departures: Stream
    moving: Stream
    """The full batches that leave node 0."""
    side: Stream
    last_departures: Stream
    reversed_departures: Stream
    """Those of node 0 with time reversed."""
    error: float

    def rows(self, path: Path) -> tuple[int, int]:
        """At each node, how many tasks behind settle the condition."""
        return (self.reversed_departures.largest - 1) * path.normal, (self.last_departures.largest - 1) * path.full

    @property
    def special(self) -> Stream:
        return special_stream(self.arrivals, self.decays[0])


def transit_of(model: "GeometricTandem") -> Transit:
    model._require_stable()
    model._traffic.require_tables()
    decays = float(model._traffic.decays[0]), float(model._traffic.decays[1])
    arrivals, side = model._outside()
    first, last = model._departures
    given = (arrivals, first, side, last)
    cut = any(isinstance(stream, CutStream) for stream in given)
    # A size must stay if it counts forwards or, tilted, backwards in time.
    arrivals_kept = trimmed(arrivals, decays[0])
    first_kept = trimmed(first, max(decays[1] - decays[0], 0.0))
    return Transit(
        decays,
        arrivals_kept,
        first_kept,
        tilted(first_kept, -decays[0]),
        trimmed(side, decays[1]),
        trimmed(last, 0.0),
        tilted(arrivals_kept, decays[0]),
        model._traffic.error(0) + model._traffic.error(1) + 4 * TRIMMED * cut,
    )
