from itertools import product

import numpy as np
import pytest

import fastq as fq

TANDEM = fq.GeometricTandem({1: 1, 2: 0.5}, [{1: 2, 3: 2}, {1: 3, 4: 2}], {1: {2: 0.4}})


def by_brute_force(ahead, behind, upstream, longest=60, enough=3):
    """The mean time given a full batch, on the chain of (ahead, behind, upstream)."""
    states = {state: i for i, state in enumerate(product(range(ahead + 1), range(enough + 1), range(longest + 1)))}
    outflow, success = np.zeros((len(states), len(states))), np.zeros(len(states))
    for (a, b, u), i in states.items():
        arriving = [*TANDEM.arrivals.items(), *(TANDEM.node(0).special_arrivals.items() if u == 0 else [])]
        moves = [((a, b, min(u + k, longest)), rate) for k, rate in arriving]
        moves += [((a, min(b + k * (k <= u), enough), max(u - k, 0)), rate) for k, rate in TANDEM.departures[0].items()]
        moves += [((a, min(b + 2, enough), u), 0.4)]
        moves += [((a - k, b, u), rate) for k, rate in TANDEM.departures[1].items()]
        for target, rate in moves:
            outflow[i, i] += rate
            if target[0] >= 0:
                outflow[i, states[target]] -= rate
            elif -target[0] <= b + 1:
                success[i] += rate
    chance = np.linalg.solve(outflow, success)
    return (np.linalg.solve(outflow, chance) / chance)[states[ahead, min(behind, enough), upstream]]


@pytest.mark.parametrize("place", [(0, 0, 0), (2, 0, 1), (4, 1, 30), (1, 7, 2)])
def test_remaining_time_given_the_first_node(place):
    assert TANDEM.remaining_time(*place, leaves="full").mean() == pytest.approx(by_brute_force(*place), rel=1e-10)
    assert TANDEM.remaining_time(*place).mean() == TANDEM.node(1).remaining_time(place[0]).mean()
