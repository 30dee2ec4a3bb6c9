"""P(T > t) = sum over n of P(n served by t) P(n or more ahead), with the weight exp(decay n) moved between the two.

So weighted, P(n or more ahead) solves a renewal equation and tends to a limit. Its terms are found as they are needed.
"""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.convolution import add_scaled

_KNOWN, _SETTLED, _LOW, _HIGH = range(4)
"""Places in `state`: how many terms are final, whether all later ones equal the last, and the range of this window."""
_LOG_NEGLIGIBLE = -39.0
_NEGLIGIBLE = math.exp(_LOG_NEGLIGIBLE)


@kernel
def start_renewal(
    heights: Floats, decay: float, places: Floats, sizes: Ints, rates: Floats, rises: Floats, terms: Floats
) -> tuple[float, float, float]:
    """Put the weighted heights in `rises`, and the equation's forcing in `terms`, which are 0.

    Returns the rate at which the sf finally decays, the terms' limit, and a bound on them all.
    """
    empty = spacing = slowest = higher = behind = forcing = 0.0
    last = max(len(heights), len(places)) - 1
    for n in range(last, 0, -1):
        terms[n] = math.expm1(decay * n)
        if n < len(heights):
            rises[n - 1] = heights[n] * (1 + terms[n])
            empty += heights[n] * terms[n]
            spacing += n * rises[n - 1]
    for n in range(last, 0, -1):
        higher += heights[n] if n < len(heights) else 0.0
        behind += places[n] if n < len(places) else 0.0
        terms[n] = (empty * behind + higher) * (1 + terms[n])
        forcing += terms[n]
    for i in range(len(sizes)):
        slowest -= rates[i] * math.expm1(-decay * sizes[i])
    return slowest, forcing / spacing, max(forcing, 1.0)


@subkernel
def _extend(rises: Floats, terms: Floats, state: Floats, forced: int, spread: float, count: int) -> bool:
    """Past the forcing each term is an average of a window before it, so once a window agrees, all that follow do."""
    top = len(rises)
    while state[_KNOWN] < count and not state[_SETTLED]:
        n = int(state[_KNOWN])
        if n + top >= len(terms):
            return False
        term = terms[n]
        add_scaled(terms, n + 1, rises, 0, top, term)
        if n % top == 0:
            state[_LOW] = state[_HIGH] = term
        state[_LOW], state[_HIGH], state[_KNOWN] = min(state[_LOW], term), max(state[_HIGH], term), n + 1
        if (n + 1) % top == 0 and n + 1 >= forced and state[_HIGH] - state[_LOW] < spread * term:
            state[_SETTLED] = 1
    return True


@kernel
def mean_term(
    t: float,
    terms: Floats,
    state: Floats,
    sizes: Ints,
    rates: Floats,
    decay: float,
    rises: Floats,
    forced: int,
    spread: float,
    bound: float,
) -> float:
    """The mean of the terms, at the number served by t under the weight; or NaN if `terms` has no room for them."""
    depth, slowed, mean, variance = sizes[-1], np.empty(len(sizes)), 0.0, 0.0
    for i in range(len(sizes)):
        slowed[i] = t * rates[i] * sizes[i] * math.exp(-decay * sizes[i])
        mean += slowed[i]
        variance += slowed[i] * sizes[i]
    # A sum of positive jumps has a lower tail under the normal one.
    fewest = min(mean - math.sqrt(2 * variance * (2 * math.log(bound) - _LOG_NEGLIGIBLE)), 1e15)
    if not _extend(rises, terms, state, forced, spread, int(max(fewest, 0.0))):
        return math.nan
    if state[_SETTLED] and state[_KNOWN] <= fewest:
        return terms[int(state[_KNOWN]) - 1]

    chances = np.empty(2 * depth + 256)  # Panjer's recursion, on a scale of its own, in a window that slides
    for k in range(depth):
        chances[k] = 0.0
    chances[depth] = mass = total = largest = 1.0
    n, place = 0, depth
    while True:
        n, place = n + 1, place + 1
        if place == len(chances) or largest > 1e150:
            for k in range(depth):
                chances[k] = chances[place - depth + k] / mass
            place, total, largest, mass = depth, total / mass, largest / mass, 1.0
        chance = 0.0
        for i in range(len(sizes)):
            chance += slowed[i] * chances[place - sizes[i]]
        chances[place] = chance = chance * (1 / n)
        if n >= state[_KNOWN] and not state[_SETTLED]:
            _extend(rises, terms, state, forced, spread, n + 16)
            if n >= state[_KNOWN] and not state[_SETTLED]:
                return math.nan
        mass += chance
        total += chance * terms[min(n, int(state[_KNOWN]) - 1)]
        largest = max(largest, chance)
        if n % depth == 0:  # each later chance is at most mean / n of the largest of the `depth` before it
            if largest * bound * depth * mean <= _NEGLIGIBLE * total * (n - mean):
                return total / mass
            largest = 0.0
