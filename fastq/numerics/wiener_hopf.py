"""Runs of full services: the Wiener-Hopf factors of the walk with steps K - c, K being the arrivals in a service.

z^c - K(z) = (z^c - h(z)) / u(z). The polynomial z^c - h(z) has the c roots in the unit disk, but they are never
found: the factors are split by an FFT of the logarithm, which stays accurate at any capacity.
"""

import math

import numpy as np

from fastq._late import fft
from fastq._value import lazy
from fastq.errors import AccuracyError
from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import in_slices, require_terms
from fastq.numerics.convolution import convolve
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.convolution import echo, fold
from fastq_kernels.numerics.wiener_hopf import deflate

_TILT = 0.9  # the FFT's circle has radius zeta^0.9, zeta being the real root above 1


class Walk:
    """A run begins with a full batch that leaves nobody behind, and ends when fewer than c are waiting."""

    def __init__(self, arrived: TailedSequence, capacity: int, spare: float) -> None:
        """`spare` is c - E[K], from the laws themselves and not from their tables."""
        self.capacity = capacity
        self.left_behind, noise, self.period = visits(arrived.shifted(-capacity))
        """u: the mean number of starts in a run that leave n behind."""
        reach = max(capacity + 1 - arrived.start, 0)
        ends = np.zeros(capacity + 1)
        ends[arrived.start :] = convolve(self.left_behind.between(0, reach), arrived.head, reach)
        scale = 1 / ends[:capacity].sum()
        self.left_behind *= scale
        self.ladder: Floats = ends[:capacity] * scale
        """h: the law of the number waiting when a run ends."""
        self.rebounds = float(ends[capacity] * scale)
        """The mean number of services in a run that end with exactly c waiting."""
        # Wald's identity: a run's mean fall is the spare capacity times its mean length. It tests u's whole tail.
        fall = float(self.ladder @ np.arange(capacity, 0, -1.0))
        self.error = abs(fall / (spare * self.left_behind.mass) - 1) + noise + 2 * EPSILON * capacity / spare

    @lazy
    def fold_work(self) -> int:
        return self.capacity - int((self.ladder > 0).argmax())

    def fold(self, contents: TailedSequence) -> tuple[Floats, Floats]:
        """Serve full batches from these contents. Gives the content at the end, and the runs begun, by overshoot."""
        terms = contents.between(0, max(contents.end, self.capacity + 1))
        in_slices(fold, len(terms) - self.capacity, self.fold_work, terms, self.ladder)
        return terms[: self.capacity], terms[self.capacity :]


def visits(steps: TailedSequence, tilt: float = _TILT, fewest: int = 0) -> tuple[TailedSequence, float, int]:
    """u up to a factor, the size of its noise, and the period. u is also the stationary law of Lindley's recursion.

    A lesser `tilt` may be much quicker, and leaves the far tail with less relative accuracy. On a fine lattice very
    many terms may each be under the noise and still count, so the `fewest` that are to be kept can be given.
    """
    places = steps.head.nonzero()[0] + steps.start
    period = 1 if math.gcd(*places[:3].tolist()) == 1 else int(np.gcd.reduce(places)) or 1
    if places[-1] <= 0:
        return TailedSequence.unit(), 0.0, period
    chances = steps.head[places[0] - steps.start : places[-1] - steps.start + 1 : period]
    terms, noise = _visits(chances, -int(places[0]) // period, tilt, fewest // period)
    return terms.spread(period), noise, period


def _visits(chances: Floats, level: int, tilt: float, fewest: int) -> tuple[TailedSequence, float]:
    """For the walk that steps n - level with chances[n]."""
    # Divide out the roots at 1 and at zeta, so that the cost does not grow with the load.
    terms = np.empty(len(chances) - 1)
    decay, first = deflate(np.ascontiguousarray(chances), max(level, 0), tilt, terms)
    if decay == 0:
        raise AccuracyError("The load is so close to 1 that rounding hides the difference. Use heavy_traffic().")
    if math.isnan(decay):
        raise AccuracyError("The decay rate of the queue's tail has not converged.")
    outer, noise = _outer_factor(TailedSequence(first + 1 - level, terms[first:]).trimmed(1e-18), fewest)
    untilt = np.exp(-tilt * decay * np.arange(len(outer)))
    law = outer * untilt
    echo(law, decay, 1)
    law[law < noise * untilt] = 0
    return TailedSequence(0, law, decay), noise * math.sqrt(len(outer))


def _outer_factor(laurent: TailedSequence, fewest: int) -> tuple[Floats, float]:
    """1 over the factor of a Laurent series that has no roots in the unit disk, and the noise in each of its terms."""
    size = max(64, 1 << (2 * max(-laurent.start, laurent.end, len(laurent.head)) - 1).bit_length())
    earlier = math.inf
    while True:
        require_terms(size, "This queue, whose arrivals in a service are very spread out or nearly periodic,")
        wrapped = np.zeros(size)
        wrapped[np.arange(laurent.start, laurent.end)] = laurent.head / laurent.mass
        values = fft.rfft(wrapped)
        inverses = 1 / np.abs(values)
        values.real, values.imag = -np.log(inverses), np.arctan2(values.imag, values.real)
        logarithm = fft.irfft(values)
        rounding = max(1e-16, 4e-15 * math.sqrt((inverses @ inverses) / len(values) * (wrapped @ wrapped) / size))
        noise = float(np.abs(logarithm[size * 15 // 32 : size * 17 // 32]).max())
        if noise <= rounding or earlier / 2 < noise < 20 * rounding:  # the second: it has stopped falling
            break
        size, earlier = 2 * size, noise
    logarithm[0] = logarithm[size // 2 :] = 0
    terms = fft.irfft(np.exp(-fft.rfft(logarithm)))
    # Terms under the noise still add up: cutting right there costs five digits at c = 10,000.
    clear = int((np.abs(terms[: size // 2]) > max(8 * noise, EPSILON)).nonzero()[0][-1])
    return terms[: min(max(4 * clear + 16, fewest), size // 2)], 2 * float(
        np.abs(terms[size * 3 // 4 : size * 7 // 8]).max()
    )
