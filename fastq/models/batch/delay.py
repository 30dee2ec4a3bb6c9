"""The sojourn time of a tagged task at one node, as a phase-type law: the absorption time of two independent chains.

    P(T > t) = start exp((A + F) t) success / (start success),

with A and F the generators of the two, added in Kronecker's sense, and `success` each state's chance of the condition.
"Ahead" counts the tasks before it: exactly p, or p plus Z, the length that an arrival finds. Z is a renewal process,
so what a departure leaves of it is again some r plus Z, and few states are needed at any load. "Fill" counts the tasks
behind it, until they are enough to fill any batch.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.distributions.absorption import NO_JUMPS, AbsorptionTime, jumps, one_chain
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import Stream
from fastq.models.batch.counted_delay import exact_cumulant
from fastq.numerics.arrays import joined_columns, tail_sums, totals_at
from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.numerics.uniformization import Jumps, Route, solve_blocks

MOST_WORK = 5 * 10**7
"""Products in one tick of a chain."""
MOST_DENSE_STATES = 3000
MOST_AHEAD = 100_000
LARGEST_ARRIVAL = 750_000
LARGEST_DEPARTURE = 100_000
RAREST_CONDITION = 1e-200
_MOST_EXACT_PRODUCTS = 5 * 10**6


def require_small(work: float, advice: str = "Use simulate().", most: int = MOST_WORK) -> None:
    if work > most:
        raise TooLargeError(
            f"These batches are too large for the exact sojourn time: its chain has size {work:.2g}, and the limit is "
            f"{most:.2g}. {advice}"
        )


@dataclass(frozen=True)
class Ahead:
    """States 0..`offset` - 1 are p + Z, and state `offset` + p is exactly p."""

    jumps: Jumps
    offset: int
    leaving: Floats
    """`leaving[family, p + o]`: the rate of leaving from p ahead, with o places of the batch left to fill behind."""
    decay: float
    """The slowest rate at which the task leaves."""
    triangular: bool = True

    def exits(self, rows: int) -> Floats:
        """The rate of leaving in a full batch with 0..`rows` - 1 tasks behind, and then that of leaving at all."""
        parts = []
        for leaving, states in zip(self.leaving, (self.offset, len(self.jumps.out) - self.offset)):
            padded = np.append(leaving, np.zeros(states + rows))
            exits = np.empty((rows + 1, states))
            np.cumsum(padded[np.add.outer(np.arange(rows), np.arange(states))], axis=0, out=exits[:rows])
            exits[rows] = tail_sums(padded)[:states]
            parts.append(exits)
        return np.hstack(parts)


def _falls(departures: Stream, states: int, offset: int) -> tuple[Ints, Ints, Floats]:
    """Departures that take only tasks that are known to be ahead."""
    p, which = np.nonzero(np.arange(states)[:, None] >= departures.sizes)
    return offset + p, offset + p - departures.sizes[which], departures.rates[which]


def _discounted(rates: Floats, law: Floats) -> Floats:
    """The sum over n of law[n] rates[i + n], for each i."""
    return np.convolve(rates[::-1], law)[: len(rates)][::-1]


def geometric_ahead(departures: Stream, decay: float, offset: int, exact: int) -> Ahead:
    """For a geometric Z, which forgets what a departure took from it."""
    rates = departures.table()[1:]
    powers = np.exp(-decay * np.arange(len(rates))) if decay < math.inf else np.ones(1)
    reaching = _discounted(rates, powers)
    leaving = np.array([-math.expm1(-decay) * reaching, rates])
    p = np.arange(1, min(offset, len(rates)))
    passes = (p, 0 * p, math.exp(-decay) * reaching[p])
    out = np.full(offset + exact, departures.total)
    if offset:
        out[0] = leaving[0].sum()
    sources, targets, speeds = joined_columns(
        [passes, _falls(departures, offset, 0), _falls(departures, exact, offset)]
    )
    return Ahead(jumps(sources, targets, speeds, out), offset, leaving, float(out[0]))


def renewal_ahead(departures: Stream, heights: Floats, empty: float, decay: float) -> Ahead:
    """For the standard queue, where Z is 0 with chance `empty`, or else a rise by `heights` and another Z."""
    states, rates = len(heights) - 1, departures.table()[1:]
    remainders = np.zeros((len(rates), states + 1))  # of Z after 1, 2, ... tasks are taken, given that it had as many
    law = np.empty(len(rates))
    law[0], remainders[0, :-1] = empty, heights[1:]
    for k in range(1, len(rates)):
        law[k] = empty * remainders[k - 1, 0]
        remainders[k, :-1] = remainders[k - 1, 1:] + remainders[k - 1, 0] * heights[1:]
    reach = min(states, len(rates))
    matrix = np.zeros((states, states))
    matrix[:reach] = (
        np.append(rates, np.zeros(reach))[np.add.outer(np.arange(reach), np.arange(len(rates)))] @ remainders[:, :-1]
    )
    sources, targets, falls = _falls(departures, states, 0)
    matrix[sources, targets] += falls
    np.fill_diagonal(matrix, 0)
    leaving = np.array([_discounted(rates, law), rates])
    out = matrix.sum(axis=1)
    out[:reach] += np.cumsum(leaving[0, ::-1])[::-1][:reach]
    sources, targets = np.nonzero(matrix)
    slowest = -float(departures.rates @ np.expm1(-decay * departures.sizes))
    return Ahead(jumps(sources, targets, matrix[sources, targets], out), states, leaving, slowest, triangular=False)


def fill_chain(rows: int, width: int, sources: Ints, added: Ints, targets: Ints, rates: Floats) -> Jumps:
    """State m width + q has m < `rows` tasks behind and an inner state q; the last state has enough behind.

    At each of the rates, q goes from its source to its target and `added` tasks join behind.
    """
    if not rows:
        return NO_JUMPS
    m = np.arange(rows)[:, None]
    start, end = (m * width + sources).ravel(), np.minimum((m + added) * width + targets, rows * width).ravel()
    every = np.tile(rates, rows)
    return jumps(start, end, every, totals_at(start, every * (start != end), rows * width + 1))


def direct_fill(rows: int, arrivals: Stream) -> Jumps:
    inner = np.zeros(len(arrivals.sizes), np.int64)
    return fill_chain(rows, 1, inner, arrivals.sizes, inner, arrivals.rates)


class TaggedChain:
    """The two chains together. Leaving in a batch that is not full is a failure, unless `rows` is 0."""

    def __init__(self, ahead: Ahead, fill: Jumps, rows: int, width: int = 1) -> None:
        self.ahead, self.fill, self.rows, self.width = ahead, fill, rows, width
        exits = ahead.exits(rows)
        self.exits = np.repeat(exits, width, axis=0)[: rows * width + 1]

    def states(self, behind: Ints, inner: Any, ahead: Ints, plus_z: Any) -> Ints:
        """Flat indices into a matrix [fill, ahead]."""
        fill = np.minimum(behind * self.width + inner, self.rows * self.width)
        return fill * self.exits.shape[1] + ahead + np.where(plus_z, 0, self.ahead.offset)

    @lazy
    def success(self) -> Floats:
        """From each state, the chance of a successful exit."""
        return self.solve(0, self.exits).real if self.rows else np.ones(self.exits.shape)

    def moments(self, n: int) -> Floats:
        """From each state, E[T^n; success]."""
        known = self.__dict__.setdefault("_moments", [self.success])
        while len(known) <= n:
            known.append(len(known) * self.solve(0, known[-1]).real)
        return known[n]

    def transform(self, s: complex) -> Complexes:
        """From each state, E[exp(-s T); success]."""
        return self.solve(s, self.exits)

    def solve(self, s: complex, right: Floats) -> Complexes:
        """(s - Q)^-1 applied to a function of the state."""
        values = right.astype(complex)
        if not self.ahead.triangular:
            return self._solve_dense(s, values)
        # Transposed, the blocks are dominant by columns: elimination then never swaps rows, and keeps small entries.
        shifts = (s + self.ahead.jumps.out[[0, -1]])[:, None, None] * np.eye(self.width)
        inverses = np.linalg.inv(self._block.T + shifts).transpose(0, 2, 1)
        solve_blocks(self.fill, self.ahead.jumps, complex(s), np.array(inverses, complex, order="C"), values)
        return values

    @lazy
    def _block(self) -> Floats:
        return _negated_generator(self.fill, self.width)

    @lazy
    def _dense_ahead(self) -> Floats:
        return _negated_generator(self.ahead.jumps, self.exits.shape[1])

    def _solve_dense(self, s: complex, values: Complexes) -> Complexes:
        shift = s.real if s.imag == 0 else s
        found: Any = values.real.copy() if s.imag == 0 else values
        matrix = self._dense_ahead + shift * np.eye(found.shape[1])
        # Near load 1 the matrix is almost singular, but its row sums are known to full accuracy. So they replace a
        # column, and the first unknown becomes a level common to all.
        summed = matrix.copy()
        summed[:, 0] = shift + self.exits[-1]
        found[-1] = np.linalg.solve(summed, found[-1])
        found[-1, 1:] += found[-1, 0]
        if self.rows:
            inverse = np.linalg.inv((matrix + self.fill.out[0] * np.eye(len(matrix))).T).T
            bounds = np.searchsorted(self.fill.sources, np.arange(self.rows + 1))
            for m in reversed(range(self.rows)):
                own = slice(bounds[m], bounds[m + 1])
                found[m] = inverse @ (found[m] + self.fill.rates[own] @ found[self.fill.targets[own]])
        return found.astype(complex)


def _negated_generator(chain: Jumps, states: int) -> Floats:
    """Minus the generator, on the first states."""
    inside = (chain.sources < states) & (chain.targets < states)
    flat = totals_at(chain.sources[inside] * states + chain.targets[inside], chain.rates[inside], states * states)
    return np.diag(chain.out[:states]) - flat.reshape(states, states)


def require_likely(chance: float) -> float:
    if not chance > RAREST_CONDITION:
        raise AccuracyError(
            f"This condition has probability {chance:.1e}, too rare to compute a law on. Use 'any' in its place."
        )
    return chance


class TaggedSojourn(AbsorptionTime):
    """The length of a stay that ends in success, from a start of any total."""

    def __init__(self, stay: TaggedChain, start: Floats, error: float = 0.0) -> None:
        self._tagged_chain, self._chain_error = stay, error
        self._start = start / require_likely(float(np.vdot(start, stay.success)))

    def _chains(self) -> tuple[Route, Floats]:
        stay = self._tagged_chain
        return one_chain(stay.fill, stay.ahead.jumps, self._start, stay.ahead.decay), stay.exits

    def _moment(self, n: int) -> float:
        return float(np.vdot(self._start, self._tagged_chain.moments(n)))

    def _lst(self, s: Complexes) -> Complexes:
        return np.array([np.vdot(self._start, self._tagged_chain.transform(point)) for point in s.tolist()])

    def _abscissa(self) -> float:
        return self._tagged_chain.ahead.decay


class RemainingTime(TaggedSojourn):
    """Behind exactly `ahead` others, with no condition. Far back its law is narrow, and its cumulants cancel."""

    def __init__(self, stay: TaggedChain, start: Floats, departures: Stream, ahead: int) -> None:
        super().__init__(stay, start)
        self._departures, self._ahead = departures, ahead

    def _cumulant(self, n: int) -> float:
        if n > 2 and self._ahead * n * len(self._departures.sizes) <= _MOST_EXACT_PRODUCTS:
            return exact_cumulant(self._departures, self._ahead, n)
        return super()._cumulant(n)
