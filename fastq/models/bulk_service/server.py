"""The rule's numbers, and each service law as the ticks that fall within it."""

import math

import numpy as np

from fastq._value import lazy, remembered
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import DurationLaw
from fastq.laws.correlated import PhasedStream
from fastq.laws.durations import AtomDuration, ContinuousDuration
from fastq.laws.transforms import DurationTransform, accurate_sf, transform_of
from fastq.models.bulk_service.ticks import NEGLIGIBLE, Ticks
from fastq.numerics.arrays import tails
from fastq.numerics.budget import require_terms, require_work
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.numerics.mixed_poisson import mix_poissons

MOST_TICKS = 50_000
"""The most events of the stream, at its fastest, in a mean service."""

_LONGEST_TAIL = 2**15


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
        lengths = [self._length(law) for law in laws]
        require_terms(len(laws) * max(lengths), "The law of the arrivals in each service")
        width = min(self.ticks.reach(max(lengths)), self.most or math.inf)
        require_terms((width + self.capacity + stream.largest) * self.phases**2, "This queue")
        if not self.ticks.is_poisson:
            require_work(max(lengths) * width * self.ticks.terms * (self.phases + 10), "This queue")
        self.during, self.so_far, self.error = self._weights(max(lengths))
        """[law, i]: the chance of i ticks in a service, and the mean time in it at which i have passed."""

    @lazy
    def transforms(self) -> list[list[tuple[float, DurationTransform]]]:
        """The parts of each law, with their weights."""
        return [[(weight, transform_of(part)) for weight, part in law.parts] for law in self.laws]

    @remembered
    def longest(self, law: DurationLaw) -> float:
        """The time at which a service law is cut."""
        ends = [
            float(part.isf(np.array([NEGLIGIBLE]))[0]) if isinstance(part, ContinuousDuration) else part.high
            for _, part in law.parts
        ]
        last = min(max(end if end >= 0 else math.inf for end in ends), law.high)
        return min(last, max(_LONGEST_TAIL / self.ticks.rate, 2 * law.mean))

    @lazy
    def faintest(self) -> float:
        """A tail of the queue a million times the share of the time that the services past the cut would keep it up."""
        ends = np.array([self.longest(law) for law in self.laws])
        past = max(float(accurate_sf(law, ends[g : g + 1])[0]) * ends[g] for g, law in enumerate(self.laws))
        return min(1e6 * past / self.scale, 1e-9) if ends.max() * self.ticks.rate >= _LONGEST_TAIL - 1 else 0.0

    def _length(self, law: DurationLaw) -> int:
        """The ticks in that time, but for a Poisson tail of 1e-30."""
        last = self.ticks.rate * self.longest(law)
        return int(last + 12 * math.sqrt(last)) + 45

    def _weights(self, length: int) -> tuple[Floats, Floats, float]:
        rate, during = self.ticks.rate, np.zeros((len(self.laws), length))
        for g, law in enumerate(self.laws):
            for k, (weight, part) in enumerate(law.parts):
                if isinstance(part, AtomDuration):
                    mix_poissons(0, len(part.values), rate * part.values, weight * part.probabilities, during[g])
                else:
                    above = self.transforms[g][k][1].arrival_tails(rate, length - 1)
                    above = np.minimum.accumulate(np.concatenate([[1.0], above, [0.0]]))
                    during[g, : len(above) - 1] -= weight * np.diff(above)
        above = tails(during)
        # A long tail is cut. What that takes from the second moment is what it takes from the mean queue.
        pairs = np.array([(law.var + law.mean**2) * rate**2 / 2 for law in self.laws])
        error = float((np.abs(above @ np.arange(length) - pairs) / np.maximum(pairs, 1e-100)).max())
        if self.buffer is None:
            weighty = tails(above * np.arange(1, length + 1)) > 1e-21 * np.minimum(pairs, pairs**0.5)[:, None]
            length = min(int(weighty.sum(axis=1).max()) + 3, length)
        return during[:, :length].copy(), above[:, :length] / rate, error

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
