"""Cohorts of waiting tasks as they move up a line that nobody joins, and sums over their times of arrival."""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import kernel

WAITING, SERVED = range(2)
ORDER = 16

_ONE = np.uint64(1)


@kernel
def run_line(
    lines: Floats, falls: Floats, abandons: float, faintest: float, weights: Floats, ends: Floats, record: Floats
) -> None:
    """Tick lines[cohort, place], whose last place is spare. A task that moves down from place 0 is served.

    A task leaves its place with the chance `falls`, which includes `abandons`. `ends` gains the lines after k ticks
    times weights[cohort, k], or times its only row. record[kind, cohort, k] becomes the tasks WAITING and SERVED.
    """
    for cohort in range(len(lines)):
        row, low, high, waiting, served = min(cohort, len(weights) - 1), 0, lines.shape[1] - 2, 0.0, 0.0
        for n in range(high + 1):
            waiting += lines[cohort, n]
        for k in range(weights.shape[1]):
            while low <= high and lines[cohort, high] < faintest:
                lines[cohort, high], high = 0.0, high - 1
            while low <= high and lines[cohort, low] < faintest:
                lines[cohort, low], low = 0.0, low + 1
            record[WAITING, cohort, k], record[SERVED, cohort, k] = waiting * (low <= high), served
            if low > high:
                continue
            weight = weights[row, k]
            if weight:
                for i in range(np.uint64(low), np.uint64(high + 1)):
                    ends[cohort, i] += weight * lines[cohort, i]
            starting = lines[cohort, 0] * (falls[0] - abandons)
            waiting, served, low = waiting - waiting * abandons - starting, served + starting, max(low - 1, 0)
            for i in range(np.uint64(low), np.uint64(high + 1)):
                moved = (falls[i + _ONE] - abandons) * lines[cohort, i + _ONE]
                lines[cohort, i] = (1 - falls[i]) * lines[cohort, i] + moved


@kernel
def add_diagonals(cells: Floats, series: Floats, rule: Floats, ages: Floats, sums: Floats) -> None:
    """sums[i] gains the integral of g(u, ages[i] - u) over u.

    On the cell from u0 to u1 and from w0 to w1, which is a row of `cells`, g has the Legendre series[cell, in u, in w].
    `rule` has the nodes and the weights of a Gauss rule on (0, 1), which is exact for it.
    """
    terms, inner = np.ones((2, ORDER, ORDER)), np.empty(ORDER)
    for cell in range(len(cells)):
        u0, u1, w0, w1 = cells[cell, 0], cells[cell, 1], cells[cell, 2], cells[cell, 3]
        for i in range(len(ages)):
            low, high = max(u0, ages[i] - w1), min(u1, ages[i] - w0)
            if high <= low:
                continue
            for node in range(ORDER):
                u = low + (high - low) * rule[0, node]
                terms[0, 1, node] = 2 * (u - u0) / (u1 - u0) - 1
                terms[1, 1, node] = min(max(2 * (ages[i] - u - w0) / (w1 - w0) - 1, -1.0), 1.0)
            for k in range(1, ORDER - 1):
                step = k / (k + 1)
                for axis in range(2):
                    for node in range(ORDER):
                        rising = (1 + step) * terms[axis, 1, node] * terms[axis, k, node]
                        terms[axis, k + 1, node] = rising - step * terms[axis, k - 1, node]
            total = 0.0
            for j in range(ORDER):
                for node in range(ORDER):
                    value = 0.0
                    for k in range(ORDER):
                        value += series[cell, j, k] * terms[1, k, node]
                    inner[node] = value * terms[0, j, node] + (inner[node] if j else 0.0)
            for node in range(ORDER):
                total += rule[1, node] * inner[node]
            sums[i] += (high - low) * total
