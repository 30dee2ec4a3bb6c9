"""Roots and Laplace inversion."""

import mpmath
import numpy as np
import pytest

import fastq as fq

TIMES = np.linspace(0.5, 150, 300)


def queue_polynomials(degree, count):
    """z^n (A(z) + D(1/z) - A(1) - D(1)) for batches of 1 to n both ways, as the load goes from 0.5 to 0.99."""
    sizes = degree // 2
    loads = np.linspace(0.5, 0.99, count)[:, None]
    return np.hstack([np.ones((count, sizes)), -sizes * (1 + loads), loads * np.ones(sizes)])


def by_companion_matrices(rows):
    degree = rows.shape[1] - 1
    companions = np.tile(np.eye(degree, k=-1), (len(rows), 1, 1))
    companions[:, :, -1] = -rows[:, :-1] / rows[:, -1:]
    roots = np.linalg.eigvals(companions)
    return np.where(np.abs(roots) <= 1 + 1e-9, roots, np.nan)


def same_roots(ours, theirs):
    gaps = np.nanmin(np.abs(ours[:, :, None] - theirs[:, None, :]), axis=2)
    return (np.isfinite(ours).sum(axis=1) == np.isfinite(theirs).sum(axis=1)).all() and gaps.max() < 1e-9


@pytest.mark.parametrize(("degree", "count", "goal"), [(8, 20_000, 8), (100, 200, 50)])
def test_root_sweep(race, degree, count, goal):
    rows = queue_polynomials(degree, count)
    race(
        f"roots_in_disk, {count:,} rows of degree {degree}",
        lambda: fq.roots_in_disk(rows),
        "numpy.linalg.eigvals on companion matrices",
        lambda: by_companion_matrices(rows),
        at_least=goal,
        same=same_roots,
    )


def sojourn_cdf_transform(s):
    """Of a random task in the M^X/M/1 queue with batches of 1 to 5 at rate 0.3."""
    z = 1 / (1 + s)
    batch = z * (1 + z * (1 + z * (1 + z * (1 + z)))) / 5
    place = z * (5 + z * (4 + z * (3 + z * (2 + z)))) / 15
    return 0.1 * place / (s - 0.3 * (1 - batch))


def test_checked_inversion(race):
    race(
        "checked inversion at 300 times",
        lambda: fq.invert_laplace(sojourn_cdf_transform, TIMES),
        "mpmath.invertlaplace",
        lambda: [float(mpmath.invertlaplace(sojourn_cdf_transform, t)) for t in TIMES],
        at_least=200,
        atol=1e-9,
    )


def test_unchecked_talbot(race):
    nilt = pytest.importorskip("nilt")
    race(
        "unchecked Talbot at 300 times",
        lambda: fq.invert_laplace(sojourn_cdf_transform, TIMES, check=False),
        "nilt-python, Talbot with 20 nodes",
        lambda: nilt.invert(sojourn_cdf_transform, TIMES, method="Talbot", options={"N": 20}),
        at_least=1,
        atol=1e-9,
    )
