"""The number of one class at one server, over time, in the notation of `delay`.

    E[z^N] = T(e) F / (s / e - rate H(z) K(e)),    at s = rate (1 - z) H(z)

H is the pgf of the tasks ahead of a random one in its batch, rate is that of the tasks, and F the service's factor in
the sojourn. The table is one FFT of that, and the tail past it is inverted along the batches' lattice.
"""

import math
from typing import Any

import numpy as np

from fastq._late import fft
from fastq.distributions import CountDistribution
from fastq.distributions.extended import ExtendedCount, InvertedTail
from fastq.distributions.tabulated import DeferredCount
from fastq.errors import AccuracyError
from fastq.models.priority.delay import ClassView
from fastq.models.semi_markov.stretch import before_pole
from fastq.models.semi_markov.stretched_time import is_cheap, tolerance_at
from fastq.numerics.series import Series
from fastq_kernels.arrays import Complexes, Floats

_SHORTEST_TABLE, _LONGEST_TABLE = 128, 2**17
_DAMPING = 6.5
"""Over the table. The FFT is four times as long, so aliasing adds exp(-26)."""


class ClassLength(DeferredCount):
    def __init__(self, view: ClassView) -> None:
        self._view, self._tolerance = view, tolerance_at(view.spare)
        self._cuts = tuple(cut for source in view.sources if source.load for cut in source.cuts(1))

    def _formula(self, z: Any) -> Any:
        view, own = self._view, self._view.own
        flow = own.stream.task_rate * own.pgf_ahead("random", z)
        s = (1.0 - z) * flow
        if not isinstance(z, Series):  # rounding must not put a point of the disk to the left of 0
            s = np.where(np.abs(z) <= 1 + 1e-15, np.maximum(s.real, 0.0) + 1j * s.imag, s)
        e, free = view.urgent.root(s)
        area = own.service.area(e)
        served = 1.0 - e * area if view.preemptive else own.service.transform(s)
        return view.found(e) * served / before_pole(free - flow * area, s)

    def _moment(self, n: int) -> float:
        if any(service.law.moment(n + 1) == math.inf for service in self._view.services):
            return math.inf
        return self._formula(Series.of_moments(lambda _: 1.0, n)).moment(n) + 0.0

    def _pgf(self, z: Complexes) -> Complexes:
        if ((np.abs(z) > 1 + 1e-15) & ((z.imag != 0) | (z.real < 0))).any():
            raise AccuracyError("Outside the unit disk, this pgf is known on the positive axis only.")
        return self._formula(z)

    def _mgf(self, t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self._formula(np.exp(np.minimum(t, 700.0)) + 0j).real
        return np.where(np.isnan(values), math.inf, values)

    def _least_tail(self) -> float:
        return max(self._table._least_tail(), 50 * self._tolerance)

    def _tails(self, z: Complexes) -> Complexes:
        """The generating function of the sf."""
        return ((1 - self._formula(z.ravel())) / (1 - z.ravel())).reshape(z.shape)

    def _tabulate(self) -> CountDistribution:
        """Large batches leave ripples that the tail's short series misses, so the table grows until the two agree."""
        sizes = np.flatnonzero(self._view.own.rates)
        lattice = int(np.gcd.reduce(sizes))
        turns = np.exp(2j * np.pi * np.arange(lattice) / lattice)[:, None]
        parts = [part for service in self._view.services for _, part in service.parts]
        most_terms = 4096 if all(map(is_cheap, parts)) else 1024
        tail = InvertedTail(lambda s: self._tails(turns * np.exp(-s)), lattice, most_terms, tolerance=self._tolerance)
        error = 3 * self._tolerance + sum(part.error for part in parts) / self._view.spare
        common = int(sizes[self._view.own.rates[sizes] > 1e-12 * self._view.own.rate][-1])
        length = max(_SHORTEST_TABLE, 2 ** math.ceil(math.log2(4 * common)))
        while True:
            powers = np.arange(2 * length + 1) * (0.5j * math.pi / length)
            tails = fft.irfft(self._tails(np.exp(-_DAMPING / length - powers)))[:length]
            tails = np.minimum.accumulate((tails * np.exp(_DAMPING / length * np.arange(length))).clip(0, 1))
            ends = np.arange(length - length // 4, length)
            miss = np.abs(tail.chances(ends[-256:].astype(float), True)[0] - tails[ends[-256:]]).max()
            if miss < 10 * self._tolerance or 4 * length > _LONGEST_TABLE:
                return ExtendedCount(-np.diff(tails, prepend=1.0), tail, error)
            length *= 4
