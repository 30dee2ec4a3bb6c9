"""Roots that double precision cannot place: repeated ones, and those of a badly conditioned polynomial.

Rounding scatters a root of multiplicity m over a distance of 1e-16^(1/m), perhaps across the unit circle. But it is a
simple root of the (m-1)th derivative, and can be found there in full. The others are refined in doubled precision.
"""

import numpy as np

from fastq_kernels.arrays import Bools, Complexes, Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.roots import EPSILON, trim

_ROUNDING = 4 * EPSILON  # what a few operations leave in a coefficient
_LONG_ROUNDING = 256 * EPSILON  # and what multiplying out many factors leaves
_EXACT = 1e-28  # what doubled precision leaves of a repeated root of the coefficients as they are
_LARGEST_SPLIT = 16  # a larger cluster is one root or none
_DOUBTFUL_RIM = 1e-5
_WIDEST_RIM = 1e-7  # no root further outside the circle than this counts as on it
_ACCEPTED = 1e-10


@kernel
def polish(coefficients: Complexes, roots: Complexes, settled: Bools, blurs: Floats) -> int:
    """One sweep of Aberth's iteration in doubled precision over the nonzero `roots`. Gives how many still move.

    `blurs` gets the relative change in each root that rounding the coefficients could make.
    """
    terms = np.empty(len(coefficients), np.complex128)
    degree = trim(coefficients, terms)[1]
    moving = 0
    for i in range(degree):
        if settled[i]:
            continue
        z = roots[i]
        value, slope = _value_and_slope(terms, degree, z)
        push = 0j
        for j in range(degree):
            push += quotient(z, z - roots[j]) if j != i else 0j
        share = quotient(value, slope - value * push)
        blurs[i] = EPSILON / abs(slope)
        if abs(value) > 4 * degree * EPSILON**2:
            roots[i] = z - z * share
            settled[i] = abs(share) < 2 * EPSILON
        else:
            settled[i] = True
        moving += not settled[i]
    return moving


@kernel
def select(coefficients: Complexes, roots: Complexes, settled: Bools, blurs: Floats, inside: Bools) -> bool:
    """Merge the polished roots that are one to rounding, and mark those in the disk. False if one stays in doubt."""
    terms = np.empty(len(coefficients), np.complex128)
    degree = trim(coefficients, terms)[1]
    members, seen = np.empty(degree, np.int64), np.zeros(degree, np.bool_)
    repeated = np.zeros(degree, np.bool_)
    for first in range(degree):
        if seen[first]:
            continue
        size = _gather(terms, roots, blurs, first, members, seen)
        exact = size <= _LARGEST_SPLIT and _split(terms, roots, members, size, repeated, _EXACT)
        if size > 1 and not exact and not _merge(terms, roots, members, size, repeated) and size <= _LARGEST_SPLIT:
            _split(terms, roots, members, size, repeated, _ROUNDING)
        for place in range(size):
            i = members[place]
            z, modulus, merged = roots[i], abs(roots[i]), repeated[i]
            rim = quotient(z, complex(modulus))
            rounding = _LONG_ROUNDING if merged else _ROUNDING
            touches_circle = _joined(terms, degree, z, rim, rounding)
            inside[i] = modulus <= 1 + 4 * EPSILON or (modulus <= 1 + _WIDEST_RIM and touches_circle)
            placed = merged or (settled[i] and 4 * EPSILON * blurs[i] < _ACCEPTED)
            if not placed and (not modulus > 1 or touches_circle):
                return False
            # Such a cluster may as well be a repeated root on the circle, with another just outside.
            if merged and size > 2 and not exact and touches_circle and _WIDEST_RIM < modulus - 1 < _DOUBTFUL_RIM:
                return False
    return True


@subkernel
def _gather(terms: Complexes, roots: Complexes, blurs: Floats, first: int, members: Ints, seen: Bools) -> int:
    """List the roots that rounding could join to `first`, directly or through others, and give their number."""
    members[0], seen[first] = first, True
    size, done = 1, 0
    while done < size:
        i = members[done]
        done += 1
        for j in range(len(roots)):
            near = not seen[j] and abs(roots[i] - roots[j]) <= 2048 * min(blurs[i], blurs[j]) * abs(roots[i])
            if near and _joined(terms, len(roots), roots[i], roots[j], _LONG_ROUNDING):
                members[size], seen[j] = j, True
                size += 1
    return size


@subkernel
def _joined(terms: Complexes, degree: int, start: complex, end: complex, rounding: float) -> bool:
    """Whether the polynomial is 0 to rounding along a segment, judged at points that no symmetry favours."""
    for share in (0.382, 0.707, 0.98):
        if not abs(_value_and_slope(terms, degree, start + share * (end - start))[0]) <= rounding:
            return False
    return True


@subkernel
def _merge(terms: Complexes, roots: Complexes, members: Ints, size: int, repeated: Bools) -> bool:
    """Replace a cluster by one repeated root, if the polynomial has such a root to rounding."""
    centre = 0j
    for place in range(size):
        centre += roots[members[place]] * (1 / size)
    centre = _centred(terms, len(roots), centre, size)
    # Two close roots are common, so they need the stronger evidence, unless they are centred right on the circle.
    rounding = _ROUNDING if size == 2 and abs(abs(centre) - 1) > _ACCEPTED else _LONG_ROUNDING
    if not _repeats(terms, len(roots), centre, size, rounding):
        return False
    for place in range(size):
        roots[members[place]], repeated[members[place]] = centre, True
    return True


@subkernel
def _split(terms: Complexes, roots: Complexes, members: Ints, size: int, repeated: Bools, rounding: float) -> bool:
    """Find the repeated roots within a cluster, the most repeated first, and say whether there is one."""
    found = False
    for times in range(size, 1, -1):
        for place in range(size):
            if repeated[members[place]]:
                continue
            centre = _centred(terms, len(roots), roots[members[place]], times)
            if _repeats(terms, len(roots), centre, times, rounding):
                found |= _claim(roots, members, size, repeated, centre, times)
    return found


@subkernel
def _claim(roots: Complexes, members: Ints, size: int, repeated: Bools, centre: complex, times: int) -> bool:
    """Move the roots nearest to `centre` there, if they are all members that no other repeated root has taken."""
    taken = np.zeros(len(roots), np.bool_)
    for _ in range(times):
        nearest = -1
        for i in range(len(roots)):
            if not taken[i] and (nearest < 0 or abs(roots[i] - centre) < abs(roots[nearest] - centre)):
                nearest = i
        taken[nearest] = True
    free = 0
    for place in range(size):
        free += taken[members[place]] and not repeated[members[place]]
    for i in range(len(roots)):
        if taken[i] and free == times:
            roots[i], repeated[i] = centre, True
    return free == times


@subkernel
def _centred(terms: Complexes, degree: int, centre: complex, times: int) -> complex:
    """Newton's method on the derivative of which a root repeated so many times is a simple one."""
    derivative = np.empty(degree + 1, np.complex128)
    _differentiate(terms, degree, times - 1, derivative)
    for _ in range(40):
        value, slope = _value_and_slope(derivative, degree - times + 1, centre)
        share = quotient(value, slope) if value != 0 else 0j
        centre -= centre * share
        if not abs(share) > EPSILON / 4:
            break
    return centre


@subkernel
def _repeats(terms: Complexes, degree: int, centre: complex, times: int, rounding: float) -> bool:
    derivative = np.empty(degree + 1, np.complex128)
    for order in range(times):
        _differentiate(terms, degree, order, derivative)
        value, slope = _value_and_slope(derivative, degree - order, centre)
        if not abs(value) <= rounding + _ROUNDING * abs(slope):
            return False
    return True


@subkernel
def _differentiate(terms: Complexes, degree: int, order: int, derivative: Complexes) -> None:
    """The derivative of that order, over its factorial."""
    binomial = 1.0
    for k in range(degree - order + 1):
        derivative[k] = terms[k + order] * binomial
        binomial = binomial * (k + order + 1) / (k + 1)


@subkernel
def _value_and_slope(terms: Complexes, degree: int, z: complex) -> tuple[complex, complex]:
    """p(z) and z p'(z) over the sum of the terms' sizes, by Horner's rule with its errors carried along."""
    value = value_error = slope = slope_error = 0j
    bound, unit, modulus = 0.0, 1.0, abs(z)
    for k in range(degree, -1, -1):
        slope, error = _multiply_add(slope, z, value)
        slope_error = slope_error * z + error + value_error
        value, error = _multiply_add(value, z, terms[k] * unit)
        value_error = value_error * z + error
        bound = bound * modulus + (abs(terms[k].real) + abs(terms[k].imag)) * unit
        if bound > 2.0**200:  # far outside the circle, rescale exactly
            shrink = 2.0**-200
            value, value_error = value * shrink, value_error * shrink
            slope, slope_error = slope * shrink, slope_error * shrink
            bound, unit = bound * shrink, unit * shrink
    return (value + value_error) * (1 / bound), (slope + slope_error) * z * (1 / bound)


@subkernel
def _multiply_add(a: complex, b: complex, c: complex) -> tuple[complex, complex]:
    """a b + c as rounded, and what the rounding lost."""
    re, re_error = _two_products_and_sum(a.real, b.real, -a.imag, b.imag, c.real)
    im, im_error = _two_products_and_sum(a.real, b.imag, a.imag, b.real, c.imag)
    return complex(re, im), complex(re_error, im_error)


@subkernel
def _two_products_and_sum(a: float, b: float, c: float, d: float, total: float) -> tuple[float, float]:
    """total + a b + c d with its rounding error, by Dekker's exact product and Knuth's exact sum."""
    error = 0.0
    for x, y in ((a, b), (c, d)):
        x_split, y_split = 134217729.0 * x, 134217729.0 * y
        x_high, y_high = x_split - (x_split - x), y_split - (y_split - y)
        x_low, y_low, product = x - x_high, y - y_high, x * y
        error += ((x_high * y_high - product) + x_high * y_low + x_low * y_high) + x_low * y_low
        following = total + product
        added = following - total
        error += (total - (following - added)) + (product - added)
        total = following
    return total, error


@subkernel
def quotient(top: complex, bottom: complex) -> complex:
    """Complex division that gives NaN for 0, where Numba's raises."""
    inverse = 1 / abs(bottom)
    return (top * inverse) * (bottom.conjugate() * inverse)
