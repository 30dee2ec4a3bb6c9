"""Simulation of tasks that never wait: Poisson arrivals at a varying rate, and how long each is seen to stay."""

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import inlined, kernel


@inlined
def _first_at_least(values: Floats, start: int, origin: float, level: float) -> int:
    """The first place from `start` on at which values - origin >= level, or their number."""
    low, high = start, len(values)
    while low < high:
        middle = (low + high) // 2
        if values[np.uint64(middle)] - origin < level:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def draw_points(rng: np.random.Generator, panels: Floats, shapes: Floats, points: Floats, owners: Ints) -> int:
    """Try len(points) independent points of a Poisson process, and return how many were kept, with their panels.

    `panels` has rows of starts, widths and the running mass of an envelope. shapes[panel] is the polynomial on
    (-1, 1), highest power first, that gives the share of the envelope to keep; with no coefficients all is kept.
    """
    masses, kept = panels[2], 0
    for _ in range(len(points)):
        panel = _first_at_least(masses, 0, 0.0, (1 - rng.random()) * masses[-1]) if len(masses) > 1 else 0
        place = rng.random()
        share = 0.0
        for power in range(shapes.shape[1]):
            share = share * (2 * place - 1) + shapes[panel, power]
        if shapes.shape[1] == 0 or rng.random() < share:
            points[kept], owners[kept] = panels[0, panel] + place * panels[1, panel], panel
            kept += 1
    return kept


@kernel
def add_stays(changes: Ints, times: Floats, rows: Ints, arrivals: Floats, sizes: Ints, durations: Floats) -> None:
    """changes[row, time] gains each task at the first time that sees it, and loses it at the first that does not."""
    task = 0
    for i in range(len(rows)):
        seen = _first_at_least(times, 0, arrivals[i], 0.0)
        if seen < len(times):
            changes[rows[i], seen] += sizes[i]
        for member in range(task, task + sizes[i]):
            gone = _first_at_least(times, seen, arrivals[i], durations[member])
            if gone < len(times):
                changes[rows[i], gone] -= 1
        task += sizes[i]


@kernel
def settle(rng: np.random.Generator, changes: Ints, initial: int, keep: Floats, memoryless: bool) -> None:
    """Turn changes[row, time] into levels, with `initial` tasks that last from time to time with the chances `keep`.

    If `memoryless`, the changes are arrivals only, and from then on those tasks last with the same chances.
    """
    for row in range(len(changes)):
        pool, others = initial, 0
        for time in range(len(keep)):
            if pool and keep[time] < 1:
                pool = rng.binomial(pool, keep[time])
            if memoryless:
                pool += changes[row, time]
            else:
                others += changes[row, time]
            changes[row, time] = pool + others
