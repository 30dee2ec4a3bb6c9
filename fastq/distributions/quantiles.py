"""Quantiles and draws for laws that know only their cdf and sf."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fastq.errors import AccuracyError
from fastq_kernels.arrays import Bools, Floats

if TYPE_CHECKING:
    from fastq.distributions.base import Distribution

MOST_SOLVED_DRAWS = 500
"""More draws than this are cheaper from a table of the cdf."""

MOST_SINGLE_SEARCHES = 3
"""More quantiles than this are cheaper side by side, in arrays."""

_JUST_BELOW = 1 - 1e-11
_NO_ATOMS = np.empty(0)


def search_counts(law: "Distribution", levels: Floats, upper: bool) -> Floats:
    """Double, then bisect."""

    def reached(k: Floats) -> Bools:
        return law.sf(k) <= levels if upper else law.cdf(k) >= levels

    below = np.full(levels.shape, law._low - 1.0)
    above = np.full(levels.shape, law._low + 1.0)
    while not (done := reached(above)).all():
        if above.max() > 1e300:
            raise AccuracyError("The cdf does not reach this level.")
        below, above = np.where(done, below, above), np.where(done, above, law._low + 2 * (above - law._low))
    while (((middle := np.floor((below + above) / 2)) > below) & (middle < above)).any():
        done = reached(middle)
        below, above = np.where(done, below, middle), np.where(done, middle, above)
    return np.minimum(above, law._high)


def search_tail(
    sf: Callable[[float], float],
    tail: float,
    guess: float,
    low: float = 0.0,
    high: float = math.inf,
    noise: float = 0.0,
    atoms: Callable[[float, float], Floats] = lambda low, high: _NO_ATOMS,
) -> float:
    """The least x from `low` to `high` with sf(x) <= tail, in about five values of an sf that is smooth there.

    It takes x to be a parabola in log sf, through the last three values. Where that stalls it bisects, on the atoms
    first. `atoms(a, b)` gives those above a and up to b, rising. `noise` is the sf's absolute error.
    """
    near = 1e-14 + noise / tail

    def excess(x: float) -> float:
        return math.log(max(sf(x), 1e-320) / tail)

    def settled(x: float) -> float:
        """The sf may be flat after an atom, and may count a point just before one as at it."""
        for atom in atoms(below if low_is_short else -math.inf, x + abs(x) * (1 - _JUST_BELOW))[::-1].tolist():
            if atom < x and excess(atom) > near:
                break
            x = atom
        return x

    below, above, x = low, high, guess if low < guess < high else low + min(1.0, (high - low) / 2)
    points, low_is_short = [(low, -math.log(tail))], False
    for _ in range(2500):
        y = excess(x)
        if abs(y) <= near:
            return settled(x)
        if abs(step := _step_to_zero(points, x, y)) <= 2e-15 * abs(x) and abs(y) < 1e-10:
            return settled(x)
        if y > 0:
            below, low_is_short = x, True
        else:
            above = x
        stalled = len(points) > 2 and abs(y) > abs(points[-2][1]) / 2
        points.append((x, y))
        if above == math.inf:
            if x > 1e300:
                raise AccuracyError("The cdf does not reach this level.")
            x += step if 0 < step < 1.5 * (x - low) and not stalled else 1.5 * (x - low)
        elif above - below <= 1e-14 * abs(above) + 1e-305:
            return settled(above)
        elif stalled or not below < (x := x + step) < above:
            if not low_is_short and excess(low) <= near:
                return low
            low_is_short, inside = True, atoms(below, above)
            x = below + (above - below) / (16 if below == low and len(points) > 6 else 2)
            if len(inside) and (x := float(inside[(len(inside) - 1) // 2])) == above:
                x -= abs(x) * (1 - _JUST_BELOW)
                if x <= below:
                    return above
    raise AccuracyError("The search for this quantile did not converge.")


def _step_to_zero(points: list[tuple[float, float]], x: float, y: float) -> float:
    """By Newton's divided differences of x as a function of y. It is NaN on a flat."""
    last_x, last_y = points[-1]
    if y == last_y:
        return math.nan
    slope = (x - last_x) / (y - last_y)
    if len(points) > 1 and y != (first_y := points[-2][1]) != last_y:
        bend = last_y * (slope - (last_x - points[-2][0]) / (last_y - first_y)) / (y - first_y)
        if abs(bend) < abs(slope):
            return y * (bend - slope)
    return -y * slope


def solve_continuous(law: "Distribution", levels: Floats, upper: bool) -> Floats:
    """Bracket, settle the atoms, then run the Illinois method on the logarithm of the nearer tail."""
    on_right = levels < 0.5 if upper else levels > 0.5
    tails = np.where(on_right == upper, levels, 1 - levels)
    noise = 2e-15 + 1e-5 * law._least_tail() / tails

    sign = np.where(on_right, -1.0, 1.0)
    slack = (on_right != upper) * 2.0**-53 / tails  # a level read off the cdf at an atom has the rounding of 1 - level
    only = law.sf if on_right.all() else None if on_right.any() else law.cdf

    def excess(x: Floats, which: Bools) -> Floats:
        """Rises with x, and is at least 0 from the quantile on."""
        mass = only(x) if only else np.empty(x.shape)
        for side, function in () if only else ((on_right[which], law.sf), (~on_right[which], law.cdf)):
            if side.any():
                mass[side] = function(x[side])
        return sign[which] * np.log(np.maximum(mass, 1e-320) / tails[which]) + slack[which]

    everywhere = np.ones(levels.shape, bool)
    mean = law._rough_mean()
    low = np.full(levels.shape, float(law._low))
    # An exponential law's quantile is a fair guess. Much further out, a narrow law may have no digits left.
    means = np.where(on_right, np.minimum(np.maximum(-np.log(tails), 1.0), 5.0), 1.0)
    high = np.minimum(low + means * (mean - law._low if law._low < mean < math.inf else 1.0), law._high)
    at_low, at_high = excess(low[:], everywhere), excess(high, everywhere)
    high[at_low >= 0], at_high[at_low >= 0] = law._low, 0.0
    while (short := at_high < 0).any():
        if high.max() > 1e300:
            raise AccuracyError("The cdf does not reach this level.")
        low[short], at_low[short] = high[short], at_high[short]
        high[short] = np.minimum(law._low + 2.5 * (high[short] - law._low), law._high)
        at_high[short] = excess(high[short], short)

    def narrow(x: Floats, which: Bools) -> Bools:
        value = np.zeros(levels.shape)
        value[which] = excess(x[which], which)
        reached, missed = which & (value >= 0), which & (value < 0)
        for end, at_end, moved in ((high, at_high, reached), (low, at_low, missed)):
            np.putmask(end, moved, x)
            np.putmask(at_end, moved, value)
        return reached

    pending = low < high
    atoms = law._atoms(float(high.max()))
    if (atoms > law._low).any():
        while True:
            first, end = np.searchsorted(atoms, low, "right"), np.searchsorted(atoms, high)
            if not (holds_atom := first < end).any():
                break
            narrow(atoms[np.minimum((first + end) // 2, len(atoms) - 1)], holds_atom)
        on_atom = pending & np.isin(high, atoms)
        pending &= ~on_atom | narrow(np.maximum(high * _JUST_BELOW, low), on_atom)

    weight_low, weight_high = np.ones(levels.shape), np.ones(levels.shape)
    for step in range(1200):
        pending &= (high - low > 1e-14 * np.abs(high) + 1e-305) & (at_high > noise) & (-at_low > noise)
        if not pending.any():
            use_low = (-at_low <= noise) & (at_high > noise)
            return np.where(use_low & ~np.isin(high, atoms), low, high) if use_low.any() else high
        with np.errstate(invalid="ignore", divide="ignore"):
            share = at_low * weight_low / (at_low * weight_low - at_high * weight_high)
        from_nothing = at_low < -600  # near its start a cdf is a power of x, so x is found on a log scale
        share = np.where(from_nothing, np.where(low == law._low, 1 / 16, 0.5), 0.5 if step % 8 == 7 else share)
        reached = narrow(low + share * (high - low), pending)
        weight_low, weight_high = (
            np.where(reached, np.where(weight_high == 1, weight_low / 2, 0.999), 1.0),
            np.where(reached, 1.0, np.where(weight_low == 1, weight_high / 2, 0.999)),
        )
    raise AccuracyError("The search for this quantile did not converge.")


def interpolate_draws(law: "Distribution", levels: Floats) -> Floats:
    """Invert a table of the cdf that is refined until it is right to 1e-6. The far tails are solved one by one."""
    least = max(law._least_tail(), 2.0**-53)
    edge = max(least, 1e-4)
    x = np.unique(law.ppf(np.array([edge, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1 - edge]).clip(edge, 1 - edge)))
    atoms = law._atoms(float(x[-1]))
    x = np.unique(np.concatenate([x, atoms, np.nextafter(atoms * _JUST_BELOW, -1.0)]))
    cdf = law.cdf(x)
    rough = ~np.isin(x[1:], atoms)
    tolerance = max(1e-6, 2 * law.error)
    for _ in range(40):
        places = np.flatnonzero(rough & (np.diff(cdf) > tolerance))
        if not places.size:
            break
        middle = (x[places] + x[places + 1]) / 2
        at_middle = law.cdf(middle)
        rough = np.zeros(len(x) - 1, bool)
        misses = np.abs(at_middle - (cdf[places] + cdf[places + 1]) / 2) > 4 * tolerance
        rough[places] = misses | (np.diff(cdf)[places] > 0.01)
        rough = np.insert(rough, places + 1, rough[places])
        x, cdf = np.insert(x, places + 1, middle), np.insert(cdf, places + 1, at_middle)

    cdf = np.maximum.accumulate(cdf)
    draws = np.interp(levels, cdf, x)
    next_node = x[np.searchsorted(cdf, levels).clip(max=len(x) - 1)]
    draws = np.where(np.isin(next_node, atoms), next_node, draws)
    if (far := (levels < cdf[0]) | (levels > cdf[-1])).any():
        draws[far] = law._quantile(levels[far].clip(least, 1 - least), False)
    return draws
