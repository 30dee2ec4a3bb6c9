"""95% intervals of far tails cover at least 93% of 400 seeds, or the run warns."""

import warnings

import numpy as np
import pytest
from harness import assert_coverage

import fastq as fq
from far_tail_cases import CASES, SHARES, law_of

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
        record_property(name, float(np.mean(own)))
        assert_coverage(own, highest=1)


@pytest.mark.parametrize("case", SHARES)
def test_rare_shares(case, record_property):
    queue, share = SHARES[case]
    truth, runs = getattr(queue, share)(), (queue.simulate(seed=seed, n_jobs=1, precision=0.3) for seed in range(SEEDS))
    hits = [low <= truth <= high for low, high in (getattr(run, share)().confidence_interval() for run in runs)]
    record_property("share", float(np.mean(hits)))
    assert_coverage(hits, highest=1)


@pytest.mark.parametrize("case", [*CASES, *SHARES])
def test_a_long_run_has_no_bias(case, record_property):
    """One of a few percent would hide within the intervals of short runs."""
    if case in SHARES:
        queue, share = SHARES[case]
        found, truth = getattr(queue.simulate(seed=0, precision=0.025), share)(), getattr(queue, share)()
    else:
        point = float(law_of(case).isf(1e-6))
        found, truth = law_of(case, events=3 * 10**8, seed=0, statistic=1 - 1e-6).sf(point), law_of(case).sf(point)
    low, high = found.confidence_interval(0.999)
    record_property("interval", f"{low / truth:.3f} to {high / truth:.3f}")
    assert low <= truth <= high and high < 1.25 * low
