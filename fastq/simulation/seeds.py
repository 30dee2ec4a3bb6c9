"""Random streams that depend on a seed and a purpose alone."""

import zlib
from typing import Any

import numpy as np

from fastq import _checks as check


def checked_seed(seed: Any) -> int:
    """A whole number, drawn afresh if none is given."""
    if seed is None:
        seed = np.random.default_rng()
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.default_rng(seed)
    return int(seed.integers(2**63)) if isinstance(seed, np.random.Generator) else check.integer("seed", seed)


def generators(seed: int, count: int, purpose: str = "") -> list[np.random.Generator]:
    key = zlib.crc32(purpose.encode())
    return [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key, job))) for job in range(count)]
