"""From a table and a plot to the points to draw: rows picked, split into panels and curves, and thinned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fastq.report.plot import Plot
from fastq.report.table import cell_text, evenly
from fastq.tables.numbers import is_text

MOST_PANELS = 6
MOST_GROUPS = 10
_BINS = 400
_LARGEST = 1e150  # beyond this, the arithmetic of an axis overflows

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Curve:
    """One column for one value of `by` in one panel. It is not `joined` if x repeats, as a line would mislead."""

    panel: int
    group: int
    column: str
    x: Floats
    y: Floats
    interval: tuple[Floats, Floats] | None
    joined: bool


@dataclass(frozen=True)
class Curves:
    curves: list[Curve]
    panels: list[str]
    groups: list[str]
    categories: list[str] | None
    """The labels at x = 0, 1, ..., where x is not a number."""
    notes: list[str]


def select_curves(plot: Plot, table: Any) -> Curves:
    """`table` is an Arrow table."""
    notes: list[str] = []
    rows = kept_rows(plot, table)
    panel_of, panels = split(table, [plot.panels] if plot.panels else [], rows, MOST_PANELS, notes)
    group_of, groups = split(table, list(plot.by), rows, MOST_GROUPS, notes)
    shown = (panel_of >= 0) & (group_of >= 0)
    rows, panel_of, group_of = rows[shown], panel_of[shown], group_of[shown]

    x, categories = places_on(table, plot.x, rows)
    log_x = plot.log_x and categories is None
    curves, left_out, thinned = [], 0, False
    for panel in range(len(panels)):
        for group in range(len(groups)):
            mine = np.flatnonzero((panel_of == panel) & (group_of == group))
            mine = mine[np.argsort(x[mine], kind="stable")]
            for column in plot.y:
                along, y = x[mine], floats(table, column, rows[mine])
                fits = drawable(along, log_x) & drawable(y, plot.log_y)
                left_out += int(np.sum(~fits & ~np.isnan(along) & ~np.isnan(y)))
                kept = np.flatnonzero(fits)
                if len(kept) == 0:
                    continue
                kept = kept[np.r_[True, (np.diff(along[kept]) != 0) | (np.diff(y[kept]) != 0)]]
                joined = categories is None and bool(np.all(np.diff(along[kept]) > 0))
                if len(kept) > 2 * _BINS:
                    kept, thinned = kept[_outline(np.log(along[kept]) if log_x else along[kept], y[kept], joined)], True
                ends = [floats(table, end, rows[mine[kept]]) for end in plot.intervals.get(column, ())]
                ends = [np.where(np.abs(end) < _LARGEST, end, np.nan) for end in ends]
                interval = (ends[0], ends[1]) if ends else None
                curves.append(Curve(panel, group, column, along[kept], y[kept], interval, joined))
    if left_out:
        notes.append(
            f"{left_out:,} of the values cannot be shown on these axes: infinite, or not above 0 on a log axis."
        )
    if thinned:
        notes.append("Long curves are thinned, keeping their peaks and troughs.")
    return Curves(curves, panels, groups, categories, notes)


def kept_rows(plot: Plot, table: Any) -> Any:
    rows = np.arange(table.num_rows)
    for name, values in plot.where.items():
        rows = rows[pc.is_in(table[name], pa.array(values, table[name].type)).to_numpy()[rows]]
    return rows


def places_on(table: Any, name: str, rows: Any) -> tuple[Floats, list[str] | None]:
    """Where the rows lie along an axis, and the labels at 0, 1, ... if that is not of numbers."""
    if not (is_text(table[name]) or pa.types.is_boolean(table[name].type)):
        return floats(table, name, rows), None
    coded = table[name].take(rows).combine_chunks().dictionary_encode()
    return coded.indices.to_numpy().astype(float), list(map(cell_text, coded.dictionary.to_pylist()))


def floats(table: Any, name: str, rows: Any) -> Floats:
    return table[name].take(rows).cast(pa.float64(), safe=False).to_numpy()


def drawable(values: Floats, log: bool) -> Any:
    return (values < _LARGEST) & (values > (1 / _LARGEST if log else -_LARGEST))


def split(table: Any, names: list[str], rows: Any, most: int, notes: list[str]) -> tuple[Any, list[str]]:
    """Number the combinations of some columns as they first appear, with -1 for those left out; and label them."""
    codes = np.zeros(len(rows), np.int64)
    if not names or len(rows) == 0:
        return codes, [""]
    for name in names:
        coded = table[name].take(rows).combine_chunks().dictionary_encode(null_encoding="encode")
        combined = codes * len(coded.dictionary) + coded.indices.to_numpy()
        codes = pa.array(combined).dictionary_encode().indices.to_numpy().astype(np.int64)
    count = int(codes.max()) + 1
    chosen = evenly(count, most)
    if len(chosen) < count:
        notes.append(f"Showing {len(chosen)} of the {count:,} values of {', '.join(names)}.")
    numbers = np.full(count, -1)
    numbers[chosen] = np.arange(len(chosen))
    examples = table.select(names).take([rows[np.argmax(codes == code)] for code in chosen]).to_pylist()
    return numbers[codes], [", ".join(f"{name} = {cell_text(row[name])}" for name in names) for row in examples]


def _outline(x: Floats, y: Floats, joined: bool) -> Any:
    """The positions of the ends, and of the lowest and highest point in each narrow strip of x."""
    starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], _BINS, endpoint=False)).clip(max=len(x) - 1))
    strips = zip(starts, np.split(y, starts[1:]))
    extremes = [start + pick(strip) for start, strip in strips for pick in (np.argmin, np.argmax)]
    return np.unique([0, *extremes, len(x) - 1, *([] if joined else evenly(len(x), _BINS))])
