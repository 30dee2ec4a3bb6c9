"""The ascending ladder heights of the standard queue's random walk, by Wiener-Hopf factorisation.

With a(z) and d(z) the generating functions of the arrival and departure rates,

    a(1) - a(z) + d(1) - d(1/z) = (1 - H(z)) D(1/z),

where H(z) is that of the heights, of mass under 1, and D has no zeros in the open unit disk. This kernel is a
polynomial, whose factor Newton's method can polish. `numerics.wiener_hopf` splits a long Laurent series instead.
"""

import math
from typing import NamedTuple

import numpy as np

from fastq._late import fft, linalg
from fastq.errors import AccuracyError
from fastq.laws import Stream
from fastq.models.batch.decay import DECAY_ROUNDING, require_tabulable
from fastq.numerics.arrays import tail_sums, totals_at
from fastq.numerics.budget import MOST_WORK, in_slices
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.convolution import renew
from fastq_kernels.solvers.ladders import iterate_ladder

_MOST_ITERATED_PAIRS = 50_000
_MOST_CHEAP_PAIRS = 2 * 10**8
_LARGEST_NEWTON_SYSTEM = 5000


class Ladder(NamedTuple):
    step: int
    """The gcd of all sizes. Heights and the decay rate count in this unit."""
    decay: float
    heights: Floats
    error: float


def solve_ladder(arrivals: Stream, departures: Stream, decay: float) -> Ladder:
    """`decay` is per task, and may be 0 for a queue at load 1 exactly."""
    top, depth = arrivals.largest, departures.largest
    if (step := math.gcd(top, depth)) > 1:
        step = math.gcd(step, int(np.gcd.reduce(arrivals.sizes)), int(np.gcd.reduce(departures.sizes)))
        top, depth = top // step, depth // step
    require_tabulable(top + depth, "The exact queue length")
    decay *= step
    heights, error = np.empty(top + 1), math.inf
    if top * depth <= _MOST_ITERATED_PAIRS or top == 1 or depth == 1:
        error = iterate_ladder(arrivals.sizes, arrivals.rates, departures.sizes, departures.rates, step, decay, heights)
    if error == math.inf:
        up, down = (totals_at(stream.sizes // step, stream.rates) for stream in (arrivals, departures))
        heights, error = _factor(up, down, decay)
    return Ladder(step, decay, heights, error + DECAY_ROUNDING)


def _factor(up: Floats, down: Floats, decay: float) -> tuple[Floats, float]:
    """For large or nearly periodic sizes: split the log of the kernel, without its roots 1 and 1/rho, by FFT.

    Scaling the power k by exp(k t / 2) puts the unit circle midway between the zeros inside and outside it.
    """
    top, depth = len(up) - 1, len(down) - 1
    rises, falls = np.arange(top), np.arange(1, depth)
    right = tail_sums(tail_sums(up)[1:] * np.exp(decay * (rises + 1))) * np.exp(-decay * rises / 2)
    left = _discounted_tail_sums(tail_sums(down)[2:], decay) * np.exp(-decay * falls / 2)
    kernel = np.concatenate([left[::-1], right]) / right[0]

    # Give up on the FFT about where Newton's method gets cheaper.
    longest = 2**12 if top + depth < 300 else 2**19 if top + depth < 2500 else max(2**24, 32 * (top + depth))
    length = fft.next_fast_len(4 * (top + depth), real=True)
    earlier = math.inf
    while True:
        outer, inner = _split(kernel, top, depth, length)
        error = float(np.abs(fft_convolve(outer, inner) - kernel).sum() / kernel.sum())
        if error < 2e-14 or earlier / 4 < error < 1e-11:  # long polynomials have a higher floor of rounding
            break
        if 4 * length > longest:
            outer, error = _newton(kernel, outer, inner)
            break
        length, earlier = 4 * length, error

    # 1 - H(z) = (1 - rho z) U(z), and `outer` is U as scaled.
    half = math.exp(-decay / 2)
    scaled = half * np.append(0.0, outer) - np.append(outer, 0.0)
    scaled[0] = 0.0
    powers = np.exp(decay * np.arange(top + 1) / 2)
    total = float(scaled @ powers)
    # Heights that should be 0 are noise of either sign. Clipping them would bias the rest, and they show its size.
    moments = scaled * powers * np.arange(top + 1)
    noise = abs(total - 1) - float(moments[moments < 0].sum() / np.abs(moments).sum())
    if top * depth < _MOST_CHEAP_PAIRS or (noise > 1e-8 and top * depth < MOST_WORK / 4):
        heights = _by_way_of_falls(up, down, scaled / powers)
        total = float(heights @ powers**2)
        return heights / total, 4 * (error + abs(total - 1)) + 1e-13
    return scaled / powers / total, 4 * error + noise


def _by_way_of_falls(up: Floats, down: Floats, heights: Floats) -> Floats:
    """One round of `iterate_ladder`. Its sums of positive terms remove the FFT's noise, which the tilt magnifies."""

    def folded(rates: Floats, steps: Floats) -> Floats:
        sums = rates[:0:-1].copy()
        in_slices(renew, len(sums), min(len(steps), len(sums)), sums, steps, 1.0, 1.0)
        return np.append(0.0, sums[::-1])

    falls = folded(down, heights)
    return folded(up / falls.sum(), falls / falls.sum())


def _discounted_tail_sums(values: Floats, decay: float) -> Floats:
    """The sum over j >= k of values[j] exp(-decay (j - k)), by doubling the reach."""
    sums, reach = values.copy(), 1
    while reach < len(sums):
        sums[:-reach] += math.exp(-decay * reach) * sums[reach:]
        reach *= 2
    return sums


def _split(kernel: Floats, top: int, depth: int, length: int) -> tuple[Floats, Floats]:
    """Polynomials whose product is the kernel: one with its zeros outside the circle, and one with them inside."""
    spectrum = fft.rfft(np.roll(np.pad(kernel, (0, length - len(kernel))), 1 - depth))
    cepstrum = fft.irfft(np.log(np.abs(spectrum)) + 1j * np.unwrap(np.angle(spectrum)), length)
    cepstrum[0] = cepstrum[length // 2 :] = 0
    outer_spectrum = np.exp(fft.rfft(cepstrum))
    outer = fft.irfft(outer_spectrum, length)[:top]
    return outer / outer[0], np.roll(fft.irfft(spectrum / outer_spectrum, length), depth - 1)[:depth] * outer[0]


def _newton(kernel: Floats, outer: Floats, inner: Floats) -> tuple[Floats, float]:
    """Newton's method on outer * inner = kernel, where zeros lie too near the circle for any FFT."""
    top, depth = len(outer), len(inner)
    earlier = math.inf
    for _ in range(60 if len(kernel) <= _LARGEST_NEWTON_SYSTEM else 0):
        sylvester = np.hstack([linalg.convolution_matrix(inner, top)[:, 1:], linalg.convolution_matrix(outer, depth)])
        change = np.linalg.solve(sylvester, kernel - np.convolve(outer, inner))
        outer, inner = outer + np.append(0.0, change[: top - 1]), inner + change[top - 1 :]
        size = float(np.abs(change[: top - 1]).sum() / np.abs(outer).sum())
        if size < 1e-13 or earlier / 2 < size < 1e-9:
            return outer, max(size, 1e-14)
        earlier = size
    raise AccuracyError(
        "These batch sizes are too nearly periodic to solve. Leave out the rare sizes that break the period, "
        "or use simulate()."
    )


def fft_convolve(first: Floats, second: Floats) -> Floats:
    """For terms of either sign, with absolute accuracy only."""
    length = len(first) + len(second) - 1
    fast = fft.next_fast_len(length, real=True)
    return fft.irfft(fft.rfft(first, fast) * fft.rfft(second, fast), fast)[:length]
