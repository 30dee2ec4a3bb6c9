"""95% intervals of far tails cover at least 93% of 400 seeds, or the run warns."""

import warnings

import numpy as np
import pytest
from harness import assert_coverage

import fastq as fq
from far_tail_cases import CASES, law_of

SEEDS = 400


@pytest.mark.parametrize("tail", [1e-2, 1e-6, 1e-9])
@pytest.mark.parametrize("case", CASES)
def test_at_a_coarse_precision(case, tail, record_property):
    """The shortest run is the hardest to be honest about. The tail is read where the exact law is sure of it."""
    exact, hits = law_of(case), []
    point = float(exact._quantile(np.array([tail]), True)[0])
    for seed in range(SEEDS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            law = law_of(case, seed=seed, n_jobs=1, precision=0.2, statistic=1 - tail)
            estimates = (law.sf(point), exact.sf(point)), (law.isf(tail), point), (law.mean(), exact.mean())
        warned = any(each.category is fq.ApproximationWarning for each in caught)
        intervals = ((estimate.confidence_interval(), truth) for estimate, truth in estimates)
        hits.append([warned or low <= truth <= high for (low, high), truth in intervals])
    for name, own in zip(("sf", "isf", "mean"), zip(*hits)):
        record_property(name, sum(own) / SEEDS)
        assert_coverage(own, highest=1)
