"""What a queue's solution owes to neither its threshold nor its timeout, and so is shared between them."""

import math

import numpy as np

from fastq._value import lazy
from fastq.errors import TooLargeError
from fastq.laws import CountLaw
from fastq.laws.counts import FiniteCount
from fastq.models.threshold.convolution_powers import ConvolutionPowers
from fastq.models.threshold.service import Service
from fastq.numerics.budget import in_slices, require_terms
from fastq.numerics.markov import long_run_visits, visits_by_threshold
from fastq.numerics.sequences import TailedSequence, total
from fastq.numerics.wiener_hopf import Walk
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.solvers.threshold_chain import folded_sums

MOST_CONTENTS = 5_000
"""The largest capacity for which the chain on the contents is written down."""


class Server:
    """Tasks are counted in units of `lattice`, the greatest number that divides the capacity and every arrival."""

    def __init__(self, arrivals: CountLaw, laws: list[CountLaw], groups: Ints, all_thresholds: bool = False) -> None:
        """A batch of n has the service law laws[groups[n]], and a full one laws[0]."""
        self.given_arrivals = arrivals
        values, chances = arrivals.atoms()
        self.lattice = math.gcd(len(groups) - 1, int(np.gcd.reduce(values)))
        if self.lattice > 1:
            arrivals = FiniteCount(values // self.lattice, chances)
        self.arrivals, self.rate = ConvolutionPowers(arrivals), arrivals.mean
        self.groups = np.ascontiguousarray(groups[:: self.lattice])
        self.capacity = len(self.groups) - 1
        self.services = [Service(law, self.arrivals) for law in laws]
        self.full = self.services[0]
        self.uniform = not self.groups.any()
        """Whether every batch has the same service law."""
        self._all_thresholds = all_thresholds
        self._dormant_marks = np.empty(0)

    @lazy
    def walk(self) -> Walk:
        return Walk(self.full.arrived, self.capacity, self.capacity - self.rate * self.full.mean)

    @lazy
    def complete(self) -> bool:
        """Whether the contents are bounded, and no value is too rare for the tables."""
        longest, law = max(service.law.high for service in self.services), self.arrivals.law
        if not law.high * self.full.law.high <= self.capacity or longest == math.inf:
            return False
        return float(law.atoms()[1].min()) ** longest > 1e-28

    @lazy
    def run_length(self) -> float:
        """The mean slots in a run of full services."""
        return self.full.mean * self.walk.left_behind.mass

    @lazy
    def later_starts(self) -> float:
        """The mean number of starts in a run that leave somebody behind."""
        visits = self.walk.left_behind
        return float(visits.head[1:].sum()) + visits.tail_mass

    @lazy
    def sizes(self) -> Floats:
        return np.arange(float(self.capacity))

    @lazy
    def mean_slots(self) -> Floats:
        """For each size of batch under the capacity."""
        return np.array([service.mean for service in self.services])[self.groups[:-1]]

    @lazy
    def gathered(self) -> Floats:
        """For each size of batch, the mean over a service of the summed numbers that have arrived since it began."""
        laws = [service.law for service in self.services]
        return np.array([self.rate * (law.var + law.mean * (law.mean - 1)) / 2 for law in laws])[self.groups]

    def by_group(self, sizes: Floats) -> Floats:
        """Sum something given by batch size over the sizes that share a law."""
        return np.bincount(self.groups[: len(sizes)], sizes, len(self.services)).astype(float, copy=False)

    def slots_of(self, shares: Floats) -> TailedSequence:
        """The mixture of the service laws with these weights."""
        return total(self.services[group].slots * shares[group] for group in np.flatnonzero(shares))

    def dormant_marks(self, threshold: int) -> Floats:
        """The mean marks spent dormant with n waiting, after a run and before the next start."""
        if len(self._dormant_marks) < threshold:
            length = self.capacity if self._all_thresholds else threshold
            self._dormant_marks = self.arrivals.renewed(self.walk.ladder[:length].copy())
        return self._dormant_marks[:threshold]

    def free_visits(self, threshold: int) -> Floats:
        """How often a free server finds each content under the capacity, if there is no timeout."""
        if self.capacity > MOST_CONTENTS:
            raise TooLargeError(
                f"With a service that depends on the batch size, the capacity can be at most {MOST_CONTENTS:,}. "
                "Count tasks in larger units, or use simulate()."
            )
        if self._all_thresholds:
            return self._visits_by_threshold[threshold]
        rows = np.vstack([self._dormant_rows(threshold), self._service_rows(threshold)])
        return long_run_visits(rows[:, :-1], rows[:, -1])

    @lazy
    def _visits_by_threshold(self) -> Floats:
        below = self._dormant_rows(self.capacity)
        above = np.vstack([below[0], self._service_rows(1)])
        return visits_by_threshold(below[:, :-1], above[:, :-1], below[:, -1], above[:, -1])

    def _dormant_rows(self, threshold: int) -> Floats:
        """For each content under the threshold: the law of the next that a free server finds, and the time to it."""
        ends, runs = self.walk.fold(self.arrivals.one)
        rows, contents = np.zeros((threshold, self.capacity + 1)), np.arange(threshold + 1)
        state, one_more = np.append(ends, runs.sum()), np.array([0.0, 1.0])
        arguments = state, one_more, self.walk.ladder, contents, contents, np.ones(threshold), rows
        in_slices(folded_sums, threshold, 4 * self.capacity, *arguments)
        rows[:, -1] = 1 + rows[:, -1] * self.run_length
        return rows

    def _service_rows(self, threshold: int) -> Floats:
        """The same for each content from the threshold up to the capacity."""
        used, places = np.unique(self.groups[threshold:-1], return_inverse=True)
        rows = np.zeros((len(used), self.capacity + 1))
        if len(used):
            require_terms(sum(len(self.services[group].slots.head) for group in used), "The service laws")
            laws = [self.services[group].law.atoms() for group in used]
            slots, chances = (np.concatenate(column) for column in zip(*laws))
            targets = np.repeat(np.arange(len(used)), [len(values) for values, _ in laws])
            order, steps = np.argsort(slots, kind="stable"), int(slots.max()) + 1
            require_terms(steps, "The longest service")
            bounds = np.searchsorted(slots[order], np.arange(steps + 1))
            # Folding commutes with adding arrivals, so a slot's own can be folded first: bursts cost no more.
            step, runs = self.walk.fold(self.arrivals.one)
            step = np.trim_zeros(step, "b")
            state = TailedSequence.unit().between(0, self.capacity + 1)
            arguments = state, step, self.walk.ladder, bounds, targets[order], chances[order], rows
            in_slices(
                folded_sums, steps, 2 * self.capacity * len(step) + self.capacity * len(slots) / steps, *arguments
            )
            means = np.array([self.services[group].mean for group in used])
            rows[:, -1] = means + (rows[:, -1] + runs.sum() * means) * self.run_length
        return rows[places]
