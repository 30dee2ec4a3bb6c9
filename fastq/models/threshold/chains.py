"""Long-run visits of finite Markov chains, by elimination that never subtracts (Grassmann, Taksar and Heyman, 1985).

Each chain is given a tiny leak in proportion to the time that a step takes, and the visits from its start are counted
until it has leaked away. That is the long-run average from that start, whatever closed classes the chain has, and no
pivot can be 0. The elimination goes by halves, so that the work is in matrix products.
"""

from collections.abc import Callable

import numpy as np

from fastq._late import sparse_linalg
from fastq.errors import AccuracyError
from fastq_kernels.arrays import Floats
from fastq_kernels.leaking_chains import invert_leaking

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


def iterated_visits(step: Callable[[Floats], Floats], size: int) -> tuple[Floats, float]:
    """The stationary law of a chain too large to write down, by GMRES, and an estimate of its total error.

    `step` moves a non-negative vector on by one step.
    """
    start = np.zeros(size)
    start[0] = 1
    start = step(start)

    def balance(x: Floats) -> Floats:
        return x - step(x.clip(0)) + step((-x).clip(0)) + start * x.sum()

    operator = sparse_linalg.LinearOperator((size, size), balance, dtype=float)
    restart = min(size, 400, max(40, 20_000_000 // size))
    visits, _ = sparse_linalg.gmres(operator, start, rtol=1e-13, restart=restart, maxiter=2)
    correction, failed = sparse_linalg.gmres(operator, start - balance(visits), rtol=1e-2, restart=restart, maxiter=1)
    if failed:
        raise AccuracyError("This queue is too large and too nearly periodic for its balance equations to converge.")
    visits = step(step((visits + correction).clip(0)))  # plain steps rebuild the small terms from the large
    return visits / visits.sum(), 4 * float(np.abs(correction).sum())


def _shares(visits: Floats) -> Floats:
    """States that are only passed through have shares of the order of the leak, which stand for 0."""
    shares = visits / visits.sum(axis=-1, keepdims=True)
    shares[shares < 1e30 * _LEAK_PER_SLOT] = 0
    return shares


def _visits(rows: Floats) -> Floats:
    """`rows` has a row for each state and then the start, and a column for each state and then the leak."""
    size = len(rows) - 1
    if size <= _SMALL:
        return rows[-1, :-1] @ _fundamental(rows[:-1, :-1], rows[:-1, -1])
    half = size // 2
    through = rows[half:, :half] @ _fundamental(rows[:half, :half], rows[:half, half:].sum(axis=1))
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
        through = others[:, settled] @ _fundamental(leaving[:, settled], onward.sum(axis=1))
        inner = _visits_by_threshold(others[:, columns] + through @ onward)
        below = np.tril(inner, -1)
        visits[thresholds, kept] = inner
        visits[thresholds, settled] = np.hstack([below, inner - below]) @ through[:-1] + through[-1]
    return visits


def _fundamental(chain: Floats, leaks: Floats) -> Floats:
    """(I - chain)^-1, where each row lacks its leak of summing to 1."""
    if len(chain) <= _SMALL:
        inverse = np.array(chain, order="C")
        invert_leaking(inverse, np.array(leaks))
        return inverse
    half = len(chain) // 2
    across = chain[:half, half:]
    first = _fundamental(chain[:half, :half], leaks[:half] + across.sum(axis=1))
    through = chain[half:, :half] @ first
    second = _fundamental(chain[half:, half:] + through @ across, leaks[half:] + through @ leaks[:half])
    inverse = np.empty(chain.shape)
    inverse[:half, half:] = corner = first @ across @ second
    inverse[:half, :half], inverse[half:, :half], inverse[half:, half:] = (
        first + corner @ through,
        second @ through,
        second,
    )
    return inverse
