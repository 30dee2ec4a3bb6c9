"""The model's parameters, in the forms that solvers and simulators use."""

from fractions import Fraction

import numpy as np

from fastq._value import lazy
from fastq.errors import ParameterError, require_stable
from fastq.laws import DurationLaw, Stream
from fastq.laws.durations import GammaDuration, MixedDuration, is_exponential
from fastq.laws.streams import Arrivals, CutStream
from fastq.numerics.arrays import totals_at
from fastq.numerics.budget import require_terms
from fastq_kernels.arrays import Floats

NO_LIMIT = 2**62


class System:
    """`room` is the most tasks present, or `NO_LIMIT`. Where nobody can wait, there is no `patience`.

    `stream` is of any kind, and `arrivals` is the Poisson stream with the same rates of batches.
    """

    def __init__(
        self,
        stream: Arrivals,
        service: DurationLaw,
        servers: int,
        buffer: int | None,
        patience: DurationLaw | None,
        whole: bool,
    ) -> None:
        self.stream, self.poisson = stream, isinstance(stream, Stream)
        self.arrivals = arrivals = stream.as_poisson()
        self.service, self.servers, self.buffer = _plain(service), servers, buffer
        self.patience = None if patience is None or buffer == 0 else _plain(patience)
        self.room, self.whole = NO_LIMIT if buffer is None else servers + buffer, whole
        self.lossless = buffer is None and patience is None
        self.offered = stream.task_rate * service.mean
        """The servers that would be busy if there were no end of them."""
        self.load = self.offered / servers
        self.single = arrivals.law.high <= 1 if isinstance(arrivals, CutStream) else arrivals.largest <= 1
        self.markovian = is_exponential(self.service) and (self.patience is None or is_exponential(self.patience))
        self.theta = service.mean / self.patience.mean if self.markovian and self.patience else 0.0
        """The rate at which a waiting task abandons, per mean service."""

    @lazy
    def idle(self) -> float:
        """servers - offered, to full relative accuracy."""
        if self.load < 0.999:
            return self.servers - self.offered
        return float(self.servers - self.stream.exact_task_rate() * Fraction(self.service.mean))

    def require_stable(self) -> None:
        if self.lossless:
            require_stable(self.load, self.idle / self.servers)

    def require_admissions(self) -> None:
        if not self.arrivals.task_rate:
            raise ParameterError("No task ever arrives here, so none has a wait. Give arrivals a positive rate.")
        if not self.admits:
            raise ParameterError(
                f"No batch ever fits among the {self.room:,} places, so no task is admitted. "
                "Give a larger buffer, or admit='partial'."
            )

    @lazy
    def admits(self) -> bool:
        """Whether any task ever gets in."""
        stream = self.arrivals
        if not (stream.task_rate and self.whole and self.buffer is not None):
            return stream.task_rate > 0
        return bool(
            self.rates[: self.room + 1].any() if isinstance(stream, CutStream) else stream.sizes[0] <= self.room
        )

    @property
    def rates(self) -> Floats:
        """By batch size. Batches larger than the room count as just one too large."""
        return self._batches[0]

    @property
    def excess(self) -> float:
        """The rate of the tasks that `rates` so leaves out."""
        return self._batches[1]

    @lazy
    def _batches(self) -> tuple[Floats, float]:
        stream, end = self.arrivals, self.room + 1
        if isinstance(stream, CutStream) and stream.law.has_power_tail and self.buffer is not None:
            require_terms(end, "The batches of this queue")
            larger = stream.law.moment_from(end, 0)
            chances = np.concatenate([[0.0], np.exp(stream.law.log_pmf(np.arange(1, end))), [larger]])
            return stream.rate * chances, stream.rate * (stream.law.moment_from(end, 1) - end * larger)
        sizes = np.minimum(stream.sizes, end)
        require_terms(sizes.max(initial=0), "The batches of this queue")
        return totals_at(sizes, stream.rates, 2), float((stream.sizes - sizes) @ stream.rates)


def _plain(law: DurationLaw) -> DurationLaw:
    """A mixture of equal parts is that part, which may have an exact method."""
    if type(law) is not MixedDuration:
        return law
    kinds = {(part.shape, part.mean) if isinstance(part, GammaDuration) else i for i, (_, part) in enumerate(law.parts)}
    return law.parts[0][1] if len(kinds) == 1 or law.low == law.high else law
