"""Writes tables, whole or not at all."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from fastq.tables.numbers import is_text
from fastq_sweeps.files import whole_file

_FORMULA = r"^(\s*[-=+@]|[\t\r])"
_BATCH_ROWS = 50_000


def write_csv(table: Any, path: Path) -> None:
    """Write an Arrow table in UTF-8. NaN is an empty cell, and text that a spreadsheet would run gets a leading '."""
    header = io.StringIO()
    names = [re.sub(_FORMULA, r"'\1", name) for name in table.column_names]
    plain = all(re.fullmatch(r"[\w .()/-]*", name) for name in names)
    csv.writer(header, lineterminator="\n", quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL).writerow(names)
    with whole_file(path) as file:
        file.write(header.getvalue().encode())
        for batch in table.to_batches(_BATCH_ROWS):
            cells = pa.table([_cells(column) for column in batch.columns], names=names)
            sink = pa.BufferOutputStream()
            pyarrow.csv.write_csv(cells, sink, pyarrow.csv.WriteOptions(include_header=False, batch_size=8192))
            file.write(sink.getvalue())


def write_parquet(table: Any, path: Path) -> None:
    """Write an Arrow table as it is."""
    with whole_file(path) as file:
        pq.write_table(table, file, use_dictionary=[field.name for field in table.schema if is_text(field)])


def _cells(column: Any) -> Any:
    empty = pa.scalar(None, column.type)
    if pa.types.is_floating(column.type):
        return pc.if_else(pc.is_nan(column), empty, column)
    if is_text(column):
        return pc.replace_substring_regex(pc.if_else(pc.equal(column, ""), empty, column), _FORMULA, r"'\1")
    return column
