"""The least or greatest setting that meets a target: by doubling, and then by bisection or Brent's method."""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

from fastq import _checks as check
from fastq._late import optimize
from fastq.errors import ALL_BUT_ZERO, AccuracyError, ApproximationWarning, ParameterError, TooLargeError, UnstableError

_MOST_DOUBLINGS = 53
_MOST_STEPS_BACK = 12
_TOLERANCE = 1e-10
_ALL_BUT_ZERO = 1e-5


def smallest(function: Callable[[Any], float], at_most: float, low: float, high: float | None = None) -> Any:
    """The least x from `low` to `high` with `function(x) <= at_most`, for a monotone function.

    x is a whole number if `low` is an `int`. Otherwise it is within 1e-10 of the edge, on the side that meets the
    target. An `UnstableError` counts as missing it. The search steps back from an x that is too large to solve.

    >>> fq.smallest(lambda beds: fq.InfiniteServerQueue(800, 1, 1).number_in_system().sf(beds), at_most=0.01, low=0)
    867
    """
    search = _Search(function, at_most, low, high)
    if search.meets(search.low):
        return search.low
    if not search.change():
        raise search.hopeless()
    return search.edge()


def largest(function: Callable[[Any], float], at_most: float, low: float, high: float | None = None) -> Any:
    """The greatest such x.

    >>> queue = fq.SemiMarkovQueue(rate=0.5, service=fq.Exponential(1))
    >>> round(fq.largest(lambda rate: queue.replace(rate=rate).sojourn_time().mean(), at_most=10, low=0.1), 6)
    0.9
    """
    search = _Search(function, at_most, low, high)
    if search.meets(search.low) and search.change():
        return search.edge()
    if search.high < math.inf and search.meets(search.high):
        return search.high
    if search.meets(search.low):
        raise ParameterError(f"Every x up to {max(search.values):.3g} meets at_most={at_most:g}. Give high.")
    raise search.hopeless()


class _Search:
    def __init__(self, function: Callable[[Any], float], at_most: float, low: float, high: float | None) -> None:
        if not callable(function):
            raise ParameterError(f"function must be one of x, such as lambda x: ..., not {check.shown(function)}.")
        self._function, self._target = function, check.number("at_most", at_most)
        self._whole = isinstance(low, numbers.Integral)
        self.low = check.integer("low", low, -math.inf) if self._whole else check.number("low", low)
        self.high = math.inf if high is None or high == math.inf else check.number("high", high, self.low)
        if self._whole and self.high < math.inf:
            self.high = math.floor(self.high)
        self.values: dict[float, float] = {}

    def meets(self, x: float) -> bool:
        if x not in self.values:
            try:
                with warnings.catch_warnings():
                    if self._target > _ALL_BUT_ZERO:  # then a bound on such a value decides as well as the value would
                        warnings.filterwarnings("ignore", ALL_BUT_ZERO, ApproximationWarning)
                    value = self._function(x)
            except UnstableError:
                value = math.inf
            unbounded = isinstance(value, numbers.Real) and math.isinf(value)
            self.values[x] = value if unbounded else check.number(f"function({x:g})", value)
        return self.values[x] <= self._target

    def change(self) -> bool:
        """Go up from `low` until the verdict changes. Small x come first, since they are usually cheaper."""
        x, step = self.low, 1 if self._whole else abs(self.low) or 1.0
        for doubling in range(_MOST_DOUBLINGS + 1):
            if doubling == _MOST_DOUBLINGS and self.high < math.inf:
                step = self.high - x
            before, x, step = x, min(x + step, self.high), 2 * step
            try:
                if self.meets(x) != self.meets(self.low):
                    return True
            except (TooLargeError, AccuracyError):
                if self._change_within(before, x):
                    return True
                raise
            receding = (self.values[x] - self.values[self.low]) * (self._target - self.values[self.low]) < 0
            if x == self.high or (receding and self.values[x] < math.inf and doubling > 3):
                break
        return False

    def _change_within(self, solved: float, refused: float) -> bool:
        """Whether the verdict changes among the x that can be solved, by bisection towards the first that cannot."""
        for _ in range(_MOST_DOUBLINGS if self._whole else _MOST_STEPS_BACK):
            middle = (solved + refused) // 2 if self._whole else (solved + refused) / 2
            if middle == solved:
                break
            try:
                if self.meets(middle) != self.meets(self.low):
                    return True
                solved = middle
            except (TooLargeError, AccuracyError):
                refused = middle
        return False

    def edge(self) -> float:
        """The x nearest to the change of verdict that meets the target."""
        left, right = self._bracket()
        while left < (middle := (left + right) // 2 if self._whole else (left + right) / 2) < right:
            if not self._whole and math.isfinite(self.values[left] - self.values[right]):
                optimize.brentq(self._excess, left, right, xtol=1e-300, rtol=_TOLERANCE, maxiter=2000)
                break
            self.meets(middle)
            left, right = self._bracket()
        return next(x for x in self._bracket() if self.meets(x))

    def hopeless(self) -> ParameterError:
        best = min(self.values, key=self.values.__getitem__)
        seen = f"The best was {self.values[best]:.6g}, at x = {best:g}." if self.values[best] < math.inf else ""
        return ParameterError(
            f"No x from {self.low:g} to {max(self.values):g} meets at_most={self._target:g}. "
            f"{seen or 'Each was unstable or gave infinity.'} Relax the target, or widen the range."
        )

    def _bracket(self) -> tuple[float, float]:
        right = min(x for x in self.values if self.meets(x) != self.meets(self.low))
        return max(x for x in self.values if x < right), right

    def _excess(self, x: float) -> float:
        """Never 0, at which the search would stop short of the end of a flat stretch."""
        met = self.meets(x)
        excess = min(self.values[x] - self._target, 1e300)
        return min(excess, -1e-12 * abs(self._target) - 1e-300) if met else excess
