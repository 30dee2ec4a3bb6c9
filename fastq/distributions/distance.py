"""The largest gap between two cdfs."""

from typing import Any

import numpy as np

from fastq_kernels.arrays import Floats

_MOST_STEPS = 20_000
_PEAKS = 6
_ZOOMS = 7


def largest_gap(first: Any, second: Any) -> float:
    """Try both sides of every jump and a grid over both laws, then zoom in on the highest peaks.

    A count with too many jumps to list varies slowly from one to the next, apart from its first and its lattice.
    """
    laws = (first, second)
    counted = any(map(_is_count, laws))

    def with_both_sides(x: Floats) -> Floats:
        if counted:
            x = np.concatenate([x, np.floor(x), np.ceil(x)])
        return np.unique(x)

    def gaps(x: Floats) -> Floats:
        before = np.nextafter(x - 1e-11 * np.maximum(np.abs(x), counted), -np.inf)
        return np.maximum(np.abs(first.cdf(x) - second.cdf(x)), np.abs(first.cdf(before) - second.cdf(before)))

    x = with_both_sides(np.concatenate([_landmarks(law) for law in laws]))
    gap = gaps(x)
    largest = gap.max()
    padded = np.concatenate([[-1.0], gap, [-1.0]])
    peaks = np.flatnonzero((gap >= padded[:-2]) & (gap >= padded[2:]))
    for peak in peaks[np.argsort(-gap[peaks])[:_PEAKS]]:
        if gap[peak] < 0.5 * largest:
            break
        near, best = x, int(peak)
        for _ in range(_ZOOMS):
            low, high = near[max(best - 3, 0)], near[min(best + 3, len(near) - 1)]
            near = np.linspace(low, high, 41)
            near = with_both_sides(near) if high - low > 6 or not counted else np.arange(np.floor(low), high + 1)
            zoomed = gaps(near)
            best = int(zoomed.argmax())
            largest = max(largest, zoomed[best])
            if counted and high - low <= 6:
                break
    return float(largest)


def _is_count(law: Any) -> bool:
    return hasattr(law, "pgf") or (hasattr(law, "pmf") and not hasattr(law, "pdf"))


def _landmarks(law: Any) -> Floats:
    """Points that cover a law: its jumps, some quantiles, and grids between them."""
    tail = max(law._least_tail() * 1.01, 1e-12) if hasattr(law, "_least_tail") else 1e-12
    levels = np.array([tail, 1e-3, 0.05, 0.25, 0.5, 0.75, 0.95, 0.999, 1 - tail]).clip(tail, 1 - tail)
    knots = np.asarray(law.ppf(levels), dtype=float)
    grids = [np.linspace(knots[:-1], knots[1:], 25).ravel()]
    if _is_count(law):
        grids.append(np.arange(knots[0], min(knots[-1], knots[0] + _MOST_STEPS) + 1))
    if hasattr(law, "_atoms"):
        grids.append(law._atoms(knots[-1]))
    return np.concatenate(grids)
