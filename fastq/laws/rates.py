"""Arrival rates over time."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import Checked, Law
from fastq.errors import ParameterError, TooLargeError
from fastq.laws.streams import not_a_stream
from fastq_kernels.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

HIGHEST_RATE = 1e100
MOST_HARMONICS = 1000
_ROUNDING = 1e-13
"""How far under 0, as a share of its scale, a rate that touches 0 may seem to go."""


class RateLaw(Checked, ABC):
    """A rate as models use it."""

    argument: Any = None
    """What the user wrote."""
    constant: float | None = None
    """The rate, if it is the same from time 0 on."""
    final: float | None = None
    """The rate that it settles at, if it does."""
    long_run = math.nan
    breaks: Floats = np.empty(0)
    """The times of its known jumps."""
    longest_panel = math.inf
    """Over this long it is as smooth as a polynomial, between its breaks."""
    opaque = False
    """Whether its shape can only be found by trying it."""

    def as_argument(self) -> Any:
        return self.argument

    @abstractmethod
    def at(self, offsets: Floats, origin: float = 0.0) -> Floats:
        """The rate at origin + offsets, which are flat. Giving the two apart keeps the digits of small offsets."""


class StepRate(RateLaw):
    def __init__(self, times: Floats, rates: Floats) -> None:
        self.breaks, self._levels = times, np.append(0.0, rates)
        self.final = self.long_run = float(rates[-1])
        if (self._levels[np.searchsorted(times, 0.0, "right") :] == self.final).all():
            self.constant = self.final

    def at(self, offsets: Floats, origin: float = 0.0) -> Floats:
        return self._levels[np.searchsorted(self.breaks - origin, offsets, "right")]


class ConstantRate(RateLaw):
    def __init__(self, rate: float) -> None:
        self.constant = self.final = self.long_run = rate

    def at(self, offsets: Floats, origin: float = 0.0) -> Floats:
        return np.full(len(offsets), self.long_run)


class WaveRate(RateLaw):
    """The real part of a polynomial in exp(2 pi i t / period), lowest power first."""

    def __init__(self, coefficients: Any, period: float) -> None:
        self._coefficients, self._period = coefficients, period
        self.long_run = float(coefficients[0].real)
        self.longest_panel = period / (2 * (len(coefficients) - 1))

    @property
    def coefficients(self) -> Any:
        return self._coefficients

    @property
    def period(self) -> float:
        return self._period

    def at(self, offsets: Floats, origin: float = 0.0) -> Floats:
        turns = (math.fmod(origin, self._period) + np.fmod(offsets, self._period)) / self._period
        return np.maximum(self._derivative(2 * np.pi * turns, 0), 0.0)

    def _derivative(self, angles: Floats, order: int) -> Floats:
        factors = (1j * np.arange(len(self._coefficients))) ** order
        return np.polynomial.polynomial.polyval(np.exp(1j * angles), self._coefficients * factors).real

    def lowest(self) -> tuple[float, float]:
        """The time and value of the minimum: Newton's method from every dip on a fine grid."""
        angles, spacing = np.linspace(0, 2 * np.pi, 32 * len(self._coefficients), endpoint=False, retstep=True)
        values = self._derivative(angles, 0)
        dips = angles[(values <= np.roll(values, 1)) & (values <= np.roll(values, -1))]
        for _ in range(12):
            slope, bend = self._derivative(dips, 1), self._derivative(dips, 2)
            dips = dips - np.clip(slope / np.where(bend > 0, bend, np.inf), -spacing, spacing)
        angles, values = np.append(angles, dips), np.append(values, self._derivative(dips, 0))
        return float(angles[values.argmin()] / (2 * np.pi) % 1 * self._period), float(values.min())


class FunctionRate(RateLaw):
    opaque = True

    def __init__(self, name: str, function: Callable[[float], Any]) -> None:
        self._name, self._function = name, function

    def at(self, offsets: Floats, origin: float = 0.0) -> Floats:
        times = np.maximum(origin + offsets, 0.0).tolist()
        rates = np.array([self._one(time) for time in times])
        floor = -_ROUNDING * np.fmax.reduce(rates, initial=0.0)
        for wrong in np.flatnonzero(~((rates >= floor) & (rates <= HIGHEST_RATE)))[:1]:
            raise ParameterError(
                f"{self._name} must stay finite and never go negative, but is {rates[wrong]:.6g} at time "
                f"{times[wrong]:.6g}. To cut it off at 0, return max(0, ...)."
            )
        return np.maximum(rates, 0.0)

    def _one(self, time: float) -> float:
        rate = self._function(time)
        if isinstance(rate, float | int | np.bool_):
            return float(rate)
        return check.number(f"{self._name}({time:.6g})", rate)


class Periodic(Law):
    """The rate mean + the sum over k >= 1 of cos[k-1] cos(2 pi k t / period) + sin[k-1] sin(2 pi k t / period).

    It may touch 0, but not go below.

    >>> day = fq.Periodic(100, cos=[-60], period=24)
    >>> round(fq.InfiniteServerQueue(rate=day, batch=1, service=2).fluid_limit(13), 1)
    318.6
    """

    mean: float
    cos: list[float]
    sin: list[float]
    period: float
    _varies = True

    def __init__(self, mean: float, cos: ArrayLike = (), sin: ArrayLike = (), period: float = 2 * math.pi) -> None:
        self._define(
            mean=check.number("mean", mean, 0, HIGHEST_RATE),
            cos=_amplitudes("cos", cos),
            sin=_amplitudes("sin", sin),
            period=check.positive("period", period),
        )
        if isinstance(wave := self._rate(), WaveRate):
            time, least = wave.lowest()
            if not least >= -_ROUNDING * self.mean:
                raise ParameterError(
                    f"This rate goes negative: it is {least:.6g} at time {time:.6g}. "
                    f"Raise mean to at least {self.mean - least:.15g}, or make cos and sin smaller."
                )

    def _rate(self) -> RateLaw:
        cos, sin = self.cos, self.sin
        waves = np.zeros(max(len(cos), len(sin)), complex)
        waves.real[: len(cos)], waves.imag[: len(sin)] = cos, np.negative(sin)
        if not waves.any():
            return ConstantRate(self.mean)
        return WaveRate(np.append(self.mean, waves[: np.flatnonzero(waves)[-1] + 1]), self.period)


class Piecewise(Law):
    """The rate, or the number of servers, `rates[i]` from `times[i]` on. It is 0 before `times[0]`.

    >>> burst = fq.Piecewise([0, 5], [4, 0])
    >>> print(fq.InfiniteServerQueue(rate=burst, batch=1, service=1).number_in_system(t=7).pmf(0))
    1.0
    """

    times: list[float]
    rates: list[float]
    _varies = True

    def __init__(self, times: ArrayLike, rates: ArrayLike) -> None:
        starts, levels = check.vector("times", times), check.vector("rates", rates, 0)
        if np.abs(starts).max() > 2.0**53 and starts.tolist() != np.asarray(times).tolist():
            raise ParameterError("times has whole numbers with more digits than a float holds. Count from the first.")
        check.number("Each of rates", levels.max(), 0, HIGHEST_RATE)
        if len(starts) != len(levels):
            raise ParameterError(
                f"times has {len(starts)} entries and rates has {len(levels)}; give the time at which each rate starts."
            )
        for i in np.flatnonzero(np.diff(starts) <= 0)[:1]:
            raise ParameterError(
                f"times must be in rising order, but times[{i + 1}] = {starts[i + 1]:g} follows {starts[i]:g}. "
                "Sort them with their rates, and give each time once."
            )
        self._define(times=starts.tolist(), rates=levels.tolist())

    @classmethod
    def from_counts(cls, counts: "pd.Series", every: float | None = None, *, unit: str = "minutes") -> "Piecewise":
        """The rate of a forecast: a pandas column of the tasks in each interval, indexed by its start.

        Times of day and dates count from the first midnight, in "seconds", "minutes" or "hours". An interval lasts
        `every`, or else until the next starts, and the rate is 0 outside them all.

        >>> import pandas as pd
        >>> fq.Piecewise.from_counts(pd.Series({"08:00": 60, "08:30": 90}))
        Piecewise(times=[480.0, 510.0, 540.0], rates=[2.0, 3.0, 0.0])
        """
        from fastq.laws.forecasts import steps_of

        return cls(*steps_of(counts, every, unit))

    def _rate(self) -> RateLaw:
        return StepRate(np.array(self._arguments["times"]), np.array(self._arguments["rates"]))


def as_rate(name: str, value: Any) -> RateLaw:
    """Check anything that may stand for a rate over time."""
    if isinstance(value, RateLaw):
        return value
    law: RateLaw
    if isinstance(value, numbers.Real):
        value = check.number(name, value, 0)
        law = ConstantRate(check.number(name, value, 0, HIGHEST_RATE))
    elif isinstance(value, Periodic | Piecewise):
        law = value._rate()
    elif callable(value) and not isinstance(value, type):
        law = FunctionRate(name, value)
    else:
        not_a_stream(name, value)
        raise ParameterError(
            f"{name} must be a number, Periodic(mean, cos, sin, period), Piecewise(times, rates) or a function of "
            f"time. It is {check.shown(value)}."
        )
    law.argument = value
    return law


def _amplitudes(name: str, values: ArrayLike) -> list[float]:
    if check.reals(name, values).shape == (0,):
        return []
    amplitudes = check.vector(name, values)
    if len(amplitudes) > MOST_HARMONICS:
        raise TooLargeError(f"{name} has more than the limit of {MOST_HARMONICS:,} terms. Use Piecewise(times, rates).")
    check.number(f"Each of {name}", np.abs(amplitudes).max(), high=HIGHEST_RATE)
    return amplitudes.tolist()
