"""The times of the requests in log files."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastq import _checks as check
from fastq.errors import ParameterError
from fastq.laws.times import since_first
from fastq.models.threshold.replayer import ALL_ALIKE, Own
from fastq.tables import dates
from fastq.tables.logs import Log
from fastq.tables.numbers import is_text, numbers
from fastq.tables.read import NoRowsError, Table, joined, shown_with
from fastq.tune import counts, gaps, headings
from fastq.tune.columns import NUMBER, column_named, is_end, kind_of, name_is, sample_of, time_columns
from fastq.tune.formulas import Formula
from fastq.tune.nested import along, route_to_times
from fastq.tune.rows import Picker, conditions
from fastq.tune.units import SECOND, Unit, checked_unit, evident_unit, unit_called, unit_in
from fastq_kernels.arrays import Floats

_EMPTY = "is empty. Fill it in, or leave such rows out with --where."
_DURATION = r"(.* )?(duration|latency|elapsed|took|taken|(response|request) time)( \w+)?"
_MOONCAKE = {"input_length", "output_length", "hash_ids"}
_HEAD_ROWS = 20_000
_LONGEST_SPAN = 1e12
_NO_VALUE = re.compile(r"[-+]?inf(inity)?|na[nt]?|n/a|null|none|-+|\?|#(n/a|[\w/]+[!?])", re.IGNORECASE)
"""A first cell such as these is a missing time, though it looks like a header."""


@dataclass(frozen=True)
class Trace:
    source: str
    times: Floats
    """Rising seconds from the first request."""
    column: str
    reading: str
    """What the cells were taken for."""
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    own: Own = ALL_ALIKE
    formulas: dict[str, str] = field(default_factory=dict)
    """The expressions that gave `own`."""
    scale: float = 1.0
    """How many times as fast as in the log the `times` are."""

    @property
    def span(self) -> float:
        return float(self.times[-1])

    @property
    def rate(self) -> float:
        """Requests a second, or infinity if they all come at once."""
        return (len(self.times) - 1) / self.span if self.span else np.inf


@dataclass(frozen=True)
class Flags:
    """The command's flags that settle what a file leaves in doubt."""

    column: str | None = None
    unit: str | None = None
    date_order: str | None = None
    where: Sequence[str] = ()
    counts: str | None = None
    counts_as: str | None = None
    times_as: str | None = None
    duration: str | None = None
    duration_unit: str | None = None
    sheet: str | None = None
    serial: str | None = None
    parallel: str | None = None
    scale: float = 1.0

    @property
    def formulas(self) -> dict[str, str]:
        return {name: text for name in ("serial", "parallel") if (text := getattr(self, name)) is not None}


class _Plan(NamedTuple):
    """What to take from a log, as its first rows show."""

    times: list[str]
    kind: str
    counts: str | None
    duration: tuple[str, Unit] | None

    @property
    def columns(self) -> list[str]:
        return [*self.times, *[self.counts or ""] * bool(self.counts), *(self.duration or ())[:1]]


class _Part(NamedTuple):
    """The arrivals in one file, in its order."""

    source: str
    ticks: Any
    per_second: float
    column: str
    reading: str
    counts: Floats | None
    counted: str
    own: dict[str, Floats]


def read_trace(*paths: Path, **given: Any) -> Trace:
    """The requests of all the files together. Every row that is picked must hold a time. `given` are the `Flags`."""
    flags = Flags(**given)
    checked_unit(flags.unit)
    checked_unit(flags.duration_unit, "--duration-unit")
    if flags.date_order is not None:
        flags = replace(flags, date_order=check.choice("--date-order", flags.date_order.lower(), dates.ORDERS))
    if flags.counts_as is not None:
        check.choice("--counts-as", flags.counts_as, counts.MEANINGS)
    if flags.times_as is not None:
        check.choice("--times-as", flags.times_as, gaps.MEANINGS)
    if (flags.counts_as and not flags.counts) or (flags.duration_unit and not flags.duration):
        raise ParameterError("--counts-as goes with --counts, and --duration-unit with --duration.")
    if flags.formulas and flags.counts not in (None, "none"):
        raise ParameterError("--serial and --parallel need a row for each request, so they cannot go with --counts.")
    scale = check.number("--scale", flags.scale, 1e-6, 1e6)
    notes: list[str] = []
    warnings: list[str] = []
    parts, empty = [], []
    for path in paths:
        try:
            parts.append(_read_part(path, flags, len(paths) > 1, notes, warnings))
        except NoRowsError as problem:
            empty.append(problem)
        pa.default_memory_pool().release_unused()
    if not parts:
        raise empty[0]
    notes += map(str, empty)
    _require_one_clock(parts, notes)
    source, ticks, per_second, column, reading, *_ = parts[0]
    if len(parts) > 1:
        source += f" and {len(parts) - 1} more file{'s' * (len(parts) > 2)}"
        ticks = np.concatenate([part.ticks for part in parts])
    order = np.argsort(ticks, kind="stable") if parts[0].counts is not None or flags.formulas else None
    if (ticks[1:] < ticks[:-1]).any():
        ticks = np.sort(ticks)
        notes += [f"{source} is not in order of time, so it was sorted."] * (len(parts) == 1)
    if not (float(ticks[-1]) - float(ticks[0])) / per_second < _LONGEST_SPAN:
        raise ParameterError(f"The times in {source} span more than {_LONGEST_SPAN:g} s. Check --column and --unit.")
    times = since_first(ticks, ticks[0]) / per_second
    own = Own(**{name: np.concatenate([part.own[name] for part in parts])[order] for name in flags.formulas})
    if parts[0].counts is not None:
        values = np.concatenate([part.counts for part in parts if part.counts is not None])[order]
        times = counts.spread(times, values, parts[0].counted, flags.counts_as, notes)
        warnings.append(
            "The counts were spread at random over their intervals, so bursts within an interval are lost. Real "
            "latency may be far higher: use a log of single requests if there is one."
        )
    times /= scale
    notes, warnings = list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))
    return Trace(source, times, column, reading, notes, warnings, own, flags.formulas, scale)


def _read_part(path: Path, flags: Flags, several: bool, notes: list[str], warnings: list[str]) -> _Part:
    where = conditions(flags.where)
    named = [flags.column, flags.counts, flags.duration, *(condition.column for condition in where)]
    log = Log(path, [name for name in named if name and not name.strip().isdecimal()], flags.sheet)
    picker, plan, route, pieces = None, None, None, []
    own: list[str] = []
    for whole in log:
        with shown_with(whole):
            route = route_to_times(whole, flags.column) if route is None else route
        if not len((piece := along(whole, route)).rows):
            continue
        with shown_with(piece):
            picker = picker or Picker(piece, where, own)
            if not len((piece := picker.pick(piece)).rows):
                continue
            if plan is None:
                head = piece.head(_HEAD_ROWS)
                plan = _plan(piece, flags, own, warnings)
                picker.require_one_kind(head, plan.times)
                formulas = {name: Formula(f"--{name}", text, piece) for name, text in flags.formulas.items()}
                kept = [*plan.columns, *_after(piece, plan.times[-1])]
                kept += [name for formula in formulas.values() for name in formula.columns]
                log.wanted = () if route else list(dict.fromkeys([*kept, *picker.columns]))
                own += [f"{log.source}: each entry of the list {name!r} was taken for a row." for name in route[-1:]]
        pieces.append(replace(piece, columns={name: piece.columns[name] for name in kept if name in piece.columns}))
    if picker is None or plan is None:
        raise NoRowsError(picker.finish() if picker else f"{log.source} has no rows of data.")
    picker.finish()
    table = joined(pieces, log.source)
    del whole, piece, pieces

    days = headings.dated_lines(log.remarks) if plan.kind == dates.CLOCK else {}
    ticks, per_second, reading = _ticks(
        table, head, plan, days if several or len({*days.values()}) > 1 else {}, flags, own
    )
    with shown_with(head):
        first, undated = plan.times[0], not _is_absolute(reading) and not plan.counts
        if flags.times_as == "gaps" or (undated and not flags.times_as and gaps.are_gaps(log.source, first, ticks)):
            if not undated or several or picker.left_out:
                raise ParameterError(
                    f"Gaps in {first!r} can be added up only over all the rows of one file, without dates or --counts."
                )
            ticks = gaps.added_up(ticks, partial(table.doubtful, first))
            reading = f"gaps between requests, in {reading}"
        early = ticks[: len(head.rows)]
        if flags.counts is None and not picker.is_plain:
            counts.refuse_counts(head, plan.columns, since_first(early, early.min()) / per_second)
        if plan.counts:
            counts.refuse_sums(head)
        picker.require_no_cycle(head, plan.times, early)
    if plan.duration:
        ticks = ticks - _durations(table, *plan.duration, per_second, ticks.dtype.kind == "i")
    notes += log.notes + own
    values = counts.counts_in(table, plan.counts) if plan.counts else None
    added = {name: formula.seconds(table) for name, formula in formulas.items()}
    return _Part(log.source, ticks, per_second, " + ".join(plan.times), reading, values, plan.counts or "", added)


def _ticks(
    table: Table, head: Table, plan: _Plan, days: dict[int, str], flags: Flags, notes: list[str]
) -> tuple[Any, float, str]:
    """The times, how many of them make a second, and what they were taken for. `days` are dates above the rows."""
    unit, name = checked_unit(flags.unit), plan.times[0]
    cells = table.columns[name]
    if days:
        return headings.nanoseconds(table, name, days, flags.date_order), 1e9, "times of day, with the dates above them"
    if not unit and name == "timestamp" and head.columns.keys() >= _MOONCAKE and _is_small(head.columns[name]):
        unit = unit_called("ms")
        notes.append(
            f"{table.source} has the fields of a Mooncake trace, which counts milliseconds. --unit changes that."
        )
    if plan.kind == NUMBER or (unit and len(plan.times) == 1 and is_text(cells) and _is_digits(sample_of(cells))):
        return _counted(table, name, unit)
    notes += ["--unit was not used, since the column holds dates."] * bool(unit)
    return _dated(table, plan.times, flags.date_order, notes)


def _plan(table: Table, flags: Flags, notes: list[str], warnings: list[str]) -> _Plan:
    times, kind = time_columns(table, flags.column, notes)
    if _NO_VALUE.fullmatch(times[0]):
        raise ParameterError(
            f"{table.source}, row {table.rows[0] - 1}: {times[0]!r} is not a time. Mend or remove the row."
        )
    uncounted = flags.counts is None or (flags.counts == "none" and "none" not in table.columns)
    counted = None if uncounted else column_named(table, flags.counts or "", "--counts")
    name, duration = times[-1], None
    lengths = [n for n, c in table.columns.items() if n not in times and name_is(n, _DURATION) and kind_of(c) == NUMBER]
    if flags.duration is not None:
        duration = column_named(table, flags.duration, "--duration")
    elif is_end(name) and not counted:
        if flags.column is not None:
            warnings.append(
                f"By its name, {name!r} holds the ends of the requests, which come in other bursts than their "
                "arrivals. To take the end less the duration, give --duration COLUMN."
            )
        elif len(lengths) == 1 and (unit_in(lengths[0]) or lengths[0] in table.elapsed):
            duration = lengths[0]
        else:
            raise ParameterError(
                f"In {table.source}, {name!r} seems to be the end of each request, not its arrival. To take the end "
                f"less the duration, give --duration {shlex.quote(lengths[0]) if lengths else 'COLUMN'} and "
                "--duration-unit s, ms, us or ns. Or name the arrivals with --column."
            )
    elif "time-taken" in lengths:
        notes.append("A W3C log as a rule has the time of the response. For the arrival, give --duration time-taken.")
    if duration is None:
        return _Plan(times, kind, counted, None)
    unit = SECOND if duration in table.elapsed else checked_unit(flags.duration_unit) or unit_in(duration)
    if not unit:
        raise ParameterError(f"The name {duration!r} does not give its unit. Give --duration-unit s, ms, us or ns.")
    notes.append(f"{table.source}: each arrival is {name!r} less {duration!r}, in {unit.name}.")
    return _Plan(times, kind, counted, (duration, unit))


def _after(table: Table, name: str) -> list[str]:
    """The next column, where it could hold the end of a time that a comma has split."""
    names = list(table.columns)
    return names[names.index(name) + 1 :][:1] if table.separator == "," and not table.has_header else []


def _is_small(cells: Any) -> bool:
    return is_text(cells) and bool(pc.all(pc.match_substring_regex(cells, r"^\d{1,8}$")).as_py())


def _durations(table: Table, name: str, unit: Unit, per_second: float, whole: bool) -> Any:
    """In the ticks of the times. Whole ticks stay whole if that loses nothing, since floats would blur large ones."""
    values = numbers(table, name) * (per_second / unit.per_second)
    for wrong in np.flatnonzero(~((values >= 0) & (values < 1e9 * per_second)))[:1]:
        raise table.doubtful(name, int(wrong), "is not a duration. Mend it, or leave such rows out with --where.")
    return values.round().astype(np.int64) if whole and per_second >= 1e6 else values


def _is_absolute(reading: str) -> bool:
    return any(word in reading for word in ("Unix", "dates", "timestamps"))


def _require_one_clock(parts: list[_Part], notes: list[str]) -> None:
    def clock(part: _Part) -> tuple[float, bool]:
        return part.per_second, _is_absolute(part.reading)

    spans = [(part, part.ticks.min(), part.ticks.max()) for part in parts]
    for (one, start, end), (other, later_start, later_end) in combinations(spans, 2):
        both = f"{one.source} and {other.source}"
        if clock(one) != clock(other) or (is_end(one.column) != is_end(other.column)):
            raise ParameterError(
                f"{both} write their times differently: {one.column!r} as {one.reading}, and {other.column!r} as "
                f"{other.reading}. Give files of one format."
            )
        if (start, end) == (later_start, later_end) and np.array_equal(one.ticks, other.ticks):
            raise ParameterError(f"{both} hold the same times, which would count twice. Give only one.")
        shared = float(min(end, later_end)) - float(max(start, later_start))
        if shared > 0.1 * float(min(end - start, later_end - later_start)):
            if not clock(one)[1]:
                raise ParameterError(f"{both} overlap, and may each count from their own start. Give them full dates.")
            notes.append("The files overlap in time, and were merged into one stream.")


def _counted(table: Table, name: str, unit: Unit | None) -> tuple[Any, float, str]:
    if pa.types.is_duration(table.columns[name].type):
        return _typed(table, name, "durations")
    values = numbers(table, name)
    for wrong in np.flatnonzero(~np.isfinite(values))[:1]:
        raise table.doubtful(name, int(wrong), "is not a finite time.")
    if name in table.elapsed:
        return values, 1.0, "elapsed times"
    unit, reading = (unit, unit.name) if unit else evident_unit(name, values, partial(table.doubtful, name))
    return values, unit.per_second, reading


def _typed(table: Table, name: str, reading: str) -> tuple[Any, float, str]:
    """A column of Parquet that knows its own unit."""
    column = table.columns[name]
    if column.null_count:
        raise table.doubtful(name, pc.index(column.is_null(), True).as_py(), _EMPTY)
    unit = unit_called(column.type.unit)
    assert unit is not None
    return column.cast(pa.int64()).to_numpy(), unit.per_second, reading


def _dated(table: Table, names: list[str], order: str | None, notes: list[str]) -> tuple[Any, float, str]:
    if pa.types.is_timestamp(table.columns[names[0]].type):
        return _typed(table, names[0], "timestamps")
    parts = [table.columns[name].cast(pa.string()).fill_null("") for name in names]
    for name, part in zip(names, parts):
        if (index := pc.index(part, "").as_py()) >= 0:
            raise table.doubtful(name, index, _EMPTY)
    if len(parts) == 2:
        parts[0] = pc.replace_substring_regex(parts[0], r"^(\d\d)(\d\d)(\d\d)$", r"\1-\2-\3")
    cells = parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, " ")
    if (fraction := _split_fraction(table, names[-1])) is not None:
        cells = pc.binary_join_element_wise(cells, fraction, ",")
        notes.append(f"{table.source}: the digits after the comma were taken for fractions of a second.")
    label = " + ".join(names)
    joined = replace(table, columns={label: cells})
    ticks, reading = dates.nanoseconds(cells, partial(joined.doubtful, label), order, "--date-order")
    return ticks, 1e9, reading


def _split_fraction(table: Table, name: str) -> Any:
    """The next column, if it is the 007 of 13:45:00,007: a comma in the time, which was taken for a separator."""
    names = list(table.columns)
    if table.has_header or table.separator != "," or name == names[-1]:
        return None
    following = table.columns[names[names.index(name) + 1]]
    if not pc.all(pc.match_substring_regex(sample_of(table.columns[name]), r":\d\d:\d\d$")).as_py():
        return None
    digits = pc.struct_field(pc.extract_regex(following, r"^(?P<digits>\d{3,9})(?:\s|$)"), "digits")
    return digits if not digits.null_count and pc.any(pc.starts_with(digits, "0")).as_py() else None


def _is_digits(cells: Any) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, r"^\d+(\.\d+)?$")).as_py())
