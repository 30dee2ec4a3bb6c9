"""A table in a report."""

import math
from typing import Any

import numpy as np

from fastq.report.page import aside, escaped
from fastq.tables.numbers import is_text

_MOST_CELLS = 10_000
_LONGEST_CELL = 120


def table(rows: Any, most: int = 200) -> str:
    """An Arrow table as HTML: all of it, or if it is long an even sample with its first and last rows."""
    count = min(rows.num_rows, most, max(2, _MOST_CELLS // max(1, rows.num_columns)))
    sample = rows.take(evenly(rows.num_rows, count))
    styles = [' class="text"' * is_text(column) for column in sample.columns]
    header = "".join(f"<th{style}>{escaped(name)}</th>" for style, name in zip(styles, sample.column_names))
    body = "\n".join(
        "<tr>" + "".join(f"<td{style}>{escaped(cell_text(value))}</td>" for style, value in zip(styles, row)) + "</tr>"
        for row in zip(*(column.to_pylist() for column in sample.columns))
    )
    note = aside(f"A sample: {count:,} of {rows.num_rows:,} rows, evenly spaced.") if count < rows.num_rows else ""
    return f'{note}<div class="scroll"><table><thead><tr>{header}</tr></thead>\n<tbody>\n{body}\n</tbody></table></div>'


def evenly(total: int, count: int) -> Any:
    """Up to `count` positions spread over `total`, with the first and the last."""
    return np.linspace(0, total - 1, min(total, count)).round().astype(np.intp)


def cell_text(value: Any) -> str:
    """Six digits of a number, or more where six would pass a load of 0.9999999 off as 1."""
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        return f"{value:.15g}" if 1e-14 < 1 - value < 1e-5 else f"{value:.6g}"
    text = "" if value is None else str(value)
    return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 1] + "…"
