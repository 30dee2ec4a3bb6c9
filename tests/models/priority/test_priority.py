"""Priority classes and busy periods: exact against a twin, closed forms and mpmath, and simulated against exact."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import fastq as fq
from priority_cases import check_against_the_chain

ONE = fq.Exponential(1)
SERVICES = [ONE, 1, fq.Uniform(0.5, 1.5), fq.LogNormal(1, 1), {0: 0.5, 2: 0.5}, 0.5 + fq.Gamma(2, 0.5)]


@pytest.mark.parametrize("seed", range(5))
def test_against_the_twin(seed):
    check_against_the_chain(seed)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(0.01, 0.333), st.sampled_from(SERVICES)), min_size=1, max_size=3))
def test_cobhams_means_and_the_conservation_law(classes):
    rates, laws = map(list, zip(*classes))
    queue, sums = fq.PriorityQueue(rates, laws), np.cumsum([0, *rates])
    left = sum(rate * fq.Mixture([1], [law]).distribution().moment(2) for rate, law in classes) / 2
    means = [queue.waiting_time(k).mean() for k in range(len(rates))]
    assert means == pytest.approx(left / (1 - sums[:-1]) / (1 - sums[1:]), rel=1e-11)
    assert queue.waiting_time().mean() == pytest.approx(left / (1 - sums[-1]), rel=1e-11)
    assert queue.number_in_system(0).mean() == pytest.approx(rates[0] * (means[0] + 1), rel=1e-11)


@pytest.mark.parametrize("service", SERVICES, ids=range(6))
def test_a_class_that_preempts_all_others_is_alone(service):
    queue = fq.PriorityQueue([{1: 0.2, 3: 0.15}, 5], [service, 1], preemptive=True)
    alone = fq.SemiMarkovQueue(arrivals={1: 0.2, 3: 0.15}, service=service)
    for name in ("sojourn_time", "number_in_system"):
        ours, theirs, x = getattr(queue, name)(0), getattr(alone, name)(), [0, 0.7, 2, 3.3, 21]
        assert ours.cdf(x) == pytest.approx(theirs.cdf(x), abs=ours.error + theirs.error) and ours.error < 1e-5
        assert ours.moment(3) == pytest.approx(theirs.moment(3), rel=1e-9)
        assert ours.mgf([-1, 0.02, 9]) == pytest.approx(theirs.mgf([-1, 0.02, 9]), rel=1e-9)


@pytest.mark.parametrize("load", [0.01, 0.7, 0.9999])
def test_busy_periods_in_closed_form(load):
    law, t = fq.SemiMarkovQueue(load, service=ONE).busy_period(), np.array([0.01, 1, 30])
    root = math.sqrt(load)
    assert law.pdf(t) == pytest.approx(
        special.i1e(2 * root * t) * np.exp(-((1 - root) ** 2) * t) / (root * t), abs=1e-7
    )
    assert law.var() == pytest.approx((1 + load) / (1 - load) ** 3, rel=1e-10)
    edge = (1 - root) ** 2
    assert np.isfinite(law.mgf([0.99 * edge, 1.01 * edge])).tolist() == [True, False]

    borel, n = fq.PriorityQueue([load / 4, load / 4], 2).busy_period(), np.arange(1, 2001)
    cdf = np.cumsum(stats.poisson.pmf(n - 1, load * n) / n)
    assert borel.cdf(2 * n) == pytest.approx(cdf, abs=borel.error) and borel.error < 1e-7
    assert borel.cdf(2 * n + 1.9) == pytest.approx(cdf, abs=borel.error)


def test_a_nearly_constant_service_keeps_its_ripple():
    """A busy period of n services of Gamma(k) has the density Poisson(n - 1; rate t) / n times that of their sum."""
    law, n, t = fq.SemiMarkovQueue(0.95, service=fq.Gamma(2000, 1)).busy_period(), np.arange(1, 200), [70.0, 70.5]
    truth = [(stats.poisson.pmf(n - 1, 0.95 * x) / n) @ stats.gamma.pdf(x, 2000 * n, scale=1 / 2000) for x in t]
    assert law.pdf(t) == pytest.approx(truth, rel=1e-6) and truth[0] > 2 * truth[1]


def test_a_long_tailed_transform_against_mpmath():
    sigma, s = math.sqrt(math.log(5)), 0.01 + 0.3j

    def transform(e):
        def term(y):
            return mpmath.exp(-e * mpmath.exp(sigma * y - sigma**2 / 2)) * mpmath.npdf(y)

        return complex(mpmath.quad(term, np.linspace(-9, 6, 61)))

    busy = fq.SemiMarkovQueue(0.8, service=fq.LogNormal(1, 2)).busy_period().lst(s)
    assert busy == pytest.approx(transform(s + 0.8 * (1 - busy)), abs=1e-13)


def test_large_batches_off_their_lattice():
    arrivals = {20: 0.044, 21: 0.001}
    ours = fq.PriorityQueue([arrivals], ONE).number_in_system(0)
    theirs, k = fq.BatchQueue(arrivals, 1).number_in_system(), np.arange(3000)
    assert ours.cdf(k) == pytest.approx(theirs.cdf(k), abs=ours.error) and ours.error < 1e-8


def test_an_overloaded_class_takes_what_is_left_and_still_blocks():
    queue = fq.PriorityQueue([0.3, 5, 1], [1, 2, stats.lomax(1.5)])
    assert [queue.throughput(k) for k in (0, 1, 2, None)] == pytest.approx([0.3, 0.35, 0, 0.65])
    assert queue.waiting_time(0).mean() == pytest.approx((0.3 + 0.35 * 4) / 2 / 0.7)
    assert (queue.busy_fraction, queue.wait_probability(0)) == (1, 1)
    for call in (lambda: queue.waiting_time(1), queue.number_in_system, queue.busy_period):
        with pytest.raises(fq.UnstableError):
            call()


def test_a_later_long_tail_reaches_the_urgent_class_unless_it_is_preempted():
    queue = fq.PriorityQueue([0.3, 0.2], [1, stats.lomax(1.5)])
    assert queue.waiting_time(0).mean() == math.inf and queue.waiting_time(0).ppf(0.9) < 1e3
    assert queue.replace(preemptive=True).waiting_time(0).mean() == pytest.approx(0.3 / 1.4)


def test_the_last_class_takes_all_the_delay():
    queue = fq.PriorityQueue([0.5, {2: 0.124975}], [fq.LogNormal(1, 1), 2])
    limit = queue.heavy_traffic()
    assert queue.sojourn_time(1).distance(limit.sojourn_time(1)) < 1e-3
    assert limit.waiting_time(0).mean() == 0 and limit.waiting_time().sf(0) == pytest.approx(1 / 3, rel=1e-3)


@pytest.mark.parametrize(
    "queue",
    [
        fq.PriorityQueue([0.3, {1: 0.1, 4: 0.05}], [fq.Uniform(0, 2), 1.5]),
        fq.PriorityQueue([{2: 0.2}, 0.1, 0.2], [0.7, ONE, fq.LogNormal(1, 1)], preemptive=True),
        fq.PriorityQueue([2, 2.2], ONE, 5, preemptive=True),
        fq.PriorityQueue([0.3, 0.2, 4], [1, ONE, fq.Erlang(2, 1)]),
    ],
    ids=range(4),
)
@pytest.mark.parametrize("question", ["waiting_time(1, 'last')", "sojourn_time(1)", "number_in_system(1)"])
def test_simulation_agrees(queue, question):
    run, exact = (eval(f"view.{question}", {"view": view}) for view in (queue.simulate(seed=1), queue))
    low, high = run.mean().confidence_interval(0.999)
    assert low <= exact.mean() <= high
    if "number" not in question:
        assert run.distance(exact) < 0.01


def test_simulated_busy_periods():
    queue = fq.SemiMarkovQueue(0.2, {1: 0.5, 3: 0.5}, service=0.7, first_service=1.1)
    assert queue.simulate(seed=1).busy_period().distance(queue.busy_period()) < 0.01
    typed = queue.replace(transitions=[[0.9, 0.1], [0.2, 0.8]], service=[0.5, fq.Exponential(3)])
    low, high = typed.simulate(seed=1).busy_period().mean().confidence_interval(0.999)
    assert low <= typed.busy_fraction / (1 - typed.busy_fraction) / 0.2 <= high


def test_paths():
    still = fq.PriorityQueue([0, 0], [1, 2])
    assert still.sample_paths([0, 1, 2.5, 4], initial=[2, 1]).tolist() == [[[2, 1], [1, 1], [0, 1], [0, 0]]]
    queue = fq.PriorityQueue([0.3, {2: 0.1}], ONE, preemptive=True)
    means = queue.sample_paths([60], 4000, seed=1).mean(axis=(0, 1))
    assert means == pytest.approx([queue.number_in_system(k).mean() for k in range(2)], rel=0.12)


def test_a_summary_has_a_row_for_each_class():
    table = fq.PriorityQueue([0.4, 0.4], ONE).summary()
    assert table.index.names == ["measure", "class"]
    assert table.loc["waiting_time", "mean"].to_dict() == pytest.approx({0: 4 / 3, 1: 20 / 3, "all": 4})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fq.PriorityQueue(0.5, 1), "arrivals must be a list"),
        (lambda: fq.PriorityQueue([], 1), "one for each class"),
        (lambda: fq.PriorityQueue([0.1, 0.1], [1]), "2 classes and service has 1"),
        (lambda: fq.PriorityQueue([fq.Renewal(2)], 1), r"arrivals\[0\] is a renewal stream"),
        (lambda: fq.PriorityQueue([0.1], 1, preemptive="yes"), "preemptive"),
        (lambda: fq.PriorityQueue([0.1, 0.1], 1).waiting_time(-1), "the class"),
        (lambda: fq.PriorityQueue([0.1, 0], 1).simulate().waiting_time(1), "class 1 ever arrives"),
        (lambda: fq.PriorityQueue([0.1, 0.1], 1, 2).waiting_time(0), r"simulate\(\)"),
        (lambda: fq.PriorityQueue([0.1, 0.1], 1).number_in_system().var(), "only the mean"),
        (lambda: fq.PriorityQueue([0.1], ONE, 2).busy_period(), "one server"),
        (lambda: fq.PriorityQueue([0.1, 0.1], 1).sample_paths(1, initial=[1]), "for 2 classes"),
        (lambda: fq.SemiMarkovQueue(0.1, 1, [[0, 1], [1, 0]], [1, 2]).busy_period(), r"simulate\(\)"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(fq.ParameterError, match=words):
        call()
