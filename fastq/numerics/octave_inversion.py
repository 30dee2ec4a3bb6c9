"""Laplace inversion an octave of times at once, so that a costly transform is sampled once for all of them.

Up to `top`, a power of 2, a function is its damped Fourier series of period 4 top. A smooth filter makes the series
converge fast wherever the function is smooth, and a sharper copy of the filter shows the error. Each time doubles its
own number of terms, so no value depends on which others were asked for.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from fastq._late import special
from fastq._value import remembered
from fastq.numerics.budget import in_slices
from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.numerics.exponential_sums import sum_series

_DAMPING = 6.5
"""Aliasing adds exp(-26) of the function's value one period on."""
_RELATIVE = 2e-11
_FEWEST_TERMS = 256
_FIRST = np.zeros(1, np.int64)


class Line(NamedTuple):
    """The points start + i k step for k under `length`, a multiple of 64."""

    start: complex
    step: float
    length: int

    @property
    def points(self) -> Complexes:
        return self.start + 1j * self.step * np.arange(self.length)


Sampler = Callable[[float, Line], Complexes]
"""From an octave's top and some points, the transforms there: [function, point]."""


class OctaveInverse:
    """`rounding` is the relative noise of the samples. `whole` says that the functions are sequences.

    A value that `most_terms` leave coarser than `coarse` times its tolerance may go on to `extra_terms`.
    `frequency` bounds that of any ripple in an octave. A series that stopped short of one would look settled.
    """

    def __init__(
        self,
        sample: Sampler,
        rounding: float,
        most_terms: int,
        whole: bool = False,
        extra_terms: int = 0,
        coarse: float = 1.0,
        frequency: Callable[[float], float] | None = None,
    ) -> None:
        self._sample, self._rounding, self._most_terms, self._whole = sample, rounding, most_terms, whole
        self._extra_terms, self._coarse, self._frequency = extra_terms, coarse, frequency

    def invert(self, t: Floats, tolerance: float, rows: Ints | None = None) -> tuple[Floats, Floats]:
        """The function `rows[i]` at each positive time, and an estimate of each error."""
        rows = np.zeros(len(t), np.int64) if rows is None else rows
        values, errors = np.empty((2, len(t)))
        for top, active in octaves(t):
            for terms in self._lengths(top):
                series, noise = self._series(top, terms)
                sums = np.empty((len(active), 2), complex)
                shares = t[active] / top
                in_slices(sum_series, len(active), 8 * terms, series, rows[active], shares * (math.pi / 2), sums)
                growth = np.exp(_DAMPING * shares)
                values[active] = growth * sums[:, 0].real
                change, floor = 4 * growth * np.abs(sums[:, 1]), growth * noise + _RELATIVE * np.abs(values[active])
                errors[active] = change + floor
                if not len(active := active[~(change <= tolerance * self._slack(terms) + floor)]):
                    break
        return values, errors

    def at(self, t: float, tolerance: float, reach: float = 0.0) -> tuple[float, float]:
        """`invert` for one time and the first function, in plain floats. Times just under `reach` use its octave."""
        fraction, exponent = math.frexp(reach if t < reach < 2 * t else t)
        top = 2.0 ** (exponent - (fraction == 0.5))
        growth, turn, sums = math.exp(_DAMPING * t / top), np.array([t / top * math.pi / 2]), np.empty((1, 2), complex)
        for terms in self._lengths(top):
            series, noise = self._series(top, terms)
            sum_series(0, 1, series, _FIRST, turn, sums)
            ((value, change),) = sums.tolist()
            change, floor = 4 * growth * abs(change), growth * (noise + _RELATIVE * abs(value.real))
            if change <= tolerance + floor:
                break
        return growth * value.real, change + floor

    def worst(self, top: float, tolerance: float, fall: float) -> tuple[float, bool]:
        """An octave's largest error, times exp(-fall t / top), and whether the fewest terms were enough."""
        for terms in self._lengths(top):
            series, noise = self._series(top, terms)
            shares = np.arange(terms // 2, terms + 1) / terms
            sizes = np.abs(np.fft.fft(series[0, :, 1].conj(), 4 * terms))[terms // 2 : terms + 1]
            change, floor = 4 * np.exp(_DAMPING * shares) * sizes, np.exp(_DAMPING * shares) * noise
            if settled := bool((change <= tolerance * self._slack(terms) ** 1.5 + floor).all()):
                break
        # At a rise too steep to resolve, the two filters differ by less than either misses it.
        errors = (np.maximum((1.2 if settled else 2.5) * change, tolerance + floor) + floor) * np.exp(-fall * shares)
        return float(errors.max()), settled and terms == _FEWEST_TERMS

    def _slack(self, terms: int) -> float:
        return self._coarse if terms >= self._most_terms else 1.0

    def _lengths(self, top: float) -> Iterator[int]:
        most = min(self._most_terms, int(4 * top)) if self._whole else max(self._most_terms, self._extra_terms)
        terms = _FEWEST_TERMS
        while self._frequency and terms < 2 * top * self._frequency(top) and terms < most:
            terms *= 2
        yield (terms := min(terms, most))
        while (terms := 2 * terms) <= most:
            yield terms

    @remembered
    def _samples(self, top: float, terms: int) -> Complexes:
        step, known = math.pi / 2 / top, terms // 2 if terms > _FEWEST_TERMS else 0
        line = Line(complex(_DAMPING / top, known * step), step, max(terms - known, 64))
        fresh = self._sample(top, line)[:, : terms - known]
        return np.concatenate([self._samples(top, known), fresh], axis=1) if known else fresh

    @remembered
    def _series(self, top: float, terms: int) -> tuple[Complexes, float]:
        """[function, k] holds the filtered term and what the sharper filter would take from it. Then the noise."""
        filters = _filters(terms) / (2 * top)
        if self._whole and terms == 4 * top:  # the series of a sequence repeats, and the filter's halves add up to 1
            filters[:, 1] = 0
        series = np.ascontiguousarray(self._samples(top, terms)[:, :, None] * filters)
        return series, self._rounding * float(np.abs(series[:, :, 0]).sum(axis=1).max())


@cache
def _filters(terms: int) -> Floats:
    shares = np.arange(terms) / terms
    window, sharper = special.erfc(12 * (shares - 0.5)) / 2, special.erfc(16 * shares - 6) / 2
    filters = np.column_stack([window, window - sharper])
    filters[0] /= 2
    return filters


def octaves(t: Floats) -> list[tuple[float, Ints]]:
    """Each power of 2 that is the first at or above some of the times, with their places."""
    if len(t) == 1:
        fraction, exponent = math.frexp(t[0])
        return [(2.0 ** (exponent - (fraction == 0.5)), np.zeros(1, np.intp))]
    fractions, exponents = np.frexp(t)
    exponents = exponents - (fractions == 0.5)
    return [(2.0**exponent, (exponents == exponent).nonzero()[0]) for exponent in np.unique(exponents).tolist()]


def around_removable(
    formula: Callable[[Complexes], Complexes], points: Complexes, room: Floats, singular: Complexes, values: Complexes
) -> Complexes:
    """Mend the values near points where a formula is 0/0: an analytic function is its own mean over a circle.

    `room` is how far from each point the function is known to be analytic.
    """
    gaps = np.abs(points[:, None] - singular).min(axis=1, initial=math.inf)
    for place in np.flatnonzero(gaps < room / 40):
        values[place] = formula(points[place] + room[place] / 8 * np.exp(2j * np.pi * np.arange(0.3, 18) / 18)).mean(0)
    return values


def points_of(s: Complexes | Line) -> Complexes:
    return s.points if isinstance(s, Line) else s
