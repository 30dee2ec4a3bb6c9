"""Duration laws coded for `fastq_kernels.durations.fill_durations`, which also takes a `lane_state`."""

from collections.abc import Sequence

import numpy as np

from fastq.laws.durations import (
    AtomDuration,
    ContinuousDuration,
    DurationLaw,
    GammaDuration,
    LogNormalDuration,
    UniformDuration,
)
from fastq_kernels import durations
from fastq_kernels.arrays import Floats
from fastq_kernels.durations import DurationTable

_NO_KNOTS = np.empty(0)
_TAILS = np.array([1e-14, 1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 0.1, 0.3, 0.45])
_CDF_ERROR = 1e-7
_MOST_KNOTS = 2**16


def duration_table(laws: Sequence[DurationLaw]) -> DurationTable:
    """Named laws are drawn exactly. Others come from a table of their quantiles, whose cdf is right to about 1e-7."""
    kinds, parameters, levels, values = zip(*(_coded(part) for law in laws for _, part in law.parts))
    return DurationTable(
        np.cumsum([0, *(len(law.parts) for law in laws)]),
        np.concatenate([np.cumsum([weight for weight, _ in law.parts]) for law in laws]),
        np.array(kinds),
        np.array(parameters, float),
        np.cumsum([0, *map(len, levels)]),
        np.concatenate(levels),
        np.concatenate(values),
    )


def _coded(part: DurationLaw) -> tuple[int, tuple[float, float], Floats, Floats]:
    if isinstance(part, AtomDuration):
        return durations.ATOMS, (0, 0), np.cumsum(part.probabilities), part.values
    if isinstance(part, GammaDuration):
        return durations.GAMMA, (part.shape, part.scale), _NO_KNOTS, _NO_KNOTS
    if isinstance(part, UniformDuration):
        return durations.UNIFORM, (part.low, part.width), _NO_KNOTS, _NO_KNOTS
    if isinstance(part, LogNormalDuration):
        return durations.LOGNORMAL, (part.mu, part.sigma), _NO_KNOTS, _NO_KNOTS
    assert isinstance(part, ContinuousDuration)
    return durations.QUANTILES, (part.low, part.high - part.low), *_quantile_knots(part)


def _quantile_knots(part: ContinuousDuration) -> tuple[Floats, Floats]:
    """Log-odds against log-distance, in which a power tail at either end is a straight line."""

    def odds_at(logs: Floats) -> Floats:
        x = part.low + np.exp(logs)
        return np.log(np.maximum(part.cdf(x), 1e-300) / np.maximum(part.sf(x), 1e-300))

    with np.errstate(all="ignore"):
        logs = np.unique(np.log(np.concatenate([part.ppf(_TAILS), part.isf(_TAILS)]) - part.low))
        logs = logs[np.isfinite(logs)]
        odds = odds_at(logs)
        rough = np.arange(len(logs) - 1)
        while len(rough) and len(logs) < _MOST_KNOTS:
            middle = (logs[rough] + logs[rough + 1]) / 2
            exact, low, high = odds_at(middle), odds[rough], odds[rough + 1]
            tail = np.exp(-np.maximum(np.maximum(low, -high), 0))
            # The tolerance is absolute in the body, and up to 1e-3 of the tail further out.
            allowed = np.maximum(np.minimum(_CDF_ERROR / tail, 1e-3), 1e-15 / tail)
            misses = np.maximum(np.abs(exact - (low + high) / 2) / allowed, (high - low) * tail / 0.01) > 1
            misses &= logs[rough + 1] - logs[rough] > 1e-12
            logs, odds = np.insert(logs, rough + 1, middle), np.insert(odds, rough + 1, exact)
            left = (rough + np.arange(len(rough)))[misses]
            rough = np.sort(np.concatenate([left, left + 1]))
    odds = np.maximum.accumulate(odds)
    rises = np.flatnonzero(np.diff(odds) > 0)
    kept = slice(rises[0], rises[-1] + 2)  # the end pieces are extended, so they must not be flat
    return odds[kept], logs[kept]
