"""Polynomials in a matrix, and the row vector x with x M = b as a power series about a point where M is singular."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastq.errors import TooLargeError
from fastq_kernels.arrays import Floats, Ints

MOST_UNKNOWNS = 1500
_SMALL = 3
"""Many matrices of up to this size multiply faster side by side than one by one."""


def require_order(n: int, types: int) -> None:
    if (n + 2) * types > MOST_UNKNOWNS:
        raise TooLargeError(f"With {types} types, moments are limited to order {MOST_UNKNOWNS // types - 2}.")


def with_jitter(empty: Floats) -> Floats:
    """The boundary probabilities, and a copy that is off by a few roundings. The series amplify both alike."""
    return np.array([empty, empty * (1 + 2e-15 * np.cos(2.4 * np.arange(len(empty))))])


def amplified_rounding(distances: Floats, n: int) -> float:
    """Rounding leaves a faint pole at each removable point. This is its n-th derivative from these distances."""
    return 2.0**-51 * math.prod(k / max(float(distances.min(initial=math.inf)), 1e-300) for k in range(1, n + 1))


def solve_series(matrix: Floats, right: Floats, classes: Ints) -> Floats:
    """x[k, row, :] from M[k] and b[k, row, :], to one order less than theirs.

    M[0] maps the indicator of each class to 0. So one column of each class is replaced by their sum, an order lower.
    """
    lowered, sides = matrix[:-1].copy(), right[:-1].copy()
    for label in range(classes.max() + 1):
        members = np.flatnonzero(classes == label)
        lowered[:, :, members[-1]] = matrix[1:, :, members].sum(axis=-1)
        sides[:, :, members[-1]] = right[1:, :, members].sum(axis=-1)
    solution = np.empty(sides.shape)
    for k in range(len(sides)):
        solution[k] = left_solve(sides[k] - (solution[:k] @ lowered[k:0:-1]).sum(axis=0), lowered[0])
    return solution


def multiplied(rows: Floats, matrices: Floats) -> Floats:
    """The product of the series rows[k, row, :] and matrices[k], as far as the first goes."""
    return np.array([(rows[: k + 1] @ matrices[k::-1]).sum(axis=0) for k in range(len(rows))])


def toeplitz(series: Floats) -> Floats:
    """The block matrix that multiplies as the series of matrices does."""
    length, size = series.shape[:2]
    blocks = np.zeros((length, size, length, size))
    for k in range(length):
        blocks[k, :, k:] = series[: length - k].transpose(1, 0, 2)
    return blocks.reshape(length * size, -1)


def polynomials(coefficients: Floats, matrices: Any) -> Any:
    """[p, ...] is the sum over k of coefficients[p, k] matrices^k, in Paterson and Stockmeyer's (1973) few products."""
    size = matrices.shape[-1]
    if matrices.ndim == 3 and 1 < size <= _SMALL and len(matrices) >= 64:
        stacked = np.ascontiguousarray(matrices.transpose(1, 2, 0))
        sums = _in_blocks(coefficients, stacked, np.eye(size)[..., None], partial(np.einsum, "...ijn,jkn->...ikn"))
        return np.ascontiguousarray(sums.transpose(0, 3, 1, 2))
    return _in_blocks(coefficients, matrices, np.eye(size), np.multiply if size == 1 else np.matmul)


def _in_blocks(coefficients: Floats, matrices: Any, identity: Floats, product: Callable[[Any, Any], Any]) -> Any:
    count, length = coefficients.shape
    span = min(length, math.isqrt(count * length) + 1)
    powers = np.empty((span, *matrices.shape), matrices.dtype)
    powers[0] = identity
    for k in range(1, span):
        powers[k] = product(powers[k - 1], matrices) if k > 1 else matrices
    stride = product(powers[-1], matrices) if span < length else matrices
    blocks = np.zeros((count, -(-length // span), span))
    blocks.reshape(count, -1)[:, :length] = coefficients
    # One real product for all the blocks reads the powers only once.
    terms = (blocks.reshape(-1, span) @ powers.reshape(span, -1).view(float)).view(matrices.dtype)
    terms = terms.reshape(count, -1, *matrices.shape)
    total = terms[:, -1]
    for block in reversed(range(terms.shape[1] - 1)):
        total = terms[:, block] + product(total, stride)
    return total


def left_solve(rows: Any, matrices: Any) -> Any:
    """The x with x @ matrices = rows, for stacks of each."""
    if matrices.shape[-1] == 1:
        return rows / matrices[..., 0]
    return np.linalg.solve(matrices.swapaxes(-1, -2), rows[..., None])[..., 0]
