"""The search for one quantile, on laws whose quantiles are known."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fastq.distributions.quantiles import search_tail


@pytest.mark.parametrize("law", [stats.gamma(3), stats.gamma(0.02), stats.lognorm(2), stats.uniform(1, 0.001)])
@pytest.mark.parametrize("tail", [0.5, 0.01, 1e-12])
@pytest.mark.parametrize("guess", [1e-9, 1.0, 1e9, math.nan])
def test_any_guess_will_do(law, tail, guess):
    assert search_tail(law.sf, tail, guess) == pytest.approx(law.isf(tail), rel=1e-11)


def test_a_smooth_law_takes_few_values():
    asked = []
    search_tail(lambda x: asked.append(x) or stats.gamma.sf(x, 3), 0.01, 13.8)
    assert len(asked) <= 7


@given(st.lists(st.integers(0, 60), min_size=1, max_size=20, unique=True), st.integers(1, 39), st.floats(0.1, 99))
def test_atoms_are_met_exactly_even_from_the_flat_after_one(places, fortieths, guess):
    atoms, tail = np.sort(places) / 7, fortieths / 40

    def sf(x):
        return np.count_nonzero(atoms > x) / len(atoms)

    found = search_tail(sf, tail, guess / 7, atoms=lambda low, high: atoms[(atoms > low) & (atoms <= high)])
    assert found == min(atom for atom in atoms if sf(atom) <= tail)
