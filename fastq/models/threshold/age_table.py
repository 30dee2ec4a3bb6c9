"""Where the tasks of one slot stand when a service ends, by the age that they have reached."""

import numpy as np

from fastq.models.threshold.server import Server
from fastq.numerics.budget import in_slices, require_terms, require_work
from fastq.numerics.convolution import convolve, convolve_rows
from fastq.numerics.sequences import CUT, TailedSequence
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers.threshold_chain import pass_service


class AgeTable:
    """U[w, x]: the rate at which a service ends when a slot's arrivals are aged w and x older ones are still waiting.

    The older ones leave c at a time, so x < 0 means that -x of the slot's own have left too.
    """

    def __init__(self, server: Server, ages: int, most_waiting: int, longest_service: int) -> None:
        """For ages under `ages`, and starts that leave fewer than `most_waiting`. No service is longer than given."""
        self._server = server
        arrivals, full, capacity = server.arrivals, server.full, server.capacity
        most_ahead = most_waiting + arrivals.extent(longest_service)
        services = (most_ahead + arrivals.largest) // capacity
        self.height = min(ages, longest_service + full.repeated.extent(services) + 1)
        services = min(services, full.repeated.copies_to_reach(self.height) - 1)
        self._own = min(arrivals.largest, services * capacity)
        self._width = min(most_ahead, (services + 1) * capacity)
        self._rows = min(self.height, longest_service)
        self._columns = min(capacity, self._width)
        terms = max(self._rows * self._width, self.height * (self._own + self._columns))
        require_terms(terms, "The table of the ages of waiting tasks")
        self._ending = full.slots.between(1, min(self.height + 1, full.slots.end))
        self._outlasting = self._arrived_before_the_last_row(full.slots)
        self._row_work = self._columns * (full.stages or int(np.count_nonzero(self._ending)))
        blocks = (self._own + self._width) / capacity
        self.work = blocks * self.height * self._row_work / 2 + self._rows * self._width * arrivals.atoms / 2
        require_work(self.work, "The table of the ages of waiting tasks")

    def table(
        self, starts: TailedSequence, other_slots: TailedSequence, dormant: Floats, stop: int
    ) -> tuple[Floats, Floats]:
        """By age: the rate at which the slot holds the oldest task and y > 0 of it remain; and U for x > 0.

        Both have columns under `stop` at most. The arguments are as in `Boundary`.
        """
        server, own, columns = self._server, self._own, self._columns
        capacity, full = server.capacity, server.full
        first_end = self._at_the_first_end(starts.between(0, min(starts.extent, self._width)), other_slots)
        first_end[0, : len(dormant)] += dormant[: self._width]

        # Horner's rule in the full services ahead, a block of c columns at a time.
        table, later = np.zeros((self.height, own + columns)), None
        slots, chances = full.law.atoms()
        for block in range((self._width - 1) // capacity, -own // capacity - 1, -1):
            rates = np.zeros((self.height, columns))
            if block >= 0:
                part = first_end[:, block * capacity :][:, :columns]
                rates[: len(part), : part.shape[1]] = part
            if later is not None:
                arguments = later, rates, slots, chances, np.zeros((full.stages, columns)), full.stage_ends
                in_slices(pass_service, self.height - max(block, 0) * full.law.low, self._row_work, *arguments)
            if block <= 0 and (hidden := max(-own - block * capacity, 0)) < columns:
                table[:, own + block * capacity + hidden :][:, : columns - hidden] = rates[:, hidden:]
            later = rates

        length = min(stop, server.arrivals.largest + 1)
        oldest = convolve_rows(table[:, : own + 1], server.arrivals.table, own + length)[:, own:]
        behind_others = table[:, own : own + stop]
        oldest[:, 0] = behind_others[:, 0] = 0
        return oldest, behind_others

    def _at_the_first_end(self, left: Floats, other_slots: TailedSequence) -> Floats:
        """U at the end of the service during which the slot's tasks came. Row w builds on row w + 1."""
        table = np.zeros((max(len(self._ending), min(self._rows, other_slots.end - 1)), self._width))
        np.multiply.outer(self._ending, left, out=table[: len(self._ending), : len(left)])
        table[:, 0] += other_slots.between(1, len(table) + 1)
        if self._outlasting is not None:
            table[-1] += convolve(left, self._outlasting, self._width)
        if (outlasting := self._arrived_before_the_last_row(other_slots)) is not None:
            table[-1] += outlasting
        self._server.arrivals.carry(table, self._width, upward=True)
        return table

    def _arrived_before_the_last_row(self, slots: TailedSequence) -> Floats | None:
        """The earlier arrivals in the services that are longer than the table is high."""
        if slots.end <= self.height + 1:
            return None
        first = max(slots.start, self.height + 1)
        longer = TailedSequence(first - self.height, slots.between(first, slots.end))
        if longer.mass < CUT * CUT:
            return None
        return self._server.arrivals.mix(longer, self._width).between(0, self._width)
