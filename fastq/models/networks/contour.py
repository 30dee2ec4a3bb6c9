"""The second route to a geometric tandem's sojourn time: formula (4.6) of Bor's thesis, made stable.

    E[exp(-s0 T0 - s1 T1)] = values(s0, s1) / values(0, 0),

with `values` the double contour integral of `contour_rule`. Numerical Laplace inversion then gives the law.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import View, lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.distributions.inverted import InvertedDistribution
from fastq.errors import AccuracyError, warn_approximation
from fastq.inversion import Transform, talbot
from fastq.laws.positions import Position
from fastq.models.batch.delay import require_likely
from fastq.models.networks.arguments import Path, checked_part, checked_path
from fastq.models.networks.contour_rule import TrapezoidRule
from fastq.models.networks.transit import Transit
from fastq_kernels.arrays import Complexes, Floats

if TYPE_CHECKING:
    from fastq.models.networks.geometric_tandem import GeometricTandem

WORST_ERROR = 1e-7


class _Contours:
    """A path's rule, and a second one that shows its error."""

    def __init__(self, transit: Transit, path: Path) -> None:
        self.transit, self.path = transit, path
        self.rule = TrapezoidRule(transit, path, 10, 1e-13)
        self.scale = 1.0
        while self.rule.probability < 0.1 * self.scale and self.scale > 1e-30:
            self.scale = max(self.rule.probability, 1e-12 * self.scale)
            self.rule = TrapezoidRule(transit, path, 10, 1e-13 * self.scale)

    @lazy
    def second(self) -> TrapezoidRule:
        return TrapezoidRule(self.transit, self.path, 5, 1e-15 * self.scale)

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
        circles = [c for c, counts in zip(contours.rule.circles, self._counted) if counts]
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
        return self._moment_by_circle(n, self._safe)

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

    _model: "GeometricTandem"
    _call = "by_contour()"

    def sojourn_time(
        self, *, node: int | None = None, position: Position = "random", enters: str = "any", leaves: str = "any"
    ) -> ContinuousDistribution:
        """As in the exact view. Its accuracy is absolute, so it refuses quantiles with tails under about 1e-7."""
        node = checked_part(node)
        return self._sojourn(self._path(position, enters, leaves), node)

    def sojourn_lst(
        self, s0: ArrayLike, s1: ArrayLike, position: Position = "random", enters: str = "any", leaves: str = "any"
    ) -> Any:
        """E[exp(-s0 T0 - s1 T1)] for the times at the two nodes."""
        contours = self._contours(self._path(position, enters, leaves))
        values = check.joint_points(contours.checked, laplace=True, s0=s0, s1=s1)
        return values / require_likely(contours.rule.probability)

    def path_probability(self, position: Position = "random", enters: str = "any", leaves: str = "any") -> float:
        """The share of the tasks in transit that meet the conditions."""
        zero = np.zeros(1, complex)
        return min(float(self._contours(self._path(position, enters, leaves)).checked(zero, zero)[0].real), 1.0)

    def _path(self, position: Position, enters: str, leaves: str) -> Path:
        path = checked_path(self._model, position, enters, leaves)
        if self._model._transit.rows(path)[0]:
            warn_approximation(
                "With enters='normal' and arrivals in batches, the contour route is only approximate: it ignores how "
                "a task's entry depends on the length it finds at node 1. For the exact view, drop by_contour()."
            )
        return path

    @remembered
    def _contours(self, path: Path) -> _Contours:
        return _Contours(self._model._transit, path)

    @remembered
    def _sojourn(self, path: Path, node: int | None) -> ContinuousDistribution:
        return _ContourSojourn(self._contours(path), node)
