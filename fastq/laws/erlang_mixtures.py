"""Mixtures of Erlang laws, as chains of exponential phases."""

import math

import numpy as np
from numpy.typing import NDArray

from fastq.laws.durations import DurationLaw, GammaDuration
from fastq_kernels.arrays import Floats


def phase_count(law: DurationLaw) -> float:
    """Infinite unless the law is a mixture of Erlang laws."""
    return sum(
        part.shape if isinstance(part, GammaDuration) and part.shape % 1 == 0 else math.inf for _, part in law.parts
    )


def erlang_phases(law: DurationLaw) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """For each phase: the chance of starting there, its rate, and whether the law ends with it or goes to the next."""
    opening, rates, last = [], [], []
    for weight, part in law.parts:
        assert isinstance(part, GammaDuration)
        stages = int(part.shape)
        opening += [weight] + [0.0] * (stages - 1)
        rates += [1 / part.scale] * stages
        last += [False] * (stages - 1) + [True]
    return np.array(opening), np.array(rates), np.array(last)
