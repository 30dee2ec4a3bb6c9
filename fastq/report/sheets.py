"""From a table and a heat map to its cells: a value in each, or the reason why there is none."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastq.report.curves import MOST_PANELS, Floats, drawable, floats, kept_rows, places_on, split
from fastq.report.plot import Plot
from fastq.report.table import evenly

MOST_CELLS = 500
"""Along one axis: about a pixel each."""

GAPS = ("unstable", "failed")
"""Why a point may have no value, as numbered from 1 in `Sheets.gaps`."""


@dataclass(frozen=True)
class Side:
    centres: Floats
    categories: list[str] | None
    log: bool

    def edges(self) -> Floats:
        """Of the cells: halfway between the centres, on this axis's scale."""
        places = np.log(self.centres) if self.log else self.centres
        ends = np.diff(places)[[0, -1]] / 2 if len(places) > 1 else [max(abs(places[0]), 1.0) / 2] * 2
        edges = np.concatenate([[places[0] - ends[0]], (places[1:] + places[:-1]) / 2, [places[-1] + ends[1]]])
        return np.exp(edges) if self.log else edges


@dataclass(frozen=True)
class Sheets:
    x: Side
    y: Side
    values: Floats
    """[panel, y, x], and NaN where there is none to show."""
    gaps: Any
    panels: list[str]
    notes: list[str]


def select_sheets(plot: Plot, table: Any) -> Sheets | None:
    """`table` is an Arrow table, with its column `error`. None if no point can be placed."""
    notes: list[str] = []
    rows = kept_rows(plot, table)
    panel_of, panels = split(table, [*filter(None, [plot.panels]), *plot.by], rows, MOST_PANELS, notes)
    cells, sides = [panel_of], []
    for name, log in ((plot.y[0], plot.log_y), (plot.x, plot.log_x)):
        along, categories = places_on(table, name, rows)
        fits = drawable(along, log := log and categories is None)
        if not len(every := np.unique(along[fits])):
            return None
        if not fits.all():
            notes.append(f"Some values of {name} cannot be shown on this axis.")
        if len(centres := every[evenly(len(every), MOST_CELLS)]) < len(every):
            notes.append(f"Showing {len(centres)} of the {len(every):,} values of {name}.")
        cells.append(np.where(np.isin(along, centres), np.searchsorted(centres, along), -1))
        sides.append(Side(centres, categories, log))
    shown = np.min(cells, axis=0) >= 0
    rows, places = rows[shown], tuple(each[shown] for each in cells)
    found, errors = floats(table, plot.color, rows), table["error"].take(rows).cast(pa.string())
    fits, missing = drawable(found, plot.log_color), np.isnan(found)
    if left_out := int(np.sum(~fits & ~missing)):
        notes.append(f"{left_out:,} of the values have no colour: infinite, or not above 0 on a log scale.")
    shape = (len(panels), *(len(side.centres) for side in sides))
    values, gaps = np.full(shape, math.nan), np.zeros(shape, np.int8)
    values[places] = np.where(fits, found, math.nan)
    unstable, failed = (
        each.to_numpy() for each in (pc.match_substring(errors, "UnstableError"), pc.not_equal(errors, ""))
    )
    gaps[places] = np.select([missing & unstable, missing & failed], [1, 2])
    return Sheets(sides[1], sides[0], values, gaps, panels, notes)
