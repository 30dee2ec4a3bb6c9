"""Tables over counts and phases, moved on by the ticks of a uniformized Markovian stream.

`work` has three flat tables, each a row of `stride` for every phase with `pad` zeros before count 0. The first two
take turns as the running table, and the third is what Horner's rule adds. `terms` lists the entries of a tick as
[place read, phase read, rise], in fours, and those from `firsts[j]` to `firsts[j + 1]` lead to phase j.
"""

import math

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.count_tables import ratio_table

TURN, HIGH, ADDED, PAD, WIDTH, HOLD = range(6)
"""In `state`: which table runs, its length and the third's, the padding, the width, and whether its end holds."""

ONE_TICK = -1.0


@subkernel
def _step(work: Floats, state: Ints, terms: Ints, chances: Floats, firsts: Ints, weight: float, cut: float) -> None:
    """running = running * U + weight * third."""
    old, new, added = work[state[TURN]], work[1 - state[TURN]], work[2]
    high, pad, width, phases = state[HIGH], state[PAD], state[WIDTH], len(firsts) - 1
    stride = pad + width
    top = min(high + pad, width) if high else 0
    end = max(top, state[ADDED]) if weight != 0 else top
    for j in range(phases):
        to = np.uint64(j * stride + pad)
        for t in range(firsts[j], firsts[j + 1], 4):
            p, q = np.uint64(terms[t, 0]), np.uint64(terms[t + 1, 0])
            r, s = np.uint64(terms[t + 2, 0]), np.uint64(terms[t + 3, 0])
            a, b, c, d = chances[t], chances[t + 1], chances[t + 2], chances[t + 3]
            for n in range(top):
                k = np.uint64(n)
                new[to + k] += (a * old[p + k] + b * old[q + k]) + (c * old[r + k] + d * old[s + k])
    if state[HOLD] and high + pad > width:
        for j in range(phases):  # tail sums, in place: what a rise takes past the end lands on the last count
            for n in range(j * stride + stride - 2, j * stride + width - 1, -1):
                old[n] += old[n + 1]
        for j in range(phases):
            for t in range(firsts[j], firsts[j + 1]):
                if terms[t, 2]:
                    new[j * stride + stride - 1] += chances[t] * old[terms[t, 1] * stride + stride - terms[t, 2]]
    for j in range(phases):
        to = np.uint64(j * stride + pad)
        for n in range(end):
            k = to + np.uint64(n)
            value = new[k] + weight * added[k]
            new[k] = value if abs(value) > 1e-250 else 0.0
            old[k] = 0.0
    while end > 0:
        largest = 0.0
        for j in range(phases):
            largest = max(largest, abs(new[j * stride + pad + end - 1]))
        if largest > cut:
            break
        end -= 1
        for j in range(phases):
            new[j * stride + pad + end] = 0.0
    state[TURN], state[HIGH] = 1 - state[TURN], end


@subkernel
def _add(work: Floats, state: Ints, table: Floats) -> None:
    """Add table[count, phase] to the running table."""
    for n in range(len(table)):
        for j in range(table.shape[1]):
            work[state[TURN], j * (state[PAD] + state[WIDTH]) + state[PAD] + n] += table[n, j]
    state[HIGH] = max(state[HIGH], len(table))


@kernel
def horner(
    first: int,
    stop: int,
    work: Floats,
    state: Ints,
    terms: Ints,
    chances: Floats,
    firsts: Ints,
    cut: float,
    weights: Floats,
    seeds: Floats,
) -> None:
    """The sum over i of (weights[i] * third + seeds[i] at count 0) * U^i, for a range of i counted from the last."""
    for i in range(len(weights) - 1 - first, len(weights) - 1 - stop, -1):
        _step(work, state, terms, chances, firsts, weights[i], cut)
        _add(work, state, seeds[i : i + 1])


@kernel
def sweep(
    first: int,
    stop: int,
    work: Floats,
    state: Ints,
    terms: Ints,
    chances: Floats,
    firsts: Ints,
    cut: float,
    means: Floats,
    seeds: Floats,
    joins: int,
    table: Floats,
    slots: Ints,
    low: int,
    out: Floats,
) -> None:
    """At each stop s: a Poisson number of ticks of mean means[s] pass, or `ONE_TICK`, and seeds[s] joins at count 0.

    `table` joins at stop `joins`. The counts from `low` on are copied to out[slots[s]], unless that is negative.
    """
    start = np.empty(1)
    stride, begun = state[PAD] + state[WIDTH], first
    for s in range(first, stop):
        if slots[s] < 0 and s != joins and s < stop - 1:
            continue  # nothing is read here, so its gap and its seeds go into the next pass of Horner's rule
        mean = 0.0
        for passed in range(begun, s + 1):
            mean += means[passed]
        if mean == ONE_TICK:
            _step(work, state, terms, chances, firsts, 0.0, cut)
        else:
            running, third = work[state[TURN]], work[2]
            for k in range(len(running)):
                third[k], running[k] = running[k], 0.0
            state[ADDED], state[HIGH] = state[HIGH], 0
            weights = ratio_table(mean, 1.0, 0.0, int(mean), 1e-18, start)
            skipped = int(start[0])
            joining, since = np.zeros((skipped + len(weights), seeds.shape[1])), 0.0
            for passed in range(s - 1, begun - 1, -1):
                since += means[passed + 1]
                own = ratio_table(since, 1.0, 0.0, int(since), 1e-18, start)
                for i in range(min(len(own), len(joining) - int(start[0]))):
                    for j in range(seeds.shape[1]):
                        joining[int(start[0]) + i, j] += own[i] * seeds[passed, j]
            for i in range(len(joining) - 1, -1, -1):
                _step(work, state, terms, chances, firsts, weights[i - skipped] if i >= skipped else 0.0, cut)
                _add(work, state, joining[i : i + 1])
        begun = s + 1
        _add(work, state, seeds[s : s + 1])
        if s == joins:
            _add(work, state, table)
        if slots[s] >= 0:
            for j in range(out.shape[2]):
                for n in range(min(out.shape[1], state[HIGH] - low)):
                    out[slots[s], n, j] = work[state[TURN], j * stride + state[PAD] + low + n]


@kernel
def mix_panels(first: int, stop: int, means: Floats, weights: Floats, out: Floats) -> None:
    """Add the Poisson laws of means[panel, node] times their weights, for a range of panels.

    A panel's means rise, and lie so close together that its laws are stepped side by side. The first pass finds their
    totals, which is more accurate than the logarithm of a large factorial.
    """
    nodes = means.shape[1]
    chances, scales, totals = np.empty(nodes), np.empty(nodes), np.empty(nodes)
    for panel in range(first, stop):
        row, least, most = means[panel], means[panel, 0], means[panel, nodes - 1]
        low, high = int(max(least - 15 * math.sqrt(least), 0.0)), int(most + 15 * math.sqrt(most)) + 45
        for j in range(nodes):
            scales[j] = chances[j] = math.exp(low * math.log(row[j] / least) - (row[j] - least))
            totals[j] = 0.0
        for n in range(low, high):
            for j in range(nodes):
                totals[j] += chances[j]
                chances[j] = chances[j] * (row[j] * (1 / (n + 1))) if chances[j] > 1e-100 else 0.0
        for j in range(nodes):
            chances[j] = scales[j] * weights[panel, j] / totals[j]
        for n in range(low, min(high, len(out))):
            total = 0.0
            for j in range(nodes):
                total += chances[j]
                chances[j] = chances[j] * (row[j] * (1 / (n + 1))) if chances[j] > 1e-200 else 0.0
            out[n] += total
