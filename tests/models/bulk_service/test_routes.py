"""Where the batching server has two ways to an answer, each against the other and against the twin."""

import pickle
import warnings

import numpy as np
import pytest

import fastq as fq
from bulk_service_cases import (
    SERVICES,
    SMOOTH_SERVICES,
    assert_the_routes_agree,
    inference,
    poisson_queue,
    timed_queue,
)
from fastq.models.bulk_service.grid import Grid
from fastq.models.bulk_service.serving import Serving
from twins.bulk_service import StageChain

Queue = fq.BulkServiceQueue


@pytest.mark.parametrize("seed", range(40))
def test_constant_services_by_both_routes(seed):
    queue = poisson_queue(np.random.default_rng(seed), [1e-3, 0.3, 0.7, 0.95, 0.9999], SERVICES[:1], 100)
    assert_the_routes_agree(queue)
    assert queue.sojourn_time().error <= queue._general_delay(True).error


@pytest.mark.parametrize("seed", range(12))
def test_smooth_services_by_both_routes(seed):
    assert_the_routes_agree(poisson_queue(np.random.default_rng(seed), [0.01, 0.3, 0.6], SMOOTH_SERVICES, 8))


@pytest.mark.parametrize(("stages", "threshold"), [(1, 1), (3, 2), (2, 4)])
def test_the_short_route_against_the_chain(stages, threshold):
    def means(n):
        return 0.6 + 0.1 * n

    queue = Queue(1.4, lambda n: fq.Erlang(stages, means(n)), 4, threshold)
    twin, x = StageChain({1: [[1.4]]}, means, stages, 4, threshold, 80), np.array([0, 0.3, 1, 2.7, 9])
    assert queue._short_waits
    for law, serving in ((queue.waiting_time(), False), (queue.sojourn_time(), True)):
        assert np.abs(law.sf(x) - twin.delay_sf(x, serving)).max() <= law.error < 2e-11


@pytest.mark.parametrize("shape", [0.3, 1, 4])
def test_a_gamma_services_mean_needs_no_route_to_the_law(shape):
    queue = Queue(0.5, fq.Gamma(shape, 1), 1)
    sojourn, wait = queue.sojourn_time(), 0.5 * (1 + 1 / shape)
    assert sojourn.mean() == pytest.approx(wait + 1, rel=1e-12) and "_short_waits" not in vars(queue)
    twin = fq.SemiMarkovQueue(0.5, service=fq.Gamma(shape, 1)).sojourn_time()
    assert sojourn.support() == (0, np.inf) and sojourn.mgf(-1) == pytest.approx(twin.mgf(-1), rel=1e-5)
    assert abs(sojourn.sf(2) - twin.sf(2)) <= sojourn.error + twin.error
    assert sojourn.stats() == pytest.approx(twin.stats(), rel=1e-4)


def test_more_arrivals_in_a_service_than_exp_can_hold():
    assert_the_routes_agree(Queue(1400, lambda n: 1 if n > 700 else 0.6, 1500, 900, 0.7))


@pytest.mark.parametrize("service", [inference, lambda n: fq.Gamma(9, inference(n))])
def test_no_value_depends_on_what_was_asked_before(service):
    x = [0.05, 0.13, 0.4, 1.1, 2.5]
    rising, falling = (Queue(60, service, 8, 4, 0.06).sojourn_time() for _ in range(2))
    assert [rising.sf(point) for point in x] == [falling.sf(point) for point in x[::-1]][::-1]


@pytest.mark.parametrize("unit", [1e-100, 1e100])
@pytest.mark.parametrize("law", [SERVICES[0], SMOOTH_SERVICES[0]])
def test_the_unit_of_time_does_not_matter(law, unit):
    plain, scaled = (Queue(2 / u, law(u), 4, 3, 1.2 * u).sojourn_time().ppf(0.9) / u for u in (1, unit))
    assert scaled == pytest.approx(plain, rel=1e-10)


def test_the_far_tail_of_a_short_route_keeps_its_digits():
    queue = Queue(7, 1, 8, 3, 0.2)
    assert queue.sojourn_time().sf(40.3) == pytest.approx(queue._general_delay(True).sf(40.3), rel=1e-8, abs=0)


@pytest.mark.parametrize("seed", [1, 4, 10, 11])
def test_the_queue_during_a_service_by_counts_on_a_short_grid_and_by_ticks_on_a_whole_one(seed, monkeypatch):
    def sojourn():
        law = timed_queue(np.random.default_rng(seed), [0.1, 0.5], [lambda mean: fq.Erlang(2, mean)]).sojourn_time()
        return law.sf(law.mean() * np.array([0.3, 1, 4])), law.error

    def by_counts(self, reduce):
        return self._by_counts(reduce, reduce(self._left[None]).shape[1])

    monkeypatch.setattr(Serving, "reduced", by_counts)
    first, error = sojourn()
    monkeypatch.setattr(Serving, "reduced", lambda self, reduce: self._by_ticks(reduce, self._server.during.shape[1]))
    monkeypatch.setattr(Grid, "until", lambda self, time: self)
    assert np.abs(sojourn()[0] - first).max() <= error < 1e-7


def test_a_coarse_first_grid_is_no_reason_to_refuse():
    queue = Queue(7, fq.LogNormal(1, 0.25), 16, 16, 0.1)
    assert_the_routes_agree(queue)
    assert queue.number_in_system().mean() == pytest.approx(7 * queue.sojourn_time().mean(), rel=1e-8)


def test_a_long_tail_near_full_load():
    """The mean is from the roots of z^c = A(z), with A by quadrature."""
    assert Queue(78.4, fq.LogNormal(0.05, 0.1), 4).sojourn_time().mean() == pytest.approx(5.35536888, rel=1e-7)


@pytest.mark.parametrize(("phases", "refusal"), [(2, fq.AccuracyError), (8, fq.TooLargeError)])
def test_what_is_out_of_reach_names_the_simulator(phases, refusal):
    bursts = fq.Modulated(np.linspace(4, 40, phases), 0.3 * (1 - np.eye(phases)))
    queue = Queue(bursts, lambda n: fq.HyperExponential([0.99, 0.01], [1 + n / 50, 60 + n]), 150)
    with pytest.raises(refusal, match=r"simulate\(\)"):
        queue.sojourn_time()


def test_replace_asks_for_the_service_laws_only_when_they_may_differ():
    sizes = []

    def service(n):
        sizes.append(n)
        return inference(n)

    queue = Queue(30, service, 4, 3)
    faster = queue.replace(arrivals=40, buffer=8)
    assert sizes == [3, 4] and faster.batch_size().mean() == Queue(40, inference, 4, 3, buffer=8).batch_size().mean()
    timed = queue.replace(timeout=0.1).replace(threshold=2)
    assert sizes == [3, 4, 1, 2, 3, 4]
    assert timed.sojourn_time().ppf(0.9) == Queue(30, inference, 4, 2, 0.1).sojourn_time().ppf(0.9)
    assert queue.replace(capacity=5).load == 30 * inference(5) / 5 and queue.replace(service=0.1).load == 0.75


def test_a_timeout_without_a_threshold_warns_once():
    with pytest.warns(UserWarning, match="timeout does nothing"):
        queue = Queue(30, 0.1, 8, timeout=0.2)
    with warnings.catch_warnings(action="error"):
        assert pickle.loads(pickle.dumps(queue)) == queue.replace() == Queue(30, 0.1, 8, 1, 0.2)
