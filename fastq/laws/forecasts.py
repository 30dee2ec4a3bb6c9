"""A forecast as planners hold it, a count for each interval, read as a rate in steps."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from fastq import _checks as check
from fastq.errors import ParameterError
from fastq_kernels.arrays import Floats

_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600}
_CLOCK = re.compile(r"\s*(\d{1,2})(?:[:h](\d\d)(?::(\d\d))?)?\s*(?:([ap])\.?m\.?)?\s*(?:[-\u2013].*)?", re.IGNORECASE)
"""Such as 8:30, 08:30:00, 8:30 PM or 8 am, perhaps with the interval's end after a dash."""
_SAME = 1e-9
"""Lengths of intervals that differ by this share are equal."""


def steps_of(counts: Any, every: float | None, unit: str) -> tuple[Floats, Floats]:
    """The times and the rates."""
    if not (isinstance(counts, pd.Series) and len(counts)):
        raise ParameterError(
            "counts must be one pandas column, with the start of each interval as its index, such as "
            f"table.set_index('time')['calls']. It is {check.shown(counts)}."
        )
    if counts.isna().any():
        raise ParameterError(
            f"counts has no number at {counts.index[counts.isna()][0]}. If nobody comes then, give counts.fillna(0)."
        )
    tasks = check.vector("counts", counts.to_numpy(), 0)
    if isinstance(counts.index, pd.RangeIndex) and counts.index.step == 1:
        raise ParameterError("counts is indexed by row numbers. Index it by the starts of its intervals: set_index().")
    starts = _starts(counts.index, _SECONDS[check.choice("unit", unit, tuple(_SECONDS))])
    order = np.argsort(starts, kind="stable")
    starts, tasks, gaps = starts[order], tasks[order], np.diff(starts[order])
    for twice in counts.index[order[1:][gaps == 0]][:1]:
        raise ParameterError(f"counts lists {twice} twice. Give dates too, or average: groupby(level=0).mean().")
    if every is None and not (len(gaps) and np.ptp(gaps) <= _SAME * gaps.min()):
        raise ParameterError(
            "The starts in counts do not show how long an interval is. Give every, if they are all of one length and "
            "those left out have no tasks. For unequal ones, write Piecewise(starts, counts / lengths)."
        )
    length = float(gaps.mean()) if every is None else check.positive("every", every)
    if (gaps < length * (1 - _SAME)).any():
        raise ParameterError(f"every={length:g} is longer than the {gaps.min():g} {unit} between two starts in counts.")
    lulls = np.flatnonzero(np.append(gaps > length * (1 + _SAME), True))
    return np.insert(starts, lulls + 1, starts[lulls] + length), np.insert(tasks / length, lulls + 1, 0.0)


def _starts(index: pd.Index, seconds: int) -> Floats:
    """Plain numbers are in the user's unit already."""
    if isinstance(index, pd.IntervalIndex):
        index = index.left
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.hasnans:
        raise ParameterError("counts has a row with no time. Drop it: counts[counts.index.notna()].")
    if pd.api.types.is_numeric_dtype(index):
        return check.vector("The index of counts", index.to_numpy())
    if isinstance(index, pd.DatetimeIndex):
        index = index - index.min().normalize()
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index.total_seconds()) / seconds
    return np.array([_time_of_day(label) for label in index]) / seconds


def _time_of_day(label: Any) -> float:
    if isinstance(label, datetime.time):
        return 3600 * label.hour + 60 * label.minute + label.second + label.microsecond / 1e6
    if isinstance(label, str) and (found := _CLOCK.fullmatch(label)) and (found[2] or found[4]):
        hour, minute, second = (int(part or 0) for part in found.groups()[:3])
        late_half = not found[4] and re.search(
            r"[ap]\.?m", label, re.IGNORECASE
        )  # 11:30-12:00 PM starts in the morning
        if minute < 60 and second < 60 and not late_half and (1 <= hour <= 12 or not found[4]):
            hour = hour % 12 + 12 * (found[4].lower() == "p") if found[4] else hour
            return 3600 * hour + 60 * minute + second
    raise ParameterError(
        f"counts has the label {check.shown(label)}, which is no time of day such as '08:30' or '8:30 PM'. Drop the "
        "row if it is a total. For dates, convert the index with pandas.to_datetime."
    )
