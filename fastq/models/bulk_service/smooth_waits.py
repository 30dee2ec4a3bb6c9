"""Delays from a `Chain`, when the services have smooth densities.

With s_g the density of law g, the tail sums of F at the counts m = 1, 2, ... follow one from another by

    F_m(r) - F_m'(r) / rate = F_(m-1)(r) + L_m s_0(r) / rate,

where F_0 is the rate of services longer than r. Phi is then a Horner sum over the levels k, and the sojourn's sf the
exact convolution of the polynomials of J with those of the densities. Nothing is geometric here, so the tables go only
as far as they are asked for, and a load near 1 is left to the general route.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastq._value import lazy, remembered
from fastq.laws import DurationLaw
from fastq.laws.durations import ContinuousDuration
from fastq.laws.lattices import common_step
from fastq.models.bulk_service.chain import Chain, Crossings, Runs, poisson_rows
from fastq.models.bulk_service.lookback import levels_within, snap
from fastq.models.bulk_service.panels import ORDER, Densities, lagrange, misses
from fastq.models.bulk_service.server import Station
from fastq.models.bulk_service.ticks import padded
from fastq.numerics.quadrature import unit_rule
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers import poisson_bulk

TOLERANCE = 2e-11
"""The general route seldom states less."""

_CUT = 1e-16
"""The tail at which a service is cut."""
_FIRST_TAIL, _LAST_TAIL = 2e-3, 1e-13
"""About how far the first table and the last one reach."""
_GROWTH = 1.6
"""From one table's length to the next."""
_MOST_PANELS = 1000
_MOST_SECONDS = 5.0
"""For the last table."""
_MOST_TERMS = 2**24


class Piece(NamedTuple):
    """values[node, panel, law] on the panels from `first` on, of which only the first `share` counts."""

    first: int
    share: float
    values: Floats


class SmoothWaits:
    @classmethod
    def solve(cls, station: Station) -> "SmoothWaits | None":
        """None if the laws are too rough, or the general route is cheaper. The panels narrow until J is smooth."""
        parts = [part for law in station.laws for _, part in law.parts]
        if not all(isinstance(part, ContinuousDuration) and not part.has_power_tail for part in parts):
            return None
        end = max(_isf(law, _CUT) for law in station.laws)
        width, step = _first_width(station, end), common_step(station.laws, end / _MOST_PANELS)
        for _ in range(3):
            width = step / math.ceil(step / width - 1e-9) if step and width else width
            if not width * _MOST_PANELS > end or _seconds_to_start(station, end / width, end) > _rival_seconds(station):
                break
            waits = cls(station, Densities(station.laws, width, end))
            if not waits.is_affordable():
                break
            if waits.error < TOLERANCE:
                return waits
            width *= max((TOLERANCE / 4 / waits.error) ** 0.1, 0.4)
        return None

    def __init__(self, station: Station, densities: Densities) -> None:
        self._station, self._densities, self._rate = station, densities, station.stream.task_rate
        means, c = self._rate * densities.times.ravel(), station.capacity
        arrived = densities.masses.T @ poisson_rows(means, max(int(means[-1] + 5 * math.sqrt(means[-1])) + 25, c + 2))
        self._runs = Runs(station, arrived / arrived.sum(axis=1, keepdims=True))

    def is_affordable(self) -> bool:
        """Judged before the chain is solved, from the decay of L alone."""
        first, last = (self._seconds(self._time_of(tail)) for tail in (_FIRST_TAIL, _LAST_TAIL))
        return first < _rival_seconds(self._station) and last < _MOST_SECONDS

    def _time_of(self, tail: float) -> float:
        """About where the sojourn has this tail: after a service, the backlog, the filling and one's own service."""
        station, depth = self._station, -math.log(tail)
        low, longest = station.threshold, station.laws[station.means.argmax()]
        filling = min((low + math.sqrt(2 * low * depth) + depth) / self._rate, station.timeout) if low > 1 else 0.0
        backlog = depth / self._runs.decay / station.capacity * station.means[0]
        return float(max(filling, longest.mean) + backlog + _isf(longest, tail))

    def _levels(self, time: float) -> int:
        """The terms of Phi that count. The k-th needs k services within the time."""
        lag = self._densities.least_lag
        most = max(math.ceil(time / self._densities.width - 1e-9) - 1, 0) // lag if lag else math.inf
        return self._runs.levels(min(levels_within(self._station, time), most) if most > 4 else most)

    def _seconds(self, time: float) -> float:
        return _seconds_of_table(
            self._station, self._densities.panels, time / self._densities.width + 1, self._levels(time)
        )

    @lazy
    def chain(self) -> Chain:
        return Chain(self._station, self._runs, self._crossings() if self._station.timeout < math.inf else None)

    @lazy
    def end(self) -> float:
        return self._time_of(_LAST_TAIL)

    def _crossings(self) -> Crossings:
        """By the adjoint of the sums for Phi(T), which are the same sums with time reversed."""
        station, densities, c = self._station, self._densities, self._station.capacity
        last, share = divmod(station.timeout / densities.width, 1)
        probe, levels = np.zeros((int(last) + 1, ORDER, 1)), self._levels(station.timeout)
        probe[0, ::-1, 0] = lagrange(np.array(share)) / densities.weights
        rows = np.zeros(((levels - 1) * c + station.threshold + 1, densities.panels, ORDER))
        reached, within = np.empty(levels), np.empty((levels, len(station.laws)))
        for k in range(levels):
            own = padded(probe[::-1, ::-1, 0], densities.panels)
            rows[(levels - 1 - k) * c + 1] = own[::-1, ::-1] / self._rate
            reached[k] = (probe[:, :, 0] @ densities.weights).sum()
            within[k] = densities.integrated(own).ravel() @ densities.masses
            probe = densities.delayed(probe)[: len(probe)]
        densities.sweep(rows, self._rate)
        arrived = densities.masses[::-1].T.copy() @ rows[1:].reshape(len(rows) - 1, -1).T
        return Crossings(reached, within, arrived)

    @lazy
    def error(self) -> float:
        """Of the chain, of the polynomials, and in the share that does not wait. J is roughest at the start."""
        chain, errors = self.chain, self._densities.errors
        pieces = self._pieces(0)
        rough = sum(float(misses(piece.values.transpose(1, 0, 2)).sum(axis=1).max()) for piece in pieces)
        mismatch = chain.mismatch(float(self.sf(np.zeros(1), False)[0]))
        return chain.error + 2 * (float(chain.shares @ errors) + mismatch) + rough + 10 * _LAST_TAIL

    @lazy
    def _first_panels(self) -> int:
        return int(self._time_of(_FIRST_TAIL) / self._densities.width) + 1

    @remembered
    def _pieces(self, growths: int) -> list[Piece]:
        """J. It jumps at the timeout, so what it has more before that is a piece of its own in that panel."""
        station, chain, densities, c = self._station, self.chain, self._densities, self._station.capacity
        panels = min(math.ceil(self._first_panels * _GROWTH**growths), int(self.end / densities.width) + 2)
        tails = self._looked_back(panels)
        idle = chain.ends[0] + self._rate * densities.integrated(tails[:, :, 0] - tails[:, :, 1])

        def longer(times: Floats, tails: Floats, idle: Floats) -> Floats:
            values = np.zeros((times.size, len(station.laws)))
            poisson_bulk.longer(times.ravel(), tails.reshape(-1, c + 1), idle.ravel(), *chain.rule, values)
            return values.reshape(-1, ORDER, len(station.laws)).transpose(1, 0, 2).copy()

        whole, share = divmod(min(station.timeout / densities.width, panels), 1)
        last, filling = int(whole), np.arange(panels)[:, None] < whole
        pieces = [Piece(0, 1.0, longer(densities.nodes(panels), tails, np.where(filling, idle, np.nan)))]
        if share:
            places = unit_rule(ORDER)[0] * share
            weights = lagrange(places)
            own = (last + places) * densities.width, weights @ tails[last]
            pieces.append(Piece(last, share, longer(*own, weights @ idle[last]) - longer(*own, np.full(ORDER, np.nan))))
        return pieces

    def _looked_back(self, panels: int) -> Floats:
        """[panel, node, count]: the tail sums of Phi."""
        chain, densities, c = self.chain, self._densities, self._station.capacity
        levels, full = self._levels(panels * densities.width), densities.values[:, :, 0]
        rows = np.multiply.outer(chain.left(levels * c + 1), full / self._rate)
        rows[0] = densities.beyond(densities.values @ chain.starts + chain.full * full)
        densities.sweep(rows, self._rate)
        tails = np.zeros((panels - (levels - 1) * densities.least_lag, ORDER, c + 1))
        for k in range(levels - 1, -1, -1):
            tails = densities.delayed(tails) if k < levels - 1 else tails
            tails[: densities.panels] += rows[k * c : k * c + c + 1, : len(tails)].transpose(1, 2, 0)
        return tails

    def sf(self, x: Floats, serving: bool) -> Floats:
        """Of the wait, or with `serving` of the sojourn. Each time has its own table, whatever was asked before."""
        width, marks = self._densities.width, snap(self._station, x)
        panels = (marks / width).astype(int)
        places, values = np.maximum(x / width - panels, 0.0), np.empty(len(x))
        for panel in set(panels.tolist()):
            here = panels == panel
            growths = max(math.ceil(math.log((panel + 1) / self._first_panels, _GROWTH)), 0)
            if serving:
                values[here] = self._sojourn(growths, panel, places[here])
                continue
            whole, *odd = self._pieces(growths)
            values[here] = lagrange(places[here]) @ whole.values[:, panel].sum(axis=1)
            for piece in odd:
                if piece.first == panel:
                    before = marks[here] < self._station.timeout
                    values[here] += before * (lagrange(places[here] / piece.share) @ piece.values[:, 0].sum(axis=1))
        return values

    def _sojourn(self, growths: int, panel: int, places: Floats) -> Floats:
        """A wait at u of its panel and a service at v of its own add up to `places`, or to 1 more."""
        (nodes, weights), values = unit_rule(ORDER), np.zeros(len(places))
        if panel < self._densities.panels:
            values += lagrange(places) @ self._outlasting[panel]
        for piece, products in zip(self._pieces(growths), self._products(growths, panel)):
            split = np.minimum(places, piece.share)
            starts, spans = np.array([0 * split, split])[..., None], np.array([split, piece.share - split])[..., None]
            u = starts + spans * nodes
            waits, services = lagrange(np.array([u / piece.share, places[:, None] - u + [[[0]], [[1]]]]))
            values += ((waits @ products[:, None] * services).sum(axis=3) * spans).sum(axis=0) @ weights
        return values

    @remembered
    def _products(self, growths: int, panel: int) -> Floats:
        """[piece, lag, i, j]: J at node i times the density at node j, summed over panels that add up to this one."""
        densities, pieces = self._reversed, self._pieces(growths)
        products = np.zeros((len(pieces), 2, ORDER, ORDER))
        for out, piece in zip(products, pieces):
            for lag in range(2):
                shift = densities.shape[1] - 1 - (panel - lag - piece.first)
                first, stop = max(-shift, 0), min(piece.values.shape[1], densities.shape[1] - shift)
                if first < stop:
                    services = densities[:, first + shift : stop + shift].reshape(ORDER, -1)
                    out[lag] = piece.values[:, first:stop].reshape(ORDER, -1) @ services.T
        return products * self._densities.width

    @lazy
    def _reversed(self) -> Floats:
        """[node, panel, law] of the densities, the last panel first."""
        return self._densities.values[::-1].transpose(1, 0, 2).copy()

    @lazy
    def _outlasting(self) -> Floats:
        """[panel, node]: the sf of a random task's service."""
        return self._densities.beyond(self._densities.values @ self.chain.shares)


def _isf(law: DurationLaw, tail: float) -> float:
    """At least the law's, and equal to it for a single part."""
    parts: Any = law.parts
    return max(float(part.isf(np.array([min(tail / weight, 0.5)]))[0]) for weight, part in parts)


def _first_width(station: Station, end: float) -> float:
    """One that resolves the law of the least batch that is common, and the arrivals in it. It is 0 if none does."""
    rate, least = station.stream.task_rate, station.threshold if station.timeout == math.inf else 1
    usual = int((rate * station.means[station.law_of] > np.arange(station.capacity + 1)).sum())
    law = station.laws[station.law_of[max(int(usual - 2 * math.sqrt(usual)), least)]]
    width = min(4 * math.sqrt(law.var), (5 + 1.5 * math.sqrt(rate * law.mean)) / rate)
    own_end, step = _isf(law, _CUT), common_step([law], end / _MOST_PANELS)
    while width * _MOST_PANELS > end:
        width = step / math.ceil(step / width - 1e-9) if step else width
        if (error := Densities([law], width, own_end).errors[0]) < TOLERANCE / 2:
            return width
        width *= max((TOLERANCE / 4 / error) ** 0.08, 0.5) if error < math.inf else 0.0
    return 0.0


def _seconds_of_table(station: Station, panels: float, count: float, levels: float) -> float:
    """Of an ordinary core, for J on `count` panels when the services take `panels`: the sweep, the Horner sum and J."""
    c = station.capacity
    if ORDER * c * max(levels * panels, count) > _MOST_TERMS:
        return math.inf
    sizes = c if len(station.laws) > 1 else station.threshold
    horner = levels * (count * min(count, panels) * (c + 8) * 1e-8 + 2e-5)
    return levels * c * panels * 1.2e-7 + horner + count * (sizes**2 + 8 * c) * 1e-8


def _seconds_to_start(station: Station, panels: float, end: float) -> float:
    """For the densities, the arrivals in each service, and the ladder. Infinite if the tables will be too dear."""
    counts, laws = station.stream.task_rate * end + station.capacity + 50, len(station.laws)
    last = _seconds_of_table(station, panels, panels, counts / station.capacity / 2)
    if ORDER * panels * counts > _MOST_TERMS or last > _MOST_SECONDS:
        return math.inf
    return (
        ORDER * panels * (counts * (3e-9 + 1e-10 * laws) + 3e-8 * laws)
        + counts * station.capacity * (laws + 50) * 2e-10
    )


def _rival_seconds(station: Station) -> float:
    """About what the general route takes for a quantile."""
    return (0.03 + 0.012 * len(station.laws)) * (2 if station.timeout < math.inf else 1)
