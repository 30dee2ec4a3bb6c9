"""Steps of a random walk's law, reflected at 0."""

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel

NEGLIGIBLE = 1e-40


@kernel
def step_lengths(
    moves: Ints, chances: Floats, restarts: Floats, reflects: bool, weights: Floats, bounds: Ints, space: Floats
) -> None:
    """For each weight, add that much of the law to space[2], and take a step from one of space[:2] to the other.

    The law lies within `bounds`. At 0, `restarts` by size take the place of the last move, which stays put.
    """
    low, high = bounds[0], bounds[1]
    up, down = len(restarts) - 1, 0
    for move in moves:
        up, down = max(up, move), max(down, -move)
    total = space[2]
    for step in range(len(weights)):
        old, new = space[step % 2], space[1 - step % 2]
        if weights[step]:
            for n in range(low, high):
                total[np.uint64(n)] += weights[step] * old[np.uint64(n)]
        first, end = max(low - down, 0), high + up
        for n in range(first, end):
            new[np.uint64(n)] = 0.0
        for k in range(len(moves)):
            move, chance = moves[k], chances[k]
            start = min(max(low, -move), high)
            for n in range(low, start):
                new[0] += chance * old[n]
            if reflects and low == 0 and move == 0:
                start = 1
                for size in range(1, len(restarts)):
                    new[size] += restarts[size] * old[0]
            for n in range(start, high):
                new[np.uint64(n + move)] += chance * old[np.uint64(n)]
        low, high = first, end
        while new[low] < NEGLIGIBLE:
            low += 1
        while new[high - 1] < NEGLIGIBLE:
            high -= 1
    bounds[0], bounds[1] = low, high
