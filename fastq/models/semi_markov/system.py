"""The queue as the solver and the simulator take it: no empty batches, and each distinct service law listed once."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from fastq._value import lazy, remembered
from fastq.errors import AccuracyError, ParameterError, TooLargeError, require_stable
from fastq.laws import CountLaw, DurationLaw
from fastq.models.semi_markov.arguments import ServiceTable
from fastq.models.semi_markov.chains import cyclic_classes, perron_root, polynomials, stationary, tails
from fastq.models.semi_markov.parts import Line, Part, part_of
from fastq_kernels.arrays import Complexes, Floats, Ints

LARGEST_BATCH = 100_000


class System:
    """A first axis of length 1 or 2 tells ordinary services, at 0, from those that open a busy period, at -1."""

    def __init__(self, rate: float, batch: CountLaw, pairs: list[tuple[Floats, ServiceTable]]) -> None:
        self.task_rate, self.count = rate * batch.mean, batch
        self.chances = np.array([chances for chances, _ in pairs])
        self.types = self.chances.shape[1]
        self.laws: list[DurationLaw] = []
        self.law_of = np.zeros(self.chances.shape, np.int64)
        places: dict[Hashable, int] = {}

        def place(law: DurationLaw) -> int:
            if id(law) not in places:
                places[id(law)] = places.setdefault((law.identity(),), len(self.laws))
                if places[id(law)] == len(self.laws):
                    self.laws.append(law)
            return places[id(law)]

        for (chances, table), law_of in zip(pairs, self.law_of):
            for i, row in enumerate(table if isinstance(table, list) else [table] * self.types):
                used = np.flatnonzero(chances[i])
                law_of[i, used] = [place(row[j]) for j in used] if isinstance(row, list) else place(row)
        if np.array_equal(self.chances[0], self.chances[-1]) and np.array_equal(self.law_of[0], self.law_of[-1]):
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
        return self.task_rate * self.mean_of(1) if self.mean_of(1) else 0.0

    def require_stable(self) -> None:
        require_stable(self.load, self.load < 1 - 2.0**-51)
        if not np.isfinite(self.moments(1)).all():
            raise ParameterError("A law of first_service has an infinite mean, so there is no steady state.")

    @lazy
    def _table(self) -> Floats:
        if self.count.low > LARGEST_BATCH or len(table := self.count.table()) > LARGEST_BATCH + 1:
            raise TooLargeError(
                f"batch = {self.count!r} takes sizes over the limit of {LARGEST_BATCH:,}. Count in larger units."
            )
        return table

    @lazy
    def batch(self) -> Floats:
        """P(B = k), given that B is not 0."""
        table = np.append(0.0, self._table[1:])
        if not table.any():
            raise AccuracyError("batch is so rarely above 0 that its sizes cannot be tabulated. Lower rate instead.")
        return table / math.fsum(table.tolist())

    @lazy
    def batch_tails(self) -> Floats:
        """P(B > k)."""
        return tails(self.batch)

    @lazy
    def batch_mean(self) -> float:
        return math.fsum((self.batch * np.arange(len(self.batch))).tolist())

    @lazy
    def rate(self) -> float:
        """Of batches that are not empty."""
        return self.task_rate / self.batch_mean

    @lazy
    def lattice(self) -> int:
        """The greatest common divisor of the batch sizes."""
        return int(np.gcd.reduce(np.flatnonzero(self.batch)))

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
        if radius > 1 and self.count.high >= len(self.batch):
            sizes = np.flatnonzero(self.batch)
            logs = np.log(self.batch[sizes]) + sizes * math.log(radius)
            if logs[-1] > logs.max() - 25:
                raise AccuracyError("This transform rests on batches too rare to have been tabulated.")

    @lazy
    def parts(self) -> list[Part]:
        """Those of each law in turn."""
        return [part_of(part) for law in self.laws for _, part in law.parts]

    @lazy
    def part_weights(self) -> Floats:
        return np.array([weight for law in self.laws for weight, _ in law.parts])

    @lazy
    def law_of_part(self) -> Ints:
        return np.repeat(np.arange(len(self.laws)), [len(law.parts) for law in self.laws])

    def mixed(self, by_part: Any) -> Any:
        """From values[part, k] to [k, law]."""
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
        used = np.isin(self.law_of_part, self.law_of[occurs])
        return all(part.has_mgf(t) for part, counts in zip(self.parts, used) if counts)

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
