"""Cumulants that know their own error. Those of a long, narrow law are tiny differences of its moments."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fastq.numerics.moments import cumulants_from_raw
from fastq_kernels.arrays import Complexes

_POINTS = 256


def from_moments(moments: Sequence[float], rounding: float) -> tuple[float, float]:
    """The last cumulant, and what a relative `rounding` of the moments can do to it: d log M = dM / M."""
    n = len(moments) - 1
    if not math.isfinite(moments[n]):
        return moments[n], 0.0
    inverse = [1.0]
    for order in range(1, n):
        inverse.append(-sum(math.comb(order, k) * moments[k] * inverse[order - k] for k in range(1, order + 1)))
    doubt = sum(math.comb(n, k) * abs(moments[k] * inverse[n - k]) for k in range(1, n + 1))
    return cumulants_from_raw(moments)[n], rounding * doubt


def from_circle(log_mgf: Callable[[Complexes], Complexes], n: int, radius: float) -> tuple[float, float]:
    """Cauchy's formula for the n-th derivative at 0, and its error.

    An analytic function has no negative powers on the circle, so those show the noise, and any singularity inside.
    """
    turns: Complexes = np.exp(2j * np.pi * np.arange(_POINTS // 2 + 1) / _POINTS)
    upper = log_mgf(turns * complex(radius))
    terms = np.fft.hfft(upper, _POINTS) / _POINTS
    noise = 3 * np.abs(terms[_POINTS // 2 :]).max() + abs(upper[-1].imag) + 1e-17 * np.abs(upper).max()
    scale = math.prod(k / radius for k in range(1, n + 1))
    return float(terms[n]) * scale, float(noise) * scale if noise < 1e-3 else math.inf
