"""A progress bar that appears only once a run has gone on for a while."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from fastq_sweeps.progress import progress_bar

_PATIENCE = 2.0
_MILLION = 10**6


@contextmanager
def progress_of(events: float) -> Iterator[Callable[[float], None]]:
    """Gives a function that any thread may call with further events done. The clock starts after compilation."""
    lock, done, first = threading.Lock(), 0.0, 0.0
    advance: Callable[[int], None] | None = None

    def report(more: float) -> None:
        nonlocal done, first, advance
        with lock:
            before, done, first = int(done / _MILLION), done + more, first or time.monotonic()
            if advance is not None:
                advance(int(done / _MILLION) - before)
            elif time.monotonic() > first + _PATIENCE:
                advance = stack.enter_context(
                    progress_bar("million events", int(events / _MILLION) + 1, int(done / _MILLION))
                )

    with ExitStack() as stack:
        yield report
