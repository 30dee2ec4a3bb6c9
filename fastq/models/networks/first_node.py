"""The matrix B(y) of `second_node`, over node 0's length, factored at sixteen points y at once."""

from typing import NamedTuple

import numpy as np

from fastq.errors import AccuracyError
from fastq.laws import Stream
from fastq.numerics.arrays import tails
from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.complex_lanes import joined, split
from fastq_kernels.solvers.banded import POINTS, factor_bands, solve_bands
from fastq_kernels.solvers.lane_ladders import factor_symbol, filter_down, solve_by_factors
from fastq_kernels.solvers.single_rises import solve_single_rises

_ROUNDS_AT_ONCE = 256


class BandFactors(NamedTuple):
    band: Floats
    repeated: int
    depth: int
    positive: bool
    """At a real y, whether the generating function converges there."""

    @property
    def nbytes(self) -> int:
        return self.band.nbytes

    def solve(self, values: Floats) -> None:
        solve_bands(self.band, self.repeated, self.depth, values)


class RootFactors(NamedTuple):
    sizes: Ints
    falls: Floats
    powers: Floats
    sums: Floats
    scales: Floats
    positive: bool

    @property
    def nbytes(self) -> int:
        return self.powers.nbytes + self.sums.nbytes

    def solve(self, values: Floats) -> None:
        solve_single_rises(self.sizes, self.falls, self.powers, self.sums, self.scales, values)


class LadderFactors(NamedTuple):
    rises: Floats
    falls: Floats
    scale: Floats
    effects: Floats
    positive: bool

    @property
    def nbytes(self) -> int:
        return self.rises.nbytes + self.falls.nbytes + self.effects.nbytes

    def solve(self, values: Floats) -> None:
        solve_by_factors(self.rises, self.falls, self.scale, self.effects, values)


Factors = BandFactors | RootFactors | LadderFactors


def by_bands(up: Floats, down: Floats, forwards: bool, states: int, logs: Complexes, served: Complexes) -> BandFactors:
    """LU factors, for rates by size and y = exp(logs). `served` is node 1's share of the diagonal."""
    marks = split(np.expm1(np.outer(np.arange(len(down)), logs)))
    rows = states if states < 64 * len(down) else 256 + 8 * len(down)
    while True:
        band = np.empty((min(rows, states), len(up) + len(down) - 1, 2 * POINTS))
        positive, repeated, kept = factor_bands(up, down, forwards, states, marks, split(served[None]), band)
        if kept or not (positive or logs.imag.any()):
            kept_rows = band[:kept].copy() if 2 * kept < len(band) else band[:kept]
            return BandFactors(kept_rows, repeated, len(down) - 1, positive)
        rows *= 4


def by_root(rate: float, first: Stream, forwards: bool, states: int, logs: Complexes, served: Complexes) -> RootFactors:
    """Wiener-Hopf factors for single arrivals at `rate`: one of them is 1 - r x, with r found by Newton's method."""
    sizes, rates, depth = first.sizes, first.rates, first.largest
    falls, whole = rates[:, None] * np.exp(np.outer(sizes, logs)), served + rate + first.total
    root, step = np.zeros(POINTS, complex), np.ones(POINTS, complex)
    with np.errstate(all="ignore"):
        for _ in range(20):
            root = rate / (whole - (falls * root ** sizes[:, None]).sum(axis=0))
        log_root = np.log(root)
        for _ in range(60):
            lost = rates[:, None] * np.expm1(np.outer(sizes, logs + log_root))
            slope = rate * np.exp(-log_root) - sizes @ (lost + rates[:, None])
            step = (served - rate * np.expm1(-log_root) - lost.sum(axis=0)) / slope
            log_root -= step
            if (settled := (np.abs(step) < 1e-10 * np.abs(log_root)).all()) or not np.isfinite(step).all():
                break
        lengths = np.arange(depth + 1)
        sums = _row_sums(first.table(), forwards, logs, served)
        powers = np.exp(np.maximum(np.outer(lengths, log_root.real), -200) + 1j * np.outer(lengths, log_root.imag))
        rest = powers[-1] * np.expm1((states - depth) * log_root) / np.expm1(log_root)
        total = (powers[:-1] * sums[:-1]).sum(axis=0) + rest * sums[-1]
        scales = split(np.array([np.exp(log_root) / rate, 1 / total]))
    positive = bool(settled and log_root[0].real < 0 < min(slope[0].real, total[0].real))
    return RootFactors(sizes, split(falls), split(powers), split(sums), scales, positive)  # type: ignore[arg-type]


def by_ladders(
    up: Floats, down: Floats, ratios: list[float], forwards: bool, states: int, logs: Complexes, served: Complexes
) -> LadderFactors:
    """Wiener-Hopf factors for any sizes. `ratios` are those of `up` and `down` where they are geometric, or else 0."""
    a, e = _series(up, ratios[0], 0 * logs), _series(down, ratios[1], logs)
    rises, falls, whole = a.copy(), e.copy(), served + up.sum() + down.sum()
    rises[:-1] = falls[:-1] = 0
    scale, is_real, settled = split(1 / whole[None]), not logs.imag.any(), False
    # A round gains about what the length's tail falls by in one batch, so `states` of them are more than enough.
    for _ in range(4 + 4 * states // _ROUNDS_AT_ONCE):
        settled = factor_symbol(a, e, split(whole[None]), _ROUNDS_AT_ONCE, rises, falls, scale)
        if settled or not np.isfinite(scale).all():
            break
    if not (settled or is_real):
        raise AccuracyError("Node 0's equations have not settled. Use heavy_traffic() or simulate().")
    with np.errstate(all="ignore"):
        sums, escape = _row_sums(down, forwards, logs, served), 1 - joined(rises[:-1]).sum(axis=0) / (1 - ratios[0])
        effects = split(sums - sums[-1])
        filter_down(rises, effects)
        effects += split(sums[-1] / escape)
    positive = bool(
        settled and min(scale[0, 0], escape[0].real, effects[0, 0], rises[:-1, 0].sum(), 1 - falls[-1, 0]) > 0
    )
    return LadderFactors(rises, falls, scale, effects, positive)


def _series(rates: Floats, ratio: float, logs: Complexes) -> Floats:
    """rates[k] y^k in the kernel's form."""
    sizes = np.arange(1, 2 if ratio else len(rates))
    return split(np.vstack([rates[sizes, None] * np.exp(np.outer(sizes, logs)), ratio * np.exp(logs)]))


def _row_sums(down: Floats, forwards: bool, logs: Complexes, served: Complexes) -> Complexes:
    """Those of B(y), up to the largest departure. All later ones equal the last."""
    marks = np.expm1(np.outer(np.arange(len(down)), logs))
    sums: Complexes = served - np.cumsum(down[:, None] * marks, axis=0)
    return sums - tails(down)[:, None] * marks if forwards else sums
