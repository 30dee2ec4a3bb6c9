import math
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastq as fq
from fastq.models.networks import second_node
from twins import networks as twin

PAIRS = [
    ({1: 1, 3: 0.2}, [{1: 1.5, 2: 1}, {1: 1, 3: 1}], (110, 110)),
    ({2: 1}, [{1: 5}, {2: 2.5}], (90, 90)),
    ({3: 1}, [{6: 1.5}, {3: 1, 9: 1}], (170, 150)),
    ({1: 1e-6, 7: 1e-7}, [{4: 1}, {1: 0.5}], (30, 40)),
    ({1: 1}, [{1: 2}, {3: 1}], (60, 70)),
    ({2: 0.4, 4: 0.1}, [{2: 1, 6: 0.5}, {1: 2, 3: 2}], (120, 130)),
    ({2: 0.3}, [{16: 1}, {5: 2}], (60, 100)),
]


@pytest.mark.parametrize("partial", ["forward", "discard"])
@pytest.mark.parametrize(("arrivals", "departures", "tops"), PAIRS)
def test_two_nodes_are_the_chain(arrivals, departures, tops, partial):
    tandem, joint = fq.Tandem(arrivals, departures, partial), twin.tandem_law(arrivals, departures, partial, tops)
    law, pmf, n = tandem.number_in_system(1), twin.marginal(joint, 1), np.arange(tops[1] + 1)
    assert np.abs(law.cdf(n) - np.cumsum(pmf)).max() < law.error + 1e-13 < 1e-10
    assert_allclose(law.pmf(n), pmf, atol=1e-12)
    assert_allclose(law.moment(3), n**3 @ pmf, rtol=1e-7)
    assert_allclose(tandem.covariance(), twin.covariance(joint), rtol=1e-8, atol=1e-12)
    z = np.array([0, -1, 0.9j, np.exp(2j), 1])
    assert_allclose(law.pgf(z), np.power.outer(z, n) @ pmf, atol=1e-10)
    assert_allclose(law.mgf([-1, 0.06, 40]), [np.exp(-n) @ pmf, np.exp(0.06 * n) @ pmf, math.inf], rtol=1e-8)
    assert law.ppf(0.99) == np.searchsorted(np.cumsum(pmf), 0.99)


def test_nearly_periodic_sizes_converge():
    parts = {1: 1}, [{3: 0.04, 4: 0.248}, {2: 5}], "forward"
    law, joint = fq.Tandem(*parts).number_in_system(1), twin.tandem_law(*parts, (900, 70))
    assert np.abs(law.cdf(np.arange(71)) - np.cumsum(twin.marginal(joint, 1))).max() < law.error < 1e-8


def test_refactoring_at_each_step_gives_the_same(monkeypatch):
    stored = fq.Tandem(*PAIRS[0][:2]).number_in_system(1)
    monkeypatch.setattr(second_node, "MOST_STORED_BYTES", 400_000)
    assert_allclose(fq.Tandem(*PAIRS[0][:2]).number_in_system(1).mean(), stored.mean(), rtol=1e-13)


@pytest.mark.parametrize("spare", [0.5, 1e-4, 1e-7])
def test_the_general_method_finds_jacksons_law_at_any_load(spare):
    streams = [fq.BatchQueue({1: rate}, {1: 9})._arrivals for rate in (1, 1.5, 1 + spare)]
    law, truth = second_node.SecondNode(*streams, True), fq.BatchQueue({1: 1}, {1: 1 + spare}).number_in_system()
    assert law.distance(truth) < law.error < 1e-11 + 1e-14 / spare
    assert_allclose([law.mean(), law.isf(1e-7)], [truth.mean(), truth.isf(1e-7)], rtol=1e-6)


@pytest.mark.parametrize("partial", ["forward", "discard"])
def test_three_nodes_are_the_chain(partial):
    parts = {1: 0.1, 2: 0.02}, [{1: 1.9, 2: 0.3}, {1: 1, 2: 1}, {1: 1.5, 3: 0.5}], partial
    tandem, joint = fq.Tandem(*parts), twin.tandem_law(*parts, (16, 17, 18))
    law = tandem.number_in_system(2)
    assert np.abs(law.cdf(np.arange(19)) - np.cumsum(twin.marginal(joint, 2))).max() < law.error + 1e-12 < 1e-8
    assert_allclose(tandem.covariance(), twin.covariance(joint), atol=1e-8)
    tail = 1 - np.cumsum(twin.marginal(joint, 1))
    assert_allclose(tandem.load[2], (0.14 if partial == "forward" else tail[0] + 2 * tail[1]) / 3, rtol=1e-9)


def test_three_nodes_whose_own_laws_are_a_poor_start():
    parts = {2: 0.25}, [{1: 5e5}, {1: 1.5e5, 2: 1.8e5}, {2: 2.5e5}], "discard"
    law, joint = fq.Tandem(*parts).number_in_system(2), twin.tandem_law(*parts, (8, 8, 8))
    assert np.abs(law.cdf(np.arange(9)) - np.cumsum(twin.marginal(joint, 2))).max() < law.error < 1e-8


def test_nodes_before_an_overloaded_one_still_answer():
    tandem = fq.Tandem({1: 1, 2: 0.5}, [{3: 1.5}, {1: 1.8}, {2: 2}], "forward")
    assert_allclose(tandem.load, [2 / 4.5, 2 / 1.8, 1.8 / 4])
    for view in (tandem, tandem.simulate(10**6, 1), tandem.heavy_traffic()):
        assert 1 < view.number_in_system(0).mean() < 3
        for node in (1, 2):
            with pytest.raises(fq.UnstableError, match="Node 1 has load 1.11"):
                view.number_in_system(node)


def test_discarding_can_keep_a_slow_node_stable():
    tandem = fq.Tandem({1: 1}, [{3: 3}, {2: 3}, {1: 0.5}], "discard")
    assert (tandem.load < 1).all()
    low, high = tandem.simulate(10**7, 1).number_in_system(2).confidence_interval(level=0.999)
    assert low < tandem.number_in_system(2).mean() < high


@pytest.mark.parametrize("partial", ["forward", "discard"])
@pytest.mark.parametrize("more_nodes", [0, 8])
def test_simulation_agrees(partial, more_nodes):
    arrivals, departures, _ = PAIRS[0]
    exact = fq.Tandem(arrivals, departures, partial)
    run = fq.Tandem(arrivals, departures + [{2: 3}] * more_nodes, partial).simulate(2 * 10**7, seed=5)
    for node in (0, 1):
        assert (
            run.number_in_system(node).distance(exact.number_in_system(node)) < run.number_in_system(node).error < 0.01
        )
    assert_allclose(run.covariance()[:2, :2], exact.covariance(), atol=0.25)
    if partial == "forward":
        low, high = run.sojourn_time().confidence_interval(level=0.999)
        tasks = sum(run.number_in_system(node).mean() for node in range(2 + more_nodes))
        assert 0.995 * low < tasks / 1.6 < 1.005 * high


def test_only_tasks_that_get_through_have_a_sojourn_time():
    # Node 1 is so fast that the time end to end is that at node 0, of the tasks in its full batches.
    tandem, alone = fq.Tandem({1: 1}, [{2: 1}, {2: 300}], "discard"), fq.BatchQueue({1: 1}, {2: 1})
    low, high = tandem.simulate(10**8, 1).sojourn_time().confidence_interval(level=0.999)
    assert low < alone.sojourn_time(leaves="full").mean() + 1 / 300 < high and high - low < 0.1


def test_paths_have_an_axis_for_the_node():
    paths = fq.Tandem({1: 0}, [{1: 1}, {1: 1e-9}]).sample_paths([0, 1], 4000, initial=[50, 2], seed=1)
    assert paths.shape == (4000, 2, 2) and (paths[:, 0] == [50, 2]).all() and (paths.sum(axis=2) == 52).all()
    assert_allclose([paths[:, 1, 1].mean(), paths[:, 1, 1].var()], [3, 1], rtol=0.06)


def scaled(h, partial, arrivals=None):
    return fq.Tandem(arrivals or {1: 0.8, 2: 0.1}, [{1: (1 + h) / 3, 2: (1 + h) / 3}, {1: 1 + h / 2}], partial)


@pytest.mark.parametrize("partial", ["forward", "discard"])
def test_the_exact_law_tends_to_the_brownian_one(partial):
    def exact(h):
        tandem = scaled(h, partial)
        law = tandem.number_in_system(1)
        return h * law.mean(), h * h * law.var(), h * h * tandem.covariance().sum()

    limit = scaled(1, partial).heavy_traffic()
    law, extrapolated = limit.number_in_system(1), np.dot([1 / 3, -2, 8 / 3], [exact(h) for h in (0.08, 0.04, 0.02)])
    assert_allclose([law.mean(), law.var(), limit.sojourn_time().var()], extrapolated, rtol=1e-4)
    heavy = scaled(0.02, partial)
    assert heavy.number_in_system(1).distance(heavy.heavy_traffic().number_in_system(1)) < 0.02  # of the order of h
    assert law.error < 1e-9 and not limit.skew_symmetric


def test_the_limits_matrices():
    limit = scaled(1, "discard", {1: 1}).heavy_traffic()
    assert_allclose(limit.drift, [-1, 0.5])
    assert_allclose(limit.covariance_matrix, np.array([[8, -5], [-5, 8]]) / 3)
    assert_allclose(limit.reflection_matrix, [[1, 0], [-1.25, 1]])


def test_near_skew_symmetry_the_wedge_is_exponential():
    def limit(share):
        return scaled(1, "forward", {1: 1 - 3 * share, 3: share}).heavy_traffic()

    exact, near = limit(1 / 9), limit(1 / 9 + 2e-5)
    assert exact.skew_symmetric and not near.skew_symmetric
    assert exact.number_in_system(1).distance(near.number_in_system(1)) < 1e-4
    assert exact.sojourn_time().distance(near.sojourn_time()) < 1e-4


@pytest.mark.parametrize("second", [2.0, 1.5])
def test_the_transform_is_smooth_where_its_denominator_vanishes(second):
    law = fq.Tandem({1: 1}, [{2: 1}, {1: second}]).heavy_traffic().number_in_system(1)
    zero = 2 * (2 - second) / 3
    values = law.lst(zero + np.array([-1e-4, 0, 1e-4]))
    assert_allclose(values[1], values[[0, 2]].mean(), atol=1e-7)
    assert_allclose(law.lst(0), 1, rtol=1e-12)


@pytest.mark.parametrize("partial", ["forward", "discard"])
def test_brownian_paths_reach_the_exact_marginals(partial):
    limit = scaled(1, partial).heavy_traffic()
    paths = limit.sample_paths(np.arange(1, 11) * 100.0, 400, seed=3).reshape(-1, 2)
    for draws, law in zip((*paths.T, paths.sum(axis=1)), (*map(limit.number_in_system, (0, 1)), limit.sojourn_time())):
        assert stats.kstest(draws, law.cdf).pvalue > 0.003


def test_the_docs_say_that_a_departure_does_not_wait():
    assert "up to 3" in fq.Tandem.__doc__ and "ThresholdQueue" in fq.Tandem.__doc__


def test_tandems_and_their_laws_pickle():
    tandem = scaled(0.3, "discard")
    for law in (tandem.number_in_system(1), tandem.heavy_traffic().sojourn_time()):
        assert pickle.loads(pickle.dumps(law)).cdf(3) == law.cdf(3)
    assert pickle.loads(pickle.dumps(tandem)) == tandem == eval("fq." + repr(tandem))


BUSY = fq.Tandem({1: 0.33, 2: 0.33}, [{1: 1}] * 4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fq.Tandem({1: 1}, {1: 2}), fq.ParameterError, "list of streams"),
        (lambda: fq.Tandem({1: 1}, [{1: 2}], "keep"), fq.ParameterError, "'forward', 'discard'"),
        (lambda: BUSY.number_in_system(4), fq.ParameterError, "from 0 to 3"),
        (lambda: BUSY.sample_paths([1], initial=[1, 2]), fq.ParameterError, "4 nodes"),
        (lambda: BUSY.covariance(), fq.TooLargeError, "simulate"),
        (lambda: BUSY.heavy_traffic().number_in_system(2), fq.TooLargeError, "skew symmetry"),
        (lambda: fq.Tandem({999: 1}, [{1000: 2}, {1: 9000}]).number_in_system(1), fq.TooLargeError, "simulate"),
    ],
)
def test_what_cannot_be_answered_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("seed", range(12))
def test_ladders_and_closed_forms_agree_with_bands_and_tables(seed, monkeypatch):
    rng = np.random.default_rng(seed)

    def stream(rate):
        if rng.random() < 0.4:
            size = (fq.Geometric, partial(fq.NegativeBinomial, 1))[rng.integers(2)](mean := rng.uniform(1.05, 1.4))
            return fq.Batches(rate / mean, size)
        sizes = np.unique(rng.integers(1, 13, 2))
        return dict(zip(sizes.tolist(), rate * rng.dirichlet(np.ones(len(sizes))) / sizes))

    loads, rule = rng.choice([0.01, 0.3, 0.6, 0.85], 2), ("forward", "discard")[rng.integers(2)]
    tandem = fq.Tandem(stream(1), [stream(1 / load) for load in loads], rule)
    law = tandem.number_in_system(1)
    counts = np.arange(law.ppf(0.9999) + 2)
    monkeypatch.setattr(second_node, "_NARROW_BAND", np.inf)
    monkeypatch.setattr(second_node, "_geometric_ratio", lambda stream: 0.0)
    banded = tandem.replace().number_in_system(1)
    assert_allclose(law.sf(counts), banded.sf(counts), rtol=0, atol=law.error + banded.error)
    assert law.var() == pytest.approx(banded.var(), rel=1e-7)
    assert law.error < 1e-9


def test_small_geometric_batches_match_the_chain_on_a_box():
    tandem = fq.Tandem(fq.Batches(1, fq.Geometric(2)), [fq.Batches(0.8, fq.Geometric(5)), {8: 0.6}])
    assert tandem.number_in_system(1).mean() == pytest.approx(4.98029526, rel=1e-8)
