"""The queue as the solver and the simulator take it: no empty batches, and each distinct service law listed once."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions.tabulated import WORST_ERROR
from fastq.errors import AccuracyError, ParameterError, TooLargeError, require_stable
from fastq.laws import CountLaw, DurationLaw
from fastq.laws.cuts import Cut
from fastq.laws.transforms import DurationTransform, IntegratedTransform, transform_of
from fastq.models.semi_markov.arguments import ServiceTable
from fastq.numerics.arrays import tails
from fastq.numerics.markov import cyclic_classes, perron_root, stationary
from fastq.numerics.matrix_series import polynomials
from fastq.numerics.octave_inversion import Line
from fastq_kernels.arrays import Complexes, Floats, Ints

LARGEST_BATCH = 100_000
LONGEST_TAIL = 1_000_000
"""The table of a law with no largest size may reach so far, if its usual sizes are within the limit."""
_LONGEST_LUMPED = 4096


class System:
    """A first axis of length 1 or 2 tells ordinary services, at 0, from those that open a busy period, at -1."""

    def __init__(self, rate: float, batch: CountLaw, pairs: list[tuple[Floats, ServiceTable]]) -> None:
        self.task_rate, self.count = rate * batch.mean, batch
        self.chances = np.array([chances for chances, _ in pairs])
        self.types = self.chances.shape[1]
        self.laws: list[DurationLaw] = []
        self.law_of = np.zeros(self.chances.shape, np.int64)
        places: dict[Hashable, int] = {}
        only_one = self.chances.size == 1

        def place(law: DurationLaw) -> int:
            if id(law) not in places:
                places[id(law)] = places.setdefault(None if only_one else (law.identity(),), len(self.laws))
                if places[id(law)] == len(self.laws):
                    self.laws.append(law)
            return places[id(law)]

        for (chances, table), law_of in zip(pairs, self.law_of):
            for i, row in enumerate(table if isinstance(table, list) else [table] * self.types):
                if isinstance(row, list):
                    law_of[i] = [place(law) if chance else 0 for law, chance in zip(row, chances[i].tolist())]
                else:
                    law_of[i] = place(row) * (chances[i] > 0)
        if len(pairs) > 1 and np.array_equal(*self.chances) and np.array_equal(*self.law_of):
            self.chances, self.law_of = self.chances[:1], self.law_of[:1]

    def matrices(self, by_law: Any) -> Any:
        """From values[..., law] to [..., opening, i, j], each weighted by the chance of its transition."""
        return by_law[..., self.law_of] * self.chances

    @remembered
    def moments(self, n: int) -> Floats:
        """[opening, i, j] = P_ij E[service^n], which may be infinite."""
        values = np.array([law.moment(n) if n != 1 else law.mean for law in self.laws])
        return np.where(self.chances > 0, values[self.law_of], 0.0) * self.chances

    @lazy
    def shares(self) -> Floats:
        """The stationary law of the ordinary types."""
        return stationary(self.chances[0])

    def mean_of(self, n: int) -> float:
        """E[service^n] in a busy period that never ends."""
        return math.fsum((self.shares * self.moments(n)[0].sum(axis=1)).tolist())

    @lazy
    def load(self) -> float:
        return self.task_rate * mean if (mean := self.mean_of(1)) else 0.0

    def require_stable(self) -> None:
        require_stable(self.load, 1 - self.load)
        if len(self.chances) > 1 and not np.isfinite(self.moments(1)).all():
            raise ParameterError("A law of first_service has an infinite mean, so there is no steady state.")

    def require_tabulable(self, largest: int = 0) -> None:
        limit = LARGEST_BATCH if self.count.high < math.inf or self.count.mean > LARGEST_BATCH / 2 else LONGEST_TAIL
        if max(self.count.low, largest) > limit:
            raise TooLargeError(
                f"batch = {self.count!r} takes sizes over the limit of {limit:,}. Count in larger units."
            )

    @lazy
    def _table(self) -> Floats:
        self.require_tabulable()
        if self.count.has_power_tail:
            return self.count.lumped_table(self._lumped_from)
        self.require_tabulable(len(table := self.count.table()) - 1)
        return table

    @lazy
    def _lumped_from(self) -> int:
        end = 64
        while end < _LONGEST_LUMPED and self.count.moment_from(end, 1) > 1e-17:
            end *= 2
        return end + 4 * self.count.low

    @lazy
    def lumping(self) -> float:
        """What moving the far end of a power tail of batch sizes to its mean does to a cdf."""
        if not self.count.has_power_tail:
            return 0.0
        return 2 * self.count.moment_from(self._lumped_from, 1) / self.count.mean / (1 - self.load)

    def require_probabilities(self) -> None:
        if not self.lumping < WORST_ERROR / 2:
            raise TooLargeError(
                f"batch = {self.count!r} has too heavy a tail for a table of probabilities, which would be off by "
                f"{self.lumping:.0e}. Moments still answer, and so does simulate()."
            )

    @lazy
    def cuts(self) -> tuple[Cut, ...]:
        return (Cut(self.count, completed=True),) if self.count.high == math.inf else ()

    def batch_to_order(self, n: int, spacing: int = 0) -> Floats:
        """`batch`, or for a power tail a table of either sign that has the true moments up to order n."""
        if not self.count.has_power_tail:
            return self.batch
        table = self.count.matched_table(self._lumped_from, n, self._lumped_from + spacing)
        return np.append(0.0, table[1:]) / self.count.chance_above_zero

    @lazy
    def is_light(self) -> bool:
        """Whether the batches and the services are known to have an mgf."""
        integrated = (part for part in self.parts if isinstance(part, IntegratedTransform))
        return not self.count.has_power_tail and all(part.law.high < math.inf for part in integrated)

    @lazy
    def batch(self) -> Floats:
        """P(B = k), given that B is not 0."""
        table = self._table.copy()
        table[0] = 0
        if not (total := math.fsum(table.tolist())):
            raise AccuracyError("batch is so rarely above 0 that its sizes cannot be tabulated. Lower rate instead.")
        return table / total

    @lazy
    def batch_tails(self) -> Floats:
        """P(B > k)."""
        return tails(self.batch)

    @lazy
    def batch_mean(self) -> float:
        return self.count.mean / self.count.chance_above_zero

    @lazy
    def rate(self) -> float:
        """Of batches that are not empty."""
        return self.task_rate / self.batch_mean

    @lazy
    def lattice(self) -> int:
        """The greatest common divisor of the batch sizes."""
        return math.gcd(*self.batch.nonzero()[0].tolist())

    @lazy
    def cycle(self) -> tuple[int, Ints]:
        """The number of classes of types that whole batches cannot leave, and the class of each type."""
        return cyclic_classes(self.chances[0], self.lattice)

    def batch_differences(self, z: Complexes) -> Complexes:
        """Two rows: (1 - B(z)) / (1 - z), and E[B] less that, over 1 - z."""
        return polynomials(np.array([self.batch_tails, tails(self.batch_tails)]), z[:, None, None])[:, :, 0, 0]

    def batch_slope(self, z: float) -> float:
        """(B(z) - 1) / (z - 1) at a real z, or infinity where that overflows."""
        with np.errstate(over="ignore"):
            return float(self.batch_tails[:-1] @ z ** np.arange(len(self.batch) - 1.0))

    def require_batch_pgf(self, radius: float) -> None:
        """An unbounded batch law is cut off, which shows where its pgf is taken outside the unit disc."""
        if radius > 1:
            for cut in self.cuts:
                cut.require_tilt(math.log(radius))

    @lazy
    def parts(self) -> list[DurationTransform]:
        """Those of each law in turn."""
        return [transform_of(part) for law in self.laws for _, part in law.parts]

    @lazy
    def part_weights(self) -> Floats:
        return np.array([weight for law in self.laws for weight, _ in law.parts])

    @lazy
    def law_of_part(self) -> Ints:
        return np.repeat(np.arange(len(self.laws)), [len(law.parts) for law in self.laws])

    def mixed(self, by_part: Any) -> Any:
        """From values[part, k] to [k, law]."""
        if len(self.parts) == 1:
            return by_part[0][:, None]
        if len(self.parts) == len(self.laws):
            return np.asarray(by_part).T
        firsts = np.searchsorted(self.law_of_part, np.arange(len(self.laws)))
        return np.add.reduceat(self.part_weights[:, None] * by_part, firsts).T

    def complements(self, s: Complexes | Line) -> Complexes:
        """[point, law] = 1 - lst."""
        return self.mixed([part.complement(s) for part in self.parts])

    def has_mgf(self, t: float, empty: Floats) -> bool:
        """Whether every service that occurs has one at t > 0. `empty` weighs the types that open a busy period."""
        occurs = self.chances > 0
        if len(occurs) > 1:
            occurs[1, empty == 0] = False
        used = set(self.law_of[occurs].tolist())
        return all(part.has_mgf(t) for part, law in zip(self.parts, self.law_of_part) if law in used)

    def service_growth(self, t: float) -> float:
        """The factor by which each further service multiplies the mgf at t > 0, in the long run."""
        with np.errstate(over="ignore", invalid="ignore"):
            kernel = self.matrices(1 - self.complements(np.array([-t + 0j])).real)[0]
        return perron_root(kernel[0]) if np.isfinite(kernel).all() else math.inf

    def finite_moments(self, n: int, empty: Floats) -> Floats | None:
        """[k, opening, i, j] = P_ij E[service^k] / k! up to order n, or None if a service that occurs lacks one."""
        moments = np.array([self.moments(k) / float(math.factorial(k)) for k in range(n + 1)])
        if len(self.chances) > 1:
            moments[:, 1, empty == 0] = 0
        return moments if np.isfinite(moments).all() else None

    @lazy
    def rounding(self) -> float:
        """The relative error of 1 - load, which every probability inherits."""
        return (2.0**-51 + max(part.error for part in self.parts)) / (1 - self.load)
