"""The standard and the geometric batch queue."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq._arrays import totals_at
from fastq._value import Model, lazy, remembered
from fastq.distributions import ContinuousDistribution, CountDistribution
from fastq.distributions.tabulated import geometric
from fastq.errors import AccuracyError, ParameterError, require_stable
from fastq.laws import Stream, as_departures, as_stream
from fastq.laws.streams import CutStream
from fastq.models.batch import decay, stay
from fastq.models.batch.heavy import BatchHeavyTraffic
from fastq.models.batch.ladder import Ladder, solve_ladder
from fastq.models.batch.length import QueueLength
from fastq.models.batch.simulated import SimulatedBatchQueue, rare_time, relaxation_time
from fastq.models.batch.stay import Ahead, Stay, StayTime
from fastq.models.batch.tagged import Position, checked_leaves, checked_place, checked_position, places
from fastq.simulation.lanes import LaneSystem, Move, starting_levels
from fastq.simulation.paths import path_request
from fastq_kernels.absorption import Jumps
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.ladders import ladder_sums


class _BatchModel(Model):
    arrivals: dict[int, float]
    departures: dict[int, float]
    _arrivals: Stream
    _departures: Stream

    def __init__(self, arrivals: Any, departures: Any) -> None:
        self._define(arrivals=as_stream("arrivals", arrivals), departures=as_departures("departures", departures))

    @property
    def load(self) -> float:
        """The rate at which tasks arrive, over the rate at which a queue that never ran short would serve them."""
        return self._arrivals.task_rate / self._departures.task_rate

    def number_in_system(self) -> CountDistribution:
        """The tasks present, averaged over time."""
        return self._length

    def sojourn_time(self, position: Position = "random", *, leaves: str = "any") -> ContinuousDistribution:
        """From arrival to departure, of a task from a normal batch.

        `position` is its place in that batch: "random", "first", "last" or a pair (ahead, behind). With
        `leaves="full"` the law is that of the tasks which leave in a full batch.
        """
        return self._sojourn(checked_position(position, self._arrivals), checked_leaves(leaves))

    def full_batch_probability(self, position: Position = "random") -> float:
        """The chance that a task from a normal batch leaves in a full one, which later arrivals may help to fill."""
        start = self._start(checked_position(position, self._arrivals), True)
        return min(float(np.vdot(start, self._stay(True).success)), 1.0)

    def remaining_time(self, ahead: int, behind: int = 0, leaves: str = "any") -> ContinuousDistribution:
        """Until a task leaves that now has these many before and after it. The queue need not be stable."""
        (ahead, behind), full = checked_place(ahead, behind), checked_leaves(leaves)
        rows = self._rows(full, ahead + 1)
        stay.require_small(ahead, "Use simulate().", stay.MOST_AHEAD)
        chains = Stay(stay.geometric_ahead(self._departures, math.inf, 0, ahead + 1), self._fill(rows), rows)
        start = np.zeros(chains.exits.shape)
        start[min(behind, rows), ahead] = 1
        return StayTime(chains, start)

    def heavy_traffic(self) -> BatchHeavyTraffic:
        """The Brownian limit, in this queue's own units."""
        return BatchHeavyTraffic(self)

    def simulate(self, events: int, seed: Any = None, n_jobs: int = -1) -> SimulatedBatchQueue:
        """The steady state, from a budget of `events` batch arrivals and departures, warm-up included."""
        return SimulatedBatchQueue(self, events, seed, n_jobs)

    def sample_paths(self, times: ArrayLike, replications: int = 1, initial: int = 0, seed: Any = None) -> Ints:
        """The number in system at `times`, from `initial` tasks at time 0, as [replication, time]."""
        return self._lanes.paths(path_request(times, replications, seed), starting_levels(initial, 1))[:, :, 0]

    @lazy
    def _spare(self) -> float:
        return decay.spare_capacity(self._arrivals, self._departures)

    def _require_stable(self) -> None:
        # Rates that balance on paper, such as 0.1 * 3 and 0.3, may miss by a rounding error either way.
        if self._spare <= 2.0**-52 * self._departures.task_rate:
            require_stable(self.load, False)

    @lazy
    def _length(self) -> CountDistribution:
        self._require_stable()
        return self._solve_length() if self._arrivals.task_rate else geometric(math.inf)

    def _solve_length(self) -> CountDistribution:
        raise NotImplementedError

    @remembered
    def _sojourn(self, position: Position, full: bool) -> StayTime:
        start = self._start(position, full)
        return StayTime(self._stay(full), start, decay.DECAY_ROUNDING)

    def _start(self, position: Position, full: bool) -> Floats:
        chains = self._stay(full)
        ahead, behind, shares = places(position, self._arrivals)
        return totals_at(chains.states(behind, 0, ahead, True), shares, chains.exits.size).reshape(chains.exits.shape)

    @remembered
    def _stay(self, full: bool) -> Stay:
        self._require_stable()
        stay.require_small(int(self._arrivals.sizes.sum()))
        rows = self._rows(full, self._arrivals.largest)
        return Stay(self._ahead(rows), self._fill(rows), rows)

    def _rows(self, full: bool, aheads: int) -> int:
        """How many tasks behind make every batch full, if that matters. Refuses a chain that is too large."""
        stay.require_small(self._departures.largest, most=stay.LARGEST_DEPARTURE)
        rows = self._departures.largest - 1 if full else 0
        stay.require_small(aheads * (rows * len(self._arrivals.sizes) + (rows + 1) * len(self._departures.sizes)))
        return rows

    def _fill(self, rows: int) -> Jumps:
        return stay.direct_fill(rows, self._arrivals)

    def _ahead(self, rows: int) -> Ahead:
        raise NotImplementedError

    @lazy
    def _lanes(self) -> LaneSystem:
        return LaneSystem(1, self._moves())

    def _moves(self) -> list[Move]:
        return [Move.of(self._arrivals, None, 0), Move.of(self._departures, 0, None)]

    def _time_scales(self) -> tuple[float, float]:
        return relaxation_time(self._arrivals, self._departures, self._spare), rare_time(self._arrivals)


class BatchQueue(_BatchModel):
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
        rate = decay.tabulated_decay(self._arrivals, self._departures, self._spare)
        return solve_ladder(self._arrivals, self._departures, rate)

    def _solve_length(self) -> CountDistribution:
        return QueueLength(self._ladder, self._arrivals)

    def _ahead(self, rows: int) -> Ahead:
        states, depth = self._arrivals.largest, self._departures.largest
        stay.require_small(states, most=stay.MOST_DENSE_STATES)
        stay.require_small(states * max((rows + 1) * min(states, depth), depth))
        step, rate, on_lattice, _ = self._ladder
        heights = np.zeros(states + 1)
        heights[::step] = on_lattice
        return stay.renewal_ahead(self._departures, heights, ladder_sums(on_lattice, rate)[0], rate / step)


class GeometricBatchQueue(_BatchModel):
    """The batch queue with the special arrivals, to an empty queue only, that make its length geometric.

    >>> queue = fq.GeometricBatchQueue(arrivals={1: 1, 2: 0.5}, departures={1: 3})
    >>> print(f"{queue.rho:.6f} {queue.special_arrivals[1]:.6f} {queue.number_in_system().mean():.6f}")
    0.728714 0.686141 2.686141
    """

    @property
    def rho(self) -> float:
        """The ratio of the geometric law: P(n tasks) = (1 - rho) rho^n. It is not the load."""
        return math.exp(-self._stable_decay)

    @property
    def special_arrivals(self) -> dict[int, float]:
        """The rates, by size, of the batches that come only while the queue is empty."""
        self._require_stable()
        return self._special.as_argument()

    @property
    def special_throughput(self) -> float:
        """The tasks that come in special batches, per unit time."""
        return -math.expm1(-self._stable_decay) * self._special.task_rate

    @property
    def discard_throughput(self) -> float:
        """The tasks that leave in partial batches, per unit time."""
        reach = min(self._departures.largest, math.ceil(750 / self._stable_decay) + 1)
        decay.require_tabulable(reach, "The partial batches of this queue")
        return decay.partial_rate(self._departures, self._length.pmf(np.arange(reach)))

    def reversed(self) -> "GeometricBatchQueue":
        """This queue with time running backwards: the same rho, with special and partial batches swapped."""
        rate = self._stable_decay
        if rate == math.inf:
            raise ParameterError("A queue without arrivals has no reverse, as that would have no departures.")
        arrivals, departures = decay.tilted(self._departures, -rate), decay.tilted(self._arrivals, rate)
        if not isinstance(self._departures, CutStream) and arrivals.largest < self._departures.largest:
            raise AccuracyError("The load is so light that the reversed queue's rates underflow.")
        # The new rates are rounded, which near load 1 would move rho. So the spare capacity comes from the old ones.
        spare = decay.reversed_spare(self._arrivals, self._departures, rate, self._spare)
        return geometric_queue(arrivals, departures, spare if rate * departures.largest < 1 else None, rate)

    @lazy
    def _decay(self) -> float:
        """-log(rho), which is 0 for an overloaded queue."""
        return decay.true_decay(self._arrivals, self._departures, self._spare)

    @property
    def _stable_decay(self) -> float:
        self._require_stable()
        return self._decay

    @lazy
    def _special(self) -> Stream:
        return decay.special_stream(self._arrivals, self._decay)

    def _solve_length(self) -> CountDistribution:
        return geometric(self._decay, decay.DECAY_ROUNDING)

    def _ahead(self, rows: int) -> Ahead:
        return stay.geometric_ahead(self._departures, self._decay, self._arrivals.largest, 0)

    def _moves(self) -> list[Move]:
        return [*super()._moves(), Move.of(self._special, None, 0, needs_empty=True)]

    def __reduce__(self) -> tuple[Any, ...]:
        known = self.__dict__
        return geometric_queue, (self._arrivals, self._departures, known.get("_spare"), known.get("_decay"))


def geometric_queue(
    arrivals: Stream, departures: Stream, spare: float | None, rate: float | None
) -> GeometricBatchQueue:
    """A queue whose spare capacity or decay rate is known better than its rounded streams would give it."""
    queue = GeometricBatchQueue(arrivals, departures)
    queue.__dict__.update((name, known) for name, known in (("_spare", spare), ("_decay", rate)) if known is not None)
    return queue
