"""The one wrapper round `numba.njit`.

Numba's disk cache does not notice an edited callee or bounds checking, lets different CPUs race for one index, and
fails at import where nothing is writable. So each module caches in a folder named by everything its code depends on.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import llvmlite.binding
import numba

P = ParamSpec("P")
R = TypeVar("R")

_PACKAGE = Path(__file__).parent
_SIBLING_IMPORT = re.compile(rb"^from fastq_kernels\.(\w+) import", re.MULTILINE)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

KERNELS: list[Any] = []
"""Every kernel imported so far, for the test that none has two signatures."""


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile, on first use, a function that Python calls. It releases the GIL and is cached on disk.

    Call it with one signature only (dtype, layout and writability all count): cache writers take no lock, and two
    processes that save different signatures at once can leave the wrong code behind.
    """
    folder = _cache_folder(function.__module__.rpartition(".")[2])
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or users_folder
    try:
        compiled = numba.njit(cache=folder is not None, **_OPTIONS)(function)
    except RuntimeError:
        compiled = numba.njit(**_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    KERNELS.append(compiled)
    return compiled


def subkernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only kernels call. It is cached inside its callers, so any signature is safe."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """A subkernel that is pasted into its callers, for the body of a hot loop."""
    return numba.njit(inline="always", **_OPTIONS)(function)


@cache
def _cache_folder(module: str) -> str | None:
    """The first writable place for this module's machine code, or None."""
    digest = hashlib.sha256(_target().encode())
    for source in _sources(module):
        digest.update(source)
    users_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", os.path.join(users_cache, "fastq")):
        if not root:
            continue
        folder = Path(root, f"{module}-{digest.hexdigest()[:16]}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return str(folder)
    return None


@cache
def _target() -> str:
    config = numba.config
    try:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform
        features = ""
    cpu = (llvmlite.binding.get_host_cpu_name(), features, config.CPU_NAME, config.CPU_FEATURES)
    return repr((cpu, config.BOUNDSCHECK, numba.__version__, sys.version_info[:2]))


def _sources(module: str) -> list[bytes]:
    """The text of a module and of every sibling that it imports, directly or not."""
    found: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        path = _PACKAGE / f"{name}.py"
        if name not in found and path.exists():
            found[name] = path.read_bytes()
            pending += [sibling.decode() for sibling in _SIBLING_IMPORT.findall(found[name])]
    return list(found.values())
