"""A time whose transform holds the root of `stretch`, and the busy period, which is the plainest of them."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastq._value import lazy, remembered
from fastq.errors import AccuracyError
from fastq.laws.durations import GammaDuration, MovedDuration, UniformDuration
from fastq.laws.transforms import AtomTransform, Discontinuities, DurationTransform
from fastq.models.semi_markov.inverted_delay import InvertedDelay
from fastq.models.semi_markov.jumps import Jumps
from fastq.models.semi_markov.stretch import Service, Source, Stretch
from fastq.numerics.exponential_sums import exponential_terms
from fastq.numerics.octave_inversion import Line, OctaveInverse, Sampler
from fastq.numerics.series import Series
from fastq_kernels.arrays import Complexes, Floats

_FADED = 25.0
"""A ripple that has fallen by exp(-25) is below the tolerance."""


def tolerance_at(spare: float) -> float:
    """The inversion's aliasing, and what it makes of rounding in a denominator as small as `spare`."""
    return 2e-11 + 1e-13 / spare


def is_cheap(part: DurationTransform) -> bool:
    """Whether its transform has a short formula."""
    law: Any = part.law.law if isinstance(part.law, MovedDuration) else part.law
    return (
        len(law.values) <= 50 if isinstance(part, AtomTransform) else isinstance(law, GammaDuration | UniformDuration)
    )


class StretchedTime(InvertedDelay):
    """Its tail is often t^-1.5 exp(-u t), which no tilt suits, so its accuracy is absolute.

    Moment n rests on moment n + `extra` of the `services`, and of the batches of the `sources`.
    """

    def __init__(self, sources: Sequence[Source], services: Sequence[Service], spare: float, extra: int) -> None:
        self._sources, self._services, self._spare, self._extra = sources, services, spare, extra
        self._scale = max(service.law.mean for service in services) or 1.0
        self._tolerance = tolerance_at(spare)
        self._cuts = tuple(cut for source in sources if source.load for cut in source.cuts(extra))

    @abstractmethod
    def _formula(self, s: Any) -> Any:
        """E[exp(-s T)], at points or as a series."""

    @abstractmethod
    def _find_jumps(self) -> Jumps:
        """In units of `_scale`."""

    def _moment(self, n: int) -> float:
        return self._known_moment(n)

    @remembered
    def _known_moment(self, n: int) -> float:
        if any(service.law.moment(n + self._extra) == math.inf for service in self._services):
            return math.inf
        return self._formula(Series.variable(n)).moment(n) + 0.0

    def _rough_mean(self) -> float:
        return self._scale / self._spare if self._diverges(1) or self.mean() == math.inf else self.mean()

    def _lst(self, s: Complexes) -> Complexes:
        if ((s.real < 0) & (s.imag != 0)).any():
            raise AccuracyError("Left of 0, this transform is known on the real axis only.")
        return np.where(s == 0, 1.0, self._formula(s))

    def _mgf(self, t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self._formula(-t + 0j).real
        return np.where(np.isnan(values), math.inf, values)

    def _atoms(self, limit: float) -> Floats:
        places, atoms, _ = self._discontinuities
        return places[(atoms > 0) & (places <= limit)]

    @lazy
    def _parts(self) -> list[DurationTransform]:
        return [part for service in self._services for _, part in service.parts]

    @lazy
    def _span(self) -> tuple[float, float]:
        landmarks = np.concatenate([[self._scale], *(part.landmarks for part in self._parts)])
        tasks = max(np.count_nonzero(source.ahead("random") > 1e-9) for source in self._sources)
        return max(landmarks.min(), 1e-9 * self._scale), landmarks.max() * tasks

    @lazy
    def _jumps(self) -> Jumps:
        return self._find_jumps()

    @lazy
    def _discontinuities(self) -> Discontinuities:
        places, weights, _ = self._jumps
        return Discontinuities(places, weights[:, 0].copy(), weights[:, 1] / self._scale)

    @lazy
    def _above_zero(self) -> float:
        places, weights, _ = self._jumps
        return max(1 - float(weights[places == 0, 0].sum()), 0.0)

    @lazy
    def _least_error(self) -> float:
        return 3 * self._tolerance + self._jumps.lost + sum(part.error for part in self._parts) / self._spare

    def _inverse(self, sample: Sampler, density: bool) -> OctaveInverse:
        most = 8192 if all(map(is_cheap, self._parts)) else 4096 if self._sharp else 1024
        return OctaveInverse(sample, 2.0**-50, most, frequency=self._ripple if self._sharp else None)

    @lazy
    def _sharp(self) -> list[Any]:
        laws = (part.law for part in self._parts if not isinstance(part, AtomTransform))
        return [law for law in laws if law.var < (law.mean / 4) ** 2]

    def _ripple(self, top: float) -> float:
        """Nearly constant services leave a bump at each multiple of their mean, until their spread has blurred it."""
        reaches = ((math.sqrt(4 * _FADED * law.mean / (law.var * top)), law.mean) for law in self._sharp)
        return max(min(reach, 8 * math.pi / mean) * (reach * mean > 2 * math.pi) for reach, mean in reaches)

    def _transform(self, top: float, line: Line, density: bool) -> Complexes:
        values = self._formula(line.points)
        if not density:
            return (1 - values) / line.points
        places, atoms, _ = self._discontinuities_near(top, False)
        return values - (1 - self._above_zero) - exponential_terms(places[atoms > 0], atoms[atoms > 0], line, 0)


class BusyPeriod(StretchedTime):
    """The work of the batch that opens it, stretched by all the sources: E[exp(-s T)] = E[G(B(e))].

    An `opening` service takes the place of one factor B.
    """

    def __init__(self, sources: Sequence[Source], spare: float, opening: Service | None = None) -> None:
        super().__init__(sources, [source.service for source in sources] + [opening] * bool(opening), spare, 0)  # type: ignore[list-item]
        self._stretch, self._opening = Stretch(sources, spare), opening
        total = math.fsum(source.rate for source in sources)
        self._openers = [(source.rate / total, source) for source in sources]

    def _formula(self, s: Any) -> Any:
        e, total = self._stretch.root(s)[0], 0.0 * s
        for share, source in self._openers:
            one = source.service.transform(e)
            first = self._opening.transform(e) if self._opening else one
            total = total + share * first * source.pgf_ahead("last", one)
        return total

    def _find_jumps(self) -> Jumps:
        unit, works = self._scale, []
        for share, source in self._openers:
            others = source.service.jumps(unit).repeated(source.ahead("last"))
            works.append((share, (self._opening or source.service).jumps(unit).plus(others)))
        return self._stretch.jumps(Jumps.mixed(works), unit)
