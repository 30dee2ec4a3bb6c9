"""The boundary probabilities of Bailey's bulk-service equation, from the chain censored on a free server's marks.

With h the law of the number left when a run of full services ends (see `wiener_hopf`), the rates r[j] of runs that
begin by leaving j behind solve

    r = r P,

where P takes j to j + h, then through the arrivals until the threshold is reached, then down by the capacity. GTH
elimination or GMRES solves that. Every measure follows from these rates.
"""

import numpy as np

from fastq._value import lazy
from fastq.models.threshold.server import MOST_CONTENTS, Server
from fastq.numerics.arrays import EPSILON
from fastq.numerics.convolution import convolve
from fastq.numerics.fixed_points import long_run_of_rates
from fastq.numerics.markov import long_run_visits
from fastq.numerics.sequences import CUT, TailedSequence
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers.threshold_chain import overshoot_chain

_FEW_OVERSHOOTS = 64
_MOST_OVERSHOOTS = 1500  # past this, iterating is quicker than eliminating


class Boundary:
    """Rates per slot, scaled here from any multiple of them.

    `dormant[n]`: the server stays dormant with n waiting. `partial[n]`: a batch of n < c starts. `runs[j]`: a run of
    full services begins, leaving j behind. If `exactly_full` is given, every batch has one law and a partial batch
    is also counted as a run from j = 0; `exactly_full` is then the rate of full batches that leave nobody.
    """

    def __init__(
        self, server: Server, dormant: Floats, partial: Floats, runs: Floats, exactly_full: float | None, noise: float
    ) -> None:
        self.server, self.noise = server, noise + 100 * CUT
        """`noise` is the absolute error that even the smallest rates may have."""
        self.lumped = exactly_full is not None
        idle, begun = float(dormant.sum()), float(runs.sum())
        slots = idle + begun * server.run_length + (0.0 if self.lumped else float(partial @ server.mean_slots))
        self.dormant, self.partial, self.runs = dormant / slots, partial / slots, runs / slots
        self.idle, self._begun, self._exactly_full = idle / slots, begun / slots, (exactly_full or 0.0) / slots

    @lazy
    def starts(self) -> TailedSequence:
        """The rate of starts with the full batch's service law, by the number left behind."""
        return self.server.walk.left_behind * TailedSequence(0, self.runs)

    @lazy
    def full_starts(self) -> TailedSequence:
        """The rate of starts of full batches, by the number left behind."""
        return self.starts.with_head(np.array([self._exactly_full])) if self.lumped else self.starts

    @lazy
    def other_slots(self) -> TailedSequence:
        """The rate of the starts that `starts` leaves out, by the length of their service."""
        return TailedSequence.unit(0, 0.0) if self.lumped else self.server.slots_of(self.server.by_group(self.partial))

    @lazy
    def full_rate(self) -> float:
        visits = self.server.walk.left_behind
        if not self.lumped:
            return self._begun * visits.mass
        first = float(visits.head[0])
        later_runs = float(self.runs[1:].sum())
        return self._exactly_full + later_runs * first + self._begun * self.server.later_starts

    @lazy
    def waiting_in_full(self) -> float:
        """E[Q; S = c]."""
        server, visits = self.server, self.server.walk.left_behind
        left = self._begun * visits.first_moment + visits.mass * float(self.runs @ np.arange(len(self.runs)))
        return server.full.mean * left + self.full_rate * float(server.gathered[-1])

    @lazy
    def mean_waiting(self) -> float:
        server = self.server
        dormant = self.dormant @ server.sizes[: len(self.dormant)]
        return float(dormant + self.partial @ server.gathered[:-1]) + self.waiting_in_full

    @lazy
    def mean_in_service(self) -> float:
        server = self.server
        full = server.capacity * server.full.mean * self.full_rate
        return float(self.partial @ (server.sizes * server.mean_slots)) + full

    @lazy
    def error(self) -> float:
        """For a probability. As many must be served as arrive, which nothing above has used."""
        server = self.server
        served = float(self.partial @ server.sizes) + server.capacity * self.full_rate
        return 2 * (server.walk.error + abs(served / server.rate - 1)) + self.noise + 32 * EPSILON


def without_timeout(server: Server, threshold: int) -> Boundary:
    overshoots = threshold + server.arrivals.largest - server.capacity
    if server.uniform:
        if threshold == server.capacity:  # the content modulo c is then a random walk, and so is uniform
            return _from_runs(server, threshold, server.arrivals.above)
        if overshoots <= 1:
            return _from_runs(server, threshold, np.ones(1))
        if overshoots <= min(max(server.capacity, _FEW_OVERSHOOTS), _MOST_OVERSHOOTS):
            return _from_runs(server, threshold, _eliminated_runs(server, threshold, overshoots))
        if server.capacity > MOST_CONTENTS // 2:
            return _from_runs(server, threshold, *_iterated_runs(server, threshold, overshoots))
    visits = server.free_visits(threshold)
    dormant, partial = visits[:threshold], np.append(np.zeros(threshold), visits[threshold:])
    woken = TailedSequence(0, dormant) * server.arrivals.one
    if server.uniform:
        runs = server.walk.fold(woken + TailedSequence.unit(server.capacity, partial.sum()))[1]
        return lumped_boundary(server, dormant, partial, runs, 0.0)
    ends = server.arrivals.mix(server.slots_of(server.by_group(partial))) + woken
    return Boundary(server, dormant, partial, server.walk.fold(ends)[1], None, 0.0)


def lumped_boundary(server: Server, dormant: Floats, partial: Floats, runs: Floats, noise: float) -> Boundary:
    """The boundary of a server with one service law, whose partial batches count among the `runs`."""
    walk, capacity = server.walk, server.capacity
    deeper, arrivals = runs[1 : capacity + 1], server.arrivals.table[capacity - len(dormant) + 1 : capacity + 1]
    exactly_full = walk.rebounds * runs[0] + deeper @ walk.ladder[::-1][: len(deeper)]
    exactly_full += arrivals @ dormant[::-1][: len(arrivals)]
    return Boundary(server, dormant, partial, runs, float(exactly_full), noise)


def _from_runs(server: Server, threshold: int, runs: Floats, noise: float = 0.0) -> Boundary:
    dormant, starting = _next_starts(server, threshold, runs, server.capacity)
    return lumped_boundary(server, dormant, starting, runs, noise)


def _next_starts(server: Server, threshold: int, runs: Floats, length: int) -> tuple[Floats, Floats]:
    """After these runs: the dormant marks, and the contents under `length` at which the next start comes."""
    dormant, ladder = server.dormant_marks(threshold), server.walk.ladder
    if len(runs) == 1:
        dormant, starting = dormant * runs[0], np.zeros(length)
        starting[: len(ladder)] = ladder * runs[0]
    else:
        dormant, starting = convolve(dormant, runs, threshold), convolve(ladder, runs, length)
    near = max(threshold - server.arrivals.largest, 0)
    woken = starting[near : threshold + server.arrivals.largest]
    woken += convolve(dormant[near:], server.arrivals.table, len(woken))
    starting[:threshold] = 0
    return dormant, starting


def _eliminated_runs(server: Server, threshold: int, overshoots: int) -> Floats:
    chain, dormant = np.zeros((overshoots, overshoots)), server.dormant_marks(threshold)
    overshoot_chain(server.walk.ladder, dormant, server.arrivals.table, chain)
    spells = np.concatenate([dormant.cumsum()[::-1], np.zeros(overshoots)])[:overshoots]
    return long_run_visits(chain, spells + server.run_length)


def _iterated_runs(server: Server, threshold: int, overshoots: int) -> tuple[Floats, float]:
    def step(runs: Floats) -> Floats:
        starting = _next_starts(server, threshold, runs, server.capacity + overshoots)[1]
        starting[server.capacity] += starting[: server.capacity].sum()
        return starting[server.capacity :]

    return long_run_of_rates(step, overshoots)
