"""Short routes to the wait and the sojourn of the M/G/1 queue: single tasks, and one law of service."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fastq.distributions import ContinuousDistribution
from fastq.distributions.quantiles import search_tail
from fastq.distributions.short_route import ShortRoute
from fastq.laws import DurationLaw
from fastq.laws.durations import AtomDuration, GammaDuration, LogNormalDuration, MixedDuration
from fastq.laws.transforms import GammaTransform
from fastq.numerics.arrays import EPSILON, tail_sums
from fastq.numerics.octave_inversion import Line, OctaveInverse
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics.convolution import renew
from fastq_kernels.numerics.lognormal import BLOCK, lognormal_losses

General = Callable[[], ContinuousDistribution]

_LIGHTEST = 1e-3
"""Of the loads. Under it few wait, and the general solver scales its accuracy to those few."""
_LEAST_IDLE = 1e-7
"""Nearer to load 1, the general solver judges whether rounding leaves anything."""
_WIDEST_SIGMA = 3.0
_MOST_TERMS = 2048
_TOLERANCE = 2e-11
"""That of the general solver, whose `error` is at least three times as much."""
_NOISE = 2e-14
"""The rounding in a sum of the series."""
_LEVELS = 160
"""By then a queue length of constant services has long been geometric, at any load from the lightest on."""
_ARRIVALS = np.arange(1.0, 60)
"""More in one service do not count, even weighed by the fastest decay."""


def short_delay(rate: float, law: DurationLaw, served: bool, general: General) -> ContinuousDistribution:
    """The general law, unless a short route suits this service and this load."""
    if _LIGHTEST <= rate * law.mean <= 1 - _LEAST_IDLE and 1e-50 < law.mean < 1e50:
        if isinstance(law, AtomDuration) and len(law.values) == 1:
            return ConstantDelay(rate, law.mean, served, general)
        if all(
            isinstance(part, GammaDuration) or (isinstance(part, LogNormalDuration) and part.sigma < _WIDEST_SIGMA)
            for _, part in law.parts
        ):
            return SmoothDelay(rate, law, served, general)
    return general()


class SmoothDelay(ShortRoute):
    """Inverts Pollaczek and Khinchine's transform, written so that nothing cancels near load 1:

        1 - E[exp(-s W)] = g / (1 - load + g), with g = rate E[exp(-s S) - 1 + s S] / s.

    A value is kept only if its computed error is within the general solver's.
    """

    _least_own_tail = 5e-5
    """Further out, the general solver's tilt keeps more digits."""

    def __init__(self, rate: float, law: DurationLaw, served: bool, general: General) -> None:
        super().__init__(general)
        self._rate, self._law, self._served, self._load = rate, law, served, rate * law.mean
        self._above_zero = 1.0 if served else self._load
        self._inverse = OctaveInverse(partial(_transform_of_sf, rate, law, served), 2.0**-50, _MOST_TERMS)

    def _search(self, tail: float, slack: float = 0.0) -> float:
        """One series serves all the values, unless the guess is far out."""
        guess = self._guess(tail)

        def sf(x: float) -> float:
            return self._general._sf_at(x) if math.isnan(value := self._own_sf(x, 1.2 * guess)) else value

        return search_tail(sf, tail, guess, noise=slack + _NOISE, atoms=self._atoms_between)

    def _own_sf(self, x: float, reach: float = 0.0) -> float:
        if not 1e-6 < x / self._law.mean < 1e18:
            return math.nan if x else self._above_zero
        value, error = self._inverse.at(x, _TOLERANCE * self._above_zero, reach)
        return value if error <= 3 * _TOLERANCE * self._above_zero else math.nan

    def _guess(self, tail: float) -> float:
        """As if a positive wait were exponential, and the service too if it is spread widely."""
        mean, spread = self._law.mean, self._law.var / self._law.mean**2
        wait = mean * (1 + spread) / 2 / (1 - self._load)
        if not self._served:
            return wait * max(math.log(self._load / tail), 0.1)
        return -math.log(tail) * (self._load * wait + mean * min(math.sqrt(spread), 1)) + mean * max(1 - spread, 0) / 2

    def _atoms(self, limit: float) -> Floats:
        return np.zeros(int(not self._served))


def _transform_of_sf(rate: float, law: DurationLaw, served: bool, top: float, line: Line) -> Complexes:
    s = line.points
    lost, rest = _losses(law, line, s)
    rest *= rate
    waiting = rest / ((1 - rate * law.mean) * s + rest)
    return ((waiting + lost * (1 - waiting) if served else waiting) / s)[None]


def _losses(law: DurationLaw, line: Line, s: Complexes) -> Complexes:
    """E[1 - exp(-s S)] and E[exp(-s S) - 1 + s S]."""
    if isinstance(law, MixedDuration):
        return np.sum([weight * _losses(part, line, s) for weight, part in law.parts], axis=0)
    if isinstance(law, LogNormalDuration):
        blocks = line.length // BLOCK
        near, far, products = (
            np.zeros((2, BLOCK), complex),
            np.zeros((2, blocks), complex),
            np.zeros((blocks, 2 * BLOCK)),
        )
        lognormal_losses(law.mean, law.sigma, line.start, line.step, near, far, products)
        losses, both = far[:, :, None] + near[:, None], products[:, :BLOCK] + 1j * products[:, BLOCK:]
        losses[0] -= both
        losses[1] += both
        return losses.reshape(2, -1)
    transform = GammaTransform(law)
    return np.array([transform.complement(s), transform.remainder(s) * s**2])


class ConstantDelay(ShortRoute):
    """Franx's (2001) sum of positive terms. With Q the number waiting, D the service and (k - 1) D <= t < k D,

        P(W > t) = sum over j of P(j arrivals in k D - t) P(Q >= k - j).

    Q is the maximum of a walk that falls by 1 at most. Its ladder heights have P(k) = P(A > k) / P(A = 0), for the
    arrivals A in a service.
    """

    def __init__(self, rate: float, service: float, served: bool, general: General) -> None:
        super().__init__(general)
        self._load, self._service, self._shift = rate * service, service, service * served
        self._decay = _constant_decay(self._load)
        heights = tail_sums(np.cumprod(self._load / _ARRIVALS))  # [k] is P(A > k) / P(A = 0)
        heights[0], weights = 0.0, np.exp(self._decay * (_ARRIVALS - 1))
        terms = np.zeros(_LEVELS)  # P(Q >= n) exp(decay n), which tends to a limit
        terms[1 : len(heights)] = (tail_sums(heights) * weights)[1:]
        renew(0, _LEVELS, terms, heights * weights, 1.0, 1.0)
        self._terms = terms.tolist()
        self._error = EPSILON * _LEVELS + abs(self._terms[-1] - self._terms[-9]) * math.exp(-self._decay * _LEVELS)

    def _own_sf(self, x: float) -> float:
        services = min((x - self._shift) / self._service, 1e300)
        if services < 0:
            return self._load if services > -1e-12 else 1.0  # a point so near the atom is at it
        k = int(services) + 1
        mean, total = self._load * (1 - services % 1), 0.0
        chance = math.exp(-mean)
        for j in range(len(_ARRIVALS)):
            term = chance * self._terms[min(k - j, _LEVELS - 1)] * math.exp(-self._decay * (k - j)) if j < k else chance
            total, chance = total + term, chance * mean / (j + 1)
            if term < 1e-17 * total:
                break
        return total

    def _guess(self, tail: float) -> float:
        levels = (math.log(self._terms[-1]) - math.log(tail)) / self._decay
        return self._shift + self._service * max(levels, 0.1)

    def _atoms(self, limit: float) -> Floats:
        return np.array([self._shift] * (self._shift <= limit))

    def _sf(self, x: Floats) -> Floats:
        """`_own_sf`, in arrays."""
        services = np.minimum(x - self._shift, 1e200) / self._service
        whole, part = np.divmod(np.maximum(services, 0.0), 1)
        mean, terms, total = self._load * (1 - part), np.array([1.0, *self._terms[1:]]), np.zeros(len(x))
        chances = np.exp(-mean)
        for j in range(len(_ARRIVALS)):
            levels = np.maximum(whole + 1 - j, 0)
            total += (
                term := chances * terms[np.minimum(levels, _LEVELS - 1).astype(int)] * np.exp(-self._decay * levels)
            )
            if (term <= 1e-17 * total).all() and (total > 0).all():
                break
            chances *= mean / (j + 1)
        return np.where(services > -1e-12, total, 1.0)

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _estimate_error(self) -> float:
        """The load is rounded, and near 1 the law moves with it."""
        return self._error + EPSILON / (1 - self._load)

    def _least_tail(self) -> float:
        return 0.0


def _constant_decay(load: float) -> float:
    """The t > 0 with load (exp(t) - 1) = t, by Newton's method on log((exp(t) - 1) / t), which is convex."""
    t = (target := -math.log(load)) * 2
    for _ in range(8):
        if t < 0.05:  # where the closed forms cancel
            value, slope = t / 2 + t**2 / 24 - t**4 / 2880 + t**6 / 181440, 0.5 + t / 12
        else:
            value, slope = math.log(math.expm1(t) / t), 1 / -math.expm1(-t) - 1 / t
        t -= (value - target) / slope
    return t
