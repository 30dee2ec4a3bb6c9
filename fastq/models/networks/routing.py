"""Where full batches go in a geometric network, and what size they arrive in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastq import _checks as check
from fastq._arrays import joined_columns, totals_at
from fastq.errors import ParameterError
from fastq.laws import as_count
from fastq.laws.counts import LARGEST_COUNT, CountLaw
from fastq_kernels.arrays import Floats, Ints

Table = tuple[Ints, Floats]
"""Sizes and their rates."""

Rebatch = dict[tuple[int, int], dict[int, CountLaw]]


class Links(NamedTuple):
    """At `rates[i]`, `sources[i]` tries to send `taken[i]` tasks, which reach `targets[i]` as `given[i]`."""

    sources: Ints
    targets: Ints
    taken: Ints
    given: Ints
    rates: Floats


def checked_routing(routing: Any, nodes: int) -> Any:
    """A private copy: a sparse matrix, an array, or lists whose entries are numbers or {size: chance}."""
    shape = f"routing must have {nodes} rows of {nodes} entries, one for each node"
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

    sources, targets, chances, by_size = _entries(clean)
    for i in np.flatnonzero(~((chances >= 0) & (chances <= 1))):
        check.number(f"routing[{sources[i]}][{targets[i]}]", chances[i], 0, 1)
    plain = totals_at(sources, chances, nodes)
    totals: dict[tuple[int, int | None], float] = {(int(plain.argmax()), None): plain.max()}
    for (source, _), table in by_size.items():
        for size, chance in table.items():
            totals[source, size] = totals.get((source, size), plain[source]) + chance
    for (source, which), total in totals.items():
        if total > 1 + check.SUM_TOLERANCE:
            batches = "" if which is None else f" for batches of {which}"
            raise ParameterError(f"The chances in routing[{source}] sum to {total:.10g}{batches}; the most is 1.")
    return clean


def _chance(name: str, entry: Any) -> float | dict[int, float]:
    if isinstance(entry, Mapping):
        return {_size(name, size): check.number(f"{name}[{size}]", p, 0, 1) for size, p in entry.items()}
    return check.number(name, entry, 0, 1)


def _size(name: str, size: Any) -> int:
    return check.integer(f"A batch size in {name}", size, 1, LARGEST_COUNT)


def _entries(routing: Any) -> tuple[Ints, Ints, Floats, dict[tuple[int, int], dict[int, float]]]:
    """The plain chances that are not 0, and those that depend on the size."""
    if hasattr(routing, "tocoo"):
        entries = routing.tocoo()
        return entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data, {}
    by_size = {}
    if isinstance(routing, list):
        by_size = {(k, j): p for k, row in enumerate(routing) for j, p in enumerate(row) if isinstance(p, dict)}
        routing = np.array([[0.0 if isinstance(p, dict) else p for p in row] for row in routing])
    sources, targets = np.nonzero(routing)
    return sources, targets, routing[sources, targets], by_size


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


def links(routing: Any, rebatch: Rebatch | None, departures: list[Table]) -> Links:
    sources, targets, chances, by_size = _entries(routing)
    if by_size:
        ends = np.array(list(by_size)).T
        sources, targets = np.append(sources, ends[0]), np.append(targets, ends[1])
        chances = np.append(chances, np.ones(len(by_size)))
    counts = np.array([len(sizes) for sizes, _ in departures])
    firsts = np.cumsum(counts[sources]) - counts[sources]
    entry = np.repeat(np.arange(len(sources)), counts[sources])
    which = np.arange(len(entry)) - firsts[entry] + (np.cumsum(counts) - counts)[sources[entry]]
    sizes, rates = (np.concatenate(column)[which] for column in zip(*departures))
    rates *= chances[entry]
    for first, ((source, _), table) in zip(firsts[len(firsts) - len(by_size) :], by_size.items()):
        rates[first : first + counts[source]] *= [table.get(size, 0.0) for size in departures[source][0].tolist()]

    plain = Links(sources[entry], targets[entry], sizes, sizes, rates)
    parts = [plain]
    for (source, target), laws in (rebatch or {}).items():
        for i in np.flatnonzero((plain.sources == source) & (plain.targets == target) & np.isin(sizes, list(laws))):
            given, probabilities = laws[int(sizes[i])].atoms()
            parts.append(Links(*np.broadcast_arrays(source, target, sizes[i], given, rates[i] * probabilities)))
            rates[i] = 0
    joined = Links(*joined_columns(parts))
    return Links(*(column[(joined.rates > 0) & (joined.given > 0)] for column in joined))  # type: ignore[arg-type]
