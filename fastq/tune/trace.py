"""The times of the requests in a log file."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastq.errors import ParameterError
from fastq.tables import dates
from fastq.tables.numbers import is_text, numbers
from fastq.tables.read import Table, read_table
from fastq.tune.columns import NUMBER, sample_of, time_columns
from fastq.tune.units import Unit, checked_unit, evident_unit, unit_called
from fastq_kernels.arrays import Floats

_EMPTY = "is empty. Fill it in, or remove the row."
_LONGEST_SPAN = 1e12
_NO_VALUE = re.compile(r"[-+]?inf(inity)?|na[nt]?|n/a|null|none|-+|\?|#(n/a|[\w/]+[!?])", re.IGNORECASE)
"""A first cell such as these is a missing time, though it looks like a header."""


@dataclass(frozen=True)
class Trace:
    source: str
    times: Floats
    """Rising seconds from the first request."""
    column: str
    reading: str
    """What the cells were taken for."""
    notes: list[str]

    @property
    def span(self) -> float:
        return float(self.times[-1])

    @property
    def rate(self) -> float:
        """Requests a second, or infinity if they all come at once."""
        return (len(self.times) - 1) / self.span if self.span else np.inf


def read_trace(path: Path, column: str | None = None, unit: str | None = None, date_order: str | None = None) -> Trace:
    """Every row must hold a time. The arguments are the command's flags, which settle what the file leaves in doubt."""
    given = checked_unit(unit)
    if date_order is not None and (date_order := date_order.lower()) not in dates.ORDERS:
        raise ParameterError(f"--date-order must be one of {', '.join(dates.ORDERS)}, not {date_order!r}.")
    table = read_table(path, [column] if column and not column.strip().isdecimal() else ())
    names, kind = time_columns(table, column)
    notes, first = list(table.notes), names[0]
    if _NO_VALUE.fullmatch(first):
        raise ParameterError(
            f"{table.source}, row {table.rows[0] - 1}: {first!r} is not a time. Mend or remove the row."
        )
    start = table.rows[0] if table.has_header or notes else 1
    if empty := int(table.rows[-1] - start) + 1 - len(table.rows):
        notes.append(f"{table.source}: skipped {empty:,} empty row{'s' * (empty > 1)}.")
    cells = table.columns[first]
    if kind == NUMBER or (given and is_text(cells) and _is_digits(sample_of(cells))):
        ticks, per_second, reading = _counted(table, first, given)
    else:
        ticks, per_second, reading = _dated(table, names, date_order, notes)
        if given:
            notes.append("--unit was not used, since the column holds dates.")
    source = table.source
    del table, cells
    pa.default_memory_pool().release_unused()

    if (ticks[1:] < ticks[:-1]).any():
        ticks = np.sort(ticks)
        notes.append(f"{source} is not in order of time, so it was sorted.")
    if not (float(ticks[-1]) - float(ticks[0])) / per_second < _LONGEST_SPAN:
        raise ParameterError(f"The times in {source} span more than {_LONGEST_SPAN:g} s. Check --column and --unit.")
    elapsed = ticks - ticks[0]  # before any rounding to floats; unsigned, in case the difference wraps round
    times = (elapsed.view(np.uint64) if elapsed.dtype.kind == "i" else elapsed) / per_second
    return Trace(source, times, " + ".join(names), reading, notes)


def _counted(table: Table, name: str, unit: Unit | None) -> tuple[Any, float, str]:
    if pa.types.is_duration(table.columns[name].type):
        return _typed(table, name, "durations")
    values = numbers(table, name)
    for wrong in np.flatnonzero(~np.isfinite(values))[:1]:
        raise table.doubtful(name, int(wrong), "is not a finite time.")
    unit, reading = (unit, unit.name) if unit else evident_unit(name, values, partial(table.doubtful, name))
    return values, unit.per_second, reading


def _typed(table: Table, name: str, reading: str) -> tuple[Any, float, str]:
    """A column of Parquet that knows its own unit."""
    column = table.columns[name]
    if column.null_count:
        raise table.doubtful(name, pc.index(column.is_null(), True).as_py(), _EMPTY)
    unit = unit_called(column.type.unit)
    assert unit is not None
    return column.cast(pa.int64()).to_numpy(), unit.per_second, reading


def _dated(table: Table, names: list[str], order: str | None, notes: list[str]) -> tuple[Any, float, str]:
    if pa.types.is_timestamp(table.columns[names[0]].type):
        return _typed(table, names[0], "timestamps")
    parts = [table.columns[name].cast(pa.string()).fill_null("") for name in names]
    for name, part in zip(names, parts):
        if (index := pc.index(part, "").as_py()) >= 0:
            raise table.doubtful(name, index, _EMPTY)
    cells = parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, " ")
    if (fraction := _split_fraction(table, names[-1])) is not None:
        cells = pc.binary_join_element_wise(cells, fraction, ",")
        notes.append(f"{table.source}: the digits after the comma were taken for fractions of a second.")
    label = " + ".join(names)
    joined = Table(table.source, {label: cells}, table.rows, table.has_header, table.separator, [])
    ticks, reading = dates.nanoseconds(cells, partial(joined.doubtful, label), order, "--date-order")
    return ticks, 1e9, reading


def _split_fraction(table: Table, name: str) -> Any:
    """The next column, if it is the 007 of 13:45:00,007: a comma in the time, which was taken for a separator."""
    names = list(table.columns)
    if table.has_header or table.separator != "," or name == names[-1]:
        return None
    following = table.columns[names[names.index(name) + 1]]
    if not pc.all(pc.match_substring_regex(sample_of(table.columns[name]), r":\d\d:\d\d$")).as_py():
        return None
    digits = pc.struct_field(pc.extract_regex(following, r"^(?P<digits>\d{3,9})(?:\s|$)"), "digits")
    return digits if not digits.null_count and pc.any(pc.starts_with(digits, "0")).as_py() else None


def _is_digits(cells: Any) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, r"^\d+(\.\d+)?$")).as_py())
