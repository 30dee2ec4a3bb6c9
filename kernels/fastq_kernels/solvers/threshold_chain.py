"""Transition tables of a server that takes up to c tasks at once, in discrete time.

`ladder` is the law of the first content under c that a run of full services leaves, when it begins from exactly c.
"""

import math

import numpy as np

from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.convolution import add_product, add_scaled, fold_range, support
from fastq_kernels.numerics.count_tables import ratio_table


@kernel
def overshoot_chain(ladder: Floats, dormant: Floats, arrivals: Floats, chain: Floats) -> None:
    """The chain on the number left behind by successive starts, when every batch has the same service law.

    `dormant[n]`, for n under the threshold, is the mean time spent dormant with n waiting after a start that leaves
    none. `chain` comes in as zeros.
    """
    capacity, threshold, size = len(ladder), len(dormant), len(chain)
    gap = capacity - threshold
    for i in range(min(size, threshold) - 1, -1, -1):  # through a dormant spell
        if i + 1 < size:
            add_scaled(chain[i], 1, chain[i + 1], 2, size - 2, 1.0)
        else:  # the rows past the last, which no start can reach, still feed the sum along each diagonal
            for n in range(i + 1, threshold):
                add_scaled(chain[i], 1, arrivals, gap + 2 + n - i, size - 1 - (n - i), dormant[threshold - 1 - n])
        add_scaled(chain[i], 1, arrivals, gap + 2, size - 1, dormant[threshold - 1 - i])
    for short in range(1, min(threshold, len(arrivals) - 1) + 1):
        lands = 0.0  # the chance that one slot takes threshold - short to anywhere from the threshold to the capacity
        for n in range(short, min(short + gap + 1, len(arrivals))):
            lands += arrivals[n]
        for i in range(min(size, threshold - short + 1)):
            chain[i, 0] += lands * dormant[threshold - short - i]
    for i in range(size):  # straight from one service to the next
        for y in range(max(threshold - i, 0), min(capacity - i + 1, capacity)):
            chain[i, 0] += ladder[y]
        low = max(1, i - capacity)
        add_scaled(chain[i], low, ladder, capacity + low - i, i - low, 1.0)


@subkernel
def _advance(state: Floats, step: Floats, ladder: Floats, low: int, work: Floats) -> None:
    """Add `step` to the content and fold it below c. state[c] counts the runs of full services that this takes."""
    capacity = len(ladder)
    for n in range(len(work)):
        work[n] = 0.0
    add_product(state, capacity, step, work)
    fold_range(work, len(work), capacity, ladder, low)
    for n in range(capacity):
        state[n] = work[n] if work[n] > 1e-150 else 0.0
    for n in range(capacity, len(work)):
        state[capacity] += work[n]


@kernel
def folded_sums(
    first: int, stop: int, state: Floats, step: Floats, ladder: Floats, bounds: Ints, targets: Ints, weights: Floats,
    rows: Floats,
) -> None:  # fmt: skip
    """For i in a range: add weights[k] state to rows[targets[k]], for k from bounds[i] to bounds[i + 1], then step."""
    work = np.empty(len(ladder) + len(step) - 1)
    low = support(ladder, len(ladder))[0]
    for i in range(first, stop):
        for k in range(bounds[i], bounds[i + 1]):
            add_scaled(rows[targets[k]], 0, state, 0, len(state), weights[k])
        _advance(state, step, ladder, low, work)


@kernel
def pass_service(
    first: int, stop: int, before: Floats, after: Floats, slots: Ints, chances: Floats, stages: Floats, ends: float
) -> None:
    """after[w] += sum_i P(service = i) before[w - i], for a range of rows.

    The service takes slots[k] with chances[k]. But if `stages` has rows, it is that many geometric stages, each of
    which `ends` in a slot with that chance, and `stages` holds what is under way in each.
    """
    width = before.shape[1]
    for w in range(first, stop):
        if len(stages) == 0:
            for k in range(len(slots)):
                if slots[k] > w:
                    break
                earlier = w - slots[k]
                for x in range(width):
                    after[w, x] += chances[k] * before[earlier, x]
            continue
        for x in range(width):
            after[w, x] += ends * stages[len(stages) - 1, x]
        for stage in range(len(stages) - 1, -1, -1):
            for x in range(width):
                staying = stages[stage, x] - ends * stages[stage, x] if stages[stage, x] > 1e-150 else 0.0
                stages[stage, x] = staying + (ends * stages[stage - 1, x] if stage else before[w, x])


@kernel
def filling_transform(arrivals: Floats, busy: float, x: complex, out: Complexes) -> None:
    """out[p] = 1 - E[x^(slots until p has grown to len(out))]. `busy` is the chance that a slot is not empty."""
    scale = 1 / ((1 - x) + x * busy)
    for p in range(len(out) - 1, -1, -1):
        total = 0j
        for n in range(1, min(len(arrivals), len(out) - p)):
            total += arrivals[n] * out[p + n]
        out[p] = ((1 - x) + x * total) * scale


@kernel
def binomial_means(
    first: int, stop: int, trials: Floats, chance: float, values: Floats, beyond: float, out: Floats
) -> None:
    """out[i] = E[values[J]], J being binomial with trials[i] trials. `beyond` stands for the values past the last."""
    lowest = np.empty(1)
    for i in range(first, stop):
        mean = trials[i] * chance
        if mean == 0:
            out[i] = values[0]
        elif not mean - 14 * math.sqrt(mean) < len(values):
            out[i] = beyond
        else:
            table = ratio_table(chance / (1 - chance), trials[i], -1.0, int(mean), 1e-32, lowest)
            total = 0.0
            for k in range(len(table)):
                j = int(lowest[0]) + k
                total += table[k] * (values[j] if j < len(values) else beyond)
            out[i] = total
