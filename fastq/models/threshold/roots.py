"""The c roots of z^c = T(A(z)) in the closed unit disk. No other measure needs them.

T and A are the pgfs of a full service and of a slot's arrivals. `roots_in_disk` takes polynomials only.
"""

import numpy as np

from fastq.errors import AccuracyError
from fastq.laws import CountLaw
from fastq.laws.counts import PanjerCount
from fastq.models.threshold.server import Server
from fastq.numerics.budget import in_slices, require_terms
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.solvers.threshold_roots import Count, repel_missing, sweep_branches

_SWEEPS, _ATTEMPTS = 400, 4
_WORST_ERROR = 1e-8


def disk_roots(server: Server) -> Complexes:
    """1 first, then by falling modulus."""
    arrivals, service = _as_count(server.arrivals.law), _as_count(server.full.law)
    at_zero = int(arrivals.low * service.low)
    roots, blurs = np.zeros(server.capacity - at_zero, np.complex128), np.empty(server.capacity - at_zero)
    work = 5000 + 100 * (len(arrivals.table) + len(service.table))
    in_slices(sweep_branches, len(roots), work, arrivals, service, roots, blurs)

    # Those on the circle are known. Of the others, two branches can meet in one root on a cut of the logarithm.
    period = server.walk.period
    found = np.flatnonzero((blurs < np.inf) & (np.abs(roots) < 1) & (np.abs(roots**period - 1) > 1e-7 * period))
    found = found[np.unique(np.round(roots[found] / np.abs(roots[found]).max(initial=1e-300), 9), return_index=True)[1]]
    known = np.append(np.exp(2j * np.pi * np.arange(period) / period), roots[found])[: len(roots)]
    known_blurs = np.append(np.zeros(period), blurs[found])[: len(roots)]

    rng = np.random.default_rng(0)
    for _ in range(_ATTEMPTS):
        roots, blurs = _completed(known, known_blurs, len(roots), arrivals, service, rng)
        if (blurs * np.abs(roots)).max() < _WORST_ERROR and _have_right_sums(roots, server.walk.ladder):
            break
    else:
        raise AccuracyError(
            "The roots have not converged: they are too sensitive to the rounding of these laws. No other measure "
            "depends on them."
        )
    if (lattice := server.lattice) > 1:
        roots = np.outer(roots ** (1 / lattice), np.exp(2j * np.pi * np.arange(lattice) / lattice)).ravel()
    one = int(np.abs(roots - 1).argmin())
    others = np.delete(roots, one)
    return np.concatenate([[1], others[np.argsort(-np.abs(others), kind="stable")], np.zeros(at_zero * lattice)])


def _completed(
    known: Complexes, known_blurs: Floats, count: int, arrivals: Count, service: Count, rng: np.random.Generator
) -> tuple[Complexes, Floats]:
    """Find the roots that no branch gave, by Aberth steps that all the others repel."""
    missing = count - len(known)
    roots, blurs = np.append(np.full(missing, np.nan), known), np.append(np.full(missing, np.inf), known_blurs)
    for _ in range(_SWEEPS + 25 * min(missing, 200)):  # m roots that all but coincide close in by 2/m a sweep
        if (blurs < np.inf).all():
            break
        lost = np.flatnonzero(~(np.abs(roots) > 0))
        roots[lost] = rng.uniform(0.2, 0.9, len(lost)) * np.exp(2j * np.pi * rng.random(len(lost)))
        in_slices(repel_missing, missing, 100 * count, arrivals, service, roots, blurs)
    return roots, blurs


def _have_right_sums(roots: Complexes, ladder: Floats) -> bool:
    """They are the roots of z^c - ladder(z), whose top coefficients give the sums of their first two powers."""
    first, second = ladder[-1], ladder[-2] if len(ladder) > 1 else 0.0
    gaps = abs(roots.sum() - first), abs((roots**2).sum() - first**2 - 2 * second)
    return bool(max(gaps) < _WORST_ERROR + 1e-12 * len(roots))


def _as_count(law: CountLaw) -> Count:
    if isinstance(law, PanjerCount):
        return Count(float(law.low), float(law.order), float(law.excess), np.empty(0))
    # Near z = 0 even the least likely small values count, so the table is not cut on the left.
    first, table = law.window()
    require_terms(first + len(table) - law.low, "roots()")
    if first > law.low:
        table = np.append(np.exp(law.log_pmf(np.arange(law.low, first))), table)
    return Count(float(law.low), 0.0, 0.0, table)
