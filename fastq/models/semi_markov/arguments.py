"""Checks of the transition matrices, the tables of service laws and the arguments of measures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq.errors import ParameterError, TooLargeError
from fastq.laws import DurationLaw, as_duration
from fastq.numerics.markov import reachable
from fastq_kernels.arrays import Floats

MOST_TYPES = 256

ServiceTable = DurationLaw | list[DurationLaw | list[DurationLaw]]


def checked_transitions(name: str, value: Any, types: int | None = None) -> list[list[float]]:
    """A square matrix whose rows sum to 1. `types` is the size that it must have."""
    check.require_plain(name, value)
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        value = np.asarray(value)
    rows = check.sequence(name, value, "rows of probabilities, such as [[0.9, 0.1], [0.5, 0.5]]")
    if len(rows) > MOST_TYPES:
        raise TooLargeError(
            f"{name} has {len(rows):,} rows, over the limit of {MOST_TYPES} types. Merge similar types."
        )
    if types not in (None, len(rows)):
        raise ParameterError(f"{name} has {len(rows)} rows; it needs one for each of the {types} types.")
    matrix = []
    for i, row in enumerate(rows):
        chances = check.vector(f"Row {i} of {name}", row, 0).tolist()
        if len(chances) != len(rows):
            raise ParameterError(
                f"Row {i} of {name} has {len(chances)} entries; it needs one for each of the {len(rows)} types."
            )
        check.total_of_one(f"Row {i} of {name}", chances)
        matrix.append(chances)
    return matrix


def require_irreducible(transitions: Floats) -> None:
    if len(missing := np.argwhere(~reachable(transitions))):
        start, end = missing[0]
        raise ParameterError(
            f"transitions is reducible: from row {start}, type {end} is never reached. Every type must lead to every "
            "other; leave out those that do not recur."
        )


def checked_service(name: str, value: Any, types: int, has_transitions: bool) -> ServiceTable:
    """One law, or for each type a law or a list with one for each next type."""
    if not _is_list(value):
        return as_duration(name, value)
    if len(value) != types:
        fix = "one for each type, or a single law for all"
        if not has_transitions:
            fix = "transitions too, or a single law. For observed times, write Empirical(samples)"
        raise ParameterError(f"{name} has {len(value)} rows, and transitions has {types}. Give {fix}.")
    known: dict[int, tuple[Any, DurationLaw]] = {}

    def law(label: str, entry: Any) -> DurationLaw:
        if id(entry) not in known:  # the entry is kept, so that its id is not used again
            known[id(entry)] = entry, as_duration(label, entry)
        return known[id(entry)][1]

    rows: list[DurationLaw | list[DurationLaw]] = []
    for i, row in enumerate(value):
        if not _is_list(row):
            rows.append(law(f"{name}[{i}]", row))
        elif len(row) == types:
            rows.append([law(f"{name}[{i}][{j}]", entry) for j, entry in enumerate(row)])
        else:
            raise ParameterError(
                f"Row {i} of {name} has {len(row)} entries. Give one for each of the {types} next types, or a "
                "single law."
            )
    return rows


def _is_list(value: Any) -> bool:
    return (isinstance(value, Sequence) and not isinstance(value, str | bytes)) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def checked_epoch(at: Any, next_type: Any, types: int) -> tuple[str, int | None]:
    at = check.choice("at", at, ("time", "departure", "batch_arrival", "customer_arrival"))
    if next_type is None:
        return at, None
    if at != "departure":
        raise ParameterError("next_type is known at departures only. Give at='departure' with it.")
    return at, check.integer("next_type", next_type, 0, types - 1)
