"""The second node of a standard tandem, with only the first node's length cut off.

Let P(y) be the row vector, over node 0's length, of generating functions in node 1's. Then P(y) B(y) is the sum over
j of u_j c_j(y), where B is banded and the u_j are P's own first Taylor coefficients. Cauchy's integral on a circle
just outside the unit one turns that into a linear system for the u_j, which GMRES solves in a few dozen steps.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fastq._late import sparse_linalg
from fastq._moments import raw_from_factorial
from fastq._value import lazy
from fastq.distributions import CountDistribution
from fastq.distributions.tabulated import WORST_ERROR
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import Stream
from fastq.models.batch import BatchQueue
from fastq.models.batch.decay import TRIMMED, partial_rate, spare_capacity, trimmed
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.banded import POINTS, factor_bands, solve_bands
from fastq_kernels.complex_lanes import joined, split
from fastq_kernels.filon import taylor_coefficients

MOST_PRODUCTS = 3 * 10**9
"""In one step of GMRES."""
MOST_STORED_BYTES = 2**30

_NODES, _WEIGHTS = legendre.leggauss(POINTS)
_TO_SERIES = legendre.legvander(_NODES, POINTS - 1) * _WEIGHTS[:, None] * (np.arange(POINTS) + 0.5)
_PANEL_TOLERANCE = 1e-10


class _Factors(NamedTuple):
    band: Floats
    repeated: int
    positive: bool


@dataclass
class _Panel:
    low: float
    high: float
    logs: Complexes
    factors: _Factors | None = None
    """None if there is no room to keep them."""


class SecondNode(CountDistribution):
    def __init__(self, arrivals: Stream, first: Stream, second: Stream, forwards: bool) -> None:
        streams = [trimmed(stream) for stream in (arrivals, first, second)]
        cut = any(new is not old for new, old in zip(streams, (arrivals, first, second)))
        self._step = math.gcd(*(int(np.gcd.reduce(stream.sizes)) for stream in streams))
        arrivals, first, second = (Stream(stream.sizes // self._step, stream.rates) for stream in streams)
        upstream = BatchQueue(arrivals, first).number_in_system()
        self._states = int(upstream.isf(1e-16)) + arrivals.largest + first.largest + 1
        self._sizes = _, depth, reach = arrivals.largest, first.largest, second.largest
        self._require_affordable(max(depth, reach) * math.pi / 5)
        self._up, self._down, self._second, self._forwards = arrivals.table(), first.table(), second, forwards
        self._upstream = upstream.pmf(np.arange(self._states))
        spare = spare_capacity(arrivals, second) + (0 if forwards else partial_rate(first, self._upstream[:depth]))

        tilt = min(1 / max(depth, reach), 4 * spare / second.square_rate)
        self._require_affordable(max(depth, reach) * math.pi / 5 + math.log2(10 / max(depth, reach) / tilt))
        while not self._factor(np.full(POINTS, tilt + 0j)).positive:
            if (tilt := tilt / 1.5) < 1e-14:
                raise AccuracyError("Node 1 is too near overload to solve. Use heavy_traffic().")
        self._log_radius = tilt / 2

        panels = self._panels()
        self._boundary, unsettled = self._solve_boundary(panels, spare)
        lengths = np.stack([np.ones(self._states), np.arange(self._states)])
        sums = joined(
            np.array(
                [
                    lengths @ self._solve(p.factors or self._factor(p.logs), self._boundary, self._mix(p.logs))
                    for p in panels
                ]
            )
        )
        self._edges = np.array([0.0, *(panel.high for panel in panels)])
        self._series, self._weighted_series = sums[:, 0] @ _TO_SERIES, sums[:, 1] @ _TO_SERIES

        roughness = (
            np.abs(self._series[:, -2:]).sum(axis=1) * np.diff(self._edges) / np.hypot(self._edges[:-1], tilt / 2)
        )
        self._error = 4 * abs(self._derivative(self._series, 0) - 1) + roughness.sum() / 8 + 2e-13
        self._error += unsettled + (2e-15 + 2 * TRIMMED * cut) * second.task_rate / spare
        if not self._error < WORST_ERROR:
            raise AccuracyError(f"Node 1 could only be solved to {self._error:.1e}. Use heavy_traffic() or simulate().")

    def product_moment(self) -> float:
        """E[Q0 Q1]."""
        return self._derivative(self._weighted_series, 1) * self._step**2

    def _require_affordable(self, panels: float, refactored_rows: float = 0) -> None:
        top, depth, reach = self._sizes
        products = POINTS * (panels * self._states * (top + depth + 2 * reach) + 4 * refactored_rows * top * depth)
        if products > MOST_PRODUCTS or self._states * (reach * 100 + 4 * POINTS) * 8 > MOST_STORED_BYTES:
            raise TooLargeError(
                f"Node 1 is too large to solve: node 0 needs {self._states:,} states and batches reach "
                f"{max(self._sizes):,}, which passes the limit of {MOST_PRODUCTS:.0e} products a step or 1 GB. "
                "Use simulate() or heavy_traffic()."
            )

    def _factor(self, logs: Complexes) -> _Factors:
        marks = split(np.expm1(np.outer(np.arange(len(self._down)), logs)))
        served = split(-self._second.rates[None] @ np.expm1(-np.outer(self._second.sizes, logs)))
        shape, rows = (len(self._up) + len(self._down) - 1, 2 * POINTS), 256
        while True:
            band = np.empty((min(rows, self._states), *shape))
            positive, repeated, kept = factor_bands(
                self._up, self._down, self._forwards, self._states, marks, served, band
            )
            if kept or not (positive or logs.imag.any()):
                return _Factors(band[:kept].copy() if 2 * kept < len(band) else band[:kept], repeated, positive)
            rows *= 8
            if min(rows, self._states) * math.prod(shape) * 8 > 2 * MOST_STORED_BYTES:
                self._require_affordable(math.inf)

    def _solve(self, factors: _Factors, vectors: Floats, mix: Floats, values: Floats | None = None) -> Floats:
        values = np.empty((self._states, 2 * POINTS)) if values is None else values
        solve_bands(factors.band, factors.repeated, len(self._down) - 1, vectors, mix, values)
        return values

    def _mix(self, logs: Complexes) -> Floats:
        """c_j(y), the service that goes unused with j tasks at node 1."""
        rates = self._second.table()
        j = np.arange(len(rates) - 1)
        unused: Floats = np.pad(rates[1:], (0, len(j)))[np.add.outer(j, j)]
        return -unused @ split(np.expm1(-np.outer(j + 1, logs)))

    def _panels(self) -> list[_Panel]:
        """Arcs that double in width away from y = 1, halved wherever a typical solution is not yet resolved."""
        edges, widest = [0.0], 5 / max(self._sizes[1:])
        while edges[-1] < math.pi:
            edges.append(min(edges[-1] + min(max(edges[-1], self._log_radius), widest), math.pi))
        pending = list(pairwise(edges))[::-1]
        typical = (self._upstream + 0.5 * (np.arange(self._states) == 0))[:, None]
        panels: list[_Panel] = []
        room, refactored_rows = MOST_STORED_BYTES, 0
        while pending:
            self._require_affordable(len(panels) + len(pending), refactored_rows)
            low, high = pending.pop()
            panel = _Panel(low, high, self._log_radius + 0.5j * (low + high + (high - low) * _NODES))
            factors = self._factor(panel.logs)
            values = self._solve(factors, typical, split(np.ones((1, POINTS), complex)))
            parts = values.reshape(-1, POINTS) @ _TO_SERIES[:, [0, -2, -1]]
            sizes = np.abs(parts).sum(axis=0)
            if sizes[1:].max() > _PANEL_TOLERANCE * sizes[0] and high - low > self._log_radius / 4:
                pending += [((low + high) / 2, high), (low, (low + high) / 2)]
                continue
            if factors.band.nbytes <= room:
                panel.factors, room = factors, room - factors.band.nbytes
            else:
                refactored_rows += len(factors.band)
            panels.append(panel)
        return panels

    def _solve_boundary(self, panels: list[_Panel], spare: float) -> tuple[Floats, float]:
        """The u_j as columns, and the cdf's error. They are fixed by Cauchy's integral, and leave `spare` unused."""
        j = np.arange(self._sizes[2])
        unused = np.maximum(self._second.sizes - j[:, None], 0) @ self._second.rates
        guess = np.repeat(self._upstream[:, None], len(j), axis=1) / unused.sum()
        mixes = [self._mix(panel.logs) for panel in panels]
        # Conjugated, so that a real product of the split forms is the real part of the complex one.
        weights = [split(np.exp(-np.outer(j, p.logs.conj())) * _WEIGHTS * (p.high - p.low) / math.tau) for p in panels]

        values = np.empty((self._states, 2 * POINTS))

        def apply(flat: Floats) -> Floats:
            vectors = np.array(flat, float).reshape(guess.shape)
            result = vectors + guess * (vectors.sum(axis=0) @ unused)
            for panel, mix, weight in zip(panels, mixes, weights):
                result -= self._solve(panel.factors or self._factor(panel.logs), vectors, mix, values) @ weight.T
            return result.ravel()

        system = sparse_linalg.LinearOperator((guess.size, guess.size), apply, dtype=float)
        rounding = 1e-16 * self._second.task_rate / spare
        # Nearly periodic sizes need hundreds of steps, and restarts would stall them.
        settings = {"restart": min(max(MOST_STORED_BYTES // (8 * guess.size), 100), 800), "maxiter": 2}
        right = guess.ravel()
        solution = sparse_linalg.gmres(system, right, rtol=max(1e-13, rounding), **settings)[0]
        # A small residual need not mean a small error. Solving once more for it shows the error, and removes most.
        correction = sparse_linalg.gmres(system, right - apply(solution), rtol=0.03, **settings)[0]
        moved = 0.0  # a bound on what the correction does to any tail probability
        for panel, mix in zip(panels, mixes):
            change = self._solve(
                panel.factors or self._factor(panel.logs), correction.reshape(guess.shape), mix, values
            )
            sizes = np.abs(joined(change.sum(axis=0)) / np.expm1(panel.logs))
            moved += float(sizes @ _WEIGHTS) * (panel.high - panel.low)
        return spare * (solution + correction).reshape(guess.shape), spare * moved / math.tau

    def _resampled(self, series: Complexes, angle: float) -> tuple[Complexes, Complexes]:
        """log y and the weighted function on the upper half circle, at points that crowd round `angle`."""
        offsets = self._log_radius * 1.5 ** np.arange(-4, math.log(4 / self._log_radius, 1.5))
        edges = np.unique(np.concatenate([self._edges, angle + offsets, angle - offsets]).clip(0, math.pi))
        middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        angles = middles[:, None] + halves[:, None] * _NODES
        panel = (np.searchsorted(self._edges, middles) - 1).clip(0)
        inner = 2 * (angles - self._edges[panel, None]) / np.diff(self._edges)[panel, None] - 1
        values = np.einsum("ipk,ik->ip", legendre.legvander(inner, POINTS - 1), series[panel])
        return (self._log_radius + 1j * angles).ravel(), (values * halves[:, None] * _WEIGHTS / math.pi).ravel()

    def _derivative(self, series: Complexes, n: int) -> float:
        """The n-th, at y = 1."""
        logs, values = self._resampled(series, 0.0)
        return math.factorial(n) * float((values * np.exp(logs) / np.expm1(logs) ** (n + 1)).sum().real)

    @lazy
    def _tail_series(self) -> Complexes:
        """That of P(y) / (y - 1), whose coefficients on this circle are the tail probabilities."""
        angles = self._edges[:-1, None] + np.diff(self._edges)[:, None] * (_NODES + 1) / 2
        values = self._series @ legendre.legvander(_NODES, POINTS - 1).T / np.expm1(self._log_radius + 1j * angles)
        return values @ _TO_SERIES

    def _sf(self, x: Floats) -> Floats:
        return taylor_coefficients(self._edges, self._tail_series, self._log_radius, np.floor(x / self._step))

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _pmf(self, k: Floats) -> Floats:
        values = taylor_coefficients(self._edges, self._series, self._log_radius, np.floor(k / self._step))
        return np.where(k % self._step == 0, np.maximum(values, 0.0), 0.0)

    def _least_tail(self) -> float:
        """The noise falls as the circle's radius to the power -n, which is at least the cube root of the tail."""
        return min(max(1e-12, (100 * self.error) ** 1.5), 50 * self.error)

    def _moment(self, n: int) -> float:
        moment = raw_from_factorial([self._derivative(self._series, k) for k in range(n + 1)])
        if n > 2 and not moment > 1e-9 * math.factorial(n) / self._log_radius**n:
            k = np.arange(60 / self._log_radius)  # a law this short is better summed
            moment = float(k**n @ self._pmf(k * self._step))
            if not moment > 1e-12 * math.factorial(n) / self._log_radius**n:
                raise AccuracyError(f"Moment {n} of node 1 is lost to rounding.")
        return max(moment, 0.0) * float(self._step) ** n

    def _pgf(self, z: Complexes) -> Complexes:
        values = np.empty(len(z), complex)
        for i, point in enumerate(z**self._step):
            if abs(point) > math.exp(self._log_radius / 2):
                values[i] = self._beyond_circle(np.log(point))
                continue
            logs, weighted = self._resampled(self._series, abs(np.angle(point)))
            upper, lower = (weighted / (1 - at * np.exp(-logs)) for at in (point, point.conjugate()))
            values[i] = (upper.sum() + lower.sum().conjugate()) / 2
        return values

    def _mgf(self, t: Floats) -> Floats:
        tilts = t * self._step
        finite = np.array([x < self._log_radius or self._converges(x) for x in tilts])
        values = np.full(len(t), math.inf)
        values[finite] = self._pgf(np.exp(t[finite]) + 0j).real
        return values

    def _converges(self, tilt: float) -> bool:
        return tilt * len(self._down) < 300 and self._factor(np.full(POINTS, tilt + 0j)).positive

    def _beyond_circle(self, log: complex) -> complex:
        logs = np.full(POINTS, log)
        by_length = joined(self._solve(self._factor(logs), self._boundary, self._mix(logs)))[:, 0]
        if abs(by_length[-1]) > 1e-10 * abs(by_length.sum()):
            raise AccuracyError("This transform rests on lengths of node 0 too rare to have been kept.")
        return by_length.sum()
