"""A stream of batches as the kernels take it: the gap before a batch and its size are two laws of a duration table."""

from typing import NamedTuple

from fastq.laws.durations import DurationLaw, GammaDuration
from fastq.simulation.durations import Atoms
from fastq_kernels.arrays import Floats, Ints

_NEVER = 1e300


class DrawnArrivals(NamedTuple):
    gap: DurationLaw
    sizes: Ints
    chances: Floats

    @classmethod
    def poisson(cls, rate: float, sizes: Ints, chances: Floats) -> "DrawnArrivals":
        return cls(GammaDuration(1, 1 / rate if rate else _NEVER), sizes, chances)

    @property
    def size(self) -> Atoms:
        return self.sizes, self.chances

    @property
    def is_batched(self) -> bool:
        return bool(self.sizes[-1] > 1)

    @property
    def pace(self) -> float:
        """One over the rate of tasks."""
        return self.gap.mean / float(self.chances @ self.sizes)

    @property
    def noise_variance(self) -> float:
        """Of `pace` times a batch's size, less the gap before it. The controls need it."""
        deviations = self.sizes - float(self.chances @ self.sizes)
        return float(self.chances @ deviations**2) * self.pace * self.pace + self.gap.var
