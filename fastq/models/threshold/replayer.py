"""Runs the kernels of `replay` on times and a service that are checked once."""

import math
from typing import NamedTuple

import numpy as np

from fastq._types import DurationBySize
from fastq.errors import ParameterError, TooLargeError
from fastq.laws import as_duration, by_size
from fastq.simulation.seeds import generators
from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.simulation.replay import BUSY, FREE, STARVED, TIE, replay_batches
from fastq_kernels.simulation.replay_line import RECENT
from fastq_kernels.simulation.replay_pool import NOW, replay_pool
from fastq_kernels.simulation.replay_triton import AWAKE, WAKE, replay_triton

TIMERS = ("oldest", "pickup", "window")
TRITON = "triton"
"""Named as a timer is, but a rule of its own."""

MOST_SIZES = 1_000_000
"""The most batch sizes that a service function is called for."""

_TASKS_PER_CALL = 2**23
_DRAWS_HELD = 2**22
_NONE = np.empty(0)
_NO_MEMBERS = np.empty(0, np.int32)


class Own(NamedTuple):
    """What each request brings, in the order of the sorted times. An array that was not given is empty."""

    serial: Floats = _NONE
    parallel: Floats = _NONE
    priorities: Floats = _NONE

    @property
    def given(self) -> bool:
        return any(map(len, self))


ALL_ALIKE = Own()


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

    def __init__(
        self, times: Floats, service: DurationBySize, largest_capacity: int, pool: Pool, own: Own, stage: int = 0
    ) -> None:
        self.times, self._pool, self._own = times, pool, own
        self._purpose = f"replay {stage}" if stage else "replay"  # stages that share a seed must not share draws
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
        self,
        capacity: int,
        threshold: int,
        timeout: float,
        seed: int,
        sojourns: Floats,
        waits: Floats = _NONE,
        members: Words = _NO_MEMBERS,
    ) -> Totals:
        """Fill `sojourns` in the order of the times; and both `waits` and each task's batch, if they are given.

        No timeout is `math.inf`. So is the sojourn of a task that is lost.
        """
        times, count, (servers, buffer, timer), own = self.times, len(self.times), self._pool, self._own
        delay = 0.0 if threshold == 1 else float(timeout)
        capacity, threshold, timeout = min(capacity, count + 1), min(threshold, count + 1), float(timeout)
        draws, used = np.empty((len(self._laws), self._depth)), self._used.copy()
        draws[:, 0] = self._lows
        clock, batches = np.zeros(AWAKE + 1), np.zeros(capacity + 1, np.int64)
        clock[FREE], clock[NOW], clock[WAKE] = -math.inf, times[0], math.inf
        rng = generators(seed, 1, self._purpose)[0] if used.max() >= 0 else None
        frees = np.zeros((2, min(servers, count)))
        frees[0] = -math.inf if timer == TRITON else times[0]
        line = np.empty(RECENT + capacity + (2 * count if timer == TRITON or len(own.priorities) else 0), np.int64)
        line[:RECENT] = -1
        shared = (self._law_of, draws, used, clock, sojourns, waits, members, batches)
        pooled = (*shared, count if buffer is None else buffer, frees, own.serial, own.parallel, line)
        served = 0
        while served < count:
            stop = min(served + _TASKS_PER_CALL, count)
            if timer == TRITON:
                served = replay_triton(times, served, stop, capacity, delay, *pooled)
            elif self._pool == ONE_SERVER and not own.given:
                served = replay_batches(times, served, stop, capacity, threshold, timeout, *shared)
            else:
                timing = TIMERS.index(timer)
                served = replay_pool(times, served, stop, capacity, threshold, timeout, timing, own.priorities, *pooled)
            if rng is not None and (law := int(clock[STARVED])) >= 0:
                draws[law], used[law] = self._laws[law].sample(rng, self._depth), 0
        if not math.isfinite(span := float(clock[FREE]) - float(times[0])):
            raise ParameterError("times, service and timeout add up to more than a float can hold. Use a larger unit.")
        lost = 0 if buffer is None else count - int(batches @ np.arange(capacity + 1))
        return Totals(float(clock[BUSY]), span, batches, servers, lost)
