"""What a result was computed with."""

import platform
from functools import cache
from importlib import metadata

from fastq._version import __version__


@cache
def versions() -> dict[str, str]:
    """The versions of fastq, of Python and of the packages that do the arithmetic."""
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}
    return {"fastq": __version__, "python": platform.python_version(), **libraries}
