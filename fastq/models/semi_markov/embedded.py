"""The chain of the number in system and the next type, at departures.

A_k[i, j] is the chance that a service of type i sees k tasks arrive and picks type j. G[i, j] is the chance that the
level, with type i next, first falls by one with type j next.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq._budget import in_slices
from fastq._late import linalg
from fastq._value import lazy
from fastq.errors import AccuracyError, ParameterError
from fastq.models.semi_markov.chains import closed_classes, deficit, left_solve, stationary, tails, visits
from fastq.models.semi_markov.system import System
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.mixed_poisson import compound
from fastq_kernels.skip_free import fold_down

_MOST_ENTRIES = 2**24
_SMALLEST = 1e-40


class Arrivals(NamedTuple):
    """Each table is [k, law]. The last k takes all from there on, which is `lumped` at most."""

    during: Floats
    """P(k tasks arrive in a service)."""
    with_batch: Floats
    """The same, counting the batch that opens a busy period."""
    so_far: Floats
    """The mean time for which k tasks have arrived in a service, times the rate of batches."""
    so_far_with_batch: Floats
    lumped: float


class Embedded:
    def __init__(self, system: System) -> None:
        system.require_stable()
        self.system = system

    @lazy
    def arrivals(self) -> Arrivals:
        system = self.system
        size = self._longest_kernel()
        most = size // int(np.flatnonzero(system.batch)[0]) + 1
        by_part = [part.arrival_tails(system.rate, most) for part in system.parts]
        more = np.zeros((len(by_part), max(map(len, by_part)) + 3))
        more[:, :2] = 1
        for row, chances in zip(more, by_part):
            row[2 : len(chances) + 2] = np.minimum.accumulate(np.minimum(chances, 1.0))
        more = system.mixed(more).T  # [law, m + 2] = P(more than m batches)
        exactly = more[:, :-1] - more[:, 1:]
        counts = np.concatenate([exactly[:, 1:], exactly[:, :-1], more[:, 2:], more[:, 1:-1]])
        counts[3 * len(more) :, 0] = 0

        steps, reach = counts.shape[1], len(system.batch)
        size = min(size, system.lattice * (steps * reach // system.lattice + 1))
        tables, crossing, power = np.zeros((len(counts), size)), np.zeros(steps), np.eye(1, size)[0]
        batch = np.array([system.batch, system.batch + system.batch_tails])
        work = min(size, 60 * reach * math.sqrt(steps)) * (np.count_nonzero(system.batch) + len(counts)) / 4
        in_slices(compound, steps, work, counts, batch, power, np.array([0, 1]), tables, crossing)
        lumps = np.concatenate([more[:, 2:] @ crossing, more[:, 1:-1] @ crossing, np.zeros(2 * len(more))])
        tables = np.column_stack([tables, lumps])
        kept = max(np.flatnonzero(tables.max(axis=0) > _SMALLEST)[-1] + 1, 3)
        during, with_batch, so_far, so_far_with_batch = np.split(tables[:, :kept].T, 4, axis=1)
        return Arrivals(during, with_batch, so_far, so_far_with_batch, float(lumps.max()))

    def _longest_kernel(self) -> int:
        """A multiple of the batch lattice, so that lumping the rest there keeps G's period."""
        system = self.system
        reach = int(np.count_nonzero(system.batch_tails > 1e-9))
        wanted = max(8192 if system.types <= 8 else 4096, min(32 * reach, 2**15), 4 * reach)
        size = min(wanted, _MOST_ENTRIES // max(system.types**2, 4 * len(system.laws)))
        return system.lattice * max(size // system.lattice, 2)

    def blocks(self, by_law: Floats, opening: bool) -> Floats:
        which = -1 if opening else 0
        return np.ascontiguousarray(by_law[:, self.system.law_of[which]] * self.system.chances[which])

    @lazy
    def descent(self) -> Floats:
        """G."""
        if self.system.types == 1:
            return np.ones((1, 1))
        blocks = self.blocks(self.arrivals.during, False)
        guess, settled = _iterate(blocks, self.system.chances[0], 60)
        if not settled:
            # The iteration knows which entries are 0, and restores the digits of the small ones.
            guess, _ = _iterate(blocks, np.where(guess > 0, _newton(blocks).clip(1e-100), 0.0), 8)
        return guess

    @lazy
    def roots(self) -> Complexes:
        values = np.linalg.eigvals(self.descent).astype(complex)
        others = np.delete(values, np.abs(values - 1).argmin())
        return np.append(1, others[np.lexsort((others.imag, others.real.round(12)))])

    @lazy
    def singular_points(self) -> Complexes:
        """Where the roots other than 1 make the transform of the work 0/0."""
        inner = self.roots[1:]
        return self.system.rate * (1 - inner) * self.system.batch_differences(inner)[0] if len(inner) else inner

    @lazy
    def returns(self) -> Floats:
        """V_k: from an empty system, the first step to a level of k or less ends at k."""
        return folded(self.blocks(self.arrivals.with_batch[1:], True), self.descent)

    @lazy
    def empty(self) -> Floats:
        """P(a departure leaves nobody, and the next type is j)."""
        system, shape = self.system, np.ones(1)
        if system.types > 1:
            first, *others = closed_classes(self.returns[0])
            if others:
                raise ParameterError(
                    f"This queue has no single steady state: if a busy period opens with type {first[0]}, none ever "
                    f"opens with type {others[0][0]}, nor the reverse. Give first_transitions equal rows."
                )
            shape = np.zeros(system.types)
            shape[first] = stationary(self.returns[0][np.ix_(first, first)])
        # Over a cycle, the time spent idle and the extra time that the opening service causes make up 1 - load.
        extra = 0.0
        if len(system.chances) > 1:
            means = system.moments(1).sum(axis=-1)
            extra = shape @ (means[1] - means[0]) + self._shift(shape) @ means[0]
        return shape * (1 - system.load) / (system.batch_mean + system.task_rate * extra)

    @lazy
    def next_types(self) -> Floats:
        """P(the next type is j) at a departure."""
        return np.maximum(self.system.shares + self._shift(self.empty), self.empty)

    def _shift(self, empty: Floats) -> Floats:
        """How these openings move the types' shares: the x with x (I - P) = empty (P* - P), summing to 0."""
        system = self.system
        if system.types == 1 or len(system.chances) == 1:
            return np.zeros(system.types)
        ordinary, opening = deficit(system.chances, 0.0)
        moved = empty @ (ordinary - opening)
        ordinary[:, -1], moved[-1] = 1, 0
        return left_solve(moved, ordinary)

    @lazy
    def error(self) -> float:
        """Of any probability, from rounding and from lumping arrivals where G's powers have not settled."""
        system, unsettled = self.system, 0.0
        if system.types > 1 and self.arrivals.lumped:
            inner = np.sort(np.abs(self.roots))[: -system.cycle[0]]
            unsettled = self.arrivals.lumped * inner.max(initial=0.0) ** (len(self.arrivals.during) / 2)
            unsettled *= len(self.arrivals.during) if unsettled else 0
        return 2 * system.rounding + unsettled


def folded(blocks: Floats, descent: Floats) -> Floats:
    """[k] is the sum over l >= k of blocks[l] G^(l - k)."""
    if len(descent) == 1:
        return blocks + tails(blocks[:, 0, 0])[:, None, None]
    sums = blocks.copy()
    in_slices(fold_down, len(sums) - 1, len(descent) ** 3, sums, np.ascontiguousarray(descent))
    return sums


def _stochastic(matrix: Floats) -> Floats:
    return matrix / matrix.sum(axis=1, keepdims=True)


def _iterate(blocks: Floats, guess: Floats, rounds: int) -> tuple[Floats, bool]:
    """G = (I - U_1)^-1 A_0. From a stochastic start it converges as fast at any load."""
    leaks, guess = blocks[0].sum(axis=1), _stochastic(guess)
    for _ in range(rounds):
        guess, last = _stochastic(visits(folded(blocks[1:], guess)[0], leaks) @ blocks[0]), guess
        if (np.abs(guess - last) <= 2e-15 * guess + 1e-60).all():
            return guess, True
    return guess, False


def _newton(blocks: Floats) -> Floats:
    """From 0, whence it rises to G. The last steps take the eigenvalue 1 out, which is nearly double at load 1."""
    guess = np.zeros(blocks.shape[1:])
    for _ in range(80):
        step = _newton_step(blocks, guess, guess)
        guess = guess + step
        if np.abs(step).max() < 1e-7:
            break
    for _ in range(12):
        guess = _stochastic(guess.clip(0))
        step = _newton_step(blocks, guess, guess - guess.mean(axis=0))
        guess = guess + step
        if np.abs(step).max() < 1e-13:
            break
    if not np.abs(step).max() < 1e-10:
        raise AccuracyError("The types change too rarely for the queue's equations to converge.")
    return guess


def _newton_step(blocks: Floats, guess: Floats, base: Floats) -> Floats:
    """The Y with Y - sum of U_(k+1) Y base^k = U_0 - G, column by column in the Schur form of `base`."""
    sums, size = folded(blocks, guess), len(guess)
    triangle, basis = linalg.schur(base, "complex")
    powers = np.eye(size, dtype=complex)[None]
    while len(powers) < len(sums) - 1 and np.abs(powers[-1]).max() > 1e-30:
        powers = np.concatenate([powers, powers[: len(sums) - 1 - len(powers)] @ (powers[-1] @ triangle)])
    later = sums[1 : len(powers) + 1].astype(complex)
    side_by_side = later.transpose(1, 0, 2).reshape(size, -1)
    columns = ((sums[0] - guess) @ basis).T.copy()
    for j in range(size):
        known = side_by_side @ (powers[:, :j, j] @ columns[:j]).ravel()
        columns[j] = np.linalg.solve(np.eye(size) - np.tensordot(powers[:, j, j], later, 1), columns[j] + known)
    return (columns.T @ basis.conj().T).real
