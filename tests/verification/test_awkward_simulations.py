"""Random awkward models, simulated beside their exact views: each mean is within its interval, or the run warns."""

import os
import warnings

import numpy as np
import pytest
from harness import covers_or_warns

import fastq as fq

SEED, MODELS = int(os.environ.get("AWKWARD_SEED", "1")), 40
LEVEL = 0.9999
"""So that one round in fifty fails by chance."""


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def overloaded(rng):
    servers = int(between(rng, 1, 60))
    rate, buffer = servers * between(rng, 1, 20), int(between(rng, 1, 200))
    return fq.MultiServerQueue({1: rate / 2, 3: rate / 6}, fq.Exponential(1), servers, buffer), "waiting_time"


def nearly_constant(rng):
    servers, spread = int(between(rng, 2, 150)), between(rng, 1e-4, 0.1)
    service = fq.Uniform(1 - spread, 1 + spread)
    return fq.MultiServerQueue(servers * between(rng, 0.7, 5), service, servers, buffer=0), "number_in_system"


def rare_phase(rng):
    stream = fq.Modulated([1, between(rng, 5, 100)], [[0, between(rng, 1e-5, 1e-2)], [between(rng, 0.2, 5), 0]])
    return fq.BulkServiceQueue(stream, fq.Exponential(1), int(between(rng, 8, 32))), "sojourn_time"


def rare_long_service(rng):
    chance = between(rng, 1e-6, 1e-2)
    service = fq.Mixture([1 - chance, chance], [fq.Exponential(1), fq.Exponential(between(rng, 0.1, 3) / chance**0.5)])
    return fq.SemiMarkovQueue(between(rng, 0.05, 0.7), service=service), "waiting_time"


def light(rng):
    load, servers = between(rng, 1e-5, 0.05), int(rng.integers(1, 4))
    models = (
        fq.MultiServerQueue(load * servers, fq.Exponential(1), servers),
        fq.BulkServiceQueue(load, fq.Erlang(3, 1), 4),
        fq.SemiMarkovQueue(load, service=fq.LogNormal(1, 1)),
        fq.ThresholdQueue(fq.Poisson(load), 3, 4),
    )
    return models[rng.integers(len(models))], "waiting_time"


@pytest.mark.parametrize("number", range(MODELS))
@pytest.mark.parametrize("kind", [overloaded, nearly_constant, rare_phase, rare_long_service, light])
def test_the_mean_is_covered_or_the_run_warns(kind, number):
    rng = np.random.default_rng([SEED, number])
    model, measure = kind(rng)
    try:
        with warnings.catch_warnings(action="ignore"):
            truth = getattr(model, measure)().mean()
    except (fq.TooLargeError, fq.AccuracyError):
        pytest.skip("there is no exact answer to compare with")
    view = model.simulate(3 * 10**7, int(rng.integers(2**32)), 1, precision=0.05)
    assert covers_or_warns(getattr(view, measure), truth, LEVEL), model
