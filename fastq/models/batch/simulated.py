"""The simulated view of one batch queue."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fastq._value import remembered
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.laws.positions import Position, checked_leaves, checked_place, checked_position
from fastq.simulation.experiment import Rows
from fastq.simulation.formulas import first
from fastq.simulation.lane_view import LaneView, Tagged, typical_sojourn
from fastq.simulation.tagged import Follower
from fastq_kernels.arrays import Floats
from fastq_kernels.vectors import LANES

if TYPE_CHECKING:
    from fastq.models.batch.queues import BatchModel


class SimulatedBatchQueue(LaneView):
    """A batch queue in steady state, by simulation.

    An event is an arrival or a departure.

    >>> run = fq.BatchQueue(arrivals={1: 200}, departures={1: 250}).simulate(events=10**7, seed=1)
    >>> low, high = run.number_in_system().confidence_interval()
    >>> 3.9 < low < 4 < high < 4.1
    True
    """

    _model: "BatchModel"

    @property
    def busy_fraction(self) -> Estimate:
        """The share of the time that the queue is not empty."""
        self._model._require_stable()
        return self._share_above_zero(self._lengths(range(1)))

    def number_in_system(self) -> SimulatedCount:
        """The tasks present, averaged over time."""
        self._model._require_stable()
        return self._length(0)

    def sojourn_time(self, position: Position = "random", *, leaves: str = "any") -> SimulatedDuration:
        """From arrival to departure, of tagged tasks in normal batches."""
        place = checked_position(position, self._model._arrivals)
        return self._law(self._tagged(place, checked_leaves(leaves), True))

    def throughput(self) -> Estimate:
        """The tasks of the normal stream that leave per unit time, which is all that come."""
        return Estimate(self._model.throughput())

    def full_batch_probability(self, position: Position = "random") -> Estimate:
        """The share of the tagged tasks that left in a full batch."""
        return self._estimate(self._tagged(checked_position(position, self._model._arrivals), True, True), first)

    def remaining_time(self, ahead: int, behind: int = 0, leaves: str = "any") -> SimulatedDuration:
        """Until a task leaves that now has these many before and after it."""
        return self._law(self._tagged(checked_place(ahead, behind), checked_leaves(leaves), False))

    @remembered
    def _tagged(self, position: Position, full: bool, steady: bool) -> Tagged:
        model = self._model
        probe = partial(_probe, Follower(self._system, position, model._arrivals), full, steady)
        if steady:
            model._require_stable()
            typical = typical_sojourn(model._arrivals, model._departures, model._spare)
            return Tagged(self._system, model._time_scales(), probe, typical)
        typical = int(position[0]) / model._departures.task_rate + 1 / model._departures.total
        experiment = Tagged(self._system, (0.0, 0.0), probe, typical)
        experiment.moments, experiment.doubt = 0, ""
        return experiment


def _probe(follower: Follower, full: bool, steady: bool, rng: np.random.Generator, levels: Floats) -> Rows:
    found = levels[0] * steady
    if not full:
        return Rows([follower.times(rng, found)])
    tasks = follower.follow(rng, found.reshape(1, -1).astype(np.int64))
    times = np.where(tasks.left_full, tasks.first_time, -1.0).reshape(found.shape)
    return Rows([times], sums=np.array([np.full(LANES, float(len(times))), (times >= 0).sum(axis=0)]))
