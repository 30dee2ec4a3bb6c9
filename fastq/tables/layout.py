"""Works out, from the first rows of a text table, its separator, its header and where its data begin."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa

from fastq.tables import dates

NO_SEPARATOR = "\x1f"
"""Stands for the separator of a file with one column."""

_SEPARATORS = "\t;|,"  # a tie goes to the earlier: commas also turn up in numbers and in prose
_SAMPLE_ROWS = 500
_ROWS_TRIED, _COLUMNS_TRIED = 20, 50
_UNIX, _FIGURE = re.compile(r"[1-9]\d{8,18}([.,]\d+)?"), re.compile(r"[-+]?[\d.,]+( \d{3}[\d.,]*)*([eE][-+]?\d+)?")
_DECLARED = re.compile(r'"?sep=([\t;|,])"?[\t;|, ]*[\r\n]', re.IGNORECASE)
_DATUM = re.compile(r"[-+\u2212]?[.,]?\d(?:[^a-z]*$|.*\d)|.*\d[-/:., ]+\d", re.IGNORECASE)
_QUANTILE = re.compile(r"(?:[a-z]+_)*p\(?9\d\.9+\)?(?:_[a-z]+)*", re.IGNORECASE)
_PERCENTILE = re.compile(r"(?:25|[5-9]\d|100)(?:\.9+)?%")
_SPLIT_NUMBER = re.compile(r"[-+\u2212]?[\d.]+,\d+(?:[eE][-+]?\d+)?")

Row = list[str]


@dataclass(frozen=True)
class Layout:
    """Rows count from 0 here. `first` is the first row of data, and `titles` are the rows of text above the table."""

    separator: str
    header: Row | None
    width: int
    first: int
    titles: dict[int, Row]


def records(text: str | bytes, separator: str, strict: bool = False) -> Iterator[Row]:
    """The rows of a text, as a spreadsheet would count them. UTF-8 is decoded as it is read, which saves memory."""
    if isinstance(text, bytes):
        lines: io.TextIOBase = io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="")
    else:
        lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def find_layout(sample: str, expected: Collection[str], separator: str | None = None) -> Layout | None:
    """The layout, or None if there are no rows. A row that holds some of the `expected` names is the header."""
    declared = _DECLARED.match(sample)
    wanted = {name.casefold() for name in expected}
    separator = declared[1] if declared else separator or _separator(sample, wanted)
    rows = _filled_rows(sample, separator)
    if declared:
        del rows[0]
    if not rows:
        return None
    header = _named_row(rows, wanted)
    if header is None:
        header = _wordy_row(rows)
    if header is None:
        first = next((number for number, row in rows.items() if not is_wordy(row)), min(rows))
        width = _width([row for number, row in rows.items() if number >= first])
        return Layout(separator, None, width, first, {number: row for number, row in rows.items() if number < first})
    titles = {number: row for number, row in rows.items() if number < header}
    return Layout(separator, rows[header], len(rows[header]), header + 1, titles)


def has_times(rows: list[Row]) -> bool:
    """Whether a column of these rows is one of whole dates or Unix times, or the first is one of numbers."""
    rows = rows[-_ROWS_TRIED:]
    for place in range(min(_usual([len(row) for row in rows]), _COLUMNS_TRIED)):
        cells = [row[place].strip(' "') for row in rows if place < len(row)]
        numbers = [cell for cell in cells if (_UNIX if place else _FIGURE).fullmatch(cell)]
        if 2 * len(numbers) > len(cells) or dates.kind_of(pa.array(cells)):
            return True
    return False


def _width(rows: list[Row]) -> int:
    """The usual one; or the largest, if a word in each row says what kind it is and so how wide."""
    for place in range(min(*map(len, rows), _COLUMNS_TRIED)):
        kinds = {(row[place], len(row)) for row in rows}
        if len(kinds) == len(dict(kinds)) <= len(rows) / 5 and all(tag[:1].isalpha() for tag, _ in kinds):
            return max(map(len, rows))
    return _usual([len(row) for row in rows])


def _filled_rows(sample: str, separator: str) -> dict[int, Row]:
    rows = ([cell.strip() for cell in row] for row in records(sample, separator))
    return dict(islice(((number, row) for number, row in enumerate(rows) if any(row)), _SAMPLE_ROWS))


def _separator(sample: str, wanted: set[str]) -> str:
    """The one that reveals most of the expected names, and then that splits most rows into the same number of cells.

    Of two that do so alike, one also occurs inside a field, and as a rule leaves no time in a cell of its own.
    """
    scores, split = {}, {}
    for separator in (*_SEPARATORS, NO_SEPARATOR):
        rows = split[separator] = list(_filled_rows(sample, separator).values())
        if not rows:
            return separator
        named = max(rows, key=lambda row: _count_named(row, wanted))
        names = _count_named(named, wanted)
        widths = [len(row) for row in rows]
        width = len(named) if names else _usual(widths)
        if separator == NO_SEPARATOR:
            scores[separator] = (names, 0.0)
        elif width > 1 and not (separator == "," and _decimal_commas(rows)):
            scores[separator] = (names, widths.count(width) / len(rows))
    best = [separator for separator in scores if scores[separator] == max(scores.values())]
    return max(best, key=lambda separator: has_times(split[separator])) if len(best) > 1 else best[0]


def _decimal_commas(rows: list[Row]) -> bool:
    """One name over rows such as 0,5: a single column."""
    return len(rows[0]) == 1 and all(len(row) == 1 or _SPLIT_NUMBER.fullmatch(",".join(row)) for row in rows)


def _count_named(row: Row, wanted: set[str]) -> int:
    return len(wanted.intersection(cell.casefold() for cell in row))


def _named_row(rows: dict[int, Row], wanted: set[str]) -> int | None:
    best = max(
        rows, key=lambda number: (_count_named(rows[number], wanted), is_wordy(rows[number]), _filled(rows[number]))
    )
    return best if _count_named(rows[best], wanted) else None


def _wordy_row(rows: dict[int, Row]) -> int | None:
    """The fullest row of words above the data; with one column, the last."""
    least = min(2, _usual([_filled(row) for row in rows.values()]))
    full = [number for number, row in rows.items() if _filled(row) >= least]
    wordy = [is_wordy(rows[number]) for number in full]
    # A lone row with a figure in it, such as "Exported,2024-05-01", is a title if words follow.
    data = next((k for k in range(len(full)) if not any(wordy[k : k + 2])), None)
    above = [number for number, words in zip(full[:data], wordy) if words]
    if not above:
        return None
    return above[-1] if least == 1 and data is not None else max(above, key=lambda number: _filled(rows[number]))


def is_wordy(row: Row) -> bool:
    figures = [cell for cell in row if _DATUM.match(cell[:100]) and not _QUANTILE.fullmatch(cell)]
    shares = [float(cell[:-1]) for cell in figures if _PERCENTILE.fullmatch(cell)]
    percentiles = 2 < len(shares) == len(figures) < len(row) and shares == sorted(set(shares)) and shares[-1] >= 95
    return not figures or percentiles


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _usual(counts: list[int]) -> int:
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count))
