"""What the dispatcher needs from a set of workers, and the simplest such set: this process."""

import importlib.machinery
import sys
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from fastq_sweeps.chunks import Job, Outcome, Runner, message_of
from fastq_sweeps.errors import SweepInputError


class WorkerDiedError(Exception):
    """The worker was lost with its chunk. The message says how."""


class Backend:
    """Runs one chunk at a time in each of a number of slots."""

    isolated = True
    """Whether a worker's death can be laid at the door of one chunk, even while others are running."""

    def start(self, job: Job, points: int) -> None:
        """Get ready for this many points."""
        raise NotImplementedError

    def slots(self) -> int:
        """How many chunks to keep under way. It may change during a sweep."""
        raise NotImplementedError

    def submit(self, slot: int, columns: list[list[Any]], count: int) -> Any:
        """Start a chunk, and return a future that has `add_done_callback`."""
        raise NotImplementedError

    def outcome(self, slot: int, future: Any) -> Outcome:
        """The result of a future that is done, or `WorkerDiedError`."""
        return future.result()

    def stop(self) -> None:
        """Abandon whatever is still running."""


class ThisProcess(Backend):
    """No workers: good for a debugger, but a point that crashes takes the sweep with it."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def start(self, job: Job, points: int) -> None:
        from threadpoolctl import threadpool_limits

        self._runner = Runner(job)
        self._limits = threadpool_limits(1, user_api="blas")  # as in a worker: its sums depend on the thread count

    def slots(self) -> int:
        return 1

    def submit(self, slot: int, columns: list[list[Any]], count: int) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(self._runner.run(columns, count, self._threads))
        return future

    def stop(self) -> None:
        self._limits.restore_original_limits()


def pickled(value: Any, home: str | None, reachable: Callable[[str], bool]) -> bytes:
    """Pickle for a worker. Code from the module `home` goes along whole, unless the worker can import it."""
    try:
        import cloudpickle
    except ImportError:  # joblib before 1.6 carries its own
        from joblib.externals import cloudpickle

    module = sys.modules.get(home or "")
    whole = module is not None and home not in cloudpickle.list_registry_pickle_by_value() and not reachable(home or "")
    if whole:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as problem:
        raise SweepInputError(
            f"The function or a value of the grid cannot be sent to a worker ({message_of(problem)}). "
            "Create that object inside the function, or pass n_jobs=1."
        ) from problem
    finally:
        if whole:
            cloudpickle.unregister_pickle_by_value(module)


def on_path(module: str) -> bool:
    """Whether a fresh process with our `sys.path` would find the module."""
    package = module.partition(".")[0]
    if package in sys.builtin_module_names:
        return True
    return package != "__main__" and importlib.machinery.PathFinder.find_spec(package) is not None
