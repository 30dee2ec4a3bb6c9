"""A log in any format, as tables. Logs of lines come piece by piece, so that they need not fit in memory."""

import io
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastq.errors import ParameterError, TooLargeError
from fastq.tables import workbook
from fastq.tables.read import PARQUET, NoRowsError, Table, table_from
from fastq.tables.records import MOST_DOCUMENT_BYTES, Records, is_json, is_json_lines
from fastq.tables.source import STANDARD_INPUT, opened, whole
from fastq.tables.spaced import COMMENT, DIRECTIVE, Spaced, declared, find_spaced
from fastq.tables.text import as_utf8, wide_encoding

_FIRST_BYTES, _PIECE_BYTES = 1 << 20, 1 << 24
_SAMPLE_LINES = 200


class Log:
    """Iterate once. The tables have rows, and hold every column until the caller sets `wanted`."""

    def __init__(self, path: Path, expected: Collection[str] = (), sheet: str | None = None) -> None:
        self._path, self._expected, self._sheet = path, expected, sheet
        self.source = "standard input" if path == STANDARD_INPUT else path.name
        self.wanted: Collection[str] = ()
        self.notes: list[str] = []
        self.remarks: list[tuple[int, str]] = []
        """The comments and titles so far, with the numbers of their lines."""

    def __iter__(self) -> Iterator[Table]:
        with opened(self._path, pipes=True) as stream:
            start = stream.read(_FIRST_BYTES)
            if start.startswith((PARQUET, *workbook.MARKS)):
                yield self._table(stream, start)
                return
            if wide_encoding(start):
                stream = io.BytesIO(as_utf8(whole(stream, self.source, start), self.source, self.notes))
                start = stream.read(_FIRST_BYTES)
            start += self._rest_of_line(stream)
            text = as_utf8(start[: 2 * _FIRST_BYTES], self.source, [], any_code_page=True).decode()
            sample = [line.strip(" ") for line in text.replace("\r", "\n").split("\n") if line.strip()][:_SAMPLE_LINES]
            if is_json_lines(sample):
                yield from self._pieces(stream, start, None)
            elif is_json(text):
                yield self._document(stream, start)
            elif text.lstrip().startswith(("<?xml", "<!DOCTYPE", "<html")):
                raise ParameterError(f"{self.source} is XML or a web page. Save the log as CSV or JSON lines.")
            elif layout := find_spaced(sample, self._expected, self.source):
                yield from self._pieces(stream, start, layout)
            else:
                yield self._table(stream, start)

    def _table(self, stream: Any, start: bytes) -> Table:
        table = table_from(whole(stream, self.source, start), self.source, self._expected, self._sheet, True)
        self.notes += table.notes
        self.remarks += table.titles
        first = table.rows[0] if table.has_header or table.notes else 1
        self._skipped(int(table.rows[-1] - first) + 1 - len(table.rows), "empty row")
        return table

    def _document(self, stream: Any, start: bytes) -> Table:
        content = as_utf8(start + stream.read(MOST_DOCUMENT_BYTES), self.source, self.notes, any_code_page=True)
        records = Records(self.source)
        if not (columns := records.document(content, self.notes)):
            raise NoRowsError(f"{self.source} has no rows of data.")
        numbers = np.arange(len(next(iter(columns.values())))) + 1
        return replace(self._piece(columns, numbers, "record"), lists=records.lists)

    def _pieces(self, stream: Any, block: bytes, layout: Spaced | None) -> Iterator[Table]:
        records, first, empty, comments = Records(self.source), 1, 0, 0
        titles = layout.skipped if layout else 0
        while block:
            block = as_utf8(block, self.source, self.notes, any_code_page=True, first_line=first)
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            lines = pc.split_pattern(pa.array([block.removesuffix(b"\n")], pa.string()), "\n").flatten()
            numbers, first = np.arange(first, first + len(lines)), first + len(lines)
            filled = _mask(pc.match_substring_regex(lines, r"\S"))
            empty += len(lines) - int(filled.sum())
            lines = pc.ascii_trim(lines, " ")
            if layout is None:
                if filled.any():
                    columns = records.lines(block, lines.filter(filled), numbers[filled], self.wanted)
                    yield replace(self._piece(columns, numbers[filled], "line"), lists=records.lists)
            else:
                comment = _mask(pc.match_substring_regex(lines, COMMENT))
                comments += int(comment.sum())
                data = np.flatnonzero(filled & ~comment)
                if len(data[:titles]) > layout.has_header:
                    self.notes.append(f"{self.source}: line {numbers[data[0]]}, above the data, was taken for a title.")
                above = np.union1d(np.flatnonzero(comment), data[:titles])
                self.remarks += zip(numbers[above].tolist(), lines.take(above).to_pylist())
                data, titles = data[titles:], 0
                for part, layout in self._by_directive(lines, np.flatnonzero(comment), data, layout):  # noqa: B020
                    if len(part):
                        columns = layout.columns(lines.take(part), numbers[part], self.wanted, self.source)
                        blank = {name: pa.repeat("", len(part)) for name in self.wanted if name not in columns}
                        piece = self._piece(columns | blank, numbers[part], "line")
                        yield replace(piece, has_header=layout.has_header, form=layout.form)
            block = stream.read(_PIECE_BYTES) + self._rest_of_line(stream)
        self._skipped(empty, "empty line")
        self._skipped(comments, "comment line")

    def _by_directive(self, lines: Any, comments: Any, data: Any, layout: Spaced) -> Iterator[tuple[Any, Spaced]]:
        """A server that is set up anew writes another #Fields line."""
        for place in comments[_mask(pc.match_substring_regex(lines.take(comments), DIRECTIVE))]:
            following = declared(lines[place].as_py(), self.source, layout.gap == r"\t")
            if following != layout:
                yield data[data < place], layout
                data, layout = data[data > place], following
        yield data, layout

    def _piece(self, columns: dict[str, Any], numbers: Any, place: str) -> Table:
        chunked = {name: pa.table({"": column})[0] for name, column in columns.items()}
        return Table(self.source, chunked, numbers, True, None, [], place)

    def _rest_of_line(self, stream: Any) -> bytes:
        rest: bytes = stream.readline(MOST_DOCUMENT_BYTES + 1)
        if len(rest) > MOST_DOCUMENT_BYTES:
            raise TooLargeError(f"{self.source} has a line past the limit of {MOST_DOCUMENT_BYTES:,} bytes.")
        return rest

    def _skipped(self, count: int, what: str) -> None:
        if count:
            self.notes.append(f"{self.source}: skipped {count:,} {what}{'s' * (count > 1)}.")


def _mask(flags: Any) -> Any:
    return flags.to_numpy(zero_copy_only=False)
