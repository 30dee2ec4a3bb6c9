"""Service times from a table of batch sizes and measured times."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from fastq.errors import ParameterError
from fastq.tables.logs import Log
from fastq.tables.numbers import numbers
from fastq.tables.read import Table, joined, shown_with
from fastq.tune.columns import NUMBER, column_named, kind_of, listed, name_is, rough_values
from fastq.tune.service import LARGEST_CAPACITY, Service
from fastq.tune.units import SECOND, Unit, checked_unit, unit_called, unit_in
from fastq_kernels.arrays import Floats

_SIZE = r"(max |micro |mini )?(batch( ?sizes?)?|sizes?|n|bs|bsz|b)"
_ITEMS = r"((n|num|number of) )?(items|requests|samples|images|seqs|sequences|inputs|rows)( (per|in) batch)?"
_SMALL = 32
_MEAN = r"(.* )?(mean|avg|average)( .*)?"
_SUMMARY = re.compile(
    r"(grand |sub ?)?totals?\b.*|sum|all\b.*|overall|aggregated?|average|avg|mean|summe|gesamt", re.IGNORECASE
)
_TIME = r"(.* )?(times?|latency|duration|service|elapsed|took)( .*)?"
_NOT_A_TIME = r"(.* )?(per|throughput|rate|qps|rps|tokens|samples|items|requests|std|stddev|stdev)( .*)?"


def read_service(
    path: Path,
    column: str | None,
    unit: str | None,
    largest: int | None,
    notes: list[str],
    size_column: str | None = None,
) -> Service:
    """Straight lines between the sizes. Repeated measurements of a size give their mean."""
    given = checked_unit(unit, "--service-unit")
    log = Log(path, [name for name in (column, size_column) if name and not name.isdecimal()])
    table = joined(list(log), log.source)
    notes += log.notes
    with shown_with(table):
        table = _without_summary(table, notes)
        size_name, time_name = _columns(table, column, size_column)
    sizes, times = numbers(table, size_name).astype(float), numbers(table, time_name).astype(float)
    for wrong in np.flatnonzero(~((sizes >= 1) & (sizes < 2**53) & (sizes == np.floor(sizes))))[:1]:
        raise table.doubtful(size_name, int(wrong), "is not a batch size: a whole number from 1.")
    for wrong in np.flatnonzero(~((times > 0) & np.isfinite(times)))[:1]:
        raise table.doubtful(time_name, int(wrong), "is not a time above 0.")
    if _ends_in_a_total(sizes, times):
        raise table.doubtful(
            size_name, len(sizes) - 1, "is the sum of the sizes above, so it may be a total. Remove it."
        )
    named = _unit_in(table, time_name)
    if time_name in table.elapsed:
        given = named = SECOND
    if not (found := given or named):
        raise ParameterError(
            f"{table.source}: the name {time_name!r} does not give the unit. Give --service-unit s, ms, us or ns."
        )
    if named and named != found:
        notes.append(f"{table.source}: {time_name!r} was read in {found.name}, though its name says {named.name}.")
    measured, which, repeats = np.unique(sizes, return_inverse=True, return_counts=True)
    means = np.bincount(which, times) / repeats / found.per_second
    if repeats.max() > 1:
        _require_one_series(table, which, size_name)
        notes.append(f"{table.source}: the times of one size were averaged, so their spread is left out.")
    if measured[0] > 1:
        notes.append(f"{table.source}: batches under {measured[0]:g} were taken to last as long as one of that size.")
    if means[-1] < means[0] * 0.9:
        notes.append(f"{table.source}: the times fall as batches grow. They must be of a whole batch, not of an item.")
    most = int(min(measured[-1], LARGEST_CAPACITY))
    return Service(
        f"{time_name!r} of {table.source}, in {found.name}",
        most if largest is None else min(largest, most),
        lambda size: float(np.interp(size, measured, means)),
        most,
    )


def _without_summary(table: Table, notes: list[str]) -> Table:
    """A row marked Total or the like is no measurement. A column in which that is a common word is left alone."""
    for name, cells in table.columns.items():
        marked = np.array([bool(_SUMMARY.fullmatch(str(cell).strip(" :*"))) for cell in cells.to_pylist()])
        if marked.any() and 2 * marked.sum() < len(marked):
            notes.append(f"{table.source}: left out what {name!r} marks as {str(cells[int(marked.argmax())])!r}.")
            return _without_summary(table.where(pa.array(~marked)), notes)
    return table


def _ends_in_a_total(sizes: Floats, times: Floats) -> bool:
    """The last size is the sum of the others, and its time their sum or an average. A real batch lies between those."""
    if len(sizes) < 3 or sizes[-1] != sizes[:-1].sum() or np.allclose(times / sizes, times[0] / sizes[0], atol=0):
        return False
    return bool(times[-1] < times[:-1].max() or np.isclose(times[-1], times[:-1].sum(), rtol=0.005, atol=0))


def _unit_in(table: Table, name: str) -> Unit | None:
    """Here "min" is as a rule the least time, so a unit longer than a second must be in brackets or spelled out."""
    unit = unit_in(name)
    clear = re.search(r"\S\s*[(\[](min|h|d)[)\]]|mins|minute|hour|day", name, re.IGNORECASE)
    if (
        name_is(name, ".* min")
        and any(name_is(other, "(.* )?max") for other in table.columns)
        and unit == unit_called("min")
    ):
        return None
    return unit if unit and (unit.per_second >= 1 or clear) else None


def _columns(table: Table, asked: str | None, size: str | None) -> tuple[str, str]:
    figures = [name for name, cells in table.columns.items() if kind_of(cells) == NUMBER]
    sizes = [name for name in table.columns if name_is(name, _SIZE)]
    # Under a vaguer name, such as n, they must come first and start small, or they may count something else.
    vague = [
        name
        for name in sizes
        if name in figures[:1] and rough_values(table.columns[name]).min(initial=_SMALL + 1) <= _SMALL
    ]
    sizes = [name for name in sizes if name_is(name, ".*batch.*|bsz?")] or vague
    if not sizes and len(figures) == 2 and (name_is(figures[0], _ITEMS) or name_is(figures[0], "column")):
        sizes = figures[:1]
    if size is not None:
        sizes = [column_named(table, size, "--size-column")]
    if len(sizes) != 1:
        raise ParameterError(
            f"--service-times: {table.source} has no one column that is clearly the batch size, among "
            f"{listed(list(table.columns))}. Call it batch_size, or name it with --size-column."
        )
    if asked is not None:
        return sizes[0], column_named(table, asked, "--service-column")
    others = [name for name in figures if name != sizes[0]]
    times = [name for name in others if "/" not in name and not name_is(name, _NOT_A_TIME)]
    timed = [name for name in times if _unit_in(table, name) or name_is(name, _TIME) or name in table.elapsed]
    times = timed or times
    times = [name for name in times if name_is(name, _MEAN)] or times
    if len(times) != 1:
        raise ParameterError(
            f"{table.source} has no one column that is clearly the time of a whole batch, among "
            f"{listed(list(table.columns))}. Name it with --service-column."
        )
    return sizes[0], times[0]


def _require_one_series(table: Table, sizes: np.ndarray, size_name: str) -> None:
    """Times of two models or two devices must not be averaged."""
    for name, cells in table.columns.items():
        if name != size_name and (kind_of(cells) is None or name_is(name, r".*(len|length|threads|concurrency|gpus?)")):
            labels = list(map(str, cells.to_pylist()))
            if len(set(zip(sizes, labels))) > len(set(sizes)) and len(set(labels)) < len(labels):
                raise ParameterError(
                    f"{table.source} has times for more than one {name!r} at a size. Keep the rows of one."
                )
