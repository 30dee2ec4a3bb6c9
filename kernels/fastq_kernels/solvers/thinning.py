"""How many of a batch are left, integrated over its age.

`left[j]` is the mean number of batches with exactly j tasks left, for one batch size. Entry 0 has no meaning.
"""

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.convolution import add_product
from fastq_kernels.numerics.count_tables import ratio_table

_CUT = 1e-32


@subkernel
def _thinned(mean: float, order: float, dispersion: float, first: Floats) -> Floats:
    """The Poisson (order 0), binomial (order -n) or negative binomial law with variance mean times dispersion."""
    if mean == 0 or dispersion < 1e-200:
        first[0] = -order if mean else 0.0
        return np.ones(1)
    if order == 0:
        return ratio_table(mean, 1.0, 0.0, int(mean), _CUT, first)
    mode = min(int(mean - mean / order), int(-order)) if order < 0 else max(int(mean - mean / order), 0)
    return ratio_table(mean / abs(order) / dispersion, abs(order), order / abs(order), mode, _CUT, first)


@kernel
def add_thinned(first: int, stop: int, nodes: Floats, law: Floats, left: Floats) -> None:
    """Add, for a range of nodes (weight, chance to stay, chance to be gone), the law of what is left of a batch.

    `law` is (low, excess, order, dispersion): the batch is `low` plus a count of mean `excess`, as in `_thinned`.
    """
    low, excess, order, dispersion = law[0], law[1], law[2], law[3]
    fixed_start, extra_start = np.empty(1), np.empty(1)
    for i in range(first, stop):
        weight, stays, gone = nodes[0, i], nodes[1, i], nodes[2, i]
        fixed = _thinned(low * stays, -low, gone, fixed_start)
        extra = _thinned(excess * stays, order, gone + stays * dispersion, extra_start)
        for j in range(len(extra)):
            extra[j] *= weight
        start = int(fixed_start[0] + extra_start[0])
        if start < len(left):
            add_product(extra, len(extra), fixed, left[start:])


@subkernel
def _drop_one(left: Floats, size: int) -> None:
    """From batches of `size` to batches of one less: take away a task at random."""
    share = 1 / size
    for j in range(1, size):
        here = np.uint64(j)
        mixed = ((size - j) * left[here] + (j + 1) * left[here + np.uint64(1)]) / size
        left[here] = mixed if mixed * share > 1e-290 else 0.0


@kernel
def descend(first: int, stop: int, left: Floats, chances: Floats, total: Floats, ordered: bool) -> None:
    """Come down from the size len(left) - 1, for a range of steps; step i has the chance chances[i].

    Add to `total` either `left` itself or, if `ordered`, the mean number still there of each batch's i-th shortest.
    """
    for step in range(first, stop):
        size, chance = len(left) - 1 - step, chances[step]
        if step:
            _drop_one(left, size + 1)
        if chance and ordered:
            outlasting = 0.0
            for i in range(size):
                outlasting += left[np.uint64(size - i)]
                total[np.uint64(i)] += chance * outlasting
        elif chance:
            for j in range(1, size + 1):
                total[np.uint64(j)] += chance * left[np.uint64(j)]


@kernel
def balance(first: int, stop: int, left: Floats, weights: Floats) -> None:
    """The weights of the sizes that load the ordered sub-queues equally, for a range of steps from the largest down.

    Until its turn, weights[i] gathers what the larger sizes give sub-queue i + 1 beyond what they give sub-queue i.
    """
    for step in range(first, stop):
        size = len(left) - 1 - step
        if step:
            _drop_one(left, size + 1)
        longest = 0.0
        for j in range(1, size + 1):
            longest += left[np.uint64(j)]
        weight = weights[size] = weights[size] / longest
        for i in range(1, size):
            weights[np.uint64(i)] += weight * left[np.uint64(size - i)]
