"""Workers of an existing dask.distributed cluster. Results come back to this process, so they need no shared folder."""

import sys
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from fastq_sweeps.backends import Backend, WorkerDiedError
from fastq_sweeps.chunks import Job, Outcome, run_chunk
from fastq_sweeps.errors import WorkersError, message_of
from fastq_sweeps.progress import tell
from fastq_sweeps.shipping import Shipment

_RECOUNT_SECONDS = 2.0
_QUEUED_SECONDS = 20.0
"""The work to keep queued for each thread. An adaptive cluster grows while it sees more than 5 s of it."""
_DEEPEST_QUEUE = 128
_MOST_QUEUED = 4096


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address."""
    from distributed import Client

    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as problem:
        raise WorkersError(f"No dask scheduler answers at {address} ({message_of(problem)}).") from None
    with client:
        yield client


class DaskWorkers(Backend):
    """Submits straight to the client: joblib's dask backend hangs on a task that keeps killing its worker."""

    isolated = False  # dask also blames the tasks that shared a worker with the culprit

    def __init__(self, client: Any) -> None:
        self._client = client
        self._running: dict[int, Any] = {}
        self._threads, self._counted = 0, -_RECOUNT_SECONDS
        self._empty_counts = self._chunks = 0
        self._seconds = 0.0

    def start(self, job: Job, points: int) -> None:
        self._shipment, self._token = Shipment(job, _installed), uuid.uuid4().hex
        # As a task, and not scattered, the job is sent once and yet survives the loss of the workers that hold it.
        self._job = self._client.submit(bytes, self._shipment.job, key=f"fastq-job-{self._token}")

    def slots(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            if self._client.status != "running":
                raise WorkersError("The connection to the dask scheduler was lost.")
            with _scheduler_errors():
                self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
            self._empty_counts = 0 if self._threads else self._empty_counts + 1
            if self._empty_counts == 2:
                tell("The dask cluster has no workers. Waiting for some to start.")
        # At least two for each thread: one chunk on its way while another runs. More as the sweep proves long.
        threads = max(1, self._threads)
        ahead = min(_QUEUED_SECONDS, 8 * self._seconds / threads) * self._chunks / max(self._seconds, 1e-9)
        return 2 * threads + min(int(threads * min(ahead, _DEEPEST_QUEUE)), _MOST_QUEUED)

    def submit(self, slot: int, columns: list[list[Any]], count: int) -> Any:
        arguments = (self._token, self._job, self._shipment.pickled(columns), count, 1)
        with _scheduler_errors():
            self._running[slot] = self._client.submit(run_chunk, *arguments, pure=False)
        return self._running[slot]

    def outcome(self, slot: int, future: Any) -> Outcome:
        from distributed import KilledWorker

        del self._running[slot]
        with _scheduler_errors():
            try:
                outcome = future.result()
            except KilledWorker:
                raise WorkerDiedError("on every dask worker that tried it") from None
        self._chunks, self._seconds = self._chunks + 1, self._seconds + outcome.seconds
        return outcome

    def stop(self) -> None:
        for future in (*self._running.values(), self._job):
            future.release()
        self._running = {}


@contextmanager
def _scheduler_errors() -> Iterator[None]:
    try:
        yield
    except (WorkersError, WorkerDiedError):
        raise
    except (Exception, CancelledError) as problem:
        raise WorkersError(
            f"The dask cluster failed ({message_of(problem)}). It must be running, with the same packages as here."
        ) from problem


def _installed(module: str) -> bool:
    """Whether another machine can be expected to have the module: not if it is one of the user's own files."""
    source = getattr(sys.modules[module], "__file__", None)
    return source is None or source.startswith((sys.prefix, sys.base_prefix))
