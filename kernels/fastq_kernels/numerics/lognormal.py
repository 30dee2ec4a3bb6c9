"""The transform of a lognormal law along a line, by the trapezoid rule on a ray that is turned into the complex plane.

With X = mean exp(sigma z - sigma^2 / 2), z runs along Im z = -turn, where exp(-s X) no longer oscillates. The integrand
is bounded within `turn` of that, so the rule's error is under 4 exp(2 turn^2 - 2 pi turn / step) (Trefethen and
Weideman 2014, Theorem 5.1). The step makes that a rounding error.
"""

import math

import numpy as np

from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.jit import kernel, subkernel

BLOCK = 16
_LOG_ERROR = 37.0
_REACH = 8.6
"""Standard deviations, past which the normal density is a rounding error."""


@subkernel
def _exp(real: float, imag: float) -> complex:
    """Quicker to compile than that of cmath."""
    size = math.exp(real)
    return complex(size * math.cos(imag), size * math.sin(imag))


@subkernel
def _losses(x: complex) -> tuple[complex, complex]:
    """1 - exp(-x) and exp(-x) - 1 + x, without cancellation."""
    size = abs(x.real) + abs(x.imag)
    if size > 0.4:
        lost = 1 - _exp(-x.real, -x.imag) if x.real < 40 else 1 + 0j
        return lost, x - lost
    series = 1 + 0j
    for k in range(14 if size > 0.01 else 8, 2, -1):
        series = 1 - series * (x * (1 / k))
    return x - series * x * x * 0.5, series * x * x * 0.5


@kernel
def lognormal_losses(
    mean: float, sigma: float, start: complex, step: float, near: Complexes, far: Complexes, products: Floats
) -> None:
    """At s = start + i (16 a + b) step, exp(-s X) is (1 - A) (1 - B), with A from `start` and a, and B from b.

    Adds the means of `_losses` to far[:, a] for A and to near[:, b] for B, and the mean of A B to products[a], as
    sixteen real parts and then sixteen imaginary ones. So each node takes one multiplication for each s.
    """
    turn = min(math.pi / 4 / sigma, 2.0)
    spacing, parts = 2 * math.pi * turn / (_LOG_ERROR + 2 * turn * turn), np.empty(2 * BLOCK)
    for node in range(int(-_REACH / spacing), int((_REACH + 2 * sigma) / spacing) + 1):
        z = node * spacing
        x = mean * _exp(sigma * z - sigma * sigma / 2, -sigma * turn)
        weight = spacing / math.sqrt(2 * math.pi) * _exp((turn * turn - z * z) / 2, z * turn)
        more_lost, more_rest = _losses(x * complex(0.0, step))
        lost = rest = 0j
        for b in range(BLOCK):
            parts[b], parts[BLOCK + b] = lost.real, lost.imag
            near[0, b] += weight * lost
            near[1, b] += weight * rest
            both = lost * more_lost
            lost, rest = lost + more_lost - both, rest + more_rest + both
        more_lost, more_rest = lost, rest
        lost, rest = _losses(x * start)
        for a in range(len(products)):
            weighted = weight * lost
            far[0, a] += weighted
            far[1, a] += weight * rest
            for b in range(BLOCK):
                products[a, b] += weighted.real * parts[b] - weighted.imag * parts[BLOCK + b]
                products[a, BLOCK + b] += weighted.real * parts[BLOCK + b] + weighted.imag * parts[b]
            both = lost * more_lost
            lost, rest = lost + more_lost - both, rest + more_rest + both
