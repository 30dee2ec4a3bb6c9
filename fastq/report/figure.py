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
from fastq.report.sheets import GAPS, Sheets, select_sheets
from fastq.report.table import evenly

COLOURS = ("#0b62a4", "#e07b00", "#1b9a6c", "#c23b5a", "#7a55b5", "#8a5a2b", "#3fb0dc", "#a3a318", "#d873b8", "#6b7280")
"""In order of use. Neighbours differ in lightness too, for readers who confuse red and green."""

_INK = "#1c2430"
_GAP_COLOURS = ("#c4c9d2", "#c23b5a")
"""For each of `GAPS`. Neither is on the scale of a heat map."""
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
        for column in sorted(() if plot.color else plot.y, key=lambda name: plot.labels.get(name, name) not in earlier):
            label = plot.labels.get(column, column)
            choices = (earlier.get(label, 0), *range(len(plot.y)))
            colours[column] = next(choice for choice in choices if choice not in colours.values())
            earlier.setdefault(label, colours[column])
        sections.append(figure(replace(plot, colours=colours), table, _BYTES_FOR_FIGURES // len(plots)))
    return sections


def figure(plot: Plot, table: Any, most_bytes: int = 500_000) -> str:
    """One plot of an Arrow table, under its title."""
    shown = ", ".join(plot.labels.get(name, name) for name in ([plot.color] if plot.color else plot.y))
    heading = plot.title or (f"{shown} over {plot.x} and {plot.y[0]}" if plot.color else f"{shown} against {plot.x}")
    with styled():
        drawing, notes = drawn(plot, table)
    fixed = [f"{name} = {values[0]}" for name, values in plot.where.items() if len(values) == 1]
    caption = " ".join(filter(None, [plot.caption, f"At {', '.join(fixed)}." * bool(fixed), *notes]))
    if drawing is None:
        return page.section(heading, page.aside(f"There is nothing to draw: no point has a value here. {caption}"))
    with styled():
        return page.section(heading, embedded(drawing, heading, caption, most_bytes))


def drawn(plot: Plot, table: Any) -> tuple[Any, list[str]]:
    """A matplotlib `Figure`, or None if there is nothing to draw; and what the caption should add."""
    if not plot.color:
        selected = select_curves(plot, table)
        return draw(plot, selected) if selected.curves else None, selected.notes
    if (sheets := select_sheets(plot, table)) is None:
        return None, []
    return draw_heat_map(plot, sheets) if np.isfinite(sheets.values).any() else None, sheets.notes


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


def _panelled(titles: list[str], keys: list[tuple[Any, str]], taller: float = 0.0) -> tuple[Any, list[Any], int]:
    """A figure with its legend, a panel for each title, and how many of those are in a row."""
    from matplotlib.figure import Figure

    count = len(titles)
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    width = 8.0 if count == 1 else 10.8
    longest = max((len(label) for _, label in keys), default=0)
    per_row = max(1, min(len(keys), 5, int(width / (0.75 + 0.062 * longest))))
    height = (4.0 if count == 1 else 3.9 if across == 2 else 3.1) * down + 0.27 * math.ceil(len(keys) / per_row)
    drawing = Figure((width, height + taller), layout="constrained")
    panels = list(np.ravel(drawing.subplots(down, across)))
    for spare in panels[count:]:
        spare.remove()
    for panel, title in zip(panels, titles):
        if title:
            panel.set_title(_label(title), loc="left")
    if keys:
        drawing.legend(*zip(*keys), loc="outside upper left", ncols=per_row, handlelength=2.4, columnspacing=1.6)
    return drawing, panels[:count], across


def _name_ticks(axis: Any, categories: list[str], across: int) -> None:
    ticks = evenly(len(categories), 20)
    names = [_label(categories[tick], 24) for tick in ticks]
    axis.set_ticks(ticks, names, **({"rotation": 30, "ha": "right"} if sum(map(len, names)) * across > 70 else {}))


def draw_heat_map(plot: Plot, sheets: Sheets) -> Any:
    from matplotlib import colors, patches, patheffects, ticker

    gaps = [(patches.Patch(color=_GAP_COLOURS[n]), name) for n, name in enumerate(GAPS) if (sheets.gaps == n + 1).any()]
    drawing, panels, across = _panelled(sheets.panels, gaps, taller=0.7)
    low, high = float(np.nanmin(sheets.values)), float(np.nanmax(sheets.values))
    scale = (colors.LogNorm if plot.log_color else colors.Normalize)(low, high)
    is_wide = plot.log_color and high > 10 * low
    usual = ticker.LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)) if is_wide else ticker.MaxNLocator(7)
    levels = [
        each for each in (usual.tick_values(low, high) if plot.levels is None else plot.levels) if low < each < high
    ]
    x, y, halo = sheets.x, sheets.y, [patheffects.withStroke(linewidth=2.6, foreground="white")]
    has_contours = levels and all(len(side.centres) > 1 and side.categories is None for side in (x, y))
    for position, (panel, values, gap) in enumerate(zip(panels, sheets.values, sheets.gaps)):
        for side, axis, set_scale in ((x, panel.xaxis, panel.set_xscale), (y, panel.yaxis, panel.set_yscale)):
            if side.categories is not None:
                _name_ticks(axis, side.categories, across if side is x else 0)
            elif side.log:
                set_scale("log")
                log_ticks(axis, *side.edges()[[0, -1]], narrow=across == 3)
        cells = {"rasterized": True, "antialiased": False}
        shades = colors.ListedColormap(_GAP_COLOURS)
        panel.pcolormesh(x.edges(), y.edges(), np.ma.masked_equal(gap, 0), cmap=shades, vmin=1, vmax=2, **cells)
        mesh = panel.pcolormesh(x.edges(), y.edges(), values, cmap="viridis", norm=scale, **cells)
        if has_contours and np.isfinite(values).any():
            lines = panel.contour(x.centres, y.centres, values, levels, colors=_INK, linewidths=0.9, linestyles="-")
            for each in (lines, *panel.clabel(lines, fmt="%g", fontsize=9)):
                each.set_path_effects(halo)
        panel.grid(False)
        panel.set_xlabel(_label(plot.x_label or plot.x))
        panel.set_ylabel(_label(plot.y_label or plot.y[0]) * (position % across == 0))
    bar = drawing.colorbar(mesh, ax=panels, label=_label(plot.labels.get(plot.color, plot.color)))
    if plot.log_color:
        log_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
    return drawing


def draw(plot: Plot, selected: Curves) -> Any:
    drawing, panels, across = _panelled(selected.panels, _legend(plot, selected))
    for curve in selected.curves:
        _draw_curve(panels[curve.panel], curve, _look(plot, selected, curve.column, curve.group))
    y_label = plot.y_label or (plot.labels.get(plot.y[0], plot.y[0]) if len(plot.y) == 1 else "")
    for position, panel in enumerate(panels):
        panel.set_xlabel(_label(plot.x_label or plot.x))
        panel.set_ylabel(_label(y_label) * (position % across == 0))
        if selected.categories is not None:
            _name_ticks(panel.xaxis, selected.categories, across)
            panel.set_xlim(-0.5, len(selected.categories) - 0.5)
        if panel.has_data():
            if plot.log_x and selected.categories is None:
                panel.set_xscale("log")
                log_ticks(panel.xaxis, *panel.get_xlim(), narrow=across == 3)
            if plot.log_y:
                panel.set_yscale("log")
                log_ticks(panel.yaxis, *panel.get_ylim())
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
