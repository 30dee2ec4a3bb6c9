"""Gauss-Legendre panels that follow the quantiles of a duration, for integrals over time."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from fastq.errors import AccuracyError, TooLargeError
from fastq.laws.durations import AtomDuration, ContinuousDuration, DurationLaw
from fastq_kernels.arrays import Floats

ORDER = 12
DEPTH = 58
MOST_PANELS = 2**18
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


def subdivided(left: Floats, right: Floats, longest: float | Floats, what: str) -> tuple[Floats, Floats]:
    """Each panel cut into equal pieces of at most the `longest` width. `what` is the cause, for a message."""
    needed = np.maximum(np.ceil((right - left) / longest), 1)
    if needed.sum() > MOST_PANELS + len(left):
        raise TooLargeError(
            f"{what} needs {needed.sum():.2g} panels to follow it over this time, past the limit of {MOST_PANELS:,}. "
            "Ask about an earlier time, or give the mean in place of what swings so fast."
        )
    pieces = needed.astype(np.int64)
    owner = np.repeat(np.arange(len(left)), pieces)
    place = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
    width = ((right - left) / pieces)[owner]
    ends = np.where(place + 1 == pieces[owner], right[owner], left[owner] + (place + 1) * width)
    return left[owner] + place * width, ends


def bisected(
    function: Callable[[Floats], Floats], left: Floats, right: Floats, what: str, origin: float = 0, noise: float = 0
) -> tuple[Floats, Floats]:
    """Panels, halved until a function that is not negative is a polynomial on each, to 1e-14 of its integral.

    The polynomial is tried between the Gauss nodes and at the ends, so that a jump cannot hide next to an edge.
    No halving can remove the rounding of an `origin` that the function adds to its argument, or its own `noise`.
    """
    points, misfit = _misfit_rule()
    kept: list[Floats] = [np.empty((2, 0))]
    settled_mass, budget = 0.0, MOST_PANELS + len(left)
    while len(left):
        width = right - left
        x = np.clip(left[:, None] + width[:, None] * points, *np.nextafter([left, right], [right, left])[..., None])
        values = function(x.ravel()).reshape(x.shape)
        mass = width * (values[:, :ORDER] @ unit_rule()[1])
        miss = width * np.abs(values @ misfit).max(axis=1)
        rounding = 2e-15 * (abs(origin) + np.abs(right)) * np.ptp(values, axis=1) + noise * width
        rough = miss > np.maximum(1e-14 * (settled_mass + mass.sum()), rounding)
        kept.append(np.array([left[~rough], right[~rough]]))
        settled_mass += mass[~rough].sum()
        budget -= 2 * int(rough.sum())
        if budget < 0:
            raise AccuracyError(
                f"{what} is too rough to integrate with {MOST_PANELS:,} panels. Give a rate with many steps as "
                "Piecewise(times, rates), and a function only if it returns the same value for the same time."
            )
        middle = (left[rough] + right[rough]) / 2
        left, right = np.concatenate([left[rough], middle]), np.concatenate([middle, right[rough]])
    left, right = np.concatenate(kept, axis=1)
    order = np.argsort(left, kind="stable")
    return left[order], right[order]


@cache
def to_legendre(order: int = ORDER) -> Floats:
    """Values at the Gauss nodes, times this matrix, are the Legendre coefficients of the polynomial through them."""
    nodes, weights = unit_rule(order)
    return np.polynomial.legendre.legvander(2 * nodes - 1, order - 1) * np.outer(weights, 2 * np.arange(order) + 1)


@cache
def _misfit_rule() -> tuple[Floats, Floats]:
    """The Gauss nodes and then trial points, and the matrix that gives the polynomial's misses at the latter."""
    nodes = unit_rule()[0]
    trials = np.concatenate([[0.0], (nodes[1:] + nodes[:-1]) / 2, [1.0]])
    predicted = to_legendre() @ np.polynomial.legendre.legvander(2 * trials - 1, ORDER - 1).T
    return np.concatenate([nodes, trials]), np.concatenate([predicted / predicted.sum(axis=0), -np.eye(len(trials))])


@cache
def unit_rule(order: int = ORDER) -> tuple[Floats, Floats]:
    """The Gauss-Legendre rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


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
