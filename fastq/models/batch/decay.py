"""The decay rate of the queue length, as the root of the random walk's Cramér-Lundberg equation.

With a[k] and d[k] the rates of arriving and departing batches of size k, rho is the root in (0, 1) of

    sum of a[k] (rho^-k - 1) = sum of d[k] (1 - rho^k).

It is held as t = -log(rho), which keeps its digits near load 1. Tilting by t gives the special and reversed streams.
"""

import math

import numpy as np

from fastq._late import optimize, special
from fastq.errors import AccuracyError, TooLargeError
from fastq.laws import Stream
from fastq.laws.counts import PanjerCount
from fastq.laws.cuts import Cut
from fastq.laws.streams import CUT, NO_STREAM, CutStream
from fastq.numerics.arrays import tail_sums
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.solvers.ladders import decay_rate, spare_rate

LARGEST_TABULATED_SIZE = 2**22
DECAY_ROUNDING = 2e-15
"""The relative error at which the search for t stops, with its own rounding."""

TRIMMED = 1e-13
"""The share of a long-tailed size law's second moment that `trimmed` leaves out."""

_NEGLIGIBLE = 1e-17


def spare_capacity(arrivals: Stream, departures: Stream) -> float:
    """The departures' task rate less the arrivals', to full relative accuracy."""
    if isinstance(arrivals, CutStream) or isinstance(departures, CutStream):
        if arrivals.task_rate < 0.75 * departures.task_rate:  # little cancels, and fractions are slow
            return departures.task_rate - arrivals.task_rate
        return float(departures.exact_task_rate() - arrivals.exact_task_rate())
    return spare_rate(arrivals.sizes, arrivals.rates, departures.sizes, departures.rates)


def tabulated_decay(arrivals: Stream, departures: Stream, spare: float) -> float:
    """t for the streams as they are tabulated: 0 when overloaded, and infinite without arrivals."""
    decay = decay_rate(arrivals.sizes, arrivals.rates, departures.sizes, departures.rates, spare)
    if math.isnan(decay):
        raise AccuracyError("The rates of this queue are too many orders of magnitude apart to solve it.")
    return decay


def true_decay(arrivals: Stream, departures: Stream, spare: float) -> float:
    """t for the size law itself. It weighs a size k by rho^-k, so it can rest on batches too rare for the table."""
    if isinstance(arrivals, CutStream) and arrivals.law.has_power_tail and spare > 0:
        raise _no_rho(arrivals)
    decay = tabulated_decay(arrivals, departures, spare)
    if not (isinstance(arrivals, CutStream) and cut_matters(arrivals, decay)):
        return decay

    def excess(t: float) -> float:
        return min(_tilted_excess(arrivals, t), 1e300) + float(departures.rates @ np.expm1(-t * departures.sizes))

    low = decay
    for _ in range(30):
        if excess(low := low / 2) < 0:
            decay = optimize.brentq(excess, low, decay * (1 + 1e-9), xtol=1e-300, rtol=1e-15, maxiter=500)
            if abs(excess(decay)) < 1e-6 * departures.total:
                return decay
            break
    raise _no_rho(arrivals)


def _no_rho(arrivals: Stream) -> AccuracyError:
    return AccuracyError(
        f"The sizes of {arrivals!r} have too long a tail for the queue length to be geometric: there is no rho. "
        "Give sizes with a largest value or a lighter tail, or use BatchQueue."
    )


def cut_matters(stream: Stream, tilt: float) -> bool:
    """Whether sizes past the table count, once size k is weighed by exp(tilt k)."""
    if not isinstance(stream, CutStream) or stream.largest >= stream.law.high or not stream.largest:
        return False
    logs = np.log(stream.rates) + tilt * stream.sizes
    return bool(logs[-1] + math.log(stream.largest) > logs.max() + math.log(_NEGLIGIBLE))


def tilted(stream: Stream, tilt: float) -> Stream:
    """The stream with rates s[k] exp(tilt k)."""
    if isinstance(stream, CutStream) and cut_matters(stream, tilt):
        if (longer := _tilted_logs(stream, tilt)) is None:
            raise TooLargeError(
                f"At this load, rho depends on batches of {stream!r} above the limit of {LARGEST_TABULATED_SIZE:,}. "
                "Give sizes with a largest value."
            )
        sizes, rates = longer[0], np.exp(longer[1])
    else:
        sizes, rates = stream.sizes, stream.rates * np.exp(tilt * stream.sizes)
    return Stream(sizes[rates > 0], rates[rates > 0])


def trimmed(stream: Stream, tilt: float = 0.0) -> Stream:
    """A long-tailed stream without the sizes that do not count, even weighed by exp(tilt size), tilt >= 0."""
    if not isinstance(stream, CutStream):
        return stream
    weighed = tilted(stream, tilt)
    beyond = np.cumsum((weighed.rates * weighed.sizes.astype(float) ** 2)[::-1])[::-1]
    kept = beyond > TRIMMED * beyond[0]
    sizes, rates = weighed.sizes[kept], weighed.rates[kept] * np.exp(-tilt * weighed.sizes[kept])
    return Stream(sizes, rates)


def cuts_of_trimmed(*streams: Stream) -> tuple[Cut, ...]:
    """For a node whose length may or may not inherit the tails of these streams."""
    cut = (stream for stream in streams if isinstance(stream, CutStream))
    return tuple(Cut(stream.law, 1, CUT, trimmed(stream).largest, inherits=False) for stream in cut)


def reversed_spare(arrivals: Stream, departures: Stream, decay: float, spare: float) -> float:
    """The sum of k a[k] rho^-k less that of k d[k] rho^k, with the large terms taken out."""
    up = arrivals.sizes * arrivals.rates @ np.expm1(decay * arrivals.sizes)
    return float(up - departures.sizes * departures.rates @ np.expm1(-decay * departures.sizes)) - spare


def surplus(arrivals: Stream, departures: Stream, decay: float, spare: float) -> float:
    """The right side of the equation of rho less its left, with the terms of first order taken out."""
    up = tilted(arrivals, decay) if cut_matters(arrivals, decay) else None
    if up is not None:
        return arrivals.total - up.total - float(departures.rates @ np.expm1(-decay * departures.sizes))
    steps = np.concatenate([decay * arrivals.sizes, -decay * departures.sizes])
    bends = np.where(np.abs(steps) < 1, steps**2 / 2 * special.hyp1f1(1, 3, steps.clip(-1, 1)), np.expm1(steps) - steps)
    return max(decay * spare - float(np.concatenate([arrivals.rates, departures.rates]) @ bends), 0.0)


def special_stream(arrivals: Stream, decay: float) -> Stream:
    """The extra arrivals to an empty queue: size k at the sum over j > k of a[j] rho^(k - j)."""
    if arrivals.largest <= 1:
        return NO_STREAM
    require_tabulable(arrivals.largest, "The special arrivals of this queue")
    beyond = tail_sums(tilted(arrivals, decay).table())[1:]
    rates = beyond * np.exp(-decay * np.arange(len(beyond)))
    if len(rates) > arrivals.largest:  # only a lengthened table, whose far end no longer counts
        rates[arrivals.largest :][rates[arrivals.largest :] < 1e-24 * rates[1]] = 0
    return Stream.from_table(rates)


def partial_rate(departures: Stream, pmf: Floats) -> float:
    """The rate of tasks in partial batches. `pmf` is the queue length's, below the largest departure."""
    n = np.arange(len(pmf))
    larger = tail_sums(departures.rates)[np.searchsorted(departures.sizes, n, "right")]
    return float((n * pmf * larger).sum())


def require_tabulable(size: int, what: str) -> None:
    if size > LARGEST_TABULATED_SIZE:
        raise TooLargeError(
            f"{what} would need a table up to size {size:,}; the limit is {LARGEST_TABULATED_SIZE:,}. "
            "Count tasks in larger units, or use heavy_traffic()."
        )


def _tilted_excess(stream: CutStream, tilt: float) -> float:
    """The sum of s[k] (exp(tilt k) - 1), which is infinite where it cannot be summed."""
    law = stream.law
    if isinstance(law, PanjerCount):
        tilt = min(tilt, 700)
        return (
            stream.rate * math.expm1(min(law.log_mgf(tilt).real, 700)) if law.converges(math.expm1(tilt)) else math.inf
        )
    if (table := _tilted_logs(stream, tilt)) is None:
        return math.inf
    return math.exp(min(special.logsumexp(table[1], b=-np.expm1(-tilt * table[0])), 700))


def _tilted_logs(stream: CutStream, tilt: float) -> tuple[Ints, Floats] | None:
    """Sizes and the logs of their tilted rates, until those are negligible; None if that is past the limit."""

    def logs_at(sizes: Ints) -> Floats:
        return math.log(stream.rate) + stream.law.log_pmf(sizes) + tilt * sizes

    length = 2 * stream.largest
    if logs_at(np.array([LARGEST_TABULATED_SIZE]))[0] > logs_at(stream.sizes).max() + 700:
        return None
    while length <= LARGEST_TABULATED_SIZE:
        sizes = np.arange(1, length + 1)
        logs = logs_at(sizes)
        kept = np.flatnonzero(logs + np.log(sizes) > logs.max() + math.log(_NEGLIGIBLE))
        if kept[-1] < 0.9 * length:
            # Some of scipy's laws take the log of a pmf that has underflowed, which looks like an end but is not.
            ends_early = logs[kept[-1] + 1] == -math.inf and logs[kept[-1]] - tilt * sizes[kept[-1]] < -650
            return None if ends_early else (sizes[: kept[-1] + 1], logs[: kept[-1] + 1])
        length *= 2
    return None
