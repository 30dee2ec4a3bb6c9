"""The number in system: moments from series, low levels from a table, and far ones from the generating function.

With M(z) = z I - A(z), the row vector f(z) of generating functions at departures solves f M = x_0 (B A* - A).
"""

import math
from functools import partial

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions.base import CountDistribution
from fastq.distributions.extended import ExtendedCount, InvertedTail
from fastq.distributions.far_tail import FAINTEST
from fastq.distributions.mixture import MixedCount, periodic_parts
from fastq.distributions.tabulated import DeferredCount, TabulatedCount
from fastq.errors import AccuracyError
from fastq.laws.transforms import IntegratedTransform
from fastq.models.semi_markov.embedded import Embedded
from fastq.models.semi_markov.ramaswami import Levels
from fastq.numerics.arrays import tails
from fastq.numerics.markov import deficit
from fastq.numerics.matrix_series import (
    amplified_rounding,
    left_solve,
    multiplied,
    require_order,
    solve_series,
    with_jitter,
)
from fastq.numerics.moments import powers, raw_from_factorial
from fastq.numerics.octave_inversion import around_removable
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Complexes, Floats

_LONGEST_RESOLVED = 256

Epoch = str | int
""""time", "departure", or a next type at departures."""


class Lengths:
    """What the laws at all epochs share."""

    def __init__(self, chain: Embedded) -> None:
        self.chain, self.system, self.empty = chain, chain.system, chain.empty

    @lazy
    def levels(self) -> Levels:
        return Levels(self.chain)

    @remembered
    def series(self, n: int) -> tuple[Floats, Floats] | None:
        """Terms in (z - 1)^k up to n: [k, copy, type] at departures and [k, copy] over time. None if infinite."""
        system = self.system
        require_order(n, system.types)
        if (moments := system.finite_moments(n + 1, self.empty)) is None:
            return None
        batch, sums = np.ones(n + 2), tails(system.batch_to_order(n + 1))
        for k in range(1, n + 2):
            batch[k], sums = sums.sum(), tails(sums)
        arrived = np.eye(n + 2)  # [j] = (rate (B(z) - 1))^j
        for j in range(1, n + 2):
            arrived[j] = system.rate * np.convolve(arrived[j - 1], np.append(0, batch[1:]))[: n + 2]
        during = np.tensordot(arrived.T, moments, 1)
        so_far = system.rate * np.tensordot(arrived[:-1, :-1].T, moments[1:].sum(axis=-1), 1)[..., None]

        empty = with_jitter(self.empty)
        opened = batch[:, None, None] * empty
        matrix = -during[:, 0]
        generators = deficit(system.chances, 0.0)
        matrix[0] = generators[0]
        matrix[1] += np.eye(system.types)
        right = multiplied(opened, during[:, -1]) - empty @ during[:, 0]
        right[0] = empty @ (generators[0] - generators[-1])
        at_departures = solve_series(matrix, right, np.zeros(system.types, np.int64))
        busy = at_departures.copy()
        busy[0] -= empty
        over_time = multiplied(busy, so_far[:, 0]) + multiplied(opened[:-1], so_far[:, -1])
        return at_departures, system.batch_mean * over_time[..., 0]

    def tail_functions(self, gap: Complexes, slope: Complexes, bend: Complexes, rest: Complexes) -> Complexes:
        """[point, j] is the generating function of P(more than n, next type j), with that over time as a last column.

        `gap` is 1 - z, `slope` and `bend` are the batch's differences, and `rest[point, law]` is the remainder of the
        service's transform at u = rate (1 - B(z)). A(z) is P - gap A_1 + gap^2 A_2(z), so nothing cancels near z = 1.
        """
        system, empty, shares = self.system, self.empty, self.chain.next_types
        rate, mean, identity = system.rate, system.batch_mean, np.eye(system.types)
        gap, slope, bend = (column[:, None, None, None] for column in (gap, slope, bend))
        means, rests = system.moments(1), system.matrices(rest)
        first, second = rate * mean * means, rate * bend * means + (rate * slope) ** 2 * rests
        gap, slope, bend = gap[:, 0], slope[:, 0], bend[:, 0]

        # M = M_0 + gap M_1(z), and the same for the right side. The last column is traded for the row sums over gap.
        varying = first[0] - identity - gap * second[:, 0]
        opening = first[-1] - gap * second[:, -1]
        right = empty @ (first[0] - gap * second[:, 0] - slope * system.chances[-1] - (1 - gap * slope) * opening)
        varying[..., -1] = -second[:, 0].sum(axis=-1)
        right[:, -1] = (empty @ (bend * system.chances[-1] + second[:, -1] - second[:, 0] + slope * opening)).sum(
            axis=-1
        )
        fixed = deficit(system.chances[0], 0.0)
        fixed[:, -1] = first[0].sum(axis=-1) - 1
        matrix = fixed + gap * varying
        # One row is traded for the stationary mix of all, whose fixed part is exactly 0 but for load - 1.
        row = system.shares.argmax()
        matrix[:, row] = gap[:, 0] * (system.shares @ varying) + (system.load - 1) * identity[-1]
        above = left_solve(shares @ varying - right, matrix)
        above += above[:, row, None] * (system.shares - identity[row])

        gap, slope, rests = gap[:, 0], slope[:, 0], rests.sum(axis=-1)
        areas = means.sum(axis=-1) - (rate * gap * slope)[..., None] * rests
        waiting = rate * slope * ((shares - empty) * rests[:, 0] + empty * rests[:, -1])
        over_time = system.task_rate * (above * areas[:, 0] + waiting + slope * empty * areas[:, -1]).sum(axis=-1)
        return np.column_stack([above, over_time])

    def on_lattice(self, s: Complexes, lattice: int) -> Complexes:
        """[turn, point, column]: `tail_functions` at exp(-s), turned by each root of unity of the batch lattice."""
        system = self.system
        z, gap = np.exp(-s), -np.expm1(-s)
        slope, bend = system.batch_differences(z)
        drop = gap * slope
        rest = system.mixed([part.remainder(system.rate * drop) for part in system.parts])
        values = np.empty((lattice, len(s), system.types + 1), complex)
        for turn in range(lattice):
            if turn:
                z = np.exp(2j * np.pi * turn / lattice - s)
                gap = 1 - z
                slope = drop / gap
                bend = (system.batch_mean - slope) / gap
            for part in np.array_split(np.arange(len(s)), len(s) * system.types**2 // 2**19 + 1):
                values[turn, part] = self.tail_functions(gap[part], slope[part], bend[part], rest[part])
        return values

    def functions_at(self, z: Complexes) -> Complexes:
        """As `tail_functions`, one point at a time, anywhere that the transforms converge but at 1."""
        system, values = self.system, []
        for point in z[:, None]:
            slope, bend = system.batch_differences(point)
            u = system.rate * (1 - point) * slope
            if abs(u[0]) * system.moments(1).max() < 1e-15:
                u = u + 1e-15 / system.moments(1).max()
            if u[0].real > 0:
                rest = system.mixed([part.remainder(u) for part in system.parts])
            else:
                rest = (u * [law.mean for law in system.laws] - system.complements(u)) / u**2
            values.append(self.tail_functions(1 - point, slope, bend, rest)[0])
        return np.array(values)

    def converges(self, radius: float) -> bool:
        """Whether the generating functions do at a radius above 1: there, A(z)'s Perron root is under z."""
        system = self.system
        t = system.rate * (radius - 1) * system.batch_slope(radius)
        return t < math.inf and system.has_mgf(t, self.empty) and system.service_growth(t) < radius * (1 + 1e-15)

    @lazy
    def tilt(self) -> float:
        """A little under the rate at which the tail falls, or 0 if that is not known or is of no use."""
        system = self.system
        spans = (system.rate * part.law.high for part in system.parts if isinstance(part, IntegratedTransform))
        if not system.is_light or max(spans, default=0.0) > 1000:
            return 0.0
        low = 32.0
        while not self.converges(math.exp(low)):
            if (low := low / 2) * (1 - system.load) < 1e-13:
                return 0.0
        high = 2 * low
        for _ in range(10):
            middle = (low + high) / 2
            low, high = (middle, high) if self.converges(math.exp(middle)) else (low, middle)
        return 0.98 * low


class QueueLength(DeferredCount):
    def __init__(self, lengths: Lengths, epoch: Epoch) -> None:
        self._lengths, self._epoch, self._system = lengths, epoch, lengths.system
        types, self._cuts = self._system.types, self._system.cuts
        self._weights = np.zeros(types + 1)
        """What the law takes from each next type at departures, and from the law over time."""
        if isinstance(epoch, int):
            self._weights[epoch] = 1 / lengths.chain.next_types[epoch]
        else:
            self._weights[types if epoch == "time" else slice(types)] = 1

    def _tabulate(self) -> CountDistribution:
        self._system.require_probabilities()
        levels, system = self._lengths.levels, self._system
        head = levels.over_time() if self._epoch == "time" else levels.table @ self._weights[:-1]
        error = levels.error
        if levels.decay is None:
            integrated = any(isinstance(part, IntegratedTransform) for part in system.parts)
            most_terms = 2048 if integrated else 8192
            # A long lattice leaves kinks far apart, which need no more terms than any other large batch does.
            lattice = system.lattice if system.lattice <= _LONGEST_RESOLVED else system.cycle[0]
            tail = InvertedTail(partial(self._on_lattice, lattice), lattice, most_terms, self._lengths.tilt)
            return ExtendedCount(head, tail, error)
        if levels.period > 1 and levels.decay < math.inf:
            return MixedCount(periodic_parts(TailedSequence(0, head, levels.decay, levels.period)), error)._cut_at(
                FAINTEST
            )
        return TabulatedCount(head, decay=levels.decay, high=math.inf, error=error)._cut_at(FAINTEST)

    def _on_lattice(self, lattice: int, s: Complexes) -> Complexes:
        return self._lengths.on_lattice(s, lattice) @ self._weights

    def _least_tail(self) -> float:
        return max(self._table._least_tail(), 50 * self._system.lumping)

    def _moment(self, n: int) -> float:
        if (series := self._lengths.series(n)) is None:
            return math.inf
        terms = np.concatenate([series[0], series[1][..., None]], axis=-1) @ self._weights
        value, again = (raw_from_factorial([math.factorial(k) * x for k, x in enumerate(copy)]) for copy in terms.T)
        chain = self._lengths.chain
        if self._system.types == 1:
            return value
        doubt = abs(value - again)
        doubt += chain.empty.sum() * self._weights.max() * amplified_rounding(np.abs(1 - chain.roots[1:]), n)
        if doubt <= 1e-11 * value:
            return value
        # Rounding is amplified in the series, by light traffic or by types that rarely change, but not in the table.
        beyond = chain.arrivals.lumped * powers(len(chain.steps), n + 1)[-1] / (1 - self._system.load)
        if not (beyond > doubt / 100 or self._system.count.has_power_tail) and self._lengths.levels.decay is not None:
            return self._table._moment(n)
        if not doubt <= 1e-6 * value:
            raise AccuracyError(
                f"The types change too rarely for moment {n} to be found with service times like these."
            )
        return value

    def _pgf(self, z: Complexes) -> Complexes:
        self._system.require_probabilities()
        lengths, values = self._lengths, np.ones(len(z), complex)
        radius = np.abs(z)
        if (listed := radius <= 1).any() and lengths.levels.decay is None:
            listed &= radius ** len(lengths.levels.table) < 1e-16
        if listed.any():
            values[listed] = self._table._pgf(z[listed])
        if (rest := ~listed & (z != 1)).any():

            def formula(points: Complexes) -> Complexes:
                return 1 - (1 - points) * (lengths.functions_at(points) @ self._weights)

            values[rest] = around_removable(formula, z[rest], 1 - radius[rest], lengths.chain.roots, formula(z[rest]))
        return values

    def _mgf(self, t: Floats) -> Floats:
        z = np.exp(t)
        finite = np.array([point <= 1 or self._lengths.converges(point) for point in z.tolist()])
        self._system.require_batch_pgf(z[finite].max(initial=0.0))
        values = np.full(len(t), math.inf)
        values[finite] = self._pgf(z[finite] + 0j).real
        return values
