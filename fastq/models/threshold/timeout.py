"""The boundary of a server that also starts once the oldest has waited `timeout` slots, by Markov renewal theory.

A timeout never changes a run of full services, only what a free server does with too few. So the queue is followed
between the moments when no older history matters, which form a chain. Its states are, in order: a service ends with
nobody waiting; a dormant server starts a full batch and leaves j, all new; a partial batch starts, one state a law.
Its visits solve v = v P, and the rates are v times the mean counts in a cycle, over a cycle's mean length.
"""

import numpy as np

from fastq.models.threshold.age_table import AgeTable
from fastq.models.threshold.boundary import Boundary, lumped_boundary
from fastq.models.threshold.server import Server
from fastq.numerics.budget import require_terms, require_work
from fastq.numerics.convolution import convolve
from fastq.numerics.fixed_points import long_run_of_rates
from fastq.numerics.markov import long_run_visits
from fastq.numerics.sequences import TailedSequence, total
from fastq_kernels.arrays import Floats

_ITERATION_STEPS = 150  # about as many cycles as iterating takes; writing the chain down takes one a state
_ALWAYS_WRITTEN = 3e9


def with_timeout(server: Server, threshold: int, timeout: int) -> Boundary:
    cycles = _Cycles(server, threshold, timeout)
    size = cycles.states
    require_work(min(size, _ITERATION_STEPS) * cycles.work, "This timeout")
    if size <= _ITERATION_STEPS or (size <= 2000 and size * cycles.work < _ALWAYS_WRITTEN):
        chain, durations = np.empty((size, size)), np.empty(size)
        for state, start in enumerate(np.eye(size)):
            dormant, starting, runs = cycles.follow(start)
            chain[state] = cycles.next_states(starting)
            durations[state] = dormant.sum() + runs.sum() * server.run_length + start @ cycles.own_slots
        visits, noise = long_run_visits(chain, durations), 0.0
    else:
        visits, noise = long_run_of_rates(lambda start: cycles.next_states(cycles.follow(start)[1]), size)
    dormant, starting, runs = cycles.follow(visits)
    partial = np.append(0.0, starting[1 : server.capacity])
    if server.uniform:
        return lumped_boundary(server, dormant, partial, runs, noise)
    return Boundary(server, dormant, partial, runs, None, noise)


class _Cycles:
    def __init__(self, server: Server, threshold: int, timeout: int) -> None:
        self._server, self._threshold = server, threshold
        arrivals, capacity = server.arrivals, server.capacity
        require_terms(2 * timeout * threshold, "This timeout")
        self._overshoots = max(threshold + arrivals.largest - capacity, 1)
        # With one law, a partial batch is like a full one that leaves nobody.
        laws = [] if server.uniform else server.services
        self.states = 1 + self._overshoots + len(laws)
        self.own_slots = np.append(np.zeros(1 + self._overshoots), [service.mean for service in laws])

        longest = max(service.slots.end for service in server.services) - 1
        deepest = max(self._overshoots, arrivals.extent(longest) - capacity if laws else 0)
        self._ages = AgeTable(server, timeout, max(deepest + server.walk.left_behind.extent, 1), longest)
        height = self._ages.height
        later = arrivals.dense(timeout + 1, threshold)
        self._until_timeout = later[-1].copy()
        self._later = np.vstack([later[:height], later[height:-1].sum(axis=0)])
        # Row k: the chance that k + 1 services in a row take w slots.
        rounds = min(-(-self._overshoots // capacity), server.full.repeated.copies_to_reach(height))
        require_terms(rounds * height, "This timeout")
        self._services = np.array([server.full.repeated.power(k + 1).between(0, height) for k in range(rounds)])
        oldest = min(threshold, arrivals.largest)
        self.work = self._ages.work + deepest * server.walk.fold_work + height * oldest * (oldest + threshold / 4)

    def follow(self, start: Floats) -> tuple[Floats, Floats, Floats]:
        """From these states to the next: the dormant marks, the content at which they end, and the runs begun."""
        server, threshold = self._server, self._threshold
        arrivals, capacity = server.arrivals, server.capacity
        empty, fresh, shares = start[0], start[1 : 1 + self._overshoots], start[1 + self._overshoots :]
        used = np.flatnonzero(shares)
        other_slots = server.slots_of(shares)
        alone = server.services[used[0]].arrived * shares[used[0]] if len(used) == 1 else None
        arrived = alone or arrivals.mix(other_slots)
        ends, runs = server.walk.fold(total([arrived, TailedSequence(capacity, fresh)]))
        starts = server.walk.left_behind * TailedSequence(0, runs).trimmed(1e-60)
        oldest, behind_others = self._ages.table(starts, other_slots, np.zeros(1), threshold)

        width = oldest.shape[1]
        remaining = (
            TailedSequence(0, fresh).between(0, len(self._services) * capacity).reshape(-1, capacity)[:, 1:width]
        )
        oldest[:, 1:] += self._services.T @ remaining
        oldest[0, 1:] += empty / arrivals.busy * arrivals.table[1:width]
        # The slots after the oldest task's are still unconditioned, so they add plain sums of arrivals.
        at_most_aged = np.cumsum(np.vstack([oldest, np.zeros(width)]), axis=0)
        dormant = _sum_of_convolutions(at_most_aged, self._later)
        dormant[0] = empty / arrivals.busy
        starting = convolve(dormant, arrivals.table, capacity + self._overshoots)
        starting[:capacity] += ends
        overdue = TailedSequence(0, at_most_aged[-1]) + TailedSequence(0, behind_others[-1])
        starting[:threshold] = convolve(overdue.head, self._until_timeout, threshold)
        starting[0] = ends[0]
        return dormant, starting, runs

    def next_states(self, starting: Floats) -> Floats:
        server = self._server
        fresh, partial = starting[server.capacity :].copy(), np.append(0.0, starting[1 : server.capacity])
        if server.uniform:
            fresh[0] += partial.sum()
        return np.concatenate([starting[:1], fresh, [] if server.uniform else server.by_group(partial)])


def _sum_of_convolutions(short: Floats, long: Floats) -> Floats:
    """The sum over rows of short[h] * long[h], cut to the length of `long`."""
    rows, width = short.shape
    length = long.shape[1]
    if width > 8 * rows:
        return np.sum([convolve(x, y, length) for x, y in zip(short, long)], axis=0)
    require_terms(width * length, "This timeout")
    # One matrix product, then sums along its antidiagonals, which a change of row length lines up.
    products = np.zeros((width, length + width))
    products[:, :length] = short.T @ long
    return products.ravel()[: width * (length + width - 1)].reshape(width, -1)[:, :length].sum(axis=0)
