"""The delays of one class at c servers, where every service is exponential at the rate mu (Davis, 1966).

While all are busy, the servers act as one of rate c mu, which stretches s to e. With C the chance of that, and
g = c mu (1 - the load up to this class), the wait has the transform 1 - C + Q, where Q = C g / (e + g).

Under preemption a task with j ahead, of its own class or an earlier one, has a sojourn whose transform f(j) solves

    (s + lam + (j + 1) mu) f(j) = mu + lam f(j + 1) + j mu f(j - 1),    f(c) = f(c - 1) c mu / (c mu + e),

where lam is the rate of the earlier classes. It finds j < c ahead with the chances of M/M/c.
"""

import math
from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.errors import TooLargeError, is_stable
from fastq.laws.durations import GammaDuration
from fastq.laws.named import Exponential
from fastq.models.multi_server import MultiServerQueue
from fastq.models.priority.system import System
from fastq.models.semi_markov.jumps import Jumps
from fastq.models.semi_markov.stretch import Service, Source, Stretch, before_pole
from fastq.models.semi_markov.stretched_time import StretchedTime

MOST_PREEMPTED = 10_000
"""Servers, for a sojourn."""


class ManyServerDelay(StretchedTime):
    def __init__(self, system: System, k: int, served: bool) -> None:
        own, servers = system.classes[k], system.servers
        self._mean, self._servers, self._served = own.service.law.mean, servers, served
        pooled = GammaDuration(1, self._mean / servers)
        super().__init__([own], [own.service, Service(pooled)], system.spares[k + 1], 1)
        self._urgent = Stretch([Source(each.stream, pooled) for each in system.up_to(k - 1)], system.spares[k])
        self._preempted = served and system.preemptive and bool(self._urgent.sources)
        if self._preempted and servers > MOST_PREEMPTED:
            raise TooLargeError(f"A preempted sojourn is exact for up to {MOST_PREEMPTED:,} servers. Use simulate().")
        seen = system.up_to(k if system.preemptive else len(system.classes))
        self._pooled = MultiServerQueue(math.fsum(each.load for each in seen), Exponential(1), servers)
        self._all_busy = self._pooled.wait_probability() if is_stable(system.idle(k)) else 1.0

    @lazy
    def _found(self) -> list[float]:
        return self._pooled.number_in_system().pmf(np.arange(self._servers)).tolist()

    def _formula(self, s: Any) -> Any:
        e, rate = self._urgent.root(s)[0], self._servers / self._mean
        queued = self._all_busy * rate * self._spare / before_pole(e + rate * self._spare, s)
        if self._preempted:
            return self._sweep(s, rate / (rate + e), queued)
        wait = 1.0 - self._all_busy + queued
        return wait / before_pole(1.0 + self._mean * s, s) if self._served else wait

    def _sweep(self, s: Any, returns: Any, queued: Any) -> Any:
        """f(j) = own + rise f(j + 1), and the mixture so far is total + weight f(j + 1)."""
        mu, lam = 1 / self._mean, self._urgent.rate
        own = rise = total = weight = 0.0 * s
        for j, chance in enumerate(self._found):
            pivot = 1.0 / before_pole(s + (lam + (j + 1) * mu) - j * mu * rise, s)
            own, rise, weight = (mu + j * mu * own) * pivot, lam * pivot, weight + chance
            total, weight = total + weight * own, weight * rise
        return total + (weight * returns + queued) * own / before_pole(1.0 - rise * returns, s)

    def _find_jumps(self) -> Jumps:
        """In units of the mean service."""
        at_once = 1 - self._all_busy
        if self._served:
            return Jumps.at_zero(0.0, at_once)
        return Jumps.at_zero(at_once, self._all_busy * self._servers * self._spare)
