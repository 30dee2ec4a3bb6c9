"""Correlated streams, and their fit to recorded times."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import fastq as fq

TWO = fq.Modulated([2, 30], [[0, 0.1], [0.4, 0]])


def log_likelihood(stream, times):
    hidden = stream.switching - np.diag(stream.switching.sum(axis=1) + stream.rates)
    row, total = np.full(len(hidden), 1 / len(hidden)), 0.0
    for move in linalg.expm(np.diff(times)[:, None, None] * hidden):
        row = row @ move * stream.rates
        row, total = row / row.sum(), total + math.log(row.sum())
    return total


def test_drawn_times_have_the_rate_and_the_burstiness():
    stream = fq.MarkovArrivals([[-3, 0.5], [0.2, -1]], [[1.5, 0.2], [0, 0.5]], D4=[[0.5, 0.3], [0.3, 0]])
    times = stream.arrival_times(2 * 10**6, seed=1)
    counts = np.bincount((times // 100).astype(int))[:-1]
    assert counts.mean() / 100 == pytest.approx(stream.task_rate, rel=0.01)
    assert counts.var() / counts.mean() == pytest.approx(stream.burstiness, rel=0.06)
    assert np.array_equal(times[:50], stream.arrival_times(50, seed=1)) and len(stream.arrival_times(0)) == 0


def test_the_burstiness_of_two_phases():
    assert TWO.burstiness == pytest.approx(1 + 2 * 28**2 * 0.1 * 0.4 / 0.5**3 / 7.6, rel=1e-13)
    assert fq.Modulated([3], [[0]], batch={0: 0.5, 4: 0.5}).burstiness == pytest.approx(4)


def test_streams_are_values():
    general = fq.MarkovArrivals([[-3]], [[1]], [[1.5]], D7=[[0.5]])
    for stream in (general, TWO):
        assert pickle.loads(pickle.dumps(stream)) == stream == eval(repr(stream), vars(fq))
    assert general.D7.tolist() == [[0.5]] and not hasattr(general, "D3")
    assert fq.Modulated([2, 30], [[-0.1, 0.1], [0.4, -0.4]]) == TWO


def test_the_fit_finds_the_phases_and_is_at_least_as_likely_as_the_truth():
    truth = fq.Modulated([1, 10, 80], [[0, 0.2, 0], [0, 0, 0.5], [2, 0, 0]])
    times = truth.arrival_times(10_000, seed=1)
    fit = fq.Modulated.fit(times[::-1])
    assert fit.rates == pytest.approx(truth.rates, rel=0.1)
    assert fit.task_rate == pytest.approx(9999 / np.ptp(times), rel=1e-12)
    assert log_likelihood(fit, times) > log_likelihood(truth, times)


def test_the_fit_of_plain_traces():
    poisson = np.random.default_rng(1).exponential(0.5, 3000).cumsum()
    assert len(fq.Modulated.fit(poisson).rates) == 1
    assert fq.Modulated.fit([3, 1]) == fq.Modulated([0.5], [[0]])
    for times in (np.arange(500.0), [0, 1], poisson, np.append(poisson, 1e9)):
        assert fq.Modulated.fit(times, phases=4).task_rate == pytest.approx((len(times) - 1) / np.ptp(times))


def test_the_fit_takes_datetimes_and_makes_groups_of_ties():
    times = fq.Modulated([2, 30], TWO.switching, batch={1: 0.7, 3: 0.3}).arrival_times(8000, seed=1)
    fit = fq.Modulated.fit(pd.Timestamp("2025-01-01", tz="UTC") + pd.to_timedelta(times, "s"))
    assert fit.rates == pytest.approx([2, 30], rel=0.1) and fit.batch[3] == pytest.approx(0.3, abs=0.02)


def test_a_peak_that_the_fit_cannot_explain_warns_even_after_pickling():
    calm = np.random.default_rng(1).exponential(1, 5000).cumsum()
    fit = pickle.loads(pickle.dumps(fq.Modulated.fit(np.append(calm, np.linspace(100, 105, 200)), phases=1)))
    queue = fq.BulkServiceQueue(fit, 0.1, 2)
    for measure in (queue.sojourn_time, queue.sojourn_time, queue.simulate(10**5, 1).waiting_time):
        with pytest.warns(fq.ApproximationWarning, match="replay"):
            measure()
    assert fq.BulkServiceQueue(fit, 0.1, 8).sojourn_time().mean() < 0.11
    assert fq.BulkServiceQueue(fq.Modulated.fit(calm), 1.6, 2).sojourn_time().mean() > 1.6


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fq.Modulated([1, 2], [[0, 0], [1, 0]]), "phase 0 never leads to phase 1"),
        (lambda: fq.Modulated([1, 2], [[-3, 1], [1, -1]]), r"switching\[0\]\[0\] is -3, but must be -1"),
        (lambda: fq.Modulated([1, 2], [[0, -1], [1, 0]]), r"switching\[0\]\[1\]"),
        (lambda: fq.Modulated([1, 2, 3], [[0, 1], [1, 0]]), "3 phases"),
        (lambda: fq.Modulated([0, 0], [[0, 1], [1, 0]]), "above 0"),
        (lambda: fq.Modulated([1], [[0]], batch=0), "batch"),
        (lambda: fq.MarkovArrivals([[-1, 0.5], [1, -2]], [[1, 0], [0, 1]]), r"D0\[0\]\[0\]"),
        (lambda: fq.MarkovArrivals([[-1]], [[1, 0], [0, 1]]), "D1 must have a row"),
        (lambda: fq.MarkovArrivals([[0]], [[0]]), "no task"),
        (lambda: fq.MarkovArrivals([[-1]], rate=[[1]]), "'rate' must name"),
        (lambda: fq.Modulated.fit([1.0, 1.0]), "2 distinct"),
        (lambda: fq.Modulated.fit([1, 2, math.nan]), "finite"),
        (lambda: fq.Modulated.fit([1, 2, 3], phases=0), "phases"),
        (lambda: fq.BatchQueue(TWO, {1: 9}), "only Queue, MultiServerQueue and"),
        (lambda: fq.Tandem(TWO, [{1: 9}, {1: 9}]), "only Queue, MultiServerQueue and"),
        (lambda: fq.ThresholdQueue(TWO, 1, 9), "only Queue, MultiServerQueue and"),
        (lambda: fq.SemiMarkovQueue(TWO, 1, service=0.1), "only Queue, MultiServerQueue and"),
        (lambda: fq.InfiniteServerQueue(TWO, 1, 1), "only Queue, MultiServerQueue and"),
        (lambda: fq.ProcessorSharingQueue(TWO, fq.Exponential(0.1)), "only Queue, MultiServerQueue and"),
        (lambda: fq.GeometricNetwork([TWO], [{1: 9}], [[0]]), "only Queue, MultiServerQueue and"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(fq.ParameterError, match=words):
        call()


def test_a_column_of_rates_is_no_stream():
    with pytest.raises(fq.ParameterError, match="row numbers"):
        fq.BulkServiceQueue(pd.Series([0.03, 0.05]), 20, 8)
    assert fq.BatchQueue(pd.Series([0, 0.2, 0.1]), 1) == fq.BatchQueue({0: 5, 1: 0.2, 2: 0.1}, 1)
    assert fq.ThresholdQueue(pd.Series([0.75, 0.25]), 1, 1).load == 0.25
