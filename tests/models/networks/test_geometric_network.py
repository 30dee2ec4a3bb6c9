import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fastq as fq
from twins import networks as twin

PARTS = {
    "arrivals": [{1: 0.3, 3: 0.1}, None],
    "departures": [{1: 2, 2: 2}, {1: 2, 3: 1}],
    "routing": [[0.1, {1: 0.9, 2: 0.5}], [0.4, {3: 0.2}]],
    "rebatch": {(0, 1): {2: {1: 0.5, 3: 0.4, 0: 0.1}}},
}
NETWORK = fq.GeometricNetwork(**PARTS)


def test_the_chain_has_the_product_form():
    specials = [NETWORK.node(j).special_arrivals for j in (0, 1)]
    joint = twin.network_law(**PARTS, specials=specials, tops=(70, 70))
    assert_allclose(joint, np.outer(*(NETWORK.number_in_system(j).pmf(np.arange(71)) for j in (0, 1))), atol=1e-13)
    assert_allclose(NETWORK.load, [NETWORK.node(j).load for j in (0, 1)])
    assert_allclose(
        NETWORK.rho, [fq.GeometricBatchQueue(NETWORK.node(j).arrivals, PARTS["departures"][j]).rho for j in (0, 1)]
    )


def test_simulation_agrees():
    run = NETWORK.simulate(10**7, seed=1)
    for node in (0, 1):
        assert (
            run.number_in_system(node).distance(NETWORK.number_in_system(node))
            < run.number_in_system(node).error
            < 0.005
        )
    paths = NETWORK.sample_paths([60], 20_000, initial=3, seed=1)
    assert_allclose(paths.mean(axis=(0, 1)), NETWORK.rho / (1 - NETWORK.rho), rtol=0.04)


@pytest.mark.parametrize(
    ("feedback", "idle"), [(0.25, 2.0**-20), (0.5, 2.0**-20), (1 - 2.0**-10, 2.0**-14), (1 - 2.0**-17, 0.5)]
)
def test_feedback_gives_jacksons_answer(feedback, idle):
    arrivals = [{1: (1 - idle) * (1 - feedback)}, None]
    network = fq.GeometricNetwork(arrivals, [{1: 1}, {1: 2}], [[0, 1], [feedback, 0]])
    law = network.number_in_system(0)
    assert abs(law.pmf(0) / idle - 1) < law.error < 1e-14 / (1 - feedback) / idle


def test_a_solution_that_rounding_would_spoil_is_refused():
    network = fq.GeometricNetwork([{1: (1 - 2.0**-20) * 2.0**-17}, None], [{1: 1}, {1: 2}], [[0, 1], [1 - 2.0**-17, 0]])
    with pytest.raises(fq.AccuracyError):
        network.number_in_system(0)


def test_the_least_solution_is_the_one():
    network = fq.GeometricNetwork(
        [{1: 0.02}, None], [{1: 0.1, 6: 1}, {1: 8}], [[0, 1], [0.9, 0]], {(0, 1): {6: {2: 1}}, (1, 0): {1: {2: 1}}}
    )
    assert_allclose(network.rho, [0.1056, 0.0014], atol=5e-5)


@pytest.mark.parametrize("stay", [0.3, 0.99])
def test_a_sparse_matrix_gives_what_lists_give(stay):
    n = 200
    ring = sparse.csr_array((np.full(2 * n, stay / 2), (np.tile(np.arange(n), 2), np.r_[1 : n + 1, 7 : n + 7] % n)))
    parts = [{1: 0.3 * (1 - stay), 2: 0.1 * (1 - stay)}] * n, [{1: 1, 2: 0.3}] * n
    alone = fq.GeometricNetwork(parts[0][:1], parts[1][:1], [[stay]])
    for routing in (ring, ring.toarray().tolist()):
        assert_allclose(fq.GeometricNetwork(*parts, routing).rho, alone.rho[0], rtol=1e-12)


def test_a_tandem_is_a_network_in_series():
    departures = [{1: 1, 2: 0.75}, {1: 1, 3: 0.9}, fq.Batches(3, fq.Geometric(2))]
    tandem = fq.GeometricTandem({1: 1, 2: 0.5}, departures, {1: {2: 0.4}})
    assert_allclose(tandem.rho, fq.GeometricNetwork([{1: 1, 2: 0.5}, {2: 0.4}, None], departures, np.eye(3, k=1)).rho)


def test_rho_counts_batches_too_rare_for_the_usual_table():
    streams = fq.Batches(0.2, fq.Geometric(4)), {1: 1, 5: 0.6}
    assert_allclose(fq.GeometricTandem(streams[0], [streams[1]]).rho, fq.GeometricBatchQueue(*streams).rho, rtol=1e-13)


def test_rho_counts_batches_too_rare_for_any_table():
    def least_root(excess, high):
        low = mpmath.mpf("1e-9")
        for _ in range(200):
            low, high = ((low + high) / 2, high) if excess((low + high) / 2) < 0 else (low, (low + high) / 2)
        return low

    def geometric(z):
        return z / (100 - 99 * z)

    def listed(z):
        return (100 * z + z**200) / 101

    for sizes, pgf, pole in (
        (fq.Geometric(100), geometric, mpmath.mpf(100) / 99),
        ({1: 100 / 101, 200: 1 / 101}, listed, 9),
    ):
        tandem, exp = fq.GeometricTandem({8: 0.1}, [fq.Batches(3, sizes), 1000]), mpmath.exp
        with mpmath.workdps(40):
            u = least_root(lambda t: 0.1 * (exp(8 * t) - 1) - 3 * (1 - pgf(exp(-t))), 9)  # noqa: B023
            t = least_root(lambda t: 3 * (pgf(exp(t - u)) - pgf(exp(-u))) - 1000 * (1 - exp(-t)), u + mpmath.log(pole))  # noqa: B023
        assert_allclose(-np.log(tandem.rho), [float(u), float(t)], rtol=1e-12)
    with pytest.raises(fq.AccuracyError):
        fq.GeometricTandem({8: 6.25}, [fq.Batches(2.7, fq.Geometric(100)), 250]).node(1)


def test_a_node_that_nothing_reaches_is_empty():
    network = fq.GeometricNetwork([{1: 1}, None], [{1: 2}, {2: 1}], [[0, 0], [0.5, 0.5]])
    assert network.rho.tolist() == [0.5, 0] and network.node(1).special_arrivals == {}
    assert network.simulate(10**5, 1).number_in_system(1).mean() == 0


def test_an_overloaded_node_is_named_and_sends_at_capacity():
    tandem = fq.GeometricTandem({1: 1}, [{1: 4}, {2: 0.25}, {1: 2}])
    assert_allclose(tandem.load, [0.25, 2, 0.25])
    with pytest.raises(fq.UnstableError, match="Node 1 has load 2"):
        tandem.number_in_system(0)
    assert_allclose(tandem.sample_paths([2000], 50, seed=1)[:, 0, 1].mean(), 1000, rtol=0.03)


def test_the_limit_is_that_of_the_exact_law():
    h = 2.0**-24
    tandem = fq.GeometricTandem({1: 1, 2: 0.5}, [{1: 1 + h, 2: 0.5}, {1: 1 + 3 * h, 3: 0.5}], {1: {2: 0.25}})
    limit = tandem.heavy_traffic()
    for node in (0, 1):
        assert limit.number_in_system(node).distance(tandem.number_in_system(node)) < 1e-6
    assert limit.sojourn_time().distance(tandem.sojourn_time()) < 1e-6


def test_networks_are_values():
    assert pickle.loads(pickle.dumps(NETWORK)) == NETWORK == eval("fq." + repr(NETWORK))
    assert (NETWORK.routing, NETWORK.rebatch, NETWORK.arrivals) == (
        PARTS["routing"],
        PARTS["rebatch"],
        PARTS["arrivals"],
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"routing": [[0.6, 0.6], [0, 0]]}, r"routing\[0\] sum to 1.2"),
        ({"routing": [[0, 0], [0.5, {3: 0.6}]]}, "for batches of 3"),
        ({"routing": [[0, -0.1], [0, 0]]}, r"routing\[0\]\[1\]"),
        ({"routing": sparse.csr_array([[0, np.nan], [0, 0]])}, r"routing\[0\]\[1\]"),
        ({"routing": [[0, 1]]}, "2 rows"),
        ({"arrivals": [None]}, "arrivals has 1 entries"),
        ({"rebatch": {(0, 2): {}}}, "node in rebatch"),
        ({"rebatch": {(0, 1): {2: {1: 0.5}}}}, "sum to 0.5"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises(fq.ParameterError, match=message):
        fq.GeometricNetwork(**PARTS | change)


def test_side_arrivals_start_at_node_1():
    with pytest.raises(fq.ParameterError, match="side_arrivals"):
        fq.GeometricTandem({1: 1}, [{1: 2}, {1: 3}], {0: {1: 1}})


@pytest.mark.parametrize(
    "tandem",
    [
        fq.GeometricTandem({8: 6.25}, [fq.Batches(2.7, fq.Geometric(100)), 250]),
        fq.GeometricTandem({8: 0.1}, [fq.Batches(3, fq.Geometric(100)), 1000]),
        fq.GeometricTandem(1, [25, fq.Batches(1, 20), fq.Batches(2.5, fq.Poisson(8))]),
    ],
)
def test_a_node_that_lives_on_special_arrivals_is_simulated(tandem):
    last = len(tandem.load) - 1
    low, high = tandem.simulate(seed=1, precision=0.05).number_in_system(last).confidence_interval(level=0.999)
    assert low < tandem.number_in_system(last).mean() < high
