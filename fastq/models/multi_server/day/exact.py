"""The exact view of a window."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import point_mass
from fastq.distributions.tabulated import WORST_ERROR, TabulatedCount, require_accuracy
from fastq.errors import AccuracyError, ParameterError
from fastq.models.multi_server.arguments import checked_fate, checked_within
from fastq.models.multi_server.day.bands import NOTHING, Band, line_after
from fastq.models.multi_server.day.cost import Work, require_affordable
from fastq.models.multi_server.day.delay import Cohort, Wait, Waiting, waiting_of_instant, waiting_of_window
from fastq.models.multi_server.day.length import Lengths, Piece, State
from fastq.models.multi_server.day.line import FAINTEST, Course, followed, time_in_line
from fastq.models.multi_server.day.schedule import Schedule
from fastq.models.multi_server.day.window import MEANS, SHARES, Window
from fastq.models.multi_server.length import blocked
from fastq_kernels.arrays import Floats

if TYPE_CHECKING:
    from fastq.models.multi_server.queue import MultiServerQueue

_FAINTEST_TAIL = 1e-15
"""Trimming a window at each tick leaves tails under this with few digits."""


class MultiServerWindow(Window):
    """A `MultiServerQueue` over a window of time, or at an instant, for exponential service and patience.

    Counts are those at a uniform time in the window. The other measures follow the tasks that arrive in it, however
    late they leave; at an instant, a batch that came then.

    >>> queue = fq.MultiServerQueue(fq.Piecewise([0, 30], [1, 3]), fq.Exponential(6), servers=1)
    >>> plan = queue.during(0, 60).staff(0.8, within=1 / 3)
    >>> print(plan.rates, f"{queue.replace(servers=plan).during(30, 60).service_level(1 / 3):.3f}")
    [8.0, 21.0] 0.853
    """

    def __init__(
        self,
        model: "MultiServerQueue",
        start: float,
        end: float | None,
        initial: int,
        period: float | None,
        closing: str,
    ) -> None:
        super().__init__(model, start, end, initial, period, closing)
        if self._closing != "overtime":
            raise ParameterError(f"closing={closing!r} has no exact method. Use simulate().during().")

    def number_in_system(self) -> CountDistribution:
        """The tasks present. Those of servers in overtime do not count."""
        return self._count("in_system")

    def number_waiting(self) -> CountDistribution:
        """The tasks in the buffer."""
        return self._count("waiting")

    def number_in_service(self) -> CountDistribution:
        """The busy servers, but for those in overtime."""
        return self._count("in_service")

    def waiting_time(self, *, given: str = "served") -> ContinuousDistribution:
        """Of an admitted task, zeros included, `given` that it is "served", "abandoned" or only "admitted"."""
        return self._wait(checked_fate(given, self._schedule.system.patience is not None))

    def wait_probability(self) -> float:
        """The share of the admitted tasks that find no free server."""
        return self._tasks.wait_probability

    def blocking_probability(self) -> float:
        """The share of the offered tasks that find no room."""
        return self._tasks.blocking_probability

    def abandonment_probability(self) -> float:
        """The share of the admitted tasks that leave before their service starts."""
        return self._fates.abandonment_probability if self._lengths.theta else 0.0

    def service_level(self, within: float) -> float:
        """The share of the offered tasks that are served after a wait of at most `within`."""
        within, tasks = checked_within(within), self._tasks
        if self._is_instant:
            return tasks.share_served(float(self._course(within).served[0]))
        return tasks.service_level(self._lengths, within, Work())

    @property
    def _lengths(self) -> Lengths:
        return self._model._lengths(_exact(self._usable_schedule()))

    @lazy
    def _tasks(self) -> "_Tasks":
        lengths, work = self._lengths, Work()
        if not self._is_instant:
            return next(_rows(lengths, np.array([self._start, self._end]), False, work))
        require_affordable(self._schedule, self._start)
        state, tasks = lengths.at(self._start, work), _Tasks(1.0)
        servers = int(self._schedule.servers[self._schedule.stretch_at(self._start)])
        tasks.add(lengths, Piece(servers, state, state, [], state.law, state.law, NOTHING, np.zeros(2)))
        return tasks

    @lazy
    def _fates(self) -> "_Tasks":
        """With the time that they wait."""
        if not self._is_instant:
            return next(_rows(self._lengths, np.array([self._start, self._end]), True, Work()))
        tasks, schedule = self._tasks, self._schedule
        (piece, line), last = tasks.pieces[0], max(schedule.last_change - self._start, 0.0)
        sums = time_in_line(self._lengths, line, piece.servers, schedule.changes(self._start, False), last, Work())
        tasks.waited, tasks.aged = float(sums[0][0]), float(sums[1][0])
        return tasks

    def _course(self, until: float) -> Course:
        (piece, line), changes = self._tasks.pieces[0], self._schedule.changes(self._start, inclusive=False)
        return followed(self._lengths, line, piece.servers, changes, until, Work())

    @remembered
    def _waiting(self) -> Waiting:
        if self._is_instant:
            return waiting_of_instant(self._course(math.inf))
        pieces = [piece for piece, _ in self._tasks.pieces]
        return waiting_of_window(self._lengths, self._tasks.cohorts(self._lengths, Work()), pieces)

    @remembered
    def _wait(self, fate: str) -> ContinuousDistribution:
        tasks = self._tasks
        self._require_arrivals()
        if not tasks.admitted:
            raise ParameterError("No task is admitted in this window, so none has a wait. Give more room.")
        if not tasks.queued and fate == "abandoned":
            raise AccuracyError("So few tasks wait in this window that the law of those that abandon is out of reach.")
        if not tasks.queued:
            return point_mass(0.0)
        mean = None if self._is_instant else partial(self._mean_wait, fate)
        return Wait(fate, self._lengths.theta, tasks.admitted, tasks.error, self._waiting, mean)

    def _mean_wait(self, fate: str) -> float:
        if math.isnan(mean := self._fates.mean_wait(fate)):
            raise AccuracyError(f"So few tasks are {fate} in this window that their wait is out of reach.")
        return mean

    @remembered
    def _count(self, measure: str) -> CountDistribution:
        tasks, total, buffer = self._tasks, NOTHING, self._schedule.system.buffer
        for piece, _ in tasks.pieces:
            law = piece.present.capped(piece.servers) if measure == "in_service" else piece.present
            if measure == "waiting":
                line = law.above(piece.servers)
                none = law.values[: max(piece.servers + 1 - law.first, 0)].sum(keepdims=True)
                law = (Band(0, none) if none[0] else NOTHING).plus(Band(line.first - piece.servers, line.values))
            total = total.plus(law)
        servers, places = max(piece.servers for piece, _ in tasks.pieces), math.inf if buffer is None else buffer
        high = {"in_system": servers + places, "waiting": places, "in_service": servers}[measure]
        head = total.values / tasks.length
        law = TabulatedCount(head, first=total.first, low=0, high=high if len(head) > 1 else None, error=tasks.error)  # type: ignore[assignment]
        return law._cut_at(max(tasks.error, _FAINTEST_TAIL))  # type: ignore[attr-defined]

    def _columns(self, edges: Floats, within: float | None) -> dict[str, Any]:
        lengths, work, rows = self._lengths, Work(), []
        for row in _rows(lengths, edges, True, work):
            level = math.nan if within is None else row.service_level(lengths, within, work)
            shares = level, row.wait_probability, row.abandonment_probability, row.blocking_probability
            rows.append((*shares, row.mean_wait("served"), row.present / row.length))
        return dict(zip(SHARES + MEANS, np.transpose(rows)))

    def _judge(self, edges: Floats, target: float, within: float) -> Callable[[Schedule], Floats]:
        _exact(self._schedule)

        def levels(schedule: Schedule) -> Floats:
            self._require_stable(schedule)
            lengths, work = Lengths(schedule), Work()
            return np.array([row.service_level(lengths, within, work) for row in _rows(lengths, edges, False, work)])

        return levels

    def _require_stable(self, schedule: Schedule) -> None:
        schedule.require_stable()


@dataclass
class _Tasks:
    """Sums over the tasks of a row, and over its time."""

    length: float
    theta: float = 0.0
    pieces: list[tuple[Piece, Band]] = field(default_factory=list)
    """Each with the tasks that it brings to each place in the line."""
    at_once: float = 0.0
    queued: float = 0.0
    lost: float = 0.0
    present: float = 0.0
    waited: float = 0.0
    aged: float = 0.0
    """The sums of the waits W and of W^2 / 2. Theta times these are the tasks that abandon, and their waits."""
    error: float = 0.0

    def add(self, lengths: Lengths, piece: Piece) -> None:
        seen, present, system = piece.seen, piece.present, lengths.system
        self.theta, self.error = lengths.theta, piece.end.error
        require_accuracy(self.error)
        self.present += float(np.arange(present.first, present.end) @ present.values)
        self.waited, self.aged = self.waited + float(piece.waited[0]), self.aged + float(piece.waited[1])
        admitted = lengths.admitted(seen, piece.servers)
        line = admitted.above(piece.servers).trimmed(0.0)
        self.at_once += float(admitted.values[:, : max(piece.servers + 1 - admitted.first, 0)].sum())
        self.queued += float(line.values.sum())
        if system.buffer is not None:
            spaces = lengths.schedule.room(piece.servers) - np.arange(seen.first, seen.end)
            self.lost += float(seen.values @ blocked(system, spaces))
        self.pieces.append((piece, line))

    @property
    def admitted(self) -> float:
        return self.at_once + self.queued

    @property
    def wait_probability(self) -> float:
        return self.queued and self.queued / self.admitted

    @property
    def blocking_probability(self) -> float:
        return self.lost and self.lost / (self.lost + self.admitted)

    @property
    def abandonment_probability(self) -> float:
        return self.queued and min(self.theta * self.waited, self.queued) / self.admitted

    def mean_wait(self, fate: str) -> float:
        """NaN where too few have that fate for it to be known."""
        tasks, waits = self.theta * self.waited, self.theta * self.aged
        if fate != "abandoned":
            tasks, waits = (
                (self.admitted, self.waited) if fate == "admitted" else (self.admitted - tasks, self.waited - waits)
            )
        return max(waits, 0.0) / tasks if tasks * WORST_ERROR > self.error * self.queued else math.nan

    def cohorts(self, lengths: Lengths, work: Work) -> list[Cohort]:
        return [Cohort(lengths, piece, line, work) for piece, line in self.pieces if line.values.size]

    def service_level(self, lengths: Lengths, within: float, work: Work) -> float:
        return self.share_served(sum(cohort.served_within(within) for cohort in self.cohorts(lengths, work)))

    def share_served(self, after_a_wait: float) -> float:
        offered = self.admitted + self.lost
        return min((self.at_once + max(after_a_wait, 0.0)) / offered, 1.0) if offered else 1.0


def _exact(schedule: Schedule) -> Schedule:
    if not (schedule.system.poisson and schedule.system.markovian):
        raise ParameterError(
            "An exact measure over time needs Poisson arrivals or batches, exponential service, and exponential "
            "patience or none. Use simulate().during()."
        )
    return schedule


def _rows(lengths: Lengths, edges: Floats, with_waits: bool, work: Work) -> Iterator[_Tasks]:
    """One pass through the rows. `with_waits`, each row's tasks are tagged, and followed until none is waiting."""
    schedule = lengths.schedule
    require_affordable(schedule, float(edges[-1]), (len(edges) - 1) * with_waits)
    state: State = lengths.at(float(edges[0]), work)
    for (start, end), offered in zip(itertools.pairwise(edges.tolist()), schedule.tasks(edges).tolist()):
        tasks, tagged = _Tasks(end - start), with_waits and offered > 0
        line, servers = NOTHING, 0
        for _, stop in schedule.pieces(start, end):
            stretch = schedule.stretch_at(state.time)
            if line.values.size:
                line = line_after(line, servers, int(schedule.servers[stretch]))
            piece = lengths.piece(state, stop, work, line, FAINTEST * offered if tagged else math.inf)
            tasks.add(lengths, piece)
            line, servers = piece.line, piece.servers
            state = lengths.changed(piece.end, stretch) if schedule.stretch_at(stop) > stretch else piece.end
        if line.values.size:
            scales = line.values.sum(axis=1).clip(1e-300)
            cohorts = Band(line.first, line.values / scales[:, None])
            last = max(schedule.last_change - end, 0.0)
            rest, later = time_in_line(lengths, cohorts, servers, schedule.changes(end), last, work)
            tasks.waited += float(scales[0] * rest[0])
            tasks.aged += float(scales[1] * rest[1] + scales[0] * later[0])
        yield tasks
