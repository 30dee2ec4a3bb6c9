"""Times of day whose date is given only in a comment or a title above them."""

import re
from functools import partial

import numpy as np
import pyarrow as pa

from fastq.errors import ParameterError
from fastq.tables import dates
from fastq.tables.read import Table
from fastq_kernels.arrays import Ints

_DATE = re.compile(
    r"(?<![\d.])(?:\d{1,4}[-/.](?:\d\d?|[a-z]{3})[-/.]\d{2,4}|\d{4}[-/.]\d\d?[-/.]\d|(?:19|20)\d{6}"
    r"|\d\d?(?:st|nd|rd|th)? [a-z]{3,9},? \d{4}|[a-z]{3,9} \d\d?(?:st|nd|rd|th)?,? \d{4})(?!\.?\d)",
    re.IGNORECASE,
)
_OF_SOMETHING_ELSE = re.compile(r"\b(end|export|print|generat|download|version|software|build|built)", re.IGNORECASE)


def dated_lines(remarks: list[tuple[int, str]]) -> dict[int, str]:
    """The date in each line that has just one, by the line's number."""
    found = {row: set(_DATE.findall(text[:500])) for row, text in remarks if not _OF_SOMETHING_ELSE.search(text)}
    single = {row: texts.pop() for row, texts in found.items() if len(texts) == 1}
    real = {text for text in set(single.values()) if dates.kind_of(pa.array([f"{text} 0:00"])) == dates.MOMENT}
    return {row: text for row, text in single.items() if text in real}


def nanoseconds(table: Table, name: str, headings: dict[int, str], order: str | None) -> Ints:
    """Each cell is on the day of the last heading above its row."""
    cells, rows, lines, texts = table.columns[name], table.rows, list(headings), list(headings.values())
    if rows[0] < lines[0]:
        raise table.doubtful(name, 0, f"has no date above it, though the rows after line {lines[0]} have. Add it.")

    def doubt_heading(index: int, why: str) -> ParameterError:
        return ParameterError(f"{table.source}, line {lines[index]}: {texts[index]!r} {why}")

    def doubt_from(first: int, index: int, why: str) -> ParameterError:
        return table.doubtful(name, first + index, why)

    days = dates.nanoseconds(pa.chunked_array([texts]), doubt_heading, order, "--date-order")[0]
    cuts = np.append(np.searchsorted(rows, lines), len(rows)).tolist()
    # Each day apart, so that rows which run past midnight under one heading are refused.
    parts = [
        day + dates.nanoseconds(cells[first:end], partial(doubt_from, first), order, "--date-order")[0]
        for day, first, end in zip(days, cuts, cuts[1:])
        if first < end
    ]
    return np.concatenate(parts)
