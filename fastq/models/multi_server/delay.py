"""Waits that are sums of exponential stages, and sojourns as a wait plus an independent service.

A task with j waiting ahead of it leaves that place at rate nu(j) = R + (j + 1) theta, where R is the rate of all the
servers and theta that of its own patience. It is served with chance R / nu(j). With q(j) the share of such tasks, and
b(i; R) the chance that i stages of rates R, R + theta, ... are done by t,

    P(W > t, admitted)  = exp(-theta t) sum over i of b(i; R) sum over j >= i of q(j),
    P(W > t, served)    = sum over i of b(i; nu(0)) sum over j >= i of q(j) R / nu(j),
    P(W > t, abandoned) = exp(-theta t) sum over i of b(i; R) sum over l >= i, j >= l of q(j) theta / nu(j).
"""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from fastq._late import special
from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.distributions.expectation import log_far_out
from fastq.distributions.given import GivenDuration, density_of
from fastq.distributions.integrated import PanelDistribution
from fastq.errors import AccuracyError
from fastq.laws import DurationLaw
from fastq.laws.cuts import Cut
from fastq.laws.durations import GammaDuration
from fastq.numerics.arrays import EPSILON, tail_sums
from fastq.numerics.budget import in_slices
from fastq.numerics.moments import raw_of_sum
from fastq.numerics.panels import ORDER, Panels, doublings
from fastq.numerics.quadrature import gauss_panels
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.solvers.stages import mix_stages, pass_stages

RAREST_FATE = 1e-250
_PAST_PANELS = 1e-30
"""The panels of a wait and of a service end near tails of 1e-45, so smaller values of a sojourn lose digits."""


def require_fate(share: float, fate: str) -> None:
    if not share > RAREST_FATE:
        raise AccuracyError(
            f"Under {RAREST_FATE:g} of the tasks are {fate} here, too few to find the law of their wait."
        )


class StageWait(ContinuousDistribution):
    """`at_once` tasks find a free server, in the scale of `queued`, which is q. Only without theta has that a tail."""

    def __init__(
        self, at_once: float, queued: TailedSequence, rate: float, theta: float, fate: str, error: float
    ) -> None:
        self._rate, self._theta, self._fate = rate, theta, fate
        stages = np.arange(1, queued.end + 1)
        weights, self._leaving = queued.between(0, queued.end), rate + theta * stages
        self._chances = (
            np.ones(len(stages))
            if fate == "admitted"
            else (rate if fate == "served" else theta * stages) / self._leaving
        )
        at_once *= fate != "abandoned"
        total = at_once + float(weights @ self._chances) + queued.tail_mass
        require_fate(total / (at_once + queued.mass or 1.0) * (queued.mass > RAREST_FATE or at_once > 0), fate)
        self._atom, self._weights, self._tail = at_once / total, weights / total, queued.tail_mass / total
        self._decay, self._slowest = queued.decay, rate * -math.expm1(-queued.decay) + theta
        self._error = 2 * error + 8 * EPSILON * (4 + math.sqrt(queued.end)) * (1 - self._atom)

    def _mixed(self, row: Floats, rate: float, t: Floats) -> Floats:
        out = np.empty(len(t))
        in_slices(mix_stages, len(t), 200 * math.sqrt(len(row)), row, row.max(), rate, self._theta, np.array(t), out)
        return out

    @lazy
    def _rows(self) -> dict[str, Floats]:
        shares = self._weights / self._leaving
        rows = {"admitted": self._weights, "served": shares * self._rate, "abandoned": tail_sums(shares * self._theta)}
        return {fate: tail_sums(rows[fate]) + self._tail for fate in (self._fate, "admitted")}

    def _past_the_table(self, t: Floats) -> Floats:
        """The chance of being in one of the geometric tail's stages."""
        if not self._tail:
            return np.zeros(len(t))
        length, t = len(self._weights), np.minimum(t, 1e300 / self._rate)
        with np.errstate(divide="ignore"):
            logs = np.log(special.gammainc(length, self._rate * math.exp(-self._decay) * t))
        return np.exp(logs + math.log(self._tail) + self._decay * length - self._slowest * t)

    def _above(self, t: Floats, fate: str) -> Floats:
        if fate == "served":
            return self._mixed(self._rows[fate], self._rate + self._theta, t) + self._past_the_table(t)
        return np.exp(-self._theta * np.minimum(t, 1e3 / self._theta)) * self._mixed(self._rows[fate], self._rate, t)

    def _sf(self, x: Floats) -> Floats:
        return self._above(x, self._fate)

    def _cdf(self, x: Floats) -> Floats:
        return np.where(x > 0, np.maximum(1 - self._sf(x), self._atom), self._atom)

    def _pdf(self, x: Floats) -> Floats:
        values = self._slowest * self._past_the_table(x)
        if self._fate != "abandoned":
            values += self._rate * self._mixed(self._weights, self._rate + self._theta, x)
        return values if self._fate == "served" else values + self._theta * self._above(x, "admitted")

    def _atoms(self, limit: float) -> Floats:
        return np.zeros(int(self._atom > 0))

    @remembered
    def _known_moment(self, n: int) -> float:
        """m_r(j) = (r m_(r-1)(j) + (nu(j) - theta) m_r(j - 1)) / nu(j), from m_0(j) = P(fate | j)."""
        moments = np.array(self._chances, np.complex128)
        for order in range(1, n + 1):
            moments *= order
            pass_stages(moments, self._rate, self._theta, 0j)
        moment = float(self._weights @ moments.real)
        if self._tail:
            parts = (GammaDuration(len(moments), len(moments) / self._rate), GammaDuration(1, 1 / self._slowest))
            moment += self._tail * raw_of_sum(*([part.moment(k) for k in range(n + 1)] for part in parts))[n]
        return moment

    def _moment(self, n: int) -> float:
        return self._known_moment(n)

    def _lst(self, s: Complexes) -> Complexes:
        values = np.full(len(s), self._atom + 0j)
        for i, point in enumerate(s.tolist()):
            exits = np.full(len(self._weights), self._theta * (self._fate != "served") + 0j)
            exits[0] += self._rate * (self._fate != "abandoned")
            pass_stages(exits, self._rate, self._theta, point)
            with np.errstate(invalid="ignore"):  # an overflow comes out as NaN, which is refused
                terms = (self._weights * exits)[self._weights > 0]
            values[i] += terms.sum() + (self._tail and self._tail * exits[-1] * self._slowest / (self._slowest + point))
        return values

    def _abscissa(self) -> float:
        return self._slowest

    @lazy
    def _density(self) -> Panels:
        """The first panels are each a few standard deviations of a sum of stages wide."""
        stages = np.arange(0, math.sqrt(len(self._weights)) + 14, 2) ** 2 / self._rate
        edges = np.log1p(self._theta * stages) / self._theta if self._theta else stages
        return Panels.fitted(self._pdf, np.append(edges, edges[-1] + doublings(edges[1], 120 / self._slowest)))


class Sojourn(ContinuousDistribution):
    """P(W + S > t) = P(W > t) + P(W = 0) P(S > t) + the integral of W's density at x times P(S > t - x).

    The service S is a mixture of gamma laws of whole shapes. The wait's density must be in its true scale.
    """

    _is_summed = False  # the moments and the transform go through the wait's, which does the checking

    def __init__(self, wait: StageWait | PanelDistribution, service: DurationLaw) -> None:
        self._wait, self._law, self._service = wait, service, GivenDuration(service)

    def _cut_at(self, faintest: float, cuts: tuple[Cut, ...] = ()) -> Self:
        self._wait._cut_at(faintest)
        return super()._cut_at(faintest, cuts)

    @lazy
    def _atom(self) -> float:
        return float(self._wait.cdf(0.0))

    @lazy
    def _service_edges(self) -> Floats:
        parts = [part for _, part in self._law.parts if isinstance(part, GammaDuration)]
        edges = [np.linspace(0, part.isf(np.array([1e-45]))[0], 16 + int(math.sqrt(part.shape))) for part in parts]
        return np.unique(np.concatenate(edges))

    def _convolved(self, function: Callable[[Floats], Floats], times: Floats) -> Floats:
        density, values = self._wait._density, self._atom * function(times)
        at_once = max(2**14 // (len(density.edges) + len(self._service_edges)), 1)
        for first in range(0, len(times), at_once):
            t = times[first : first + at_once, None]
            edges = np.hstack([np.tile(density.edges, (len(t), 1)), t - self._service_edges])
            edges = np.sort(np.clip(edges, density.edges[0], np.minimum(t, density.edges[-1])))
            owners, panels = np.nonzero(np.diff(edges))
            x, weights = gauss_panels(edges[owners, panels], edges[owners, panels + 1], ORDER)
            areas = (weights * density(x) * function(np.maximum(t[owners] - x, 0.0))).sum(axis=1)
            values[first : first + at_once] += np.bincount(owners, areas, len(t))
        return values

    def _service_sf(self, x: Floats) -> Floats:
        law = self._law
        return np.exp(-x / law.mean) if isinstance(law, GammaDuration) and law.shape == 1 else law.sf(x)

    def _sf(self, x: Floats) -> Floats:
        values = self._wait.sf(x) + self._convolved(self._service_sf, x)
        if (far := values < _PAST_PANELS).any():
            values[far] = np.exp(self._log_sf(x[far]))
        return values

    def _log_sf(self, x: Floats) -> Floats:
        return np.logaddexp(_logarithm(self._wait, self._wait.sf, x), self._log_convolved(x, density=False))

    def _log_density(self, x: Floats) -> Floats:
        return self._log_convolved(x, density=True)

    def _log_convolved(self, times: Floats, density: bool) -> Floats:
        """`_convolved` in logarithms. Far out the mass lies at one end of the range, or is spread smoothly over it."""
        ends = 0.5 ** np.arange(7, 45)
        edges = np.concatenate([[0.0], ends[::-1], np.linspace(0, 1, 65)[1:-1], 1 - ends, [1.0]])
        shares, weights = (each.ravel() for each in gauss_panels(edges[:-1], edges[1:], ORDER))
        values = np.empty(len(times))
        for i, t in enumerate(np.minimum(times, 1e200 * self._law.mean)):
            waits = _logarithm(self._wait, self._wait.pdf, t * shares)
            own = _log_erlangs(self._law, t * np.append(1 - shares, 1.0), density)
            values[i] = special.logsumexp(np.append(waits, 0.0) + own, b=np.append(t * weights, self._atom))
        return values

    def _cdf(self, x: Floats) -> Floats:
        values = 1 - self._sf(x)
        values[values < 1e-3] = self._convolved(self._law.cdf, x[values < 1e-3])
        return values

    def _pdf(self, x: Floats) -> Floats:
        values = self._convolved(lambda y: density_of(self._law, y), x)
        if (far := (values * self._law.mean < _PAST_PANELS) & (x > self._law.mean)).any():
            values[far] = np.exp(self._log_density(x[far]))
        return values

    def _moment(self, n: int) -> float:
        return raw_of_sum(*([law.moment(k) for k in range(n + 1)] for law in (self._wait, self._law)))[n]

    def _var(self) -> float:
        return self._wait.var() + self._law.var

    def _lst(self, s: Complexes) -> Complexes:
        return self._wait._lst(s) * self._service._lst(s)

    def _mgf(self, t: Floats) -> Floats:
        values = self._service._mgf(t)
        values[values < math.inf] *= self._wait.mgf(t[values < math.inf])
        return values

    def _estimate_error(self) -> float:
        return self._wait.error + 2e-15 + 2 * abs(self._atom + self._wait._density.total - 1)


def _logarithm(law: ContinuousDistribution, formula: Callable[[Floats], Floats], x: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        logs = np.log(formula(x))
    if (lost := logs < -660).any():
        far = log_far_out(law, formula, x[lost])
        logs[lost] = np.where(far > -math.inf, far, logs[lost])
    return logs


def _log_erlangs(law: DurationLaw, x: Floats, density: bool) -> Floats:
    """The logarithm of the sf or the density of a mixture of Erlang laws: a sum of Poisson terms, or the last."""
    logs = []
    for weight, part in law.parts:
        if isinstance(part, GammaDuration):
            stages, y = np.arange(round(part.shape) - 1 if density else 0, round(part.shape))[:, None], x / part.scale
            scale = weight / part.scale if density else weight
            logs.append(math.log(scale) + special.xlogy(stages, y) - y - special.gammaln(stages + 1))
    return special.logsumexp(np.concatenate(logs), axis=0)
