"""The length of a batch queue at time t, by uniformization (Jensen, 1953).

    p(t) = sum over k of P(Poisson(rate t) = k) p(0) P^k,

where `rate` is that of all events, and P is one event's step. All terms are positive. Only the lengths whose chance
counts are kept, so the work follows the law's width and not its place.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastq.distributions import CountDistribution
from fastq.distributions.tabulated import ROUNDING, TabulatedCount
from fastq.errors import TooLargeError
from fastq.laws import Stream
from fastq.laws.counts import poisson
from fastq.laws.streams import CutStream
from fastq.numerics.budget import MOST_TERMS, MOST_WORK
from fastq_kernels.solvers.transient import NEGLIGIBLE, step_lengths

if TYPE_CHECKING:
    from fastq.models.batch.queues import BatchModel

_SLICE_WORK = 5e7
_ADVICE = "Use heavy_traffic().number_in_system(t, initial), or sample_paths()."


def length_at(model: "BatchModel", special: Stream, decay: float, t: float, initial: int) -> CountDistribution:
    """`decay` is that of the steady state, or 0 if there is none."""
    arrivals, departures = model._arrivals, model._departures
    if isinstance(arrivals, CutStream) and arrivals.law.has_power_tail:
        raise TooLargeError("With power-law batch sizes, the law at a time has no table. Use sample_paths().")
    if decay and _has_settled(arrivals, departures, min(decay, 1.0) / 2, t / (1 + bool(special.largest)), initial):
        return model.number_in_system()
    rate = arrivals.total + departures.total + special.total
    moves = np.concatenate([arrivals.sizes, -departures.sizes, [0] * bool(special.largest)]).astype(np.int64)
    chances = np.concatenate([arrivals.rates, departures.rates, [special.total] * bool(special.largest)]) / rate
    up, down = max(arrivals.largest, special.largest), departures.largest
    width = 27 * math.sqrt(t * (arrivals.square_rate + departures.square_rate)) + up + down
    if decay and initial < 100 / decay:
        width = min(width, 200 / decay + up)
    if width > MOST_TERMS or (rate * t + 50) * (width * len(moves) / 4 + 100) > MOST_WORK:
        raise TooLargeError(f"The law at t = {t:g} takes more than the limit of {MOST_WORK:.0e} operations. {_ADVICE}")

    first_step, weights = poisson(rate * t).window(NEGLIGIBLE)
    steps, restarts = first_step + len(weights), special.table() / rate
    low, law, start, total, done = initial, np.ones(1), initial, np.zeros(0), 0
    while done < steps:
        count = int(
            min(max(_SLICE_WORK / (len(law) * len(moves)), 1), (len(law) + 1024) // (up + down) + 1, steps - done)
        )
        base = max(low - count * down, 0)
        if (size := low + len(law) + count * up - base) > MOST_TERMS:
            raise TooLargeError(f"The law at t = {t:g} needs a table past the limit of {MOST_TERMS:,}. {_ADVICE}")
        space, bounds = np.zeros((3, size)), np.array([low - base, low - base + len(law)])
        space[0, bounds[0] : bounds[1]] = law
        own = np.zeros(count)
        own[max(first_step - done, 0) :] = weights[max(done - first_step, 0) : max(done + count - first_step, 0)]
        step_lengths(moves, chances, restarts, base == 0, own, bounds, space)
        low, law, done = base + int(bounds[0]), space[count % 2, bounds[0] : bounds[1]], done + count
        if own.any():
            start = start if len(total) else base
            lowest, end = min(start, base), max(start + len(total), base + size)
            total = np.pad(total, (start - lowest, end - start - len(total)))
            total[base - lowest : base - lowest + size] += space[2]
            start = lowest
    kept = np.flatnonzero(total)
    table = total[kept[0] : kept[-1] + 1] / total.sum()
    high = initial if not (t and up) else math.inf
    error = ROUNDING * 4 * math.sqrt(steps)
    return TabulatedCount(table, first=start + int(kept[0]), low=0 if t else initial, high=high, error=error)


def _has_settled(arrivals: Stream, departures: Stream, tilt: float, t: float, initial: int) -> bool:
    """Chernoff's bound on the chance that the start, or a steady one, has not yet been worked off."""
    growth = arrivals.rates @ np.expm1(tilt * arrivals.sizes) + departures.rates @ np.expm1(-tilt * departures.sizes)
    return bool(tilt * initial + t * growth < math.log(1e-30))
