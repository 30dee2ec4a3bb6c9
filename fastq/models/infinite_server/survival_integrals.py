"""Gauss-Legendre quadrature over the age u of the batches that came before a time t.

    integral from 0 to t of rate(t - u) f(q(u)) du,

where q(u) = P(S > u) is the chance that a task is still there.
"""

import math

import numpy as np

from fastq._value import remembered
from fastq.laws import DurationLaw
from fastq.laws.durations import OpaqueDuration, is_exponential
from fastq.laws.quadrature import DEPTH, panel_edges
from fastq.laws.rates import RateLaw
from fastq.numerics.quadrature import ORDER, bisected, gauss_panels, subdivided
from fastq_kernels.arrays import Floats

FIRST_LOOKS = 256
"""A function is first tried on this many equal panels, at 25 points on each."""

_SMALL_BATCH = 128
_ANCIENT = 2.0**-140


def survival(service: DurationLaw, ages: Floats) -> Floats:
    """q at ages that are not negative."""
    with np.errstate(all="ignore"):
        if is_exponential(service):
            return np.exp(ages / -service.mean)
        return np.fmin(np.fmax(service.sf(ages), 0.0), 1.0)


class SurvivalIntegrals:
    """Integrals over the age of rate(t - u) f(q(u)). In steady state t is infinite, and the rate constant."""

    def __init__(self, rate: RateLaw, service: DurationLaw, t: float) -> None:
        self.rate, self.service, self.t = rate, service, t
        self.theta = rate.constant * service.mean if rate.constant is not None and is_exponential(service) else None
        """Rate times mean service, where the rate is constant and the service exponential."""

    def integral(self, power: int) -> float:
        """That of q to a power of at most 128."""
        if self.theta is not None:
            return self.theta / power * -math.expm1(-power * self.t / self.service.mean)
        if power == 1 and self.t == math.inf:
            return self.rate.long_run * self.service.mean
        weights, stays, _ = self.rule()
        return float((weights * stays**power).sum())

    def rule(self, largest: float = 1, sharpest: float = 1, order: int = ORDER) -> Floats:
        """Rows of weights, q and 1 - q, for batches of up to `largest` tasks.

        A panel is about as wide as one peak of the binomial law of `sharpest` tasks.
        """
        depth = DEPTH + math.ceil(math.log2(max(largest, _SMALL_BATCH)))
        return self._rule(depth, int(math.sqrt(max(sharpest, _SMALL_BATCH))) + 8, order)

    @remembered
    def _rule(self, depth: int, peaks: int, order: int) -> Floats:
        return self.rule_through(np.sin(np.arange(1, peaks) * (np.pi / 2 / peaks)) ** 2, depth, order)

    def rule_through(self, chances: Floats, depth: int = DEPTH, order: int = ORDER) -> Floats:
        """The rule with panel edges where q passes these chances."""
        left, right = self._panels(chances, depth)
        ages, weights = (rows.ravel() for rows in gauss_panels(left, right, order))
        ages = np.minimum(ages, np.repeat(np.nextafter(right, left), order))
        with np.errstate(all="ignore"):
            gone = np.fmin(np.fmax(self.service.cdf(ages), 0.0), 1.0)
        nodes = np.array([weights * self.rate.at(-ages, self.t), survival(self.service, ages), gone])
        nodes = _merged(nodes[:, nodes[0] * nodes[1] > 1e-300])
        if self.t == math.inf and len(right) and self.service.high == math.inf:
            # What a heavy tail holds past the last panel is so old that a batch has one task left at most.
            rest = self.integral(1) - (nodes[0] * nodes[1]).sum()
            if rest > 0 and right[-1] * survival(self.service, right[-1:])[0] > 1e-17 * self.service.mean:
                nodes = np.column_stack([nodes, [rest / _ANCIENT, _ANCIENT, 1.0]])
        return np.ascontiguousarray(nodes)

    def _panels(self, chances: Floats, depth: int) -> tuple[Floats, Floats]:
        rate, service, t = self.rate, self.service, self.t
        opaque = [part for _, part in service.parts if isinstance(part, OpaqueDuration)]
        blurred = min(map(_blurred_from, opaque), default=math.inf)
        cut = blurred if t == service.high == math.inf and len(service.parts) == 1 else t
        edges = panel_edges(service, cut=cut, depth=depth, tails=chances)
        end, oldest = edges[-1], min(t, service.high)
        may_pause = rate.constant is None and rate.longest_panel == math.inf
        if may_pause and end > 0:
            # After a long pause, the oldest batches are all that there is.
            older = end * 2.0 ** np.arange(1, min(math.log2(oldest) - math.log2(end), 64))
            looks = np.linspace(0, end, FIRST_LOOKS + 1) if rate.opaque else np.empty(0)
            edges = np.unique(np.concatenate([edges, older, [oldest], looks, np.clip(t - rate.breaks, 0, oldest)]))
        left, right = edges[:-1], edges[1:]
        if rate.longest_panel < math.inf:
            bounds = (right - left) * survival(service, left)
            longest = np.where(bounds > 1e-19 * bounds.sum(), rate.longest_panel, math.inf)
            left, right = subdivided(left, right, longest, "This periodic rate")
        if (may_pause or opaque) and len(left):
            what = "The rate function" if rate.opaque else "The sf of service"
            origin = t if rate.opaque else 0.0
            noise = 4e-15 * float(rate.at(-(left + right) / 2, t).max()) if blurred < math.inf else 0.0
            left, right = bisected(lambda u: rate.at(-u, t) * survival(service, u), left, right, what, origin, noise)
        return left, right


def _blurred_from(law: OpaqueDuration) -> float:
    """The age from which the sf is mostly rounding, as it is where scipy takes it from the cdf."""
    tails = np.ldexp(1.0, -np.arange(20, 64)) / 3
    with np.errstate(all="ignore"):
        ages = law.isf(tails)
    sharp = np.abs(survival(law, ages) / tails - 1) < 1e-3
    return math.inf if sharp.all() else float(ages[max(int(sharp.argmin()) - 1, 0)])


def _merged(nodes: Floats) -> Floats:
    """One node for each stretch over which q is flat."""
    if not nodes.size:
        return nodes
    starts = np.flatnonzero(np.append(True, (nodes[1:, 1:] != nodes[1:, :-1]).any(axis=0)))
    return np.array([np.add.reduceat(nodes[0], starts), nodes[1, starts], nodes[2, starts]])
