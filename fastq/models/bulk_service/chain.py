"""The steady state when tasks come singly in a Poisson stream, and there is no buffer.

No group can then overflow a batch, so f is only f(0), which is counted here as e(c). The starts that leave nobody
waiting form a chain on the service laws, small enough to write down and to eliminate. Its steps are those of
`boundary`, with a row for each law in place of one table.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq._value import lazy
from fastq.models.bulk_service.server import Station
from fastq.models.bulk_service.ticks import padded
from fastq.numerics.arrays import EPSILON, tail_sums, totals_at
from fastq.numerics.budget import in_slices
from fastq.numerics.markov import long_run_visits
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.solvers import blocks, poisson_bulk

_RARE = 1e-24
"""The chance of a number of arrivals that is left out."""
_NEGLIGIBLE = 1e-18
"""Of L, in the terms of Phi."""


class Crossings(NamedTuple):
    """How the timeout T falls, counted back from the end of a service of law g and the k full ones after it."""

    reached: Floats
    """[k]: P(tau_k <= T)."""
    within: Floats
    """[k, g]: the chance that it falls within the first of them."""
    arrived: Floats
    """[g, (levels - 1) c + j]: the sum over k of the chance of that, with k c + j arrivals by then, for j under l."""


class Runs:
    """The factors H and R, from arrived[g, m], the chance of m arrivals in a service of law g."""

    def __init__(self, station: Station, arrived: Floats) -> None:
        c, kept = station.capacity, arrived > _RARE
        self._capacity, length = c, max(int(np.flatnonzero(kept.any(axis=0))[-1]) + 1, c + 2)
        self.arrived, falls = np.where(kept, arrived, 0.0)[:, :length], np.zeros((1, c))
        self.folded = self.arrived.copy()
        change = poisson_bulk.settle_falls(self.folded[0], falls[0])
        in_slices(blocks.fold, length - c, len(arrived) * c, self.folded, falls)
        """[g]: the ends of the run that follows such a service, and from c on its starts at new lows."""
        self.rises = self.folded[0, c:]
        self._factor = 1 / (1 - self.rises[None, :1]), self.rises[None, 1:].copy()
        self.escape = station.spare / float(falls[0] @ np.arange(c, 0, -1.0))
        """1 less the sum of R, by Wald's identity."""
        self.error = (abs(1 - self.rises.sum() - self.escape) + 2 * EPSILON) / self.escape + 20 * change

    def renewed(self, table: Floats, length: int) -> Floats:
        """Times (I - R)^-1, on so many counts."""
        out = padded(table, length)
        in_slices(blocks.renew, length, len(self.rises), out[None], *self._factor)
        return out

    @lazy
    def decay(self) -> float:
        """The t with sum R_k (exp(k t) - 1) = `escape`. The sum is convex, so Newton's method is safe from above."""
        steps = np.flatnonzero(self.rises[1:]) + 1
        if not len(steps):
            return math.inf
        rises = self.rises[steps]
        decay, step = float((np.log1p(self.escape / rises) / steps).min()), math.inf
        while step > 1e-9 * decay:
            terms = rises * np.expm1(decay * steps)
            step = float((terms.sum() - self.escape) / ((terms + rises) @ steps))
            decay -= step
        return decay

    def levels(self, most: float) -> int:
        """How many terms k count, of those up to `most`: the k-th needs a queue of k c. Few are not worth the test."""
        if most > 3:
            most = min(most, (len(self.rises) - math.log(_NEGLIGIBLE) / self.decay) / self._capacity + 1)
        return int(most) + 1


class Chain:
    """All rates are for each task served. `crossings` is None if there is no timeout."""

    def __init__(self, station: Station, runs: Runs, crossings: Crossings | None) -> None:
        self.station, self.runs = station, runs
        c, low, rate, law_of = station.capacity, station.threshold, station.stream.task_rate, station.law_of
        freed = late = np.zeros((len(runs.folded), low))
        if crossings:
            in_timeout = _toeplitz(poisson_rows(np.array([rate * station.timeout]), low)[0], low, 0, low)
            freed = self._freed(crossings)
            late = freed @ in_timeout
        following = np.zeros((len(late), c + 1))
        following[:, :low], following[:, low:c] = late, runs.folded[:, low:c]
        following[:, low] += runs.folded[:, :low].sum(axis=1) - late.sum(axis=1)
        np.maximum(following, 0.0, out=following)
        laws = len(following)
        steps = totals_at((np.arange(0, laws * laws, laws)[:, None] + law_of).ravel(), following.ravel(), laws * laws)
        starts = long_run_visits(steps.reshape(laws, laws), np.ones(laws))

        batches, ends = starts @ following, starts @ runs.folded
        full = ends[c:].sum() / runs.escape
        batches[c] += full
        tasks = np.arange(c + 1) * batches
        served = tasks.sum()
        self.starts, self.ends, self.full = starts / served, ends / served, float(full / served)
        """e by service law; nu under c, and then the starts at new lows; the sum of L."""
        self.shares = np.bincount(law_of, tasks / served)
        """Of the tasks, by the law that serves them."""
        late, self.timed = self.starts @ late, np.zeros((3, low))
        """Theta(T), and [Xi]_n at y = 0 and at y = T."""
        if crossings:
            self.timed[0], self.timed[1] = self.starts @ freed, np.arange(low) * late
            self.timed[2] = (np.arange(low) * self.timed[0]) @ in_timeout
        self.dormant = np.maximum((self.ends[:low] - late).cumsum(), 0.0) / rate
        busy = self.starts @ station.means + self.full * station.means[0]
        self.error = runs.error + 2 * abs(float(rate * (busy + self.dormant.sum())) - 1) + 32 * EPSILON

    def _freed(self, crossings: Crossings) -> Floats:
        """[g, j]: Theta(T) for one start of each law.

        G is on the count 1. Its term k is the rate at which the queue leaves k c within the time, which is the mass
        at or under k c at the crossing, or at the start if that comes later, less the same at the service's end.
        """
        c, low, runs = self.station.capacity, self.station.threshold, self.runs
        reached, within, arrived = crossings
        zero = (len(reached) - 1) * c
        passed = arrived[:, : zero + 1].copy()
        for k, chance in enumerate(reached):
            first = zero - k * c
            passed[:, first] += chance - within[k]
            ending = runs.arrived[:, : k * c + 1]
            passed[:, first : first + ending.shape[1]] -= chance * ending
        passed = np.cumsum(passed, axis=1)
        # L is the starts at new lows times (I - R)^-1, and it is cheaper to put that factor on the full service's row.
        lows = runs.folded[:, c : c + zero + low]
        behind = _toeplitz(runs.renewed(arrived[0], zero + low), lows.shape[1], zero, low)
        freed = arrived[:, zero:] + lows @ behind
        freed[:, 0], lows = 0.0, lows[:, : zero + 1]
        through = runs.renewed(passed[0], zero + 1)[::-1][: lows.shape[1]]
        freed[:, 1] += runs.folded[:, 0] + passed[:, zero] + lows @ through
        return freed

    def mean(self, serving: bool) -> float:
        """Of the wait or the sojourn, by Little's law."""
        station, runs = self.station, self.runs
        counts, rate = np.arange(len(runs.rises)), station.stream.task_rate
        behind = counts @ (self.ends[station.capacity :] + self.full * runs.rises) / runs.escape
        growth = rate / 2 * (np.array([law.var for law in station.laws]) + station.means**2)
        waiting = np.arange(station.threshold) @ self.dormant + self.starts @ growth + self.full * growth[0]
        return float(waiting + behind * station.means[0] + (self.shares @ station.means if serving else 0.0))

    def left(self, length: int) -> Floats:
        """The tail sums of L, on so many counts."""
        entering = self.ends[self.station.capacity :].copy()
        entering[:-1] += self.full * self.runs.rises[1:]
        return self.runs.renewed(tail_sums(entering), length)

    @lazy
    def rule(self) -> tuple[Floats, Ints, float, float]:
        """What the kernel `longer` needs of the queue."""
        return self.timed, self.station.law_of, self.station.stream.task_rate, self.station.timeout

    def mismatch(self, waiting: float) -> float:
        """Between P(wait > 0) and the share of the tasks that wake a dormant server, who are all the others."""
        return abs(waiting + float(self.dormant[-1]) * self.station.stream.task_rate - 1)


def time_to_fill(rate: float, count: int) -> float:
    """A time by which so many tasks have come, but for a chance under 1e-22."""
    return (count + 10 * math.sqrt(count) + 60) / rate


def poisson_rows(means: Floats, length: int) -> Floats:
    out = np.empty((len(means), length))
    poisson_bulk.poisson_rows(means, out)
    return out


def _toeplitz(terms: Floats, rows: int, offset: int, columns: int) -> Floats:
    """[i, j] is terms[offset + j - i], or 0 before the first."""
    line = np.concatenate([np.zeros(rows), terms])
    return np.ndarray((rows, columns), float, line, 8 * (rows + offset), (-8, 8)).copy()
