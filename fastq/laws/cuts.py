"""What a result may claim when it was solved from the table of a count that has no largest value."""

import math
from typing import NamedTuple

import numpy as np

from fastq.errors import AccuracyError
from fastq.laws.counts import CUT, CountLaw

_MISSED_SHARE = 1e-8


class Cut(NamedTuple):
    """Moment n of the result rests on moment n + `extra` of `law`, which was tabulated to a tail of `tail`."""

    law: CountLaw
    extra: int = 1
    tail: float = CUT
    largest: float = math.inf
    """The last value kept, if that is earlier."""
    inherits: bool = True
    """Whether the result is known to diverge with the law. If not, it is refused."""
    completed: bool = False
    """Whether the solver adds what a power tail holds past its table."""

    def diverges(self, n: int) -> bool:
        return self.inherits and self.law.has_power_tail and self.law.moment(n + self.extra) == math.inf

    def has_no_mgf(self) -> bool:
        """At any t > 0."""
        if self.law.has_power_tail and not self.inherits:
            self._refuse("The mgf")
        return self.law.has_power_tail

    def require_moment(self, n: int) -> None:
        law, order = self.law, n + self.extra
        if self.completed if law.has_power_tail else (order <= 3 or law.high < 64):
            return
        values, probabilities = law.atoms(self.tail)
        kept = values <= self.largest
        with np.errstate(over="ignore"):
            listed = float(values[kept].astype(float) ** order @ probabilities[kept])
        if not listed >= (1 - _MISSED_SHARE) * law.moment(order):
            self._refuse(f"Moment {n}")

    def require_tilt(self, tilt: float) -> None:
        """For a transform that weighs the value k by exp(tilt k)."""
        values, probabilities = self.law.atoms(self.tail)
        logs = (np.log(probabilities) + tilt * values)[values <= self.largest]
        if tilt > 0 and values[len(logs) - 1] < self.law.high and logs[-1] > logs.max() - 25:
            self._refuse("This transform")

    def _refuse(self, what: str) -> None:
        raise AccuracyError(
            f"{what} rests on values of {self.law!r} too rare to have been tabulated. Give a law with a largest value."
        )
