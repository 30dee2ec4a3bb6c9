"""A sweep from start to end: find what is missing, compute it, and keep it as it comes."""

import time
from collections.abc import Collection, Sequence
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

if TYPE_CHECKING:
    from fastq_sweeps.store import Store

_SAVE_SECONDS = 2.0


@dataclass(frozen=True)
class Swept:
    """The points of the sweep or of its share, in grid order; their results; and how many were computed just now."""

    points: Points
    rows: Rows
    computed: int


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
) -> Swept:
    """Run a job over a grid. `costly` lists the axes of each step that the job can reuse from one point to the next."""
    order, run = grid.order(costly)
    if shard is not None:
        order = share(order, run, *shard)
    repeats = originals = order[:0]
    if store is None:
        results = Results(grid.size)
    else:
        results, repeats, originals = store.load(grid.factor_keys())
    wanted = np.zeros(grid.size, bool)
    wanted[order] = results.states[order] < (DONE if retry_failed else FAILED)
    copied = wanted[repeats] & wanted[originals]
    wanted[repeats[copied]] = False
    missing = order[wanted[order]]

    def columns(points: Points) -> list[list[Any]]:
        values = [grid.values(name, points) for name in job.axes]
        return values + [grid.seeds(seed, names, points) for names in job.seeds]

    if len(missing):
        backend.start(job, len(missing))
        _compute(Dispatcher(backend, columns, missing, run), backend, results, store, len(order), len(missing))
        results.copy(originals[copied], repeats[copied])
    if shard is None:
        return Swept(np.arange(grid.size), results.rows(), len(missing))
    return Swept(np.sort(order), results.rows(np.sort(order)), len(missing))


def _compute(
    dispatcher: Dispatcher, backend: Backend, results: Results, store: "Store | None", total: int, missing: int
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
                if outcome.count:
                    results.record(points, Rows.of(outcome))
                    unsaved.append(points)
                    advance(outcome.count)
                if outcome.interrupted:
                    raise KeyboardInterrupt
                # Often at first, so that even a short run loses only a small part of itself.
                if unsaved and time.monotonic() - saved >= min(_SAVE_SECONDS, (saved - started) / 4):
                    save()
                    saved = time.monotonic()
        save()
    except BaseException:
        with suppress(OSError):
            save()
        raise
    finally:
        backend.stop()
