import datetime
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastq as fq
from twins.threshold import replay

Queue = fq.ThresholdQueue
MEASURES = [
    "number_in_system()",
    "number_in_system('departure')",
    "number_in_system('customer_arrival')",
    "number_waiting()",
    "number_waiting('dormant')",
    "number_waiting('partial')",
    "number_in_service()",
    "batch_size()",
    "waiting_time()",
    "waiting_time(part='backlog')",
    "waiting_time(part='filling')",
    "sojourn_time()",
]


@pytest.mark.parametrize(
    "queue",
    [
        Queue(fq.Poisson(0.6), fq.Geometric(6), 8, 5),
        Queue({0: 0.9, 1: 0.07, 30: 0.03}, lambda n: {2: 0.5, 3 + n // 2: 0.5}, 12, 9, timeout=7),
    ],
    ids=["paper", "timeout"],
)
def test_every_simulated_measure_agrees_with_the_exact_one(queue):
    run = queue.simulate(2 * 10**6, seed=3)
    for measure in MEASURES:
        simulated, exact = eval(f"run.{measure}"), eval(f"queue.{measure}")
        low, high = simulated.confidence_interval(level=0.9999)
        assert low <= exact.mean() <= high, measure
        assert simulated.distance(exact) < 2 * simulated.error < 0.04, measure
    assert run.content_covariance() == pytest.approx(queue.content_covariance(), rel=0.1)
    assert run.waiting_correlation() == pytest.approx(queue.waiting_correlation(), abs=0.01)
    assert run.joint_pgf(0.9, 0.9j, -0.8) == pytest.approx(queue.joint_pgf(0.9, 0.9j, -0.8), abs=0.005)
    assert run.waiting_pgf(0.9, 0.9) == pytest.approx(queue.waiting_time().pgf(0.9), abs=0.01)


def test_empty_slots_cost_nothing():
    queue = Queue(fq.Poisson(1e-8), fq.Geometric(10), 10, 5)
    low, high = queue.simulate(10**14, seed=1).waiting_time().confidence_interval(level=0.999)
    assert 0.98 * high < low < queue.waiting_time().mean() < high


def test_a_long_queue_loses_no_task():
    queue = Queue(fq.Bernoulli(0.099), 1000, 100)
    low, high = queue.simulate(10**8, seed=1).waiting_time().confidence_interval(level=0.999)
    assert low < queue.waiting_time().mean() < high


def test_the_seed_alone_fixes_the_result():
    queue = Queue(fq.Poisson(0.6), 6, 8, 5)
    one, two, other = (queue.simulate(10**5, *rest).sojourn_time().var() for rest in [(1, 1), (1, 2), (2, 2)])
    assert one == two != other
    assert math.isnan(Queue(fq.Poisson(0.6), 6, 8).simulate(10**5, seed=1).waiting_correlation())


def test_a_short_run_names_the_budget_that_it_needs():
    with pytest.warns(fq.ApproximationWarning, match="It needs events="):
        Queue(fq.Poisson(0.999), fq.Geometric(10), 10).simulate(10**5, seed=1).number_in_system()


def test_paths_follow_the_rule():
    assert Queue(3, 2, 8, 7).sample_paths(range(7))[0].tolist() == [0, 3, 6, 9, 12, 7, 10]
    # 7 at mark 0: a full batch leaves at 2; the other 3 wait until they are aged 5, and leave at 7.
    quiet = Queue(fq.Poisson(1e-15), 2, 4, 4, timeout=5)
    assert quiet.sample_paths([7, 0, 1.5, 2, 6], 2, initial=7, seed=1).tolist() == [[0, 7, 7, 3, 3]] * 2


def test_paths_reach_steady_state_and_an_overload_grows_at_its_drift():
    queue = Queue(fq.Poisson(0.5), fq.Geometric(4), 4, 3, timeout=3)
    ends, law = queue.sample_paths([0, 500], 4000, initial=30, seed=1), queue.number_in_system()
    assert (ends[:, 0] == 30).all()
    assert abs(ends[:, 1].mean() - law.mean()) < 4 * law.std() / math.sqrt(4000)
    assert Queue(fq.Poisson(2), 4, 4).sample_paths(10**6, seed=1)[0, 0] == pytest.approx(10**6, rel=0.01)


@given(
    st.lists(st.integers(-20, 60), min_size=1, max_size=40),
    st.integers(1, 6),
    st.integers(0, 5),
    st.sampled_from([None, 0, 0.5, 1.25, 100]),
    st.sampled_from([0, 0.25, 1]),
)
def test_replay_against_stepping_through_the_events(quarters, threshold, room, timeout, slope):
    times, rule = np.array(quarters) / 4, (lambda n: slope * (1 + n), threshold + room, threshold, timeout)
    run = fq.replay(times, *rule)
    waits, batches, end = replay(times.tolist(), *rule)
    services = [rule[0](size) for size in batches]
    levels = (np.arange(len(times)) + 0.5) / len(times)
    assert run.waiting_time().ppf(levels).tolist() == sorted(waits)
    assert run.sojourn_time().ppf(levels).tolist() == sorted(waits + np.repeat(services, batches))
    assert run.waiting_time().var() == pytest.approx(np.var(waits))
    assert run.batch_size().mean() == pytest.approx(np.mean(batches))
    assert run.busy_fraction == pytest.approx(sum(services) / (end - times.min()) if sum(services) else 0)
    assert (times * 4 == quarters).all()


def test_the_atom_at_the_timeout_is_not_split_by_rounding():
    wait = fq.replay(1.7e9 + 3.3 * np.arange(1000), 0.01, 4, 2, timeout=0.1).waiting_time()
    assert wait.support() == (0.1, 0.1)
    assert pickle.loads(pickle.dumps(wait)).cdf(0.1) == 1


def test_random_service_by_size_is_drawn_once_a_batch():
    times = np.repeat(1000.0 * np.arange(60_000), np.tile([1, 3], 30_000))
    run, again = (fq.replay(times, lambda n: fq.Exponential(n) if n > 1 else 7, 4, seed=1) for _ in range(2))
    sojourn = run.sojourn_time()
    assert sojourn.mean() == again.sojourn_time().mean() == pytest.approx((7 + 3 * 3) / 4, rel=0.02)
    assert sojourn.cdf(7) - sojourn.cdf(7 - 1e-6) == pytest.approx(0.25)  # this clock resolves only 1e-8
    assert len(np.unique(sojourn.ppf((np.arange(len(times)) + 0.5) / len(times)))) == 30_001


def test_a_capacity_and_threshold_beyond_the_trace():
    assert fq.replay([0, 1, 5], 1, 10**30, 10**20).waiting_time().mean() == 3


STAMPS = pd.to_datetime(["2024-03-31 00:59:59.75", "2024-03-31 01:00:00.25", "2024-03-31 00:59:58.50"], utc=True)


@pytest.mark.parametrize(
    "times",
    [
        STAMPS,
        pd.Series(STAMPS.tz_convert(datetime.timezone(datetime.timedelta(hours=2)))),
        list(STAMPS.to_pydatetime()),
        list(STAMPS.tz_localize(None)),
        STAMPS.tz_localize(None).to_numpy().astype("datetime64[ms]"),
        STAMPS - STAMPS[0],
        pd.Series([1.25, 1.75, 0]),
    ],
)
def test_datetimes_are_seconds(times):
    assert fq.replay(times, 1, 3, 3).waiting_time().ppf([0.2, 0.5, 0.8]).tolist() == [0, 0.5, 1.75]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": []}, "at least one"),
        ({"times": [[0, 1]]}, "flat list"),
        ({"times": [0, math.nan, 1]}, r"times\[1\]"),
        ({"times": [math.inf]}, "finite"),
        ({"times": ["2024-01-01"]}, "text"),
        ({"times": [STAMPS[0], pd.NaT]}, r"times\[1\] is missing"),
        ({"times": [STAMPS[0], STAMPS[1].tz_localize(None)]}, "time zone"),
        ({"service": -1}, "service"),
        ({"service": lambda n: 2.5 - n}, r"service\(3\)"),
        ({"threshold": 5}, "above the capacity"),
        ({"timeout": -1}, "timeout"),
        ({"timeout": math.nan}, "timeout"),
    ],
)
def test_bad_replays(change, message):
    with pytest.raises(fq.ParameterError, match=message):
        fq.replay(**{"times": [0, 1], "service": 1, "capacity": 4, **change})
