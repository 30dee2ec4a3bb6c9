"""What the dispatcher needs from a set of workers, and the simplest such set: this process."""

from concurrent.futures import Future
from typing import Any

from fastq_sweeps.chunks import Job, Outcome, Runner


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
