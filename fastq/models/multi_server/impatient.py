"""Single arrivals, exponential service and any patience, after Baccelli and Hebuterne (1981).

With Gc the sf of the patience and H its integral, the wait that a patient task would have has, for x > 0, the density

    v(x) = lam p(c - 1) exp(lam H(x) - c mu x),    and    p(c + j) = integral of v(x) Poisson(j; lam H(x)) dx.

A task waits for the lesser of that and its patience. Below c, p is as in Erlang's loss system.
"""

import math

import numpy as np

from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.distributions.atomic import point_mass
from fastq.distributions.given import atoms_of, density_of
from fastq.distributions.integrated import IntegratedDistribution, PanelDistribution
from fastq.laws import DurationLaw
from fastq.laws.quadrature import panel_edges
from fastq.laws.transforms import accurate_sf, mixed_poisson_pmf
from fastq.models.multi_server.delay import Sojourn, require_fate
from fastq.models.multi_server.exponential import balanced_levels
from fastq.models.multi_server.length import Solution, no_wait
from fastq.models.multi_server.system import System
from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import MOST_TERMS, require_terms
from fastq.numerics.panels import Panels, doublings, following, nodes_of
from fastq.numerics.quadrature import subdivided
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Floats


class Impatient(Solution):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        assert system.patience is not None
        self.patience: DurationLaw = system.patience
        self._rate, self.capacity = system.arrivals.task_rate, system.servers / system.service.mean
        self._free = balanced_levels(np.array([0.0, system.offered]), system.servers, system.servers - 1, False, 0.0)
        edges = following(self._exponent, self._leaves.edges)
        x = nodes_of(edges)[0]
        logs = self._exponent(x)
        last = self._free.between(system.servers - 1, system.servers)[0] / self._free.mass
        log_odds = logs.max() + (math.log(self._rate) + math.log(last) if last else -math.inf)
        values = np.exp(logs - logs.max() + min(log_odds, 0.0))
        total = math.exp(-max(log_odds, 0.0)) + Panels(edges, values).total
        self.at_once = math.exp(-max(log_odds, 0.0)) / total
        self.offered_wait = Panels(edges, values / total)
        """v."""
        self.served = Panels(edges, values / total * accurate_sf(self.patience, x))
        self.abandoned = Panels(edges, values / total * self.patience.cdf(x))
        slopes = abs(system.idle) / system.service.mean + self._rate * self.patience.cdf(x[:, -1])
        size = float(self.offered_wait.areas @ (slopes * edges[1:]))  # of the exponent's terms, which are rounded
        self.wait_error = 8 * EPSILON * (8 + size + math.sqrt(system.servers)) + float(self.served.misses.sum())

    @lazy
    def _leaves(self) -> Panels:
        """The cdf of the patience, as far as v reaches."""
        law, step = self.patience, 1 / (self._rate + self.capacity)
        ladder = doublings(step, 1e150)
        slopes = self.system.idle / self.system.service.mean + self._rate * law.cdf(ladder)
        falling = slopes[:-1] * ladder[:-1] > 750  # the exponent is concave, so it falls by that much in one doubling
        require_terms(0 if falling.any() else math.inf, "This wait", "Give a patience with a shorter tail.")
        end = ladder[falling.argmax() + 1]
        own = panel_edges(law, cut=end, tails=0.01 ** np.arange(9, 40))
        own = own[(own == 0) | (own > 1e-22 * min(step, law.mean))]
        return Panels.fitted(law.cdf, np.union1d(own, ladder[ladder <= end]), 1e-20 / (self._rate * end))

    def _exponent(self, x: Floats) -> Floats:
        return -self.system.idle / self.system.service.mean * x - self._rate * self._leaves.below(x)

    def _solve(self) -> TailedSequence:
        free, density = self._free * (self.at_once / self._free.mass), self.offered_wait
        if not density.total:
            return free
        stays = Panels.of(lambda x: self._rate * accurate_sf(self.patience, x), self._leaves.edges)
        kept = np.flatnonzero(density.areas >= 1e-45 * density.total)
        edges = density.edges[kept[0] : kept[-1] + 2]
        require_terms(stays.below(edges)[-1], "The number in this system", "Give a shorter patience.")
        slopes = self._rate * accurate_sf(self.patience, edges[:-1])
        longest = (3 + 3 * np.sqrt(np.abs(stays.below(edges[:-1])))) / np.maximum(slopes, 1e-200)
        left, right = subdivided(edges[:-1], edges[1:], longest, "This queue")
        x, weights = nodes_of(np.append(left, right[-1]))
        queue = mixed_poisson_pmf(stays.below(x).ravel().clip(0), (weights * density(x)).ravel(), MOST_TERMS)
        return free + TailedSequence(self.system.servers, queue)

    @property
    def waiting(self) -> float:  # type: ignore[override]
        return self.offered_wait.total

    @property
    def abandonment(self) -> float:
        return self.abandoned.total

    @property
    def throughput(self) -> float:
        return self._rate * (self.at_once + self.served.total)

    @remembered
    def delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution:
        law = self.patience
        if fate == "abandoned":
            require_fate(self.abandonment, fate)
        if not (law.high and self.waiting):
            return no_wait(self.system, with_service)
        if fate != "served":
            return point_mass(law.low) if fate == "abandoned" and law.low == law.high else _CutShort(self, fate)
        share = self.at_once + self.served.total
        density = Panels(self.served.edges, self.served.values / share)
        wait = PanelDistribution(density, self.at_once / share, high=law.high, error=self.wait_error)
        return Sojourn(wait, self.system.service) if with_service else wait


class _CutShort(IntegratedDistribution):
    """The wait of an admitted task, or of one that abandons: with V the tail of v, the latter has density g V."""

    def __init__(self, solution: Impatient, fate: str) -> None:
        self._solution, self._law, self._admitted = solution, solution.patience, fate == "admitted"
        self._total = 1.0 if self._admitted else solution.abandonment
        self._low, self._high = 0.0 if self._admitted else self._law.low, self._law.high
        edges = solution.offered_wait.edges
        self._edges = np.union1d(solution._leaves.edges[solution._leaves.edges < edges[0]], edges)
        self._error = 2 * solution.wait_error + float(solution.abandoned.misses.sum()) / self._total

    def _cdf(self, x: Floats) -> Floats:
        solution = self._solution
        ended = solution.at_once + solution.offered_wait.below(x) if self._admitted else solution.abandoned.below(x)
        return (ended + self._law.cdf(x) * solution.offered_wait.above(x)) / self._total

    def _sf(self, x: Floats) -> Floats:
        solution, stays = self._solution, accurate_sf(self._law, x)
        later = solution.offered_wait.above(x)
        if self._admitted:
            return stays * later
        early, late = solution.abandoned.above(x) - self._law.cdf(x) * later, stays * later - solution.served.above(x)
        return np.where(stays > 0.5, early, late) / self._total

    def _pdf(self, x: Floats) -> Floats:
        leaving = density_of(self._law, x) * self._solution.offered_wait.above(x)
        return (leaving + self._admitted * self._solution.served(x)) / self._total

    def _atoms(self, limit: float) -> Floats:
        places = np.union1d(np.zeros(int(self._admitted)), atoms_of(self._law)[0])
        return places[places <= limit]
