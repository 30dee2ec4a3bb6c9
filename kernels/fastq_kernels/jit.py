"""The one wrapper round `numba.njit`.

Numba's disk cache does not notice an edited callee or bounds checking, lets different CPUs race for one index, and
fails at import where nothing is writable. So each module caches in a folder named by everything its code depends on.

`lean`, `shortcuts` and `disk_cache` rest on private parts of Numba. They are used on tested versions only, and only
from here. Any other Numba gets plain `njit` and its plain cache, which give the same numbers and compile for longer.
"""

import hashlib
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from fastq_kernels.interrupts import interrupts_deferred

with interrupts_deferred():
    import llvmlite.binding
    import numba as numba

TESTED_NUMBAS = tuple(f"0.{minor}." for minor in range(61, 69))

IS_TUNED = False
"""Whether the private parts are in use. FASTQ_PLAIN_NUMBA=1 turns them off."""
if numba.__version__.startswith(TESTED_NUMBAS) and os.environ.get("FASTQ_PLAIN_NUMBA", "0") in ("", "0"):
    with suppress(ImportError, AttributeError):
        from fastq_kernels.disk_cache import KernelCache
        from fastq_kernels.lean import lean_compilation
        from fastq_kernels.shortcuts import Pipeline

        IS_TUNED = True

P = ParamSpec("P")
R = TypeVar("R")

_PACKAGE = Path(__file__).parent
_SIBLING_IMPORT = re.compile(rb"^ *from fastq_kernels\.([\w.]+) import", re.MULTILINE)
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
if IS_TUNED:
    _OPTIONS |= {"no_cfunc_wrapper": True, "no_rewrites": True, "pipeline_class": Pipeline}

_cache_setting = threading.Lock()

KERNELS: list[Any] = []
"""Every kernel imported so far, for the test of their signatures."""


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile, on first use, a function that Python calls. It releases the GIL and is cached on disk.

    Call it with one signature only (dtype, layout and writability all count), which `signatures.txt` lists.
    """
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    # The first kernel makes Numba load its types.
    with interrupts_deferred(), _caching_for(function) as folder:
        compiled = numba.njit(**_OPTIONS)(function)
        if IS_TUNED:
            compiled._cache = KernelCache(function, folder)
            compiled.compile = partial(_compile, compiled, compiled.compile)
        elif folder is not None:
            with suppress(RuntimeError, OSError):
                compiled = numba.njit(cache=True, **_OPTIONS)(function)
    KERNELS.append(compiled)
    return compiled


@contextmanager
def _caching_for(function: Callable[..., Any]) -> Iterator[str | None]:
    """Numba reads its cache's folder from a global setting. The lock keeps one thread from restoring another's."""
    with _cache_setting:
        users_folder, folder = numba.config.CACHE_DIR, _cache_folder(function.__module__.removeprefix("fastq_kernels."))
        try:
            numba.config.CACHE_DIR = folder or users_folder
            yield folder
        finally:
            numba.config.CACHE_DIR = users_folder


def cache_path(compiled: Any) -> str | None:
    """Where a kernel is kept, if anywhere."""
    return compiled._cache.cache_path if IS_TUNED else compiled.stats.cache_path


def is_cached(compiled: Any, signature: Any) -> bool:
    """A plain cache cannot be asked, so there this is always False."""
    return IS_TUNED and compiled._cache.stored(signature, compiled.targetctx) is not None


def _compile(compiled: Any, usual: Callable[[Any], Any], signature: Any) -> Any:
    with lean_compilation(compiled.targetctx), compiled._cache.turn:
        return usual(signature)


def subkernel(function: Callable[P, R], **options: Any) -> Callable[P, R]:
    """Compile a function that only kernels call. It is cached inside its callers, so any signature is safe."""
    if not IS_TUNED:
        return numba.njit(**_OPTIONS)(function)
    compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    if usual := getattr(compiled, "get_call_template", None):  # or each constant argument would compile a copy
        compiled.get_call_template = lambda kinds, keywords: usual(list(map(numba.types.unliteral, kinds)), keywords)
    return compiled


def uncounted(function: Callable[P, R]) -> Callable[P, R]:
    """A subkernel that makes no array and keeps none, and so need not count the references to its many arguments."""
    return subkernel(function, _nrt=False)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """A subkernel that is pasted into its callers, for the body of a hot loop."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def _interpreted(function: Callable[P, R]) -> Callable[P, R]:
    """Most kernels also run as plain Python, but not those that use vector registers or rely on machine arithmetic."""

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except Exception as problem:
            raise RuntimeError(
                f"The kernel {function.__name__} only runs compiled. Unset NUMBA_DISABLE_JIT, and start Python again."
            ) from problem

    return run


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
        folder = Path(root, f"{module}-{digest.hexdigest()[:16]}").absolute()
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
    return repr((cpu, config.BOUNDSCHECK, IS_TUNED, numba.__version__, sys.version_info[:2]))


def _sources(module: str) -> list[bytes]:
    """The text of a module and of every sibling that it imports, directly or not."""
    found: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        path = _PACKAGE / f"{name.replace('.', '/')}.py"
        if name not in found:
            found[name] = path.read_bytes()  # a folder, or a file elsewhere, fails here and is never left stale
            pending += [sibling.decode() for sibling in _SIBLING_IMPORT.findall(found[name])]
    return list(found.values())
