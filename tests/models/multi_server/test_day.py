"""Many servers over a day: exact, simulated, and staffed."""

import datetime
import math
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastq as fq
from day_cases import check_exact, simulated_intervals

ONE = fq.Exponential(1)
RATE, STAFF = fq.Piecewise([0, 4, 8], [2, 5, 1]), fq.Piecewise([0, 3, 6, 8], [4, 7, 0, 3])
DAY = fq.MultiServerQueue(RATE, ONE, STAFF, patience=fq.Exponential(2))


@pytest.mark.parametrize("seed", [1, 2, 3, 7, 8, 9, 15, 17, 21])
def test_against_the_twin(seed):
    check_exact(seed)


@pytest.mark.parametrize("seed", [0, 1, 3, 6, 7, 9, 107])
def test_simulation_against_the_twin(seed):
    for name, estimate, truth in simulated_intervals(seed, 1):
        low, high = estimate.confidence_interval(0.9999)
        assert low - 1e-9 <= truth <= high + 1e-9, name


@pytest.mark.parametrize(
    "queue",
    [
        fq.MultiServerQueue(9.5, ONE, 10),
        fq.MultiServerQueue(fq.Batches(3, fq.Geometric(3)), ONE, 8, patience=fq.Exponential(2)),
        fq.MultiServerQueue({1: 2, 6: 1}, ONE, 7, 4, admit="whole"),
        fq.MultiServerQueue(fq.Batches(1, stats.zipf(2.5)), ONE, 3, 6),
    ],
)
def test_a_constant_day_that_repeats_is_the_steady_state(queue):
    day, x = queue.during(1, 4, period=5), np.array([0, 0.1, 1, 4])
    assert day.number_in_system().distance(queue.number_in_system()) < day.number_in_system().error + 1e-13 < 1e-8
    assert day.service_level(0.3) == pytest.approx(queue.service_level(0.3), abs=1e-9)
    ours, steady = day.waiting_time(), queue.waiting_time()
    for method in ("cdf", "pdf", "lst"):
        assert_allclose(getattr(ours, method)(x), getattr(steady, method)(x), atol=1e-8)
    assert_allclose([ours.ppf(0.99), *ours.stats("mvs")], [steady.ppf(0.99), *steady.stats("mvs")], rtol=1e-6)


def test_a_repeating_day_near_its_capacity():
    steady = fq.MultiServerQueue(9.999, ONE, 10)
    wait = steady.during(0, 5, period=5).waiting_time().mean()
    assert wait == pytest.approx(steady.waiting_time().mean(), rel=1e-9)
    steady = steady.replace(arrivals=9.7)
    cut = steady.replace(arrivals=fq.Piecewise([0, 2], [9.7, 9.7])).during(0, 5, period=5).number_in_system()
    assert cut.distance(steady.number_in_system()) < cut.error < 1e-9


def test_patience_equal_to_service_makes_the_count_poisson_at_any_size():
    rate = fq.Periodic(3000, [-1500], [600], period=8)
    law = fq.MultiServerQueue(rate, ONE, fq.Piecewise([0, 2], [1500, 4000]), patience=ONE).during(3).number_in_system()
    mean = fq.InfiniteServerQueue(rate, 1, ONE).fluid_limit(3)
    assert law.distance(stats.poisson(mean)) < law.error + 1e-12 < 1e-10


def test_those_who_come_before_opening_wait_for_it():
    queue = fq.MultiServerQueue(0.5, ONE, fq.Piecewise([10], [60]))
    assert queue.during(0, 10).waiting_time().distance(stats.uniform(0, 10)) < 1e-10
    assert queue.during(4).waiting_time().ppf([0.01, 0.99]).tolist() == [6, 6]
    assert [queue.during(4).service_level(x) for x in (5.999, 6)] == pytest.approx([0, 1], abs=1e-12)


def test_a_table_is_its_rows_asked_one_by_one():
    table = DAY.during(1, 10.5).table(0.4, every=2)
    assert table.index.tolist() == [1, 3, 5, 7, 9] and table["end"].iloc[-1] == 10.5
    assert table["arrivals"].tolist() == [4, 7, 10, 6, 1.5] and table["servers"].tolist() == [4, 7, 3.5, 1.5, 3]
    for start, row in table.iterrows():
        view = DAY.during(start, row["end"])
        wait = view.waiting_time()
        own = view.service_level(0.4), view.abandonment_probability(), wait.expect(lambda x: x)
        assert_allclose(row[["service_level", "abandonment_probability", "mean_wait"]], own, atol=1e-8)
    assert (
        DAY.during(0, 9).table().index.tolist() == [0, 3, 4, 6, 8] and "service_level" not in DAY.during(0, 9).table()
    )


def test_rows_that_miss_a_change_by_rounding_meet_it():
    queue = fq.MultiServerQueue(fq.Piecewise([0, 0.3, 0.6], [9, 0, 9]), ONE, 2, patience=ONE)
    table = queue.during(0, 0.9).table(0.1, every=0.1)
    assert len(table) == 9 and (table["arrivals"] == 0).sum() == 3


@pytest.mark.parametrize("simulated", [False, True])
def test_a_row_without_arrivals(simulated):
    queue = DAY.replace(arrivals=fq.Piecewise([0, 2], [3, 0]))
    view = (queue.simulate(seed=1) if simulated else queue).during(2, 3)
    row = view.table(1).iloc[0]
    assert (row["service_level"], row["wait_probability"], view.service_level(0)) == (1, 0, 1)
    assert math.isnan(row["mean_wait"]) and row["mean_in_system"] > 1
    with pytest.raises(fq.ParameterError, match="No task arrives"):
        view.waiting_time()


@pytest.mark.parametrize(
    ("queue", "options"),
    [
        (DAY, {}),
        (DAY.replace(patience=None, arrivals=fq.Piecewise([0, 4, 6, 10], [2, 0, 30, 0])), {"initial": 9}),
        (DAY.replace(patience=None, service=fq.Exponential(5)), {"period": 12}),
        (DAY.replace(arrivals=fq.Batches(fq.Periodic(1, [1], period=12), 12), buffer=1, admit="whole"), {"initial": 5}),
    ],
)
def test_a_plan_meets_its_target_and_is_lean(queue, options):
    def worst(plan):
        return queue.replace(servers=plan).during(0, 12, **options).table(0.1, 2)["service_level"].min()

    plan = queue.during(0, 12, **options).staff(0.9, 0.1, 2)
    assert plan.times == [0, 2, 4, 6, 8, 10]
    assert worst(plan) >= 0.9 > worst(plan.replace(rates=[c - 2 * (c > 6) for c in plan.rates]))


def test_a_simulated_plan_holds_exactly_and_beds_need_more():
    ward = fq.MultiServerQueue(fq.Piecewise([0, 4, 8], [6, 2, 4]), fq.Exponential(3), 1)
    run = ward.simulate(seed=1, precision=0.02)
    shifts, beds = (run.during(0, 12, period=12, closing=rule).staff(0.8, 0.1, 2) for rule in ("overtime", "next_free"))
    assert ward.replace(servers=shifts).during(0, 12, period=12).table(0.1)["service_level"].min() > 0.8
    assert sum(beds.rates) > sum(shifts.rates)


def test_constant_times_follow_the_rules_for_ties():
    queue = fq.MultiServerQueue(fq.Renewal(1), 3, fq.Piecewise([0, 2.5, 7], [2, 1, 3]), patience=2)
    assert queue.sample_paths([0, 1, 2, 2.5, 3, 7], initial=1)[0, :4].tolist() == [1, 2, 3, 2]
    run = fq.MultiServerQueue(fq.Piecewise([0, 1], [0, 0]), 2, fq.Piecewise([0, 1], [3, 2]), patience=3).simulate(
        seed=1
    )
    shift, beds = (run.during(1.5, initial=4, closing=rule) for rule in ("overtime", "next_free"))
    assert (shift.number_in_system().mean(), beds.number_in_system().mean(), beds.service_level(0.5)) == (3, 4, 1)


def test_other_streams_settle_to_their_steady_state():
    for stream in (fq.Renewal(fq.Erlang(3, 0.5), {0: 0.2, 2: 0.8}), fq.Modulated([1, 6], [[0, 1], [1, 0]])):
        queue = fq.MultiServerQueue(stream, fq.Uniform(0, 2), 4, 3, fq.Uniform(0, 3))
        steady, day = queue.simulate(seed=1, precision=0.003), queue.simulate(seed=2).during(0, 3, period=3)
        assert day.service_level(0.2) == pytest.approx(steady.service_level(0.2), rel=0.025)
        assert day.number_in_system().mean() == pytest.approx(steady.number_in_system().mean(), rel=0.025)


def test_paths_threads_and_budgets():
    paths = DAY.sample_paths([7, 3, 0], 20_000, initial=2, seed=1)
    assert_allclose(paths.mean(axis=0), [DAY.during(t, initial=2).number_in_system().mean() for t in (7, 3, 0)], 0.02)
    one, many = (DAY.simulate(seed=1, n_jobs=jobs).during(0, 9).table(0.2) for jobs in (1, 3))
    assert one.equals(many) and 0.005 < (one["service_level_high"] - one["service_level_low"]).max() / 2 <= 0.01
    with pytest.warns(fq.ApproximationWarning, match="cap of 10,000"):
        DAY.simulate(10**4, seed=1, precision=0.001).during(0, 9).wait_probability()
    rare = DAY.replace(buffer=200).simulate(seed=1, atol=1e-4).during(0, 3).blocking_probability()
    assert rare == 0 < rare.confidence_interval()[1] <= 2e-4


def test_the_steady_service_level():
    queue = fq.MultiServerQueue(100 / 30, fq.Exponential(3), 14)
    erlang = 1 - queue.wait_probability() * math.exp(-4 / 3 / 3)
    assert queue.service_level(1 / 3) == pytest.approx(erlang, rel=1e-12)
    assert fq.Queue(0.5, ONE).service_level(2) == pytest.approx(1 - 0.5 / math.e)
    limit = fq.MultiServerQueue(9900, ONE, 10_000).heavy_traffic()
    assert limit.service_level(0.01) == pytest.approx(1 - limit.wait_probability() * math.exp(-100 / 99))
    for model in (queue, queue.replace(patience=ONE), queue.replace(arrivals=fq.Batches(1, stats.zipf(2.5)), buffer=3)):
        low, high = model.simulate(seed=1, precision=0.003).service_level(0.2).confidence_interval(0.9999)
        assert low < model.service_level(0.2) < high


def test_it_works_through_the_front_door_maps_and_pickles():
    door = fq.Queue(RATE, ONE, servers=STAFF, patience=fq.Exponential(2))
    assert door.solver == DAY == pickle.loads(pickle.dumps(DAY)) and math.isnan(door.load)
    level = DAY.during(0, 9).service_level(0.2)
    assert door.during(0, 9).service_level(0.2) == level
    assert door.simulate(seed=1).during(0, 9).service_level(0.2) == pytest.approx(level, rel=0.03)
    assert DAY.over(patience=[ONE, fq.Exponential(2)]).during(0, 9).service_level(0.2)[1] == level
    assert DAY.during(0, 9).summary().notna().all(axis=None)
    assert DAY.summary()["refused"].str.contains("during").all()
    law = DAY.during(0, 9).waiting_time()
    assert pickle.loads(pickle.dumps(law)).ppf(0.9) == law.ppf(0.9)


@pytest.mark.parametrize(
    "index",
    [
        ["11:30", "12:00", "12:30"],
        ["11:30:00", "12:00:00", "12:30:00"],
        ["11:30 AM", "12 pm", "12:30 p.m."],
        ["11:30-12:00", "12:00 - 12:30", " 12:30"],
        [datetime.time(11, 30), datetime.time(12), datetime.time(12, 30)],
        pd.date_range("2026-03-02 11:30", periods=3, freq="30min", tz="Europe/Oslo"),
        pd.period_range("2026-03-02 11:30", periods=3, freq="30min"),
        pd.to_timedelta([690, 720, 750], "min"),
        [690, 720, 750],
    ],
)
def test_a_forecast_as_planners_hold_it(index):
    calls, rate = pd.Series([60, 0, 90], index), fq.Piecewise([690, 720, 750, 780], [2, 0, 3, 0])
    assert fq.Piecewise.from_counts(calls) == fq.Piecewise.from_counts(calls.iloc[::-1]) == rate
    assert fq.Piecewise.from_counts(calls.iloc[::2], 30) == rate


def forecast(counts, index=None):
    return fq.Piecewise.from_counts(pd.Series(counts, index))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: forecast([1, 2, 3], ["08:00", "08:30", "10:00"]), "Give every"),
        (lambda: forecast([1, 2, 3], ["08:00", "08:30", "Total"]), "'Total'"),
        (lambda: forecast([1, None], ["08:00", "08:30"]), "fillna"),
        (lambda: forecast([1, 2], ["08:00", "8:00"]), "twice"),
        (lambda: forecast([1, 2]), "row numbers"),
        (DAY.waiting_time, "during"),
        (DAY.heavy_traffic, "during"),
        (lambda: DAY.simulate().service_level(1), "during"),
        (lambda: DAY.during(3, 2), "before start"),
        (lambda: DAY.during(0, math.inf), "end must"),
        (lambda: DAY.during(0, 5, period=4), "past period"),
        (lambda: DAY.during(0, 4, 1, 4), "initial"),
        (lambda: DAY.replace(buffer=1).during(0, 4, 6).number_waiting(), "initial=6"),
        (lambda: DAY.during(0, 4, closing="next_free"), r"simulate\(\).during"),
        (lambda: DAY.replace(service=1).during(0, 4).staff(0.8, 1), r"simulate\(\).during"),
        (lambda: DAY.during(1).table(), "instant"),
        (lambda: DAY.during(0, 4).table(every=0), "every"),
        (lambda: DAY.during(0, 4).staff(80, 1), "0.8"),
        (lambda: DAY.during(0, 4, period=5).staff(0.8, 1), "ends at the period"),
        (lambda: DAY.replace(servers=fq.Piecewise([0], [1.5])), "whole"),
        (lambda: DAY.replace(servers=fq.Piecewise([0], [0])), "at all times"),
        (lambda: DAY.replace(arrivals=math.sin), "Piecewise"),
        (lambda: fq.BatchQueue(fq.Batches(RATE, 2), 9), "changes over time"),
        (lambda: fq.BulkServiceQueue(RATE, 1, 4), "changes over time"),
        (lambda: fq.Queue(RATE, 1, capacity=2), "capacity=1"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(fq.ParameterError, match=words):
        call()


@pytest.mark.parametrize("simulated", [False, True])
def test_a_repeating_day_is_stable_only_within_its_capacity(simulated):
    for rate, outcome in ((2.5, nullcontext()), (3.01, pytest.raises(fq.UnstableError))):
        queue = fq.MultiServerQueue(rate, ONE, fq.Piecewise([0, 1], [1, 3]))  # time for 4 tasks, and 2 in overtime
        with outcome:
            view = (queue.simulate(seed=1, precision=0.05) if simulated else queue).during(0, 2, period=2)
            assert 0.5 < view.wait_probability() < 1
    with pytest.raises(fq.UnstableError, match="still grows"):
        queue.replace(arrivals=2.9).simulate(seed=1).during(0, 2, period=2, closing="next_free").wait_probability()


def test_hopeless_work_is_refused():
    for view in (fq.MultiServerQueue(9, ONE, 10).during(1e12), fq.MultiServerQueue(1e7, ONE, 10**7).during(0, 100)):
        with pytest.raises(fq.TooLargeError, match="limit"):
            view.number_in_system()
    with pytest.raises(fq.TooLargeError, match="rows"):
        DAY.during(0, 9).table(every=1e-6)
