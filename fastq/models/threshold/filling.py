"""The second part of a wait, while the task's own batch fills, as a first-passage time of the arrivals.

If the batch holds n when the first part W1 ends, and S_k is the arrivals in k slots,

    P(W2 > k | n) = P(n + S_k < threshold),

until a timeout fires. The same tables tell which size of batch the task ends up in.
"""

import numpy as np

from fastq._value import lazy
from fastq.models.threshold.age_table import AgeTable
from fastq.models.threshold.boundary import Boundary
from fastq.numerics.arrays import tail_sums
from fastq.numerics.budget import require_terms
from fastq.numerics.convolution import convolve_rows
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.solvers.threshold_chain import filling_transform


class Filling:
    """All masses are per task. As it stands, this is the case where no batch ever has to fill."""

    def __init__(self, boundary: Boundary, threshold: int) -> None:
        self._boundary, self._server, self._threshold = boundary, boundary.server, threshold
        # With one service law, the size of a batch matters only while it is under the threshold.
        self._sizes = threshold if self._server.uniform else self._server.capacity
        self.under_way = np.zeros(1)
        """The chance that the first part is over by slot w but the wait is not, for w up to some last one."""
        self.held = np.zeros(threshold)
        """The mass that is still filling at that last w, by what its batch holds."""
        self.in_partial = np.zeros((1, len(self._server.services)))
        """Up to that last w: the chance of a wait of w for a partial batch with each service law."""

    def second_part(self) -> tuple[Floats, Floats]:
        """P(W2 > k) for k up to some last one, and the mass that is still filling then."""
        return np.zeros(1), np.zeros(self._threshold)

    def product_mean(self) -> float:
        """E[W1 W2]."""
        return 0.0

    def _slot_tables(self, ages: int) -> tuple[Floats, Floats]:
        boundary, server = self._boundary, self._server
        longest = max(server.full.slots.end, boundary.other_slots.end) - 1
        tables = AgeTable(server, ages, max(boundary.starts.extent, self._threshold), longest)
        oldest, behind_others = tables.table(boundary.starts, boundary.other_slots, boundary.dormant, self._sizes)
        return oldest / server.rate, behind_others / server.rate

    def _by_law(self, table: Floats) -> Floats:
        """Sum the columns, one a batch size, that share a service law."""
        groups = self._server.groups[: table.shape[1]]
        order = np.argsort(groups, kind="stable")
        present, firsts = np.unique(groups[order], return_index=True)
        sums = np.zeros((len(table), len(self._server.services)))
        sums[:, present] = np.add.reduceat(table[:, order], firsts, axis=1)
        return sums

    @lazy
    def _counted_arrivals(self) -> Floats:
        """n a(n): a slot's arrivals, weighted by their number."""
        table = self._server.arrivals.table
        return np.arange(len(table)) * table


class UntimedFilling(Filling):
    """Without a timeout, each batch is followed from the end of the task's first part."""

    def __init__(self, boundary: Boundary, threshold: int) -> None:
        super().__init__(boundary, threshold)
        arrivals, sizes = self._server.arrivals, self._sizes
        oldest, behind_others = self._slot_tables(arrivals.copies_to_reach(sizes) + 1)
        require_terms(2 * len(oldest) * sizes, "The waiting time")
        from_own_slot = convolve_rows(behind_others, self._counted_arrivals, sizes)
        from_own_slot[:, : oldest.shape[1]] += np.arange(oldest.shape[1]) * oldest
        table = convolve_rows(from_own_slot, arrivals.dense(len(oldest), sizes), sizes)
        self._entering = table[:, :threshold].copy()
        """[w, n]: the first part is w, and the task's batch then holds n, too few."""
        arrivals.carry(table, threshold)
        self.under_way, self.held = table[:, :threshold].sum(axis=1), table[-1, :threshold].copy()
        table[:, :threshold] = 0
        if not self._server.uniform:
            self.in_partial = self._by_law(table)

    def second_part(self) -> tuple[Floats, Floats]:
        held = self._entering.sum(axis=0)
        return held.sum(keepdims=True), held

    def product_mean(self) -> float:
        marks = self._server.arrivals.renewed(TailedSequence.unit().between(0, self._threshold))
        return float(np.arange(len(self._entering)) @ self._entering @ np.cumsum(marks)[::-1])

    def transform_lost(self, z: complex, x: complex) -> complex:
        """E[z^W1 (1 - x^W2)]."""
        arrivals = self._server.arrivals
        lost: Complexes = np.empty(self._threshold, np.complex128)
        filling_transform(arrivals.table, arrivals.busy, x, lost)
        powers = z ** np.arange(len(self._entering))
        return complex((powers.real @ self._entering + 1j * (powers.imag @ self._entering)) @ lost)


class TimedFilling(Filling):
    """With a timeout, the marks with a free server are followed by the age h of the oldest task.

    Each table has a row for each h and a column for each number waiting. Marks are weighted by the number who came in
    the oldest slot, in the newest, or in any one slot between, which are all alike.
    """

    def __init__(self, boundary: Boundary, threshold: int, timeout: int) -> None:
        super().__init__(boundary, threshold)
        arrivals, sizes, counted = self._server.arrivals, self._sizes, self._counted_arrivals
        ages = timeout + 1 if self._server.uniform else max(timeout, arrivals.copies_to_reach(sizes)) + 1
        oldest = self._slot_tables(ages)[0]
        rows = max(timeout + 1, len(oldest))
        require_terms(3 * rows * sizes, "This timeout")
        oldest = np.pad(oldest, ((0, rows - len(oldest)), (0, 0)))
        later = arrivals.dense(rows, sizes)
        dormant = np.s_[:timeout, :threshold]

        # The marks at which a service ends, or an empty queue gets its first tasks.
        plain = convolve_rows(oldest, later, sizes)
        by_oldest = convolve_rows(np.arange(oldest.shape[1]) * oldest, later, sizes)
        by_between = np.zeros((rows, sizes))
        by_between[1:] = convolve_rows(convolve_rows(oldest[1:], later[:-1], sizes), counted, sizes)
        age = np.arange(timeout)[:, None]
        entering = np.arange(threshold) * plain[dormant]
        first_parts = age * by_oldest[dormant] + age * (age - 1) / 2 * by_between[dormant]

        # The marks that follow a dormant one.
        arrivals.carry(plain[: timeout + 1], threshold)
        arrivals.carry(by_oldest[: timeout + 1], threshold)
        joining = convolve_rows(plain[dormant], counted, sizes)
        entering[1:] += joining[:-1, :threshold]
        by_newest = plain
        by_newest[:] = by_between
        by_newest[1 : timeout + 1] += joining
        by_between[1 : timeout + 1] += convolve_rows(by_newest[dormant], arrivals.table, sizes)

        self.under_way = np.zeros(rows)
        self.under_way[:timeout] = by_oldest[dormant].sum(axis=1)
        self.under_way[: timeout - 1] += tail_sums(by_newest[dormant].sum(axis=1))[1:]
        if not self._server.uniform:
            by_oldest[dormant] = by_newest[dormant] = by_between[dormant] = 0
            self.in_partial = self._by_law(by_oldest)
            self.in_partial[0] += self._by_law(by_newest).sum(axis=0)
            self.in_partial[1:-1] += tail_sums(self._by_law(by_between))[2:]

        still_short = np.cumsum(later[dormant], axis=1)[:, ::-1]  # [k, n]: n are still too few after k more slots
        self._second_tail = np.append(np.einsum("kn,kn->k", np.cumsum(entering, axis=0)[::-1], still_short), 0.0)
        self._product_mean = float(np.einsum("hn,hn->", first_parts, np.cumsum(still_short, axis=0)[::-1]))

    def second_part(self) -> tuple[Floats, Floats]:
        return self._second_tail, np.zeros(self._threshold)

    def product_mean(self) -> float:
        return self._product_mean
