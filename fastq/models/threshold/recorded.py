"""The threshold and timeout rule, in continuous time, on recorded arrivals."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._measures import Measured, accepts_rng
from fastq._types import DurationBySize, Seed, TimesLike
from fastq._value import lazy
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import AtomicCount, AtomicDuration
from fastq.errors import ParameterError
from fastq.laws import by_size
from fastq.laws.times import Recorded, recorded
from fastq.models.threshold.replayer import TIMERS, TRITON, Own, Pool, Replayer, Totals
from fastq.simulation.seeds import checked_seed
from fastq_kernels.arrays import Floats, Ints, Words

if TYPE_CHECKING:
    import pandas as pd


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
    serial: ArrayLike | None = None,
    parallel: ArrayLike | None = None,
    priorities: ArrayLike | None = None,
) -> "Replay":
    """Run a batch server on recorded arrival `times`: numbers in any order, or datetimes, taken as seconds.

    A free server starts when `threshold` are waiting or the oldest has waited `timeout`, and takes up to `capacity`.
    `service` is a duration, or a function from batch size to one; random ones are drawn from `seed`, once a batch.

    The `servers` share one line, and the one that has been free longest takes the next batch. Tasks that would make
    more than `buffer` wait are lost. `timer` says when the timeout starts to run: at the arrival of the "oldest"; at
    "pickup", which is that or when the server became free, whichever is later; or when the server became free, and
    again whenever such a "window" closes empty. "triton" is the rule of Triton's dynamic batcher, in seconds.

    `serial`, `parallel` and `priorities` have a number for each of the `times`. A batch takes `service`, plus the sum
    of its requests' `serial`, plus the largest of their `parallel`. It takes the lowest `priorities` first.

    >>> run = fq.replay([0, 1, 2, 10], service=3, capacity=4, threshold=3, timeout=5)
    >>> print(run.waiting_time().mean(), run.sojourn_time().ppf(0.99), run.batch_size().mean())
    2.0 8.0 2.0
    """
    rule = _rule(capacity, threshold, timeout, servers, buffer, timer)
    arrivals = recorded(times)
    return _stage(arrivals, service, *rule, checked_seed(seed), _own(arrivals, serial, parallel, priorities), 0)


def _rule(
    capacity: Any, threshold: Any, timeout: Any, servers: Any, buffer: Any, timer: Any
) -> tuple[int, int, float, Pool]:
    check.require_plain("timeout", timeout)
    timeout = math.inf if by_size.is_unlimited(timeout) else check.number("timeout", timeout, 0)
    by_size.warn_of_idle_timeout(threshold, timeout)
    capacity, threshold = by_size.capacity_and_threshold(capacity, threshold)
    pool = Pool(
        check.integer("servers", servers, 1, 2**53),
        None if by_size.is_unlimited(buffer) else check.integer("buffer", buffer, 0, 2**53),
        check.choice("timer", timer, (*TIMERS, TRITON)),
    )
    if pool.timer != TRITON:
        by_size.require_room(pool.buffer, threshold, timeout)
    elif threshold > 1 and (threshold < capacity or timeout == math.inf):
        raise ParameterError("timer='triton' needs threshold=capacity with a timeout, or threshold=1 for no delay.")
    elif pool.buffer == 0:
        raise ParameterError("timer='triton' needs a buffer of at least 1. For no limit, leave buffer out.")
    return capacity, threshold, timeout, pool


def _own(arrivals: Recorded, serial: Any, parallel: Any, priorities: Any) -> Own:
    given = {"serial": serial, "parallel": parallel, "priorities": priorities}
    return Own(**{name: _of_each(arrivals, name, values) for name, values in given.items() if values is not None})


def _of_each(arrivals: Recorded, name: str, values: Any) -> Floats:
    """The numbers of the requests that arrive. Those of a request that was lost earlier may be anything."""
    check.require_plain(name, values)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or (array.dtype == object and any(isinstance(x, str) for x in array.flat)):
            raise TypeError
        floats = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ParameterError(f"{name} must hold a number for each time, not {check.shown(values)}.") from None
    floats, low = arrivals.pick(name, floats), -math.inf if name == "priorities" else 0
    least, most = floats.min(), floats.max()
    if not (least >= low and math.isfinite(least) and math.isfinite(most)):
        wrong = np.argmin(np.isfinite(floats) & (floats >= low))
        check.number(f"{name}[{np.arange(arrivals.entries)[arrivals.places][wrong]}]", floats[wrong], low)
    if name == "priorities" and max(most, -least) >= 2**53:  # such as deadlines in nanoseconds, which floats would tie
        return np.unique(arrivals.pick(name, array), return_inverse=True)[1].astype(float)
    # A later stage reads the priorities again, when the caller may have changed the array.
    return (
        floats.copy() if name == "priorities" and array.dtype == float else np.require(floats, float, ["C", "A", "W"])
    )


def _stage(
    arrivals: Recorded,
    service: DurationBySize,
    capacity: int,
    threshold: int,
    timeout: float,
    pool: Pool,
    seed: int,
    own: Own,
    number: int,
) -> "Replay":
    if pool.timer == TRITON and len(own.priorities) and np.ptp(own.priorities):
        raise ParameterError("timer='triton' knows no priorities. Leave them out, or make them all equal.")
    replayer, count = Replayer(arrivals.seconds, service, capacity, pool, own, number), len(arrivals.seconds)
    sojourns, waits, members = np.empty(count), np.empty(count), np.empty(count, np.int32)
    totals = replayer.run(capacity, threshold, timeout, seed, sojourns, waits, members)
    return Replay(arrivals, waits, sojourns, members, own.priorities, totals, seed, replayer.blur(totals.span))


class Replay(Measured):
    """What `replay` saw. Its measures are the samples' own laws: nothing is discarded, and no quantile interpolated.

    >>> fq.replay([0, 0, 4], service=2, capacity=2)
    <Replay: 3 tasks in 2 batches, busy 66.7% of the time>
    """

    _stages: tuple["Replay", ...] = ()

    def __init__(
        self,
        arrivals: Recorded,
        waits: Floats,
        sojourns: Floats,
        members: Words,
        priorities: Floats,
        totals: Totals,
        seed: int,
        blur: float,
    ) -> None:
        """The arrays go with the `arrivals`. A request that is lost has an infinite sojourn."""
        self._served = sojourns < math.inf if totals.lost else slice(None)
        self._waits, self._sojourns = _Samples(waits[self._served], blur), _Samples(sojourns[self._served], blur)
        self._arrivals, self._members, self._priorities = arrivals, members[self._served], priorities
        self._totals, self._seed = totals, seed

    @property
    def busy_fraction(self) -> float:
        """The share of the time from the first arrival to the last departure that a server was busy, on average."""
        return self._of_one_stage("busy_fraction").busy_fraction

    @property
    def seed(self) -> int:
        """The seed that repeats this run, even if none was given."""
        return self._seed

    @property
    def stages(self) -> tuple["Replay", ...]:
        """Each stage's own replay, of the requests that reached it."""
        return self._stages or (self,)

    def waiting_time(self, where: ArrayLike | None = None) -> ContinuousDistribution:
        """From a task's arrival to the start of its batch. `where` is a mask over the requests."""
        return self._among(self._waits, where)

    def sojourn_time(self, where: ArrayLike | None = None) -> ContinuousDistribution:
        """From a task's arrival to the end of its batch. `where` is a mask over the requests."""
        return self._among(self._sojourns, where)

    def blocking_probability(self) -> float:
        """The share of the tasks that were lost. The other measures leave them out."""
        return self._totals.lost / (self._totals.lost + len(self._waits._samples))

    def batch_size(self) -> CountDistribution:
        """The size of a batch, each batch counting once."""
        batches = self._of_one_stage("batch_size()").batches
        sizes = np.flatnonzero(batches)
        return AtomicCount(sizes.astype(float), batches[sizes].astype(float))

    def requests(self) -> "pd.DataFrame":
        """A row for each of the `times`, with its `arrival`, `start`, `departure`, `wait`, `sojourn`, `batch`, `lost`.

        Batches are numbered from 0 as they start. A lost request has only its arrival. After `then`, the `start` and
        the `batch` are those of the last stage.
        """
        import pandas as pd

        arrivals, last = self._arrivals, self.stages[-1]
        origin, served = float(arrivals.origin), last._places[last._served]
        rows = np.sort(self._places)

        def column(values: Any, places: Ints) -> Floats:
            spread = np.full(arrivals.entries, math.nan)
            spread[places] = values
            return spread[rows]

        columns = {
            "arrival": column(arrivals.seconds + origin, self._places),
            "start": column(last._moments(last._waits) + origin, served),
            "departure": column(last._moments(last._sojourns) + origin, served),
            "wait": column(self._waits._samples, self._places[self._served]),
            "sojourn": column(self._sojourns._samples, self._places[self._served]),
            "batch": pd.array(column(last._members, served), "Int64"),
        }
        index = rows if arrivals.labels is None else arrivals.labels[rows]
        return pd.DataFrame(columns | {"lost": np.isnan(columns["wait"])}, index)

    def then(
        self,
        service: DurationBySize,
        capacity: int,
        threshold: int = by_size.DEFAULT_THRESHOLD,
        timeout: float | None = None,
        seed: Seed = None,
        *,
        servers: int = 1,
        buffer: int | None = None,
        timer: str = "oldest",
        serial: ArrayLike | None = None,
        parallel: ArrayLike | None = None,
        priorities: ArrayLike | None = None,
    ) -> "Replay":
        """Feed the departures to another stage, and measure from end to end. The arguments are those of `replay`.

        Arrays are in the order of the first `times`. The `priorities` and the `seed` carry over unless given.

        >>> run = fq.replay([0, 1], service=2, capacity=1).then(service=3, capacity=1)
        >>> run.requests()[["departure", "wait", "sojourn"]].values.tolist()
        [[5.0, 0.0, 5.0], [8.0, 2.0, 7.0]]
        """
        rule, last = _rule(capacity, threshold, timeout, servers, buffer, timer), self.stages[-1]
        arrivals = last._departures()
        if priorities is None and len(last._priorities):
            priorities = np.empty(arrivals.entries)
            priorities[last._places] = last._priorities
        seed, own = last._seed if seed is None else checked_seed(seed), _own(arrivals, serial, parallel, priorities)
        stages = (*self.stages, _stage(arrivals, service, *rule, seed, own, len(self.stages)))

        first, last = stages[0], stages[-1]
        waits, sojourns, through = np.zeros(arrivals.entries), np.zeros(arrivals.entries), last._places[last._served]
        for part in (self, last):
            waits[part._places[part._served]] += part._waits._samples
            sojourns[part._places[part._served]] += part._sojourns._samples
        sojourns[np.bincount(through, minlength=arrivals.entries) == 0] = math.inf
        totals = first._totals._replace(lost=len(first._places) - len(through))
        blur = self._waits._blur + last._waits._blur
        measures = waits[first._places], sojourns[first._places], np.zeros(len(first._places), np.int32)
        whole = Replay(first._arrivals, *measures, first._priorities, totals, first._seed, blur)
        whole._stages = stages
        return whole

    def __repr__(self) -> str:
        tasks, lost = len(self._waits._samples), f", {self._totals.lost:,} lost" if self._totals.lost else ""
        if self._stages:
            return f"<Replay: {tasks:,} tasks through {len(self._stages)} stages{lost}>"
        batches, busy = self._totals.batches.sum(), self.busy_fraction
        return f"<Replay: {tasks:,} tasks in {batches:,} batches{lost}, busy {busy:.1%} of the time>"

    @lazy
    def _places(self) -> Ints:
        return np.arange(self._arrivals.entries)[self._arrivals.places]

    def _of_one_stage(self, measure: str) -> Totals:
        if self._stages:
            raise ParameterError(f"Each stage has its own {measure}. Ask one for it, as in stages[0].{measure}.")
        return self._totals

    def _among(self, law: "_Samples", where: Any) -> "_Samples":
        if where is None:
            return law
        check.require_plain("where", where)
        if (mask := np.asarray(where)).dtype != bool:
            raise ParameterError(f"where must be True or False for each time, not {check.shown(where)}.")
        if not len(samples := law._samples[self._arrivals.pick("where", mask)[self._served]]):
            raise ParameterError("where picks no request that was served, so there is nothing to measure.")
        return _Samples(samples, law._blur)

    def _moments(self, elapsed: "_Samples") -> Floats:
        """That long after each arrival. It is one number for a whole batch, whatever rounding made of each sum."""
        moments = np.full(self._members.max() + 1, -math.inf)
        np.maximum.at(moments, self._members, self._arrivals.seconds[self._served] + elapsed._samples)
        return moments[self._members]

    def _departures(self) -> Recorded:
        """Those within rounding of each other are at one instant, and so line up in the order of the first times."""
        ends, places = self._moments(self._sojourns), self._places[self._served]
        order = np.argsort(ends, kind="stable")
        ends, places, arrivals = ends[order], places[order], self._arrivals
        fresh = np.append(True, np.diff(ends) > self._waits._blur)
        instants = np.cumsum(fresh) - 1
        places = np.sort(instants * arrivals.entries + places, kind="stable") % arrivals.entries
        return Recorded(ends[fresh][instants], arrivals.origin, arrivals.entries, arrivals.labels, places)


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
