"""Recurrences on flat tables x[count * phases + phase], whose coefficients are matrices over the phases.

A sequence of matrices M_k comes as rows[a, k * phases + b] = M_k[a, b].
"""

import numpy as np

from fastq_kernels.arrays import Bools, Floats
from fastq_kernels.jit import kernel, subkernel
from fastq_kernels.numerics.convolution import add_scaled


@subkernel
def _push(x: Floats, source: int, rows: Floats, target: int) -> None:
    """x[target:] += x[source : source + phases] @ rows, as far as x goes."""
    phases, count = len(rows), min(rows.shape[1], len(x) - target)
    to = np.uint64(target)
    for i in range(0, phases - 3, 4):
        a, b, c, d = x[source + i], x[source + i + 1], x[source + i + 2], x[source + i + 3]
        p, q, r, s = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        if abs(a) + abs(b) + abs(c) + abs(d) > 1e-200:
            for n in range(count):
                k = np.uint64(n)
                x[to + k] += (a * p[k] + b * q[k]) + (c * r[k] + d * s[k])
    for i in range(phases - phases % 4, phases):
        if abs(x[source + i]) > 1e-200:
            add_scaled(x, target, rows[i], 0, count, x[source + i])


@kernel
def fold(first: int, stop: int, tables: Floats, ladder: Floats) -> None:
    """In each table, add x(y) times `ladder` to the counts just below y, for a range of y counted from the top."""
    phases = len(ladder)
    for x in tables:
        for y in range(len(x) // phases - 1 - first, len(x) // phases - 1 - stop, -1):
            _push(x, y * phases, ladder, y * phases - ladder.shape[1])


@kernel
def renew(first: int, stop: int, tables: Floats, stays: Floats, rises: Floats) -> None:
    """Turn each x into y(j) = (x(j) + sum over k >= 1 of y(j - k) rises_k) stays, for a range of j."""
    phases = len(stays)
    entering = np.empty(phases)
    for x in tables:
        for at in range(first * phases, stop * phases, phases):
            for a in range(phases):
                entering[a], x[at + a] = x[at + a], 0.0
            for a in range(phases):
                for b in range(phases):
                    x[at + b] += entering[a] * stays[a, b]
            _push(x, at, rises, at + phases)


@kernel
def pair(first: int, stop: int, tables: Floats, columns: Floats, wanted: Bools, out: Floats) -> None:
    """out[s, n] = the sum over j of tables[s, j] @ columns[s, n - j], where wanted, for a range of s."""
    for s in range(first, stop):
        for n in range(wanted.shape[1]):
            if wanted[s, n]:
                total = 0.0
                for j in range(min(n + 1, tables.shape[1])):
                    for a in range(tables.shape[2]):
                        total += tables[s, np.uint64(j), np.uint64(a)] * columns[s, np.uint64(n - j), np.uint64(a)]
                out[s, n] = total


@kernel
def eliminate(first: int, stop: int, band: Floats, leaks: Floats, phases: int, below: int) -> None:
    """Factor I - Q for a range of states, with no subtraction (Grassmann, Taksar and Heyman, 1985).

    Row i of Q lacks leaks[i] of summing to 1, and is stored from the state `below` before its count's first one on.
    Afterwards the diagonal has the pivots, and the multipliers are to its left.
    """
    for k in range(first, stop):
        own = below + k % phases
        reach = min(band.shape[1] - own, len(band) - k) - 1
        pivot = leaks[k]
        for n in range(reach):
            pivot += band[k, own + 1 + n]
        band[k, own] = pivot
        for i in range(k + 1, min(k - k % phases + below + phases, len(band))):
            place = k + below - (i - i % phases)
            share = band[i, place] = band[i, place] / pivot
            if share > 1e-250:
                leaks[i] += share * leaks[k]
                add_scaled(band[i], place + 1, band[k], own + 1, reach, share)


@kernel
def substitute(band: Floats, phases: int, below: int, x: Floats) -> None:
    """Turn x into x (I - Q)^-1, from the factors that `eliminate` left."""
    for k in range(len(x)):
        own = below + k % phases
        x[k] /= band[k, own]
        add_scaled(x, k + 1, band[k], own + 1, min(band.shape[1] - own, len(x) - k) - 1, x[k])
    for i in range(len(x) - 1, 0, -1):
        own = below + i % phases
        count = min(own, i)
        add_scaled(x, i - count, band[i], own - count, count, x[i])
