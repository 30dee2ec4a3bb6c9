"""Convolution of non-negative arrays, with relative accuracy far into both tails."""

import math

import numpy as np

from fastq._late import fft
from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import in_slices
from fastq_kernels.arrays import Floats
from fastq_kernels.numerics.convolution import convolve_into, convolve_rows_into

_ALWAYS_DIRECT = 2e7
_DIRECT_TERMS = 1500  # three FFTs cost about this many products for each term of the result


def convolve(x: Floats, y: Floats, length: int | None = None) -> Floats:
    """The first `length` terms of x * y, padded with zeros; all of them by default."""
    out = np.zeros(max(len(x) + len(y) - 1, 0) if length is None else length)
    if len(x) * len(y) > _ALWAYS_DIRECT:
        (x_start, short_x), (y_start, short_y) = _nonzero_part(x[: len(out)]), _nonzero_part(y[: len(out)])
        products = min(int(np.count_nonzero(short_x)) * len(short_y), int(np.count_nonzero(short_y)) * len(short_x))
        if products > max(_ALWAYS_DIRECT, _DIRECT_TERMS * (len(short_x) + len(short_y))):
            part = out[x_start + y_start :][: len(short_x) + len(short_y) - 1]
            part[:] = _by_tilted_ffts(short_x, short_y)[: len(part)]
            return out
    convolve_into(np.ascontiguousarray(x), np.ascontiguousarray(y), out)
    return out


def convolve_roughly(x: Floats, y: Floats) -> Floats:
    """With absolute accuracy only, which for long arrays is several times quicker."""
    return _by_fft(x, y, 0.0)[0] if min(len(x), len(y)) > _DIRECT_TERMS / 4 else convolve(x, y)


def convolve_rows(x: Floats, y: Floats, length: int) -> Floats:
    """Each row of x convolved with that row of y, or with y itself if it is flat."""
    x, y = np.ascontiguousarray(x), np.ascontiguousarray(np.atleast_2d(y))
    out = np.zeros((len(x), length))
    if (products := x.shape[1] * y.shape[1]) > _ALWAYS_DIRECT:
        for w, row in enumerate(x):
            out[w] = convolve(row, y[min(w, len(y) - 1)], length)
    else:
        in_slices(convolve_rows_into, len(x), products / 4, x, y, out)  # most rows are mostly zeros
    return out


def _nonzero_part(x: Floats) -> tuple[int, Floats]:
    nonzero = x != 0
    start = int(nonzero.argmax())
    return (start, x[start : len(x) - int(nonzero[::-1].argmax())]) if nonzero[start] else (0, x[:0])


def _by_tilted_ffts(x: Floats, y: Floats) -> Floats:
    """An FFT's error is the same for every term. Tilting the inputs by exp(s n) moves the accuracy into one tail."""
    result, log_noise = _by_fft(x, y, 0.0)
    for side in (1, -1):
        tail = np.cumsum(result[::-side])
        far, near = np.searchsorted(tail, [1e-11 * tail[-1], 1e-6 * tail[-1]])
        if far > 0:
            tilted, tilted_noise = _by_fft(x, y, side * math.log(1e5) / max(int(near - far), 1))
            better = tilted_noise < log_noise
            result[better], log_noise[better] = tilted[better], tilted_noise[better]
    return result


def _by_fft(x: Floats, y: Floats, tilt: float) -> tuple[Floats, Floats]:
    """The convolution with its noise set to 0, and the logarithm of that noise."""
    length = len(x) + len(y) - 1
    size = fft.next_fast_len(length, real=True)
    spectrum, log_scale, peak, noise = 1.0, 0.0, 0, 2 * EPSILON
    for factor in (x, y):
        places = np.arange(len(factor))
        with np.errstate(divide="ignore"):
            top = int(np.argmax(np.log(factor) + tilt * places if tilt else factor))
        tilted = factor / factor[top] * (np.exp(np.minimum(tilt * (places - top), 700)) if tilt else 1.0)
        spectrum = spectrum * fft.rfft(tilted, size)
        log_scale, peak, noise = log_scale + math.log(factor[top]), peak + top, noise * np.linalg.norm(tilted)
    product = fft.irfft(spectrum, size)[:length]
    product[product < noise] = 0
    log_scales = log_scale - tilt * (np.arange(length) - peak)
    return product * np.exp(np.minimum(log_scales, 600)), log_scales + math.log(noise)
