"""Level crossings of a queue with several servers and room for `room` tasks. Nothing is subtracted.

`rates[k]` is the rate of batches of k. A batch is admitted as far as it fits or, if `whole`, only if all of it does.
"""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.convolution import add_scaled

RANDOM, FIRST, LAST = range(3)
MOST_STEPS = 2**25

_LARGE = 2.0**300
_NEGLIGIBLE = 1e-300


@kernel
def erlang_shares(
    offered: float, servers: float, idle: float, buffer: float, theta: float
) -> tuple[float, float, float, float]:
    """The blocking, wait and abandonment probabilities and the mean number served, for single arrivals.

    Time is in mean services, and `idle` is servers - offered. Terms are relative to p(servers). NaN means too many.
    """
    below, term, n, inverse = 0.0, 1.0, servers, 1 / offered
    while n > 0 and term > 1e-19 * below:
        term *= n * inverse
        below, n = below + term, n - 1
        if below > 1e290:
            return 0.0, 0.0, 0.0, offered
    waiting, full, queue, above = 0.0, 1.0, 0.0, 0.0
    if theta:
        j = 0.0
        while j < buffer and full > (1e-19 * above if buffer == math.inf else _NEGLIGIBLE):
            waiting, j = waiting + full, j + 1
            full *= offered / (servers + j * theta)
            queue, above = queue + j * full, above + full
            if full > _LARGE:
                below, waiting, queue, above, full = below / full, waiting / full, queue / full, above / full, 1.0
            if j > MOST_STEPS:
                return math.nan, math.nan, math.nan, math.nan
        full = full if j == buffer else 0.0
    elif idle == 0:
        waiting = buffer
    else:
        slope = math.log1p(-idle / servers) if 2 * offered > servers else math.log(offered / servers)
        waiting = -math.expm1(-buffer * abs(slope)) * servers / abs(idle)
        if idle > 0:
            full = math.exp(buffer * slope)
        else:
            below *= math.exp(-buffer * slope)
    admitted = below + waiting
    served = offered * below + servers * above if theta else offered * admitted
    total = admitted + full
    return full / total, waiting / admitted, theta * (queue / admitted) * inverse, served / total


@subkernel
def _places(rates: Floats, space: int, whole: bool, position: int, row: Floats) -> int:
    """row[i] gets the rate of tagged tasks with i of their own batch ahead. Gives the length of the row."""
    count, total = min(len(rates) - 1, space), 0.0
    if not whole:
        for k in range(len(rates) - 1, count, -1):
            total += rates[k]
    for k in range(count, 0, -1):
        total += rates[k]
        row[k - 1] = rates[k] if position == LAST and k < count else total
    return min(count, 1) if position == FIRST else count


@kernel
def push_levels(
    first: int, stop: int, done: int, terms: Floats, live: Ints, start: int, rates: Floats, servers: int, room: int,
    whole: bool, theta: float,
) -> None:  # fmt: skip
    """terms[i] turns from the flow up into level start + i into its probability, for a range of i - done.

    Time is in mean services. Terms are scaled down when one grows large; `live[0]` is the first that is not yet 0.
    """
    row, count = np.empty(len(rates)), -1
    for i in range(done + first, done + stop):
        n = start + i
        term = terms[i] / (min(n, servers) + theta * max(n - servers, 0)) if i else 1.0
        terms[i] = term if term > _NEGLIGIBLE else 0.0
        if term > _LARGE:
            for k in range(live[0], i + len(rates)):
                terms[k] = terms[k] / term if terms[k] > _NEGLIGIBLE * term else 0.0
            while terms[live[0]] == 0 and live[0] < i:
                live[0] += 1
        if count < 0 or room - n < len(rates):
            count = _places(rates, room - n, whole, RANDOM, row)
        add_scaled(terms, i + 1, row, 0, count, terms[i])


@kernel
def spread_places(
    first: int, stop: int, found: Floats, start: int, rates: Floats, room: int, whole: bool, position: int, out: Floats
) -> None:
    """Batches that see found[:, i] at level start + i add their tagged tasks to out[:, i + ahead], for some i."""
    row, count = np.empty(len(rates)), -1
    for i in range(first, stop):
        if count < 0 or room - start - i < len(rates):
            count = _places(rates, room - start - i, whole, position, row)
        for m in range(len(found)):
            if found[m, i]:
                add_scaled(out[m], i, row, 0, count, found[m, i])


@kernel
def climb_services(
    first: int, stop: int, rates: Floats, whole: bool, during: Floats, spent: Floats, reached: Floats, flows: Floats,
    live: Ints,
) -> None:  # fmt: skip
    """One server. reached[n, m] becomes the rate of the services that are at level n after m batches, for a range of n.

    `during[m]` is the chance of m batches in a service, and `spent[m]` the mean time between batch m and the next or
    the service's end. reached[0, 0] is P(idle). `flows[n]` gathers the rate up past n, which is that of the departures
    that leave n. Those start the next service, so each level is one linear equation.
    """
    room, most, total = len(reached) - 1, reached.shape[1], rates.sum()
    row = np.empty(len(rates))
    for n in range(first, stop):
        count = _places(rates, room - n, whole, RANDOM, row)
        fits, stays = row[0] if count else 0.0, 0.0 if count else 1.0
        if whole and count:
            stays = rates[count + 1 :].sum() / total
        chance = reached[0, 0]
        if n:
            chance, ends, power, spare = 0.0, 0.0, 1.0, 0.0
            for m in range(most):
                reached[n, m] += stays * reached[n, m - 1] if m else 0.0
                chance, spare = chance + spent[m] * reached[n, m], spare + spent[m] * power
                ends, power = ends + during[m] * power, power * stays
            left = (flows[n] + fits * chance) / max(ends, 1e-120)  # past that, the levels below are as good as 0
            chance += left * spare
            for m in range(most):
                reached[n, m] += left
                left = left * stays if left > _NEGLIGIBLE else 0.0
        add_scaled(flows, n, row, 0, count, chance)
        for k in range(1, count + 1):
            rate = row[k - 1] if k == count else rates[k]
            if n == 0:
                reached[k, 0] += rate * chance
            elif rate:
                add_scaled(reached[n + k], 1, reached[n], 0, most - 1, rate / total)
        if chance > 1e60:
            for level in range(live[0], n + count + 1):
                flows[level] /= chance
                for m in range(most):
                    reached[level, m] = reached[level, m] / chance if reached[level, m] > _NEGLIGIBLE * chance else 0.0
            while live[0] < n and reached[live[0]].sum() == 0:
                live[0] += 1
