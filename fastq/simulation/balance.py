"""The weights of an ensemble's samples, from the balance of its flows.

The weights of the cells drift as slowly as the queue forgets. Let F_k' be the hat function at knot k, and z and v a
stride's noise and its variance. A stride from x in cell j to y, of weight w, adds

    w [F_k(y) - F_k(x) - F_k'(x) z - F_k''(x) (z^2 - v) / 2]

to A[j, k]. In steady state each column of A has a mean sum of 0. So the samples of cell j are weighed by the r_j that
solve sum over j of r_j A[j, k] = 0, which takes out nearly all the variance, as `controls` do for a mean.

A network's level hides where its work is. There both the cells and the F_k are products of B-splines on a plane.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastq.simulation.tally import Tally
from fastq_kernels.arrays import Floats
from fastq_kernels.vectors import LANES

_STEEPEST = 1.5
"""The most by which the logarithm of r may change from one cell to the next. More is noise."""
_PRIOR_STRIDES = 1.0
"""Each spline of a plane is taken to have had so many strides to its neighbours, which decides the unvisited ones."""


@dataclass
class Sums:
    """What an ensemble has seen since its knots were laid."""

    flows: Floats
    """[lane, cell, column], as `add_flows` or `add_plane_flows` has them."""
    bands: Floats
    """[cell, band, lane]: the weight of the samples."""
    examples: Floats
    tally: Tally
    """Some of the samples, in fine bins and not balanced. They give the shape within a band."""
    on_plane: bool = False

    @property
    def shift(self) -> float:
        """Of the bands. Counts up to it have one each."""
        return self.tally.shift or 64.0


def balance(flows: Floats) -> Floats:
    """r for flows[..., cell, column], scaled to a total weight of 1."""
    masses = flows[..., 0]
    empty = masses <= 0
    # Equation 0 is the total. Each other is that of its knot, over the weight there, so that all are of one size.
    system = flows[..., 1:-1] / np.where(empty, 1.0, masses)[..., None, :]
    system[..., 0] = masses
    system = np.where(empty[..., None, :], np.eye(masses.shape[-1]), system)
    right = np.zeros((*masses.shape, 1))
    right[..., 0, 0] = 1
    try:
        factors = np.linalg.solve(np.swapaxes(system, -1, -2), right)[..., 0]
    except np.linalg.LinAlgError:
        factors = np.ones(masses.shape)
    # Near the top there may be too few strides to balance. From the first such cell on, the weights stand as they are.
    known = np.where(empty, 1.0, factors)
    sound = np.minimum.accumulate(known > 0, axis=-1) & ~empty
    latest = np.maximum.accumulate(np.where(sound, np.arange(masses.shape[-1]), 0), axis=-1)
    steps = np.diff(np.log(np.take_along_axis(np.where(sound, known, 1.0), latest, axis=-1)), prepend=0.0)
    steps[..., : 1 + int(np.argmax(~empty, axis=-1).max())] = 0.0
    factors = np.exp(np.cumsum(steps.clip(-_STEEPEST, _STEEPEST), axis=-1))
    return factors / (factors * masses.clip(0)).sum(axis=-1, keepdims=True)


def _balance_on_plane(flows: Floats) -> Floats:
    """The same, through the adjoint of Poisson's equation, whose rows are in strides so that the prior can be added."""
    masses, moves, visits = flows[..., 0], flows[..., 1:-1], flows[..., -1]
    side = math.isqrt(masses.shape[-1])
    steps = np.diff(np.eye(side), axis=0)
    laplacian = np.kron(steps.T @ steps, np.eye(side)) + np.kron(np.eye(side), steps.T @ steps)
    scales = np.where(masses > 0, visits / np.maximum(masses, 1e-300), 0.0)
    # The equation fixes no constant, so one is added that is 0 at the solution.
    shares = masses / masses.sum(axis=-1, keepdims=True)
    system = (
        _PRIOR_STRIDES * laplacian - scales[..., None] * moves + (scales * masses)[..., None] * shares[..., None, :]
    )
    factors = 1 + scales * np.linalg.solve(np.swapaxes(system, -1, -2), moves.sum(axis=-2)[..., None])[..., 0]
    return factors / (factors * masses).sum(axis=-1, keepdims=True)


def band_weights(sums: Sequence[Sums]) -> tuple[Floats, Floats]:
    """The balanced chance of each band, and the same with each lane left out in turn."""
    flows, longest = np.sum([each.flows for each in sums], axis=0), max(len(each.examples) for each in sums)
    bands = np.zeros((flows.shape[1], longest, LANES))
    for each in sums:
        bands[:, : len(each.examples)] += each.bands
    pooled, total = np.sum(flows, axis=0), bands.sum(axis=2)
    flows = np.concatenate([pooled[None], pooled - flows]).clip(np.append(0.0, np.full(pooled.shape[1] - 1, -np.inf)))
    flows[..., 0] *= flows[..., 0] > 1e-9 * pooled[:, 0]  # a cell that only the lane left out has been in
    factors = (_balance_on_plane if sums[0].on_plane else balance)(flows)
    weights = factors @ total
    weights[1:] -= np.einsum("lc,cbl->lb", factors[1:], bands)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return weights[0], weights[1:]
