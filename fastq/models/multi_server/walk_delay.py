"""Delays from Lindley's walk: the wait of a batch, and then k services with chance a_k."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.distributions.given import GivenDuration, atoms_of, density_of
from fastq.distributions.tabulated import TabulatedCount
from fastq.errors import AccuracyError
from fastq.laws.cuts import Cut, refuse_too_rare
from fastq.laws.lattices import compounded
from fastq.laws.transforms import accurate_sf
from fastq.models.multi_server.long_service import LongService
from fastq.models.multi_server.walk import CELLS, RICHARDSON, Lattice, Walk, above
from fastq.numerics.panels import Panels
from fastq.numerics.quadrature import gauss_panels, unit_rule
from fastq.numerics.sequences import TailedSequence
from fastq.numerics.series import Series, polynomial
from fastq_kernels.arrays import Complexes, Floats

WANTED, _POOR, WORST_ERROR = 1e-8, 1e-3, 1e-2
_WANTED_MOMENT, _WORST_MOMENT = 1e-10, 1e-4
"""Relative."""
_SAFETY = 4
"""Where a density is singular or very steep at 0, the tables close in on the truth only slowly."""
_NOTHING = 1e-9
"""In units of the mean service: a moment may always be off by so much."""
_WORST_FAR_TAIL = 0.01
"""Relative."""
_PAST_ROUNDING = 1 + 1e-12


@cache
def from_cell_means() -> Floats:
    """The means over a panel's cells, times this matrix, are the Legendre series of the polynomial that has them."""
    integrals = legendre.legval(np.linspace(-1, 1, CELLS + 1), legendre.legint(np.eye(CELLS)))
    return np.asarray(np.linalg.inv(np.diff(integrals) * (CELLS / 2)), np.float64)


@cache
def _at_nodes(derivative: int) -> Floats:
    """From a Legendre series on a panel of width 1 to the values of a derivative at the Gauss nodes."""
    return np.asarray(
        legendre.legval(2 * unit_rule(CELLS)[0] - 1, legendre.legder(np.eye(CELLS), derivative, 2)), float
    )


class Table(NamedTuple):
    """An sf: `start` before the panels, and past them `beyond` times an exponential of this `rate`."""

    start: float
    panels: Panels
    beyond: float
    rate: float

    def sf(self, x: Floats) -> Floats:
        edges, x = self.panels.edges, x * _PAST_ROUNDING
        return np.where(x < edges[0], self.start, np.where(x < edges[-1], self.panels(x), self._tail(x)))

    def pdf(self, x: Floats) -> Floats:
        panels = self.panels
        slopes = Panels(panels.edges, panels.series @ _at_nodes(1) / panels.widths[:, None])
        return np.where(x * _PAST_ROUNDING < panels.edges[-1], -slopes(x * _PAST_ROUNDING), self.rate * self._tail(x))

    def complement(self, s: complex) -> complex:
        """s times the sf's transform."""
        first, last = self.panels.edges[[0, -1]]
        with np.errstate(over="ignore", invalid="ignore"):
            tail = self.beyond and s * np.exp(math.log(self.beyond) - s * last) / (s + self.rate)
            return complex(-self.start * np.expm1(-s * first) + s * self.panels.transforms(s, 0.0).sum() + tail)

    def _tail(self, x: Floats) -> Floats:
        return self.beyond * np.exp(-self.rate * np.clip(x - self.panels.edges[-1], 0.0, 1e4 / self.rate))


class Tables(NamedTuple):
    best: Table
    earlier: Table
    places: Floats
    misses: Floats
    """The error from each place on, by the gap between the two."""


class WalkDelay(ContinuousDistribution):
    """`wait` is the law of the batch's wait, unless this is that law."""

    _is_summed = False

    def __init__(self, walk: Walk, services: Floats, wait: "WalkDelay | None") -> None:
        self._walk, self._services, self._wait = walk, services, wait or self
        self._service = walk.system.service
        self._low = int((services > 0).argmax()) * self._service.low

    @lazy
    def _alone(self) -> float:
        """The chance of no wait and one service. That is left out of the tables, since a sample's sf has many jumps."""
        return self._services[1] * (1 - float(self._wait._sf(np.zeros(1))[0])) if len(self._services) > 1 else 0.0

    def on_lattice(self, lattice: Lattice) -> TailedSequence:
        return lattice.wait * compounded(lattice.service, self._services)

    @lazy
    def _tables(self) -> Tables:
        tables = self._walk.refinements(lambda lattice: (lattice, self.on_lattice(lattice)), self._extrapolated)
        earlier, before = next(tables)[0], math.inf
        for best, costly in tables:
            edges = best.panels.edges
            x = np.column_stack([edges[:-1], (edges[:-1] + edges[1:]) / 2, edges[1:] - (edges[1] - edges[0]) * 1e-6])
            x = np.append(x, edges[-1] + np.array([0, 0.5, 1, 3]) / best.rate)
            x = x[x <= self._walk.service_top / 2]
            misses = np.maximum.accumulate(np.abs(best.sf(x) - earlier.sf(x))[::-1])[::-1]
            found, earlier = Tables(best, earlier, x, _SAFETY * misses), best
            if max(found.misses[0], before / 2**6) < WANTED + self._walk.error:  # two may agree by chance, not three
                break
            if (before := found.misses[0]) < _POOR and costly:
                break
        return found

    def _extrapolated(self, readings: list[tuple[Lattice, TailedSequence]]) -> Table:
        step = readings[0][0].step
        laws = [(i, law) for i, (_, law) in enumerate(readings)] + [(0, readings[0][0].service)] * bool(self._alone)
        first = max(min(law.start >> i for i, law in laws) // CELLS - 1, 0) * CELLS
        stop = (max(law.end >> i for i, law in laws) // CELLS + 2) * CELLS
        means, areas, rates = [], [], []
        for i, (lattice, law) in enumerate(readings):
            cells = above(law, first << i, (stop << i) + 1)
            areas.append(lattice.step * cells[-1] / -math.expm1(-law.decay))
            rates.append(min(law.decay, 1e3) / lattice.step)
            if self._alone:
                cells -= self._alone * above(lattice.service, first << i, (stop << i) + 1)
            means.append(cells[:-1].reshape(-1, 2**i).mean(axis=1))
        values = (RICHARDSON @ means).reshape(-1, CELLS) @ (from_cell_means() @ _at_nodes(0))
        rate, area = float(RICHARDSON @ rates), max(float(RICHARDSON @ areas), 0.0)
        if not 0.5 < rate / rates[-1] < 2:  # the tail is too faint to have settled
            rate, area = rates[-1], areas[-1]
        return Table(
            1 - self._alone, Panels(np.arange(first, stop + 1, CELLS, dtype=float) * step, values), area * rate, rate
        )

    @lazy
    def _long_service(self) -> LongService | None:
        if self._wait is not self:
            return self._wait._long_service
        return LongService(self._walk, self._cut_rule, self._cut_moment) if self._walk.cut_share else None

    def _cut_rule(self) -> tuple[Floats, Floats, float, float, float]:
        table = self._tables.best
        edges = table.panels.edges
        x, weights = gauss_panels(edges[:-1], edges[1:], CELLS)
        return x.ravel(), (weights * table.panels.values).ravel(), edges[-1], table.beyond, table.rate

    def _near_and_far(self, x: Floats, density: bool) -> Floats:
        table = self._tables.best
        if self.error > WORST_ERROR:
            raise AccuracyError(f"This law is only good to {self.error:.1e} on any lattice that fits. Use simulate().")
        values = table.pdf(x) if density else table.sf(x)
        if self._alone:
            own = density_of(self._service, x) if density else accurate_sf(self._service, x * _PAST_ROUNDING)
            values += self._alone * own
        if self._long_service and (far := x > self._walk.service_top / 2).any():
            values[far] = self._long_service.far_tail(tuple(self._services), x[far], density)
        return values

    def _sf(self, x: Floats) -> Floats:
        return self._near_and_far(x, False)

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _pdf(self, x: Floats) -> Floats:
        values, tables = self._near_and_far(x, True), self._tables
        doubts = np.abs(tables.best.pdf(x) - tables.earlier.pdf(x)) * (x <= self._walk.service_top / 2)
        if (rough := doubts > 0.05 * np.maximum(values, 1 / (x + self._service.mean))).any():
            raise AccuracyError(f"The density is too rough to be found at t = {x[rough][0]:g}. Use cdf.")
        return values

    def _estimate_error(self) -> float:
        cut = self._long_service.error if self._long_service else 0.0
        return float(self._tables.misses[0]) + self._walk.error + cut

    def error_at_zero(self) -> float:
        tables, zero = self._tables, np.zeros(1)
        return (
            _SAFETY * float(np.abs(tables.best.sf(zero) - tables.earlier.sf(zero))[0]) + self.error - tables.misses[0]
        )

    @lazy
    def _trusted_tail(self) -> float:
        """The error is mostly in the first panels, so far quantiles are better than it says."""
        tables, long = self._tables, self._long_service
        errors = 50 * (tables.misses + self._walk.error + (long.error if long and long.doubt > _WORST_FAR_TAIL else 0))
        unsafe = self._near_and_far(tables.places, False) < errors
        return float(min(errors[unsafe].max(initial=errors[-1]), 0.05))

    def _least_tail(self) -> float:
        return self._trusted_tail

    def _rough_mean(self) -> float:
        lattice = self._walk.lattice(0)
        own = self._service.mean * float(self._services @ np.arange(len(self._services)))
        return lattice.step * lattice.wait.first_moment + own

    def _atoms(self, limit: float) -> Floats:
        return self._jumps[self._jumps <= limit]

    @lazy
    def _jumps(self) -> Floats:
        own, panels = atoms_of(self._service)[0], self._tables.best.panels
        ends = np.append(self._tables.best.start, panels.series.sum(axis=1)[:-1])
        falls = ends - panels.series @ (-1.0) ** np.arange(CELLS)
        listed = (falls > 10 * self.error) & ((panels.edges[:-1] == 0) | (len(own) > 0))
        return np.union1d(panels.edges[:-1][listed], own[: len(own) * (self._alone > 0)])

    @remembered
    def _cut_moment(self, n: int) -> float:
        """Of the batch's wait, with the services as the lattices have them."""

        def read(lattice: Lattice) -> float:
            law = lattice.wait
            return TabulatedCount(law.head, decay=law.decay)._moment(n) * lattice.step**n

        moments = self._walk.refinements(read, lambda values: float(RICHARDSON @ values))
        earlier, floor = next(moments)[0], _NOTHING * self._service.mean**n
        for best, costly in moments:
            wanted = _WORST_MOMENT / 10 if costly else _WANTED_MOMENT + self._walk.error
            if (miss := abs(best - earlier)) <= wanted * best + floor / 1e4:
                break
            earlier = best
        if not miss <= _WORST_MOMENT * best + floor:
            raise AccuracyError(f"Moment {n} of the wait is only good to {miss / abs(best):.1e} of it. Use simulate().")
        return max(best, 0.0)

    def _moment(self, n: int) -> float:
        service, long = self._service, self._long_service
        if service.has_power_tail and service.moment(n + 1) == math.inf:
            return math.inf
        if not long and service.high == math.inf:
            Cut(service, largest=self._walk.service.end).require_moment(n)
        own = polynomial(self._services, Series.of_moments(service.moment, n))
        cut = (Series.of_moments(self._wait._cut_moment, n) * own).moment(n)
        value = (long.series(n) * own).moment(n) if long else cut
        if long and long.doubt * abs(value - cut) > _WORST_MOMENT * value + _NOTHING * service.mean**n:
            raise AccuracyError("The gaps and the services both have too long a tail for this moment. Use simulate().")
        return value

    def _lst(self, s: Complexes) -> Complexes:
        return self._lst_by(self._wait._tables.best, s)

    def _lst_by(self, table: Table, s: Complexes) -> Complexes:
        lost = np.array([table.complement(point) if point else 0j for point in s.tolist()])
        if self._long_service:
            lost = np.array(
                [self._long_service.complement(s[i : i + 1], lost[i])[0] if s[i] else 0j for i in range(len(s))]
            )
        return (1 - lost) * polynomial(self._services, GivenDuration(self._service)._lst(s))

    def _mgf(self, t: Floats) -> Floats:
        tables, values = self._wait._tables, np.full(len(t), math.inf)
        own = GivenDuration(self._service)._mgf(t)
        finite = (own < math.inf) & ((t < tables.best.rate) | (tables.best.beyond == 0))
        values[finite], again = (
            self._lst_by(table, -t[finite].astype(complex)).real for table in (tables.best, tables.earlier)
        )
        end = self._walk.cut_mean
        missed = np.exp(t * end) * float(self._service.sf(np.array([min(end, self._walk.service_top)]))[0]) > 1e-8
        doubtful = ~(np.abs(values[finite] - again) <= max(1e-6, self.error) * values[finite])
        if (doubtful | missed[finite])[t[finite] > 0].any():
            refuse_too_rare("This transform")
        return values
