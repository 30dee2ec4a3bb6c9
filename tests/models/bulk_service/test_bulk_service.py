"""The exact view of the batching server, against a Markov chain, closed forms and other families."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import fastq as fq
from bulk_service_cases import SERVICES, assert_matches_the_chain, erlang_queue_and_twin, inference, timed_queue
from twins.bulk_service import StageChain

Queue = fq.BulkServiceQueue
BURSTS = fq.Modulated([20, 80], [[0, 2], [5, 0]])


@pytest.mark.parametrize("seed", range(12))
def test_erlang_services_against_the_chain(seed):
    assert_matches_the_chain(*erlang_queue_and_twin(np.random.default_rng(seed)))


@pytest.mark.parametrize("buffer", [3, 6, 11])
def test_a_buffer_that_is_no_multiple_of_the_capacity_limits_the_batches(buffer):
    def means(n):
        return 0.6 + 0.2 * n

    queue = Queue({1: 1.5, 3: 0.4}, lambda n: fq.Erlang(2, means(n)), 4, 2, buffer=buffer)
    assert_matches_the_chain(queue, StageChain({1: [[1.5]], 3: [[0.4]]}, means, 2, 4, 2, buffer), 1.4)


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.9999])
def test_m_m_1(load):
    queue = Queue(load, fq.Exponential(1), 1)
    sojourn, x = queue.sojourn_time(), np.array([0.1, 1, 7]) / (1 - load)
    assert np.abs(sojourn.sf(x) - np.exp((load - 1) * x)).max() <= sojourn.error < 1e-9
    assert sojourn.pdf(x) == pytest.approx((1 - load) * np.exp((load - 1) * x), rel=1e-5)
    assert sojourn.moment(3) == pytest.approx(6 / (1 - load) ** 3, rel=1e-7)
    s = np.array([2, 0.1 + 1j, -0.1]) * (1 - load)
    assert sojourn.lst(s) == pytest.approx((1 - load) / (1 - load + s), rel=1e-6)
    assert sojourn.mgf(1.5) == math.inf
    assert queue.number_in_system().sf([0, 5]) == pytest.approx([load, load**6], rel=1e-9, abs=1e-20)


@pytest.mark.parametrize(("load", "x"), [(0.3, 0.5), (0.7, 3.0), (0.9999, 150.25)])
def test_m_d_1_waits_are_erlangs(load, x):
    with mpmath.workdps(250):
        terms = (mpmath.mpf(load) * (k - mpmath.mpf(x)) for k in range(int(x) + 1))
        truth = 1 - (1 - load) * mpmath.fsum(y**k * mpmath.exp(-y) / mpmath.factorial(k) for k, y in enumerate(terms))
    wait = Queue(load, 1, 1).waiting_time()
    assert abs(wait.sf(x) - float(truth)) <= wait.error < 1e-9


def test_capacity_one_is_the_semi_markov_queue_of_one_type():
    service, sizes = fq.Uniform(0.2, 0.6), {1: 0.5, 4: 0.5}
    ours, theirs = Queue(fq.Batches(0.8, sizes), service, 1), fq.SemiMarkovQueue(0.8, sizes, service=service)
    x = [0.3, 0.6, 2.2, 9]
    assert ours.sojourn_time().sf(x) == pytest.approx(theirs.sojourn_time("random").sf(x), abs=2e-8)
    assert ours.number_in_system().pmf(range(30)) == pytest.approx(theirs.number_in_system().pmf(range(30)), abs=1e-13)


def test_groups_that_overflow_wait_for_exactly_a_service_however_rough_its_law():
    rough, x = fq.Gamma(0.3, 1), [1e-6, 1e-3, 0.4, 3]
    wait = Queue({3: 0.2}, rough, 1).waiting_time()
    truth = fq.SemiMarkovQueue(0.2, 3, service=rough).waiting_time("random").sf(x)
    assert np.abs(wait.sf(x) - truth).max() <= wait.error < 1e-4
    wait = Queue({3: 0.2}, fq.Empirical([0.5, 2**0.5]), 1).waiting_time()
    places = np.array([0.5, 2**0.5, 1, 0.5 + 2**0.5])
    idle = 1 - 0.6 * (0.5 + 2**0.5) / 2
    assert wait.sf(places - 1e-10) - wait.sf(places) == pytest.approx(idle / 3 * np.array([2, 2, 1, 2]) / 4, abs=1e-5)
    assert wait.error < 1e-3


def test_with_instant_service_only_the_threshold_and_the_timeout_delay():
    """The first of a batch waits for the timeout or the next arrival, and the second not at all."""
    wait = Queue(1, 0, 2, 2, timeout=0.7).waiting_time()
    size = 2 - math.exp(-0.7)
    assert wait.sf([0, 0.3, 0.699, 0.7]) == pytest.approx([*np.exp([0, -0.3, -0.699]) / size, 0], abs=1e-13)
    assert wait.ppf([0.1, 0.99]).tolist() == [0, 0.7] and wait.pdf(0.6999) == pytest.approx(math.exp(-0.6999) / size)


def test_a_timeout_is_the_limit_of_short_slots():
    def in_slots(k):
        queue = fq.ThresholdQueue(fq.Poisson(1.3 / k), lambda n: k * (4 + n) // 4, 4, 4, timeout=5 * k // 2)
        return queue.batch_size().pmf([1, 2, 3, 4])

    slots = np.array([16, 24, 32, 48, 64, 96])
    limit = np.polynomial.polynomial.polyfit(1 / slots, [in_slots(int(k)) for k in slots], 5)[0]
    assert Queue(1.3, lambda n: 1 + n / 4, 4, 4, 2.5).batch_size().pmf([1, 2, 3, 4]) == pytest.approx(limit, abs=1e-8)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_the_law_of_the_wait_has_littles_mean(seed):
    queue = timed_queue(np.random.default_rng(seed), [1e-4, 0.5, 0.9, 0.9999], SERVICES[:1])
    wait = queue.waiting_time()
    s = 1e-7 / (wait.mean() + wait.std() or 1)
    assert -wait.lst(1j * s).imag / s == pytest.approx(wait.mean(), rel=1e-7, abs=1e-12)
    assert wait.error < 1e-7 and (np.diff(wait.sf(np.linspace(0, 5 * wait.mean(), 30))) < 1e-12).all()


@pytest.mark.parametrize("buffer", [None, 10])
def test_the_grid_agrees_with_the_sweep_on_a_nearly_constant_service(buffer):
    def nearly(n):
        return fq.Mixture([1 - 1e-12, 1e-12], [1 + n / 4, 0.25])

    grid, sweep = (Queue({1: 0.8, 7: 0.1}, service, 4, 2, 2.3, buffer) for service in (nearly, lambda n: 1 + n / 4))
    x = [0, 1.25, 2, 2.3, 3.55, 4.01, 9]
    assert grid.waiting_time().sf(x) == pytest.approx(sweep.waiting_time().sf(x), abs=1e-9)
    assert grid.sojourn_time().sf(x) == pytest.approx(sweep.sojourn_time().sf(x), abs=1e-9)


def test_the_density_and_the_atoms_make_up_the_cdf():
    sojourn = Queue(BURSTS, inference, 16, 4, 0.06).sojourn_time()
    x = np.linspace(0.1301, 0.1319, 9)
    assert integrate.simpson(sojourn.pdf(x), x=x) == pytest.approx(np.diff(sojourn.cdf(x[[0, -1]]))[0], rel=1e-6)
    atom = 0.06 + inference(1)
    below, at = sojourn.cdf([atom - 1e-9, atom])
    assert at - below > 0.01 and sojourn.ppf((below + at) / 2) == pytest.approx(atom, rel=1e-14)
    assert stats.kstest(Queue(0.5, fq.Exponential(1), 1).sojourn_time().rvs(2000, 1), "expon", (0, 2)).pvalue > 0.01


def test_each_atom_is_a_quantile():
    sojourn = Queue(7, inference, 16, 16, 0.1).sojourn_time()
    for atom in 0.1 + inference(np.arange(1, 7)):
        quantile = sojourn.ppf(level := sojourn.cdf([atom - 1e-9, atom]).mean())
        assert quantile == pytest.approx(atom, rel=1e-14) and sojourn.cdf(quantile) > level


def test_a_long_tail_does_not_coarsen_the_grid_of_a_timeout():
    queue = Queue(36, fq.LogNormal(0.066, 0.066), 4, 2, 0.01, 4)
    exact, simulated = queue.number_in_system(), queue.simulate(10**6, seed=1).number_in_system()
    assert exact.distance(simulated) < simulated.error and exact.error < 1e-8


@pytest.mark.parametrize("service", [inference, lambda n: fq.Uniform(0.04, inference(n))])
def test_many_points_at_once_are_as_good_as_one_at_a_time(service):
    sojourn, x = Queue(BURSTS, service, 8, 4, 0.06).sojourn_time(), np.linspace(0, 0.5, 3001)
    assert sojourn.sf(x)[::100] == pytest.approx(sojourn.sf(x[::100]), abs=sojourn.error)


def test_a_tiny_blocking_probability_keeps_its_digits():
    assert Queue(0.1, fq.Exponential(1), 1, buffer=29).blocking_probability() == pytest.approx(9e-31, rel=1e-9, abs=0)


@pytest.mark.parametrize("timeout", [None, 0.01])
def test_a_deep_overloaded_buffer_loses_the_excess(timeout):
    queue = Queue(1000, inference, 32, 8, timeout, buffer=3200)
    assert queue.blocking_probability() == pytest.approx(1 - 1 / queue.load, rel=1e-12)
    assert queue.busy_fraction == pytest.approx(1) and queue.waiting_time().median() == pytest.approx(17.8, rel=0.01)


def test_groups_with_a_common_factor_count_as_larger_units():
    pairs, singles = Queue({4: 0.9, 8: 0.54995}, 1, 8, 5), Queue({1: 0.9, 2: 0.54995}, 1, 2, 2)
    k = np.array([0, 3, 50_000])
    assert pairs.number_in_system().pmf(4 * k) == pytest.approx(singles.number_in_system().pmf(k), rel=1e-9)
    assert pairs.number_in_system().pmf(4 * k + 1).tolist() == [0, 0, 0]


def test_phases_that_count_the_arrivals_keep_their_first_offset():
    """The phases alternate, so a batch of 2 always fills in the phase that the queue began in."""
    queue = Queue(fq.MarkovArrivals([[-1, 0], [0, -3]], [[0, 1], [3, 0]]), 0, 2, 2)
    assert queue.number_waiting().mean() == pytest.approx(2 * 0.75 * 0.25, rel=1e-12)


def test_heavy_traffic_is_the_limit():
    stream = fq.Modulated(np.array([0.5, 1.5]) * 0.9999 * 4, [[0, 1], [1, 0]])
    queue = Queue(stream, fq.Uniform(0.5, 1.5), 4, 3, 0.5)
    for measure in ("number_in_system", "number_waiting", "waiting_time", "sojourn_time"):
        exact, limit = getattr(queue, measure)(), getattr(queue.heavy_traffic(), measure)()
        assert exact.ppf(0.9) == pytest.approx(limit.ppf(0.9), rel=1e-3)


def test_it_is_a_value():
    queue = Queue(BURSTS, 0.1, 8, 4, math.inf, math.inf)
    assert (queue.timeout, queue.buffer, queue.arrivals) == (None, None, BURSTS)
    assert pickle.loads(pickle.dumps(queue)) == queue == eval(repr(queue), vars(fq))
    assert pickle.loads(pickle.dumps(queue.sojourn_time())).ppf(0.9) == queue.sojourn_time().ppf(0.9)
    assert Queue(30, 0.1, 8, 4, 0).waiting_time().mean() == Queue({1: 30}, 0.1, 8).waiting_time().mean()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Queue(1, 1, 4, 5), fq.ParameterError, "threshold"),
        (lambda: Queue(1, 1, 4, timeout=math.nan), fq.ParameterError, "timeout"),
        (lambda: Queue(1, 1, 8, 6, buffer=4), fq.ParameterError, "at least 5"),
        (lambda: Queue(1, 1, 4, servers=0), fq.ParameterError, "servers"),
        (lambda: Queue(1, lambda n: 2 - n, 4), fq.ParameterError, r"service\(3\)"),
        (lambda: Queue(0, 1, 4), fq.ParameterError, "never brings"),
        (lambda: Queue([0.1, 0.2], 1, 4), fq.ParameterError, "Modulated.fit"),
        (lambda: Queue(1, 1, 4, servers=2).busy_fraction, fq.ParameterError, "simulate"),
        (lambda: Queue(1, 1, 4, 3, buffer=5).waiting_time().sf(1), fq.ParameterError, "4 or 7"),
        (lambda: Queue(1, 1, 4, 3, 1, buffer=5).batch_size(), fq.ParameterError, "simulate"),
        (lambda: Queue(1, 1, 4, buffer=5).heavy_traffic().waiting_time(), fq.ParameterError, "buffer"),
        (lambda: Queue(4, 1, 4).blocking_probability(), fq.UnstableError, "load 1"),
        (lambda: Queue(1, stats.pareto(1.5), 4).batch_size(), fq.AccuracyError, "infinite variance"),
        (lambda: Queue(1, 1, 10**6), fq.TooLargeError, "capacity"),
        (lambda: Queue(1, 1, 4, buffer=10**9).batch_size(), fq.TooLargeError, "buffer"),
        (lambda: Queue({10**9: 1e-9}, 1, 4).batch_size(), fq.TooLargeError, "limit"),
        (lambda: Queue(fq.Modulated([1, 2], [[0, 1e7], [1e7, 0]]), 1, 4).batch_size(), fq.TooLargeError, "fastest"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("arrivals", [2, {2: 1, 6: 0.3}, fq.Modulated([1, 5], [[0, 1], [2, 0]])])
@pytest.mark.parametrize("service", [fq.Exponential(1), fq.Uniform(0, 2), fq.Empirical([0.5, 1.5])])
def test_with_a_buffer_of_zero_the_sojourn_is_the_service(arrivals, service):
    queue, x = Queue(arrivals, service, 5, buffer=0), [0.2, 0.7, 1.9]
    assert queue.sojourn_time().sf(x) == pytest.approx(service.distribution().sf(x), abs=1e-11)
    assert queue.waiting_time().sf(0) < 1e-11


def test_a_sojourns_logarithm_reaches_as_far_as_that_of_its_wait():
    queue = Queue({2: 0.0025}, 1, 5)
    assert queue.sojourn_time().logsf(2.2) == pytest.approx(queue.waiting_time().logsf(1.2), rel=1e-4)
