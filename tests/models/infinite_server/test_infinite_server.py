import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fastq as fq
from fastq.numerics.compound_poisson import CompoundPoisson
from twins import infinite_server as twin

Queue = fq.InfiniteServerQueue
UNIT = fq.Exponential(1)


def table(law, length):
    return dict(enumerate(law.pmf(np.arange(length))))


def assert_tails(law, pmf, rtol=1e-9, least=1e-20):
    k = np.arange(len(pmf))
    for ours, truth in ((law.cdf(k), np.cumsum(pmf)), (law.sf(k - 1), np.cumsum(pmf[::-1])[::-1])):
        np.testing.assert_allclose(ours[truth > least], truth[truth > least].astype(float), rtol=rtol)
    assert np.abs(law.cdf(k) - np.cumsum(pmf)).max() <= law.error < 1e-10


def test_against_the_forward_equations():
    law = Queue(fq.Periodic(2, cos=[1], sin=[0, 0.5]), {0: 0.2, 1: 0.3, 4: 0.5}, UNIT).number_in_system(2.5, 6)
    truth = twin.markov_chain(lambda t: 2 + math.cos(t) + math.sin(2 * t) / 2, {0: 0.2, 1: 0.3, 4: 0.5}, 1, 2.5, 6, 90)
    k = np.arange(90.0)
    np.testing.assert_allclose(law.pmf(k), truth, atol=1e-11)
    np.testing.assert_allclose([law.moment(n) for n in range(1, 6)], [k**n @ truth for n in range(1, 6)], rtol=1e-8)
    for z in (0, 0.4, -0.7, 0.3 + 0.8j, 1.1):
        assert law.pgf(z) == pytest.approx(z**k @ truth, abs=1e-9)


@pytest.mark.parametrize(
    ("batch", "batch_table", "service", "service_twin"),
    [
        (fq.Poisson(4), table(stats.poisson(4), 40), fq.Gamma(0.3, 1), stats.gamma(0.3, scale=1 / 0.3)),
        (fq.Geometric(2), table(stats.geom(0.5), 60), fq.Uniform(0.5, 2), stats.uniform(0.5, 1.5)),
        (fq.NegativeBinomial(3, 4), table(stats.nbinom(3, 0.75, loc=3), 45), UNIT, stats.expon()),
        (fq.Binomial(9, 0.7), table(stats.binom(9, 0.7), 10), stats.triang(0.3, scale=3), stats.triang(0.3, scale=3)),
        ({2: 0.5, 60: 0.5}, {2: 0.5, 60: 0.5}, fq.Empirical([0, 1, 1, 4]), {0: 0.25, 1: 0.5, 4: 0.25}),
        (3, {3: 1}, fq.Mixture([0.5, 0.5], [1, stats.lomax(0.8)]), [(0.5, {1: 1}), (0.5, stats.lomax(0.8))]),
    ],
)
def test_against_quadrature(batch, batch_table, service, service_twin):
    law = Queue(fq.Piecewise([0.5, 2], [3, 1]), batch, service).number_in_system(t=3, initial=5)
    truth, _ = twin.number_in_system(
        lambda t: (t > 0.5) * 3 - (t > 2) * 2, batch_table, service_twin, 3, 5, 1200, [0.5, 2]
    )
    k = np.arange(1200.0)
    np.testing.assert_allclose(law.pmf(k), truth, atol=1e-12)
    assert law.cumulant(3) == pytest.approx((k - k @ truth) ** 3 @ truth, rel=1e-9)
    assert law.mgf(-0.3) == pytest.approx(np.exp(-0.3 * k) @ truth, rel=1e-10)
    assert law.pgf(0.9j) == pytest.approx(0.9j**k @ truth, abs=1e-12)


@pytest.mark.parametrize(
    ("rate", "size", "length"), [(1, 200, 9000), (800, 3, 4000), (1e-6, 50, 400), (150, 100, 29000)]
)
def test_fixed_batches_keep_both_tails(rate, size, length):
    law = Queue(rate, size, UNIT).number_in_system()
    truth = twin.poisson_sum(np.append(0, np.longdouble(rate) / np.arange(1, size + 1)), length)
    held = truth > 1e-280
    np.testing.assert_allclose(law.pmf(np.arange(length))[held], truth[held].astype(float), rtol=1e-10)
    assert_tails(law, truth)


@pytest.mark.parametrize(
    "rates",
    [
        np.append(0, 0.7 / np.arange(1, 301)),
        np.append(0, 1e-7 / np.arange(1, 301)),
        np.append(0, 9 / np.arange(1, 41)),
        np.array([0, 900, 0, 0, 0, 200.0]),
        np.concatenate([[0, 5], np.full(2000, 1e-15)]),
    ],
    ids=["few", "rare", "moderate", "underflowing", "shelf"],
)
def test_tilted_ffts_keep_both_tails(rates, monkeypatch):
    monkeypatch.setattr(CompoundPoisson, "recurs", lambda self, depth: False)
    monkeypatch.setattr("fastq.numerics.compound_poisson._PATIENCE", 0)
    first, chances, noise = CompoundPoisson(rates).table(85.0)
    truth = twin.poisson_sum(rates, first + len(chances))[first:]
    assert chances.min() >= 0
    assert np.abs(np.cumsum(chances - truth)).max() < noise + 1e-14
    for side in (1, -1):
        ours, tails = np.cumsum(chances[::side]), np.cumsum(truth[::side]).astype(float)
        np.testing.assert_allclose(ours[tails > 1e-13], tails[tails > 1e-13], rtol=1e-8)


def test_a_billion_busy_servers():
    law = Queue(1e9, 1, fq.LogNormal(1, 2)).number_in_system()
    for k in (10**9 - 250_000, 10**9, 10**9 + 900_000):
        with mpmath.workdps(40):
            assert law.pmf(k) == pytest.approx(
                float(mpmath.exp(k * mpmath.log(1e9) - 1e9 - mpmath.loggamma(k + 1))), 1e-7, 0
            )


def test_geometric_batches_give_a_negative_binomial_law():
    queue, truth = Queue(1.5, fq.Geometric(400), UNIT), stats.nbinom(1.5 * 400 / 399, 1 / 400)
    for law in (queue.number_in_system(), queue.number_in_system(t=80)):
        assert_tails(law, truth.pmf(np.arange(40_000)), least=1e-18)
        assert law.mgf([0.002, 0.0026]) == pytest.approx([(400 - 399 * math.exp(0.002)) ** -(600 / 399), math.inf])


def test_values_do_not_depend_on_earlier_calls():
    for service in (UNIT, fq.Erlang(2, 1)):
        fresh, used = (Queue(90, 40, service).number_in_system() for _ in range(2))
        used.pmf(np.arange(10**5)), used.sf(12_000), used.cdf(3)
        k = np.arange(0, 7000, 50)
        assert np.array_equal(fresh.pmf(k), used.pmf(k))
        assert np.array_equal(fresh.sf(k), used.sf(k))


def test_a_function_with_steps_equals_piecewise():
    steps = Queue(fq.Piecewise([0, 0.7, 1.9], [5, 0, 2]), 3, fq.Erlang(2, 1)).number_in_system(2.5)
    function = Queue(lambda t: 5 if t < 0.7 else 0 if t < 1.9 else 2, 3, fq.Erlang(2, 1)).number_in_system(2.5)
    assert function.distance(steps) < 1e-12
    assert Queue(math.floor, 1, 50).fluid_limit(20.5) == pytest.approx(200, rel=1e-12)


def test_late_times_keep_their_digits():
    assert Queue(fq.Piecewise([0, 5], [4, 0]), 1, UNIT).fluid_limit(200) == pytest.approx(
        4 * (math.exp(-195) - math.exp(-200)), rel=1e-11, abs=0
    )
    daily = Queue(fq.Periodic(2, sin=[2], period=0.25), 1, UNIT)
    wave = 8 * math.pi
    assert daily.fluid_limit(2.0**40) == pytest.approx(2 - 2 * wave / (1 + wave**2), rel=1e-13)


def test_a_heavy_tail_whose_sf_scipy_rounds():
    queue = Queue(2, 2, stats.fisk(1.3))
    pairs = 2 * (1 - 1 / 1.3) * (math.pi / 1.3) / math.sin(math.pi / 1.3)
    assert queue.poisson_rates() == pytest.approx({1: queue.load - 2 * pairs, 2: pairs}, rel=1e-11)


def test_edges():
    assert Queue(1, 2, fq.Exponential(5)).number_in_system(t=0, initial=300).pmf(300) == 1
    assert Queue(fq.Piecewise([0, 5], [4, 0]), 2, 1).number_in_system(t=7).support() == (0, 0)
    assert Queue(0, 2, 1).number_in_system(t=1, initial=9).pmf(0) == 1
    for empty in (Queue(0, 2, UNIT), Queue(1, 0, UNIT), Queue(1, 2, 0)):
        law = empty.number_in_system()
        assert (empty.load, empty.poisson_rates(), law.pmf(0), law.var(), law.mgf(9), law.ppf(0.5)) == (
            0,
            {},
            1,
            0,
            1,
            0,
        )
    assert math.isnan(Queue(abs, 1, 1).load)
    assert Queue(2, 10**12, 1).number_in_system().cdf(3 * 10**12) == pytest.approx(stats.poisson.cdf(3, 2))


def test_moments_answer_where_a_table_is_too_long():
    law = Queue(2, 10**10, UNIT).number_in_system()
    assert (law.mean(), law.var()) == pytest.approx((2e10, 1e10 * (1e10 + 1)))
    assert law.mgf(-1e-10) == pytest.approx(Queue(2, 1, UNIT).batch_limit().lst(1), rel=1e-9)
    for too_long in (law, Queue(1e20, 2, UNIT).number_in_system(), Queue(1, stats.zipf(3.5), UNIT).number_in_system()):
        assert too_long.mean() > 0
        with pytest.raises(fq.TooLargeError, match="limit"):
            too_long.pmf(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fq.Periodic(1, sin=[2]), "goes negative.*at least 2"),
        (lambda: fq.Periodic(1.4142, cos=[0] * 6 + [1], sin=[0] * 6 + [1]), "goes negative"),
        (lambda: fq.Piecewise([0, 2, 1], [1, 1, 1]), "rising order"),
        (lambda: fq.Piecewise([0, 1], [1, -1]), r"rates\[1\]"),
        (lambda: fq.Piecewise([0, 1], [1]), "entries"),
        (lambda: Queue(-1, 1, 1), "rate"),
        (lambda: Queue({1: 2}, 1, 1), "Periodic"),
        (lambda: Queue(math.cos, 1, UNIT).number_in_system(3), "negative.*at time"),
        (lambda: Queue(math.cos, 1, UNIT).sample_paths([3]), "negative.*at time"),
        (lambda: Queue(lambda t: None, 1, UNIT).fluid_limit(3), "must be a number"),
        (lambda: Queue(1, 1, 1).number_in_system(-1), "at least 0"),
        (lambda: Queue(1, 1, 1).number_in_system(1, initial=0.5), "whole"),
        (lambda: Queue(fq.Periodic(1, sin=[1]), 1, 1).number_in_system(), "Give a time"),
        (lambda: Queue(abs, 1, 1).simulate(1000).number_in_system(), "Give a time"),
        (lambda: Queue(1, 1, stats.lomax(0.8)).poisson_rates(), "infinite"),
        (lambda: Queue(1, fq.Bernoulli(0.5), 1).subqueue_covariance(), "2 tasks"),
        (lambda: Queue(1, 2, 1).subqueue_correlation(0), "empty"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fq.ParameterError, match=message):
        call()


def test_models_are_values():
    queue = Queue(fq.Periodic(1, sin=[1]), {1: 0.5, 2: 0.5}, UNIT)
    names = ("InfiniteServerQueue", "Periodic", "Exponential")
    assert pickle.loads(pickle.dumps(queue)) == queue == eval(repr(queue), {n: getattr(fq, n) for n in names})
    assert queue.rate.sin == [1]


def test_ordered_subqueues_of_exponential_service():
    means = Queue(2, 300, UNIT).ordered_subqueue_means()
    np.testing.assert_allclose(means, 2 * np.cumsum(1 / np.arange(300, 0, -1)), rtol=1e-12)


SERVICES = st.sampled_from([UNIT, fq.Gamma(0.2, 3), fq.LogNormal(1, 4), fq.Empirical([0, 1, 5]), stats.lomax(1.15)])
BATCHES = st.sampled_from([1, 7, {0: 0.5, 3: 0.25, 5000: 0.25}, fq.Poisson(30), fq.Geometric(5), stats.logser(0.5)])


@given(st.floats(1e-6, 50), BATCHES, SERVICES)
def test_every_route_gives_the_load(rate, batch, service):
    queue = Queue(rate, batch, service)
    sizes, rates = np.array(list(queue.poisson_rates().items())).T
    assert [sizes @ rates, queue.ordered_subqueue_means().sum()] == pytest.approx([queue.load] * 2, rel=1e-11)
    assert sizes**2 @ rates == pytest.approx(queue.number_in_system().var(), rel=1e-11)


@given(SERVICES, st.integers(1, 60))
def test_the_balanced_law_balances(service, largest):
    queue = Queue(1, fq.balanced_batch_law(service, largest), service)
    np.testing.assert_allclose(queue.ordered_subqueue_means(), queue.load / largest, rtol=1e-11)
