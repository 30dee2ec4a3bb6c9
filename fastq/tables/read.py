"""Reads CSV, TSV, Parquet or a workbook, packed or not, into raw cells. What the cells mean is left to the caller."""

import csv
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fastq._checks import shown
from fastq.errors import ParameterError, TooLargeError
from fastq.tables import workbook
from fastq.tables.layout import Layout, find_layout, is_wordy, records
from fastq.tables.source import MOST_BYTES, opened, whole
from fastq.tables.text import as_utf8

PARQUET = b"PAR1"
MOST_COLUMNS = 1000

_SAMPLE_BYTES = 1 << 17
_BATCH_ROWS = 50_000
_TEXT = re.compile(r"agent|message|msg|text|prompt|query|ur[il]|path|error|comment|note|tags|descr", re.IGNORECASE)
_ROWS_SHOWN, _COLUMNS_SHOWN = 3, 30


class NoRowsError(ParameterError):
    """A file without data."""


@dataclass(frozen=True)
class Table:
    """The cells of a file, without its empty rows and columns.

    The columns are Arrow chunked arrays. Those of a text file hold trimmed text, with "" for an empty cell; those of a
    Parquet file keep their types. A column without a name is called "column 1", "column 2" and so on.
    """

    source: str
    columns: dict[str, Any]
    rows: NDArray[np.int64]
    """The number of each row in the file, from 1, as a spreadsheet shows it."""
    has_header: bool
    separator: str | None
    notes: list[str]
    """What was guessed or skipped, for the user to see."""
    place: str = "row"
    """What `rows` counts."""
    form: str = ""
    """The format, where that says something about the rows."""
    lists: dict[str, list[Any]] = field(default_factory=dict)
    """For each field of JSON that holds lists, the list of each row, or None. `where` drops them."""
    elapsed: frozenset[str] = frozenset()
    """The columns that a workbook keeps as elapsed time. They are in seconds, whatever their names say."""
    titles: tuple[tuple[int, str], ...] = ()
    """The lines above the table, with their numbers."""

    def head(self, count: int) -> "Table":
        return replace(
            self, columns={name: cells[:count] for name, cells in self.columns.items()}, rows=self.rows[:count]
        )

    def where(self, kept: Any) -> "Table":
        columns = {name: cells.filter(kept) for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[kept.to_numpy(zero_copy_only=False)], lists={})

    def preview(self) -> str:
        """The first rows as they were read, for a message."""
        lines = [[self.place, *map(str, self.rows[:_ROWS_SHOWN])]]
        for name, cells in islice(self.columns.items(), _COLUMNS_SHOWN):
            lines.append([name, *(str(cell) for cell in cells[:_ROWS_SHOWN])])
        lines = [
            [text if len(text := " ".join(cell.split())) <= 30 else f"{text[:27]}..." for cell in line]
            for line in lines
        ]
        widths = [max(map(len, column)) for column in zip(*lines)]
        text = "\n".join("  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        return f"The first rows were read as follows, with a line for each column:\n{text}"

    def doubtful(self, name: str, index: int, why: str) -> ParameterError:
        """The error for one cell. `why` follows the cell's content, as in "is not a number."."""
        content = self.columns[name][index].as_py()
        cell = "the cell" if content in ("", None) else shown(content)
        return ParameterError(f"{self.source}, {self.place} {self.rows[index]}, column {name!r}: {cell} {why}")


@contextmanager
def shown_with(table: Table) -> Iterator[None]:
    """Add the first rows to any doubt about what they are."""
    try:
        yield
    except ParameterError as doubt:
        raise ParameterError(f"{doubt}\n{table.preview()}") from None


def joined(pieces: list[Table], source: str) -> Table:
    """One table, with the columns of the first piece."""
    if not pieces:
        raise NoRowsError(f"{source} has no rows of data.")
    columns = {}
    for name, first in pieces[0].columns.items():
        parts = [piece.columns.get(name) or pa.chunked_array([pa.repeat("", len(piece.rows))]) for piece in pieces]
        columns[name] = pa.chunked_array([chunk for part in parts for chunk in part.chunks], first.type)
    return replace(pieces[0], columns=columns, rows=np.concatenate([piece.rows for piece in pieces]))


def read_table(path: Path, expected: Collection[str] = ()) -> Table:
    """Read a table. `expected` holds names that its header may have, which helps to tell the header from a title."""
    with opened(path) as stream:
        return table_from(whole(stream, path.name), path.name, expected)


def table_from(
    content: bytes, source: str, expected: Collection[str], sheet: str | None = None, is_log: bool = False
) -> Table:
    """A log may have text in any code page, and a separator without quotes in its last column."""
    if content.startswith(PARQUET):
        return _parquet(content, source)
    notes: list[str] = []
    separator, elapsed = None, set[int]()
    if content.startswith(workbook.MARKS):
        (content, elapsed), separator = workbook.sheet_as_csv(content, source, expected, sheet, notes), ","
    content = as_utf8(content, source, notes, is_log)
    try:
        layout = find_layout(_sample(content), expected, separator)
    except csv.Error as problem:
        raise ParameterError(f"{source} is not a table: {problem}.") from None
    if layout is None:
        raise NoRowsError(f"{source} is empty.")
    check_width(layout.width, source)
    titles = tuple((row + 1, " ".join(cells)) for row, cells in layout.titles.items())
    if titles:
        numbers = ", ".join(str(row) for row, _ in titles[:10])
        notes.append(f"{source}: the text above the table (row {numbers}) was taken for a title.")
    cells = _parse_regular(content, layout) or _parse_ragged(content, layout, source, is_log)
    del content
    for position, column in enumerate(cells):
        cells[position] = pc.utf8_trim_whitespace(column)
    filled = [pc.not_equal(column, "") for column in cells]
    kept = reduce(pc.or_, filled)
    rows = np.flatnonzero(kept.to_numpy()) + layout.first + 1
    if len(rows) == 0:
        raise NoRowsError(f"{source} has no rows of data.")
    given = layout.header or [""] * layout.width
    names = [name or f"column {position + 1}" for position, name in enumerate(given)]
    named = [
        (name, column if len(rows) == len(column) else column.filter(kept))
        for position, (name, column) in enumerate(zip(names, cells))
        if given[position] or pc.any(filled[position]).as_py()
    ]
    table = Table(source, _by_name(named, source), rows, layout.header is not None, layout.separator, notes)
    return replace(table, elapsed=frozenset(name for at, name in enumerate(names) if at in elapsed), titles=titles)


def _sample(content: bytes) -> str:
    """The first whole lines, within the csv module's limit on a cell."""
    start = content[: _SAMPLE_BYTES - 1]
    if len(start) < len(content):
        start = start[: max(start.rfind(b"\n"), start.rfind(b"\r")) + 1] or start
    return start.decode(errors="ignore")


def _parse_regular(content: bytes, layout: Layout) -> list[Any] | None:
    """Arrow's fast parser, or None if it fails, or might read quotes otherwise than `_parse_ragged`."""
    quotes = content.count(b'"')
    if quotes and (len(content) < _SAMPLE_BYTES or quotes % 2 or f'{layout.separator} "'.encode() in content):
        return None
    names = [str(position) for position in range(layout.width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            read_options=pyarrow.csv.ReadOptions(column_names=names, skip_rows_after_names=layout.first),
            parse_options=pyarrow.csv.ParseOptions(
                delimiter=layout.separator, newlines_in_values=quotes > 0, ignore_empty_lines=False
            ),
            convert_options=pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    return table.columns


def _parse_ragged(content: bytes, layout: Layout, source: str, is_log: bool) -> list[Any]:
    """Row by row. Empty cells may be missing or to spare at the end of a row."""
    width, number = layout.width, layout.first
    pieces: list[list[Any]] = [[] for _ in range(width)]
    rows = islice(records(content, layout.separator, strict=True), layout.first, None)
    while True:
        batch = []
        try:
            for row in islice(rows, _BATCH_ROWS):
                number += 1
                spills = len(row) > width and any(cell.strip() for cell in row[width:])
                if (
                    spills
                    and is_log
                    and layout.header
                    and _TEXT.search(layout.header[-1])
                    and is_wordy(row[width - 1 : width])
                ):
                    row[width - 1 :] = [layout.separator.join(row[width - 1 :])]
                elif spills:
                    raise ParameterError(
                        f"{source}, row {number}: there are {len(row)} cells, but the table has {width} columns. "
                        f"Put quotes round a cell that holds {layout.separator!r}."
                    )
                batch.append(row if len(row) == width else (row + [""] * width)[:width])
        except csv.Error as problem:
            raise ParameterError(
                f"{source}, row {number + 1}: a quote is misplaced or never closed ({problem})."
            ) from None
        if not batch:
            return [pa.chunked_array(column, pa.string()) for column in pieces]
        for column, cells in zip(pieces, zip(*batch)):
            column.append(pa.array(cells, pa.string()))


def _parquet(content: bytes, source: str) -> Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        check_width(file.metadata.num_columns, source)
        if file.metadata.num_rows * file.metadata.num_columns * 8 > MOST_BYTES:
            raise TooLargeError(
                f"{source} unpacks past the limit of {MOST_BYTES:,} bytes. Keep only the columns needed."
            )
        table = file.read()
        table.validate(full=True)
        names = table.column_names
    except (OSError, UnicodeError, pa.ArrowException):
        raise ParameterError(f"{source} is a damaged or unfinished Parquet file.") from None
    if table.num_rows == 0:
        raise NoRowsError(f"{source} has no rows of data.")
    named = [
        (name.strip(), column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column)
        for name, column in zip(names, table.columns)
    ]
    return Table(source, _by_name(named, source), np.arange(1, table.num_rows + 1), True, None, [])


def check_width(columns: int, source: str) -> None:
    if columns > MOST_COLUMNS:
        raise TooLargeError(f"{source} has {columns:,} columns, past the limit of {MOST_COLUMNS:,}.")


def _by_name(named: list[tuple[str, Any]], source: str) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, column in named:
        if name in columns:
            raise ParameterError(f"{source} has two columns called {name!r}. Rename one.")
        columns[name] = column
    return columns
