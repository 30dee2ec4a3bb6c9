"""Formulas of Daw and Pender (2018) whose printed form gives another number. Each row has both."""

import math

import pytest
from scipy import special

import fastq as fq

E = math.exp


def queue(batch, rate=3, mean=0.5):
    return fq.InfiniteServerQueue(rate, batch, fq.Exponential(mean))


def ein(x):
    return special.exp1(x) + math.log(x) + 0.5772156649015329


PAIRS = E(-1) - 1 + (E(-2) - 1) / 2
UNEVEN = queue({1: 0.5, 3: 0.5}, 5, 1)
STAYS = E(-2)


@pytest.mark.parametrize(
    ("ours", "printed", "right"),
    [
        pytest.param(lambda: queue(4).number_in_system().cumulant(2) / 16, 10 / 16, 1.5 * 10 / 16, id="2.12"),
        pytest.param(lambda: queue(4).number_in_system().cumulant(1) / 4, 1.5 * 4.5 / 4, 1.5, id="2.12 at k=1"),
        pytest.param(lambda: UNEVEN.diffusion_limit(0.5, 10).var(), 17.5 * (1 - E(-0.5)), 17.5 * (1 - E(-1)), id="3.9"),
        pytest.param(
            lambda: queue(fq.Geometric(9)).batch_limit(1).mgf(-1),
            E(-1.5 * (ein(1) - ein(STAYS))),
            ((1 + STAYS) / 2) ** 1.5,
            id="after lemma 3.4",
        ),
        pytest.param(lambda: queue(2).number_in_system().mgf(-1), E(3 * PAIRS), E(1.5 * PAIRS), id="after 2.4"),
        pytest.param(lambda: queue(2).number_in_system(1, 4).mgf(-1 / 2), 0.362000, 0.324473, id="after 2.10"),
        pytest.param(lambda: queue(2).batch_limit().mgf(-1), E(-1.5) * ein(1), E(-1.5 * ein(1)), id="after 2.8"),
        pytest.param(lambda: UNEVEN.number_in_system().mean(), 5, 10, id="after 3.9"),
        pytest.param(lambda: queue({1: 0.8, 2: 0.2}, 1, 1).ordered_subqueue_means()[0], 0.3, 0.9, id="after 3.10"),
    ],
)
def test_misprint(ours, printed, right):
    assert ours() == pytest.approx(right, abs=1e-6)
    assert abs(ours() - printed) > 0.03
