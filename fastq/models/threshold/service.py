"""A service law of a batch server, and the arrivals that fall within a service."""

import numpy as np

from fastq._value import lazy
from fastq.laws import CountLaw
from fastq.laws.counts import PanjerCount, negative_binomial
from fastq.models.threshold.convolution_powers import ConvolutionPowers
from fastq.numerics.arrays import tail_sums
from fastq.numerics.budget import require_terms
from fastq.numerics.convolution import convolve
from fastq.numerics.sequences import TailedSequence, total

_MOST_STAGES = 64


class Service:
    """One service law, with the arrivals during it."""

    def __init__(self, law: CountLaw, arrivals: ConvolutionPowers) -> None:
        self.law, self.mean, self._arrivals = law, law.mean, arrivals
        staged = isinstance(law, PanjerCount) and law.order == law.low <= _MOST_STAGES
        self.stages = law.low if staged else 0
        """The number of geometric stages that the law is the sum of, or 0. Such a law needs no long convolutions."""
        self.stage_ends = self.stages / self.mean

    @lazy
    def repeated(self) -> ConvolutionPowers:
        """Several services in a row."""
        return ConvolutionPowers(self.law)

    @lazy
    def repeated_stages(self) -> ConvolutionPowers:
        assert isinstance(self.law, PanjerCount)
        return ConvolutionPowers(negative_binomial(1, self.law.excess / self.stages, 1))

    @property
    def slots(self) -> TailedSequence:
        return self.repeated.one

    @lazy
    def arrived(self) -> TailedSequence:
        """The law of the arrivals in a whole service."""
        if not self._by_recurrence:
            return self._arrivals.mix(self.slots)
        arrived = self.arrived_by_stage[-1] * self._arrivals.one
        return (arrived * (1 / arrived.mass)).trimmed(self._arrivals.cut)

    @lazy
    def arrived_so_far(self) -> TailedSequence:
        """The mean number of marks in a service at which n have arrived since it began."""
        if self._by_recurrence:
            return total(self.arrived_by_stage) if self.stages > 1 else self.arrived_by_stage[0]
        return self._arrivals.mix(survival(self.slots))

    @lazy
    def arrived_by_stage(self) -> list[TailedSequence]:
        """`arrived_so_far`, split by the stage that the service is in."""
        arrivals, ends = self._arrivals, self.stage_ends
        if not self._by_recurrence:
            within = (self.repeated_stages.power(stage + 1).shifted(-1) * (1 / ends) for stage in range(self.stages))
            return [arrivals.mix(marks) for marks in within]
        entering = np.zeros(arrivals.extent(self.slots.end))
        entering[0] = 1
        parts: list[TailedSequence] = []
        for _ in range(self.stages):
            if parts:
                entering = convolve(entering, ends * arrivals.table, len(entering))
            part = TailedSequence(0, arrivals.renewed(entering, ends))
            parts.append((part * (1 / (ends * part.mass))).trimmed(arrivals.cut))
        return parts

    @lazy
    def _by_recurrence(self) -> bool:
        if not self.stages:
            return False
        arrivals, slots = self._arrivals, self.slots.end
        require_terms(extent := arrivals.extent(slots), "The law of the arrivals in a service")
        return (2 * self.stages - 1) * extent * len(arrivals.one.head) < arrivals.streaming_work(slots)


def survival(slots: TailedSequence) -> TailedSequence:
    """The mass above i, from i = 0."""
    return TailedSequence(0, tail_sums(slots.between(1, max(slots.end, 2))))
