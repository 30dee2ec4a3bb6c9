"""Days of changing demand and staff against their twin, and the coverage of their simulated intervals."""

import numpy as np
import pytest
from harness import assert_coverage

import fastq as fq
from day_cases import check_exact, simulated_intervals

SHIFTS = fq.Piecewise([0, 4, 8], [6, 14, 9])
WARD = fq.MultiServerQueue(fq.Periodic(4, [-2], period=12), fq.Exponential(2), SHIFTS)


@pytest.mark.parametrize("seed", range(100, 200))
def test_against_the_twin(seed):
    check_exact(seed)


@pytest.mark.filterwarnings("ignore::fastq.ApproximationWarning")
def test_intervals_cover_on_random_days():
    hits = []
    for seed in range(100, 200):
        for _, estimate, truth in simulated_intervals(seed, seed):
            low, high = estimate.confidence_interval()
            hits += [low <= truth <= high] * (high - low > 1e-9)
    assert_coverage(hits, slack=0.03)


@pytest.mark.parametrize("options", [{"precision": 0.03}, {"events": 20_000}], ids=str)
@pytest.mark.parametrize("period", [None, 12])
def test_every_column_of_a_table_covers(options, period):
    queue = WARD.replace(buffer=12, patience=fq.Exponential(5))
    exact = queue.during(0, 12, period=period).table(0.3)
    runs = [queue.simulate(seed=seed, **options).during(0, 12, period=period).table(0.3) for seed in range(400)]
    for name in exact.columns[3:]:
        hits = np.array([(run[f"{name}_low"] <= exact[name]) & (exact[name] <= run[f"{name}_high"]) for run in runs])
        for row in hits.T:
            assert_coverage(row, slack=0.03, highest=1.0)


def test_a_heavy_repeating_day_is_warmed_up_enough():
    queue = WARD.replace(arrivals=fq.Periodic(5.0, [-2], period=12))
    truth = queue.during(0, 12, period=12).number_in_system().mean()
    laws = (queue.simulate(seed=seed, precision=0.05).during(0, 12, period=12).number_in_system() for seed in range(60))
    assert_coverage([low <= truth <= high for low, high in (law.confidence_interval() for law in laws)], highest=1.0)
