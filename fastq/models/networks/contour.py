"""The second route to a geometric tandem's sojourn time: formula (4.6) of Bor's thesis, made stable."""

import math
from typing import Any

import numpy as np

from fastq._value import View, lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.distributions.inverted import InvertedDistribution
from fastq.errors import AccuracyError, TooLargeError, warn_approximation
from fastq.inversion import Transform, talbot
from fastq.laws import Stream
from fastq.models.batch.stay import require_likely
from fastq.models.batch.tagged import Position, places
from fastq.models.networks.transit import Path, Transit, checked_part, checked_path, checked_points, like_points
from fastq.simulation.threads import Job, run_jobs
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.contour import Circle, Tandem, joint_transform

MOST_WORK = 10**8
"""Products for one value of the transform."""
WORST_ERROR = 1e-7

_SLICE_WORK = 10**6


def _circle(departures: Stream, decay: float, rows: int, shifts: int, growth: float, tolerance: float) -> Circle:
    """The trapezoid rule on a circle, with rho as one more point that corrects exactly for the pole there.

    So rho may lie inside, on or outside the circle, and the number of points does not grow with the load.
    """
    log_radius = -math.log(growth) / max(shifts, 1)
    count = math.ceil(math.log(tolerance) / log_radius)
    logs = np.append(log_radius + 2j * np.pi * (np.arange(count) + 0.5) / count, -decay)
    k = np.arange(shifts + 1)
    weights = np.empty((count + 1, shifts + 1), complex)
    weights[:-1] = np.exp(-np.outer(logs[:-1], k)) / (-np.expm1(-decay - logs[:-1, None]) * count)
    weights[-1] = np.exp(decay * k - np.logaddexp(0, count * (log_radius + decay)))

    rates = departures.table()[1:]
    padded = np.append(rates, np.zeros(rows))
    exits = np.empty((rows + 1, len(rates)))
    np.cumsum(padded[np.add.outer(np.arange(rows), np.arange(len(rates)))], axis=0, out=exits[:rows])
    exits[rows] = np.cumsum(rates[::-1])[::-1]
    return Circle(
        -np.expm1(np.outer(logs, departures.sizes)) @ departures.rates,
        np.exp(np.outer(logs, np.arange(len(rates)))) @ exits.T,
        -math.expm1(-decay) * weights,
    )


class _Rule:
    """The transform of one path, at one resolution."""

    def __init__(self, transit: Transit, path: Path, growth: float, tolerance: float) -> None:
        first_rows, last_rows = transit.rows(path)
        top, depth = transit.arrivals.largest, transit.first_departures.largest
        shifts = last_rows + depth
        self.work = 13 * shifts * (first_rows + 1) * (shifts + depth) + 13 * depth * depth + 100
        self.work += 13 * depth * (top + last_rows) * (top + shifts) * (top + depth) * (last_rows > 0)
        if (
            max(self.work, 13 * shifts * (transit.reversed_departures.largest + transit.last_departures.largest))
            > MOST_WORK
        ):
            raise TooLargeError(
                f"These batches are too large for the contour route: it is limited to {MOST_WORK:.0e} products for "
                "each value of the transform. Use the exact view, or simulate()."
            )
        tables = (transit.arrivals, transit.special, transit.first_departures, transit.moving, transit.side)
        self.tandem = Tandem(
            _circle(transit.reversed_departures, transit.decays[0], first_rows, shifts - 1, growth, tolerance),
            _circle(transit.last_departures, transit.decays[1], last_rows, depth - 1, growth, tolerance),
            *(stream.table() for stream in tables),  # type: ignore[arg-type]
            math.exp(-transit.decays[0]),
            *places(path.position, transit.moving),
        )
        self.probability = float(self.values(np.zeros(1, complex), np.zeros(1, complex))[0].real)

    def values(self, s0: Complexes, s1: Complexes) -> Complexes:
        out = np.empty(len(s0), complex)
        at_once = max(_SLICE_WORK // self.work, 1)

        def fill(first: int, end: int) -> Job[None]:
            for start in range(first, end, at_once):
                part = slice(start, min(start + at_once, end))
                if not joint_transform(self.tandem, s0[part].copy(), s1[part].copy(), out[part]):
                    raise AccuracyError("A root left the unit disk, so the contour route fails. Use the exact view.")
                yield

        share = max(at_once, -(-len(out) // 32))
        run_jobs([fill(first, min(first + share, len(out))) for first in range(0, len(out), share)])
        return out

    def lst(self, s0: Complexes, s1: Complexes) -> Complexes:
        return self.values(s0, s1) / require_likely(self.probability)


class _Contours:
    """A path's rule, and a second one that shows its error."""

    def __init__(self, transit: Transit, path: Path) -> None:
        self.transit, self.path = transit, path
        self.rule = _Rule(transit, path, 10, 1e-13)
        self.scale = 1.0
        while self.rule.probability < 0.1 * self.scale and self.scale > 1e-30:
            self.scale = max(self.rule.probability, 1e-12 * self.scale)
            self.rule = _Rule(transit, path, 10, 1e-13 * self.scale)

    @lazy
    def second(self) -> _Rule:
        return _Rule(self.transit, self.path, 5, 1e-15 * self.scale)

    def checked(self, s0: Complexes, s1: Complexes) -> Complexes:
        """The values before they are normalised. A rare path's are small differences, so they are computed twice."""
        values = self.rule.values(s0, s1)
        if self.scale < 1e-4 and not (np.abs(values - self.second.values(s0, s1)) < 1e-9 * self.rule.probability).all():
            raise AccuracyError("This path is too rare for the contour route. Use the exact view.")
        return values


class _ContourSojourn(InvertedDistribution):
    def __init__(self, contours: _Contours, node: int | None) -> None:
        self._contours, transit = contours, contours.transit
        self._counted = (node != 1, node != 0)
        feeding = (transit.arrivals, transit.special, transit.side, transit.first_departures, transit.last_departures)
        rates = (transit.moving.total + transit.reversed_departures.total, sum(stream.total for stream in feeding))
        self._rate = max(rate for rate, counts in zip(rates, self._counted) if counts)
        circles = [c for c, counts in zip(contours.rule.tandem[:2], self._counted) if counts]
        self._slowest = min(float(circle.shifts[-1].real) for circle in circles)
        self._safe = min(float(circle.shifts.real.min()) for circle in circles)
        if contours.rule.probability < 1e-6:
            _ = self.error

    def _lst(self, s: Complexes) -> Complexes:
        return self._contours.rule.lst(s * self._counted[0], s * self._counted[1])

    def _second_lst(self, s: Complexes) -> Complexes:
        return self._contours.second.lst(s * self._counted[0], s * self._counted[1])

    def _invert(self, transform: Transform, t: Floats, scale: Floats) -> Floats:
        """Talbot's contour serves while it stays outside the disk |s + rate| <= rate, which holds every pole."""
        early = self._rate * t <= 20
        values = np.empty(len(t))
        if early.any():
            values[early] = talbot(transform, t[early])
        if not early.all():
            values[~early] = super()._invert(transform, t[~early], scale[~early])
        return values

    def _earliest(self) -> float:
        return 1e-13 / self._rate

    @remembered
    def _moment(self, n: int) -> float:
        radius = self._safe * max(0.5, 1 - 2 / n)
        count = 48 + 20 * n * (n > 4) + 2 * n
        turns = np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)
        terms = self._lst(-radius * turns) * turns**-n
        if not terms.mean().real > 1e-7 * np.abs(terms).max():
            raise AccuracyError(f"Moment {n} is lost to rounding on the contour route. Use the exact view.")
        return math.factorial(n) * float(terms.mean().real) / radius**n

    def _mgf(self, t: Floats) -> Floats:
        if ((t > 0.9 * self._safe) & (t < self._slowest) & (self._safe < self._slowest)).any():
            raise AccuracyError("The contour route cannot reach the mgf at this t. Use the exact view.")
        return super()._mgf(t)

    def _abscissa(self) -> float:
        return self._slowest

    def _estimate_error(self) -> float:
        error = super()._estimate_error() + self._contours.transit.error
        if not error <= WORST_ERROR:
            raise AccuracyError(f"The contour route is only good to {error:.1e} for this path. Use the exact view.")
        return error


class ContourView(View):
    """Sojourn times by roots in the unit disk, contour integrals and numerical inversion: a check on the exact view.

    It takes a task's past at node 0 to be independent of the length that it finds at node 1. With `enters="normal"`
    and arrivals in batches that is only approximate, and each call then issues an `ApproximationWarning`.

    >>> tandem = fq.GeometricTandem(arrivals={1: 2, 2: 1}, departures=[{1: 2, 2: 10}, {1: 8, 2: 1}])
    >>> exact, second = tandem.sojourn_time(leaves="full"), tandem.by_contour().sojourn_time(leaves="full")
    >>> print(abs(exact.cdf(0.5) - second.cdf(0.5)) < 1e-9)
    True
    """

    _call = "by_contour()"

    def sojourn_time(
        self, *, node: int | None = None, position: Position = "random", enters: str = "any", leaves: str = "any"
    ) -> ContinuousDistribution:
        """As in the exact view. Its accuracy is absolute, so it refuses quantiles with tails under about 1e-7."""
        node = checked_part(node)
        return self._sojourn(self._path(position, enters, leaves), node)

    def sojourn_lst(
        self, s0: Any, s1: Any, position: Position = "random", enters: str = "any", leaves: str = "any"
    ) -> Any:
        """E[exp(-s0 T0 - s1 T1)] for the times at the two nodes."""
        first, last = checked_points(s0, s1)
        contours = self._contours(self._path(position, enters, leaves))
        values = contours.checked(first.ravel(), last.ravel()) / require_likely(contours.rule.probability)
        return like_points(values, s0, s1)

    def path_probability(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> float:
        """The share of the tasks in transit that meet the conditions."""
        zero = np.zeros(1, complex)
        return min(float(self._contours(self._path(position, enters, leaves)).checked(zero, zero)[0].real), 1.0)

    def _path(self, position: Position, enters: str, leaves: str) -> Path:
        path = checked_path(self._model, position, enters, leaves)
        if self._model._transit.rows(path)[0]:
            warn_approximation(
                "With enters='normal' and arrivals in batches, the contour route is only approximate: it ignores how "
                "a task's entry depends on the length it finds at node 1. The exact view, without by_contour(), does not."
            )
        return path

    @remembered
    def _contours(self, path: Path) -> _Contours:
        return _Contours(self._model._transit, path)

    @remembered
    def _sojourn(self, path: Path, node: int | None) -> ContinuousDistribution:
        return _ContourSojourn(self._contours(path), node)
