"""Cells as moments in time, in the spellings that logs and spreadsheets use. A doubtful cell is an error.

Arrow splits each cell into its clock time and the text round it. That text takes few distinct values, so it is read
in Python, once for each.
"""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastq.errors import ParameterError
from fastq_kernels.arrays import Ints

ORDERS = ("dmy", "mdy", "ymd")
MOMENT, DATE, CLOCK = "dates with times", "dates without times", "times of day"

Doubt = Callable[[int, str], ParameterError]
"""Gives the error for the cell at an index."""

_SECOND = 10**9
_DAY = 86_400 * _SECOND
_ROWS_AT_ONCE = 2**18
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTH_OF = {name[:n]: month for month, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_FILLERS = {name[:n] for name in _WEEKDAYS.split() for n in (3, 4, 5, 9)} | {"t", "at", "of", "st", "nd", "rd", "th"}
_FILLERS |= set("年月日")
_CELL = (
    r"^(?P<before>|.*?\D)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
    r"(?P<after>|\D.*)$"
)
_WITHOUT_COLONS = (
    (r"^(\d{8})[T_ -]?(\d\d)(\d\d)(\d\d)[.,]?", r"\1 \2:\3:\4."),
    (r"(:\d\d)\.(\D|$)", r"\1\2"),
    (r"^(\S{6,}[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)", r"\1\2:\3:\4"),
)
_AFTER = re.compile(
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*(?P<utc>(?:z|utc|gmt)\b)?"
    r"\s*(?:(?P<sign>[-+\u2212])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?)?"
    r"\s*(?P<zone>[a-z]{2,5}|\[[\w/+-]+\]|\([\w ]+\))?\s*(?P<year>\d{4})?\]?",
    re.IGNORECASE,
)
_UNREADABLE = "is not a date and time. Write it as 2024-05-31 13:45:00.250, or remove the row."
_FIXED = "an offset from UTC"


class Setting(NamedTuple):
    """The text round a clock time."""

    dates: dict[str, datetime.date]
    """By each order of day, month and year in which it can be read. Empty if there is no date."""
    has_year: bool
    half: str
    offset: int
    zone: str


def kind_of(sample: Any) -> str | None:
    """What most of these cells of text hold, if it is times."""
    fields, timed = _split(sample)
    kinds = []
    for before, after, has_clock in zip(fields["before"].to_pylist(), fields["after"].to_pylist(), timed):
        if (setting := _setting(before or "", after or "")) and (setting.dates or has_clock):
            plain_number = not has_clock and before.strip().isdecimal()
            kinds.append(None if plain_number else CLOCK if not setting.dates else MOMENT if has_clock else DATE)
    found = [kind for kind in kinds if kind]
    return max((MOMENT, DATE, CLOCK), key=found.count) if 2 * len(found) >= len(sample) > 0 else None


def nanoseconds(column: Any, doubt: Doubt, order: str | None, order_flag: str) -> tuple[Ints, str]:
    """Cells of text as nanoseconds from some origin, and how they were read. `order` settles 01/02/03."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            kind = pa.timestamp("ns", zone)
            column[:100].cast(kind)  # a failure is slow, so fail early
            return column.cast(kind).cast(pa.int64()).to_numpy(), "ISO dates"
    clocks, codes = np.empty(len(column), np.int64), np.empty(len(column), np.int32)
    known: dict[str, int] = {}
    settings: list[Setting] = []
    for start in range(0, len(column), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        fields, timed = _split(column[part].combine_chunks())
        round_it = pc.binary_join_element_wise(fields["before"], fields["after"], "\n").fill_null("?\n")
        texts = round_it.dictionary_encode()
        local = texts.indices.to_numpy()
        for code, text in enumerate(texts.dictionary.to_pylist()):
            if text not in known:
                if (setting := _setting(*text.split("\n", 1))) is None:
                    raise doubt(start + int((local == code).argmax()), _UNREADABLE)
                known[text] = len(settings)
                settings.append(setting)
        own = [known[text] for text in texts.dictionary.to_pylist()]
        codes[part] = np.array(own)[local]
        dated = np.array([bool(settings[code].dates) for code in own])[local]
        clocks[part], sound = _clock_times(fields, np.array([settings[code].half for code in own])[local])
        for wrong in np.flatnonzero(~(sound & (timed | dated)))[:1]:
            raise doubt(start + int(wrong), _UNREADABLE)

    def doubt_setting(code: int, why: str) -> ParameterError:
        return doubt(int((codes == code).argmax()), why)

    _require_alike(settings, doubt_setting)
    days, how = _days(settings, doubt_setting, order, order_flag)
    clocks += np.array([day * _DAY - setting.offset * _SECOND for day, setting in zip(days, settings)])[codes]
    if not settings[0].dates:
        for wrong in np.flatnonzero(np.abs(np.diff(clocks)) > _DAY // 2)[:1]:
            raise doubt(int(wrong) + 1, "may lie across midnight from the row before. Add the dates.")
        steps = np.diff(clocks)
        steps = steps if 2 * (steps < 0).sum() <= (steps != 0).sum() else -steps
        for wrong in np.flatnonzero(steps < -_DAY // 12)[: int((steps < 0).mean() < 0.1) if len(steps) else 0]:
            raise doubt(int(wrong) + 1, "is hours from the row before, and may be of another day. Add the dates.")
        if len(steps) and (steps < 0).mean() < 0.1:
            elapsed = np.cumsum(np.append(0, steps))
            behind = np.maximum.accumulate(elapsed) - elapsed > max(np.ptp(elapsed) / 4, 10 * _SECOND)
            if behind.mean() > 0.1:
                why = "starts the clock again, and may be of another day. Add the dates, or sort the rows of one day."
                raise doubt(int(behind.argmax()), why)
    return clocks, how


def _split(cells: Any) -> tuple[dict[str, Any], Any]:
    """The fields of `_CELL`, and which cells have a clock time. Those without one are given midnight."""
    cells = cells.cast(pa.string())
    found = pc.extract_regex(cells, _CELL)
    timed = found.is_valid()
    if found.null_count:
        for pattern, replacement in _WITHOUT_COLONS:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
        timed = pc.match_substring_regex(cells, _CELL)
        found = pc.extract_regex(pc.if_else(timed, cells, pc.binary_join_element_wise(cells, "0:00", " ")), _CELL)
    return dict(zip((field.name for field in found.type), found.flatten())), timed.to_numpy(zero_copy_only=False)


def _clock_times(fields: dict[str, Any], halves: Any) -> tuple[Ints, Any]:
    """Nanoseconds from midnight, and which are possible. `halves` holds "a", "p" or "" for each."""
    hour, minute, second = (
        pc.utf8_lpad(fields[name], 2, "0").cast(pa.int64()).to_numpy() for name in ("hour", "minute", "second")
    )
    fraction = pc.utf8_slice_codeunits(pc.utf8_rpad(fields["fraction"], 9, "0"), 0, 9).cast(pa.int64()).to_numpy()
    sound = (hour <= np.where(halves == "", 23 + (minute + second == 0), 12)) & (minute < 60) & (second <= 60)
    hour = np.where(halves == "", hour, hour % 12 + 12 * (halves == "p"))
    return ((hour * 60 + minute) * 60 + second) * _SECOND + fraction, sound


def _setting(before: str, after: str) -> Setting | None:
    if len(before) + len(after) > 100 or not (rest := _AFTER.fullmatch(after)):
        return None
    tokens = [token for token in re.findall(r"[0-9]+|[^\W0-9_]+", before.lower()) if token not in _FILLERS]
    figures = [token for token in tokens if token.isdecimal()] + ([rest["year"]] if rest["year"] else [])
    months = [_MONTH_OF.get(token) for token in tokens if not token.isdecimal()]
    readings: dict[str, tuple[Any, Any, Any]] = {}
    if len(months) == 1 and months[0] and len(figures) in (1, 2):
        # Without a year, take a leap year, in which every day exists.
        day, year = [*figures, "2000"][:2][:: -1 if len(figures[0]) == 4 else 1]
        readings = dict.fromkeys(ORDERS, (year, months[0], day))
    elif not months and len(figures) == 1 and len(compact := figures[0]) == 8:
        readings = dict.fromkeys(ORDERS, (compact[:4], compact[4:6], compact[6:]))
    elif not months and len(figures) == 3:
        first, second, third = figures
        readings = {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": (first, second, third)}
        if len(first) == 4:
            readings = dict.fromkeys(ORDERS, readings["ymd"])
    dates = {order: date for order, reading in readings.items() if (date := _date(*reading))}
    if not dates and (tokens or figures or before.strip(" [T")):
        return None
    offset = (int(rest["hours"] or 0) * 60 + int(rest["minutes"] or 0)) * (60 if rest["sign"] == "+" else -60)
    zone = _FIXED if rest["sign"] or rest["utc"] else (rest["zone"] or "").upper()
    return Setting(dates, not months or len(figures) == 2, (rest["half"] or "").lower(), offset, zone)


def _date(year: str, month: Any, day: str) -> datetime.date | None:
    full = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 70 else 1900)
    try:
        return datetime.date(full, int(month), int(day)) if 1900 <= full < 2200 else None
    except (ValueError, OverflowError):
        return None


def _require_alike(settings: list[Setting], doubt: Doubt) -> None:
    first = settings[0]
    for code, setting in enumerate(settings):
        if (bool(setting.dates), setting.has_year) != (bool(first.dates), first.has_year):
            raise doubt(code, "is not as complete a date as the first row, or more so. Give every row a full date.")
        if setting.zone != first.zone:
            raise doubt(
                code,
                f"has {setting.zone or 'no time zone'}, but the first row has {first.zone or 'no time zone'}. "
                "Give every row an offset, such as +01:00.",
            )
    if not first.has_year and {1, 12} <= {setting.dates["ymd"].month for setting in settings}:
        raise doubt(0, "has no year, and the rows run from one year into the next. Add the years.")


def _days(settings: list[Setting], doubt: Doubt, order: str | None, flag: str) -> tuple[list[int], str]:
    """The day of each setting, in the one order that suits them all."""
    if not settings[0].dates:
        return [0] * len(settings), CLOCK
    possible = [order] if order else list(ORDERS)
    for code, setting in enumerate(settings):
        if not (remaining := [each for each in possible if each in setting.dates]):
            basis = f"that {flag} gives" if order else "of the rows before"
            raise doubt(code, f"is no date in the order {basis} ({' or '.join(possible)}).")
        possible = remaining
    if "ymd" in possible and len(possible) == 2 and len({setting.dates["ymd"] for setting in settings}) == 1:
        possible.remove("ymd")  # all on one day, as in 31/05/24: which one makes no difference to any gap
    for code, setting in enumerate(settings):
        if len({setting.dates[each] for each in possible}) > 1:
            options = " or ".join(f"{setting.dates[each]:%d %B %Y} ({flag} {each})" for each in possible)
            raise doubt(code, f"could be {options}. Say which.")
    names = {"dmy": "dates, day first", "mdy": "dates, month first", "ymd": "dates, year first"}
    epoch = datetime.date(1970, 1, 1)
    days = [(setting.dates[possible[0]] - epoch).days for setting in settings]
    return days, names[possible[0]] if len(possible) == 1 else "dates"
