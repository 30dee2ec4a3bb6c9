"""A preconditioner for the boundary system of `second_node`: the same system, if node 0 never emptied or filled.

It is then a convolution in node 0's length, so an FFT leaves one small matrix I - K(x) at each point x, with

    K(x)[j, l] = the coefficient of y^j in c_l(y) / b(x, y),

where b is the symbol of B(y). Its inverse removes the slow modes that nearly periodic sizes cause.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastq._late import fft
from fastq.laws import Stream
from fastq_kernels.arrays import Complexes, Floats

_MOST_ENTRIES = 2**24
_FEW_SIZES = 48
"""A sum over more is quicker by FFT."""
_LEAST_GROWTH, _MOST_GROWTH = 5.0, 18.0
"""The logarithm of |x|^states. Too little leaves I - K(x) singular, and too much magnifies the FFT's rounding."""


class Interior(NamedTuple):
    """The rates by size of the arrivals and of each node's departures. Node 0 has `states`, counted in `block`s."""

    up: Floats
    down: Floats
    second: Stream
    ratio: float
    """That of `second` if it is geometric, which leaves one unknown for each state; or else 0."""
    block: int
    states: int

    def clear_tilt(self, log_radius: float) -> float | None:
        """A log |x| at which b has no zero for this log |y|, if there is one that the FFT can bear."""
        tilts = np.linspace(_LEAST_GROWTH, _MOST_GROWTH, 14) / self.states
        first = _moved(self.up, tilts) + _moved(self.down, log_radius * self.block - tilts)
        margins = -(first - served_at(self.second, self.ratio, np.array([log_radius]))[0])
        return float(tilts[(margins > margins.max() / 2).argmax()]) if margins.max() > 0 else None

    def inverse(self, logs: Complexes, weights: Floats) -> Callable[[Floats], Floats] | None:
        """For Cauchy's rule at y = exp(logs). None if b vanishes on every circle, or it is too large."""
        up, down, second, ratio, block, states = self
        reach, tilt = 1 if ratio else second.largest, self.clear_tilt(float(logs[0].real))
        size = fft.next_fast_len(states + len(up) + len(down), real=True)
        if tilt is None or size * reach**2 > _MOST_ENTRIES:
            return None
        x = tilt - 2j * np.pi * np.arange(size) / size
        sizes = np.flatnonzero(down)
        rises = down.sum() + up.sum() - fft.fft(up * np.exp(tilt * np.arange(len(up))), size)
        falls = np.exp(-np.outer(x, sizes)) if len(sizes) <= _FEW_SIZES else None

        # [x, m] is the coefficient of y^m in 1 / b. The lower half of the circle mirrors the upper.
        coefficients = np.zeros((size, 2 * reach), complex)
        for part in np.array_split(np.arange(len(logs)), len(logs) * size // 2**17 + 1):
            y = logs[part]
            if falls is None:
                terms = -down * np.exp(np.outer(block * y - tilt, np.arange(len(down))))
                symbol = fft.ifft(terms, size, norm="forward").T
            else:
                symbol = falls @ (-down[sizes, None] * np.exp(np.outer(sizes * block, y)))
            symbol += rises[:, None]
            symbol += served_at(second, ratio, y)
            # A geometric c_0(y) is its rate times (1 - 1 / y) / (1 - ratio / y), and the unknown has that divisor too.
            shares = weights[part] / (1 - ratio * np.exp(-y)) ** 2 / (1 - ratio)
            coefficients += np.reciprocal(symbol) @ (shares[:, None] * np.exp(-np.outer(y, np.arange(2 * reach))))
        half = np.arange(size // 2 + 1)
        coefficients = (coefficients[half] + coefficients[-half].conj()) / 2

        j = np.arange(reach)
        unused = np.pad(second.table()[1:], (0, reach))[np.add.outer(j, j)]
        gaps = coefficients[:, j, None] - coefficients[:, np.add.outer(j, j + 1)]
        inverse = np.linalg.inv(np.eye(reach) - (gaps.reshape(-1, reach) @ unused).reshape(gaps.shape))
        scales = np.exp(tilt * np.arange(states))[:, None]

        def apply(vectors: Floats) -> Floats:
            spectrum = inverse @ fft.rfft(vectors * scales, size, axis=0)[..., None]
            return fft.irfft(spectrum[..., 0], size, axis=0)[:states] / scales

        return apply


def served_at(second: Stream, ratio: float, logs: Any) -> Any:
    """The sum of rate[k] (1 - y^-k) at y = exp(logs). `ratio` is that of geometric sizes, or else 0."""
    if not ratio:
        return -second.rates @ np.expm1(-np.outer(second.sizes, logs))
    lost = -np.expm1(-logs)
    return second.rates[0] / (1 - ratio) * lost / (1 - ratio + ratio * lost)


def _moved(rates: Floats, exponents: Any) -> Any:
    sizes = np.flatnonzero(rates)
    return np.expm1(np.multiply.outer(exponents, sizes)) @ rates[sizes]
