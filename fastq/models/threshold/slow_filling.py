"""Waits that only new arrivals can end, as a mixture of negative binomial laws.

    P(W > start + k) = sum over j of needs[j] P(Binomial(k, chance) <= j).

At a light load they last millions of slots, too many to tabulate.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastq.laws.counts import binomial
from fastq.models.threshold.convolution_powers import ConvolutionPowers
from fastq.models.threshold.server import Server
from fastq.numerics.arrays import tail_sums
from fastq.numerics.budget import in_slices, require_terms
from fastq.numerics.convolution import convolve
from fastq.numerics.sequences import CUT, TailedSequence
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.convolution import walk_and_weigh
from fastq_kernels.solvers.threshold_chain import binomial_means

_RARE_ARRIVALS = 0.05  # if fewer slots than this have arrivals, count those slots and not all


@dataclass(frozen=True)
class NegativeBinomialMixture:
    """Mass `needs[j]` that ends at the (j + 1)th event after slot `start`. Each slot is an event with `chance`."""

    start: int
    needs: Floats
    chance: float

    @property
    def mass(self) -> float:
        return float(self.needs.sum())

    def normalised(self) -> "NegativeBinomialMixture":
        return NegativeBinomialMixture(self.start, self.needs / self.mass, self.chance)

    def beyond(self, slots: Floats) -> Floats:
        return self._by_events(slots, tail_sums(self.needs), 0.0)

    def ended_by(self, slots: Floats) -> Floats:
        return self._by_events(slots, np.append(0.0, np.cumsum(self.needs)), self.mass)

    def at(self, slots: Floats) -> Floats:
        return self.chance * self._by_events(slots - 1, np.array(self.needs), 0.0)

    def delayed(self, delay: TailedSequence, longest: int) -> tuple[TailedSequence, "NegativeBinomialMixture"]:
        """After an independent delay of at most `longest`: the part that ends within that, and the rest."""
        require_terms(longest, "The sojourn time")
        early = (
            TailedSequence(self.start + 1, self.at(np.arange(self.start + 1, self.start + longest + 1).astype(float)))
            * delay
        )
        head = TailedSequence(self.start, early.between(self.start, self.start + longest + 1))
        time_left = TailedSequence(0, delay.between(0, longest + 1)[::-1].copy())
        events = ConvolutionPowers(binomial(1, self.chance)).mix(time_left).between(0, len(self.needs))
        needs = convolve(self.needs[::-1], events, len(self.needs))[::-1].copy()
        return head, NegativeBinomialMixture(self.start + longest, needs, self.chance)

    def _by_events(self, slots: Floats, values: Floats, beyond: float) -> Floats:
        means = np.empty(len(slots))
        arguments = slots - float(self.start), self.chance, values, beyond, means
        in_slices(binomial_means, len(slots), 200 * math.sqrt(len(values)), *arguments)
        return means


def are_rare(arrivals: ConvolutionPowers) -> bool:
    return arrivals.busy < _RARE_ARRIVALS


def fill_up(server: Server, held: Floats) -> tuple[dict[int, Floats], float]:
    """Follow batches that hold n with mass held[n] until they reach the threshold, len(held).

    Gives, for each service law that they then get, the mass by the number of events needed, from 1; and the chance
    that a slot is an event. That is 1 unless arrivals are rare.
    """
    arrivals, threshold = server.arrivals, len(held)
    occupied = np.flatnonzero(held > arrivals.floor)
    if not len(occupied):
        return {}, 1.0
    reach = threshold - int(occupied[0])
    if are_rare(arrivals):
        chance, steps, step = arrivals.busy, reach, np.append(0.0, arrivals.table[1:] / arrivals.busy)
    else:
        chance, steps, step = 1.0, arrivals.copies_to_reach(reach), arrivals.table
    landing = server.groups[np.minimum(threshold + np.arange(len(step) - 1), server.capacity)]
    groups = np.unique(landing)
    require_terms(max(steps, reach) * len(groups), "The wait for a batch to fill")
    # weights[k, x]: the mass that, once x more have come, fills at the next event and gets law k.
    weights = np.empty((len(groups), reach))
    for row, group in zip(weights, groups):
        lands = (landing == group).astype(float)
        by_shortfall = tail_sums(step[1:]) if lands.all() else convolve(step[:0:-1], lands, len(lands))[::-1]
        row[:] = convolve(held[-reach:], by_shortfall, reach)[::-1]
    exits = np.zeros((steps, len(groups)))
    width = min(reach, len(step) + 25 * math.sqrt(steps * arrivals.law.var / chance))
    arguments = TailedSequence.unit().between(0, reach), np.array([0, 1]), step, weights, exits, 1e-8 * CUT
    in_slices(walk_and_weigh, steps, width * (arrivals.atoms / 2 + len(groups)), *arguments)
    exits = exits[: np.flatnonzero(exits.any(axis=1)).max(initial=0) + 1]
    return {int(group): needs.copy() for group, needs in zip(groups, exits.T) if needs.any()}, chance
