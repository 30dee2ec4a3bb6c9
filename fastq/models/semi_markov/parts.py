"""What the solver needs of each part of a service law: arrivals during it, its transform, and where it is not smooth.

Transforms come as complements, 1 - lst(s) and (lst(s) - 1 + s mean) / s^2, since those are what would cancel.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fastq._budget import in_slices
from fastq._late import special
from fastq._value import lazy
from fastq.errors import AccuracyError
from fastq.laws.durations import (
    AtomDuration,
    ContinuousDuration,
    DurationLaw,
    GammaDuration,
    LogNormalDuration,
    ScipyDuration,
    UniformDuration,
)
from fastq.laws.quadrature import gauss_panels, panel_edges
from fastq.models.semi_markov.chains import tails
from fastq.models.semi_markov.integrals import accurate_sf, poisson_edges, poisson_mixture, shares_after
from fastq_kernels import exponential_sums
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.mixed_poisson import NEGLIGIBLE

_MOST_PANELS = 10**5
_MOST_BASE_PANELS = 4000


class Line(NamedTuple):
    """The points start + i k step for k under `length`, a multiple of 64."""

    start: complex
    step: float
    length: int

    @property
    def points(self) -> Complexes:
        return self.start + 1j * self.step * np.arange(self.length)


class Jumps(NamedTuple):
    """Where the cdf or the density jumps, and by how much. A density without bound has a jump of NaN."""

    places: Floats
    atoms: Floats
    steps: Floats


def exponential_sum(x: Floats, weights: Floats, s: Complexes | Line, order: int) -> Complexes:
    """The weighted sum of exp(-y), 1 - exp(-y) or exp(-y) - 1 + y, by `order`, at y = s x."""
    x, weights = np.array(x), np.array(weights)
    if isinstance(s, Line):
        sums = np.zeros((2, s.length))
        in_slices(exponential_sums.sum_on_line, len(x), s.length + 500, x, weights, s.start, s.step, order, sums)
        return sums[0] + 1j * sums[1]
    out = np.empty(len(s), complex)
    in_slices(exponential_sums.sum_at, len(s), 100 * len(x), x, weights, np.array(s), order, out)
    return out


def points_of(s: Complexes | Line) -> Complexes:
    return s.points if isinstance(s, Line) else s


class Part(ABC):
    error = 0.0
    """The relative error of the mean that the quadrature gives."""

    law: Any

    def __init__(self, law: DurationLaw) -> None:
        self.law = law

    @abstractmethod
    def arrival_tails(self, rate: float, most: int) -> Floats:
        """P(more than m Poisson arrivals), for m under `most`. The list may stop where the rest is negligible."""

    @abstractmethod
    def complement(self, s: Complexes | Line) -> Complexes: ...

    @abstractmethod
    def remainder(self, s: Complexes) -> Complexes:
        """For Re s > 0."""

    @property
    @abstractmethod
    def jumps(self) -> Jumps: ...

    @abstractmethod
    def edges(self) -> Floats:
        """From 0 to where the law ends or is negligible, with a smooth sf between them."""

    def excess_mixtures(self, rate: float, most: int, orders: int) -> Floats:
        """[k, m] is the integral over u of E[max(X - u, 0)^k / k!] P(m Poisson arrivals in u), for m under `most`."""
        edges = self.edges()
        extra = np.append(poisson_edges(most) / (rate or 1e-300), np.linspace(0, edges[-1], 4 * orders))
        edges = np.union1d(edges, extra[extra < edges[-1]])
        x, weights = gauss_panels(edges[:-1], edges[1:])
        excess, mixtures = accurate_sf(self.law, x), []
        for _ in range(orders):
            areas = weights * excess
            mixtures.append(poisson_mixture(rate * x.ravel(), areas.ravel(), most)[:-1])
            excess = tails(areas.sum(axis=1))[:, None] + areas @ shares_after()
        return np.array(mixtures)

    def has_mgf(self, t: float) -> bool:
        """At t > 0."""
        return True

    @property
    def landmarks(self) -> Floats:
        """An early and a late time, between which the law has its shape."""
        return self.law.ppf(np.array([0.05, 0.999]))


class AtomPart(Part):
    law: AtomDuration

    def arrival_tails(self, rate: float, most: int) -> Floats:
        return tails(poisson_mixture(rate * self.law.values, self.law.probabilities, most))[:-1]

    def complement(self, s: Complexes | Line) -> Complexes:
        return exponential_sum(self.law.values, self.law.probabilities, s, 1)

    def remainder(self, s: Complexes) -> Complexes:
        return exponential_sum(self.law.values, self.law.probabilities, s, 2) / s**2

    def edges(self) -> Floats:
        return np.union1d([0, self.law.high or 1.0], self.law.values)

    @property
    def jumps(self) -> Jumps:
        return Jumps(self.law.values, self.law.probabilities, np.zeros(len(self.law.values)))

    @property
    def landmarks(self) -> Floats:
        return self.law.values[self.law.values > 0]


class GammaPart(Part):
    law: GammaDuration

    def arrival_tails(self, rate: float, most: int) -> Floats:
        odds = rate * self.law.scale
        if self.law.shape == 1:
            decay = math.log1p(1 / odds)
            return np.exp(-decay * np.arange(1, min(most, 1 - math.log(NEGLIGIBLE) // decay) + 1))
        chances = np.empty(0)
        while len(chances) < most and not (len(chances) and chances[-1] < NEGLIGIBLE):
            counts = np.arange(len(chances), min(2 * len(chances) + 48, most)) + 1
            chances = np.append(chances, special.betainc(counts, self.law.shape, odds / (1 + odds)))
        return chances

    def complement(self, s: Complexes | Line) -> Complexes:
        y = points_of(s) * self.law.scale
        return y / (1 + y) if self.law.shape == 1 else -np.expm1(-self.law.shape * special.log1p(y))

    def remainder(self, s: Complexes) -> Complexes:
        shape, y = self.law.shape, s * self.law.scale
        values = (shape * y - self.complement(s)) / s**2
        small = np.abs(y) * (shape + 1) < 0.5
        series = np.ones(small.sum(), complex)
        for k in range(30, 1, -1):
            series = 1 - series * y[small] * (shape + k) / (k + 1)
        values[small] = series * self.law.moment(2) / 2
        return values

    def edges(self) -> Floats:
        return panel_edges(self.law, depth=40, tails=0.01 ** np.arange(6, 60))

    @property
    def jumps(self) -> Jumps:
        step = 0.0 if self.law.shape > 1 else 1 / self.law.mean if self.law.shape == 1 else math.nan
        return Jumps(np.zeros(1), np.zeros(1), np.array([step]))

    def has_mgf(self, t: float) -> bool:
        return t * self.law.scale < 1


class IntegratedPart(Part):
    """Any other continuous law. Everything is an integral of its sf, which needs no density and is never singular."""

    law: ContinuousDuration

    def arrival_tails(self, rate: float, most: int) -> Floats:
        edges = poisson_edges(most) / rate
        x, weights = self._rule(edges, edges[-1])
        return poisson_mixture(rate * x, rate * weights, most)[:-1]

    def complement(self, s: Complexes | Line) -> Complexes:
        points = points_of(s)
        x, weights = self._rule(*self._waves(points, self._ends[0]))
        return points * exponential_sum(x, weights, s, 0)

    def remainder(self, s: Complexes) -> Complexes:
        x, weights = self._rule(self._waves(s, self._ends[1])[0], math.inf)
        return (exponential_sum(x, weights, s, 1) + self._panels[2]) / s

    def edges(self) -> Floats:
        return self._panels[0]

    @lazy
    def error(self) -> float:
        _, areas, rest = self._panels
        return abs((math.fsum(areas) + rest) / self.law.mean - 1)

    @lazy
    def jumps(self) -> Jumps:
        law = self.law
        places = np.array([law.low, law.high] if law.high < math.inf else [law.low])
        steps = np.zeros(len(places))
        if isinstance(law, UniformDuration):
            steps = np.array([1, -1]) / law.width
        elif isinstance(law, ScipyDuration):
            with np.errstate(all="ignore"):
                steps = law.law.pdf(places) * [1, -1][: len(places)]
        return Jumps(places, np.zeros(len(places)), np.where(np.isfinite(steps), steps, math.nan))

    def has_mgf(self, t: float) -> bool:
        if self.law.high < math.inf:
            return True
        if isinstance(self.law, LogNormalDuration) or self.has_power_tail:
            return False
        raise AccuracyError("With an unbounded scipy.stats law as a service time, the mgf is known for t <= 0 only.")

    @lazy
    def has_power_tail(self) -> bool:
        return isinstance(self.law, ScipyDuration) and self.law.high == math.inf and not self.law._is_light

    def _waves(self, s: Complexes, end: float) -> tuple[Floats, float]:
        """Edges that follow exp(-s x) at each s for as long as it counts, and where they stop."""
        damping, frequency = s.real.min(), np.abs(s).max()
        if damping < 0:
            end = self.law.high
        end = min(end, 40 / damping) if damping > 0 else end
        if (panels := frequency * end / 8) > _MOST_PANELS:
            raise AccuracyError("A service time's transform oscillates too fast here. Give s a larger real part.")
        return np.linspace(0, end, math.ceil(panels) + 1), end

    def _rule(self, extra: Floats, cut: float) -> tuple[Floats, Floats]:
        """Points and weights for the integral up to `cut` of the sf times a function, smooth between `extra` edges."""
        own = self._panels[0]
        cut = min(cut, own[-1])
        edges = np.unique(np.concatenate([own[own < cut], extra[extra < cut], [cut]]))
        x, weights = gauss_panels(edges[:-1], edges[1:])
        return x.ravel(), (weights * accurate_sf(self.law, x)).ravel()

    def _areas(self, left: Floats, right: Floats) -> Floats:
        x, weights = gauss_panels(left, right)
        return (weights * accurate_sf(self.law, x)).sum(axis=1)

    @lazy
    def _ends(self) -> list[float]:
        """The times past which the area under the sf is a rounding error, and past which it is a far smaller one."""
        edges, areas, rest = self._panels
        beyond = tails(areas) + rest
        return [edges[min(int((beyond > share * self.law.mean).sum()) + 1, len(areas))] for share in (1e-18, 1e-28)]

    @lazy
    def _panels(self) -> tuple[Floats, Floats, float]:
        """Edges between which the sf is smooth, the areas under it, and the area past the last edge."""
        edges, rest = panel_edges(self.law, depth=40), 0.0
        if self.law.high == math.inf:
            far = edges[-1] * 1.5 ** np.arange(300)
            chances = accurate_sf(self.law, far)
            falling = (chances[1:] > 0) & (chances[1:] < chances[:-1]) & (chances[:-1] > NEGLIGIBLE)
            last = int(np.append(falling, False).argmin())
            edges = np.append(edges, far[1 : last + 1 + (last < 299 and chances[last + 1] == 0)])
            if last and edges[-1] == far[last] and (power := math.log(chances[last - 1] / chances[last], 1.5)) > 1:
                rest = far[last] * chances[last] / (power - 1)
        left, right = edges[:-1], edges[1:]
        for _ in range(50):  # halve the panels that hold a kink
            middle = (left + right) / 2
            whole = self._areas(left, right)
            gap = np.abs(self._areas(left, middle) + self._areas(middle, right) - whole)
            rough = gap > 4e-15 * whole + 1e-17 * self.law.mean
            if not rough.any() or len(edges) > _MOST_BASE_PANELS:
                break
            edges = np.union1d(edges, middle[rough])
            left, right = np.append(left[rough], middle[rough]), np.append(middle[rough], right[rough])
        return edges, self._areas(edges[:-1], edges[1:]), rest


def part_of(law: DurationLaw) -> Part:
    kind = (
        AtomPart if isinstance(law, AtomDuration) else GammaPart if isinstance(law, GammaDuration) else IntegratedPart
    )
    return kind(law)
