"""The roots in the unit disk of z^c = T(A(z)), for the generating functions A and T of two counts.

The equation is taken in logarithms: written out as a polynomial it loses its roots from about c = 50.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.close_roots import quotient
from fastq_kernels.numerics.roots import EPSILON


class Count(NamedTuple):
    """`low` plus a count with the probabilities `table`.

    With an empty table, its generating function is (1 - excess (z - 1) / order)^-order, or Poisson's for order 0.
    """

    low: float
    order: float
    excess: float
    table: Floats


@kernel
def sweep_branches(first: int, stop: int, arrivals: Count, service: Count, roots: Complexes, blurs: Floats) -> None:
    """Newton's method on n log z = log K(z) + 2 pi i j, for a range of j. K is T(A(z)) without its roots at 0.

    `blurs` gets each root's relative error, or infinity where none was found.
    """
    n = len(roots)
    for j in range(first, stop):
        turns = complex(0.0, 2 * math.pi * j)
        log_z, blurs[j] = turns * (1 / n), np.inf
        for attempt in range(40):
            z = cmath.exp(log_z)
            log_k, slope, noise = _log_arrived(z, arrivals, service)
            step = quotient(n * log_z - log_k - turns, n - slope if attempt else complex(n))
            if not abs(step) < 100:
                break
            log_z -= step
            blur = EPSILON * (1 + (n * abs(log_z) + noise) / abs(n - slope))
            if attempt and abs(step) <= 8 * blur:
                roots[j], blurs[j] = cmath.exp(log_z), blur
                break
            log_z = complex(min(log_z.real, 0.0), log_z.imag)


@kernel
def repel_missing(first: int, stop: int, arrivals: Count, service: Count, roots: Complexes, blurs: Floats) -> None:
    """One Aberth step for each root in a range whose blur is still infinite."""
    n = len(roots)
    for i in range(first, stop):
        z = roots[i]
        log_k, slope, noise = _log_arrived(z, arrivals, service)
        if blurs[i] < np.inf:
            continue
        log_ratio = log_k - n * cmath.log(z)
        if log_ratio.real > 0:  # divide by whichever side is larger
            power, ratio = cmath.exp(-log_ratio), 1 + 0j
        else:
            power, ratio = 1 + 0j, cmath.exp(log_ratio)
        derivative = n * power - ratio * slope
        newton = quotient(power - ratio, derivative)
        blur = EPSILON * (1 + (n * abs(cmath.log(z)) * abs(power) + noise * abs(ratio)) / abs(derivative))
        push = 0j
        for j in range(n):
            push += quotient(z, z - roots[j]) if j != i else 0j
        if abs(newton) <= 8 * blur:
            blurs[i] = blur
            if abs(newton * push) > 0.01:
                continue
        z -= z * quotient(newton, 1 - newton * push)
        roots[i] = z if abs(z) <= 1 else quotient(1 + 0j, z.conjugate())


@subkernel
def _log_arrived(z: complex, arrivals: Count, service: Count) -> tuple[complex, complex, float]:
    """log K(z), its derivative in log z, and its rounding error in units of epsilon."""
    log_a, slope_a, noise_a = _log_pgf(z, arrivals)
    log_t, slope_t, noise_t = _log_pgf(cmath.exp(log_a + arrivals.low * cmath.log(z)), service)
    slope = service.low * slope_a + slope_t * (slope_a + arrivals.low)
    return service.low * log_a + log_t, slope, (service.low + abs(slope_t)) * noise_a + noise_t


@subkernel
def _log_pgf(z: complex, count: Count) -> tuple[complex, complex, float]:
    """The same three for a count less its lowest value."""
    if len(count.table) == 0:
        if count.order == 0:
            return count.excess * (z - 1), count.excess * z, count.excess * 2
        change = -count.excess / count.order * (z - 1)
        base = 1 + change
        modulus = math.log(abs(base)) if abs(change) > 0.5 else math.log1p(2 * change.real + abs(change) ** 2) / 2
        logarithm = -count.order * complex(modulus, cmath.phase(base))
        return logarithm, quotient(count.excess * z, base), abs(logarithm) + 2 * count.excess / abs(base)
    value = derivative = 0j
    bound, radius = 0.0, abs(z)
    for k in range(len(count.table) - 1, -1, -1):
        derivative = derivative * z + value
        value = value * z + count.table[k]
        bound = bound * radius + count.table[k]
    logarithm = cmath.log(value)
    return logarithm, quotient(derivative * z, value), abs(logarithm) + 2 * bound / abs(value)
