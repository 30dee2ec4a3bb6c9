"""A sweep from start to end: find what is missing, compute it, and keep it as it comes."""

import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fastq_sweeps.backends import Backend
from fastq_sweeps.chunks import Job
from fastq_sweeps.dispatch import Dispatcher
from fastq_sweeps.grid import Grid, Points, share
from fastq_sweeps.progress import progress_bar
from fastq_sweeps.results import DONE, FAILED, Results, Rows
from fastq_sweeps.time_limit import had_less_time

if TYPE_CHECKING:
    from fastq_sweeps.store import Store

_SAVE_SECONDS = 2.0


@dataclass(frozen=True)
class Swept:
    """The points of the sweep or of its share, in grid order; their results; and how many were computed just now."""

    points: Points
    rows: Rows
    computed: int
    kept_failures: int
    """How many had failed in an earlier run, and were not tried again."""


def run_sweep(
    job: Job,
    grid: Grid,
    backend: Backend,
    *,
    seed: int,
    store: "Store | None" = None,
    shard: tuple[int, int] | None = None,
    retry_failed: bool = False,
    costly: Sequence[Collection[str]] = (),
    on_tick: Callable[[], None] = lambda: None,
) -> Swept:
    """Run a job over a grid. `costly` lists the axes of each step that the job can reuse from one point to the next."""
    order, run = grid.order(costly)
    if shard is not None:
        order = share(order, run, *shard)
    repeats = originals = order[:0]
    if store is None:
        results = Results(grid.size)
    else:
        results, repeats, originals = store.load(grid)
    wanted = np.zeros(grid.size, bool)
    wanted[order] = results.states[order] < (DONE if retry_failed else FAILED)
    failed = order[results.states[order] == FAILED]
    if job.time_limit is not None and len(failed):
        errors = results.rows(failed).errors
        hurried = {error for error in set(errors) if had_less_time(error, job.time_limit)}
        wanted[failed] |= [error in hurried for error in errors]
    kept_failures = int((~wanted[failed]).sum())
    copied = wanted[repeats] & wanted[originals]
    wanted[repeats[copied]] = False
    missing = order[wanted[order]]

    def columns(points: Points) -> list[list[Any]]:
        values = [grid.values(name, points) for name in job.axes]
        return values + [grid.seeds(seed, names, points) for names in job.seeds]

    if len(missing):
        backend.start(job, len(missing))
        dispatcher = Dispatcher(backend, columns, missing, run)
        _compute(dispatcher, backend, results, store, len(order), len(missing), on_tick)
        results.copy(originals[copied], repeats[copied])
    if shard is None:
        return Swept(np.arange(grid.size), results.rows(), len(missing), kept_failures)
    return Swept(np.sort(order), results.rows(np.sort(order)), len(missing), kept_failures)


def _compute(
    dispatcher: Dispatcher,
    backend: Backend,
    results: Results,
    store: "Store | None",
    total: int,
    missing: int,
    on_tick: Callable[[], None],
) -> None:
    unsaved: list[Points] = []
    started = saved = time.monotonic()

    def save() -> None:
        if store is not None and unsaved:
            points = np.sort(np.concatenate(unsaved))
            store.save(points, results.rows(points))
        unsaved.clear()

    try:
        with progress_bar("points", total, total - missing) as advance:
            for points, outcome in dispatcher.outcomes():
                on_tick()
                if outcome.count:
                    results.record(points, Rows.of(outcome))
                    unsaved.append(points)
                    advance(outcome.count)
                if outcome.interrupted:
                    raise KeyboardInterrupt
                # Often at first, so that even a short run keeps about half of what it has done.
                if unsaved and time.monotonic() - saved >= min(_SAVE_SECONDS, saved - started):
                    save()
                    saved = time.monotonic()
        save()
    except BaseException:
        with suppress(OSError):
            save()
        raise
    finally:
        backend.stop()
