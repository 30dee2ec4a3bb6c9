"""Independent days of a schedule, played in groups whose sums give the intervals."""

import math
import operator
from collections.abc import Callable

import numpy as np

from fastq.distributions.given import atoms_of
from fastq.errors import TooLargeError
from fastq.laws import Stream
from fastq.laws.durations import constant, is_exponential
from fastq.models.multi_server.day.schedule import Schedule
from fastq.models.multi_server.simulator import MOST_TASKS, Simulator
from fastq.models.multi_server.system import NO_LIMIT, System
from fastq.simulation.arrivals import TIE_BREAK, CodedStream, DrawnArrivals, alias_table
from fastq.simulation.durations import drawn_stream, duration_table
from fastq.simulation.paths import PathRequest
from fastq.simulation.tally import Tally
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import day as kernels
from fastq_kernels.simulation.station import COLUMNS

SECONDS_PER_EVENT = 5e-8

_STEPS = 2**16
"""In one call of the kernel."""
_RELAXATIONS = 8
"""In a warm-up."""
_NO_TIMES = np.empty(0)


def overtime_work(schedule: Schedule) -> float:
    """The mean of what is left of a service under way, in mean services."""
    service = schedule.system.service
    return service.moment(2) / (2 * service.mean**2) if service.mean else 0.0


def may_be_unstable(schedule: Schedule) -> bool:
    """Whether a repeating day relies on the work that is done after staff has dropped."""
    return schedule.period < math.inf and schedule.system.lossless and operator.ge(*schedule.per_period)


def warm_up(schedule: Schedule, overtime: bool) -> int:
    """In periods, from the steady queue that has the same load as a whole period."""
    if schedule.period == math.inf:
        return 0
    system, (tasks, capacity) = schedule.system, schedule.per_period
    if not (tasks and 0 < capacity < math.inf):
        return 1 + math.ceil(_RELAXATIONS * min(system.patience.mean if system.patience else 0, 1e6) / schedule.period)
    extra = schedule.rises * min(overtime_work(schedule), 1.0) * overtime
    # Where only the simulation can tell that the queue is stable, it lengthens the warm-up itself.
    load = tasks / (capacity + extra) if tasks < capacity + extra or not system.lossless else 0.9
    servers = max(round(capacity * system.service.mean / schedule.period), 1)
    batches = drawn_stream(system.arrivals)
    stream = Stream(batches.sizes, batches.rates * (load * servers / system.service.mean / batches.task_rate))
    steady = Simulator(System(stream, system.service, servers, system.buffer, system.patience, system.whole))
    memory = 0.0 if system.poisson else Simulator(system).scales.memory
    periods = math.ceil(_RELAXATIONS * (steady.relaxation / stream.task_rate + memory) / schedule.period)
    return 2 * periods if may_be_unstable(schedule) else periods


def timetable(
    schedule: Schedule, edges: Floats, looks: Floats = _NO_TIMES, *, kind: int = kernels.NOTHING, within: float = 0.0,
    overtime: bool = True, warm_up: int = 0, of_tasks: bool = False,
) -> kernels.Timetable:  # fmt: skip
    """Rows between `edges`, or else `looks`. With `of_tasks`, the tasks that come then are followed to the end."""
    system, wave, repeats = schedule.system, schedule.wave, schedule.period < math.inf
    if max(system.servers, schedule.initial) > MOST_TASKS:
        raise _too_many()
    if system.poisson:
        batches = drawn_stream(system.arrivals)
        stream = CodedStream.of_renewals(DrawnArrivals.poisson(batches.total, batches.sizes, batches.rates))
    else:
        stream = CodedStream.of(system.stream)  # type: ignore[arg-type]
    marks = np.union1d(schedule.times, edges[edges < schedule.period])
    stretches, rows = np.searchsorted(schedule.times, marks, "right") - 1, np.searchsorted(edges, marks, "right") - 1
    ceiling = float(np.abs(wave.coefficients).sum()) if wave else 0.0
    looks, probes = looks * TIE_BREAK**2 if stream.has_ties else looks, of_tasks and len(looks) > 0
    service, patience = system.service, system.patience or constant(0.0)
    has_atoms = service.mean and not is_exponential(service) and len(atoms_of(service)[0])
    return kernels.Timetable(
        np.append(marks, schedule.period),
        np.full(len(marks), ceiling) if wave else schedule.rates[stretches],
        schedule.servers[stretches],
        np.where(rows < len(edges) - 1, rows, -1),
        np.append(looks, math.inf),
        probes,
        warm_up,
        warm_up + (4 * warm_up if repeats and not probes else 1),  # a probe would disturb the later periods
        math.inf if repeats else float(np.append(edges, looks).max()),
        wave.coefficients / ceiling if wave else np.empty(0, complex),
        2 * math.pi / wave.period if wave else 0.0,
        schedule.initial,
        NO_LIMIT if system.buffer is None else system.buffer,
        system.whole,
        system.patience is not None,
        overtime,
        of_tasks,
        within,
        10.0 ** (10 - math.ceil(math.log10(service.mean))) if has_atoms else 0.0,
        kind,
        duration_table([service, patience, constant(0.0), stream.gap]),
        *alias_table(stream.choices, stream.events),
        stream.moments[:, 0].copy(),
        np.append(np.cumsum(stream.shares)[:-1], math.inf),
    )


def events_per_day(schedule: Schedule, day: kernels.Timetable) -> float:
    """Roughly. An event is an arrival, a departure or a change."""
    length = schedule.period if schedule.period < math.inf else day.end
    tasks = float(schedule.tasks(np.array([0.0, length]))[0]) if length else 0.0
    return day.periods * (2 * tasks + np.count_nonzero(day.marks <= length) + len(day.looks)) + schedule.initial


class Group:
    """Days with a random stream of their own, and their sums."""

    def __init__(self, day: kernels.Timetable, rng: np.random.Generator, tally: Tally | None = None) -> None:
        self._day, (self._rng, self._picks), self.tally = day, rng.spawn(2), tally
        self.sums = np.zeros((max(int(day.rows.max()) + 1, 1), kernels.TIME + 1))
        self.counts = np.zeros(kernels.EVENTS + 1, np.int64)
        self.counts[kernels.PERIOD], self.days = -1, 0

    @property
    def measured_periods(self) -> int:
        return self.days * (self._day.periods - self._day.warm_up)

    def play(
        self, days: int, report: Callable[[float], None], keep: Callable[[Floats], None] | None = None
    ) -> Job[None]:
        """`keep` takes the samples, if there is no tally."""
        day, counts, samples = self._day, self.counts, np.empty((2, _STEPS))
        clocks, busy = np.zeros(2), np.empty(int(day.servers.max()) + 1)
        line, deadlines = np.empty((64, kernels.TAG + 1)), np.empty((64, COLUMNS))
        counts[kernels.DAYS], self.days = days, self.days + days
        while counts[kernels.DAYS]:
            before, oldest, newest = counts[[kernels.EVENTS, kernels.OLDEST, kernels.NEWEST]].tolist()
            if newest - oldest >= len(line) or counts[kernels.DEADLINES] == len(deadlines):
                if len(line) >= MOST_TASKS:
                    raise _too_many()
                line, deadlines = np.tile(line, (4, 1)), np.tile(deadlines, (4, 1))  # a ring's copies keep its places
            made = kernels.run_days(
                self._rng, self._picks, day, counts, clocks, busy, line, deadlines, self.sums, samples
            )
            if self.tally is not None and made:
                self.tally.add(samples[0, :made, None], samples[1, :made, None])
            elif keep is not None:
                keep(samples[0, :made])
            report(int(counts[kernels.EVENTS]) - before)
            yield


def paths(schedule: Schedule, request: PathRequest) -> Ints:
    day = timetable(schedule, _NO_TIMES, request.times, kind=kernels.IN_SYSTEM)
    request.require_affordable(events_per_day(schedule, day) / (request.times[-1] or 1))

    def fill(rng: np.random.Generator, share: Ints) -> Job[None]:
        flat, done = share.reshape(-1), 0

        def keep(values: Floats) -> None:
            nonlocal done
            flat[done : done + len(values)], done = values, done + len(values)

        return Group(day, rng).play(len(share), lambda events: None, keep)

    return request.run(fill, np.empty((request.replications, len(request.times)), np.int64))


def _too_many() -> TooLargeError:
    return TooLargeError(
        f"A simulation holds at most {MOST_TASKS:,} servers, and as many tasks. Count in larger units."
    )
