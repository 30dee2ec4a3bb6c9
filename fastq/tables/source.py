"""The bytes of a file or of standard input, unpacked as they are read."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from fastq.errors import ParameterError, TooLargeError

MOST_BYTES = 2 * 10**9
STANDARD_INPUT = Path("-")

_PACKINGS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d(1AY|\x17rE)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd", lambda file: io.BufferedReader(pa.CompressedInputStream(file, "zstd"))),
}


@contextmanager
def opened(path: Path, pipes: bool = False) -> Iterator[Any]:
    """A binary stream. With `pipes`, it may be a pipe, and "-" is standard input."""
    packing = None
    try:
        with ExitStack() as stack:
            file: Any
            if pipes and path == STANDARD_INPUT:
                if sys.stdin is None or sys.stdin.isatty():
                    raise ParameterError("Nothing is piped to standard input. Name a file in place of -.")
                file = sys.stdin.buffer if hasattr(sys.stdin.buffer, "peek") else io.BufferedReader(sys.stdin.buffer)  # type: ignore[type-var]
            elif path.exists() and not (path.is_file() or (pipes and path.is_fifo())):
                raise ParameterError(f"{path} is not a file.")
            else:
                file = stack.enter_context(open(path, "rb"))
            packing = next((name for name, (mark, _) in _PACKINGS.items() if re.match(mark, file.peek(8))), None)
            yield _PACKINGS[packing][1](file) if packing else file
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as problem:
        if cause := getattr(problem, "strerror", None):
            raise ParameterError(f"{path} cannot be read: {cause}.") from None
        raise ParameterError(f"{path} is a damaged or unfinished {packing} file.") from None


def whole(stream: Any, source: str, start: bytes = b"") -> bytes:
    """`start`, and all that is left of the stream."""
    size, pieces = len(start), [start]
    while size <= MOST_BYTES and (piece := stream.read(1 << 24)):
        pieces.append(piece)
        size += len(piece)
    if size > MOST_BYTES:
        raise TooLargeError(f"{source} is past the limit of {MOST_BYTES:,} bytes. Keep only the columns needed.")
    return b"".join(pieces)
