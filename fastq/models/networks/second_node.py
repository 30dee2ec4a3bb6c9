"""The second node of a standard tandem, by the generating-function method, with only the first node's length cut off.

Let P(y) be the row vector, over node 0's length, of generating functions in node 1's. Then P(y) B(y) is the sum over
j of u_j c_j(y), where B is banded and the u_j are P's own first Taylor coefficients. Cauchy's integral on a circle
just outside the unit one turns that into a linear system for the u_j, which GMRES solves in a few dozen steps.

If node 1 keeps up with a node 0 that never runs short, its law forgets node 0's length once that is long. A short chain
then shows that law, and stands for the whole geometric tail of node 0.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from fastq._late import sparse_linalg
from fastq._value import lazy
from fastq.distributions import CountDistribution
from fastq.distributions.tabulated import WORST_ERROR
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import Stream
from fastq.laws.counts import PanjerCount
from fastq.laws.streams import CutStream
from fastq.models.batch import BatchQueue
from fastq.models.batch.decay import TRIMMED, partial_rate, spare_capacity, trimmed
from fastq.models.networks.first_node import Factors, by_bands, by_ladders, by_root
from fastq.models.networks.interior import Interior, served_at
from fastq.numerics.moments import raw_from_factorial
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.complex_lanes import joined, split
from fastq_kernels.numerics.filon import taylor_coefficients
from fastq_kernels.solvers.banded import POINTS

MOST_PRODUCTS = 3 * 10**9
"""In one step of GMRES."""
MOST_STORED_BYTES = 2**30

_NODES, _WEIGHTS = legendre.leggauss(POINTS)
_TO_SERIES = legendre.legvander(_NODES, POINTS - 1) * _WEIGHTS[:, None] * (np.arange(POINTS) + 0.5)
_SERIES_TOLERANCE, _RULE_TOLERANCE = 1e-10, 1e-6
"""For the last terms of a panel's series. Gauss's rule needs less, since it is exact for twice as many terms."""
_SETTLED = 1e-8
"""For `_forgets`, which counts towards the error. Near load 1 its rounding is 1e-10, however long the chain."""
_NARROW_BAND = 8
"""Up to this many diagonals, LU factors are as quick as any others."""


def _geometric_ratio(stream: Stream) -> float:
    """Of sizes that are geometric from 1 on, or else 0."""
    law = stream.law if isinstance(stream, CutStream) else None
    return law.excess / law.dispersion if isinstance(law, PanjerCount) and law.order == 1 and law.low <= 1 else 0.0


@dataclass
class _Panel:
    low: float
    high: float
    logs: Complexes
    factors: Factors | None = None
    """None if there is no room to keep them."""


class SecondNode(CountDistribution):
    def __init__(self, arrivals: Stream, first: Stream, second: Stream, forwards: bool) -> None:
        streams = [trimmed(stream) for stream in (arrivals, first, second)]
        cut = any(new is not old for new, old in zip(streams, (arrivals, first, second)))
        self._ratios = [_geometric_ratio(stream) for stream in (arrivals, first, second)]
        self._step = math.gcd(*(int(np.gcd.reduce(stream.sizes)) for stream in streams))
        arrivals, first, second = (Stream(stream.sizes // self._step, stream.rates) for stream in streams)
        spare, margin = spare_capacity(arrivals, second), second.task_rate - first.task_rate
        spread, self._widest = first.square_rate + second.square_rate, max(first.largest, second.largest)
        self._block = block = math.gcd(*arrivals.sizes.tolist(), *first.sizes.tolist())
        """Node 0 holds only multiples of this, and is counted in them."""
        arrivals, first = (Stream(stream.sizes // block, stream.rates) for stream in (arrivals, first))
        upstream = BatchQueue(arrivals, first).number_in_system()
        self._all_states = states = int(upstream.isf(1e-16)) + arrivals.largest + first.largest + 1
        self._sizes = top, depth, _ = arrivals.largest, first.largest, second.largest
        self._terms = [1 if ratio else size for ratio, size in zip(self._ratios, self._sizes)]
        """What each stream's sizes cost: a geometric series has a closed form."""
        self._waves = max(self._terms[1] * block, self._terms[2])
        """The highest power of y that the panels must resolve."""
        self._first, self._second, self._forwards = first, second, forwards
        short = int(32 * (top + depth) + 200 * spread / margin / block) if margin > 0 else states
        self._states = self._cheaper(short)
        self._require_affordable(self._waves * math.pi / 5)
        self._up, self._down = arrivals.table(), first.table()
        spare += 0 if forwards else block * partial_rate(first, upstream.pmf(np.arange(depth)))

        while True:
            self._states = self._cheaper(self._states)
            self._upstream = upstream.pmf(np.arange(self._states))
            self._weights: Floats = np.stack([np.ones(self._states), np.arange(self._states)])
            """What each state counts for in P(y), and in the same weighted by node 0's length."""
            if self._states < states:
                self._close(upstream)
            if (unsettled := self._solve_all(spare)) < math.inf:
                break
            self._states *= 3
        tilt = 2 * self._log_radius

        roughness = (
            np.abs(self._series[:, -2:]).sum(axis=1) * np.diff(self._edges) / np.hypot(self._edges[:-1], tilt / 2)
        )
        self._error = 4 * abs(self._derivative(self._series, 0) - 1) + roughness.sum() / 8 + 2e-13
        self._error += unsettled + (2e-15 + 2 * TRIMMED * cut) * second.task_rate / spare
        if self._route(self._states) == "ladders":  # the factors' rounding acts for node 0's relaxation time
            events = (arrivals.total + first.total + second.total) / (arrivals.square_rate + first.square_rate)
            self._error += 2e-15 * events * upstream.var()
        if not self._error < WORST_ERROR:
            raise AccuracyError(f"Node 1 could only be solved to {self._error:.1e}. Use heavy_traffic() or simulate().")

    def product_moment(self) -> float:
        """E[Q0 Q1]."""
        return self._derivative(self._weighted_series, 1) * self._step**2 * self._block

    def _close(self, upstream: CountDistribution) -> None:
        """The middle state stands for all from there on."""
        middle = self._states // 2
        beyond, lengths = upstream.sf(middle - 1), np.arange(middle)
        mean = upstream.mean() - lengths @ self._upstream[:middle] if beyond > 0.01 else None
        if mean is None:
            mean = middle * beyond + upstream.sf(np.arange(middle, self._all_states)).sum()
        self._weights[:, middle:] = 0
        self._weights[:, middle] = np.array([beyond, mean]) / max(self._upstream[middle], 1e-300)

    def _forgets(self, values: Complexes) -> float:
        """How far P(y) moves if the tail is read off states well before or after the middle one."""
        if self._states == self._all_states:
            return 0.0
        middle = self._states // 2
        rows = np.array([middle, middle - middle // 4, middle - middle // 4 - 1, middle + middle // 4])
        given = values[rows] / np.maximum(self._upstream[rows, None], 1e-300)
        return float(np.abs(given[1:] - given[0]).max() * self._weights[0, middle] * self._upstream[middle])

    def _solve_all(self, spare: float) -> float:
        """Find each panel's series. Gives the error that the solves leave, or infinity if the chain is too short."""
        tilt = min(1 / self._widest, 4 * spare / self._second.square_rate)
        # On a wider circle, what starts from a long node 0 grows exponentially on its way down, and swamps the rest.
        shares = (1.5**-k for k in range(40 * self._needs_preconditioner))
        self._narrowing = next((share for share in shares if self._interior.clear_tilt(share * tilt / 2)), 1.0)
        tilt *= self._narrowing
        self._require_affordable(self._likely_panels(tilt))
        while not (factors := self._factor(np.full(POINTS, tilt + 0j))).positive:
            if (tilt := tilt / 1.5) < 1e-14:
                raise AccuracyError("Node 1 is too near overload to solve. Use heavy_traffic().")
        self._log_radius = tilt / 2
        self._require_affordable(self._likely_panels(tilt), factors.nbytes)

        pending = self._panels()[::-1]
        self._boundary, unsettled = self._solve_boundary(pending, spare)
        edges, series, drift = [0.0], [], 0.0
        while pending:
            panel = pending.pop()
            values = self._solve(panel.factors or self._factor(panel.logs), self._boundary, self._mix(panel.logs))
            if self._is_rough(panel, values, _SERIES_TOLERANCE):
                pending += self._halves(panel)
                continue
            edges.append(panel.high)
            series.append(joined(self._weights @ values) @ _TO_SERIES)
            if self._states < self._all_states and (drift := max(drift, self._forgets(joined(values)))) > _SETTLED:
                return math.inf
        self._edges = np.array(edges)
        self._series, self._weighted_series = np.array(series).swapaxes(0, 1).copy()
        return unsettled + 4 * drift

    def _likely_panels(self, tilt: float) -> float:
        """Sizes that nearly share a factor make a peak at each of its roots of unity, and each needs more panels."""
        near_one, peaked = math.log2(10 / self._widest / tilt), min(self._terms[1] * self._block, self._terms[2]) > 1
        return self._waves * math.pi / 5 * (1 + near_one / 2 * peaked) + near_one

    def _require_affordable(self, panels: float, bytes_each: int = 0) -> None:
        """Factors that there is no room to keep are made again at each step."""
        (top, depth, _), reach, is_banded = self._sizes, self._terms[2], self._route(self._states) == "bands"
        width = self._width(self._states) + reach / 4
        if self._route(self._states) == "ladders":  # held to about ten seconds, unless bands would have been allowed
            width = min(3 * width, top + depth + top * depth / 8 + self._sizes[2] / 4)
        products = POINTS * panels * self._states * width
        remade_rows = max(panels * bytes_each - MOST_STORED_BYTES, 0) / (16 * POINTS * (top + depth + 1))
        products += POINTS * remade_rows * (top * depth + 8 * (top + depth))
        stored = self._states * max(reach * 100 + 4 * POINTS, (top + depth + 1) * POINTS * is_banded) * 8
        if products > MOST_PRODUCTS or stored > MOST_STORED_BYTES:
            raise TooLargeError(
                f"Node 1 is too large to solve: node 0 needs {self._states:,} states and batches reach "
                f"{max(top * self._block, self._widest) * self._step:,}, which passes the limit of "
                f"{MOST_PRODUCTS:.0e} products a step or 1 GB. Use simulate() or heavy_traffic()."
            )

    @property
    def _needs_preconditioner(self) -> bool:
        return self._widest > 4 or self._states > 400

    @property
    def _interior(self) -> Interior:
        return Interior(self._up, self._down, self._second, self._ratios[2], self._block, self._states)

    def _route(self, states: int) -> str:
        """A short chain needs its bands. A root suits tasks that come singly, and leave in a few large sizes."""
        top, depth, _ = self._sizes
        if states < self._all_states or top + depth <= _NARROW_BAND:
            return "bands"
        return "root" if top == 1 and depth >= 8 * len(self._first.sizes) else "ladders"

    def _width(self, states: int) -> float:
        """The products for each state and point."""
        top, depth, _ = self._sizes
        widths = {"bands": top + depth + top * depth / 8, "root": 6 * len(self._first.sizes)}
        return widths.get(self._route(states), self._terms[0] + self._terms[1] + 4)

    def _cheaper(self, short: int) -> int:
        """The states of a short chain, if that saves enough, or else all."""
        whole = self._all_states
        return short if 3 * short < whole and short * self._width(short) < whole * self._width(whole) else whole

    def _factor(self, logs: Complexes) -> Factors:
        served, logs = served_at(self._second, self._ratios[2], logs), logs * self._block
        if (route := self._route(self._states)) == "ladders":
            return by_ladders(self._up, self._down, self._ratios, self._forwards, self._states, logs, served)  # type: ignore[arg-type]
        if route == "root":
            return by_root(self._up[1], self._first, self._forwards, self._states, logs, served)  # type: ignore[arg-type]
        return by_bands(self._up, self._down, self._forwards, self._states, logs, served)  # type: ignore[arg-type]

    def _solve(self, factors: Factors, vectors: Floats, mix: Floats, values: Floats | None = None) -> Floats:
        values = np.dot(vectors, mix, out=values)
        factors.solve(values)
        return values

    def _mix(self, logs: Complexes) -> Floats:
        """c_j(y), the service that goes unused with j tasks at node 1.

        For geometric sizes it is c_0(y) ratio^j, so one unknown is enough: the sum of u_j ratio^j.
        """
        if self._ratios[2]:
            return split(served_at(self._second, self._ratios[2], logs)[None])
        rates = self._second.table()
        j = np.arange(len(rates) - 1)
        unused: Floats = np.pad(rates[1:], (0, len(j)))[np.add.outer(j, j)]
        return -unused @ split(np.expm1(-np.outer(j + 1, logs)))

    def _panels(self) -> list[_Panel]:
        """Arcs that double in width away from y = 1, halved wherever a typical solution is not yet resolved."""
        edges, widest = [0.0], min(5 / self._waves, 1.0 if self._waves < self._widest else math.pi)
        while edges[-1] < math.pi:
            edges.append(min(edges[-1] + min(max(edges[-1], self._log_radius), widest), math.pi))
        pending = [self._panel(*ends) for ends in pairwise(edges)][::-1]
        typical = (self._upstream / self._upstream.sum() + 0.5 * (np.arange(self._states) == 0))[:, None]
        panels: list[_Panel] = []
        room = MOST_STORED_BYTES
        while pending:
            self._require_affordable((len(panels) + len(pending)) / 4)  # only if the first estimate was far out
            panel = pending.pop()
            factors = self._factor(panel.logs)
            values = self._solve(factors, typical, split(np.ones((1, POINTS), complex)))
            if self._is_rough(panel, values, _RULE_TOLERANCE):
                pending += self._halves(panel)
                continue
            if factors.nbytes <= room:
                panel.factors, room = factors, room - factors.nbytes
            panels.append(panel)
        return panels

    def _panel(self, low: float, high: float) -> _Panel:
        return _Panel(low, high, self._log_radius + 0.5j * (low + high + (high - low) * _NODES))

    def _halves(self, panel: _Panel) -> list[_Panel]:
        middle = (panel.low + panel.high) / 2
        return [self._panel(middle, panel.high), self._panel(panel.low, middle)]

    def _is_rough(self, panel: _Panel, values: Floats, tolerance: float) -> bool:
        sizes = np.abs(values.reshape(-1, POINTS) @ _TO_SERIES[:, [0, -2, -1]]).sum(axis=0)
        return bool(sizes[1:].max() > tolerance * sizes[0]) and panel.high - panel.low > self._log_radius / 4

    def _solve_boundary(self, panels: list[_Panel], spare: float) -> tuple[Floats, float]:
        """The u_j as columns, and the cdf's error. They are fixed by Cauchy's integral, and leave `spare` unused."""
        j = np.arange(self._terms[2])
        unused = np.maximum(self._second.sizes - j[:, None], 0) @ self._second.rates
        guess = np.repeat(self._upstream[:, None], len(j), axis=1) / (unused.sum() * self._upstream.sum())
        mixes = [self._mix(panel.logs) for panel in panels]
        # Conjugated, so that a real product of the split forms is the real part of the complex one.
        picks = [np.exp(-np.outer(j, p.logs)) / (1 - self._ratios[2] * np.exp(-p.logs)) for p in panels]
        weights = [split(pick.conj() * _WEIGHTS * (p.high - p.low) / math.tau) for pick, p in zip(picks, panels)]

        values = np.empty((self._states, 2 * POINTS))

        def apply(flat: Floats) -> Floats:
            vectors = np.array(flat, float).reshape(guess.shape)
            result = vectors + guess * (vectors.sum(axis=0) @ unused)
            for panel, mix, weight in zip(panels, mixes, weights):
                result -= self._solve(panel.factors or self._factor(panel.logs), vectors, mix, values) @ weight.T
            return result.ravel()

        logs = np.concatenate([panel.logs for panel in panels])
        arcs = np.concatenate([_WEIGHTS * (panel.high - panel.low) / math.tau for panel in panels])
        inverse = self._interior.inverse(logs, arcs) if self._needs_preconditioner else None

        def prepared(flat: Floats) -> Floats:
            return flat if inverse is None else inverse(flat.reshape(guess.shape)).ravel()

        system = sparse_linalg.LinearOperator((guess.size, guess.size), lambda x: apply(prepared(x)), dtype=float)
        rounding = 1e-16 * self._second.task_rate / spare
        # Nearly periodic sizes can need hundreds of steps, and restarts would stall them.
        settings = {"restart": min(max(MOST_STORED_BYTES // (8 * guess.size), 100), 800), "maxiter": 2}
        right, tolerance = guess.ravel(), max(1e-13 if inverse is None else 1e-12, rounding)
        solution = prepared(sparse_linalg.gmres(system, right, rtol=tolerance, **settings)[0])
        # A small residual need not mean a small error. Solving once more for it shows the error, and removes most.
        correction = prepared(sparse_linalg.gmres(system, right - apply(solution), rtol=0.03, **settings)[0])
        moved = 0.0  # a bound on what the correction does to any tail probability
        for panel, mix in zip(panels, mixes):
            change = self._solve(
                panel.factors or self._factor(panel.logs), correction.reshape(guess.shape), mix, values
            )
            sizes = np.abs(joined(self._weights[0] @ change) / np.expm1(panel.logs))
            moved += float(sizes @ _WEIGHTS) * (panel.high - panel.low)
        solution = (solution + correction).reshape(guess.shape)
        scale = spare / float(self._weights[0] @ solution @ unused)
        return scale * solution, scale * moved / math.tau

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
        """The noise falls as the radius to the power -n: on the widest circle, at least as the tail's cube root."""
        return min(max(1e-12, (100 * self.error) ** (3 / (3 - self._narrowing))), 50 * self.error)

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
        for cut in self._cuts:
            cut.require_tilt(t[finite].max(initial=0.0))
        values[finite] = self._pgf(np.exp(t[finite]) + 0j).real
        return values

    def _converges(self, tilt: float) -> bool:
        return tilt * self._block * len(self._down) < 300 and self._factor(np.full(POINTS, tilt + 0j)).positive

    def _beyond_circle(self, log: complex) -> complex:
        logs = np.full(POINTS, log)
        by_length = joined(self._solve(self._factor(logs), self._boundary, self._mix(logs)))[:, 0]
        total = complex(self._weights[0] @ by_length)
        lost = self._forgets(by_length[:, None]) if self._states < self._all_states else abs(by_length[-1])
        if lost > 1e-10 * abs(total):
            raise AccuracyError("This transform rests on lengths of node 0 too rare to have been kept.")
        return total
