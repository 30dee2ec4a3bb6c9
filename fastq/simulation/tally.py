"""Histograms that grow as samples come in, one column for each replication of a job."""

from collections.abc import Sequence

import numpy as np

from fastq.distributions.simulated import SimulatedCount, SimulatedDuration
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.histograms import EXACT_COUNTS, tally_counts, tally_durations

_SUMMARY_COLUMNS = 5


class _Tally:
    _exact_bins = 0

    def __init__(self, lanes: int = 1) -> None:
        self.counts = np.zeros((0, lanes), np.int64)
        self.summary = np.empty((0, _SUMMARY_COLUMNS))

    def _grow(self, needed: int) -> None:
        bins = needed + min(needed // 2, 4096)
        counts = np.zeros((bins, self.counts.shape[1]), np.int64)
        summary = np.zeros((max(bins - self._exact_bins, 0), _SUMMARY_COLUMNS))
        counts[: len(self.counts)], summary[: len(self.summary)] = self.counts, self.summary
        self.counts, self.summary = counts, summary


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
    """For the bins that hold anything: the least value, the counts by replication, the mean and the greatest value."""
    exact, used = tallies[0]._exact_bins, [np.flatnonzero(tally.counts.any(axis=1)) for tally in tallies]
    taken = np.zeros(max(len(tally.counts) for tally in tallies), bool)
    for own in used:
        taken[own] = True
    seen, columns = np.flatnonzero(taken), np.cumsum(taken) - 1
    weights = np.zeros((sum(tally.counts.shape[1] for tally in tallies), len(seen)))
    lowest, (highest, sums, commonest, leads) = np.full(len(seen), np.inf), np.zeros((4, len(seen)))
    row = 0
    for tally, own in zip(tallies, used):
        weights[row : row + tally.counts.shape[1], columns[own]] = tally.counts[own].T
        row += tally.counts.shape[1]
        own = own[own >= exact]
        wide, (least, greatest, total, candidate, lead) = columns[own], tally.summary[own - exact].T
        lowest[wide], highest[wide] = np.minimum(lowest[wide], least), np.maximum(highest[wide], greatest)
        sums[wide] += total
        commonest[wide[lead > 1]] = candidate[lead > 1]
        leads[wide] += np.maximum(lead - 1, 0)
    totals = weights.sum(axis=0)
    centres, atoms, single = sums / totals, leads > totals / 2, seen < exact
    lowest[atoms] = highest[atoms] = commonest[atoms]
    lowest[single] = highest[single] = centres[single] = seen[single]
    return lowest, weights, centres, highest
