"""The rates of the compound Poisson law, by Poisson thinning (Daw and Pender, 2018), and the ordered sub-queues.

The batches with exactly j tasks left at time t are a Poisson number, with mean

    rates[j] = integral over the age u of rate(t - u) P(Binomial(B, q(u)) = j),

where B is the batch size and q(u) = P(S > u) the chance that a task is still in service.
"""

import math

import numpy as np

from fastq.laws import CountLaw
from fastq.laws.counts import PanjerCount
from fastq.models.infinite_server.survival_integrals import SurvivalIntegrals
from fastq.numerics.budget import require_table, require_time, run_sliced
from fastq.numerics.quadrature import ORDER
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.solvers.thinning import add_thinned, balance, descend

PoissonRates = tuple[Ints, Floats]
"""Rising sizes from 1 or more, and their positive mean counts."""

# Seconds for one term of a table that is stepped out from its mode, of a convolution, and of a descent by one size.
_STEP, _PRODUCT, _DESCENT = 1.2e-8, 2e-10, 1e-9
_NEGLIGIBLE_ORDERED = 1e-18


def poisson_rates(ages: SurvivalIntegrals, batch: CountLaw, order: int = ORDER) -> PoissonRates:
    if not (batch.mean and ages.integral(1)):
        return np.empty(0, np.int64), np.empty(0)
    sizes, chances = batch.atoms()
    sizes, chances = sizes[sizes > 0], chances[sizes > 0]
    largest = int(sizes[-1])
    if ages.theta is not None and ages.t == math.inf:
        require_table(largest)
        at_least = np.cumsum(np.bincount(sizes, chances)[:0:-1].astype(np.longdouble))[::-1].astype(float)
        return _listed(np.append(0.0, ages.theta * at_least / np.arange(1, largest + 1)))
    weights, _, gone = ages.rule()
    if not gone.any():
        return sizes, weights.sum() * chances
    require_table(largest)
    if isinstance(batch, PanjerCount):
        # A negative binomial law is never much narrower than the gamma law of its order.
        sharpest = min(largest, 64 * (batch.order + batch.low**2)) if batch.order > 0 else largest
        nodes = _nodes(ages, largest, sharpest, order)
        law = (batch.low, batch.excess, batch.order, batch.dispersion)
        if _seconds(nodes, law) < _seconds(nodes, _fixed(largest)) + _DESCENT * len(sizes) * largest:
            return _listed(_integrated(nodes, law, largest))
    return _listed(_over_sizes(_nodes(ages, largest, largest, order), sizes, chances, False))


def ordered_means(ages: SurvivalIntegrals, batch: CountLaw) -> Floats:
    """Entry i is the mean number present of the tasks that are the (i + 1)-th shortest of their batch."""
    sizes, chances = batch.atoms(_NEGLIGIBLE_ORDERED * min(batch.mean, 1.0) or _NEGLIGIBLE_ORDERED)
    if not sizes[-1]:
        return np.empty(0)
    require_table(sizes[-1])
    return _over_sizes(_nodes(ages, sizes[-1], sizes[-1]), sizes[sizes > 0], chances[sizes > 0], True)[:-1]


def balanced_weights(ages: SurvivalIntegrals, largest: int) -> Floats:
    """The chances, by size, that make the ordered means equal."""
    seconds = 1.5 * _DESCENT * largest**2
    require_time(seconds)
    weights = np.zeros(largest + 1)
    weights[largest] = 1.0
    left = _integrated(ages.rule(largest, largest), _fixed(largest), largest)
    run_sliced(balance, largest, seconds, left / left[1:].sum(), weights)
    return weights / weights.sum()


def _nodes(ages: SurvivalIntegrals, largest: int, sharpest: float, order: int = ORDER) -> Floats:
    """The rule, with one node for all the batches so young that hardly one has lost two tasks."""
    nodes = ages.rule(largest, sharpest, order)
    young = nodes[2] * largest < 1e-8
    if young.sum() < 2 or young.all():
        return nodes
    weight = nodes[0, young].sum()
    gone = nodes[0, young] @ nodes[2, young] / weight
    return np.ascontiguousarray(np.column_stack([[weight, 1 - gone, gone], nodes[:, ~young]]))


def _over_sizes(nodes: Floats, sizes: Ints, chances: Floats, ordered: bool) -> Floats:
    """Integrate at the largest size and come down one size at a time, or integrate afresh where that is quicker."""
    afresh = np.array([_seconds(nodes, _fixed(size)) for size in np.geomspace(1, sizes[-1], 12)])
    afresh = np.interp(sizes, np.geomspace(1, sizes[-1], 12), afresh)
    descents = _DESCENT * np.diff(sizes, append=math.inf) * sizes
    require_time(np.minimum(afresh, descents).sum())
    total = np.zeros(sizes[-1] + 1)
    start = 0
    for top in np.flatnonzero(afresh < descents):
        size = int(sizes[top])
        steps = np.bincount(size - sizes[start : top + 1], chances[start : top + 1])
        left = _integrated(nodes, _fixed(size), size)
        run_sliced(descend, len(steps), descents[start:top].sum(), left, steps, total, ordered)
        start = int(top) + 1
    return total


def _fixed(size: float) -> tuple[float, ...]:
    return size, 0.0, 0.0, 1.0


def _integrated(nodes: Floats, law: tuple[float, ...], largest: int) -> Floats:
    left = np.zeros(largest + 1)
    run_sliced(add_thinned, nodes.shape[1], _seconds(nodes, law), nodes, np.array(law, float), left)
    return left


def _seconds(nodes: Floats, law: tuple[float, ...]) -> float:
    """About how long `add_thinned` takes."""
    (low, excess, order, dispersion), (_, stays, gone) = law, nodes
    fixed = np.minimum(24 * np.sqrt(low * stays * gone) + 8, low + 1)
    extra = 24 * np.sqrt(excess * stays * (gone + stays * dispersion)) + 8
    if order > 0:
        extra += 50 * excess * stays / order
    return float((_STEP * (fixed + extra) + _PRODUCT * fixed * extra).sum())


def _listed(rates: Floats) -> PoissonRates:
    sizes = np.flatnonzero(rates[1:]) + 1
    return sizes, rates[sizes]
