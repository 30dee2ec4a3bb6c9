"""The points of a sweep: every combination of the rows of some factors. Points are numbered, and built on demand."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastq_sweeps import keys
from fastq_sweeps.errors import GridTooLargeError, SweepInputError

Points = NDArray[np.intp]
Factor = Mapping[str, Sequence[Any]]
"""Axes that vary together: one for a plain axis, several for a table of cases."""

MOST_POINTS = 10_000_000
RESERVED = ("error", "warning")


def check_size(points: int) -> None:
    """Refuse a grid past the limit. Call it before building a long axis."""
    if points > MOST_POINTS:
        count = f"{points:,}" if points < 10**18 else "over 10^18"
        raise GridTooLargeError(
            f"The grid has {count} points, past the limit of {MOST_POINTS:,}. Thin it, or split it into several sweeps."
        )


class Grid:
    """The first factor varies slowest. With no factors there is one point."""

    def __init__(self, factors: Sequence[Factor], describe: keys.Describe | None = None) -> None:
        self.factors = factors
        self.shape = tuple(len(next(iter(factor.values()))) for factor in factors)
        self.size = math.prod(self.shape)
        check_size(self.size)
        self._describe = describe
        self._factor_of: dict[str, int] = {}
        self._values: dict[str, NDArray[np.object_]] = {}
        self._keys: dict[str, keys.Keys] = {}
        for position, factor in enumerate(factors):
            for name, values in factor.items():
                if name in RESERVED or name in self._factor_of:
                    raise SweepInputError(f"The results already have a column {name!r}: give the axis another name.")
                if len(values) == 0:
                    raise SweepInputError(f"The axis {name!r} has no values: give it at least one.")
                self._factor_of[name] = position
                self._values[name] = np.fromiter(values, object, len(values))
        self.names = list(self._values)

    def rows(self, name: str, points: Points) -> Points:
        """Which of the values of an axis each point has."""
        position = self._factor_of[name]
        return points // math.prod(self.shape[position + 1 :]) % self.shape[position]

    def values(self, name: str, points: Points) -> list[Any]:
        """The value of an axis at each point."""
        return self._values[name][self.rows(name, points)].tolist()

    def factor_keys(self) -> list[keys.Keys]:
        """The key of each row of each factor."""
        return [np.sum([self._keys_of(name) for name in factor], axis=0, dtype=np.uint64) for factor in self.factors]

    def seeds(self, seed: int, names: Iterable[str], points: Points) -> list[int]:
        """A seed for each point that depends on `seed`, on its values of these axes, and on nothing else."""
        words = np.zeros(len(points), np.uint64)
        for name in names:
            words += self._keys_of(name)[self.rows(name, points), 0]
        return keys.seeds(seed, words).tolist()

    def order(self, costly: Sequence[Collection[str]]) -> tuple[Points, int]:
        """An order of work in which the axes that costly steps depend on vary slowest.

        Also the number of consecutive points in that order over which none of those axes changes.
        """
        uses = [sum(not factor.keys().isdisjoint(names) for names in costly) for factor in self.factors]
        slowest_first = sorted(range(len(uses)), key=lambda position: -uses[position])
        run = math.prod(length for length, used in zip(self.shape, uses) if not used) if any(uses) else 1
        long = [position for position in slowest_first if self.shape[position] > 1]  # numpy allows few dimensions
        points = np.arange(self.size).reshape([self.shape[position] for position in sorted(long)])
        return points.transpose([sorted(long).index(position) for position in long]).ravel(), run

    def _keys_of(self, name: str) -> keys.Keys:
        if name not in self._keys:
            self._keys[name] = keys.value_keys(name, self._values[name], self._describe)
        return self._keys[name]


def share(order: Points, run: int, index: int, shares: int) -> Points:
    """Share `index` of the points, dealt like cards so that every share gets cheap and costly ones alike.

    Dealing back and forth cancels a cost that rises steadily. Moving the first seat after each double round keeps a
    share from falling in step with a short axis. Runs of points that share work stay whole if there are plenty.
    """
    cards = np.arange(len(order)) // (run if len(order) >= 16 * run * shares else 1)
    rounds, seats = np.divmod(cards, 2 * shares)
    return order[(np.minimum(seats, 2 * shares - 1 - seats) + rounds) % shares == index]
