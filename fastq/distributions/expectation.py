"""E[f(X)] for any function, by summing a pmf or by adaptive Gauss quadrature."""

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import legendre

from fastq import _checks as check
from fastq.errors import AccuracyError, ParameterError, TooLargeError
from fastq.numerics.quadrature import ORDER, gauss_panels, to_legendre, unit_rule
from fastq_kernels.arrays import Floats

if TYPE_CHECKING:
    from fastq.distributions.base import ContinuousDistribution, CountDistribution, Distribution

Function = Callable[[Floats], Floats]

MOST_TERMS = 2**27
_BLOCK = 2**18
_MOST_PANELS = 4000
_WORST = 1e-6
_ENDS = np.array([1e-6, 1 - 1e-6])
"""Of a panel. The ends themselves may be atoms, or poles of the function."""
_UNSETTLED = "This expectation rests on values further out than the law is known, and may be infinite."


def on_arrays(function: Callable[[Any], Any]) -> Function:
    """A user's function, which may take only one number at a time."""
    if not callable(function):
        raise ParameterError(f"function must be one of x, such as np.sqrt, not {check.shown(function)}.")

    def apply(x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            try:
                values = function(x.copy())
            except (TypeError, ValueError):
                values = [function(int(point) if point.is_integer() else point) for point in x.tolist()]
        values = np.asarray(values)
        values = check.reals("What function gives", values.astype(float) if values.dtype == bool else values)
        if values.shape not in ((), x.shape):
            raise ParameterError(f"function must give one number for each x, but gave the shape {values.shape}.")
        return np.broadcast_to(values, x.shape)

    return apply


def _range(law: "Distribution") -> tuple[float, float, float]:
    tail = max(law._least_tail(), 1e-12)
    return float(law.ppf(tail)), float(law.isf(tail)), tail


def over_counts(law: "CountDistribution", terms: Callable[[Floats, Floats], Floats]) -> float:
    """The sum of terms(k, pmf(k)) where the pmf is positive. It goes outwards until the terms no longer count."""
    low, high, _ = _range(law)
    step = getattr(law, "_step", 1)
    if (high - low) / step > MOST_TERMS:
        raise TooLargeError(f"This needs a sum over more than the limit of {MOST_TERMS:,} values. Use moment(n).")

    def over(first: float, last: float) -> tuple[float, float, float]:
        total = size = mass = 0.0
        for start in np.arange(first, last + 1, _BLOCK * step):
            k = np.arange(start, min(start + _BLOCK * step, last + 1), step)
            chances = law.pmf(k)
            if (chances > 0).any():
                with np.errstate(over="ignore"):
                    values = terms(k[chances > 0], chances[chances > 0])
                total, size = total + float(values.sum()), size + float(np.abs(values).sum())
                mass += float(chances.sum())
        return total, size, mass

    total, size, _ = over(low, high)
    for side, end, bound in ((-1, low, law._low), (1, high, law._high)):
        width, last = step * max(math.ceil((high - low) / step / 4), 8), 0.0
        while side * (bound - end) > 0:
            reach = end + side * min(width, side * (bound - end))
            part, extra, mass = over(*sorted((end + side * step, reach)))
            total, size, end, width = total + part, size + extra, reach, 2 * width
            beyond = law.sf(end) if side > 0 else law.cdf(end - 1)
            if law._least_tail() or not beyond or width > step * MOST_TERMS:  # nothing more is known
                rest = extra * min(beyond / mass + 1e-3, 1) if mass and law._least_tail() else extra if mass else last
                if side * (bound - end) > 0 and rest > _WORST * size:
                    raise AccuracyError(_UNSETTLED)
                break
            if mass and extra <= 1e-15 * size and size:
                break
            last = extra if mass else last
    if not math.isfinite(total):
        raise AccuracyError(_UNSETTLED)
    return total


def atoms_of(law: "ContinuousDistribution") -> tuple[Floats, Floats]:
    """The places and masses of the first of them. Any others are integrated with the rest of the cdf."""
    places = law._atoms(_range(law)[1])[:_MOST_PANELS]
    at, before, earlier = law.cdf(places - np.outer(range(3), np.maximum(1e-10 * places, 1e-300)))
    return places, np.maximum((at - before) - (before - earlier), 0.0)


@cache
def _by_parts() -> Floats:
    """From the mass beyond a panel's start and beyond each node, both within the panel, to a weight for each node."""
    nodes, weights = unit_rule(ORDER)
    basis = to_legendre(ORDER).T
    slopes = 2 * legendre.legvander(2 * nodes - 1, ORDER - 2) @ legendre.legder(basis)
    return np.vstack([legendre.legval(-1.0, basis), weights[:, None] * slopes])


@cache
def _to_ends() -> Floats:
    """From the values at the nodes to those of their polynomial at `_ENDS`."""
    return to_legendre(ORDER) @ legendre.legvander(2 * _ENDS - 1, ORDER - 1).T


def _node_masses(
    law: "ContinuousDistribution", points: Floats, median: float, places: Floats, masses: Floats
) -> Floats:
    """Weights that integrate a polynomial through each row's nodes against the cdf, less its atoms.

    A row has a panel's start, its nodes and its end. A cdf is smoother than its density, and is known to `error`.
    """
    lower, beyond = points[:, -1] <= median, np.empty(points.shape)
    beyond[lower], beyond[~lower] = -law.cdf(points[lower]), law.sf(points[~lower])
    passed = np.append(0.0, masses.cumsum())[np.searchsorted(places, points, "right")]
    return ((beyond[:, :-1] - beyond[:, -1:]) - (passed[:, -1:] - passed[:, :-1])) @ _by_parts()


def over_density(law: "ContinuousDistribution", terms: Callable[[Floats, Floats], Floats], linear: bool) -> float:
    """The integral of terms(x, pdf(x)), on panels that start from the quantiles and atoms, and are then bisected.

    If the terms are `linear` in the density, it is taken by parts.
    """
    low, high, tail = _range(law)
    tails = np.geomspace(tail, 0.4, 24)
    places, masses = atoms_of(law)
    edges = np.unique(np.concatenate([law.ppf(tails), law.isf(tails), places[np.argsort(-masses)[:1000]]]))
    edges = np.union1d(edges, [law.support()[0] if math.isfinite(law._low) else 2 * low - high])
    tolerance, median = max(1e-11, 10 * law.error), edges[(law.cdf(edges) < 0.5).argmin()]

    def on_panels(left: Floats, right: Floats) -> Floats:
        """For each: the integral, that of its size, the mass, and what a jump outside the nodes could add."""
        x, weights = gauss_panels(left, right)
        with np.errstate(over="ignore", invalid="ignore"):
            if linear:
                weights = _node_masses(law, np.column_stack([left, x, right]), median, places, masses)
                x = np.column_stack([x, left[:, None] + np.outer(right - left, _ENDS)])
            density, values = np.ones(x.shape) if linear else law.pdf(x), np.zeros(x.shape)
            inside = (density > 0) & (density < math.inf) & weights.any(axis=1, keepdims=True)
            values[inside] = terms(x[inside], density[inside])
            areas, seen = values[:, :ORDER] * weights, np.where(inside, density, 0.0)[:, :ORDER] * weights
            jumps = (values[:, ORDER:] - values[:, :ORDER] @ _to_ends()) * weights[:, [0, -1]] if linear else 0 * areas
            return np.array([part.sum(axis=1) for part in (areas, np.abs(areas), seen, np.abs(jumps))])

    def over(edges: Floats, size: float) -> Floats:
        left, right, sums = edges[:-1], edges[1:], np.zeros(4)
        whole = on_panels(left, right)
        size += whole[1].sum()
        for _ in range(60):
            middle = (left + right) / 2
            halves = on_panels(np.append(left, middle), np.append(middle, right))
            if not np.isfinite(halves).all():
                break
            both = halves[:, : len(left)] + halves[:, len(left) :]
            gaps = np.abs(both - whole)
            gaps[0] += both[3]
            rough = (gaps[0] > tolerance * size / 8) | (gaps[2] > tolerance / 8)
            if not rough.any() or (rough.sum() > _MOST_PANELS and gaps[0].sum() < _WORST * size):
                return sums + both.sum(axis=1)
            if rough.sum() > _MOST_PANELS:
                break
            sums, twice = sums + both[:, ~rough].sum(axis=1), np.tile(rough, 2)
            left, right, whole = np.append(left, middle)[twice], np.append(middle, right)[twice], halves[:, twice]
        raise AccuracyError("The integral of this function does not settle. It may be infinite.")

    sums, width = over(edges, 0.0) if len(edges) > 1 else np.zeros(4), (high - low) / 4
    if not abs(sums[2] + masses.sum() - 1) < max(_WORST, 4 * tail):
        raise AccuracyError("The density of this law is not known well enough to integrate.")
    while high < law._high and width:
        part = over(np.linspace(high, min(high + width, law._high), 9), sums[1])
        sums, high, width = sums + part, high + width, width if law._least_tail() else 2 * width
        if part[1] <= 1e-13 * sums[1] and sums[1]:
            break
        unknown = law.error if law._least_tail() else 0.0
        if (beyond := law.sf(high)) <= unknown:  # nothing more is known, so the rest must be small
            if high < law._high and part[1] * min(beyond / max(part[2], 1e-300) + 1e-3, 1) > _WORST * sums[1]:
                raise AccuracyError(_UNSETTLED)
            break
    return float(sums[0])


def log_far_out(law: "ContinuousDistribution", formula: Function, x: Floats) -> Floats:
    """The logarithm of a sf or pdf that has underflowed, if the tail is exponential by then; or else minus infinity."""
    try:
        probes = law.isf([1e-120, 1e-200, 1e-280])
        with np.errstate(all="ignore"):
            logs = np.log(formula(probes))
            near, far = np.diff(logs) / np.diff(probes)
    except (AccuracyError, TooLargeError):
        return np.full(len(x), -math.inf)
    return np.where((abs(near - far) < 1e-9 * abs(far)) & (x > probes[1]), logs[2] + far * (x - probes[2]), -math.inf)
