"""How far the tail of a law can be trusted, when the solver has cut its tables.

Such a law is right down to some faintest tail, its edge. Past that it ends, or goes on at a rate of decay that the cut
may have changed. If it has settled into that very rate before the edge, the cut did not matter. If not, whatever
rests on the part past the edge is refused.
"""

import math
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastq.errors import AccuracyError, TooLargeError
from fastq.laws.cuts import refuse_too_rare

if TYPE_CHECKING:
    from fastq.distributions.base import Distribution

FAINTEST = 1e-19
"""The edge of a law whose inputs were cut at 1e-22 to 1e-24: a queue's tail is some powers of ten above its input's."""

_WORST_DOUBT = 1e-7
"""Relative: a tenth of the 1e-6 to which moments are promised, since the doubt is itself an estimate."""
_SETTLED = 1e-4
"""A slope that is this near its limit is still closing in on it. One that the cut has changed is off by more."""
_LEVERAGE = 100
"""How much a moment or a transform may magnify a relative error in the rate of decay: the highest order of a moment."""


class Edge(NamedTuple):
    place: float
    tail: float
    slope: float
    """At which the logarithm of the tail falls just before."""
    mismatch: float
    """Between that and the slope at which it goes on, as a share of 1 at most."""

    @classmethod
    def between(cls, places: tuple[float, float], tails: tuple[float, float], decay: float) -> "Edge":
        """From the tails at an earlier place and at the edge, and the rate at which the law goes on."""
        slope = math.log(tails[0] / tails[1]) / (places[1] - places[0]) if places[1] > places[0] else math.inf
        return cls(places[1], tails[1], slope, min(abs(slope / decay - 1), 1.0) if 0 < decay < math.inf else 1.0)

    def require_held(self, what: str, value: float, log_weight: float, growth: float) -> None:
        """For a mean `value` of some weight, with the weight's logarithm at the edge and the slope of that."""
        share = 1.0
        if growth < self.slope and value > 0:
            share = math.exp(min(log_weight + math.log(self.tail) - math.log(value), 0.0)) / (1 - growth / self.slope)
        if min(share, 1.0) * min(_LEVERAGE * self.mismatch, 1.0) > _WORST_DOUBT:
            refuse_too_rare(what)

    def require_settled(self, what: str) -> None:
        """For a logarithm or a quantile past the edge."""
        if self.mismatch > _SETTLED:
            refuse_too_rare(what, advice=f"Stay with tails above {self.tail:.0e}.")


def edge_of(law: "Distribution", faintest: float) -> Edge | None:
    """`faintest` is a share of the chance of being above the least value, which may itself be tiny."""
    level = faintest * float(law.sf(law._low))
    if not level > 1e-250 or law._high < math.inf:
        return None
    near = law._quantile(np.array([1e4 * level, level]), True)
    if near[0] == near[1]:  # a count that falls by more than that in one step
        near[0] -= 1
    tails, decay = law.sf(near), math.inf
    with suppress(AccuracyError, TooLargeError), np.errstate(all="ignore"):
        far = law._quantile(np.array([1e-20 * level]), True)
        decay = float(np.log(tails[1] / law.sf(far[0])) / (far[0] - near[1]))
    return Edge.between((near[0], near[1]), (max(tails[0], level), tails[1] or level), decay)
