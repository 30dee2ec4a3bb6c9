"""Paths of reflected Brownian motion."""

import math

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import inlined, kernel


@inlined
def bridge_minimum(rng: np.random.Generator, change: float, variance: float) -> float:
    """The least value of a Brownian path from 0 that ends at `change`."""
    return (change - math.sqrt(change * change + 2 * variance * rng.standard_exponential())) / 2


@kernel
def reflected_paths(
    rng: np.random.Generator, drift: float, variance: float, start: float, gaps: Floats, out: Floats
) -> None:
    """Fill out[replication, time]. Each step draws the free path's end and its minimum, so it is exact."""
    for replication in range(len(out)):
        level = start
        for time in range(len(gaps)):
            change = drift * gaps[time] + math.sqrt(variance * gaps[time]) * rng.standard_normal()
            level = change + max(level, -bridge_minimum(rng, change, variance * gaps[time]))
            out[replication, time] = level = max(level, 0.0)
