"""Closed forms of a batch law, which need no table."""

import math

import numpy as np

from fastq._late import special
from fastq.errors import TooLargeError
from fastq.laws import CountLaw
from fastq.laws.counts import PanjerCount, ScipyCount
from fastq.laws.cuts import refuse_too_rare
from fastq.numerics.moments import raw_of_sum
from fastq_kernels.arrays import Complexes, Floats


def factorial_moments(batch: CountLaw, n: int) -> list[float]:
    """E[B (B - 1) ... (B - k + 1)] for k = 0..n."""
    if isinstance(batch, PanjerCount):
        fixed, excess = [1.0], [1.0]
        for k in range(n):
            fixed.append(fixed[-1] * max(batch.low - k, 0))
            excess.append(excess[-1] * batch.excess * max(1 + k * batch.spread, 0.0))
        return raw_of_sum(fixed, excess)
    if isinstance(batch, ScipyCount) and (n <= 2 or batch.has_power_tail or not _has_table(batch)):
        raw = [batch.moment(k) for k in range(n + 1)]
        falling = (np.polynomial.polynomial.polyfromroots(range(k)) for k in range(n + 1))
        return [max(float(row @ raw[: k + 1]), 0.0) if raw[k] < math.inf else raw[k] for k, row in enumerate(falling)]
    sizes, terms = batch.atoms()
    moments = [1.0]
    for k in range(n):
        terms = terms * np.maximum(sizes - k, 0)
        moments.append(float(terms.sum()))
    return moments


def chance_of_at_least(batch: CountLaw, size: int) -> float:
    """For a size of 1 or 2."""
    if batch.low >= size:
        return 1.0
    below = float(np.exp(batch.log_pmf(np.arange(size))).sum())
    if below < 0.9 or not _has_table(batch):
        return 1 - below
    sizes, chances = batch.atoms(1e-32 * min(batch.mean, 1.0) or 1e-32)
    return float(chances[sizes >= size].sum())


def log_thinned(shift: complex, stays: Floats, gone: Floats, z: complex | None = None) -> Complexes:
    """log(1 + stays shift): the pgf at z = 1 + shift of one task that may have gone."""
    z = 1 + shift if z is None else z
    with np.errstate(divide="ignore"):
        logs = np.where(np.abs(stays * shift) < 0.5, special.log1p(stays * shift), np.log(gone + stays * z))
    return np.maximum(logs.real, -1e4) + 1j * logs.imag


def pgf_less_one(batch: CountLaw, shift: complex, stays: Floats, gone: Floats) -> Complexes:
    """E[(1 + stays shift)^B] - 1, to full relative accuracy. It may be infinite where `shift` is positive."""
    logs = log_thinned(shift, stays, gone)
    if isinstance(batch, PanjerCount):
        if not (shift.imag or batch.converges((stays * shift.real).max())):
            return np.full(len(stays), math.inf + 0j)
        if batch.order < 0:  # a trial's failure is known to full accuracy
            chance = -batch.excess / batch.order
            moved = -batch.order * log_thinned(shift, chance * stays, gone + stays * batch.dispersion)
        else:
            moved = batch.log_excess_pgf(stays * shift)
        return _expm1(batch.low * logs + moved)
    growth = float(logs.real.max())
    if batch.high == math.inf and growth > (1e-15 if shift.imag or shift.real < 0 else 0) and _outgrows(batch, growth):
        return np.full(len(stays), math.inf + 0j)
    sizes, chances = batch.atoms()
    total = np.zeros(len(stays), complex)
    for start in range(0, len(sizes), 64):
        terms = _expm1(np.outer(sizes[start : start + 64], logs))
        if np.isinf(terms.real).any():
            return np.full(len(stays), math.inf + 0j)
        total += chances[start : start + 64] @ terms
    return total


def _expm1(exponents: Complexes) -> Complexes:
    return special.expm1(exponents) if exponents.imag.any() else np.expm1(exponents.real).astype(complex)


def _outgrows(batch: CountLaw, growth: float) -> bool:
    """Whether E[exp(growth B)] diverges, for a law with no closed form. If not, its table holds all that counts."""
    if batch.has_power_tail:
        return True
    if not _has_table(batch):
        near, far = 2**20, 2**23
    else:
        sizes, chances = batch.atoms()
        terms = np.log(chances) + growth * sizes
        if terms[-1] < terms.max() - 36:
            return False
        near, far = int(sizes[-1]), 3 * int(sizes[-1])
    decays = -np.diff(batch.log_pmf(np.array([near, (near + far) // 2, far]))) / ((far - near) / 2)
    if decays[1] <= decays[0] * (1 + 1e-6) and decays[1] < growth:
        return True
    refuse_too_rare("This transform", "batches")


def _has_table(batch: CountLaw) -> bool:
    try:
        batch.atoms()
    except TooLargeError:
        return False
    return True
