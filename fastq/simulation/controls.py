"""Martingale control variates, after Henderson and Glynn (2002), from a model's rules alone.

Over one stride let z be the noise, the input to the work x less its mean, and v its variance. For any smooth f,

    C = sum over strides of [f'(x) z + f''(x) (z^2 - v) / 2]  -  [f(x at the end) - f(x at the start)]

has mean 0 in steady state. By Ito's formula C is nearly the sum of minus the generator applied to f, and for f = x^2
that is linear in x. So the regression on C takes out nearly all the variance of a mean, and more as the load rises.
The functions are the monomials up to a degree, and the sum of z is a control too.
"""

import numpy as np

from fastq.simulation.experiment import Motion
from fastq_kernels.arrays import Floats
from fastq_kernels.simulation.controls import add_line_terms, add_plane_terms
from fastq_kernels.vectors import LANES

_POWERS = {
    1: np.array([[1], [2], [3]]),
    2: np.array([[1, 0], [0, 1], [2, 0], [1, 1], [0, 2], [3, 0], [2, 1], [1, 2], [0, 3]]),
}
_CUBIC_FROM = 2
"""Times the least budget. With fewer events the cubic controls' coefficients are too noisy for the intervals."""


def degree_for(moments: float, surplus: float) -> int:
    """0 for no controls. `surplus` is the budget over the least that gives steady state."""
    if moments < 4 or surplus < 1:
        return 0
    return 3 if moments >= 6 and surplus >= _CUBIC_FROM else 2


class Controls:
    """The controls of one motion, for each batch of consecutive rows and each lane."""

    def __init__(self, dimensions: int, batches: int) -> None:
        self._powers = _POWERS[dimensions]
        self._terms = np.zeros((batches, len(self._powers), LANES))
        self._ends = np.zeros((batches + 1, dimensions, LANES))
        self._begun = False

    def add(self, batch: int, motion: Motion) -> None:
        if not self._begun:
            self._ends[batch], self._begun = motion.state[:, 0], True
        (add_line_terms if len(motion.state) == 1 else add_plane_terms)(*motion, self._terms[batch])
        self._ends[batch + 1] = motion.state[:, -1]

    def values(self, degree: int) -> Floats:
        """[batch, control, lane]."""
        kept = self._powers.sum(axis=1) <= degree
        rises = np.diff((self._ends[:, None] ** self._powers[kept, :, None]).prod(axis=2), axis=0)
        return np.concatenate([self._terms[:, : self._ends.shape[1]], self._terms[:, kept] - rises], axis=1)


def corrections(totals: Floats, controls: Floats) -> Floats:
    """What to take off each replication's sum of totals[replication, point, k], given controls[replication, point, c].

    Each is corrected with coefficients fitted on the other replications, so that it stays unbiased.
    """
    replications, points, _ = controls.shape
    means, deviations = controls.mean(axis=(0, 1)), controls.std(axis=(0, 1))
    varying = deviations > 1e-9 * np.abs(means)
    controls = controls[:, :, varying] / deviations[varying]
    centred = controls - (means := means[varying] / deviations[varying])
    design = np.concatenate([np.ones((replications, points, 1)), centred], axis=2)
    grams = design.transpose(0, 2, 1) @ design
    ridge = 1e-12 * replications * points * np.eye(design.shape[2])
    # Controls whose mean is far from 0 rest on events that the run has not met. Extrapolating along them is not safe.
    if not means @ np.linalg.solve((grams.sum(axis=0) + ridge)[1:, 1:], means) * replications * points < 1:
        return np.zeros((replications, totals.shape[2]))
    sums = np.concatenate([np.zeros((replications, 1)), controls.sum(axis=1)], axis=1)
    loadings = np.linalg.solve(grams.sum(axis=0) - grams + ridge, sums[:, :, None])
    rights = design.transpose(0, 2, 1) @ (totals - totals.mean(axis=(0, 1)))
    return (loadings * (rights.sum(axis=0) - rights)).sum(axis=1)
