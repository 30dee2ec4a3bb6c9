"""The law of the number present over time, for exponential service and patience.

Between changes it follows Kolmogorov's forward equations, with batches at the rate lambda(t) and with

    d(n) = mu min(n, c) + theta (n - c)^+

as the rate at which n tasks fall by one. They are uniformized (Jensen, 1953) in legs of some thousand ticks. A wave is
exact too: on each leg its rate is a power series in time.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fastq._value import lazy
from fastq.errors import AccuracyError
from fastq.laws import Stream
from fastq.models.multi_server.day.bands import NOTHING, Band, law_after
from fastq.models.multi_server.day.cost import WAVE_TERMS, WAVE_TICKS, WORK_PER_LEG, Work, longest_leg, per_level
from fastq.models.multi_server.day.schedule import Schedule
from fastq.models.multi_server.exponential import Markovian
from fastq.models.multi_server.length import places
from fastq.models.multi_server.system import System
from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import require_terms
from fastq.numerics.fixed_points import long_run_law
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers import day as kernels
from fastq_kernels.solvers.day import AGES, LAW, LINE, TRIMMED

_MOST_TICKS, _FEWEST_TICKS = 4000, 50
"""The mean ticks of a leg. Each leg takes some 9 standard deviations more, so long ones waste less."""
_LEG_WORK = 1e9
"""A wide window has shorter legs, for Ctrl-C."""
_KEPT_LEGS = 64
_LATE = 1 / 32
"""The law is also kept this share of a piece before its end, where the waits that meet the next change begin."""
_SETTLED = 1e-13
"""The distance between the laws of two successive periods at which they are the same."""
_NO_TIMES = np.empty(0)


def ticks_for(mean: float) -> int:
    """A Poisson count passes it with a chance of under 1e-17."""
    return int(mean + 8.6 * math.sqrt(mean)) + 20


def poisson_weights(means: Floats, ticks: int) -> Floats:
    weights = np.zeros((len(means), ticks))
    kernels.poisson_weights(means, weights)
    return weights


class State(NamedTuple):
    """A law at some time, and the error that it has gathered."""

    time: float
    law: Band
    error: float


class _Leg(NamedTuple):
    end: State
    origin: int
    sums: Floats
    """[what, kind, level]: at the end, over time if that was asked for, and at the times asked for."""


@dataclass
class Piece:
    """A stretch with no change in it, or a part of one."""

    servers: int
    start: State
    end: State
    recent: list[State]
    """At some late times, rising."""
    present: Band
    """The law, integrated over time."""
    seen: Band
    """The same, weighted by the rate of batches."""
    line: Band
    """At the end: the tagged tasks that wait at each place, and their ages."""
    waited: Floats
    """The integrals over time of those two, summed over the places."""


class Lengths:
    def __init__(self, schedule: Schedule) -> None:
        self.schedule, system = schedule, schedule.system
        self.system, self.mu = system, 1 / system.service.mean
        self.theta = system.theta * self.mu
        self._starts: list[State] = []

    def fall(self, n: float, servers: int) -> float:
        """d(n)."""
        return self.mu * min(n, servers) + self.theta * max(n - servers, 0)

    def falls(self, levels: Floats, servers: int) -> Floats:
        serving = np.minimum(levels, servers)
        return self.mu * serving + self.theta * (levels - serving)

    def at(self, time: float, work: Work) -> State:
        """After any change at that time. The law at the start of each stretch is kept."""
        stretch, schedule = self.schedule.stretch_at(time), self.schedule
        while len(self._starts) <= stretch:
            done = len(self._starts)
            state = self.advanced(self._starts[-1], float(schedule.times[done]), work) if done else self._first
            self._starts[done:] = [self.changed(state, done - 1) if done else state]
        return self.advanced(self._starts[stretch], time, work)

    def changed(self, state: State, stretch: int) -> State:
        """From the end of a stretch into the next."""
        servers = self.schedule.servers
        return state._replace(
            law=law_after(state.law, int(servers[stretch]), int(servers[(stretch + 1) % len(servers)]))
        )

    def advanced(self, state: State, end: float, work: Work) -> State:
        """To a later time in its stretch."""
        for leg in self._legs(state, end, work):
            state = leg.end
        return state

    def piece(self, state: State, end: float, work: Work, line: Band, faintest: float) -> Piece:
        """Unless `faintest` is infinite, the tasks that come are tagged, and join those in the `line`."""
        servers = int(self.schedule.servers[self.schedule.stretch_at(state.time)])
        recent, sums, waited = deque([state], _KEPT_LEGS), NOTHING, np.zeros(2)
        late = np.array([end - (end - state.time) * _LATE])
        for leg in self._legs(state, end, work, True, line, faintest, late):
            if len(leg.sums) > 2:
                recent.append(State(late[0], Band(leg.origin, leg.sums[2, LAW]).trimmed(TRIMMED), leg.end.error))
            recent.append(leg.end)
            sums = sums.plus(Band(leg.origin, leg.sums[1, :LINE]))
            waited += leg.sums[1, LINE:].sum(axis=1)
        present, seen = (Band(sums.first, row).trimmed(0.0) for row in np.maximum(sums.values, 0.0))
        if not self.schedule.wave:
            seen = Band(present.first, self._rate_at(state.time) * present.values)
        line = Band(leg.origin, leg.sums[0, LINE:]).trimmed(faintest)
        return Piece(servers, state, recent[-1], list(recent), present, seen, line, waited)

    def seen_at(self, state: State, times: Floats, work: Work) -> Band:
        """[time, level]: the law times the rate of batches, at rising times in its stretch."""
        seen, done = NOTHING, 0
        for leg in self._legs(state, float(times[-1]), work, times=times):
            laws = np.zeros((len(times), leg.sums.shape[2]))
            laws[done : done + len(leg.sums) - 1] = leg.sums[1:, LAW]
            seen, done = seen.plus(Band(leg.origin, laws).trimmed(0.0)), done + len(leg.sums) - 1
        wave = self.schedule.wave
        return Band(seen.first, seen.values.clip(0) * (wave.at(times)[:, None] if wave else self._rate_at(state.time)))

    def admitted(self, seen: Band, servers: int) -> Band:
        """[row, place]: the tasks that batches bring to each place, if they see these levels."""
        room = self.schedule.room(servers)
        found = seen.between(seen.first, min(seen.end + len(self.system.rates) - 2, max(room, seen.end)))
        return Band(seen.first + 1, places(self.system, "random", np.atleast_2d(found), seen.first, room))

    def _rate_at(self, time: float) -> float:
        return float(self.schedule.rates[self.schedule.stretch_at(time)])

    def _shape(self, time: float, length: float) -> Floats:
        """The rate on a leg, as a polynomial in the share of the leg that has passed."""
        if (wave := self.schedule.wave) is None:
            return np.array([self._rate_at(time)])
        angles = 2j * np.pi / wave.period * np.arange(len(wave.coefficients))
        steps = np.outer(np.append(1.0, length / np.arange(1, WAVE_TERMS)), angles)
        steps[0] = wave.coefficients * np.exp(angles * math.fmod(time, wave.period))
        terms = steps.cumprod(axis=0).sum(axis=1).real
        return terms[: max(np.flatnonzero(np.abs(terms) > EPSILON / 4 * wave.long_run).max(initial=0) + 1, 2)].copy()

    def _legs(
        self, state: State, end: float, work: Work, integrated: bool = False, tagged: Band = NOTHING,
        faintest: float = math.inf, times: Floats = _NO_TIMES,
    ) -> Iterator[_Leg]:  # fmt: skip
        schedule, (sizes, rates), mu, theta = self.schedule, self.schedule.batches, self.mu, self.theta
        servers = int(schedule.servers[schedule.stretch_at(state.time)])
        room, largest, batches = schedule.room(servers), int(sizes[-1]), float(rates.sum())
        margin, cost = 1.0, per_level(schedule)

        fall = partial(self.fall, servers=servers)
        while state.time < end:
            law, longest = state.law, min(end - state.time, longest_leg(schedule))
            shape = self._shape(state.time, longest)
            rising = batches * (shape[0] + 2 * float(np.abs(shape[1:]).sum()))
            most = min(max(_LEG_WORK / (cost * (len(law.values) + largest)), _FEWEST_TICKS), _MOST_TICKS)
            high = max(law.end, tagged.end) - 1
            surplus = max(rising * float(sizes @ rates) / batches - fall((law.first + high) / 2), 0.0)
            drift = surplus * min(longest, most / (rising + fall(high) or 1.0), 1 / min(mu, theta or 1e-300))
            free = 0.0 if theta or high < servers else 9 * math.sqrt(most * largest)  # it costs no ticks
            top = min(high + int(margin * (16 + 3 * math.sqrt(high) + drift + min(largest, 64) + free)), room)
            rate = rising + fall(top)
            length = (end - state.time) / math.ceil((end - state.time) / min(longest, most / rate if rate else longest))
            stop = end if length >= end - state.time else state.time + length
            length = stop - state.time
            if len(shape) > 1:
                shape = self._shape(state.time, length)
            mean = max(rate * length, WAVE_TICKS if len(shape) > 1 else 1e-3)
            ticks, tick = ticks_for(mean), length / mean
            origin = max(min(law.first, tagged.first if tagged.values.size else top) - ticks, 0) - 3
            require_terms(4 * (top + largest - origin), "The number present")
            work.add(ticks * (len(law.values) + largest + tagged.values.shape[-1]) * cost + WORK_PER_LEG)

            levels = np.maximum(np.arange(origin, top + largest + 3, dtype=float), 0.0)
            start = np.zeros((4, len(levels)))
            start[LAW, law.first - origin : law.end - origin] = law.values
            if tagged.values.size:
                start[LINE:, tagged.first - origin : tagged.end - origin] = tagged.values
            inside = times[(times > state.time) & (times <= stop)] if len(times) else times
            weights = poisson_weights(np.concatenate([[mean] * (1 + integrated), (inside - state.time) / tick]), ticks)
            if integrated:
                weights[1, :-1], weights[1, -1] = np.cumsum(weights[0, :0:-1])[::-1] * tick, 0.0
            leg = kernels.Leg(
                self.falls(levels, servers) * tick, theta * tick, tick, shape * tick / mean ** np.arange(len(shape)),
                sizes, rates, self.system.whole, servers - origin, room - origin, top - origin, faintest,
            )  # fmt: skip
            sums = np.zeros((4 * len(weights), len(levels)))
            if not kernels.run_leg(leg, start, weights, sums):
                margin *= 3
                continue
            lost = abs(float(sums[LAW].sum() - law.values.sum())) + EPSILON * (4 + math.sqrt(ticks))
            state = State(stop, Band(origin, sums[LAW]).trimmed(TRIMMED), state.error + lost)
            if faintest < math.inf:
                tagged = Band(origin, sums[LINE : AGES + 1]).trimmed(faintest)
            margin = max(margin * 0.8, 1.0)
            yield _Leg(state, origin, sums.reshape(len(weights), 4, -1))

    @lazy
    def _first(self) -> State:
        """At time 0. If the day repeats, a quiet night soon makes it forget its start; else GMRES finds the law."""
        state, work = State(0.0, Band(self.schedule.initial, np.ones(1)), 0.0), Work()
        if self.schedule.period == math.inf:
            return state
        is_constant = len(self.schedule.times) == 1 and not self.schedule.wave
        if is_constant and self._rate_at(0.0) and self.schedule.servers[0] and self.system.admits:
            return self._steady()
        moved = 2.0
        for _ in range(4):
            before, state = state.law, self._period_after(state.law, work)
            earlier, moved = moved, float(np.abs(state.law.plus(Band(before.first, -before.values)).values).sum())
            if moved <= min(_SETTLED, earlier / 2):
                return state._replace(error=2 * (state.error + moved))
        law, size = state.law, state.law.end
        while True:
            size = min(2 * size, most := self.schedule.room(int(self.schedule.servers[0])) + 1)
            found, error = long_run_law(lambda x: self._within(x, work), law.between(0, size))
            law = Band(0, found)
            if not error < 1e-6:
                raise AccuracyError(
                    "This queue takes too many periods to forget its start for the repeating day to be found exactly. "
                    "Use simulate().during(), or leave out period."
                )
            if (rest := float(found[size - size // 8 - 1 :].sum()) * (size < most)) < max(_SETTLED, error):
                return State(0.0, law.trimmed(TRIMMED), error + rest + state.error)

    def _steady(self) -> State:
        """Of a day in which nothing changes."""
        system, (sizes, rates) = self.system, self.schedule.batches
        stream = Stream(sizes, rates * self._rate_at(0.0))
        steady = System(stream, system.service, system.servers, system.buffer, system.patience, system.whole)
        solution = Markovian(steady)
        levels = solution.levels
        return State(
            0.0, Band(levels.start, levels.between(levels.start, levels.extent)).trimmed(TRIMMED), solution.error
        )

    def _within(self, law: Floats, work: Work) -> Floats:
        """A period's map, with the levels past the array's end moved to it."""
        return self._period_after(Band(0, law).trimmed(0.0), work).law.capped(len(law) - 1).between(0, len(law))

    def _period_after(self, law: Band, work: Work) -> State:
        state = State(0.0, law, 0.0)
        for stretch, (_, end) in enumerate(self.schedule.pieces(0.0, self.schedule.period)):
            state = self.changed(self.advanced(state, end, work), stretch)
        return state._replace(time=0.0)
