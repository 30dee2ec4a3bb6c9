"""Recorded arrival times."""

import datetime
import math
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq._value import lazy
from fastq.errors import ParameterError, warn_user
from fastq_kernels.arrays import Floats, Ints

_FEWEST_JUDGED, _MOST_JUDGED = 20, 100_000


class Recorded:
    """Arrival times, and where each stood among the `entries` that the user gave.

    `seconds` rise, and count from `origin`. `labels` is the index of a pandas Series.
    """

    def __init__(self, seconds: Floats, origin: Any, entries: int, labels: Any, places: Ints | None = None) -> None:
        self.seconds, self.origin, self.entries, self.labels = seconds, origin, entries, labels
        self._places = places
        self._unsorted: Floats | None = None

    @lazy
    def places(self) -> Ints | slice:
        """The entry of each of the `seconds`. Equal times keep their order."""
        if self._unsorted is None:
            return slice(None) if self._places is None else self._places
        order = np.argsort(self._unsorted, kind="stable")
        return order if self._places is None else self._places[order]

    def pick(self, name: str, values: Any) -> Any:
        """Of an array with a value for each entry, those that go with the `seconds`."""
        if values.shape != (self.entries,):
            raise ParameterError(
                f"{name} must be a flat list with one value for each of the {self.entries:,} times, but its shape "
                f"is {values.shape}."
            )
        return values[self.places]


def recorded(times: Any) -> Recorded:
    """Datetimes count from the first. So do whole numbers, and floats far from 0: see `since_first`."""
    places = np.flatnonzero(~times.mask) if check.is_masked(times) else None
    labels, given, origin = times.index if hasattr(times, "iloc") else None, times, 0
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
    if dated := array.dtype.kind in "mM":
        if (missing := np.isnat(array)).any():
            raise ParameterError(f"times[{missing.argmax()}] is missing (NaT). Drop it or fill it in.")
        array = (array - array.min()) / np.timedelta64(1, "s")
    elif array.dtype.kind in "SU" or (array.dtype == object and isinstance(array[0], str)):
        raise ParameterError("times holds text. Convert it first, with pandas.to_datetime or float.")
    elif array.dtype.kind in "iu" or (array.dtype == object and all(type(time) is int for time in array)):
        array = check.reals("times", since_first(array, origin := array.min()))
    elif array.dtype != np.float64:
        single = array.dtype == np.float32
        array = check.reals("times", array)
        array = _as_written(array, 2.0**-24 * float(np.abs(array).max())) if single else array
    seconds = np.require(array, np.float64, ["C", "A", "W"])
    unsorted = None
    if not (seconds[1:] >= seconds[:-1]).all():  # a NaN fails this too, and is sorted to the end
        unsorted, seconds = seconds.copy(), np.sort(seconds)
    if not (math.isfinite(seconds[0]) and math.isfinite(seconds[-1])):
        place = int(np.isfinite(array).argmin())
        raise ParameterError(f"times must be finite, but times[{place}] is {array[place]}.")
    if unsorted is not None and not dated and 0 <= origin <= float(seconds[-1]) and look_like_gaps(unsorted):
        warn_user(
            "times look like the gaps between arrivals: they are in no order, and most are far below the largest. "
            "They were taken for times, and sorted. If they are gaps, give numpy.cumsum(times); if not, sort them."
        )
    if abs(seconds[0]) / 4 > seconds[-1] / 2 - seconds[0] / 2:
        seconds, origin = since_first(seconds, seconds[0]), seconds[0]
    elif unsorted is None:
        seconds = seconds.copy()  # the caller may change the array while a result still reads it
    result = Recorded(seconds, origin, len(given), labels, places)
    result._unsorted = unsorted
    return result


def look_like_gaps(values: Any) -> bool:
    """Whether numbers are in no order, are not far from 0, and thin out towards the largest.

    Times that were shuffled are in no order either, but each tenth of them covers about a tenth of their span.
    """
    if values.min() < 0 or not in_no_order(values):
        return False
    least, low, high, most = np.quantile(np.asarray(values[:_MOST_JUDGED], float), [0, 0.1, 0.9, 1])
    span = most - least
    return bool(least / 10 <= span and (most - high > span / 3 or (len(values) >= 100 and high - low < 0.55 * span)))


def in_no_order(values: Any) -> bool:
    """Whether each number is about as far from the one before as from any other. It takes a few to tell."""
    values = np.asarray(values[:_MOST_JUDGED], float) / (4 * _MOST_JUDGED)  # so that no sum overflows
    steps = np.diff(values)
    if len(values) < _FEWEST_JUDGED or min((steps < 0).sum(), (steps > 0).sum()) <= 0.3 * (steps != 0).sum():
        return False
    return bool(np.abs(steps).mean() > 0.3 * np.abs(values - np.median(values)).mean())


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
