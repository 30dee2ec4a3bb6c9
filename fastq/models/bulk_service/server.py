"""The rule's numbers, and each service law as the ticks that fall within it."""

import math

import numpy as np

from fastq._value import lazy, remembered
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import DurationLaw
from fastq.laws.correlated import PhasedStream
from fastq.laws.durations import AtomDuration, ContinuousDuration, GammaDuration
from fastq.laws.transforms import DurationTransform, accurate_sf, poisson_edges, transform_of
from fastq.models.bulk_service.ticks import NEGLIGIBLE, Ticks
from fastq.numerics.arrays import tails
from fastq.numerics.budget import MOST_SECONDS, in_slices, require_terms
from fastq.numerics.quadrature import gauss_panels
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.numerics.mixed_poisson import mix_poissons
from fastq_kernels.solvers.ticks import mix_panels

MOST_TICKS = 50_000
"""The most events of the stream, at its fastest, in a mean service."""

_LONGEST_TAIL = 2**15
_QUICK_SECONDS, _EARLY_CUT = 0.5, 1e-14
"""Work grows as the square of the longest service. Past so much, services are cut earlier, and `error` shows it."""


class Station:
    """One server. `laws[law_of[n]]` serves a batch of n, and law 0 a full one. No timeout is `math.inf`."""

    def __init__(
        self, stream: PhasedStream, laws: list[DurationLaw], law_of: Ints, threshold: int, timeout: float
    ) -> None:
        self.stream, self.laws, self.law_of, self.timeout = stream, laws, law_of, timeout
        self.capacity, self.threshold, self.phases = len(law_of) - 1, threshold, stream.phases
        self.means = np.array([law.mean for law in laws])
        self.scale = float(self.means[0] or self.means.max() or 1 / stream.task_rate)
        """A typical time."""
        self.is_constant = all(law.low == law.high for law in laws)
        self.spare = self.capacity - stream.task_rate * laws[0].mean


class Server(Station):
    """A station with its buffer, and the ticks in its services."""

    def __init__(
        self,
        stream: PhasedStream,
        laws: list[DurationLaw],
        law_of: Ints,
        threshold: int,
        timeout: float,
        buffer: int | None,
    ) -> None:
        self.buffer, self.ticks = buffer, Ticks(stream, every_term=buffer is not None)
        acts = timeout < math.inf and timeout < self.ticks.time_to_fill(threshold)
        super().__init__(stream, laws, law_of, threshold, timeout if acts else math.inf)
        self.most = None if buffer is None else buffer + 1
        """How many values the number waiting can take."""
        if (count := self.ticks.rate * self.means.max()) > MOST_TICKS:
            raise TooLargeError(
                f"In its fastest phase, arrivals has {count:.3g} events in a service, past the limit of "
                f"{MOST_TICKS:,}. Merge phases that switch so fast, count tasks in larger units, or use simulate()."
            )
        for law in laws:
            if not math.isfinite(law.var):
                raise AccuracyError(f"service = {law!r} has infinite variance, which only simulate() can take.")
        self._cut = NEGLIGIBLE
        """The tail at which the services are cut."""
        if self._seconds() > _QUICK_SECONDS:
            self._cut = _EARLY_CUT
        length = self._length()
        require_terms(len(laws) * length, "The law of the arrivals in each service")
        require_terms((self._width(length) + self.capacity + stream.largest) * self.phases**2, "This queue")
        self._steady_seconds = self._seconds()
        self.require_seconds(0.0, "This queue, with so many arrivals in its longest services,")
        self.during, self.so_far, self.error = self._weights(length)
        """[law, i]: the chance of i ticks in a service, and the mean time in it at which i have passed."""

    def require_seconds(self, seconds: float, what: str) -> None:
        """For a step that comes on top of the steady state."""
        if (total := self._steady_seconds + seconds) > MOST_SECONDS:
            raise TooLargeError(
                f"{what} needs about {total:.2g} s of work, past the limit of {MOST_SECONDS:g} s. Use simulate()."
            )

    @lazy
    def transforms(self) -> list[list[tuple[float, DurationTransform]]]:
        """The parts of each law, with their weights."""
        return [[(weight, transform_of(part)) for weight, part in law.parts] for law in self.laws]

    def longest(self, law: DurationLaw) -> float:
        """The time at which a service law is cut."""
        return min(self._end(law, self._cut), max(_LONGEST_TAIL / self.ticks.rate, 2 * law.mean))

    @remembered
    def _end(self, law: DurationLaw, tail: float) -> float:
        ends = [
            float(part.isf(np.array([tail]))[0]) if isinstance(part, ContinuousDuration) else part.high
            for _, part in law.parts
        ]
        return min(max(end if end >= 0 else math.inf for end in ends), law.high)

    @lazy
    def faintest(self) -> float:
        """A tail of the queue a million times the share of the time that the services past the cut would keep it up."""
        ends = np.array([self.longest(law) for law in self.laws])
        if self._cut == NEGLIGIBLE and ends.max() * self.ticks.rate < _LONGEST_TAIL - 1:
            return 0.0
        past = max(float(accurate_sf(law, ends[g : g + 1])[0]) * ends[g] for g, law in enumerate(self.laws))
        return min(1e6 * past / self.scale, 1e-9)

    def _length(self) -> int:
        """The ticks in the longest service, but for a Poisson tail of 1e-30."""
        last = self.ticks.rate * max(map(self.longest, self.laws))
        return int(last + 12 * math.sqrt(last)) + 45

    def _width(self, length: int) -> float:
        return min(self.ticks.reach(length), self.most or math.inf)

    def _seconds(self) -> float:
        """For the steady state: a pass of Horner's rule for each phase, and for each step of GMRES if laws differ."""
        length, passes = self._length(), self.phases + (2 if len(self.laws) == 1 else 12)
        terms = 1 if self.ticks.is_poisson else passes * (self.ticks.terms + 4 * self.phases)
        return length * self._width(length) * terms * (1e-10 if self.buffer is None else 2e-10)

    def _weights(self, length: int) -> tuple[Floats, Floats, float]:
        rate, during = self.ticks.rate, self._outlasting(0.0, length)[1]
        above = tails(during)
        # A long tail is cut. What that takes from the second moment is what it takes from the mean queue.
        pairs = np.array([(law.var + law.mean**2) * rate**2 / 2 for law in self.laws])
        error = float((np.abs(above @ np.arange(length) - pairs) / np.maximum(pairs, 1e-100)).max())
        if self.buffer is None:
            weighty = tails(above * np.arange(1, length + 1)) > 1e-21 * np.minimum(pairs, pairs**0.5)[:, None]
            length = min(int(weighty.sum(axis=1).max()) + 3, length)
        return during[:, :length].copy(), above[:, :length] / rate, error

    @remembered
    def outlasting(self, time: float, length: int) -> tuple[Floats, Floats]:
        return self._outlasting(time, length)

    def _outlasting(self, time: float, length: int) -> tuple[Floats, Floats]:
        """P(S >= time) for each law, and [law, i]: the chance of i ticks after it. The last i holds all higher."""
        rate, masses, chances = self.ticks.rate, np.zeros(len(self.laws)), np.zeros((len(self.laws), length))
        for g, parts in enumerate(self.transforms):
            for weight, part in parts:
                if isinstance(law := part.law, AtomDuration):
                    kept = law.values >= time * (1 - 1e-12)
                    means, weights = rate * (law.values[kept] - time).clip(0), weight * law.probabilities[kept]
                    mix_poissons(0, len(means), means, weights, chances[g])
                    masses[g] += weights.sum()
                elif mass := float(accurate_sf(law, np.array([time]))[0]) if time else 1.0:
                    if isinstance(law, GammaDuration) and (law.shape == 1 or not time):
                        above = mass * part.arrival_tails(rate, length - 1)
                    else:
                        above = self._ticks_past(part, time, length - 1)
                    above = np.minimum.accumulate(np.concatenate([[mass], above, [0.0]]))
                    chances[g, : len(above) - 1] -= weight * np.diff(above)
                    masses[g] += weight * mass
        return masses, chances

    def _ticks_past(self, part: DurationTransform, time: float, length: int) -> Floats:
        """The chance of more than i ticks in what is left of it after `time`, as an integral of its sf."""
        rate, own, above = self.ticks.rate, part.edges() - time, np.zeros(length)
        shared = poisson_edges(length) / rate
        edges = np.union1d(own, shared)
        edges = edges[(edges >= 0) & (edges <= min(own[-1], shared[-1]))]
        x, weights = gauss_panels(edges[:-1], edges[1:])
        weights *= rate * accurate_sf(part.law, x + time)
        in_slices(mix_panels, len(x), 2000 * math.sqrt(length), np.maximum(rate * x, 1e-300), weights, above)
        return above

    @remembered
    def edges(self, part: DurationTransform) -> Floats:
        """Between which a part's sf is smooth, until it is negligible."""
        edges = part.edges()
        return edges[: int((accurate_sf(part.law, edges) > NEGLIGIBLE).sum()) + 1]

    @lazy
    def arrived(self) -> Floats:
        """A[a, count, b]: the arrivals in a full service."""
        return self.ticks.matrices(self.during[0], self.most, self.buffer is not None)

    @lazy
    def reach(self) -> int:
        """More tasks than ever come in a service."""
        longest = self.during[(self.during @ np.arange(self.during.shape[1], dtype=float) ** 8).argmax()]
        table = self.ticks.mix(None, np.outer(longest, np.ones(self.phases)), self.most, self.buffer is not None)
        return max(int((tails(table.sum(axis=1)) > 1e-20).sum()) + 1, 1)

    def by_law(self, partial: Floats) -> Floats:
        """Rates of starts by batch size, added up by service law."""
        sums = np.zeros((len(self.laws), self.phases))
        np.add.at(sums, self.law_of[: self.capacity], partial)
        return sums

    def mix(self, x: Floats | None, weights: Floats) -> Floats:
        """`Ticks.mix` during a service, when the buffer turns tasks away."""
        return self.ticks.mix(x, weights, self.most, self.buffer is not None)

    @lazy
    def lattice(self) -> tuple[int, Ints]:
        """The largest divisor d of the capacity, and offsets, for which count - offsets[phase] stays the same mod d."""
        source, tasks, target, _ = self.stream.events
        offsets, known = np.zeros(self.phases, np.int64), np.arange(self.phases) == 0
        while (new := known[source] & ~known[target]).any():
            offsets[target[new]], known[target[new]] = offsets[source[new]] + tasks[new], True
        period = math.gcd(self.capacity, int(np.gcd.reduce(offsets[source] + tasks - offsets[target])))
        return period, offsets % period
