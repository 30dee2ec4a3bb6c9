"""The embedded chain of M/G/1 type (Neuts, 1989): the number in system and the next type, at departures.

A_k[i, j] is the chance that a service of type i sees k tasks arrive and picks type j. G[i, j] is the chance that the
level, with type i next, first falls by one with type j next. It is the least solution of

    G = sum over k of A_k G^k.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq._value import lazy
from fastq.errors import ParameterError
from fastq.models.semi_markov.system import System
from fastq.numerics.budget import in_slices
from fastq.numerics.markov import closed_classes, deficit, stationary
from fastq.numerics.matrix_series import left_solve
from fastq.numerics.mg1_type import folded, solve_g_matrix
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics.mg1_type import weigh_blocks
from fastq_kernels.numerics.mixed_poisson import compound

_MOST_ENTRIES = 2**24
_SMALLEST = 1e-40


class Arrivals(NamedTuple):
    """Each table is [law, k]. The last k takes all from there on, which is `lumped` at most."""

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
        most = size // int(system.batch.nonzero()[0][0]) + 1
        by_part = [part.arrival_tails(system.rate, most) for part in system.parts]
        more = np.zeros((len(by_part), max(map(len, by_part)) + 3))
        more[:, :2] = 1
        for row, chances in zip(more, by_part):
            row[2 : len(chances) + 2] = chances
        more = system.mixed(np.minimum.accumulate(more, axis=1)).T  # [law, m + 2] = P(more than m batches)
        exactly, laws = more[:, :-1] - more[:, 1:], len(more)
        counts = np.concatenate([exactly[:, 1:], exactly[:, :-1], more[:, 2:], more[:, 1:-1]])
        counts[3 * laws :, 0] = 0

        steps, reach = counts.shape[1], len(system.batch)
        size = min(size, system.lattice * (steps * reach // system.lattice + 1))
        tables, crossing, power = np.zeros((len(counts), size + 1)), np.zeros(steps), np.zeros(size)
        power[0] = 1
        batch = np.array([system.batch, system.batch + system.batch_tails])
        work = min(size, 60 * reach * math.sqrt(steps)) * (np.count_nonzero(system.batch) + len(counts)) / 4
        in_slices(compound, steps, work, counts, batch, power, np.array([0, 1]), tables, crossing)
        tables[:laws, -1], tables[laws : 2 * laws, -1] = more[:, 2:] @ crossing, more[:, 1:-1] @ crossing
        kept = max((tables.max(axis=0) > _SMALLEST).nonzero()[0][-1] + 1, 3)
        during, with_batch, so_far, so_far_with_batch = tables[:, :kept].copy().reshape(4, laws, kept)
        return Arrivals(during, with_batch, so_far, so_far_with_batch, float(tables[:, -1].max()))

    def _longest_kernel(self) -> int:
        """A multiple of the batch lattice, so that lumping the rest there keeps G's period."""
        system = self.system
        reach = int(np.count_nonzero(system.batch_tails > 1e-9))
        wanted = max(8192 if system.types <= 8 else 4096, min(32 * reach, 2**15), 4 * reach)
        size = min(wanted, _MOST_ENTRIES // max(system.types**2, 4 * len(system.laws)))
        return system.lattice * max(size // system.lattice, 2)

    def blocks(self, by_law: Floats, opening: bool) -> Floats:
        """[k, i, j], from one of the tables of `arrivals`."""
        system, which = self.system, -1 if opening else 0
        blocks = np.empty((by_law.shape[1], system.types, system.types))
        weigh_blocks(by_law, system.law_of[which], system.chances[which], blocks)
        return blocks

    @lazy
    def steps(self) -> Floats:
        """A_k."""
        return self.blocks(self.arrivals.during, False)

    @lazy
    def g_matrix(self) -> Floats:
        """G."""
        if self.system.types == 1:
            return np.ones((1, 1))
        return solve_g_matrix(self.steps, self.system.chances[0])

    @lazy
    def roots(self) -> Complexes:
        values = np.linalg.eigvals(self.g_matrix).astype(complex)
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
        return folded(self.blocks(self.arrivals.with_batch, True)[1:], self.g_matrix)

    @lazy
    def empty(self) -> Floats:
        """P(a departure leaves nobody, and the next type is j)."""
        system, shape = self.system, np.ones(1)
        if system.types > 1 and self.returns[0].all():
            shape = stationary(self.returns[0])
        elif system.types > 1:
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
            unsettled = self.arrivals.lumped * inner.max(initial=0.0) ** (len(self.steps) / 2)
            unsettled *= len(self.steps) if unsettled else 0
        return 2 * system.rounding + unsettled + system.lumping
