"""Exponential service and patience, by balancing the crossings of each level:

    d(n) p(n) = sum over k >= 1 of p(n - k) over(n - k, k),   d(n) = mu min(n, c) + theta max(n - c, 0),

where over(m, k) is the rate of the batches that find m and have at least k admitted. With single arrivals and no buffer
only the mean service matters (Sevastyanov, 1957), so Erlang's loss system is here too.
"""

import math
from functools import partial

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.tabulated import CountWithMean
from fastq.errors import AccuracyError, TooLargeError
from fastq.models.multi_server.delay import Sojourn, StageWait
from fastq.models.multi_server.length import Solution, from_level, is_geometric, mass_below, no_wait
from fastq.models.multi_server.system import NO_LIMIT, System
from fastq.numerics.budget import in_slices, require_terms, require_work
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers.ladders import decay_rate
from fastq_kernels.solvers.many_servers import MOST_STEPS, erlang_shares, push_levels

_WHAT = "The number in this system"
_ADVICE = "Give a smaller buffer or a shorter patience, or use heavy_traffic()."


class Markovian(Solution):
    def _solve(self) -> TailedSequence:
        system = self.system
        rates, decay = system.rates * system.service.mean, math.inf
        if system.lossless:
            sizes = np.arange(1, len(rates))
            decay = decay_rate(
                sizes, rates[1:].copy(), np.ones(1, np.int64), np.full(1, system.servers * 1.0), system.idle
            )
        return balanced_levels(rates, system.servers, system.room, system.whole, system.theta, decay)

    def _count(self, terms: TailedSequence, most: int) -> CountDistribution:
        return CountWithMean(
            partial(self._tabulated, terms, most), terms.first_moment, math.inf if most == NO_LIMIT else most
        )

    @lazy
    def abandonment(self) -> float:
        system = self.system
        if not system.theta:
            return 0.0
        leaving = system.theta / system.service.mean * from_level(self.levels, system.servers).first_moment
        return leaving / self.tagged("random").mass

    @lazy
    def throughput(self) -> float:
        system = self.system
        if not system.theta:
            return super().throughput
        ahead = self.tagged("random")
        waiting = np.maximum(np.arange(ahead.start, ahead.end) + 1 - system.servers, 0)
        return float(ahead.head @ (1 / (1 + waiting * (system.theta / system.servers))))

    @remembered
    def delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution:
        system, ahead = self.system, self.tagged(position)
        queued, mean = from_level(ahead, system.servers), system.service.mean
        if not queued.mass and fate != "abandoned":
            return no_wait(system, with_service)
        at_once = mass_below(ahead, system.servers)
        wait = StageWait(at_once, queued, system.servers / mean, system.theta / mean, fate, self.error)
        return Sojourn(wait, system.service) if with_service else wait


def single_shares(system: System) -> tuple[float, float, float, float]:
    """Erlang's B, C and A formulas and their kin, with no table."""
    buffer = math.inf if system.buffer is None else float(system.buffer)
    shares = erlang_shares(system.offered, float(system.servers), system.idle, buffer, system.theta)
    if math.isnan(shares[0]):
        raise TooLargeError(f"The queue grows past the limit of {MOST_STEPS:,} tasks. {_ADVICE}")
    return shares


def balanced_levels(
    rates: Floats, servers: int, room: int, whole: bool, theta: float, decay: float = math.inf
) -> TailedSequence:
    """p in some scale, with `rates` and `theta` per mean service. With a `decay`, it stops once it is geometric."""
    sizes, largest = np.arange(len(rates)), len(rates) - 1
    offered, spread = float(rates @ sizes), math.sqrt(float(rates @ (sizes + 1.0) ** 2))
    start = int(max(min(offered, servers - largest - 1) - 14 * spread, 0))
    if offered >= servers and not whole:
        require_terms(min((offered - servers) / theta if theta else math.inf, room - servers), _WHAT, _ADVICE)
    terms, live, done = np.zeros(0), np.zeros(1, np.int64), 0
    full = servers - start
    # With patience the table's end can be foreseen. Otherwise it may be geometric soon after c.
    reach = (max(offered - servers, 0) + 16 * spread * math.sqrt(theta)) / theta if theta > 0.01 else 0
    while True:
        beyond = max(2 * (done - full), 2 * largest + reach, 8 * largest * (largest > 1))
        stop = int(min(max(2 * done, 50 * spread + 64), full + beyond, room + 1 - start))
        require_terms(stop, _WHAT, _ADVICE)
        require_work(stop * largest, _WHAT)
        terms = np.append(terms, np.zeros(stop + largest + 1 - len(terms)))
        in_slices(push_levels, stop - done, largest, done, terms, live, start, rates, servers, room, whole, theta)
        done, latest = stop, terms[max(stop - largest - 1, 0) : stop]
        if not np.isfinite(latest).all():
            raise AccuracyError("The rates of this queue are too many orders of magnitude apart to solve it.")
        if start + done > room or not latest[1:].any():
            kept = np.flatnonzero(terms[:done])
            return TailedSequence(start + int(kept[0]), terms[kept[0] : kept[-1] + 1])
        if room == NO_LIMIT and done >= full + largest:
            if decay < math.inf and is_geometric(latest, decay, 1e-14 + 3e-15 * math.sqrt(largest)):
                return TailedSequence(start, terms[:done], decay)
            if theta and latest.max() < 1e-50 * terms[full:done].max():
                return TailedSequence(start, terms[:done])
