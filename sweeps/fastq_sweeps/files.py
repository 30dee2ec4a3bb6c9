"""Writing a file so that it is either whole or absent, whatever happens to the writer."""

import errno
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

TEMPORARY = re.compile(r"\.fastq-[0-9a-f]{32}\.tmp")
_BUSY_SECONDS = 2.0 if os.name == "nt" else 0.0
"""Windows denies a file that another process is reading or deleting, as a second share or a virus scanner may be."""

_Result = TypeVar("_Result")


def when_free(action: Callable[[], _Result]) -> _Result:
    deadline = time.monotonic() + _BUSY_SECONDS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(0.02)
    return action()


@contextmanager
def whole_file(path: Path, replace: bool = True) -> Iterator[BinaryIO]:
    """A file that takes its name once it is complete and on disk. Without `replace`, the first writer wins."""
    temporary = path.with_name(f".fastq-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not replace:
            with suppress(OSError):  # another writer was first, or this file system has no hard links
                os.link(temporary, path)
        if replace or not path.exists():
            when_free(lambda: os.replace(temporary, path))
    except OSError as problem:
        if problem.errno is None or problem.filename not in (None, str(temporary)):
            raise
        raise OSError(problem.errno, problem.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def sync_folder(folder: Path) -> None:
    """Put the folder's list of names on disk, so that a file renamed into it survives a power cut."""
    if os.name == "nt":  # a folder cannot be opened there
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as problem:
        if problem.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems have no such call
            raise
    finally:
        os.close(descriptor)
