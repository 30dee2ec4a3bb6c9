"""The law at departures, by Ramaswami's (1988) recursion for a chain of M/G/1 type.

Let x_n[j] be P(a departure leaves n, and type j is next). `embedded` defines A_k, G and the returns V_k, and U_k is the
sum of A_l G^(l - k) over l >= k. For n >= 1,

    x_n (I - U_1) = x_0 V_n + sum over 0 < k < n of x_k U_(n + 1 - k).

GTH elimination inverts I - U_1 without subtracting. The table stops when its levels fall in a fixed ratio.
"""

import math

import numpy as np

from fastq.models.semi_markov.embedded import Embedded
from fastq.numerics.budget import require_work
from fastq.numerics.markov import fundamental_matrix
from fastq.numerics.mg1_type import folded
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.convolution import convolve_into
from fastq_kernels.numerics.mg1_type import climb

_MOST_ENTRIES = 2**22
_MOST_WORK = 5e9
_WORK_PER_SLICE = 2e8


class Levels:
    """`table[n, j]` is P(a departure leaves n, and the next type is j).

    If `decay` is not None, each later level is exp(-decay period) times the one a period below it.
    """

    def __init__(self, chain: Embedded) -> None:
        self._chain = chain
        system, arrivals = chain.system, chain.arrivals
        self.period, self.decay = system.cycle[0], None
        self.error = chain.error
        types, sums = system.types, folded(chain.steps, chain.g_matrix)
        stay = fundamental_matrix(sums[1], chain.steps[0].sum(axis=1))
        rises = (sums[2:].transpose(1, 0, 2).reshape(-1, types) @ stay).reshape(types, -1)
        returns = chain.empty @ chain.returns[1:].transpose(1, 0, 2).reshape(types, -1)
        start = np.concatenate([chain.empty[None], returns.reshape(-1, types) @ stay])

        reach = len(sums)
        # Arrivals that were lumped spoil the levels from about half way up, unless they are too rare to count.
        missed = arrivals.lumped * reach / (1 - system.load)
        if missed > 1e-18:
            self.table = start[: reach // 2].copy()
            self._climb(1, len(self.table), rises, np.zeros(2))
            return
        self.error += missed
        most = max(4 * reach, int(min(_MOST_ENTRIES / system.types, _MOST_WORK / rises.size)))
        self.table, done, streak = start, 1, np.zeros(2)
        while done < most and self.decay is None:
            stop = min(done + max(reach // 2, done // 4, 32), most)
            if len(self.table) < stop + reach:
                self.table = np.concatenate([self.table, np.zeros((2 * stop + reach - len(self.table), types))])
            self._climb(done, stop, rises, streak)
            done = stop
            steady = streak[1] >= reach + self.period
            if steady or self.table[done - self.period : done].sum() < 1e-45:
                self.decay = self._decay(self.table[:done] @ np.ones(types), reach if steady else 0)
        self.table = self.table[:done]

    def _climb(self, first: int, stop: int, rises: Floats, streak: Floats) -> None:
        require_work((stop - first) * rises.size / 4, "The law of the queue length")
        stride = max(int(_WORK_PER_SLICE / rises.size), 1)
        for start in range(first, stop, stride):
            climb(start, min(start + stride, stop), self.table, rises, self.period, streak)

    def _decay(self, totals: Floats, steady: int) -> float | None:
        """The tail's rate, if it accounts for the mass that the table lacks."""
        period = self.period
        span = period * max(steady // period, 1)
        last = totals[-period:].sum()
        if last < 1e-140:
            return math.inf
        decay = math.log(totals[-period - span : -span].sum() / last) / span
        if not decay > 0:
            return None
        missing = 1 - math.fsum(totals.tolist())
        miss = abs(last / math.expm1(decay * period) - missing) if decay * period < 700 else abs(missing)
        if steady and miss > 1e-12 + 100 * self.error:
            return None
        self.error += miss
        return math.log1p(last / missing) / period if missing > 0.1 else decay

    def over_time(self) -> Floats:
        """P(n in system) at a random time, for the same levels: each service's start, and what has arrived since."""
        chain, system, length = self._chain, self._chain.system, len(self.table)
        ordinary, opening = (
            (chain.blocks(table, opens).reshape(-1, system.types) @ np.ones(system.types)).reshape(-1, system.types)
            for table, opens in ((chain.arrivals.so_far, False), (chain.arrivals.so_far_with_batch, True))
        )
        chances = np.zeros(length)
        chances[: len(opening)] = opening[:length] @ chain.empty
        chances[0] = chain.empty.sum()
        for starts, arrived in zip(self.table[1:].T, ordinary.T):
            convolve_into(starts.copy(), arrived.copy(), chances[1:])
        return system.batch_mean * chances
