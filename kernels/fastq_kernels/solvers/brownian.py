"""Reflected Brownian motion: its paths, and the integral in its stationary transform for two nodes."""

import cmath
import math

import numpy as np

from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.jit import inlined, kernel


@inlined
def bridge_minimum(rng: np.random.Generator, change: float, variance: float) -> float:
    """The least value of a Brownian path from 0 that ends at `change`."""
    return (change - math.sqrt(change * change + 2 * variance * rng.standard_exponential())) / 2


@kernel
def reflected_paths(
    rng: np.random.Generator, drift: float, variance: float, start: float, gaps: Floats, out: Floats
) -> None:
    """Fill out[replication, time]. Each step draws the free path's end and its minimum, so it is exact."""
    for replication in range(len(out)):
        level = start
        for time in range(len(gaps)):
            change = drift * gaps[time] + math.sqrt(variance * gaps[time]) * rng.standard_normal()
            level = change + max(level, -bridge_minimum(rng, change, variance * gaps[time]))
            out[replication, time] = level = max(level, 0.0)


@kernel
def reflected_series(
    rng: np.random.Generator,
    drifts: Floats,
    variances: Floats,
    pushes: Floats,
    gaps: Floats,
    shortest: Floats,
    progress: Floats,
    levels: Floats,
    out: Floats,
) -> bool:
    """Carry on filling out[replication, time, node] from levels[replication, node]; True when done.

    Node j gains the noise of `variances[j]` and loses that of `variances[j + 1]`, and keeping it above 0 takes
    `pushes[j]` times as much from node j + 1. A step that draws each node's minimum is exact unless two neighbours
    both touch 0 in it. So steps shrink, down to `shortest`, only where neighbours are both near 0. `progress` holds the
    replication, the time's index and the part of its gap that is done.
    """
    nodes = len(drifts)
    replication, time, done = int(progress[0]), int(progress[1]), progress[2]
    for _ in range(2**21 // nodes + 1):
        if replication == len(out):
            return True
        level = levels[replication]
        step, room_before = math.inf, math.inf
        for j in range(nodes):
            spread, speed = math.sqrt(variances[j] + variances[j + 1]), abs(drifts[j])
            if j:
                spread += pushes[j - 1] * math.sqrt(variances[j - 1] + variances[j])
                speed += pushes[j - 1] * abs(drifts[j - 1])
            room = min((level[j] / (3 * spread)) ** 2, level[j] / (4 * speed + 1e-300))
            step, room_before = min(step, max(room, room_before)), room
        step = max(step, shortest[time])
        arrives = step >= gaps[time] - done
        step = gaps[time] - done if arrives else step

        noise, pushed = math.sqrt(variances[0] * step) * rng.standard_normal(), 0.0
        for j in range(nodes):
            passed = math.sqrt(variances[j + 1] * step) * rng.standard_normal()
            change = drifts[j] * step + noise - passed - pushed
            lift = max(-level[j] - bridge_minimum(rng, change, (variances[j] + variances[j + 1]) * step), 0.0)
            level[j] = max(level[j] + change + lift, 0.0)
            noise, pushed = passed, pushes[j] * lift
        done += step
        if arrives:
            for j in range(nodes):
                out[replication, time, j] = level[j]
            replication, time, done = replication + (time + 1) // len(gaps), (time + 1) % len(gaps), 0.0
    progress[0], progress[1], progress[2] = replication, time, done
    return False


@kernel
def wedge_integral(weights: Floats, decay: float, step: float, angles: Complexes) -> Complexes:
    """The midpoint sum of weights exp(-decay s) (cosh(w s) - 1) at each angle w. NaN where the weights run out."""
    sums = np.empty(len(angles), np.complex128)
    for i in range(len(angles)):
        w = angles[i]
        count = 38 / (max(decay - abs(w.real), 1e-300) * step)
        if count > len(weights):
            sums[i] = np.nan
            continue
        up, down = cmath.exp((w - decay) * step / 2), cmath.exp((-w - decay) * step / 2)
        level = math.exp(-decay * step / 2)
        up_ratio, down_ratio, level_ratio, total = up * up, down * down, level * level, 0j
        for k in range(int(count)):
            total += weights[k] * (0.5 * (up + down) - level)
            up, down, level = up * up_ratio, down * down_ratio, level * level_ratio
            if level < 1e-100:  # subnormal numbers are slow
                down, level = 0j, 0.0
        sums[i] = total * step
    return sums
