"""Cheap searches for the singularities of a Laplace transform that inversion rules pass by without noticing.

Both sample the transform on a logarithmic grid, so a few hundred points serve all the times at once. Values that are
not finite are ignored: far from the origin a good transform may overflow.
"""

from collections.abc import Callable

import numpy as np

from fastq_kernels.arrays import Complexes, Floats

_ORDER = 12
_DIFFERENCE = np.diff(np.eye(_ORDER + 1), _ORDER)[:, 0] / 2**_ORDER
_MOST_RESONANCES = 4
_LARGEST = 1e150
_FAINTEST = 3e-14
"""The share of a transform below which a growing mode cannot be told from the errors of special functions."""


def resonances(transform: Callable[[Complexes], Complexes], line: float, low: float, high: float) -> list[float]:
    """Frequencies from `low` to `high` at which the transform may have a singularity close to Re s = `line`.

    Away from such a point s F(s) is smooth in log s, and its high differences vanish. Each bump in them is narrowed
    down to the width of the line's distance from the axis. Noise and delays give false leads, for the caller to test.
    """

    def roughness(frequencies: Floats) -> Floats:
        points = line + 1j * frequencies
        values = points * transform(points)
        rough = np.abs(np.convolve(values, _DIFFERENCE, "valid"))
        size = np.convolve(np.abs(values), np.abs(_DIFFERENCE), "valid")
        return np.where(rough > 1e-11 * size, rough, 0.0)

    if not high < _LARGEST:
        return []
    grid = np.exp(np.arange(np.log(low), np.log(high) + 1, 0.05))
    rough = roughness(grid) / grid[_ORDER // 2 : -_ORDER // 2] ** 2  # so that rounding at large s does not lead
    found: list[float] = []
    while len(found) < _MOST_RESONANCES and rough.any():
        peak = int(rough.argmax())
        rough[max(peak - _ORDER, 0) : peak + _ORDER] = 0
        frequency = grid[peak + _ORDER // 2]
        spacing = 0.05 * frequency
        while spacing > max(line / 4, 1e-13 * frequency):
            spacing /= 8
            finer = frequency + spacing * np.arange(-48, 49)
            frequency = finer[roughness(finer).argmax() + _ORDER // 2]
        found.append(float(frequency))
    return found


def growth_rate(transform: Callable[[Complexes], Complexes], line: float, high: float) -> float | None:
    """Roughly |s| for a singularity to the right of Re s = `line` and within `high` of it, or None.

    By Cauchy's theorem, the transform times a Gaussian in log(s - line) has a real integral along a ray from `line`,
    unless a singularity lies between the ray and its mirror image. Two interleaved trapezoid rules must agree on that.
    """
    if not high < _LARGEST:
        return None
    step, angle, half_width = 0.02, np.pi / 2 - 0.2, 325
    logs = np.arange(np.log(line) - 3 - step * half_width, np.log(high) + step * half_width, step)
    values = transform(np.asarray(line + np.exp(logs + 1j * angle), np.complex128))
    gaussian = np.exp(-((step * np.arange(-half_width, half_width + 1) + 1j * angle) ** 2) * 1.2)
    windows = np.lib.stride_tricks.sliding_window_view(values, len(gaussian))[::25] * gaussian
    even, odd = windows[:, ::2].imag.sum(axis=1), windows[:, 1::2].imag.sum(axis=1)
    doubt = np.convolve(np.abs(even - odd), np.ones(3), "same")
    doubt += np.abs(windows[:, [0, -1]]).sum(axis=1)
    defect = np.abs(even + odd)
    clear = defect > np.maximum(100 * doubt, _FAINTEST * np.abs(windows).sum(axis=1))
    if not clear.any():
        return None
    return float(line + np.exp(logs[half_width + 25 * np.where(clear, defect, 0).argmax()]))
