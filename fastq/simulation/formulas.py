"""What simulated numbers are made of: sums for `Rows`, and formulas of their means for the views."""

import math
from typing import Any

import numpy as np

from fastq_kernels.arrays import Floats


def first(means: Floats) -> float:
    return means[0]


def every(means: Any) -> Any:
    return means


def pair_sums(x: Floats, y: Floats, weights: Any) -> Floats:
    """[k, lane]: the weighted sums over the rows of 1, x, y, x^2, y^2 and x y."""
    wx, wy = weights * x, weights * y
    return np.array([terms.sum(axis=0) for terms in (weights, wx, wy, wx * x, wy * y, wx * y)], float)


def covariance(means: Floats) -> float:
    return means[4] - means[0] * means[1]


def correlation(means: Floats) -> float:
    """NaN if either never varied."""
    variances = means[2:4] - means[:2] ** 2
    return covariance(means) / math.sqrt(variances.prod()) if (variances > 1e-12 * means[2:4]).all() else math.nan
