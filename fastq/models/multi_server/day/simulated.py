"""The simulated view of a window."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastq._value import remembered
from fastq.distributions.estimate import Caution, Estimate
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.errors import ALL_BUT_ZERO, AccuracyError, TooLargeError, UnstableError, warn_approximation
from fastq.models.multi_server.arguments import checked_fate, checked_within
from fastq.models.multi_server.day import simulator
from fastq.models.multi_server.day.schedule import Schedule
from fastq.models.multi_server.day.simulator import SECONDS_PER_EVENT, Group
from fastq.models.multi_server.day.window import MEANS, SHARES, Window
from fastq.simulation.progress import progress_of
from fastq.simulation.seeds import generators
from fastq.simulation.stopping import MOST_SECONDS
from fastq.simulation.tally import Tally, pooled_law
from fastq.simulation.threads import run_jobs
from fastq_kernels.arrays import Floats
from fastq_kernels.simulation import day as kernels
from fastq_kernels.simulation.day import ABANDONED, ADMITTED, OFFERED, PRESENT, PROMPT, SERVED_WAITS, TIME, WAITED

if TYPE_CHECKING:
    from fastq.simulation.view import SimulatedView

_GROUPS, _FEW_GROUPS, _LONG_DAY = 64, 32, 2e5
"""Days with more events than the last number come in fewer groups."""
_FIRST_EVENTS = 2e5
_FRUITLESS_SECONDS = 3.0
"""How long to look for a measure that has hardly occurred."""
_MARGIN = 1.2
_GROWING = 4.0
"""Student's t at which the tasks present are still growing at the end of a warm-up."""
_LINEAR = 3.0
"""In four times the warm-up, an unstable line grows four times as much, and one at load 1 twice."""
_MOST_LENGTHENINGS = 4
_UNSEEN = 0.7
"""A relative half-width from which on the measure has hardly occurred."""
_NO_TIMES = np.empty(0)
_WAITS = {"served": kernels.SERVED_WAIT, "abandoned": kernels.ABANDONED_WAIT, "admitted": kernels.ANY_WAIT}
_RATIOS: dict[str, Callable[[Floats], tuple[Floats, Floats]]] = {
    "service_level": lambda sums: (sums[PROMPT], sums[OFFERED]),
    "wait_probability": lambda sums: (sums[WAITED], sums[ADMITTED]),
    "abandonment_probability": lambda sums: (sums[ABANDONED], sums[ADMITTED]),
    "blocking_probability": lambda sums: (sums[OFFERED] - sums[ADMITTED], sums[OFFERED]),
    "mean_wait": lambda sums: (sums[SERVED_WAITS], sums[ADMITTED] - sums[ABANDONED]),
    "mean_in_system": lambda sums: (sums[PRESENT], sums[TIME]),
}


class _Reading(NamedTuple):
    result: Any
    factor: float
    """By which the days must grow. It is at most 1 if they are enough, and infinite if too little was seen."""
    stuck: str = ""


class SimulatedMultiServerWindow(Window):
    """A `MultiServerQueue` over a window of time, or at an instant, from independent days. Any laws will do.

    In `table` and `staff`, the `precision` is the absolute half-width of every row's shares.

    >>> beds = fq.MultiServerQueue(1, fq.LogNormal(8, 6), servers=fq.Piecewise([0, 12], [12, 8]))
    >>> night = beds.simulate(seed=1).during(12, 24, period=24, closing="next_free")
    >>> print(f"{night.wait_probability():.1f}")
    0.6
    """

    _extra_columns = ("low", "high")

    def __init__(
        self, run: "SimulatedView", start: float, end: float | None, initial: int, period: float | None, closing: str
    ) -> None:
        super().__init__(run._model, start, end, initial, period, closing)
        self._run, self._call = run, f"{run._call}.{self._call}"

    def number_in_system(self) -> SimulatedCount:
        """The tasks present. Those of servers in overtime do not count."""
        return _warned(*self._law(kernels.IN_SYSTEM))

    def number_waiting(self) -> SimulatedCount:
        """The tasks in the buffer."""
        return _warned(*self._law(kernels.IN_LINE))

    def number_in_service(self) -> SimulatedCount:
        """The busy servers, but for those in overtime."""
        return _warned(*self._law(kernels.IN_SERVICE))

    def waiting_time(self, *, given: str = "served") -> SimulatedDuration:
        """Of an admitted task, zeros included, `given` that it is "served", "abandoned" or only "admitted"."""
        fate = checked_fate(given, self._schedule.system.patience is not None)
        self._require_arrivals()
        return _warned(*self._law(_WAITS[fate]))

    def wait_probability(self) -> Estimate:
        """The share of the admitted tasks that find no free server."""
        return _warned(*self._share("wait_probability", 0.0))

    def blocking_probability(self) -> Estimate:
        """The share of the offered tasks that find no room."""
        return _warned(*self._share("blocking_probability", 0.0))

    def abandonment_probability(self) -> Estimate:
        """The share of the admitted tasks that leave before their service starts."""
        return _warned(*self._share("abandonment_probability", 0.0))

    def service_level(self, within: float) -> Estimate:
        """The share of the offered tasks that are served after a wait of at most `within`."""
        return _warned(*self._share("service_level", checked_within(within)))

    @remembered
    def _share(self, name: str, within: float) -> tuple[Estimate, str]:
        schedule, run = self._usable_schedule(), self._run
        if (known := _certain(schedule, name, self._has_arrivals)) is not None:
            return Estimate(known), ""

        def read(groups: list[Group]) -> _Reading:
            share = _ratio(name, _sums(groups)[:, 0], schedule, run.seed)
            low, high = share.confidence_interval()
            width = run._relative((high - low) / 2, share)
            return _Reading(share, (width / (run._goal or math.inf)) ** 2 if width < _UNSEEN else math.inf)

        return self._played(schedule, *self._window, read, within=within, of_tasks=True)[:2]

    @remembered
    def _law(self, kind: int) -> tuple[Any, str]:
        schedule, run, is_wait = self._usable_schedule(), self._run, kind >= kernels.SERVED_WAIT
        system, patience = schedule.system, schedule.system.patience
        places = math.inf if system.buffer is None else system.buffer
        most = {kernels.IN_SYSTEM: system.servers + places, kernels.IN_LINE: places, kernels.IN_SERVICE: system.servers}
        highest = (0.0 if places == 0 else patience.high if patience else math.inf) if is_wait else most[kind]
        scale = min(system.service.mean / system.servers or 1.0, patience.mean or 1.0 if patience else math.inf)

        def read(groups: list[Group]) -> _Reading:
            tallies = [group.tally for group in groups if group.tally]
            longest = max(tally.totals.shape[1] for tally in tallies)
            totals = np.array([np.pad(own.totals[0, :, 0], (0, longest - own.totals.shape[1])) for own in tallies])
            days = sum(group.days for group in groups)
            caution = Caution(run.seed, spell=1 / days if highest and (is_wait or self._end or self._period) else 0.0)
            try:
                law = pooled_law(tallies, totals, np.zeros(totals.shape), caution, 0, highest)
                width, factor, stuck = law._shortfall(run._statistic, run._goal or math.inf, run._atol)
            except AccuracyError:
                return _Reading(None, math.inf)
            return _Reading(
                law, min(factor, 1.0) if width <= (run._goal or 1) else factor if width < _UNSEEN else math.inf, stuck
            )

        tally = (lambda: Tally(scale, 1)) if is_wait else lambda: Tally(None, 1)
        return self._played(schedule, *self._window, read, tally, kind=kind, of_tasks=is_wait)[:2]

    def _columns(self, edges: Floats, within: float | None) -> dict[str, Any]:
        schedule, names = self._schedule, SHARES[within is None :]
        read = self._rows_reader(schedule, edges, names, self._run._precision or self._run._atol)
        _, warning, groups = self._played(schedule, edges, _NO_TIMES, read, within=within or 0.0, of_tasks=True)
        columns, intervals = {}, {}
        for name in names + MEANS:
            found = _column(name, groups, schedule, edges, self._run.seed)
            columns[name], intervals[f"{name}_low"], intervals[f"{name}_high"] = found
        return _warned(columns | intervals, warning)

    def _judge(self, edges: Floats, target: float, within: float) -> Callable[[Schedule], Floats]:
        """Every plan meets the same days. The first sets their number, which must be able to tell the target from 1."""
        precision, days = self._run._precision or self._run._atol, 0

        def levels(schedule: Schedule) -> Floats:
            nonlocal days
            self._require_stable(schedule)
            read = self._rows_reader(schedule, edges, SHARES[:1], precision and min(precision, (1 - target) / 4))
            options: dict[str, Any] = {"within": within, "of_tasks": True}
            _, warning, groups = self._played(schedule, edges, _NO_TIMES, read, days=days, quietly=True, **options)
            days = days or _warned(groups[0].measured_periods, warning)
            found, low, _ = _column(SHARES[0], groups, schedule, edges, self._run.seed)
            if not ((found == 1) & (low < target)).any():
                return low
            if 4 * sum(int(group.counts[kernels.EVENTS]) for group in groups) > (self._run.events or math.inf):
                raise AccuracyError("These events are too few to show that a row meets this target. Give more.")
            days *= 4
            return levels(schedule)

        return levels

    def _require_stable(self, schedule: Schedule) -> None:
        schedule.require_stable(max(simulator.overtime_work(schedule), 1.0))

    @property
    def _window(self) -> tuple[Floats, Floats]:
        """Its edges, or its one look."""
        times = np.array([self._start, self._end])
        return (_NO_TIMES, times[:1]) if self._is_instant else (times, _NO_TIMES)

    def _rows_reader(
        self, schedule: Schedule, edges: Floats, names: tuple[str, ...], half_width: float
    ) -> Callable[[list[Group]], _Reading]:
        def read(groups: list[Group]) -> _Reading:
            columns = (_column(name, groups, schedule, edges, self._run.seed) for name in names)
            widest = max(float((high - low).max()) / 2 for _, low, high in columns)
            return _Reading(None, (widest / half_width) ** 2 if half_width else 0.0)

        return read

    def _played(
        self, schedule: Schedule, edges: Floats, looks: Floats, read: Callable[[list[Group]], _Reading],
        tally: Callable[[], Tally | None] = lambda: None, days: int = 0, quietly: bool = False, **options: Any,
    ) -> tuple[Any, str, list[Group]]:  # fmt: skip
        """A result, its warning and its groups. Each plays `days` measured days, or else as many as `read` wants."""
        run, overtime = self._run, self._closing == "overtime"
        warm_up, cap, earlier = simulator.warm_up(schedule, overtime), run.events or math.inf, math.inf
        count = _GROUPS if self._events_of_a_day(schedule) < _LONG_DAY else _FEW_GROUPS
        for _ in range(_MOST_LENGTHENINGS + 1):
            day = simulator.timetable(schedule, edges, looks, overtime=overtime, warm_up=warm_up, **options)
            groups = [Group(day, rng, tally()) for rng in generators(run.seed, count, "days")]
            each = count * simulator.events_per_day(schedule, day)
            most = max(cap // each, 1) if run.events else math.inf
            wanted = math.ceil(days / (day.periods - warm_up)) or (
                min(_FIRST_EVENTS // each + 1, most) if run._goal else most
            )
            while True:
                self._require_affordable(wanted * each)
                more = int(wanted) - groups[0].days
                with nullcontext(lambda _: None) if quietly else progress_of(more * each) as report:
                    run_jobs([group.play(more, report) for group in groups], run._n_jobs)
                if growth := simulator.may_be_unstable(schedule) and _growth(groups):
                    break
                result, factor, stuck = _Reading(None, 0.0) if days else read(groups)
                fruitless = factor == math.inf and wanted * each * SECONDS_PER_EVENT > _FRUITLESS_SECONDS
                if factor <= 1 or stuck or fruitless or wanted >= most:
                    return result, stuck or self._warning(result, factor, wanted * each), groups
                if factor < math.inf and wanted * each * SECONDS_PER_EVENT > _FRUITLESS_SECONDS:
                    self._require_affordable(min(wanted * factor, most) * each)
                wanted = min(math.ceil(wanted * min(_MARGIN * factor, 8.0)), most)
            if growth > _LINEAR * earlier:
                break
            warm_up, earlier = 4 * warm_up, growth
        raise UnstableError(
            f"The line still grows after {day.warm_up:,} periods, so this day does not settle. Add servers, or leave "
            "out period to follow it from a given start."
        )

    def _events_of_a_day(self, schedule: Schedule) -> float:
        """Whatever the staff."""
        return 2 * float(schedule.tasks(np.array([0.0, self._period or self._end or 1e-300]))[0])

    def _warning(self, result: Any, factor: float, events: float) -> str:
        if factor == math.inf and result is None:
            raise AccuracyError("The simulation hardly ever observed this measure. Give it more events.")
        if factor == math.inf:
            return (
                f"{ALL_BUT_ZERO}, or too rare for {events:.1e} events, so its precision is absolute: it lies between 0 "
                f"and {result.confidence_interval()[1]:.2g}. Give atol, if such a bound will do."
            )
        if factor > 1:
            return (
                f"The cap of {self._run.events:,} events stopped the run at {math.sqrt(factor):.2g} times the "
                f"half-width that was asked for. It needs about events={events * factor * _MARGIN:.1e}."
            )
        return ""

    def _require_affordable(self, events: float) -> None:
        if events > max(self._run.events or 0, MOST_SECONDS / SECONDS_PER_EVENT):
            raise TooLargeError(
                f"This would take about {events:.1e} events, or {events * SECONDS_PER_EVENT / 86_400:.2g} days of one "
                "core. Ask for less precision, for longer rows or for the exact view, or give events to run regardless."
            )


def _warned(result: Any, warning: str) -> Any:
    if warning:
        warn_approximation(warning)
    return result


def _sums(groups: list[Group]) -> Floats:
    """[column, row, group]."""
    return np.array([group.sums for group in groups]).T


def _growth(groups: list[Group]) -> float:
    """Of the tasks present over the second half of a warm-up, or 0 if that may be chance."""
    growth = np.array([group.counts[kernels.GROWTH] / group.days for group in groups])
    return float(growth.mean()) * bool(growth.mean() * math.sqrt(len(groups)) > _GROWING * growth.std(ddof=1))


def _certain(schedule: Schedule, name: str, has_arrivals: bool) -> float | None:
    """The value, if the rules settle it."""
    system = schedule.system
    if not has_arrivals and name != "mean_in_system":
        return {"service_level": 1.0, "mean_wait": math.nan}.get(name, 0.0)
    never = {
        "blocking_probability": system.buffer is None,
        "abandonment_probability": system.patience is None,
        "wait_probability": system.buffer == 0,
    }
    return 0.0 if never.get(name) else None


def _ratio(name: str, sums: Floats, schedule: Schedule, seed: int) -> Estimate:
    """Of sums over all the days, from sums[column, group]."""
    above, below = _RATIOS[name](sums)
    if not (total := float(below.sum())):
        unknown = (0.0, 1.0) if name in SHARES and not sums[OFFERED].any() else (0.0, 0.0)
        value = math.nan if name in MEANS else float(name == "service_level")
        return Estimate._with(value, lambda level: (math.nan, math.nan) if name in MEANS else unknown, None, seed)
    value = float(above.sum()) / total
    # What is seldom seen, or seldom missed, comes in spells. Until most groups have had one, allow for one more.
    rarer = below - above if name in SHARES and value > 0.5 else above
    spells, system = np.count_nonzero(rarer), schedule.system
    spell = float(rarer.sum()) / spells if spells else math.sqrt(system.servers) if name in SHARES else 0.0
    least = spell / total if spells < len(rarer) / 2 else 0.0
    residuals, bounds = (above - value * below) * (len(below) / total), (0.0, 1.0 if name in SHARES else math.inf)
    return Caution(seed).mean(value, residuals, bounds=bounds, least=least)


def _column(name: str, groups: list[Group], schedule: Schedule, edges: Floats, seed: int) -> Floats:
    """[value, low or high; row]."""
    sums, rows = _sums(groups), []
    for row, offered in enumerate(schedule.tasks(edges)):
        known = _certain(schedule, name, offered > 0)
        found = _ratio(name, sums[:, row], schedule, seed) if known is None else Estimate(known)
        rows.append((found, *found.confidence_interval()))
    return np.transpose(rows)
