"""A weighted ensemble's selection, and the sums for the balance of its flows.

`fastq.simulation.ensemble` has the theory.
Arrays of particles are [copy, lane]. Arrays of strides are [row, lane], with all the rows of one copy together.
"""

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import kernel
from fastq_kernels.vectors import LANES

BAND_BITS = 46
"""The low bits of a float that its band ignores, which leaves 64 bands to an octave."""
_RESTORING = 1 / 32
_NEGLIGIBLE = 1e-100
"""A cell that nothing enters loses weight until it would underflow. Under this, no answer can miss it."""


@kernel
def select(offsets: Floats, cells: Ints, weights: Floats, parents: Ints) -> None:
    """Share each lane's copies evenly among the cells that it occupies, and keep the weight of each cell.

    Within a cell the sampling is systematic, from offsets[lane, cell]. Survivors keep their places, and a copy with no
    weight is vacant. Far draws move a lane's total weight, which is drawn back to 1 only slowly: to do so at once
    would bias those very draws.
    """
    copies, count = len(cells), offsets.shape[1] - 1
    spots, masses, left = np.empty(count), np.empty(count), np.empty(count, np.int64)
    members, vacant, births = np.empty(count, np.int64), np.empty(copies + 1, np.int64), np.empty(copies + 4, np.int64)
    for lane in range(LANES):
        for cell in range(count):
            masses[cell], members[cell], spots[cell] = 0.0, 0, offsets[lane, cell]
        total, occupied = 0.0, 0
        for copy in range(copies):
            masses[cells[copy, lane]] += weights[copy, lane]
            members[cells[copy, lane]] += 1
        for cell in range(count):
            total, occupied = total + masses[cell], occupied + (masses[cell] > _NEGLIGIBLE)
        total **= _RESTORING
        dealt = int(offsets[lane, count] * occupied)
        for cell in range(count):
            left[cell] = 0
            if masses[cell] > _NEGLIGIBLE:
                left[cell] = (dealt + copies) // occupied - dealt // occupied
                dealt += copies
            masses[cell] = masses[cell] / left[cell] if left[cell] else 1.0
        free = born = 0
        for copy in range(copies):
            cell = cells[copy, lane]
            spot = spots[cell] + weights[copy, lane] / masses[cell]
            members[cell] -= 1
            # The last makes up for rounding. Whatever the weights, no cell gets more than its share.
            offspring = int(spot) if members[cell] and spot < left[cell] else left[cell]
            spots[cell], left[cell] = spot - offspring, left[cell] - offspring
            parents[copy, lane], weights[copy, lane] = copy, masses[cell] / total
            vacant[free], births[born], births[born + 1] = copy, copy, copy
            for k in range(2, offspring - 1):
                births[born + k] = copy
            free, born = free + (offspring == 0), born + max(offspring - 1, 0)
        for k in range(born):
            copy, parent = vacant[k], births[k]
            parents[copy, lane], cells[copy, lane], weights[copy, lane] = (
                parent,
                cells[parent, lane],
                weights[parent, lane],
            )


@kernel
def inherit(parents: Ints, state: Words) -> None:
    """Give each particle of state[copy, before, lane, after] that of its parent, which has kept its own."""
    before, after = state.shape[1], state.shape[3]
    for copy in range(len(parents)):
        for lane in range(LANES):
            parent = parents[copy, lane]
            if parent != copy:
                for i in range(before):
                    for k in range(after):
                        state[copy, i, lane, k] = state[parent, i, lane, k]


@kernel
def add_flows(
    ends: Floats, noise: Floats, variance: Floats, ratios: Floats, knots: Floats, levels: Floats, cells: Ints,
    weights: Floats, flows: Floats, origins: Ints, carried: Floats,
) -> None:  # fmt: skip
    """Move each particle's level, cell and weight through its strides, and add those to flows[lane, cell, knot].

    Knot k has column k + 1, and column 0 takes the weight itself.
    Each stride's cell at its start and its weight go into `origins` and `carried`.
    `noise` has no rows if its terms are left out, `ratios` none if all are 1, and `variance` one if all are alike.
    """
    strides, count = len(ends) // len(levels), len(knots)
    controlled, weighted, varies = len(noise) > 0, len(ratios) > 0, len(variance) > 1
    slopes, edges = np.zeros(count), np.empty(count + 1)
    for k in range(count):
        edges[k + 1] = knots[k + 1] if k + 1 < count else np.inf
        slopes[k] = 1 / (edges[k + 1] - knots[k])
    edges[0] = -np.inf
    for row in range(len(ends)):
        copy = row // strides
        for lane in range(LANES):
            x, y, weight, origin = (
                levels[copy, lane],
                ends[row, lane],
                weights[copy, lane],
                np.uint64(cells[copy, lane]),
            )
            if weighted:
                weight *= ratios[row, lane]
            origins[row, lane], carried[row, lane] = origin, weight
            # Over a cell, the hat of its upper knot rises as `slope` (x - knot), and that of its lower one falls.
            cell, foreseen, upper = origin, 0.0, 0.0
            if controlled:
                foreseen = noise[row, lane]
                spread = (foreseen * foreseen - variance[row if varies else 0, lane]) / 2
                upper = slopes[origin] * ((x - knots[origin]) * foreseen + spread)
            while True:
                to = min(max(y, edges[cell]), edges[cell + np.uint64(1)])
                upper = slopes[cell] * (to - x) * ((to + x) / 2 - knots[cell]) - upper
                flows[lane, origin, cell + np.uint64(2)] += weight * upper
                flows[lane, origin, cell + np.uint64(1)] += weight * (to - x - foreseen - upper)
                if edges[cell] <= y < edges[cell + np.uint64(1)]:
                    break
                x, foreseen, upper = to, 0.0, 0.0
                cell = cell - np.uint64(1) if y < edges[cell] else cell + np.uint64(1)
            flows[lane, origin, 0] += weight
            levels[copy, lane], cells[copy, lane], weights[copy, lane] = y, cell, weight


@kernel
def add_samples(
    samples: Floats, own_weights: Floats, origins: Ints, carried: Floats, shift: float, bands: Floats, examples: Floats
) -> int:
    """Add samples[block, i, lane] to bands[cell, band, lane]; or add none, and give the number of bands that they need.

    Sample i follows the last stride of the i-th equal part of the rows. Band 0 has the zeros, and the others are those
    of the sample plus `shift`. `examples` gets a value from each. Negative samples are skipped.
    """
    first, every = (np.float64(shift).view(np.int64) >> BAND_BITS) - 1, len(origins) // samples.shape[1]
    largest = 0.0
    for block in range(len(samples)):
        for i in range(samples.shape[1]):
            for lane in range(LANES):
                largest = max(largest, samples[block, i, lane])
    needed = (np.float64(largest + shift).view(np.int64) >> BAND_BITS) - first + 1
    if needed > bands.shape[1]:
        return needed  # type: ignore[return-value]
    for block in range(len(samples)):
        for i in range(samples.shape[1]):
            row = (i + 1) * every - 1
            for lane in range(LANES):
                x, weight = samples[block, i, lane], carried[row, lane]
                if len(own_weights):
                    weight *= own_weights[block, i, lane]
                if x >= 0 and weight:
                    band = np.uint64((np.float64(x + shift).view(np.int64) >> BAND_BITS) - first if x else 0)
                    bands[np.uint64(origins[row, lane]), band, lane] += weight
                    examples[band] = x
    return 0
