"""The points of a sweep: every combination of the rows of some factors. Points are numbered, and built on demand."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastq_sweeps import keys
from fastq_sweeps.errors import GridTooLargeError, SweepInputError
from fastq_sweeps.fingerprints import Fingerprint
from fastq_sweeps.reach import SCALARS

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
    """The first factor varies slowest. With no factors there is one point.

    An object on an axis has a short spelling from `describe`, for seeds, and a full one from `fingerprint`, for keys.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        describe: keys.Describe | None = None,
        fingerprint: Callable[[Any], Fingerprint] | None = None,
    ) -> None:
        self.factors = factors
        self.shape = tuple(len(next(iter(factor.values()))) for factor in factors)
        self.size = math.prod(self.shape)
        check_size(self.size)
        self._describe, self._fingerprint = describe, fingerprint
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

    def objects(self) -> list[Any]:
        """The values of the axes that are not all numbers and text."""
        return [value for name in self.names if not self._is_plain(name) for value in self._values[name]]

    def factor_keys(self) -> tuple[list[keys.Keys], list[keys.Keys]]:
        """The key of each row of each factor, and its short key.

        A short key that may be another value's too is replaced by one that no store has.
        """
        pairs = [[self._both_keys(name) for name in factor] for factor in self.factors]
        sums: list[Any] = [np.sum(pair, axis=0, dtype=np.uint64) for pair in pairs]
        return [both[0] for both in sums], [both[1] for both in sums]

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

    def _is_plain(self, name: str) -> bool:
        return self._fingerprint is None or SCALARS.issuperset(map(type, self._values[name]))

    def _keys_of(self, name: str) -> keys.Keys:
        if name not in self._keys:
            with _finite(name):
                self._keys[name] = keys.value_keys(name, self._values[name], self._describe)
        return self._keys[name]

    def _both_keys(self, name: str) -> tuple[keys.Keys, keys.Keys]:
        short = self._keys_of(name)
        if self._fingerprint is None or self._is_plain(name):
            return short, short
        distinct = {id(value): value for value in self._values[name]}
        with _finite(name):
            prints = {place: self._fingerprint(value) for place, value in distinct.items()}
        spelled = [prints[id(value)] for value in self._values[name]]
        full = keys.spelled_keys(name, (each.text for each in spelled))
        owners = np.unique(np.column_stack([short[:, 0], full[:, 0]]), axis=0)[:, 0]
        shared = np.isin(short[:, 0], owners[1:][owners[1:] == owners[:-1]], kind="sort")
        doubtful = shared | [not each.short_is_sound for each in spelled]
        return full, np.where(doubtful[:, None], ~full, short)


@contextmanager
def _finite(name: str) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise SweepInputError(
            f"A value of the axis {name!r} holds itself or nests too deep, so it cannot identify a point for its seed "
            "or its store. Sweep over a name, and look the object up."
        ) from None


def share(order: Points, run: int, index: int, shares: int) -> Points:
    """Share `index` of the points, dealt like cards so that every share gets cheap and costly ones alike.

    Dealing back and forth cancels a cost that rises steadily. Moving the first seat after each double round keeps a
    share from falling in step with a short axis. Runs of points that share work stay whole if there are plenty.
    """
    cards = np.arange(len(order)) // (run if len(order) >= 16 * run * shares else 1)
    rounds, seats = np.divmod(cards, 2 * shares)
    return order[(np.minimum(seats, 2 * shares - 1 - seats) + rounds) % shares == index]
