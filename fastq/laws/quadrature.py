"""The edges of panels that follow the quantiles of a duration, for integrals over time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastq.laws.durations import AtomDuration, ContinuousDuration, DurationLaw
from fastq_kernels.arrays import Floats

DEPTH = 58
_OCTILES = np.arange(1, 8) / 8


def panel_edges(
    law: DurationLaw, *, extra: ArrayLike = (), cut: float = math.inf, depth: int = DEPTH, tails: ArrayLike = ()
) -> Floats:
    """Rising edges from 0, between which the law's cdf is smooth and neither of its tails more than halves.

    They end at `cut`, or earlier where less than 2^-depth of the law is left. Among them are the atoms, the `extra`
    times, and the times at which the sf of a part equals one of `tails`.
    """
    own = np.concatenate([_edges_of_part(part, depth, np.asarray(tails, float)) for _, part in law.parts])
    end = min(cut, own.max())
    edges = np.concatenate([[0.0, end], own, np.asarray(extra, float)])
    return np.unique(edges[(edges >= 0) & (edges <= end)])


def _edges_of_part(part: DurationLaw, depth: int, tails: Floats) -> Floats:
    if isinstance(part, AtomDuration):
        return part.values
    assert isinstance(part, ContinuousDuration)
    halvings = np.ldexp(1.0, -np.arange(2, depth + 1))
    with np.errstate(all="ignore"):
        quantiles = np.concatenate([part.ppf(halvings), part.isf(np.concatenate([halvings, _OCTILES, tails]))])
        median = float(part.ppf(np.array([0.5]))[0])
    quantiles = np.append(quantiles, [part.low, part.high])
    quantiles = quantiles[np.isfinite(quantiles) & (quantiles >= part.low) & (quantiles <= part.high)]
    # No panel spans more than a factor 2 of the distance from the start, where the density may be singular.
    span = quantiles.max() - part.low
    octaves = 60 + math.log2(span) - math.log2(max(median - part.low, 1e-280 * span)) if span > 0 else 0
    return np.concatenate([quantiles, part.low + span * 0.5 ** np.arange(1, min(octaves, 1100))])
