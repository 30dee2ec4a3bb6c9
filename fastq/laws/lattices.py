"""Durations on a lattice. Each value is shared between the two points beside it, which keeps the mean.

So the chance that the rounded law is above point k is the mean of the sf over cell k.
"""

import math
from fractions import Fraction

import numpy as np

from fastq._late import fft
from fastq.laws.durations import AtomDuration, ContinuousDuration, DurationLaw
from fastq.laws.transforms import accurate_sf, transform_of
from fastq.numerics.arrays import tail_sums, totals_at
from fastq.numerics.budget import require_terms
from fastq.numerics.convolution import convolve_roughly
from fastq.numerics.quadrature import gauss_panels
from fastq.numerics.sequences import TailedSequence
from fastq.numerics.series import polynomial
from fastq_kernels.arrays import Floats

NEGLIGIBLE = 1e-18
"""The share of its mass or its mean that a law may lose at either end."""

_CELL_ORDER = 5
_ON_A_POINT = 1e-9
_FEWEST_FFT_TERMS = 8


def common_step(laws: list[DurationLaw], least: float, most_parts: int = 4096) -> float:
    """The largest step that divides all their atoms and ends, or 0 if it is under `least`."""
    corners = [getattr(part, "values", [part.low, part.high]) for law in laws for _, part in law.parts]
    values = np.unique(np.concatenate(corners))
    values = values[(values > 0) & (values < math.inf)]
    parts = 1
    for value in values:
        ratio = value / values[-1]
        if abs(ratio * parts - round(ratio * parts)) > 1e-11 or ratio * parts < 0.5:
            parts = math.lcm(parts, Fraction(ratio).limit_denominator(most_parts).denominator)
        if values[-1] / parts < least or abs(ratio * parts - round(ratio * parts)) > 1e-11:
            return 0.0
    return float(values[-1] / parts) if len(values) else 0.0


class Rounding:
    """A law, ready to be rounded. It lies between `begin` and `end`, and its sf is smooth between `edges`."""

    def __init__(self, law: DurationLaw) -> None:
        self.law, self.transforms = law, [(weight, transform_of(part)) for weight, part in law.parts]
        self._parts = [(weight, part.law, part.edges()) for weight, part in self.transforms]
        self.edges = np.unique(np.concatenate([edges for _, _, edges in self._parts]))
        self._sf = accurate_sf(law, self.edges)
        lasting = np.flatnonzero(np.maximum(self.edges / law.mean, 1.0) * self._sf > NEGLIGIBLE)
        self.end = min(float(self.edges[min(lasting.max(initial=-1) + 1, len(self.edges) - 1)]), law.high)
        with np.errstate(all="ignore"):
            lows = [
                part.ppf(np.array([NEGLIGIBLE]))[0] for _, part in law.parts if isinstance(part, ContinuousDuration)
            ]
        atoms = [part.low for _, part in law.parts if isinstance(part, AtomDuration)]
        self.begin = float(np.fmax(np.min([*lows, *atoms]), law.low))

    def place_of(self, tail: float) -> float:
        """A time that has at most this tail, and is not much later than need be."""
        return float(self.edges[min(int(np.count_nonzero(self._sf > tail)), len(self.edges) - 1)])

    def sf_rule(self, low: float, high: float, extra: Floats) -> tuple[Floats, Floats]:
        """Points and weights for the integral of the sf times a function that is smooth between the `extra` edges."""
        edges = np.concatenate([self.edges, extra, [low, high]])
        edges = np.unique(edges[(edges >= low) & (edges <= high)])
        x, weights = (each.ravel() for each in gauss_panels(edges[:-1], edges[1:]))
        return x, weights * accurate_sf(self.law, x)

    def moment_below(self, top: float, n: int) -> float:
        """E[min(X, top)^n]."""
        total = 0.0
        for weight, part, own in self._parts:
            if isinstance(part, AtomDuration):
                total += weight * float(np.minimum(part.values, top) ** n @ part.probabilities)
                continue
            edges = np.append(own[own < top], top)
            x, weights = gauss_panels(edges[:-1], edges[1:])
            total += weight * n * math.fsum((weights * accurate_sf(part, x) * x ** (n - 1)).sum(axis=1).tolist())
        return total

    def rounded(self, step: float, top: float) -> TailedSequence:
        """The law of min(X, top) in steps. If that cuts the law, `top` must be a whole number of them."""
        last = math.ceil(min(top, self.end) / step - _ON_A_POINT)
        first = min(math.floor(self.begin / step + _ON_A_POINT), last)
        require_terms(_CELL_ORDER * (last - first), "This queue")
        chances = np.zeros(last - first + 1)
        for weight, part, own in self._parts:
            if isinstance(part, AtomDuration):
                chances += weight * shared(
                    np.minimum(part.values / step, last) - first, part.probabilities, len(chances)
                )
                continue
            grid = np.arange(first, last + 1.0, dtype=float) * step
            edges: Floats = np.union1d(grid, own[(own > grid[0]) & (own < grid[-1])])
            x, weights = gauss_panels(edges[:-1], edges[1:], _CELL_ORDER)
            cells = np.searchsorted(grid, edges[:-1], "right") - 1
            areas = totals_at(cells, (weights * accurate_sf(part, x)).sum(axis=1))
            above = areas / totals_at(cells, weights.sum(axis=1))
            chances += weight * np.maximum(-np.diff(above, prepend=1.0, append=0.0), 0.0)
        return TailedSequence(first, chances)


def shared(places: Floats, masses: Floats, length: int) -> Floats:
    """The masses at real places from 0 on, each shared between its neighbours unless it is on a point."""
    below = np.floor(places + _ON_A_POINT).astype(np.int64)
    parts = np.where(places - below < _ON_A_POINT, 0.0, places - below)
    return (totals_at(below, masses * (1 - parts), length + 1) + totals_at(below + 1, masses * parts, length + 1))[
        :length
    ]


def with_mean(law: TailedSequence, mean: float) -> TailedSequence:
    """A sliver moved by one point undoes a slip of the mean, which a load near 1 would magnify."""
    head = law.head / law.head.sum()
    slip = mean - law.start - float((head * np.arange(len(head))).sum())
    if abs(slip) < 2e-16 * max(abs(mean), len(head) ** 0.5):
        return TailedSequence(law.start, head)
    sliver = [1 - slip, slip] if slip > 0 else [-slip, 1 + slip]
    return TailedSequence(law.start - (slip < 0), np.convolve(head, sliver))


def added(first: TailedSequence, second: TailedSequence) -> TailedSequence:
    """The law of the sum of two draws."""
    require_terms(len(first.head) + len(second.head), "This queue")
    return TailedSequence(first.start + second.start, convolve_roughly(first.head, second.head)).trimmed(
        NEGLIGIBLE / 10
    )


def summed(law: TailedSequence, count: int) -> TailedSequence:
    """The law of the sum of so many draws."""
    if count < 2:
        return law if count else TailedSequence.unit()
    half = summed(law, count // 2)
    return added(added(half, half), law) if count % 2 else added(half, half)


def compounded(law: TailedSequence, counts: Floats) -> TailedSequence:
    """The law of the sum of k draws, where k has the chances `counts`."""
    fewest = int((counts > 0).argmax())
    counts = counts[fewest : np.count_nonzero(tail_sums(counts) > NEGLIGIBLE)]
    if len(counts) <= _FEWEST_FFT_TERMS:
        rest = TailedSequence.unit(0, counts[-1])
        for chance in counts[-2::-1]:
            rest = added(rest, law) + TailedSequence.unit(0, chance)
    else:
        size = fft.next_fast_len(int(sum_reach(law.first_moment, _std(law), law.end, len(counts) - 1)) + 2, real=True)
        require_terms(size * (1 + math.isqrt(len(counts))), "The work of these batches")
        terms = fft.irfft(polynomial(counts, fft.rfft(law.between(0, law.end), size)), size)
        terms[terms < max(-4 * terms.min(), 1e-17 * terms.max())] = 0
        rest = TailedSequence(0, terms).trimmed(NEGLIGIBLE / 10)
    return added(rest, summed(law, fewest)) if fewest else rest


def sum_reach(mean: float, std: float, largest: float, count: int) -> float:
    """A sum of so many draws is all but never larger."""
    return min(count * largest, count * mean + 9 * std * math.sqrt(count) + 2 * largest)


def _std(law: TailedSequence) -> float:
    return math.sqrt(float((np.arange(law.start, law.end) - law.first_moment) ** 2 @ law.head))
