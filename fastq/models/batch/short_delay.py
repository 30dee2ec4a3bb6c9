"""The sojourn time behind small batches, one value at a time and with no table, so that a quantile is cheap.

It is the sum of `counted_delay`. The number ahead is a place in the own batch plus Z, which is 0 or else a ladder
height plus another Z. So u(n) = P(n or more ahead) solves, for n >= 1,

    u(n) = P(Z = 0) P(place >= n) + P(height >= n) + sum over k < n of P(height = k) u(n - k).
"""

import math
from collections.abc import Callable
from threading import Lock

import numpy as np

from fastq.distributions import ContinuousDistribution
from fastq.distributions.short_route import ShortRoute
from fastq.laws import Stream
from fastq.models.batch.ladder import Ladder
from fastq.numerics.arrays import EPSILON, totals_at
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers.served import mean_term, start_renewal

_LARGEST_SIZE = 2500
_MOST_PRODUCTS = 10**6
"""In one value of the sf. Past either limit an FFT is quicker."""
_MOST_RENEWED = 2**24
"""Products in the renewal equation, if it does not settle before."""
_MOST_TERMS = 2**15
_LARGEST_TILT = 200
"""Of the decay times the largest batch: the weights must leave room in a float for the chances that they multiply."""

_FILLING = Lock()
"""The kernel adds to a law's terms, and threads may share the law."""


def is_small(arrivals: Stream, departures: Stream) -> bool:
    """Whether this route is the quicker. The number served is followed to some multiple of either stream's sizes."""
    top, depth = arrivals.largest, departures.largest
    return top <= _LARGEST_SIZE >= depth and (3 * top + 20 * depth) * len(departures.sizes) <= _MOST_PRODUCTS


def can_tilt(ladder: Ladder, arrivals: Stream) -> bool:
    return 0 < ladder.decay / ladder.step * arrivals.largest < _LARGEST_TILT


class ShortSojourn(ShortRoute):
    """Sizes that are too nearly periodic for u to settle are left to the general solver."""

    def __init__(
        self, ladder: Ladder, places: Floats, departures: Stream, general: Callable[[], ContinuousDistribution]
    ) -> None:
        super().__init__(general)
        (step, decay, heights, self._error), sizes = ladder, departures.sizes
        if step > 1:  # only the whole steps ahead matter
            places, sizes = totals_at(np.arange(len(places)) // step, places), sizes // step
        top, forced = len(heights) - 1, max(len(heights), len(places))
        rises, terms, spread = np.empty(top), np.zeros(3 * forced + 100), 1e-15 * (4 + math.sqrt(top))
        self._slowest, self._limit, bound = start_renewal(heights, decay, places, sizes, departures.rates, rises, terms)
        self._terms, self._most_terms = terms, min(_MOST_RENEWED // top, _MOST_TERMS)
        self._renewal = np.zeros(4), sizes, departures.rates, decay, rises, forced, spread, bound
        self._error += spread + EPSILON * (4 + math.sqrt(min(forced + 40 / decay, 50 * forced)) / 2)

    def _own_sf(self, x: float) -> float:
        if (fall := self._slowest * x) > 1000:
            return 0.0
        with _FILLING:
            while math.isnan(mean := mean_term(x, self._terms, *self._renewal)) and len(self._terms) < self._most_terms:
                self._terms = np.append(self._terms, np.zeros(len(self._terms)))
        half = math.exp(-fall / 2)  # the whole may underflow where the product does not
        return mean * half * half

    def _guess(self, tail: float) -> float:
        return max(math.log(self._limit) - math.log(tail), 0.1) / self._slowest

    def _estimate_error(self) -> float:
        settles = not math.isnan(self._own_sf(self._guess(EPSILON)))
        return self._error if settles else max(self._error, self._general.error)

    def _least_tail(self) -> float:
        return 0.0
