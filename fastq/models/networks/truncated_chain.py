"""Three or more standard queues in series, by truncation of their Markov chain.

    p Q = 0, with p summing to 1,

where Q is the generator on a box of lengths, solved by a Krylov method with symmetric Gauss-Seidel as preconditioner.
The box grows until its edge is negligible.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from fastq._late import sparse, sparse_linalg
from fastq.distributions import CountDistribution
from fastq.distributions.tabulated import TabulatedCount
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import Stream
from fastq.models.batch import BatchQueue
from fastq.models.batch.decay import trimmed
from fastq.numerics.arrays import totals_at
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.gauss_seidel import symmetric_gauss_seidel

MOST_STATES = 4_000_000
MOST_JUMPS = 40_000_000

_EDGE_MASS = 1e-10
_AIMED_MASS = 1e-11


@dataclass(frozen=True)
class TruncatedChain:
    law: Floats
    """An axis for each node, in multiples of `step`."""
    step: int
    error: float

    def length(self, node: int) -> CountDistribution:
        return _TruncatedLength(_marginal(self.law, node), step=self.step, high=math.inf, error=self.error)

    def covariance(self) -> Floats:
        axes: Any = np.indices(self.law.shape, sparse=True)
        centred = [levels - (levels * self.law).sum() for levels in axes]
        moments = [[(first * second * self.law).sum() for second in centred] for first in centred]
        return np.array(moments) * self.step**2


class _TruncatedLength(TabulatedCount):
    def _least_tail(self) -> float:
        return 50 * self.error

    def _moment_about(self, centre: float, n: int) -> float:
        moment = super()._moment_about(centre, n)
        edge = self._head[-max(len(self._head) // 20, 1) :].sum() * abs(self._last - centre) ** n
        if n > 2 and edge > 1e-5 * super()._moment_about(0.0, n):
            raise AccuracyError(f"Moment {n} rests on lengths too rare for the truncated chain. Use simulate().")
        return moment


def _marginal(law: Floats, node: int) -> Floats:
    return law.sum(axis=tuple(axis for axis in range(law.ndim) if axis != node))


def solve_truncated(arrivals: Stream, departures: list[Stream], forwards: bool, inflows: list[float]) -> TruncatedChain:
    """`inflows` are the task rates into the nodes, for a first guess at the sides."""
    streams = [trimmed(stream) for stream in (arrivals, *departures)]
    step = math.gcd(*(int(np.gcd.reduce(stream.sizes)) for stream in streams))
    streams = [Stream(stream.sizes // step, stream.rates) for stream in streams]
    # Each node on its own, fed by its neighbour's sizes, is about as long as it is in the tandem.
    alone = [
        BatchQueue(Stream(fed.sizes, fed.rates * (inflow / step / fed.task_rate)), served).number_in_system()
        for fed, served, inflow in zip(streams, streams[1:], inflows)
    ]
    reaches = [max(fed.largest, served.largest) for fed, served in pairwise(streams)]
    sides = [int(law.isf(_AIMED_MASS)) + reach + 1 for law, reach in zip(alone, reaches)]
    law = None
    while True:
        _require_small(sides, sum(len(stream.sizes) for stream in streams))
        if law is None:
            law = reduce(np.multiply.outer, [guess.pmf(np.arange(side)) for guess, side in zip(alone, sides)])
        law, change = _balance(streams, forwards, np.pad(law, [(0, new - old) for new, old in zip(sides, law.shape)]))
        edges = [float(_marginal(law, node)[-reach:].sum()) for node, reach in enumerate(reaches)]
        if max(edges) < _EDGE_MASS:
            break
        for node, edge in enumerate(edges):
            if edge >= _EDGE_MASS / 2:
                sides[node] = math.ceil(sides[node] * min(math.log(_AIMED_MASS) / math.log(min(edge, 0.5)), 2))
    first = np.abs(np.cumsum(_marginal(law, 0)) - alone[0].cdf(np.arange(sides[0]))).max()
    # What the edge clips is felt for as long as a queue of that length takes to drain.
    return TruncatedChain(law, step, 2 * first + change + sum(edges) * max(sides) ** 2 / 50 + 1e-13)


def _require_small(sides: list[int], kinds: int) -> None:
    states = math.prod(sides)
    if states > MOST_STATES or states * kinds > MOST_JUMPS:
        raise TooLargeError(
            f"The chain of these {len(sides)} nodes would need about 1e{math.log10(states):.0f} states, "
            f"with {kinds} jumps from each. The limits are {MOST_STATES:,} states and {MOST_JUMPS:,} jumps. "
            "Use simulate()."
        )


def _balance(streams: list[Stream], forwards: bool, start: Floats) -> tuple[Floats, float]:
    """The stationary law, by BiCGSTAB, and how far the last round moved it."""
    inflows, outflows = _jumps(streams, forwards, start.shape)
    shape = (start.size, start.size)
    parts = (inflows.indptr.astype(np.int32), inflows.indices.astype(np.int32), inflows.data, outflows)
    system = sparse_linalg.LinearOperator(shape, lambda x: outflows * x - inflows @ x, dtype=float)
    relax = sparse_linalg.LinearOperator(shape, lambda x: symmetric_gauss_seidel(*parts, x.astype(float)), dtype=float)
    law = start.ravel() / start.sum()
    for _ in range(8):  # from a poor start, the search would find the law itself as its correction
        law = np.abs(law - relax @ (system @ law))
        law /= law.sum()
    for _ in range(12):
        residual = system @ law
        if not (size := np.abs(residual).sum()):
            return law.reshape(start.shape), 0.0
        # Rounding leaves the residual a part that no change of the law can remove, and that would derail the search.
        residual = (residual - residual.sum() * law) / size
        correction, _ = sparse_linalg.bicgstab(system, residual, rtol=1e-5, maxiter=400, M=relax)
        better = law - size * correction
        better /= better.sum()
        change = float(np.abs(better - law).sum())
        law = better
        if change < 1e-10:
            law = np.maximum(law, 0)
            return (law / law.sum()).reshape(start.shape), change / 10
    raise AccuracyError("The chain of this tandem did not converge. Use simulate().")


def _jumps(streams: list[Stream], forwards: bool, sides: tuple[int, ...]) -> tuple[Any, Floats]:
    """The rates [to, from], and each state's total rate out. Tasks that would pass the box's top are dropped."""
    count = math.prod(sides)
    levels = np.indices(sides, np.int32, sparse=True)
    strides = [math.prod(sides[node + 1 :]) for node in range(len(sides))]
    sources, targets, rates = [], [], []
    for target, stream in enumerate(streams):
        for size, rate in zip(stream.sizes.tolist(), stream.rates):
            shift, given = np.zeros(sides, np.int32), np.array(size)
            if target:
                taken = np.minimum(levels[target - 1], size)
                shift -= taken * strides[target - 1]
                given = taken if forwards else taken * (taken == size)
            if target < len(sides):
                shift += np.minimum(given, sides[target] - 1 - levels[target]) * strides[target]
            sources.append(np.flatnonzero(shift).astype(np.int32))
            targets.append(sources[-1] + shift.ravel()[sources[-1]])
            rates.append(np.full(len(sources[-1]), rate))
    source, every = np.concatenate(sources), np.concatenate(rates)
    inflows = sparse.csr_array((every, (np.concatenate(targets), source)), shape=(count, count))
    inflows.sort_indices()
    return inflows, totals_at(source, every, count)
