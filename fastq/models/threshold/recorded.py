"""The threshold and timeout rule, in continuous time, on recorded arrivals."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._measures import Measured, accepts_rng
from fastq._types import DurationBySize, Seed, TimesLike
from fastq._value import lazy
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import AtomicCount, AtomicDuration
from fastq.errors import ParameterError, TooLargeError
from fastq.laws import as_duration, by_size
from fastq.laws.times import sorted_seconds
from fastq.simulation.seeds import checked_seed, generators
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation.replay import BUSY, FREE, STARVED, TIE, replay_batches
from fastq_kernels.simulation.replay_pool import replay_pool

TIMERS = ("oldest", "pickup", "window")

MOST_SIZES = 1_000_000
"""The most batch sizes that a service function is called for."""

_TASKS_PER_CALL = 2**23
_DRAWS_HELD = 2**22


@accepts_rng
def replay(
    times: TimesLike,
    service: DurationBySize,
    capacity: int,
    threshold: int = by_size.DEFAULT_THRESHOLD,
    timeout: float | None = None,
    seed: Seed = None,
    *,
    servers: int = 1,
    buffer: int | None = None,
    timer: str = "oldest",
) -> "Replay":
    """Run a batch server on recorded arrival `times`: numbers in any order, or datetimes, taken as seconds.

    A free server starts when `threshold` are waiting or the oldest has waited `timeout`, and takes up to `capacity`.
    `service` is a duration, or a function from batch size to one; random ones are drawn from `seed`, once a batch.

    The `servers` share one line, and the one that has been free longest takes the next batch. Tasks that would make
    more than `buffer` wait are lost. `timer` says when the timeout starts to run: at the arrival of the "oldest"; at
    "pickup", which is that or when the server became free, whichever is later; or when the server became free, and
    again whenever such a "window" closes empty.

    >>> run = fq.replay([0, 1, 2, 10], service=3, capacity=4, threshold=3, timeout=5)
    >>> print(run.waiting_time().mean(), run.sojourn_time().ppf(0.99), run.batch_size().mean())
    2.0 8.0 2.0
    """
    check.require_plain("timeout", timeout)
    timeout = math.inf if by_size.is_unlimited(timeout) else check.number("timeout", timeout, 0)
    by_size.warn_of_idle_timeout(threshold, timeout)
    capacity, threshold = by_size.capacity_and_threshold(capacity, threshold)
    pool = Pool(
        check.integer("servers", servers, 1, 2**53),
        None if by_size.is_unlimited(buffer) else check.integer("buffer", buffer, 0, 2**53),
        check.choice("timer", timer, TIMERS),
    )
    by_size.require_room(pool.buffer, threshold, timeout)
    seed = checked_seed(seed)
    replayer = Replayer(sorted_seconds(times), service, capacity, pool)
    sojourns, waits = np.empty(len(replayer.times)), np.empty(len(replayer.times))
    totals = replayer.run(capacity, threshold, timeout, seed, sojourns, waits)
    if totals.lost:
        waits, sojourns = waits[sojourns < math.inf], sojourns[sojourns < math.inf]
    return Replay(waits, sojourns, totals, seed, replayer.blur(totals.span))


class Pool(NamedTuple):
    """The servers and their line."""

    servers: int = 1
    buffer: int | None = None
    timer: str = "oldest"


ONE_SERVER = Pool()


class Totals(NamedTuple):
    busy_time: float
    span: float
    """From the first arrival to the last departure."""
    batches: Ints
    """The number of batches of each size."""
    servers: int = 1
    lost: int = 0

    @property
    def busy_fraction(self) -> float:
        return min(self.busy_time / self.span / self.servers, 1.0) if self.span else 0.0


class Replayer:
    """Sorted times and a service, checked once, for any number of runs. Runs may go on several threads at once."""

    def __init__(self, times: Floats, service: DurationBySize, largest_capacity: int, pool: Pool) -> None:
        self.times, self._pool = times, pool
        sizes = min(largest_capacity, max(len(times), 1024))
        if sizes > MOST_SIZES and by_size.depends_on_size(service):
            raise TooLargeError(f"With a service function, capacity is limited to {MOST_SIZES:,}.")
        self._laws, self._law_of = by_size.laws_by_size(service, range(1, sizes + 1), as_duration)
        random = np.array([law.low < law.high for law in self._laws])
        self._depth = min(len(times), max(_DRAWS_HELD // len(random), 8), 2**14) if random.any() else 1
        self._used = np.where(random, self._depth, -1)
        self._lows = np.array([float(law.low) for law in self._laws])

    def blur(self, span: float) -> float:
        """How far rounding may have moved a latency, in a run that lasted `span`."""
        return 2 * TIE * (abs(float(self.times[0])) + span)

    def run(
        self, capacity: int, threshold: int, timeout: float, seed: int, sojourns: Floats, waits: Floats | None = None
    ) -> Totals:
        """Fill `sojourns`, and `waits` if given, in the order of the times. No timeout is `math.inf`.

        So is the sojourn of a task that is lost.
        """
        times, count = self.times, len(self.times)
        capacity, threshold, timeout = min(capacity, count), min(threshold, count + 1), float(timeout)
        draws, used = np.empty((len(self._laws), self._depth)), self._used.copy()
        draws[:, 0] = self._lows
        clock, batches = np.array([-math.inf, 0.0, -1.0, 0.0, 0.0, 0.0, 0.0]), np.zeros(capacity + 1, np.int64)
        waits = np.empty(0) if waits is None else waits
        rng = generators(seed, 1, "replay")[0] if used.max() >= 0 else None
        servers, buffer, timer = self._pool
        shared = (capacity, threshold, timeout, self._law_of, draws, used, clock, sojourns, waits, batches)
        frees, carries = np.full(min(servers, count), times[0]), np.zeros(min(servers, count))
        room, served = count if buffer is None else buffer, 0
        while served < count:
            stop = min(served + _TASKS_PER_CALL, count)
            if self._pool == ONE_SERVER:
                served = replay_batches(times, served, stop, *shared)
            else:
                served = replay_pool(times, served, stop, *shared, room, TIMERS.index(timer), frees, carries)
            if rng is not None and (law := int(clock[STARVED])) >= 0:
                draws[law], used[law] = self._laws[law].sample(rng, self._depth), 0
        if not math.isfinite(span := float(clock[FREE]) - float(times[0])):
            raise ParameterError("times, service and timeout add up to more than a float can hold. Use a larger unit.")
        lost = 0 if buffer is None else count - int(batches @ np.arange(capacity + 1))
        return Totals(float(clock[BUSY]), span, batches, servers, lost)


class Replay(Measured):
    """What `replay` saw. Its measures are the samples' own laws: nothing is discarded, and no quantile interpolated.

    >>> fq.replay([0, 0, 4], service=2, capacity=2)
    <Replay: 3 tasks in 2 batches, busy 66.7% of the time>
    """

    def __init__(self, waits: Floats, sojourns: Floats, totals: Totals, seed: int, blur: float = 0.0) -> None:
        self._waits, self._sojourns = _Samples(waits, blur), _Samples(sojourns, blur)
        self._totals, self._seed = totals, seed

    @property
    def busy_fraction(self) -> float:
        """The share of the time from the first arrival to the last departure that a server was busy, on average."""
        return self._totals.busy_fraction

    @property
    def seed(self) -> int:
        """The seed that repeats this run, even if none was given."""
        return self._seed

    def waiting_time(self) -> ContinuousDistribution:
        """From a task's arrival to the start of its batch."""
        return self._waits

    def sojourn_time(self) -> ContinuousDistribution:
        """From a task's arrival to the end of its batch."""
        return self._sojourns

    def blocking_probability(self) -> float:
        """The share of the tasks that were lost. The other measures leave them out."""
        return self._totals.lost / (self._totals.lost + len(self._waits._samples))

    def batch_size(self) -> CountDistribution:
        """The size of a batch, each batch counting once."""
        sizes = np.flatnonzero(self._totals.batches)
        return AtomicCount(sizes.astype(float), self._totals.batches[sizes].astype(float))

    def __repr__(self) -> str:
        batches = self._totals.batches
        tasks, busy = int(batches @ np.arange(len(batches))), self.busy_fraction
        lost = f", {self._totals.lost:,} lost" * (self._totals.lost > 0)
        return f"<Replay: {tasks:,} tasks in {batches.sum():,} batches{lost}, busy {busy:.1%} of the time>"


class _Samples(AtomicDuration):
    """Sorting costs more than the replay, so it waits until something other than the mean is asked for."""

    _blur = 0.0

    def __init__(self, samples: Floats, blur: float) -> None:
        """Samples are differences of the clock's readings, so those within `blur` of a point are at it."""
        self._samples, self._blur = samples, blur

    def _probability(self, formula: Callable[[Floats], Floats], x: ArrayLike, below: float) -> Any:
        points = check.reals("x", x)
        return super()._probability(formula, np.where(points >= 0, points + self._blur, points), below)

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
