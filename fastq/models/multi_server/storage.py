"""The stationary density f of a level that jumps by W at rate lam, and falls at r(x) = min(x, c) + theta max(x - c, 0):

    r(x) f(x) = lam integral of f(y) P(W > x - y) dy.

For an exponential W that has a closed form. For W = 1 it is solved a unit at a time, by collocation on Gauss panels.
Time is in mean services. Near 0 the density is x^(lam - 1).
"""

import math

import numpy as np

from fastq.distributions.integrated import PanelDistribution
from fastq.errors import AccuracyError
from fastq.models.multi_server.decay import decay_of
from fastq.numerics.arrays import EPSILON, tails
from fastq.numerics.budget import require_terms
from fastq.numerics.panels import ORDER, Panels, doublings, following, nodes_of
from fastq.numerics.quadrature import partial_weights
from fastq_kernels.arrays import Floats

_ADVICE = "With so many batches in service at once, use heavy_traffic()."


class Storage:
    """`idle` is c - lam."""

    def __init__(self, rate: float, servers: float, idle: float, theta: float, exponential: bool) -> None:
        self._rate, self._servers, self._idle, self._theta = rate, servers, idle, theta
        self._first = 2.0 ** math.floor(math.log2(min(servers, 1.0)) - 50)
        density, decay = self._with_exponential_jumps() if exponential else self._with_unit_jumps()
        x, weights = nodes_of(density.edges)
        early = density.values[0, 0] * x[0, 0] * (self._first / x[0, 0]) ** rate / rate
        early = float(early) if density.edges[0] == self._first else 0.0
        flows = (weights * self._fall(x) * density.values).sum(axis=1) / (rate * (early + density.total))
        self.wait_probability = float(flows[density.edges[:-1] >= servers].sum())
        # Whatever comes in goes out, which neither method uses.
        error = 2 * abs(float(flows.sum()) - 1) + 1e-13 + 16 * EPSILON * rate
        if not error < 1e-6:
            raise AccuracyError(f"The storage process is only solved to {error:.1e} here. Use the model itself.")
        self.law = PanelDistribution(density, early, power=rate, rate=decay, error=error)

    def _fall(self, x: Floats) -> Floats:
        return np.minimum(x, self._servers) + self._theta * np.maximum(x - self._servers, 0)

    def _with_exponential_jumps(self) -> tuple[Panels, float]:
        """f = exp(lam integral of 1 / r - x) / r."""
        rate, servers, theta = self._rate, self._servers, self._theta
        anchor = min(max(rate, 1.0), servers)

        def logarithm(x: Floats) -> Floats:
            below, above = np.minimum(x, servers), np.maximum(x - servers, 0)
            rise = (
                (rate / theta - 1) * np.log1p(theta * above / servers) - above
                if theta
                else -above * self._idle / servers
            )
            return (rate - 1) * np.log(below / anchor) - (below - anchor) + rise

        edges = np.concatenate([doublings(self._first, servers)[:-1], [servers], servers + self._past_servers(1e30)])
        edges = following(logarithm, np.union1d(edges, np.sqrt(edges[1:] * edges[:-1])))
        logs = logarithm(nodes_of(edges)[0])
        return Panels(edges, np.exp(logs - logs.max())), 1.0 if theta else self._idle / servers

    def _past_servers(self, reach: float) -> Floats:
        """Steps that keep clear of the zero of r's upper branch."""
        return doublings(min(self._servers / max(self._theta, 1.0), 1.0) / 4, reach)

    def _with_unit_jumps(self) -> tuple[Panels, float]:
        rate, servers, theta = self._rate, self._servers, self._theta
        start = int(max(min(rate, servers - 1) - 10 * math.sqrt(rate), 0))
        pieces = max(4, math.ceil(rate / min(max(start, 1), servers)))
        peak = max(rate, servers - self._idle / theta if theta and self._idle < 0 else 0)
        require_terms(8 * ORDER * (pieces + 8) * (peak - start + 20 * math.sqrt(rate)), "This limit", _ADVICE)
        # Each whole number has a singular derivative to its right, of an order that rises with it.
        graded = doublings(self._first, 1.0) if start == 0 else np.zeros(0)
        kink = servers % 1
        grid = np.concatenate(
            [np.arange(pieces + 1) / pieces, graded, [kink], (kink + self._past_servers(1.0)[:-1]) % 1]
        )
        grid = np.unique(grid)
        (u, weights), widths, partial = nodes_of(grid), np.diff(grid), partial_weights(ORDER, -1).T
        decay = math.inf if theta else decay_of(np.array([0.0, rate]), self._idle)
        before = np.full(u.shape, float(start > 0))
        units: list[Floats] = []
        masses: list[float] = []  # the logarithm of each unit's
        while True:
            n = start + len(units)
            areas = (weights * before).sum(axis=1)
            window = tails(areas)[:, None] + widths[:, None] * (before @ partial[::-1, ::-1].T)
            known = int(np.count_nonzero(grid[1:] <= servers)) if n == 0 else 0
            values, so_far = np.empty(u.shape), grid[known] ** rate / rate
            values[:known] = u[:known] ** (rate - 1)
            equations = (
                self._fall(n + u[known:])[:, :, None] * np.eye(ORDER) / rate - widths[known:, None, None] * partial
            )
            solved = np.linalg.solve(equations, np.stack([window[known:], np.ones(u[known:].shape)], axis=2))
            for panel, (own, carried) in enumerate(solved.transpose(0, 2, 1), known):
                values[panel] = own + so_far * carried
                so_far += float(weights[panel] @ values[panel])
            if not 0 < so_far < math.inf:
                raise AccuracyError("The storage process overflows here. Use the model itself.")
            values /= so_far
            settled = n > servers + 2 and np.abs(values - before).max() < 2e-14 * values.max()
            units.append(before := values)
            masses.append(sum(masses[-1:]) + math.log(so_far))
            if (settled and not theta) or masses[-1] < max(masses) - (120 + 500 * (n < servers + 5)):
                break
            require_terms(len(units) * u.size * 4, "This limit", _ADVICE)
        heights = np.exp(np.array(masses) - max(masses))
        lefts = (start + np.arange(len(units))[:, None] + grid[:-1]).ravel()
        lefts[np.abs(lefts - servers) < 4 * EPSILON * servers] = servers
        edges, values = np.append(lefts, n + 1), (np.array(units) * heights[:, None, None]).reshape(-1, ORDER)
        if settled and not theta:
            far = n + 1 + np.arange(1, 231) * (3 / decay)
            at_end = heights[-1] * decay / math.expm1(decay)
            values = np.vstack([values, at_end * np.exp(-decay * nodes_of(np.append(0.0, far - (n + 1)))[0])])
            edges = np.append(edges, far)
        kept = (np.diff(edges) > 0) & (edges[:-1] > 0)
        return Panels(np.append(edges[:-1][kept], edges[-1]), values[kept]), decay
