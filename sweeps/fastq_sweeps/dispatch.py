"""Deals chunks to workers, sized by measured time, and finds the point that kills one."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from fastq_sweeps.backends import Backend, WorkerDiedError
from fastq_sweeps.chunks import SLICE_SECONDS, Outcome
from fastq_sweeps.grid import Points

_LARGEST_CHUNK = 20_000
_GROWTH = 32
_ROUND_TRIP_SECONDS = 0.002
_PIECES = 32
_TICK_SECONDS = 0.2
_NO_POINTS: Points = np.zeros(0, np.intp)


@dataclass
class _Slot:
    size: int = 1
    least: int = 1
    """Fewer points than this take less time than sending them."""
    backlog: Points = field(default_factory=_NO_POINTS.copy)
    """Points set aside for this worker, because it has the work that they share. An idle worker may take them."""
    running: Points | None = None
    suspect: bool = False


class Dispatcher:
    """Runs `points` in about their order. Each `run` consecutive ones share work, and stay together if they can."""

    def __init__(
        self, backend: Backend, columns: Callable[[Points], list[list[Any]]], points: Points, run: int
    ) -> None:
        self._backend, self._columns, self._waiting, self._run = backend, columns, points, run
        self._slots: list[_Slot] = []
        self._suspects: deque[Points] = deque()
        self._finished: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self._busy = 0
        self._latest = _Slot()

    def outcomes(self) -> Iterator[tuple[Points, Outcome]]:
        """Finished points with their results, and an empty pair now and then while there are none."""
        while self._busy or self._suspects or len(self._waiting) or any(len(slot.backlog) for slot in self._slots):
            self._fill()
            try:
                number, future = self._finished.get(timeout=_TICK_SECONDS)
            except Empty:
                yield _NO_POINTS, Outcome()
            else:
                yield self._collect(number, future)

    def _fill(self) -> None:
        wanted = self._backend.slots()
        self._slots += [_Slot(self._latest.size, self._latest.least) for _ in range(wanted - len(self._slots))]
        on_trial = any(slot.suspect for slot in self._slots)
        for number, slot in enumerate(self._slots[:wanted]):
            if slot.running is not None:
                continue
            if self._busy and not self._backend.isolated and (self._suspects or on_trial):
                return
            slot.suspect = bool(self._suspects)
            on_trial |= slot.suspect
            points = self._suspects.popleft() if slot.suspect else self._next_chunk(slot, wanted)
            if len(points) == 0:
                return
            future = self._backend.submit(number, self._columns(points), len(points))
            slot.running = points
            self._busy += 1
            future.add_done_callback(lambda done, number=number: self._finished.put((number, done)))

    def _next_chunk(self, slot: _Slot, workers: int) -> Points:
        if len(slot.backlog) == 0 and len(self._waiting):
            fair = len(self._waiting) // (2 * workers)  # smaller towards the end, so that all finish together
            size = min(slot.size, max(fair, slot.least))
            size += (len(self._waiting) - size) % self._run
            slot.backlog, self._waiting = self._waiting[:size], self._waiting[size:]
        elif len(slot.backlog) == 0:
            richest = max(self._slots, key=lambda other: len(other.backlog))
            half = len(richest.backlog) // 2
            richest.backlog, slot.backlog = richest.backlog[:half], richest.backlog[half:]
        points, slot.backlog = slot.backlog[: slot.size], slot.backlog[slot.size :]
        return points

    def _collect(self, number: int, future: Any) -> tuple[Points, Outcome]:
        slot = self._slots[number]
        points, suspect = slot.running, slot.suspect
        assert points is not None
        slot.running, slot.suspect = None, False
        self._busy -= 1
        try:
            outcome = self._backend.outcome(number, future)
        except WorkerDiedError as death:
            if suspect and len(points) == 1:  # twice, so it was not a chance kill from outside
                return points, Outcome(1, errors={0: f"WorkerDied: This point killed its worker ({death})."})
            self._suspects.extendleft(np.array_split(points, min(len(points), _PIECES))[::-1])
            return _NO_POINTS, Outcome()
        rest = points[outcome.count :]
        if suspect:
            self._suspects.extendleft([rest] if len(rest) else [])
        else:
            slot.backlog = np.concatenate([rest, slot.backlog]) if len(rest) else slot.backlog
            pace = outcome.count / max(outcome.seconds, 1e-9)
            slot.size = max(1, int(min(0.8 * SLICE_SECONDS * pace, _GROWTH * slot.size, _LARGEST_CHUNK)))
            slot.least = max(1, int(_ROUND_TRIP_SECONDS * pace))
            self._latest = slot
        return points[: outcome.count], outcome
