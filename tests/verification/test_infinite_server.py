"""Random infinite-server queues against the twin and against simulation."""

import math

import numpy as np
import pytest
from harness import assert_coverage, assert_within_error, covers
from scipy import stats

import fastq as fq
from twins import infinite_server as twin


def random_service(rng):
    """The law as fastq takes it, and as the twin does."""
    mean, kind = 10 ** rng.uniform(-2, 2), rng.integers(9)
    if kind == 0:
        return mean, {mean: 1}
    if kind == 1:
        values = mean * np.append(rng.random(3), 0)
        return fq.Empirical(values), dict.fromkeys(values, 0.25)
    if kind == 2:
        parts = [stats.expon(scale=mean), stats.expon(scale=50 * mean)]
        return fq.HyperExponential([0.99, 0.01], [mean, 50 * mean]), list(zip([0.99, 0.01], parts))
    law = [
        stats.expon(scale=mean),
        stats.gamma(10 ** rng.uniform(-1, 2), scale=mean),
        stats.lognorm(rng.uniform(0.05, 2), scale=mean),
        stats.uniform(mean * rng.integers(2), mean),
        stats.lomax(rng.uniform(1.5, 3), scale=mean),
        stats.trapezoid(0.2, 0.55, scale=mean),
    ][kind - 3]
    return law, law


def random_batch(rng):
    mean = rng.uniform(1, 4)
    named = [stats.poisson(mean), stats.geom(1 / mean), stats.binom(12, 1 / mean), stats.nbinom(2, 1 / mean, loc=2)]
    if rng.random() < 0.4:
        law = named[rng.integers(4)]
        return law, {k: chance for k, chance in enumerate(law.pmf(np.arange(250))) if chance > 1e-26}
    sizes = rng.choice([1, 7]) * rng.choice(8, rng.integers(1, 4), replace=False)
    batch = dict(zip(sizes.tolist(), rng.dirichlet(np.ones(len(sizes))).tolist()))
    return batch, batch


def random_rate(rng, t, level):
    """The rate, the same as a function, and its jumps."""
    kind, period, breaks = rng.integers(4), t * 10 ** rng.uniform(-1, 1), np.sort(rng.uniform(0, t, 3))
    if kind == 0:
        return level, lambda _: level, []
    if kind == 1:
        wave = fq.Periodic(level, sin=[0, level], period=period)
        return wave, lambda time: level * (1 + math.sin(4 * math.pi * time / period)), []
    levels = level * np.array([0, 1, rng.integers(2), 0.3])

    def steps(time):
        return levels[np.searchsorted(breaks, time)]

    return fq.Piecewise(breaks, levels[1:]) if kind == 2 else steps, steps, breaks


def mean_of(service):
    return fq.InfiniteServerQueue(1, 1, service).load


@pytest.mark.parametrize("seed", range(200))
def test_in_transit(seed):
    rng = np.random.default_rng(seed)
    (service, service_twin), (batch, batch_twin) = random_service(rng), random_batch(rng)
    t, initial = mean_of(service) * 10 ** rng.uniform(-2, 1.5), int(rng.choice([0, 3, 200]))
    rate, function, breaks = random_rate(rng, t, rng.choice([1e-6, 0.1, 3, 100]) / min(t, mean_of(service)))
    queue = fq.InfiniteServerQueue(rate, batch, service)
    law = queue.number_in_system(t, initial)
    k = np.arange(int(law.isf(1e-25)) + 2)
    truth, error = twin.number_in_system(function, batch_twin, service_twin, t, initial, len(k), breaks)
    assert_within_error(law, k, np.cumsum(truth), error + 3e-14, worst=1e-10)
    tails = np.cumsum(truth[::-1])[::-1]
    np.testing.assert_allclose(law.sf(k - 1)[tails > 1e-12], tails[tails > 1e-12], rtol=1e-8)
    assert law.mean() == pytest.approx(k @ truth, rel=1e-9, abs=1e-20)

    levels = queue.sample_paths([t / 3, t], 4000, initial, seed)[:, 1]
    assert np.abs(np.cumsum(np.bincount(levels, minlength=len(k))) / 4000 - np.cumsum(truth)).max() < 0.042


@pytest.mark.parametrize("seed", range(40))
def test_large_batches(seed):
    """Every method of tabulating, against the recursion in extended precision."""
    rng = np.random.default_rng(seed)
    size = int(10 ** rng.uniform(2, 3.6))
    batch = [size, fq.Poisson(size), fq.Geometric(size / 30), {1: 1 - 1e-9, size: 1e-9}][seed % 4]
    service = fq.Exponential(1) if seed < 8 else random_service(rng)[0]
    queue = fq.InfiniteServerQueue(rng.choice([1e-6, 0.3, 4, 15]) / mean_of(service), batch, service)
    law, jumps = queue.number_in_system(), queue.poisson_rates()
    k = np.arange(int(law.isf(1e-22)) + 2)
    truth = twin.poisson_sum(np.bincount(list(jumps), list(jumps.values())), len(k))
    assert_within_error(law, k, np.cumsum(truth), 0, worst=1e-10)
    for ours, tails in ((law.sf(k - 1), np.cumsum(truth[::-1])[::-1]), (law.cdf(k), np.cumsum(truth))):
        np.testing.assert_allclose(ours[tails > 1e-12], tails[tails > 1e-12].astype(float), rtol=1e-7)


def test_intervals_cover():
    hits = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        service, batch = random_service(rng)[0], random_batch(rng)[0]
        queue = fq.InfiniteServerQueue(rng.choice([1e-6, 0.1, 3, 100]) / mean_of(service), batch, service)
        if queue.load:
            simulated, exact = queue.simulate(400_000, seed).number_in_system(), queue.number_in_system()
            hits.append([covers(simulated, exact.mean()), covers(simulated, exact.var(), "var")])
    for statistic in np.transpose(hits):
        assert_coverage(statistic)
