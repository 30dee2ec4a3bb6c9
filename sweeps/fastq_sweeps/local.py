"""Worker processes on this machine, through joblib's loky.

Each worker is a pool of its own. A dead worker breaks its whole pool, and this way it takes no other chunk with it.
"""

import ctypes
import multiprocessing
import os
import re
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

from fastq_sweeps.backends import Backend, WorkerDiedError
from fastq_sweeps.chunks import Job, Outcome, run_chunk
from fastq_sweeps.errors import WorkersError
from fastq_sweeps.shipping import Shipment, on_path

_IDLE_SECONDS = 300
_MOST_FAILED_STARTS = 3
_LINEAR_ALGEBRA_THREADS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")
_PR_SET_PDEATHSIG = 1

_idle: list["_Worker"] = []
"""Workers left from earlier sweeps, which have already paid for their imports."""
_idle_lock = threading.Lock()


class LocalWorkers(Backend):
    """Up to `workers` processes, which divide `cores` between them."""

    def __init__(self, workers: int, cores: int) -> None:
        self._most, self._cores = workers, cores
        self._workers: dict[int, _Worker] = {}
        self._failed_starts = 0

    def start(self, job: Job, points: int) -> None:
        # loky replaces a worker that has grown by 300 MB. No work is lost, so its warning would only alarm.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs were given to the executor")
        self._token, self._shipment = uuid.uuid4().hex, Shipment(job, on_path)
        self._count = min(self._most, points)
        self._threads = max(1, self._cores // self._count)
        self._setting = (self._threads, _inherited(), self._shipment.state)
        with _idle_lock:
            waiting, _idle[:] = _idle[:], []
        for worker in waiting:
            if worker.setting == self._setting and len(self._workers) < self._count:
                self._workers[len(self._workers)] = worker
            else:
                worker.dismiss()

    def slots(self) -> int:
        return self._count

    def submit(self, slot: int, columns: list[list[Any]], count: int) -> Future[Any]:
        if slot not in self._workers:
            self._workers[slot] = _Worker(self._setting, self._threads)
        worker = self._workers[slot]
        job = None if worker.token == self._token else self._shipment.job
        values = self._shipment.pickled(columns)
        worker.token, worker.busy = self._token, True
        try:
            return worker.pool.submit(run_chunk, self._token, job, values, count, self._threads)
        except BrokenExecutor:  # it died while idle
            self._workers.pop(slot).kill()
            return self.submit(slot, columns, count)

    def outcome(self, slot: int, future: Any) -> Outcome:
        worker = self._workers[slot]
        try:
            outcome = future.result()
        except BrokenExecutor as death:
            self._workers.pop(slot).kill()
            if worker.started.exception() is None:
                raise WorkerDiedError(_cause(str(death))) from None
            self._failed_starts += 1
            if self._failed_starts > _MOST_FAILED_STARTS * self._count:
                raise WorkersError(f"The worker processes die as they start ({_cause(str(death))}).") from None
            return Outcome()
        worker.busy = False
        if outcome is None:  # loky has replaced a process that had idled or grown, and the new one lacks the job
            worker.token = None
        return outcome or Outcome()

    def stop(self) -> None:
        for worker in self._workers.values():
            if worker.busy:
                worker.kill()
            else:
                with _idle_lock:
                    _idle.append(worker)
        self._workers = {}


def is_a_worker() -> bool:
    """Whether this process or thread is already one of a pool's, so that it cannot or should not start its own."""
    loky = sys.modules.get("joblib.externals.loky.process_executor")
    if multiprocessing.current_process().daemon or getattr(loky, "_CURRENT_DEPTH", 0) > 0:
        return True
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            return distributed.get_worker() is not None
    return False


def dismiss_idle_workers() -> None:
    """Free the memory of the workers that are waiting for another sweep."""
    with _idle_lock:
        while _idle:
            _idle.pop().dismiss()


class _Worker:
    def __init__(self, setting: object, threads: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        # Linear algebra gets one thread even where there are spare cores, because its sums depend on the count.
        environment = {f"{library}_NUM_THREADS": "1" for library in _LINEAR_ALGEBRA_THREADS}
        environment |= {"VECLIB_MAXIMUM_THREADS": "1", "NUMBA_NUM_THREADS": str(threads)}
        self.pool = ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, initializer=_follow_parent, initargs=(os.getpid(),), env=environment
        )
        with _interrupts_held():  # the child inherits this, so Ctrl-C does not make it print a traceback as it starts
            self.started = self.pool.submit(os.getpid)
        self.setting = setting
        self.token: str | None = None
        self.busy = False

    def dismiss(self) -> None:
        self.pool.shutdown(wait=False)

    def kill(self) -> None:
        self.pool.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # starting it later would lift the mask
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _inherited() -> object:
    """What a worker takes from its parent as it starts. One that took something else is not used again."""
    return os.getpid(), os.getcwd(), sys.path[:], dict(os.environ)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and die with it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":  # this works even while a point holds the GIL
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))

    def watch() -> None:
        if sys.platform == "win32":  # an orphan keeps its parent's number there
            import _winapi

            with suppress(OSError):  # it is gone already
                _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
        else:
            while os.getppid() == parent:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _cause(report: str) -> str:
    """The signal or exit status in loky's account of a death. On Windows it gives neither."""
    found = re.search(r"\{(\w+)\((-?\d+)\)", report)
    if found is None:
        return "cause unknown"
    name, code = found.groups()
    if name == "SIGKILL":
        return "SIGKILL, perhaps for want of memory"
    return name if name.startswith("SIG") else f"exit status {code}"
