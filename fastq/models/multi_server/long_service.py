"""Undoing the cut of a long-tailed service. With D the transform of a batch's work, true less cut, the wait's is

    1 / W(s) = 1 / W_cut(s) + D(s) (1 + b s) / (spare s),     b = E[gap] - E[I^2] / (2 E[I]),

where I is an idle period. So far from 0, the renewal function of the idle periods is a straight line, and that is all
that it assumes. It is exact for Poisson arrivals. Up to half of the cut, the cut law itself holds.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastq._value import lazy, remembered
from fastq.models.multi_server.walk import Walk
from fastq.numerics.exponential_sums import exponential_terms
from fastq.numerics.octave_inversion import Line, OctaveInverse, points_of
from fastq.numerics.series import Series, polynomial
from fastq_kernels.arrays import Complexes, Floats

Rule = tuple[Floats, Floats, float, float, float]
"""Points and weights for integrals of an sf; then where they end, the sf there, and the rate at which it goes on."""

_MOST_PANELS = 20_000


class LongService:
    def __init__(self, walk: Walk, rule: Callable[[], Rule], moment: Callable[[int], float]) -> None:
        """`rule` and `moment` are of the cut wait."""
        self._walk, self._make_rule, self._cut_moment = walk, rule, moment
        self._top, self._share, self._point = walk.service_top, walk.cut_share, walk.cut_mean

    @lazy
    def _offset(self) -> float:
        """b, by Marshall's (1968) formula for the mean wait."""
        lattice = self._walk.lattice(2)
        steps = lattice.steps
        square = float(np.arange(steps.start, steps.end, dtype=float) ** 2 @ steps.head)
        return lattice.step * (lattice.gap.first_moment + square / (2 * steps.first_moment) + lattice.wait.first_moment)

    @property
    def error(self) -> float:
        walk = self._walk
        return (
            3
            * self._share
            * float(walk.batch @ np.arange(len(walk.batch)))
            * (1 + abs(self._offset) / walk.gap.law.mean)
        )

    @lazy
    def doubt(self) -> float:
        """Relative, of what undoing the cut adds: the share of the time in gaps too long for a straight line."""
        gap = self._walk.gap
        half = self._top / 2
        return 1 - (gap.moment_below(half, 1) - half * float(gap.law.sf(np.array([half]))[0])) / gap.law.mean

    def series(self, order: int) -> Series:
        """Of W."""
        walk = self._walk

        def cut(n: int) -> float:
            return walk.service.moment_below(self._top, n) + self._share * (self._point**n - self._top**n)

        true, short = (
            polynomial(walk.batch, Series.of_moments(each, order + 1)) for each in (walk.service.law.moment, cut)
        )
        change = (true - short).over_variable()
        change.terms[0] = 0
        change *= (1 + self._offset * Series.variable(order)) / walk.spare
        return 1 / (1 / Series.of_moments(self._cut_moment, order) + change)

    def complement(self, s: Complexes | Line, cut: Complexes | complex) -> Complexes:
        """1 - W, from 1 - W_cut."""
        walk, points, top = self._walk, points_of(s), self._top
        end = min(top + 40 / max(points.real.min(), 1e-300), walk.service.end)
        panels = min(math.ceil(np.abs(points).max() * (end - top) / 8), _MOST_PANELS)
        x, weights = walk.service.sf_rule(top, end, np.linspace(top, end, panels + 1))
        one: Any = -self._share * np.exp(-points * top) * np.expm1(-points * (self._point - top))
        one = one - points * exponential_terms(x, weights, s, 0)
        slopes = walk.batch[1:] * np.arange(1, len(walk.batch))
        work = one * (polynomial(slopes, self._service(s) - one / 2) if len(slopes) > 1 else slopes[0])
        change = (1 - cut) * work * (1 + self._offset * points) / (walk.spare * points)
        return (cut + change) / (1 + change)

    def far_tail(self, services: tuple[float, ...], x: Floats, density: bool) -> Floats:
        """The sf or the pdf of the wait and so many services."""
        values, errors = self._inverse(services, density).invert(np.minimum(x, 1e100 * self._top), 0.0)
        return np.where(values > errors / 8, values, 0.0)

    @remembered
    def _inverse(self, services: tuple[float, ...], density: bool) -> OctaveInverse:
        return OctaveInverse(partial(self._sample, np.array(services), density), 2.0**-50, 512)

    @lazy
    def _rule(self) -> Rule:
        return self._make_rule()

    def _sample(self, services: Floats, density: bool, top: float, line: Line) -> Complexes:
        (x, weights, end, beyond, rate), s = self._rule, line.points
        cut = s * (exponential_terms(x, weights, line, 0) + beyond * np.exp(-s * end) / (s + rate))
        lost = self.complement(line, cut)
        if len(services) > 1:
            short = sum(weight * part.complement(line) for weight, part in self._walk.service.transforms)
            lost += (1 - lost) * short * polynomial(np.cumsum(services[:0:-1])[::-1].copy(), 1 - short)
        return (-lost if density else lost / s)[None]

    def _service(self, s: Complexes | Line) -> Complexes:
        return 1 - sum(weight * part.complement(s) for weight, part in self._walk.service.transforms)  # type: ignore[return-value]
