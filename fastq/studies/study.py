"""Reads a study, and finds every mistake that can be found before any work."""

import math
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastq import _checks
from fastq._workers import THREADS_VARIABLE
from fastq.errors import ParameterError, TooLargeError
from fastq.language import Language, names_in
from fastq.report.plot import Plot
from fastq.studies import fields, plots
from fastq.studies.axes import read_axis
from fastq.studies.points import read_points
from fastq.studies.program import Line, Program, at
from fastq.tables.text import as_utf8
from fastq_sweeps.chunks import Job
from fastq_sweeps.errors import GridTooLargeError, SweepInputError
from fastq_sweeps.grid import Factor, Grid, check_size

MOST_BYTES = 1_000_000
MOST_LINES = 500
MOST_CELLS = 200_000_000

_KEYS = ("title", "description", "seed", "points", "time_limit", "grid", "define", "measures", "plots")
_TOKEN = re.compile(r"""\w+|'[^']*'|"[^"]*"|\S""")


@dataclass(frozen=True)
class Study:
    path: Path
    text: str
    title: str
    description: str
    seed: int
    time_limit: float
    grid: Grid
    program: Program
    lines: list[Line]
    plots: list[Plot]
    notes: list[str]
    """What was guessed in reading the files."""

    def job(self) -> Job:
        seeds = [line.axes for line in self.lines if line.seeded]
        return Job(self.program, self.grid.names, seeds, self.time_limit, THREADS_VARIABLE)

    def identity(self) -> dict[str, Any]:
        """What a store remembers of a study: all that decides a point's results, whatever the spacing."""
        sections = {"definitions": self.program.definitions, "measures": self.program.measures}
        tidy = {
            key: {name: " ".join(_TOKEN.findall(text)) for name, text in texts.items()}
            for key, texts in sections.items()
        }
        return {"kind": "study", "seed": self.seed, **tidy}


def read_study(path: Path) -> Study:
    """A checked study. Any mistake is a `ParameterError` or `TooLargeError` that names the file, key and cause."""
    notes: list[str] = []
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as problem:
        raise ParameterError(f"{path} cannot be read: {problem.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise TooLargeError(f"{path} is past the limit of {MOST_BYTES:,} bytes. Put long lists in a points file.")
    text = re.sub(r"\r\n?", "\n", as_utf8(content, str(path), notes).decode())
    with at(str(path)):
        try:
            return _study(path, text, _document(text), notes)
        except GridTooLargeError as problem:
            raise TooLargeError(f"grid: {problem}") from None
        except SweepInputError as problem:
            raise ParameterError(f"grid: {problem}") from None
        except ParameterError as problem:
            raise ParameterError("\nNote: ".join([str(problem), *notes])) from None


def _document(text: str) -> dict[str, Any]:
    if re.search(r"^[ \t\[]*(?:[\w\"' \t-]{1,200}+\.){100}", text, re.MULTILINE):  # tomllib takes quadratic time
        raise TooLargeError("A key nests too deep.")
    try:
        return fields.table("A study", tomllib.loads(text), _KEYS)
    except RecursionError:
        raise TooLargeError("Its lists or tables nest too deep.") from None
    except ParameterError:
        raise
    except ValueError as problem:
        place = re.search(r"at line (\d+)", str(problem))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        hint = ' Use straight quotes (").' if re.search("[\u201c\u201d\u201e\u2018\u2019]", line) else ""
        hint += " Use plain spaces." if "\xa0" in line else ""
        hint += " In a path, write / for a backslash." if line.startswith("points") and "\\" in line else ""
        raise ParameterError(f"Not valid TOML: {problem}.{hint}" + (f"\n    {line}" if line else "")) from None


def _study(path: Path, text: str, document: dict[str, Any], notes: list[str]) -> Study:
    definitions, measures = _expressions(document, "define"), _expressions(document, "measures")
    if not measures:
        raise ParameterError(
            'There is nothing to compute. Add a table [measures], with lines such as load = "queue.load".'
        )
    if len(definitions) + len(measures) > MOST_LINES:
        raise TooLargeError(f"There are more than the limit of {MOST_LINES} definitions and measures.")
    drawn = fields.listed(document.get("plots", []))
    if len(drawn) > plots.MOST_PLOTS:
        raise TooLargeError(f"There are more than the limit of {plots.MOST_PLOTS} plots.")

    axes = {}
    for name, entry in fields.table("grid", document.get("grid", {})).items():
        with at(f"grid.{name}"):
            axes[name] = read_axis(entry)
    factors: list[Factor] = []
    if "points" in document:
        with at("points"):
            used = set().union(*map(names_in, (*definitions.values(), *measures.values()))) - {*definitions, *axes}
            named = _plotted(drawn) - {*measures, *axes}
            factors.append(read_points(path.parent / fields.text("points", document["points"]), used, named, notes))
    size = math.prod([len(next(iter(factor.values()))) for factor in factors] + [axis.length for axis in axes.values()])
    check_size(size)
    if size * (sum(map(len, factors)) + len(axes) + len(measures)) > MOST_CELLS:
        raise TooLargeError(f"The results would pass the limit of {MOST_CELLS:,} cells. Use fewer points or measures.")
    grid = Grid(factors + [{name: axis.values()} for name, axis in axes.items()])

    numeric = {name: plots.is_numeric(values) for factor in grid.factors for name, values in factor.items()}
    program = Program(numeric, definitions, measures)
    try:
        lines = program.compile(Language())
    except ParameterError as problem:
        if factors and "Unknown name" in str(problem):
            raise ParameterError(f"{problem} The points file has the columns {list(factors[0])}.") from None
        raise
    depends = {line.name: line.axes for line in lines if line.is_measure}
    figures = []
    for number, entry in enumerate(drawn, 1):
        with at(f"plots, number {number}"):
            figures.append(plots.read_plot(entry, grid, depends))
    return Study(
        path,
        text,
        title=fields.text("title", document.get("title", path.stem)),
        description=fields.text("description", document.get("description", "")),
        seed=_checks.integer("seed", document.get("seed", 0), 0, 2**64),
        time_limit=_checks.number("time_limit", document.get("time_limit", 3600), 0.001, 10**8),
        grid=grid,
        program=program,
        lines=lines,
        plots=figures or plots.default_plots(grid, depends),
        notes=notes,
    )


def _expressions(document: dict[str, Any], section: str) -> dict[str, str]:
    """A bare number is taken as the expression for it."""
    entries = fields.table(section, document.get(section, {}))
    return {
        name: repr(entry) if isinstance(entry, int | float) else fields.text(f"{section}.{name}", entry)
        for name, entry in entries.items()
    }


def _plotted(drawn: list[Any]) -> set[str]:
    """The columns that plots name, before the plots are checked."""
    tables = [entry for entry in drawn if isinstance(entry, dict)]
    names = [name for entry in tables for key in ("x", "y", "by", "panels") for name in fields.listed(entry.get(key))]
    names += [name for entry in tables if isinstance(entry.get("where"), dict) for name in entry["where"]]
    return {name for name in names if isinstance(name, str)}
