"""Snapshots and paths, from the rules alone: batches arrive, and each task stays for its own service time."""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from fastq.errors import TooLargeError
from fastq.laws import CountLaw, DurationLaw
from fastq.laws.durations import is_exponential
from fastq.laws.quadrature import panel_edges
from fastq.laws.rates import RateLaw
from fastq.models.infinite_server.survival_integrals import FIRST_LOOKS, survival
from fastq.numerics.quadrature import ORDER, bisected, gauss_panels, subdivided, to_legendre
from fastq.simulation.paths import PathRequest
from fastq.simulation.threads import Job
from fastq.simulation.view import MOST_EVENTS
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation.shot_noise import add_stays, draw_points, settle

BLOCK = 2**15
"""Batches drawn at once: their arrays stay in the cache."""
HIGHEST_LEVEL = 2.0**58
_FORGOTTEN = 72  # a task outlasts the age at which batches are no longer drawn with a chance of 2^-this


class Points:
    """A Poisson process under an envelope that is level on each panel."""

    def __init__(self, left: Floats, right: Floats, levels: Floats, shapes: Floats | None = None) -> None:
        masses = np.cumsum((right - left) * levels)
        self.mass = float(masses[-1]) if len(masses) else 0.0
        self._panels = np.array([left, right - left, masses])
        self._shapes = np.empty((len(left), 0)) if shapes is None else np.ascontiguousarray(shapes)

    def draw(self, rng: np.random.Generator, tries: int) -> tuple[Floats, Ints]:
        """The points that are kept of so many tries, and their panels."""
        points, panels = np.empty(tries), np.empty(tries, np.int64)
        kept = draw_points(rng, self._panels, self._shapes, points, panels)
        return points[:kept], panels[:kept]


def draw_sizes(batch: CountLaw, rng: np.random.Generator, count: int) -> Ints:
    return np.full(count, batch.low) if batch.low == batch.high else batch.sample(rng, count)


def require_countable(level: float) -> None:
    if level > HIGHEST_LEVEL:
        raise TooLargeError(f"About {level:.2g} tasks at once are over the simulator's limit of {HIGHEST_LEVEL:.2g}.")


class Past:
    """The batches that came before a moment of steady state, however long ago.

    Young ones are all drawn. Of the old, only those with a task left are: such a task is drawn, its batch is then
    larger than most, and a batch with j left is kept one time in j, since any of them could have been the one drawn.
    No past is cut off, so even a power-law service leaves no start-up bias.
    """

    def __init__(self, rate: float, batch: CountLaw, service: DurationLaw, most_batches: float) -> None:
        self._batch, self._service = batch, service
        edges = _ages(service)
        stays = survival(service, edges[:-1])
        try:
            sizes, chances = batch.atoms()
            self._sizes, self._by_task = sizes, np.cumsum(sizes * chances)
            young = batch.mean * stays >= 1
        except TooLargeError:
            edges = edges[: np.count_nonzero(stays * batch.mean > 1e-15) + 1]
            young = np.ones(len(edges) - 1, bool)
        self._young = min(int(young.sum()), 1)
        edges = np.delete(edges, np.arange(1, young.sum()))
        self._ceilings = survival(service, edges[:-1])
        levels = rate * np.where(np.arange(len(edges) - 1) < self._young, 1.0, batch.mean * self._ceilings)
        masses = np.append(0.0, np.cumsum(np.diff(edges) * levels))
        self.full_cost = float(masses[-1])
        if self.full_cost > most_batches:
            edges = np.minimum(edges, np.interp(most_batches, masses, edges))
        self._points = Points(edges[:-1], edges[1:], levels)
        self.cost = self._points.mass
        """The mean number of batches drawn for a snapshot."""

    def _tasks_left(self, rng: np.random.Generator, count: int) -> tuple[Ints, Ints]:
        """For each batch drawn: the tasks that it has left, and its size."""
        ages, panels = self._points.draw(rng, count)
        stays, (left, whole) = survival(self._service, ages), np.zeros((2, count), np.int64)
        young = np.flatnonzero(panels < self._young)
        whole[young] = draw_sizes(self._batch, rng, len(young))
        left[young] = rng.binomial(whole[young], stays[young])
        old = np.flatnonzero(panels >= self._young)
        if len(old := old[rng.random(len(old)) * self._ceilings[panels[old]] < stays[old]]):
            sizes = self._sizes[np.searchsorted(self._by_task, (1 - rng.random(len(old))) * self._by_task[-1])]
            found = 1 + rng.binomial(sizes - 1, stays[old])
            left[old], whole[old] = found * (rng.random(len(old)) * found < 1), sizes
        return left, whole

    def batches(self, rng: np.random.Generator, snapshots: int) -> Iterator[tuple[Ints, Ints, Ints]]:
        """In slices, the batches of so many snapshots that have at least one each: snapshot, tasks left and size."""
        first_batch = -np.log1p(rng.random(snapshots) * math.expm1(-self.cost))
        ends = np.append(0, np.cumsum(1 + rng.poisson(np.maximum(self.cost - first_batch, 0.0))))
        for start in range(0, ends[-1], BLOCK):
            size = int(min(BLOCK, ends[-1] - start))
            yield np.repeat(np.arange(snapshots), np.diff(np.clip(ends - start, 0, size))), *self._tasks_left(rng, size)


def _ages(service: DurationLaw) -> Floats:
    """Edges from 0, between which q falls by half at most, and then doubling ones for as long as it still falls."""
    edges = panel_edges(service)
    if service.high == math.inf:
        older = np.ldexp(edges[-1], np.arange(max(int(960 - math.log2(edges[-1])), 1)))
        falling = np.append(np.diff(survival(service, older)) < 0, False)
        edges = np.append(edges, older[1 : falling.argmin() + 1])
    halvings = np.floor(2 * np.log2(np.maximum(survival(service, edges), 1e-320)))
    return edges[np.append(True, np.diff(halvings) < 0) | (edges == edges[-1])]


class PathSimulator:
    """Small batches are followed task by task. Of large ones, only how many are left at each time is drawn."""

    def __init__(self, rate: RateLaw, batch: CountLaw, service: DurationLaw, request: PathRequest) -> None:
        self._batch, self._service, self._request, self._times = batch, service, request, request.times
        self._arrivals = _arrivals(rate, request.times, float(panel_edges(service, depth=_FORGOTTEN)[-1]))
        if self._arrivals.mass * request.replications > MOST_EVENTS:
            raise TooLargeError(
                f"These paths take more than the limit of {MOST_EVENTS:.0e} batches. Shorten times, or ask for fewer."
            )
        require_countable(batch.mean * self._arrivals.mass)
        self._memoryless = is_exponential(service)
        if self._memoryless:
            self._keep = survival(service, np.diff(self._times, prepend=0.0))
        else:
            stays = survival(service, self._times)
            self._keep = _ratio(stays, np.append(1.0, stays[:-1]))
        life = min(service.mean * (1 + math.log1p(batch.mean)), self._times[-1])
        looks = len(self._times) * life / self._times[-1] if life else 0.0
        self._small = 0 if self._memoryless else int(min(3 + 3 * looks, 4096))

    def run(self, initial: int) -> Ints:
        request = self._request
        paths = np.zeros((request.replications, len(self._times)), np.int64)
        return request.run(partial(self._fill, initial), paths)

    def _fill(self, initial: int, rng: np.random.Generator, paths: Ints) -> Job[None]:
        block = int(min(BLOCK, 16 * BLOCK / max(min(self._batch.mean, self._small), 1)))
        at_once = max(int(block / (self._arrivals.mass + len(self._times) / 8)), 1)
        for first in range(0, len(paths), at_once):
            changes = paths[first : first + at_once]
            # All these replications' batches are one Poisson process, each point of which goes to one at random.
            tries = int(rng.poisson(self._arrivals.mass * len(changes)))
            parts = -(-tries // (2 * block))
            for part in range(parts):
                arrivals, _ = self._arrivals.draw(rng, (tries + part) // parts)
                rows, sizes = (
                    rng.integers(len(changes), size=len(arrivals)),
                    draw_sizes(self._batch, rng, len(arrivals)),
                )
                if self._small:
                    small = sizes <= self._small
                    durations = self._service.sample(rng, int(sizes[small].sum()))
                    add_stays(changes, self._times, rows[small], arrivals[small], sizes[small], durations)
                    rows, arrivals, sizes = rows[~small], arrivals[~small], sizes[~small]
                yield from self._thin(rng, changes, rows, arrivals, sizes)
                yield
            settle(rng, changes, initial, self._keep, self._memoryless)
            yield

    def _thin(
        self, rng: np.random.Generator, changes: Ints, rows: Ints, arrivals: Floats, left: Ints
    ) -> Iterator[None]:
        """Take each batch from time to time until it is gone, or with no memory just to the first time that sees it."""
        times, cells = self._times, changes.reshape(-1)
        places = np.searchsorted(times, arrivals).clip(max=len(times) - 1)
        counted, before = np.zeros(len(rows), np.int64), np.ones(len(rows))
        while len(rows):
            stays = survival(self._service, np.maximum(times[places] - arrivals, 0.0))
            left = rng.binomial(left, _ratio(stays, before))
            np.add.at(cells, rows * len(times) + places, left - counted)
            if self._memoryless:
                return
            on = np.flatnonzero((left > 0) & (places + 1 < len(times)))
            rows, arrivals, places, left, before = rows[on], arrivals[on], places[on] + 1, left[on], stays[on]
            counted = left
            yield


def _ratio(stays: Floats, before: Floats) -> Floats:
    return np.minimum(stays / np.maximum(before, 1e-300), 1.0)


def _arrivals(rate: RateLaw, times: Floats, reach: float) -> Points:
    """The batches that arrive at most `reach` before one of the times."""
    opens = np.flatnonzero(np.append(True, np.diff(times) > reach))
    starts, ends = np.maximum(times[opens] - reach, 0.0), times[np.append(opens[1:] - 1, -1)]
    edges = np.unique(np.concatenate([starts, ends, np.clip(rate.breaks, starts[0], ends[-1])]))
    needed = edges[:-1] < ends[np.searchsorted(starts, edges[:-1], "right") - 1]
    left, right = edges[:-1][needed], edges[1:][needed]
    if rate.final is not None or not len(left):
        return Points(left, right, rate.at(left))
    if rate.opaque:
        longest = max(min(reach, ends[-1]) / FIRST_LOOKS, (right - left).sum() / 2**13)
        left, right = bisected(rate.at, *subdivided(left, right, longest, "The rate function"), "The rate function")
    else:
        left, right = subdivided(left, right, rate.longest_panel / 2, "This periodic rate")
    series = rate.at(gauss_panels(left, right)[0].ravel()).reshape(-1, ORDER) @ to_legendre()
    levels = np.abs(series).sum(axis=1)
    return Points(left, right, levels, series @ _to_powers() / np.maximum(levels, 1e-300)[:, None])


@cache
def _to_powers() -> Floats:
    """From Legendre coefficients to those of the powers, highest first."""
    rows = [np.polynomial.legendre.leg2poly(row[: k + 1]) for k, row in enumerate(np.eye(ORDER))]
    return np.array([np.pad(row, (0, ORDER - len(row)))[::-1] for row in rows])
