import math
import pickle
from itertools import product

import mpmath
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import stats

import fastq as fq
from fastq.models.batch import ladder, length
from strategies import stable_streams, task_rate
from twins import batch as twin

QUEUES = [
    ({1: 2, 3: 0.5}, {1: 1.3, 2: 1.3}, 900),
    ({3: 0.5, 9: 0.25}, {6: 1.0}, 900),
    ({1: 1e-6, 40: 1e-7}, {1: 1, 7: 2}, 400),
    ({1: 50}, {100: 1}, 3200),
    ({1: 1e-7, 2: 1}, {2: 1.3}, 600),
    ({1: 1e-3, 30: 1}, {30: 2}, 2400),
    ({7: 1}, {5: 2.5}, 900),
]


@pytest.mark.parametrize(("arrivals", "departures", "top"), QUEUES)
def test_length_is_that_of_the_chain(arrivals, departures, top):
    law = fq.BatchQueue(arrivals=arrivals, departures=departures).number_in_system()
    pmf, n = twin.length_pmf(arrivals, departures, top), np.arange(top + 1)
    sf = np.cumsum(pmf[::-1])[::-1][1:]
    assert np.abs(law.cdf(n) - np.cumsum(pmf)).max() < law.error + 2e-14 < 1e-10
    assert_allclose(law.pmf(n), pmf, atol=1e-13)
    assert_allclose(law.sf(n[:-1])[sf > 1e-12], sf[sf > 1e-12], rtol=1e-7)
    assert_allclose([law.moment(k) for k in (1, 2, 3)], [n**k @ pmf for k in (1, 2, 3)], rtol=1e-10)
    assert_allclose(law.pgf([0, 0.5j, -0.9, 1]), np.power.outer([0, 0.5j, -0.9, 1], n) @ pmf, atol=1e-11)
    assert_allclose(law.mgf(1e-3), np.exp(1e-3 * n) @ pmf, rtol=1e-10)
    assert law.mgf(50) == math.inf


@pytest.mark.parametrize(("arrivals", "departures", "top"), QUEUES)
def test_the_routes_for_large_sizes_agree_with_the_chain(arrivals, departures, top, monkeypatch):
    monkeypatch.setattr(ladder, "iterate_ladder", lambda *_: math.inf)
    monkeypatch.setattr(length, "_MOST_DIRECT_PRODUCTS", 0)
    law = fq.BatchQueue(arrivals=arrivals, departures=departures).number_in_system()
    miss = np.abs(law.cdf(np.arange(top + 1)) - np.cumsum(twin.length_pmf(arrivals, departures, top))).max()
    assert miss < law.error + 2e-14 < 1e-9


def test_nothing_is_cut_off_near_load_one():
    sizes = dict.fromkeys(range(1, 6), 0.2)
    law = fq.BatchQueue(arrivals=fq.Batches(0.333, sizes), departures={1: 1}).number_in_system()
    n = np.arange(120_000)
    assert_allclose([law.mean(), law.sf(n).sum(), law.pmf(n).sum()], [2331, 2331, 1], rtol=1e-11)


@pytest.mark.parametrize("spare", [2.0**-10, 2.0**-27, 2.0**-45])
def test_rho_keeps_its_digits_near_load_one(spare):
    arrivals, departures = {1: 1.0, 4: 0.5}, {1: spare, 3: 1.0}
    with mpmath.workdps(80):
        steps = [*arrivals.items(), *((-size, rate) for size, rate in departures.items())]
        t = mpmath.findroot(lambda t: sum(rate * mpmath.expm1(size * t) for size, rate in steps) / t, spare / 9)
        mean = float(1 / mpmath.expm1(t))
    queue = fq.GeometricBatchQueue(arrivals=arrivals, departures=departures)
    for form in (queue, queue.reversed(), pickle.loads(pickle.dumps(queue.reversed())).reversed()):
        assert_allclose(form.number_in_system().mean(), mean, rtol=1e-14)
    standard = fq.BatchQueue(arrivals=arrivals, departures=departures).number_in_system()
    assert mean - 2 < standard.mean() < mean


@pytest.mark.parametrize(("load", "mean"), [*product([1e-6, 0.5, 1 - 1e-9], [4, 512]), (0.99, 10_000)])
def test_geometric_batches_served_singly_have_the_textbook_law(load, mean):
    law = fq.BatchQueue(arrivals=fq.Batches(load / mean, fq.Geometric(mean)), departures={1: 1}).number_in_system()
    n = np.array([0, 1, 3 * mean, int(20 * mean / (1 - load))])
    assert_allclose(law.mean(), load * mean / (1 - load), rtol=1e-10)
    assert_allclose(law.sf(n), load * np.exp(n * np.log1p(-(1 - load) / mean)), rtol=1e-8)


@pytest.mark.parametrize("load", [1e-9, 0.05, 0.6, 0.999])
def test_geometric_batches_in_and_out_have_a_geometric_law(load):
    """A rise of the maximum is then as long as a batch, and its chance solves a linear equation."""
    came, left = 100, 32
    arrivals, departures = fq.Batches(load / came, fq.Geometric(came)), fq.Batches(1 / left, fq.Geometric(left))
    law = fq.BatchQueue(arrivals, departures).number_in_system()
    busy = load * (came + left - 1) / (load * (left - 1) + came)
    n = np.array([0, 1, came, int(5 * came / (1 - load))])
    assert_allclose(law.sf(n), busy * np.exp(n * np.log1p(-(1 - busy) / came)), rtol=1e-9)
    assert law.error < 1e-10


@pytest.mark.parametrize("size", [fq.Geometric(4), stats.geom(0.25), stats.planck(-math.log(0.75), loc=1)])
def test_rho_counts_batches_too_rare_to_tabulate(size):
    queue = fq.GeometricBatchQueue(arrivals=fq.Batches(0.2, size), departures={1: 1, 5: 0.6})
    assert_allclose(queue.rho, 0.8149974, atol=5e-8)
    assert_allclose(queue.special_arrivals[2], 0.2 * 0.25 * 0.75**2 / (queue.rho - 0.75), rtol=1e-12)


def test_rho_at_light_load_with_geometric_batches():
    queue = fq.GeometricBatchQueue(arrivals=fq.Batches(1e-6, fq.Geometric(4)), departures={1: 1})
    assert_allclose(queue.rho, 0.75 + 1e-6, rtol=1e-14)


def test_a_heavy_tail_has_no_rho():
    with pytest.raises(fq.AccuracyError, match="no rho"):
        fq.GeometricBatchQueue(arrivals=fq.Batches(0.2, stats.zipf(9)), departures={1: 1}).number_in_system()


@given(stable_streams(loads=(0.01, 0.3, 0.7)))
def test_special_arrivals_make_the_chain_geometric(streams):
    queue = fq.GeometricBatchQueue(*streams)
    top = int(-36 / math.log(queue.rho)) + 20
    pmf = twin.length_pmf(*streams, top, queue.special_arrivals)
    assert_allclose(queue.number_in_system().pmf(np.arange(top + 1)), pmf, atol=1e-13)
    partial = sum(n * pmf[n] * rate for size, rate in streams[1].items() for n in range(size))
    assert_allclose(queue.discard_throughput, partial, rtol=1e-10)
    assert_allclose(queue.reversed().special_throughput, partial, rtol=1e-10)


@given(stable_streams())
def test_work_in_equals_work_out_and_ppf_inverts_cdf(streams):
    arrivals, departures = streams
    law = fq.BatchQueue(arrivals, departures).number_in_system()
    served = sum(rate * law.sf(np.arange(size)).sum() for size, rate in departures.items())
    assert_allclose(served, task_rate(arrivals), rtol=1e-10)
    levels = np.array([1e-9, 0.1, 0.5, 0.99, 1 - 1e-9])
    n = law.ppf(levels)
    assert (law.cdf(n) >= levels).all() and (law.cdf(n - 1) < levels).all()
    assert (law.ppf(law.cdf(n)[:-1].clip(max=1 - 1e-16)) <= n[:-1]).all()
    assert (np.diff(law.cdf(np.arange(300))) >= 0).all()


def test_the_exact_law_nears_its_limit():
    def gap(spare):
        queue = fq.BatchQueue(arrivals={1: 1.0, 4: 0.5}, departures={1: spare, 3: 1.0})
        return queue.number_in_system().distance(queue.heavy_traffic().number_in_system())

    assert_allclose(gap(1e-4) / gap(1e-8), 1e4, rtol=1e-3)


def test_the_limit_has_the_mean_of_mm1():
    limit = fq.BatchQueue(arrivals={1: 3}, departures={1: 4}).heavy_traffic()
    assert_allclose([limit.number_in_system().mean(), limit.sojourn_time("last").mean()], [3, 1])


@pytest.mark.parametrize("kind", [fq.BatchQueue, fq.GeometricBatchQueue])
def test_overload_is_refused_only_for_steady_state(kind):
    queue = kind(arrivals={2: 1.5}, departures={1: 0.5, 3: 0.5})
    for view in (queue, queue.heavy_traffic(), queue.simulate(1000)):
        with pytest.raises(fq.UnstableError, match="load 1.5") as caught:
            view.number_in_system()
    assert pickle.loads(pickle.dumps(caught.value)).load == 1.5
    assert 900 < queue.sample_paths([1000], 100, seed=1).mean() < 1100


def test_load_one_up_to_rounding_is_unstable():
    with pytest.raises(fq.UnstableError):
        fq.BatchQueue(arrivals={1: 0.3}, departures={3: 0.1}).number_in_system()


@pytest.mark.parametrize("kind", [fq.BatchQueue, fq.GeometricBatchQueue])
def test_a_queue_without_arrivals_is_empty(kind):
    queue = kind(arrivals={1: 0}, departures={2: 1})
    for view in (queue, queue.heavy_traffic(), queue.simulate(10**4)):
        assert (view.number_in_system().mean(), view.number_in_system().cdf(0)) == (0, 1)


def test_sizes_past_the_limit_are_refused_at_once():
    with pytest.raises(fq.TooLargeError, match="limit"):
        fq.BatchQueue(arrivals={1: 1, 10**12: 1e-13}, departures={1: 2}).number_in_system()
    assert fq.BatchQueue(arrivals={10**12: 1}, departures={10**12: 2}).number_in_system().ppf(0.8) == 2e12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"arrivals": "2"}, "arrivals must be a stream"),
        ({"arrivals": {1: -1}}, r"arrivals\[1\]"),
        ({"arrivals": {1.5: 1}}, "batch size of arrivals"),
        ({"arrivals": {1: math.nan}}, r"arrivals\[1\]"),
        ({"arrivals": {"1": 1}}, "batch size of arrivals"),
        ({"departures": {0: 1}}, "departures must have a positive rate"),
        ({"departures": fq.Poisson(2)}, "Batches"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(fq.ParameterError, match=message):
        fq.BatchQueue(**{"arrivals": {1: 1}, "departures": {1: 2}} | arguments)


def test_a_model_is_an_immutable_value():
    given = {np.int64(1): np.float32(0.5), 0: 3}
    queue = fq.BatchQueue(arrivals=given, departures=fq.Batches(2, fq.Geometric(2)))
    given[2] = queue.arrivals[2] = 9
    assert queue.arrivals == {1: 0.5} and queue.departures[2] == pytest.approx(0.5)
    with pytest.raises(AttributeError, match="immutable"):
        queue.arrivals = {}
    for copy in (pickle.loads(pickle.dumps(queue)), eval(repr(queue), {name: getattr(fq, name) for name in NAMES})):
        assert copy == queue and hash(copy) == hash(queue)
    assert queue != fq.GeometricBatchQueue(queue.arrivals, queue.departures)


NAMES = ["BatchQueue", "Batches", "Geometric"]
