"""The points of a map, run as a sweep's are and gathered into arrays: in this process, and then in workers."""

import json
import math
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastq import _checks as check
from fastq import errors
from fastq._identity import home_of
from fastq._workers import THREADS_VARIABLE, choose_backend
from fastq.errors import FastqError, ParameterError, warn_approximation
from fastq_kernels.notice import relayed
from fastq_sweeps.backends import Backend
from fastq_sweeps.chunks import Evaluate, Job, Outcome
from fastq_sweeps.cores import available_cores
from fastq_sweeps.dispatch import Dispatcher
from fastq_sweeps.errors import SweepInputError, WorkersError
from fastq_sweeps.grid import Points
from fastq_sweeps.local import is_a_worker
from fastq_sweeps.progress import progress_bar

WORTH_WORKERS = 2.0
"""Seconds of work left. Starting the workers takes about half of that."""

_REFUSALS = frozenset({*(name for name in vars(errors) if name.endswith("Error")), "WorkerDied"})
_SINGLE = json.dumps([None, [], "f", 0])

Columns = Callable[[Points], list[list[Any]]]
_Outcomes = Generator[tuple[Points, Outcome], None, None]


class _NoNumbersError(ParameterError):
    """The question is wrong, and not the point, so it ends the map at once."""


@dataclass
class _Trouble:
    """One kind of failure or warning."""

    first: int
    reason: str
    count: int = 0


def gathered(
    function: Evaluate,
    names: Sequence[str],
    columns: Columns,
    shape: tuple[int, ...],
    carries: list[Any],
    n_jobs: int,
    strict: bool,
) -> Any:
    """`function` of each point's values, which `columns` gives, as an array, or as a tuple or a dict of arrays."""

    def values_at(point: int) -> tuple[Any, ...]:
        return tuple(column[0] for column in columns(np.array([point])))

    def described(kind: str, trouble: _Trouble) -> str:
        place = list(map(int, np.unravel_index(trouble.first, shape))) if shape else []
        values = ", ".join(f"{name}={check.shown(value)}" for name, value in zip(names, values_at(trouble.first)))
        return f"{kind} at {trouble.count:,} of {size:,} points, first at {place} ({values}): {trouble.reason}"

    def raise_again(point: int, reason: str) -> None:
        """Only the text of an exception comes home, so its point runs once more."""
        if not reason.startswith("WorkerDied"):
            _flattened(function, values_at(point))
        raise FastqError(reason)

    size, found = math.prod(shape), dict[str, NDArray[np.float64]]()
    failures, warned = dict[str, _Trouble](), dict[str, _Trouble]()
    with closing(_outcomes(function, columns, size, carries, n_jobs)) as outcomes:
        for points, outcome in outcomes:
            for name, column in outcome.measures.items():
                if name not in found:
                    found[name] = np.full(size, math.nan)
                found[name][points] = column
            for troubles, messages in ((failures, outcome.errors), (warned, outcome.warnings)):
                for position, message in messages.items():
                    (kind, _, reason), point = message.partition(": "), int(points[position])
                    if troubles is failures and (strict or kind not in _REFUSALS):
                        raise_again(point, message)
                    known = troubles.setdefault(kind, _Trouble(point, reason))
                    troubles[kind] = _Trouble(*min((known.first, known.reason), (point, reason)), known.count + 1)
    if sum(trouble.count for trouble in failures.values()) == size:
        raise_again(0, next(f"{kind}: {each.reason}" for kind, each in failures.items() if each.first == 0))
    for start, troubles in (("Some points are NaN. ", failures), ("Some points warned. ", warned)):
        if troubles:
            warn_approximation(start + " ".join(described(kind, troubles[kind]) for kind in sorted(troubles)))
    return _assembled(found, shape)


def _outcomes(function: Evaluate, columns: Columns, size: int, carries: list[Any], n_jobs: int) -> _Outcomes:
    here, done = choose_backend("n_jobs", 1, may_stay_here=True), 0
    start = partial(_start, function)
    job = Job(start, (), threads_variable=THREADS_VARIABLE, home=home_of(carries[0]), carries=carries)
    cores = available_cores(THREADS_VARIABLE)
    may_move, began = (n_jobs if n_jobs > 0 else cores + 1 + n_jobs) > 1 and not is_a_worker(), math.inf
    with progress_bar("points", size) as advance:
        with closing(_run(job, here, columns, 0, size)) as outcomes:
            for points, outcome in outcomes:
                yield points, outcome
                advance(outcome.count)
                done, began = done + outcome.count, min(began, time.monotonic())  # the first point loads the kernels
                if may_move and done > 1 and (time.monotonic() - began) / (done - 1) * (size - done) > WORTH_WORKERS:
                    break
            else:
                return
        try:
            with relayed() as (environment, relay):
                job = replace(job, environment=environment)
                for points, outcome in _run(job, choose_backend("n_jobs", n_jobs), columns, done, size):
                    relay()
                    yield points, outcome
                    advance(outcome.count)
        except (WorkersError, SweepInputError) as problem:
            raise FastqError(str(problem)) from problem


def _run(job: Job, backend: Backend, columns: Columns, first: int, end: int) -> _Outcomes:
    backend.start(job, end - first)
    try:
        for points, outcome in Dispatcher(backend, columns, np.arange(first, end), 1).outcomes():
            if outcome.interrupted:
                raise KeyboardInterrupt
            yield points, outcome
    finally:
        backend.stop()


def _start(function: Evaluate, caught: list[str]) -> Evaluate:
    return partial(_flattened, function)


def _flattened(function: Evaluate, values: tuple[Any, ...]) -> dict[str, float]:
    """A worker sends only named floats, so each name tells where in the result its number belongs."""
    result = function(values)
    if isinstance(result, float):
        return {_SINGLE: float(result)}
    if isinstance(result, Mapping):
        parts: Any = ((str(key), part) for key, part in result.items())
    else:
        parts = enumerate(result) if isinstance(result, tuple) else [(None, result)]
    row: dict[str, float] = {}
    for key, part in parts:
        array = np.asarray(math.nan if part is None else part)
        if array.dtype.kind not in "biufc" or hasattr(part, "columns"):
            raise _NoNumbersError(f"A map holds numbers, not a {type(part).__name__}. Pick some with apply(function).")
        array = array.astype(complex if array.dtype.kind == "c" else float)
        flat = array.ravel().view(float).tolist()
        row.update(zip(_names(key, array.shape, array.dtype.kind, len(flat)), flat))
    return row


@lru_cache(256)
def _names(key: str | int | None, shape: tuple[int, ...], kind: str, count: int) -> list[str]:
    return [json.dumps([key, shape, kind, place]) for place in range(count)]


def _assembled(found: dict[str, NDArray[np.float64]], shape: tuple[int, ...]) -> Any:
    groups: dict[Any, list[str]] = {}
    for name in found:
        key, sides, kind, _ = json.loads(name)
        groups.setdefault((key, tuple(sides), kind), []).append(name)
    arrays: dict[Any, Any] = {}
    for (key, sides, kind), names in groups.items():
        if key in arrays or any(type(other) is not type(key) for other in arrays):
            raise ParameterError("The points give results of different shapes. Make them alike with apply(function).")
        table = np.stack([found.pop(name) for name in names], axis=1) if len(names) > 1 else found[names[0]]
        arrays[key] = table.view(complex if kind == "c" else float).reshape(shape + sides)[()]
    return arrays[None] if None in arrays else tuple(arrays.values()) if 0 in arrays else arrays
