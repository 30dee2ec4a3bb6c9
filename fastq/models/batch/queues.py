"""The standard and the geometric batch queue."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import Seed, StreamLike
from fastq._value import Model, lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.tabulated import geometric
from fastq.errors import AccuracyError, ParameterError, require_stable
from fastq.laws import Stream, as_departures, as_stream
from fastq.laws.positions import Position, checked_leaves, checked_place, checked_position, place_weights, places
from fastq.laws.streams import NO_STREAM, CutStream
from fastq.models.batch import decay, delay
from fastq.models.batch.counted_delay import CountedSojourn
from fastq.models.batch.delay import Ahead, TaggedChain, TaggedSojourn
from fastq.models.batch.ladder import Ladder, solve_ladder
from fastq.models.batch.length import QueueLength
from fastq.models.batch.limits import BatchHeavyTraffic
from fastq.models.batch.long_tails import LongTailedSojourn, PowerLaw, UncutTransforms
from fastq.models.batch.short_delay import ShortSojourn, can_tilt, is_small
from fastq.models.batch.simulated import SimulatedBatchQueue
from fastq.models.batch.transient import length_at
from fastq.numerics.arrays import EPSILON, totals_at
from fastq.simulation.lane_view import rare_time, relaxation_time
from fastq.simulation.lanes import LaneSystem, Move
from fastq.simulation.paths import path_request, starting_levels
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.numerics.uniformization import Jumps
from fastq_kernels.solvers.ladders import ladder_sums

_LARGEST_CHAINED = 400
"""Behind larger batches, a sojourn time is quicker from the count of tasks ahead."""


class BatchModel(Model[SimulatedBatchQueue]):
    _simulated = SimulatedBatchQueue
    arrivals: dict[int, float]
    departures: dict[int, float]
    _arrivals: Stream
    _departures: Stream

    def __init__(self, arrivals: StreamLike, departures: StreamLike) -> None:
        self._define(arrivals=as_stream("arrivals", arrivals), departures=as_departures("departures", departures))

    @property
    def load(self) -> float:
        """The rate at which tasks arrive, over the rate at which a queue that never ran short would serve them."""
        return self._arrivals.task_rate / self._departures.task_rate

    @property
    def busy_fraction(self) -> float:
        """The share of the time that the queue is not empty."""
        return float(self._length_table.sf(0))

    def number_in_system(self, t: float | None = None, initial: int = 0) -> CountDistribution:
        """The tasks present, averaged over time; or at time `t`, from `initial` tasks at time 0, at any load."""
        initial = check.integer("initial", initial, 0, 2**52)
        return self._length if t is None else self._length_at(check.number("t", t, 0), initial)

    def sojourn_time(self, position: Position = "random", *, leaves: str = "any") -> ContinuousDistribution:
        """From arrival to departure, of a task from a normal batch.

        `position` is its place in that batch: "random", "first", "last" or a pair (ahead, behind). With
        `leaves="full"` the law is that of the tasks which leave in a full batch.
        """
        return self._sojourn(checked_position(position, self._arrivals), checked_leaves(leaves))

    def throughput(self) -> float:
        """The tasks of the normal stream that leave per unit time, in full or partial batches: all that come."""
        self._require_stable()
        return self._arrivals.task_rate

    def full_batch_probability(self, position: Position = "random") -> float:
        """The chance that a task from a normal batch leaves in a full one, which later arrivals may help to fill."""
        position = checked_position(position, self._arrivals)
        if self._departures.largest == 1:
            self._require_stable()
            return 1.0
        start = self._start(position, True)
        return min(float(np.vdot(start, self._tagged_chain(True).success)), 1.0)

    def remaining_time(self, ahead: int, behind: int = 0, leaves: str = "any") -> ContinuousDistribution:
        """Until a task leaves that now has these many before and after it. The queue need not be stable."""
        (ahead, behind), full = checked_place(ahead, behind), checked_leaves(leaves)
        rows = self._rows(full, ahead + 1)
        delay.require_small(ahead, "Use simulate().", delay.MOST_AHEAD)
        chains = TaggedChain(delay.geometric_ahead(self._departures, math.inf, 0, ahead + 1), self._fill(rows), rows)
        start = np.zeros(chains.exits.shape)
        start[min(behind, rows), ahead] = 1
        return TaggedSojourn(chains, start) if rows else delay.RemainingTime(chains, start, self._departures, ahead)

    def heavy_traffic(self) -> BatchHeavyTraffic:
        """The Brownian limit, in this queue's own units."""
        return BatchHeavyTraffic(self)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Seed = None) -> Ints:
        """The number in system at `times`, from `initial` tasks at time 0, as [replication, time]."""
        return self._lanes.paths(path_request(times, replications, seed), starting_levels(initial, 1))[:, :, 0]

    @lazy
    def _spare(self) -> float:
        return decay.spare_capacity(self._arrivals, self._departures)

    def _require_stable(self) -> None:
        require_stable(self.load, self._spare / self._departures.task_rate)

    @lazy
    def _length(self) -> CountDistribution:
        self._require_stable()
        return self._solve_length()

    def _length_at(self, t: float, initial: int) -> CountDistribution:
        raise NotImplementedError

    def _solve_length(self) -> CountDistribution:
        raise NotImplementedError

    @remembered
    def _sojourn(self, position: Position, full: bool) -> ContinuousDistribution:
        self._require_stable()
        full, arrivals, departures = full and self._departures.largest > 1, self._tabulated, self._departures
        law: ContinuousDistribution
        if (
            full
            or isinstance(self._tails, PowerLaw)
            or not (is_small(arrivals, departures) and can_tilt(self._ladder, arrivals))
        ):
            law = self._general_sojourn(position, full)
        else:
            general = partial(self._general_sojourn, position, full)
            law = ShortSojourn(self._ladder, place_weights(position, arrivals.table(), arrivals), departures, general)
        if self._tails is None:
            return law
        is_geometric = isinstance(self, GeometricBatchQueue)
        length = partial(getattr, self, "_length")  # which only moments and transforms need
        return LongTailedSojourn(law, length, self._tails, None if full else position, is_geometric)

    def _general_sojourn(self, position: Position, full: bool) -> ContinuousDistribution:
        arrivals = self._tabulated
        if full or (arrivals.largest <= _LARGEST_CHAINED and not isinstance(self._tails, PowerLaw)):
            start = self._start(position, full)
            return TaggedSojourn(self._tagged_chain(full), start, decay.DECAY_ROUNDING)
        delay.require_small(arrivals.largest, most=delay.LARGEST_ARRIVAL)
        delay.require_small(self._departures.largest, most=delay.LARGEST_DEPARTURE)
        return CountedSojourn(self._length_table, place_weights(position, arrivals.table(), arrivals), self._departures)

    @lazy
    def _ladder(self) -> Ladder:
        """The length that an arrival finds is a geometric sum of these heights."""
        raise NotImplementedError

    @lazy
    def _tails(self) -> PowerLaw | UncutTransforms | None:
        if not isinstance(self._arrivals, CutStream):
            return None
        kind = PowerLaw if self._arrivals.law.has_power_tail else UncutTransforms
        return kind(self._arrivals, self._departures, self._spare)

    @property
    def _tabulated(self) -> Stream:
        """The arrivals as the solvers take them."""
        return self._tails.lumped if isinstance(self._tails, PowerLaw) else self._arrivals

    @property
    def _length_table(self) -> Any:
        return getattr(self._length, "_solved", self._length)

    def _start(self, position: Position, full: bool) -> Floats:
        chains = self._tagged_chain(full)
        ahead, behind, shares = places(position, self._tabulated)
        return totals_at(chains.states(behind, 0, ahead, True), shares, chains.exits.size).reshape(chains.exits.shape)

    @remembered
    def _tagged_chain(self, full: bool) -> TaggedChain:
        self._require_stable()
        delay.require_small(int(self._tabulated.sizes.sum()))
        rows = self._rows(full, self._tabulated.largest)
        return TaggedChain(self._ahead(rows), self._fill(rows), rows)

    def _rows(self, full: bool, aheads: int) -> int:
        """How many tasks behind make every batch full, if that matters. Refuses a chain that is too large."""
        delay.require_small(self._departures.largest, most=delay.LARGEST_DEPARTURE)
        rows = self._departures.largest - 1 if full else 0
        delay.require_small(
            aheads * ((rows and rows * len(self._filling(rows).sizes)) + (rows + 1) * len(self._departures.sizes))
        )
        return rows

    def _fill(self, rows: int) -> Jumps:
        return delay.direct_fill(rows, self._filling(rows))

    def _filling(self, rows: int) -> Stream:
        """The arrivals, with the sizes of a long-tailed law that fill any batch taken as one."""
        arrivals = self._arrivals
        if not isinstance(arrivals, CutStream):
            return arrivals
        if arrivals.law.has_power_tail:
            listed = np.exp(arrivals.law.log_pmf(np.arange(rows + 1)))
            return Stream.from_table(arrivals.rate * np.append(listed, arrivals.law.moment_from(rows + 1, 0)))
        return Stream.from_table(totals_at(np.minimum(arrivals.sizes, rows + 1), arrivals.rates, 1))

    def _ahead(self, rows: int) -> Ahead:
        raise NotImplementedError

    @lazy
    def _lanes(self) -> LaneSystem:
        return LaneSystem(1, self._moves())

    def _moves(self) -> list[Move]:
        return [Move.of(self._arrivals, None, 0), Move.of(self._departures, 0, None)]

    def _time_scales(self) -> tuple[float, float]:
        return relaxation_time(self._arrivals, self._departures, self._spare), rare_time(self._arrivals)


class BatchQueue(BatchModel):
    """A queue whose batches arrive and leave as Poisson streams, each `{size: rate}` or `Batches(rate, size)`.

    A departure of size k takes up to k tasks: it does not wait to fill, and empties a shorter queue. For a server that
    waits, see `ThresholdQueue`.

    >>> queue = fq.BatchQueue(arrivals={1: 2, 3: 0.5}, departures={1: 1.3, 2: 1.3})
    >>> length = queue.number_in_system()
    >>> print(f"{queue.load:.3f} {length.mean():.3f} {length.ppf(0.99):.0f}")
    0.897 15.478 74
    """

    @lazy
    def _ladder(self) -> Ladder:
        # Cutting a long-tailed size law changes rho but not the probabilities, so the table's own rho is the one.
        arrivals, departures = self._tabulated, self._departures
        return solve_ladder(arrivals, departures, decay.tabulated_decay(arrivals, departures, self._spare))

    def _length_at(self, t: float, initial: int) -> CountDistribution:
        rate = decay.tabulated_decay(self._tabulated, self._departures, self._spare)
        return length_at(self, NO_STREAM, rate, t, initial)

    def _solve_length(self) -> CountDistribution:
        return QueueLength(self._ladder, self._tails) if self._arrivals.task_rate else geometric(math.inf)

    def _ahead(self, rows: int) -> Ahead:
        states, depth = self._tabulated.largest, self._departures.largest
        delay.require_small(states, most=delay.MOST_DENSE_STATES)
        delay.require_small(states * max((rows + 1) * min(states, depth), depth))
        step, rate, on_lattice, _ = self._ladder
        heights = np.zeros(states + 1)
        heights[::step] = on_lattice
        return delay.renewal_ahead(self._departures, heights, ladder_sums(on_lattice, rate)[0], rate / step)


class GeometricBatchQueue(BatchModel):
    """The batch queue with the special arrivals, to an empty queue only, that make its length geometric.

    By default they are the fewest that do. A `rho` above that least one gives the non-minimal queue of Bor's thesis.

    >>> queue = fq.GeometricBatchQueue(arrivals={1: 1, 2: 0.5}, departures={1: 3})
    >>> print(f"{queue.rho:.6f} {queue.special_arrivals[1]:.6f} {queue.number_in_system().mean():.6f}")
    0.728714 0.686141 2.686141
    """

    _rho: float | None = None
    _gap = 0.0
    """The special arrivals of size k beyond the least, over rho^k."""

    def __init__(self, arrivals: StreamLike, departures: StreamLike, rho: float | None = None) -> None:
        super().__init__(arrivals, departures)
        if rho is None:
            return
        if not 0 < (rho := check.number("rho", rho)) < 1:
            raise ParameterError(f"rho must be strictly between 0 and 1, not {rho!r}.")
        least, rate = self._stable_decay, -math.log(rho)
        if rate > least * (1 + 1e-12) + EPSILON:
            raise ParameterError(f"rho must be at least {math.exp(-least):.15g} for these streams, not {rho!r}.")
        self._define(**self._arguments, rho=rho)
        if rate < least * (1 - 1e-12) - EPSILON:
            self.__dict__.update(_decay=rate, _gap=decay.surplus(self._arrivals, self._departures, rate, self._spare))
            if isinstance(self._tails, UncutTransforms):
                self._tails.__dict__["decay"] = rate

    @property
    def rho(self) -> float:
        """The ratio of the geometric law: P(n tasks) = (1 - rho) rho^n. It is not the load."""
        return self._rho or math.exp(-self._stable_decay)

    @property
    def special_arrivals(self) -> dict[int, float]:
        """The rates, by size, of the batches that come only while the queue is empty."""
        self._require_stable()
        return self._special.as_argument()

    @property
    def special_throughput(self) -> float:
        """The tasks that come in special batches, per unit time."""
        rate = self._stable_decay
        least = decay.special_stream(self._arrivals, rate).task_rate if self._gap else self._special.task_rate
        return -math.expm1(-rate) * least + (self._gap and self._gap / math.expm1(rate))

    @property
    def discard_throughput(self) -> float:
        """The tasks that leave in partial batches, per unit time."""
        reach = min(self._departures.largest, math.ceil(750 / self._stable_decay) + 1)
        decay.require_tabulable(reach, "The partial batches of this queue")
        return decay.partial_rate(self._departures, self._length.pmf(np.arange(reach)))

    def reversed(self) -> "GeometricBatchQueue":
        """This queue with time running backwards: the same rho, with special and partial batches swapped."""
        self._require_minimal("reverse of the same kind")
        rate = self._stable_decay
        if rate == math.inf:
            raise ParameterError("A queue without arrivals has no reverse, as that would have no departures.")
        arrivals, departures = decay.tilted(self._departures, -rate), decay.tilted(self._arrivals, rate)
        if not isinstance(self._departures, CutStream) and arrivals.largest < self._departures.largest:
            raise AccuracyError("The load is so light that the reversed queue's rates underflow.")
        # The new rates are rounded, which near load 1 would move rho. So the spare capacity comes from the old ones.
        spare = decay.reversed_spare(self._arrivals, self._departures, rate, self._spare)
        return geometric_queue(arrivals, departures, spare if rate * departures.largest < 1 else None, rate)

    def heavy_traffic(self) -> BatchHeavyTraffic:
        """The Brownian limit, in this queue's own units."""
        self._require_minimal("Brownian limit")
        return BatchHeavyTraffic(self)

    @lazy
    def _decay(self) -> float:
        """-log(rho), which is 0 for an overloaded queue."""
        return decay.true_decay(self._arrivals, self._departures, self._spare)

    @lazy
    def _ladder(self) -> Ladder:
        return Ladder(1, self._decay, np.array([0.0, math.exp(-self._decay)]), decay.DECAY_ROUNDING)

    @property
    def _stable_decay(self) -> float:
        self._require_stable()
        return self._decay

    @lazy
    def _special(self) -> Stream:
        least = decay.special_stream(self._arrivals, self._decay)
        if not self._gap:
            return least
        decay.require_tabulable(
            reach := max(least.largest, math.ceil(60 / self._decay)), "The special arrivals of this queue"
        )
        more = self._gap * np.exp(-self._decay * np.arange(reach + 1))
        return Stream.from_table(more + totals_at(least.sizes, least.rates, reach + 1))

    def _require_minimal(self, what: str) -> None:
        if self._gap:
            raise ParameterError(f"With a rho above the least, the queue has no {what}. Leave rho out.")

    def _time_scales(self) -> tuple[float, float]:
        """At a light load nearly all the tasks may be special ones, and then the mean does not rest on the others."""
        (relaxation, rare), special = super()._time_scales(), self._special
        if special.square_rate * -math.expm1(-self._decay) > 1e3 * self._arrivals.square_rate:
            rare = min(rare, rare_time(special) / -math.expm1(-self._decay))
        return relaxation + (self._gap and 4 / self._decay / self._spare), rare

    def _length_at(self, t: float, initial: int) -> CountDistribution:
        return length_at(self, self._special, self._decay, t, initial)

    def _solve_length(self) -> CountDistribution:
        return geometric(self._decay, decay.DECAY_ROUNDING)

    def _ahead(self, rows: int) -> Ahead:
        return delay.geometric_ahead(self._departures, self._decay, self._arrivals.largest, 0)

    def _moves(self) -> list[Move]:
        return [*super()._moves(), Move.of(self._special, None, 0, needs_empty=True)]

    def __reduce__(self) -> tuple[Any, ...]:
        if self._rho is not None:
            return super().__reduce__()
        known = self.__dict__
        return geometric_queue, (self._arrivals, self._departures, known.get("_spare"), known.get("_decay"))


def geometric_queue(
    arrivals: Stream, departures: Stream, spare: float | None, rate: float | None
) -> GeometricBatchQueue:
    """A queue whose spare capacity or decay rate is known better than its rounded streams would give it."""
    queue = GeometricBatchQueue(arrivals, departures)
    queue.__dict__.update((name, known) for name, known in (("_spare", spare), ("_decay", rate)) if known is not None)
    return queue
