"""Renewal arrivals with no losses, at one server or at several with a constant service.

Tasks leave in order. So with T a sojourn, and S_n the sum of n gaps, single tasks find n or more with chance
P(T > S_n), and over time that is rate times the integral of P(T > t + S_(n-1)) P(gap > t).
"""

import math
from collections.abc import Callable

import numpy as np

from fastq._late import fft, special
from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.mixture import MixedCount, periodic_parts
from fastq.distributions.stepped import Stepped
from fastq.distributions.tabulated import CountWithMean, TabulatedCount
from fastq.errors import AccuracyError, ParameterError
from fastq.laws.lattices import compounded
from fastq.laws.positions import place_weights
from fastq.laws.renewal import RenewalStream
from fastq.models.multi_server.length import Solution
from fastq.models.multi_server.system import System
from fastq.models.multi_server.walk import CELLS, RICHARDSON, Lattice, Walk, above
from fastq.models.multi_server.walk_delay import WANTED, WalkDelay, from_cell_means
from fastq.numerics.budget import require_work
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Floats

_WORST_SHARE = 1e-4
_WORST_COUNT = 1e-3
_SETTLED = 1e-13
_COST_OF_A_CELL = 3000
"""In products, for each gap: so that what would take over some seconds is refused."""
_AMPLE = 2e10
"""Work after which no finer lattice is tried."""

Tails = tuple[Floats, float]
"""P(N >= n) from n = 1 on, and the rate at which it then falls."""


class Lindley(Solution):
    worst_error = _WORST_COUNT

    def __init__(self, system: System, stream: RenewalStream) -> None:
        super().__init__(system)
        self._walk = Walk(system, stream)

    @remembered
    def delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution:
        system, walk = self.system, self._walk
        ahead = np.ones(1) if system.single else place_weights(position, system.rates, system.arrivals)
        services = np.append([0.0] * with_service, ahead / ahead.sum())
        if walk.is_exact:
            lattice = walk.lattice(0)
            law = lattice.wait * compounded(lattice.service, services)
            return Stepped(MixedCount(periodic_parts(law), walk.error), walk.step)
        return WalkDelay(walk, services, self._wait) if len(services) > 1 else self._wait

    @lazy
    def _wait(self) -> WalkDelay:
        return WalkDelay(self._walk, np.ones(1), None)

    @lazy
    def waiting(self) -> float:
        """A task is spared only if its batch is, and all the services ahead of it take no time."""
        first, system = self.delay("first", "served", False), self.system
        if isinstance(first, WalkDelay) and (error := first.error_at_zero()) > _WORST_SHARE:
            raise AccuracyError(f"The chance of a wait is only known to {error:.1e} here. Use simulate().")
        ahead = place_weights("random", system.rates, system.arrivals)
        spared = float(np.polyval(ahead[::-1], system.service.cdf(np.zeros(1))[0]))
        return 1 - spared + spared * min(max(float(first._sf(np.zeros(1))[0]), 0.0), 1.0)

    def in_system(self) -> CountDistribution:
        return self._with_mean(True, super().in_system)

    def in_queue(self) -> CountDistribution:
        return self._with_mean(False, super().in_queue)

    def in_service(self) -> CountDistribution:
        system = self.system
        if system.servers == 1:
            return TabulatedCount(np.array([system.idle, system.offered]))
        return CountWithMean(super().in_service, system.offered, system.servers)

    def _with_mean(self, with_service: bool, table: Callable[[], CountDistribution]) -> CountDistribution:
        return CountWithMean(table, self.system.stream.task_rate * self.delay("random", "served", with_service).mean())

    def _solve(self) -> TailedSequence:
        return self._counts[0]

    @lazy
    def found(self) -> TailedSequence:
        return self._counts[1]

    @lazy
    def error(self) -> float:
        return self._counts[2] + self._walk.error

    @lazy
    def _counts(self) -> tuple[TailedSequence, TailedSequence, float]:
        """Over time, at arrivals, and their error."""
        walk = self._walk
        if walk.batch.tolist() != [0, 1] or walk.cut_share:
            cause = "a long-tailed service" if walk.cut_share else "batches"
            raise ParameterError(
                f"With renewal arrivals and {cause}, only the means over time of the counts are exact. Use simulate()."
            )
        if walk.is_exact:
            best, miss = self._tails(walk.lattice(0)), 0.0
        else:
            answers = walk.refinements(self._tails, _extrapolated)
            earlier = next(answers)[0]
            for best, costly in answers:
                length = max(len(each[0][0]) for each in (best, earlier))
                gaps = [_extended(new, length) - _extended(old, length) for new, old in zip(best, earlier)]
                far = abs(_extended(best[0], length)[-1] * (earlier[0][1] / best[0][1] - 1))
                miss, earlier = 2 * (float(np.abs(gaps).max()) + far), best
                if miss < WANTED or costly or self._cost > _AMPLE:
                    break
        over_time, found = map(_probabilities, best)
        return over_time, found, miss

    def _tails(self, lattice: Lattice) -> list[Tails]:
        """Over time and at arrivals. y_n(k) = the sum of P(gap = j) y_(n-1)(k + j) is the sf of T - S_n."""
        gap, sojourn = lattice.gap, lattice.wait * lattice.service
        if sojourn.period > 1:  # then the count's tail is periodic too, and is tabulated to its end
            sojourn = TailedSequence(0, sojourn.between(0, sojourn.extent))
        stop, decay = sojourn.end + CELLS, min(sojourn.decay, 700.0)
        size = fft.next_fast_len(stop + gap.end, real=True)
        self._cost = _COST_OF_A_CELL * size * stop / gap.first_moment
        require_work(self._cost, "The law of this count")
        sf, kernel = above(sojourn, 0, size), fft.rfft(gap.between(0, size)).conj()
        with np.errstate(divide="ignore"):
            geometric = np.log(sojourn.tail_mass) - decay * (np.arange(size) + 1.0 - sojourn.end)
            log_ratio = float(special.logsumexp(-decay * np.arange(gap.start, gap.end), b=gap.head))
        at_zero = np.ones(1) if self._walk.is_exact else from_cell_means() @ (-1.0) ** np.arange(CELLS)
        lasting = above(gap, 0, gap.end) * (lattice.step * self.system.stream.task_rate)
        over_time, found, settled = [], [], False
        while not settled:
            settled = np.abs(sf - np.exp(np.minimum(geometric, 1.0))).max() < _SETTLED
            over_time.append(sf[: gap.end] @ lasting)
            sf, geometric = fft.irfft(fft.rfft(sf) * kernel, size), geometric + log_ratio
            sf[stop:] = np.exp(geometric[stop:])
            found.append(sf[: len(at_zero)] @ at_zero)
        return [(np.array(each), -log_ratio if sojourn.has_tail else 700.0) for each in (over_time, found)]


def _extended(tails: Tails, length: int) -> Floats:
    listed, rate = tails
    return np.append(listed, listed[-1] * np.exp(-rate * np.arange(1, length + 1 - len(listed))))


def _extrapolated(readings: list[list[Tails]]) -> list[Tails]:
    length, rates = max(len(each[0][0]) for each in readings), [each[0][1] for each in readings]
    rate = float(RICHARDSON @ rates) if max(rates) < 1.5 * min(rates) else rates[-1]
    return [(RICHARDSON @ [_extended(each, length) for each in same], rate) for same in zip(*readings)]


def _probabilities(tails: Tails) -> TailedSequence:
    listed, rate = np.minimum.accumulate(np.clip(tails[0], 0, 1)), tails[1]
    return TailedSequence(0, np.append(-np.diff(listed, prepend=1.0), -listed[-1] * math.expm1(-rate)), rate)
