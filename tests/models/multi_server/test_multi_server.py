"""The exact view, against twins and closed forms."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fastq as fq
from multi_server_cases import check_chain, check_coherent, check_constant, check_one_server
from twins import multi_server as twins
from twins.semi_markov import md1_wait_sf

Queue, ONE = fq.MultiServerQueue, fq.Exponential(1)
SPREAD = fq.HyperExponential([0.8, 0.2], [0.5, 3])


@pytest.mark.parametrize("seed", range(24))
def test_exponential_laws_against_the_chain(seed):
    check_chain(seed, phases=False)


@pytest.mark.parametrize("seed", range(12))
def test_phases_against_the_chain(seed):
    check_chain(seed, phases=True)


@pytest.mark.parametrize("seed", range(12))
def test_constant_service_against_the_chain(seed):
    check_constant(seed)


@pytest.mark.parametrize("seed", range(10))
def test_one_server_against_the_chain(seed):
    check_one_server(seed)


@pytest.mark.parametrize(
    ("offered", "servers", "buffer", "theta"),
    [
        (984.19, 1000, 1500, 0.5),
        (10, 10, 7, 0),
        (10 - 1e-9, 10, 900, 0),
        (30, 2, 400, 0),
        (1, 60, 40, 3),
        (1e4, 3, 9, 1),
    ],
)
def test_the_three_probabilities_keep_their_digits(offered, servers, buffer, theta):
    queue = Queue(offered, ONE, servers, buffer, fq.Exponential(1 / theta) if theta else None)
    shares = queue.blocking_probability(), queue.wait_probability(), queue.abandonment_probability()
    assert shares == pytest.approx(twins.erlang_shares(offered, servers, buffer, theta), rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("patience", "stays", "edges"),
    [
        (0.5, lambda x: float(x < 0.5), [0.5]),
        (fq.Uniform(0.2, 1), stats.uniform(0.2, 0.8).sf, [0.2, 1]),
        (stats.lomax(0.5), stats.lomax(0.5).sf, []),
        (fq.Mixture([0.3, 0.7], [0, ONE]), lambda x: 0.7 * math.exp(-x), []),
    ],
)
def test_any_patience_against_its_differential_equation(patience, stays, edges):
    queue = Queue(5.5, ONE, 5, patience=patience)
    leaves = queue.abandonment_probability()
    shares = queue.wait_probability(), leaves, (1 - leaves) * queue.waiting_time().sf(0.3)
    assert shares == pytest.approx(twins.impatient_shares(5.5, 5, stays, edges, 0.3), rel=1e-9)
    assert queue.number_waiting().mean() == pytest.approx(5.5 * queue.waiting_time(given="admitted").mean(), rel=1e-12)


@pytest.mark.parametrize(("rate", "servers"), [(3, 2), (1e-3, 4), (10_100, 10_000)])
def test_the_method_for_any_patience_agrees_with_the_chain(rate, servers):
    chain, integrals = (Queue(rate, ONE, servers, patience=law) for law in (ONE, stats.weibull_min(1)))
    assert chain.number_in_system().distance(integrals.number_in_system()) < 1e-12
    pairs = [[queue.waiting_time(given=fate) for queue in (chain, integrals)] for fate in ("admitted", "abandoned")]
    for one, other in [*pairs, [chain.sojourn_time(), integrals.sojourn_time()]]:
        t = one.mean() * np.array([0, 0.5, 1, 3])
        assert np.abs(one.cdf(t) - other.cdf(t)).max() <= one.error + other.error < 1e-11
        assert (one.var(), one.lst(2 + 1j)) == pytest.approx((other.var(), other.lst(2 + 1j)), rel=1e-9)


@pytest.mark.parametrize("service", [ONE, 1, fq.Erlang(3, 1), SPREAD])
@pytest.mark.parametrize("load", [1e-9, 0.9999, 1 - 1e-8])
def test_one_server_has_the_pollaczek_khinchine_mean_at_any_load(service, load):
    queue, second = Queue(load, service, 1), Queue(1, service, 1, 0).sojourn_time().moment(2)
    assert queue.waiting_time().mean() == pytest.approx(load * second / 2 / (1 - load), rel=1e-11, abs=0)
    assert queue.number_in_system().error < 1e-11 and len(queue._solution.levels.head) < 3000


def test_constant_service_near_load_1_against_erlangs_sum():
    wait, t = Queue(0.9999, 1, 1).waiting_time(), [0.0, 0.4, 1, 3.3, 11]
    assert wait.sf(t) == pytest.approx([md1_wait_sf(0.9999, x) for x in t], abs=wait.error)


def test_patience_as_long_as_a_service_gives_a_poisson_law_at_a_million_servers():
    length = Queue(1_001_000, ONE, 10**6, patience=ONE).number_in_system()
    assert (length.mean(), length.var()) == pytest.approx((1_001_000, 1_001_000), rel=1e-11)
    assert length.cdf(10**6) == pytest.approx(stats.poisson.cdf(10**6, 1_001_000), abs=1e-10)


def test_inverted_waits_agree_with_phases():
    phases, inverted = (Queue({1: 0.4, 3: 0.2}, law, 1, 9, admit="whole") for law in (ONE, stats.weibull_min(1)))
    for name in ("waiting_time", "sojourn_time"):
        one, other = (getattr(queue, name)("last") for queue in (phases, inverted))
        assert np.abs(one.cdf([0, 0.2, 3, 20]) - other.cdf([0, 0.2, 3, 20])).max() <= other.error < 1e-9
        assert other.moment(3) == pytest.approx(one.moment(3), rel=1e-10)


@pytest.mark.parametrize("service", [1, fq.Empirical([0.5, 1, 2]), fq.Uniform(0.5, 1.5)])
def test_a_large_buffer_gives_the_semi_markov_queue(service):
    finite = Queue({1: 0.1, 3: 0.1}, service, 1, 150).sojourn_time()
    endless, t = fq.SemiMarkovQueue(0.2, {1: 0.5, 3: 0.5}, service=service).sojourn_time(), [0.5, 1, 1.3, 2, 3, 7.7]
    assert np.abs(finite.cdf(t) - endless.cdf(t)).max() <= finite.error + endless.error


def test_a_server_that_is_all_but_never_idle():
    queue = Queue(2000, 1, 1, 5)  # the chance of no arrival in a service underflows
    assert (queue.throughput(), queue.number_in_system().pmf(5)) == pytest.approx((1, 1 / 2000), rel=1e-12)


@pytest.mark.parametrize(
    "law",
    [
        lambda: Queue({1: 2, 5: 1}, ONE, 9).waiting_time("last"),
        lambda: Queue({1: 2, 5: 1}, ONE, 4, 9, ONE).waiting_time(given="abandoned"),
        lambda: Queue({1: 2, 5: 1}, ONE, 4, 9, ONE).waiting_time(given="admitted"),
        lambda: Queue(11, ONE, 10, patience=fq.Gamma(0.5, 1)).waiting_time(given="abandoned"),
        lambda: Queue(11, ONE, 10, patience=0.5).sojourn_time(),
        lambda: Queue({2: 0.5, 10: 0.2}, 1, 4).sojourn_time("last"),
        lambda: Queue({1: 0.5, 4: 0.15}, 1, 1, 8).waiting_time(),
        lambda: Queue({1: 0.3, 3: 0.2}, fq.Gamma(0.6, 1), 1, 6).sojourn_time(),
        lambda: Queue({1: 2, 4: 1}, SPREAD, 8).sojourn_time(),
        lambda: Queue(11, ONE, 10, 6, ONE).heavy_traffic().number_in_system(),
        lambda: Queue({10: 0.5}, ONE, 15).batch_limit().number_in_system(),
    ],
)
def test_each_kind_of_law_is_coherent(law):
    check_coherent(law(), 1e-6)


def test_batches_far_larger_than_the_room_cost_nothing():
    huge, large = Queue({10**9: 1e-3, 1: 2}, ONE, 4, 3), Queue({7: 1e-3, 1: 2}, ONE, 4, 3)
    assert huge.throughput() == pytest.approx(large.throughput(), rel=1e-14)
    heavy = Queue(fq.Batches(1, stats.zipf(2.5)), ONE, 4, 30)
    assert heavy.blocking_probability() == pytest.approx(1 - heavy.throughput() / stats.zipf(2.5).mean(), rel=1e-10)


def test_degenerate_laws():
    plain = Queue({1: 1, 3: 0.5}, ONE, 4, patience=ONE).wait_probability()
    twice = fq.HyperExponential([0.5, 0.5], [1, 1])
    assert Queue({1: 1, 3: 0.5}, twice, 4, math.inf, fq.Gamma(1, 1)).wait_probability() == plain
    assert Queue(3, ONE, 2, patience=0).abandonment_probability() == pytest.approx(9 / 17)  # Erlang's loss formula
    assert Queue(3, 1, 2, buffer=0, patience=5).blocking_probability() == pytest.approx(9 / 17)
    assert (Queue({5: 1}, 0, 2, 1).blocking_probability(), Queue({5: 1}, 0, 2).sojourn_time().mean()) == (0.4, 0)
    nobody, shut = Queue(0, ONE, 2), Queue({9: 1}, ONE, 4, 3, admit="whole")
    assert (nobody.number_in_system().pmf(0), nobody.wait_probability(), nobody.busy_fraction) == (1, 0, 0)
    assert (shut.blocking_probability(), shut.throughput(), shut.number_in_system().mean()) == (1, 0, 0)
    assert Queue(1, ONE, 10**9).sojourn_time().sf(2) == pytest.approx(math.exp(-2))


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: Queue(1, ONE, 0), fq.ParameterError, "servers"),
        (lambda: Queue(1, ONE, 2.5), fq.ParameterError, "servers"),
        (lambda: Queue(1, ONE, math.inf), fq.ParameterError, "InfiniteServerQueue"),
        (lambda: Queue(-1, ONE, 2), fq.ParameterError, "arrivals"),
        (lambda: Queue(1, ONE, 2, -1), fq.ParameterError, "buffer"),
        (lambda: Queue(1, ONE, 2, admit="some"), fq.ParameterError, "admit"),
        (lambda: Queue(1, stats.pareto(0.9), 2), fq.ParameterError, "finite mean"),
        (lambda: Queue(1, ONE, 2).waiting_time(given="abandoned"), fq.ParameterError, "patience"),
        (lambda: Queue({9: 1}, ONE, 4, 3, admit="whole").waiting_time(), fq.ParameterError, "fits"),
        (lambda: Queue(1, fq.LogNormal(1, 1), 2).wait_probability(), fq.ParameterError, r"simulate\(\)"),
        (lambda: Queue({2: 1}, ONE, 2, patience=1).waiting_time(), fq.ParameterError, r"simulate\(\)"),
        (lambda: Queue(1, 1, 2).heavy_traffic(), fq.ParameterError, "exponential"),
        (lambda: Queue(1, ONE, 2, 5).batch_limit(), fq.ParameterError, "buffer"),
        (lambda: Queue(1, ONE, 2, 5).sample_paths([1], initial=8), fq.ParameterError, "initial"),
        (lambda: Queue(2, ONE, 2).blocking_probability(), fq.UnstableError, "load 1"),
        (
            lambda: Queue(fq.Batches(1, fq.Poisson(300)), ONE, 1, 1, admit="whole").waiting_time(),
            fq.ParameterError,
            "fits",
        ),
        (
            lambda: Queue(1, ONE, 2, patience=fq.Erlang(2, 1)).waiting_time(given="admitted").mgf(10),
            fq.AccuracyError,
            "rare",
        ),
        (lambda: Queue({1: 1e-4, 4: 1}, stats.pareto(1.2), 1, 5, admit="whole").throughput(), fq.AccuracyError, "only"),
        (lambda: Queue(1, ONE, 10**10), fq.TooLargeError, "servers"),
        (lambda: Queue(3, ONE, 2, 10**12).number_in_system(), fq.TooLargeError, "buffer"),
        (lambda: Queue(90, fq.Erlang(5, 1), 100).wait_probability(), fq.TooLargeError, r"simulate\(\)"),
        (lambda: Queue(1, ONE, 900, patience=ONE).waiting_time(given="abandoned"), fq.AccuracyError, "too few"),
    ],
)
def test_refusals_name_their_cause(call, kind, words):
    with pytest.raises(kind, match=words):
        call()


def test_models_and_used_results_pickle():
    for queue in (
        Queue(3, ONE, 2, patience=1),
        Queue({2: 1}, SPREAD, 3),
        Queue(1, fq.Gamma(0.5, 1), 1, 3),
        Queue(1, 1, 2),
    ):
        law = queue.sojourn_time()
        value = law.cdf(1.5)
        assert pickle.loads(pickle.dumps(queue)) == queue and pickle.loads(pickle.dumps(law)).cdf(1.5) == value


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.dictionaries(st.integers(1, 30), st.floats(0.01, 5), min_size=1, max_size=3),
    st.integers(1, 40),
    st.integers(0, 40),
    st.floats(0.01, 100),
)
def test_a_further_server_never_hurts(arrivals, servers, buffer, patience):
    fewer, more = (Queue(arrivals, ONE, count, buffer, fq.Exponential(patience)) for count in (servers, servers + 1))
    for measure in ("blocking_probability", "wait_probability", "abandonment_probability"):
        assert getattr(more, measure)() <= getattr(fewer, measure)() * (1 + 1e-12)
    served = fewer.load * (1 - fewer.blocking_probability()) * (1 - fewer.abandonment_probability())
    assert fewer.busy_fraction == pytest.approx(served, rel=1e-10)


@pytest.mark.parametrize("limits", [{}, {"buffer": 0}, {"buffer": 3, "admit": "whole"}, {"patience": 2}])
@pytest.mark.parametrize("service", [fq.Exponential(180), fq.LogNormal(180, 50)])
def test_with_no_arrivals_nobody_waits(service, limits):
    queue = fq.MultiServerQueue(0, service, 2, **limits)
    assert (queue.waiting_time().cdf(0), queue.wait_probability(), queue.number_in_system().mean()) == (1, 0, 0)
    assert queue.sojourn_time("last").mean() == 180
