"""`fq.sweep`: a Python function over a grid."""

import dataclasses
import functools
import inspect
import os
import secrets
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence, Set, Sized
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastq import _checks
from fastq._provenance import versions
from fastq._value import Checked, Value, _is_frozen_scipy
from fastq._workers import THREADS_VARIABLE, checked_shard, choose_backend
from fastq.errors import FastqError, ParameterError, TooLargeError
from fastq_sweeps.chunks import Job, KeywordCall
from fastq_sweeps.errors import GridTooLargeError, OtherSweepError, SweepInputError, WorkersError
from fastq_sweeps.grid import MOST_POINTS, Factor, Grid, check_size
from fastq_sweeps.keys import spelling
from fastq_sweeps.run import run_sweep

if TYPE_CHECKING:
    import pandas as pd

    from fastq_sweeps.store import Store


def sweep(
    function: Callable[..., Mapping[str, Any]],
    grid: "Mapping[str, Iterable[Any]] | pd.DataFrame",
    n_jobs: int = -1,
    seed: int | None = 0,
    store: str | os.PathLike[str] | None = None,
    *,
    version: str | int | None = None,
    shard: tuple[int, int] | None = None,
    client: Any = None,
    retry_failed: bool = False,
) -> "pd.DataFrame":
    """Call `function` at every point of a grid, in parallel, and return a table with one row for each point.

    `grid` is `{name: values}`, for every combination with the first axis varying slowest, or a `DataFrame` of points.
    The function takes the names as keywords and returns a dict of numbers. If it has a parameter `seed`, it is handed
    one that depends only on `seed` and the point's values. The table has the axes, the measures as floats, and the
    columns `error` and `warning`, which are "" unless that point failed or warned.

    `n_jobs` is the number of worker processes: -1 for one on each core, 1 to stay in this process. `client` is a dask
    client to use instead. `shard=(i, n)` computes and returns only share `i` of `n`, counted from 0.

    `store` is a folder that keeps finished points, so that the same call computes only what is missing, and with
    `retry_failed` what had failed. It belongs to one function name, source text and seed. `version` stands in for the
    source, for a function that has none or that calls code which has changed.

    >>> table = fq.sweep(lambda n, p: {"mean": n * p}, {"n": [10, 20], "p": [0.2, 0.5]}, n_jobs=1)
    >>> table["mean"].tolist()
    [2.0, 5.0, 4.0, 10.0]
    """
    import pandas as pd

    if not callable(function):
        raise ParameterError(f"function must be a function that returns a dict, not {_checks.shown(function)}.")
    if not isinstance(store, str | os.PathLike | None):
        raise ParameterError(f"store must be the path of a folder, not {_checks.shown(store)}.")
    backend = choose_backend("n_jobs", n_jobs, client, may_stay_here=True)
    shard = None if shard is None else checked_shard("shard", shard)
    try:
        points = Grid(_factors(grid), _describe)
        job = _job(function, points.names)
        seed = _drawn_seed(store) if seed is None else _checks.integer("seed", seed)
        opened = None if store is None else _open(Path(store).expanduser(), function, seed, version)
        swept = run_sweep(job, points, backend, seed=seed, store=opened, shard=shard, retry_failed=retry_failed)
    except GridTooLargeError as problem:
        raise TooLargeError(str(problem)) from None
    except OtherSweepError as problem:
        raise ParameterError(f"store: {problem} Choose another folder, or delete that one.") from None
    except SweepInputError as problem:
        raise ParameterError(str(problem)) from None
    except WorkersError as problem:
        raise FastqError(str(problem)) from problem

    columns: dict[str, Any] = {}
    for factor in points.factors:
        for name, values in factor.items():
            axis = grid[name] if isinstance(grid, pd.DataFrame) else pd.Series(values)
            columns[name] = axis.take(points.rows(name, swept.points)).reset_index(drop=True)
    columns |= swept.rows.measures
    for name, messages in (("error", swept.rows.errors), ("warning", swept.rows.warnings)):
        columns[name] = messages if messages.astype(bool).any() else ""
    table = pd.DataFrame(columns, copy=False)
    if shard is not None:
        table.index = pd.Index(swept.points)
    table.attrs.update(seed=seed, versions=dict(versions()))
    return table


def _factors(grid: Any) -> list[Factor]:
    import pandas as pd

    if not isinstance(grid, Mapping | pd.DataFrame) or len(grid.keys()) == 0:
        raise ParameterError(f"grid must be a dict such as {{'n': [1, 2]}} or a DataFrame, not {_checks.shown(grid)}.")
    names = list(grid)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ParameterError(f"grid must have distinct names that are text, not {_checks.shown(names)}.")
    if isinstance(grid, pd.DataFrame):
        check_size(len(grid))
        return [{name: grid[name].tolist() for name in names}]
    return [{name: _axis(name, values)} for name, values in grid.items()]


def _axis(name: str, values: Any) -> Sequence[Any]:
    if (
        isinstance(values, str | bytes | Mapping | Set)
        or not isinstance(values, Iterable)
        or not getattr(values, "ndim", 1)
    ):
        raise ParameterError(f"grid[{name!r}] must be a list of values, even if only one, not {_checks.shown(values)}.")
    if isinstance(values, range):
        check_size(len(values[: 10**18]))
        return values
    if isinstance(values, Sized):
        check_size(len(values))
    if getattr(values, "ndim", 0) == 1 and values.dtype.kind in "biufU":  # type: ignore[attr-defined]
        return values.tolist()  # type: ignore[attr-defined]
    return list(islice(values, MOST_POINTS + 1))


def _job(function: Callable[..., Any], names: list[str]) -> Job:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        signature = None
    seeded = signature is not None and "seed" in signature.parameters and "seed" not in names
    keywords = [*names, "seed"] if seeded else names
    try:
        if signature is not None:
            signature.bind(**dict.fromkeys(keywords))
    except TypeError as problem:
        raise ParameterError(f"function must take the grid's names {names} as keywords: {problem}.") from None
    inner = function.func if isinstance(function, functools.partial) else function
    home = getattr(inner, "__module__", None)
    return Job(KeywordCall(function, keywords), names, [names] * seeded, threads_variable=THREADS_VARIABLE, home=home)


def _drawn_seed(store: Any) -> int:
    """A fresh seed, unless the store already has one."""
    from fastq_sweeps.store import read_manifest

    manifest = None if store is None else read_manifest(Path(store).expanduser())
    return secrets.randbits(53) if manifest is None else manifest["sweep"].get("seed", 0)


def _open(folder: Path, function: Any, seed: int, version: Any) -> "Store":
    from fastq_sweeps.store import Store

    identity: dict[str, Any] = {"kind": "function", "seed": seed}
    if isinstance(function, functools.partial):
        identity["arguments"] = spelling([function.args, function.keywords], _describe)
        function = function.func
    if inspect.ismethod(function) or not hasattr(function, "__name__"):
        identity["instance"] = spelling(getattr(function, "__self__", function), _describe) if version is None else None
    code = function if hasattr(function, "__name__") else type(function)
    identity["name"] = code.__name__
    if version is not None:
        identity["version"] = str(version)
    elif (source := _source(code)) is not None:
        identity["source"] = source
    else:
        raise ParameterError(
            "The source of function cannot be read, so the store could not tell if it changed. "
            'Pass version="1", and change that whenever the function does.'
        )
    return Store(folder, identity, versions())


def _source(code: Any) -> str | None:
    try:
        return textwrap.dedent(inspect.getsource(code))
    except (OSError, TypeError):
        return None


def _describe(value: Any) -> tuple[str, Any]:
    """What identifies a value that is not plain data. Stored keys depend on this, so never change a case."""
    kind = type(value).__name__
    if isinstance(value, Value):
        return kind, {name: argument for name, argument in value._arguments.items() if argument is not None}
    if isinstance(value, Checked):
        return "argument", value.as_written()
    if _is_frozen_scipy(value):
        return "scipy", [value.dist.name, value.args, value.kwds, *(getattr(value.dist, n, None) for n in ("xk", "pk"))]
    if isinstance(value, complex):
        return "complex", [value.real, value.imag]
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    if inspect.isfunction(value):
        # Lambdas on one line share their source text, and closures of one function their code too.
        code = (value.__name__ != "<lambda>" and _source(value)) or value.__code__
        held = [cell.cell_contents for cell in value.__closure__ or () if cell.cell_contents is not value]
        return "function", [value.__name__, code, value.__defaults__, held]
    if inspect.iscode(value):
        return "code", [value.co_code.hex(), value.co_consts, value.co_names]
    if inspect.ismodule(value) or inspect.isclass(value):
        return "named", value.__name__
    if dataclasses.is_dataclass(value):
        return kind, {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    from joblib import hash as digest

    try:
        return kind, digest(value)
    except Exception:
        raise ParameterError(
            f"A {kind} cannot identify a point for its seed or its store. Sweep over a name, and look the object up."
        ) from None
