"""Rows that count the requests of an interval: how to tell them, and how to spread them over it."""

import re
import shlex

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastq.errors import ParameterError, TooLargeError
from fastq.simulation.seeds import generators
from fastq.tables.numbers import is_text, numbers
from fastq.tables.read import Table
from fastq.tune.columns import NUMBER, THINGS, kind_of, name_is, rough_values, sample_of
from fastq.tune.kinds import MOST_KINDS
from fastq_kernels.arrays import Floats

MEANINGS = ("count", "total", "rate")
MOST_REQUESTS = 10**8

_COUNT = (
    rf"(.* )?(request|req|hit|call|invocation|arrival|query|event|doc|sample)s? ?count( sum)?|counts?|cnt"
    rf"|((n|num|number|number of|count|count of|total|sum|http) )*({THINGS})( (total|sum|s|sec|per \w+))?|[rqt]p[sm]"
)
_MAYBE_COUNT = r"values?|sum|total|rate|y|n|volume|traffic|throughput"
_NAMES_THINGS = rf"(.* )?({THINGS}|offered|received|arrived|contacts|orders|jobs|tickets|messages)( .*)?"
_LABEL = r"(.* )?(id|code|status|interval|period|year|month|week|day|hour|minute)"
_OF_ONE_REQUEST = r"(.* )?(id|method|url|uri|stem|path|status|ip|client|agent|tokens|latency|elapsed|duration)( ms| s)?"
_RATE = re.compile(r"/\s*s(ec(ond)?)?\b|per.?s(ec(ond)?)?\b|\b[rqt]ps\b", re.IGNORECASE)
_WITH_UNIT = r"^\d[\d.,]* ?[kKM]? ?(\w*/[sm]|[rq]ps|ops)$"
_FEWEST_STEPS = 5
_FEWEST_NEIGHBOURS = 20
"""Requests would share an interval half as often as they fill two in a row: here never, once in e^10 logs."""
_LONG_STEP = 300
"""In seconds. No log rounds its times so coarsely."""


def refuse_counts(head: Table, taken: list[str], seconds: Floats) -> None:
    """`seconds` are the times of the `head`, which are in the columns `taken`."""
    figures = {
        name: values
        for name, column in head.columns.items()
        if name not in taken and kind_of(column) == NUMBER and len(values := rough_values(column))
    }
    figures = {name: values for name, values in figures.items() if (values != 1).any()}
    for name, column in head.columns.items():
        if is_text(column) and pc.all(pc.match_substring_regex(sample_of(column), _WITH_UNIT)).as_py():
            figures[name] = None
    counts = [name for name in figures if name_is(name, _COUNT)]
    likely = [name for name in figures if name_is(name, _MAYBE_COUNT)]
    moments, repeats = np.unique(seconds, return_counts=True)
    gaps = np.diff(moments)
    step = float(np.median(gaps)) if len(gaps) >= (2 if counts or likely else _FEWEST_STEPS) else 0.0
    even = step > 0 and (abs(gaps - step) <= 0.1 * step).mean() >= 0.8 and (repeats == np.median(repeats)).mean() >= 0.8
    on_grid = step > 0 and gaps.min() >= (2 if len(gaps) >= 10 else 10) and _on_a_grid(gaps)
    of_requests = any(name_is(name, _OF_ONE_REQUEST) for name in head.columns)
    if counts and (even or on_grid or not of_requests):
        name = max(counts, key=lambda name: not _RATE.search(name))
    elif likely and (even or on_grid):
        name = likely[0]
    elif figures and even and step >= 0.99 and (step >= 59 or not of_requests):
        name = list(figures)[-1]
    elif figures and (step := _step_of_table(head, taken, seconds, of_requests and not counts)):
        amounts = [name for name in figures if not name_is(name, _LABEL)] or list(figures)
        name, even = [*counts, *likely, *(n for n in amounts if name_is(n, _NAMES_THINGS)), amounts[-1]][0], True
    else:
        return
    spacing = f"its times come in steps of {step:g} s, and " if even else ""
    raise ParameterError(
        f"The rows of {head.source} seem to be counts for an interval, not requests: {spacing}it has the column "
        f"{name!r}. Give --counts {shlex.quote(name)} to spread each count over its interval, which loses the bursts. "
        "If each row is one request, give --counts none."
    )


def _step_of_table(head: Table, taken: list[str], seconds: Floats, of_requests: bool) -> float:
    """The length of an interval, if each series has at most one row for each, however many are missing; else 0."""
    moments, repeats = np.unique(seconds, return_counts=True)
    if len(gaps := np.diff(moments)) < _FEWEST_STEPS:
        return 0.0
    if gaps.min() >= _LONG_STEP and _on_a_grid(gaps):
        return float(gaps.min())
    step = float(np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.1)]))
    steps = gaps / step
    if step < 0.99 or (abs(steps - np.maximum(steps.round(), 1)) <= 0.1).mean() < 0.9:
        return 0.0
    if of_requests and step < 5 and np.median(repeats) == 1:
        return 0.0  # a client that sends a request every second or so
    slots = np.append(0, np.cumsum(steps.round())).astype(np.int64)[np.searchsorted(moments, seconds)]
    labels, figures = np.zeros(len(slots), np.int64), [np.zeros(len(slots), np.int64)]
    for name, cells in head.columns.items():
        if name not in taken and (is_text(cells) or pa.types.is_integer(cells.type)):
            codes = cells.combine_chunks().dictionary_encode(null_encoding="encode").indices.to_numpy()
            if kind_of(cells) == NUMBER:
                figures += [codes] if codes.max() < MOST_KINDS else []
            elif codes.max() < len(codes) / 3:
                labels = np.unique(labels * len(codes) + codes, return_inverse=True)[1]
    for codes in figures:  # a series may be told by a number too, such as a status code
        series = np.unique(labels * MOST_KINDS + codes, return_inverse=True)[1]
        order = np.lexsort((slots, series))
        apart = np.diff(slots[order])[np.diff(series[order]) == 0]
        if apart.all() and (apart == 1).sum() >= _FEWEST_NEIGHBOURS:
            return step
    return 0.0


def _on_a_grid(gaps: Floats) -> bool:
    steps = gaps / gaps.min()
    return bool(np.allclose(steps, np.round(steps), rtol=0, atol=1e-4))


def counts_in(table: Table, name: str) -> Floats:
    values = numbers(table, name).astype(float)
    for wrong in np.flatnonzero(~((values >= 0) & np.isfinite(values)))[:1]:
        raise table.doubtful(name, int(wrong), "is not a count.")
    return values


def refuse_sums(head: Table) -> None:
    """A row that adds up the others would count each request twice."""
    for name, column in head.columns.items():
        if is_text(column):
            sums = pc.is_in(pc.utf8_lower(column), pa.array(["aggregated", "total", "all", "sum", "overall"]))
            if pc.any(sums).as_py() and not pc.all(sums).as_py():
                choice = shlex.quote(f"{name}={column.filter(sums)[0]}")
                raise ParameterError(f"Some rows of {head.source} add up the others. Pick them with --where {choice}.")


def spread(seconds: Floats, values: Floats, name: str, meaning: str | None, notes: list[str]) -> Floats:
    """Times drawn evenly at random within each interval, from the rising `seconds` at which the intervals start."""
    moments, interval = np.unique(seconds, return_inverse=True)
    if len(moments) < 2:
        raise ParameterError("--counts needs rows of at least two times, to show the length of an interval.")
    gaps = np.diff(moments)
    step = float(np.quantile(gaps, 0.5, method="lower"))
    if _on_a_grid(gaps) and (gaps < 0.75 * step).mean() > 0.1:
        step = float(gaps.min())  # the intervals without a request were left out
    meaning = meaning or _meaning(name, values)
    if len(moments) < len(seconds):
        if meaning == "total":
            raise ParameterError("--counts: several running totals share each time. Pick one with --where.")
        notes.append("Counts of the same time were added up.")
    counts, lengths = np.bincount(interval, values), np.append(np.where(gaps < 1.5 * step, gaps, step), step)
    if meaning == "total":
        notes.append(f"{name!r} was taken for a running total, and what came before its first row was left out.")
        rises = np.diff(counts)
        counts, lengths, moments = np.where(rises < 0, counts[1:], rises), gaps, moments[:-1]
    elif meaning == "rate":
        notes.append(f"{name!r} was taken for requests a second.")
        counts = np.diff(np.round(np.cumsum(counts * lengths)), prepend=0)
    if (counts % 1).any():
        raise ParameterError(f"--counts: {name!r} holds fractions. For requests a second, give --counts-as rate.")
    if not 0 < counts.sum() <= MOST_REQUESTS:
        error = TooLargeError if counts.any() else ParameterError
        raise error(f"--counts: {name!r} adds up to {counts.sum():,.0f} requests. It must be 1 to {MOST_REQUESTS:,}.")
    whole = counts.astype(np.int64)
    times = generators(0, 1, "counts")[0].random(whole.sum()) * np.repeat(lengths, whole) + np.repeat(moments, whole)
    times.sort()
    return times - times[0]


def _meaning(name: str, values: Floats) -> str:
    if _RATE.search(name.replace("_", " ")):
        return "rate"
    rises = np.diff(values)
    if len(rises) < _FEWEST_STEPS or (rises < 0).mean() > 0.05 or (rises > 0).mean() < 0.2:
        return "count"
    if name_is(name, r"(.* )?(total|cumulative|running)( .*)?"):
        return "total"
    raise ParameterError(
        f"--counts: {name!r} hardly ever falls, so it may be a running total. Give --counts-as total or count."
    )
