"""The infinite-server queue."""

import time

import numpy as np
import pytest
from memory import peak_memory

import fastq as fq

SIZE = 2000
CASES = [(1, 2**15), (100, 2**19)]


def pmf(rate, k, size=SIZE):
    return fq.InfiniteServerQueue(rate, size, fq.Exponential(1)).number_in_system().pmf(k)


def jump_rates(rate):
    return np.append(0, rate / np.arange(1, SIZE + 1))


def by_numpy(rates, points):
    return np.fft.irfft(np.exp(np.fft.rfft(rates, points) - rates.sum()))


def by_lossmodels(rates, points):
    package = pytest.importorskip("lossmodels")
    return package.aggregate.fft_aggregate_poisson(package.Poisson(rates.sum()), rates / rates.sum(), points - 1)


@pytest.mark.parametrize("rival", [by_numpy, by_lossmodels])
@pytest.mark.parametrize(("rate", "points"), CASES)
def test_pmf(race, rate, points, rival):
    k, rates = np.arange(points), jump_rates(rate)
    race(
        f"infinite-server queue: pmf on {points:,} points, batches of 2,000, rate {rate}",
        lambda: pmf(rate, k),
        f"FFT in {rival.__name__.removeprefix('by_')}",
        lambda: rival(rates, points),
        at_least=3 if rival is by_numpy and rate == 100 else 1,
        atol=1e-12,
    )


def test_ten_times_the_batch(race, record):
    def whole_law(size):
        law = fq.InfiniteServerQueue(1, size, fq.Exponential(1)).number_in_system()
        return law.pmf(np.arange(16 * size)), law.ppf(0.99)

    work = "infinite-server queue: pmf and a quantile, batches of 100,000"
    race(work, lambda: whole_law(100_000), "batches of 10,000", lambda: whole_law(10_000), at_most=15)
    peaks = peak_memory(lambda: whole_law(100_000)), peak_memory(lambda: whole_law(10_000))
    record(f"{work} (memory)", "batches of 10,000", peaks[0] / peaks[1], at_most=15)


@pytest.mark.parametrize("service", [fq.Exponential(1), fq.LogNormal(1, 0.5)], ids=["exponential", "lognormal"])
def test_a_million_replications(record, service):
    queue = fq.InfiniteServerQueue(1, SIZE, service)
    queue.sample_paths([20], 10)
    start = time.perf_counter()
    levels = queue.sample_paths([20], 10**6, seed=1)
    seconds = time.perf_counter() - start
    assert levels.mean() == pytest.approx(SIZE, rel=0.004)
    work = f"infinite-server queue: a million replications to t = 20, batches of 2,000, {type(service).__name__}"
    record(work, "one second", seconds, at_most=10)
