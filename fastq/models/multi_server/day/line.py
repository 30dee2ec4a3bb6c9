"""What becomes of tasks that are waiting. Later arrivals do not hold them up, so their places only fall."""

import itertools
import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from fastq.models.multi_server.day.bands import Band, line_after
from fastq.models.multi_server.day.cost import Work
from fastq.models.multi_server.day.length import Lengths, poisson_weights, ticks_for
from fastq.models.multi_server.day.schedule import ROUNDING, Change
from fastq.numerics.budget import require_terms
from fastq.numerics.panels import nodes_of
from fastq.numerics.quadrature import to_legendre
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers.day_line import ORDER, SERVED, WAITING, run_line

FAINTEST = 1e-19
"""What a line leaves out at either end, as a share of its tasks."""

_MOST_CELLS = 32
_WORK_PER_LEG = 1e5


class Course(NamedTuple):
    """Of cohorts of waiting tasks, by the time since they were counted."""

    edges: Floats
    series: Floats
    """[kind, cohort, cell, degree]: the tasks WAITING and those SERVED, as Legendre series between the edges."""
    served: Floats
    """By cohort, in the end."""
    line: Band
    """Those still waiting then."""
    servers: int
    rises: list[tuple[float, Floats]]
    """When staff rose, and how many started then."""


def followed(
    lengths: Lengths, line: Band, servers: int, changes: Iterable[Change], until: float, work: Work, cells: bool = True
) -> Course:
    """line[cohort, place] through the changes, up to a time or until nobody waits. Without `cells`, only the end.

    A leg of m^2 ticks is cut at 1, 4, 9, ... ticks. A Poisson mixture is a polynomial on each such cell, to 1e-12.
    """
    count, faintest = len(line.values), FAINTEST * float(line.values.sum(axis=1).max())
    now, served, rises = 0.0, np.zeros(count), []
    edges, series = [np.zeros(1)], [np.empty((2, count, 0, ORDER))]
    line = line.trimmed(faintest)
    for when, new in itertools.chain(changes, [(math.inf, servers)]):
        stop = min(when, until)
        while now < stop and line.values.size:
            rate = lengths.fall(line.end - 1, servers)
            steps = min(math.isqrt(3 * (line.end - servers) + 60), _MOST_CELLS)
            length = min(stop - now, steps * steps / rate if rate else math.inf)
            steps = min(max(math.ceil(math.sqrt(rate * length)), 1), steps)
            weights, to_cells = _rule(steps)
            line, record = ticked(lengths, line, servers, length / steps**2, weights, faintest, work)
            record[SERVED] += served[:, None]
            served = record[SERVED] @ weights[0]
            if cells:
                edges.append(now + length * (np.arange(1, steps + 1) / steps) ** 2)
                series.append((record.reshape(2 * count, -1) @ to_cells).reshape(2, count, steps, ORDER))
            now = edges[-1][-1] = stop if length == stop - now else now + length
        if when > until * (1 + ROUNDING) or when == math.inf or not line.values.size:
            break
        if new > servers:
            rises.append((now, line.values[:, : max(new + 1 - line.first, 0)].sum(axis=1)))
            served = served + rises[-1][1]
        line, servers = line_after(line, servers, new), new
    return Course(np.concatenate(edges), np.concatenate(series, axis=2), served, line, servers, rises)


def ticked(
    lengths: Lengths, line: Band, servers: int, tick: float, weights: Floats, faintest: float, work: Work
) -> tuple[Band, Floats]:
    """The lines mixed over the ticks by weights[cohort or all, tick], and record[kind, cohort, tick]."""
    origin = max(line.first - weights.shape[1], servers + 1)
    lines = line.between(origin, line.end + 1)
    work.add(2 * line.values.size * weights.shape[1] + _WORK_PER_LEG)
    falls = tick * lengths.falls(np.arange(origin, line.end + 1, dtype=float), servers)
    ends, record = np.zeros(lines.shape), np.empty((2, len(lines), weights.shape[1]))
    run_line(lines, falls, tick * lengths.theta, max(faintest, 1e-300), weights, ends, record)
    return Band(origin, ends).trimmed(faintest), record


def time_in_line(
    lengths: Lengths, line: Band, servers: int, changes: Iterable[Change], last: float, work: Work
) -> tuple[Floats, Floats]:
    """By cohort, the sums of what is left of the waits, W, and of W^2 / 2. No change comes after the time `last`.

    From then on, a task at place j of the line has E[W] = j / d(c + j), and E[W^2] / 2 is the sum of those up to j over
    d(c + j).
    """
    course = followed(lengths, line, servers, changes, last, work)
    widths, waiting = np.diff(course.edges), course.series[WAITING]
    middles = course.edges[:-1] + widths / 2
    waits, squares = waiting[..., 0] @ widths, (waiting[..., 0] * middles + waiting[..., 1] * widths / 6) @ widths
    if course.line.values.size:
        require_terms(course.line.end, "The line")
        places = np.arange(1.0, course.line.end - course.servers)
        falls, kept = lengths.falls(course.servers + places, course.servers), course.line.values.shape[1]
        rest = course.line.values @ (places / falls)[-kept:]
        return waits + rest, squares + last * rest + course.line.values @ (np.cumsum(places / falls) / falls)[-kept:]
    return waits, squares


def _rule(steps: int) -> tuple[Floats, Floats]:
    """The chances of the ticks in a leg, and the matrix from values by tick to the series of its cells."""
    weights = _chances(steps)
    return weights, _to_cells(1 << (steps - 1).bit_length())[: weights.shape[1], : steps * ORDER]


@cache
def _chances(steps: int) -> Floats:
    return poisson_weights(np.array([steps**2.0]), ticks_for(steps**2))


@cache
def _to_cells(steps: int) -> Floats:
    weights = poisson_weights(nodes_of(np.arange(steps + 1, dtype=float) ** 2)[0].ravel(), ticks_for(steps**2))
    return (weights.T.reshape(-1, ORDER) @ to_legendre(ORDER)).reshape(weights.shape[1], -1)
