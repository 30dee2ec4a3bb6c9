"""The numbers waiting and in the system.

With age_n the time spent at each count of arrivals during the service of a batch of n, the number waiting has the law

    d + sum over n of e(n) * age_n + L * age_c.

For the number in the system, each term is moved up by the size of its batch.
"""

import math

import numpy as np

from fastq.distributions import CountDistribution
from fastq.distributions.mixture import MixedCount, periodic_parts
from fastq.distributions.tabulated import TabulatedCount
from fastq.models.bulk_service.boundary import WORST_CONVERGED, Boundary
from fastq.models.bulk_service.ticks import added, padded
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Floats

_UNSPOILT = 1e-17
"""Ten digits above the terms that `ticks` drops."""


def waiting(boundary: Boundary) -> CountDistribution:
    server = boundary.server
    during_partial = server.mix(None, server.so_far.T @ boundary.starts.by_law).sum(axis=1)
    return _law(boundary, added(boundary.dormant.sum(axis=1), during_partial), 0)


def in_system(boundary: Boundary) -> CountDistribution:
    server = boundary.server
    if not server.ticks.is_poisson:
        laws, ticks = server.so_far.shape
        terms = ticks * min(server.ticks.reach(ticks), server.most or math.inf) * server.phases
        server.require_seconds(terms * (4e-9 + 1e-10 * laws), "The law of the number in this system")
    columns = server.ticks.columns(server.so_far, server.most)
    width = columns.shape[1]
    table = padded(boundary.dormant.sum(axis=1), server.capacity + width)
    for size in np.flatnonzero(boundary.batches[:-1]):
        table[size : size + width] += columns[server.law_of[size]] @ boundary.partial[size]
    return _law(boundary, table, server.capacity)


def at_departures(boundary: Boundary) -> CountDistribution:
    left, c = boundary.left, boundary.server.capacity
    length = max(len(left.head), len(boundary.overshoot) + c * left.has_tail)
    table = left.between(0, length)[:-1] - padded(boundary.overshoot, length)
    table = np.append(boundary.ends.sum(axis=1), table.sum(axis=1)) / boundary.batches.sum()
    return _tabulated(boundary, table[: boundary.server.most])


def batch_size(boundary: Boundary) -> CountDistribution:
    sizes = np.flatnonzero(boundary.batches)
    shares = boundary.batches[sizes[0] : sizes[-1] + 1] / boundary.batches.sum()
    return TabulatedCount(shares, first=int(sizes[0]), error=boundary.error, worst=WORST_CONVERGED)


def _law(boundary: Boundary, rest: Floats, shift: int) -> CountDistribution:
    """`rest` plus the term of the full batches, moved up by `shift`."""
    server, left = boundary.server, boundary.left
    if left.has_tail:
        length = max(len(left.head) + server.arrived.shape[1], len(rest) + server.capacity)
        full = padded(server.ticks.mix(left.between(0, length)[:-1], server.so_far[0], length), length)
    else:
        full = server.mix(left.head, server.so_far[0])
    return _tabulated(boundary, added(rest, np.append(np.zeros(shift), full.sum(axis=1))))


def _tabulated(boundary: Boundary, table: Floats) -> CountDistribution:
    server, left = boundary.server, boundary.left
    period, offsets = server.lattice
    error = boundary.error + left.error
    if not left.has_tail:
        table, high = table[: np.flatnonzero(table > 0)[-1] + 1], math.inf if server.buffer is None else None
        return TabulatedCount(table, high=high, error=error, worst=WORST_CONVERGED)
    if offsets.any():  # the phase sets which counts are possible, so the tail is geometric only from period to period
        return MixedCount(periodic_parts(TailedSequence(0, table, left.decay, period)), error, WORST_CONVERGED)
    table, decay = table[::period], left.decay * period
    # The last terms may be so small that the cuts show in them, and the tail would go on from those.
    end = int(np.flatnonzero(table > min(_UNSPOILT, table.max() / 2))[-1]) + 1
    if 2 <= end < len(table) and math.isclose(table[end - 1], table[end - 2] * math.exp(-decay), rel_tol=1e-8):
        table = table[:end]
    return TabulatedCount(table, decay=decay, step=period, error=error, worst=WORST_CONVERGED)
