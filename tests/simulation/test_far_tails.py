"""The weighted ensemble against the exact views."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fastq as fq
from far_tail_cases import CASES, SHARES, law_of
from fastq.laws import as_duration
from fastq.simulation import stopping
from fastq.simulation.ensemble import Ensemble
from fastq.simulation.splitting import far_table
from fastq_kernels.simulation.ensemble import select


def holds(estimate, truth):
    low, high = estimate.confidence_interval(0.9999)
    return low <= truth <= high


@pytest.mark.parametrize("case", CASES)
def test_a_tail_of_one_in_a_million_and_the_body(case):
    exact, law = law_of(case), law_of(case, seed=1, precision=0.1, statistic=1 - 1e-6)
    far, median = exact.isf([1e-6, 0.3])
    assert law.isf(1e-6) == pytest.approx(far, rel=0.1) and holds(law.isf(1e-6), far)
    assert holds(law.sf(far), exact.sf(far)) and holds(law.sf(median), exact.sf(median))
    assert law.mean() == pytest.approx(exact.mean(), rel=0.05) and holds(law.mean(), exact.mean())


@pytest.mark.parametrize("load", [0.3, 0.9])
def test_the_farthest_tail(load):
    law = fq.BatchQueue(load, 1).simulate(seed=1, precision=0.05, statistic=1 - 1e-12).number_in_system()
    far = int(np.log(1e-12) / np.log(load))
    assert holds(law.sf(far), load ** (far + 1)) and law.isf(1e-12) == pytest.approx(far, rel=0.05)


def test_several_batching_servers_of_one_task_are_erlangs():
    exact = fq.MultiServerQueue(3.5, fq.Exponential(1), 4).sojourn_time()
    run = fq.BulkServiceQueue(3.5, fq.Exponential(1), 1, servers=4).simulate(seed=1, precision=0.1, statistic=1 - 1e-6)
    assert holds(run.sojourn_time().isf(1e-6), exact.isf(1e-6))


@pytest.mark.parametrize("case", SHARES)
def test_rare_shares(case):
    queue, share = SHARES[case]
    truth, found = getattr(queue, share)(), getattr(queue.simulate(seed=1, precision=0.3), share)()
    assert truth < 1e-5 and holds(found, truth) and found == pytest.approx(truth, rel=0.5)


def test_threads_change_nothing_and_controls_off_is_the_plain_run():
    queue, options = fq.BatchQueue(0.9, 1), {"events": 10**8, "seed": 1, "statistic": 1 - 1e-9}
    one, two = (queue.simulate(n_jobs=n_jobs, **options).number_in_system() for n_jobs in (1, 2))
    assert (one.sf(196), one.mean()) == (two.sf(196), two.mean()) and one.sf(196) > 0
    with pytest.warns(fq.ApproximationWarning, match="statistic="):
        assert queue.simulate(**options | {"events": 10**6}, controls=False).number_in_system().sf(196) == 0


@pytest.mark.parametrize("rate", [144, 170])
def test_a_near_tail_runs_until_it_has_met_the_long_partial_batches(rate):
    server = fq.Queue(rate, lambda n: fq.Erlang(20, 0.05 + 0.004 * n), capacity=32)
    run = server.simulate(seed=1, precision=0.02, statistic=0.99)
    low, high = run.sojourn_time().ppf(0.99).confidence_interval(0.999)
    assert low < server.sojourn_time().ppf(0.99) < high


def test_a_tail_that_rests_on_batches_too_rare_to_draw_warns():
    queue = fq.BatchQueue({1: 0.5, 200: 1e-11}, 1)
    with pytest.warns(fq.ApproximationWarning, match="single batches"):
        queue.simulate(seed=1, precision=0.1, statistic=1 - 1e-9).number_in_system()


@pytest.mark.parametrize(("load", "events"), [(0.9999, 10**5), (0.99, 10**6), (0.9, 10**6)])
@pytest.mark.filterwarnings("ignore::fastq.ApproximationWarning")
def test_an_ensemble_that_cannot_settle_keeps_to_the_budget(load, events, monkeypatch):
    begun = []
    monkeypatch.setattr(stopping, "Ensemble", lambda *given: begun.append(Ensemble(*given)) or begun[-1])
    queue = fq.BatchQueue(load, 1)
    mean = queue.simulate(events, 1, statistic=1 - 1e-9).number_in_system().mean()
    assert begun[0].events <= events and mean == queue.simulate(events, 1).number_in_system().mean()


def test_a_run_of_days_is_refused():
    with pytest.raises(fq.TooLargeError, match="days"):
        fq.BatchQueue(1 - 1e-7, 1).simulate(statistic=0.999).number_in_system()


@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(9, 40))
def test_selection_keeps_the_share_of_each_cell(seed, cells, copies):
    rng = np.random.default_rng(seed)
    places, weights = rng.integers(cells, size=(copies, 16)), rng.random((copies, 16)) ** 20 + 1e-90
    weights[1:] *= rng.random((copies - 1, 16)) < 0.7
    before, new_places, new_weights = places.copy(), places, weights.copy()
    select(rng.random((16, cells + 1)), new_places, new_weights, parents := np.empty_like(places))
    for lane in range(16):
        old, new = (np.bincount(p[:, lane], w[:, lane], cells) for p, w in ((before, weights), (places, new_weights)))
        assert new / new.sum() == pytest.approx(old / old.sum(), rel=1e-9, abs=0)
        assert np.ptp(np.bincount(places[:, lane], minlength=cells)[old > 0]) <= 1
        own = parents[:, lane]
        assert (
            (own[own] == own).all() and (weights[own, lane] > 0).all() and (before[own, lane] == places[:, lane]).all()
        )


@pytest.mark.parametrize(("load", "tail", "split"), [(0.5, 1e-2, False), (0.9, 1e-3, True), (0.99, 1e-2, True)])
def test_a_near_tail_is_split_only_if_a_plain_run_would_be_slow(load, tail, split, monkeypatch):
    begun = []
    monkeypatch.setattr(stopping, "Ensemble", lambda *given: begun.append(given) or Ensemble(*given))
    queue = fq.SemiMarkovQueue(load, service=fq.Exponential(1))
    quantile = queue.simulate(seed=1, statistic=1 - tail).sojourn_time().isf(tail)
    assert bool(begun) == split and holds(quantile, -np.log(tail) / (1 - load))


@pytest.mark.parametrize("weight", [5e-324, 1e-310, 1e-101])
def test_selection_gives_up_a_cell_that_would_underflow(weight):
    places, weights = np.zeros((12, 16), np.int64), np.full((12, 16), 1 / 11)
    places[0], weights[0] = 1, weight
    select(np.random.default_rng(1).random((16, 3)), places, weights, parents := np.empty_like(places))
    assert (places == 0).all() and (parents > 0).all() and weights == pytest.approx(1 / 12)


@pytest.mark.parametrize(
    "service",
    [fq.LogNormal(1, 2), stats.pareto(4.5), fq.Uniform(0, 2), fq.Mixture([1 - 1e-5, 1e-5], [fq.Erlang(2, 1), 3000])],
)
def test_far_draws_have_the_law_of_the_tail(service):
    law = as_duration("service", service)
    falls, values = far_table(law, 1000)
    x = np.interp(grid := np.linspace(0.01, 20, 500), falls, values)
    tails = law.sf(values[:1]) * np.exp(-grid)
    assert (law.sf(x * (1 + 1e-3)) <= tails * 1.001).all() and (law.sf(x * (1 - 1e-3)) >= tails * 0.999).all()


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_climb_that_outruns_its_weights_goes_on(seed):
    queue = fq.SemiMarkovQueue(0.85, service=1)
    far = queue.simulate(5 * 10**7, seed, precision=0.05, statistic=1 - 1e-8).waiting_time().isf(1e-8)
    assert far == pytest.approx(queue.waiting_time().isf(1e-8), rel=0.05)


@pytest.mark.parametrize("seed", [11, 41, 102])
def test_a_long_tailed_service_keeps_its_far_draws(seed):
    queue = fq.SemiMarkovQueue(0.9, service=fq.LogNormal(1, (np.e - 1) ** 0.5))
    far = queue.waiting_time().isf(1e-6)
    assert holds(queue.simulate(seed=seed, precision=0.2, statistic=1 - 1e-6).waiting_time().sf(far), 1e-6)


def test_a_light_load_whose_noise_is_mostly_idle_time():
    queue = fq.SemiMarkovQueue(0.2, service=1)
    far = queue.simulate(seed=1, precision=0.2, statistic=1 - 1e-6).waiting_time().isf(1e-6)
    assert holds(far, queue.waiting_time().isf(1e-6))


def test_a_shared_job_of_a_given_size():
    queue = fq.ProcessorSharingQueue(0.7, fq.Exponential(1))
    far = queue.sojourn_time(size=5).isf(1e-7)
    found = queue.simulate(seed=1, precision=0.05, statistic=1 - 1e-7).sojourn_time(size=5).sf(far)
    assert holds(found, 1e-7) and found == pytest.approx(1e-7, rel=0.5)


def test_the_plane_makes_a_tandems_shortest_run_precise():
    law = fq.Tandem(0.95, [1, 1]).simulate(seed=1, precision=0.5, statistic=0.999).number_in_system(1)
    low, high = law.sf(134).confidence_interval()
    assert holds(law.sf(134), 0.95**135) and high / low < 1.15


def test_a_tail_on_a_few_samples_warns():
    queue = fq.BatchQueue(0.1, 1)  # the services after a task's arrival are not split, and here they decide its stay
    with pytest.warns(fq.ApproximationWarning, match="few samples"):
        queue.simulate(10**7, seed=1, statistic=1 - 1e-12).sojourn_time()
