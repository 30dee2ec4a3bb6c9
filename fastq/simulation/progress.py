"""A progress bar that appears only once a run has gone on for a while."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from fastq_sweeps.progress import progress_bar

_PATIENCE = 2.0


@contextmanager
def progress_of(events: float, what: str = "million events", unit: int = 10**6) -> Iterator[Callable[[float], None]]:
    """Gives a function that any thread may call with further events done. The clock starts after compilation."""
    lock, done, first = threading.Lock(), 0.0, 0.0
    advance: Callable[[int], None] | None = None

    def report(more: float) -> None:
        nonlocal done, first, advance
        with lock:
            before, done, first = int(done / unit), done + more, first or time.monotonic()
            if advance is not None:
                advance(int(done / unit) - before)
            elif time.monotonic() > first + _PATIENCE:
                advance = stack.enter_context(progress_bar(what, int(events / unit) + 1, int(done / unit)))

    with ExitStack() as stack:
        yield report
