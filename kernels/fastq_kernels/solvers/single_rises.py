"""The system of `banded` when tasks arrive singly, at a cost that does not grow with the sizes that leave.

With a the arrival rate, e[k] = d[k] y^k and r the least root of the symbol, z[i] = x[i] - r x[i - 1] solves

    (a / r) z[i] = f[i] + sum over k of e[k] (sum over m = 1..k of r^(k - m) z[i + m]),    i >= 1.

Each inner sum is a sliding window. Cutting the states into blocks of k splits it in two running sums, so that nothing
is subtracted or divided by r. The sum of all the equations then gives x[0].
"""

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.complex_lanes import get, minus, plus, put, times
from fastq_kernels.jit import kernel
from fastq_kernels.vectors import LANES


@kernel
def solve_single_rises(
    sizes: Ints, falls: Floats, powers: Floats, sums: Floats, scales: Floats, values: Floats
) -> None:
    """In place. `falls` is e, `powers[m]` is r^m, and `sums[i]` the sum of row i, the last standing for the rest.

    `scales` holds r / a, and 1 over the sum of r^i sums[i].
    """
    states, depth = len(values), len(sums) - 1
    x, e, power = values.reshape(-1, LANES), falls.reshape(-1, LANES), powers.reshape(-1, LANES)
    row_sums, scale = sums.reshape(-1, LANES), scales.reshape(-1, LANES)
    earlier, running = np.zeros((2 * len(sizes) * depth, LANES)), np.zeros((2 * len(sizes), LANES))
    r, step, total = get(power, 1), get(scale, 0), get(x, 0)
    zero = minus(r, r)
    for i in range(states - 1, 0, -1):
        value = get(x, i)
        total = plus(total, value)
        for n in range(len(sizes)):
            place = i % sizes[n]
            window = plus(get(earlier, n * depth + place), times(get(power, place + 1), get(running, n)))
            value = plus(value, times(get(e, n), window))
        value = times(value, step)
        put(x, i, (value[0] + 1e-150, value[1] + 1e-150))  # keeps clear of subnormal numbers, which are slow
        for n in range(len(sizes)):
            size, place = sizes[n], i % sizes[n]
            if place:
                put(running, n, plus(get(running, n), times(get(power, size - 1 - place), value)))
                continue
            value_so_far = zero
            put(running, n, zero)
            for m in range(size):
                value_so_far = times(value_so_far, r)
                if i + m < states:
                    value_so_far = plus(value_so_far, get(x, i + m))
                put(earlier, n * depth + m, value_so_far)
    put(x, 0, zero)
    for i in range(1, states):
        value = plus(get(x, i), times(r, get(x, i - 1)))
        put(x, i, value)
        total = minus(total, times(value, get(row_sums, min(i, depth))))
    value = times(total, get(scale, 1))
    for i in range(states):
        put(x, i, plus(get(x, i), value))
        value = times(value, r)
        value = value[0] + 1e-150, value[1] + 1e-150
