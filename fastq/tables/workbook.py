"""One sheet of an Excel workbook as CSV, so that titles, headers and doubtful cells are treated as in any table."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Collection
from itertools import islice
from typing import Any

from fastq.errors import FastqError, ParameterError, TooLargeError
from fastq.tables.source import MOST_BYTES

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_SAMPLE_ROWS = 50


def sheet_as_csv(
    content: bytes, source: str, expected: Collection[str], sheet: str | None, notes: list[str]
) -> tuple[bytes, set[int]]:
    """The text, and the places of the columns of elapsed time, which are written in seconds.

    Rows keep their numbers. A formula gives the value that was saved with it.
    """
    if not content.startswith(MARKS[0]):
        raise ParameterError(f"{source} is an old or locked workbook. Save it as .xlsx without a password, or as CSV.")
    try:
        import openpyxl
    except ImportError:
        raise ParameterError(
            f"{source} is a workbook or an archive. Save the sheet as CSV, or pip install openpyxl (the extra 'excel')."
        ) from None
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MOST_BYTES:
            raise TooLargeError(f"{source} unpacks past the limit of {MOST_BYTES:,} bytes. Save the sheet as CSV.")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it leaves out
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for each in book.worksheets:
                each.reset_dimensions()  # some programs write them wrong, which would cut the table short
            chosen = _sheet(book.worksheets, source, expected, sheet)
            rows = list(chosen.values)
    except FastqError:
        raise
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise ParameterError(
            f"{source} is a damaged workbook, or an archive of another kind. Unpack it, or save it as .xlsx or CSV."
        ) from None
    if len(book.worksheets) > 1 and sheet is None:
        notes.append(f"{source}: read the sheet {chosen.title!r}.")
    timed = {place for row in rows for place, cell in enumerate(row) if _has_clock(cell)}
    elapsed = {place for row in rows for place, cell in enumerate(row) if isinstance(cell, datetime.timedelta)}
    for place in sorted(elapsed):
        cells = [row[place] if place < len(row) else None for row in rows]
        first = next(at for at, cell in enumerate(cells) if isinstance(cell, datetime.timedelta))
        top = max((at for at in range(first) if isinstance(cells[at], str)), default=0)
        for at in (at for at in range(top, len(cells)) if isinstance(cells[at], int | float) and cells[at]):
            raise ParameterError(f"{source}, row {at + 1}: {cells[at]} is among elapsed times. Give them one format.")
    text = io.StringIO()
    csv.writer(text).writerows([_text(cell, place in timed) for place, cell in enumerate(row)] for row in rows)
    return text.getvalue().encode(errors="replace"), elapsed


def _sheet(sheets: list[Any], source: str, expected: Collection[str], asked: str | None) -> Any:
    """The one asked for; else the only one with the most of the expected names, or failing that with figures."""
    titles = ", ".join(repr(sheet.title) for sheet in sheets[:12])
    if asked is not None:
        for sheet in sheets:
            if sheet.title.casefold() == asked.casefold():
                return sheet
        raise ParameterError(f"{source} has no sheet {asked!r}. It has {titles}.")
    wanted = {name.casefold() for name in expected}

    def merit(sheet: Any) -> tuple[bool, int, bool, bool]:
        cells = [cell for row in islice(sheet.values, _SAMPLE_ROWS) for cell in row if cell is not None]
        names = wanted.intersection(str(cell).strip().casefold() for cell in cells)
        figures = sum(not isinstance(cell, str) or cell[:1].isdecimal() for cell in cells)
        return sheet.sheet_state == "visible", len(names), figures > 1, bool(cells)

    merits = [merit(sheet) for sheet in sheets]
    if merits.count(best := max(merits)) > 1 and best[-1]:
        raise ParameterError(
            f"{source} has more than one sheet that could be the table, among {titles}. Hide or remove the others "
            "or, for a log of requests, name one with --sheet."
        )
    return sheets[merits.index(best)]


def _has_clock(cell: Any) -> bool:
    return isinstance(cell, datetime.datetime) and cell.time() != datetime.time()


def _text(cell: Any, timed: bool) -> str:
    if isinstance(cell, datetime.datetime) and not timed:
        return str(cell.date())
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return "" if cell is None else str(cell)
