"""Lindley's (1952) recursion for the wait of a batch, W' = max(W + work - gap, 0), on ever finer lattices.

With c servers and a constant service, every c-th task joins the same server, so the gap is the sum of c. Each lattice
is solved by its Wiener-Hopf factors, at a cost that is free of the load. Its means over cells have errors in h^2, h^4
and so on, so three lattices give an answer by Richardson's rule, and a fourth gives that answer's error.

A long tail would spread the cells. So the services past some time move to their mean, which `long_service` then
undoes; and the gaps past some time move to the point that keeps E[exp(-u gap)], u being the wait's rate of decay.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np

from fastq._late import optimize
from fastq._value import lazy, remembered
from fastq.errors import AccuracyError
from fastq.laws.durations import AtomDuration
from fastq.laws.lattices import (
    NEGLIGIBLE,
    Rounding,
    added,
    common_step,
    compounded,
    shared,
    sum_reach,
    summed,
    with_mean,
)
from fastq.laws.renewal import RenewalStream
from fastq.models.multi_server.system import System
from fastq.numerics.arrays import tails
from fastq.numerics.panels import doublings
from fastq.numerics.sequences import TailedSequence
from fastq.numerics.wiener_hopf import visits
from fastq_kernels.arrays import Floats

R = TypeVar("R")
T = TypeVar("T")

CELLS = 8
"""In a panel of a result. Kinks fall between panels if so many steps divide the laws' atoms."""
RICHARDSON = np.array([1, -20, 64]) / 45

_MOST_CELLS = 2**16
_MOST_EXACT_CELLS = 2**18
_FEW_CELLS = 2**9
_STRETCH = 4
"""So many times the cells are worth a step that divides the atoms, or a better answer than a poor one."""
_FEWEST_LEVELS = 4
_TILT = 0.2
_SERVICE_TAIL, _GAP_TAIL = 1e-6, 1e-7
_LONG_GAPS = 1e-4
"""So few of the gaps should reach half of the way to where a service is cut."""
_FEWEST_MEANS, _MOST_MEANS = 64, 512
"""Where a long service is cut."""
_UNSEEN, _BEARABLE = 1e-10, 1e-5
"""Errors from cutting the gaps: one that is always sought, and one that is worth coarser cells."""


class Lattice(NamedTuple):
    step: float
    service: TailedSequence
    gap: TailedSequence
    """Of one gap."""
    steps: TailedSequence
    wait: TailedSequence
    error: float
    """From rounding, and on the first lattice from cutting the gaps."""


class Walk:
    def __init__(self, system: System, stream: RenewalStream) -> None:
        self.system, self.servers, self.batch = system, system.servers, stream.batch.table(NEGLIGIBLE)
        self.service, self.gap = Rounding(system.service), Rounding(stream.gap)
        self.spare = stream.gap.mean * system.idle
        """The mean fall of the walk in a step."""
        self.service_top = self.gap_top = math.inf
        """Where the laws are cut."""
        self.is_exact = self._lay_on_atoms()
        if not self.is_exact:
            self._choose_step()

    @remembered
    def lattice(self, level: int) -> Lattice:
        return self._solve(self.step / 2**level)

    def refinements(self, read: Callable[[Lattice], R], combine: Callable[[list[R]], T]) -> Iterator[tuple[T, bool]]:
        """Ever better answers, each from what is `read` off three lattices, and whether the next would be costly."""
        readings = [read(self.lattice(level)) for level in range(2)]
        for level in range(2, self._most_levels):
            readings = [*readings[-2:], read(self.lattice(level))]
            yield combine(readings), level + 1 >= self._levels

    @lazy
    def error(self) -> float:
        """What no comparison of lattices shows."""
        return self.lattice(0).error + 2e-12 + 1e-13 * self.servers / self.system.idle

    @property
    def cut_share(self) -> float:
        """Of the services that are moved."""
        return float(self.service.law.sf(np.array([self.service_top]))[0]) if self.service_top < math.inf else 0.0

    @property
    def cut_mean(self) -> float:
        """Where they are moved to."""
        if not self.cut_share:
            return self.service.end
        rest = self.service.law.mean - self.service.moment_below(self.service_top, 1)
        return self.service_top + max(rest, 0.0) / self.cut_share

    def _lay_on_atoms(self) -> bool:
        laws = [self.gap.law, self.service.law]
        if not all(isinstance(part, AtomDuration) for law in laws for _, part in law.parts):
            return False
        least = max(self._span(), self.service.end, self.gap.end) / _MOST_EXACT_CELLS
        self.step = common_step(laws, least, _MOST_EXACT_CELLS)
        return self.step > 0

    def _choose_step(self) -> None:
        service, gap = self.service.law, self.gap.law
        spread = math.sqrt(gap.var + service.var) or math.inf
        wanted = min(service.mean, gap.mean, spread) / 4
        past_the_gaps = min(2 * self.gap.place_of(_LONG_GAPS), self.service.place_of(_UNSEEN))
        top = max(self.service.place_of(_SERVICE_TAIL), _FEWEST_MEANS * service.mean, past_the_gaps)
        top = min(top, _MOST_MEANS * service.mean)
        top = max(top, *(part.high for _, part in service.parts if part.high < math.inf), 0.0)
        if self.service.end > max(2 * top, _MOST_CELLS / 16 * wanted):
            self.service_top = top
        latest = max(self.gap.place_of(_GAP_TAIL), _FEWEST_MEANS * gap.mean)
        self.gap_top, lump = min(self._work_end(), latest), 0.0
        while True:
            self.gap_top = self.gap_top if max(2 * self.gap_top, _FEW_CELLS * wanted) < self.gap.end else math.inf
            least = (self._span() + lump) * 2 ** (_FEWEST_LEVELS - 1) / _MOST_CELLS
            self._settle_step(max(wanted, least), least / _STRETCH)
            if self.step / 2 ** (_FEWEST_LEVELS - 1) > service.mean / 4:
                raise AccuracyError(
                    "The gaps, the services or the batches are too widely spread for an exact answer. Use simulate()."
                )
            self.__dict__.pop("_remembered", None)
            first = self.lattice(0)
            cells = len(first.steps.head)
            if cells * 2 ** (_FEWEST_LEVELS - 2) > _MOST_CELLS * (_STRETCH if self.step < least else 1):
                lump = max(2 * lump, cells * self.step)
            elif self.gap_top >= latest or first.error < (_UNSEEN if 4 * least < wanted else _BEARABLE):
                break
            else:
                self.gap_top = min(2.5 * self.gap_top, latest)
        self._levels = max(_FEWEST_LEVELS, min(int(math.log2(2 * _MOST_CELLS / cells)), 12))
        self._most_levels = max(self._levels, min(int(math.log2(2 * _STRETCH * _MOST_CELLS / cells)), 14))

    def _settle_step(self, wanted: float, least: float) -> None:
        """A panel should divide the atoms and the ends of both laws, or else of one. The cuts fall on points."""
        service, gap = self.service.law, self.gap.law
        units = (common_step(laws, CELLS * least) for laws in ([gap, service], [service], [gap]))
        unit = next(filter(None, units), 0.0)
        self.step = unit / (CELLS * math.ceil(unit / (CELLS * wanted))) if unit else wanted
        self.service_top, self.gap_top = (
            top if top == math.inf else self.step * math.ceil(top / self.step)
            for top in (self.service_top, self.gap_top)
        )

    def _work_end(self) -> float:
        law, largest = self.service.law, self.cut_mean
        std = math.sqrt(min(law.var, law.mean * largest))
        return sum_reach(law.mean, std, largest, len(self.batch) - 1)

    def _span(self) -> float:
        """Of the walk's steps, roughly."""
        gap, servers, longest = self.gap.law, self.servers, min(self.gap.end, self.gap_top)
        gaps = sum_reach(gap.mean, math.sqrt(min(gap.var, gap.mean * longest)), longest, servers)
        gaps = min(gaps - servers * self.gap.begin, 2 * max(gaps - servers * gap.mean, 0.0) + longest)
        return gaps + self._work_end() - int((self.batch > 0).argmax()) * self.service.begin

    def _solve(self, step: float) -> Lattice:
        service = self._rounded_service(step)
        work = compounded(service, self.batch)
        gap = self.gap.rounded(step, self.gap_top)
        if not self.is_exact:
            work = with_mean(work, self.system.offered * self.gap.law.mean / step)
            gap = with_mean(gap, self._gap_below / step)
        share = float(self.gap.law.sf(np.array([self.gap_top]))[0]) if self.gap_top < math.inf else 0.0
        if share:
            gap = self._with_lump(gap, share, work, step)
        gaps = summed(gap, self.servers)
        steps = added(work, TailedSequence(1 - gaps.end, gaps.head[::-1].copy()))
        if not self.is_exact:
            steps = with_mean(
                steps, work.first_moment - self.servers * gap.first_moment if share else -self.spare / step
            )
        wait, noise, _ = visits(steps, _TILT, steps.end)
        wait *= 1 / wait.mass
        if share and wait.has_tail and step == self.step:
            misses = _off_its_tail(wait * work, round(self.gap_top / step))
            noise += 2 * self.servers * share * (misses.max(initial=0.0) + misses.sum() * step / self.spare)
        return Lattice(step, service, gap, steps, wait, noise)

    @property
    def _gap_below(self) -> float:
        return self.gap.moment_below(self.gap_top, 1) if self.gap_top < math.inf else self.gap.law.mean

    def _rounded_service(self, step: float) -> TailedSequence:
        law = self.service.rounded(step, self.service_top)
        if share := self.cut_share:
            distance = (self.cut_mean - self.service_top) / step
            law = _moved(law, round(self.service_top / step), share, distance)
        return law if self.is_exact else with_mean(law, self.service.law.mean / step)

    def _with_lump(self, gap: TailedSequence, share: float, work: TailedSequence, step: float) -> TailedSequence:
        """`gap` has the `share` that was cut at its top."""
        top, longest = self.gap_top, self.gap.edges[-1]
        x, weights = self.gap.sf_rule(top, longest, top + doublings(step / 32, longest))
        x, point = (x - top) / step, round(top / step)
        sizes, gaps = np.arange(work.start, work.end), np.arange(gap.start, gap.end)

        def lost(decay: float) -> float:
            """1 - E[exp(-decay (gap - top)) | gap > top]."""
            return min(decay / step * float(weights @ np.exp(-decay * x)) / share, 1 - 2**-53)

        @cache
        def growth(log: float) -> float:
            decay = math.exp(log)
            beyond = share * math.exp(-decay * point) * lost(decay)
            if decay * max(work.end, gap.end) < 1:
                up, down = float(work.head @ np.expm1(decay * sizes)), float(gap.head @ np.expm1(-decay * gaps))
                return (math.log1p(up) + self.servers * math.log1p(down - beyond)) / decay
            kept = max(float(gap.head @ np.exp(-decay * gaps)) - beyond, 1e-300)
            grown = max(float(work.head @ np.exp(decay * (sizes - work.end))), 1e-300)
            return work.end + (math.log(grown) + self.servers * math.log(kept)) / decay

        near = math.log(min(self.lattice(0).wait.decay, 20.0) * step / self.step) if step < self.step else 0.0
        low, high = (near - 0.1, near + 0.1) if near and growth(near - 0.1) < 0 < growth(near + 0.1) else (-60.0, 3.0)
        if growth(low) >= 0:
            raise AccuracyError("The gaps have too long a tail for an exact answer at this load. Use simulate().")
        decay = math.exp(high if growth(high) < 0 else optimize.brentq(growth, low, high, xtol=1e-10))
        whole, part = divmod(-math.log1p(-lost(decay)) / decay, 1)
        return _moved(gap, point, share, whole + math.expm1(-decay * part) / math.expm1(-decay))


def _moved(law: TailedSequence, point: int, mass: float, distance: float) -> TailedSequence:
    """With so much of the mass at a point moved on, and shared between two points there."""
    head = law.between(law.start, max(law.end, point + int(distance) + 2))
    head[point - law.start] = max(head[point - law.start] - mass, 0.0)
    head[point - law.start :] += shared(np.array([distance]), np.array([mass]), len(head) + law.start - point)
    return TailedSequence(law.start, head)


def _off_its_tail(law: TailedSequence, first: int) -> Floats:
    """How far the sf is, from a point on, from the geometric one in which it ends."""
    if first >= law.end:
        return np.zeros(0)
    logs = math.log(law.tail_mass or 1e-300) + law.decay * np.arange(law.end - first)[::-1]
    return np.abs(tails(law.between(first, law.end)) + law.tail_mass - np.exp(np.minimum(logs, 0.0)))


def above(law: TailedSequence, first: int, stop: int) -> Floats:
    """P(X > k), for a range of k that reaches past the table."""
    rest = law.tail_mass * math.exp(-law.decay * (stop - law.end)) if law.has_tail else 0.0
    return tails(law.between(first, stop)) + rest
