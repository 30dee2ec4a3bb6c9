"""The question that both routes to a geometric tandem's sojourn time answer, and the streams that they need.

The task is seen at its transit from node 0 to node 1. Its stay at node 1 lies ahead. Its stay at node 0 lies behind,
and is a stay in the reversed network, where leaving in a full batch means having entered in a normal one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastq import _checks as check
from fastq.errors import ParameterError
from fastq.laws import Stream
from fastq.laws.streams import CutStream
from fastq.models.batch.decay import TRIMMED, special_stream, tilted, trimmed
from fastq.models.batch.tagged import Position, checked_leaves, checked_position
from fastq_kernels.arrays import Complexes


class Path(NamedTuple):
    position: Position
    normal: bool
    full: bool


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


def transit_of(model: Any) -> Transit:
    model._require_stable()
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


def checked_path(model: Any, position: Any, enters: Any, leaves: Any) -> Path:
    if len(model._departures) != 2:
        raise ParameterError(
            f"Sojourn times are for a GeometricTandem of two nodes, and this has {len(model._departures)}. "
            "For any number there is heavy_traffic().sojourn_time()."
        )
    normal, full = check.choice("enters", enters, ("any", "normal")) == "normal", checked_leaves(leaves)
    checked_position("random", model._arrivals)
    return Path(checked_position(position, model._departures[0]), normal, full)


def checked_part(node: Any) -> int | None:
    """None is end to end."""
    if node is None:
        return None
    return check.integer("node, if it is not None for end to end,", node, 0, 1)


def checked_points(s0: Any, s1: Any) -> tuple[Complexes, Complexes]:
    """The arguments of a joint transform, in one shape."""
    points = check.complexes("s0", s0), check.complexes("s1", s1)
    for name, s in zip(("s0", "s1"), points):
        if (s.real < 0).any():
            raise ParameterError(f"{name} must have a real part of at least 0; it holds {s[s.real < 0][0]:.6g}.")
    try:
        first, last = np.broadcast_arrays(*points)
    except ValueError:
        raise ParameterError(f"s0 and s1 must broadcast; they have shapes {np.shape(s0)} and {np.shape(s1)}.") from None
    return first, last


def like_points(values: Complexes, s0: Any, s1: Any) -> Any:
    """In the shape of the arguments, and real if they are."""
    shaped = values.reshape(np.broadcast_shapes(np.shape(s0), np.shape(s1)))
    return (shaped if np.iscomplexobj(s0) or np.iscomplexobj(s1) else shaped.real)[()]
