"""Exact percentiles, at a point and over maps."""

import numpy as np
import pytest
from memory import peak_memory

import fastq as fq

SERVED = {1: 1.3, 2: 1.3}
POINTS = {
    "a batch queue": (lambda: fq.BatchQueue({1: 2, 3: 0.5}, SERVED), 1000),
    "M/G/1, lognormal": (lambda: fq.SemiMarkovQueue(0.7, service=fq.LogNormal(1, 1)), 50),
    "M/D/1": (lambda: fq.SemiMarkovQueue(0.7, service=1), 100),
    "M/M/20": (lambda: fq.MultiServerQueue(16, fq.Exponential(1), 20), 10),
    "M/D/20": (lambda: fq.MultiServerQueue(16, 1, 20), 10),
}


def bursty(load, burst):
    return fq.BatchQueue(fq.Batches(3.9 * load / burst, fq.Geometric(burst)), SERVED)


def lognormal(load, std):
    return fq.SemiMarkovQueue(load, service=fq.LogNormal(1, std))


def exact(model):
    return model.sojourn_time().ppf(0.99)


def simulated(model):
    return exact(model.simulate(seed=1, n_jobs=1, precision=0.01, statistic=0.99))


@pytest.mark.parametrize("name", POINTS)
def test_a_point(race, name):
    build, at_least = POINTS[name]
    work, against = f"exact 99th percentile of {name}", "our simulation, to within 1%"
    race(work, lambda: exact(build()), against, lambda: simulated(build()), at_least=at_least, rtol=0.03)


@pytest.mark.parametrize(
    ("build", "axis"), [(bursty, {"burst": [1, 4, 7, 10]}), (lognormal, {"std": [0.1, 0.5, 1, 2]})]
)
def test_a_map(race, build, axis):
    models = fq.over(build, load=np.linspace(0.1, 0.9, 4)[:, None], n_jobs=1, **axis)
    work, against = f"map of 16 exact 99th percentiles, {build.__name__}", "our simulation, to within 1%"
    race(work, lambda: exact(models), against, lambda: simulated(models), at_least=100, rtol=0.04)


def test_a_map_costs_what_its_points_do(race):
    queue, rates = fq.BatchQueue(1, SERVED), np.linspace(0.1, 3.8, 10_000)
    race(
        "map of 10,000 of the cheapest exact 99th percentiles",
        lambda: exact(queue.over(arrivals=rates, n_jobs=1)),
        "a plain loop",
        lambda: [exact(fq.BatchQueue(rate, SERVED)) for rate in rates.tolist()],
        at_most=1.5,
        rtol=1e-14,
    )


def test_memory(record):
    rates = np.linspace(0.1, 1, 500)
    models = fq.BatchQueue(1, 2).over(arrivals=rates[:, None], departures=2 + rates, n_jobs=1)
    assert models[0].load.shape == (500,)
    peak = peak_memory(lambda: models.load)
    record("map of 250,000 points: peak bytes for each", "the limit", peak / rates.size**2, at_most=64)
