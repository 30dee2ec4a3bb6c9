"""Each short route against the general solver of the same law, on seeded random models."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastq as fq
from fastq.distributions.short_route import ShortRoute

LOADS = (0.002, 0.05, 0.3, 0.5, 0.7, 0.9, 0.99, 0.9999)
TAILS = (0.5, 0.1, 0.01, 1e-4)


def batch_law(rng):
    def stream(rate, unit):
        if rng.random() < 0.3:
            size = (fq.Geometric, fq.Poisson)[rng.integers(2)](rng.uniform(1.2, 4))
            return fq.Batches(rate / size.mean, size)
        sizes = unit * np.unique(rng.integers(1, rng.choice([3, 8, 30]), rng.integers(1, 4)))
        shares = rng.dirichlet(np.ones(len(sizes)))
        return dict(zip(sizes.tolist(), rate * shares / sizes))

    kind, unit = (fq.BatchQueue, fq.GeometricBatchQueue)[rng.integers(2)], rng.choice([1, 1, 3])
    queue = kind(stream(rng.choice(LOADS), unit), stream(1, unit))
    law = queue.sojourn_time(("random", "first", "last")[rng.integers(3)])
    return getattr(law, "_tabulated", law)


def single_server_law(rng):
    mean, spread = 10 ** rng.uniform(-4, 3), rng.choice([0.1, 0.3, 1, 2, 5])
    lognormal, gamma = fq.LogNormal(mean, spread * mean), fq.Gamma(spread**-2.0, mean)
    service = (mean, lognormal, gamma, fq.Mixture([0.9, 0.1], [lognormal, gamma]))[rng.integers(4)]
    queue = fq.SemiMarkovQueue(rng.choice(LOADS) / mean, service=service)
    return queue.sojourn_time() if rng.random() < 0.5 else queue.waiting_time()


@pytest.mark.parametrize("draw", [batch_law, single_server_law])
@pytest.mark.parametrize("seed", range(30))
def test_the_two_routes_agree_within_their_errors(draw, seed):
    law = draw(np.random.default_rng(seed))
    assert isinstance(law, ShortRoute)
    general, places = law._general, np.array([law.isf(tail) for tail in TAILS])
    allowed = law.error + general.error
    assert law.error <= max(general.error, 1e-13)
    assert (general.sf(places) <= np.add(TAILS, allowed)).all()
    assert (general.sf(places * (1 - 1e-9) - 1e-300) >= np.subtract(TAILS, allowed)).all()
    times = np.outer(places, [0.3, 1, 1.7])
    assert_allclose(law.sf(times), general.sf(times), rtol=0, atol=allowed)
    assert_allclose(law.cdf(times), general.cdf(times), rtol=0, atol=allowed)


@pytest.mark.parametrize("load", [0.001, 0.4, 0.97, 0.9999])
def test_constant_service_against_erlangs_alternating_sum(load):
    law = fq.SemiMarkovQueue(load, service=1).waiting_time()
    with mpmath.workdps(300):
        for t in (0.25, 1.0, 7.5, 60.125, 170.5)[: 5 if load > 0.1 else 4]:
            means = [mpmath.mpf(load) * (k - mpmath.mpf(t)) for k in range(int(t) + 1)]
            cdf = (1 - mpmath.mpf(load)) * sum(m**k / mpmath.factorial(k) / mpmath.exp(m) for k, m in enumerate(means))
            for value in (law.sf(t), law._own_sf(t)):
                assert abs(value - float(1 - cdf)) <= min(law.error, 1e-12 * float(1 - cdf))


def test_a_level_that_an_atom_just_reaches_gives_that_atom():
    assert fq.SemiMarkovQueue(0.5, service=1).sojourn_time().ppf(0.5) == 1
    assert fq.SemiMarkovQueue(0.25, service=2).waiting_time().ppf(0.5) == 0


def test_a_value_does_not_depend_on_those_asked_before():
    first, second = (fq.BatchQueue({1: 2, 7: 0.2}, {1: 1.3, 5: 0.5}).sojourn_time() for _ in range(2))
    times = np.geomspace(0.01, 5000, 25)
    assert first.sf(times).tolist() == second.sf(times[::-1])[::-1].tolist()


def test_nearly_periodic_sizes_fall_back():
    law = fq.BatchQueue({2: 0.4999, 1: 1e-7}, {2: 0.5}).sojourn_time()
    assert np.isnan(law._own_sf(law.ppf(0.99)))
    assert law._general.sf(law.ppf(0.99)) == pytest.approx(0.01, abs=1e-12)
