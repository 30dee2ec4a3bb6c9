"""Tells a person who is waiting that kernels are being compiled. Logs and pipes get nothing."""

import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_RELAY = "FASTQ_COMPILE_RELAY"
_ONCE = "fastq: compiling for this machine. That takes some seconds, and happens once for each kind of measure."
_EACH_TIME = (
    "fastq: compiling for some seconds. For that to happen only once, set NUMBA_CACHE_DIR to a writable folder."
)

_said = threading.Lock()


def announce(kept: bool = True) -> None:
    """Say it, once in a process. A worker leaves it to the process that relays for it."""
    listener, _, folder = os.environ.get(_RELAY, "").partition(":")
    with suppress(OSError, ValueError):
        if folder and listener != str(os.getpid()):
            Path(folder, "kept" if kept else "lost").touch()
        elif _watched() and _said.acquire(blocking=False):
            print(_ONCE if kept else _EACH_TIME, file=sys.stderr, flush=True)


def silence() -> None:
    """For a command that says so itself."""
    _said.acquire(blocking=False)


@contextmanager
def relayed() -> Iterator[tuple[dict[str, str], Callable[[], None]]]:
    """Variables for the environment of workers, and a function to call now and then, which speaks for them all."""
    with ExitStack() as stack:
        folder = None
        if _watched():
            with suppress(OSError):
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="fastq-", ignore_cleanup_errors=True))

        def relay() -> None:
            with suppress(OSError):
                if folder and not _said.locked() and (marks := os.listdir(folder)):
                    announce("lost" not in marks)

        yield {_RELAY: f"{os.getpid()}:{folder}"} if folder else {}, relay


def _watched() -> bool:
    stream = getattr(sys.stderr, "rich_proxied_file", sys.stderr)  # a progress bar stands in front of it
    try:
        return type(stream).__module__.startswith(("ipykernel", "marimo")) or stream.isatty()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False
