"""Laws on 0, 1, 2, ...: batch sizes, arrivals in a slot, slots in a service."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq._late import special
from fastq._value import Checked, Law, lazy, remembered
from fastq.errors import AccuracyError, ParameterError, TooLargeError
from fastq.laws.count_tails import PowerTail, power_tail, summed_moment
from fastq.laws.from_scipy import family_of, has_closed_moments, scipy_law, shapes_of
from fastq.numerics.arrays import tail_sums, totals_at
from fastq.numerics.moments import powers, raw_from_factorial, raw_of_sum, weights_for
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.numerics.count_tables import ratio_table

LARGEST_COUNT = 2**53
LONGEST_TABLE = 2**24
CUT = 1e-32

_POWER_TAILS = {"zipf": (0, 0), "yulesimon": (0, 1), "betanbinom": (1, 1)}
"""scipy's families whose pmf falls as a power: the place of a shape, and what to add to it for the exponent."""


class CountLaw(Checked, ABC):
    """A count as models use it. Its tables are shared between callers: never write to one."""

    argument: Any = None
    """What the user wrote."""
    name = "The law"
    """The argument's name, for messages."""
    family = ""
    """"poisson" or "binomial" for those laws, ours or unshifted ones of scipy."""
    trials = 0
    """n of a binomial law."""

    mean: float
    var: float
    low: int
    high: float
    """The ends of the support; `high` may be infinite."""

    def as_argument(self) -> Any:
        return self.argument

    @abstractmethod
    def window(self, cut: float = CUT) -> tuple[int, Floats]:
        """The first value kept and the probabilities from there on. The tails left out have mass under `cut`."""

    @abstractmethod
    def moment(self, n: int) -> float:
        """E[X^n], which may be infinite."""

    @abstractmethod
    def log_pmf(self, values: Ints) -> Floats:
        """Right where the probabilities themselves underflow."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Ints: ...

    @property
    def has_power_tail(self) -> bool:
        """If so, some moments are infinite, and so is the pgf past 1."""
        return False

    def moment_from(self, first: int, n: int) -> float:
        """E[X^n; X >= first], of a law with a power tail."""
        raise NotImplementedError

    def lumped_table(self, end: int) -> Floats:
        """The probabilities from 0 on, with those of a power tail from `end` on moved to its mean."""
        mass = self.moment_from(end, 0)
        whole, part = divmod(self.moment_from(end, 1) / mass, 1)
        self._require_length(whole)
        table = np.zeros(int(whole) + 2)
        table[:end], table[-2:] = np.exp(self.log_pmf(np.arange(end))), (mass * (1 - part), mass * part)
        return table

    def matched_table(self, end: int, n: int, spacing: int) -> Floats:
        """As `lumped_table`, but with weights of either sign, `spacing` apart, that keep the moments up to order n."""
        places = end + spacing * np.arange(n + 1)
        table = np.zeros(places[-1] + 1)
        table[:end] = np.exp(self.log_pmf(np.arange(end)))
        table[places] = weights_for(places, [self.moment_from(end, k) for k in range(n + 1)])
        return table

    @lazy
    def chance_above_zero(self) -> float:
        """P(X > 0), which needs a table only where it is small."""
        if self.low > 0:
            return 1.0
        if (empty := float(self.log_pmf(np.zeros(1, np.int64))[0])) < -0.1 or isinstance(self, PanjerCount):
            return -math.expm1(empty)
        if self.has_power_tail:
            return self.moment_from(1, 0)
        values, probabilities = self.atoms(CUT * min(self.mean, 1.0) or CUT)
        return math.fsum(probabilities[values > 0].tolist())

    def atoms(self, cut: float = CUT) -> tuple[Ints, Floats]:
        """The values of positive probability, rising, and their probabilities."""
        first, probabilities = self.window() if cut == CUT else self.window(cut)  # one table, however it is asked for
        kept = probabilities.nonzero()[0]
        return kept + first, probabilities[kept]

    def table(self, cut: float = CUT) -> Floats:
        """The probabilities from 0 on."""
        first, probabilities = self.window(cut)
        self._require_length(first + len(probabilities))
        return np.concatenate([np.zeros(first), probabilities]) if first else probabilities

    def pgf(self, z: Any) -> Any:
        """E[z^X] for |z| <= 1, real or complex."""
        values, probabilities = self.atoms()
        return np.power.outer(z, values) @ probabilities

    def _require_length(self, length: float) -> None:
        if length > LONGEST_TABLE:
            raise TooLargeError(
                f"{self.name} = {self!r} needs a table of more than {LONGEST_TABLE:,} probabilities, the limit. "
                "Count in larger units, or give a law with a shorter tail."
            )


class FiniteCount(CountLaw):
    """Distinct rising values with positive probabilities."""

    def __init__(self, values: Ints, probabilities: Floats) -> None:
        self.values, self.probabilities = values, probabilities
        self.low, self.high = int(values[0]), int(values[-1])
        self.mean = math.fsum((values * probabilities).tolist())

    @lazy
    def var(self) -> float:  # type: ignore[override]
        return float((self.values - self.mean) ** 2 @ self.probabilities)

    @classmethod
    def constant(cls, value: int) -> "FiniteCount":
        return cls(np.array([value]), np.array([1.0]))

    def window(self, cut: float = CUT) -> tuple[int, Floats]:
        return self.low, self._dense

    @lazy
    def _dense(self) -> Floats:
        self._require_length(self.high - self.low + 1)
        return totals_at(self.values - self.low, self.probabilities)

    def atoms(self, cut: float = CUT) -> tuple[Ints, Floats]:
        return self.values, self.probabilities

    def moment(self, n: int) -> float:
        return float(self.values.astype(float) ** n @ self.probabilities)

    def log_pmf(self, values: Ints) -> Floats:
        places = np.searchsorted(self.values, values).clip(max=len(self.values) - 1)
        return np.where(self.values[places] == values, np.log(self.probabilities[places]), -np.inf)

    def sample(self, rng: np.random.Generator, size: int) -> Ints:
        return rng.choice(self.values, size, p=self.probabilities)


class PanjerCount(CountLaw):
    """`low` plus a count of mean `excess` whose k-th factorial moment is the product of excess (1 + j spread), j < k.

    `spread` is 0 for the Poisson law, -1/n for the binomial and 1/n for the negative binomial.
    """

    def __init__(self, excess: float, order: float, low: int = 0, failure: float = 1.0) -> None:
        """`order` is 1 / spread, or 0 for the Poisson law. `failure` is a binomial's 1 - p, to full accuracy."""
        self.excess, self.order, self.low = excess, order, low
        self.spread = 1 / order if order else 0.0
        self.dispersion = failure if order < 0 else 1 + excess * self.spread
        self.mean, self.var = low + excess, excess * self.dispersion
        self.high = low - int(order) if order < 0 else math.inf

    @remembered
    def window(self, cut: float = CUT) -> tuple[int, Floats]:
        self._require_length(math.sqrt(self.var) * 20 - math.log(max(cut, 1e-300)) * self.excess * self.spread)
        factor, start, slope = self._ratio
        mode = max(0, min(int(self.excess - self.excess * self.spread), self.high - self.low))
        first = np.empty(1)
        table = ratio_table(factor, start, slope, int(mode), float(cut), first)
        return self.low + int(first[0]), table

    @property
    def _ratio(self) -> tuple[float, float, float]:
        if not self.order:
            return float(self.excess), 1.0, 0.0
        start = float(abs(self.order))
        return self.excess / start / self.dispersion, start, math.copysign(1.0, self.order)

    def moment(self, n: int) -> float:
        factorial = [1.0]
        for j in range(n):
            factorial.append(factorial[-1] * self.excess * max(0.0, 1 + j * self.spread))
        raw = [raw_from_factorial(factorial[: k + 1]) for k in range(n + 1)]
        return raw_of_sum(raw, powers(self.low, n))[n]

    def log_pmf(self, values: Ints) -> Floats:
        gammaln = special.gammaln
        factor, start, slope = self._ratio
        inside = (values >= self.low) & (values <= self.high)
        k = np.where(inside, values - self.low, 0)
        logs = k * math.log(factor)
        if slope == 0:
            logs += -self.excess - gammaln(k + 1)
        else:
            near_one = abs(step := self.excess * self.spread) < 0.5
            logs += -self.order * (math.log1p(step) if near_one else math.log(self.dispersion))
            if slope > 0:
                logs += gammaln(start + k) - gammaln(k + 1) - gammaln(start)
            else:
                logs += gammaln(start + 1) - gammaln(start + 1 - k) - gammaln(k + 1)
        return np.where(inside, logs, -np.inf)

    def pgf(self, z: Any) -> Any:
        z = np.asarray(z)
        logarithm = self.log_excess_pgf(z - 1)
        power = np.exp(logarithm.real) * np.exp(1j * logarithm.imag)  # so that a logarithm of -inf gives 0
        return z**self.low * (power if np.iscomplexobj(z) else power.real)

    def log_excess_pgf(self, shift: Any) -> Any:
        """log E[(1 + shift)^(X - low)], as complex numbers, where that `converges`."""
        moved = self.excess * shift + 0j
        if not self.order:
            return moved
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = special.log1p(-moved / self.order)  # numpy's loses digits on complex arguments
        return -self.order * logarithm.real - 1j * self.order * logarithm.imag

    def log_mgf(self, t: Any) -> Any:
        """log E[exp(t X)], likewise."""
        return self.low * t + self.log_excess_pgf(np.expm1(t))

    def converges(self, shift: float) -> bool:
        """Whether the pgf is finite at 1 + shift."""
        return self.excess * shift * self.spread < 1

    def sample(self, rng: np.random.Generator, size: int) -> Ints:
        if self.order < 0:
            return self.low + rng.binomial(-int(self.order), -self.excess / self.order, size)
        if self.order > 0:
            return self.low + rng.negative_binomial(self.order, 1 / self.dispersion, size)
        return self.low + rng.poisson(self.excess, size)


class ScipyCount(CountLaw):
    """Any other discrete distribution of scipy."""

    def __init__(self, law: Any) -> None:
        self.law = law
        low, high = law.support()
        self.low, self.high = int(low), float(high)
        if has_closed_moments(law):
            with np.errstate(all="ignore"):
                self.mean, self.var = (float(x) if x >= 0 else math.inf for x in (law.mean(), law.var()))
        else:
            self.mean, second = self._summed(1), self._summed(2)
            self.var = max(second - self.mean**2, 0.0) if second < math.inf else math.inf

    @lazy
    def _tail(self) -> PowerTail | None:
        if self.high < math.inf:
            return None
        place, extra = _POWER_TAILS.get(family_of(self.law), (None, 0))
        return power_tail(self.log_pmf, self.low, None if place is None else shapes_of(self.law)[place] + extra)

    @property
    def has_power_tail(self) -> bool:
        return self._tail is not None

    @remembered
    def moment_from(self, first: int, n: int) -> float:
        assert self._tail is not None
        stop = max(first, self._tail.start)
        return (summed_moment(self.log_pmf, n, first, stop, stop) or 0.0) + self._tail.moment(n, stop)

    @remembered
    def window(self, cut: float = CUT) -> tuple[int, Floats]:
        # scipy's generic sf is 1 - cdf, which hits 0 long before the tail is under the cut. So read the pmf.
        length = 64
        while True:
            self._require_length(length if math.isfinite(self.var) else math.inf)
            table = self.law.pmf(self.low + np.arange(length))
            if self.low + length > self.high or (table[length // 2 :].sum() <= cut and table.sum() > 1 - 1e-9):
                break
            if length >= 2**12 and self.law.pmf(self.low + LONGEST_TABLE // 2) * LONGEST_TABLE / 64 > cut:
                length = LONGEST_TABLE
            length *= 2
        kept = np.flatnonzero((np.cumsum(table) > cut) & (tail_sums(table) > cut))
        table = table[kept[0] : kept[-1] + 1]
        return self.low + int(kept[0]), table / check.total_of_one(self.name, table)

    def moment(self, n: int) -> float:
        if n <= 2:
            return (1.0, self.mean, self.var + self.mean**2)[n]
        return self._summed(n)

    @remembered
    def _summed(self, n: int) -> float:
        if self.has_power_tail:
            return self.moment_from(self.low, n)
        if (total := summed_moment(self.log_pmf, n, self.low, self.high + 1, LONGEST_TABLE)) is None:
            raise AccuracyError(f"Moment {n} of {self.name} rests on values over the limit of {LONGEST_TABLE:,}.")
        return total

    def log_pmf(self, values: Ints) -> Floats:
        with np.errstate(divide="ignore"):
            return self.law.logpmf(values)

    def sample(self, rng: np.random.Generator, size: int) -> Ints:
        return np.asarray(self.law.rvs(size=size, random_state=rng), dtype=np.int64)


def poisson(mean: float) -> CountLaw:
    law = PanjerCount(mean, 0) if mean else FiniteCount.constant(0)
    law.family = "poisson"
    return law


def binomial(n: int, p: float) -> CountLaw:
    law = PanjerCount(n * p, -n, failure=1 - p) if 0 < n * p < n else FiniteCount.constant(round(n * p))
    law.family, law.trials = "binomial", n
    return law


def negative_binomial(n: float, failures: float, low: int) -> CountLaw:
    """`low` plus the failures, of mean `failures`, before the n-th success."""
    return PanjerCount(failures, n, low) if failures else FiniteCount.constant(low)


def as_count(name: str, value: Any) -> CountLaw:
    """Check anything that may stand for a count."""
    if isinstance(value, CountLaw):
        return value
    law: CountLaw
    value = check.as_mapping(name, value)
    if isinstance(value, numbers.Real):
        value = check.integer(name, value, 0, LARGEST_COUNT)
        law = FiniteCount.constant(value)
    elif isinstance(value, Mapping):
        value = {
            check.integer(f"A value of {name}", key, 0, LARGEST_COUNT): check.number(f"{name}[{key}]", chance, 0)
            for key, chance in value.items()
        }
        law = _from_chances(name, value)
    elif isinstance(value, Law) and hasattr(value, "_count"):
        law = value._count(name)
    elif (found := scipy_law(name, value)) and found[1]:
        law = _from_scipy(name, found[0])
    else:
        raise ParameterError(
            f"{name} must be a count: a whole number, {{value: probability}}, a law such as Poisson(mean) or "
            f"Geometric(mean), or a discrete scipy.stats distribution. It is {check.shown(value)}."
        )
    law.argument, law.name = value, name
    return law


def _from_chances(name: str, chances: dict[int, float]) -> FiniteCount:
    total = check.total_of_one(name, list(chances.values()))
    values = sorted(value for value, chance in chances.items() if chance)
    return FiniteCount(np.array(values), np.array([chances[value] / total for value in values]))


def _from_scipy(name: str, law: Any) -> CountLaw:
    low = check.integer(f"The least value of {name}", law.support()[0])
    family = family_of(law)
    if hasattr(getattr(law, "dist", None), "xk"):
        values = [check.integer(f"A value of {name}", value - law.dist.xk[0] + low) for value in law.dist.xk]
        return _from_chances(name, dict(zip(values, law.dist.pk.tolist())))
    if family == "poisson" and low == 0:
        return poisson(*shapes_of(law))
    if family in ("binom", "bernoulli") and low == 0:
        n, p = [1.0, *shapes_of(law)][-2:]
        return binomial(int(n), p)
    if family in ("geom", "nbinom") and (shapes := [1.0, *shapes_of(law)][-2:])[0] >= 1:
        n, p = shapes
        return negative_binomial(n, n * (1 - p) / p, low)
    return ScipyCount(law)
