"""Moments of a delay, from the work's transform as a series in -s.

Dividing one series by another is quick, but amplifies rounding if the matrix is also singular near 0, as it is in light
traffic or when types rarely change. The ladder heights of the work give the same terms with no such division.
"""

import math

import numpy as np

from fastq.errors import AccuracyError
from fastq.models.semi_markov.workload import Workload
from fastq.numerics.arrays import padded_rows
from fastq.numerics.markov import deficit
from fastq.numerics.matrix_series import (
    amplified_rounding,
    left_solve,
    multiplied,
    polynomials,
    require_order,
    solve_series,
    toeplitz,
    with_jitter,
)
from fastq_kernels.arrays import Floats

_MOST_STEPS = 1024


def delay_moment(work: Workload, n: int) -> float:
    system = work.system
    require_order(n, system.types)
    value = _moment_with(work, n, system.batch_to_order(n + 1))
    if system.types > 1 and system.count.has_power_tail and value < math.inf:
        # A far batch's share is a polynomial in its size only if the types have mixed by then.
        others = (_moment_with(work, n, system.batch_to_order(n + 1, spacing)) for spacing in (1, 1000))
        if any(abs(other - value) > 1e-7 * value for other in others):
            raise AccuracyError(f"The types mix too slowly for moment {n} to be found with batches of so heavy a tail.")
    return value


def _moment_with(work: Workload, n: int, batch: Floats) -> float:
    system, size, services = work.system, work.system.types, work.services_of(batch)
    if (moments := system.finite_moments(n + 1, work.chain.empty)) is None:
        return math.inf
    sums = polynomials(padded_rows([batch[1:], services, services[1:]]), toeplitz(moments[:, 0]))
    others, own, after_first = sums[:, :size].reshape(3, size, n + 2, size).swapaxes(1, 2)
    on_idle = multiplied(work.idle[None] @ moments[:, -1], after_first)[n].sum()

    def total(found: Floats) -> Floats:
        return float(math.factorial(n)) * (on_idle + multiplied(found, own)[n].sum(axis=-1))

    value, again = total(_by_division(work, moments, others))
    if size == 1:
        return float(value)
    nearest = np.sort(np.abs(work.chain.singular_points))[system.cycle[0] - 1 :]
    doubt = abs(value - again) + work.idle.sum() * amplified_rounding(nearest, n)
    if not doubt <= 1e-12 * value:
        found, unsettled = _by_ladder(work, moments, batch)
        if not doubt <= unsettled * (second := total(found)[0]):
            value, doubt = second, unsettled * second
        if doubt > 1e-6 * value:
            raise AccuracyError(f"Some types change too rarely, beside the others, for moment {n} to be found.")
    return float(value)


def _by_division(work: Workload, moments: Floats, others: Floats) -> Floats:
    """The work's terms as [k, copy, type], the second copy from jittered boundary probabilities."""
    system, idle = work.system, with_jitter(work.idle)
    batch, opening = multiplied(moments[:, 0], others), multiplied(moments[:, -1], others)
    matrix, right = system.rate * batch, -system.rate * idle @ opening
    matrix[0], right[0] = -system.rate * deficit(batch[0], 0.0), system.rate * idle @ deficit(opening[0], 0.0)
    matrix[1] -= np.eye(system.types)
    return solve_series(matrix, right, system.cycle[1])


def _by_ladder(work: Workload, moments: Floats, batch: Floats) -> tuple[Floats, float]:
    """v = v_0 L* (I - L)^-1, a matrix form of Pollaczek and Khinchine's formula, and its relative error.

    L is the sum over the services of a batch of S^(those before) l(s) G^(those after).
    """
    system, size, terms = work.system, work.system.types, len(moments) - 1
    heights, unsettled = _heights(work, moments)
    joint = np.zeros(((terms + 1) * size,) * 2)
    joint[:-size, :-size], joint[-size:, -size:] = toeplitz(moments[:-1, 0]), work.chain.g_matrix
    joint[:-size, -size:] = heights[::-1, 0].reshape(-1, size)
    column = polynomials(batch[None, 1:], joint)[0, :, -size:].reshape(-1, size, size)
    ladder, opening = (multiplied(moments[:-1, k], column[-2::-1]) + heights[:, k] @ column[-1] for k in (0, -1))
    found = np.empty((terms, 1, size))
    for k in range(terms):
        known = work.idle @ opening[k] + (found[:k] @ ladder[k:0:-1]).sum(axis=0)
        found[k] = left_solve(known, np.eye(size) - ladder[0])
    return found, unsettled / (1 - system.load)


def _heights(work: Workload, moments: Floats) -> tuple[Floats, float]:
    """[k, opening, i, j]: the terms of l(s), the rate times the integral of exp(-s y + Q (x - y)) dy dS(x), y < x.

    Q = rate (B(G) - I) moves the next type as work is done. Its exponential is a Poisson mixture of powers.
    """
    system = work.system
    generator = -system.rate * deficit(polynomials(system.batch[None], work.chain.g_matrix)[0], 0.0)
    pace = -2 * generator.diagonal().min()
    step = np.eye(system.types) + generator / (pace or 1.0)
    by_part = [part.excess_mixtures(pace, _MOST_STEPS, len(moments) - 1) for part in system.parts]
    mixtures = np.zeros((len(by_part), len(moments) - 1, max(part.shape[1] for part in by_part)))
    for padded, part in zip(mixtures, by_part):
        padded[:, : part.shape[1]] = part
    by_law = system.mixed(mixtures.reshape(len(by_part), -1)).reshape(*mixtures.shape[1:], -1)
    occurs = moments[0] > 0

    heights, rest, power = np.zeros(moments[1:].shape), moments[1:].copy(), np.eye(system.types)
    for m in range(by_law.shape[1]):
        weights = system.matrices(by_law[:, m]) * occurs
        heights, rest, power = heights + weights @ power, rest - weights, power @ step
    # The rest is a long tail, by which time the powers should have settled.
    share = np.abs(rest).sum(axis=(1, 2, 3)) / moments[1:].sum(axis=(1, 2, 3))
    unsettled = share.max() * np.abs(power @ power - power).sum(axis=1).max()
    return system.rate * (heights + rest @ power), unsettled + 1e-15
