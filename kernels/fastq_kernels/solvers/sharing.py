"""Sojourn times under processor sharing.

That of any job is a mixture of exponentials. Given the size, in units of the mean service time, the transform is a
series of delayed terms. Only those that have begun by t count, and their sum inverts exactly as an integral
round a circle in r, the transform of a busy period.
"""

import cmath
import math

import numpy as np

from fastq_kernels.arrays import Floats
from fastq_kernels.jit import kernel, subkernel


@kernel
def mix_exponentials(rates: Floats, weights: Floats, times: Floats, rising: bool) -> Floats:
    """The sum of weights exp(-rates t), or with `rising` that of weights (1 - exp(-rates t)). The rates rise."""
    later = np.zeros(len(rates) + 1)
    for k in range(len(rates) - 1, -1, -1):
        later[k] = later[k + 1] + weights[k]
    sums = np.zeros(len(times))
    for i in range(len(times)):
        for k in range(len(rates)):
            decay = math.expm1(-rates[k] * times[i]) if rising else math.exp(-rates[k] * times[i])
            if (1 + decay if rising else decay) * later[k] <= 1e-17 * sums[i]:  # the faster terms have all ended
                sums[i] += later[k] * rising
                break
            sums[i] += weights[k] * abs(decay)
    return sums


@subkernel
def _expm1(z: complex) -> complex:
    grown = math.expm1(z.real)
    return complex(grown * math.cos(z.imag) - 2 * math.sin(z.imag / 2) ** 2, (grown + 1) * math.sin(z.imag))


@subkernel
def _log1p(z: complex) -> complex:
    if abs(z.real) + abs(z.imag) > 0.5:
        return cmath.log(1 + z)
    return complex(math.log1p(z.real * (2 + z.real) + z.imag * z.imag) / 2, math.atan2(z.imag, 1 + z.real))


@kernel
def sum_delayed_terms(load: float, idle: float, size: float, damping: float, times: Floats, out: Floats) -> None:
    """Put the pdf and the cdf at times from `size` on in the rows of `out`. The circle meets s = damping / t."""
    for i in range(len(times)):
        t = times[i]
        begun = math.floor(t / size * (1 + 4e-16))
        linear = idle + damping / t
        inward = 2 * damping / t / (linear + math.sqrt(linear * linear + 4 * load * damping / t))
        radius = 2 / (linear + 2 * load + math.sqrt(linear * linear + 4 * load * damping / t))
        log_radius = math.log1p(-inward) if inward < 0.5 else math.log(radius)
        spread = (1 / radius + load * radius) * t
        nodes = math.ceil((-38 / log_radius + (1 / radius - load * radius) * t + 9 * math.sqrt(spread) + 30) / 2)
        density = below = 0.0
        for j in range(nodes):
            angle = math.pi * (j + 0.5) / nodes
            if 2 * load * radius * t * math.sin(angle / 2) ** 2 > 45:
                break
            r, short = cmath.rect(radius, angle), -_expm1(complex(log_radius, angle))
            pole, width = idle + load * short, idle + load * short * (1 + r)  # 1 - load r, and 1 - load r^2
            s = short * pole / r
            ratio = (math.log1p(-idle) if idle < 0.5 else math.log(load)) + 2 * _log1p(-idle * r / pole)
            ratio -= width / r * size
            exponent = short / r * (pole * t - size)
            if ratio.real > 0:
                exponent, ratio = exponent + (begun - 1) * ratio, -ratio
            term = (
                width * width / (r * pole * pole) * idle * cmath.exp(exponent) * _expm1(begun * ratio) / _expm1(ratio)
            )
            density += term.real
            below += (term / s).real
        out[0, i], out[1, i] = density / nodes, below / nodes
