"""The choice of workers, shared by `fq.sweep` and the command line."""

import importlib.util
from dataclasses import replace
from typing import Any

from fastq import _checks
from fastq.errors import ParameterError
from fastq_kernels.notice import relayed
from fastq_sweeps.backends import Backend, ThisProcess
from fastq_sweeps.chunks import Job
from fastq_sweeps.cluster import DaskWorkers
from fastq_sweeps.cores import available_cores
from fastq_sweeps.grid import MOST_POINTS, Grid
from fastq_sweeps.local import LocalWorkers, is_a_worker
from fastq_sweeps.run import Swept, run_sweep

THREADS_VARIABLE = "FASTQ_THREADS"
MOST_WORKERS = 1024


def checked_jobs(name: str, jobs: Any) -> int:
    """A number of jobs, counted as in joblib: -1 is one for each core, -2 one fewer."""
    if (count := _checks.integer(name, jobs, -MOST_WORKERS, MOST_WORKERS)) == 0:
        raise ParameterError(f"{name} must be a number of workers, or -1 for one on each core, not 0.")
    return count


def choose_backend(name: str, jobs: Any, client: Any = None, may_stay_here: bool = False) -> Backend:
    """Workers for a number of jobs."""
    jobs = checked_jobs(name, jobs)
    if client is not None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            require_dask()
            raise ParameterError(f"client must be a dask.distributed Client, not {_checks.shown(client)}.")
        return DaskWorkers(client)
    cores = available_cores(THREADS_VARIABLE)
    if (jobs == 1 and may_stay_here) or is_a_worker():
        import scipy.linalg  # noqa: F401  (its BLAS can only be held to one thread once it is loaded)

        return ThisProcess(cores)
    return LocalWorkers(jobs if jobs > 0 else max(1, cores + 1 + jobs), cores)


def run_with_notice(job: Job, grid: Grid, backend: Backend, **options: Any) -> Swept:
    """`run_sweep`, in which this process says once, for all its workers, that they are compiling."""
    with relayed() as (environment, relay):
        return run_sweep(replace(job, environment=environment), grid, backend, on_tick=relay, **options)


def checked_shard(name: str, shard: Any) -> tuple[int, int]:
    """A share `(i, n)`, counted from 0."""
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise ParameterError(f"{name} must be a pair (i, n) for share i of n, not {_checks.shown(shard)}.")
    shares = _checks.integer(f"The number of shares in {name}", shard[1], 1, MOST_POINTS)
    return _checks.integer(f"The share in {name}, counted from 0,", shard[0], 0, shares - 1), shares


def require_dask() -> None:
    """Say how to install dask, if it is missing."""
    try:
        found = importlib.util.find_spec("distributed") is not None
    except (ImportError, ValueError):
        found = False
    if not found:
        raise ParameterError(
            'Running on a cluster needs dask.distributed, from the extra "cluster". In a checkout of fastq, run: '
            'pip install ".[cluster]". Elsewhere: pip install distributed'
        )
