"""A count held as a table of probabilities and a geometric tail. Places count from the table's start."""

import math

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import kernel, subkernel


@kernel
def accumulate(head: Floats, tail: float) -> Floats:
    """Rows of cdf and sf. Each is summed from its own end, with compensation, while it is the smaller."""
    sums = np.empty((2, len(head)))
    total, lost = tail, 0.0
    for k in range(len(head) - 1, -1, -1):
        sums[1, k] = total
        summed = total + (head[k] - lost)
        lost = (summed - total) - (head[k] - lost)
        total = max(summed, total)
    total = lost = 0.0
    crossed = False
    for k in range(len(head)):
        if not crossed:
            summed = total + (head[k] - lost)
            lost = (summed - total) - (head[k] - lost)
            crossed = summed > 0.5 and sums[1, k] < 0.5
        if crossed:
            sums[0, k] = total = max(1 - sums[1, k], total)
        else:
            sums[0, k] = total = max(summed, total)
            sums[1, k] = 1 - total
    return sums


@subkernel
def _mass(sums: Floats, tail: float, decay: float, place: float, upper: bool) -> float:
    last = sums.shape[1] - 1
    if place <= last:
        return sums[int(upper), int(place)]
    beyond = tail * math.exp(-decay * (place - last))
    if upper:
        return min(beyond, sums[1, last])
    if beyond < 0.5:
        return max(1 - beyond, sums[0, last])
    return sums[0, last] - tail * math.expm1(-decay * (place - last))


@kernel
def masses(sums: Floats, tail: float, decay: float, places: Floats, upper: bool) -> Floats:
    """cdf, or sf if `upper`."""
    result = np.empty(len(places))
    for i in range(len(places)):
        result[i] = _mass(sums, tail, decay, places[i], upper)
    return result


@kernel
def quantile_places(sums: Floats, tail: float, decay: float, levels: Floats, upper: bool) -> Floats:
    """Bisect on the very function that `masses` gives, so that ppf inverts cdf exactly."""
    sign = -1.0 if upper else 1.0
    last = sums.shape[1] - 1.0
    result = np.empty(len(levels))
    for i in range(len(levels)):
        below, above = -1.0, last
        if sign * _mass(sums, tail, decay, last, upper) < sign * levels[i]:
            wanted = levels[i] if upper else 1 - levels[i]
            below, above = last, last + np.ceil(max(math.log(tail) - math.log(wanted) + 1, 0.0) / decay) + 1
        while True:
            middle = np.floor((below + above) / 2)
            if not below < middle < above:
                break
            if sign * _mass(sums, tail, decay, middle, upper) >= sign * levels[i]:
                above = middle
            else:
                below = middle
        result[i] = above
    return result


@kernel
def probabilities(head: Floats, tail: float, decay: float, first: float, step: float, points: Floats) -> Floats:
    """The pmf at any points, where place i is the value first + step i.

    In the tail, a place is split into a multiple of 64 and a rest, so that a run of points needs few exponentials.
    """
    result, rests = np.empty(len(points)), np.full(64, -1.0)
    block, at_block, scale = -1.0, 0.0, tail * -math.expm1(-decay)
    for i in range(len(points)):
        place = points[i] - first if step == 1 else (points[i] - first) / step
        if not 0 <= place < 2.0**1000 or place != np.floor(place) or (place >= len(head) and tail == 0):
            result[i] = 0.0
        elif place < len(head):
            result[i] = head[np.uint64(place)]
        else:
            own = np.floor((place - len(head)) * (1 / 64)) * 64
            rest = np.uint64(place - len(head) - own)
            if own != block:
                block, at_block = own, scale * math.exp(-decay * own)
            if rests[rest] < 0:
                rests[rest] = math.exp(-decay * rest)
            result[i] = at_block * rests[rest]
    return result
