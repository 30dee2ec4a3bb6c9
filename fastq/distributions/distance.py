"""The largest gap between two cdfs.

Both rise, so between neighbours a and b the gap of F and G is at most max(F(b-) - G(a), G(b-) - F(a)). Stretches are
halved for as long as that bound lets them beat the largest gap seen.
"""

from typing import Any

import numpy as np

from fastq.laws.from_scipy import in_frozen_names
from fastq_kernels.arrays import Floats

_FIRST_STEPS = 2000
_MOST_STEPS, _MOST_POINTS = 2**17, 2**12
"""The halvings allowed with a count, whose cdf is cheap, and without."""
_PEAKS = 32
_ZOOMS = 9
_NEGLIGIBLE, _SAME = 1e-13, 1e-9


def largest_gap(first: Any, second: Any) -> float:
    """Try both sides of every known jump and a grid over both laws, halve, then zoom in on the peaks that are left."""
    counts = [_is_count(law) for law in (first, second)]
    laws, counted = [law if hasattr(law, "ppf") else in_frozen_names(law) for law in (first, second)], any(counts)
    blur = 1e-11 if counted else 1e-10  # laws allow for rounding in the place of an atom, each by its own margin

    def cdfs(x: Any) -> Floats:
        """Rows of x, of F and G there, and of F and G just before."""
        before = np.nextafter(x - blur * np.maximum(np.abs(x), counted), -np.inf)
        after = x if counted else x + blur * np.abs(x)
        read = [law.cdf(np.floor(at) if count else at) for at in (after, before) for law, count in zip(laws, counts)]
        return np.array([x, *read])

    def gaps(known: Floats) -> Floats:
        return np.maximum(np.abs(known[1] - known[2]), np.abs(known[3] - known[4]))

    x: Floats = np.concatenate([_landmarks(*pair) for pair in zip(laws, counts)])
    known = cdfs(np.unique(np.concatenate([x, np.floor(x), np.ceil(x)]) if counted else x))
    budget = _MOST_STEPS if counted else _MOST_POINTS
    while True:
        x, gap = known[0], gaps(known)
        largest = gap.max()
        bounds = np.maximum(known[3, 1:] - known[2, :-1], known[4, 1:] - known[1, :-1])
        middles = (x[:-1] + x[1:]) / 2
        middles = np.floor(middles + 0.5) if counted else middles
        unsure = (bounds > largest + _NEGLIGIBLE) & (middles > x[:-1]) & (middles < x[1:])
        unsure &= counted | (np.diff(x) > 100 * blur * np.abs(x[1:]))
        places = np.flatnonzero(unsure & (counted | (bounds > 1.02 * largest)))
        # Laws that are nearly the same would have to be compared at almost every point, to no purpose.
        needed = np.minimum(bounds[places] / (largest + _NEGLIGIBLE), np.diff(x)[places] if counted else np.inf).sum()
        if largest < _SAME or needed > budget:
            budget = min(budget, _MOST_POINTS // 4)
        if not 0 < len(places) <= budget:
            break
        known, budget = np.insert(known, places + 1, cdfs(middles[places]), axis=1), budget - len(places)

    padded = np.concatenate([[-1.0], gap, [-1.0]])
    beside_unsure = np.append(unsure, False) | np.append(False, unsure)
    peaks = np.flatnonzero((gap >= padded[:-2]) & (gap >= padded[2:]) & beside_unsure)
    peaks = peaks[np.argsort(-gap[peaks])[:_PEAKS]]
    low, high = x[np.maximum(peaks - 1, 0)], x[np.minimum(peaks + 1, len(x) - 1)]
    for _ in range(_ZOOMS if len(peaks) else 0):
        near = np.linspace(low, high, 17, axis=1)
        zoomed = gaps(cdfs((np.round(near) if counted else near).ravel())).reshape(near.shape)
        largest, best, rows = max(largest, zoomed.max()), zoomed.argmax(axis=1), np.arange(len(near))
        hopeful = zoomed.max(axis=1) + np.ptp(zoomed, axis=1) >= largest
        low, high = (near[rows, (best + side).clip(0, 16)][hopeful] for side in (-1, 1))
        if not len(low):
            break
    return float(largest)


def _is_count(law: Any) -> bool:
    if hasattr(law, "icdf"):
        return any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    return hasattr(law, "pgf") or hasattr(getattr(law, "dist", law), "pmf")


def _landmarks(law: Any, count: bool) -> Floats:
    """Points that cover a law: its jumps, some quantiles, and grids between them."""
    tail = max(law._least_tail() * 1.01, 1e-12) if hasattr(law, "_least_tail") else 1e-12
    levels = np.array([tail, 1e-3, 0.05, 0.25, 0.5, 0.75, 0.95, 0.999, 1 - tail]).clip(tail, 1 - tail)
    knots = np.asarray(_quantiles(law, levels), dtype=float)
    grids = [np.linspace(knots[:-1], knots[1:], 25).ravel()]
    if count:
        grids.append(np.arange(knots[0], min(knots[-1], knots[0] + _FIRST_STEPS) + 1))
    if hasattr(law, "_atoms"):
        grids.append(law._atoms(knots[-1]))
    return np.concatenate(grids)


def _quantiles(law: Any, levels: Floats) -> Any:
    """They only place a grid, so a simulated law need not warn of the far ones."""
    return law._quantiles(levels, False) if hasattr(law, "_quantiles") else law.ppf(levels)
