"""Laws estimated from independent replications, with confidence intervals."""

import math
import numbers

import numpy as np

from fastq import _checks as check
from fastq._late import special
from fastq.distributions.atomic import Atomic, AtomicCount, AtomicDuration
from fastq.distributions.base import CountDistribution
from fastq.errors import AccuracyError, ParameterError
from fastq_kernels.arrays import Floats, Ints


class Simulated(Atomic):
    """`weights[replication, i]` is how often, or how long, that replication saw `values[i]`.

    A value may stand for a bin, which runs from it to `highest[i]` and has mean `centres[i]`.
    """

    def __init__(
        self, values: Floats, weights: Floats, centres: Floats | None = None, highest: Floats | None = None
    ) -> None:
        pooled = weights.sum(axis=0, dtype=float)
        seen = pooled > 0
        if not seen.any():
            raise AccuracyError("The simulation never observed this measure. Give it more events.")
        super().__init__(values[seen], pooled[seen], None if centres is None else centres[seen])
        self._weights = np.ascontiguousarray(weights if seen.all() else weights[:, seen], dtype=float)
        self._shares = self._weights.sum(axis=1) / self._total
        self._highest = self._values if highest is None else highest[seen]
        self._high = float(self._highest[-1])

    def confidence_interval(self, statistic: str | float = "mean", level: float = 0.95) -> tuple[float, float]:
        """An interval for the "mean", the "var" or, given a probability, that quantile, from the replications."""
        level = check.number("level", level, 0, 1)
        if level in (0, 1):
            raise ParameterError(f"level must be strictly between 0 and 1, such as 0.95, not {level:g}.")
        if np.count_nonzero(self._shares) < 2:
            raise AccuracyError("Fewer than two replications observed this measure. Give the simulation more events.")
        if isinstance(statistic, numbers.Real) and 0 < float(statistic) < 1:
            return self._quantile_interval(float(statistic), level)
        if not (isinstance(statistic, str) and statistic in ("mean", "var")):
            raise ParameterError(
                f"statistic must be 'mean', 'var' or a probability between 0 and 1, not {check.shown(statistic)}."
            )
        scores = self._centres if statistic == "mean" else (self._centres - self.mean()) ** 2
        low, high = self._interval(scores, level)
        return max(low, 0.0), high

    def _interval(self, scores: Floats, level: float) -> tuple[float, float]:
        """Student's interval for the mean score, with Willink's (2005) correction: queues give skewed averages."""
        n = len(self._shares)
        estimate = float((scores * self._chances).sum())
        residuals = np.einsum("ij,j->i", self._weights, scores - estimate) * (n / self._total)
        spread = math.sqrt((residuals**2).sum() / (n - 1))
        if spread == 0:
            return estimate, estimate
        skewness = float(((residuals / spread) ** 3).sum()) * n / ((n - 1) * max(n - 2, 1))
        a = skewness / (6 * math.sqrt(n))
        t = float(special.stdtrit(n - 1, (1 + level) / 2))
        # The correction only ever widens a side: a few replications say too little about skewness to narrow one.
        down, up = (max(t, s * (math.cbrt(1 + 6 * a * (s * t - a)) - 1) / (2 * a)) if a else t for s in (1, -1))
        return estimate - down * spread / math.sqrt(n), estimate + up * spread / math.sqrt(n)

    def _quantile_interval(self, q: float, level: float) -> tuple[float, float]:
        """Woodruff's (1952) method: an interval for the cdf near the quantile, read back through the cdf."""
        place = int(np.searchsorted(self._below[1:], q))
        down = up = 0.0
        for edge in (place, place + 1):
            low, high = self._interval((np.arange(len(self._values)) < edge).astype(float), level)
            down, up = max(down, self._below[edge] - low), max(up, high - self._below[edge])
        lower, upper = q - up, q + down
        if q > 0.5:  # a tail's spread shrinks with the tail, so it is steadier on a log scale
            stretch = math.exp(min(down / (1 - q), 50))
            lower, upper = 1 - (1 - q) * stretch, 1 - (1 - q) / stretch
        first, last = np.searchsorted(self._below[1:], [lower, upper]).clip(max=len(self._values) - 1)
        unseen = (1 - q) * self._total < 3
        return float(self._values[first]), math.inf if unseen else float(self._highest[last])

    def _estimate_error(self) -> float:
        """A 99.9% bound on the cdf where it is least sure, and the most mass in one bin."""
        n = len(self._shares)
        if np.count_nonzero(self._shares) < 2:
            return 1.0
        residuals = np.cumsum(self._weights, axis=1) / self._total - np.outer(self._shares, self._below[1:])
        standard_error = math.sqrt((residuals**2).sum(axis=0).max() * n / (n - 1))
        binned = self._chances[self._highest > self._values * (1 + 1e-9)].max(initial=0.0)
        return min(1.0, float(special.stdtrit(n - 1, 0.9995)) * standard_error + binned + 1 / max(self._total, 1.0))

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, from {len(self._shares)} replications>"


class SimulatedCount(Simulated, AtomicCount):
    """The mass of a bin is spread evenly over its whole numbers."""

    def _bins(self, k: Floats) -> tuple[Ints, Floats, Floats]:
        """The bin at or before each point, the bin's width, and how many of its numbers lie past the point."""
        places = np.searchsorted(self._values, k, "right") - 1
        highest = self._highest[places]
        return places, highest - self._values[places] + 1, highest - k

    def _unreached(self, k: Floats) -> Floats:
        places, width, past = self._bins(k)
        return self._chances[places] * np.maximum(past, 0) / width

    def _cdf(self, x: Floats) -> Floats:
        return super()._cdf(x) - self._unreached(x)

    def _sf(self, x: Floats) -> Floats:
        return super()._sf(x) + self._unreached(x)

    def _pmf(self, k: Floats) -> Floats:
        places, width, past = self._bins(k)
        return np.where(past >= 0, self._chances[places] / width, 0.0)

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        if (self._highest > self._values).any():
            return CountDistribution._quantile(self, levels, upper)
        return super()._quantile(levels, upper)


class SimulatedDuration(Simulated, AtomicDuration):
    """The mass of a bin sits at its atom if it has one, and otherwise at its least value."""

    _PAST_ROUNDING = 1 + 1e-12

    def _cdf(self, x: Floats) -> Floats:
        return super()._cdf(x * self._PAST_ROUNDING)

    def _sf(self, x: Floats) -> Floats:
        return super()._sf(x * self._PAST_ROUNDING)
