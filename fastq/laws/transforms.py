"""What solvers need of each part of a service law: arrivals during it, its transform, and where it is not smooth.

Transforms come as complements, 1 - lst(s) and (lst(s) - 1 + s mean) / s^2, since those are what would cancel.
"""

import math
from abc import ABC, abstractmethod
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fastq._late import special
from fastq._value import lazy, remembered
from fastq.errors import AccuracyError
from fastq.laws.durations import (
    AtomDuration,
    ContinuousDuration,
    DurationLaw,
    GammaDuration,
    MovedDuration,
    OpaqueDuration,
    UniformDuration,
)
from fastq.laws.quadrature import panel_edges
from fastq.numerics.arrays import tails
from fastq.numerics.budget import in_slices
from fastq.numerics.exponential_sums import PANEL_PHASE, compressed, panel_weights, sums_on_panels
from fastq.numerics.exponential_sums import exponential_terms as exponential_terms
from fastq.numerics.octave_inversion import Line, points_of
from fastq.numerics.quadrature import ORDER, gauss_panels, partial_weights
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics.mixed_poisson import NEGLIGIBLE, mix_poissons

_MOST_PANELS = 2 * 10**5
_MOST_BASE_PANELS = 4000
_REACH = 37.0
"""exp(-37) is below rounding."""


class Discontinuities(NamedTuple):
    """Where the cdf or the density jumps, and by how much. A density without bound has a jump of NaN."""

    places: Floats
    atoms: Floats
    steps: Floats


class DurationTransform(ABC):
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

    def area(self, s: Complexes) -> Complexes:
        """complement / s, the transform of the sf, at points with Re s >= 0 that need not lie on a line."""
        return self.complement(s) / s

    @abstractmethod
    def remainder(self, s: Complexes) -> Complexes:
        """For Re s > 0."""

    @property
    @abstractmethod
    def jumps(self) -> Discontinuities: ...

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
            mixtures.append(mixed_poisson_pmf(rate * x.ravel(), areas.ravel(), most)[:-1])
            excess = tails(areas.sum(axis=1))[:, None] + np.diff(edges)[:, None] * excess @ partial_weights(ORDER, 1)
        return np.array(mixtures)

    def has_mgf(self, t: float) -> bool:
        """At t > 0."""
        return True

    @property
    def landmarks(self) -> Floats:
        """An early and a late time, between which the law has its shape."""
        return self.law.ppf(np.array([0.05, 0.999]))


class AtomTransform(DurationTransform):
    law: AtomDuration

    def arrival_tails(self, rate: float, most: int) -> Floats:
        return tails(mixed_poisson_pmf(rate * self.law.values, self.law.probabilities, most))[:-1]

    def complement(self, s: Complexes | Line) -> Complexes:
        return exponential_terms(*self._rule(points_of(s)), s, 1)

    def remainder(self, s: Complexes) -> Complexes:
        return exponential_terms(*self._rule(s), s, 2) / s**2

    def _rule(self, s: Complexes) -> tuple[Floats, Floats]:
        """The atoms, or fewer points that no exponential as slow as these can tell from them."""
        panels = 16
        while 60 * panels < len(self.law.values):
            if np.abs(s).max(initial=0.0) * self.law.high <= PANEL_PHASE * panels:
                return self._compressed(panels)
            panels *= 8
        return self.law.values, self.law.probabilities

    @remembered
    def _compressed(self, panels: int) -> tuple[Floats, Floats]:
        return compressed(self.law.values, self.law.probabilities, panels)

    def edges(self) -> Floats:
        return np.union1d([0, self.law.high or 1.0], self.law.values)

    @property
    def jumps(self) -> Discontinuities:
        return Discontinuities(self.law.values, self.law.probabilities, np.zeros(len(self.law.values)))

    @property
    def landmarks(self) -> Floats:
        return self.law.values[self.law.values > 0]


class GammaTransform(DurationTransform):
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
        if not (small := np.abs(y) * (shape + 1) < 0.5).any():
            return values
        series = np.ones(small.sum(), complex)
        for k in range(30, 1, -1):
            series = 1 - series * y[small] * (shape + k) / (k + 1)
        values[small] = series * self.law.moment(2) / 2
        return values

    def edges(self) -> Floats:
        return panel_edges(self.law, depth=40, tails=0.01 ** np.arange(6, 60))

    @property
    def jumps(self) -> Discontinuities:
        step = 0.0 if self.law.shape > 1 else 1 / self.law.mean if self.law.shape == 1 else math.nan
        return Discontinuities(np.zeros(1), np.zeros(1), np.array([step]))

    def has_mgf(self, t: float) -> bool:
        return t * self.law.scale < 1


class IntegratedTransform(DurationTransform):
    """Any other continuous law. Everything is an integral of its sf, which needs no density and is never singular."""

    law: ContinuousDuration

    def arrival_tails(self, rate: float, most: int) -> Floats:
        edges = poisson_edges(most) / rate
        x, weights = self._rule(edges, edges[-1])
        return mixed_poisson_pmf(rate * x, rate * weights, most)[:-1]

    def complement(self, s: Complexes | Line) -> Complexes:
        points = points_of(s)
        if len(points) == 1 and points[0].real < 0 and self._growth(-points[0].real).max() > 700:
            return np.array([-math.inf + 0j])
        x, weights = self._rule(*self._waves(points, self._ends[0]))
        return points * exponential_terms(x, weights, s, 0)

    def area(self, s: Complexes) -> Complexes:
        law = self.law
        if isinstance(law, UniformDuration):
            bend = exponential_terms(np.array([law.width]), np.ones(1), s, 2) / (s * law.width)
            return (np.exp(-s * law.low) * bend - np.expm1(-s * law.low)) / s
        if isinstance(law, MovedDuration):
            return np.exp(-s * law.shift) * law.scale * self._unmoved.area(s * law.scale) - np.expm1(-s * law.shift) / s
        values, reaches = np.empty(len(s), complex), _REACH / np.maximum(s.real, _REACH / self._ends[0])
        kinds = np.ceil(np.log2(reaches) / 2)
        for kind in np.unique(kinds):  # a rule suits points of like damping
            chosen = kinds == kind
            reach = _up_to_half_octave(reaches[chosen].max())
            panels = math.ceil(_up_to_half_octave(max(np.abs(s[chosen]).max() * reach / PANEL_PHASE, 1.0)))
            if panels > _MOST_PANELS / 10:
                raise AccuracyError("A service time's transform oscillates too fast here. Give s a larger real part.")
            values[chosen] = sums_on_panels(self._on_panels(reach, panels), reach / panels, s[chosen])
        return values

    @lazy
    def _unmoved(self) -> DurationTransform:
        assert isinstance(self.law, MovedDuration)
        return transform_of(self.law.law)

    @remembered
    def _on_panels(self, reach: float, panels: int) -> Floats:
        edges = np.linspace(0, reach, panels + 1)
        return panel_weights(*self._rule(np.linspace(0, reach, 2 * panels + 1), reach), edges)

    def remainder(self, s: Complexes) -> Complexes:
        x, weights = self._rule(self._waves(s, self._ends[1])[0], math.inf)
        return (exponential_terms(x, weights, s, 1) + self._panels[2]) / s

    def edges(self) -> Floats:
        return self._panels[0]

    @lazy
    def error(self) -> float:
        _, areas, rest = self._panels
        return abs((math.fsum(areas) + rest) / self.law.mean - 1)

    @lazy
    def jumps(self) -> Discontinuities:
        law = self.law
        places = np.array([law.low, law.high] if law.high < math.inf else [law.low])
        steps = np.zeros(len(places))
        if isinstance(law, UniformDuration):
            steps = np.array([1, -1]) / law.width
        elif isinstance(law, OpaqueDuration):
            with np.errstate(all="ignore"):
                steps = law.pdf(places) * [1, -1][: len(places)]
        return Discontinuities(places, np.zeros(len(places)), np.where(np.isfinite(steps), steps, math.nan))

    def has_mgf(self, t: float) -> bool:
        if self.law.high < math.inf:
            return True
        if self.law.has_heavy_tail:
            return False
        if isinstance(self.law, MovedDuration):
            return self._unmoved.has_mgf(t * self.law.scale)
        raise AccuracyError("With an unbounded scipy.stats law as a service time, the mgf is known for t <= 0 only.")

    def _growth(self, t: float) -> Floats:
        """About the logarithm of each panel's share of the mgf."""
        edges, areas, _ = self._panels
        with np.errstate(divide="ignore"):
            return np.log(areas / self.law.mean) + t * edges[1:]

    def _waves(self, s: Complexes, end: float) -> tuple[Floats, float]:
        """Edges that follow exp(-s x) at each s for as long as it counts, and where they stop."""
        damping, frequency = s.real.min(), np.abs(s).max()
        if damping < 0:
            logs = self._growth(-damping)
            end = max(end, self._panels[0][np.flatnonzero(logs > logs.max() - 60)[-1] + 1])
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


def _up_to_half_octave(x: float) -> float:
    return 2.0 ** (math.ceil(2 * math.log2(x)) / 2)


def transform_of(law: DurationLaw) -> DurationTransform:
    kind = (
        AtomTransform
        if isinstance(law, AtomDuration)
        else GammaTransform
        if isinstance(law, GammaDuration)
        else IntegratedTransform
    )
    return kind(law)


def mixed_poisson_pmf(means: Floats, weights: Floats, most: int) -> Floats:
    """The law of a mixed Poisson count, with one entry more that takes the rest."""
    largest = means.max()
    out = np.zeros(int(min(most, largest + 15 * math.sqrt(largest) + 45)) + 1)
    in_slices(mix_poissons, len(means), 300 * math.sqrt(len(out)), np.array(means), np.array(weights), out)
    return out


def poisson_edges(most: int) -> Floats:
    """Means between which each Poisson probability up to `most` is smooth."""
    return np.arange(0, math.sqrt(most) + 12, 0.75, dtype=float) ** 2


def accurate_sf(law: DurationLaw, x: Floats) -> Floats:
    with np.errstate(all="ignore"):
        chances = np.fmax(law.sf(x), 0.0)
        if isinstance(law, OpaqueDuration) and (far := chances < 1e-4).any() and _loses_power_tail(law):
            chances[far] = _power_tail(law, x[far])
        return chances


def _power_tail(law: OpaqueDuration, x: Floats) -> Floats:
    """The sf from the density, which falls about exponentially in log x."""
    nodes, weights = _laguerre_rule()
    power = np.log2(law.pdf(x) / law.pdf(2 * x)) - 1
    points = x[:, None] * np.exp(nodes / power[:, None])
    return np.nan_to_num(np.nan_to_num(law.pdf(points) * points) @ weights / power, posinf=0.0)


@lru_cache(maxsize=256)
def _loses_power_tail(law: OpaqueDuration) -> bool:
    """Some of scipy's laws take their sf as 1 - cdf."""
    if not law.has_power_tail:
        return False
    x = law.isf(np.array([1e-11, 1e-12])) * 1.1
    return bool((np.abs(law.sf(x) / _power_tail(law, x) - 1) > 1e-9).any())


@cache
def _laguerre_rule() -> tuple[Floats, Floats]:
    nodes, weights = special.roots_laguerre(24)
    return nodes, weights * np.exp(nodes)
