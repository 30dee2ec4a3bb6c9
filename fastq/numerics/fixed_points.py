"""Fixed points of maps that are too large to write down."""

from collections.abc import Callable

import numpy as np

from fastq.numerics.arrays import EPSILON
from fastq.numerics.budget import MOST_TERMS
from fastq_kernels.arrays import Floats

_DEPTH = 40
_MOST_PASSES = 2000


def accelerated(improve: Callable[[Floats], Floats], x: Floats, tolerance: float) -> tuple[Floats, float]:
    """The x that `improve` leaves as it is, by Anderson's (1965) method, and the size of the last change."""
    changes, images = np.empty((2, _DEPTH, x.size))
    best, least, stalled, kept = x, np.inf, 0, 0
    last_change = last_image = x.ravel()
    for count in range(_MOST_PASSES):
        image = improve(x).ravel()
        change = image - x.ravel()
        stalled += 1
        if (size := float(np.abs(change).sum())) < least:
            best, least, stalled = image.reshape(x.shape), size, 0 if size < 0.8 * least else stalled
        if least <= tolerance or stalled > (2 if least < 50 * tolerance else 10 if least < 1e-11 else 200):
            break
        guess = image
        if count >= 3:
            kept = 0 if kept == min(_DEPTH, x.size) or size > 100 * least else kept
            new_change, new_image = change - last_change, image - last_image
            before = np.linalg.norm(new_change)
            for _ in range(2):
                shares = changes[:kept] @ new_change
                new_change, new_image = new_change - shares @ changes[:kept], new_image - shares @ images[:kept]
            if (norm := np.linalg.norm(new_change)) > 1e-7 * before:
                changes[kept], images[kept] = new_change / norm, new_image / norm
                kept += 1
                guess = image - (changes[:kept] @ change) @ images[:kept]
            else:
                kept = 0
        x, last_change, last_image = guess.reshape(x.shape), change, image
    return best, least


def long_run_law(step: Callable[[Floats], Floats], start: Floats) -> tuple[Floats, float]:
    """The long-run law of a chain from the law `start`, and an estimate of its total error. `step` must be linear.

    GMRES solves x - step(x) + (sum x) start = start. It never leaves the states that `start` leads to.
    """
    most = min(len(start), 600, max(MOST_TERMS // len(start), 30))
    basis, hessenberg = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
    scale = np.linalg.norm(start)
    basis[0] = start / scale
    null = np.ones(most + 1)  # orthogonal to the columns so far, so the residual is 1 over its length
    for k in range(most):
        vector = basis[k] - step(basis[k]) + basis[k].sum() * start
        for _ in range(2):
            shares = basis[: k + 1] @ vector
            vector = vector - shares @ basis[: k + 1]
            hessenberg[: k + 1, k] += shares
        hessenberg[k + 1, k] = norm = np.linalg.norm(vector)
        if norm < 1e-14:
            break
        basis[k + 1], null[k + 1] = vector / norm, -(null[: k + 1] @ hessenberg[: k + 1, k]) / norm
        if np.linalg.norm(null[: k + 2]) > 2e15:
            break
    weights, _, _, singular = np.linalg.lstsq(hessenberg[: k + 2, : k + 1], scale * np.eye(k + 2)[0], rcond=1e-14)
    law = (weights @ basis[: k + 1]).clip(0)
    moved = step(law)  # a plain step rebuilds the small terms from the large
    residual = float(np.abs(moved - law).sum()) + EPSILON
    return moved.clip(0) / moved.sum(), residual / min(float(singular[singular > 1e-14 * singular[0]].min()), 1.0)


def long_run_of_rates(step: Callable[[Floats], Floats], size: int) -> tuple[Floats, float]:
    """`long_run_law` from state 0, for a `step` that takes no negative entries."""
    start = step(np.eye(1, size)[0])
    return long_run_law(lambda x: step(x.clip(0)) - step((-x).clip(0)), start / start.sum())
