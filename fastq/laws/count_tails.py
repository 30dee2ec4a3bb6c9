"""The far tail of a count that is known only by its log pmf: whether it is a power, and the moments that it holds.

A power tail is k^-a (c_0 + c_1 / k + ...), so what lies past a table is a sum of Hurwitz zeta functions.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastq._late import special
from fastq_kernels.arrays import Floats, Ints

LogPmf = Callable[[Ints], Floats]

_TERMS = 5
_FARTHEST_START = 2**22


class PowerTail(NamedTuple):
    """From `start` on, P(X = k) is the sum over j of coefficients[j] (k / start)^-(exponent + j)."""

    start: int
    exponent: float
    coefficients: Floats

    def moment(self, n: int, first: int) -> float:
        """E[X^n; X >= first], for a `first` of at least `start`."""
        if n >= self.exponent - 1:
            return math.inf
        powers = self.exponent + np.arange(_TERMS) - n
        # The Euler-Maclaurin form of first^p zeta(p, first), whose two factors would overflow.
        sums = first / (powers - 1) + 0.5 + powers / (12 * first) - special.poch(powers, 3) / (720 * float(first) ** 3)
        return float(self.coefficients * (self.start / first) ** (powers + n) @ sums) * float(first) ** n


def power_tail(log_pmf: LogPmf, low: int, exponent: float | None) -> PowerTail | None:
    """The series, from where it first predicts the pmf to nine digits, or None. The `exponent` may be known."""
    start = 1024 + 16 * low
    while start <= _FARTHEST_START:
        steps = 2.0 ** np.arange(_TERMS + 2)
        with np.errstate(all="ignore"):
            logs = log_pmf((start * steps).astype(np.int64))
        if not (logs > -700).all():
            return None
        inverse_powers = steps[:, None] ** -np.arange(_TERMS)
        power = exponent
        if power is None:
            power = float(np.linalg.solve(np.column_stack([-np.log(steps), inverse_powers])[1:], logs[1:])[0])
            power = round(power, 4) if abs(power - round(power, 4)) < 1e-7 else power
        levels = np.exp(np.minimum(logs + power * np.log(steps), 700))
        coefficients = np.linalg.solve(inverse_powers[:_TERMS], levels[:_TERMS])
        if (np.abs(inverse_powers @ coefficients - levels) <= 1e-9 * levels).all():
            return PowerTail(start, power, coefficients)
        start *= 4
    return None


def summed_moment(log_pmf: LogPmf, n: int, first: int, stop: float, most: int) -> float | None:
    """E[X^n; first <= X < stop], in blocks that double until the mass is met and one adds nothing.

    None if that takes more than `most` terms.
    """
    total, mass, start, length = 0.0, 0.0, first, 256
    while start < stop:
        if start - first > most:
            return None
        sizes = np.arange(start, int(min(start + length, stop)))
        with np.errstate(all="ignore"):
            logs = log_pmf(sizes)
            direct = np.exp(logs) * sizes.astype(float) ** n
            block = float(
                np.where((logs > -700) & (direct < math.inf), direct, np.exp(logs + special.xlogy(n, sizes))).sum()
            )
        total, mass, start, length = total + block, mass + float(np.exp(logs).sum()), start + length, 2 * length
        if stop == math.inf and mass > 1 - 1e-9 and block <= 1e-17 * total:
            break
    return total
