import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastq as fq
from twins.pool import tick


@settings(max_examples=400)
@given(st.data(), st.lists(st.integers(0, 60), min_size=1, max_size=50), st.sampled_from([1, 0.1, 0.003, 7e5 / 3]))
def test_against_the_twin_in_any_unit(data, times, unit):
    capacity = data.draw(st.integers(1, 5))
    threshold, fixed = data.draw(st.integers(1, capacity)), data.draw(st.integers(-1, 9))
    timeout = data.draw(st.none() | st.integers(0, 8))
    pool = {
        "servers": data.draw(st.integers(1, 4)),
        "buffer": data.draw(st.none() | st.integers(threshold - 1, 7)),
        "timer": data.draw(st.sampled_from(["oldest", "pickup", "window"])),
    }
    sojourns, busy = tick(times, lambda n: fixed + n, capacity, threshold, timeout, **pool)
    scaled = None if timeout is None else timeout * unit
    run = fq.replay(np.array(times) * unit, lambda n: (fixed + n) * unit, capacity, threshold, scaled, **pool)
    assert run.sojourn_time()._samples / unit == pytest.approx(sojourns, abs=1e-9)
    assert (run.busy_fraction, run.blocking_probability()) == pytest.approx((busy, 1 - len(sojourns) / len(times)))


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
