import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastq as fq
from twins import sojourn as twin


def queue(load, mean=1.0):
    return fq.ProcessorSharingQueue(rate=load / mean, service=fq.Exponential(mean))


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.9])
def test_sojourn_of_any_job_is_that_of_the_chain(load):
    law, chain = queue(load, 2.0).sojourn_time(), twin.shared_sojourn(load, 400)
    end = 25 / (1 - load)
    (sf, pdf), times = chain.sf_and_pdf(end, 11), np.linspace(0, 2 * end, 11)
    assert np.abs(law.sf(times) - sf).max() < law.error + 1e-14 < 1e-13
    assert_allclose([law.sf(times), 2 * law.pdf(times)], [sf, pdf], rtol=1e-8)
    assert_allclose(law.lst(0.5j), chain.lst(1j), rtol=1e-12)


@pytest.mark.parametrize("load", [0.3, 1 - 2.0**-20])
def test_moments_of_any_job(load):
    law = queue(load).sojourn_time()
    assert_allclose([law.mean(), law.var()], [1 / (1 - load), (2 + load) / (2 - load) / (1 - load) ** 2], rtol=1e-12)
    assert_allclose(queue(load).number_in_system().mean(), load / (1 - load), rtol=1e-14)


@pytest.mark.parametrize(("load", "size"), [(0.5, 1.0), (0.9, 0.1), (1e-4, 3.0), (0.3, 40.0), (1 - 1e-6, 0.7)])
def test_given_the_size_the_cdf_has_the_right_atoms_moments_and_transform(load, size):
    law, k = queue(load).sojourn_time(size=size), np.arange(3)
    atoms = (1 - load) * load**k * np.exp(-((k + 1) * load + k) * size)
    assert_allclose(law.cdf((k + 1) * size) - law.cdf((k + 1) * size * (1 - 1e-13)), atoms, atol=2e-11)
    assert law.error < 1e-11 and (atoms[0] < 1e-8 or law.ppf(atoms[0] / 2) == size)

    # Integrate the sf between its jumps, and then in panels that grow.
    edges = np.append(size * np.arange(0, 200, 0.125), np.geomspace(200 * size, 200 * size + 60 * law.mean(), 400))
    edges = edges[: np.argmax(law.sf(edges) < 1e-12) + 1]
    nodes, weights = np.polynomial.legendre.leggauss(10)
    t, dt = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2, np.diff(edges)[:, None] * weights / 2
    mass, s = law.sf(t) * dt, (1 + 1j) / law.mean()
    assert_allclose([(n * t ** (n - 1) * mass).sum() for n in (1, 2, 3)], [law.moment(n) for n in (1, 2, 3)], rtol=1e-6)
    assert_allclose(1 - s * (np.exp(-s * t) * mass).sum(), law.lst(s), rtol=1e-8)


def test_averaging_over_sizes_gives_the_law_of_any_job():
    sizes, weights = np.polynomial.laguerre.laggauss(60)
    averaged = sum(w * queue(0.6).sojourn_time(size=x).lst(0.2) for x, w in zip(sizes, weights))
    assert_allclose(averaged, queue(0.6).sojourn_time().lst(0.2), rtol=1e-10)


@pytest.mark.parametrize("size", [0.05, 1.0, 30.0])
def test_the_mgf_rises_to_its_pole_and_is_infinite_beyond(size):
    law = queue(0.5).sojourn_time(size=size)
    values = law.mgf(np.geomspace(1e-4, 1e3, 300))
    finite = values[np.isfinite(values)]
    assert values[-1] == math.inf and (np.diff(finite) > 0).all() and finite[0] > 1
    assert_allclose(law.mgf(1e-3 / size), sum(law.moment(n) * (1e-3 / size) ** n / math.factorial(n) for n in range(7)))


@pytest.mark.parametrize("size", [None, 0.4])
def test_simulation_agrees(size):
    model = queue(0.7, 0.5)
    run = model.simulate(4 * 10**6, seed=2)
    simulated, exact = run.sojourn_time(size=size), model.sojourn_time(size=size)
    low, high = simulated.confidence_interval(level=0.999)
    assert low < exact.mean() < high and simulated.distance(exact) < simulated.error < 0.02
    assert run.number_in_system().distance(model.number_in_system()) < 0.01
    assert_allclose(model.sample_paths([200], 4000, seed=1).mean(), 0.7 / 0.3, rtol=0.07)


def test_edge_cases():
    assert queue(0.5).sojourn_time(size=0).mean() == 0 and queue(0).sojourn_time(size=2).ppf(0.9) == 2
    assert fq.ProcessorSharingQueue(0.5, stats.expon()).load == 0.5
    with pytest.raises(fq.ParameterError, match="Exponential"):
        fq.ProcessorSharingQueue(0.5, 1.0)
    with pytest.raises(fq.ParameterError, match="size"):
        queue(0.5).sojourn_time(size=-1)
    with pytest.raises(fq.UnstableError):
        queue(1).sojourn_time()
