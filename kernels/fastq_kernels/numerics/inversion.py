"""Laplace inversion on a grid of times. Each rule is f(t) = sum_k Re(weight_k F(node_k / t)) / t."""

from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.jit import kernel


@kernel
def place_nodes(unit_nodes: Complexes, times: Floats, nodes: Complexes) -> None:
    """nodes[i, k] = unit_nodes[k] / times[i]."""
    for i in range(len(times)):
        rate = 1 / times[i]
        for k in range(len(unit_nodes)):
            nodes[i, k] = complex(unit_nodes[k].real * rate, unit_nodes[k].imag * rate)


@kernel
def weighted_sums(values: Complexes, weights: Complexes, times: Floats, sums: Floats) -> None:
    """sums[i] = sum_k Re(weights[k] values[i, k]) / times[i]."""
    for i in range(len(times)):
        total = 0.0
        for k in range(len(weights)):
            total += weights[k].real * values[i, k].real - weights[k].imag * values[i, k].imag
        sums[i] = total / times[i]


@kernel
def extend_alternating_sums(values: Complexes, first: int, totals: Floats, partial_sums: Floats) -> None:
    """Add terms `first`, `first` + 1, ... of the series sum_k (-1)^k Re F_k, whose term 0 counts half.

    `totals[i]` is the sum so far of series i. Row i of `partial_sums` gets its latest partial sums, oldest first, and
    must be no longer than the row of new terms.
    """
    count, kept = values.shape[1], partial_sums.shape[1]
    for i in range(len(values)):
        total = totals[i] if first else -0.5 * values[i, 0].real
        sign = -1.0 if first % 2 else 1.0
        for k in range(count):
            total += sign * values[i, k].real
            sign = -sign
            if k >= count - kept:
                partial_sums[i, k - count + kept] = total
        totals[i] = total
