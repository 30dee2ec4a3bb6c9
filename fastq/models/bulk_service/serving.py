"""F(r), the queue when r of a random service is left, on a `Grid`. There are two ways, and the cheaper is taken.

By ticks, F is the chance of i ticks by the time that r is left, times the starts moved on by i ticks. That suits few
ticks and large groups. By counts, it solves

    -F'(r) = F(r) * D + the starts whose service is r,

by Galerkin's method from the last panel down. Within a panel each count then follows from the lower ones.
"""

import math
from collections.abc import Callable

import numpy as np

from fastq._late import special
from fastq._value import lazy
from fastq.models.bulk_service.grid import DEGREES, Grid, projection
from fastq.models.bulk_service.lookback import Starts
from fastq.models.bulk_service.ticks import added, padded
from fastq.numerics.budget import MOST_TERMS, in_slices, require_terms
from fastq.numerics.quadrature import gauss_panels, unit_rule
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers import blocks

Reduce = Callable[[Floats], Floats]
"""A linear map from tables[table, count, phase] to [table, output]. The tables may stop where the rest is 0."""

_WHAT = "The delay under this random service"
_BLOCK = 16
"""Panels that share one matrix product."""


class Serving:
    """F on the counts up to `top`, of which the last may `hold` all higher ones."""

    def __init__(self, grid: Grid, starts: Starts, top: int, hold: bool = True) -> None:
        self._grid, self._server, self._by_law = grid, grid.server, starts.by_law
        self._top = top if grid.server.buffer is None else min(top, grid.server.buffer)
        self._hold, self._left = hold, starts.left.between(0, self._top)

    def reduced(self, reduce: Reduce) -> Floats:
        """[panel, degree, output] of `reduce` of F. The costs are nanoseconds of an ordinary core."""
        grid, server, m, top = self._grid, self._server, self._server.phases, self._top
        outputs = reduce(np.zeros((1, top + 1, m))).shape[1]
        require_terms(grid.panels * DEGREES * outputs, _WHAT)
        ticks, channels = self._ticks_in(grid.panels * grid.mean), m + 1 + grid.is_short
        by_ticks = ticks * (channels - m) * top * (0.3 * server.ticks.terms + 4 * m)
        by_ticks += ticks * channels * (4 * outputs + grid.panels * (3 * grid.mean + 20 + 0.5 * outputs))
        each = 10 * m * m * min(server.stream.largest, top) + 60 * m + 10
        by_counts = grid.panels * top * each if top else math.inf  # with a buffer of 0, no count follows from another
        if ticks * channels * outputs > MOST_TERMS:
            by_ticks = math.inf
        grid.spend(min(by_ticks, by_counts) + grid.panels * (4e4 + 30.0 * outputs))
        return self._by_ticks(reduce, ticks) if by_ticks < by_counts else self._by_counts(reduce, outputs)

    def _ticks_in(self, mean: float) -> int:
        """All but surely, no more come of so many on average, or matter to the counts that are kept."""
        server = self._server
        if not self._hold:
            mean = min(mean, server.ticks.rate * server.ticks.time_to_fill(self._top + 1))
        return int(min(mean + 10 * math.sqrt(mean) + 30, server.during.shape[1]))

    @lazy
    def _at_end(self) -> tuple[Floats, Floats]:
        """F at the end of a short grid, and the starts whose service is at least so long."""
        grid, ticks, most = self._grid, self._server.ticks, self._top + 1
        end = round(grid.panels * grid.width / grid.unit) * grid.unit
        masses, chances = self._server.outlasting(end, self._ticks_in(math.inf))
        grid.spend(0.0 if ticks.is_poisson else 0.2 * chances.shape[1] * most * ticks.terms)
        partial = ticks.mix(None, chances.T @ self._by_law, most, self._hold)
        table = added(partial, ticks.mix(self._left, chances[0], most, self._hold))
        return padded(table, most), padded(added(masses[0] * self._left, (masses @ self._by_law)[None]), most)

    def time_past_end(self) -> Floats:
        """The integral of F from the end of a short grid on, but for the count that holds."""
        table, entering = self._at_end
        return self._server.ticks.divided(entering - table)

    def _by_ticks(self, reduce: Reduce, count: int) -> Floats:
        grid, ticks, m = self._grid, self._server.ticks, self._server.phases
        tables = [*np.eye(m)[:, None], self._left, *([self._at_end[0]] if grid.is_short else [])]
        channels = []
        for table in tables:
            width = min(self._top + 1, len(table) + ticks.reach(count))
            channels.append(np.concatenate([reduce(some) for _, some in ticks.powers(table, count, width, self._hold)]))
        length = max(map(len, channels))
        basis = np.stack([padded(channel, length) for channel in channels], axis=1)
        vectors = np.zeros((len(self._by_law), len(tables)))
        vectors[:, :m], vectors[0, m] = self._by_law, 1.0
        joining = (grid.masses.reshape(len(vectors), -1).T @ vectors).reshape(grid.panels, grid.order, -1)

        within, through = _ticks_within(grid)
        span, out = len(through), np.empty((grid.panels, DEGREES, basis.shape[2]))
        state, block = np.zeros((2 * span + length, len(tables))), np.zeros((_BLOCK, DEGREES, length, len(tables)))
        state[span - 1, m + 1 :] = 1.0
        windows = np.lib.stride_tricks.sliding_window_view(state, span, axis=0)
        for panel in range(grid.panels - 1, -1, -1):
            elapsed = grid.mean * (grid.panels - panel)
            live = min(max(int(elapsed + 10 * math.sqrt(elapsed)) + 20, span), length)
            weights = (windows[:live].reshape(-1, span) @ through[::-1]).reshape(live, len(tables), -1)
            weights[:span] += (within[:live] @ joining[panel]).swapaxes(1, 2)
            state[span - 1 : span - 1 + live] = weights[:, :, -1]
            block[panel % _BLOCK, :, :live] = weights[:, :, :-1].transpose(2, 0, 1)
            if panel % _BLOCK == 0:
                rows, terms = out[panel : panel + _BLOCK].reshape(-1, out.shape[2]), live * len(tables)
                rows[:] = block[:, :, :live].reshape(-1, terms)[: len(rows)] @ basis[:live].reshape(terms, -1)
        return out

    def _by_counts(self, reduce: Reduce, outputs: int) -> Floats:
        """A count's unknowns are [degree, phase]. The table runs from the top down, as `fold` takes it.

        A start enters as the polynomial of its sf within the panel, so that one at a panel's edge is exact.
        """
        grid, stream, m, top = self._grid, self._server.stream, self._server.phases, self._top
        degrees, one, largest = np.arange(DEGREES), np.eye(m), min(stream.largest, top)
        signs, squares = (-1.0) ** degrees, np.diag(grid.width / (2 * degrees + 1))
        upwind = np.outer(signs, signs) + np.triu(1 - np.outer(signs, signs))
        quiet = np.kron(upwind, one) - np.kron(squares, stream.moves - np.diag(stream.leaving))
        stays = np.linalg.inv(quiet)
        holds = quiet @ np.linalg.inv(np.kron(upwind, one) - np.kron(squares, stream.generator))
        rates = self._server.ticks.by_size(largest + 1)[1:]
        rates[-1] += stream.groups[stream.sizes > largest].sum(axis=0) if self._hold else 0.0
        rises = np.einsum("d,kab,dbe->dake", squares.diagonal(), rates[::-1], stays.reshape(DEGREES, m, -1))
        rises = rises.reshape(DEGREES * m, -1).copy()

        nodes = unit_rule(grid.order)[0]
        sfs = grid.masses @ projection(*gauss_panels(0 * nodes, nodes, DEGREES), DEGREES).sum(axis=1)
        skipping = grid.masses.sum(axis=2) - sfs @ signs
        entering = (upwind @ stays.reshape(DEGREES, -1)).reshape(DEGREES, m, -1)
        seeds = np.einsum("pda,dae->pe", np.tensordot(sfs, self._by_law, (0, 0)), entering)
        fulls, passing = np.tensordot(sfs[0], entering, 1), skipping.T @ self._by_law
        inflow, outflow = stays.reshape(DEGREES, m, -1).sum(axis=0), np.kron(signs[:, None], one)

        known, table = np.zeros((top + 1, 2 * m)), np.zeros((largest + top, DEGREES * m))
        known[:, :m], known[:, m:] = self._at_end[0][::-1] if grid.is_short else 0.0, self._left[::-1]
        counts, out = table[largest - 1 :], np.empty((grid.panels, DEGREES, outputs))
        for panel in range(grid.panels - 1, -1, -1):
            table[: largest - 1] = 0.0
            np.matmul(known, np.concatenate([inflow, fulls[panel]]), out=counts)
            counts[-1] += seeds[panel]
            in_slices(blocks.fold, top, rises.size, table.reshape(1, -1), rises)
            if self._hold:
                counts[0] = table[:largest].sum(axis=0) @ holds
            known[:, :m] = counts @ outflow + skipping[0, panel] * known[:, m:]
            known[-1, :m] += passing[panel]
            by_degree = counts.view(f"V{8 * m}")[::-1].T.copy()  # a count's phases move as one item, twice as fast
            out[panel] = reduce(by_degree.view(float).reshape(DEGREES, top + 1, m))
        return out


def _ticks_within(grid: Grid) -> tuple[Floats, Floats]:
    """The chance of i ticks: [i, degree, node] in a service that ends at a node, and [i, degree] in a longer one.

    After the degrees comes the value at the panel's start.
    """
    counts = np.arange(int(grid.mean + 9 * math.sqrt(grid.mean)) + 16)

    def poisson(shares: Floats) -> Floats:
        means = grid.mean * shares[..., None]
        return np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))

    ends = np.append(unit_rule(grid.order)[0], 1.0)
    nodes, weights = gauss_panels(np.zeros(len(ends)), ends, grid.order)
    terms = poisson(ends[:, None] - nodes).swapaxes(1, 2) @ projection(nodes, weights, DEGREES)
    terms = np.concatenate([terms, poisson(ends)[:, :, None]], axis=2)
    return terms[:-1].transpose(1, 2, 0).copy(), terms[-1]
