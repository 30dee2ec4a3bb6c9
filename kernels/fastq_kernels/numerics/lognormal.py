"""The transform of a lognormal law along a line, by the trapezoid rule on a ray that is turned into the complex plane.

With X = mean exp(sigma z - sigma^2 / 2), z runs along Im z = -turn, where exp(-s X) no longer oscillates. The integrand
is bounded within `turn` of that, so the rule's error is under 4 exp(2 turn^2 - 2 pi turn / step) (Trefethen and
Weideman 2014, Theorem 5.1). The step makes that a rounding error.
"""

import cmath
import math

import numpy as np

from fastq_kernels.arrays import Complexes
from fastq_kernels.jit import kernel, subkernel

_BLOCK = 16
_LOG_ERROR = 37.0
_REACH = 8.6
"""Standard deviations, past which the normal density is a rounding error."""
_RECIPROCALS = 1 / np.maximum(np.arange(15), 1)


@subkernel
def _losses(x: complex) -> tuple[complex, complex]:
    """1 - exp(-x) and exp(-x) - 1 + x, without cancellation."""
    size = abs(x.real) + abs(x.imag)
    if size > 0.4:
        lost = 1 - cmath.exp(-x) if x.real < 40 else 1 + 0j
        return lost, x - lost
    series = 1 + 0j
    for k in range(14 if size > 0.01 else 8, 2, -1):
        series = 1 - series * (x * _RECIPROCALS[k])
    return x - series * x * x * 0.5, series * x * x * 0.5


@kernel
def lognormal_losses(mean: float, sigma: float, start: complex, step: float, lost: Complexes, rest: Complexes) -> None:
    """Put E[1 - exp(-s X)] in `lost` and E[exp(-s X) - 1 + s X] in `rest`, at s = start + i k step.

    With k = 16 a + b the exponential is a product of two, so each node takes one multiplication for each k.
    """
    turn = min(math.pi / 4 / sigma, 2.0)
    spacing, blocks = 2 * math.pi * turn / (_LOG_ERROR + 2 * turn * turn), len(lost) // _BLOCK
    near_sums, far_sums = np.zeros((2, _BLOCK), np.complex128), np.zeros((2, blocks), np.complex128)
    near, products = np.empty(2 * _BLOCK), np.zeros(2 * len(lost))  # real parts, then imaginary ones: vector code
    for node in range(int(-_REACH / spacing), int((_REACH + 2 * sigma) / spacing) + 1):
        z = complex(node * spacing, -turn)
        x = mean * cmath.exp(sigma * z - sigma * sigma / 2)
        weight = spacing / math.sqrt(2 * math.pi) * cmath.exp(z * z * -0.5)
        more_lost, more_rest = _losses(x * complex(0.0, step))
        one_lost = one_rest = 0j
        for b in range(_BLOCK):
            near[b], near[_BLOCK + b] = one_lost.real, one_lost.imag
            near_sums[0, b] += weight * one_lost
            near_sums[1, b] += weight * one_rest
            both = one_lost * more_lost
            one_lost, one_rest = one_lost + more_lost - both, one_rest + more_rest + both
        more_lost, more_rest = one_lost, one_rest
        one_lost, one_rest = _losses(x * start)
        for a in range(blocks):
            weighted = weight * one_lost
            far_sums[0, a] += weighted
            far_sums[1, a] += weight * one_rest
            row = products[2 * a * _BLOCK :]
            for b in range(_BLOCK):
                row[b] += weighted.real * near[b] - weighted.imag * near[_BLOCK + b]
                row[_BLOCK + b] += weighted.real * near[_BLOCK + b] + weighted.imag * near[b]
            both = one_lost * more_lost
            one_lost, one_rest = one_lost + more_lost - both, one_rest + more_rest + both
    for k in range(len(lost)):
        a, b = k // _BLOCK, k % _BLOCK
        both = complex(products[k + a * _BLOCK], products[k + (a + 1) * _BLOCK])
        lost[k], rest[k] = far_sums[0, a] + near_sums[0, b] - both, far_sums[1, a] + near_sums[1, b] + both
