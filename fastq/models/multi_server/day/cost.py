"""The limit on the work of following a queue exactly."""

import math

from fastq.errors import TooLargeError
from fastq.models.multi_server.day.schedule import Schedule
from fastq.numerics.budget import MOST_WORK

WORK_PER_LEG, WORK_PER_TICK = 3e5, 200
"""Their fixed costs, as operations."""
WAVE_TERMS = 16
"""Of its power series, which is enough for half a radian."""
WAVE_TICKS = 40
"""With fewer in a leg, the last ticks would read that series far past the leg's end."""


class Work:
    """The operations of one calculation, which is refused past the limit."""

    def __init__(self) -> None:
        self._done = 0.0

    def add(self, operations: float) -> None:
        self._done += operations
        if not self._done <= MOST_WORK:
            raise TooLargeError(
                f"Following this queue exactly takes over the limit of {MOST_WORK:.0e} operations. Shorten the time, "
                "add servers if the line is long, or use simulate().during()."
            )


def longest_leg(schedule: Schedule) -> float:
    """Half a radian of the fastest harmonic."""
    return schedule.wave.longest_panel / (2 * math.pi) if schedule.wave else math.inf


def per_level(schedule: Schedule) -> int:
    """The operations of a tick."""
    sizes = schedule.batches[0]
    return 2 + (len(sizes) + 2) * int(sizes[-1] > 1) + WAVE_TERMS // 2 * bool(schedule.wave)


def require_affordable(schedule: Schedule, end: float, rows: int = 0) -> None:
    """Refuse a hopeless request at once, from a fluid model of the line's length and a diffusion for its spread.

    The tasks of so many `rows` are to be followed to the end of their waits.
    """
    system, (sizes, rates), work = schedule.system, schedule.batches, Work()
    mu, buffer = 1 / system.service.mean, math.inf if system.buffer is None else float(system.buffer)
    patience, tasks_each = system.patience.mean if system.patience else math.inf, float(sizes @ rates)
    burst = (1 + float(sizes * rates @ sizes) / tasks_each) / 2
    line, variance, cost = max(schedule.initial - int(schedule.servers[0]), 0.0), 0.0, per_level(schedule)
    last_change = schedule.last_change
    end = end if schedule.period == math.inf else schedule.period
    for start, stop in schedule.pieces(0.0, end) if end else ():
        stretch, length = schedule.stretch_at(start), stop - start
        pace = schedule.wave.long_run if schedule.wave else float(schedule.rates[stretch])
        tasks, servers = pace * tasks_each, int(schedule.servers[stretch])
        spare, busy = servers * mu - tasks, min(tasks * min(1 / mu, stop) + line, servers)
        memory = min(patience, (tasks * burst / spare / spare + 1 / mu) if spare > 0 else math.inf)
        line = min(max(line * math.exp(-length / patience) - spare * min(length, patience), 0.0), buffer)
        variance = variance * math.exp(-length / memory) + 2 * tasks * burst * min(length, memory)
        width = 12 * math.sqrt(burst * busy + min(variance, buffer * buffer)) + min(sizes[-1], busy + buffer) + 30
        deepest = min(max(line + busy + width - servers, 0.0), buffer)
        ticks = length * (pace * float(rates.sum()) + mu * min(busy + width / 2, servers) + deepest / patience)
        legs = length / longest_leg(schedule)
        work.add(max(ticks, WAVE_TICKS * legs) * (width * cost + WORK_PER_TICK) + WORK_PER_LEG * legs)
        work.add(
            4 * line * min(line, max(tasks * length, width * rows * length / end)) * (rows > 0 and stop < last_change)
        )
