"""The renewal stream, and the models that take it."""

import pickle

import pytest
from scipy import stats

import fastq as fq


def test_rate_and_burstiness():
    stream = fq.Renewal(fq.Uniform(1, 3), batch={0: 0.5, 4: 0.5})
    assert stream.task_rate == 1
    assert stream.burstiness == pytest.approx((4 + 1 / 3) / 2)
    assert pickle.loads(pickle.dumps(stream)) == stream


def test_an_exponential_gap_is_the_poisson_stream():
    stream = fq.Renewal(fq.Exponential(0.5), batch={1: 0.5, 3: 0.5})
    assert fq.BatchQueue(stream, {1: 9}) == fq.BatchQueue({1: 1, 3: 1}, {1: 9})
    assert stream.burstiness == pytest.approx(2.5)


def test_a_gap_of_phases_is_a_markov_stream():
    gap = fq.Mixture([0.25, 0.75], [fq.Exponential(2), fq.Erlang(2, 0.5)])
    renewal = fq.BulkServiceQueue(fq.Renewal(gap, batch={0: 0.5, 1: 0.5}), 1, 2)
    ends = [[0.0625, 0.1875, 0], [0, 0, 0], [0.5, 1.5, 0]]
    markov = fq.MarkovArrivals([[-0.4375, 0.1875, 0], [0, -4, 4], [0.5, 1.5, -4]], ends)
    assert renewal.sojourn_time().mean() == pytest.approx(renewal.replace(arrivals=markov).sojourn_time().mean())
    assert renewal.arrivals.burstiness == pytest.approx(markov.burstiness)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fq.Renewal(0), "gap must have a finite mean above 0"),
        (lambda: fq.Renewal(-1), "gap"),
        (lambda: fq.Renewal(stats.lomax(0.9)), "gap must have a finite mean"),
        (lambda: fq.Renewal(fq.Poisson(2)), "gap must be a duration"),
        (lambda: fq.Renewal(1, batch=0), "batch must have a finite mean above 0"),
        (lambda: fq.Renewal(1, batch=stats.zipf(1.5)), "batch must have a finite mean"),
        (lambda: fq.BatchQueue(fq.Renewal(1), {1: 9}), "only Queue, MultiServerQueue and"),
        (lambda: fq.SemiMarkovQueue(fq.Renewal(1), 1, service=0.1), "only Queue, MultiServerQueue and"),
        (lambda: fq.BulkServiceQueue(fq.Renewal(1), 0.5, 2).waiting_time(), r"Use simulate\(\)"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(fq.ParameterError, match=words):
        call()
