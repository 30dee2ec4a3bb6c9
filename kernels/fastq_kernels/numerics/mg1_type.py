"""Markov chains with phases whose level falls by at most one at a step: those of M/G/1 type."""

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.convolution import add_scaled
from fastq_kernels.numerics.gth import eliminate
from fastq_kernels.vectors import flattened

G_SETTLED = 2e-15
_SETTLED = 2e-14


@kernel
def fold_down(first: int, stop: int, blocks: Floats, g_matrix: Floats) -> None:
    """blocks[k] += blocks[k + 1] @ descent, for a range of k counted from the last but one."""
    size = len(g_matrix)
    flat, steps = flattened(blocks, np.float64), flattened(g_matrix, np.float64)
    for count in range(first, stop):
        k = len(blocks) - 2 - count
        for i in range(size):
            for j in range(size):
                if blocks[k + 1, i, j] > 1e-150:
                    add_scaled(flat, (k * size + i) * size, steps, j * size, size, blocks[k + 1, i, j])


@kernel
def iterate_g(blocks: Floats, guess: Floats, rounds: int) -> bool:
    """Replace G by (I - U_1)^-1 A_0, scaled to be stochastic, until it has settled. For a chain of few phases."""
    size = len(guess)
    sums, row, leaks = np.empty((size, size)), np.empty(size), np.empty(size)
    for _ in range(rounds):
        for i in range(size):
            leaks[i] = 0.0
            for j in range(size):
                sums[i, j] = 0.0
                leaks[i] += blocks[0, i, j]
        for k in range(len(blocks) - 1, 0, -1):
            for i in range(size):
                _times(sums, i, guess, row)
                for j in range(size):
                    sums[i, j] = blocks[k, i, j] + (row[j] if row[j] > 1e-150 else 0.0)
        eliminate(sums, leaks)
        settled = True
        for i in range(size):
            total = _times(sums, i, blocks[0], row)
            for j in range(size):
                settled &= abs(row[j] / total - guess[i, j]) <= G_SETTLED * row[j] / total + 1e-60
                guess[i, j] = row[j] / total
        if settled:
            return True
    return False


@subkernel
def _times(left: Floats, i: int, right: Floats, row: Floats) -> float:
    """Row i of a product, and its sum."""
    total = 0.0
    for j in range(len(row)):
        entry = 0.0
        for n in range(len(row)):
            entry += left[i, n] * right[n, j]
        row[j], total = entry, total + entry
    return total


@kernel
def weigh_blocks(by_law: Floats, law_of: Ints, chances: Floats, blocks: Floats) -> None:
    """blocks[k, i, j] = chances[i, j] by_law[law_of[i, j], k]."""
    for k in range(len(blocks)):
        for i in range(len(chances)):
            for j in range(len(chances)):
                blocks[k, i, j] = chances[i, j] * by_law[law_of[i, j], k]


@kernel
def climb(first: int, stop: int, levels: Floats, rises: Floats, period: int, streak: Floats) -> None:
    """Ramaswami's (1988) recursion: each level of the range adds levels[n, i] times rises[i] to those above it.

    `streak` holds a ratio, and for how many levels running each has been that ratio times the one `period` below.
    """
    phases, flat = levels.shape[1], flattened(levels, np.float64)
    for n in range(first, stop):
        count = min(rises.shape[1], len(flat) - (n + 1) * phases)
        total = earlier = 0.0
        steady = n > period
        for i in range(phases):
            chance, before = levels[n, i], levels[max(n - period, 0), i]
            if chance > 1e-150:
                add_scaled(flat, (n + 1) * phases, rises[i], 0, count, chance)
            total, earlier = total + chance, earlier + before
            steady = steady and abs(chance - streak[0] * before) <= _SETTLED * chance
        if steady:
            streak[1] += 1
        else:
            streak[0], streak[1] = total / earlier, 0
