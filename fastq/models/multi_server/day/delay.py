"""The waits of the tasks that arrive in a window, for exponential service and patience.

Let K(x) be the tasks that are still waiting at age x. Tasks abandon at the rate theta K(x), so K gives every law of
the wait. For a piece of the window with constant staff, K is first found as if that staff stayed: then all its tasks
are one cohort. That is wrong only for those who are still waiting at the next change, at time T. With g(u, w) the
effect of the changes on the tasks that came at T - u, as it is at T + w,

    K(x) = K_stayed(x) + integral of g(u, x - u) du.

g is held as polynomials on cells, so any number of x cost little more than one. The tasks served by age x are the same.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fastq._value import lazy
from fastq.distributions.integrated import IntegratedDistribution
from fastq.distributions.tabulated import WORST_ERROR, require_accuracy
from fastq.laws.cuts import refuse_too_rare
from fastq.models.multi_server.day.bands import Band
from fastq.models.multi_server.day.cost import Work
from fastq.models.multi_server.day.length import Lengths, Piece, poisson_weights, ticks_for
from fastq.models.multi_server.day.line import FAINTEST, Course, followed, ticked
from fastq.models.multi_server.day.schedule import ROUNDING
from fastq.numerics.panels import Panels, doublings, nodes_of, series_of
from fastq.numerics.quadrature import gauss_panels, halved, to_legendre, unit_rule
from fastq_kernels.arrays import Bools, Floats
from fastq_kernels.numerics.panels import evaluate
from fastq_kernels.solvers.day_line import ORDER, SERVED, WAITING, add_diagonals

TOLERANCE = 1e-10
"""For the last terms of a series, as a share of the tasks that wait. The error is some times smaller."""

_PANEL_TICKS = 1500
"""The most in a panel of arrival times."""
_MOST_HALVINGS = 30
_CELL_ERROR = 2e-12
_RULE = np.array(unit_rule(ORDER))


class Effect(NamedTuple):
    """g, on cells."""

    cells: Floats
    series: Floats
    error: float
    """Of an integral of it, in tasks."""

    def at(self, ages: Floats) -> Floats:
        sums = np.zeros(len(ages))
        if len(self.cells):
            add_diagonals(self.cells, self.series, _RULE, ages, sums)
        return sums


class Cohort:
    """The tasks of a piece that have to wait."""

    def __init__(self, lengths: Lengths, piece: Piece, line: Band, work: Work) -> None:
        self._lengths, self._piece, self._line, self._work = lengths, piece, line, work

    def served_within(self, age: float) -> float:
        if not age:
            return 0.0
        stayed = self.stayed(age, cells=False)
        return float(stayed.served[0] + self.effect(SERVED, age, stayed).at(np.array([age]))[0])

    def stayed(self, until: float, cells: bool = True) -> Course:
        return followed(self._lengths, self._line, self._piece.servers, (), until, self._work, cells)

    def longest_wait(self) -> float:
        """A bound: the wait as if they had all come at the piece's end, plus the longest that they wait within it."""
        piece = self._piece
        changes = self._lengths.schedule.changes(piece.end.time)
        after = followed(self._lengths, self._line, piece.servers, changes, math.inf, self._work, False)
        return float(after.edges[-1] + self.stayed(piece.end.time - piece.start.time, False).edges[-1])

    def effect(self, kind: int, until: float, stayed: Course) -> Effect:
        """For the ages up to `until`. `stayed` tells how long before a change a task may come and still meet it."""
        lengths, piece, work = self._lengths, self._piece, self._work
        end, servers = piece.end.time, piece.servers
        gap = next(lengths.schedule.changes(end), (math.inf, 0))[0]
        reach = min(float(stayed.edges[-1]) - gap, end - piece.start.time)
        if reach <= 1e3 * ROUNDING * end:
            return Effect(np.empty((0, 4)), np.empty((0, ORDER, ORDER)), 0.0)
        state = next((known for known in piece.recent[::-1] if known.time <= end - reach), piece.start)
        state = lengths.advanced(state, end - reach, work)
        rate = lengths.fall(self._line.end - 1, servers)
        cells, series, errors = [np.empty((0, 4))], [np.empty((0, ORDER, ORDER))], [0.0]
        least, rounds = 1e-3 * float(self._line.values.sum()) / (end - piece.start.time), 0

        def examine(near: Floats, far: Floats) -> tuple[Floats, Bools]:
            """The panels are in the time before the piece's end."""
            nonlocal rounds
            before = gauss_panels(near, far, ORDER)[0]
            order = np.argsort(-before.ravel())
            seen = lengths.seen_at(state, end - before.ravel()[order], work)
            lines = lengths.admitted(Band(seen.first, seen.values[np.argsort(order)]), servers).above(servers)
            rough, rounds = np.zeros(len(near), bool), rounds + 1
            for i, (low, high) in enumerate(zip(near, far)):
                line = Band(lines.first, lines.values[i * ORDER : (i + 1) * ORDER])
                size = float(line.values.sum(axis=1).max(initial=0.0))
                found = self._surfaces(kind, line.trimmed(FAINTEST * size), before[i] - low, low + gap, until)
                miss = sum(float(np.abs(terms[:, -2:]).sum(axis=2).max(initial=0.0)) for _, terms in found)
                rough[i] = miss > TOLERANCE * max(size, least) and rounds <= _MOST_HALVINGS
                for edges, terms in () if rough[i] else found:
                    spans = np.broadcast_to([low + gap, high + gap], (len(terms), 2))
                    cells.append(np.column_stack([spans, edges[:-1], edges[1:]]))
                    series.append(terms)
                errors.append(0.0 if rough[i] else (high - low) * (miss + _CELL_ERROR * size))
            return near, rough

        starts = np.linspace(0.0, reach, math.ceil(rate * reach / _PANEL_TICKS + 1e-9) + 1)
        halved(examine, starts[:-1], starts[1:])
        return Effect(np.concatenate(cells), np.concatenate(series), sum(errors))

    def _surfaces(self, kind: int, line: Band, leads: Floats, gap: float, until: float) -> list[tuple[Floats, Floats]]:
        """The two parts of g, as edges in w and series[cell, in u, in w], for cohorts `leads` + `gap` before T."""
        lengths, servers, work = self._lengths, self._piece.servers, self._work
        if not line.values.size:
            return []
        rate = max(lengths.fall(line.end - 1, servers), 1 / leads.max())
        weights = poisson_weights(rate * leads, ticks_for(rate * leads.max()))
        line = ticked(lengths, line, servers, 1 / rate, weights, FAINTEST * line.values.max(), work)[0]
        if gap and line.values.size:
            line = followed(lengths, line, servers, (), gap, work, False).line
        if not line.values.size:
            return []
        changes = lengths.schedule.changes(self._piece.end.time)
        first = next(changes)
        later = ((when - first[0], new) for when, new in itertools.chain([first], changes))
        found = []
        for sign, met in ((1.0, later), (-1.0, ())):
            course = followed(lengths, line, servers, met, until - gap, work)
            edges, values = course.edges, course.series[kind]
            if kind == SERVED and edges[-1] < until - gap:
                edges = np.append(edges, until - gap)
                values = np.concatenate([values, np.outer(course.served, np.eye(1, ORDER))[:, None]], axis=1)
            found.append((edges, sign * to_legendre(ORDER).T @ values.transpose(1, 0, 2)))
        return found


class Waiting(NamedTuple):
    """K, and where it jumps."""

    tasks: Panels | None
    """None if nobody waits."""
    atoms: Floats
    error: float
    """In tasks."""


def waiting_of_instant(course: Course) -> Waiting:
    if len(course.edges) < 2:
        return Waiting(None, np.empty(0), 0.0)
    values = course.series[WAITING, 0] @ np.linalg.inv(to_legendre(ORDER))
    atoms = np.array([when for when, started in course.rises if started[0]])
    return Waiting(Panels(course.edges, values), atoms, _CELL_ERROR * float(values.max()))


def waiting_of_window(lengths: Lengths, cohorts: list[Cohort], pieces: list[Piece]) -> Waiting:
    if not cohorts:
        return Waiting(None, np.empty(0), 0.0)
    longest = max(cohort.longest_wait() for cohort in cohorts)
    courses = [cohort.stayed(longest) for cohort in cohorts]
    effects = [cohort.effect(WAITING, longest, course) for cohort, course in zip(cohorts, courses)]
    stayed = [(course.edges, course.series[WAITING, 0].copy()) for course in courses]

    def tasks(ages: Floats) -> Floats:
        parts = [evaluate(edges, series, ages) * (ages < edges[-1]) for edges, series in stayed]
        return np.sum(parts + [effect.at(ages) for effect in effects], axis=0)

    total, errors = float(tasks(np.zeros(1))[0]), [0.0]

    def examine(left: Floats, right: Floats) -> tuple[Floats, Bools]:
        values = tasks(gauss_panels(left, right, ORDER)[0].ravel()).reshape(-1, ORDER)
        misses = np.abs(series_of(values)[:, -2:]).sum(axis=1)
        rough = (misses > TOLERANCE * total) & (right - left > 1e-9 * right) & (len(left) < 4096)
        errors.append(float(misses[~rough].max(initial=0.0)))
        return values, rough

    # K has a kink at each distance from an end of a piece to a later change.
    kinks: list[Any] = [doublings(4 * min(float(edges[1]) for edges, _ in stayed), longest)[::2], [0.0, longest]]
    for time in {state.time for piece in pieces for state in (piece.start, piece.end)}:
        distances = (when for when, _ in lengths.schedule.changes(time))
        kinks.append(list(itertools.takewhile(lambda when: when < longest, distances)))
    edges = np.unique(np.concatenate(kinks).clip(max=longest))
    edges = edges[np.append(True, np.diff(edges) > 1e3 * ROUNDING * (pieces[-1].end.time + edges[1:]))]
    left, _, values = halved(examine, edges[:-1], edges[1:])
    error = max(errors) + sum(effect.error for effect in effects) + _CELL_ERROR * total
    return Waiting(Panels(np.append(left, edges[-1]), values), np.empty(0), error)


class Wait(IntegratedDistribution):
    """With A(x) = theta times the integral of K from x on, the tail of the abandoned is A and of the served K - A."""

    def __init__(
        self, fate: str, theta: float, admitted: float, error: float, waiting: Callable[[], Waiting],
        mean: Callable[[], float] | None,
    ) -> None:  # fmt: skip
        """`error` is a share of the tasks `admitted`. `mean` is a quicker route to the mean, if there is one."""
        self._own, self._leaving = {"admitted": (1.0, 0.0), "served": (1.0, -theta), "abandoned": (0.0, theta)}[fate]
        self._admitted, self._known, self._find, self._mean = admitted, error, waiting, mean

    @lazy
    def _table(self) -> tuple[Panels, float, float]:
        """K, the tasks that have this fate, and the error."""
        tasks, _, error = self._find()
        assert tasks is not None
        total = self._own * self._admitted + self._leaving * tasks.total
        weight = self._own + abs(self._leaving) * min(tasks.edges[-1], 40 * tasks.total / tasks.values.max())
        doubt = 2 * weight * (error + self._known * tasks.values.max()) + self._own * self._known * self._admitted
        require_accuracy(doubt / total if total > 0 else math.inf)
        return tasks, total, doubt / total

    @lazy
    def _edges(self) -> Floats:  # type: ignore[override]
        return self._table[0].edges

    def _estimate_error(self) -> float:
        return self._table[2]

    def _least_tail(self) -> float:
        return 100 * self.error

    def _sf(self, x: Floats) -> Floats:
        tasks, total, _ = self._table
        return (self._own * tasks(x) * (x < tasks.edges[-1]) + self._leaving * tasks.above(x)) / total

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _pdf(self, x: Floats) -> Floats:
        tasks, total, _ = self._table
        series = legendre.legder(tasks.series, axis=1) * (2 / tasks.widths)[:, None]
        slopes = evaluate(tasks.edges, series.copy(), x.copy())
        return (self._leaving * tasks(x) - self._own * slopes * (x < tasks.edges[-1])) / total

    def _atoms(self, limit: float) -> Floats:
        atoms = np.append(0.0, self._find().atoms) if self._own else np.empty(0)
        return atoms[atoms <= limit]

    def _rough_mean(self) -> float:
        return self._moment_about(0.0, 1)

    def _moment(self, n: int) -> float:
        if n == 1 and self._mean:
            return self._mean()
        moment = super()._moment(n)
        if n > 2 and self._past_reach(n) > WORST_ERROR * moment:
            refuse_too_rare(f"Moment {n}")
        return moment

    def _past_reach(self, n: int) -> float:
        """What the tail that is no larger than the error adds to a moment."""
        x, weights = nodes_of(self._edges)
        tails = np.abs(self._sf(x.ravel())).reshape(x.shape)
        return n * float((weights * tails * x ** (n - 1))[tails < 1e-3 * self.error].sum())
