"""Random batching queues: the solver against the twin, against itself by another route, and against simulation."""

import numpy as np
import pytest
from harness import assert_coverage, covers

from bulk_service_cases import (
    SERVICES,
    SMOOTH_SERVICES,
    assert_matches_the_chain,
    assert_the_routes_agree,
    erlang_queue_and_twin,
    poisson_queue,
    timed_queue,
)


@pytest.mark.parametrize("seed", range(100, 220))
def test_erlang_services_against_the_chain(seed):
    assert_matches_the_chain(*erlang_queue_and_twin(np.random.default_rng(seed)))


@pytest.mark.parametrize("seed", range(100, 200))
def test_the_short_route_against_the_general_one(seed):
    rng = np.random.default_rng(seed)
    assert_the_routes_agree(poisson_queue(rng, [1e-3, 0.3, 0.7, 0.95, 0.9999], SERVICES[:1], 300))
    assert_the_routes_agree(poisson_queue(rng, [0.01, 0.3, 0.6], SMOOTH_SERVICES, 8))


@pytest.mark.parametrize("seed", range(90))
def test_the_law_of_the_sojourn_has_littles_mean(seed):
    sojourn = timed_queue(np.random.default_rng(seed), [1e-4, 0.1, 0.5, 0.9, 0.9999]).sojourn_time()
    s = 1e-6 / sojourn.isf(0.01)
    assert -sojourn.lst(1j * s).imag / s == pytest.approx(sojourn.mean(), rel=1e-7 + 10 * sojourn.error)
    assert sojourn.error < 1e-4


def test_the_intervals_of_the_simulator_cover_the_exact_values():
    hits = []
    for seed in range(120):
        queue = timed_queue(np.random.default_rng(seed), [0.3, 0.5, 0.8])
        run, sojourn = queue.simulate(seed=seed, precision=0.02), queue.sojourn_time()
        law = run.sojourn_time() if seed % 2 else run.number_in_system()
        hits.append(covers(law, (sojourn if seed % 2 else queue.number_in_system()).mean()))
        x = sojourn.mean() * np.array([0.5, 1, 2])
        assert run.sojourn_time().cdf(x) == pytest.approx(sojourn.cdf(x), abs=0.02)
    assert_coverage(hits, highest=0.995)
