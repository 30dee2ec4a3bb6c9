"""The shot noise that the number in system over the mean batch size becomes as batches grow (Daw and Pender, 2018).

    X = sum over batches of W q(age),

where q(u) = P(S > u), and W is the limit of a batch's size over its mean: 1, or exponential for geometric batches.
"""

import math
from typing import Any, NoReturn

import numpy as np

from fastq._late import special
from fastq._value import lazy
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.atomic import point_mass
from fastq.distributions.closed_form import GammaDistribution
from fastq.distributions.inverted import InvertedDistribution
from fastq.distributions.tabulated import ROUNDING
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import DurationLaw, as_count
from fastq.laws.counts import PanjerCount
from fastq.laws.durations import AtomDuration
from fastq.models.infinite_server.dickman import LARGEST_DELAYED, DelayedDickman, inverted_dickman, log_first_mass
from fastq.models.infinite_server.lattice import REACH, Piles, shared
from fastq.models.infinite_server.length import QueueLength
from fastq.models.infinite_server.saddlepoint import SaddlepointInverse
from fastq.models.infinite_server.survival_integrals import SurvivalIntegrals
from fastq.numerics.compound_poisson import BULK, CompoundPoisson
from fastq.numerics.moments import raw_from_cumulants
from fastq_kernels.arrays import Complexes, Floats

_FINEST_LATTICE = 14
_LONGEST_MIXTURE = 4000
_FASTEST_WAVE = 1e5


def batch_limit(ages: SurvivalIntegrals, geometric: bool) -> ContinuousDistribution:
    if not ages.integral(1):
        return point_mass(0.0)
    if ages.rate.constant is None:
        return MomentsOnly(ages, geometric, "a varying rate")
    if geometric:
        if ages.theta is None:
            return MomentsOnly(ages, True, "geometric batches whose service is not exponential")
        if ages.t > 700 * ages.service.mean * max(1, 0.1 / ages.theta):
            return GammaDistribution(ages.theta, 1.0)
        return _geometric_in_transit(ages, ages.theta)
    if ages.theta is not None and ages.t * min(ages.theta, 1.0) > 45 * ages.service.mean:
        return Dickman(ages, ages.theta)
    if ages.service.low >= min(ages.t, ages.service.high):
        return Whole(ages, False)
    if _has_flat_part(ages.service, ages.t):
        return MomentsOnly(ages, False, "service whose cdf has flat parts")
    return OnLattice(ages, False)


def _has_flat_part(service: DurationLaw, t: float) -> bool:
    reached = 0.0
    for low, high in sorted((part.low, part.high) for _, part in service.parts if not isinstance(part, AtomDuration)):
        if low <= reached:
            reached = max(reached, high)
    return reached < min(t, service.high)


class ShotNoise(ContinuousDistribution):
    """Moments and transform, which are known for every rate and service."""

    def __init__(self, ages: SurvivalIntegrals, geometric: bool) -> None:
        self._ages, self._geometric = ages, geometric

    @property
    def _empty(self) -> float:
        """The atom at 0, for a constant rate."""
        return math.exp(-self._ages.rate.long_run * min(self._ages.t, self._ages.service.high))

    def _atoms(self, limit: float) -> Floats:
        return np.zeros(1 if self._empty else 0)

    def _cumulant(self, n: int) -> float:
        return self._ages.integral(n) * (math.factorial(n) if self._geometric else 1)

    def _var(self) -> float:
        return self._cumulant(2)

    def _moment(self, n: int) -> float:
        return raw_from_cumulants([0.0, *map(self._cumulant, range(1, n + 1))])[n]

    def _abscissa(self) -> float:
        return 1 / float(self._ages.rule()[1].max()) if self._geometric else math.inf

    def _mgf(self, t: Floats) -> Floats:
        return np.exp([self._log_lst(-point).real if point < self._abscissa() else math.inf for point in t])

    def _lst(self, s: Complexes) -> Complexes:
        return np.exp([self._log_lst(point if point.imag else point.real) for point in s], dtype=complex)

    def _log_lst(self, s: Any) -> complex:
        wave = 0.0 if self._geometric else abs(s.imag)
        if wave > _FASTEST_WAVE:
            raise TooLargeError(f"The imaginary part of s is limited to {_FASTEST_WAVE:g} for this law.")
        weights, stays, _ = self._ages.rule(abs(s), 4.0 ** math.ceil(math.log2(1 + wave)))
        return complex((weights * (-s * stays / (1 + s * stays) if self._geometric else np.expm1(-s * stays))).sum())


class MomentsOnly(ShotNoise):
    def __init__(self, ages: SurvivalIntegrals, geometric: bool, case: str) -> None:
        super().__init__(ages, geometric)
        self._case = case

    def _refuse(self, x: Any = None) -> NoReturn:
        raise AccuracyError(
            f"With {self._case}, the batch limit has its moments, mgf and lst, but no cdf that can be trusted. "
            "Take number_in_system() with a large batch, and divide by the mean batch size."
        )

    _cdf = _sf = _pdf = _estimate_error = _refuse


class Whole(ShotNoise):
    """Every batch is still whole or else gone, so the limit counts batches."""

    @lazy
    def _count(self) -> CountDistribution:
        return QueueLength(self._ages, as_count("batch", 1), 0)

    def _cdf(self, x: Floats) -> Floats:
        return self._count.cdf(x)

    def _sf(self, x: Floats) -> Floats:
        return self._count.sf(x)

    def _pdf(self, x: Floats) -> Floats:
        return np.zeros(len(x))

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return self._count._quantile(levels, upper)

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.poisson(self.mean(), size).astype(float)

    def _atoms(self, limit: float) -> Floats:
        return np.arange(self._count.ppf(1e-20), min(limit, self._count.isf(1e-20)) + 1)

    def _estimate_error(self) -> float:
        return self._count.error


class Dickman(ShotNoise):
    def __init__(self, ages: SurvivalIntegrals, theta: float) -> None:
        super().__init__(ages, False)
        self._theta, self._log_first = theta, log_first_mass(theta)

    @lazy
    def _past_one(self) -> DelayedDickman | SaddlepointInverse:
        return DelayedDickman(self._theta) if self._theta <= LARGEST_DELAYED else inverted_dickman(self._theta)

    def _log_early(self, x: Floats, power: float) -> Floats:
        return self._log_first + special.xlogy(power, np.minimum(x, 1.0))

    def _tail(self, x: Floats, upper: bool) -> Floats:
        early = self._log_early(x, self._theta)
        values = -np.expm1(early) if upper else np.exp(early)
        if (x > 1).any():
            values[x > 1] = self._past_one.tail(x[x > 1], upper)
        return values

    def _cdf(self, x: Floats) -> Floats:
        return self._tail(x, False)

    def _sf(self, x: Floats) -> Floats:
        return self._tail(x, True)

    def _pdf(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = self._theta * np.exp(self._log_early(x, self._theta - 1))
        if (x > 1).any():
            values[x > 1] = self._past_one.density(x[x > 1])
        return values

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        logs = ((np.log1p(-levels) if upper else np.log(levels)) - self._log_first) / self._theta
        values = np.exp(np.minimum(logs, 0.0))
        if (logs > 0).any():
            values[logs > 0] = super()._quantile(levels[logs > 0], upper)
        return values

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        """V1 + V1 V2 + ... with V = U^(1/theta). That takes about 39 theta draws, so a large theta inverts the cdf."""
        if self._theta > 4:
            return super()._draw(rng, size)
        total, product = np.zeros(size), np.ones(size)
        while (product > 1e-17 * total).any():
            product *= np.exp(rng.standard_exponential(size) / -self._theta)
            total += product
        return total

    def _estimate_error(self) -> float:
        return self._past_one.error()


class OnLattice(ShotNoise):
    """Each batch's q is shared between its two neighbours on a fine lattice, which keeps the mean."""

    def _knots(self, nodes: Floats, cells: int) -> tuple[Floats, Floats, Floats]:
        """The points that lie halfway between those of the lattice, and the cdf and sf there."""
        rates = shared(nodes[1] * cells, nodes[0], cells)
        rates[0] = 0.0
        first, chances, _ = CompoundPoisson(np.trim_zeros(rates, "b")).table(BULK)
        x = np.maximum(first + np.arange(len(chances) + 1) - 0.5, 0.0) / cells
        cdf, sf = np.append(0.0, np.cumsum(chances)), np.append(np.cumsum(chances[::-1])[::-1], 0.0)
        if first == 0:
            cdf[0], sf[0] = self._empty, 1 - self._empty
        return x, np.where(cdf < 0.5, cdf, 1 - sf), np.where(cdf < 0.5, 1 - cdf, sf)

    @lazy
    def _lattice(self) -> tuple[Floats, int]:
        cells = 2 ** max(_FINEST_LATTICE - max(math.ceil(math.log2(self.std() / 4)), 0), 4)
        return self._ages.rule_through(np.arange(1, cells) / cells, order=5), cells

    @lazy
    def _fine(self) -> tuple[Floats, Floats, Floats]:
        return self._knots(*self._lattice)

    @lazy
    def _piles(self) -> Piles:
        return Piles(self._ages, self._lattice[1], self._empty)

    @property
    def _reach(self) -> float:
        """How far from a whole number the finer lattices take over. A law too wide for them has no piles."""
        return REACH / self._lattice[1] if self._lattice[1] >= 16 * REACH else -1.0

    def _refined(self, x: Floats, values: Floats, sign: int) -> Floats:
        """`sign` is 1 for the cdf, -1 for the sf and 0 for the pdf."""
        wholes = np.round(x)
        near = (np.abs(x - wholes) <= self._reach) & (x < self._fine[0][-1])
        for k in np.unique(wholes[near]).tolist():
            own = near & (wholes == k)
            if k:
                values[own] += (sign or 1) * self._piles.correction(int(k), x[own] - k, not sign)
            else:
                values[own] = (sign < 0) + (sign or 1) * self._piles.near_zero(x[own], not sign)
        return values

    def _cdf(self, x: Floats) -> Floats:
        return self._refined(x, np.interp(x, self._fine[0], self._fine[1]), 1)

    def _sf(self, x: Floats) -> Floats:
        return self._refined(x, np.interp(x, self._fine[0], self._fine[2]), -1)

    def _pdf(self, x: Floats) -> Floats:
        knots, cdf, sf = self._fine
        masses = np.where(cdf[1:] < 0.5, np.diff(cdf), -np.diff(sf))
        return self._refined(x, np.interp(x, (knots[1:] + knots[:-1]) / 2, masses / np.diff(knots), right=0.0), 0)

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        below = 1 - levels if upper else levels
        low = below < (self.cdf(self._reach) if self._reach > 0 else 0.0)
        values = np.empty(len(levels))
        values[low] = [self._piles.low_quantile(chance) if chance > self._empty else 0.0 for chance in below[low]]
        if not low.all():
            values[~low] = super()._quantile(levels[~low], upper)
        return values

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        levels = rng.random(size)
        draws = np.interp(levels, self._fine[1], self._fine[0])
        low = draws < self._reach
        draws[low] = self._quantile(levels[low], False)
        return draws

    def _least_tail(self) -> float:
        return 1e-12

    def _estimate_error(self) -> float:
        """What lattices half as fine change, and the most mass that one cell holds beyond its neighbour's."""
        (nodes, cells), (x, cdf, _) = self._lattice, self._fine
        coarse_x, coarse_cdf, _ = self._knots(nodes, cells // 2)
        own = np.abs(x - np.round(x)) > self._reach
        bends = np.abs(np.diff(np.diff(cdf) / np.diff(x)))[own[1:-1]] / cells
        change = np.abs(np.interp(x, coarse_x, coarse_cdf) - cdf)[own]
        error = 2 * float(change.max(initial=0.0)) + float(bends.max(initial=0.0)) + 1e-12
        if self._reach > 0:
            error += self._piles.error(sorted({0, 1, round(self.mean())}))
        if not error < 0.01:
            raise AccuracyError(f"The batch limit is only good to {error:.1e} here. Use number_in_system().")
        return error


def _geometric_in_transit(ages: SurvivalIntegrals, theta: float) -> ContinuousDistribution:
    """With a = q(t), the transform is ((1 + a s) / (1 + s))^theta."""
    elapsed = ages.t / ages.service.mean
    if 24 * math.sqrt(theta * -math.expm1(-elapsed)) + 80 < _LONGEST_MIXTURE * math.exp(-elapsed):
        return GammaMixture(ages, theta, elapsed)
    return (BellShapedGeometric if theta > LARGEST_DELAYED else InvertedGeometric)(ages, theta, elapsed)


class GeometricInTransit(ShotNoise):
    def __init__(self, ages: SurvivalIntegrals, theta: float, elapsed: float) -> None:
        super().__init__(ages, True)
        self._theta, self._stays, self._gone = theta, math.exp(-elapsed), -math.expm1(-elapsed)

    def _abscissa(self) -> float:
        return 1.0

    def _log_lst(self, s: Any) -> Any:
        return -self._theta * special.log1p(self._gone * s / (1 + self._stays * s))

    def _lst(self, s: Complexes) -> Complexes:
        return np.exp(self._log_lst(s))


class GammaMixture(GeometricInTransit):
    """A negative binomial number of exponentials of mean a."""

    @lazy
    def _stages(self) -> tuple[Floats, Floats]:
        counts, chances = PanjerCount(self._theta * self._gone / self._stays, self._theta).atoms()
        return counts[counts > 0].astype(float), chances[counts > 0]

    def _mixed(self, formula: Any, x: Floats) -> Floats:
        counts, chances = self._stages
        return np.array([(formula(counts, point) * chances).sum() for point in x / self._stays])

    def _cdf(self, x: Floats) -> Floats:
        return self._empty + self._mixed(special.gammainc, x)

    def _sf(self, x: Floats) -> Floats:
        return self._mixed(special.gammaincc, x)

    def _pdf(self, x: Floats) -> Floats:
        return self._mixed(lambda k, y: np.exp(special.xlogy(k - 1, y) - y - special.gammaln(k)), x) / self._stays

    def _estimate_error(self) -> float:
        return abs(self._empty + self._stages[1].sum() - 1) + 16 * ROUNDING * math.sqrt(1 + self.mean() / self._stays)


class InvertedGeometric(GeometricInTransit, InvertedDistribution):
    def _tail(self, x: Floats, upper: bool) -> Floats:
        values = super()._tail(x, upper)
        return np.minimum(values, 1 - self._empty) if upper else np.maximum(values, self._empty)

    def _pdf(self, x: Floats) -> Floats:
        t = np.clip(x, 1e-11 * max(self._stays, 1e-80), 1e3)
        return self._in_blocks(lambda s: self._lst(s) - self._empty, t, 1 / t)


class BellShapedGeometric(GeometricInTransit):
    @lazy
    def _inverse(self) -> SaddlepointInverse:
        return SaddlepointInverse(self._theta * self._gone, self._centred, self._spread, (25.0, 100.0))

    def _centred(self, s: Complexes) -> Complexes:
        return self._log_lst(-s) - self._theta * self._gone * s

    def _spread(self, s: float) -> float:
        stays = self._stays
        return math.sqrt(self._theta * self._gone * (1 + stays - 2 * stays * s)) / ((1 - s) * (1 - stays * s))

    def _cdf(self, x: Floats) -> Floats:
        return np.maximum(self._inverse.tail(x, False), self._empty)

    def _sf(self, x: Floats) -> Floats:
        return self._inverse.tail(x, True)

    def _pdf(self, x: Floats) -> Floats:
        return self._inverse.density(x)

    def _least_tail(self) -> float:
        return 1e-15

    def _estimate_error(self) -> float:
        return self._inverse.error()
