import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import stats

import fastq as fq
from fastq.distributions import absorption
from fastq.distributions.atomic import AtomicDuration
from strategies import stable_streams, task_rate
from twins import batch
from twins import sojourn as twin

STREAMS = [({1: 2, 2: 1, 4: 1}, {1: 12, 3: 4}), ({2: 1, 6: 0.25}, {4: 1.9}), ({2: 0.01, 9: 0.001}, {1: 1, 5: 0.2})]
KINDS = [fq.BatchQueue, fq.GeometricBatchQueue]


def assert_matches(law, chain):
    end = 6 * law.mean()
    times, (sf, pdf) = np.linspace(0, end, 13), chain.sf_and_pdf(end, 13)
    assert np.abs(law.sf(times) - sf).max() < law.error + 1e-13 < 2e-12
    assert_allclose(law.cdf(times), 1 - sf, atol=1e-12)
    assert_allclose(law.pdf(times), pdf, atol=1e-11 * pdf.max())
    assert_allclose([law.mean(), law.lst(1 + 2j)], [chain.mean(), chain.lst(1 + 2j)], rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("streams", STREAMS)
@pytest.mark.parametrize(
    ("position", "leaves"), [("random", "any"), ("first", "full"), ("last", "full"), ((0, 1), "full")]
)
def test_sojourn_is_that_of_the_chain(kind, streams, position, leaves):
    queue = kind(*streams)
    found = batch.length_pmf(*streams, 300, getattr(queue, "special_arrivals", None))
    chain = twin.queue_sojourn(*streams, found, position, leaves)
    assert_matches(queue.sojourn_time(position, leaves=leaves), chain)
    if leaves == "full":
        assert_allclose(queue.full_batch_probability(position), chain.mass, rtol=1e-11)


@pytest.mark.parametrize(
    ("ahead", "behind", "leaves"), [(0, 0, "full"), (7, 1, "full"), (40, 0, "any"), (3, 99, "full")]
)
def test_remaining_time_is_that_of_the_chain_even_in_overload(ahead, behind, leaves):
    streams = {1: 9, 2: 1}, {1: 1, 4: 2}
    chain = twin.Absorption({(0, ahead, behind): 1.0}, twin.queue_moves(*streams, leaves))
    assert_matches(fq.BatchQueue(*streams).remaining_time(ahead, behind, leaves), chain)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spare", [0.5, 2.0**-30])
def test_mm1_is_exponential_far_into_the_tail(kind, spare):
    law, truth = kind({1: 1}, {1: 1 + spare}).sojourn_time(), stats.expon(scale=1 / spare)
    assert_allclose(law.isf([1e-12, 0.3]), truth.isf([1e-12, 0.3]), rtol=1e-10)
    assert_allclose([law.cdf(1e-3), law.moment(3), law.mgf(spare / 2)], [truth.cdf(1e-3), 6 / spare**3, 2], rtol=1e-10)
    assert (law.cdf(0), law.mgf(spare * 1.01)) == (0, math.inf)


def test_the_tail_keeps_its_digits():
    law = fq.BatchQueue({1: 1}, {1: 2}).remaining_time(30)
    times = stats.gamma(31, scale=0.5).isf([1e-3, 1e-12])
    assert_allclose(law.sf(times), [1e-3, 1e-12], rtol=1e-9)


@given(stable_streams())
def test_littles_law_and_quantiles(streams):
    queue = fq.BatchQueue(*streams)
    law = queue.sojourn_time()
    assert_allclose(task_rate(streams[0]) * law.mean(), queue.number_in_system().mean(), rtol=1e-10)
    assert_allclose(law.sf(law.isf([0.9, 0.5, 1e-11])), [0.9, 0.5, 1e-11], rtol=1e-8)
    assert queue.sojourn_time("first").mean() <= queue.sojourn_time("last").mean() * (1 + 1e-12)
    assert (law.pdf(np.linspace(0, 30 * law.mean(), 50)) >= 0).all() and law.error < 1e-11


@pytest.mark.parametrize("means", [[1, 1], [3, 3, 3, 3], [1, 1e-7], [1, 0.5, 1e-3], [1, 0.3, 1e-3, 1e-9]])
def test_sums_of_exponentials(means):
    law, t = absorption.exponential_sum(np.array(means, float)), np.array([0.01, 1, 5, 12])
    if means[0] == means[1]:
        sf = stats.gamma(len(means), scale=means[0]).sf(t)
    else:
        sf = sum(np.exp(-t / m) * math.prod(m / (m - other) for other in means if other != m) for m in means)
    assert np.abs(law.sf(t) - sf).max() < law.error + 1e-15 < 1e-8
    assert AtomicDuration(*np.unique(law.rvs(3000, 1), return_counts=True)).distance(law) < 0.035


def test_draws_beyond_the_table_follow_the_law():
    law = fq.GeometricTandem({1: 1, 2: 1}, [{1: 1.01, 2: 1}, {1: 3.01}]).sojourn_time()
    assert stats.kstest(law.rvs(5000, 2), law.cdf).pvalue > 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_simulated_times_agree(kind):
    queue = kind({1: 1, 3: 0.5}, {1: 1, 3: 1})
    run = queue.simulate(3 * 10**6, seed=1)
    for measure in (
        lambda view: view.sojourn_time(),
        lambda view: view.sojourn_time("last", leaves="full"),
        lambda view: view.sojourn_time((1, 1)),
        lambda view: view.remaining_time(2, 0, "full"),
    ):
        low, high = measure(run).confidence_interval(level=0.999)
        assert low < measure(queue).mean() < high
        assert measure(run).distance(measure(queue)) < measure(run).error < 0.03
    assert_allclose(run.full_batch_probability("last"), queue.full_batch_probability("last"), atol=0.005)


def test_sojourn_intervals_are_not_too_narrow():
    queue = fq.BatchQueue({1: 0.9}, {1: 1})
    intervals = [queue.simulate(3 * 10**5, seed).sojourn_time().confidence_interval() for seed in range(250)]
    assert 0.91 <= np.mean([low <= 10 <= high for low, high in intervals]) <= 0.985


def test_sojourn_laws_pickle():
    queue = fq.BatchQueue({1: 1, 3: 0.5}, {1: 1, 3: 1})
    for law in (queue.sojourn_time(leaves="full"), queue.simulate(10**5, 1).sojourn_time()):
        assert pickle.loads(pickle.dumps(law)).ppf(0.9) == law.ppf(0.9) == pickle.loads(pickle.dumps(law)).ppf(0.9)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda q: q.sojourn_time("middle"), fq.ParameterError, "'random', 'first', 'last'"),
        (lambda q: q.sojourn_time((1, 0)), fq.ParameterError, "batch of 2"),
        (lambda q: q.sojourn_time(leaves="partial"), fq.ParameterError, "'any', 'full'"),
        (lambda q: q.remaining_time(-1), fq.ParameterError, "ahead"),
        (lambda q: q.remaining_time(10**9), fq.TooLargeError, "simulate"),
        (lambda q: fq.BatchQueue({10**6: 1}, {1: 2e6}).sojourn_time(), fq.TooLargeError, "simulate"),
        (lambda q: fq.BatchQueue({1: 1e-6}, {90: 1}).sojourn_time(leaves="full"), fq.AccuracyError, "too rare"),
        (lambda q: fq.BatchQueue({1: 2}, {1: 1}).sojourn_time(), fq.UnstableError, "load 2"),
    ],
)
def test_what_cannot_be_answered_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(fq.BatchQueue({1: 1, 3: 0.5}, {1: 1, 3: 1}))
