import numpy as np
import pytest
from scipy import stats

import fastq as fq
from fastq.laws import as_duration
from fastq.simulation.durations import duration_table
from fastq.simulation.events import lane_state
from fastq_kernels.simulation.durations import draw_durations

LAWS = [
    fq.Exponential(2),
    fq.Gamma(0.3, 1),
    fq.Uniform(1, 3),
    fq.LogNormal(1, 2),
    fq.Empirical([0, 1, 1, 5]),
    fq.Mixture([0.2, 0.3, 0.5], [0, fq.Erlang(3, 2), stats.pareto(1.5)]),
    stats.weibull_min(0.5),
    stats.beta(0.5, 0.5, loc=1),
    stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=False),
    2.5,
]


@pytest.mark.parametrize("index", range(len(LAWS)))
def test_draws_follow_their_law(index):
    laws = [as_duration("law", law) for law in LAWS]
    rng, draws = np.random.default_rng(index), np.empty((25_001, 16))
    draw_durations(rng, lane_state(rng), duration_table(laws), index, draws)
    draws = np.sort(draws, axis=None)
    x = draws[::100]
    assert np.abs(np.searchsorted(draws, x, "right") / len(draws) - laws[index].cdf(x)).max() < 2 / len(draws) ** 0.5
    assert laws[index].low <= draws[0] <= draws[-1] <= laws[index].high
