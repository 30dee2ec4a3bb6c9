"""What a worker does: evaluate a chunk of points, and send numbers and text home."""

import math
import os
import pickle
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from keyword import iskeyword
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastq_sweeps.errors import LONGEST_MESSAGE, WorkersError, message_of
from fastq_sweeps.grid import RESERVED
from fastq_sweeps.time_limit import OutOfTime, Watchdog, out_of_time

SLICE_SECONDS = 0.25
"""A worker hands in what it has after this long, however much of its chunk is left."""

_SHORT_SEEDS = re.compile(r"[Ss]eed.*2\*\*32|random_state.*4294967295")
_SEED_REMEDY = " (A point's seed has 53 bits. Pass numpy.random.default_rng(seed) in its place, or else seed % 2**32.)"

Evaluate = Callable[[tuple[Any, ...]], Any]


class PartialResult(Exception):
    """Raised with the measures that could be computed, and the reason why the others could not."""


@dataclass(frozen=True)
class Job:
    """What to do at each point.

    `start` is called once in a worker, with the list to which warnings are appended. It returns a function from a
    point's values (those of the axes, then one seed for each set of axes in `seeds`) to a dict of measures.
    """

    start: Callable[[list[str]], Evaluate]
    axes: Sequence[str]
    seeds: Sequence[Sequence[str]] = ()
    time_limit: float | None = None
    threads_variable: str | None = None
    """The environment variable that tells a point how many threads it may start."""
    home: str | None = None
    """The module of the user's function, which the workers may not be able to import."""
    carries: Sequence[Any] = ()
    """What else may lead to the user's code: the function, and the values of the axes."""
    environment: Mapping[str, str] = field(default_factory=dict)

    def bare(self) -> "Job":
        """As a worker needs it."""
        return replace(self, carries=())


@dataclass(frozen=True)
class KeywordCall:
    """The `start` of a job that calls a function with a point's values as keywords."""

    function: Callable[..., Any]
    keywords: Sequence[str]

    def __call__(self, caught: list[str]) -> Evaluate:
        function, keywords = self.function, self.keywords
        if not all(name.isascii() and name.isidentifier() and not iskeyword(name) for name in keywords):
            return lambda values: function(**dict(zip(keywords, values)))
        # Spelling the call out halves the cost of a trivial point.
        arguments = ", ".join(f"{name}=values[{position}]" for position, name in enumerate(keywords))
        return eval(f"lambda values: function({arguments})", {"function": function})


@dataclass
class Outcome:
    """The results of the first `count` points of a chunk. Errors and warnings are by position in it."""

    count: int = 0
    seconds: float = 0.0
    measures: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)
    warnings: dict[int, str] = field(default_factory=dict)
    interrupted: bool = False


class Runner:
    """A job that has been started, and that keeps its state from one chunk to the next."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._caught: list[str] = []
        self._evaluate = job.start(self._caught)

    def run(self, columns: list[list[Any]], count: int, threads: int) -> Outcome:
        """Evaluate points until the chunk or the time slice ends."""
        outcome = Outcome()
        rows: list[Any] = []
        evaluate, caught, clock = self._evaluate, self._caught, time.perf_counter
        job, limit = self._job, self._job.time_limit
        environment = {**job.environment, **({job.threads_variable: str(threads)} if job.threads_variable else {})}
        start = clock()
        deadline = start + SLICE_SECONDS
        # No point starts after the slice has ended, so each has its full limit. The alarm may come just after one.
        watchdog = Watchdog(None if limit is None else limit + SLICE_SECONDS)
        with _SURROUNDINGS.entered(caught, environment), suppress(OutOfTime), watchdog:
            for values in zip(*columns) if columns else [()] * count:
                try:
                    row = evaluate(values)
                    row = row.copy() if type(row) is dict else _as_dict(row)  # the function may reuse its dict
                except KeyboardInterrupt:
                    outcome.interrupted = True
                    break
                except PartialResult as partial:
                    row, outcome.errors[len(rows)] = partial.args
                except BaseException as problem:
                    row, outcome.errors[len(rows)] = {}, self._error(problem)
                if caught:
                    outcome.warnings[len(rows)] = "; ".join(dict.fromkeys(caught))[:LONGEST_MESSAGE]
                    caught.clear()
                rows.append(row)
                if clock() > deadline:
                    break
        outcome.count, outcome.seconds = len(rows), clock() - start
        for messages in (outcome.errors, outcome.warnings):
            messages.pop(len(rows), None)  # of a point that was cut off as it was handed in, and will run again
        _gather(rows, self._job.axes, outcome)
        return outcome

    def _error(self, problem: BaseException) -> str:
        if isinstance(problem, OutOfTime) and self._job.time_limit is not None:
            return out_of_time(self._job.time_limit)
        message = message_of(problem)
        return message + _SEED_REMEDY if self._job.seeds and _SHORT_SEEDS.search(message) else message


_loaded = threading.local()


def run_chunk(token: str, pickled_job: bytes | None, columns: list[list[Any]] | bytes, count: int, threads: int) -> Any:
    """A worker's entry point. Returns an `Outcome`, or None to ask for a job that it was not sent and lacks."""
    from fastq_sweeps.shipping import unpacked

    try:
        if getattr(_loaded, "token", None) != token:
            if pickled_job is None:
                return None
            _loaded.runner, _loaded.token = Runner(unpacked(pickled_job)), token
        values = pickle.loads(columns) if isinstance(columns, bytes) else columns
    except WorkersError:
        raise
    except Exception as problem:
        raise WorkersError(
            f"A worker could not load the sweep ({message_of(problem)}). It needs the same packages as this process, "
            "and objects that survive pickling. Create the object inside the function, or pass n_jobs=1."
        ) from None
    return _loaded.runner.run(values, count, threads)


def _as_dict(row: Any) -> dict[Any, Any]:
    if not (isinstance(row, Mapping) or hasattr(row, "to_dict")):
        raise TypeError(
            f"The function must return a dict of numbers, such as {{'mean': 1.5}}, not {type(row).__name__}."
        )
    return dict(row)


def _gather(rows: list[dict[Any, Any]], axes: Sequence[str], outcome: Outcome) -> None:
    """Turn rows into columns of floats. A value that is not a real number fails its point."""
    names = dict.fromkeys(chain.from_iterable(rows))
    wrong: dict[int, list[str]] = {}
    for name in names:
        if not isinstance(name, str) or name in RESERVED or name in axes:
            for position in (position for position, row in enumerate(rows) if name in row):
                wrong.setdefault(position, []).append(f"{name!r} cannot name a measure: use text that no column has.")
            continue
        values = [row.get(name, math.nan) for row in rows]
        kinds = set(map(type, values))
        if not (kinds <= {float, np.float64} or (kinds == {int} and max(map(abs, values)) < 2**1000)):
            for position, value in enumerate(values):
                try:
                    values[position] = real_number(value)
                except (TypeError, OverflowError) as problem:
                    values[position] = math.nan
                    wrong.setdefault(position, []).append(f"{name}: {message_of(problem)}")
        outcome.measures[name] = np.array(values, np.float64)
    for position, messages in wrong.items():
        outcome.errors.setdefault(position, "; ".join(sorted(messages)))


def real_number(value: Any) -> float:
    """A measure as it is stored. None stands for NaN."""
    if type(value) in (int, np.float64):
        return float(value)
    if value is None:
        return math.nan
    if (
        getattr(value, "ndim", 0) != 0
        or np.iscomplexobj(value)
        or isinstance(value, str)
        or not hasattr(value, "__float__")
    ):
        raise TypeError(f"A measure must be one real number, not {type(value).__name__}.")
    try:
        return float(value)
    except ValueError:
        raise TypeError("A measure must be one real number, not text.") from None


class _Surroundings:
    """Warning filters and the environment belong to the process, which the threads of a dask worker share.

    The first thread in sets them up and the last one out restores them. A warning goes to the thread that issued it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside: list[tuple[int, list[str]]] = []
        self._undo = ExitStack()

    @contextmanager
    def entered(self, caught: list[str], environment: Mapping[str, str]) -> Iterator[None]:
        entry = (threading.get_ident(), caught)
        with self._lock:
            if not self._inside:
                self._set_up(environment)
            self._inside = [*self._inside, entry]
        try:
            yield
        finally:
            with self._lock:
                self._inside = [other for other in self._inside if other is not entry]
                if not self._inside:
                    self._undo.close()

    def _set_up(self, environment: Mapping[str, str]) -> None:
        self._undo.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always")
        for untimely in (ResourceWarning, ImportWarning):  # these depend on the worker's history, not on the point
            warnings.simplefilter("ignore", untimely)
        warnings.showwarning = self._note
        for name, value in environment.items():
            if name in os.environ:
                self._undo.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                self._undo.callback(os.environ.pop, name, None)
            os.environ[name] = value

    def _note(self, message: Any, *_: Any, **__: Any) -> None:
        inside = self._inside
        own = [entry for entry in inside if entry[0] == threading.get_ident()]
        if own or len(inside) == 1:  # the second case is a thread that the point itself started
            (own or inside)[-1][1].append(message_of(message))


_SURROUNDINGS = _Surroundings()
