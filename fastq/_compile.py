"""`fastq compile`: fills the cache with every kernel."""

import random
from collections.abc import Iterator

from joblib import Parallel, delayed

from fastq.errors import ParameterError
from fastq_kernels.jit import cache_path, is_cached, numba
from fastq_kernels.notice import silence
from fastq_kernels.signatures import kernel_of, listed


def missing_kernels() -> list[str]:
    """The lines of the kernels that the cache lacks."""
    if numba.config.DISABLE_JIT:
        raise ParameterError("Nothing can be compiled while NUMBA_DISABLE_JIT is set. Unset it.")
    kernels = {line: kernel_of(line) for line in listed()}
    if any(cache_path(kernel) is None for kernel, _ in kernels.values()):
        raise ParameterError("There is nowhere to keep compiled kernels. Set NUMBA_CACHE_DIR to a writable folder.")
    return [line for line, (kernel, types) in kernels.items() if not is_cached(kernel, types)]


def build(lines: list[str], workers: int) -> Iterator[None]:
    """Yields as each kernel is done. The order is random, so that the tasks of a job array share the work."""
    shuffled = random.SystemRandom().sample(lines, len(lines))
    pool = Parallel(max(min(workers, len(lines)), 1), return_as="generator_unordered", batch_size=1)
    return pool(map(delayed(_build), shuffled))


def _build(line: str) -> None:
    silence()
    kernel, types = kernel_of(line)
    kernel.compile(types)
