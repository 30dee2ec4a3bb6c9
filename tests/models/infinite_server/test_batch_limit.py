import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import fastq as fq
from fastq.models.infinite_server.dickman import DelayedDickman, inverted_dickman

UNIT = fq.Exponential(1)


def limit(rate, batch=1, service=UNIT, t=None):
    return fq.InfiniteServerQueue(rate, batch, service).batch_limit(t)


def test_dickmans_function():
    rho = np.array([1, 1 - math.log(2), 4.8608388291131566907e-2, 2.7701718377259589888e-11, 2.4617828287649180559e-29])
    np.testing.assert_allclose(limit(1).pdf([1, 2, 3, 10, 20]), rho * math.exp(-np.euler_gamma), rtol=1e-12)


@pytest.mark.parametrize("theta", [1e-6, 0.05, 1, 7.5, 20, 20.5, 300, 1e8])
def test_the_dickman_law_solves_its_equation(theta):
    law = limit(theta)
    x = law.isf(np.array([1e-30, 1e-12, 1e-3, 0.3]) * min(theta, 1))
    np.testing.assert_allclose(x * law.pdf(x), theta * (law.sf(x - 1) - law.sf(x)), rtol=1e-8 if theta < 1e6 else 1e-6)
    if theta >= 1:
        x = law.ppf([1e-12, 0.4])
        np.testing.assert_allclose(x * law.pdf(x), theta * (law.cdf(x) - law.cdf(x - 1)), rtol=1e-7)
    assert law.error < 1e-13 * (1 + math.sqrt(theta))


def test_the_two_routes_to_the_dickman_law_agree():
    x, delayed, inverted = np.linspace(1.01, 120, 300), DelayedDickman(20.0), inverted_dickman(20.0)
    for upper in (False, True):
        np.testing.assert_allclose(inverted.tail(x, upper), delayed.tail(x, upper), rtol=1e-11)
    np.testing.assert_allclose(inverted.density(x), delayed.density(x), rtol=1e-11)


@pytest.mark.parametrize("law", [limit(0.3), limit(2), limit(50), limit(1, t=1), limit(2, fq.Geometric(3), t=1)])
def test_draws_follow_the_law(law):
    draws, x = law.rvs(20_000, 1), law.ppf([0.4, 0.6, 0.9])
    np.testing.assert_allclose((draws[:, None] <= x).mean(axis=0), law.cdf(x), atol=0.012)


@pytest.mark.parametrize(("theta", "t"), [(0.3, 0.5), (0.3, 6), (4, 3), (4, 12), (25, 5), (25, 30)])
def test_geometric_batches_in_transit(theta, t):
    law, a = limit(theta, fq.Geometric(9), t=t), math.exp(-t)
    x = theta * np.array([0.3, 1, 2])
    with mpmath.workdps(40):
        truth = [float(mpmath.invertlaplace(lambda s: ((1 + a * s) / (1 + s)) ** theta / s, point)) for point in x]
    assert np.abs(law.cdf(x) - truth).max() <= law.error < 1e-8
    assert law.cdf(0) == pytest.approx(math.exp(-theta * t), rel=1e-9)
    assert integrate.quad(law.pdf, x[0], x[2])[0] == pytest.approx(truth[2] - truth[0], abs=1e-7)
    assert law.mgf([0.5, 1]) == pytest.approx([(2 - a) ** theta, math.inf])


def test_uniform_service_gives_a_bessel_density():
    law, x = limit(1.5, service=fq.Uniform(0, 2)), np.linspace(0, 1, 41)
    assert np.abs(law.cdf(x) - math.exp(-3) * special.i0(2 * np.sqrt(3 * x))).max() <= law.error < 1e-4


@pytest.mark.parametrize("theta", [0.5, 3, 5000])
def test_the_lattice_is_within_its_error(theta):
    lattice, dickman = limit(theta, service=fq.HyperExponential([0.5, 0.5], [1, 1])), limit(theta)
    x = np.append(dickman.ppf(np.linspace(0.001, 0.999, 200)), [1e-9, 1e-5, 1])
    assert np.abs(lattice.cdf(x) - dickman.cdf(x)).max() <= lattice.error < 0.02
    assert lattice.isf(1e-9) == pytest.approx(dickman.isf(1e-9), rel=1e-6)


def test_large_batches_approach_the_limit():
    queue, x = fq.InfiniteServerQueue(2, 4000, fq.Erlang(2, 1)), np.array([0.5, 1.5, 2.5, 4.5])
    np.testing.assert_allclose(queue.number_in_system(2).cdf(4000 * x), queue.batch_limit(2).cdf(x), atol=3e-4)


def test_constant_service_counts_batches():
    assert limit(1.2, service=2).distance(stats.poisson(2.4)) < 1e-14


@pytest.mark.parametrize(
    "law", [limit(fq.Periodic(2, sin=[1]), t=1), limit(1, service=fq.Uniform(1, 2)), limit(1, fq.Geometric(2), 1.0)]
)
def test_an_unsolved_limit_has_moments_only(law):
    assert -math.log(law.lst(1e-6)) / 1e-6 == pytest.approx(law.mean(), rel=1e-5)
    for measure in (law.cdf, law.pdf, law.ppf):
        with pytest.raises(fq.AccuracyError, match="number_in_system"):
            measure(0.5)
