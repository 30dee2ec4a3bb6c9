"""The atoms of a delay and the jumps of its density, which a Fourier series would only slowly resolve.

At large s a service's transform is S_0 + S_1 / s, both sums of exponentials: its atoms, and its density's jumps. The
delay's follows by multiplying those out. What is listed is taken from the transform and added back exactly, so
leaving out the lighter corners costs only speed of convergence, and shows in the error.
"""

import numpy as np

from fastq.models.semi_markov.parts import Jumps
from fastq.models.semi_markov.work import Work
from fastq_kernels.arrays import Floats

_MOST_PRODUCTS = 10**7
_MOST_PRODUCTS_A_STEP = 10**6
_LIGHTEST = 1e-14

Weighted = tuple[Floats, Floats]
"""Places, and weights[place, ...]."""


def corners(work: Work) -> Jumps:
    """By rising place."""
    system, services = work.system, work.services
    scale = system.moments(1).sum(axis=-1).max() or 1.0
    jumps = [
        Jumps(part.jumps.places, part.jumps.atoms, np.nan_to_num(part.jumps.steps) * scale) for part in system.parts
    ]
    jumps = [Jumps(*(column[(each.atoms != 0) | (each.steps != 0)] for column in each)) for each in jumps]
    width = sum(len(each.places) for each in jumps) * system.types

    def advance(state: Weighted, opening: int) -> Weighted:
        """One more service. The weights are [place, (atom, step), next type]."""
        places, weights = _heaviest(state, max(_MOST_PRODUCTS_A_STEP // max(width, 1), 1))
        moved_places, moved_weights = [places[:0]], [weights[:0]]
        for each, law, share in zip(jumps, system.law_of_part, system.part_weights):
            if len(each.places):
                moved = weights @ (share * system.chances[opening] * (system.law_of[opening] == law))
                spread = each.atoms[:, None, None, None] * moved
                spread[:, :, 1] += each.steps[:, None, None] * moved[:, 0]
                moved_places.append((each.places[:, None] + places).ravel())
                moved_weights.append(spread.reshape(-1, 2, system.types))
        return _merged(moved_places, moved_weights)

    # The work found at a busy server has transform rate v_0 (I - S* T) / s at large s.
    rate = system.rate * scale
    with_batch = np.convolve(system.batch, services) if any(each.atoms.any() for each in jumps) else np.zeros(1)
    length = max(len(with_batch), len(services))
    services, with_batch = (np.pad(row, (0, length - len(row))) for row in (services, with_batch))
    plain = opened = (np.zeros(1), np.array([[work.idle, 0 * work.idle]]))
    found: list[Weighted] = [(np.zeros(1), np.array([[1, rate]]) * services[0] * work.idle.sum())]
    products = 0
    for n in range(1, int(np.count_nonzero(np.cumsum((services + with_batch)[::-1]) > _LIGHTEST))):
        if products > _MOST_PRODUCTS or not len(plain[0]) + len(opened[0]):
            break
        products += min((len(plain[0]) + len(opened[0])) * width, 2 * _MOST_PRODUCTS_A_STEP) + 2000
        plain = advance(plain, 0)
        opened = plain if len(system.chances) == 1 else advance(opened, -1 if n == 1 else 0)
        found.append((plain[0], plain[1].sum(axis=-1) @ [[0, rate * services[n]], [0, 0]]))
        found.append((opened[0], opened[1].sum(axis=-1) @ [[services[n], -rate * with_batch[n]], [0, services[n]]]))
    places, weights = _merged([places for places, _ in found], [weights for _, weights in found])
    return Jumps(places, weights[:, 0].copy(), weights[:, 1] / scale)


def _sizes(weights: Floats) -> Floats:
    return np.abs(weights).sum(axis=tuple(range(1, weights.ndim)))


def _heaviest(state: Weighted, most: int) -> Weighted:
    places, weights = state
    kept = np.argsort(-_sizes(weights), kind="stable")[:most] if len(places) > most else slice(None)
    return places[kept], weights[kept]


def _merged(all_places: list[Floats], all_weights: list[Floats]) -> Weighted:
    """Places that differ only by rounding become one."""
    places, weights = np.concatenate(all_places), np.concatenate(all_weights)
    order = np.flatnonzero(_sizes(weights) > _LIGHTEST / 100)
    order = order[np.argsort(places[order], kind="stable")]
    places, weights = places[order], weights[order]
    firsts = np.flatnonzero(np.diff(places, prepend=-1.0) > 1e-13 * places)
    return (places[firsts], np.add.reduceat(weights, firsts)) if len(places) else (places, weights)
