"""Laws of a time that is not negative."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq._late import special
from fastq._value import Checked, lazy
from fastq.errors import ParameterError
from fastq.laws.from_scipy import family_of, has_closed_moments, scipy_law, shapes_of
from fastq.laws.scipy_moments import ScipyMoments
from fastq.numerics.arrays import totals_at
from fastq.numerics.moments import powers, raw_of_sum
from fastq_kernels.arrays import Floats


class DurationLaw(Checked, ABC):
    """A duration as models use it: a mixture of `parts`, each of them atoms or a continuous law."""

    argument: Any = None
    """What the user wrote."""

    mean: float
    var: float
    low = 0.0
    high = math.inf
    """The ends of the support."""

    def as_argument(self) -> Any:
        return self.argument

    @property
    def parts(self) -> list[tuple[float, "DurationLaw"]]:
        """Weights and laws, none of them a mixture."""
        return [(1.0, self)]

    @property
    def has_power_tail(self) -> bool:
        """If so, some moments are infinite."""
        return False

    @property
    def has_heavy_tail(self) -> bool:
        """Whether the mgf is known to be infinite at every t > 0."""
        return self.has_power_tail

    @abstractmethod
    def moment(self, n: int) -> float:
        """E[X^n], which may be infinite."""

    @abstractmethod
    def cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def sf(self, x: Floats) -> Floats:
        """P(X > x), computed as a tail."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Floats: ...


class ContinuousDuration(DurationLaw):
    """A part that has a density."""

    @abstractmethod
    def pdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def ppf(self, p: Floats) -> Floats: ...

    @abstractmethod
    def isf(self, p: Floats) -> Floats: ...


class AtomDuration(DurationLaw):
    """Distinct rising values with positive probabilities: a constant, or samples."""

    def __init__(self, values: Floats, probabilities: Floats) -> None:
        self.values, self.probabilities = values, probabilities
        self.low, self.high = float(values[0]), float(values[-1])
        self.mean = math.fsum((values * probabilities).tolist())
        self.var = float((values - self.mean) ** 2 @ probabilities)

    def moment(self, n: int) -> float:
        return float(self.values**n @ self.probabilities)

    def cdf(self, x: Floats) -> Floats:
        below = np.cumsum(np.append(0.0, self.probabilities))
        return (below / below[-1])[np.searchsorted(self.values, x, "right")]

    def sf(self, x: Floats) -> Floats:
        above = np.cumsum(np.append(0.0, self.probabilities[::-1]))[::-1]
        return (above / above[0])[np.searchsorted(self.values, x, "right")]

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return np.full(size, self.low) if self.low == self.high else rng.choice(self.values, size, p=self.probabilities)


class GammaDuration(ContinuousDuration):
    """Exponential at shape 1, Erlang at whole shapes."""

    def __init__(self, shape: float, mean: float) -> None:
        self.shape, self.mean, self.scale = float(shape), mean, mean / shape
        self.var = mean * self.scale

    def moment(self, n: int) -> float:
        return math.prod((self.mean + k * self.scale for k in range(n)), start=1.0)

    def cdf(self, x: Floats) -> Floats:
        return special.gammainc(self.shape, np.maximum(x, 0) / self.scale)

    def sf(self, x: Floats) -> Floats:
        return special.gammaincc(self.shape, np.maximum(x, 0) / self.scale)

    def pdf(self, x: Floats) -> Floats:
        y = x / self.scale
        return np.exp(special.xlogy(self.shape - 1, y) - y - math.lgamma(self.shape)) / self.scale

    def ppf(self, p: Floats) -> Floats:
        return self.scale * special.gammaincinv(self.shape, p)

    def isf(self, p: Floats) -> Floats:
        return self.scale * special.gammainccinv(self.shape, p)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.gamma(self.shape, self.scale, size)


class UniformDuration(ContinuousDuration):
    def __init__(self, low: float, high: float) -> None:
        self.low, self.high, self.width = low, high, high - low
        self.mean, self.var = (low + high) / 2, self.width**2 / 12

    def moment(self, n: int) -> float:
        return sum(self.low**k * self.high ** (n - k) for k in range(n + 1)) / (n + 1)

    def cdf(self, x: Floats) -> Floats:
        return np.clip((x - self.low) / self.width, 0, 1)

    def sf(self, x: Floats) -> Floats:
        return np.clip((self.high - x) / self.width, 0, 1)

    def pdf(self, x: Floats) -> Floats:
        return ((x >= self.low) & (x < self.high)) / self.width

    def ppf(self, p: Floats) -> Floats:
        return self.low + self.width * p

    def isf(self, p: Floats) -> Floats:
        return self.high - self.width * p

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.uniform(self.low, self.high, size)


class LogNormalDuration(ContinuousDuration):
    """`mu` and `sigma` are the mean and standard deviation of the logarithm."""

    has_heavy_tail = True

    def __init__(self, mean: float, std: float) -> None:
        self.mean, self.var = mean, std * std
        self.sigma = math.sqrt(math.log1p((std / mean) ** 2))
        self.mu = math.log(mean) - self.sigma**2 / 2

    def moment(self, n: int) -> float:
        return math.prod((self.mean * (1 + self.var / self.mean**2) ** k for k in range(n)), start=1.0)

    def _score(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return (np.log(np.maximum(x, 0)) - self.mu) / self.sigma

    def cdf(self, x: Floats) -> Floats:
        return special.ndtr(self._score(x))

    def sf(self, x: Floats) -> Floats:
        return special.ndtr(-self._score(x))

    def pdf(self, x: Floats) -> Floats:
        return np.exp(-(self._score(x) ** 2) / 2) / (np.where(x > 0, x, 1.0) * self.sigma * math.sqrt(2 * math.pi))

    def ppf(self, p: Floats) -> Floats:
        return np.exp(self.mu + self.sigma * special.ndtri(p))

    def isf(self, p: Floats) -> Floats:
        return np.exp(self.mu - self.sigma * special.ndtri(p))

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.lognormal(self.mu, self.sigma, size)


class OpaqueDuration(ContinuousDuration):
    """A law of no family that the solvers know. Its density may jump at its ends."""


class ScipyDuration(OpaqueDuration):
    """Any other continuous distribution of scipy."""

    def __init__(self, law: Any) -> None:
        self.law = law
        low, self.high = map(float, law.support())
        self.low = max(low, 0.0)
        self.mean = self._moments.about(0.0, 1)
        if self.mean < math.inf and has_closed_moments(law):
            with np.errstate(all="ignore"):
                closed = float(law.mean())
            if abs(closed - self.mean) < 1e-14 * self.mean:  # so that a round mean stays round
                self.mean = closed

    @lazy
    def _moments(self) -> ScipyMoments:
        return ScipyMoments(self.law, self.low, self.high)

    @lazy
    def var(self) -> float:  # type: ignore[override]
        second = self._moments.about(self.low, 2)
        return max(second - self._moments.about(self.low, 1) ** 2, 0.0) if second < math.inf else math.inf

    def moment(self, n: int) -> float:
        return (1.0, self.mean)[n] if n < 2 else self._moments.about(0.0, n)

    @lazy
    def has_power_tail(self) -> bool:  # type: ignore[override]
        """A lognormal's or a Weibull's tail keeps steepening, and a power's does not."""
        if self.high < math.inf:
            return False
        near, middle, far = np.log(self.law.isf([1e-8, 1e-10, 1e-12]))
        return not far - middle < 0.99 * (middle - near)

    def cdf(self, x: Floats) -> Floats:
        return self.law.cdf(x)

    def sf(self, x: Floats) -> Floats:
        return self.law.sf(x)

    def pdf(self, x: Floats) -> Floats:
        return self.law.pdf(x)

    def ppf(self, p: Floats) -> Floats:
        return self.law.ppf(p)

    def isf(self, p: Floats) -> Floats:
        return self.law.isf(p)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return np.maximum(self.law.rvs(size=size, random_state=rng), 0.0)


class MixedDuration(DurationLaw):
    def __init__(self, weights: Floats, laws: list[DurationLaw]) -> None:
        self._parts = [(float(w) * share, part) for w, law in zip(weights, laws) if w for share, part in law.parts]
        self.low = min(part.low for _, part in self._parts)
        self.high = max(part.high for _, part in self._parts)
        self.mean = math.fsum(weight * part.mean for weight, part in self._parts)
        spreads = (weight * (part.var + (part.mean - self.mean) ** 2) for weight, part in self._parts)
        self.var = sum(spreads) if math.isfinite(self.mean) else math.inf

    @property
    def parts(self) -> list[tuple[float, DurationLaw]]:
        return self._parts

    @property
    def has_power_tail(self) -> bool:
        return any(part.has_power_tail for _, part in self._parts)

    @property
    def has_heavy_tail(self) -> bool:
        return any(part.has_heavy_tail for _, part in self._parts)

    def moment(self, n: int) -> float:
        return sum(weight * part.moment(n) for weight, part in self._parts)

    def cdf(self, x: Floats) -> Floats:
        return np.minimum(1.0, sum(weight * part.cdf(x) for weight, part in self._parts))

    def sf(self, x: Floats) -> Floats:
        return np.minimum(1.0, sum(weight * part.sf(x) for weight, part in self._parts))

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        counts = rng.multinomial(size, [weight for weight, _ in self._parts])
        return rng.permutation(np.concatenate([part.sample(rng, n) for n, (_, part) in zip(counts, self._parts)]))


class MovedDuration(OpaqueDuration):
    """shift + scale X."""

    def __init__(self, law: ContinuousDuration, shift: float, scale: float) -> None:
        self.law, self.shift, self.scale = law, shift, scale
        self.mean, self.low, self.high = (shift + scale * each for each in (law.mean, law.low, law.high))
        self.var = scale * scale * law.var

    @property
    def has_power_tail(self) -> bool:
        return self.law.has_power_tail

    @property
    def has_heavy_tail(self) -> bool:
        return self.law.has_heavy_tail

    def moment(self, n: int) -> float:
        own = [self.law.moment(k) * self.scale**k for k in range(n + 1)]
        return raw_of_sum(own, powers(self.shift, n))[n]

    def cdf(self, x: Floats) -> Floats:
        return self.law.cdf((x - self.shift) / self.scale)

    def sf(self, x: Floats) -> Floats:
        return self.law.sf((x - self.shift) / self.scale)

    def pdf(self, x: Floats) -> Floats:
        return np.where(x < self.shift, 0.0, self.law.pdf(np.maximum(x - self.shift, 0.0) / self.scale) / self.scale)

    def ppf(self, p: Floats) -> Floats:
        return self.shift + self.scale * self.law.ppf(p)

    def isf(self, p: Floats) -> Floats:
        return self.shift + self.scale * self.law.isf(p)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return self.shift + self.scale * self.law.sample(rng, size)


def affine(law: DurationLaw, shift: float, scale: float) -> DurationLaw:
    """shift + scale X, for a positive scale. It stays in its family if it can, which keeps its exact methods."""
    if isinstance(law, MixedDuration):
        weights, parts = zip(*law.parts)
        return MixedDuration(np.array(weights), [affine(part, shift, scale) for part in parts])
    if isinstance(law, AtomDuration):
        values, owners = np.unique(shift + scale * law.values, return_inverse=True)
        return AtomDuration(values, totals_at(owners, law.probabilities))
    if isinstance(law, UniformDuration):
        return UniformDuration(shift + scale * law.low, shift + scale * law.high)
    if isinstance(law, MovedDuration):
        return MovedDuration(law.law, shift + scale * law.shift, scale * law.scale)
    if isinstance(law, GammaDuration) and not shift:
        return GammaDuration(law.shape, scale * law.mean)
    if isinstance(law, LogNormalDuration) and not shift:
        return LogNormalDuration(scale * law.mean, scale * math.sqrt(law.var))
    assert isinstance(law, ContinuousDuration)
    return MovedDuration(law, shift, scale)


def constant(value: float) -> AtomDuration:
    return AtomDuration(np.array([value]), np.ones(1))


def as_duration(name: str, value: Any) -> DurationLaw:
    """Check anything that may stand for a duration."""
    if isinstance(value, DurationLaw):
        return value
    law: DurationLaw
    if hasattr(value, "_duration"):
        law = value._duration()
    elif isinstance(value, numbers.Real):
        value = check.number(name, value, 0)
        law = constant(value)
    elif isinstance(value, Mapping):
        value = {
            check.number(f"A value of {name}", key, 0): check.number(f"{name}[{key}]", chance, 0)
            for key, chance in value.items()
        }
        law = _from_chances(name, value)
    elif (found := scipy_law(name, value)) and not found[1]:
        law = _from_scipy(found[0])
    else:
        raise ParameterError(
            f"{name} must be a duration: a number, {{value: probability}}, a law such as Exponential(mean), "
            f"Erlang(k, mean) or Empirical(samples), or a continuous scipy.stats distribution. It is "
            f"{check.shown(value)}."
        )
    law.argument = value
    return law


def _from_chances(name: str, chances: dict[float, float]) -> AtomDuration:
    values = sorted(value for value, chance in chances.items() if chance)
    label = f"The probabilities of {name}, which is {{value: probability}},"
    return AtomDuration(np.array(values), check.probabilities(label, [chances[value] for value in values] or [0.0]))


def _from_scipy(law: Any) -> DurationLaw:
    """Families with closed forms here are faster and more accurate than through scipy's generic methods."""
    family, (low, high) = family_of(law), law.support()
    if family in ("expon", "gamma", "erlang") and low == 0:
        return GammaDuration([*shapes_of(law), 1.0][0], float(law.mean()))
    if family == "lognorm" and low == 0:
        return LogNormalDuration(float(law.mean()), float(law.std()))
    return UniformDuration(max(float(low), 0.0), float(high)) if family == "uniform" else ScipyDuration(law)


def is_exponential(service: DurationLaw) -> bool:
    return isinstance(service, GammaDuration) and service.shape == 1
