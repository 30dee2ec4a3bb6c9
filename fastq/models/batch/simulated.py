"""The simulated view of queues that run in lanes."""

from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.distributions.simulated import SimulatedCount
from fastq.laws import Stream
from fastq.simulation.lanes import LaneSystem
from fastq.simulation.tally import CountTally, pooled_count
from fastq.simulation.threads import Job, run_jobs
from fastq.simulation.view import Plan, SimulatedView, generators, plan_budget
from fastq_kernels.vectors import LANES


def relaxation_time(arrivals: Stream, departures: Stream, spare: float) -> float:
    """How long a queue takes to forget its start: to diffuse over its range, and to clear one of its largest bursts."""
    variance = arrivals.square_rate + departures.square_rate
    return variance / spare**2 + float(arrivals.rates @ arrivals.sizes.astype(float) ** 3) / variance / spare


def rare_time(arrivals: Stream) -> float:
    """The time between the batches that the mean length rests on. One adds about its size squared to the area."""
    if not arrivals.task_rate:
        return 0.0
    return float(arrivals.rates @ arrivals.sizes.astype(float) ** 4) / arrivals.square_rate**2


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
        needed, tallies, laws = self._lengths
        self._warn_if_short(needed)
        if node not in laws:
            laws[node] = pooled_count([job[node] for job in tallies])
        return laws[node]

    @lazy
    def _lengths(self) -> tuple[float, list[list[CountTally]], dict[int, Any]]:
        plan, stride = self._plan(self._events)

        def count(rng: np.random.Generator) -> Job[list[CountTally]]:
            tallies = [CountTally(plan.lanes) for _ in range(self._system.nodes)]
            for levels in self._system.observe(rng, plan.warm_up, plan.length, stride):
                if levels.size:
                    for tally, samples in zip(tallies, levels):
                        tally.add(samples)
                yield
            return tallies

        return plan.needed, run_jobs([count(rng) for rng in generators(self._seed, plan.jobs)], self._n_jobs), {}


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
