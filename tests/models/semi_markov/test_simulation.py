import numpy as np
import pytest
from scipy import linalg, stats

import fastq as fq

QUEUES = [
    fq.SemiMarkovQueue(0.2, {1: 0.5, 4: 0.5}, service=fq.Exponential(1)),
    fq.SemiMarkovQueue(
        0.3,
        fq.Poisson(1.5),
        [[0.8, 0.2], [0.3, 0.7]],
        [[0, fq.Erlang(3, 1.5)], fq.Mixture([0.5, 0.5], [1, fq.Exponential(0.9)])],
        [[0, 1], [0.5, 0.5]],
        [0, 3],
    ),
    fq.SemiMarkovQueue(0.3, 2, [[0, 1], [1, 0]], [0.5, fq.Erlang(2, 1.5)], [[0.5, 0.5]] * 2),
]
MEASURES = [
    *(("number_in_system", at) for at in ("time", "departure", "batch_arrival", "customer_arrival")),
    ("number_in_system", "departure", 0),
    *((delay, position) for delay in ("waiting_time", "sojourn_time") for position in ("random", "first", "last")),
]


@pytest.mark.parametrize("queue", QUEUES)
def test_every_measure_agrees_with_the_solver(queue):
    run = queue.simulate(6 * 10**6, seed=3)
    for name, *arguments in MEASURES:
        simulated, exact = getattr(run, name)(*arguments), getattr(queue, name)(*arguments)
        low, high = simulated.confidence_interval(level=0.9999)
        assert low < exact.mean() < high < 1.1 * low
        x = np.array([0, 1, 1.5, 3, 8])
        assert simulated.cdf(x) == pytest.approx(exact.cdf(x), abs=0.006)
    assert run.empty_probabilities() == pytest.approx(queue.empty_probabilities(), abs=0.003)
    assert run.type_probabilities() == pytest.approx(queue.type_probabilities(), abs=0.003)


def test_threads_change_nothing():
    one, two = (QUEUES[1].simulate(10**6, seed=5, n_jobs=n) for n in (1, 2))
    assert one.sojourn_time().var() == two.sojourn_time().var()
    assert one.number_in_system().var() == two.number_in_system().var()


@pytest.mark.parametrize(("service", "message"), [(1.99, "too few"), (stats.lomax(1.8), "infinite variance")])
def test_warnings_repeat(service, message):
    run = fq.SemiMarkovQueue(0.5, service=service).simulate(10**4, seed=1)
    for measure in (run.waiting_time, run.number_in_system, run.empty_probabilities) * 2:
        with pytest.warns(fq.ApproximationWarning, match=message):
            measure()


def test_paths_of_an_overloaded_queue_follow_the_forward_equations():
    generator = 0.8 * np.eye(120, k=2) + np.eye(120, k=-1)
    generator -= np.diag(generator.sum(axis=1))
    times = [6, 0, 0.5]
    paths = fq.SemiMarkovQueue(0.8, 2, service=fq.Exponential(1)).sample_paths(times, 40_000, initial=3, seed=1)
    means = [linalg.expm(generator * t)[3] @ np.arange(120) for t in times]
    assert paths.mean(axis=0) == pytest.approx(means, rel=0.012)
    assert (paths[:, 1] == 3).all()


def test_paths_open_with_the_first_service_only_from_empty():
    queue = fq.SemiMarkovQueue(1e-9, service=1, first_service=50)
    assert queue.sample_paths([0.5, 1, 1.5, 2.5], initial=2, seed=1).tolist() == [[2, 1, 1, 0]]
    late = fq.SemiMarkovQueue(1, service=0, first_service=50).sample_paths(10, 4000, seed=1)
    assert late.mean() == pytest.approx(10, rel=0.03)


def test_no_steady_state_is_not_simulated():
    with pytest.raises(fq.UnstableError):
        fq.SemiMarkovQueue(1, service=1).simulate(10**4).waiting_time()
    with pytest.raises(fq.ParameterError, match="no single steady state"):
        fq.SemiMarkovQueue(0.3, 2, [[0, 1], [1, 0]], 1).simulate(10**4).number_in_system()
