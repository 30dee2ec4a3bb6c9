"""Demand and staff over time, in the form that the solver and the simulator use."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.errors import UnstableError
from fastq.laws.rates import ConstantRate, Piecewise, RateLaw, WaveRate
from fastq.laws.streams import as_arrivals, varies
from fastq.models.multi_server.system import NO_LIMIT, System
from fastq_kernels.arrays import Floats, Ints

Change = tuple[float, int]
"""A time, and the servers from then on."""

ROUNDING = 1e-13
"""Times that differ by this share are the same."""


class Schedule:
    """`times` rise from 0. From each, until the next, the `rates` and the `servers` are constant, but for a `wave`.

    Tasks come as the stream of `system` would if time ran at that rate. `system` has the most servers.
    """

    def __init__(self, model: Any, initial: int, period: float | None) -> None:
        self.initial, self.period = initial, period or math.inf
        rate, stream = _factored(model._arrivals)
        staff = model._servers._rate() if isinstance(model._servers, Piecewise) else ConstantRate(model._servers)
        self.wave = rate if isinstance(rate, WaveRate) else None
        self.rate_times = self._within_period(rate.breaks)
        self.times = np.union1d(self.rate_times, self._within_period(staff.breaks))
        self.rates, self.servers = rate.at(self.times), staff.at(self.times).astype(np.int64)
        most, whole = max(int(self.servers.max()), 1), model._admit == "whole"
        self.system = System(stream, model._service, most, model._buffer, model._patience, whole)
        self._starts = self.times.tolist()
        before = np.roll(self.servers, 1) if period else np.append(self.servers[0], self.servers[:-1])
        self._changes = [(self._starts[i], int(self.servers[i])) for i in np.flatnonzero(self.servers != before)]
        self.last_change = 0.0 if not self._changes else math.inf if period else self._changes[-1][0]
        self.rises = int(np.maximum(self.servers - before, 0).sum())

    def stretch_at(self, time: float) -> int:
        return bisect.bisect_right(self._starts, time) - 1

    def room(self, servers: int) -> int:
        return NO_LIMIT if self.system.buffer is None else servers + self.system.buffer

    def changes(self, time: float, inclusive: bool = True) -> Iterator[Change]:
        """Of staff, from a time in the first period on, each with its distance from that time."""
        first = bisect.bisect_left(self._changes, (time, -1 if inclusive else math.inf))
        for i in range(first, len(self._changes)):
            yield self._changes[i][0] - time, self._changes[i][1]
        for turn in itertools.count(1) if self._changes and self.period < math.inf else ():
            yield from ((turn * self.period - time + when, servers) for when, servers in self._changes)

    def snapped(self, times: Floats) -> Floats:
        """Each moved to the time of a change that it misses only by rounding."""
        marks = np.append(self.times, self.period)
        nearest = marks[np.searchsorted(marks, times * (1 - ROUNDING)).clip(max=len(marks) - 1)]
        return np.where(np.abs(nearest - times) <= ROUNDING * times, nearest, times)

    def pieces(self, start: float, end: float) -> list[tuple[float, float]]:
        """The window, cut at each change."""
        inner = self._starts[self.stretch_at(start) + 1 : bisect.bisect_left(self._starts, end)]
        return list(itertools.pairwise([start, *inner, end]))

    def tasks(self, edges: Floats) -> Floats:
        """The mean number offered between each two of these times in the first period."""
        if (wave := self.wave) is None:
            return self.system.stream.task_rate * self._integrals(self.rates, edges)
        lengths, turns = np.diff(edges), np.arange(len(wave.coefficients)) / wave.period
        middles = np.fmod(edges[:-1] + lengths / 2, wave.period)
        harmonics = np.exp(2j * np.pi * np.outer(middles, turns)) * np.sinc(np.outer(lengths, turns))
        return self.system.stream.task_rate * lengths * (harmonics @ wave.coefficients).real.clip(0)

    def mean_servers(self, edges: Floats) -> Floats:
        return self._integrals(self.servers, edges) / np.diff(edges)

    @lazy
    def batches(self) -> tuple[Ints, Floats]:
        """The sizes of Poisson batches, and their rates in the stream of `system`."""
        sizes = np.flatnonzero(self.system.rates[1:]) + 1
        return sizes, self.system.rates[sizes]

    @lazy
    def per_period(self) -> tuple[float, float]:
        """The tasks, and the services that the staff has time for."""
        whole, mean = np.array([0.0, self.period]), self.system.service.mean
        paid = float(self._integrals(self.servers, whole)[0])
        return float(self.tasks(whole)[0]), paid / mean if mean else math.inf if paid else 0.0

    def require_stable(self, overtime: float = 1.0) -> None:
        """Each server that is sent home busy does the work of `overtime` mean services."""
        system, repeats = self.system, self.period < math.inf
        if system.patience is None and system.buffer != 0 and not self.servers[0 if repeats else -1 :].any():
            raise UnstableError(
                "servers ends at 0, so a task that is waiting then would wait for ever. End with at least 1 server, "
                "or give a patience, or a period in which the staff comes back."
            )
        if repeats and system.lossless:
            tasks, capacity = self.per_period
            if tasks >= (capacity := capacity + overtime * self.rises) * (1 - ROUNDING):
                raise UnstableError(
                    f"A period brings {tasks:.6g} tasks and its staff can serve {capacity:.6g}, so the line grows from "
                    "each period to the next. Add servers, or leave out period to follow it from a given start.",
                    tasks / capacity,
                )

    def _within_period(self, breaks: Floats) -> Floats:
        return np.append(0.0, breaks[(breaks > 0) & (breaks < self.period * (1 - ROUNDING))])

    def _integrals(self, levels: Any, edges: Floats) -> Floats:
        cuts = np.union1d(edges, self.times[(self.times > edges[0]) & (self.times < edges[-1])])
        areas = np.diff(cuts) * levels[np.searchsorted(self.times, cuts[:-1], "right") - 1]
        return np.add.reduceat(areas, np.searchsorted(cuts, edges[:-1]))


def _factored(arrivals: Any) -> tuple[RateLaw, Any]:
    """A rate over time, and the stream that it scales, in which some tasks do come."""
    rate: RateLaw = ConstantRate(1.0)
    if varies(arrivals):
        batches = hasattr(arrivals, "_stream")
        rate, arrivals = (arrivals._rate._rate(), arrivals._stream) if batches else (arrivals._rate(), _SINGLE)
    return (rate, arrivals) if arrivals.task_rate else (ConstantRate(0.0), _SINGLE)


_SINGLE = as_arrivals("arrivals", 1.0)
