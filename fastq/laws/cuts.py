"""What a result may claim when it was solved from the table of a law that has no largest value.

A moment or a transform of such a result is right, infinite, or refused. `Cut` judges by the law that went in, and
`distributions.far_tail` by the tail that came out.
"""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from fastq.errors import AccuracyError
from fastq.laws.counts import CUT, CountLaw
from fastq.laws.durations import DurationLaw
from fastq.laws.transforms import accurate_sf
from fastq.numerics.quadrature import gauss_panels

_MISSED_SHARE = 1e-7
"""Of a moment. A tenth of the 1e-6 past which any moment is refused, since a queue may weigh the far values more."""
_LOG_NEGLIGIBLE = -25
"""Of a tilted table's last term against its largest: 1e-11, which leaves room for the terms that would follow."""


class Cut(NamedTuple):
    """Moment n of the result rests on moment n + `extra` of `law`, which was tabulated to a tail of `tail`."""

    law: CountLaw | DurationLaw
    extra: int = 1
    tail: float = CUT
    largest: float = math.inf
    """The last value kept, if that is earlier. A duration has only this."""
    inherits: bool = True
    """Whether the result is known to diverge with the law. If not, it is refused."""
    completed: bool = False
    """Whether the solver adds what a power tail holds past its table."""

    def diverges(self, n: int) -> bool:
        return self.inherits and self.law.has_power_tail and self.law.moment(n + self.extra) == math.inf

    def has_no_mgf(self) -> bool:
        """At any t > 0."""
        heavy = self.law.has_power_tail if isinstance(self.law, CountLaw) else self.law.has_heavy_tail
        if heavy and not self.inherits:
            self._refuse("The mgf")
        return heavy

    def require_moment(self, n: int) -> None:
        law, order = self.law, n + self.extra
        if isinstance(law, DurationLaw):
            # What the cut takes from the mean is part of the result's error.
            held = n == 1 or _moment_past(law, self.largest, order) <= _MISSED_SHARE * law.moment(order)
        elif self.completed if law.has_power_tail else (order <= 3 or law.high < 64):
            return
        else:
            values, probabilities = law.atoms(self.tail)
            kept = values <= self.largest
            with np.errstate(over="ignore"):
                listed = float(values[kept].astype(float) ** order @ probabilities[kept])
            held = listed >= (1 - _MISSED_SHARE) * law.moment(order)
        if not held:
            self._refuse(f"Moment {n}")

    def require_tilt(self, tilt: float) -> None:
        """For a transform that weighs the count k by exp(tilt k)."""
        assert isinstance(self.law, CountLaw)
        values, probabilities = self.law.atoms(self.tail)
        logs = (np.log(probabilities) + tilt * values)[values <= self.largest]
        if tilt > 0 and values[len(logs) - 1] < self.law.high and logs[-1] > logs.max() + _LOG_NEGLIGIBLE:
            self._refuse("This transform")

    def _refuse(self, what: str) -> NoReturn:
        refuse_too_rare(what, f"values of {self.law!r}", "Give a law with a largest value.")


def refuse_too_rare(what: str, values: str = "values", advice: str = "Ask for less far out.") -> NoReturn:
    raise AccuracyError(f"{what} rests on {values} too rare to have been tabulated. {advice}")


def _moment_past(law: DurationLaw, largest: float, order: int) -> float:
    """E[X^order - largest^order; X > largest], as far as a million million times `largest`."""
    edges = largest * 1.25 ** np.arange(125)
    x, weights = gauss_panels(edges[:-1], edges[1:])
    with np.errstate(divide="ignore", over="ignore"):
        return float((order * weights * np.exp(np.log(accurate_sf(law, x)) + (order - 1) * np.log(x))).sum())
