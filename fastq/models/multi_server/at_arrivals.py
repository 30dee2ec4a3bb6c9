"""Renewal arrivals at exponential servers, by the chain of what each batch finds (Kendall, 1953; Takacs, 1962).

With no losses its law ends in a geometric tail r^n, where E[r^-B] E[exp(-c mu (1 - r) A)] = 1. The law over time
follows from the crossings of each level: d(n) p(n) = w(n - 1), the rate of the tasks admitted with n - 1 ahead.
"""

import math

import numpy as np

from fastq._late import optimize, special
from fastq._value import lazy
from fastq.errors import AccuracyError
from fastq.laws.durations import AtomDuration
from fastq.laws.renewal import RenewalStream
from fastq.laws.transforms import mixed_poisson_pmf, poisson_edges, transform_of
from fastq.models.multi_server.exponential import Markovian
from fastq.models.multi_server.length import is_geometric
from fastq.models.multi_server.system import System
from fastq.numerics.arrays import EPSILON, padded_rows, tail_sums
from fastq.numerics.budget import in_slices, require_terms, require_work
from fastq.numerics.quadrature import gauss_panels
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.convolution import echo
from fastq_kernels.solvers.arrival_chain import Rows, censor, climb, fall

_WHAT = "The number in this system"
_FORGOTTEN = 45.0
"""Mean services after which all but exp(-45) of the tasks in service have left."""
_GEOMETRIC = 1e-12
_LAST_TERM = 1e-50
"""With patience, of the largest term among the levels at which tasks wait."""
_FASTEST_DECAY = 100.0
_COST_OF_WORK = 10
"""So that what would take over some seconds is refused: simulate() is then the quicker."""


class AtArrivals(Markovian):
    faintest = 1e-35

    def __init__(self, system: System, stream: RenewalStream) -> None:
        super().__init__(system)
        self._gap = stream.gap
        self._parts = [(weight, transform_of(part)) for weight, part in stream.gap.parts]
        self._batch = system.rates * stream.gap.mean
        self._batch[0] = 1 - stream.batch.chance_above_zero
        self._largest = len(self._batch) - 1

    @lazy
    def found(self) -> TailedSequence:
        system, largest = self.system, self._largest
        servers = system.servers
        reach = max(system.offered - servers, 0) / system.theta if system.theta else 0
        beyond = largest - 1 if system.lossless else int(reach) + largest + 32
        top = min(servers + beyond, int(16 * system.offered) + 256 * largest)
        while True:
            top = min(top, system.room)
            tailed = system.lossless and top >= servers + largest - 1
            terms = self._chain(top, tailed)
            if tailed:
                if largest == 1 or is_geometric(terms[-largest - 1 :], self._decay, _GEOMETRIC):
                    break
            else:
                waiting = terms[servers:].max(initial=0.0) if system.buffer is None else 0.0
                if top == system.room or terms[-largest:].max() <= _LAST_TERM * waiting:
                    break
            top = 2 * top - servers if top > servers else 2 * top
        kept = np.flatnonzero(terms)
        decay = self._decay if tailed and terms[-1] else math.inf
        law = TailedSequence(int(kept[0]), terms[kept[0] : kept[-1] + 1], decay)
        return law * (1 / law.mass)

    def _solve(self) -> TailedSequence:
        if self._idle_share <= self._rounding:
            return self._busy_levels
        return self._busy_levels + TailedSequence.unit(0, self._idle_share)

    @lazy
    def error(self) -> float:
        idle = self._idle_share
        return self._rounding + 2 * abs(idle) * (idle <= self._rounding) + _GEOMETRIC * (self._largest > 1)

    @lazy
    def _busy_levels(self) -> TailedSequence:
        ahead = self.tagged("random")
        rates = self._deaths(np.arange(ahead.start + 1, ahead.end + 1, dtype=float)) / self.system.service.mean
        return TailedSequence(ahead.start + 1, ahead.head / rates, ahead.decay)

    @property
    def _idle_share(self) -> float:
        return 1 - self._busy_levels.mass

    @lazy
    def _rounding(self) -> float:
        """A slip in the mean gap moves the law in proportion to its spread, which includes its tail's."""
        found = self.found
        n = np.arange(found.start, found.end)
        spread = float(np.abs(n - found.first_moment) @ found.head) + found.tail_mass / found.decay
        return (8 * EPSILON + 2 * sum(weight * part.error for weight, part in self._parts)) * (8 + 2 * spread)

    def _deaths(self, levels: Floats) -> Floats:
        servers = self.system.servers
        return np.minimum(levels, servers) + self.system.theta * np.maximum(levels - servers, 0.0)

    def _chain(self, top: int, tailed: bool) -> Floats:
        """Levels up to `top`, in some scale. Batches are cut off there, unless the tail is geometric from it on."""
        largest, whole = self._largest, self.system.whole and top == self.system.room
        highest = top + (largest - 1) * tailed
        require_terms((highest + 1) * (largest + 1), _WHAT)
        require_work(_COST_OF_WORK * top * largest**2, _WHAT)
        deaths = self._deaths(np.arange(highest + 1.0))
        most = self._ticks_needed(deaths)
        falls, exits = (Rows(np.empty((largest + 1, highest + 1)), np.zeros(largest + 1, np.int64)) for _ in range(2))
        last = falls.values[highest % (largest + 1)] = _fallen(deaths, self._ticks(deaths[-1], most))
        falls.lows[highest % (largest + 1)] = low = int((last > 0).argmax())
        tail_row = _fallen(deaths[: top + 1], self._ticks_from_tail(most)) if tailed else np.empty(0)
        rises, leaks = np.zeros((top + 1, largest)), np.zeros(top + 1)
        work = (largest + np.count_nonzero(self._batch) + 2) * (highest - low + largest) / 2
        require_work(_COST_OF_WORK * top * work, _WHAT)
        in_slices(censor, top + 1, work, deaths, self._batch, whole, tail_row, falls, exits, rises, leaks)
        bottom = int(np.flatnonzero(leaks == 0)[-1])
        terms, exponents = np.zeros(top + 1), np.zeros(top + 1 - bottom, np.int64)
        climb(rises[bottom:], leaks[bottom:], terms[bottom:], exponents)
        terms[bottom:] = np.ldexp(terms[bottom:], np.maximum(exponents - exponents.max(), -2000).astype(np.int32))
        terms[terms < 1e-300] = 0
        terms[-1] *= -math.expm1(-self._decay) if tailed else 1.0
        return terms

    def _ticks_needed(self, deaths: Floats) -> int:
        """After which the system is empty."""
        return int(deaths[-1] * (float((1 / deaths[1:]).sum()) + _FORGOTTEN)) + 2 * int(_FORGOTTEN)

    def _ticks(self, deaths: float, most: int) -> Floats:
        """The law of the Poisson ticks in a gap, at so many in a mean service. Its last entry has all from there on."""
        rate, rows = deaths / self.system.service.mean, []
        for weight, part in self._parts:
            longest = rate * part.edges()[-1]
            count = int(min(most, longest + 15 * math.sqrt(longest) + 45))
            require_terms(8 * count, _WHAT)
            if isinstance(part.law, AtomDuration):
                rows.append(weight * mixed_poisson_pmf(rate * part.law.values, part.law.probabilities, count))
                continue
            above = part.arrival_tails(rate, count)
            chances = np.maximum(-np.diff(above, prepend=1.0, append=0.0), 0.0)
            if rare := int(np.count_nonzero(above > 0.99)):  # differences of the cdf keep their digits there
                edges = poisson_edges(rare) / rate
                edges = np.union1d(edges, part.edges()[part.edges() < edges[-1]])
                x, weights = (each.ravel() for each in gauss_panels(edges[:-1], edges[1:]))
                below = mixed_poisson_pmf(rate * x, rate * weights * part.law.cdf(x), rare)[:-1]
                chances[:rare] = np.maximum(np.diff(below, prepend=0.0), 0.0)
            rows.append(weight * chances)
        return padded_rows(rows).sum(axis=0)

    def _ticks_from_tail(self, most: int) -> Floats:
        """The same of the ticks that are left once the tail's tasks, and a batch, have gone down to the top level.

        With T(k) the chance of more than k ticks, that of more than k past a geometric count is
        g(k) = (1 - r) T(k) + r g(k + 1).
        """
        decay, largest, long = self._decay, self._largest, self._decay * most > 5
        count = most + int(_FORGOTTEN / decay) * long + largest + 1
        chances = self._ticks(self.system.servers, count)
        past = tail_sums(chances)[:0:-1] * -math.expm1(-decay)
        echo(past, decay, 1)
        past = past[::-1]
        if len(chances) > count and not long:  # the ticks past the table add a multiple of r^-k
            past += max(self._complement(decay) - past[0], 0.0) * np.exp(decay * np.arange(len(past)))
        above = np.correlate(np.append(past, np.zeros(largest + 1)), self._batch)[:most]
        return np.maximum(-np.diff(above, prepend=1.0, append=0.0), 0.0)

    def _complement(self, decay: float) -> float:
        """1 - E[r^ticks]."""
        s = np.array([-math.expm1(-decay) * self.system.servers / self.system.service.mean + 0j])
        return sum(weight * float(part.complement(s)[0].real) for weight, part in self._parts)

    @lazy
    def _decay(self) -> float:
        """-log r."""
        sizes = np.flatnonzero(self._batch)
        chances = self._batch[sizes]
        ticks = self._ticks(self.system.servers, int(2 * _FORGOTTEN) * self._largest)

        def excess(log: float) -> float:
            decay = math.exp(log)
            if (lost := self._complement(decay)) < 0.5 and decay * self._largest < 500:
                return (math.log1p(float(chances @ np.expm1(decay * sizes))) + math.log1p(-lost)) / decay
            kept = 1 - lost if lost < 0.5 else float(ticks @ np.exp(-decay * np.arange(len(ticks))))
            return (float(special.logsumexp(decay * sizes, b=chances)) + math.log(kept or 1e-300)) / decay

        low = high = math.log(self.system.idle / self.system.servers / self._largest)
        while excess(high) < 0:
            if high > math.log(_FASTEST_DECAY):
                return _FASTEST_DECAY
            low, high = high, high + 1
        while excess(low) >= 0:
            if low < -200:
                raise AccuracyError(
                    "The load is so close to 1 that rounding hides the difference. Use kingman_limit()."
                )
            low, high = low - 2, low
        return math.exp(optimize.brentq(excess, low, high, xtol=4e-16, rtol=9e-16))


def _fallen(deaths: Floats, ticks: Floats) -> Floats:
    """The law of the level after so many ticks from the last one."""
    law, row, top = np.zeros(len(deaths)), np.zeros(len(deaths)), len(deaths) - 1
    law[top] = 1.0
    in_slices(fall, len(ticks), 100 * math.sqrt(top), deaths, ticks, law, np.array([top, top + 1]), row)
    return row
