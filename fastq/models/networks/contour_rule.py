"""The joint transform of a geometric tandem's sojourn times, as two contour integrals by the trapezoid rule.

Each node's transform is a generating function f(z) in the number of tasks found, which is geometric with ratio rho.
Given that k more are present, its mean is Cauchy's integral

    (1 - rho) / (2 pi i) times the integral of f(z) z^-k / (z - rho) dz,

round a circle inside the unit one, plus the residue at rho if that lies outside. The rule converges geometrically.
`batch.delay` computes the same exits apart from this module, so that the two routes check each other.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import Stream
from fastq.laws.positions import places
from fastq.models.batch.delay import require_likely
from fastq.models.networks.arguments import Path
from fastq.models.networks.transit import Transit
from fastq.numerics.arrays import tail_sums
from fastq.simulation.threads import Job, run_jobs
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.complex_lanes import joined, split
from fastq_kernels.solvers.contour import Circle, first_node, join_nodes, last_node
from fastq_kernels.solvers.contour_roots import low_degree_roots, swept_roots
from fastq_kernels.vectors import LANES

MOST_WORK = 10**8
"""Products for one value of the transform."""

_SLICE_WORK = 2 * 10**6


class Points(NamedTuple):
    """The entries of a `Circle`, a row for each point. The last point is rho."""

    shifts: Complexes
    exits: Complexes
    weights: Complexes

    def in_blocks(self) -> Circle:
        """Padded with copies of the last point that have no weight."""
        rows = np.minimum(np.arange(-(-len(self.shifts) // LANES) * LANES), len(self.shifts) - 1)
        weights = self.weights[rows]
        weights[len(self.shifts) :] = 0
        tables = (self.shifts[rows], self.exits[rows], weights)
        return Circle(*(split(table.reshape(len(rows) // LANES, LANES, -1).transpose(0, 2, 1)) for table in tables))


def _circle(departures: Stream, decay: float, rows: int, shifts: int, growth: float, tolerance: float) -> Points:
    """The trapezoid rule on a circle, with rho as one more point that corrects exactly for the pole there.

    So rho may lie inside, on or outside the circle, and the number of points does not grow with the load.
    """
    log_radius = -math.log(growth) / max(shifts, 1)
    count = math.ceil(math.log(tolerance) / log_radius)
    logs = np.append(log_radius + 2j * np.pi * (np.arange(count) + 0.5) / count, -decay)
    k = np.arange(shifts + 1)
    weights = np.empty((count + 1, shifts + 1), complex)
    weights[:-1] = np.exp(-np.outer(logs[:-1], k)) / (-np.expm1(-decay - logs[:-1, None]) * count)
    weights[-1] = np.exp(decay * k - np.logaddexp(0, count * (log_radius + decay)))

    rates = departures.table()[1:]
    padded = np.append(rates, np.zeros(rows))
    exits = np.empty((rows + 1, len(rates)))
    np.cumsum(padded[np.add.outer(np.arange(rows), np.arange(len(rates)))], axis=0, out=exits[:rows])
    exits[rows] = tail_sums(rates)
    return Points(
        -np.expm1(np.outer(logs, departures.sizes)) @ departures.rates,  # type: ignore[arg-type]
        np.exp(np.outer(logs, np.arange(len(rates)))) @ exits.T,  # type: ignore[arg-type]
        weights * complex(-math.expm1(-decay)),
    )


def _boundary_coefficients(arrivals: Floats, special: Floats, departures: Floats, length: int) -> Floats:
    """(1 - x) times the coefficient of each unknown, without its term in w.

    The thesis's form has negative powers of x, which lose digits. The equation of the roots has removed them here.
    """
    fixed = np.zeros((len(arrivals) - 1, length))
    fixed[0, : len(departures) - 1] = np.cumsum(departures[::-1])[-2::-1]
    fixed[0, 0] -= special.sum()
    for size in range(1, len(fixed)):
        fixed[size, :size] = arrivals[size:0:-1]
    fixed[1 : len(special), 0] += special[1:]
    return np.diff(fixed, prepend=0.0)


class TrapezoidRule:
    """The transform of one path, at one resolution."""

    def __init__(self, transit: Transit, path: Path, growth: float, tolerance: float) -> None:
        first_rows, last_rows = transit.rows(path)
        top, depth = transit.arrivals.largest, transit.first_departures.largest
        shifts = last_rows + depth
        self._work = 13 * shifts * (first_rows + 1) * (shifts + depth) + 13 * depth * depth + 100
        self._work += 13 * depth * (top + last_rows) * (top + shifts) * (top + depth) * (last_rows > 0)
        if (
            max(self._work, 13 * shifts * (transit.reversed_departures.largest + transit.last_departures.largest))
            > MOST_WORK
        ):
            raise TooLargeError(
                f"These batches are too large for the contour route: it is limited to {MOST_WORK:.0e} products for "
                "each value of the transform. Use the exact view, or simulate()."
            )
        self.circles = (
            _circle(transit.reversed_departures, transit.decays[0], first_rows, shifts - 1, growth, tolerance),
            _circle(transit.last_departures, transit.decays[1], last_rows, depth - 1, growth, tolerance),
        )
        self._first, self._last = (circle.in_blocks() for circle in self.circles)
        streams = (transit.arrivals, transit.side, transit.first_departures, transit.moving)
        self._arrivals, self._side, self._departures, self._moving = (stream.table() for stream in streams)
        self._busy = sum(stream.total for stream in streams[:3])
        self._idle_w = joined(self._last.shifts).ravel() + self._busy
        self._shapes = (first_rows + 1, shifts), (last_rows + 1, depth, shifts if last_rows else 1)
        self._fixed = np.zeros((1, 1))
        if last_rows:
            self._fixed = _boundary_coefficients(
                self._arrivals, transit.special.table(), self._departures, shifts + top + 2
            )
        self._rho, self._places = math.exp(-transit.decays[0]), places(path.position, transit.moving)
        self.probability = float(self.values(np.zeros(1, complex), np.zeros(1, complex))[0].real)

    def lst(self, s0: Complexes, s1: Complexes) -> Complexes:
        return self.values(s0, s1) / require_likely(self.probability)

    def values(self, s0: Complexes, s1: Complexes) -> Complexes:
        """The transform, not yet divided by the path's probability."""
        out = np.empty(len(s0), complex)
        at_once = max(_SLICE_WORK // self._work, 1)

        def fill(first: int, end: int) -> Job[None]:
            for start in range(first, end, at_once):
                part = slice(start, min(start + at_once, end))
                self._fill(s0[part], s1[part], out[part])
                yield

        share = max(at_once, -(-len(out) // 32))
        run_jobs([fill(first, min(first + share, len(out))) for first in range(0, len(out), share)])
        return out

    def _fill(self, s0: Complexes, s1: Complexes, out: Complexes) -> None:
        s0, s1 = (s[: 1 if (s == s[0]).all() else None].copy() for s in (s0, s1))
        first, last = (np.empty((len(s), *shape), complex) for s, shape in zip((s0, s1), self._shapes))
        roots = np.empty((len(s1) * len(self._last.shifts), len(self._fixed), 2 * LANES))
        find = low_degree_roots if len(self._fixed) <= 2 else swept_roots
        if last.shape[1] > 1 and not find(self._arrivals, np.add.outer(s1, self._idle_w).ravel(), roots):
            raise AccuracyError("A root left the unit disk, so the contour route fails. Use the exact view.")
        first_node(self._first, self._moving, float(self._moving.sum()), s0, first)
        last_node(self._last, self._fixed, self._side, self._departures, self._busy, s1, roots, last)
        join_nodes(first, last, self._rho, *self._places, out)
