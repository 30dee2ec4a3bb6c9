"""Numba's disk cache, made so that trouble with it costs a compilation and nothing else."""

import hashlib
import io
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from fastq_kernels.interrupts import interrupts_deferred
from fastq_kernels.notice import announce

with interrupts_deferred():
    from numba.core import caching

_DIGEST_BYTES = hashlib.sha256().digest_size
_LONGEST_WAIT = 60.0


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Keeps one kernel in `folder`, or nowhere if that cannot be used. Numba's CACHE_DIR must name it."""

    def __init__(self, function: Callable[..., Any], folder: str | None) -> None:
        self._disk = None if folder is None else _disk_cache(function, folder)
        self._lock_name = f"{function.__name__}.lock"
        self.turn = ExitStack()
        """Holds the kernel's lock from a miss until its caller leaves the stack."""

    @property
    def cache_path(self) -> str | None:
        return None if self._disk is None else self._disk.cache_path

    def stored(self, signature: Any, context: Any) -> Any:
        with interrupts_deferred():
            context.refresh()  # the first time, this imports the other half of numba
            with suppress(Exception):
                return self._disk and self._disk.load_overload(signature, context)
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Of the processes that miss at once, one compiles and the others wait for it."""
        if (compiled := self.stored(signature, context)) is not None:
            return compiled
        announce(kept=self._disk is not None)
        if self._disk is not None:
            self.turn.enter_context(_locked(Path(self._disk.cache_path, self._lock_name)))
        return self.stored(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._disk is not None:
            with suppress(OSError):
                self._disk.save_overload(signature, compiled)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """It only saves work. So it is not waited for long, nor missed where the file system has no locks."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            file, deadline = stack.enter_context(path.open("a")), time.monotonic() + _LONGEST_WAIT
            while time.monotonic() < deadline:
                with suppress(BlockingIOError, PermissionError):  # how Unix and Windows say that it is taken
                    _set_lock(file.fileno(), True)
                    stack.callback(_set_lock, file.fileno(), False)  # closing would leave it to a forked child
                    break
                time.sleep(0.05)
        yield


def _set_lock(descriptor: int, held: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)


def _disk_cache(function: Callable[..., Any], folder: str) -> Any:
    try:
        cache = caching.FunctionCache(function)
        cache._cache_file.__class__ = _CheckedFiles
    except (RuntimeError, OSError, AttributeError):
        return None
    # Numba falls back on folders of its own, where an edited callee would go unnoticed.
    return cache if Path(cache.cache_path).is_relative_to(folder) else None


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Each file ends in its checksum, which pickle ignores. Damaged machine code could crash, or give wrong numbers."""

    def _load_index(self) -> Any:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, path: str) -> Iterator[BinaryIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(path) as file:
            file.write(content.getvalue() + hashlib.sha256(content.getvalue()).digest())


def _is_whole(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]
