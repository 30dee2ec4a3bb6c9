"""Moments of a continuous law of scipy. Its own are often a quadrature that misses the tail, or sums one that diverges.

With c a point far to the right, the body is read from the sf, which is never singular, and the tail from the density,
which never cancels:

    E[X^n] = low^n + integral up to c of n x^(n-1) P(X > x) dx + integral from c of (x^n - c^n) f(x) dx.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastq._value import lazy, remembered
from fastq.errors import AccuracyError
from fastq.numerics.quadrature import gauss_panels, halved
from fastq_kernels.arrays import Bools, Floats

_LEVELS = np.array([1e-12, 1e-8, 1e-5, 1e-3, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999, 0.9999])
_MOST_PANELS = 20_000


class ScipyMoments:
    def __init__(self, law: Any, low: float, high: float) -> None:
        self._law, self._low, self._high = law, low, high
        with np.errstate(all="ignore"):
            quantiles = np.clip(law.ppf(_LEVELS), low, high)
        quantiles = quantiles[np.isfinite(quantiles)]
        self._cut, self._width = float(quantiles[-1]), float(quantiles[-1] - quantiles[-2]) or 1e-16 * quantiles[-1]
        self._body = np.unique(np.concatenate([[low], quantiles, low + (self._cut - low) * 0.5 ** np.arange(1, 90)]))

    def _log_pdf(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._law.logpdf(x), nan=-math.inf, posinf=-math.inf, neginf=-math.inf)

    @lazy
    def _tail(self) -> tuple[Floats, Floats]:
        """Edges that double their distance from c for as long as the density is a number, and its logarithm there."""
        edges = self._cut + self._width * np.append(0, 2.0 ** np.arange(-3, 330))
        if self._high < math.inf:
            closing = self._high - (self._high - self._cut) * 0.5 ** np.arange(1, 40)
            edges = np.unique(np.concatenate([edges[edges < self._high], closing, [self._high]]))
            return edges, self._log_pdf(edges)
        logs = self._log_pdf(edges)
        end = int(np.append(np.isfinite(logs[1:]), False).argmin()) + 1
        if logs[end - 1] > -750:  # the logarithm of a density that was about to underflow
            end = int(np.append(logs[1:end] > -690, False).argmin()) + 1
        return edges[: end + 1], logs[:end]

    @lazy
    def index(self) -> float:
        """The order from which moments diverge, if the tail is a power. Otherwise infinity."""
        edges, logs = self._tail
        if self._high < math.inf or len(logs) < 16:
            return math.inf
        x, logs = np.log(edges[: len(logs)][-9::4]), logs[-9::4]
        earlier, later = -np.diff(logs) / np.diff(x)
        return float(later - 1) if abs(later - earlier) < 1e-6 * later else math.inf

    @remembered
    def about(self, centre: float, n: int) -> float:
        """E[(X - centre)^n], for a centre of at most `low`."""
        if n >= self.index - 1e-8:
            return math.inf
        (edges, logs), cut = self._tail, self._cut - centre

        def in_body(x: Floats) -> Floats:
            return n * (x - centre) ** (n - 1) * self._law.sf(x)

        def in_tail(x: Floats) -> Floats:
            return np.exp(n * np.log(x - centre) + self._log_pdf(x)) * -np.expm1(n * np.log(cut / (x - centre)))

        with np.errstate(all="ignore"):
            total = np.float64(self._low - centre) ** n
            total += _integral(in_body, self._body, total)
            last = float(np.exp((n + 1) * np.log(edges[len(logs) - 1]) + logs[-1]))
            if self.index < math.inf:
                return float(total + _integral(in_tail, edges[: len(logs)], total) + last / (self.index - n))
            total += _integral(in_tail, edges, total)
        if self._high == math.inf and len(logs) > 12 and last > 1e-10 * total:
            raise AccuracyError(f"Moment {n} of this scipy.stats law rests on times too rare for its density to show.")
        return float(total)


def _integral(function: Callable[[Floats], Floats], edges: Floats, known: float) -> float:
    """Gauss's rule on panels that are halved until that changes nothing, beside the integral plus what is `known`."""
    settled = known

    def areas(left: Floats, right: Floats) -> Floats:
        x, weights = gauss_panels(left, right)
        return (weights * function(x)).sum(axis=1)

    def examine(left: Floats, right: Floats) -> tuple[Floats, Bools]:
        nonlocal settled
        middle = (left + right) / 2
        whole, first, second = areas(
            np.concatenate([left, left, middle]), np.concatenate([right, middle, right])
        ).reshape(3, -1)
        halves = first + second
        gaps, scale = np.abs(halves - whole), settled + halves.sum()
        rough = gaps > 1e-15 * scale
        if 2 * rough.sum() > _MOST_PANELS:
            if gaps.sum() > 1e-9 * scale:
                raise AccuracyError("This scipy.stats law is too rough for its moments to be found. Use Empirical.")
            rough[:] = False
        settled += halves[~rough].sum()
        return halves, rough

    parts = halved(examine, edges[:-1], edges[1:])[2] if len(edges) > 1 else np.zeros(0)
    return math.fsum(parts.tolist()) if math.isfinite(settled) else float(parts.sum())
