"""Recorded arrival times."""

import datetime
import math
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq.errors import ParameterError
from fastq_kernels.arrays import Floats


def sorted_seconds(times: Any) -> Floats:
    """The times as rising floats, never the caller's own array if it had to change. Datetimes count from the first.

    So do whole numbers, and floats far from 0: see `since_first`.
    """
    times = check.unmasked(times)
    zoned = getattr(getattr(times, "dtype", None), "tz", None) is not None
    try:
        array = np.asarray(times, "datetime64[ns]" if zoned else None)
    except (TypeError, ValueError):
        raise ParameterError(f"times must be a flat list of numbers or datetimes, not {check.shown(times)}.") from None
    if array.ndim != 1 or array.size == 0:
        raise ParameterError(f"times must be a flat list with at least one time, not {check.shown(times)}.")
    if array.dtype == object and isinstance(array[0], datetime.date | datetime.timedelta):
        array = _from_objects(array)
    if array.dtype.kind in "mM":
        if (missing := np.isnat(array)).any():
            raise ParameterError(f"times[{missing.argmax()}] is missing (NaT). Drop it or fill it in.")
        array = (array - array.min()) / np.timedelta64(1, "s")
    elif array.dtype.kind in "SU" or (array.dtype == object and isinstance(array[0], str)):
        raise ParameterError("times holds text. Convert it first, with pandas.to_datetime or float.")
    elif array.dtype.kind in "iu" or (array.dtype == object and all(type(time) is int for time in array)):
        array = check.reals("times", since_first(array, array.min()))
    elif array.dtype != np.float64:
        single = array.dtype == np.float32
        array = check.reals("times", array)
        array = _as_written(array, 2.0**-24 * float(np.abs(array).max())) if single else array
    seconds = np.require(array, np.float64, ["C", "A", "W"])
    if not (seconds[1:] >= seconds[:-1]).all():  # a NaN fails this too, and is sorted to the end
        seconds = np.sort(seconds)
    if not (math.isfinite(seconds[0]) and math.isfinite(seconds[-1])):
        place = int(np.isfinite(array).argmin())
        raise ParameterError(f"times must be finite, but times[{place}] is {array[place]}.")
    return since_first(seconds, seconds[0]) if abs(seconds[0]) / 4 > seconds[-1] / 2 - seconds[0] / 2 else seconds


def since_first(times: Any, first: Any) -> Any:
    """The time elapsed, with the digits that the times were written with.

    Whole numbers are subtracted before they become floats. Floats near 1.7e9 are off by up to 1e-7, which would
    decide ties among the much smaller differences.
    """
    elapsed = times - first
    if elapsed.dtype.kind == "f":
        return _as_written(elapsed, float(np.spacing(abs(first) + elapsed.max())))
    return elapsed.view(f"u{elapsed.itemsize}") if elapsed.dtype.kind == "i" else elapsed  # it may have wrapped round


def _as_written(values: Floats, rounding: float) -> Floats:
    """The decimals that the values stand for, if they all lie within `rounding` of ones that it cannot confuse."""
    if not 1e-20 < rounding < 1e20:
        return values
    decimals = np.round(values, -math.ceil(math.log10(4 * rounding)))
    return decimals if (np.abs(decimals - values) <= 1.01 * rounding).all() else values


def _from_objects(moments: Any) -> Any:
    import pandas as pd

    try:
        if isinstance(moments[0], datetime.timedelta):
            return pd.to_timedelta(moments).to_numpy()
        if len({getattr(moment, "tzinfo", None) is None for moment in moments if moment is not pd.NaT}) > 1:
            raise ValueError("only some have a time zone")
        return pd.to_datetime(moments, utc=True).tz_localize(None).to_numpy()
    except (TypeError, ValueError, OverflowError) as error:
        raise ParameterError(f"times must all be datetimes of one kind: {error}.") from None
