"""Non-negative sequences on 0, 1, 2, ..., kept as a table and a geometric tail.

They are an unnormalised algebra. `distributions.tabulated` has the same form for a law with an error.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.numerics.budget import require_terms
from fastq.numerics.convolution import convolve
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.convolution import echo, weighty_range

CUT = 1e-32
"""The share of its mass that a table may leave out at either end."""


class TailedSequence:
    """The terms `head` from index `start` on. Past them, x(n) = exp(-decay period) x(n - period).

    The tail makes the cost of a queue independent of its load. `*` is convolution, or scaling by a number.
    """

    def __init__(self, start: int, head: Floats, decay: float = math.inf, period: int = 1) -> None:
        self.start, self.head, self.decay, self.period = start, head, decay, period
        self.end = start + len(head)
        self.has_tail = decay < math.inf

    @classmethod
    def unit(cls, at: int = 0, mass: float = 1.0) -> "TailedSequence":
        return cls(at, np.array([mass]))

    @lazy
    def seed(self) -> Floats:
        """The first `period` terms of the tail."""
        return self.head[-self.period :] * math.exp(-self.decay * self.period)

    @lazy
    def loss(self) -> float:
        """The share by which the tail falls in a period."""
        return -math.expm1(-self.decay * self.period)

    @lazy
    def tail_mass(self) -> float:
        return float(self.seed.sum()) / self.loss if self.has_tail else 0.0

    @lazy
    def mass(self) -> float:
        return float(self.head.sum()) + self.tail_mass

    @lazy
    def first_moment(self) -> float:
        """The sum of n x(n)."""
        total = float(self.head @ np.arange(self.start, self.end, dtype=float))
        if self.has_tail:
            places = self.end + np.arange(self.period) + self.period * (1 - self.loss) / self.loss
            total += float(self.seed @ places) / self.loss
        return total

    @property
    def extent(self) -> int:
        """An index past which the mass is negligible."""
        if self.tail_mass <= CUT * self.mass:
            return self.end
        return self.end + self.period + math.ceil(math.log(self.tail_mass / self.mass / CUT) / self.decay)

    def between(self, low: int, high: int) -> Floats:
        """A new array of the terms from `low` up to `high`."""
        require_terms(high - low, "The law, with these arrivals and this service,")
        terms = np.zeros(high - low)
        first, stop = max(low, self.start), min(high, self.end)
        if first < stop:
            terms[first - low : stop - low] = self.head[first - self.start : stop - self.start]
        if self.has_tail and high > self.end:
            first = max(low, self.end)
            periods, places = np.divmod(np.arange(first - self.end, high - self.end), self.period)
            terms[first - low :] = self.seed[places] * np.exp(-self.decay * self.period * periods)
        return terms

    def shifted(self, by: int) -> "TailedSequence":
        return TailedSequence(self.start + by, self.head, self.decay, self.period)

    def spread(self, step: int) -> "TailedSequence":
        """Term n moved to index n step."""
        if step == 1:
            return self
        require_terms(len(self.head) * step, "The law, with these arrivals and this service,")
        head = np.zeros(len(self.head) * step)
        head[::step] = self.head
        return TailedSequence(self.start * step, head, self.decay / step, self.period * step)

    def trimmed(self, cut: float = CUT) -> "TailedSequence":
        """Without the negligible terms at both ends. There must be no tail."""
        first, stop = weighty_range(np.ascontiguousarray(self.head), cut)
        return TailedSequence(self.start + first, self.head[first:stop]) if first < stop else self.unit(0, 0.0)

    def with_head(self, terms: Floats) -> "TailedSequence":
        """The same, but with its first terms replaced."""
        head = self.between(0, max(self.end, len(terms) + self.period))
        head[: len(terms)] = terms
        return TailedSequence(0, head, self.decay, self.period)

    def pgf(self, z: Any) -> Any:
        """The sum of x(n) z^n, for an array of z."""
        flat = np.ravel(z)
        places = np.arange(self.start, self.end)
        values = np.array([self.head @ point**places for point in flat], flat.dtype)
        if self.has_tail:
            seeds = np.power.outer(flat, self.end + np.arange(self.period)) @ self.seed
            values += seeds / (1 - flat**self.period + self.loss * flat**self.period)
        return values.reshape(np.shape(z))

    def __mul__(self, other: "TailedSequence | float") -> "TailedSequence":
        """Only the left side may have a tail."""
        if not isinstance(other, TailedSequence):
            return TailedSequence(self.start, self.head * other, self.decay, self.period)
        require_terms(len(self.head) + len(other.head), "The law, with these arrivals and this service,")
        head = convolve(self.head, other.head)
        if self.has_tail and len(other.head) > 1:
            from_tail = convolve(self.seed, other.head, len(other.head) - 1)
            echo(from_tail, self.decay, self.period)
            head[len(self.head) :] += from_tail
        return TailedSequence(self.start + other.start, head, self.decay, self.period)

    def __add__(self, other: "TailedSequence") -> "TailedSequence":
        return total([self, other])


def total(parts: Iterable[TailedSequence]) -> TailedSequence:
    """The sum of series. Those with a tail must share its decay and period."""
    parts = [part for part in parts if len(part.head)] or [TailedSequence.unit(0, 0.0)]
    longest = min(parts, key=lambda part: part.decay)
    spare = longest.period if longest.has_tail else 0
    start = min(part.start for part in parts)
    end = max(part.end + (0 if part.has_tail else spare) for part in parts)
    require_terms(end - start, "The law, with these arrivals and this service,")
    head = np.zeros(end - start)
    for part in parts:
        terms = part.between(part.start, end) if part.has_tail else part.head
        head[part.start - start :][: len(terms)] += terms
    return TailedSequence(start, head, longest.decay, longest.period)
