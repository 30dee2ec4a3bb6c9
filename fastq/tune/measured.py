"""Service times from a table of batch sizes and measured times."""

from pathlib import Path

import numpy as np

from fastq.errors import ParameterError
from fastq.tables.logs import Log
from fastq.tables.numbers import numbers
from fastq.tables.read import Table, joined
from fastq.tune.columns import NUMBER, column_named, kind_of, listed, name_is
from fastq.tune.service import LARGEST_CAPACITY, Service
from fastq.tune.units import checked_unit, unit_in

_SIZE = r"(max )?(batch( ?sizes?)?|sizes?|n|bs|b)"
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
    log = Log(path, [column] if column and not column.isdecimal() else ())
    table = joined(list(log), log.source)
    notes += log.notes
    size_name, time_name = _columns(table, column)
    sizes, times = numbers(table, size_name).astype(float), numbers(table, time_name).astype(float)
    for wrong in np.flatnonzero(~((sizes >= 1) & (sizes < 2**53) & (sizes == np.floor(sizes))))[:1]:
        raise table.doubtful(size_name, int(wrong), "is not a batch size: a whole number from 1.")
    for wrong in np.flatnonzero(~((times > 0) & np.isfinite(times)))[:1]:
        raise table.doubtful(time_name, int(wrong), "is not a time above 0.")
    named = unit_in(time_name)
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


def _columns(table: Table, asked: str | None) -> tuple[str, str]:
    figures = [name for name, cells in table.columns.items() if kind_of(cells) == NUMBER]
    sizes = [name for name in table.columns if name_is(name, _SIZE)]
    if not sizes and len(figures) == 2 and not (unit_in(figures[0]) or name_is(figures[0], _TIME)):
        sizes = figures[:1]
    sizes = [name for name in sizes if name_is(name, ".*batch.*")] or sizes
    if len(sizes) != 1:
        raise ParameterError(
            f"--service-times: {table.source} needs one column called batch_size, and one of times such as "
            f"latency_ms. It has {listed(list(table.columns))}."
        )
    if asked is not None:
        return sizes[0], column_named(table, asked, "--service-column")
    others = [name for name in figures if name != sizes[0]]
    times = [name for name in others if "/" not in name and not name_is(name, _NOT_A_TIME)]
    times = [name for name in times if unit_in(name) or name_is(name, _TIME)] or times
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
