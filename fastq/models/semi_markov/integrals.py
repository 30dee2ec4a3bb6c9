"""Pieces of the integrals over a service time's sf."""

import math
from functools import cache, lru_cache

import numpy as np

from fastq._budget import in_slices
from fastq._late import special
from fastq.laws.durations import (
    DurationLaw,
    ScipyDuration,
)
from fastq.laws.quadrature import ORDER, unit_rule
from fastq_kernels.arrays import Floats
from fastq_kernels.mixed_poisson import mix_poissons


def poisson_mixture(means: Floats, weights: Floats, most: int) -> Floats:
    """One entry more than is needed, which takes the rest."""
    largest = means.max()
    out = np.zeros(int(min(most, largest + 15 * math.sqrt(largest) + 45)) + 1)
    in_slices(mix_poissons, len(means), 300 * math.sqrt(len(out)), np.array(means), np.array(weights), out)
    return out


def poisson_edges(most: int) -> Floats:
    """Means between which each Poisson probability up to `most` is smooth."""
    return np.arange(0, math.sqrt(most) + 12, 0.75, dtype=float) ** 2


def accurate_sf(law: DurationLaw, x: Floats) -> Floats:
    with np.errstate(all="ignore"):
        chances = np.fmax(law.sf(x), 0.0)
        if isinstance(law, ScipyDuration) and (far := chances < 1e-4).any() and _loses_power_tail(law):
            chances[far] = _power_tail(law, x[far])
        return chances


def _power_tail(law: ScipyDuration, x: Floats) -> Floats:
    """The sf from the density, which falls about exponentially in log x."""
    nodes, weights = _laguerre_rule()
    power = np.log2(law.law.pdf(x) / law.law.pdf(2 * x)) - 1
    points = x[:, None] * np.exp(nodes / power[:, None])
    return np.nan_to_num(np.nan_to_num(law.law.pdf(points) * points) @ weights / power, posinf=0.0)


@lru_cache(maxsize=256)
def _loses_power_tail(law: ScipyDuration) -> bool:
    """Some of scipy's laws take their sf as 1 - cdf."""
    if law.high < math.inf or law._is_light:
        return False
    x = law.isf(np.array([1e-11, 1e-12])) * 1.1
    return bool((np.abs(law.sf(x) / _power_tail(law, x) - 1) > 1e-9).any())


@cache
def _laguerre_rule() -> tuple[Floats, Floats]:
    nodes, weights = special.roots_laguerre(24)
    return nodes, weights * np.exp(nodes)


@cache
def shares_after() -> Floats:
    """[i, j] is the share of Gauss node i's weight that goes to the integral from node j to the panel's end."""
    legendre, nodes = np.polynomial.legendre, 2 * unit_rule()[0] - 1
    cardinals = legendre.legvander(nodes, ORDER - 1).T * (np.arange(ORDER) + 0.5)[:, None]
    return -np.asarray(legendre.legval(nodes, legendre.legint(cardinals, lbnd=1)), np.float64)
