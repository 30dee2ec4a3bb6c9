"""Cells as numbers, in either convention for the decimal mark. A cell that could mean two numbers is an error."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fastq.tables.layout import NO_SEPARATOR
from fastq.tables.read import Table


def _pattern(mark: str, group: str) -> str:
    digits = rf"(\d+|[1-9]\d{{0,2}}([{group} '\x{{2019}}\x{{a0}}\x{{202f}}]\d{{3}})+)"
    sign, percent = r"[-+\x{2212}]?", r"[ \x{a0}\x{202f}]?%"
    return rf"(?i)^{sign}(({digits}([{mark}]\d*)?|[{mark}]\d+)(e{sign}\d+|{percent})?|inf|infinity)$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_MARK_NAMES = {".": "point", ",": "comma"}


def is_text(column: Any) -> bool:
    """Whether a column holds text, as all do but some from Parquet."""
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def looks_numeric(column: Any) -> Any:
    """For each cell of text, whether it is a number in either convention."""
    return pc.or_(*(pc.match_substring_regex(column, pattern) for pattern in _PATTERNS.values()))


def numbers(table: Table, name: str) -> NDArray[np.int64] | NDArray[np.float64]:
    """A column as integers if it is all written so, else as floats. Any other cell is an error that names it."""
    column = table.columns[name]
    if not is_text(column):
        if not (
            pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_decimal(column.type)
        ):
            raise table.doubtful(name, 0, "is not a number.")
        _refuse(table, name, column.is_null(nan_is_null=True), "is empty. Fill it in, or remove the row.")
        return _converted(column) if pa.types.is_integer(column.type) else column.cast(pa.float64()).to_numpy()
    column = column.fill_null("")
    if (
        table.separator in (",", NO_SEPARATOR, None)
        and pc.all(pc.match_substring_regex(column, r"^-?\d+(\.\d+)?([eE][-+]?\d+)?$")).as_py()
    ):
        return _converted(column)
    _refuse(table, name, pc.equal(column, ""), "is empty. Fill it in, or remove the row.")
    fits = {mark: pc.match_substring_regex(column, pattern) for mark, pattern in _PATTERNS.items()}
    _refuse(table, name, pc.invert(pc.or_(*fits.values())), "is not a number.")
    mark = _decimal_mark(table, name, fits)
    other = "," if mark == "." else "."
    _refuse(table, name, pc.invert(fits[mark]), f"does not have the decimal {_MARK_NAMES[mark]} of the other cells.")
    grouped = pc.match_substring(column, other)
    if not pc.any(pc.and_not(grouped, fits[other])).as_py():  # a cell such as 1,250,000 would settle it
        _refuse(table, name, grouped, "could be read two ways. Write it without a separator of thousands.")
    column = pc.replace_substring_regex(column, rf"[{other} '\x{{2019}}\x{{a0}}\x{{202f}}]|^\+", "")
    for written, meant in ((",", "."), ("\u2212", "-"), ("%", "e-2")):
        column = pc.replace_substring(column, written, meant)
    return _converted(column)


def _decimal_mark(table: Table, name: str, fits: dict[str, Any]) -> str:
    """The mark that this column shows beyond doubt, or else the other columns, or else that goes with the separator."""
    if (mark := _evident_mark(fits)) is not None:
        return mark
    others = (column[:1000] for other, column in table.columns.items() if other != name and is_text(column))
    shown = {
        _evident_mark({mark: pc.match_substring_regex(column, pattern) for mark, pattern in _PATTERNS.items()})
        for column in others
    } - {None}
    if len(shown) == 1 and table.separator != ",":
        return shown.pop() or "."
    return "," if table.separator == ";" else "."


def _evident_mark(fits: dict[str, Any]) -> str | None:
    points, commas = (pc.sum(pc.and_not(fits[a], fits[b])).as_py() or 0 for a, b in (".,", ",."))
    return None if points == commas == 0 else "." if points >= commas else ","


def _converted(column: Any) -> NDArray[np.int64] | NDArray[np.float64]:
    try:
        return column.cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return column.cast(pa.float64(), safe=False).to_numpy()


def _refuse(table: Table, name: str, wrong: Any, why: str) -> None:
    if (index := pc.index(wrong, True).as_py()) >= 0:
        raise table.doubtful(name, index, why)
