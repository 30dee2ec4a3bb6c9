"""The traffic equations of a network of geometric queues, in the decay rates t = -log(rho)."""

import math
from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel
from fastq_kernels.solvers.ladders import add_exactly, solve_decay


class Flows(NamedTuple):
    """Entries `in_bounds[j]` up to `in_bounds[j + 1]` bring batches to node j; `out_bounds` does so for departures.

    An entry's rate is its `in_rates` times rho[source]^taken. One from outside has `taken` 0.
    """

    in_bounds: Ints
    sources: Ints
    taken: Ints
    in_sizes: Ints
    in_rates: Floats
    out_bounds: Ints
    out_sizes: Ints
    out_rates: Floats
    slips: Floats
    """The spare task rate that each node's tables miss, where they cut a law."""


@kernel
def sweep_nodes(
    flows: Flows, seen: Floats, decays: Floats, spares: Floats, blurs: Floats, rates: Floats, slopes: Floats
) -> float:
    """Solve each node in turn for what reaches it under `seen`, which may be `decays` itself.

    Fills each node's decay, spare rate and blur (its decay's error, in roundings), and for each entry its rate and
    d decays[target] / d seen[source]. Returns the largest relative change from `seen`.
    """
    change = 0.0
    whole, rest = np.empty(len(rates)), np.empty(len(rates))
    for node in range(len(decays)):
        first, end = flows.in_bounds[node], flows.in_bounds[node + 1]
        for i in range(first, end):
            x = flows.taken[i] * seen[flows.sources[i]] if flows.taken[i] else 0.0
            rates[i] = flows.in_rates[i] * math.exp(-x)
            # Near load 1, a rate rounded to one float would spoil the spare rate. So it is kept in two.
            whole[i], rest[i] = (flows.in_rates[i], flows.in_rates[i] * math.expm1(-x)) if x < 0.5 else (rates[i], 0.0)
        sizes = flows.in_sizes[first:end]
        out_sizes = flows.out_sizes[flows.out_bounds[node] : flows.out_bounds[node + 1]]
        out_rates = flows.out_rates[flows.out_bounds[node] : flows.out_bounds[node + 1]]
        total, lost = add_exactly(flows.slips[node], 0.0, out_sizes, out_rates, 1.0)
        total, lost = add_exactly(total, lost, sizes, whole[first:end], -1.0)
        total, lost = add_exactly(total, lost, sizes, rest[first:end], -1.0)
        spares[node] = total + lost
        t = solve_decay(sizes, rates[first:end], out_sizes, out_rates, spares[node], seen[node])
        if math.isnan(t):
            return math.nan
        if t != seen[node]:
            change = max(change, 1 - min(t, seen[node]) / max(t, seen[node]))
        decays[node] = t

        steepness = 0.0
        for i in range(first, end):
            slopes[i] = 0.0
            if rates[i] > 0 and 0 < t < math.inf:
                slopes[i] = rates[i] * math.expm1(flows.in_sizes[i] * t)
                steepness += flows.in_sizes[i] * (slopes[i] + (rates[i] if t > 0.1 else 0.0))
        for i in range(len(out_sizes)):
            x = out_sizes[i] * t
            steepness -= out_sizes[i] * out_rates[i] * (math.exp(-x) if t > 0.1 else math.expm1(-x))
        steepness -= 0.0 if t > 0.1 else spares[node]
        blur = t if t < math.inf else 0.0
        for i in range(first, end):
            if slopes[i]:
                slopes[i] *= flows.taken[i] / steepness
                blur += slopes[i] * blurs[flows.sources[i]]
        blurs[node] = blur
    return change
