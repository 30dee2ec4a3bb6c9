"""The heavy-traffic view of the priority queue."""

import math
from typing import TYPE_CHECKING

from fastq._value import View
from fastq.distributions import ContinuousDistribution
from fastq.distributions.closed_form import exponential
from fastq.distributions.mixture import mixed_time
from fastq.errors import AccuracyError
from fastq.laws.positions import named_position

if TYPE_CHECKING:
    from fastq.models.priority.queue import PriorityQueue


class PriorityHeavyTraffic(View):
    """The limit as the total load tends to 1, in which only the last class that has a load queues (Whitt, 1971).

    The work is exponential with mean V / (2 servers (1 - load)), where V is its variance per unit time.

    >>> queue = fq.PriorityQueue([0.5, 0.49], fq.Exponential(1))
    >>> print([round(view.waiting_time(1).mean()) for view in (queue, queue.heavy_traffic())])
    [198, 198]
    """

    _model: "PriorityQueue"
    _call = "heavy_traffic()"

    def number_in_system(self, k: int | None = None) -> ContinuousDistribution:
        """The work over the mean service, for that last class and for the total. For any other class it is 0."""
        system = self._model._system
        k, (last, work) = system.checked_class(k), self._backlog()
        return exponential(work / system.classes[last].service.law.mean if work and k in (None, last) else 0.0)

    def waiting_time(self, k: int | None = None, position: str = "random") -> ContinuousDistribution:
        """The work over what the earlier classes leave of the servers, for that last class. For any other it is 0."""
        system = self._model._system
        k, (last, work) = system.checked_class(k), self._backlog()
        rates = system.followed(k, named_position(position))
        laws = [exponential(work / system.servers / system.spares[j] if j == last else 0.0) for j in rates]
        return mixed_time(list(rates.values()), laws)

    def sojourn_time(self, k: int | None = None, position: str = "random") -> ContinuousDistribution:
        """The same law: one service is too short to show in the limit."""
        return self.waiting_time(k, position)

    def _backlog(self) -> tuple[int, float]:
        """The class that holds the work, and the mean of that."""
        system = self._model._system
        system.require_stable(None)
        if system.variance == math.inf:
            raise AccuracyError("A batch or a service has infinite variance, so the limit is not exponential.")
        last = max((k for k, load in enumerate(system.loads) if load), default=0)
        return last, system.variance / (2 * system.servers * system.spares[-1])
