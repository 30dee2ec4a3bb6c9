"""The G matrix of a chain of M/G/1 type (Neuts, 1989): the least solution of G = sum over k of A_k G^k.

A_k holds the chances of a rise by k - 1 levels. The U-based iteration finds G, with Newton's method where that is slow.
"""

import numpy as np

from fastq._late import linalg
from fastq.errors import AccuracyError
from fastq.numerics.arrays import tail_sums
from fastq.numerics.budget import in_slices
from fastq.numerics.markov import fundamental_matrix, stochastic
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.mg1_type import G_SETTLED, fold_down, iterate_g

_FEW_PHASES = 6


def solve_g_matrix(blocks: Floats, start: Floats) -> Floats:
    """G, from the blocks A_k and a first guess that is positive wherever G is."""
    guess, settled = _iterate(blocks, start, 60)
    if not settled:
        # The iteration knows which entries are 0, and restores the digits of the small ones.
        guess, _ = _iterate(blocks, np.where(guess > 0, _newton(blocks).clip(1e-100), 0.0), 8)
    return guess


def folded(blocks: Floats, g_matrix: Floats) -> Floats:
    """[k] is the sum over l >= k of blocks[l] G^(l - k)."""
    if len(g_matrix) == 1:
        return tail_sums(blocks)
    sums = blocks.copy()
    in_slices(fold_down, len(sums) - 1, len(g_matrix) ** 3, sums, np.ascontiguousarray(g_matrix))
    return sums


def _iterate(blocks: Floats, guess: Floats, rounds: int) -> tuple[Floats, bool]:
    """G = (I - U_1)^-1 A_0. From a stochastic start it converges as fast at any load."""
    guess = np.ascontiguousarray(stochastic(guess))
    if len(guess) <= _FEW_PHASES and blocks.size < 2**16:  # numpy's calls would cost more than their arithmetic
        return guess, iterate_g(np.ascontiguousarray(blocks), guess, rounds)
    leaks = blocks[0].sum(axis=1)
    for _ in range(rounds):
        guess, last = stochastic(fundamental_matrix(folded(blocks[1:], guess)[0], leaks) @ blocks[0]), guess
        if (np.abs(guess - last) <= G_SETTLED * guess + 1e-60).all():
            return guess, True
    return guess, False


def _newton(blocks: Floats) -> Floats:
    """From 0, whence it rises to G. The last steps take the eigenvalue 1 out, which is nearly double at load 1."""
    guess = np.zeros(blocks.shape[1:])
    for _ in range(80):
        step = _newton_step(blocks, guess, guess)
        guess = guess + step
        if np.abs(step).max() < 1e-7:
            break
    for _ in range(12):
        guess = stochastic(guess.clip(0))
        step = _newton_step(blocks, guess, guess - guess.mean(axis=0))
        guess = guess + step
        if np.abs(step).max() < 1e-13:
            break
    if not np.abs(step).max() < 1e-10:
        raise AccuracyError("The types change too rarely for the queue's equations to converge.")
    return guess


def _newton_step(blocks: Floats, guess: Floats, base: Floats) -> Floats:
    """The Y with Y - sum of U_(k+1) Y base^k = U_0 - G, column by column in the Schur form of `base`."""
    sums, size = folded(blocks, guess), len(guess)
    triangle, basis = linalg.schur(base, "complex")
    powers = np.eye(size, dtype=complex)[None]
    while len(powers) < len(sums) - 1 and np.abs(powers[-1]).max() > 1e-30:
        powers = np.concatenate([powers, powers[: len(sums) - 1 - len(powers)] @ (powers[-1] @ triangle)])
    later = sums[1 : len(powers) + 1].astype(complex)
    side_by_side = later.transpose(1, 0, 2).reshape(size, -1)
    columns = ((sums[0] - guess) @ basis).T.copy()
    for j in range(size):
        known = side_by_side @ (powers[:, :j, j] @ columns[:j]).ravel()
        columns[j] = np.linalg.solve(np.eye(size) - np.tensordot(powers[:, j, j], later, 1), columns[j] + known)
    return (columns.T @ basis.conj().T).real
