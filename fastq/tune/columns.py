"""Which column of a table holds the times of the requests."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastq.errors import ParameterError
from fastq.report.table import evenly
from fastq.tables import dates
from fastq.tables.dates import CLOCK, DATE, MOMENT
from fastq.tables.numbers import is_text, looks_numeric
from fastq.tables.read import Table
from fastq.tune.units import epoch_unit, words_of

NUMBER = "numbers"

_SAMPLE = 200
_TIME_WORDS = re.compile(
    r"t|ts|at|when|epoch|unix\w*|\w*times?|\w*stamps?|date|arriv\w+|seconds|secs?|created|received"
)
_OTHER_WORDS = re.compile(r"id|latency|duration|respon\w+|service\w*|wait\w*|process\w*|inter\w*|gap|delta|taken|cpu")


def sample_of(column: Any) -> Any:
    """Cells from all over a column, without the empty ones."""
    # Taking from the whole column would join its chunks first.
    cells = pa.array([column[int(index)] for index in evenly(len(column), _SAMPLE)], column.type).drop_null()
    return cells.filter(pc.not_equal(cells, "")) if is_text(cells) else cells


def kind_of(column: Any) -> str | None:
    """MOMENT, DATE, CLOCK, NUMBER or None."""
    types = pa.types
    if not is_text(column):
        tests = (
            (MOMENT, types.is_timestamp),
            (DATE, types.is_date),
            (CLOCK, types.is_time),
            *((NUMBER, test) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_duration)),
        )
        return next((kind for kind, test in tests if test(column.type)), None)
    if not len(sample := sample_of(column)):
        return None
    return dates.kind_of(sample) or (NUMBER if 2 * pc.sum(looks_numeric(sample)).as_py() >= len(sample) else None)


def time_columns(table: Table, asked: str | None) -> tuple[list[str], str]:
    """One column, or a date and a time of day that go together; and the kind of what they hold."""
    kinds = {name: kind_of(column) for name, column in table.columns.items()}
    moments, days, clocks, numeric = ([n for n in kinds if kinds[n] == k] for k in (MOMENT, DATE, CLOCK, NUMBER))
    paired = len(days) == len(clocks) == 1
    if asked is not None:
        name = _named(table, asked)
        if paired and name in days + clocks:
            return days + clocks, MOMENT
        return [name], kinds[name] or (MOMENT if is_text(table.columns[name]) else NUMBER)
    if moments or paired:
        return ([_only(table, moments)] if moments else days + clocks), MOMENT
    likely = days + clocks + [name for name in numeric if _suggests_times(table, name)]
    if not likely and len(numeric) == 1 and (len(kinds) == 1 or _rises(table.columns[numeric[0]])):
        likely = numeric
    if likely and not _is_one_number_split(table, numeric):
        name = _only(table, likely)
        return [name], kinds[name] or NUMBER
    advice = "It needs dates, such as 2024-05-31 13:45:00.250, or numbers of seconds."
    if numeric:
        advice = f"If one of {_listed(numeric)} holds them, name it with --column."
        if len(numeric) == 2 and table.separator == "," and not table.has_header:
            advice += " If the comma is a decimal mark, put a line with one name above the numbers."
    raise ParameterError(f"{table.source} has no column that is clearly one of times. {advice}")


def _only(table: Table, names: list[str]) -> str:
    if len(names) > 1:
        raise ParameterError(
            f"{table.source} has more than one column that could hold the times of arrival: {_listed(names)}. "
            "Name the right one with --column."
        )
    return names[0]


def _named(table: Table, asked: str) -> str:
    """By its name, in any letter case, or by its place from 1."""
    names, plain = list(table.columns), asked.strip().casefold()
    if asked in names:
        return asked
    if alike := [name for name in names if name.casefold() in (plain, f"column {plain}")]:
        return _only(table, alike)
    if re.fullmatch(r"[0-9]{1,6}", plain) and 1 <= int(plain) <= len(names):
        return names[int(plain) - 1]
    raise ParameterError(f"--column: {table.source} has no column {asked!r}. It has {_listed(names)}.")


def _suggests_times(table: Table, name: str) -> bool:
    """By its name, or by numbers the size of Unix times."""
    words, column = words_of(name), table.columns[name]
    if any(map(_OTHER_WORDS.fullmatch, words)):
        return False
    values = _rough_values(column)
    return any(map(_TIME_WORDS.fullmatch, words)) or (len(values) > 0 and bool(epoch_unit(float(np.median(values)))))


def _is_one_number_split(table: Table, numeric: list[str]) -> bool:
    """Rows such as 1717163100,025: no number starts with that 0, so the comma may be a decimal mark."""
    if table.has_header or table.separator != "," or not len(numeric) == len(table.columns) == 2:
        return False
    return bool(pc.any(pc.match_substring_regex(sample_of(table.columns[numeric[1]]), r"^0\d")).as_py())


def _rises(column: Any) -> bool:
    """As times in a log do, but not in the even steps of a row number."""
    values = _rough_values(column)
    counts_rows = len(values) > 1 and values[-1] - values[0] == len(column) - 1
    return len(values) > 1 and bool((np.diff(values) >= 0).all()) and values[-1] > values[0] and not counts_rows


def _rough_values(column: Any) -> Any:
    sample = sample_of(column)
    if is_text(sample):
        sample = pc.replace_substring(sample, ",", ".")
        sample = sample.filter(pc.match_substring_regex(sample, r"^-?\d+(\.\d*)?([eE][-+]?\d+)?$"))
    elif pa.types.is_duration(sample.type):
        sample = sample.cast(pa.int64())
    return sample.cast(pa.float64(), safe=False).to_numpy()


def _listed(names: list[str]) -> str:
    return ", ".join(repr(name[:60]) for name in names[:12]) + ", ..." * (len(names) > 12)
