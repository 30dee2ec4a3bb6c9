"""The time until a Markov chain is absorbed: a Poisson mixture of positive terms, so it has no spikes."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from fastq._value import lazy
from fastq.distributions.base import ContinuousDistribution
from fastq.distributions.closed_form import exponential
from fastq.distributions.inverted import InvertedDistribution
from fastq.numerics.moments import raw_from_cumulants
from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.numerics.uniformization import Jumps, Route, close_ticks, poisson_mixture, run_ticks

MOST_TICKS = 2**18
_SLICE_WORK = 2**26

_DENSITY, _BELOW, _ABOVE = range(3)


class _Ticks(NamedTuple):
    table: Floats
    reach: float
    """The mean number of ticks up to which the table serves. Past it, the two slowest rates are all that is left."""
    at_reach: Floats
    error: float


class AbsorptionTime(InvertedDistribution):
    """A subclass gives the chains, `_lst` and `_moment`. If they are too stiff to tick, the transform is inverted."""

    @abstractmethod
    def _chains(self) -> tuple[Route, Floats]:
        """The route, and the exit rates of its last chain."""

    _chain_error = 0.0

    @lazy
    def _route(self) -> tuple[Route, Floats]:
        return self._chains()

    @lazy
    def _ticks(self) -> _Ticks | None:
        route, exits = self._route
        first, last = np.zeros(route.first_exits.shape), exits / route.rate
        work = len(route.weights) + sum(
            values.size * 4 + len(fill.rates) * values.shape[1] + len(ahead.rates) * values.shape[0]
            for values, fill, ahead in (
                (first, route.first_fill, route.first_ahead),
                (last, route.last_fill, route.last_ahead),
            )
        )
        chances, progress, end = np.zeros(1), np.zeros(4), 0
        while not end:
            done = len(chances) - 1
            if done > MOST_TICKS:
                return None
            chances = np.append(chances, np.empty(max(min(_SLICE_WORK // work, 4 * done + 512), 1)))
            end = run_ticks(route, first, last, chances, done, progress)
        reach = end + 11 * math.sqrt(end) + 60
        table = np.empty((3, int(reach + 11 * math.sqrt(reach) + 60)))
        close_ticks(chances[: end + 1], route.fast, route.slow, table)
        at_reach = np.array([poisson_mixture(row, np.array([reach]))[0] for row in table])
        return _Ticks(table, reach, at_reach, 2 * progress[2] + 1e-16 * table.shape[1])

    def _mixed(self, ticks: _Ticks, x: Floats, row: int) -> Floats:
        route = self._route[0]
        with np.errstate(over="ignore"):
            means = np.minimum(route.rate * x, 1e300)
        values = poisson_mixture(ticks.table[row], np.minimum(means, ticks.reach))
        if (beyond := means > ticks.reach).any():
            (density, below, above), fast, slow = ticks.at_reach, route.fast, route.slow
            wait = means[beyond] - ticks.reach
            between = -np.expm1((slow - fast) * wait) / (fast - slow) if fast > slow else wait
            second = max(fast * above - density, 0.0) * np.exp(-slow * wait) * between
            if row == _DENSITY:
                values[beyond] = density * np.exp(-fast * wait) + slow * second
            else:
                left = above * np.exp(-fast * wait) + second
                values[beyond] = left if row == _ABOVE else np.where(left < 0.5, 1 - left, below + (above - left))
        return values

    def _pdf(self, x: Floats) -> Floats:
        return self._route[0].rate * self._mixed(self._ticks, x, _DENSITY) if self._ticks else super()._pdf(x)

    def _cdf(self, x: Floats) -> Floats:
        return self._mixed(self._ticks, x, _BELOW) if self._ticks else super()._cdf(x)

    def _sf(self, x: Floats) -> Floats:
        return self._mixed(self._ticks, x, _ABOVE) if self._ticks else super()._sf(x)

    def _earliest(self) -> float:
        return 1e-11 / self._route[0].rate

    def _estimate_error(self) -> float:
        return self._chain_error + (self._ticks.error if self._ticks else super()._estimate_error())

    def _least_tail(self) -> float:
        return 0.0 if self._ticks else super()._least_tail()

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw the number of ticks, and then their time."""
        if not self._ticks:
            return super()._draw(rng, size)
        route, (density, _, above) = self._route[0], self._ticks.table
        counts = np.searchsorted(-above, -(1 - rng.random(size))).clip(min=1).astype(float)
        if (beyond := counts == len(above)).any():
            # Past the table the task is in its last stage, at the fast rate, or still has the slow one before that.
            waits = rng.random(size) * route.fast * above[-1] > density[-1]
            stages = [_geometric(rng, route.fast, size), waits * _geometric(rng, route.slow, size)]
            counts += beyond * (sum(stages) - 1)
        return rng.gamma(counts) / route.rate


def _geometric(rng: np.random.Generator, chance: float, size: int) -> Floats:
    return 1 + np.floor(rng.standard_exponential(size) / (-math.log1p(-chance) if chance < 1 else math.inf))


def jumps(sources: Ints, targets: Ints, rates: Floats, out: Floats) -> Jumps:
    """Those of positive rate that go somewhere, sorted by source."""
    kept = np.flatnonzero((rates > 0) & (sources != targets))
    kept = kept[np.argsort(sources[kept], kind="stable")]
    return Jumps(sources[kept], targets[kept], rates[kept], out)


NO_JUMPS = Jumps(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.zeros(1))
"""A chain of one state."""


def one_chain(fill: Jumps, ahead: Jumps, start: Floats, decay: float) -> Route:
    """`start[fill, ahead]` is the initial law, and `decay` the slowest rate."""
    states, rate = np.flatnonzero(start), float(fill.out.max() + ahead.out.max())
    weights = start.ravel()[states]
    return Route(
        NO_JUMPS, NO_JUMPS, np.empty((0, 0)), fill, ahead, states, states, weights, rate, 1.0, min(decay / rate, 1.0)
    )


class ExponentialSum(AbsorptionTime):
    """The sum of independent exponential times, whose means may be equal."""

    def __init__(self, means: Floats) -> None:
        self._means = np.sort(means)[::-1]

    def _chains(self) -> tuple[Route, Floats]:
        rates, stages = 1 / self._means, np.arange(len(self._means))
        exits, start = np.zeros((2, 1, len(rates)))
        exits[0, 0], start[0, -1] = rates[0], 1.0
        route = one_chain(NO_JUMPS, jumps(stages[1:], stages[:-1], rates[1:], rates), start, rates[0])
        return route._replace(fast=min(rates[1] / route.rate, 1.0)), exits

    def _cumulant(self, n: int) -> float:
        return math.factorial(n - 1) * float((self._means**n).sum())

    def _moment(self, n: int) -> float:
        return raw_from_cumulants([0.0, *map(self._cumulant, range(1, n + 1))])[n]

    def _var(self) -> float:
        return self._cumulant(2)

    def _lst(self, s: Complexes) -> Complexes:
        return np.exp(-np.log(1 + np.outer(s, self._means)).sum(axis=1))

    def _abscissa(self) -> float:
        return 1 / self._means[0]


def exponential_sum(means: Floats) -> ContinuousDistribution:
    means = means[means > 0]
    return ExponentialSum(means) if len(means) > 1 else exponential(float(means.sum()))
