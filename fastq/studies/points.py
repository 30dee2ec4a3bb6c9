"""The cases of a points file, as values."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastq.errors import ParameterError
from fastq.tables.numbers import is_text, looks_numeric, numbers
from fastq.tables.read import Table, read_table
from fastq_sweeps.grid import check_size

_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt")
_NEARLY_A_NUMBER = r"^[^\pL\d]*\d[^\pL]*$"


def read_points(path: Path, used: Collection[str], named: Collection[str], notes: list[str]) -> dict[str, list[Any]]:
    """The columns. `used` holds the names that expressions read from the file, and `named` those that plots do."""
    table = read_table(path, [*used, *named])
    if not table.has_header:
        raise ParameterError(f"{table.source} has no header. Its first row must name the columns.")
    check_size(len(table.rows))
    notes += table.notes
    _refuse_totals(table, used)
    columns = {}
    for name in table.columns:
        spellings = [other for other in {*used, *named} - table.columns.keys() if other.casefold() == name.casefold()]
        alone = sum(other.casefold() == name.casefold() for other in table.columns) == 1
        known_as = spellings[0] if len(spellings) == 1 and alone and name not in (*used, *named) else name
        columns[known_as] = _parameters(table, name) if known_as in used else _labels(table, name)
    return columns


def _refuse_totals(table: Table, used: Collection[str]) -> None:
    """A spreadsheet's last line of sums would otherwise pass for a case."""
    for name, column in table.columns.items():
        if is_text(column) and name not in used and str(column[-1]).casefold().rstrip(":") in _TOTALS:
            raise table.doubtful(name, len(column) - 1, "looks like a row of totals. Remove the row, or rename it.")


def _numbers(table: Table, name: str) -> list[Any]:
    """Whole numbers are integers, even if a spreadsheet has written them as 12.0."""
    values = numbers(table, name)
    whole = np.all(np.abs(values) < 2**53) and np.all(values == np.floor(values))
    return (values.astype(np.int64) if whole else values).tolist()


def _parameters(table: Table, name: str) -> list[Any]:
    """A column that is computed with, so that a doubtful cell is an error."""
    column = table.columns[name]
    if is_text(column):
        column = column.fill_null("")
        words = pc.utf8_lower(column)
        if pc.all(pc.is_in(words, pa.array(["true", "false"]))).as_py():
            return pc.equal(words, "true").to_pylist()
        if pc.any(pc.or_(looks_numeric(column), pc.match_substring_regex(column, _NEARLY_A_NUMBER))).as_py():
            return _numbers(table, name)
    elif not (pa.types.is_boolean(column.type) or pa.types.is_list(column.type)):
        return _numbers(table, name)
    values = column.to_pylist()
    for index, value in enumerate(values):
        if value in ("", None):
            raise table.doubtful(name, index, "is empty. Fill it in, or remove the row.")
    return values


def _labels(table: Table, name: str) -> list[Any]:
    """A column that is only carried along: numbers if that loses nothing, else text."""
    column = table.columns[name]
    if not is_text(column) or not pc.any(pc.match_substring_regex(column, r"^(0\d|\+)|^\d{16,}$")).as_py():
        try:
            values = _parameters(table, name)
        except ParameterError:
            pass
        else:
            if not any(isinstance(value, float) and math.isinf(value) for value in values):
                return values
    return ["" if value is None else str(value) for value in column.to_pylist()]
