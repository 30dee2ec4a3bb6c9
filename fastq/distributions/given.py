"""A count or a duration that goes into a model, where it comes out again as a result."""

import math

import numpy as np

from fastq._value import lazy
from fastq.distributions.atomic import AtomicCount, AtomicDuration
from fastq.distributions.base import ContinuousDistribution, CountDistribution
from fastq.distributions.closed_form import GammaDistribution
from fastq.distributions.far_tail import FAINTEST
from fastq.distributions.tabulated import TabulatedCount
from fastq.laws import CountLaw, DurationLaw
from fastq.laws.counts import FiniteCount, PanjerCount
from fastq.laws.durations import AtomDuration, ContinuousDuration, GammaDuration
from fastq.laws.transforms import DurationTransform, transform_of
from fastq.numerics.arrays import totals_at
from fastq_kernels.arrays import Complexes, Floats


def density_of(law: DurationLaw, x: Floats) -> Floats:
    """Of its continuous parts."""
    with np.errstate(all="ignore"):
        parts = (weight * part.pdf(x) for weight, part in law.parts if isinstance(part, ContinuousDuration))
        return sum(parts, np.zeros(x.shape))


def atoms_of(law: DurationLaw) -> tuple[Floats, Floats]:
    """Their places, rising, and their masses."""
    parts = [(weight, part) for weight, part in law.parts if isinstance(part, AtomDuration)]
    places, owners = np.unique(np.concatenate([[], *(part.values for _, part in parts)]), return_inverse=True)
    return places, totals_at(owners, np.concatenate([[], *(weight * part.probabilities for weight, part in parts)]))


class GivenDuration(ContinuousDistribution):
    _error = 1e-14

    def __init__(self, law: DurationLaw) -> None:
        self._law, self._low, self._high = law, law.low, law.high

    @lazy
    def _transforms(self) -> list[tuple[float, DurationTransform]]:
        return [(weight, transform_of(part)) for weight, part in self._law.parts]

    def _cdf(self, x: Floats) -> Floats:
        return self._law.cdf(x)

    def _sf(self, x: Floats) -> Floats:
        return self._law.sf(x)

    def _pdf(self, x: Floats) -> Floats:
        return density_of(self._law, x)

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        if isinstance(self._law, ContinuousDuration):
            return self._law.isf(levels) if upper else self._law.ppf(levels)
        return super()._quantile(levels, upper)

    def _atoms(self, limit: float) -> Floats:
        places = atoms_of(self._law)[0]
        return places[places <= limit]

    def _moment(self, n: int) -> float:
        return self._law.moment(n)

    def _var(self) -> float:
        return self._law.var

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self._law.sample(rng, size)

    def _lst(self, s: Complexes) -> Complexes:
        values = np.ones(len(s), complex)
        for i in np.flatnonzero(s):  # a quadrature suits the point that it is made for
            values[i] -= sum(weight * part.complement(s[i : i + 1])[0] for weight, part in self._transforms)
        return values

    def _mgf(self, t: Floats) -> Floats:
        finite = np.array([point < 0 or all(part.has_mgf(point) for _, part in self._transforms) for point in t])
        values = np.full(len(t), math.inf)
        values[finite] = self._lst(-t[finite] + 0j).real
        return values


def given_duration(law: DurationLaw) -> ContinuousDistribution:
    if isinstance(law, GammaDuration):
        return GammaDistribution(law.shape, law.scale)
    return AtomicDuration(law.values, law.probabilities) if isinstance(law, AtomDuration) else GivenDuration(law)


def given_count(law: CountLaw) -> CountDistribution:
    if isinstance(law, FiniteCount):
        return AtomicCount(law.values.astype(float), law.probabilities)
    if isinstance(law, PanjerCount) and law.order == 1 and law.high == math.inf:
        excess = law.mean - law.low
        return TabulatedCount(np.array([1 / (1 + excess)]), decay=math.log1p(1 / excess), first=law.low)
    first, probabilities = law.window()
    return TabulatedCount(probabilities, first=first, low=law.low, high=law.high)._cut_at(FAINTEST)
