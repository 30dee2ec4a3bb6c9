"""The rate t at which the number in system decays, when nobody is lost. With a(k) the batches of k in a mean service,

    c log E[exp(x S)] = c t,   where   c x E[S] = sum of a(k) (exp(k t) - 1).

The terms that are linear in t add up to the idle servers. They are taken out, so that t keeps its digits near load 1.
"""

import math
from collections.abc import Callable

import numpy as np

from fastq._late import optimize, special
from fastq_kernels.arrays import Floats


def curvature(x: Floats) -> Floats:
    """exp(x) - 1 - x."""
    return np.where(x < 0.5, x * x / 2 * special.hyp1f1(1, 3, np.minimum(x, 0.5)), np.expm1(x) - x)


def decay_of(rates: Floats, idle: float, spread: Callable[[float], float] = lambda growth: 0.0) -> float:
    """`spread` takes that sum, and gives how far the left side exceeds it: nothing if the service is constant."""
    sizes = np.flatnonzero(rates)

    def excess(log: float) -> float:
        tilts = np.minimum(sizes * math.exp(log), 600.0)
        with np.errstate(all="ignore"):
            bent = rates[sizes] @ curvature(tilts) + spread(float(rates[sizes] @ np.expm1(tilts)))
            return float(np.fmin(np.log(bent / idle) - log, 50.0))

    if excess(math.log(600)) < 0:
        return 600.0
    return math.exp(optimize.brentq(excess, -80, math.log(600), xtol=4e-16, rtol=9e-16, maxiter=400))
