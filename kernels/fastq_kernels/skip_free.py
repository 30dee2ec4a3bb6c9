"""Markov chains with phases whose level falls by at most one at a step: those of M/G/1 type."""

from fastq_kernels.arrays import Floats
from fastq_kernels.convolution import add_scaled
from fastq_kernels.jit import kernel

_SETTLED = 2e-14


@kernel
def fold_down(first: int, stop: int, blocks: Floats, descent: Floats) -> None:
    """blocks[k] += blocks[k + 1] @ descent, for a range of k counted from the last but one."""
    size = len(descent)
    flat, steps = blocks.ravel(), descent.ravel()
    for count in range(first, stop):
        k = len(blocks) - 2 - count
        for i in range(size):
            for j in range(size):
                if blocks[k + 1, i, j] > 1e-150:
                    add_scaled(flat, (k * size + i) * size, steps, j * size, size, blocks[k + 1, i, j])


@kernel
def climb(first: int, stop: int, levels: Floats, rises: Floats, period: int, streak: Floats) -> None:
    """Ramaswami's (1988) recursion: each level of the range adds levels[n, i] times rises[i] to those above it.

    `streak` holds a ratio, and for how many levels running each has been that ratio times the one `period` below.
    """
    phases, flat = levels.shape[1], levels.ravel()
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
