"""The waiting and sojourn times of a random task, by the decomposition of Claeys, Walraevens, Laevens and Bruneel.

    W = W1 + W2,

where W1 is the `backlog` part and W2 the `filling` part. They are dependent. The sojourn adds the own batch's service.
"""

import math

import numpy as np

from fastq._value import lazy
from fastq.distributions import CountDistribution
from fastq.models.threshold.backlog import backlog_wait
from fastq.models.threshold.boundary import Boundary
from fastq.models.threshold.filling import Filling, TimedFilling, UntimedFilling
from fastq.models.threshold.results import distribution
from fastq.models.threshold.slow_filling import NegativeBinomialMixture, are_rare, fill_up
from fastq.numerics.arrays import EPSILON
from fastq.numerics.sequences import TailedSequence, total
from fastq_kernels.arrays import Complexes, Floats


class Waits:
    def __init__(self, boundary: Boundary, threshold: int, timeout: int | None) -> None:
        self._boundary, self._server, self._threshold, self._timeout = boundary, boundary.server, threshold, timeout
        arrivals = self._server.arrivals
        # Whether no rare long spell of filling is cut off: there is none, or it is kept in closed form.
        self._whole_filling = threshold == 1 or timeout is not None or arrivals.law.low > 0 or are_rare(arrivals)
        self._complete = self._server.complete and self._whole_filling

    def backlog(self) -> CountDistribution:
        return distribution(self._backlog, self._boundary.error, complete=self._server.complete)

    def filling(self) -> CountDistribution:
        tail, held = self._filling.second_part() if self._threshold > 1 else (np.zeros(1), np.zeros(1))
        ended = TailedSequence(0, _differences(np.append(1.0, tail)))
        return self._law(ended, len(tail) - 1, *fill_up(self._server, held), self._whole_filling)

    def whole(self) -> CountDistribution:
        return self._law(self._early, len(self._filling.under_way) - 1, *self._late, self._complete)

    def sojourn(self) -> CountDistribution:
        server, services, early = self._server, self._server.services, self._early
        parts = []
        if not server.uniform:
            table = self._filling.in_partial
            for group in np.flatnonzero(table.any(axis=0)):
                parts.append(TailedSequence(0, table[:, group].copy()) * services[group].slots)
            waits = early.between(0, len(table))
            rest = waits - table.sum(axis=1)
            early = early.with_head(np.where(rest > 16 * EPSILON * waits, rest, 0.0))
            # What is left is in full batches. Where those are rare, it must not be left as rounding error.
            in_full = server.capacity * self._boundary.full_rate / server.rate
            if in_full < 1e-12 and early.mass > in_full + self._boundary.noise:
                early *= in_full / early.mass
        parts.append(early * server.full.slots)

        last, (late, chance) = len(self._filling.under_way) - 1, self._late
        slow = None
        if chance == 1:
            parts += [TailedSequence(last + 1, needs) * services[group].slots for group, needs in late.items()]
        elif late:
            longest = max(services[group].slots.end for group in late) - 1
            delayed = [
                NegativeBinomialMixture(last, late[group], chance).delayed(services[group].slots, longest)
                for group in late
            ]
            parts += [head for head, _ in delayed]
            slow = NegativeBinomialMixture(last + longest, np.sum([rest.needs for _, rest in delayed], axis=0), chance)
        return distribution(total(parts), self._boundary.error, complete=self._complete, slow=_if_any(slow))

    def covariance(self, first_mean: float, second_mean: float) -> float:
        return self._filling.product_mean() - first_mean * second_mean

    def joint_pgf(self, z: Complexes, x: Complexes) -> Complexes:
        values = self._backlog.pgf(z)
        if isinstance(filling := self._filling, UntimedFilling):
            values -= [filling.transform_lost(*point) for point in zip(z.tolist(), x.tolist())]
        return values

    @lazy
    def _backlog(self) -> TailedSequence:
        return backlog_wait(self._boundary)

    @lazy
    def _filling(self) -> Filling:
        if self._timeout is not None:
            return TimedFilling(self._boundary, self._threshold, self._timeout)
        if self._threshold == 1 and self._server.uniform:
            return Filling(self._boundary, 1)
        return UntimedFilling(self._boundary, self._threshold)

    @lazy
    def _early(self) -> TailedSequence:
        """The wait, but for the mass that is still filling at the end of the tables."""
        under_way = self._filling.under_way
        begun = self._backlog.between(0, len(under_way)) + np.append(0.0, under_way[:-1])
        return self._backlog.with_head(np.where(begun - under_way > 8 * EPSILON * begun, begun - under_way, 0.0))

    @lazy
    def _late(self) -> tuple[dict[int, Floats], float]:
        return fill_up(self._server, self._filling.held)

    def _law(
        self, early: TailedSequence, last: int, late: dict[int, Floats], chance: float, complete: bool
    ) -> CountDistribution:
        slow = None
        if late:
            needs = np.sum(list(late.values()), axis=0)
            if chance == 1:
                early += TailedSequence(last + 1, needs)
            else:
                slow = NegativeBinomialMixture(last, needs, chance)
        return distribution(early, self._boundary.error, complete=complete, slow=slow)

    @property
    def both_parts_vary(self) -> bool:
        """Whether that is certain, even if one of them is too rarely above 0 for the tables to show it."""
        server = self._server
        can_wait = server.arrivals.law.high > server.capacity or all(
            service.law.high > 1 for service in server.services
        )
        too_few = server.arrivals.law.log_pmf(np.arange(self._threshold)) > -math.inf
        return can_wait and bool(too_few[0] and too_few[1:].any())

    def filling_decay(self) -> float:
        """Without a timeout a wait can outlast any run of empty slots, so its tail falls no faster than this."""
        arrivals = self._server.arrivals
        if self._threshold == 1 or self._timeout is not None or arrivals.law.low > 0:
            return math.inf
        return -float(arrivals.law.log_pmf(np.zeros(1, np.int64))[0])


def _differences(tail: Floats) -> Floats:
    """Probabilities from a survival function, less those that are only its rounding."""
    steps = tail[:-1] - tail[1:]
    return np.where(steps > 8 * EPSILON * tail[:-1], steps, 0.0)


def _if_any(slow: NegativeBinomialMixture | None) -> NegativeBinomialMixture | None:
    return slow if slow is not None and slow.mass > 0 else None
