"""The simulated view of queues that run in lanes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq.errors import AccuracyError
from fastq.laws import Stream
from fastq.models.batch.tagged import Position, checked_leaves, checked_place, checked_position
from fastq.simulation.lanes import LaneSystem
from fastq.simulation.tagged import Follower
from fastq.simulation.tally import CountTally, DurationTally, pooled_count, pooled_duration
from fastq.simulation.threads import Job, run_jobs
from fastq.simulation.view import Plan, SimulatedView, generators, plan_budget
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.vectors import LANES


def relaxation_time(arrivals: Stream, departures: Stream, spare: float) -> float:
    """How long a queue takes to forget its start: to diffuse over its range, and to clear one of its largest bursts."""
    variance = arrivals.square_rate + departures.square_rate
    return variance / spare / spare + float(arrivals.rates @ arrivals.sizes.astype(float) ** 3) / variance / spare


def rare_time(arrivals: Stream) -> float:
    """The time between the batches that the mean length rests on. One adds about its size squared to the area."""
    if not arrivals.task_rate:
        return 0.0
    return float(arrivals.rates @ arrivals.sizes.astype(float) ** 4) / arrivals.square_rate / arrivals.square_rate


def typical_stay(arrivals: Stream, departures: Stream, spare: float) -> float:
    """A sojourn time's order of size, from moments alone: for planning a simulation."""
    length = arrivals.task_rate * (arrivals.burstiness + departures.burstiness) / (2 * spare)
    return (length + arrivals.burstiness / 2) / departures.task_rate + 0.5 / departures.total


class Probed(NamedTuple):
    """Times of tagged tasks."""

    needed: float
    tallies: list[list[DurationTally]]
    sums: Floats


Probe = Callable[[np.random.Generator, Ints], tuple[list[Floats], Floats]]
"""From starts[node, task]: some times for each task, negative if it is not selected, and numbers to add up."""


class LaneView(SimulatedView):
    """The model gives its `_lanes`, and `_time_scales()`: the relaxation time and the rare time of its slowest node."""

    @lazy
    def _system(self) -> LaneSystem:
        return self._model._lanes

    def _plan(self, events: int) -> tuple[Plan, int]:
        """How a budget is shared out, and the steps between observations."""
        relaxation, rare = (time * self._system.total_rate for time in self._model._time_scales())
        plan = plan_budget(events, relaxation, rare, LANES)
        return plan, self._system.stride(plan, relaxation)

    def _length(self, node: int) -> SimulatedCount:
        self._warn_if_short(self._lengths[0])
        return self._pooled_length(node)

    @remembered
    def _pooled_length(self, node: int) -> SimulatedCount:
        return pooled_count([job[node] for job in self._lengths[1]])

    @lazy
    def _lengths(self) -> tuple[float, list[list[CountTally]]]:
        plan, stride = self._plan(self._events)

        def count(rng: np.random.Generator) -> Job[list[CountTally]]:
            tallies = [CountTally(plan.lanes) for _ in range(self._system.nodes)]
            for levels in self._system.observe(rng, plan.warm_up, plan.length, stride):
                if levels.size:
                    for tally, samples in zip(tallies, levels):
                        tally.add(samples)
                yield
            return tallies

        return plan.needed, run_jobs([count(rng) for rng in generators(self._seed, plan.jobs)], self._n_jobs)

    def _probe(self, probe: Probe, typical: float, from_steady_state: bool = True) -> Probed:
        """Spend about a quarter of the budget on following tasks, and the rest on the states that they start from."""
        steps = max(typical * self._system.total_rate, 1.0)
        budget = self._events * 3 // 4
        plan = self._plan(budget)[0] if from_steady_state else plan_budget(budget, 0, 0, LANES)
        stride = max(min(math.ceil(3 * steps), plan.length), 1)
        at_once = LANES * math.ceil(2**17 / steps)

        def follow(rng: np.random.Generator) -> Job[tuple[list[DurationTally], Floats]]:
            tallies: list[DurationTally] = []
            total: Any = 0.0
            for levels in self._system.observe(rng, plan.warm_up, plan.length, stride):
                starts = levels[:, :, : plan.lanes].reshape(len(levels), -1) * from_steady_state
                for first in range(0, starts.shape[1], at_once):
                    times, sums = probe(rng, starts[:, first : first + at_once].copy())
                    tallies = tallies or [DurationTally(typical, plan.lanes) for _ in times]
                    for tally, samples in zip(tallies, times):
                        tally.add(samples.reshape(-1, plan.lanes))
                    total = total + sums
                    yield
                yield
            return tallies, total

        results = run_jobs([follow(rng) for rng in generators(self._seed, plan.jobs, "tagged")], self._n_jobs)
        needed = max(plan.needed * 4 / 3 * from_steady_state, 400 * steps)
        return Probed(needed, [tallies for tallies, _ in results], np.sum([total for _, total in results], axis=0))

    def _times(self, probed: Probed, which: int = 0) -> SimulatedDuration:
        law = pooled_duration([tallies[which] for tallies in probed.tallies])
        # A rare condition leaves few of the tasks that were followed.
        self._warn_if_short(max(probed.needed, self._events * 30 / law._total))
        return law

    def _share(self, probed: Probed) -> float:
        """The first of the sums over the second."""
        if not probed.sums[1]:
            raise AccuracyError("The simulation never observed such a task. Give it more events.")
        self._warn_if_short(probed.needed)
        return float(probed.sums[0] / probed.sums[1])


class SimulatedBatchQueue(LaneView):
    """A batch queue in steady state, by simulation.

    >>> run = fq.BatchQueue(arrivals={1: 200}, departures={1: 250}).simulate(events=10**7, seed=1)
    >>> low, high = run.number_in_system().confidence_interval()
    >>> 3.9 < low < 4 < high < 4.1
    True
    """

    def number_in_system(self) -> SimulatedCount:
        """The tasks present, averaged over time."""
        self._model._require_stable()
        return self._length(0)

    def sojourn_time(self, position: Position = "random", *, leaves: str = "any") -> SimulatedDuration:
        """From arrival to departure, of tagged tasks in normal batches."""
        place = checked_position(position, self._model._arrivals)
        return self._times(self._tagged(place, True), int(checked_leaves(leaves)))

    def full_batch_probability(self, position: Position = "random") -> float:
        """The share of the tagged tasks that left in a full batch."""
        return self._share(self._tagged(checked_position(position, self._model._arrivals), True))

    def remaining_time(self, ahead: int, behind: int = 0, leaves: str = "any") -> SimulatedDuration:
        """Until a task leaves that now has these many before and after it."""
        return self._times(self._tagged(checked_place(ahead, behind), False), int(checked_leaves(leaves)))

    @remembered
    def _tagged(self, position: Position, from_steady_state: bool) -> Probed:
        model = self._model
        if from_steady_state:
            model._require_stable()
            typical = typical_stay(model._arrivals, model._departures, model._spare)
        else:
            typical = int(position[0]) / model._departures.task_rate + 1 / model._departures.total
        follower = Follower(self._system, position, model._arrivals)

        def probe(rng: np.random.Generator, starts: Ints) -> tuple[list[Floats], Floats]:
            tasks = follower.follow(rng, starts)
            counts = np.array([tasks.left_full.sum(), len(tasks.left_full)], float)
            return [tasks.first_time, np.where(tasks.left_full, tasks.first_time, -1.0)], counts

        return self._probe(probe, typical, from_steady_state)
