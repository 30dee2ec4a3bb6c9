"""The percentile of latency that the target and the goal are about."""

from fractions import Fraction
from typing import Any, NamedTuple


class Percentile(NamedTuple):
    level: float = 99.0

    @property
    def tail(self) -> Fraction:
        """The share of the requests that may be later. It is exact, since 100 - 99.9 in floats is under 0.1."""
        return 1 - Fraction(f"{self.level:.6f}") / 100

    def rank(self, count: Any) -> Any:
        """Of so many samples it is this one, counted from the largest."""
        return count * self.tail.numerator // self.tail.denominator + 1

    @property
    def label(self) -> str:
        return f"p{self.level:.8g}"

    @property
    def tail_label(self) -> str:
        return f"{float(100 * self.tail):.8g}%"

    def __str__(self) -> str:
        endings = {} if 10 < self.level < 20 else {1.0: "st", 2.0: "nd", 3.0: "rd"}
        return f"{self.level:.8g}{endings.get(self.level % 10, 'th')} percentile"


P99 = Percentile()
