"""Which column of a table holds the times of the requests."""

import re
from http import HTTPStatus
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
THINGS = "requests|reqs|hits|calls|invocations|arrivals|queries|events|visits|transactions"
GAP = r"(.* )?(inter ?(arriv\w+|request|event)|iats?|gaps?|between|since (the )?(last|prev\w*))( .*)?"

_SAMPLE = 200
_TIME_WORDS = re.compile(
    r"t|ts|at|when|epoch|unix\w*|\w*times?|\w*stamps?|date|arriv\w+|seconds|secs?|created|received"
)
_OTHER_WORDS = re.compile(
    r"id|latency|duration|respon\w+|service\w*|wait\w*|process\w*|inter\w*|gap|delta|taken|cpu"
    r"|idle|elapsed|connect|timeout"
)
_NEVER_TIMES = r"(.* )?(code|status|id|port|version|size|bytes|tokens|len|length|priority|count)"
_END = r"(.* )?(end|ended|finish|finished|complet\w+|done|stop|stopped|exit|respon(se|ded)|depart\w*|closed)( .*)?"
_START = r"(.* )?(start|started|begin|arriv\w+|received|submit\w*|enqueued?|entry)( .*)?"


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


def name_is(name: str, pattern: str, nested: bool = False) -> bool:
    """Whether the words of a name match, in lower case. Of a path with dots only the end counts, unless `nested`."""
    return bool(re.fullmatch(pattern, " ".join(words_of((name if nested else name.rpartition(".")[2])[:100]))))


def names_times(name: str) -> bool:
    words = words_of(name)
    return any(map(_TIME_WORDS.fullmatch, words)) and not any(map(_OTHER_WORDS.fullmatch, words))


def holds_times(table: Table, name: str) -> bool:
    """Whether a column is one that could be taken for the arrivals."""
    kind = kind_of(table.columns[name])
    return kind in (MOMENT, CLOCK) or (kind == NUMBER and _suggests_times(table, name))


def is_end(name: str) -> bool:
    """Whether a column's name says that it holds the ends of the requests."""
    return name_is(name, _END, nested=True) and not name_is(name, _START, nested=True)


def time_columns(table: Table, asked: str | None, notes: list[str]) -> tuple[list[str], str]:
    """One column, or a date and a time of day that go together; and the kind of what they hold."""
    kinds = {name: DATE if _is_compact_date(table, name) else kind_of(cells) for name, cells in table.columns.items()}
    moments, days, clocks, numeric = ([n for n in kinds if kinds[n] == k] for k in (MOMENT, DATE, CLOCK, NUMBER))
    if asked is not None:
        if "+" in asked and asked not in kinds and len(pair := asked.split("+")) == 2:
            return [column_named(table, name) for name in pair], MOMENT
        name = column_named(table, asked)
        if days and name in clocks:
            return [_day_of(table, name, days), name], MOMENT
        if clocks and name in days:
            return [name, _only(table, clocks)], MOMENT
        return [name], kinds[name] or (MOMENT if is_text(table.columns[name]) else NUMBER)
    if moments:
        return [_arrival(table, moments, notes)], MOMENT
    if days and clocks:
        name = _arrival(table, clocks, notes)
        return [_day_of(table, name, days), name], MOMENT
    likely = days + clocks + [name for name in numeric if _suggests_times(table, name)]
    likely = likely or [name for name in numeric if is_end(name) and _is_unix(table.columns[name])]
    likely = likely or [name for name in numeric if name_is(name, "second|minute|hour")]
    likely = [name for name in likely if pc.count_distinct(sample_of(table.columns[name])).as_py() > 1] or likely
    likely = likely or [name for name in numeric if name_is(name, GAP)]
    if not likely and len(numeric) == 1 and not _is_label(table, numeric[0]):
        likely = numeric if len(kinds) == 1 or _rises(table.columns[numeric[0]]) else []
    if likely and not _is_one_number_split(table, numeric):
        name = _arrival(table, likely, notes)
        return [name], kinds[name] or NUMBER
    if len(numeric) >= 24 and [str(table.columns[name][0]) for name in numeric[-24:]] == [
        str(place) for place in range(len(numeric) - 23, len(numeric) + 1)
    ]:
        raise ParameterError(
            f"{table.source} seems to have a column of counts for each interval. Reshape it to a row for each "
            "interval, with its time and its count, and give --counts."
        )
    advice = "It needs dates, such as 2024-05-31 13:45:00.250, or numbers of seconds."
    if numeric:
        advice = f"If one of {listed(numeric)} holds them, name it with --column."
        if len(numeric) == 2 and table.separator == "," and not table.has_header:
            advice += " If the comma is a decimal mark, put a line with one name above the numbers."
    raise ParameterError(f"{table.source} has no column that is clearly one of times. {advice}")


def _arrival(table: Table, names: list[str], notes: list[str]) -> str:
    """The only one, or the one that a name or a format shows to be the start where the others are ends."""
    starts = [name for name in names if not is_end(name)]
    if names == ["column 2", "column 22"] and str(table.columns["column 3"][0]).startswith("app/"):
        starts = names[1:]  # an Application Load Balancer of AWS
    elif len(names) == 1 or len(starts) != 1 or not name_is(starts[0], _START, nested=True):
        return _only(table, names)
    notes.append(f"{table.source}: {starts[0]!r} was taken for the arrival, since the other times are ends.")
    return starts[0]


def _day_of(table: Table, clock: str, days: list[str]) -> str:
    names = list(table.columns)
    if len(days) > 1 and (before := names[: names.index(clock)][-1:]) and before[0] in days:
        return before[0]
    if len(days) > 1:
        raise ParameterError(
            f"{table.source} has more than one date that could go with {clock!r}: {listed(days)}. "
            "Name both, as in --column DATE+TIME."
        )
    return days[0]


def _is_compact_date(table: Table, name: str) -> bool:
    """20240531 or 240531, under a name that says so, beside a time of day."""
    if not (name_is(name, r"(.* )?(date|day)") and kind_of(table.columns[name]) == NUMBER):
        return False
    cells = sample_of(table.columns[name]).cast(pa.string())
    compact = pc.all(pc.match_substring_regex(cells, r"^\d{6}(\d\d)?$")).as_py()
    return bool(compact) and any(kind_of(column) == CLOCK for column in table.columns.values())


def _only(table: Table, names: list[str]) -> str:
    if len(names) > 1:
        raise ParameterError(
            f"{table.source} has more than one column that could hold the times of arrival: {listed(names)}. "
            "Name the right one with --column."
        )
    return names[0]


def column_named(table: Table, asked: str, flag: str = "--column") -> str:
    """By its name, in any letter case; by the end of its path; or by its place from 1."""
    names, plain = list(table.columns), asked.strip().casefold()
    if len(alike := columns_like(table, asked)) > 1:
        raise ParameterError(f"{flag}: in {table.source}, {asked!r} could be {listed(alike)}. Name one in full.")
    if alike:
        return alike[0]
    if re.fullmatch(r"[0-9]{1,6}", plain) and 1 <= int(plain) <= len(names):
        return names[int(plain) - 1]
    raise ParameterError(f"{flag}: {table.source} has no column {asked!r}. It has {listed(names)}.")


def columns_like(table: Table, asked: str) -> list[str]:
    if asked in table.columns:
        return [asked]
    plain = asked.strip().casefold()
    alike = [name for name in table.columns if name.casefold() in (plain, f"column {plain}")]
    return alike or [name for name in table.columns if name.casefold().endswith(f".{plain}")]


def _is_label(table: Table, name: str) -> bool:
    """Numbers that may well rise down the rows, such as the status codes of a few series."""
    values = set(rough_values(table.columns[name]).tolist())
    return name_is(name, _NEVER_TIMES) or (len(table.columns) > 1 and values <= set(HTTPStatus))


def _suggests_times(table: Table, name: str) -> bool:
    """By its name, or by numbers the size of Unix times."""
    if any(map(_OTHER_WORDS.fullmatch, words_of(name))) or ("." in name and name_is(name, _NEVER_TIMES)):
        return False
    return names_times(name) or _is_unix(table.columns[name])


def _is_unix(column: Any) -> bool:
    values = rough_values(column)
    return len(values) > 0 and bool(epoch_unit(float(np.median(values))))


def _is_one_number_split(table: Table, numeric: list[str]) -> bool:
    """Rows such as 1717163100,025: no number starts with that 0, so the comma may be a decimal mark."""
    if table.has_header or table.separator != "," or not len(numeric) == len(table.columns) == 2:
        return False
    return bool(pc.any(pc.match_substring_regex(sample_of(table.columns[numeric[1]]), r"^0\d")).as_py())


def _rises(column: Any) -> bool:
    """As times in a log do, but not in the even steps of a row number."""
    values = rough_values(column)
    counts_rows = len(values) > 1 and values[-1] - values[0] == len(column) - 1
    return len(values) > 1 and bool((np.diff(values) >= 0).all()) and values[-1] > values[0] and not counts_rows


def rough_values(column: Any) -> Any:
    sample = sample_of(column)
    if is_text(sample):
        sample = pc.replace_substring(sample, ",", ".")
        sample = sample.filter(pc.match_substring_regex(sample, r"^-?\d+(\.\d*)?([eE][-+]?\d+)?$"))
    elif pa.types.is_duration(sample.type):
        sample = sample.cast(pa.int64())
    return sample.cast(pa.float64(), safe=False).to_numpy()


def listed(names: list[str]) -> str:
    return ", ".join(repr(name[:60]) for name in names[:12]) + ", ..." * (len(names) > 12)
