"""Small Markov chains and matrix polynomials."""

import math
from typing import Any

import numpy as np

from fastq_kernels.arrays import Bools, Floats, Ints
from fastq_kernels.leaking_chains import invert_leaking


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


def visits(chain: Floats, leaks: Floats) -> Floats:
    """(I - chain)^-1, where each row lacks its leak of summing to 1. Every entry has full relative accuracy."""
    inverse = np.array(chain, order="C")
    invert_leaking(inverse, np.array(leaks))
    return inverse


def stationary(chain: Floats) -> Floats:
    """Of an irreducible chain, from the visits between two returns to state 0."""
    if len(chain) == 1:
        return np.ones(1)
    shares = np.append(1.0, chain[0, 1:] @ visits(chain[1:, 1:], chain[1:, 0]))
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


def polynomials(coefficients: Floats, matrices: Any) -> Any:
    """[p, ...] is the sum over k of coefficients[p, k] matrices^k, in Paterson and Stockmeyer's (1973) few products."""
    count, length = coefficients.shape
    span = min(length, math.isqrt(count * length) + 1)
    product = np.multiply if matrices.shape[-1] == 1 else np.matmul
    powers = np.empty((span, *matrices.shape), matrices.dtype)
    powers[0] = np.eye(matrices.shape[-1])
    for k in range(1, span):
        powers[k] = product(powers[k - 1], matrices) if k > 1 else matrices
    stride = product(powers[-1], matrices) if span < length else matrices
    total = None
    for start in reversed(range(0, length, span)):
        block = coefficients[:, start : start + span]
        terms = np.tensordot(block, powers[: block.shape[1]], 1)
        total = terms if total is None else terms + product(total, stride)
    return total


def perron_root(matrix: Floats) -> float:
    return float(matrix[0, 0] if len(matrix) == 1 else np.abs(np.linalg.eigvals(matrix)).max())


def tails(values: Floats) -> Floats:
    """[..., k] is the sum of the values after place k."""
    result = np.zeros(values.shape)
    result[..., :-1] = np.cumsum(values[..., :0:-1], axis=-1)[..., ::-1]
    return result


def left_solve(rows: Any, matrices: Any) -> Any:
    """The x with x @ matrices = rows, for stacks of each."""
    if matrices.shape[-1] == 1:
        return rows / matrices[..., 0]
    return np.linalg.solve(matrices.swapaxes(-1, -2), rows[..., None])[..., 0]
