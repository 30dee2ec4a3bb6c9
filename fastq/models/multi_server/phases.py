"""Erlang and hyperexponential services and their mixtures: a chain of M/G/1 type on how many servers are in each phase.

At level n, E(n) lets one task in, C(n) holds the changes of phase and D(n) the departures. With a_n the rates of the
admitted sizes, the first passages G down a level follow from the top by Ramaswami's (1988) elimination:

    T = sum over k of a_n(k) E(n) ... E(n + k - 1) G(n + k) ... G(n + 1),   F(n) = (-C(n) - T)^-1,   G(n) = F(n) D(n).

With no buffer limit the levels above c share one G. A task with j waiting ahead needs j + 1 departures of the busy
servers, and uniformization turns that into a number of exponential stages.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastq._late import sparse
from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.errors import TooLargeError
from fastq.laws import DurationLaw
from fastq.laws.erlang_mixtures import erlang_phases, phase_count
from fastq.laws.transforms import transform_of
from fastq.models.multi_server.decay import curvature, decay_of
from fastq.models.multi_server.delay import Sojourn, StageWait
from fastq.models.multi_server.length import Solution, is_geometric, mass_below, no_wait, places
from fastq.models.multi_server.system import System
from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import require_terms, require_work
from fastq.numerics.markov import fundamental_by_halves
from fastq.numerics.matrix_series import polynomials
from fastq.numerics.mg1_type import solve_g_matrix
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Floats

MOST_PHASES = 200
MOST_ELIMINATION = 2e10
"""Levels times the cube of the states at one level."""

_NEWTON_STATES = 48
_LEVELS_AT_ONCE = 48
_STEP_WORK = 2e4  # what the interpreter adds to one product of matrices
_WHAT = "This queue with phases"


class _Level(NamedTuple):
    changes: Floats
    departures: Floats
    entries: Floats | None
    """E of the level below, or None for the identity."""


def _levels(law: DurationLaw, servers: int) -> list[_Level]:
    """Levels 0 to c, and then that of all above c."""
    opening, rates, last = erlang_phases(law)
    states, levels = np.zeros((1, len(rates)), np.int64), [_Level(np.zeros((1, 1)), np.zeros((1, 0)), None)]
    for _ in range(servers):
        below, grown = np.arange(len(states)), states[None] + np.eye(len(rates), dtype=np.int64)[:, None]
        states, joined = np.unique(grown.reshape(-1, len(rates)), axis=0, return_inverse=True)
        joined = joined.reshape(len(rates), -1)  # [phase, state below]: that state with one more in the phase
        changes, departures = np.zeros((len(states), len(states))), np.zeros((len(states), len(below)))
        entries = np.zeros(departures.shape[::-1])
        for phase, here in enumerate(joined):
            entries[below, here] = opening[phase]
            if last[phase]:
                departures[here, below] = rates[phase] * states[here, phase]
            else:
                changes[here, joined[phase + 1]] = rates[phase] * states[here, phase]
        levels.append(_Level(changes, departures, entries))
    return [*levels, _Level(changes, departures @ entries, None)]


class Phases(Solution):
    faintest = 1e-27  # its tables end at 1e-32

    def __init__(self, system: System) -> None:
        super().__init__(system)
        phases, servers = phase_count(system.service), system.servers
        size = math.comb(servers + int(phases) - 1, int(phases) - 1) if phases <= MOST_PHASES else math.inf
        if size > 1e4 or (servers + (system.buffer or 0)) * size**3 > MOST_ELIMINATION:
            raise TooLargeError(
                f"{servers:,} servers in {phases:,.0f} phases are past the limit: at most {MOST_PHASES} phases, and "
                f"{MOST_ELIMINATION:.0e} for the levels times the cube of the states at one. Use simulate()."
            )
        self._largest = min(len(system.rates) - 1, system.room)
        require_work((servers + (system.buffer or 0)) * self._largest * (size**3 / 16 + _STEP_WORK), _WHAT)
        require_terms(((system.buffer or 0) + self._largest) * size**2, _WHAT)
        self._blocks = _levels(system.service, servers)

    def _level(self, n: int) -> _Level:
        return self._blocks[min(n, len(self._blocks) - 1)]

    def _admitted(self, n: int) -> Floats:
        """a_n."""
        system = self.system
        rates = system.rates[: system.room - n + 1].copy()
        rates[-1] += 0.0 if system.whole else system.rates[len(rates) :].sum()
        return rates

    def _stays(self, n: int, returns: Floats) -> Floats:
        """F(n), given T."""
        level = self._level(n)
        return fundamental_by_halves(level.changes + returns, level.departures.sum(axis=1))

    def _folded(self, passage: Floats) -> Floats:
        """[k] is the sum over i >= k of a(i) G^(i - k)."""
        rates, sums = self.system.rates, np.zeros((self._largest + 2, *passage.shape))
        for k in range(self._largest, 0, -1):
            sums[k] = rates[k] * np.eye(len(passage)) + (sums[k + 1] @ passage if k < self._largest else 0)
        return sums

    @lazy
    def _common_passage(self) -> Floats:
        """From a stochastic start the iteration is as fast at any load. Small blocks can afford Newton's method."""
        changes, departures, _ = self._blocks[-1]
        size, rates = len(changes), self.system.rates
        passage = np.full((size, size), 1 / size)
        if size <= _NEWTON_STATES:
            out = changes.sum(axis=1) + departures.sum(axis=1)
            blocks = np.concatenate(
                [[departures, changes + np.diag(out.max() - out)], rates[1:, None, None] * np.eye(size)]
            )
            return solve_g_matrix(blocks / (out.max() + rates.sum()), passage)
        moves = [math.inf]
        while True:
            require_work(len(moves) * (2 * math.sqrt(self._largest) + 2) * (size**3 / 4 + _STEP_WORK), _WHAT)
            returns = polynomials(rates[None], passage)[0]
            passage, before = self._stays(self.system.servers + 1, returns) @ departures, passage
            passage[passage < 1e-150] = 0
            moves.append(np.abs(passage - before).sum(axis=1).max())
            if moves[-1] < 1e-15 or 1e-13 > moves[-1] >= moves[max(len(moves) - 8, 0)]:
                return passage

    @lazy
    def _decay(self) -> float:
        system, mean = self.system, self.system.service.mean
        parts = [(weight, transform_of(law)) for weight, law in system.service.parts]

        def spread(growth: float) -> float:
            x = growth / system.servers / mean
            if not all(part.has_mgf(x * (1 + 1e-9)) for _, part in parts):
                return math.inf
            rest = x * x * sum(weight * part.remainder(np.array([-x + 0j]))[0].real for weight, part in parts)
            return system.servers * float(rest - curvature(np.log1p(x * mean + rest)))

        return decay_of(system.rates * mean, system.idle, spread)

    def _eliminated(self) -> tuple[dict[int, Floats], dict[int, Floats]]:
        """F and G at each level that has its own."""
        system, stays, passages = self.system, {}, {}
        top = system.servers if system.lossless else system.room
        folded = self._folded(self._common_passage) if system.lossless else None
        if system.lossless:
            passages[top + 1] = self._common_passage
        for n in range(top, 0, -1):
            rates, returns = self._admitted(n), None
            reach = min(len(rates) - 1, top + 1 - n)
            for k in range(reach, 0, -1):
                passage, entries = passages[n + k], self._level(n + k).entries
                inner = rates[k] * np.eye(len(passage)) + (0 if returns is None else returns)
                returns = (folded[k] if folded is not None and n + k > top else inner) @ passage
                returns = returns if entries is None else entries @ returns
            stays[n] = self._stays(n, np.zeros(1) if returns is None else returns)
            passages[n] = stays[n] @ self._level(n).departures
            passages[n][passages[n] < 1e-150] = 0
        return stays, passages

    @lazy
    def _table(self) -> tuple[Floats, Floats, float]:
        """p in some scale; the phases that a batch leaves at each level if it fills the servers; and the decay.

        The rows of the second end with the first, and start a batch below c.
        """
        system, (stays, passages), largest = self.system, self._eliminated(), self._largest
        top, servers = len(stays), system.servers
        beyond = self._folded(self._common_passage)[1:-1] @ self._common_passage if system.lossless else None
        rows, masses, filled = np.ones((1, 1)), np.ones(top + 1), []
        admitted = np.zeros((0, 2 * largest + 2))
        for n in range(1, top + 1):
            # Row i of both is for the level i + 1 below n: its phases once a batch has reached n, and its rates.
            entries, rates = self._level(n).entries, self._admitted(n - 1)
            admitted = np.vstack([np.pad(rates, (0, admitted.shape[1] - len(rates))), admitted[: largest - 1]])
            rows = rows[:largest] if entries is None else rows[:largest] @ entries
            jumps, lifted, behind = [], rows, np.arange(len(rows))
            for k in range(min(largest, top + 1 - n)):
                entries = self._level(n + k).entries
                lifted = lifted[: largest - k] if entries is None or not k else lifted[: largest - k] @ entries
                jumps.append(admitted[behind[: len(lifted)], behind[: len(lifted)] + 1 + k] @ lifted)
            if beyond is not None and (over := beyond[top + 1 - n :][: len(lifted)]).size:
                jumps[-1] = jumps[-1] + lifted[: len(over)].ravel() @ over.reshape(-1, over.shape[2])
            flow = jumps[-1]
            for k in range(len(jumps) - 1, 0, -1):
                flow = jumps[k - 1] + flow @ passages[n + k]
            rows = np.vstack([flow @ stays[n], rows])
            masses[n] = rows[0].sum()
            if n == servers:
                filled = list(rows[::-1])
            elif n > servers:
                filled.append(rows[0])
            if (scale := masses[n]) > 1e100:
                rows, masses, filled = rows / scale, masses / scale, [row / scale for row in filled]
        if not system.lossless:
            return masses, np.array(filled), math.inf
        table = self._continued(np.array(filled))
        return np.append(masses, table[len(filled) :].sum(axis=1)), table, self._decay

    def _continued(self, rows: Floats) -> Floats:
        """Above c, p(n) = sum over k of p(n - k) R(k). It goes on until it is geometric."""
        folded, largest, known = self._folded(self._common_passage), self._largest, len(rows)
        steps = folded[largest:0:-1] @ self._stays(self.system.servers + 1, folded[1] @ self._common_passage)
        steps, table = steps.reshape(-1, rows.shape[1]), np.vstack([np.zeros((largest, rows.shape[1])), rows])
        while True:
            done, more = len(table), max(len(table) - known, 2 * largest + 16)
            require_terms((done + more) * rows.shape[1], _WHAT)
            require_work((done + more) * (steps.size + _STEP_WORK), _WHAT)
            table = np.vstack([table, np.zeros((more, rows.shape[1]))])
            for first in range(done, len(table), _LEVELS_AT_ONCE):
                _fill_levels(table[first - largest : first + _LEVELS_AT_ONCE], steps, largest)
            latest = table[-max(more // 2, largest + 1) :]
            if is_geometric(latest, self._decay, 2e-14 + 4e-15 * more) or latest.sum() < 1e-100 * table.sum():
                return table[largest:]

    def _solve(self) -> TailedSequence:
        masses, _, decay = self._table
        return TailedSequence(0, masses, decay)

    @remembered
    def _wait(self, position: str) -> StageWait | None:
        system, (masses, rows, decay), ahead = self.system, self._table, self.tagged(position)
        start, ratio = len(masses) - len(rows), math.exp(-decay)
        rows = rows / self._solve().mass
        if system.lossless:
            rows = np.vstack([rows, rows[-1] * ratio ** np.arange(1, self._largest + 1)[:, None]])
        queued = places(system, position, rows.T, start)[:, system.servers - start :]
        if not queued.sum() > 1e-280:
            return None
        changes, departures, _ = self._blocks[-1]
        out = changes.sum(axis=1) + departures.sum(axis=1)
        rate = 1.1 * out.max()  # so that the chain is not periodic
        ticks = _ticks(queued, (changes + np.diag(rate - out)) / rate, departures / rate, decay)
        if system.lossless:
            slowest = float(system.rates @ np.expm1(np.minimum(decay * np.arange(len(system.rates)), 700)))
            ticks = TailedSequence(0, ticks.head, -math.log1p(-min(slowest / rate, 0.99)))
        waits = ahead.mass - (at_once := mass_below(ahead, system.servers))
        error = self.error + abs(ticks.mass - waits) / ahead.mass + EPSILON * len(ticks.head)
        return StageWait(at_once, ticks, rate, 0.0, "served", error)

    @remembered
    def delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution:
        if (wait := self._wait(position)) is None:
            return no_wait(self.system, with_service)
        return Sojourn(wait, self.system.service) if with_service else wait


def _fill_levels(table: Floats, steps: Floats, known: int) -> None:
    """Each row after the `known` ones is that many before it times `steps`, which is so read once for them all."""
    size = table.shape[1]
    table[known:] = sliding_window_view(table[:-1].ravel(), len(steps))[::size].copy() @ steps
    for n in range(known + 1, len(table)):
        latest = table[max(known, n - known) : n].ravel()
        table[n] += latest @ steps[-len(latest) :]


def _ticks(queued: Floats, stay: Floats, depart: Floats, decay: float) -> TailedSequence:
    """The tasks that start at each tick, from queued[phases, waiting ahead], whose columns go on geometrically.

    Such a tail stays geometric, so one column stands for it. The table ends when nothing else is left.
    """
    ratio, exits, least = math.exp(-decay), depart.sum(axis=1), 1e-32 * queued.sum()
    stay, depart = (sparse.csr_array(step.T) if len(step) > 24 else step.T for step in (stay, depart))
    starts: list[float] = []
    work = 0.0
    while True:
        if ratio:
            with np.errstate(over="ignore", invalid="ignore"):
                fitted = queued[:, -1:] * np.exp(np.minimum(decay * np.arange(queued.shape[1])[::-1], 600))
                misses = np.abs(queued - fitted).sum(axis=0) - (2e-13 + 4e-15 * queued.shape[1]) * queued.sum(axis=0)
        differs = np.flatnonzero(~((misses if ratio else queued.sum(axis=0)) <= least))
        if len(starts) > 1 and (not len(differs) or queued.sum() < least):
            return TailedSequence(0, np.array(starts))
        queued = np.array(queued[:, : differs.max(initial=0) + 2], order="C")
        work += 32 * (queued.size * 24 + 2 * _STEP_WORK)
        require_work(work + queued.size * queued.shape[1] * 12, "The wait in this queue with phases")
        for _ in range(32):
            starts.append(float(exits @ queued[:, 0]))
            moved, queued = depart @ queued, stay @ queued
            queued[:, :-1] += moved[:, 1:]
            queued[:, -1] += ratio * moved[:, -1]
