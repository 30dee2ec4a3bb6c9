"""Laws whose moments and transforms are integrals over panels. For a smooth g and any pivot p,

    E[g(X)] = g(p) + integral over x > p of g'(x) sf(x) - integral over x < p of g'(x) cdf(x).

With p near the median little cancels, and atoms and unbounded densities need no care.
"""

import math

import numpy as np

from fastq._value import lazy
from fastq.distributions.base import CentredMoments, ContinuousDistribution
from fastq.laws.cuts import refuse_too_rare
from fastq.numerics.moments import powers, raw_of_sum
from fastq.numerics.panels import Panels, nodes_of
from fastq_kernels.arrays import Complexes, Floats


class IntegratedDistribution(CentredMoments, ContinuousDistribution):
    """A subclass gives `_cdf`, `_sf`, `_pdf` and either `_edges` or `_tails`."""

    _edges: Floats
    """Between which the cdf is smooth. The mass before the first is negligible."""
    _rate = math.inf
    """At which the sf falls exponentially in the end."""
    _beyond = 0.0
    """The mass past the last edge, where it is exactly exponential."""

    @lazy
    def _tails(self) -> tuple[float, Panels]:
        """The pivot, and the function that is -cdf before it and sf after."""
        edges = self._edges
        place = min(int(np.count_nonzero(self._cdf(edges) < 0.5)), len(edges) - 1)
        x = nodes_of(edges)[0]
        values = np.concatenate([-self._cdf(x[:place].ravel()), self._sf(x[place:].ravel())])
        return float(edges[place]), Panels(edges, values.reshape(x.shape))

    def _moment_about(self, centre: float, n: int) -> float:
        pivot, tails = self._tails
        x, weights = nodes_of(tails.edges)
        moment = (pivot - centre) ** n + n * float((weights * tails.values * (x - centre) ** (n - 1)).sum())
        if self._beyond:
            excess = [0.0, *(math.factorial(k) / self._rate**k for k in range(1, n + 1))]
            moment += self._beyond * raw_of_sum(excess, powers(tails.edges[-1] - centre, n))[n]
        return moment

    def _abscissa(self) -> float:
        return self._rate

    def _lst(self, s: Complexes) -> Complexes:
        (pivot, tails), values = self._tails, np.empty(len(s), complex)
        first, end = tails.edges[0], tails.edges[-1]
        sizes = np.abs(tails.values).min(axis=1)
        is_cut, last = end < self._high and not self._beyond, np.flatnonzero(sizes > 1e-290).max(initial=0)
        for i, point in enumerate(s.tolist()):
            origin = min(pivot, first + 300 / point.real) if point.real > 0 and self._low >= 0 else pivot
            with np.errstate(over="ignore", invalid="ignore"):
                terms = -point * tails.transforms(point, origin)
                total = np.exp(-point * (pivot - origin)) + terms.sum()
                if self._beyond:
                    total -= point * np.exp(math.log(self._beyond) - point * (end - origin)) / (point + self._rate)
                values[i] = total * np.exp(-point * origin)
            if is_cut and point.real < 0 and not abs(terms[last]) <= 1e-11 * (1 + np.abs(terms).sum()) < math.inf:
                refuse_too_rare("This transform")
        return values


class PanelDistribution(IntegratedDistribution):
    """A density in any scale, and a mass `early` in that scale before its first edge.

    That mass is an atom at 0; or, with a `power`, it has a cdf that rises from 0 as x^power.
    """

    def __init__(
        self,
        density: Panels,
        early: float = 0.0,
        *,
        power: float = 0.0,
        low: float = 0.0,
        high: float = math.inf,
        rate: float = math.inf,
        error: float = 0.0,
    ) -> None:
        self._density, self._early, self._power, self._total = density, early, power, early + density.total
        self._edges = np.union1d(0.0, density.edges) if early else density.edges
        self._low, self._high, self._rate = low, high, rate
        self._error = error + float(density.misses.sum()) / self._total + 2e-15

    def _risen(self, x: Floats) -> Floats:
        return np.clip(x / self._density.edges[0], 0, 1) ** self._power if self._power else np.ones(x.shape)

    def _cdf(self, x: Floats) -> Floats:
        return (self._early * self._risen(x) + self._density.below(x)) / self._total

    def _sf(self, x: Floats) -> Floats:
        return (self._early * (1 - self._risen(x)) + self._density.above(x)) / self._total

    def _pdf(self, x: Floats) -> Floats:
        values, start = self._density(x), self._density.edges[0]
        if self._power and self._early:
            with np.errstate(divide="ignore"):
                values[x < start] = self._early * self._power / start * (x[x < start] / start) ** (self._power - 1)
        return values / self._total

    def _atoms(self, limit: float) -> Floats:
        return np.zeros(int(self._early > 0 and not self._power))

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        if self._low > -math.inf:
            return super()._quantile(levels, upper)
        start = self._edges[0]  # the search needs a place to start from
        moved = Panels(self._edges - start, self._density.values)
        return start + PanelDistribution(moved, high=self._high - start)._quantile(levels, upper)
