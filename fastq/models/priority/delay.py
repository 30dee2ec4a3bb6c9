"""The delays of one class at one server, in the notation of `semi_markov.stretch`.

With e stretched by the classes before k, a the pgf of the tasks ahead in the batch, and r_j a throughput,

    E[exp(-s wait)] = a(B_k(e)) T(e) / (s / e - L_k(e)),    T(e) = idle + sum over j > k of r_j K_j(e)

A sojourn adds a service, B_k(s). Under preemption T has no sum, and that service is stretched too, to B_k(e).
"""

from typing import Any

from fastq.models.priority.system import System
from fastq.models.semi_markov.jumps import Jumps
from fastq.models.semi_markov.stretch import before_pole
from fastq.models.semi_markov.stretched_time import StretchedTime


class ClassView:
    """The queue as class k sees it."""

    def __init__(self, system: System, k: int) -> None:
        self.own, self.urgent, self.blockers = system.classes[k], system.urgent(k), system.blockers(k)
        self.idle, self.spare, self.preemptive = system.idle(k), system.spares[k + 1], system.preemptive
        self.sources = system.up_to(k)
        self.services = [each.service for each in self.sources] + [each.service for _, each in self.blockers]

    def found(self, e: Any) -> Any:
        """T(e)."""
        return sum((rate * each.service.area(e) for rate, each in self.blockers), 0.0 * e + self.idle)


class ClassDelay(StretchedTime):
    def __init__(self, view: ClassView, position: str, served: bool) -> None:
        super().__init__(view.sources, view.services, view.spare, 1)
        self._view, self._position, self._served = view, position, served

    def _formula(self, s: Any) -> Any:
        view, own = self._view, self._view.own
        e, free = view.urgent.root(s)
        area = own.service.area(e)
        one = 1.0 - e * area
        load = own.stream.task_rate * area * own.pgf_ahead("random", one)
        wait = own.pgf_ahead(self._position, one) * view.found(e) / before_pole(free - load, s)
        return wait * (one if view.preemptive else own.service.transform(s)) if self._served else wait

    def _find_jumps(self) -> Jumps:
        """The density of the work that is found steps down wherever the sf of a batch's work or of a blocker does."""
        view, unit, at_zero = self._view, self._scale, Jumps.at_zero(1.0)
        causes = [(view.idle * each.rate, each.batch_jumps(unit)) for each in view.sources]
        causes += [(rate, each.service.jumps(unit)) for rate, each in view.blockers]
        terms = [(view.idle, at_zero)]
        for rate, work in causes:
            terms += [(rate * unit, at_zero.as_steps()), (-rate * unit, work.as_steps())]
        service = view.own.service.jumps(unit)
        work = Jumps.mixed(terms).plus(service.repeated(view.own.ahead(self._position)))
        if self._served and view.preemptive:
            return view.urgent.jumps(work.plus(service), unit)
        wait = view.urgent.jumps(work, unit)
        return wait.plus(service) if self._served else wait
