import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fastq as fq
from fastq.models.threshold import boundary, timeout
from fastq.numerics.convolution import convolve
from twins.threshold import Twin, random_case

Queue = fq.ThresholdQueue
PAPER = Queue(fq.Poisson(0.75), fq.Geometric(10), 10, 5)


def by_size(size):
    return {1: 0.5, 1 + (size + 1) // 2: 0.5}


CASES = {
    "plain": ({0: 0.5, 1: 0.3, 2: 0.2}, lambda n: {2: 0.5, 4: 0.5}, 4, 3, None),
    "pairs": ({0: 0.6, 2: 0.4}, lambda n: {2: 0.5, 4: 0.5}, 6, 3, None),
    "periodic": ({1: 0.7, 3: 0.3}, lambda n: {2: 1}, 4, 3, None),
    "full batches": ({0: 0.7, 1: 0.2, 5: 0.1}, lambda n: {3: 1}, 4, 4, None),
    "by size": ({0: 0.85, 1: 0.1, 7: 0.05}, by_size, 5, 3, None),
    "rare arrivals": ({0: 0.97, 1: 0.02, 3: 0.01}, by_size, 5, 2, None),
    "nothing random": ({3: 1}, lambda n: {2: 1}, 8, 7, None),
    "two cycles": ({1: 1}, lambda n: {2: 0.3, 7: 0.7} if n == 1 else {min(n, 7): 1}, 8, 1, None),
    "timeout": ({0: 0.7, 1: 0.2, 2: 0.1}, lambda n: {2: 1}, 3, 3, 3),
    "timeout and bursts": ({0: 0.85, 1: 0.1, 9: 0.05}, lambda n: {1: 0.5, 3: 0.5}, 4, 3, 5),
    "timeout by size": ({0: 0.8, 1: 0.15, 6: 0.05}, by_size, 5, 4, 2),
    "timeout in pairs": ({0: 0.75, 2: 0.25}, lambda n: {5: 1}, 6, 5, 4),
}


def assert_like_twin(case):
    queue = Queue(*case)
    twin = Twin(*case, longest=int(queue.number_waiting().isf(1e-15)) + 30, horizon=200)
    waits, joint = twin.waits()
    for measure, pmf in {**twin.contents(), **waits}.items():
        law, values = eval(f"queue.{measure}"), np.arange(len(pmf))
        np.testing.assert_allclose(law.cdf(values), np.cumsum(pmf), rtol=0, atol=law.error + 1e-12, err_msg=measure)
        np.testing.assert_allclose(law.pmf(values), pmf, rtol=0, atol=1e-11, err_msg=measure)
        if pmf.sum() > 1 - 1e-14:
            assert law.moment(3) == pytest.approx(values**3 @ pmf, rel=1e-7, abs=1e-9), measure
            assert law.pgf(0.9j) == pytest.approx(0.9j**values @ pmf, abs=1e-11), measure
        assert law.error < 1e-10
    assert queue.content_covariance() == pytest.approx(twin.content_covariance(), abs=1e-9)
    assert queue.joint_pgf(0.9j, 0.7, -0.8) == pytest.approx(twin.joint_pgf(0.9j, 0.7, -0.8), abs=1e-11)
    return queue, joint


@pytest.mark.parametrize("name", CASES)
def test_every_measure_against_brute_force(name):
    queue, joint = assert_like_twin(CASES[name])
    slots = np.arange(len(joint))
    if queue.timeout is None:
        assert queue.waiting_pgf(0.8j, 0.6) == pytest.approx(0.8j**slots @ joint @ 0.6**slots, abs=1e-11)
    if joint.sum() > 1 - 1e-12:
        first, second = slots - joint.sum(axis=1) @ slots, slots - joint.sum(axis=0) @ slots
        spread = math.sqrt((joint.sum(axis=1) @ first**2) * (joint.sum(axis=0) @ second**2))
        expected = first @ joint @ second / spread if spread > 1e-6 else math.nan
        assert queue.waiting_correlation() == pytest.approx(expected, abs=1e-8, nan_ok=True)


@pytest.mark.parametrize("name", ["by size", "timeout and bursts"])
def test_bursts_far_over_the_capacity(name):
    _, service, capacity, threshold, patience = CASES[name]
    queue = Queue({0: 0.9, 1: 0.098, 151: 0.002}, service(capacity), capacity, threshold, patience)
    run = queue.simulate(10**7, seed=1)
    for measure in ("number_in_system", "sojourn_time", "batch_size"):
        low, high = getattr(run, measure)().confidence_interval(level=0.9999)
        assert low < getattr(queue, measure)().mean() < high


@pytest.mark.parametrize("patience", [None, 9])
def test_iterating_gives_what_eliminating_does(monkeypatch, patience):
    arguments = fq.Poisson(30), 10, 330, 320, patience
    eliminated = Queue(*arguments).sojourn_time()
    eliminated.var()
    monkeypatch.setattr(boundary, "_MOST_OVERSHOOTS", 0)
    monkeypatch.setattr(boundary, "MOST_CONTENTS", 0)
    monkeypatch.setattr(timeout, "_ITERATION_STEPS", 1)
    monkeypatch.setattr(timeout, "_ALWAYS_WRITTEN", 0)
    iterated = Queue(*arguments).sojourn_time()
    assert iterated.distance(eliminated) < iterated.error < 1e-10


@pytest.mark.parametrize("patience", [None, 6])
@pytest.mark.parametrize("stages", [1, 3])
def test_geometric_stages_give_what_their_table_does(stages, patience):
    slots = np.arange(stages, 260)
    table = dict(zip(slots.tolist(), stats.nbinom.pmf(slots - stages, stages, stages / 4)))
    table = {length: chance for length, chance in table.items() if chance > 1e-33}
    staged, tabled = (Queue(fq.Poisson(1.2), law, 6, 4, patience) for law in (fq.NegativeBinomial(stages, 4), table))
    for measure in ("number_in_system", "waiting_time", "sojourn_time"):
        ours, theirs = getattr(staged, measure)(), getattr(tabled, measure)()
        assert ours.distance(theirs) < 1e-13
        assert ours.sf(theirs.isf(1e-12)) == pytest.approx(theirs.sf(theirs.isf(1e-12)), rel=1e-8, abs=0)


@pytest.mark.parametrize("load", [1e-9, 0.5, 0.9999, 1 - 1e-7])
def test_one_at_a_time_is_the_geometric_queue(load):
    """With Bernoulli arrivals and geometric service, the sojourn time is geometric."""
    arrives, ends = load / 4, 1 / 4
    law = Queue(fq.Bernoulli(arrives), fq.Geometric(4), 1).sojourn_time()
    truth = stats.geom((ends - arrives) / (1 - arrives))
    slots = truth.isf([0.9, 0.5, 1e-3, 1e-12])
    np.testing.assert_allclose(law.cdf(slots), truth.cdf(slots), rtol=0, atol=law.error)
    np.testing.assert_allclose(law.sf(slots), truth.sf(slots), rtol=1e-6)
    assert law.error < 1e-13 / (1 - load)


def test_filling_at_a_very_light_load_is_a_mixture_of_negative_binomials():
    chance = 1e-7
    queue = Queue(fq.Bernoulli(chance), 1, 5, 5)
    wait, needed = queue.waiting_time(), np.arange(1, 5)
    for slots in (0, 10**6, 10**8, 4 * 10**8):
        with mpmath.workdps(40):
            p = mpmath.mpf(chance)
            truth = sum((4 - k) * math.comb(slots, k) * p**k * (1 - p) ** (slots - k) for k in range(4)) / 5
        assert wait.sf(slots) == pytest.approx(float(truth), rel=1e-9, abs=0)
        assert queue.sojourn_time().sf(slots + 1) == pytest.approx(wait.sf(slots), rel=1e-9, abs=0)
    cubes = sum(stats.nbinom(n, chance, loc=n).moment(3) for n in needed)
    assert wait.moment(3) == pytest.approx(cubes / 5, rel=1e-9)
    gap = chance / (math.expm1(-chance / 2) + chance)
    assert wait.mgf([chance / 2, 2 * chance]) == pytest.approx([(1 + (gap**needed).sum()) / 5, math.inf], rel=1e-7)
    assert wait.sf(wait.isf(1e-12)) <= 1e-12 < wait.sf(wait.isf(1e-12) - 1)


def test_the_mgf_diverges_where_filling_can_outlast_it():
    wait = Queue(fq.Poisson(0.2), 2, 4, 3).waiting_time()
    assert wait.mgf(0.21) == math.inf > wait.mgf(0.05)


@pytest.mark.parametrize("threshold", [1, 100, 200])
def test_a_large_capacity_at_light_load(threshold):
    queue = Queue(fq.Poisson(2), 5, 200, threshold)
    values = np.arange(600)
    assert values @ queue.number_waiting().pmf(values) == pytest.approx(2 * values @ queue.waiting_time().pmf(values))
    assert queue.sojourn_time().error < 1e-12
    assert threshold > 1 or queue.number_waiting().mean() == pytest.approx(4, rel=1e-3)


def test_bursts_on_a_lattice_are_a_queue_of_whole_batches():
    bursts, single = Queue({0: 0.99, 70: 0.01}, 10, 10), Queue({0: 0.99, 7: 0.01}, 10, 1)
    assert bursts.number_in_system().pmf([0, 5, 70]) == pytest.approx(single.number_in_system().pmf([0, 0.5, 7]))
    assert bursts.waiting_time().mean() == pytest.approx(10 * (6 + 0.7 - 0.07) / (2 * 0.3))


@pytest.mark.parametrize("threshold", [1, 100_000])
def test_a_capacity_of_100_000(threshold):
    queue = Queue(fq.Poisson(9990), 10, 100_000, threshold)
    assert max(queue.number_in_system().error, queue.sojourn_time().error) < 1e-10
    if threshold == 1:  # Spitzer's identity for the number left behind by a start
        services = np.arange(1, 1500)
        mean, level = services * 99_900, services * 100_000
        excess = mean * stats.poisson.sf(level - 1, mean) - level * stats.poisson.sf(level, mean)
        assert queue.number_waiting().mean() == pytest.approx((excess / services).sum() + 4.5 * 9990, rel=1e-8)


def test_long_convolutions_keep_both_tails():
    values = np.arange(120_000)
    wide = stats.nbinom.pmf(values, 20, 1e-3)
    truth = stats.nbinom.pmf(values, 40, 1e-3)
    np.testing.assert_allclose(convolve(wide, wide, len(values))[truth > 1e-20], truth[truth > 1e-20], rtol=1e-7)


@pytest.mark.parametrize("patience", [None, 3])
@pytest.mark.parametrize("service", [4, lambda n: 2 + n // 9], ids=["one law", "by size"])
def test_by_threshold_is_the_separate_queues(service, patience):
    queues = Queue(fq.Poisson(5), service, 60, 7, patience).by_threshold()
    assert [queue.threshold for queue in queues] == list(range(1, 61))
    for queue in queues[::7] + queues[-1:]:
        alone = Queue(fq.Poisson(5), service, 60, queue.threshold, patience)
        assert queue == alone
        assert queue.sojourn_time().var() == pytest.approx(alone.sojourn_time().var(), rel=1e-10)


@given(st.integers(0, 2**32))
def test_littles_law_and_the_parts_of_a_wait(seed):
    queue = Queue(*random_case(np.random.default_rng(seed)))
    parts = queue.waiting_time(part="backlog").mean() + queue.waiting_time(part="filling").mean()
    assert parts == pytest.approx(queue.waiting_time().mean(), rel=1e-9, abs=1e-13)
    assert max(queue.sojourn_time().error, queue.number_in_system().error) < 1e-10
    assert queue.joint_pgf(1, 1, 1) == pytest.approx(1)


def test_timeouts_that_change_nothing():
    def mean(threshold, patience):
        return Queue(fq.Poisson(0.8), lambda n: 6 + n // 2, 20, threshold, patience).sojourn_time().mean()

    assert mean(12, 0) == pytest.approx(mean(1, None), rel=1e-13)
    assert mean(12, 10**30) == mean(12, math.inf) == pytest.approx(mean(12, None), rel=1e-13)
    assert mean(12, 90) == pytest.approx(mean(12, None), rel=1e-12)


def test_a_lone_task_waits_out_the_timeout():
    queue = Queue(fq.Poisson(1e-9), lambda n: 5 + 40 * (n == 8), 8, 4, timeout=300)
    assert queue.waiting_time().pmf(300) == pytest.approx(1, abs=1e-6)
    assert queue.sojourn_time().isf(1e-15) == 305


@pytest.mark.parametrize(
    ("arrivals", "service", "capacity"),
    [
        ({0: 0.6, 2: 0.4}, {2: 0.5, 4: 0.5}, 6),
        ({1: 0.7, 3: 0.3}, {2: 1}, 6),
        ({0: 0.1, 1: 0.9}, {7: 1}, 9),
        ({0: 0.5, 1: 0.2, 4: 0.3}, {1: 0.3, 3: 0.7}, 5),
        ({3: 1}, {2: 1}, 8),
    ],
)
def test_roots_of_a_polynomial_equation(arrivals, service, capacity):
    slot = np.polynomial.Polynomial(np.bincount(list(arrivals), list(arrivals.values())))
    equation = sum(chance * slot**slots for slots, chance in service.items()) - np.polynomial.Polynomial.basis(capacity)
    roots, expected = Queue(arrivals, service, capacity).roots(), fq.roots_in_disk(equation.coef)
    assert roots[0] == 1
    np.testing.assert_allclose(np.poly(roots), np.poly(expected), atol=1e-9)


@pytest.mark.parametrize(
    ("arrivals", "pgf", "service", "capacity"),
    [
        (fq.Poisson(90), lambda z: np.exp(90 * (z - 1)), {10: 1}, 1000),
        (fq.Bernoulli(0.9), lambda z: 0.1 + 0.9 * z, {40: 1}, 48),
        (fq.Binomial(4, 0.963652660567487), lambda z: (1 + 0.963652660567487 * (z - 1)) ** 4, {6: 0.4, 9: 0.6}, 31),
    ],
)
def test_roots_that_simple_iteration_loses(arrivals, pgf, service, capacity):
    roots = Queue(arrivals, service, capacity).roots()
    arrived = sum(chance * pgf(roots) ** slots for slots, chance in service.items())
    normal = np.abs(arrived) > 1e-290
    np.testing.assert_allclose(arrived[normal], roots[normal] ** capacity, rtol=1e-8)
    assert len(np.unique(roots.round(8))) == capacity
    assert np.abs(roots).max() <= 1


@pytest.mark.parametrize("patience", [None, 0, 4])
@pytest.mark.parametrize(
    "scaled",
    [fq.Poisson, lambda x: fq.Binomial(3, x), lambda x: {0: 1 - x, 1: x / 2, 7: x / 4, 12: x / 4}],
    ids=["poisson", "binomial", "bursts"],
)
def test_light_traffic_is_right_to_first_order(scaled, patience):
    queue = Queue(scaled(1e-7), by_size, 5, 3, patience)
    light, exact = queue.light_traffic().number_in_system(), queue.number_in_system()
    np.testing.assert_allclose(light.pmf(np.arange(20)), exact.pmf(np.arange(20)), rtol=0, atol=1e-11)


def test_light_traffic_at_a_high_load_gives_only_moments():
    light = PAPER.light_traffic().number_in_system()
    slope = (Queue(fq.Poisson(1e-7), fq.Geometric(10), 10, 5).number_in_system().mean() - 2) / 1e-7
    assert light.mean() == pytest.approx(2 + 0.75 * slope, rel=1e-5)
    assert light.pgf(1) == pytest.approx(1)
    for method in (light.var, light.median, lambda: light.pmf(0), lambda: light.cdf(3)):
        with pytest.raises(fq.AccuracyError, match="not a distribution"):
            method()


def test_heavy_traffic_is_the_limit():
    queue = Queue(fq.Poisson(0.9999), fq.Geometric(10), 10, 5, timeout=3)
    assert queue.number_in_system().distance(queue.heavy_traffic().number_in_system()) < 1e-3
    assert Queue(3, 2, 8).heavy_traffic().number_in_system().mean() == 0


def test_a_queue_is_a_value():
    assert repr(PAPER).startswith("ThresholdQueue(arrivals=Poisson(mean=0.75), service=Geometric(mean=10.0), capacity")
    assert pickle.loads(pickle.dumps(PAPER.by_threshold()[4])) == PAPER
    assert pickle.loads(pickle.dumps(PAPER.waiting_time())).ppf(0.99) == PAPER.waiting_time().ppf(0.99)
    assert Queue(stats.poisson(0.75), stats.geom(0.1), 10, 5).waiting_time().distance(PAPER.waiting_time()) < 1e-13


def test_transforms_broadcast():
    assert PAPER.joint_pgf([0.5, 1], [[0.5], [1]], 1).shape == (2, 2)
    assert PAPER.joint_pgf(0.5, 0.5, 1) == pytest.approx(PAPER.number_in_system().pgf(0.5))
    assert PAPER.waiting_pgf([0, 0.5], [0, 0.5]) == pytest.approx(PAPER.waiting_time().pgf([0, 0.5]))


def test_a_service_function_is_asked_only_about_sizes_that_can_start():
    def service(size):
        return {4: 3, 5: 4}[size]

    assert Queue(fq.Poisson(1), service, 5, 4).batch_size().pmf(3) == 0
    with pytest.raises(fq.ParameterError, match=r"service\(1\) raised KeyError"):
        Queue(fq.Poisson(1), service, 5, 4, timeout=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"threshold": 6}, "above the capacity"),
        ({"threshold": 0}, "threshold"),
        ({"capacity": 2.5}, "capacity"),
        ({"arrivals": 0}, "never brings"),
        ({"service": 0}, "0 slots"),
        ({"service": fq.Poisson(3)}, "0 slots"),
        ({"service": lambda n: abs(n - 3)}, r"service\(3\)"),
        ({"service": lambda n: 2 if n < 4 else "slow"}, r"service\(4\)"),
        ({"service": lambda n: 1 + n / 2}, r"service\(1\)"),
        ({"service": lambda n: fq.Geometric(3 - n)}, r"service\(3\)"),
        ({"timeout": -1}, "timeout"),
        ({"timeout": 2.5}, "timeout"),
        ({"timeout": math.nan}, "timeout"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(fq.ParameterError, match=message):
        Queue(**{"arrivals": fq.Poisson(0.1), "service": 3, "capacity": 5, **change})


def test_bad_requests():
    for request, message in [
        (lambda: PAPER.number_in_system("arrival"), "'customer_arrival'"),
        (lambda: PAPER.waiting_time(part="first"), "'backlog'"),
        (lambda: PAPER.joint_pgf(1.5, 1, 1), "modulus"),
        (lambda: Queue(fq.Poisson(1), 2, 4, 4).number_waiting("partial"), "never happens"),
        (lambda: Queue({0: 0.9, 4: 0.1}, 2, 4, 2).number_waiting("partial"), "never happens"),
        (lambda: Queue(3, 2, 8).number_waiting("dormant"), "never happens"),
        (lambda: Queue(fq.Poisson(1), 2, 4, 4, 3).waiting_pgf(1, 1), "timeout"),
    ]:
        with pytest.raises(fq.ParameterError, match=message):
            request()
    with pytest.raises(fq.AccuracyError, match="too rare"):
        Queue(fq.Poisson(90), 10, 1000).number_waiting("dormant")


def test_an_overloaded_queue_has_paths_but_no_steady_state():
    queue = Queue(fq.Poisson(0.1), 30, 3)
    views = queue.light_traffic(), queue.heavy_traffic(), queue.simulate(10), queue.by_threshold()[1]
    for measure in (queue.waiting_time, queue.batch_size, queue.roots, *(view.number_in_system for view in views)):
        with pytest.raises(fq.UnstableError, match="load 1"):
            measure()
    assert queue.sample_paths([10**6], seed=1)[0, 0] > 0


@pytest.mark.parametrize(
    "arguments",
    [
        (fq.Poisson(1), 3, 10**9),
        (fq.Poisson(1e-10), fq.Geometric(1e9), 2),
        (stats.zipf(3), 3, 10),
        (stats.zipf(5), 3, 10),
        (fq.Poisson(1), lambda n: 1 + n // 2, 20_000),
        (fq.Poisson(1e-9), 3, 100, 50, 10**9),
    ],
)
def test_too_large(arguments):
    with pytest.raises(fq.TooLargeError, match=r"limit|at most"):
        Queue(*arguments).number_in_system().ppf(0.5)


def test_roots_that_all_but_coincide():
    """A(z) has a zero at -1/649, so 65 roots lie within rounding of it."""
    roots = Queue({1: 1 / 650, 2: 649 / 650}, 65, 433).roots()
    assert np.count_nonzero(np.abs(roots + 1 / 649) < 1e-12) == np.count_nonzero(roots == 0) == 65
