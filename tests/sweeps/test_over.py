"""A map gives what a loop over its points would."""

import os
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from numpy.testing import assert_allclose, assert_array_equal

import fastq as fq
from fastq import _map_runs

SINGLE = fq.BatchQueue(0.5, 1)
RATES = np.array([0.2, 0.5, 0.8])


@settings(max_examples=25)
@given(mutually_broadcastable_shapes(num_shapes=3, max_dims=3, max_side=3))
def test_axes_and_arguments_broadcast_as_in_numpy_from_one_solve_a_point(shapes):
    rng, built = np.random.default_rng(0), []
    up, down, q = (low + rng.random(shape) for low, shape in zip((0, 1.5, 0), shapes.input_shapes))
    queues = fq.over(lambda up, down: built.append(up) or fq.BatchQueue(up, down), up=up, down=down, n_jobs=1)
    law = queues.sojourn_time()
    assert not built
    assert_allclose(law.ppf(q), -np.log1p(-q) / (down - up), rtol=1e-9, strict=True)
    assert len(built) == np.broadcast(up, down).size


def test_attributes_views_and_results_of_every_form():
    queues = SINGLE.over(arrivals=RATES, departures=[[1], [2]])
    spare, law = [[1], [2]] - RATES, queues.sojourn_time()
    assert_allclose(queues.load, RATES / [[1], [2]])
    assert_allclose(law.moment([[[1]], [[2]]]), [1 / spare, 2 / spare**2])
    assert_allclose(law.sf((1, 2, 3)), np.exp(-spare * [1, 2, 3]))
    assert_allclose(law.lst(1j), spare / (spare + 1j))
    assert_allclose(law.interval([[[0.5]]])[1], [np.log(4) / spare])
    assert_allclose(queues.remaining_time(2).mean(), [[3] * 3, [1.5] * 3])
    assert_array_equal(queues.full_batch_probability(), np.ones((2, 3)))
    assert queues.heavy_traffic().number_in_system().mean()[0, 1] == SINGLE.heavy_traffic().number_in_system().mean()
    assert_array_equal(queues.sample_paths([1, 5], 4, seed=1)[0, 1], SINGLE.sample_paths([1, 5], 4, seed=1))
    found = law.apply(lambda each: {"error": each.error, "tails": each.sf([1, 2])})
    assert_allclose(found["tails"], np.exp(-spare[..., None] * [1, 2]))
    assert found["error"].shape == law.error.shape == queues.shape == (2, 3)
    assert queues[0, 1] == SINGLE == list(queues[0])[1]


def test_lists_keep_their_entries_and_tuples_are_constants():
    seen = []
    laws = [fq.Exponential(1), 2, None, (1, 2), {1: 2}]
    fq.over(lambda **point: seen.append(point), a=laws, b=(3, 4), c=np.arange(5), n_jobs=1).apply(lambda _: 0)
    assert seen == [{"a": law, "b": (3, 4), "c": c} for c, law in enumerate(laws)]
    assert type(seen[1]["a"]) is type(seen[1]["c"]) is int


def test_failures_are_nan_and_are_counted_in_one_warning():
    rates = [1.5, 0.5, -1, 2]
    with pytest.warns(fq.ApproximationWarning) as caught:
        assert_allclose(SINGLE.over(arrivals=rates).busy_fraction, [np.nan, 0.5, np.nan, np.nan])
    (text,) = (str(each.message) for each in caught)
    assert "UnstableError at 2 of 4 points, first at [0] (arrivals=1.5): The queue has load 1.5" in text
    assert "ParameterError at 1 of 4 points, first at [2]" in text
    assert caught[0].filename == __file__
    for queues in (SINGLE.over(arrivals=[0.5, 1.5], errors="raise"), SINGLE.over(arrivals=[1.5, 2])):
        with pytest.raises(fq.UnstableError) as refusal:
            queues.number_in_system().mean()
        assert refusal.value.load == 1.5
    with pytest.raises(ZeroDivisionError):
        fq.over(lambda gap: fq.BatchQueue(1 / gap, 1), gap=[2, 0]).number_in_system().mean()


def test_simulations_have_the_seeds_of_a_sweep():
    def interval(arrivals, seed):
        law = fq.BatchQueue(arrivals, 1).simulate(10**6, seed).number_in_system()
        return dict(zip(("mean", "low", "high"), (law.mean(), *law.confidence_interval(0.9))))

    table = fq.sweep(interval, {"arrivals": RATES[:2]}, n_jobs=1, seed=7)
    law = SINGLE.over(arrivals=RATES[:2]).simulate(10**6, seed=7).number_in_system()
    assert_array_equal([law.mean(), *law.confidence_interval(0.9)], table[["mean", "low", "high"]].T)


def test_workers_give_the_same_answers(monkeypatch):
    monkeypatch.setattr(_map_runs, "WORTH_WORKERS", 0)
    rates = np.linspace(0.1, 0.9, 200)
    here, shared = (
        SINGLE.over(arrivals=rates, n_jobs=n).apply(lambda queue: (queue.busy_fraction, os.getpid())) for n in (1, 2)
    )
    assert_array_equal(here[0], shared[0])
    assert set(here[1]) == {os.getpid()} < set(shared[1])


def test_memory_grows_only_with_the_output():
    queues = fq.over(lambda a, b: bytearray(10_000), a=np.arange(300)[:, None], b=np.arange(300), n_jobs=1)
    queues[:2].apply(len)
    tracemalloc.start()
    queues.apply(len)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12e6


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: fq.BatchQueue(RATES, 1), "fq.over"),
        (lambda: fq.MultiServerQueue(1, 1, servers=[2, 3]), "fq.over"),
        (lambda: fq.BulkServiceQueue(1, RATES, 4), "fq.over"),
        (lambda: fq.Geometric(RATES + 1), "fq.over"),
        (lambda: SINGLE.over(rate=RATES), "no argument 'rate'"),
        (lambda: SINGLE.over(arrivals=RATES, departures=[1, 2]), "broadcast"),
        (lambda: SINGLE.over(arrivals=[]), "at least one"),
        (lambda: SINGLE.over(arrivals=[[1], [1, 2]]), "rows"),
        (lambda: SINGLE.over(arrivals=range(10**12)), "limit"),
        (lambda: SINGLE.over(arrivals=RATES, errors="skip"), "errors"),
        (lambda: SINGLE.over(arrivals=RATES).summary(), "apply"),
        (lambda: SINGLE.over(arrivals=RATES).sojourn_time().ppf([0.5, 0.9]), "broadcast"),
        (lambda: fq.over(SINGLE, arrivals=RATES), "its own over"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(fq.FastqError, match=message):
        mistake()
