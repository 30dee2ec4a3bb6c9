"""Shared code can copy the lanes of any experiment."""

import numpy as np
import pytest

import fastq as fq
from fastq.simulation.view import SimulatedView

MEASURES = [
    "fq.BatchQueue({1: 1, 3: 0.2}, {2: 1}).simulate().sojourn_time()",
    "fq.Tandem(1, [1.2, {2: 0.6}]).simulate().number_in_system(1)",
    "fq.SemiMarkovQueue(0.4, 2, [[0.9, 0.1], [0.1, 0.9]], [0.5, fq.Exponential(1.5)]).simulate().waiting_time()",
    "fq.MultiServerQueue({1: 1, 2: 1}, fq.Erlang(2, 1), 4).simulate().waiting_time()",
    "fq.MultiServerQueue({1: 1, 2: 1}, fq.Erlang(2, 1), 3, 9).simulate().number_in_system()",
    "fq.ThresholdQueue(fq.Poisson(1.2), 3, 4, 2).simulate().waiting_time()",
    "fq.ThresholdQueue(fq.Poisson(0.01), 350, 4, 2).simulate().waiting_time()",
    "fq.BulkServiceQueue(3.5, fq.Erlang(2, 1), 4, 2, 1).simulate().sojourn_time()",
    "fq.BulkServiceQueue(7, fq.Erlang(2, 1), 4, 2, 1, 40, 2).simulate().sojourn_time()",
]


def samples(lanes, rows=200):
    return np.concatenate([seen.samples[0].ravel().copy() for seen in lanes.advance(rows, True) if seen.samples])


@pytest.mark.parametrize("measure", MEASURES)
def test_a_copy_has_the_whole_state_and_a_future_of_its_own(measure, monkeypatch):
    monkeypatch.setattr(SimulatedView, "_law", lambda view, experiment, *_, **__: experiment)
    experiment = eval(measure, {"fq": fq})
    lanes = experiment.start(np.random.default_rng(1), experiment.stride(5, True), True)
    samples(lanes)
    first, second, other = (lanes.copy(np.random.default_rng(seed)) for seed in (2, 2, 3))
    expected = samples(first)
    assert not np.array_equal(samples(other), expected)
    assert np.array_equal(samples(second), expected)  # running one copy has moved nothing in another
    lanes._seed(np.random.default_rng(2))
    assert np.array_equal(samples(lanes), expected)
