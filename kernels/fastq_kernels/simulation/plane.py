"""The flows of a network's ensemble between the splines of a plane. `fastq.simulation.balance` has the theory."""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import inlined, kernel
from fastq_kernels.vectors import LANES

_GOLDEN = (math.sqrt(5) - 1) / 2


@inlined
def _splines(x: float, side: int, out: Floats) -> int:
    """The first of the three quadratic B-splines at x, and their [derivative, spline]. The last goes on as a line."""
    first = min(int(x), side - 3)
    u = min(x - first, 1.0)
    past, bend = x - first - u, 1.0 if x - first < 1 else 0.0
    out[0, 0], out[0, 1], out[0, 2] = (1 - u) ** 2 / 2, 0.5 + u * (1 - u) - past, u * u / 2 + past
    out[1, 0], out[1, 1], out[1, 2] = u - 1, 1 - 2 * u, u
    out[2, 0], out[2, 1], out[2, 2] = bend, -2 * bend, bend
    return first


@kernel
def add_plane_flows(
    starts: Floats, ends: Floats, noise: Floats, covariance: Floats, scale: float, spot: float, carried: Floats,
    flows: Floats, origins: Ints,
) -> None:  # fmt: skip
    """Add strides, given as [axis, row, lane], to flows[lane, spline, column]. Knots are 1 / `scale` apart.

    Spline k has column k + 1. Column 0 takes the weight, and the last counts the strides. Each stride goes to one of
    the nine splines at its start, in proportion to their heights, and that one is noted in `origins`.
    """
    side = int(math.sqrt(flows.shape[1]) + 0.5)
    p, q = np.empty((3, 3)), np.empty((3, 3))
    for lane in range(LANES):
        for row in range(len(carried)):
            i, j = _splines(starts[0, row, lane] * scale, side, p), _splines(starts[1, row, lane] * scale, side, q)
            spot = (spot + _GOLDEN) % 1.0
            other = spot * 1021 % 1.0
            origin = (
                (i + (spot > p[0, 0]) + (spot > 1 - p[0, 2])) * side + j + (other > q[0, 0]) + (other > 1 - q[0, 2])
            )
            weight, y, z = carried[row, lane], noise[0, row, lane] * scale, noise[1, row, lane] * scale
            yy, zz = (y * y - covariance[0, 0] * scale**2) / 2, (z * z - covariance[1, 1] * scale**2) / 2
            yz = y * z - covariance[0, 1] * scale**2
            for a in range(3):
                for b in range(3):
                    foreseen = q[0, b] * (p[0, a] + p[1, a] * y + p[2, a] * yy) + p[0, a] * q[2, b] * zz
                    foreseen += q[1, b] * (p[0, a] * z + p[1, a] * yz)
                    flows[lane, origin, (i + a) * side + j + b + 1] -= weight * foreseen
            i, j = _splines(ends[0, row, lane] * scale, side, p), _splines(ends[1, row, lane] * scale, side, q)
            for a in range(3):
                for b in range(3):
                    flows[lane, origin, (i + a) * side + j + b + 1] += weight * p[0, a] * q[0, b]
            flows[lane, origin, 0] += weight
            flows[lane, origin, side * side + 1] += 1
            origins[row, lane] = origin
