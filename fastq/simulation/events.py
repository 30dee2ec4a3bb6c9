"""Tables and generator states for drawing events in lanes."""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.simulation.events import MOST_COMPARED, EventTable, alias_columns
from fastq_kernels.vectors import LANES

_WORDS = 2**32


def lane_state(rng: np.random.Generator) -> Words:
    """128 random bits for each lane. In a period of 2^128, streams that start at random never meet."""
    return rng.integers(_WORDS, size=(4, LANES), dtype=np.uint32).view(np.int32)


def event_table(codes: Ints, rates: Floats) -> EventTable:
    """Each code is drawn in proportion to its rate, exactly to double precision."""
    chances = rates / rates.sum()
    order = np.argsort(-chances, kind="stable")
    chances, words = chances[order], codes[order].astype(np.int32)
    common = int(np.count_nonzero(chances >= min(2.0**-20, 2.0**-10 / len(chances))))
    # A few outcomes that together are this rare cost less in the rest than as comparisons.
    likely = int(np.count_nonzero(np.cumsum(chances[::-1]) > 2.0**-10))
    common = min(common, likely) if likely <= MOST_COMPARED else common
    weights = (chances[:common] * (_WORDS / math.fsum(chances[:common]))).astype(np.int64)
    weights[: _WORDS - weights.sum()] += 1
    common = int(np.count_nonzero(weights))
    weights = weights[:common]

    main_share = min(1.0, (chances[:common] * _WORDS / weights).min())
    rest = chances.copy()
    rest[:common] = np.maximum(rest[:common] - main_share * weights / _WORDS, 0.0)
    rest_cdf = np.cumsum(rest[::-1])  # rarest first, so that none is rounded away
    share = rest_cdf[-1]
    gap = -1 / math.log1p(-share) if share else math.inf
    return EventTable(*_main_part(weights, words[:common]), gap, rest_cdf / (share or 1.0), words[::-1].copy())


def _main_part(weights: Ints, codes: Words) -> tuple[Words, Words, int]:
    if len(codes) <= MOST_COMPARED:
        padding = max(4 - len(codes), 0)
        last_words = np.cumsum(np.append(weights, [0] * padding).astype(np.int64))[:-1] - 1
        return (last_words - _WORDS // 2).astype(np.int32), np.append(codes, np.zeros(padding, np.int32)), 0
    bits = (len(codes) - 1).bit_length()
    cuts, pairs = np.empty(2**bits, np.int32), np.empty(2 * 2**bits, np.int32)
    padding = 2**bits - len(codes)
    alias_columns(np.pad(weights, (0, padding)), np.pad(codes, (0, padding)), cuts, pairs)
    return cuts, pairs, 32 - bits
