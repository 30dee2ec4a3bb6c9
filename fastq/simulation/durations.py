"""Laws coded for `fastq_kernels.simulation.durations`, which describes the table."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fastq.laws import CountLaw, Stream
from fastq.laws.durations import (
    AtomDuration,
    ContinuousDuration,
    DurationLaw,
    GammaDuration,
    LogNormalDuration,
    UniformDuration,
    is_exponential,
)
from fastq.laws.quadrature import panel_edges
from fastq.laws.streams import CutStream
from fastq.numerics.budget import require_terms
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation.durations import CELL_BITS, CELLS, COLUMN, FIRST_CELL, LAW, alias_cuts
from fastq_kernels.vectors import LANES

Atoms = tuple[Ints, Floats]
"""Values and their chances, in any scale."""

LARGEST_SIZE = 2**40

_CUT = 1e-17  # a 53-bit draw never reaches a rarer tail
_EXACT_SIZES = 2**12
_TAILS = np.array([1e-14, 1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 0.1, 0.3, 0.45])
_CDF_ERROR, _LINE_ERROR = 1e-7, 4e-6
_MOST_KNOTS = 2**16


def duration_table(laws: Sequence[DurationLaw | Atoms]) -> Floats:
    """Atoms are drawn exactly. Anything else comes from its quantiles, with a cdf right to 4e-6 and the exact mean."""
    coded = [_parts(law) for law in laws]
    firsts = LAW * len(laws) + COLUMN * np.cumsum([0, *(len(chances) for chances, _, _ in coded)])
    shapes = {id(shape): shape for _, _, own in coded for shape in own.values()}
    starts = firsts[-1] + np.cumsum([0, *map(len, shapes.values())])
    require_terms(starts[-1] / 4, "Drawing from these laws", "Give fewer distinct laws, or ones with fewer values.")
    start_of, table = dict(zip(shapes, starts)), np.concatenate([np.zeros(firsts[-1]), *shapes.values()])
    for place, (law, (chances, parts, own)) in enumerate(zip(laws, coded)):
        for row, shape in own.items():
            parts[row, 2] = start_of[id(shape)]
        cuts, others = chances * (len(chances) / chances.sum()), np.empty(len(chances))
        alias_cuts(cuts, others)
        exponential = law.mean if isinstance(law, DurationLaw) and is_exponential(law) else 0.0
        table[LAW * place : LAW * place + LAW] = firsts[place], len(chances), exponential
        table[firsts[place] : firsts[place + 1]] = np.column_stack([cuts, parts, parts[others.astype(int)]]).ravel()
    return table


def count_atoms(law: CountLaw, largest: int = LARGEST_SIZE) -> Atoms:
    """The values that a count is drawn from.

    A power tail has too many to list. From 4,096 on, each 1/256 of an octave is one value, and none is over `largest`.
    """
    if not law.has_power_tail:
        return law.atoms(_CUT * min(1.0, law.mean) or _CUT)
    octaves = np.arange(0, math.log2(largest / _EXACT_SIZES), 1 / 256)
    edges = law.low + np.append(
        np.arange(_EXACT_SIZES), np.ceil(_EXACT_SIZES * 2**octaves / 2) * 2 + np.arange(len(octaves))
    )
    values = ((edges[:-1] + edges[1:] - 1) / 2).astype(np.int64)  # the widths are odd, so each has a middle
    chances = np.diff(edges) * np.exp(law.log_pmf(values))
    return values[chances > 0], chances[chances > 0] / chances.sum()


@lru_cache(maxsize=64)
def drawn_stream(stream: Stream) -> Stream:
    """The stream with the sizes of `count_atoms`."""
    if not (isinstance(stream, CutStream) and stream.law.has_power_tail):
        return stream
    sizes, chances = count_atoms(stream.law)
    return Stream(sizes[sizes > 0], stream.rate * chances[sizes > 0])


def two_spreads(rng: np.random.Generator, count: int) -> Floats:
    """[lane, i]: rising levels from 0 to 1, independent in the even lanes and evenly spaced in the odd."""
    levels = np.sort(rng.random((LANES, count)))
    levels[1::2] = (np.arange(count) + rng.random((LANES // 2, 1))) / max(count, 1)
    return levels


def time_left(law: DurationLaw, levels: Floats) -> Floats:
    """Quantiles of what is left of a service that is under way at a random instant."""
    if not (levels.size and law.mean):
        return np.zeros(levels.shape)
    if is_exponential(law):
        return -law.mean * np.log1p(-levels)
    edges = panel_edges(law, depth=40)
    areas = np.append(0.0, np.cumsum(np.diff(edges) * law.sf((edges[:-1] + edges[1:]) / 2)))
    return np.interp(levels * areas[-1], areas, edges)


def _parts(law: DurationLaw | Atoms) -> tuple[Floats, Floats, dict[int, Floats]]:
    """Chances, rows of (shift, scale, 0), and the shape of each row that has one."""
    if isinstance(law, tuple):
        return law[1], np.column_stack([law[0], np.zeros((len(law[0]), 2))]), {}
    chances, rows, shapes = [], [], {}
    for weight, part in law.parts:
        if isinstance(part, AtomDuration):
            chances.append(weight * part.probabilities)
            rows.append(np.column_stack([part.values, np.zeros((len(part.values), 2))]))
            continue
        assert isinstance(part, ContinuousDuration)
        shift, scale = 0.0, part.mean
        if isinstance(part, GammaDuration):
            shape = _standard_shape(GammaDuration, part.shape, 1.0)
        elif isinstance(part, LogNormalDuration):
            shape = _standard_shape(LogNormalDuration, 1.0, math.sqrt(part.var) / part.mean)
        elif isinstance(part, UniformDuration):
            shape, shift, scale = _standard_shape(UniformDuration, 0.0, 1.0), part.low, part.width
        else:
            shape, scale = _shape(part), 1.0
        shapes[sum(map(len, rows))] = shape
        chances.append(np.array([weight]))
        rows.append(np.array([[shift, scale, 0.0]]))
    return np.concatenate(chances), np.concatenate(rows), shapes


@lru_cache(maxsize=64)
def _standard_shape(kind: type[ContinuousDuration], *parameters: float) -> Floats:
    return _shape(kind(*parameters))


def _shape(part: ContinuousDuration) -> Floats:
    odds, logs = _quantile_knots(part)
    edges = ((FIRST_CELL + np.arange(CELLS + 1)) << (52 - CELL_BITS)).view(np.float64)
    middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    tails = (middle + half * np.array([-1, -(3**-0.5), 3**-0.5, 1])[:, None]) * 2.0**-64  # the ends, and Gauss's points
    levels = np.log(tails / (1 - tails))[:, :, None] * [1, -1]
    knots = np.searchsorted(odds, levels).clip(1, len(odds) - 1)
    with np.errstate(all="ignore"):
        slopes = np.diff(logs) / np.diff(odds)
        at = np.minimum(np.exp(logs[knots] + slopes[knots - 1] * (levels - odds[knots])), part.high - part.low)
        means, rises = (at[1] + at[2]) / 2, (at[2] - at[1]) * 3**0.5
        misses = np.maximum(np.abs(means - rises / 2 - at[0]), np.abs(means + rises / 2 - at[3]))
        masses = np.minimum(2 * half, 2.0**63 - edges[:-1])[:, None] * 2.0**-64
        # Interpolation leaves the mean off by about 1e-7, which a load near 1 would magnify.
        stretch = (part.mean - part.low) / (means * masses).sum()
        stretch = stretch if abs(stretch - 1) < 1e-5 and part.high == math.inf else 1.0
        rough = ~(misses * masses <= _LINE_ERROR * np.abs(rises)) & ~(misses <= 1e-15 * means)
        rough |= ~((means >= np.abs(rises) / 2) & (means + np.abs(rises) / 2 <= part.high - part.low))
        slope = stretch * rises / (2 * half[:, None])
        lines = np.stack([np.where(rough, np.nan, part.low + stretch * means - slope * middle[:, None]), slope], axis=2)
    return np.concatenate([lines.ravel(), [part.low, part.high - part.low, len(odds)], odds, logs])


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
