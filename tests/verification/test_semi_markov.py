"""Random semi-Markov queues: the solver against the twin, against itself by another route, and against simulation."""

import warnings

import numpy as np
import pytest
from harness import LOADS, assert_coverage, assert_within_error, covers
from scipy import stats

import fastq as fq
from semi_markov_cases import random_chain, random_phase_queue
from twins.semi_markov import md1_wait_sf

POSITIONS = ["first", "last", "random"]


@pytest.mark.parametrize("seed", range(105))
def test_phase_type_services_against_the_twin(seed):
    rng = np.random.default_rng(seed)
    queue, twin = random_phase_queue(rng, LOADS[seed % 7], most_types=3)
    length = queue.number_in_system()
    levels = int(length._quantile(np.array([1e-22]), True)[0]) + 20  # `isf` may refuse so far out
    twin, k = twin(levels), np.arange(levels)
    over_time, left = twin.over_time()[:-1], twin.at_departures()
    assert_within_error(length, k, np.cumsum(over_time), 1e-14 * levels, 1e-12)
    assert_within_error(queue.number_in_system("departure"), k, np.cumsum(left.sum(axis=1)), 1e-14 * levels, 1e-12)
    far = int(length.isf(1e-12))
    assert length.sf(far) == pytest.approx(over_time[far + 1 :].sum(), rel=1e-7, abs=1e-24)
    assert length.moment(2) == pytest.approx(over_time @ k**2, rel=1e-9, abs=0)

    position, served = rng.choice(POSITIONS), int(rng.integers(2))
    delay = (queue.sojourn_time if served else queue.waiting_time)(position)
    times = np.sort(rng.uniform(0, 1, 4) ** 2) * min(delay.isf(1e-9), 150)
    truth = twin.delay_sf(position, served, times)
    assert_within_error(delay, times, 1 - truth, 1e-14 * levels, 1e-9)
    for n in (1, 2, 4):
        assert delay.moment(n) == pytest.approx(twin.delay_moment(position, served, n), rel=1e-8, abs=0)


@pytest.mark.parametrize("load", LOADS)
def test_constant_services_against_erlangs_sum(load):
    rng = np.random.default_rng(1)
    unit = rng.uniform(0.1, 10)
    t = np.concatenate([rng.uniform(0, 12, 30), np.arange(8), np.arange(1, 8) + 1e-3])
    truth = 1 - np.array([md1_wait_sf(load, x) for x in t])
    queue = fq.SemiMarkovQueue(load / unit, 1, random_chain(rng, 3), unit)
    assert_within_error(queue.waiting_time(), t * unit, truth, 1e-15, 1e-6)
    assert_within_error(queue.sojourn_time(), (t + 1) * unit, truth, 1e-15, 1e-6)


def random_law(rng, light):
    mean = 10 ** rng.uniform(-0.5, 0.5)
    laws = [
        mean,
        fq.Gamma(10 ** rng.uniform(-0.5, 1.5), mean),
        fq.Uniform(mean * rng.integers(2), 2 * mean),
        fq.Empirical(rng.exponential(mean, 4).round(1) + 0.1),
        fq.Mixture([0.3, 0.3, 0.4], [0, mean, fq.Exponential(mean)]),
        fq.LogNormal(mean, mean * rng.uniform(0.2, 0.8)),
        stats.weibull_min(rng.uniform(0.8, 3), scale=mean),
        fq.LogNormal(mean, mean * rng.uniform(1, 4)),
        stats.pareto(rng.uniform(2.2, 5), scale=mean),
    ]
    return laws[rng.integers(7 if light else 9)]


def random_queue(rng, load, light):
    types = int(rng.integers(1, 4))
    batch = [1, 2, {1: 0.6, 5: 0.4}, fq.Poisson(1)][rng.integers(4)]
    arguments = [batch, random_chain(rng, types), [random_law(rng, light) for _ in range(types)]]
    if batch == 2 or rng.random() < 0.5:
        arguments += [rng.dirichlet(np.ones(types), types), random_law(rng, light)]
    return fq.SemiMarkovQueue(load / fq.SemiMarkovQueue(1, *arguments).load, *arguments)


@pytest.mark.parametrize("seed", range(45))
def test_general_services_by_two_routes(seed):
    """Lengths and delays share only the boundary probabilities, and tables share no more with series."""
    queue = random_queue(np.random.default_rng(seed), LOADS[seed % len(LOADS)], light=False)
    length, left, stay = queue.number_in_system(), queue.number_in_system("departure"), queue.sojourn_time("first")
    system = queue._system
    assert length.mean() == pytest.approx(system.task_rate * queue.sojourn_time().mean(), rel=1e-8, abs=0)
    assert max(length.error, left.error) < 1e-9
    k = np.unique(np.append(np.arange(5), left.isf([0.5, 1e-3, 1e-8])))
    stepped_over = [length.sf(n - np.arange(len(system.batch))) @ system.batch_tails / system.batch_mean for n in k]
    assert left.sf(k) == pytest.approx(stepped_over, rel=1e-5, abs=1e-20)
    if queue.batch == 1:  # a departure leaves behind the arrivals during its stay
        assert left.pgf(0.7) == pytest.approx(stay.lst(0.3 * queue.rate), abs=1e-11)
    # The cdf, integrated, gives back the transform.
    s = 1 / stay.mean()
    kinks = np.append(stay._discontinuities.places[:3000], [law.low for law in system.laws])
    edges = np.union1d(np.geomspace(1e-9, 30, 3000) / s, kinks)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    t = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    integral = (s * np.exp(-s * t) * stay.cdf(t) @ weights) @ np.diff(edges) / 2
    assert integral == pytest.approx(stay.lst(s), abs=stay.error + 1e-8)


def test_intervals_cover():
    hits = []
    for seed in range(240):
        rng = np.random.default_rng(seed)
        queue = random_queue(rng, rng.choice([0.05, 0.3, 0.6, 0.8]), light=True)
        measures = [("number_in_system", at) for at in ("time", "departure", "batch_arrival", "customer_arrival")]
        measures += [(delay, position) for delay in ("waiting_time", "sojourn_time") for position in POSITIONS]
        name, argument = measures[seed % len(measures)]
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            simulated = getattr(queue.simulate(10**6, seed=seed, n_jobs=1), name)(argument)
        if not warned:
            hits.append(covers(simulated, getattr(queue, name)(argument).mean()))
    assert len(hits) > 200
    assert_coverage(hits)
