"""Renewal and correlated arrivals: exact against twins and closed forms, and simulated against exact."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import fastq as fq
from renewal_cases import check_exponential_servers, check_whole_numbers

ONE = fq.Exponential(1)


def queue(gap, service, servers=1, batch=1, **rest):
    return fq.MultiServerQueue(fq.Renewal(gap, batch), service, servers, **rest)


@pytest.mark.parametrize("seed", range(8))
def test_against_the_twins(seed):
    check_exponential_servers(seed)
    check_whole_numbers(seed)


@pytest.mark.parametrize("load", [0.3, 0.9, 0.9999])
def test_d_m_1(load):
    rate = optimize.brentq(lambda u: -math.expm1(-u / load) / u - 1, 1e-9, 1, xtol=1e-18)
    times = np.array([0, 0.5, 3]) / rate
    assert queue(1 / load, ONE).waiting_time().sf(times) == pytest.approx((1 - rate) * np.exp(-rate * times), rel=1e-8)


@pytest.mark.parametrize("load", [0.5, 0.99])
@pytest.mark.parametrize("service", [fq.Erlang(3, 1), fq.Uniform(0, 2), fq.LogNormal(1, 1), 1])
def test_the_lattices_against_a_markov_stream(service, load):
    stream = fq.Renewal(fq.Erlang(2, 1 / load))
    ours, theirs = (model(stream, service, 1).sojourn_time() for model in (fq.MultiServerQueue, fq.BulkServiceQueue))
    x = ours.mean() * np.array([0.37, 1.1, 4])
    assert ours.cdf(x) == pytest.approx(theirs.cdf(x), abs=ours.error + theirs.error) and ours.error < 1e-5
    assert ours.mean() == pytest.approx(theirs.mean(), rel=1e-6)


def test_every_cth_task_joins_one_server():
    many, one = queue(fq.Erlang(2, 0.3), 1, 4).waiting_time(), queue(fq.Erlang(8, 1.2), 1).waiting_time()
    assert many.sf([0, 0.3, 2]) == pytest.approx(one.sf([0, 0.3, 2]), abs=many.error + one.error)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.2, 0.99), st.floats(1.1, 6), st.floats(0.1, 1))
def test_littles_law_and_kingmans_bound(load, shape, width):
    gap, service = fq.Gamma(shape, 1 / load), fq.Uniform(1 - width, 1 + width)
    model = queue(gap, service)
    assert model.number_in_system().mean() == pytest.approx(load * model.sojourn_time().mean(), rel=1e-6)
    assert model.waiting_time().mean() <= (1 / load**2 / shape + width**2 / 3) * load / (2 * (1 - load))


def test_kingmans_limit_is_reached():
    model = queue(fq.Uniform(0, 2 / 0.9999), fq.Gamma(0.5, 1))
    assert model.waiting_time().distance(model.kingman_limit().waiting_time()) < 3e-4
    assert queue(2, 1).kingman_limit().waiting_time().mean() == 0


def test_a_long_tail_has_only_the_moments_that_it_should():
    wait = queue(fq.Erlang(2, 2), stats.lomax(2.5, scale=1.5)).waiting_time()
    assert wait.mean() < math.inf == wait.var()


BURSTS = fq.Modulated([0.3, 1.5], [[0, 0.2], [0.4, 0]])


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (queue(fq.Erlang(4, 1 / 0.98), fq.Erlang(4, 1)), None),
        (queue(1, ONE, 3, {0: 0.2, 3: 0.8}), None),
        (queue(fq.LogNormal(0.3, 0.5), ONE, 3, buffer=4, patience=ONE), None),
        (fq.MultiServerQueue(BURSTS, 1, 1), fq.BulkServiceQueue(BURSTS, 1, 1)),
        (fq.BulkServiceQueue(fq.Renewal(fq.Erlang(3, 0.4)), 1, 4, 2), None),
    ],
    ids=range(5),
)
@pytest.mark.parametrize("name", ["waiting_time", "number_in_system"])
def test_simulation_agrees(model, exact, name):
    run = getattr(model.simulate(seed=1, precision=0.02), name)()
    low, high = run.confidence_interval(level=0.999)
    assert low <= getattr(exact or model, name)().mean() <= high


def test_a_far_tail_of_a_renewal_stream():
    model = queue(fq.Erlang(2, 0.3), ONE, 4)
    far = model.simulate(seed=1, precision=0.05, statistic=1 - 1e-8).waiting_time().isf(1e-8)
    low, high = far.confidence_interval(0.999)
    assert low <= model.waiting_time().isf(1e-8) <= high


def test_constant_gaps_start_at_zero_and_follow_departures():
    assert queue(1, 1).sample_paths([0.5, 1.5, 2, 2.5], seed=1).tolist() == [[0, 1, 1, 1]]


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: queue(1, fq.Erlang(2, 1), 2).waiting_time(), fq.ParameterError, r"simulate\(\)"),
        (lambda: fq.MultiServerQueue(BURSTS, ONE, 2).waiting_time(), fq.ParameterError, r"simulate\(\)"),
        (lambda: queue(1, ONE, 2, buffer=3).kingman_limit(), fq.ParameterError, "buffer=None"),
        (lambda: queue(1, ONE, 2).batch_limit(), fq.ParameterError, "Poisson"),
        (lambda: queue(1, 1).waiting_time(), fq.UnstableError, "load 1"),
        (lambda: queue(9, stats.lomax(1.5)).kingman_limit().waiting_time(), fq.AccuracyError, "infinite variance"),
    ],
)
def test_refusals(call, kind, words):
    with pytest.raises(kind, match=words):
        call()
