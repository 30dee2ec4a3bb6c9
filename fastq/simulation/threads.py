"""Run jobs on threads, in a way that Ctrl-C can stop."""

import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from fastq import _checks as check
from fastq.errors import ParameterError
from fastq_kernels.interrupts import on_threads
from fastq_sweeps.cores import available_cores

T = TypeVar("T")

Job = Generator[None, None, T]
"""Work that yields between kernel calls of some milliseconds, and returns its result."""


def checked_n_jobs(n_jobs: int) -> int:
    n_jobs = check.integer("n_jobs", n_jobs, -4096, 4096)
    if n_jobs == 0:
        raise ParameterError("n_jobs must be a number of threads, or -1 for all the cores; it is 0.")
    return n_jobs


def thread_count(n_jobs: int = -1) -> int:
    """-1 is every core of this job's share, and -2 all but one. FASTQ_THREADS, which sweeps set, is a cap."""
    if n_jobs < 0:
        n_jobs = max(available_cores() + 1 + n_jobs, 1)
    cap = os.environ.get("FASTQ_THREADS", "")
    return min(n_jobs, max(int(cap), 1)) if cap.isdecimal() else n_jobs


def run_jobs(jobs: Sequence[Job[T]], n_jobs: int = -1) -> list[T]:
    """The jobs' results in order. Each job has its own random stream, so the number of threads changes nothing."""
    waiting = deque(enumerate(jobs))
    results: dict[int, T] = {}

    def work(stopped: Callable[[], bool]) -> None:
        while not stopped():
            try:
                number, job = waiting.popleft()
            except IndexError:
                return
            try:
                while not stopped():
                    next(job)
            except StopIteration as end:
                results[number] = end.value

    # Even one job gets a thread, for the reason that `off_main_thread` gives.
    on_threads(work, min(thread_count(n_jobs), len(jobs)) if len(jobs) > 1 else 1)
    return [results[number] for number in range(len(jobs))]
