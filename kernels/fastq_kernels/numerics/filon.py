"""Far Taylor coefficients from a function's Legendre series on panels of a circle, at a cost that does not grow."""

import cmath
import math

import numpy as np

from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.jit import kernel, subkernel


@subkernel
def _spherical_bessel(x: float, values: Floats) -> None:
    """j_k(x) for k from 0: upwards where that is stable, else by ratios from above."""
    count = len(values)
    first, second = (math.sin(x) / x, (math.sin(x) / x - math.cos(x)) / x) if x else (1.0, 0.0)
    if x > count:
        values[0], values[1] = first, second
        for k in range(1, count - 1):
            values[k + 1] = (2 * k + 1) / x * values[k] - values[k - 1]
        return
    ratio = 0.0
    for k in range(count + 28, 0, -1):
        ratio = x / (2 * k + 1 - x * ratio)
        if k < count:
            values[k] = ratio
    values[0], values[1] = first, second if abs(second) > abs(first) else first * values[1]
    for k in range(2, count):
        values[k] *= values[k - 1]


@kernel
def taylor_coefficients(edges: Floats, series: Complexes, log_radius: float, orders: Floats) -> Floats:
    """The real coefficients of the function that is sum series[panel, k] P_k on each panel of angles in [0, pi]."""
    result, bessel = np.zeros(len(orders)), np.empty(series.shape[1])
    for i in range(len(orders)):
        damping = math.exp(-log_radius * orders[i])
        for panel in range(len(series) if damping else 0):
            half = (edges[panel + 1] - edges[panel]) / 2
            _spherical_bessel(orders[i] * half, bessel)
            total = 0j
            for k in range(len(bessel) - 1, -1, -1):
                total = complex(total.imag, -total.real) + series[panel, k] * bessel[k]
            result[i] += (
                2 * half * damping / math.pi * (total * cmath.rect(1.0, -orders[i] * (edges[panel] + half))).real
            )
    return result
