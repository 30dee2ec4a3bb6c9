"""Small array operations that numpy lacks a name for."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastq_kernels.arrays import Floats

EPSILON = 2.0**-52


def joined_columns(parts: Iterable[Iterable[Any]]) -> list[Any]:
    """Each part is a few arrays. Gives all the first ones end to end, then all the second ones, and so on."""
    return [np.concatenate(column, axis=None) for column in zip(*parts)]


def totals_at(places: NDArray[np.integer[Any]], amounts: Floats, length: int = 0) -> Floats:
    """The amounts added up by place. `np.bincount` alone gives integers when there are none."""
    return np.bincount(places, amounts, length).astype(np.float64, copy=False)


def tail_sums(values: Any) -> Floats:
    """Each entry plus all after it, summed from the far end so that small tails keep their digits."""
    return np.ascontiguousarray(np.add.accumulate(values[::-1], axis=0)[::-1])


def tails(values: Floats) -> Floats:
    """[..., k] is the sum of the values after place k."""
    result = np.zeros(values.shape)
    np.add.accumulate(values[..., :0:-1], axis=-1, out=result[..., -2::-1])
    return result


def padded_rows(rows: list[Floats]) -> Floats:
    """A table of rows of any lengths, filled out with zeros."""
    table = np.zeros((len(rows), max(map(len, rows))))
    for padded, row in zip(table, rows):
        padded[: len(row)] = row
    return table
