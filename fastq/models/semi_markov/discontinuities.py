"""The atoms of a delay and the jumps of its density, which a Fourier series would only slowly resolve.

At large s a service's transform is S_0 + S_1 / s, both sums of exponentials: its atoms, and its density's jumps. The
delay's follows by multiplying those out. What is listed is taken from the transform and added back exactly, so
leaving out the lighter ones costs only speed of convergence, and shows in the error.
"""

from collections.abc import Sequence

import numpy as np

from fastq.laws.transforms import Discontinuities
from fastq.models.semi_markov.jumps import LIGHTEST, Weighted, heaviest, merged, sizes
from fastq.models.semi_markov.workload import Workload
from fastq.numerics.convolution import convolve

_MOST_PRODUCTS = 10**7
_MOST_PRODUCTS_A_STEP = 10**6
_WORTHWHILE = 0.01
"""A step that can follow less than this share of the weight is not taken."""


def discontinuities(work: Workload, apart: list[int]) -> Discontinuities:
    """By rising place. Where one of the parts listed in `apart` is the whole delay, it is left out."""
    system, services = work.system, work.services
    scale = system.moments(1).sum(axis=-1).max() or 1.0
    jumps = [
        Discontinuities(part.jumps.places, part.jumps.atoms, np.nan_to_num(part.jumps.steps) * scale)
        for part in system.parts
    ]
    jumps = [Discontinuities(*(column[(each.atoms != 0) | (each.steps != 0)] for column in each)) for each in jumps]
    width = sum(len(each.places) for each in jumps) * system.types

    def advance(state: Weighted, opening: int, skipped: Sequence[int] = ()) -> Weighted:
        """One more service. The weights are [place, (atom, step), next type]."""
        places, weights = heaviest(state, max(_MOST_PRODUCTS_A_STEP // max(width, 1), 1))
        if sizes(weights).sum() < _WORTHWHILE * sizes(state[1]).sum():
            return places[:0], weights[:0]
        moved_places, moved_weights = [places[:0]], [weights[:0]]
        for part, (each, law, share) in enumerate(zip(jumps, system.law_of_part, system.part_weights)):
            if len(each.places) and part not in skipped:
                moved = weights @ (share * system.chances[opening] * (system.law_of[opening] == law))
                spread = each.atoms[:, None, None, None] * moved
                spread[:, :, 1] += each.steps[:, None, None] * moved[:, 0]
                moved_places.append((each.places[:, None] + places).ravel())
                moved_weights.append(spread.reshape(-1, 2, system.types))
        return merged(moved_places, moved_weights)

    # The work found at a busy server has transform rate v_0 (I - S* T) / s at large s.
    rate = system.rate * scale
    with_batch = convolve(system.batch, services) if any(each.atoms.any() for each in jumps) else np.zeros(1)
    length = max(len(with_batch), len(services))
    services, with_batch = (np.pad(row, (0, length - len(row))) for row in (services, with_batch))
    plain = opened = (np.zeros(1), np.array([[work.idle, 0 * work.idle]]))
    found: list[Weighted] = [(np.zeros(1), np.array([[1, rate]]) * services[0] * work.idle.sum())]
    products = 0
    if len({(law.low, law.high) for law in system.laws}) == 1 and 0 < system.laws[0].low == system.laws[0].high:
        # With one constant service the types play no part, however many services there are.
        steps = work.idle.sum() * rate * (services - with_batch) / scale
        return Discontinuities(system.laws[0].low * np.arange(length, dtype=float), work.idle.sum() * services, steps)
    for n in range(1, int(np.count_nonzero(np.cumsum((services + with_batch)[::-1]) > LIGHTEST))):
        if products > _MOST_PRODUCTS or not len(plain[0]) + len(opened[0]):
            break
        products += min((len(plain[0]) + len(opened[0])) * width, 2 * _MOST_PRODUCTS_A_STEP) + 2000
        alone = advance(opened, -1, apart) if n == 1 and apart else None
        plain = advance(plain, 0)
        opened = plain if len(system.chances) == 1 else advance(opened, -1 if n == 1 else 0)
        found.append((plain[0], plain[1].sum(axis=-1) @ [[0, rate * services[n]], [0, 0]]))
        own = alone or opened
        found.append((own[0], own[1].sum(axis=-1) @ [[services[n], -rate * with_batch[n]], [0, services[n]]]))
    places, weights = merged([places for places, _ in found], [weights for _, weights in found])
    return Discontinuities(places, weights[:, 0].copy(), weights[:, 1] / scale)
