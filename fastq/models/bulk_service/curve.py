"""Functions of time as a polynomial on each panel, with a tail that repeats on a smaller scale."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from fastq._value import lazy
from fastq.distributions.far_tail import Edge
from fastq.numerics.budget import require_terms
from fastq.numerics.panels import series_of
from fastq.numerics.quadrature import gauss_panels, halved, subdivided
from fastq_kernels.arrays import Bools, Complexes, Floats, Ints

ORDER = 10
_MOST_HALVINGS = 70
_FAINTEST = 1e-14
"""The tables behind a curve are cut at 1e-20 to 1e-22 of their mass, and summed over many levels."""


class Curve:
    """terms[panel, degree, function] are Legendre coefficients. Past the last edge, g(y) = exp(-fall) g(y - period)."""

    def __init__(self, edges: Floats, terms: Floats, period: float, fall: float, error: float = 0.0) -> None:
        self.edges, self.terms, self.period, self.fall, self.error = edges, terms, period, fall, error
        self.end, self.has_tail = float(edges[-1]), fall < math.inf

    @classmethod
    def through(
        cls,
        function: Callable[[Floats], Floats],
        edges: Floats,
        period: float,
        fall: float,
        tolerance: float,
        splits: int = 1000,
    ) -> "Curve":
        """Halve panels, about `splits` times at most, until their highest terms are under the tolerance."""
        budget = 4 * len(edges) + splits

        def examine(left: Floats, right: Floats) -> tuple[Floats, Bools]:
            nonlocal budget
            terms = series_of(function(gauss_panels(left, right, ORDER)[0].ravel()).reshape(len(left), ORDER, -1))
            # Where the functions are under a thousandth, the tolerance falls with them, by a hundred at most.
            rough = _misses(terms) > tolerance * np.clip(1e3 * np.abs(terms[:, 0]).sum(axis=1), 1e-2, 1)
            budget -= int(rough.sum())
            return terms, rough & (budget > 0)

        left, _, terms = halved(examine, edges[:-1], edges[1:], _MOST_HALVINGS)
        return cls(np.append(left, edges[-1]), terms, period, fall, float(_misses(terms).max()))

    def edge(self) -> Edge | None:
        """Where the functions' sum, which is a tail, is too small to be trusted."""
        means, middles = self.terms[:, 0].sum(axis=1), (self.edges[:-1] + self.edges[1:]) / 2
        if self.has_tail and means[-1] > _FAINTEST * means[0]:  # the tail takes over first
            return None
        last = int(np.argmin(np.append(means > _FAINTEST * means[0], False))) - 1
        earlier = max(int(np.argmin(means > 1e4 * means[last])) - 1, 0)
        if last <= earlier:
            return None
        places, tails = (middles[earlier], middles[last]), (means[earlier], means[last])
        return Edge.between(places, tails, self.fall / self.period if self.has_tail else math.inf)

    def periods_back(self, times: Floats) -> Floats:
        """How many periods each time must be moved back to lie before the end."""
        return (np.floor((times - self.end) / self.period) + 1).clip(0) if self.has_tail else np.zeros(len(times))

    def at(self, times: Floats, functions: Ints | int, marks: Floats | None = None) -> Floats:
        """One function at each time. `marks` are times a little later, which decide the side of a jump."""
        marks = times if marks is None else marks
        back = self.periods_back(marks)
        times, marks = times - back * self.period, marks - back * self.period
        panels = (np.searchsorted(self.edges, marks, "right") - 1).clip(0, len(self.terms) - 1)
        places = 2 * (times - self.edges[panels]) / (self.edges[panels + 1] - self.edges[panels]) - 1
        values = legendre.legval(places.clip(-1, 1), self.terms[panels, :, functions].T, tensor=False)
        return values * (np.exp(-self.fall * back) if self.has_tail else marks < self.end)

    def edges_between(self, low: float, high: float) -> Floats:
        edges = self.edges
        if self.has_tail and high > self.end:
            first, last = self.periods_back(np.array([low, high]))
            repeated = edges[edges >= self.end - self.period * (1 + 1e-12)]
            require_terms((last - first + 1) * len(repeated) * 30, "The delay at so long a time")
            edges = np.append(edges, np.add.outer(np.arange(max(first, 1), last + 1) * self.period, repeated[1:]))
        return np.concatenate([[low], edges[(edges > low) & (edges < high)], [high]])

    @lazy
    def slope(self) -> "Curve":
        terms = legendre.legder(self.terms, axis=1) * (2 / np.diff(self.edges))[:, None, None]
        return Curve(self.edges, terms, self.period, self.fall)

    def _rule(self, order: int, longest: float = math.inf) -> tuple[Floats, Floats]:
        """Nodes, and each function's values there times the weights."""
        left, right = subdivided(self.edges[:-1], self.edges[1:], longest, "This transform")
        nodes, weights = gauss_panels(left, right, order)
        panels = np.searchsorted(self.edges, (left + right) / 2) - 1
        places = 2 * (nodes - self.edges[panels, None]) / np.diff(self.edges)[panels, None] - 1
        values = legendre.legvander(places, self.terms.shape[1] - 1) @ self.terms[panels]
        return nodes.ravel(), (values * weights[:, :, None]).reshape(nodes.size, -1)

    def integrals(self, most: int) -> Floats:
        """[n, function]: the integral of y^n g(y), for n up to `most`."""
        nodes, areas = self._rule(ORDER // 2 + most // 2 + 1)
        powers = nodes ** np.arange(most + 1)[:, None]
        sums = powers @ areas
        if self.has_tail:  # the tail is the last period and the tail itself, both moved on by a period and shrunk
            last = nodes > self.end - self.period
            moved, ratio = powers[:, last] @ areas[last], math.exp(-self.fall)
            for n in range(most + 1):
                lower = sum(math.comb(n, k) * self.period ** (n - k) * moved[k] for k in range(n))
                tail = ratio * (lower + moved[n]) / -math.expm1(-self.fall)
                sums[n] += tail
                moved[n] += tail
        return sums

    def transform(self, s: complex) -> tuple[Complexes, float]:
        """The integral of exp(-s y) g(y), and the share of it that rests on values too small to trust."""
        near = self
        if s.real * self.end > 45:
            count = int(np.searchsorted(self.edges, 45 / s.real))
            near = Curve(self.edges[: count + 1], self.terms[:count], 0.0, math.inf)
        widths = np.diff(near.edges)
        nodes, areas = near._rule(16, max(8 / abs(s), widths.max() / 2**14 * (s.real > abs(s.imag))) if s else math.inf)
        factors = np.exp(np.minimum((-s * nodes).real, 700) - 1j * s.imag * nodes)
        if near.has_tail:
            factors[nodes > self.end - self.period] /= -np.expm1(-self.fall - s * self.period)
        sizes = np.abs(areas).sum(axis=1)
        faint = np.cumsum(sizes[::-1])[::-1] < 1e-15 * sizes.sum()
        sizes = sizes * np.abs(factors)
        return factors @ areas, float(sizes[faint].sum() / (sizes.sum() or 1.0))


def _misses(terms: Floats) -> Floats:
    return np.abs(terms[:, -2:]).sum(axis=(1, 2)) / 2
