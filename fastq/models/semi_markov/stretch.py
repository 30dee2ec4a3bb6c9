"""Work that is interrupted by Poisson batches: the root e of Kendall's equation.

    e = s + psi(e),    psi(e) = sum over the sources of rate (1 - G(B(e)))

Work x, with all that the sources add meanwhile, is cleared in a time whose transform is exp(-x e). G is a batch's pgf
and B a service's transform. Everything is written with K(e) = (1 - B(e)) / e and L(e) = psi(e) / e, which are a mean
service and a load at e = 0. So no formula has a 0 / 0, and each runs on a power series as it does on points.

Left of 0 only real points are taken, and a transform that diverges there is NaN.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import DurationLaw, Stream
from fastq.laws.cuts import Cut
from fastq.laws.positions import place_weights
from fastq.laws.streams import CUT, CutStream
from fastq.laws.transforms import DurationTransform, transform_of
from fastq.models.semi_markov.jumps import Jumps
from fastq.numerics.series import Series, polynomial
from fastq_kernels.arrays import Complexes, Floats

LARGEST_BATCH = 2**14
_MOST_ROUNDS = 200
_SETTLED = 2e-15
"""The equation's miss over |e|: a few roundings of its terms."""
_RESOLVED = 1e-9
"""A step below this share of |e| is too noisy to give a slope."""


class Service:
    def __init__(self, law: DurationLaw) -> None:
        self.law = law

    @lazy
    def parts(self) -> list[tuple[float, DurationTransform]]:
        return [(weight, transform_of(part)) for weight, part in self.law.parts]

    def area(self, e: Any) -> Any:
        """K(e). Whoever asks for a series has checked the moments that count, so any other may be left out."""
        if isinstance(e, Series):
            moments = Series.of_moments(lambda n: np.nan_to_num(self.law.moment(n), posinf=0.0), len(e.terms))
            return (1.0 - moments).over_variable().at(e)
        if (plain := (e.real >= 0) & (np.abs(e) * self.law.mean > 1e-100)).all():
            return sum(weight * part.area(e) for weight, part in self.parts)
        values = np.where(np.isnan(e), math.nan, self.law.mean + 0j)
        if plain.any():
            values[plain] = self.area(e[plain])
        for i in np.flatnonzero(e.real < 0):
            values[i] = math.nan
            if all(part.has_mgf(-e[i].real) for _, part in self.parts):
                values[i] = sum(weight * part.complement(e[i : i + 1])[0] for weight, part in self.parts) / e[i]
        return values

    def transform(self, e: Any) -> Any:
        return 1.0 - e * self.area(e)

    def jumps(self, unit: float) -> Jumps:
        return Jumps.mixed((weight, Jumps.of(part, unit)) for weight, part in self.parts)


class Source:
    """Poisson batches, whose tasks have independent services."""

    def __init__(self, stream: Stream, law: DurationLaw) -> None:
        self.stream, self.service = stream, Service(law)
        self.load = stream.task_rate * law.mean

    @lazy
    def rate(self) -> float:
        """Of the batches that are not empty."""
        stream = self.stream
        return stream.rate * stream.law.chance_above_zero if isinstance(stream, CutStream) else stream.total

    @property
    def variance(self) -> float:
        """Of the work that comes in unit time."""
        law = self.service.law
        return law.mean and self.stream.task_rate * law.var + self.stream.square_rate * law.mean**2

    def cuts(self, extra: int) -> tuple[Cut, ...]:
        return (Cut(self.stream.law, extra, CUT),) if isinstance(self.stream, CutStream) else ()

    @lazy
    def rates(self) -> Floats:
        """By batch size."""
        stream = self.stream
        if (isinstance(stream, CutStream) and stream.law.has_power_tail) or stream.largest > LARGEST_BATCH:
            raise TooLargeError(
                f"Here an exact measure needs batches of at most {LARGEST_BATCH:,}, tails included. Use simulate()."
            )
        return stream.table()

    def ahead(self, position: str) -> Floats:
        """[k] is the chance that a tagged task has k of its own batch ahead."""
        return place_weights(position, self.rates, self.stream)

    def pgf_ahead(self, position: str, z: Any) -> Any:
        chances = self._random if position == "random" else self.ahead(position)
        values = polynomial(chances, z)
        if isinstance(self.stream, CutStream) and not isinstance(z, Series) and len(chances) > 1:
            with np.errstate(over="ignore"):
                if (chances[-1] * np.abs(z) ** len(chances) > 1e-11 * np.maximum(np.abs(values), 1.0)).any():
                    raise AccuracyError("This transform rests on batches that are too rare to tabulate. Go nearer 0.")
        return values

    @lazy
    def _random(self) -> Floats:
        return self.ahead("random")

    def load_at(self, e: Any) -> Any:
        """L(e)."""
        area = self.service.area(e)
        if len(self._random) == 1:
            return self.stream.task_rate * area
        return self.stream.task_rate * area * self.pgf_ahead("random", 1.0 - e * area)

    def batch_jumps(self, unit: float) -> Jumps:
        """Of the work of a batch."""
        return self.service.jumps(unit).repeated(self.rates / self.rate)


class Stretch:
    """`spare` is 1 less the sources' load."""

    def __init__(self, sources: Sequence[Source], spare: float) -> None:
        self.sources, self.spare = [source for source in sources if source.load], spare
        self.rate = math.fsum(source.rate for source in self.sources)

    def load_at(self, e: Any) -> Any:
        return sum((source.load_at(e) for source in self.sources), 0.0 * e)

    def root(self, s: Any) -> tuple[Any, Any]:
        """e, and s / e."""
        if not self.sources:
            return s, 0.0 * s + 1.0
        if isinstance(s, Series):
            e: Any = s * (1 / self.spare)
            for _ in range(len(s.terms) - 2):  # each round gains an order
                e = s / (1.0 - self.load_at(e))
            return e, 1.0 - self.load_at(e)
        e, left, away = np.zeros(len(s), complex), s.real < 0, np.abs(s) > 1e-100 * self.rate
        e[away & ~left] = self._in_disk(s[away & ~left])
        e[away & left] = [self._on_left(point) for point in s[away & left].real.tolist()]
        return e, np.divide(s, e, np.full(len(s), self.spare + 0j), where=away)

    def _in_disk(self, s: Complexes) -> Complexes:
        """By secants. The root is the only one within `rate` of s + `rate`, where the plain iteration stays."""
        rate, spare = self.rate, self.spare
        variance = min(sum(source.variance for source in self.sources), 1e3 / rate)

        def is_inside(e: Complexes, s: Complexes) -> Any:
            return (np.abs(e - s - rate) <= rate * (1 + 1e-12)) & (e.real >= s.real)

        e = 2 * s / (spare + np.sqrt(spare * spare + 2 * variance * s))  # the root in heavy traffic
        near = (np.abs(s) <= rate) & is_inside(e, s)
        e, slope = np.where(near, e, s + rate), np.where(near, (spare + variance * e) / (1 + variance * e), 1.0)
        roots, places, miss = np.empty(len(s), complex), np.arange(len(s)), e * (1 - self.load_at(e)) - s
        for _ in range(_MOST_ROUNDS):
            following = e - miss / slope
            following = np.where(is_inside(following, s), following, e - miss)
            roots[places] = following
            if not (going := np.abs(miss) > _SETTLED * np.abs(e)).any():
                return roots
            places, s, before, e, earlier, slope = (each[going] for each in (places, s, e, following, miss, slope))
            miss = e * (1 - self.load_at(e)) - s
            np.divide(
                miss - earlier,
                e - before,
                slope,
                where=(np.abs(e - before) > _RESOLVED * np.abs(e)) & (miss != earlier),
            )
        raise AccuracyError("The busy period's equation has not settled. Use simulate().")

    def _on_left(self, s: float) -> float:
        """e - psi(e) is convex, so secants from 0 fall to its largest root, or turn round if there is none."""
        e, miss, slope = 0.0, -s, self.spare
        for _ in range(_MOST_ROUNDS):
            before, earlier, e = e, miss, e - miss / slope
            miss = e * (1 - self.load_at(np.array([e + 0j]))[0].real) - s
            if miss <= -_SETTLED * e:
                return e
            if not (slope := (miss - earlier) / (e - before)) > 0:
                break
        return math.nan

    def jumps(self, work: Jumps, unit: float) -> Jumps:
        """Of the time in which `work` is cleared."""
        if not self.sources:
            return work
        batch = Jumps.mixed((source.rate / self.rate, source.batch_jumps(unit)) for source in self.sources)
        return work.stretched(self.rate, batch)


def before_pole(denominator: Any, s: Any) -> Any:
    """NaN where a transform diverges, since its denominator has passed 0 on the way left."""
    if isinstance(s, Series):
        return denominator
    return np.where((s.real < 0) & ~(denominator.real > 0), math.nan, denominator)
