"""What the exact and the simulated view of a window share: their arguments, the rows of a table, and `staff`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from fastq import _checks as check
from fastq._value import View
from fastq.errors import ParameterError, TooLargeError
from fastq.laws.rates import Piecewise
from fastq.models.multi_server.arguments import checked_within
from fastq.models.multi_server.day.schedule import ROUNDING, Schedule
from fastq.models.multi_server.day.staffing import staffed
from fastq_kernels.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

    from fastq.models.multi_server.queue import MultiServerQueue

MOST_ROWS = 100_000
SHARES = ("service_level", "wait_probability", "abandonment_probability", "blocking_probability")
MEANS = ("mean_wait", "mean_in_system")


class Window(View, ABC):
    _model: "MultiServerQueue"

    def __init__(
        self,
        model: "MultiServerQueue",
        start: float,
        end: float | None,
        initial: int,
        period: float | None,
        closing: str,
    ) -> None:
        super().__init__(model)
        start = check.number("start", start, 0)
        end = start if end is None else check.number("end", end, 0)
        period, initial = (
            None if period is None else check.positive("period", period),
            check.integer("initial", initial),
        )
        self._closing = check.choice("closing", closing, ("overtime", "next_free"))
        if end < start:
            raise ParameterError(f"end={end:g} comes before start={start:g}. Give the end as a time, not as a length.")
        if period and end > period * (1 + ROUNDING):
            raise ParameterError(f"end={end:g} is past period={period:g}. Give times within one period.")
        if period and initial:
            raise ParameterError("A day that has repeated for ever has no initial tasks. Leave out initial or period.")
        self._schedule: Schedule = model._schedule(initial, period)
        self._period, (self._start, self._end) = period, self._schedule.snapped(np.array([start, end])).tolist()
        if self._end - self._start <= 2 * ROUNDING * self._end:
            self._end = self._start
        if self._start == period:
            self._start = self._end = 0.0
        given = [f"{start:g}", *[f"{end:g}"] * (end > start), *[f"initial={initial}"] * bool(initial)]
        given += [f"period={period:g}"] if period else []
        self._call = f"during({', '.join(given + [f'closing={closing!r}'] * (closing != 'overtime'))})"

    def table(self, within: float | None = None, every: float | None = None) -> "pd.DataFrame":
        """A row of measures for each `every`, or else between the times of the schedules, indexed by its `start`.

        The columns are `end`, `arrivals`, `servers`, `service_level` if `within` is given, `wait_probability`,
        `abandonment_probability`, `blocking_probability`, `mean_wait` of the served, and `mean_in_system`. A simulated
        table adds the ends of their 95% intervals, such as `mean_wait_low` and `mean_wait_high`.
        """
        import pandas as pd

        within = None if within is None else checked_within(within)
        edges, schedule = self._rows("table", every, self._schedule.times), self._usable_schedule()
        columns = {"end": edges[1:], "arrivals": schedule.tasks(edges), "servers": schedule.mean_servers(edges)}
        measured = self._columns(edges, within)
        columns |= {name: row for name, row in measured.items() if within is not None or SHARES[0] not in name}
        return pd.DataFrame(columns, pd.Index(edges[:-1], name="start"))

    def staff(self, service_level: float, within: float, every: float | None = None) -> Piecewise:
        """The servers for each `every`, or else for each step of the arrivals, with which every row meets the target.

        The model's own servers are ignored. A simulated row meets it with the lower end of its 95% interval.
        """
        if not 0 < (target := check.number("service_level", service_level)) < 1:
            raise ParameterError(f"service_level must be strictly between 0 and 1, not {target:g}. For 80%, write 0.8.")
        if self._start > 0 or self._end < (self._period or 0):
            raise ParameterError(
                "staff needs a window that starts at 0, and that ends at the period if there is one: each row depends "
                "on the staff before it. Write during(0, end)."
            )
        within, edges = checked_within(within), self._rows("staff", every, self._schedule.rate_times)
        judge, times = self._judge(edges, target, within), edges[:-1]

        def levels(plan: Floats) -> Floats:
            model = self._model.replace(servers=Piecewise(times, plan))
            return judge(model._schedule(self._schedule.initial, self._period))

        return Piecewise(times, staffed(self._model, self._schedule, edges, target, within, levels))

    @abstractmethod
    def _columns(self, edges: Floats, within: float | None) -> dict[str, Any]: ...

    @abstractmethod
    def _judge(self, edges: Floats, target: float, within: float) -> Callable[[Schedule], Floats]:
        """A function that gives the service levels of the rows under a schedule."""

    @abstractmethod
    def _require_stable(self, schedule: Schedule) -> None: ...

    def _usable_schedule(self) -> Schedule:
        """The model's own servers are checked only here, since `staff` ignores them."""
        schedule = self._schedule
        require_start(schedule)
        self._require_stable(schedule)
        return schedule

    @property
    def _is_instant(self) -> bool:
        return self._start == self._end

    @property
    def _has_arrivals(self) -> bool:
        return self._is_instant or bool(self._schedule.tasks(np.array([self._start, self._end]))[0])

    def _require_arrivals(self) -> None:
        if not self._has_arrivals:
            raise ParameterError("No task arrives in this window, so none has a wait. Choose another window.")

    def _rows(self, name: str, every: float | None, times: Floats) -> Floats:
        """Their edges."""
        start, end = self._start, self._end
        if self._is_instant:
            raise ParameterError(f"{name} needs a window, not an instant. Give during() an end after its start.")
        if every is not None:
            if (rows := (end - start) / check.positive("every", every)) > MOST_ROWS:
                raise TooLargeError(f"every={every:g} makes over the limit of {MOST_ROWS:,} rows. Make it longer.")
            times = self._schedule.snapped(start + every * np.arange(math.ceil(rows)))
        edges = np.concatenate([[start], times[(times > start) & (times < end * (1 - ROUNDING))], [end]])
        return edges[np.append(True, np.diff(edges) > ROUNDING * edges[1:])]


def require_start(schedule: Schedule) -> None:
    if schedule.initial > (room := schedule.room(int(schedule.servers[0]))):
        raise ParameterError(f"initial={schedule.initial} is more than the {room} servers and places at time 0.")
