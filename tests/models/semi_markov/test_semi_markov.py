import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import fastq as fq
from fastq import Exponential, SemiMarkovQueue
from semi_markov_cases import random_phase_queue
from twins.semi_markov import lomax_sf, md1_wait_sf, single_type_pmf

CHAIN = [[0.8, 0.2], [0.3, 0.7]]
SWAP = [[0, 1], [1, 0]]


def at_load(load, **arguments):
    return SemiMarkovQueue(load / SemiMarkovQueue(1, **arguments).load, **arguments)


def close(value, rel):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize("seed", range(1, 5))
def test_against_the_chain_of_phases(seed):
    queue, twin = random_phase_queue(np.random.default_rng(seed), [1e-6, 0.02, 0.3, 0.6][seed % 4])
    twin = twin(400)
    levels, left = np.arange(400), twin.at_departures()
    assert queue.number_in_system().pmf(levels) == pytest.approx(twin.over_time()[:-1], abs=1e-13)
    assert queue.number_in_system().moment(3) == close(twin.over_time()[:-1] @ levels**3, 1e-8)
    assert queue.empty_probabilities() == pytest.approx(left[0], abs=1e-13)
    assert queue.type_probabilities() == pytest.approx(left.sum(axis=0), abs=1e-13)
    by_type = queue.number_in_system("departure", next_type=0)
    assert by_type.pmf(levels) == pytest.approx(left[:, 0] / left[:, 0].sum(), abs=1e-12)
    assert by_type.mean() == pytest.approx(levels @ left[:, 0] / left[:, 0].sum(), rel=1e-9)
    times = np.array([0, 0.3, 2, 25])
    for position in ("first", "last", "random"):
        for served, law in enumerate([queue.waiting_time(position), queue.sojourn_time(position)]):
            assert law.sf(times) == pytest.approx(twin.delay_sf(position, served, times), abs=law.error)
            assert law.moment(3) == close(twin.delay_moment(position, served, 3), 1e-9)


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.9999])
@pytest.mark.parametrize("transitions", [None, CHAIN, np.full((3, 3), 1 / 3), 0.5 * np.eye(4) + 0.125])
def test_mm1_keeps_relative_accuracy_whatever_the_types(load, transitions):
    queue = SemiMarkovQueue(load, 1, transitions, Exponential(1))
    level = round(math.log(1e-12) / math.log(load))
    assert queue.number_in_system().sf(level) == close(load ** (level + 1), 1e-8)
    assert queue.number_in_system().pgf([0, 0.5, -1]) == close((1 - load) / (1 - load * np.array([0, 0.5, -1])), 1e-9)
    wait, t = queue.waiting_time(), np.array([0, 0.1, 3, 20, 60]) / (1 - load)
    assert wait.sf(t) == close(load * np.exp(-(1 - load) * t), 1e-5)
    assert wait.pdf(t) == close(load * (1 - load) * np.exp(-(1 - load) * t), 1e-5)
    assert wait.moment(4) == close(24 * load / (1 - load) ** 4, 1e-9)
    assert queue.sojourn_time().isf([0.5, 1e-12]) == close(-np.log([0.5, 1e-12]) / (1 - load), 1e-7)


@pytest.mark.parametrize("load", [0.01, 0.7, 0.99])
def test_md1_on_and_near_its_corners(load):
    queue = SemiMarkovQueue(load, service=1)
    t = np.array([0, 0.5, 1 - 1e-6, 1, 1.001, 2, 3.7, 9])
    truth = np.array([md1_wait_sf(load, x) for x in t])
    wait, stay = queue.waiting_time(), queue.sojourn_time()
    assert wait.sf(t) == pytest.approx(truth, abs=wait.error)
    assert stay.sf(t + 1) == pytest.approx(truth, abs=stay.error)
    assert max(wait.error, stay.error) < 1e-6
    assert stay.cdf(1 - 1e-9) <= stay.error
    assert stay.ppf((1 - load) / 2) == 1
    assert stay.pdf([0.5, 1.5]) == pytest.approx([0, (1 - load) * load * math.exp(load / 2)], abs=1e-7)


def test_md1_far_out():
    assert SemiMarkovQueue(0.7, service=1).waiting_time().sf(45.5) == close(md1_wait_sf(0.7, 45.5), 1e-7)


@pytest.mark.parametrize(("transitions", "load", "near"), [(None, 0.6, 3000), (CHAIN, 0.99, 30_000)])
def test_a_power_tail_keeps_relative_accuracy(transitions, load, near):
    length = SemiMarkovQueue(1.5 * load, 1, transitions, stats.lomax(2.5)).number_in_system()
    levels = [near, 10**5, 10**9]
    assert length.sf(levels) == close([lomax_sf(1.5 * load, 2.5, level) for level in levels], 1e-5)
    assert length.pmf(10**5) == close(length.sf(10**5 - 1) - length.sf(10**5), 1e-3)
    assert length.mean() == close(load + 3 * load**2 / (1 - load), 1e-10)
    assert length.var() == length.mgf(1e-3) == math.inf


def test_a_power_tail_that_scipy_rounds_away():
    queue = SemiMarkovQueue(0.3, service=stats.fisk(3))
    far = 0.3 / (1 - queue.load) / 2 * (0.3 / 1e7) ** 2  # one long service, of sf 1 / x^3
    assert queue.number_in_system().sf(10**7) == close(far, 1e-3)
    assert queue.number_in_system().error < 1e-12


def test_densities_at_their_ends():
    queue = SemiMarkovQueue(0.5, service=fq.Gamma(0.3, 1))
    start = 0.5 * stats.gamma(0.3, scale=1 / 0.3).pdf(1e-20)
    assert queue.sojourn_time().pdf([0, 1e-20, 1e300]) == pytest.approx([math.inf, start, 0], rel=1e-4)
    assert queue.waiting_time().pdf([0, 1e-20]) == pytest.approx([0.25, 0.25])


def test_rare_long_services_past_the_table():
    rate, long = 0.4, 30_000
    service = fq.Mixture([1 - 1e-5, 1e-5], [Exponential(1), long])
    queue, k = SemiMarkovQueue(rate, service=service), np.arange(14_000)
    tails = (1 - 1e-5) * (rate / (1 + rate)) ** (k + 1) + 1e-5 * special.pdtrc(k, rate * long)
    length = queue.number_in_system()
    assert length.cdf(k) == pytest.approx(np.cumsum(single_type_pmf(tails, queue.load, len(k))), abs=length.error)
    assert length.error < 1e-9


def test_a_heavy_tail_on_a_lattice_balances_its_levels():
    """Batches step over a level as often as departures come down through it."""
    queue = at_load(0.8, batch=3, transitions=CHAIN, service=[stats.lomax(1.5), 1])
    for n in (20, 5000, 5001, 5002, 10**6):
        stepped_over = queue.number_in_system().pmf([n - 2, n - 1, n]).sum() / 3
        assert queue.number_in_system("departure").pmf(n) == close(stepped_over, 1e-7)


def test_a_root_on_the_circle_in_heavy_traffic():
    queue = at_load(0.9999, batch=2, transitions=SWAP, service=[0.5, 1.5], first_transitions=[[0.5, 0.5]] * 2)
    assert queue.roots() == pytest.approx([1, -1])
    length, k = queue.number_in_system("departure"), np.arange(500_000)
    assert length.pmf(k) @ k == close(length.mean(), 1e-9)
    assert length.sf(k).sum() == close(length.mean(), 1e-9)


@pytest.mark.parametrize("service", [Exponential(1), fq.LogNormal(1, 2), stats.lomax(4.5, scale=3.5)])
@pytest.mark.parametrize(("load", "switch"), [(1e-6, 0.3), (0.6, 1e-7)])
def test_delay_moments_survive_a_singular_point_near_zero(service, load, switch):
    typed = SemiMarkovQueue(load, 1, [[1 - switch, switch], [2 * switch, 1 - 2 * switch]], [service, service])
    plain = SemiMarkovQueue(load, service=service)
    assert typed.waiting_time().var() == close(plain.waiting_time().var(), 1e-9)


def test_sticky_types_act_as_two_queues():
    queue = SemiMarkovQueue(0.5, 1, [[1 - 1e-10, 1e-10], [1e-10, 1 - 1e-10]], [Exponential(0.8), Exponential(1.2)])
    loads = np.array([0.4, 0.6])
    assert queue.number_in_system("departure").moment(2) == close(np.mean(loads * (1 + loads) / (1 - loads) ** 2), 1e-7)
    assert queue.sojourn_time().moment(2) == close(np.mean(2 * (2 * loads / (1 - loads)) ** 2), 1e-7)


LAWS = [0, 1.5, fq.Gamma(0.5, 1), fq.Uniform(0, 2), fq.LogNormal(1, 0.5), fq.Mixture([0.5, 0.5], [0, Exponential(2)])]


@settings(max_examples=25)
@given(
    st.sampled_from(LAWS[1:]),
    st.sampled_from(LAWS),
    st.sampled_from([None, *LAWS]),
    st.sampled_from([1, {1: 0.5, 4: 0.5}, fq.Poisson(0.7)]),
    st.sampled_from([1e-4, 0.4, 0.9, 0.9999]),
)
def test_invariants(one, other, first, batch, load):
    queue = at_load(load, batch=batch, transitions=CHAIN, service=[one, other], first_service=first)
    length, stay, tasks = queue.number_in_system(), queue.sojourn_time(), queue.rate * queue._batch.mean
    assert length.mean() == pytest.approx(tasks * stay.mean(), rel=1e-8, abs=1e-15)
    assert length.mean() == pytest.approx(length._table.mean(), rel=1e-8, abs=1e-15)
    t = np.array([0, 0.4, 1.3, 7]) * (1 + stay.mean())
    assert (np.diff(stay.cdf(t)) >= -1e-9).all()
    assert (queue.waiting_time().cdf(t) >= stay.cdf(t) - 1e-9).all()


def test_the_transform_at_a_removable_singularity():
    queue = SemiMarkovQueue(0.5, 1, CHAIN, [Exponential(1), 1.5])
    s = 0.5 * (1 - queue.roots()[1].real)
    stay = queue.sojourn_time()
    assert stay.lst(s) == close(queue.number_in_system("departure").pgf(1 - s / 0.5), 1e-11)


def test_mgfs_end_where_the_tails_do():
    queue = SemiMarkovQueue(0.5, 1, CHAIN, Exponential(1))
    assert queue.sojourn_time().mgf([0.4, 0.51]) == pytest.approx([5, math.inf])
    assert queue.number_in_system().pgf([1.9, 2.1]) == pytest.approx([10, math.inf])
    assert SemiMarkovQueue(0.5, service=fq.LogNormal(1, 1)).waiting_time().mgf(1e-6) == math.inf


def test_only_openings_that_occur_make_a_moment_infinite():
    def queue(first_service):
        return SemiMarkovQueue(0.3, 2, SWAP, [1, 0.5], [[0, 1], [0, 1]], first_service)

    assert queue([stats.lomax(1.5), 1]).waiting_time().mean() == math.inf
    assert queue([1, stats.lomax(1.5)]).waiting_time().var() == close(queue(1).waiting_time().var(), 1e-12)


def test_services_that_take_no_time():
    queue = SemiMarkovQueue(2, 3, service=0)
    assert queue.load == queue.sojourn_time().mean() == queue.number_in_system().mean() == 0
    assert queue.number_in_system("departure").pmf([0, 1, 2]) == pytest.approx([1 / 3] * 3)
    assert queue.number_in_system().cdf(0) == pytest.approx(1)
    half = SemiMarkovQueue(0.5, service=fq.Mixture([0.5, 0.5], [0, 2]))
    assert half.sojourn_time().cdf(0) == pytest.approx(0.25)


def test_quantiles_and_draws_respect_atoms():
    stay = SemiMarkovQueue(0.3, 1, CHAIN, [1, 2]).sojourn_time()
    levels = np.array([0.1, 0.45, 0.6, 0.99])
    assert (stay.cdf(stay.ppf(levels)) >= levels - 1e-9).all()
    assert (stay.cdf(stay.ppf(levels) - 1e-5) < levels).all()
    draws = stay.rvs(100_000, random_state=1)
    assert np.mean(draws == 1) == pytest.approx(stay.cdf(1), abs=0.006)
    assert draws.mean() == pytest.approx(stay.mean(), rel=0.01)


def test_a_heavy_delay_refuses_far_quantiles():
    with pytest.raises(fq.AccuracyError, match="further out"):
        SemiMarkovQueue(0.5, service=fq.LogNormal(1, 2)).waiting_time().isf(1e-13)


def test_values_do_not_depend_on_earlier_calls():
    def laws():
        queue = SemiMarkovQueue(0.4, 1, CHAIN, [stats.lomax(2.5), Exponential(1)])
        return queue.number_in_system(), queue.waiting_time()

    points = [2, 3.5, 100, 7000, 10**6]
    for used, fresh in zip(laws(), laws()):
        one_by_one = [used.sf(x) for x in reversed(points)]
        assert fresh.sf(points).tolist() == one_by_one[::-1]


def test_independent_keeps_the_marginals():
    queue = SemiMarkovQueue(0.5, {1: 0.5, 2: 0.5}, CHAIN, [[0.5, 1], Exponential(1.5)])
    plain = queue.independent()
    assert plain.load == pytest.approx(queue.load)
    assert plain.heavy_traffic().dependence == pytest.approx(0, abs=1e-15)
    limit = queue.heavy_traffic()
    assert plain.heavy_traffic().scaled_mean == pytest.approx(limit.scaled_mean - limit.dependence)
    opened = SemiMarkovQueue(0.5, 1, CHAIN, 1, first_service=[2, 4])
    assert opened.independent().first_service.probabilities == pytest.approx(
        opened.empty_probabilities() / opened.empty_probabilities().sum()
    )


def test_the_limit_is_approached():
    queue = at_load(1 - 1e-7, batch=fq.Poisson(2), transitions=CHAIN, service=[0.5, Exponential(2)], first_service=9)
    assert queue.number_in_system().distance(queue.heavy_traffic().number_in_system()) < 1e-5


def test_a_model_is_a_value():
    queue = SemiMarkovQueue(0.3, 2, np.array(CHAIN), [[1, 2], Exponential(1)], first_service=0.5)
    assert (queue.transitions, queue.service, queue.first_transitions) == (CHAIN, [[1, 2], Exponential(1)], None)
    assert pickle.loads(pickle.dumps(queue)) == queue == eval(repr(queue), vars(fq) | globals())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": [[0.5, 0.5], [0.5, 0.4]]}, "Row 1 of transitions .* sum to 0.9"),
        ({"transitions": [[0.5, 0.5], [0, 1]]}, "reducible: from row 1, type 0"),
        ({"transitions": [[0.5, 0.5], [1]]}, "Row 1 of transitions has 1 entries"),
        ({"transitions": [[1.5, -0.5], [1, 0]]}, "Row 0 of transitions"),
        ({"transitions": None}, "Give transitions too"),
        ({"service": [1, [1, 2, 3]]}, "Row 1 of service has 3"),
        ({"service": [1, [1, -2]]}, r"service\[1\]\[1\]"),
        ({"service": None}, "service is missing"),
        ({"first_transitions": [[1]]}, "first_transitions has 1 rows"),
        ({"first_service": [1, 2, 3]}, "first_service has 3 rows"),
        ({"batch": 0}, "batch is always 0"),
        ({"rate": 0}, "rate must be above 0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(fq.ParameterError, match=message):
        SemiMarkovQueue(**{"rate": 0.1, "batch": 1, "transitions": CHAIN, "service": [1, 2]} | arguments)


def test_measures_that_do_not_exist():
    with pytest.raises(fq.ParameterError, match="first_transitions equal rows"):
        SemiMarkovQueue(0.3, 2, SWAP, [0.5, 1.5]).waiting_time()
    with pytest.raises(fq.ParameterError, match="at='departure'"):
        SemiMarkovQueue(0.3, 1, CHAIN, 1).number_in_system(next_type=0)
    with pytest.raises(fq.UnstableError):
        SemiMarkovQueue(1e-3, service=stats.lomax(0.9)).number_in_system()
    with pytest.raises(fq.TooLargeError, match="100,000"):
        SemiMarkovQueue(1e-9, 10**6, service=1).number_in_system()
    with pytest.raises(fq.AccuracyError, match="infinite variance"):
        SemiMarkovQueue(0.1, service=stats.lomax(1.5)).heavy_traffic().number_in_system()
