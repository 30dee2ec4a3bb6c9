"""Random service times on a grid of equal panels, with a polynomial on each: a discontinuous Galerkin method.

A function of time is an array [panel, degree, ...] of Legendre coefficients. Adding a service time to the argument is
then a block Toeplitz matrix, whose blocks are exact integrals over the law. The error falls as a high power of the
panels' width wherever the laws are smooth within them, so the grid is laid through their atoms and ends if it can be.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial import legendre

from fastq._late import fft
from fastq._value import lazy
from fastq.errors import TooLargeError
from fastq.laws.durations import AtomDuration
from fastq.laws.lattices import common_step
from fastq.laws.transforms import DurationTransform, accurate_sf
from fastq.models.bulk_service.server import Server
from fastq.numerics.arrays import tails
from fastq.numerics.budget import require_terms
from fastq.numerics.quadrature import gauss_panels, to_legendre, unit_rule
from fastq_kernels.arrays import Floats

T = TypeVar("T")

DEGREES = 8
TOLERANCE = 2e-9
MOST_PANELS = 4096
"""Over the longest service."""

_MOST_TICKS = 16
"""In a panel."""
_AFFORDABLE = 1.5e9
"""Operations, each of about a nanosecond."""
_GOOD_ENOUGH = ((1e-6, 1e8), (1e-4, 3e8), (math.inf, _AFFORDABLE))
"""An error that is accepted once a grid has taken so much work, since the next would take twice that."""


class Grid:
    """Panels of `width`, as far as `end`. What a law has beyond that is left out.

    The first grid of a refinement has panels of `unit`, which each later one divides.
    """

    is_short = False
    """Whether it stops early, and takes the rest of the laws from `Server.outlasting`."""

    def __init__(self, server: Server, width: float, unit: float, end: float, left_out: float) -> None:
        self.left_out = left_out
        """The share of a mean service that lies past the end."""
        self.server, self.width, self.unit, self.panels = server, width, unit, int(end / width * (1 + 1e-12)) + 1
        self.mean = server.ticks.rate * width
        self.order = 2 * DEGREES + math.ceil(1.25 * self.mean)
        self.work = 0.0
        """The operations spent on this grid, which users of it add to."""
        self.work_of_masses = len(server.laws) * (1e6 + 40.0 * self.panels * self.order)

    def spend(self, work: float, later: float = 0.0) -> None:
        """`later` is work that is sure to follow. The first grid answers for the second too, at twice its cost."""
        self.work += work
        grids = 3 if self.width == self.unit else 1.25
        self.server.require_seconds(1e-9 * (self.work + later) * grids, "The grid in time for this service")

    def until(self, time: float) -> "Grid":
        """The panels that are needed for F up to this time."""
        end = (time // self.unit + 1) * self.unit if time < math.inf else time
        if not end < (self.panels - 1) * self.width:
            return self
        short = Grid(self.server, self.width, self.unit, end - self.width / 2, self.left_out)
        short.is_short = True
        if "masses" in vars(self):
            vars(short)["masses"] = self.masses[:, : short.panels]
        return short

    @lazy
    def masses(self) -> Floats:
        """[law, panel, node]: weights at Gauss nodes that have the same moments as the law has within the panel."""
        require_terms(len(self.server.laws) * self.panels * self.order, "The grid in time for this service")
        self.spend(self.work_of_masses)
        return np.array([self._masses(law, self.order) for law in range(len(self.server.laws))])

    def masses_of_sum(self, count: int, panels: int) -> Floats:
        """The same for `count` full services in a row, on at most so many panels."""
        blocks, nodes, weights = toeplitz(self._masses(0, 2 * self.order), self.order), *unit_rule(self.order)
        values = legendre.legvander(2 * nodes - 1, self.order - 1)
        density = (self.masses[0, :panels] @ values * (2 * np.arange(self.order) + 1))[None, :, :, None]
        for _ in range(count - 1):
            density = convolved(blocks, density, min(panels, density.shape[1] + self.panels))
        return density[0, :, :, 0] @ values.T * weights

    def _masses(self, law: int, order: int) -> Floats:
        moments = sum(weight * self._moments(part, order) for weight, part in self.server.transforms[law])
        return moments @ to_legendre(order).T

    def _moments(self, part: DurationTransform, order: int) -> Floats:
        law, moments = part.law, np.zeros((self.panels, order))
        if isinstance(law, AtomDuration):
            places = law.values / self.width
            panels = np.floor(places + 1e-9).astype(int)
            values = legendre.legvander(2 * (places - panels).clip(0) - 1, order - 1) * law.probabilities[:, None]
            np.add.at(moments, panels[panels < self.panels], values[panels < self.panels])
            return moments
        bounds: Any = np.arange(self.panels + 1, dtype=float) * self.width
        own, above, (nodes, shares) = self.server.edges(part), accurate_sf(law, bounds), unit_rule(order // 2 + 6)
        reach = min(int(own[-1] / self.width) + 1, self.panels)
        areas = accurate_sf(law, bounds[:reach, None] + self.width * nodes) - above[1 : reach + 1, None]
        moments[:reach] = (2 * shares * areas) @ _slopes_at_nodes(order)

        # The panels that hold an edge of the law's own are taken again, in pieces.
        own = own[own < bounds[-1]]
        split = np.unique(np.searchsorted(bounds, own, "right") - 1)
        left: Floats = np.union1d(own, bounds[split])
        panels = np.searchsorted(bounds, left, "right") - 1
        x, weights = gauss_panels(left, np.minimum(np.append(left[1:], math.inf), bounds[panels + 1]), len(nodes))
        pieces = (accurate_sf(law, x) - above[panels + 1, None]) * weights * 2 / self.width
        terms = legendre.legvander(2 * (x / self.width - panels[:, None]) - 1, order - 2)
        moments[split] = 0.0
        np.add.at(moments, panels, np.einsum("pn,pnd->pd", pieces, terms) @ _slopes(order))
        return moments - np.outer(np.diff(above), (-1.0) ** np.arange(order))

    @lazy
    def shift(self) -> Floats:
        """The blocks that turn g(y) into E g(y - S), for a full service S."""
        return toeplitz(self.masses[0], DEGREES)

    def summed(self, terms: Floats, panels: int) -> Floats:
        """The sum over k of E terms[k](y - tau_k), on so many panels. Levels are paired off, again and again."""
        shift, terms = self.shift, terms[:, :panels]
        while len(terms) > 1:
            length = min(terms.shape[1] + len(shift) - 1, panels)
            require_terms(len(terms) * length * terms[0, 0].size / 2, "The grid in time for this service")
            self.spend(50.0 * len(terms) * length * terms[0, 0].size)
            paired = np.zeros(((len(terms) + 1) // 2, length, *terms.shape[2:]))
            paired[:, : terms.shape[1]] = terms[::2]
            paired[: len(terms) // 2] += convolved(shift, terms[1::2], length)
            terms = paired
            if len(terms) > 1:
                shift = convolved(shift, shift[None], min(2 * len(shift) - 1, panels))[0]
        out = np.zeros((panels, *terms.shape[2:]))
        out[: terms.shape[1]] = terms[0]
        return out

    def beyond(self, terms: Floats) -> Floats:
        """The integral of a function from each time on."""
        within: Any = -legendre.legint(terms, lbnd=1, axis=1)[:, :DEGREES] * (self.width / 2)
        within[:, 0] += self.width * (np.cumsum(terms[::-1, 0], axis=0)[::-1] - terms[:, 0])
        return within

    def values(self, terms: Floats, times: Floats, marks: Floats) -> Floats:
        """A function at some times, and 0 past its last panel. `marks` decide the side of a jump."""
        panels = np.minimum(marks // self.width, len(terms)).astype(int)
        out, inside = np.zeros((len(times), *terms.shape[2:])), panels < len(terms)
        factors = legendre.legvander((2 * (times / self.width - panels) - 1)[inside].clip(-1, 1), DEGREES - 1)
        for degree in range(DEGREES):
            out[inside] += (terms[panels[inside], degree].T * factors[:, degree]).T
        return out


def toeplitz(masses: Floats, degrees: int) -> Floats:
    """[lag, ..., degree out, degree in] of the convolution with a measure, given as masses[panel, ..., node]."""
    blocks = np.zeros((len(masses) + 1, *masses.shape[1:-1], degrees, degrees))
    same, following = _shifts(masses.shape[-1], degrees)
    blocks[:-1] = np.tensordot(masses, same, 1)
    blocks[1:] += np.tensordot(masses, following, 1)
    return blocks


def convolved(blocks: Floats, terms: Floats, length: int) -> Floats:
    """Apply the blocks to each terms[k][panel, degree, column]."""
    blocks = blocks[:length]
    size = fft.next_fast_len(max(len(blocks) + terms.shape[1] - 1, length), real=True)
    return fft.irfft(fft.rfft(blocks, size, axis=0) @ fft.rfft(terms, size, axis=1), size, axis=1)[:, :length]


def projection(nodes: Floats, weights: Floats, degrees: int) -> Floats:
    values: Any = legendre.legvander(2 * nodes - 1, degrees - 1)
    values *= weights[..., None] * (2 * np.arange(degrees) + 1)
    return values


@cache
def _slopes(order: int) -> Floats:
    return legendre.legder(np.eye(order)).astype(np.float64)


@cache
def _slopes_at_nodes(order: int) -> Floats:
    return legendre.legvander(2 * unit_rule(order // 2 + 6)[0] - 1, order - 2) @ _slopes(order)


@cache
def _shifts(order: int, degrees: int) -> tuple[Floats, Floats]:
    """For a shift by each node: what stays in the panel, and what goes to the next."""
    shifts = unit_rule(order)[0]

    def blocks(left: Floats, right: Floats, lag: int) -> Floats:
        nodes, weights = gauss_panels(left, right, degrees)
        moved = legendre.legvander(2 * (nodes - shifts[:, None] + lag) - 1, degrees - 1)
        return np.einsum("snd,sne->sde", projection(nodes, weights, degrees), moved)

    return blocks(shifts, np.ones(order), 0), blocks(np.zeros(order), shifts, 1)


def refined(
    server: Server, solve: Callable[[Grid], T], gap: Callable[[T, T], float], reach: float = math.inf
) -> tuple[T, float]:
    """Halve the panels until two grids agree or the next is too dear. Gives the last result and its error.

    `solve` needs F only as far as `reach`.
    """
    width, end, left_out = _first_grid(server, reach)
    unit, result, error = width, solve(Grid(server, width, width, end, left_out).until(reach)), math.inf
    while True:
        width /= 2
        grid = Grid(server, width, unit, end, left_out).until(reach)
        try:
            finer = solve(grid)
        except TooLargeError:
            if error == math.inf:
                raise
            break
        # Near a kink that is off the grid, one gap may be small by luck.
        change = 2 * gap(result, finer)
        result, error = finer, change if change < TOLERANCE or error == math.inf else max(2 * change, error / 16)
        good = any(error < worst and grid.work > work for worst, work in _GOOD_ENOUGH)
        if good or error < max(TOLERANCE, left_out) or 2 * grid.panels > MOST_PANELS:
            break
    return result, error + left_out


def _first_grid(server: Server, reach: float) -> tuple[float, float, float]:
    """The width, where the laws are cut, and the share of a mean service that lies past that."""
    parts = [part for parts in server.transforms for _, part in parts]
    smooth = [part for part in parts if not isinstance(part.law, AtomDuration)]
    spreads = [2 * math.sqrt(part.law.var) for part in smooth]
    width = min(_MOST_TICKS / server.ticks.rate, server.scale, max(min(spreads, default=math.inf), server.scale / 16))
    excess = [_excess(server, part) for part in smooth if part.law.high == math.inf]
    bounded = max([part.law.high for part in parts if part.law.high < math.inf], default=0.0)
    for left_out in 10.0 ** np.arange(-13, -5):
        last = max([bounded] + [edges[min((areas > left_out).sum(), len(edges) - 1)] for edges, areas in excess])
        end = min(last, reach + width)
        levels = 2 * end * server.stream.task_rate / server.capacity + 1
        if end < width * MOST_PANELS / 8 and (end / width) * end * server.ticks.rate * levels < _AFFORDABLE / 8:
            break
    width = max(width, 2 * end / MOST_PANELS, min(end**2 * server.ticks.rate * levels / _AFFORDABLE, 4 * width))
    if width * server.ticks.rate > 4 * _MOST_TICKS:
        raise TooLargeError(
            f"In its fastest phase, arrivals has {end * server.ticks.rate:.3g} events in a long service, past the "
            f"limit of {2 * _MOST_TICKS * MOST_PANELS:,} for delays under random service. Use simulate()."
        )
    for laws in (server.laws, server.laws[:1]):
        if step := common_step(laws, 2 * end / MOST_PANELS):
            width = step / math.ceil(step / width - 1e-9)
            break
    return width, last, float(left_out) * bool(excess)


def _excess(server: Server, part: DurationTransform) -> tuple[Floats, Floats]:
    """Times, and the share of the law's mean that lies past each."""
    edges = server.edges(part)
    nodes, weights = gauss_panels(edges[:-1], edges[1:])
    return edges[1:], tails((accurate_sf(part.law, nodes) * weights).sum(axis=1)) / part.law.mean
