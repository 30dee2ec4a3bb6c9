"""Delays from a `Chain`, when the service is constant for each batch size.

F is tabulated at the services' lengths, its knots. At any other time it is the next knot after some Poisson arrivals.
"""

import math

import numpy as np

from fastq._value import lazy, remembered
from fastq.models.bulk_service.chain import Chain, Crossings, Runs, poisson_rows, time_to_fill
from fastq.models.bulk_service.server import Station
from fastq.models.bulk_service.ticks import padded
from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import in_slices
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers import poisson_bulk

_NEAR = 4
"""Within so many full services it is cheaper to tabulate L than to look for its geometric tail."""
_SETTLED = 1e-13
"""How nearly L must be geometric before it is taken to be so."""
_RARE = 1e-20
"""A service law with a smaller share of the tasks is left out."""
_UNDERFLOW = 600
_MOST_WORK = 2e9
"""About half a second. Past that the general route, which never writes the chain down, is as quick."""


class ConstantWaits:
    end = math.inf
    _tabulated: tuple[float, tuple[Floats, ...]] = 0.0, ()

    @classmethod
    def solve(cls, station: Station) -> "ConstantWaits | None":
        """None where the general route is cheaper."""
        full, longest, c = float(station.means[0]), float(station.means.max()), station.capacity
        most = station.stream.task_rate * longest
        counts = max(int(most + 9 * math.sqrt(most)) + 25, c + 2)
        if longest > 50 * full or (len(station.laws) + 20) * counts * c > _MOST_WORK:
            return None
        return cls(station, poisson_rows(station.stream.task_rate * station.means, counts))

    def __init__(self, station: Station, arrived: Floats) -> None:
        self._station, self._full, self._rate = station, float(station.means[0]), station.stream.task_rate
        runs = Runs(station, arrived)
        self.chain = Chain(station, runs, self._crossings(runs) if station.timeout < math.inf else None)
        self._order = np.argsort(-station.means)
        self._lengths = padded(station.means[self._order], len(station.laws) + 1)

    def _crossings(self, runs: Runs) -> Crossings:
        station, c = self._station, self._station.capacity
        last, left = divmod(station.timeout, self._full)
        levels = runs.levels(last)
        early = station.means - (left + (last - np.arange(levels)[:, None]) * self._full)
        within = early > 0
        arrived = np.zeros((len(station.laws), (levels - 1) * c + station.threshold))
        for k in np.flatnonzero(within.any(axis=1)).tolist():
            rows = poisson_rows(self._rate * early[k, within[k]], k * c + station.threshold)
            arrived[within[k], (levels - 1 - k) * c :] += rows
        return Crossings(np.ones(levels), within * 1.0, arrived)

    @lazy
    def error(self) -> float:
        return self.chain.error + 2 * self.chain.mismatch(float(self.sf(np.zeros(1), False)[0])) + _SETTLED

    def sf(self, x: Floats, serving: bool) -> Floats:
        """Of the wait, or with `serving` of the sojourn."""
        if (last := max(x.tolist())) < _NEAR * self._full:
            return self._sf(x, last, serving)
        x = np.minimum(x, self._horizon + 1e18 * self._full)
        back = np.ceil((x - self._horizon) / self._full).clip(0)
        near = (x - back * self._full).clip(0, self._horizon)
        fall = min(self.chain.runs.decay * self._station.capacity, 2 * _UNDERFLOW)
        return self._sf(near, float(near.max()), serving) * np.exp(-fall * back)

    def _sf(self, x: Floats, last: float, serving: bool) -> Floats:
        terms, out = self._sojourn_terms if serving else self._wait_terms, np.empty(len(x))
        (reach, tables), c = self._tabulated, self._station.capacity
        if last >= reach:  # no term depends on a table's length, so the longest so far will do
            tables = self._tables(levels := self._levels_for(last))
            self._tabulated = levels * self._full, tables
        work = c * (100.0 * len(terms) + 4 * c)
        in_slices(poisson_bulk.constant_sf, len(x), work, x, out, terms, *tables, *self.chain.rule, self._full)
        return out

    @lazy
    def _wait_terms(self) -> Floats:
        return np.array([[poisson_bulk.EVERY_LAW, self._station.capacity + 1, 0.0, 1.0]])

    @lazy
    def _sojourn_terms(self) -> Floats:
        station, terms = self._station, np.zeros((len(self._station.laws), 4))
        terms[:, 0], terms[:, 2], terms[:, 3] = np.arange(len(terms)), station.means, self.chain.shares
        np.maximum.at(terms[:, 1], station.law_of, np.arange(2.0, station.capacity + 3))
        terms[0, 1] = station.capacity + 1
        return terms[self.chain.shares > _RARE]

    def _levels_for(self, time: float) -> int:
        """A power of 2, so that few tables are made."""
        levels = int(time // self._full) + 1
        if levels > _NEAR:
            runs = self.chain.runs
            levels = min(levels, int((len(runs.rises) + _UNDERFLOW / runs.decay) / self._station.capacity) + 2)
        return max(1 << (levels - 1).bit_length(), 2)

    @remembered
    def _tables(self, levels: int) -> tuple[Floats, Floats, Floats]:
        """The knots, their times, and by y // S_c what G(y) + Phi(y) is on the counts from 1 up."""
        chain, c = self.chain, self._station.capacity
        left, knots = chain.left(levels * c + 2), np.zeros((len(self._lengths), levels * c + 2))
        knots[:-1, 0] = chain.starts[self._order]
        knots[self._order.argmin()] += left
        gaps = self._rate * (self._lengths[:-1] - self._lengths[1:])
        in_slices(poisson_bulk.join_knots, len(gaps), (gaps[-1] + 25) * len(left), knots, gaps)
        return knots, self._lengths, chain.ends[0] + left[1::c] + np.cumsum(knots[-1, 1::c] - left[1::c])

    @lazy
    def _horizon(self) -> float:
        """A time from which every batch is full, and the sf falls by the same factor in each service."""
        runs, c = self.chain.runs, self._station.capacity
        half = (len(runs.rises) // c + 2) * c
        while (left := self.chain.left(2 * half + c))[-1] > math.exp(-_UNDERFLOW / 2):
            miss = np.abs(left[-c:] / left[half : half + c] * math.exp(runs.decay * half) - 1).max()
            if miss < _SETTLED + 4 * EPSILON * half:
                break
            half *= 2
        settled = max(2 * half // c + 1, _NEAR) * self._full
        return max(settled, time_to_fill(self._rate, c)) + 2 * float(self._lengths[0])
