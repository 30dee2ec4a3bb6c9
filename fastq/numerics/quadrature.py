"""Gauss-Legendre rules on panels."""

import itertools
import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from fastq.errors import AccuracyError, TooLargeError
from fastq_kernels.arrays import Bools, Floats

ORDER = 12
MOST_PANELS = 2**18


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


def halved(
    examine: Callable[[Floats, Floats], tuple[Floats, Bools]], left: Floats, right: Floats, most: float = math.inf
) -> tuple[Floats, Floats, Floats]:
    """Halve the panels that `examine` calls rough, `most` times at most. It also gives what to keep of each panel.

    Returns the ends of the final panels, rising, and what was kept of them.
    """
    kept = []
    for count in itertools.count():
        found, rough = examine(left, right)
        rough &= count < most
        kept.append((left[~rough], right[~rough], found[~rough]))
        if not rough.any():
            break
        middle = (left[rough] + right[rough]) / 2
        left, right = np.concatenate([left[rough], middle]), np.concatenate([middle, right[rough]])
    left, right, found = map(np.concatenate, zip(*kept))
    order = np.argsort(left, kind="stable")
    return left[order], right[order], found[order]


def bisected(
    function: Callable[[Floats], Floats], left: Floats, right: Floats, what: str, origin: float = 0, noise: float = 0
) -> tuple[Floats, Floats]:
    """Panels, halved until a function that is not negative is a polynomial on each, to 1e-14 of its integral.

    The polynomial is tried between the Gauss nodes and at the ends, so that a jump cannot hide next to an edge.
    No halving can remove the rounding of an `origin` that the function adds to its argument, or its own `noise`.
    """
    points, misfit = _misfit_rule()
    settled_mass, budget = 0.0, MOST_PANELS + len(left)

    def examine(left: Floats, right: Floats) -> tuple[Floats, Bools]:
        nonlocal settled_mass, budget
        width = right - left
        x = np.clip(left[:, None] + width[:, None] * points, *np.nextafter([left, right], [right, left])[..., None])
        values = function(x.ravel()).reshape(x.shape)
        mass = width * (values[:, :ORDER] @ unit_rule()[1])
        miss = width * np.abs(values @ misfit).max(axis=1)
        rounding = 2e-15 * (abs(origin) + np.abs(right)) * np.ptp(values, axis=1) + noise * width
        rough = miss > np.maximum(1e-14 * (settled_mass + mass.sum()), rounding)
        settled_mass += mass[~rough].sum()
        budget -= 2 * int(rough.sum())
        if budget < 0:
            raise AccuracyError(
                f"{what} is too rough to integrate with {MOST_PANELS:,} panels. Give a rate with many steps as "
                "Piecewise(times, rates), and a function only if it returns the same value for the same time."
            )
        return mass, rough

    return halved(examine, left, right)[:2] if len(left) else (left, right)


@cache
def to_legendre(order: int = ORDER) -> Floats:
    """Values at the Gauss nodes, times this matrix, are the Legendre coefficients of the polynomial through them."""
    nodes, weights = unit_rule(order)
    return legendre.legvander(2 * nodes - 1, order - 1) * np.outer(weights, 2 * np.arange(order) + 1)


@cache
def _misfit_rule() -> tuple[Floats, Floats]:
    """The Gauss nodes and then trial points, and the matrix that gives the polynomial's misses at the latter."""
    nodes = unit_rule()[0]
    trials = np.concatenate([[0.0], (nodes[1:] + nodes[:-1]) / 2, [1.0]])
    predicted = to_legendre() @ legendre.legvander(2 * trials - 1, ORDER - 1).T
    return np.concatenate([nodes, trials]), np.concatenate([predicted / predicted.sum(axis=0), -np.eye(len(trials))])


@cache
def unit_rule(order: int = ORDER) -> tuple[Floats, Floats]:
    """The Gauss-Legendre rule on (0, 1)."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@cache
def integration(order: int, end: int) -> Floats:
    """From a Legendre series on a panel of width 1 to that of its integral between x and the `end`, -1 or 1."""
    return np.asarray(legendre.legint(np.eye(order), lbnd=end, scl=-end / 2, axis=1), np.float64)


@cache
def partial_weights(order: int, end: int) -> Floats:
    """[j, i] is the weight of node j in the integral between node i and one `end` of a panel of width 1."""
    return to_legendre(order) @ integration(order, end) @ legendre.legvander(2 * unit_rule(order)[0] - 1, order).T
