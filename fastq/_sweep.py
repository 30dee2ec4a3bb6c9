"""`fq.sweep`, a Python function over a grid, and `fq.read_sweep`."""

import inspect
import os
import secrets
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence, Set, Sized
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastq import _checks
from fastq._identity import describe, fingerprint, fixes_seed, home_of, open_store
from fastq._measures import accepts_rng
from fastq._provenance import versions
from fastq._workers import THREADS_VARIABLE, checked_shard, choose_backend, run_with_notice
from fastq.errors import FastqError, ParameterError, TooLargeError
from fastq_sweeps.chunks import Job, KeywordCall
from fastq_sweeps.errors import GridTooLargeError, OtherSweepError, SweepInputError, WorkersError
from fastq_sweeps.grid import MOST_POINTS, Factor, Grid, Points, check_size
from fastq_sweeps.keys import crossed
from fastq_sweeps.results import MISSING, Rows

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

    from fastq_sweeps.grid_file import StoredGrid


@accepts_rng
def sweep(
    function: Callable[..., Mapping[str, Any]],
    grid: "Mapping[str, Iterable[Any]] | pd.DataFrame",
    n_jobs: int = -1,
    seed: int | None = 0,
    store: str | os.PathLike[str] | None = None,
    *,
    version: str | int | None = None,
    shard: tuple[int, int] | None = None,
    client: "Client | None" = None,
    retry_failed: bool = False,
) -> "pd.DataFrame":
    """Call `function` at every point of a grid, in parallel, and return a table with one row for each point.

    `grid` is `{name: values}`, for every combination with the first axis varying slowest, or a `DataFrame` of points.
    The function takes the names as keywords and returns a dict of numbers. If it has a parameter `seed`, it is handed
    one that depends only on `seed` and the point's values, unless a `partial` has fixed it. The table has the axes,
    the measures as floats, and the columns `error` and `warning`, which are "" unless that point failed or warned.

    `n_jobs` is the number of worker processes: -1 for one on each core, 1 to stay in this process. `client` is a dask
    client to use instead. `shard=(i, n)` computes and returns only share `i` of `n`, counted from 0.

    `store` is a folder that keeps finished points, so that the same call computes only what is missing, and with
    `retry_failed` what had failed. It belongs to one function name, source text and seed. `version` stands in for the
    source, for a function that has none or that calls code which has changed. A warning names any variable
    that the function reads from outside, and that has changed since points were stored.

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
        points = Grid(_factors(grid), describe, fingerprint)
        job = _job(function, points)
        seed = _drawn_seed(store) if seed is None else _checks.integer("seed", seed)
        opened = None if store is None else open_store(Path(store).expanduser(), function, seed, version)
        swept = run_with_notice(job, points, backend, seed=seed, store=opened, shard=shard, retry_failed=retry_failed)
    except GridTooLargeError as problem:
        raise TooLargeError(str(problem)) from None
    except OtherSweepError as problem:
        raise ParameterError(f"store: {problem} Choose another folder, or delete that one.") from None
    except SweepInputError as problem:
        raise ParameterError(str(problem)) from None
    except WorkersError as problem:
        raise FastqError(str(problem)) from problem

    table = _table(points, swept.points, swept.rows, grid if isinstance(grid, pd.DataFrame) else None)
    if shard is not None:
        table.index = pd.Index(swept.points)
    table.attrs.update(seed=seed, versions=dict(versions()))
    return table


def read_sweep(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """The table of a store, finished or not, without running or changing anything.

    `folder` is the `store` of a sweep, or the `--out` of a study. The table is that of `sweep`, for the grid that was
    last asked of the store. It has a row for each point that has ended, indexed by its place in the grid, and
    `attrs["missing"]` counts the others. A value of an axis that is not plain data, such as a law, is given as text.
    """
    import pandas as pd

    from fastq_sweeps.store import read_store

    if not isinstance(folder, str | os.PathLike):
        raise ParameterError(f"folder must be the path of a store, not {_checks.shown(folder)}.")
    path = Path(folder).expanduser()
    try:
        stored = read_store(path)
    except SweepInputError as problem:
        raise ParameterError(str(problem)) from None
    if stored.damaged:
        warnings.warn(f"{path} has damaged parts. Run the sweep again to compute their points.", stacklevel=2)
    factors = stored.grid.factors()
    grid = Grid(_unrecorded_axes(path, stored.grid) if factors is None else factors)
    ended = np.flatnonzero(stored.results.states != MISSING)
    table = _table(grid, ended, stored.results.rows(ended))
    if len(ended) < grid.size:
        table.index = pd.Index(ended)
    seed, begun_with = stored.manifest["sweep"].get("seed"), stored.manifest.get("versions", {})
    table.attrs.update(seed=seed, versions=begun_with, missing=grid.size - len(ended))
    return table


def _unrecorded_axes(folder: Path, grid: "StoredGrid") -> list[Factor]:
    """The first stores kept only keys. A study's table has the values, if those give the same keys."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    from fastq_sweeps.store import read_manifest

    factor_keys, measures = grid.factor_keys(), (read_manifest(folder) or {})["sweep"].get("measures", ())
    with suppress(OSError, TypeError, ValueError, StopIteration, KeyError, pa.ArrowException):
        cases = pq.read_table(folder / "results.parquet").drop_columns([*measures, "error", "warning"]).to_pydict()
        if np.array_equal(Grid([cases]).factor_keys()[0][0], crossed(factor_keys)):
            return [cases]
    if factor_keys:
        warnings.warn(
            f"{folder} does not record the values of its axes, so the table gives each one's place on its axis. "
            "Run the same sweep again, which records them.",
            stacklevel=3,
        )
    return [{f"place on axis {number}": range(len(keys))} for number, keys in enumerate(factor_keys)]


def _table(grid: Grid, points: Points, rows: Rows, frame: "pd.DataFrame | None" = None) -> "pd.DataFrame":
    import pandas as pd

    columns: dict[str, Any] = {}
    for factor in grid.factors:
        for name, values in factor.items():
            try:
                axis = pd.Series(values) if frame is None else frame[name]
            except (ValueError, OverflowError):  # such as months, for which pandas has no type
                axis = pd.Series(values, dtype=object)
            columns[name] = axis.take(grid.rows(name, points)).reset_index(drop=True)
    columns |= rows.measures
    for name, messages in (("error", rows.errors), ("warning", rows.warnings)):
        columns[name] = messages if messages.astype(bool).any() else ""
    return pd.DataFrame(columns, index=pd.RangeIndex(len(points)), copy=False)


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


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # annotations are evaluated on demand, and may name what is not imported
        from annotationlib import Format

        options["annotation_format"] = Format.FORWARDREF
    try:
        return inspect.signature(function, **options)
    except (TypeError, ValueError):
        return None


def _job(function: Callable[..., Any], grid: Grid) -> Job:
    names, signature = grid.names, _signature(function)
    seeded = signature is not None and "seed" in signature.parameters and not ("seed" in names or fixes_seed(function))
    keywords = [*names, "seed"] if seeded else names
    try:
        if signature is not None:
            signature.bind(**dict.fromkeys(keywords))
    except TypeError as problem:
        raise ParameterError(f"function must take the grid's names {names} as keywords: {problem}.") from None
    start, seeds, carries = KeywordCall(function, keywords), [names] * seeded, [function, *grid.objects()]
    return Job(start, names, seeds, threads_variable=THREADS_VARIABLE, home=home_of(function), carries=carries)


def _drawn_seed(store: Any) -> int:
    """A fresh seed, unless the store already has one."""
    from fastq_sweeps.store import read_manifest

    manifest = None if store is None else read_manifest(Path(store).expanduser())
    return secrets.randbits(53) if manifest is None else manifest["sweep"].get("seed", 0)
