import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastq as fq
from fastq.distributions import absorption
from twins import sojourn as twin

PARTS = {1: 1, 2: 0.1}, [{1: 9, 3: 12}, {1: 14, 3: 5}], {2: 0.03}
TANDEM = fq.GeometricTandem(*PARTS[:2], {1: PARTS[2]})
BUSY = fq.GeometricTandem({1: 1, 3: 0.3, 4: 0.2}, [{2: 1, 3: 0.5}, {1: 1, 4: 0.7}], {1: {3: 0.1}})


@pytest.mark.parametrize(
    "path", [("random", "any", "any"), ("first", "normal", "any"), ("last", "any", "full"), ((1, 1), "normal", "full")]
)
def test_exact_view_is_the_chain_followed_forwards(path):
    keywords = dict(zip(("position", "enters", "leaves"), path))
    chain, law = twin.tandem_sojourn(*PARTS, *path), TANDEM.sojourn_time(**keywords)
    (sf, pdf), times = chain.sf_and_pdf(0.6, 5), np.linspace(0, 0.6, 5)
    assert np.abs(law.sf(times) - sf).max() < law.error + 1e-12 < 1e-11
    assert_allclose(law.pdf(times), pdf, atol=1e-10)
    assert_allclose(TANDEM.sojourn_lst(3, 1 + 5j, **keywords), chain.lst(3, 1 + 5j), rtol=1e-10)
    for node in (0, 1):
        assert_allclose(TANDEM.sojourn_time(node=node, **keywords).mean(), chain.mean([node]), rtol=1e-10)
    everyone = twin.tandem_sojourn(*PARTS, path[0])
    assert_allclose(TANDEM.path_probability(**keywords), chain.mass / everyone.mass, rtol=1e-10)


def test_correlation_is_the_transforms_mixed_derivative():
    keywords, h = {"enters": "normal", "leaves": "full"}, 1e-3j
    first, last = (BUSY.sojourn_time(node=node, **keywords) for node in (0, 1))
    logs = np.log(BUSY.sojourn_lst([h / 10, h / 10], [h / 10, -h / 10], **keywords)).real
    assert_allclose(
        BUSY.sojourn_correlation(**keywords), (logs[1] - logs[0]) / 2e-8 / first.std() / last.std(), rtol=1e-4
    )


def test_node_0_is_the_reversed_queue():
    law = BUSY.sojourn_time(node=0, position="first", enters="normal")
    assert law.distance(BUSY.node(0).reversed().sojourn_time("last", leaves="full")) < 1e-11


@pytest.mark.parametrize("spare", [1.0, 2.0**-20])
def test_single_tasks_take_independent_exponential_times(spare):
    tandem = fq.GeometricTandem({1: 1}, [{1: 1 + spare}, {1: 1 + spare}])
    t = np.array([0.1, 1, 30]) / spare
    assert_allclose(tandem.sojourn_time().sf(t), (1 + spare * t) * np.exp(-spare * t), rtol=1e-8)
    assert abs(tandem.sojourn_correlation()) < 1e-12


def test_stiff_chains_are_inverted_instead(monkeypatch):
    times = [0, 0.05, 0.3, 1]
    ticked = TANDEM.sojourn_time(leaves="full")
    sf, pdf = ticked.sf(times), ticked.pdf(times)
    monkeypatch.setattr(absorption, "MOST_TICKS", -1)
    inverted = fq.GeometricTandem(*PARTS[:2], {1: PARTS[2]}).sojourn_time(leaves="full")
    assert np.abs(inverted.sf(times) - sf).max() < inverted.error < 1e-8
    assert_allclose(inverted.pdf(times), pdf, atol=1e-8)
    with pytest.raises(fq.AccuracyError, match="further out"):
        inverted.isf(1e-12)


@pytest.mark.parametrize(
    "tandem",
    [
        TANDEM,
        BUSY,
        fq.GeometricTandem({1: 0.999999}, [{1: 0.5, 2: 0.25}, {1: 0.4, 3: 0.2}]),
        fq.GeometricTandem({1: 0.01}, [{1: 1}, {4: 1}]),
    ],
)
@pytest.mark.parametrize(
    ("node", "position", "leaves"), [(None, "random", "full"), (1, "last", "full"), (0, (0, 0), "any")]
)
def test_the_contour_route_equals_the_exact_view(tandem, node, position, leaves):
    position = (1, 0) if tandem is BUSY and node == 0 else position
    views, keywords = (tandem, tandem.by_contour()), {"position": position, "leaves": leaves}
    exact, second = (view.sojourn_time(node=node, **keywords) for view in views)
    times = exact.mean() * np.array([0, 0.2, 1, 4])
    assert np.abs(exact.cdf(times) - second.cdf(times)).max() < second.error + exact.error < 1e-8
    assert_allclose(second.pdf(times), exact.pdf(times), atol=1e-8 / exact.mean())
    assert_allclose([second.moment(2), second.ppf(0.99)], [exact.moment(2), exact.ppf(0.99)], rtol=1e-7)
    assert_allclose(*(view.path_probability(**keywords) for view in views), rtol=1e-8)
    assert_allclose(*(view.sojourn_lst([0, 2j], 0.5, **keywords) for view in views), atol=1e-9)


def test_the_contour_route_warns_each_time_that_it_is_approximate():
    view = TANDEM.by_contour()
    for call in (view.sojourn_time, view.sojourn_time, view.path_probability, lambda **k: view.sojourn_lst(1, 1, **k)):
        with pytest.warns(fq.ApproximationWarning, match="exact view"):
            call(enters="normal")
    singles = fq.GeometricTandem({1: 1}, [{2: 1}, {1: 2}])
    assert_allclose(singles.by_contour().path_probability(enters="normal"), 1)


@pytest.mark.parametrize(
    "path", [{}, {"position": "first", "enters": "normal", "leaves": "full"}, {"position": (1, 1)}]
)
def test_simulation_agrees(path):
    run = BUSY.simulate(2 * 10**7, seed=4)
    for node in (None, 0, 1):
        simulated, exact = run.sojourn_time(node=node, **path), BUSY.sojourn_time(node=node, **path)
        low, high = simulated.confidence_interval(level=0.999)
        assert low < exact.mean() < high and simulated.distance(exact) < simulated.error < 0.05
    assert_allclose(run.path_probability(**path), BUSY.path_probability(**path), atol=0.015)
    assert_allclose(run.sojourn_correlation(**path), BUSY.sojourn_correlation(**path), atol=0.03)


def test_simulation_agrees_for_batches_too_large_for_the_vector_lanes():
    tandem = fq.GeometricTandem({1: 1}, [{1: 1, 2: 1}, {1: 2, 3: 0.5, 1100: 0.1}])
    simulated, exact = (view.sojourn_time() for view in (tandem.simulate(4 * 10**6, seed=1), tandem))
    low, high = simulated.confidence_interval(level=0.999)
    assert low < exact.mean() < high and simulated.distance(exact) < simulated.error < 0.05


LARGE = fq.GeometricTandem({300: 1}, [{1: 10, 400: 2}, {500: 3}])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: TANDEM.sojourn_time(node=2), fq.ParameterError, "node"),
        (lambda: TANDEM.sojourn_time(enters="special"), fq.ParameterError, "'any', 'normal'"),
        (lambda: TANDEM.sojourn_lst(-1, 0), fq.ParameterError, "s0"),
        (lambda: fq.GeometricTandem({1: 1}, [{1: 2}] * 3).path_probability(), fq.ParameterError, "two nodes"),
        (lambda: LARGE.sojourn_time(enters="normal", leaves="full"), fq.TooLargeError, "simulate"),
        (lambda: LARGE.by_contour().sojourn_time(leaves="full"), fq.TooLargeError, "exact view"),
        (lambda: TANDEM.by_contour().sojourn_time().isf(1e-9), fq.AccuracyError, "further out"),
    ],
)
def test_what_cannot_be_answered_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
