"""Rare inputs that a measure may rest on. A run that has met none of them has no spread to show for it."""

import math
from typing import NamedTuple

import numpy as np

from fastq.laws.correlated import PhasedStream
from fastq.laws.durations import AtomDuration, ContinuousDuration, DurationLaw
from fastq.laws.renewal import RenewalStream
from fastq.laws.streams import Arrivals
from fastq.numerics.arrays import tail_sums
from fastq_kernels.arrays import Floats, Ints

_HALVINGS = 0.5 ** np.arange(1, 57)


class Rarity(NamedTuple):
    """Kinds of occurrence: the events between two of each, and the share of a mean that it may hold."""

    spacings: Floats
    shares: Floats

    def unseen(self, events: float) -> float:
        """The most that a run may have missed, over three times what it found: the rule of three, in other words."""
        missed = self.shares / (1 - np.minimum(self.shares, 0.9))
        return float((missed * np.minimum(self.spacings / events, 1 / 3)).max(initial=0.0))


def coarse_atoms(law: DurationLaw) -> tuple[Floats, Floats]:
    """Rising values and their chances, with one value for each halving of a continuous tail."""
    values, chances = [], []
    for weight, part in law.parts:
        if isinstance(part, AtomDuration):
            values.append(part.values)
            chances.append(weight * part.probabilities)
        elif isinstance(part, ContinuousDuration):
            with np.errstate(all="ignore"):
                quantiles = part.isf(1.4 * _HALVINGS)
            values.append(quantiles[np.isfinite(quantiles)])
            chances.append(weight * _HALVINGS[np.isfinite(quantiles)])
    order = np.argsort(joined := np.concatenate(values), kind="stable")
    return joined[order], np.concatenate(chances)[order]


def large_values(values: Floats | Ints, chances: Floats, spacing: float, mean: float, square: float) -> Rarity:
    """The draws from each value on, of a law that is drawn once in `spacing` events.

    Their share of a measure is `mean` times their share of the law's mean, or `square` times that of its square.
    """
    scaled = values / (values[-1] or 1.0)
    first, second = (tail_sums(chances * scaled**power) for power in (1, 2))
    shares = np.maximum(mean * first / (first[0] or 1.0), square * second / (second[0] or 1.0))
    return Rarity(spacing * chances.sum() / np.maximum(tail_sums(chances), 1e-200), np.minimum(shares, 1.0))


class StreamScales(NamedTuple):
    """What a stream adds to the length of a run, beyond the sizes of its batches. All are times."""

    memory: float = 0.0
    rare: float = 0.0
    """Between the rare phases or gaps that hold a fair share of a measure."""
    rarity: Rarity = Rarity(np.zeros(0), np.zeros(0))

    def rarity_in(self, events_per_unit_time: float) -> Rarity:
        return Rarity(self.rarity.spacings * events_per_unit_time, self.rarity.shares)


def scales_of(stream: Arrivals, capacity: float, buffer: float, service: float) -> StreamScales:
    """`capacity` is the most tasks served in unit time, and `service` a mean one.

    A phase counts for its share of the time, of the tasks, or of the backlog that a stay in it builds up.
    """
    if isinstance(stream, RenewalStream):
        gap = stream.gap
        second, fourth = gap.moment(2), gap.moment(4)
        peaks = min(fourth / second**2, 1e6) if second < math.inf else 1e6
        memory = min(second / gap.mean, 1e3 * gap.mean) / stream.batch.chance_above_zero
        rarity = large_values(*coarse_atoms(gap), gap.mean, 1.0, 0.0) if gap.var else StreamScales().rarity
        return StreamScales(memory, peaks * gap.mean, rarity)
    if not isinstance(stream, PhasedStream):
        return StreamScales()
    spacings = np.maximum(return_times(stream.generator, stream.shares), 1 / float(stream.shares @ stream.leaving))
    rates, stays = stream.sizes @ stream.groups.sum(axis=2), spacings * stream.shares
    shares = stream.shares * np.maximum(rates / stream.task_rate, 1.0)
    if capacity:
        backlogs = np.minimum(np.maximum(rates - capacity, 0.0) * stays, buffer)
        areas = backlogs * (stays + backlogs / max(capacity - stream.task_rate, 1e-3 * capacity)) / spacings
        shares = np.maximum(shares, areas / (areas.sum() + stream.task_rate * service))
    mixing = 1 / np.sort(np.abs(np.linalg.eigvals(stream.generator)))[1] if stream.phases > 1 else 0.0
    return StreamScales(float(mixing), 2 * float((spacings * shares**2).max()), Rarity(spacings, shares))


def return_times(generator: Floats, shares: Floats) -> Floats:
    """The mean time until a Markov chain in steady state is next in each state (Kemeny and Snell, 1960)."""
    scale = np.abs(generator).max() or 1.0
    deviations = np.linalg.inv(scale * shares - generator) - shares / scale
    return np.maximum(deviations.diagonal(), 0.0) / np.maximum(shares, 1e-200)
