"""The law that an ensemble has seen, with the jackknife's replications over its lanes."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fastq.distributions.estimate import Caution
from fastq.distributions.simulated import Bins, Evidence, Simulated, SimulatedCount, SimulatedDuration
from fastq.errors import AccuracyError
from fastq.numerics.arrays import totals_at
from fastq.simulation.balance import Sums, band_weights
from fastq.simulation.tally import pooled_bins
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation.ensemble import BAND_BITS
from fastq_kernels.vectors import LANES

_WIDENING = 1.1
"""Of the jackknife's spread. The lanes share their knots and their first weights, and runs stop on a low one."""
_BLURRED = 0.2
"""The largest relative standard error of a tail at which its intervals have been seen to cover."""
_COUNTLESS = 1e30
"""In the place of a number of samples, which says nothing about the reach of weighted ones."""


def far_law(sums: Sequence[Sums], caution: Caution, highest: float) -> Simulated:
    """The balanced weight of each band is shared among its fine bins, in proportion to the samples there."""
    chances, without = band_weights(sums)
    if not chances.max() > 0:
        raise AccuracyError("The simulation never observed this measure. Give it more events.")
    places, weights, lowest, centres, greatest = pooled_bins([each.tally for each in sums])
    own = np.zeros((LANES, len(places)))
    for each in sums:
        listed = places[places < len(each.tally.bins)]
        own[:, : len(listed)] += each.tally.bins[listed].T
    # A band that the fine bins have missed gets one of its own.
    examples, bands = np.zeros(len(chances)), _bands(lowest, sums[0].shift)
    for each in sums:
        examples[: len(each.examples)] = np.maximum(examples[: len(each.examples)], each.examples)
    extra = np.setdiff1d(np.flatnonzero(chances > 0), bands)
    bands = np.append(bands, extra)
    lowest, centres, greatest = (np.append(values, examples[extra]) for values in (lowest, centres, greatest))
    order = np.argsort(lowest, kind="stable")
    order = order[chances[bands[order]] > 0]
    bands, lowest, centres, greatest = bands[order], lowest[order], centres[order], greatest[order]
    own = np.hstack([own, np.ones((LANES, len(extra)))])[:, order]
    weights = np.append(weights, np.full(len(extra), float(LANES)))[order]

    in_band = totals_at(bands, weights)[bands]
    shares = weights / in_band
    firsts = np.flatnonzero(np.diff(bands, prepend=-1))
    own_in_band = np.add.reduceat(own, firsts, axis=1).repeat(np.diff(firsts, append=len(bands)), axis=1)
    errors = (LANES - 1) * (without.mean(axis=0) - without)[:, bands] * shares
    errors += LANES * (own - shares * own_in_band) * (chances[bands] / in_band)
    errors *= _WIDENING
    weights = chances[bands] * shares / chances[chances > 0].sum()

    mean = float(weights @ centres)
    squares = (centres - mean) ** 2
    unit = 1.0 if sums[0].tally.exact else 4 * sums[0].tally.shift
    least = 0.0 if mean else caution.spell * unit
    moments = (
        caution.mean(mean, errors @ (centres - mean), least=least),
        caution.variance(weights @ squares, errors @ squares, least * unit),
    )
    seen = np.zeros((len(chances), LANES), bool)
    for each in sums:
        seen[: len(each.examples)] |= each.bands.any(axis=0)
    last = np.searchsorted(bands, len(seen) - 1 - seen[::-1].argmax(axis=0), "right").clip(1) - 1
    evidence = Evidence(partial(np.add, weights, errors), last.copy, _COUNTLESS, highest)
    kind = SimulatedCount if sums[0].tally.exact else SimulatedDuration
    return kind(Bins(lowest, weights, centres, greatest), moments, evidence, caution)


def is_blurred(law: Simulated, tail: float) -> bool:
    """Whether the tail at this quantile rests on so few lanes that their spread cannot be trusted."""
    edge = law._place_of(tail)
    return bool(law._residuals[:, edge].std() > _BLURRED * math.sqrt(LANES) * law._above[edge])


def _bands(values: Floats, shift: float) -> Ints:
    """As `add_samples` counts them."""
    codes = np.append(values + shift, shift).view(np.int64) >> BAND_BITS
    return np.where(values > 0, codes[:-1] - codes[-1] + 1, 0)
