"""`Queue`, and the guesses that users make."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import fastq as fq
from fastq.language import Language

ONE, BURSTS = fq.Exponential(1), fq.Modulated([0.3, 1.2], [[0, 1], [2, 0]])
EVEN = fq.Renewal(fq.Erlang(2, 1.25))


@pytest.mark.parametrize(
    ("queue", "solver"),
    [
        (fq.Queue(0.8, ONE), fq.MultiServerQueue(0.8, ONE, 1)),
        (fq.Queue({2: 0.4}, 1), fq.SemiMarkovQueue(0.4, 2, service=1)),
        (fq.Queue(0.8, lambda n: 1, buffer=3), fq.MultiServerQueue(0.8, 1, 1, 3)),
        (fq.Queue(3, ONE, servers=2, patience=2), fq.MultiServerQueue(3, ONE, 2, patience=2)),
        (fq.Queue(EVEN, 1), fq.MultiServerQueue(EVEN, 1, 1)),
        (fq.Queue(EVEN, 1, buffer=2), fq.BulkServiceQueue(EVEN, 1, 1, buffer=2)),
        (fq.Queue(BURSTS, 1), fq.BulkServiceQueue(BURSTS, 1, 1)),
        (fq.Queue(3, 1, capacity=4), fq.BulkServiceQueue(3, 1, 4)),
        (fq.Queue(3, 1, capacity=4, timeout=0.5), fq.BulkServiceQueue(3, 1, 4, 4, 0.5)),
    ],
    ids=range(9),
)
def test_it_answers_as_its_solver_does(queue, solver):
    assert type(queue.solver) is type(solver) and queue.load == solver.load
    assert queue.sojourn_time().ppf(0.9) == solver.sojourn_time().ppf(0.9)
    for name in ("throughput", "wait_probability", "blocking_probability"):
        assert getattr(queue, name)() == getattr(solver, name)()
        assert getattr(queue.simulate(10**6, 1), name)() == getattr(solver.simulate(10**6, 1), name)()
    assert "refused" not in queue.summary()


def test_a_question_that_the_solver_lacks_goes_to_another_family():
    queue = fq.Queue(0.8, ONE)
    assert queue.busy_period().mean() == pytest.approx(5) and queue.batch_size().mean() == 1
    assert queue.replace(service=1).number_in_service().mean() == pytest.approx(0.8)
    assert queue.heavy_traffic().waiting_time().mean() == pytest.approx(4)
    assert queue.replace(arrivals=90, servers=100).heavy_traffic().beta == pytest.approx(10 / 90**0.5)
    assert queue.replace(servers=math.inf).number_in_system().var() == pytest.approx(0.8)


def test_it_is_a_value_like_any_other():
    queue = fq.Queue(18, 0.05 + 2 * fq.Exponential(0.005), capacity=8, timeout=0.1)
    assert pickle.loads(pickle.dumps(queue)) == queue == eval(repr(queue), vars(fq).copy())
    assert queue.replace(capacity=16).solver.threshold == 16
    assert fq.Queue(0.5, ONE).over(servers=[1, 2]).wait_probability() == pytest.approx([0.5, 0.1])


def test_arrivals_stand_for_rate_and_batch():
    queue = fq.SemiMarkovQueue(arrivals=fq.Batches(0.1, fq.Geometric(3)), service=1)
    assert queue == fq.SemiMarkovQueue(0.1, fq.Geometric(3), service=1) == queue.replace(arrivals=queue.arrivals)
    assert queue.replace(arrivals={1: 0.25, 2: 0.25}).arrivals == {1: 0.25, 2: 0.25}
    assert queue.over(arrivals=[0.2, 0.4]).load == pytest.approx([0.2, 0.4])
    day = fq.Piecewise([0, 1], [2, 3])
    assert fq.InfiniteServerQueue(arrivals=day, service=1).arrivals == day
    assert fq.InfiniteServerQueue(3, 2, 1).replace(arrivals=5) == fq.InfiniteServerQueue(5, 1, 1)
    assert fq.ProcessorSharingQueue(0.1, ONE).replace(arrivals=0.5).throughput() == 0.5
    assert fq.BatchQueue({2: 1}, {3: 1}).throughput() == 2


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (fq.Exponential(rate=4), stats.expon(scale=0.25)),
        (fq.Exponential(9).replace(rate=4), stats.expon(scale=0.25)),
        (1 + 2 * fq.Erlang(3, 3), stats.gamma(3, loc=1, scale=2)),
        ((fq.Uniform(0, 1) + 1) / 2, stats.uniform(0.5, 0.5)),
        (np.float64(2) * fq.LogNormal(math.exp(0.5), math.sqrt(math.e**2 - math.e)), stats.lognorm(1, scale=2)),
        (fq.Geometric(4), stats.geom(0.25)),
        (fq.Poisson(400), stats.poisson(400)),
        (fq.Binomial(9, 0.3), stats.binom(9, 0.3)),
        (fq.Empirical([1, 2, 3]), stats.randint(1, 4)),
    ],
    ids=range(9),
)
def test_a_law_gives_its_distribution(law, twin):
    found, levels = law.distribution(), [1e-9, 0.3, 0.999]
    assert found.ppf(levels) == pytest.approx(twin.ppf(levels)) and found.distance(twin) < 1e-12
    assert found.stats("mv") == pytest.approx(twin.stats("mv"))
    assert found.rvs(4000, 1).mean() == pytest.approx(twin.mean(), rel=0.1)


def test_durations_in_a_study():
    mean = Language().compile("Queue(0.1, 1 + 2 * Exponential(1)).waiting_time().mean()", {}).run()
    assert mean == pytest.approx(0.1 * 13 / 1.4)
    assert fq.Queue(0.1, {1: 0.5, 5: 0.5}).waiting_time().mean() == pytest.approx(mean)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fq.Queue(1, 1, capacity=4, patience=1), "patience and capacity=4 clash"),
        (lambda: fq.Queue(1, 1, servers=math.inf, buffer=1), "buffer and servers=inf clash"),
        (lambda: fq.Queue(1, 1, threshold=2), "above the capacity"),
        (lambda: fq.Queue(1, 1, servers=[1, 2]), "over"),
        (lambda: fq.Queue(1, 1, capacity=4).waiting_time("last"), "BulkServiceQueue"),
        (lambda: fq.Queue(0.1, {1: 0.05, 2: 0.08}), "value: probability"),
        (lambda: fq.SemiMarkovQueue(0.1, service=1, arrivals=0.1), "leave out rate"),
        (lambda: fq.SemiMarkovQueue(service=1), "arrivals are missing"),
        (lambda: fq.ProcessorSharingQueue(arrivals={2: 0.1}, service=ONE), "single jobs"),
        (lambda: fq.Exponential(1, rate=1), "either its mean or its rate"),
        (lambda: -1 + ONE, "added to a duration"),
        (lambda: ONE + ONE, "Erlang"),
        (lambda: 1 + fq.Poisson(2), "is a count"),
        (lambda: ONE.rvs, r"distribution\(\).rvs"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(fq.ParameterError, match=words):
        call()


@pytest.mark.parametrize(
    ("name", "words"),
    [("Deterministic", "plain number"), ("MM1", "Queue"), ("Pareto", "scipy"), ("Lognormal", "fq.LogNormal")],
)
def test_a_missing_name_says_what_to_write(name, words):
    with pytest.raises(AttributeError, match=words):
        getattr(fq, name)
