"""The [[plots]] tables of a study."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fastq._checks import number, shown
from fastq.errors import ParameterError
from fastq.report.plot import Plot
from fastq.studies import fields
from fastq_sweeps.grid import Grid

_TEXTS = ("title", "caption", "x_label", "y_label")
_OF_CURVES = ("by", "markers", "dashed", "intervals")
_KEYS = ("x", "y", "color", "levels", "panels", "where", "log", *_OF_CURVES, "labels", *_TEXTS)
_LOGS = {"x": {"x"}, "y": {"y"}, "xy": {"x", "y"}, "both": {"x", "y"}, "color": {"color"}}
MOST_PLOTS = 50
MOST_LEVELS = 50

Depends = Mapping[str, Collection[str]]
"""For each measure, the axes that it depends on."""


def read_plot(entry: Any, grid: Grid, depends: Depends) -> Plot:
    entry = fields.table("A plot", entry, _KEYS)
    if "x" not in entry or not entry.get("y"):
        raise ParameterError('A plot needs x and y, as in x = "n" and y = ["mean"].')
    columns = [*grid.names, *depends]

    def names(key: str, known: Collection[str], what: str) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(fields.one_of(f"{what} in {key}:", name, known) for name in fields.listed(entry.get(key, [])))
        )

    x, y = fields.one_of("column in x:", entry["x"], columns), names("y", columns, "column")
    by, panels = names("by", columns, "column"), names("panels", grid.names, "axis")
    if len(panels) > 1:
        raise ParameterError("panels takes one axis.")
    color = _color(entry, grid, depends, x, y)
    intervals = {}
    for name, ends in fields.table("intervals", entry.get("intervals", {}), y).items():
        if not isinstance(ends, list) or len(ends) != 2:
            raise ParameterError(f'intervals.{name} must name two columns, as in ["low", "high"].')
        intervals[name] = (fields.one_of("measure", ends[0], depends), fields.one_of("measure", ends[1], depends))
    for name in y:
        if not color and name in grid.names and not is_numeric(_values(grid, name)):
            raise ParameterError(f"y must hold numbers, and the axis {name!r} does not.")
    where = {
        name: _chosen(grid, name, fields.listed(values))
        for name, values in fields.table("where", entry.get("where", {}), grid.names).items()
    }
    labels = fields.table("labels", entry.get("labels", {}), [color] if color else y)
    logs = _log(entry.get("log", False))
    if not color and ("color" in logs or "levels" in entry):
        raise ParameterError('levels and log = "color" are for a heat map. Name its measure, as in color = "mean".')
    mentioned = {*by, *panels, *(name for name, values in where.items() if len(values) == 1)}
    return Plot(
        x,
        y,
        by=_layers(grid, depends[color], {x, *y, *mentioned})
        if color
        else by + _unmentioned(grid, depends, x, y, mentioned),
        panels=panels[0] if panels else None,
        where=where,
        log_x="x" in logs,
        log_y="y" in logs,
        color=color,
        levels=_levels(entry["levels"]) if "levels" in entry else None,
        log_color="color" in logs,
        markers=names("markers", y, "column of y"),
        dashed=names("dashed", y, "column of y"),
        intervals=intervals,
        labels={name: fields.text(f"labels.{name}", label) for name, label in labels.items()},
        title=fields.text("title", entry.get("title", "")),
        caption=fields.text("caption", entry.get("caption", "")),
        x_label=fields.text("x_label", entry.get("x_label", "")),
        y_label=fields.text("y_label", entry.get("y_label", "")),
    )


def default_plots(grid: Grid, depends: Depends) -> list[Plot]:
    """Every measure against the first axis that varies. Of a table of cases, the first column of numbers."""
    varying = [factor for factor, length in zip(grid.factors, grid.shape) if length > 1] or grid.factors
    if not varying:
        return []
    numeric = [name for name, values in varying[0].items() if is_numeric(values) and len(set(values)) > 1]
    x = (numeric or list(varying[0]))[0]
    return [Plot(x, (name,), by=_unmentioned(grid, depends, x, (name,), set())) for name in list(depends)[:MOST_PLOTS]]


def is_numeric(values: Sequence[Any]) -> bool:
    """Whether an axis holds numbers alone."""
    return {int, float}.issuperset(map(type, values))


def plain_column(values: Sequence[Any]) -> Any:
    """An axis as an array of one type. Where its values are not all numbers or all flags, they become text."""
    if is_numeric(values) or {bool}.issuperset(map(type, values)):
        array = np.array(values)
        return array if array.dtype.kind in "bif" else array.astype(float)
    return np.array(list(map(str, values)), object)


def _values(grid: Grid, name: str) -> Sequence[Any]:
    return next(factor[name] for factor in grid.factors if name in factor)


def _chosen(grid: Grid, name: str, wanted: list[Any]) -> list[Any]:
    """The values that `where` picks, as they are in the results."""
    values = list(_values(grid, name))
    if not wanted:
        raise ParameterError(f"where.{name} is empty. Give it at least one value.")
    for value in wanted:
        if value not in values:
            raise ParameterError(f"where.{name}: {shown(value)} is not among the values of that axis, {shown(values)}.")
    return plain_column(values)[[values.index(value) for value in wanted]].tolist()


def _log(entry: Any) -> set[str]:
    if isinstance(entry, bool):
        return _LOGS["both"] if entry else set()
    return {scale for each in fields.listed(entry) for scale in _LOGS[fields.one_of("value of log:", each, _LOGS)]}


def _color(entry: Mapping[str, Any], grid: Grid, depends: Depends, x: str, y: Sequence[str]) -> str:
    """The measure of a heat map, or "" for a plot of curves."""
    if "color" not in entry:
        return ""
    color = fields.one_of("measure in color:", entry["color"], depends)
    if len(y) > 1 or x == y[0] or not {x, *y} <= set(grid.names):
        raise ParameterError(f"A heat map needs one axis for x and another for y, from: {', '.join(grid.names)}.")
    for key in (key for key in _OF_CURVES if key in entry):
        raise ParameterError(f"{key} is for curves, and a plot with color is a heat map. Use panels or where.")
    return color


def _levels(entry: Any) -> list[float]:
    if len(listed := fields.listed(entry)) > MOST_LEVELS:
        raise ParameterError(f"levels has {len(listed):,} entries, over the limit of {MOST_LEVELS}.")
    return sorted({number("Each of levels", level) for level in listed})


def _layers(grid: Grid, matter: Collection[str], mentioned: set[str]) -> tuple[str, ...]:
    """The axes that must also make panels, if each cell of a heat map is to have one value."""
    layers: list[str] = []
    for factor in grid.factors:
        others = [name for name in factor if name in matter and name not in mentioned]
        cells = [tuple(map(str, row)) for row in zip(*(factor[name] for name in factor if name in mentioned))]
        if others and (len(set(cells)) < len(cells) if cells else len(factor[others[0]]) > 1):
            layers += others
    return tuple(layers)


def _unmentioned(grid: Grid, depends: Depends, x: str, y: Sequence[str], mentioned: set[str]) -> tuple[str, ...]:
    """The axes that must also tell curves apart, if a curve is not to zigzag between their values."""
    matter = {axis for name in (x, *y) for axis in depends.get(name, [name])}
    free = [
        (length, factor)
        for factor, length in zip(grid.factors, grid.shape)
        if length > 1 and mentioned.isdisjoint(factor) and not matter.isdisjoint(factor)
    ]
    along = [each for each in free if not each[1].keys().isdisjoint(depends.get(x, [x]))]
    longest = max(along, key=lambda each: each[0])[1] if along else None
    return tuple(name for _, factor in free if factor is not longest for name in factor if name in matter)
