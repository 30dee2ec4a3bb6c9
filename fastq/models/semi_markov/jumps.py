"""Lists of a law's atoms and of the steps of its density, and what sums and interruptions do to them.

Each list is given a budget of work. An atom that it has no room for is `lost`, and no Fourier series will find it.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastq._late import special
from fastq.laws.transforms import DurationTransform
from fastq_kernels.arrays import Floats, Ints

LIGHTEST = 1e-14
_MOST_PRODUCTS = 3 * 10**6
_MOST_PRODUCTS_A_STEP = 2 * 10**5
_STEP_COST = 1300
"""In products: what numpy's calls cost on the shortest lists."""

Weighted = tuple[Floats, Floats]
"""Places, and weights[place, ...]."""


class Jumps(NamedTuple):
    places: Floats
    weights: Floats
    """[place, (atom, step)]. A step is in units of some mean service, so that the two compare."""
    lost: float = 0.0
    """A bound on the heaviest atom that is not listed."""

    @classmethod
    def at_zero(cls, atom: float, step: float = 0.0) -> "Jumps":
        return cls(np.zeros(1), np.array([[atom, step]]))

    @classmethod
    def of(cls, part: DurationTransform, unit: float) -> "Jumps":
        places, atoms, steps = part.jumps
        return cls(places, np.column_stack([atoms, np.nan_to_num(steps) * unit]))

    @classmethod
    def mixed(cls, terms: Iterable[tuple[float, "Jumps"]]) -> "Jumps":
        terms = [(0.0, cls.at_zero(0.0)), *terms]
        listed = merged([each.places for _, each in terms], [weight * each.weights for weight, each in terms])
        return cls(*listed, max(abs(weight) * each.lost for weight, each in terms))

    def as_steps(self) -> "Jumps":
        """Of the integral of this measure."""
        return Jumps(self.places, self.weights @ [[0.0, 1.0], [0.0, 0.0]])

    def plus(self, other: "Jumps") -> "Jumps":
        """Of the sum of two independent times: atoms multiply, and a step is moved by each atom of the other."""
        left, right, cut = _heaviest_pairs(sizes(self.weights), sizes(other.weights))
        products = self.weights[left, :1] * other.weights[right]
        products[:, 1] += self.weights[left, 1] * other.weights[right, 0]
        places, weights = merged([self.places[left] + other.places[right]], [products])
        own, others = self.weights[:, 0], other.weights[:, 0]
        # On a lattice many products fall on one place, and more so among those that were cut than among the rest.
        meeting = min((len(left) / max(len(places), 1)) ** 2, len(own), len(others))
        dropped = min(cut * meeting, own.max(initial=0.0), others.max(initial=0.0))
        return Jumps(
            places, weights, max(dropped, self.lost * others.max(initial=0.0), other.lost * own.max(initial=0.0))
        )

    def repeated(self, chances: Floats) -> "Jumps":
        """Of a sum of n such times, with `chances[n]`."""
        if len(self.places) == 1 and not self.weights[0, 1]:
            counts = np.flatnonzero(chances)
            atoms = chances[counts] * self.weights[0, 0] ** counts
            return Jumps(*merged([counts * self.places[0]], [np.column_stack([atoms, 0 * atoms])]))
        terms = list(zip(chances, self._sums(Jumps.at_zero(1.0))))
        unlisted = chances[len(terms) :].sum() * terms[-1][1].weights[:, 0].max(initial=0.0)
        total = Jumps.mixed(terms)
        return total._replace(lost=max(total.lost, unlisted))

    def stretched(self, rate: float, work: "Jumps") -> "Jumps":
        """Of the time to clear this much, and the `work` of each batch that comes meanwhile at `rate`.

        By Kendall's identity, x is cleared at t after n batches with x / t times the chance that n come by t and bring
        t - x.
        """
        terms = [(1.0, self._replace(weights=self.weights * np.exp(-rate * self.places)[:, None]))]
        later = self.places > 0
        weighed = Jumps(self.places[later], (self.weights * self.places[:, None])[later])
        if not (len(weighed.places) and len(work.places)):
            return terms[0][1]

        def cleared(n: Floats | int, times: Floats, weights: Floats) -> Jumps:
            chances = np.exp(special.xlogy(n, rate * times) - rate * times - special.gammaln(n + 1)) / times
            return Jumps(times, weights * chances[:, None])

        if len(work.places) == 1 and not work.weights[0, 1]:
            counts = np.arange(1.0, max(_MOST_PRODUCTS_A_STEP // len(weighed.places), 2))[:, None]
            times = (weighed.places + counts * work.places[0]).ravel()
            weights = (work.weights[0, 0] ** counts)[:, :, None] * weighed.weights
            terms.append((1.0, cleared(counts.repeat(len(weighed.places)), times, weights.reshape(-1, 2))))
            last, n = terms[-1][1].weights[-len(weighed.places) :], len(counts)
        else:
            for n, sums in enumerate(work._sums(weighed.plus(work)), 1):
                terms.append((1.0, cleared(n, sums.places, sums.weights)))
                last = terms[-1][1].weights
                if sums.lost:
                    terms[-1] = (
                        1.0,
                        terms[-1][1]._replace(lost=min(sums.lost * rate / n**1.5, last[:, 0].max(initial=0.0))),
                    )
                if n > rate * weighed.places[-1] and sizes(last).sum() < LIGHTEST:
                    break
        total = Jumps.mixed(terms)
        lost = max(self.lost, work.lost * bool(self.weights[later, 0].any()), total.lost, last[:, 0].max(initial=0.0))
        if last[:, 0].any():  # the budget ran out, perhaps before the terms of a large x had peaked
            lost = max(lost, self.weights[rate * self.places > n / 2, 0].max(initial=0.0) / math.sqrt(n))
        return total._replace(lost=lost)

    def _sums(self, start: "Jumps") -> Iterator["Jumps"]:
        """`start` plus none of these times, plus one, and so on, until nothing is left or the budget is spent."""
        products = 0
        yield start
        while products < _MOST_PRODUCTS and len(start.places):
            products += min(len(start.places) * len(self.places), _MOST_PRODUCTS_A_STEP) + _STEP_COST
            yield (start := start.plus(self))


def _heaviest_pairs(first: Floats, second: Floats) -> tuple[Ints, Ints, float]:
    """As many pairs of places as a step may take, and the product of sizes under which the rest were cut."""
    if len(first) * len(second) <= _MOST_PRODUCTS_A_STEP:
        return *np.divmod(np.arange(len(first) * len(second)), len(second) or 1), 0.0
    order, cut = np.argsort(-second), LIGHTEST
    falling = -second[order]
    while (counts := np.searchsorted(falling, -cut / np.maximum(first, 1e-200))).sum() > _MOST_PRODUCTS_A_STEP:
        cut *= 4
    ranks = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(np.arange(len(first)), counts), order[ranks], cut


def sizes(weights: Floats) -> Floats:
    width = math.prod(weights.shape[1:])
    return np.abs(weights).reshape(-1, width) @ np.ones(width)  # far quicker than a sum along a short axis


def heaviest(state: Weighted, most: int) -> Weighted:
    places, weights = state
    kept = np.sort(np.argpartition(-sizes(weights), most)[:most]) if len(places) > most else slice(None)
    return places[kept], weights[kept]


def merged(all_places: list[Floats], all_weights: list[Floats]) -> Weighted:
    """Places that differ only by rounding become one."""
    places, weights = np.concatenate(all_places), np.concatenate(all_weights)
    order = np.flatnonzero(sizes(weights) > LIGHTEST / 100)
    order = order[np.argsort(places[order])]
    places, weights = places[order], weights.take(order, axis=0)
    firsts = np.flatnonzero(np.diff(places, prepend=-1.0) > 1e-13 * places)
    return (places[firsts], np.add.reduceat(weights, firsts)) if len(places) else (places, weights)
