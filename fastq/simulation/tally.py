"""Histograms that grow as samples come in, one column for each replication of a job."""

from collections.abc import Sequence

import numpy as np

from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.histograms import EXACT_COUNTS, tally_counts, tally_durations

_EMPTY_SUMMARY = (np.inf, 0.0, 0.0, 0.0, 0.0)


class _Tally:
    _exact_bins = 0

    def __init__(self, lanes: int = 1) -> None:
        self.counts = np.zeros((0, lanes), np.int64)
        self.summary = np.empty((0, len(_EMPTY_SUMMARY)))

    def _grow(self, needed: int) -> None:
        bins = needed + min(needed // 2, 4096)
        self.counts = np.concatenate([self.counts, np.zeros((bins - len(self.counts), self.counts.shape[1]), np.int64)])
        more = max(bins - self._exact_bins, 0) - len(self.summary)
        self.summary = np.concatenate([self.summary, np.tile(_EMPTY_SUMMARY, (more, 1))])


class CountTally(_Tally):
    """Counts of any size: exact below 65,536, and then in bins of relative width 1/2,048."""

    _exact_bins = EXACT_COUNTS

    def add(self, samples: Ints) -> None:
        """`samples[row, lane]` is contiguous and not negative. Lanes beyond this tally's are ignored."""
        while needed := tally_counts(samples, self.counts, self.summary):
            self._grow(needed)


class DurationTally(_Tally):
    """Durations in bins of relative width 1/2,048, down to a hundredth of `scale`, a guess at a typical value."""

    def __init__(self, scale: float, lanes: int = 1) -> None:
        super().__init__(lanes)
        self._shift = float(scale) / 128 or 1.0

    def add(self, samples: Floats) -> None:
        """`samples[row, lane]` is contiguous. A negative entry stands for no sample."""
        while needed := tally_durations(samples, self._shift, self.counts, self.summary):
            self._grow(needed)


def pooled_count(tallies: Sequence[CountTally]) -> SimulatedCount:
    return SimulatedCount(*_pool(tallies))


def pooled_duration(tallies: Sequence[DurationTally]) -> SimulatedDuration:
    """The tallies share one scale."""
    return SimulatedDuration(*_pool(tallies))


def _pool(tallies: Sequence[_Tally]) -> tuple[Floats, Floats, Floats, Floats]:
    bins = max(len(tally.counts) for tally in tallies)
    exact = min(tallies[0]._exact_bins, bins)
    totals = np.zeros(bins)
    lowest, highest, sums, commonest, leads = np.tile(_EMPTY_SUMMARY, (bins, 1)).T.copy()
    for tally in tallies:
        totals[: len(tally.counts)] += tally.counts.sum(axis=1)
        wide = slice(exact, exact + len(tally.summary))
        lowest[wide] = np.minimum(lowest[wide], tally.summary[:, 0])
        highest[wide] = np.maximum(highest[wide], tally.summary[:, 1])
        sums[wide] += tally.summary[:, 2]
        commonest[wide] = np.where(tally.summary[:, 4] > 1, tally.summary[:, 3], commonest[wide])
        leads[wide] += np.maximum(tally.summary[:, 4] - 1, 0)
    atoms = leads > totals / 2
    lowest[atoms] = highest[atoms] = commonest[atoms]
    centres = sums / np.maximum(totals, 1)
    lowest[:exact] = highest[:exact] = centres[:exact] = np.arange(exact)

    seen = np.flatnonzero(totals)
    weights = np.zeros((sum(tally.counts.shape[1] for tally in tallies), len(seen)))
    row = 0
    for tally in tallies:
        own = tally.counts[seen[seen < len(tally.counts)]].T
        weights[row : row + len(own), : own.shape[1]] = own
        row += len(own)
    return lowest[seen], weights, centres[seen], highest[seen]
