"""Laws made of finitely many atoms: samples, histograms, constants."""

from collections.abc import Callable

import numpy as np

from fastq.distributions.base import ContinuousDistribution, CountDistribution, Distribution
from fastq.errors import ParameterError
from fastq.numerics.moments import cumulants_from_raw
from fastq_kernels.arrays import Complexes, Floats


class Atomic(Distribution):
    """Distinct rising `values` with positive `weights` in any scale. Whole weights give a cdf of exact fractions.

    Where a value stands for a bin that starts there, `centres` holds the bins' means, for moments and transforms.
    """

    def __init__(self, values: Floats, weights: Floats, centres: Floats | None = None) -> None:
        self._values = np.asarray(values, dtype=float)
        self._centres = self._values if centres is None else centres
        below = np.cumsum(np.append(0.0, weights))
        self._total = float(below[-1])
        self._below = below / self._total
        self._above = np.minimum(np.cumsum(np.append(0.0, weights[::-1]))[::-1] / self._total, 1.0)
        self._chances = weights / self._total
        self._low, self._high = float(values[0]), float(values[-1])

    def _cdf(self, x: Floats) -> Floats:
        return self._below[np.searchsorted(self._values, x, "right")]

    def _sf(self, x: Floats) -> Floats:
        return self._above[np.searchsorted(self._values, x, "right")]

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        places = np.searchsorted(-self._above[1:], -levels) if upper else np.searchsorted(self._below[1:], levels)
        return self._values[places]

    def _atoms(self, limit: float) -> Floats:
        return self._values[self._values <= limit]

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self._quantile(1 - rng.random(size), False)

    def _expect(self, function: Callable[[Floats], Floats]) -> float:
        return float(function(self._centres) @ self._chances)

    def _log_sf(self, x: Floats) -> Floats:
        return np.full(len(x), -np.inf)

    _log_density = _log_sf

    def _moment(self, n: int) -> float:
        return float((self._centres**n * self._chances).sum())

    def _central_moment(self, n: int) -> float:
        return float(((self._centres - self._moment(1)) ** n * self._chances).sum())

    def _var(self) -> float:
        return self._central_moment(2)

    def _cumulant(self, n: int) -> float:
        return cumulants_from_raw([1.0, *map(self._central_moment, range(1, n + 1))])[n]

    def _mgf(self, t: Floats) -> Floats:
        return np.array([(np.exp(point * self._centres) * self._chances).sum() for point in t])


class AtomicCount(Atomic, CountDistribution):
    def _pmf(self, k: Floats) -> Floats:
        places = np.searchsorted(self._values, k, "right") - 1
        return np.where(self._values[places] == k, self._chances[places], 0.0)

    def _pgf(self, z: Complexes) -> Complexes:
        return np.array([(point ** np.round(self._centres) * self._chances).sum() for point in z])


class AtomicDuration(Atomic, ContinuousDistribution):
    """Its `pdf` is a histogram estimate, from a moving window of the Freedman-Diaconis width."""

    def _pdf(self, x: Floats) -> Floats:
        first, third = self._quantile(np.array([0.25, 0.75]), False)
        half = max((third - first) or self.std(), 0.0) / min(max(self._total, 1.0), 1e5) ** (1 / 3)
        if not half:
            return np.zeros(len(x))
        left = np.maximum(x - half, self._low)
        return (self._cdf(x + half) - self._cdf(left)) / (x + half - left)

    def _entropy(self) -> float:
        if self._chances.max() > 0.01:
            raise ParameterError("This law has atoms, or too few samples, so it has no differential entropy.")
        return -self._expect(lambda x: np.log(self._pdf(x)))

    def _lst(self, s: Complexes) -> Complexes:
        return np.array([(np.exp(-point * self._centres) * self._chances).sum() for point in s])


def point_mass(value: float) -> AtomicDuration:
    return AtomicDuration(np.array([value]), np.ones(1))
