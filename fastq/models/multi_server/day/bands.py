"""Values at a run of consecutive levels, and what a change of staff does to them."""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.solvers.day import trim_ends


class Band(NamedTuple):
    """`values[..., i]` is at level `first` + i. A level is a number of tasks present, or a task's place among them."""

    first: int
    values: Floats

    @property
    def end(self) -> int:
        return self.first + self.values.shape[-1]

    def between(self, first: int, end: int) -> Floats:
        """A new array for these levels."""
        values, low, high = np.zeros((*self.values.shape[:-1], end - first)), max(first, self.first), min(end, self.end)
        if low < high:
            values[..., low - first : high - first] = self.values[..., low - self.first : high - self.first]
        return values

    def plus(self, other: "Band") -> "Band":
        if not (self.values.size and other.values.size):
            return self if self.values.size else other
        first = min(self.first, other.first)
        values = self.between(first, max(self.end, other.end))
        values[..., other.first - first : other.end - first] += other.values
        return Band(first, values)

    def trimmed(self, least: float) -> "Band":
        values = self.values.copy()
        low, end = trim_ends(values if values.ndim == 2 else values[None], least)
        return Band(self.first + low, values[..., low:end].copy())

    def above(self, level: int) -> "Band":
        first = max(self.first, level + 1)
        return Band(first, self.values[..., first - self.first :])

    def capped(self, level: int) -> "Band":
        """With everything above a level moved to it."""
        if self.end <= level + 1:
            return self
        first = min(self.first, level)
        return Band(first, np.append(self.between(first, level), self.above(level - 1).values.sum()))


NOTHING = Band(0, np.empty(0))


def line_after(line: Band, servers: int, new: int) -> Band:
    """A rise starts the first tasks. At a drop, those of the dismissed no longer count."""
    return line.above(new) if new >= servers else Band(line.first - servers + new, line.values)


def law_after(law: Band, servers: int, new: int) -> Band:
    """A drop takes n to min(n, new) + (n - servers)^+."""
    if new >= servers or law.end <= new + 1:
        return law
    unqueued = Band(law.first, law.values[: max(servers + 1 - law.first, 0)])
    return (unqueued.capped(new) if unqueued.values.size else NOTHING).plus(
        line_after(law.above(servers), servers, new)
    )
