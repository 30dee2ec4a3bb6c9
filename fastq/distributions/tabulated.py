"""Counts held as a table, with a geometric tail so that memory does not grow with the load."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import lazy
from fastq.distributions.base import CentredMoments, CountDistribution
from fastq.distributions.far_tail import Edge
from fastq.errors import AccuracyError
from fastq.laws.cuts import refuse_too_rare
from fastq.numerics.moments import powers, raw_from_factorial, raw_of_sum
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics.tails import accumulate, masses, probabilities, quantile_places

ROUNDING = 4e-16
WORST_ERROR = 1e-6


def require_accuracy(error: float, worst: float = WORST_ERROR) -> None:
    if not error < worst:
        raise AccuracyError(f"The probabilities of this law are only good to {error:.1e}.")


class TabulatedCount(CentredMoments, CountDistribution):
    """P(X = first + step i) = head[i]. Beyond the head, mass `tail` falls by exp(-decay) at each step.

    `tail` defaults to the continuation of the head's last entry. With no `decay` the law ends with the head, unless
    `high` says that a negligible rest was cut off. The miss of the total from 1 is added to `error`, and a law
    whose error is not under `worst` is refused.
    """

    def __init__(
        self,
        head: Floats,
        *,
        decay: float = math.inf,
        tail: float | None = None,
        first: int = 0,
        step: int = 1,
        low: float | None = None,
        high: float | None = None,
        error: float = 0.0,
        worst: float = WORST_ERROR,
    ) -> None:
        self._head = head = np.maximum(head, 0.0)
        self._decay, self._first, self._step = float(decay), first, step
        if tail is None:
            tail = head[-1] * math.exp(-decay) / -math.expm1(-decay)
        self._tail = float(tail) if decay < math.inf else 0.0
        self._last = first + step * (len(head) - 1)
        self._low = first if low is None else low
        self._high = high if high is not None else self._last if decay == math.inf else math.inf
        self._error = error + abs(float(np.add.reduce(head)) + self._tail - 1) + ROUNDING
        require_accuracy(self._error, worst)
        self._sums = accumulate(head, self._tail)

    def _masses(self, x: Floats, upper: bool) -> Floats:
        places = np.floor((x - self._first) / self._step)
        values = masses(self._sums, self._tail, self._decay, np.maximum(places, 0.0), upper)
        return np.where(places < 0, float(upper), values)

    def _cdf(self, x: Floats) -> Floats:
        return self._masses(x, False)

    def _sf(self, x: Floats) -> Floats:
        return self._masses(x, True)

    def _pmf(self, k: Floats) -> Floats:
        return probabilities(self._head, self._tail, self._decay, float(self._first), float(self._step), k)

    def pmf(self, k: ArrayLike) -> Any:
        points = check.reals("k", k)  # the kernel takes any points, which spares the general method's passes
        return self._pmf(points.ravel()).reshape(points.shape)[()]

    def _log_sf(self, x: Floats) -> Floats:
        steps = np.floor((x - self._last) / self._step)
        if not self._tail:
            return super()._log_sf(x)
        return np.where(steps >= 0, math.log(self._tail) - self._decay * steps, -math.inf)

    def _log_density(self, x: Floats) -> Floats:
        on_lattice = (x - self._last) % self._step == 0
        return np.where(on_lattice, self._log_sf(x - self._step) + math.log(-math.expm1(-self._decay)), -math.inf)

    def _entropy(self) -> float:
        seen = self._head[self._head > 0]
        entropy = -float(seen @ np.log(seen))
        if self._tail:
            first = -math.expm1(-self._decay)
            entropy += self._tail * (self._decay * math.exp(-self._decay) / first - math.log(self._tail * first))
        return entropy

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        places = quantile_places(self._sums, self._tail, self._decay, levels, upper)
        return places if (self._first, self._step) == (0, 1) else self._first + self._step * places

    def _moment_about(self, centre: float, n: int) -> float:
        offsets = self._first - centre + self._step * np.arange(len(self._head), dtype=float)
        moment = float(offsets**n @ self._head)
        if self._tail:
            mean = math.exp(-self._decay) / -math.expm1(-self._decay)
            if n == 1:
                return moment + self._tail * (self._last + self._step - centre + mean * self._step)
            factorial = [math.factorial(k) * power for k, power in enumerate(powers(mean, n))]
            steps = [raw_from_factorial(factorial[: k + 1]) * float(self._step) ** k for k in range(n + 1)]
            moment += self._tail * raw_of_sum(steps, powers(self._last + self._step - centre, n))[n]
        return moment

    def _pgf(self, z: Complexes) -> Complexes:
        values = np.full(z.shape, self._head[0] * (self._first == 0), complex)
        values[z != 0] = self._exponential_sums(np.log(z[z != 0]))
        return values

    def _mgf(self, t: Floats) -> Floats:
        values = np.full(t.shape, math.inf)
        finite = t * self._step < self._decay
        values[finite] = self._exponential_sums(t[finite].astype(complex)).real
        return values

    def _exponential_sums(self, exponents: Complexes) -> Complexes:
        """E[exp(w X)] for each w."""
        places = np.flatnonzero(self._head)
        points, logs = self._first + self._step * places.astype(float), np.log(self._head[places])
        sums = np.empty(exponents.shape, complex)
        for i, w in enumerate(exponents):
            terms = np.exp(logs + (w if w.imag else w.real) * points)
            sums[i] = terms.sum()
            cut_off = [0] * (self._low < self._first) + [-1] * (self._high > self._last and not self._tail)
            if any(abs(terms[end]) > 1e-11 * np.abs(terms).sum() > 0 for end in cut_off if w.real * (end + 0.5) < 0):
                refuse_too_rare("This transform")
        if self._tail:
            start = np.exp(math.log(self._tail) + exponents * (self._last + self._step))
            sums += start * math.expm1(-self._decay) / np.expm1(exponents * self._step - self._decay)
        return sums


class DeferredCount(CountDistribution):
    """A count that is tabulated on first need. Override `_moment`, `_var`, `_pgf` or `_mgf` to do without it."""

    _is_summed = False

    @abstractmethod
    def _tabulate(self) -> CountDistribution: ...

    @lazy
    def _table(self) -> CountDistribution:
        return self._tabulate()

    def _estimate_error(self) -> float:
        return self._table.error

    def _cdf(self, x: Floats) -> Floats:
        return self._table.cdf(x)

    def _sf(self, x: Floats) -> Floats:
        return self._table.sf(x)

    def _pmf(self, k: Floats) -> Floats:
        return self._table.pmf(k)

    def pmf(self, k: ArrayLike) -> Any:
        return self._table.pmf(k)

    def _log_sf(self, x: Floats) -> Floats:
        return self._table._log_sf(x)

    def _log_density(self, x: Floats) -> Floats:
        return self._table._log_density(x)

    def _entropy(self) -> float:
        return self._table._entropy()

    def _find_edge(self) -> Edge | None:
        return super()._find_edge() if self._faintest else self._table._edge

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        return self._table._quantile(levels, upper)

    def _moment(self, n: int) -> float:
        return self._table._moment(n)

    def _pgf(self, z: Complexes) -> Complexes:
        return self._table._pgf(z)

    def _mgf(self, t: Floats) -> Floats:
        return self._table._mgf(t)


class CountWithMean(DeferredCount):
    """A count whose mean may be known without its table. The gap between the two routes to it counts as error."""

    _is_summed = True

    def __init__(
        self, tabulate: Callable[[], CountDistribution], mean: float | None = None, high: float = math.inf
    ) -> None:
        self._make_table, self._mean, self._high = tabulate, mean, high

    def _tabulate(self) -> CountDistribution:
        table = self._make_table()
        if self._mean:  # a gap in the mean is at least as large a share as one in the cdf
            table._error += abs(table._moment(1) - self._mean) / max(self._mean, 1.0)
        return table

    def _moment(self, n: int) -> float:
        return self._mean if n == 1 and self._mean is not None else self._table._moment(n)

    def _var(self) -> float:
        return self._table._var()

    def _cumulant(self, n: int) -> float:
        return self._table._cumulant(n)


def geometric(decay: float, error: float = 0.0) -> TabulatedCount:
    """P(X = n) = (1 - rho) rho^n with rho = exp(-decay), which may be 0."""
    return TabulatedCount(np.array([-math.expm1(-decay)]), decay=decay, tail=math.exp(-decay), error=error)
