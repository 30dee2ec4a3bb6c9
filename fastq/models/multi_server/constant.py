"""Constant service D. With A(y) the tasks that arrive in a time y, the number waiting has (Crommelin, 1932)

    Q = max(Q + A(D) - c, 0) in law,   and N = Q + A(D).

Q comes from the Wiener-Hopf factors of that walk. With I ahead in a task's own batch, and k = floor(t / D) + 1 (Franx),

    P(W > t) = P(Q + I + A(k D - t) >= k c).

A factor common to c and all the sizes is divided out first: the tasks then move in blocks.
"""

import math

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.integrated import IntegratedDistribution
from fastq.errors import AccuracyError
from fastq.laws import Stream
from fastq.laws.counts import poisson
from fastq.laws.cuts import refuse_too_rare
from fastq.models.multi_server.decay import decay_of
from fastq.models.multi_server.length import Solution, no_wait, places
from fastq.models.multi_server.system import System
from fastq.numerics.arrays import EPSILON, tail_sums
from fastq.numerics.budget import require_terms, require_work
from fastq.numerics.compound_poisson import CompoundPoisson
from fastq.numerics.moments import raw_of_sum
from fastq.numerics.panels import ORDER, Panels, doublings, nodes_of
from fastq.numerics.sequences import TailedSequence
from fastq.numerics.wiener_hopf import Walk
from fastq_kernels.arrays import Complexes, Floats

_SLOW = 0.1


def split(t: Floats, unit: float) -> tuple[Floats, Floats]:
    """Whole units and the rest. A time that is a multiple but for rounding counts as one, since atoms lie there."""
    whole = np.floor(np.minimum(t / unit, 1e200) * (1 + 2 * EPSILON))
    return whole, np.clip(t - whole * unit, 0.0, unit)


class Constant(Solution):
    """Its `system` counts in blocks."""

    faintest = 1e-27  # its tables end at 1e-32

    def __init__(self, system: System) -> None:
        stream = system.arrivals
        self._block = block = int(np.gcd.reduce(stream.sizes, initial=system.servers))
        if block > 1:
            blocks = Stream(stream.sizes // block, stream.rates)
            system = System(blocks, system.service, system.servers // block, None, None, False)
        super().__init__(system)

    @lazy
    def _depth(self) -> float:
        """Deep enough for a tiny chance of waiting to keep its digits."""
        system = self.system
        return min(90 + system.idle * math.log1p(system.idle / system.offered), 680.0)

    def arrived(self, time: float) -> TailedSequence:
        """A(time)."""
        rates = self.system.rates * time
        if len(rates) == 2 or not rates[-1]:
            return TailedSequence(*poisson(float(rates[1])).window(math.exp(-self._depth)))
        table = CompoundPoisson(rates).table(self._depth)
        return TailedSequence(table.first, table.chances)

    @lazy
    def _walk(self) -> Walk:
        system = self.system
        arrived = self.arrived(system.service.mean)
        require_terms(system.servers if arrived.end > system.servers else 0, "This queue")
        walk = Walk(arrived.trimmed(1e-32 * min(system.offered, 1.0)), min(system.servers, arrived.end), system.idle)
        if walk.left_behind.period > 1:
            raise AccuracyError("Nearly all batches share a factor with servers. Leave out the very rare other sizes.")
        return walk

    @lazy
    def queue(self) -> TailedSequence:
        """Q. Near load 1 the table of arrivals has too few digits for the decay, which the rates themselves give."""
        system, visits = self.system, self._walk.left_behind
        if visits.decay * len(visits.head) < _SLOW:
            visits = TailedSequence(0, visits.head, decay_of(system.rates * system.service.mean, system.idle))
        return visits * (1 / visits.mass)

    def _solve(self) -> TailedSequence:
        levels = self.queue * self.arrived(self.system.service.mean)
        end = max(levels.end, self.system.servers + 1) if levels.has_tail else levels.end
        return TailedSequence(levels.start, levels.between(levels.start, end), levels.decay)

    @lazy
    def error(self) -> float:
        """The walk's own error is mostly that of its decay, and then bears on the table alone."""
        slowness = self.queue.decay * len(self.queue.head)
        return super().error + self._walk.error * min(4 * self.waiting, 4 * slowness if slowness < _SLOW else 1.0, 1.0)

    def _count(self, terms: TailedSequence, most: int) -> CountDistribution:
        return self._tabulated(terms, most, self._block)

    def seen_by_tasks(self) -> CountDistribution:
        seen = super().seen_by_tasks()
        return _WithinBlocks(seen, self._block) if self._block > 1 else seen

    @remembered
    def delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution:
        system = self.system
        if not self.waiting:
            return no_wait(system, with_service)
        alone = np.zeros((1, len(system.rates) - 1))
        alone[0, 0] = 1
        place = places(system, position, alone, 0)[0]
        ahead = self.queue * TailedSequence(0, place / place.sum())
        return _Wait(self, ahead, position == "random", system.service.mean * with_service)


class _Wait(IntegratedDistribution):
    """`ahead` is Q + I. Once k c is in its geometric tail for any arrivals, the sf is exactly exponential."""

    def __init__(self, solution: Constant, ahead: TailedSequence, is_random: bool, shift: float) -> None:
        self._solution, self._ahead, self._is_random, self._low = solution, ahead, is_random, shift
        self._servers, self._service = solution.system.servers, solution.system.service.mean
        self._rate = ahead.decay * self._servers / self._service
        self._error = 2 * solution.error

    @lazy
    def _at_least(self) -> TailedSequence:
        ahead = self._ahead
        return TailedSequence(0, tail_sums(ahead.between(0, ahead.end)) + ahead.tail_mass, ahead.decay)

    @lazy
    def _flows(self) -> TailedSequence:
        """The rate at which a batch takes Q + I from under x to x or more."""
        return self._ahead * TailedSequence(1, tail_sums(self._solution.system.rates[1:]))

    def _met(self, terms: TailedSequence, before: float, level: int, time: float, count: int = 1) -> Floats:
        """E[terms(x - A(time))] at `count` levels x, c apart. The terms are `before` at negative places."""
        arrived = self._solution.arrived(time)
        near, step = min(level, terms.end + arrived.end), self._servers

        def met(first: int, last: int) -> Floats:
            part = terms.between(first - arrived.end + 1, last - arrived.start + 1)
            part[: max(arrived.end - 1 - first, 0)] = before
            return np.convolve(part, arrived.head, "valid")

        levels = range(near, near + count * step, step)
        values = met(near, levels[-1])[::step] if step < 16 else np.concatenate([met(x, x) for x in levels])
        return values * (math.exp(-terms.decay * (level - near)) if level > near else 1.0)

    def _at(self, terms: TailedSequence, before: float, x: Floats) -> Floats:
        whole, rests = split(x, self._service)
        levels = (whole + 1 - (self._low > 0)) * self._servers
        return np.array([self._met(terms, before, int(k), self._service - rest)[0] for k, rest in zip(levels, rests)])

    def _sf(self, x: Floats) -> Floats:
        return self._at(self._at_least, 1.0, x)

    def _cdf(self, x: Floats) -> Floats:
        return np.subtract(1.0, self._sf(x))

    def _pdf(self, x: Floats) -> Floats:
        return self._at(self._flows, 0.0, x)

    def _log_sf(self, x: Floats) -> Floats:
        if np.isinf(logs := super()._log_sf(x)).any():  # the arrivals' table ends before the tail is exponential
            refuse_too_rare("This logarithm")
        return logs

    def _atoms(self, limit: float) -> Floats:
        count = -(-(len(self._solution.system.rates) - 1) // self._servers) + 1
        atoms: Floats = self._service * (np.arange(count, dtype=float) + (self._low > 0))
        return atoms[atoms <= limit]

    def _moment(self, n: int) -> float:
        if n > 1 or not self._is_random:
            return super()._moment(n)
        solution = self._solution  # Little's law, from N where that has the digits of a tiny queue
        return self._low + solution.in_queue().mean() / solution._block / solution.system.arrivals.task_rate

    @lazy
    def _rounds(self) -> int:
        return (self._ahead.end + self._solution.arrived(self._service).end) // self._servers + 1

    @lazy
    def _beyond(self) -> float:  # type: ignore[override]
        return float(self._sf(np.array([self._low + self._rounds * self._service]))[0]) * self._ahead.has_tail

    @lazy
    def _tails(self) -> tuple[float, Panels]:
        """Each service time has the same panels, so one table of arrivals serves them all."""
        service, rounds = self._service, self._rounds
        require_terms(64 * rounds, "The moments of this wait")
        require_work(64 * rounds * len(self._solution.arrived(service).head), "The moments of this wait")
        known: dict[float, Floats] = {}

        def summed(rests: Floats) -> Floats:
            for rest in rests.tolist():
                known[rest] = self._met(self._at_least, 1.0, self._servers, service - rest, rounds)
            return np.array([known[rest].sum() for rest in rests.tolist()])

        steps = doublings(min(4 / math.sqrt(self._servers), 1.0), 1.0)
        edges = Panels.fitted(summed, service * np.concatenate([[0.0], steps[:-1], [1.0]]), 1e-15).edges
        values = np.array([known[rest] for rest in nodes_of(edges)[0].ravel().tolist()]).T.reshape(-1, ORDER)
        starts = (service * np.arange(rounds)[:, None] + edges[:-1]).ravel()
        return self._low, Panels(self._low + np.append(starts, service * rounds), values)


class _WithinBlocks(CountDistribution):
    """A multiple of `block`, plus an independent place in the next block."""

    def __init__(self, start: CountDistribution, block: int) -> None:
        self._start, self._block, self._error = start, block, start.error

    def _cdf(self, x: Floats) -> Floats:
        return self._start.cdf(x - self._block) + self._pmf(x) * (x % self._block + 1)

    def _sf(self, x: Floats) -> Floats:
        return self._start.sf(x) + self._pmf(x) * (self._block - 1 - x % self._block)

    def _pmf(self, k: Floats) -> Floats:
        return self._start.pmf(k - k % self._block) / self._block

    def _log_sf(self, x: Floats) -> Floats:
        inside = self._log_density(x) + np.log(np.maximum(self._block - 1 - x % self._block, 1e-300))
        return np.logaddexp(self._start.logsf(x), inside)

    def _log_density(self, x: Floats) -> Floats:
        return self._start.logpmf(x - x % self._block) - math.log(self._block)

    def _moment(self, n: int) -> float:
        place = [float(np.mean(np.arange(self._block, dtype=float) ** k)) for k in range(n + 1)]
        return raw_of_sum([self._start.moment(k) for k in range(n + 1)], place)[n]

    def _var(self) -> float:
        return self._start.var() + (self._block**2 - 1) / 12

    def _pgf(self, z: Complexes) -> Complexes:
        return self._start._pgf(z) * np.array([np.mean(point ** np.arange(self._block)) for point in z])

    def _mgf(self, t: Floats) -> Floats:
        return self._start._mgf(t) * np.expm1(t * self._block) / (np.expm1(t) * self._block)
