"""Histograms that grow as samples come in, and the law that the tallies of all the jobs make."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastq.distributions.estimate import Caution
from fastq.distributions.simulated import Bins, Evidence, Simulated, SimulatedCount, SimulatedDuration
from fastq.errors import AccuracyError
from fastq.numerics.arrays import totals_at
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import histograms as layout
from fastq_kernels.simulation.histograms import EXACT_COUNTS, MOMENTS
from fastq_kernels.vectors import LANES

_UNWEIGHTED = np.empty((0, 0))


class Tally:
    """Counts of any size, exact below 65,536; or durations, down to a hundredth of `scale`. Else bins are 1/2,048 wide.

    `bins[bin, replication]` has the lanes dealt out among its columns. `totals[batch, k, lane]` has moments and bands.
    """

    def __init__(self, scale: float | None, replications: int = LANES, batches: int = 1) -> None:
        self.shift = 0.0 if scale is None else float(scale) / 128 or 1.0
        self.exact = EXACT_COUNTS if scale is None else 0
        self.bins, self.summary = np.zeros((0, replications)), np.zeros((0, layout.WEIGHT + 1))
        self.totals = np.zeros((batches, MOMENTS, LANES))
        self.samples = 0

    def add(self, samples: Floats, weights: Floats | None = None, lane: int = 0, batch: int = 0) -> None:
        given = (samples, _UNWEIGHTED if weights is None else weights, lane, self.shift)
        plain = self.exact and weights is None and samples.shape[1] == LANES
        while True:
            added = layout.tally_small_counts(samples, self.bins, self.totals[batch]) if plain else 0
            if (added := added or layout.tally(*given, self.bins, self.summary, self.totals[batch])) >= 0:
                break
            size = -added + min(-added, 4096)
            self.bins, self.summary = _grown(self.bins, size), _grown(self.summary, max(size - self.exact, 0))
            bands = MOMENTS + 2 + int(self.bands(np.array([size]))[0])
            self.totals = np.pad(self.totals, ((0, 0), (0, bands - self.totals.shape[1]), (0, 0)))
        self.samples += added

    def bands(self, places: Ints) -> Ints:
        """The band of each bin, as the kernel counts them."""
        if not self.exact:
            first = np.float64(self.shift).view(np.int64) >> layout.DROPPED_BITS
            return (((places + first - 1) >> layout.BAND_BITS) - (first >> layout.BAND_BITS) + 1) * (places > 0)
        wide = ((places - EXACT_COUNTS + layout.FIRST_WIDE_CODE) << layout.DROPPED_BITS).view(np.float64)
        shifted = np.append(np.where(places < EXACT_COUNTS, places, wide), 0) + layout.COUNT_SHIFT
        codes = shifted.view(np.int64) >> (layout.DROPPED_BITS + layout.BAND_BITS)
        return codes[:-1] - codes[-1]


def _grown(table: Floats, rows: int) -> Floats:
    longer = np.zeros((rows, table.shape[1]))
    longer[: len(table)] = table
    return longer


def pooled_law(
    tallies: Sequence[Tally], totals: Floats, taken_off: Floats, caution: Caution, floor: int, most: float
) -> Simulated:
    """The law of the samples, corrected by the controls.

    `totals` and `taken_off` are [replication, k]. A band's correction is shared among its bins in proportion, so the
    result is a law. The samples are the values less `floor`, and no value can pass `most`.
    """
    places, weights, lowest, centres, highest = pooled_bins(tallies)
    if not len(places):
        raise AccuracyError("The simulation never observed this measure. Give it more events.")
    bands = MOMENTS + tallies[0].bands(places)
    shares = weights / totals_at(bands, weights)[bands]
    # Where a band is all but unvisited, its correction can exceed its weight.
    corrected = np.maximum(weights - shares * taken_off.sum(axis=0)[bands], weights / 16)
    observing = totals[:, 0] > 0
    sums = totals - taken_off if observing.sum() > 1 else totals[observing]  # a lone replication has no interval
    weight, first, second = (sums[:, :MOMENTS] * (len(sums) / sums[:, 0].sum())).T
    mean = first.mean() if lowest[0] < highest[-1] else lowest[0]
    squares = second - 2 * mean * first + mean * mean * weight
    variance = squares.mean() if lowest[0] < highest[-1] else 0.0
    # Until some replications have seen a scarce measure, what one spell would add stands in for their spread.
    unit = 1.0 if tallies[0].exact else 128 * tallies[0].shift
    least = caution.spell * unit if np.count_nonzero(totals[:, 1]) < len(totals) / 2 and not floor else 0.0
    moments = (
        caution.mean(mean, first - mean * weight, floor, least=least),
        caution.variance(variance, squares - variance * weight, least * unit),
    )
    bins = Bins(lowest + floor, corrected, centres + floor, highest + floor)
    by_replication = partial(_by_replication, tallies, places, shares, bands, taken_off)
    samples = sum(tally.samples for tally in tallies)
    evidence = Evidence(by_replication, partial(_last_bins, tallies, places), samples, most)
    return (SimulatedCount if tallies[0].exact else SimulatedDuration)(bins, moments, evidence, caution)


def _last_bins(tallies: Sequence[Tally], places: Ints) -> Ints:
    seen = [tally.bins[::-1] > 0 for tally in tallies if len(tally.bins)]
    last = np.concatenate([np.where(own.any(axis=0), len(own) - 1 - own.argmax(axis=0), 0) for own in seen])
    return np.searchsorted(places, last)


def _by_replication(tallies: Sequence[Tally], places: Ints, shares: Floats, bands: Ints, taken_off: Floats) -> Floats:
    weights, row = -taken_off[:, bands] * shares, 0
    for tally in tallies:
        own = tally.bins[places[places < len(tally.bins)]].T
        weights[row : row + len(own), : own.shape[1]] += own
        row += len(own)
    return weights


def pooled_bins(tallies: Sequence[Tally]) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """For the bins that hold anything: their places and weights, and their least, mean and greatest values."""
    exact, weights = tallies[0].exact, np.zeros(max(len(tally.bins) for tally in tallies))
    for tally in tallies:
        narrow = tally.bins[:exact].sum(axis=1)
        weights[: len(narrow)] += narrow
        weights[exact : exact + len(tally.summary)] += tally.summary[:, layout.WEIGHT]
    places = np.flatnonzero(weights)
    weights, single = weights[places], int(np.searchsorted(places, exact))
    lowest, (highest, sums, commonest, leads) = np.full(len(places), np.inf), np.zeros((4, len(places)))
    for tally in tallies:
        rows = places[single:][places[single:] < len(tally.bins)] - exact
        least, greatest, total, candidate, lead, weight = tally.summary[rows].T
        own = slice(single, single + len(rows))
        lowest[own] = np.minimum(lowest[own], np.where(weight > 0, least, np.inf))
        highest[own], sums[own] = np.maximum(highest[own], greatest), sums[own] + total
        # A lone sample leads its bin without being an atom, so each tally's lead counts for one sample less.
        lead = np.maximum(lead - tally.totals[:, 0].sum() / max(tally.samples, 1), 0)
        commonest[own], leads[own] = np.where(lead > 0, candidate, commonest[own]), leads[own] + lead
    centres, atoms = sums / weights, leads > weights / 2
    lowest[atoms] = highest[atoms] = commonest[atoms]
    lowest[:single] = highest[:single] = centres[:single] = places[:single]
    return places, weights, lowest, centres, highest
