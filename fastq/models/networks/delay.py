"""The exact sojourn time through two geometric nodes: two phase-type laws, joined at the moment of transit.

    E[exp(-s0 T0 - s1 T1)] = sum over x of P(x) L0(s0 | x) L1(s1 | x),

where x is the two lengths and the task's place at transit. Given x, the past T0 and the future T1 are independent, and
each is the absorption time of a `batch.delay` chain: T0 in the reversed network.
"""

import math
from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.distributions.absorption import NO_JUMPS, AbsorptionTime
from fastq.laws import Stream
from fastq.laws.positions import places
from fastq.laws.streams import NO_STREAM
from fastq.models.batch.decay import special_stream, tilted
from fastq.models.batch.delay import (
    LARGEST_DEPARTURE,
    MOST_AHEAD,
    TaggedChain,
    TaggedSojourn,
    fill_chain,
    geometric_ahead,
    require_likely,
    require_small,
)
from fastq.models.networks.arguments import Path
from fastq.models.networks.transit import Transit
from fastq.numerics.arrays import joined_columns, totals_at
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics.uniformization import Jumps, Route, drain_depth

_ADVICE = "Drop a condition, or use by_contour() or simulate()."
_DRAIN_ERROR = 2e-13


def _fed_fill(rows: int, cap: int, direct: Stream, rises: Stream, decay: float, feeds: Stream, drains: Stream) -> Jumps:
    """The fill chain of a node that another feeds. That node's length is the inner state, `cap` being "long enough"."""
    if not rows:
        return NO_JUMPS
    q = np.arange(cap + 1)[:, None]
    special = special_stream(rises, decay)

    def after(stream: Stream) -> np.ndarray:
        return np.where(q == cap, cap, np.maximum(q - stream.sizes, 0))

    moves: list[tuple[Any, ...]] = [
        (q, direct.sizes, q, direct.rates),
        (q, 0, np.minimum(q + rises.sizes, cap), rises.rates),
        (q[:1], 0, np.minimum(special.sizes, cap), special.rates),
        (q, feeds.sizes * (feeds.sizes <= q), after(feeds), feeds.rates),
        (q, 0, after(drains), drains.rates),
    ]
    return fill_chain(rows, cap + 1, *joined_columns(np.broadcast_arrays(*move) for move in moves))


def remaining_time(transit: Transit, ahead: int, behind: int, upstream: int) -> TaggedSojourn:
    """At node 1, until the task leaves in a full batch. Node 0's length says how soon more will come to fill it."""
    rows = transit.last_departures.largest - 1
    cap = rows - 1 + transit.first_departures.largest
    require_small(ahead, _ADVICE, MOST_AHEAD)
    require_small(cap, _ADVICE, 2000)
    kinds = sum(
        len(stream.sizes)
        for stream in (transit.arrivals, transit.side, transit.first_departures, transit.last_departures)
    )
    require_small((rows * (cap + 1) + 1) * (ahead + 1) * kinds, _ADVICE)
    fill = _fed_fill(rows, cap, transit.side, transit.arrivals, transit.decays[0], transit.first_departures, NO_STREAM)
    chain = TaggedChain(geometric_ahead(transit.last_departures, math.inf, 0, ahead + 1), fill, rows, cap + 1)
    start = np.zeros(chain.exits.shape)
    start[min(behind * (cap + 1) + min(upstream, cap), rows * (cap + 1)), ahead] = 1
    return TaggedSojourn(chain, start, transit.error)


class Passage:
    """`weights[i]` is the chance that the stays start together in `states[0][i]` and `states[1][i]`."""

    def __init__(self, transit: Transit, path: Path) -> None:
        (first_decay, last_decay), (first_rows, last_rows) = transit.decays, transit.rows(path)
        served = (transit.reversed_departures, transit.last_departures)
        for stream in (*served, transit.first_departures, transit.side):
            require_small(stream.largest, _ADVICE, LARGEST_DEPARTURE)
        require_small(int(transit.moving.sizes.sum()), _ADVICE)
        before, behind, shares = places(path.position, transit.moving)
        largest = int((before + behind).max()) + 1

        # Each stay needs the other node's length only up to where that guarantees the batches that it waits for.
        self.error = transit.error
        first_cap = last_rows - 1 + transit.first_departures.largest if last_rows else 0
        last_cap = 0
        if first_rows:
            rises = tilted(transit.last_departures, -last_decay)
            feeds, drains = tilted(transit.moving, last_decay), tilted(transit.side, last_decay)
            last_cap = first_rows - 1 + max(feeds.largest, drains.largest)
            if drains.largest:
                last_cap += math.ceil(
                    min(drain_depth(rises.table(), drains.table(), feeds.table(), first_rows, last_decay), 1e9)
                )
                self.error += _DRAIN_ERROR
        kinds = (
            sum(len(stream.sizes) for stream in (*served, transit.first_departures, transit.side)) + served[0].largest
        )
        states = (first_rows * (last_cap + 1) + 1) * (2 * first_cap + 2 * largest)
        states += (last_rows * (first_cap + 1) + 1) * (2 * last_cap + 2 * largest)
        require_small(len(shares) * (first_cap + 1) * (last_cap + 1) + states * kinds / 4, _ADVICE)
        require_small(max(first_cap, last_cap), _ADVICE, 2000)

        fills = (
            _fed_fill(first_rows, last_cap, NO_STREAM, rises, last_decay, feeds, drains) if first_rows else NO_JUMPS,
            _fed_fill(
                last_rows, first_cap, transit.side, transit.arrivals, first_decay, transit.first_departures, NO_STREAM
            ),
        )
        caps = (first_cap, last_cap)
        self.stays = [
            TaggedChain(
                geometric_ahead(stream, decay, cap + largest, cap + largest - 1 if cap else 0), fill, rows, other + 1
            )
            for stream, decay, cap, other, fill, rows in zip(
                served, transit.decays, caps, caps[::-1], fills, (first_rows, last_rows)
            )
        ]

        # The task leaves `left` at node 0 and finds `found` at node 1.
        before, behind = before[:, None, None], behind[:, None, None]
        left, found = np.arange(first_cap + 1)[:, None], np.arange(last_cap + 1)
        weights = shares[:, None, None] * np.outer(*map(_capped_geometric, transit.decays, caps))
        self.weights = weights.ravel()
        self.states = (
            self.stays[0].states(before, found, left + behind, left == first_cap).ravel(),
            self.stays[1].states(behind, left, found + before, found == last_cap).ravel(),
        )

    def _joined(self, first: np.ndarray, last: np.ndarray) -> complex:
        return (self.weights * first.ravel()[self.states[0]] * last.ravel()[self.states[1]]).sum()

    @lazy
    def probability(self) -> float:
        return min(self._joined(self.stays[0].success, self.stays[1].success).real, 1.0)

    def moment(self, first: int, last: int) -> float:
        """E[T0^first T1^last]."""
        total = self._joined(self.stays[0].moments(first), self.stays[1].moments(last)).real
        return float(total) / require_likely(self.probability)

    def transform(self, s0: Complexes, s1: Complexes) -> Complexes:
        first, last = self.stays
        values = [self._joined(first.transform(a), last.transform(b)) for a, b in zip(s0.tolist(), s1.tolist())]
        return np.array(values, complex) / require_likely(self.probability)

    def correlation(self) -> float:
        first, last = self.moment(1, 0), self.moment(0, 1)
        variances = (self.moment(2, 0) - first**2) * (self.moment(0, 2) - last**2)
        return (self.moment(1, 1) - first * last) / math.sqrt(variances)

    def sojourn(self, node: int | None) -> AbsorptionTime:
        require_likely(self.probability)
        if node is None:
            return _EndToEnd(self)
        own, other = self.stays[node], self.stays[1 - node]
        weights = self.weights * other.success.ravel()[self.states[1 - node]]
        return TaggedSojourn(
            own, totals_at(self.states[node], weights, own.exits.size).reshape(own.exits.shape), self.error
        )


def _capped_geometric(decay: float, cap: int) -> Floats:
    chances = np.exp(-decay * np.arange(cap + 1))
    chances[:-1] *= -math.expm1(-decay)
    return chances


class _EndToEnd(AbsorptionTime):
    def __init__(self, passage: Passage) -> None:
        self._passage, self._chain_error = passage, passage.error

    def _chains(self) -> tuple[Route, Floats]:
        passage = self._passage
        first, last = passage.stays
        rate = max(float(stay.fill.out.max() + stay.ahead.jumps.out.max()) for stay in passage.stays)
        slow, fast = sorted(min(stay.ahead.decay / rate, 1.0) for stay in passage.stays)
        chains = (first.fill, first.ahead.jumps, first.exits, last.fill, last.ahead.jumps)
        return Route(*chains, *passage.states, passage.weights / passage.probability, rate, fast, slow), last.exits

    def _moment(self, n: int) -> float:
        return sum(math.comb(n, k) * self._passage.moment(k, n - k) for k in range(n + 1))

    def _lst(self, s: Complexes) -> Complexes:
        return self._passage.transform(s, s)

    def _abscissa(self) -> float:
        return min(stay.ahead.decay for stay in self._passage.stays)
