"""Results held as columns: those of some points, and those of a whole grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastq_sweeps.chunks import Outcome
from fastq_sweeps.grid import Points

MISSING, FAILED, DONE = range(3)
"""The states of a point. Where a point has been stored twice, the higher state wins."""


@dataclass
class Rows:
    """Measures, errors and warnings, with one entry for each of some points. An absent measure is NaN."""

    measures: dict[str, NDArray[np.float64]]
    errors: NDArray[np.object_]
    warnings: NDArray[np.object_]

    @classmethod
    def blank(cls, count: int) -> "Rows":
        texts = np.empty(count, object)
        texts.fill("")  # several times as fast as np.full
        return cls({}, texts, texts.copy())

    @classmethod
    def of(cls, outcome: Outcome) -> "Rows":
        rows = cls.blank(outcome.count)
        rows.measures = outcome.measures
        for column, messages in ((rows.errors, outcome.errors), (rows.warnings, outcome.warnings)):
            for position, message in messages.items():
                column[position] = message
        return rows

    def take(self, positions: Points) -> "Rows":
        measures = {name: column[positions] for name, column in self.measures.items()}
        return Rows(measures, self.errors[positions], self.warnings[positions])


class Results:
    """What is known of every point of a grid."""

    def __init__(self, size: int) -> None:
        self.states = np.full(size, MISSING, np.uint8)
        self._rows = Rows.blank(size)
        self._first_seen: dict[str, tuple[int, int]] = {}

    def record(self, points: Points, rows: Rows) -> None:
        """Take in results. A point of -1 is not on this grid, and a failure never replaces a success."""
        states = np.where(rows.errors.astype(bool), np.uint8(FAILED), np.uint8(DONE))
        wanted = np.flatnonzero((points >= 0) & (states >= self.states[points]))
        if len(wanted) == 0:
            return
        if len(wanted) < len(points):
            points, states, rows = points[wanted], states[wanted], rows.take(wanted)
        self.states[points] = states
        self._rows.errors[points], self._rows.warnings[points] = rows.errors, rows.warnings
        first = int(points.min())
        for place, name in enumerate(rows.measures):
            if name not in self._rows.measures:
                self._rows.measures[name] = np.full(len(self.states), np.nan)
            seen = (first, place)
            self._first_seen[name] = min(seen, self._first_seen.get(name, seen))
        for name, column in self._rows.measures.items():
            column[points] = rows.measures.get(name, np.nan)

    def copy(self, sources: Points, targets: Points) -> None:
        """Give some points the results of others."""
        self.states[targets] = self.states[sources]
        for column in (*self._rows.measures.values(), self._rows.errors, self._rows.warnings):
            column[targets] = column[sources]

    def rows(self, points: Points | None = None) -> Rows:
        """The results of some points or all, with the measures in the order in which the grid first meets them."""
        names = sorted(self._first_seen, key=self._first_seen.__getitem__)
        rows = Rows({name: self._rows.measures[name] for name in names}, self._rows.errors, self._rows.warnings)
        return rows if points is None else rows.take(points)
