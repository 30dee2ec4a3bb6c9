"""Draws plots with matplotlib, without pyplot or a display, as images inside the page."""

import base64
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fastq.report import page
from fastq.report.curves import Curve, Curves, select_curves
from fastq.report.plot import Plot
from fastq.report.table import evenly

COLOURS = ("#0b62a4", "#e07b00", "#1b9a6c", "#c23b5a", "#7a55b5", "#8a5a2b", "#3fb0dc", "#a3a318", "#d873b8", "#6b7280")
"""In order of use. Neighbours differ in lightness too, for readers who confuse red and green."""

_INK = "#1c2430"
_DASHES = ("-", (0, (1, 1.5)), (0, (6, 2, 1, 2)), (0, (3, 1, 1, 1, 1, 1)))
_DASHED = (0, (5, 2.5))
_SHAPES = "os^Dv"
_BYTES_FOR_FIGURES = 3_000_000
_LONGEST_LABEL = 70
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#8b94a3",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.labelcolor": _INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "font.size": 10.5,
    "grid.color": "#e6e9ee",
    "legend.frameon": False,
    "svg.hashsalt": "fastq",
    "text.color": _INK,
    "text.parse_math": False,  # a $ in the user's text is a dollar
    "xtick.color": "#566173",
    "ytick.color": "#566173",
}


def figures(plots: Sequence[Plot], table: Any) -> list[str]:
    """A section for each plot of an Arrow table. Together they stay within about 3 MB, and a label keeps its colour."""
    sections = []
    earlier: dict[str, int] = {}
    for plot in plots:
        colours: dict[str, int] = {}
        for column in sorted(plot.y, key=lambda name: plot.labels.get(name, name) not in earlier):
            label = plot.labels.get(column, column)
            choices = (earlier.get(label, 0), *range(len(plot.y)))
            colours[column] = next(choice for choice in choices if choice not in colours.values())
            earlier.setdefault(label, colours[column])
        sections.append(figure(replace(plot, colours=colours), table, _BYTES_FOR_FIGURES // len(plots)))
    return sections


def figure(plot: Plot, table: Any, most_bytes: int = 500_000) -> str:
    """One plot of an Arrow table, under its title."""
    heading = plot.title or f"{', '.join(plot.labels.get(name, name) for name in plot.y)} against {plot.x}"
    selected = select_curves(plot, table)
    fixed = [f"{name} = {values[0]}" for name, values in plot.where.items() if len(values) == 1]
    caption = " ".join(filter(None, [plot.caption, f"At {', '.join(fixed)}." * bool(fixed), *selected.notes]))
    if not selected.curves:
        return page.section(heading, page.aside(f"There is nothing to draw: no point has a value here. {caption}"))
    with styled():
        return page.section(heading, embedded(draw(plot, selected), heading, caption, most_bytes))


@contextmanager
def styled() -> Iterator[None]:
    """The look of a report, whatever the user's own settings. Build and embed a matplotlib `Figure` inside it."""
    import matplotlib

    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if not key.startswith("backend")}
    with matplotlib.rc_context(defaults | _STYLE), warnings.catch_warnings(action="ignore"):  # such as a missing glyph
        yield


def embedded(drawing: Any, description: str, caption: str = "", most_bytes: int = 500_000) -> str:
    """A matplotlib `Figure` as HTML: in vectors if that is small enough, or else in pixels."""
    forms: list[tuple[str, dict[str, Any]]] = [("svg+xml", {"format": "svg", "metadata": {"Date": None}})]
    forms += [("png", {"format": "png", "dpi": dpi}) for dpi in (144, 72, 48)]
    for kind, options in forms:  # noqa: B007
        content = io.BytesIO()
        drawing.savefig(content, **options)
        if content.tell() * 4 / 3 <= most_bytes:
            break
    source = f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"
    image = f'<img alt="{page.escaped(description)}" width="{drawing.get_figwidth() * 96:.0f}" src="{source}">'
    return f"<figure>{image}<figcaption>{page.escaped(caption)}</figcaption></figure>"


def draw(plot: Plot, selected: Curves) -> Any:
    from matplotlib.figure import Figure

    count = len(selected.panels)
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    keys = _legend(plot, selected)
    width = 8.0 if count == 1 else 10.8
    longest = max((len(label) for _, label in keys), default=0)
    per_row = max(1, min(len(keys), 5, int(width / (0.75 + 0.062 * longest))))
    height = (4.0 if count == 1 else 3.9 if across == 2 else 3.1) * down + 0.27 * math.ceil(len(keys) / per_row)
    drawing = Figure((width, height), layout="constrained")
    panels = list(np.ravel(drawing.subplots(down, across)))
    for spare in panels[count:]:
        spare.remove()
    for curve in selected.curves:
        _draw_curve(panels[curve.panel], curve, _look(plot, selected, curve.column, curve.group))
    y_label = plot.y_label or (plot.labels.get(plot.y[0], plot.y[0]) if len(plot.y) == 1 else "")
    for position, (panel, title) in enumerate(zip(panels, selected.panels)):
        if title:
            panel.set_title(_label(title), loc="left")
        panel.set_xlabel(_label(plot.x_label or plot.x))
        panel.set_ylabel(_label(y_label) * (position % across == 0))
        if selected.categories is not None:
            ticks = evenly(len(selected.categories), 20)
            names = [_label(selected.categories[tick], 24) for tick in ticks]
            slant = {"rotation": 30, "ha": "right"} if sum(map(len, names)) * across > 70 else {}
            panel.set_xticks(ticks, names, **slant)
            panel.set_xlim(-0.5, len(selected.categories) - 0.5)
        if panel.has_data():
            if plot.log_x and selected.categories is None:
                panel.set_xscale("log")
                log_ticks(panel.xaxis, *panel.get_xlim(), narrow=across == 3)
            if plot.log_y:
                panel.set_yscale("log")
                log_ticks(panel.yaxis, *panel.get_ylim())
    if keys:
        drawing.legend(*zip(*keys), loc="outside upper left", ncols=per_row, handlelength=2.4, columnspacing=1.6)
    return drawing


def _look(plot: Plot, selected: Curves, column: str, group: int | None) -> dict[str, Any]:
    """Colour tells the values of `by` apart if there are several, and the columns if not."""
    by_group = len(selected.groups) > 1
    position = plot.colours.get(column, list(plot.y).index(column))
    colour = _INK if group is None else COLOURS[(group if by_group else position) % len(COLOURS)]
    if column in plot.markers:
        shape = _SHAPES[list(plot.markers).index(column) % len(_SHAPES)]
        return {
            "color": colour,
            "linestyle": "none",
            "marker": shape,
            "markersize": 4.5,
            "markerfacecolor": "white",
            "zorder": 3,
        }
    solid = [name for name in plot.y if name not in plot.markers and name not in plot.dashed]
    dashes: Any = _DASHED if column in plot.dashed else _DASHES[solid.index(column) % len(_DASHES) if by_group else 0]
    if by_group and column in plot.dashed and (later := list(plot.dashed).index(column)):
        dashes = (0, (2.5 + 5 * (later - 1), 1.5))
    # Earlier lines are wider, so that one which a later line matches still shows.
    width = 1.7 if by_group or column not in solid[:-1] else 2.6
    return {"color": colour, "linestyle": dashes, "linewidth": width}


def _draw_curve(panel: Any, curve: Curve, look: dict[str, Any]) -> None:
    if "marker" not in look and (not curve.joined or len(curve.x) == 1):
        look = {
            "color": look["color"],
            "linestyle": "none",
            "marker": "o",
            "markersize": 5 if len(curve.x) < 200 else 2,
        }
    panel.plot(curve.x, curve.y, **look)
    if curve.interval is not None and "marker" in look:
        panel.vlines(curve.x, *curve.interval, color=look["color"], linewidth=1.2, zorder=2.5)
    elif curve.interval is not None:
        panel.fill_between(curve.x, *curve.interval, color=look["color"], alpha=0.18, linewidth=0)


def _legend(plot: Plot, selected: Curves) -> list[tuple[Any, str]]:
    from matplotlib.lines import Line2D

    by_group = len(selected.groups) > 1
    keys = [
        (Line2D([], [], color=colour, linewidth=3), name) for colour, name in zip(COLOURS, selected.groups) if by_group
    ]
    if len(plot.y) > 1:
        for column in plot.y:
            look = _look(plot, selected, column, None if by_group else 0)
            keys.append((Line2D([], [], **look), plot.labels.get(column, column)))
    return [(handle, " " * name.startswith("_") + _label(name)) for handle, name in keys]  # matplotlib hides _names


def log_ticks(axis: Any, low: float, high: float, *, narrow: bool = False) -> None:
    """Plain numbers where they are short. matplotlib's own labels need its slow TeX parser."""
    from matplotlib import ticker

    decades = math.log10(high) - math.log10(low)
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif decades < 2.2:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3) if narrow else (1, 2, 5)))
    short = low > 1e-5 and high < 1e6

    def label(value: float, _: object) -> str:
        if short or decades < 0.8 or value <= 0:
            return f"{value:,.12g}"
        mantissa, exponent = f"{value:.0e}".split("e")
        return (f"{mantissa}·" if mantissa != "1" else "") + "10" + str(int(exponent)).translate(_SUPERSCRIPTS)

    axis.set_major_formatter(ticker.FuncFormatter(label))
    axis.set_minor_locator(ticker.NullLocator())


def _label(text: str, longest: int = _LONGEST_LABEL) -> str:
    text = " ".join(page.printable(text).split())
    return text if len(text) <= longest else text[: longest - 1] + "…"
