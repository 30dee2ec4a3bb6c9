"""Where full batches go in a geometric network, and what size they arrive in."""

from typing import Any, NamedTuple

import numpy as np

from fastq.laws.counts import CountLaw
from fastq.numerics.arrays import joined_columns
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


def routing_entries(routing: Any) -> tuple[Ints, Ints, Floats, dict[tuple[int, int], dict[int, float]]]:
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


def links(routing: Any, rebatch: Rebatch | None, departures: list[Table]) -> Links:
    sources, targets, chances, by_size = routing_entries(routing)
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
