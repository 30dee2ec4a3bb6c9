"""The wait and the sojourn as the distributions that users hold."""

import math
from collections.abc import Callable

import numpy as np

from fastq._value import lazy
from fastq.distributions import ContinuousDistribution
from fastq.distributions.far_tail import Edge
from fastq.distributions.quantiles import interpolate_draws, search_tail, solve_continuous
from fastq.laws import DurationLaw
from fastq.laws.cuts import refuse_too_rare
from fastq.laws.durations import AtomDuration, constant
from fastq.laws.transforms import DurationTransform, accurate_sf, transform_of
from fastq.models.bulk_service.boundary import Boundary
from fastq.models.bulk_service.curve import Curve
from fastq.models.bulk_service.delay import WHOLE, Waits
from fastq.models.bulk_service.lookback import snap
from fastq.models.bulk_service.server import Station
from fastq.numerics.quadrature import gauss_panels
from fastq_kernels.arrays import Complexes, Floats

_MANY_POINTS = 500
"""Beyond so many it pays to fit polynomials first."""
_POLYNOMIAL_ERROR = 2e-12
_WORST_VARIANCE, _WORST_MOMENT = 1e-4, 1e-7
"""Relative. A summary needs the variance, so that may be as rough as the law of a rough service is."""
_SLOPE = np.array([25, -48, 36, -16, 3]) / 12
"""The fall of a function at a point, from its values at that and the next four."""


class Delay(ContinuousDistribution):
    """The wait, or with `serving` the wait plus the service of one's own batch. The mean is Little's."""

    def __init__(self, boundary: Boundary, solve: Callable[[], Waits], serving: bool, from_curve: bool = False) -> None:
        self._boundary, self._server, self._solve, self._serving = boundary, boundary.server, solve, serving
        self._from_curve = from_curve or (serving and not self._server.is_constant)
        self._low = min(law.low for law in self._server.laws) if serving else 0.0
        self._low = max(self._low - 1e-12 * self._server.scale, 0.0)  # a point so near an atom is at it

    def support(self) -> tuple[float, float]:
        return float(min(law.low for law in self._laws)), math.inf

    @lazy
    def _waits(self) -> Waits:
        return self._solve()

    @lazy
    def _laws(self) -> list[DurationLaw]:
        """What is added to the wait, for each service law."""
        return self._server.laws if self._serving else [constant(0.0)] * len(self._server.laws)

    @lazy
    def _parts(self) -> list[list[tuple[float, DurationTransform]]]:
        return self._server.transforms if self._serving else [[(1.0, transform_of(law))] for law in self._laws]

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _sf(self, x: Floats) -> Floats:
        waits = self._waits
        if self._from_curve:
            if len(x) > _MANY_POINTS and (curve := self._own_curve) is not None and x.max() < curve.end:
                return curve.at(x, 0, snap(self._server, x))
            return self._convolved(x)
        if len(x) * len(self._laws) ** self._serving > 40 * _MANY_POINTS:
            return self._by_curve._sf(x)
        if not self._serving:
            return waits.longer(x, np.full(len(x), WHOLE)).sum(axis=1)
        laws = np.flatnonzero(waits.shares > 1e-20)
        times, chances = np.subtract.outer(x, self._server.means[laws]), np.tile(waits.shares[laws], (len(x), 1))
        rows, places = np.nonzero(snap(self._server, x)[:, None] >= self._server.means[laws])
        for first in range(0, len(rows), 4096):
            row, place = rows[first : first + 4096], places[first : first + 4096]
            found = waits.longer(times[row, place].clip(0), laws[place])
            chances[row, place] = found[np.arange(len(row)), laws[place]]
        return chances.sum(axis=1)

    def _convolved(self, x: Floats) -> Floats:
        used = np.flatnonzero(self._waits.shares > 1e-18).tolist()
        return np.sum([weight * self._averaged(x, g, part) for g in used for weight, part in self._parts[g]], axis=0)

    @lazy
    def _own_curve(self) -> Curve | None:
        """The sf as polynomials, if each value takes an integral and few panels will do."""
        if all(isinstance(part.law, AtomDuration) for parts in self._parts for _, part in parts):
            return None
        end = 2 * self._search(max(self._least_tail(), 1e-10))
        kinks = self._atoms_between(0.0, end, kinks=True)
        edges = np.union1d(np.append(0.0, end * 0.5 ** np.arange(10)), kinks if len(kinks) < 200 else [])
        edges = edges[np.append(True, edges[1:] > snap(self._server, snap(self._server, edges[:-1])))]
        curve = Curve.through(self._convolved, edges, 0.0, math.inf, self.error / 2, splits=100)
        return curve if curve.error <= self.error / 2 else None

    def _averaged(self, x: Floats, g: int, part: DurationTransform) -> Floats:
        """E J_g(x - S). For a continuous S it is integrated by parts, since only the sf of a law is known."""
        law, curve, share = part.law, self._waits.curve, self._waits.shares[g]
        out = np.empty(len(x))
        if isinstance(law, AtomDuration):
            chunk = max(2**18 // len(law.values), 1)
            for first in range(0, len(x), chunk):
                some = x[first : first + chunk]
                times, marks = (np.subtract.outer(y, law.values).ravel() for y in (some, snap(self._server, some)))
                values = np.where(marks < 0, share, curve.at(times, g, marks))
                out[first : first + chunk] = values.reshape(len(some), -1) @ law.probabilities
            return out
        own = self._server.edges(part)
        for i, point in enumerate(x):
            edges = curve.edges_between(max(point - own[-1], 0.0), point)
            edges = np.union1d(edges, point - own[own < point])
            middles = (edges[:-1] + edges[1:]) / 2
            before, after = curve.at(edges[1:], g, middles), curve.at(edges[:-1], g, middles)
            jumps = (np.append(share, before[:-1]) - after)[: len(after)]
            nodes, weights = gauss_panels(edges[:-1], edges[1:], 10)
            falls = -curve.slope.at(nodes.ravel(), g) * weights.ravel()
            beyond = accurate_sf(law, point - np.append(edges[:-1], nodes))
            out[i] = (before[-1] if len(before) else share) + np.append(jumps, falls) @ beyond
        return out

    def _pdf(self, x: Floats) -> Floats:
        """From the right, by differences that stop short of the next kink."""
        server = self._server
        steps = np.full(len(x), 2e-3 * min(server.scale, 10 / server.ticks.rate))
        for i, point in enumerate(x):
            shifted = float(snap(server, np.array(point)))
            ahead = self._atoms_between(shifted, shifted + 5 * steps[i], kinks=True)
            steps[i] = (ahead - point).min(initial=5 * steps[i]) / 5
        return self._sf((x[:, None] + np.outer(steps, np.arange(5))).ravel()).reshape(-1, 5) @ _SLOPE / steps

    def _atoms(self, limit: float) -> Floats:
        return self._atoms_between(-1.0, limit)

    def _atoms_between(self, low: float, high: float, kinks: bool = False) -> Floats:
        """Where the cdf may jump, or with `kinks` the density."""
        server, boundary = self._server, self._boundary
        own = _corners(server.laws, kinks) if self._serving else np.zeros(1)
        full, sums = _corners(server.laws[:1], kinks), np.zeros(1)
        waits = [sums, np.array([server.timeout])]
        overflows = -(-(len(boundary.overshoot) - 1) // server.capacity)
        if kinks and len(full) == 1:
            near = np.arange(
                max(low - own.max(initial=0) - server.means.max(), 0) // (full[0] or 1), high // (full[0] or 1) + 1
            )
            waits.append(np.add.outer(near[:1000] * full[0], np.append(server.means, 0)).ravel())
        for _ in range(overflows + 3 * kinks):
            if not 0 < len(sums) * len(full) < 10**6:
                break
            sums = np.unique(np.add.outer(sums, full))
            sums = sums[np.append(True, sums[1:] > snap(server, sums[:-1])) & (sums <= high)]
            waits.append(sums)
        places = np.concatenate(waits)
        places = np.add.outer(places[places <= high][: 10**7 // max(len(own), 1)], own)
        return np.unique(places[(places > low) & (places <= high)])

    def _quantile(self, levels: Floats, upper: bool) -> Floats:
        if len(levels) > 30 and not self._from_curve:
            return self._by_curve._quantile(levels, upper)
        if len(levels) > 30:
            return solve_continuous(self, levels, upper)
        return np.array([self._search(tail) for tail in (levels if upper else 1 - levels).tolist()])

    def _search(self, tail: float, slack: float = 0.0) -> float:
        noise = min(_POLYNOMIAL_ERROR / 2, 1e-10 * tail)
        guess = first_guess(self._server, self.mean(), tail)
        return search_tail(self._sf_at, tail, guess, self.support()[0], noise=noise, atoms=self._atoms_between)

    @lazy
    def _by_curve(self) -> "Delay":
        """The same law from polynomials, which are quicker for many points."""
        return Delay(self._boundary, self._solve, self._serving, from_curve=True)

    def _draw(self, rng: np.random.Generator, size: int) -> Floats:
        return interpolate_draws(self._by_curve, rng.random(size)) if size > 30 else super()._draw(rng, size)

    def _moment(self, n: int) -> float:
        if n == 1:
            return self._boundary.mean_delay(self._serving)
        laws = self._server.laws
        if self._server.buffer is None and laws[0].moment(n + 1) == math.inf:
            return math.inf
        moments = np.array([[law.moment(k) for law in self._laws] for k in range(n + 1)])
        if not np.isfinite(moments).all():
            return math.inf
        integrals, curve = self._waits.curve.integrals(n - 1), self._waits.curve
        terms = [math.comb(n, k) * k * integrals[k - 1] @ moments[n - k] for k in range(1, n + 1)]
        moment = float(self._waits.shares @ moments[n] + sum(terms))
        # What the curve leaves out, of its own tail or of a service's, weighs more in each higher moment.
        missed = 0.0 if curve.has_tail else min(abs(curve.terms[-1, 0].sum()), 1e-14) * np.float64(curve.end) ** n
        doubt = missed + self._waits.lookback.missed(n)
        if doubt > (_WORST_VARIANCE if n == 2 else _WORST_MOMENT) * moment > 0:
            refuse_too_rare(f"Moment {n}", "delays", "Use simulate().")
        return moment

    def _find_edge(self) -> Edge | None:
        """The wait's: the service is added by formula."""
        server = self._server
        bounded = server.buffer is not None and all(law.high < math.inf for law in server.laws)
        return None if bounded and (server.threshold == 1 or server.timeout < math.inf) else self._waits.curve.edge()

    def _lst(self, s: Complexes) -> Complexes:
        values = np.empty(len(s), complex)
        for i, point in enumerate(s):
            integrals, doubt = self._waits.curve.transform(complex(point))
            if point.real < 0 and doubt > 1e-8:
                refuse_too_rare("This transform", "delays")
            own = [1 - sum(w * part.complement(s[i : i + 1])[0] for w, part in parts) for parts in self._parts]
            values[i] = (self._waits.shares - point * integrals) @ own
        return values

    def _mgf(self, t: Floats) -> Floats:
        server, curve = self._server, self._waits.curve
        limit = curve.fall / curve.period if curve.has_tail else math.inf
        if server.threshold > 1 and server.timeout == math.inf and self._boundary.dormant[1:].any():
            limit = min(limit, 1 / np.abs(np.linalg.eigvals(server.stream.quiet_times)).max())
        parts = [part for parts in server.transforms for _, part in parts]
        finite = np.array([x < 0 or (x < limit and all(part.has_mgf(x) for part in parts)) for x in t], bool)
        values = np.full(len(t), math.inf)
        values[finite] = self._lst(-t[finite].astype(complex)).real
        return values

    def _estimate_error(self) -> float:
        waits = self._waits
        error = waits.error + 2 * waits.mismatch + _POLYNOMIAL_ERROR
        if not self._server.is_constant:  # two routes to the mean
            mean = self._boundary.mean_delay(False)
            error += waits.curve.error + abs(waits.curve.integrals(0).sum() - mean) / max(mean, self._server.scale)
        return 2 * error if self._serving and not self._server.is_constant else error

    def _least_tail(self) -> float:
        return 1e-12 if self._server.is_constant else min(20 * self.error, 1e-2)


def first_guess(station: Station, mean: float, tail: float) -> float:
    """Of a quantile. Under constant service a delay is narrow until the load is near 1, and then exponential."""
    load = min(1 - station.spare / station.capacity, 1.0)
    narrow = 0.155 + 0.5 * min(math.sqrt(station.laws[0].var) / station.scale, 1.0)
    return mean * (1 + (narrow + (1 - narrow) * load**32) * max(-math.log(tail) - 1, 0.0))


def _corners(laws: list[DurationLaw], kinks: bool) -> Floats:
    """The laws' atoms, and with `kinks` the ends of their other parts."""
    places = [
        part.values if isinstance(part, AtomDuration) else np.array([part.low, part.high] * kinks)
        for law in laws
        for _, part in law.parts
    ]
    corners = np.unique(np.concatenate(places))
    return corners[np.isfinite(corners)]
