"""The unit of times that are written as plain numbers."""

import re
from typing import Any, NamedTuple

import numpy as np

from fastq.errors import ParameterError
from fastq.tables.dates import Doubt


class Unit(NamedTuple):
    flag: str
    name: str
    per_second: float
    spellings: str


UNITS = (
    Unit("s", "seconds", 1.0, "s|secs?|seconds?"),
    Unit("ms", "milliseconds", 1e3, "ms|msecs?|millis?|milliseconds?"),
    Unit("us", "microseconds", 1e6, "[uµμ]s|usecs?|micros?|microseconds?"),
    Unit("ns", "nanoseconds", 1e9, "ns|nsecs?|nanos?|nanoseconds?"),
    Unit("min", "minutes", 1 / 60, "mins?|minutes?"),
    Unit("h", "hours", 1 / 3600, "h|hours?"),
    Unit("d", "days", 1 / 86_400, "d|days?"),
)
SECOND = UNITS[0]

_EPOCH = 6e8, 4.2e9  # the years 1989 to 2103
_SPREADSHEET_DAYS = 36_526, 55_000  # the years 2000 to 2050
_FLAGS = "--unit s, ms, us or ns"


def words_of(name: str) -> list[str]:
    """The words of requestTime, request_time or "Time (ms)"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def unit_called(text: str) -> Unit | None:
    return next((unit for unit in UNITS if re.fullmatch(unit.spellings, text.strip().lower())), None)


def unit_in(name: str) -> Unit | None:
    """The unit that a column's name gives. Beside another unit, as in ms_min, "min" is the least."""
    words = words_of(name)
    words.sort(key=lambda word: word != "min")
    return next(filter(None, map(unit_called, reversed(words))), None)


def checked_unit(text: str | None, flag: str = "--unit") -> Unit | None:
    if text is not None and not unit_called(text):
        raise ParameterError(f"{flag} must be one of {', '.join(unit.flag for unit in UNITS)}, not {text!r}.")
    return None if text is None else unit_called(text)


def epoch_unit(value: float) -> Unit | None:
    """The unit in which this is a Unix time of our era."""
    return next((unit for unit in UNITS[:4] if _EPOCH[0] <= value / unit.per_second <= _EPOCH[1]), None)


def evident_unit(name: str, values: Any, doubt: Doubt) -> tuple[Unit, str]:
    """The unit that the size of the numbers or the column's name shows, else seconds; and what to tell the user."""
    least, most = float(values.min()), float(values.max())
    named = unit_in(name)
    epoch = epoch_unit(least)
    if epoch and epoch == epoch_unit(most):
        if named and named != epoch:
            raise doubt(0, f"looks like a Unix time in {epoch.name}, but the name says {named.name}. Give {_FLAGS}.")
        return epoch, f"Unix times in {epoch.name}"
    usual = epoch_unit(float(np.median(values[:: max(len(values) // 1000, 1)])))
    if usual and named in (None, usual):
        odd = int(values.argmax() if epoch == usual else values.argmin())
        raise doubt(
            odd, f"is no Unix time in {usual.name}, as most of the others seem to be. Mend it, or give {_FLAGS}."
        )
    if named:
        return named, f"{named.name}, as its name says"
    if max(most, -least) > _EPOCH[0]:
        raise doubt(int(np.abs(values).argmax()), f"is too large for seconds, and no Unix time. Give {_FLAGS}.")
    if _SPREADSHEET_DAYS[0] < least < most < min(least + 32, _SPREADSHEET_DAYS[1]) and values.dtype.kind == "f":
        raise doubt(0, "could be seconds, or a spreadsheet's date in days. Give --unit s or --unit d.")
    return SECOND, "seconds (--unit changes that)"
