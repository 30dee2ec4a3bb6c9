"""Finite Markov chains, by elimination that never subtracts (Grassmann, Taksar and Heyman, 1985).

`stationary` needs an irreducible chain. `long_run_visits` does not: the chain is given a tiny leak in proportion to the
time that a step takes, and the visits from its start are counted until it has leaked away. That is the long-run average
from that start, whatever closed classes there are, and no pivot can be 0.
"""

import math
from typing import Any

import numpy as np

from fastq_kernels.arrays import Bools, Floats, Ints
from fastq_kernels.numerics.gth import invert_leaking

_LEAK_PER_SLOT = 1e-100
_SMALL = 48


def long_run_visits(chain: Floats, durations: Floats) -> Floats:
    """The share of the steps that are taken from each state, starting from state 0."""
    rows = np.zeros((len(chain) + 1, len(chain) + 1))
    rows[:-1, :-1], rows[:-1, -1], rows[-1, 0] = chain, _LEAK_PER_SLOT * durations, 1
    return _shares(_visits(rows))


def visits_by_threshold(below: Floats, above: Floats, below_durations: Floats, above_durations: Floats) -> Floats:
    """Row l is `long_run_visits` when the states under l follow `below` and the rest `above`."""
    start = np.zeros(len(below) + 1)
    start[0] = 1
    versions = [
        np.column_stack([chain, _LEAK_PER_SLOT * durations])
        for chain, durations in ((below, below_durations), (above, above_durations))
    ]
    return _shares(_visits_by_threshold(np.vstack([*versions, start])))


def _shares(visits: Floats) -> Floats:
    """States that are only passed through have shares of the order of the leak, which stand for 0."""
    shares = visits / visits.sum(axis=-1, keepdims=True)
    shares[shares < 1e30 * _LEAK_PER_SLOT] = 0
    return shares


def _visits(rows: Floats) -> Floats:
    """`rows` has a row for each state and then the start, and a column for each state and then the leak."""
    size = len(rows) - 1
    if size <= _SMALL:
        return rows[-1, :-1] @ fundamental_by_halves(rows[:-1, :-1], rows[:-1, -1])
    half = size // 2
    through = rows[half:, :half] @ fundamental_by_halves(rows[:half, :half], rows[:half, half:].sum(axis=1))
    later = _visits(rows[half:, half:] + through @ rows[:half, half:])
    return np.concatenate([later @ through[:-1] + through[-1], later])


def _visits_by_threshold(rows: Floats) -> Floats:
    """As `_visits`, but `rows` has each state's row for below the threshold, and then each one's for above it."""
    size = rows.shape[1] - 1
    visits = np.empty((size + 1, size))
    if size == 0:
        return visits
    middle, states = size // 2, np.arange(size)
    for thresholds, kept, settled, version in (
        (slice(middle + 1), states[:middle], states[middle:], size),
        (slice(middle + 1, None), states[middle + 1 :], states[: middle + 1], 0),
    ):
        columns = np.append(kept, size)
        leaving, others = rows[settled + version], rows[np.concatenate([kept, kept + size, [2 * size]])]
        onward = leaving[:, columns]
        through = others[:, settled] @ fundamental_by_halves(leaving[:, settled], onward.sum(axis=1))
        inner = _visits_by_threshold(others[:, columns] + through @ onward)
        below = np.tril(inner, -1)
        visits[thresholds, kept] = inner
        visits[thresholds, settled] = np.hstack([below, inner - below]) @ through[:-1] + through[-1]
    return visits


def fundamental_by_halves(chain: Floats, leaks: Floats) -> Floats:
    """`fundamental_matrix` by halves, which is quicker on a large chain."""
    if len(chain) <= _SMALL:
        return fundamental_matrix(chain, leaks)
    half = len(chain) // 2
    across = chain[:half, half:]
    first = fundamental_by_halves(chain[:half, :half], leaks[:half] + across.sum(axis=1))
    through = chain[half:, :half] @ first
    second = fundamental_by_halves(chain[half:, half:] + through @ across, leaks[half:] + through @ leaks[:half])
    inverse = np.empty(chain.shape)
    inverse[:half, half:] = corner = first @ across @ second
    inverse[:half, :half], inverse[half:, :half], inverse[half:, half:] = (
        first + corner @ through,
        second @ through,
        second,
    )
    return inverse


def reachable(chain: Floats) -> Bools:
    """[i, j]: whether i leads to j, in any number of steps or none."""
    reach = (chain > 0) | np.eye(len(chain), dtype=bool)
    while not reach.all() and not np.array_equal(further := reach.astype(float) @ reach > 0, reach):
        reach = further
    return reach


def closed_classes(chain: Floats) -> list[Ints]:
    reach = reachable(chain)
    recurrent = (reach <= reach.T).all(axis=1)
    return [np.flatnonzero(reach[first]) for first in sorted(set(reach[recurrent].argmax(axis=1).tolist()))]


def fundamental_matrix(chain: Floats, leaks: Floats) -> Floats:
    """(I - chain)^-1, where each row lacks its leak of summing to 1. Every entry has full relative accuracy."""
    inverse = np.array(chain, order="C")
    invert_leaking(inverse, np.array(leaks))
    return inverse


def stochastic(matrix: Floats) -> Floats:
    """With each row scaled to sum to 1."""
    return matrix / matrix.sum(axis=1, keepdims=True)


def stationary(chain: Floats) -> Floats:
    """Of an irreducible chain, from the visits between two returns to state 0."""
    if len(chain) == 1:
        return np.ones(1)
    shares = np.concatenate([[1.0], chain[0, 1:] @ fundamental_matrix(chain[1:, 1:], chain[1:, 0])])
    return shares / shares.sum()


def cyclic_classes(chain: Floats, lattice: int) -> tuple[int, Ints]:
    """The largest divisor of `lattice` that is a period of the chain, and each state's place in the cycle."""
    depths = np.zeros(len(chain), np.int64)
    if lattice == 1:
        return 1, depths
    seen = np.arange(len(chain)) == 0
    while not seen.all():
        depths[~seen] += 1
        seen = seen | (chain[seen] > 0).any(axis=0)
    starts, ends = np.nonzero(chain)
    period = math.gcd(lattice, *set((depths[starts] + 1 - depths[ends]).tolist()))
    return period, depths % period


def deficit(matrices: Any, shortfalls: Any) -> Any:
    """I - matrices, where each row lacks its shortfall of summing to 1. Taking the diagonal from 1 would cancel."""
    result = -matrices
    diagonal = np.einsum("...ii->...i", result)
    diagonal[...] = 0
    diagonal[...] = shortfalls - result.sum(axis=-1)
    return result


def perron_root(matrix: Floats) -> float:
    if len(matrix) == 2:
        (a, b), (c, d) = matrix.tolist()
        return (a + d) / 2 + math.hypot((a - d) / 2, math.sqrt(abs(b)) * math.sqrt(abs(c)))
    return float(matrix[0, 0] if len(matrix) == 1 else np.abs(np.linalg.eigvals(matrix)).max())
