"""The threshold and timeout rule, in continuous time, on recorded arrivals."""

import datetime
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from fastq import _checks as check
from fastq._value import lazy
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import AtomicCount, AtomicDuration
from fastq.errors import ParameterError, TooLargeError
from fastq.laws import as_duration
from fastq.models.threshold import arguments
from fastq.simulation.view import checked_seed, generators
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.replay import BUSY, FREE, STARVED, replay_batches

MOST_SIZES = 1_000_000
"""The most batch sizes that a service function is called for."""

_CUSTOMERS_PER_CALL = 2**23
_DRAWS_HELD = 2**22


def replay(
    times: Any, service: Any, capacity: int, threshold: int = 1, timeout: float | None = None, seed: Any = None
) -> "Replay":
    """Run a batch server on recorded arrival `times`: numbers in any order, or datetimes, taken as seconds.

    A free server starts when `threshold` are waiting or the oldest has waited `timeout`, and takes up to `capacity`.
    `service` is a duration, or a function from batch size to one; random ones are drawn from `seed`, once a batch.

    >>> run = fq.replay([0, 1, 2, 10], service=3, capacity=4, threshold=3, timeout=5)
    >>> print(run.waiting_time().mean(), run.sojourn_time().ppf(0.99), run.batch_size().mean())
    2.0 8.0 2.0
    """
    capacity, threshold = arguments.capacity_and_threshold(capacity, threshold)
    never = timeout is None or (isinstance(timeout, numbers.Real) and timeout == math.inf)
    timeout = math.inf if never else check.number("timeout", timeout, 0)
    seed = checked_seed(seed)
    replayer = Replayer(sorted_seconds(times), service, capacity)
    sojourns, waits = np.empty(len(replayer.times)), np.empty(len(replayer.times))
    return Replay(waits, sojourns, replayer.run(capacity, threshold, timeout, seed, sojourns, waits), seed)


class Totals(NamedTuple):
    busy_time: float
    span: float
    """From the first arrival to the last departure."""
    batches: Ints
    """The number of batches of each size."""

    @property
    def busy_fraction(self) -> float:
        return min(self.busy_time / self.span, 1.0) if self.span else 0.0


class Replayer:
    """Sorted times and a service, checked once, for any number of runs. Runs may go on several threads at once."""

    def __init__(self, times: Floats, service: Any, largest_capacity: int) -> None:
        self.times = times
        sizes = min(largest_capacity, max(len(times), 1024))
        if sizes > MOST_SIZES and arguments.depends_on_size(service):
            raise TooLargeError(f"With a service function, capacity is limited to {MOST_SIZES:,}.")
        self._laws, self._law_of = arguments.laws_by_size(service, range(1, sizes + 1), as_duration)
        random = np.array([law.low < law.high for law in self._laws])
        self._depth = min(len(times), max(_DRAWS_HELD // len(random), 8), 2**14) if random.any() else 1
        self._used = np.where(random, self._depth, -1)
        self._lows = np.array([float(law.low) for law in self._laws])

    def run(
        self, capacity: int, threshold: int, timeout: float, seed: int, sojourns: Floats, waits: Floats | None = None
    ) -> Totals:
        """Fill `sojourns`, and `waits` if given, in the order of the times. No timeout is `math.inf`."""
        times, count = self.times, len(self.times)
        capacity, threshold, timeout = min(capacity, count), min(threshold, count + 1), float(timeout)
        draws, used = np.empty((len(self._laws), self._depth)), self._used.copy()
        draws[:, 0] = self._lows
        clock, batches = np.array([-math.inf, 0.0, -1.0]), np.zeros(capacity + 1, np.int64)
        waits = np.empty(0) if waits is None else waits
        rng = generators(seed, 1, "replay")[0] if used.max() >= 0 else None
        served = 0
        while served < count:
            stop = min(served + _CUSTOMERS_PER_CALL, count)
            served = replay_batches(
                times,
                served,
                stop,
                capacity,
                threshold,
                timeout,
                self._law_of,
                draws,
                used,
                clock,
                sojourns,
                waits,
                batches,
            )
            if rng is not None and (law := int(clock[STARVED])) >= 0:
                draws[law], used[law] = self._laws[law].sample(rng, self._depth), 0
        if not math.isfinite(span := float(clock[FREE]) - float(times[0])):
            raise ParameterError("times, service and timeout add up to more than a float can hold. Use a larger unit.")
        return Totals(float(clock[BUSY]), span, batches)


class Replay:
    """What `replay` saw. Its measures are the samples' own laws: nothing is discarded, and no quantile interpolated.

    >>> fq.replay([0, 0, 4], service=2, capacity=2)
    <Replay: 3 customers in 2 batches, busy 66.7% of the time>
    """

    def __init__(self, waits: Floats, sojourns: Floats, totals: Totals, seed: int) -> None:
        self._waits, self._sojourns, self._totals, self._seed = _Samples(waits), _Samples(sojourns), totals, seed

    @property
    def busy_fraction(self) -> float:
        """The share of the time from the first arrival to the last departure that the server was busy."""
        return self._totals.busy_fraction

    @property
    def seed(self) -> int:
        """The seed that repeats this run, even if none was given."""
        return self._seed

    def waiting_time(self) -> ContinuousDistribution:
        """From a customer's arrival to the start of its batch."""
        return self._waits

    def sojourn_time(self) -> ContinuousDistribution:
        """From a customer's arrival to the end of its batch."""
        return self._sojourns

    def batch_size(self) -> CountDistribution:
        """The size of a batch, each batch counting once."""
        sizes = np.flatnonzero(self._totals.batches)
        return AtomicCount(sizes.astype(float), self._totals.batches[sizes].astype(float))

    def __repr__(self) -> str:
        batches = self._totals.batches
        customers, busy = int(batches @ np.arange(len(batches))), self.busy_fraction
        return f"<Replay: {customers:,} customers in {batches.sum():,} batches, busy {busy:.1%} of the time>"


class _Samples(AtomicDuration):
    """Sorting costs more than the replay, so it waits until something other than the mean is asked for."""

    def __init__(self, samples: Floats) -> None:
        self._samples = samples

    @lazy
    def _sorted(self) -> AtomicDuration:
        values, repeats = np.unique(self._samples, return_counts=True)
        return AtomicDuration(values, repeats.astype(float))

    def __getattr__(self, name: str) -> Any:
        if name not in ("_values", "_centres", "_below", "_above", "_chances", "_total"):
            raise AttributeError(name)
        return getattr(self._sorted, name)

    @lazy
    def _low(self) -> float:
        return self._sorted._low

    @lazy
    def _high(self) -> float:
        return self._sorted._high

    def _moment(self, n: int) -> float:
        return float(self._samples.mean()) if n == 1 else super()._moment(n)


def sorted_seconds(times: Any) -> Floats:
    """The times as rising floats, never the caller's own array if it had to change. Datetimes count from the first."""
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
    elif array.dtype != np.float64:
        array = check.reals("times", array)
    seconds = np.require(array, np.float64, ["C", "A", "W"])
    if not (seconds[1:] >= seconds[:-1]).all():  # a NaN fails this too, and is sorted to the end
        seconds = np.sort(seconds)
    if not (math.isfinite(seconds[0]) and math.isfinite(seconds[-1])):
        place = int(np.isfinite(array).argmin())
        raise ParameterError(f"times must be finite, but times[{place}] is {array[place]}.")
    return seconds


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
