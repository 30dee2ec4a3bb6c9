"""Small array operations that numpy lacks a name for."""

from typing import Any

import numpy as np

from fastq_kernels.arrays import Floats, Ints


def totals_at(places: Ints, amounts: Floats, length: int = 0) -> Floats:
    """The amounts added up by place. `np.bincount` alone gives integers when there are none."""
    return np.bincount(places, amounts, length).astype(np.float64, copy=False)


def tail_sums(values: Any) -> Floats:
    """Each entry plus all after it, summed from the far end so that small tails keep their digits."""
    return np.cumsum(values[::-1])[::-1]
