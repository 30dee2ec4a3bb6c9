"""`fastq solve`: the summary of one expression, as text or JSON."""

import json
import math
import warnings
from typing import Any

import numpy as np

from fastq._checks import shown
from fastq._measures import NUMBERS, Measured, described
from fastq.distributions import Distribution
from fastq.errors import FastqError, ParameterError
from fastq.language import Language

EXAMPLE = "BatchQueue(arrivals={1: 2, 3: 0.5}, departures={2: 2})"


def solved(expression: str) -> dict[str, Any]:
    """The `numbers`, the rows of the `summary` and the `warnings`, as plain data."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = Language().compile(expression, {}).run()
        except (ArithmeticError, LookupError, TypeError, ValueError) as problem:
            raise ParameterError(str(problem)) from None
        numbers: dict[str, Any] = {}
        rows: list[dict[str, Any]] = []
        if isinstance(value, Measured):
            rows, numbers = value.summary().reset_index().to_dict("records"), _numbers(value)
        elif isinstance(value, Distribution):
            rows = [{"measure": "law"} | described(lambda: value)]
        elif isinstance(value, int | float | list | tuple | np.ndarray) and np.asarray(value).dtype.kind in "biuf":
            numbers = {"value": np.asarray(value).tolist()}
        else:
            raise ParameterError(
                f"The expression gives {shown(value)}, not a model, view, measure or number. Try {EXAMPLE}"
            )
    if rows and all(math.isnan(row.get("mean", math.nan)) for row in rows):
        raise ParameterError(rows[0]["refused"])
    return {"numbers": numbers, "summary": rows, "warnings": list(dict.fromkeys(str(each.message) for each in caught))}


def _numbers(view: Measured) -> dict[str, Any]:
    numbers = {}
    for name in ("load", *NUMBERS):
        owner = view._owner() if name == "load" else view
        try:
            if hasattr(type(owner), name):
                value = getattr(owner, name)
                numbers[name] = np.asarray(value() if callable(value) else value).tolist()
        except FastqError:
            continue  # the summary's rows give the reason
    return numbers


def as_json(answer: dict[str, Any]) -> str:
    """JSON has no NaN or infinity: what is missing is null, and infinity is the text "inf"."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [plain(entry) for entry in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return json.dumps(plain(answer), indent=2, allow_nan=False)


def as_lines(answer: dict[str, Any]) -> list[str]:
    lines, rows = [], answer["summary"]
    if rows:
        columns = [name for name in rows[0] if name != "refused"]
        cells = [columns, *([_cell(row[name], 1 if name == "error" else 6) for name in columns] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
        lines += [""] * bool(answer["numbers"])
    lines += [
        _cell(value, 12) if name == "value" else f"{name}: {_cell(value, 6)}"
        for name, value in answer["numbers"].items()
    ]
    for row in rows:
        if row.get("refused"):
            part = "".join(f" at {kind} {row[kind]}" for kind in ("node", "class") if isinstance(row.get(kind), int))
            lines.append(f"Refused, {row['measure']}{part}: {row['refused']}")
    return lines


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(_cell(entry, digits) for entry in value) + "]"
    if not isinstance(value, float):
        return str(value)
    return "-" if math.isnan(value) else f"{value:.{digits}g}"
