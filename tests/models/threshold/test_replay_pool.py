import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastq as fq
from fastq.models.threshold import replayer
from twins.pool import Triton, tick


def stage(data, count, unit):
    """Random arguments of one stage: in ticks for the twin, and in the unit for replay."""
    capacity, fixed = data.draw(st.integers(1, 5)), data.draw(st.integers(-1, 9))
    rule = {
        "service": lambda n: fixed + n,
        "capacity": capacity,
        "threshold": (threshold := data.draw(st.integers(1, capacity))),
        "timeout": data.draw(st.none() | st.integers(0, 8)),
        "servers": data.draw(st.integers(1, 4)),
        "buffer": data.draw(st.none() | st.integers(threshold - 1, 7)),
        "timer": data.draw(st.sampled_from(["oldest", "pickup", "window"])),
    }
    rng = np.random.default_rng(data.draw(st.integers(0, 999)))
    for name, most in (("serial", 3), ("parallel", 6), ("priorities", data.draw(st.sampled_from([2, 4, 999])))):
        if data.draw(st.booleans()):
            rule[name] = rng.integers(0, most, count).tolist()
    scaled = {name: np.multiply(rule[name], unit) for name in ("timeout", "serial", "parallel") if rule.get(name)}
    return rule, rule | scaled | {"service": lambda n: (fixed + n) * unit}


@pytest.mark.filterwarnings("ignore:times look like")
@settings(max_examples=400)
@given(st.data(), st.lists(st.integers(0, 60), min_size=1, max_size=50), st.sampled_from([1, 0.1, 0.003, 7e5 / 3]))
def test_against_the_twin_in_any_unit(data, times, unit):
    run, arrivals, waits, carried = None, dict(enumerate(times)), dict.fromkeys(range(len(times)), 0), {}
    for _ in range(data.draw(st.integers(1, 3))):
        rule, scaled = stage(data, len(times), unit)
        run = run.then(**scaled) if run else fq.replay(np.array(times) * unit, **scaled)
        carried = {"priorities": (carried | rule).get("priorities", ())}
        served, busy = tick(arrivals, **rule | carried)
        own = run.stages[-1]
        assert (own.busy_fraction, own.blocking_probability()) == pytest.approx((busy, 1 - len(served) / len(arrivals)))
        waits = {request: waits[request] + served[request][0] - arrivals[request] for request in served}
        arrivals = {request: served[request][1] for request in served}

    table = run.requests()
    assert table.arrival.to_numpy() / unit == pytest.approx(times, abs=1e-9)
    assert table.index[~table.lost].tolist() == sorted(served)
    assert table[table.lost].drop(columns=["arrival", "lost"]).isna().all(axis=None)
    assert table.batch.dropna().tolist() == [served[request][2] for request in sorted(served)]
    expected = np.array([(*served[k][:2], waits[k], served[k][1] - times[k]) for k in sorted(served)])
    found = table[["start", "departure", "wait", "sojourn"]].dropna().to_numpy()
    np.testing.assert_allclose(found / unit, expected, atol=1e-9)
    assert run.blocking_probability() == pytest.approx(table.lost.mean())
    where = np.arange(len(times)) % 2 == min(served) % 2
    assert run.sojourn_time(where).mean() == pytest.approx(table.sojourn[where].mean())
    assert run.waiting_time(where=where).mean() == pytest.approx(table.wait[where].mean())


@settings(max_examples=300)
@given(st.data(), st.lists(st.integers(0, 150), min_size=1, max_size=50).map(sorted), st.sampled_from([4, 16]))
def test_tritons_rule_against_its_twin(data, ticks, nap):
    capacity, delay, servers = (data.draw(st.integers(*ends)) for ends in ((1, 6), (0, 6), (1, 3)))
    fixed, buffer = data.draw(st.integers(0, 40)), data.draw(st.none() | st.integers(1, 8))
    delay, unit, serial = delay if capacity > 1 else 0, 0.5 / nap, np.arange(len(ticks)) % 3
    twin = Triton(ticks, lambda batch: fixed + len(batch) + serial[batch].sum(), capacity, delay, servers, buffer, nap)
    pool = {"servers": servers, "buffer": buffer, "timer": "triton", "serial": serial * unit}
    run = fq.replay(np.array(ticks) * unit, lambda n: (fixed + n) * unit, capacity, capacity, delay * unit, **pool)
    assert (run.requests().departure.dropna() / unit).to_dict() == twin.departures


def test_the_start_of_a_closed_batch_does_not_wake_triton_for_the_next_arrival():
    ticks, serial = [0, 0, 3, 6, 9, 9, 9, 40, 43], np.arange(9) % 3
    twin = Triton(ticks, lambda batch: 34 + len(batch) + serial[batch].sum(), 2, 2, 3, None, 4)
    run = fq.replay(
        np.divide(ticks, 8), lambda n: (34 + n) / 8, 2, 2, 0.25, servers=3, timer="triton", serial=serial / 8
    )
    assert (8 * run.requests().departure).to_dict() == twin.departures


def test_batches_that_a_real_triton_ran():
    run = fq.replay([0, 0.02, 0.04, 0.05], lambda n: 0.05 + 0.004 * n, 8, 8, 0.01, timer="triton")
    assert run.requests().batch.tolist() == [0, 1, 2, 2]


@pytest.mark.parametrize("timer", ["oldest", "triton"])
def test_a_run_in_many_calls_is_the_same(monkeypatch, timer):
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.exponential(0.01, 40_000))
    given = {"buffer": 30, "timer": timer, "priorities": rng.integers(0, 3, len(times)) if timer == "oldest" else None}
    whole = fq.replay(times, fq.Exponential(0.018), 2, 2, 0.01, 1, **given).requests()
    monkeypatch.setattr(replayer, "_TASKS_PER_CALL", 7)
    pd.testing.assert_frame_equal(fq.replay(times, fq.Exponential(0.018), 2, 2, 0.01, 1, **given).requests(), whole)
    assert (whole.departure - whole.start).mean() == pytest.approx(0.018, rel=0.03)


def test_cobhams_waits_and_a_tandem_of_two_exponential_stages():
    rng = np.random.default_rng(1)
    times, low = np.cumsum(rng.exponential(1 / 0.6, 400_000)), rng.random(400_000) < 0.5
    run = fq.replay(times, fq.Exponential(1), 1, seed=1, priorities=low)
    assert [run.waiting_time(mask).mean() for mask in (~low, low)] == pytest.approx([0.6 / 0.7, 0.6 / 0.28], rel=0.03)
    first = fq.replay(times, fq.Exponential(1), 1, seed=1)
    both = first.then(fq.Exponential(1), 1).sojourn_time()
    assert (both.mean(), both.var()) == pytest.approx((5, 12.5), rel=0.05)
    assert first.then(fq.Exponential(1), 1).sojourn_time().mean() == both.mean()


def test_requests_keep_the_clock_the_labels_and_the_mask_of_the_times():
    log = pd.Series([1_700_000_005, 1_700_000_000], index=["b", "a"])
    assert fq.replay(log, 2, 1).requests().departure.to_dict() == {"b": 1_700_000_007, "a": 1_700_000_002}
    assert fq.replay(pd.to_datetime(log, unit="s"), 2, 1).requests().arrival.tolist() == [5, 0]
    masked = fq.replay(np.ma.array([3.0, 9, 0], mask=[0, 1, 0]), 0, 1, serial=[1, np.nan, 5])
    assert masked.requests().sojourn.to_dict() == {0: 3, 2: 5}


def test_a_result_does_not_follow_the_callers_arrays():
    times, priorities = np.array([0.0, 0, 0]), np.array([2.0, 1, 0])
    run = fq.replay(times, 1, 3, priorities=priorities)
    times[:], priorities[:] = 7, 0
    assert pickle.loads(pickle.dumps(run.then(1, 1))).requests().departure.tolist() == [4, 3, 2]


def test_priorities_keep_every_digit():
    assert fq.replay([0, 0], 1, 1, priorities=[2**62 + 1, 2**62]).requests().wait.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.then(1, 1, serial=[1]), "each of the 2 times"),
        (lambda run: run.then(1, 1, serial=0.5), "each of the 2 times"),
        (lambda run: run.then(1, 1, parallel=[-1, 1]), r"parallel\[0\]"),
        (lambda run: run.then(1, 1, serial=[1, None]), r"serial\[1\]"),
        (lambda run: run.then(1, 1, priorities=pd.Series(["1", "2"])), "priorities must hold a number"),
        (lambda run: run.then(1, 1, serial=pd.to_timedelta([1, 2], "s")), "timedelta"),
        (lambda run: run.then(1e308, 1, serial=[1e308, 1e308], timer="triton"), "larger unit"),
        (lambda run: run.then(1, 1, priorities=[0, 1], timer="triton"), "no priorities"),
        (lambda run: run.then(1, 4, 2, 1, timer="triton"), "threshold=capacity"),
        (lambda run: run.then(1, 1).batch_size(), r"stages\[0\]"),
        (lambda run: run.sojourn_time(where=[0, 1]), "True or False"),
        (lambda run: run.sojourn_time(where=[False, False]), "no request"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(fq.ParameterError, match=message):
        call(fq.replay([1, 0], 1, 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("take", [lambda times: fq.replay(times, 1, 1), lambda times: fq.Modulated.fit(times, 1)])
def test_gaps_in_place_of_times_warn(take):
    rng = np.random.default_rng(1)
    for gaps in (rng.exponential(1, 50), rng.gamma(4, 1, 400), 5 + rng.lognormal(0, 2, 400), rng.poisson(2, 400)):
        with pytest.warns(UserWarning, match="gaps"):
            take(gaps)
    times = rng.exponential(1, 400).cumsum()
    for right in (times, times[::-1], rng.permutation(times), np.append(times + rng.normal(5, 1, 400), 1e5)):
        take(right)


@pytest.mark.parametrize("timer", ["pickup", "window"])
def test_ties_hold_through_a_long_trace(timer):
    ticks = np.cumsum(np.random.default_rng(1).integers(0, 9, 200_000))
    whole = fq.replay(ticks, 7, 8, 8, 3, buffer=7, timer=timer)
    tenths = fq.replay(ticks / 10, 0.7, 8, 8, 0.3, buffer=7, timer=timer)
    np.testing.assert_allclose(tenths.sojourn_time()._samples * 10, whole.sojourn_time()._samples, atol=1e-6)


def test_erlangs_loss_formula():
    times = np.cumsum(np.random.default_rng(1).exponential(1 / 2, 400_000))
    run = fq.replay(times, fq.Exponential(1), 1, seed=1, servers=3, buffer=0)
    loss = 2**3 / 6 / sum(2**k / math.factorial(k) for k in range(4))
    assert (run.blocking_probability(), run.busy_fraction) == pytest.approx((loss, 2 * (1 - loss) / 3), rel=0.015)
    assert run.waiting_time().mean() == 0


def test_a_buffer_that_is_never_full_changes_no_draw():
    times = np.cumsum(np.random.default_rng(1).exponential(1, 100_000))
    plain, roomy = (fq.replay(times, fq.Exponential(1), 4, 2, 1, seed=1, buffer=size) for size in (None, 10**6))
    np.testing.assert_array_equal(plain.sojourn_time()._samples, roomy.sojourn_time()._samples)


@pytest.mark.parametrize("bad", [{"servers": 0}, {"servers": 1.5}, {"buffer": -1}, {"buffer": 1}, {"timer": "newest"}])
def test_bad_arguments(bad):
    with pytest.raises(fq.ParameterError, match=next(iter(bad))):
        fq.replay([0, 1], 1, 4, 3, 1, **bad)


def test_a_clock_that_overflows():
    with pytest.raises(fq.ParameterError, match="larger unit"):
        fq.replay([0, 1, 2, 3, 4], 1e308, 1, servers=2)
