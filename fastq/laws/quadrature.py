"""Gauss-Legendre panels that follow the quantiles of a duration, for integrals over time and for expectations."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from fastq.laws.durations import AtomDuration, ContinuousDuration, DurationLaw
from fastq_kernels.arrays import Floats

ORDER = 12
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


def gauss_panels(left: Floats, right: Floats, order: int = ORDER) -> tuple[Floats, Floats]:
    """Nodes and weights for the integral over each panel, a row for each."""
    nodes, weights = unit_rule(order)
    widths = (right - left)[:, None]
    return left[:, None] + widths * nodes, widths * weights


def expectation_rule(
    law: DurationLaw, *, extra: ArrayLike = (), cut: float = math.inf, depth: int = DEPTH, order: int = ORDER
) -> tuple[Floats, Floats]:
    """Values and chances whose weighted sum of f is E[f(X); X <= cut], for an f that is smooth between `extra` times.

    Atoms are taken as they are. A continuous part is integrated over its quantiles, so it needs no density.
    """
    values, chances = [], []
    for weight, part in law.parts:
        if isinstance(part, AtomDuration):
            values.append(part.values[part.values <= cut])
            chances.append(weight * part.probabilities[part.values <= cut])
            continue
        assert isinstance(part, ContinuousDuration)
        edges = panel_edges(part, extra=extra, cut=cut, depth=depth)
        below, above = part.cdf(edges), part.sf(edges)
        early = below[1:] <= 0.5 + 1e-9
        for quantile, left, right in (
            (part.ppf, below[:-1][early], below[1:][early]),
            (part.isf, above[1:][~early], above[:-1][~early]),
        ):
            levels, weights = gauss_panels(left[left < right], right[left < right], order)
            with np.errstate(all="ignore"):
                values.append(np.fmax(np.fmin(quantile(levels.ravel()), edges[-1]), part.low))
            chances.append(weight * weights.ravel())
    return np.concatenate(values), np.concatenate(chances)


@cache
def unit_rule(order: int = ORDER) -> tuple[Floats, Floats]:
    """The Gauss-Legendre rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def _edges_of_part(part: DurationLaw, depth: int, tails: Floats) -> Floats:
    if isinstance(part, AtomDuration):
        return part.values
    assert isinstance(part, ContinuousDuration)
    halvings = 0.5 ** np.arange(2, depth + 1)
    with np.errstate(all="ignore"):
        quantiles = np.concatenate([part.ppf(halvings), part.isf(np.concatenate([halvings, _OCTILES, tails]))])
        median = float(part.ppf(np.array([0.5]))[0])
    quantiles = np.append(quantiles, [part.low, part.high])
    quantiles = quantiles[np.isfinite(quantiles) & (quantiles >= part.low) & (quantiles <= part.high)]
    # No panel spans more than a factor 2 of the distance from the start, where the density may be singular.
    span = quantiles.max() - part.low
    octaves = 60 + math.log2(span) - math.log2(max(median - part.low, 1e-280 * span)) if span > 0 else 0
    return np.concatenate([quantiles, part.low + span * 0.5 ** np.arange(1, min(octaves, 1100))])
