"""Checks of the arguments of networks and of their measures."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastq import _checks as check
from fastq.errors import ParameterError
from fastq.laws import Stream, as_count, as_departures
from fastq.laws.counts import LARGEST_COUNT
from fastq.laws.positions import Position, checked_leaves, checked_position
from fastq.models.networks.routing import Rebatch, routing_entries
from fastq.numerics.arrays import totals_at

if TYPE_CHECKING:
    from fastq.models.networks.geometric_tandem import GeometricTandem


def checked_departures(departures: Any) -> list[Stream]:
    given = check.sequence("departures", departures, "streams, one for each node")
    return [as_departures(f"departures[{node}]", stream) for node, stream in enumerate(given)]


class Path(NamedTuple):
    position: Position
    normal: bool
    full: bool


def require_two_nodes(model: "GeometricTandem") -> None:
    if len(model._departures) != 2:
        raise ParameterError(
            f"Sojourn times are for a GeometricTandem of two nodes, and this has {len(model._departures)}. "
            "For any number there is heavy_traffic().sojourn_time()."
        )


def checked_path(model: "GeometricTandem", position: Any, enters: Any, leaves: Any) -> Path:
    require_two_nodes(model)
    normal, full = check.choice("enters", enters, ("any", "normal")) == "normal", checked_leaves(leaves)
    checked_position("random", model._arrivals)
    return Path(checked_position(position, model._departures[0]), normal, full)


def checked_part(node: Any) -> int | None:
    """None is end to end."""
    if node is None:
        return None
    return check.integer("node, if it is not None for end to end,", node, 0, 1)


def checked_routing(routing: Any, nodes: int) -> Any:
    """A private copy: a sparse matrix, an array, or lists whose entries are numbers or {size: chance}."""
    shape = f"routing must have {nodes} rows of {nodes} entries, one for each node"
    check.require_plain("routing", routing)
    if hasattr(routing, "tocoo"):
        if routing.shape != (nodes, nodes):
            raise ParameterError(f"{shape}; its shape is {routing.shape}.")
        clean = routing.tocsr().astype(float, copy=True)
        clean.sum_duplicates()
    else:
        rows = [
            check.sequence("A row of routing", row, "chances") for row in check.sequence("routing", routing, "rows")
        ]
        if len(rows) != nodes or any(len(row) != nodes for row in rows):
            raise ParameterError(f"{shape}; it has rows of lengths {check.shown([len(row) for row in rows])}.")
        if nodes > 8 and (array := np.array(rows)).dtype.kind in "iuf":
            clean = array.astype(float)
        else:
            clean = [[_chance(f"routing[{k}][{j}]", p) for j, p in enumerate(row)] for k, row in enumerate(rows)]

    sources, targets, chances, by_size = routing_entries(clean)
    for i in np.flatnonzero(~((chances >= 0) & (chances <= 1))):
        check.number(f"routing[{sources[i]}][{targets[i]}]", chances[i], 0, 1)
    plain = totals_at(sources, chances, nodes)
    totals: dict[tuple[int, int | None], float] = {(int(plain.argmax()), None): plain.max()}
    for (source, _), table in by_size.items():
        for size, chance in table.items():
            totals[source, size] = totals.get((source, size), plain[source]) + chance
    for (source, which), total in totals.items():
        if total > 1 + check.SUM_TOLERANCE and total > 1 + check.sum_tolerance(_row(source, sources, chances, by_size)):
            batches = "" if which is None else f" for batches of {which}"
            raise ParameterError(f"The chances in routing[{source}] sum to {total:.10g}{batches}; the most is 1.")
    return clean


def _row(source: int, sources: Any, chances: Any, by_size: dict[tuple[int, int], dict[int, float]]) -> list[float]:
    own = (table for (row, _), table in by_size.items() if row == source)
    return [*chances[sources == source], *(chance for table in own for chance in table.values())]


def _chance(name: str, entry: Any) -> float | dict[int, float]:
    if isinstance(entry, Mapping):
        return {_size(name, size): check.number(f"{name}[{size}]", p, 0, 1) for size, p in entry.items()}
    return check.number(name, entry, 0, 1)


def _size(name: str, size: Any) -> int:
    return check.integer(f"A batch size in {name}", size, 1, LARGEST_COUNT)


def checked_rebatch(rebatch: Any, nodes: int) -> Rebatch | None:
    if rebatch is None:
        return None
    form = "rebatch must be {(from_node, to_node): {size_out: {size_in: probability}}}"
    if not isinstance(rebatch, Mapping):
        raise ParameterError(f"{form}, not {check.shown(rebatch)}.")
    clean = {}
    for pair, sizes in rebatch.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(sizes, Mapping)):
            raise ParameterError(f"{form}; it has the entry {check.shown({pair: sizes})}.")
        source, target = (check.integer("A node in rebatch", node, 0, nodes - 1) for node in pair)
        name = f"rebatch[{source}, {target}]"
        clean[source, target] = {_size(name, size): as_count(f"{name}[{size}]", law) for size, law in sizes.items()}
    return clean
