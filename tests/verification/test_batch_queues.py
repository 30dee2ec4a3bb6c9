import numpy as np
import pytest
from harness import LOADS, assert_coverage, assert_within_error, covers, just_enough, random_stream
from numpy.testing import assert_allclose

import fastq as fq
from fastq.models.batch import ladder
from twins import batch, sojourn

KINDS = [fq.BatchQueue, fq.GeometricBatchQueue]


def random_queue(seed, loads, longest=np.inf):
    rng = np.random.default_rng(seed)
    step, speed = rng.choice([1, 1, 1, 2, 3]), 10 ** rng.uniform(-3, 3)
    load = rng.choice(loads)
    step = step if 20 / (1 - load) < longest else 1
    largest = rng.choice([size for size in (1, 3, 8, 20) if size / (1 - load) < longest], 2)
    arrivals = random_stream(rng, largest[0], speed * load, step)
    return KINDS[seed % 2](arrivals, random_stream(rng, largest[1], speed, step)), rng


def banded_law(queue, top):
    """The twin's elimination, keeping to the band, so that it reaches load 0.9999."""
    reach, depth = max(queue.arrivals), max(queue.departures)
    band = np.zeros((top + 1, depth + reach + 1))
    n = np.arange(top + 1)
    for size, rate in queue.arrivals.items():
        band[n, depth + np.minimum(size, top - n)] += rate
    for size, rate in queue.departures.items():
        band[n, depth - np.minimum(size, n)] += rate
    for size, rate in getattr(queue, "special_arrivals", {}).items():
        band[0, depth + size] += rate
    return batch.banded_stationary(band, depth)


@pytest.mark.parametrize("seed", range(300))
def test_length_against_the_chain(seed):
    queue, _ = random_queue(seed, LOADS, longest=40_000)
    law = queue.number_in_system()
    top = int(1.5 * law.isf(1e-16)) + 3 * max(queue.arrivals) + 60
    pmf, n = banded_law(queue, top), np.arange(top + 1)
    twin_error = 1e-14 + 3e-16 * top
    assert_within_error(law, n, np.cumsum(pmf), twin_error)
    sf = np.cumsum(pmf[::-1])[::-1][1:]
    assert_allclose(law.sf(n[:-1])[sf > 1e-12], sf[sf > 1e-12], rtol=1e-7)
    assert_allclose([law.mean(), law.moment(2)], [n @ pmf, n**2.0 @ pmf], rtol=1e-8)


@pytest.mark.parametrize("seed", range(150))
def test_large_and_geometric_sizes_against_the_plain_iteration(seed, monkeypatch):
    rng = np.random.default_rng(seed)

    def stream(rate):
        mean = rng.choice([30, 100])
        return (
            fq.Batches(rate / mean, fq.Geometric(mean)) if rng.random() < 0.5 else random_stream(rng, 10 * mean, rate)
        )

    streams = stream(rng.choice(LOADS)), stream(1.0)
    law = fq.BatchQueue(*streams).number_in_system()
    n = law.isf(np.geomspace(0.9, 1e-12, 100))
    monkeypatch.setattr(ladder, "_MOST_ITERATED_PAIRS", np.inf)
    iterated = fq.BatchQueue(*streams).number_in_system()
    assert_within_error(law, n, iterated.cdf(n), iterated.error)
    assert_allclose(law.sf(n), iterated.sf(n), rtol=1e-7, atol=1e-19)


@pytest.mark.parametrize("seed", range(200))
def test_sojourn_against_the_chain(seed):
    queue, rng = random_queue(seed, LOADS[:6])
    position, leaves = rng.choice(["random", "first", "last"]).item(), rng.choice(["any", "full"]).item()
    found = banded_law(queue, int(queue.number_in_system().isf(1e-20)) + 3 * max(queue.arrivals) + 20)
    chain = sojourn.queue_sojourn(queue.arrivals, queue.departures, found, position, leaves)
    law = queue.sojourn_time(position, leaves=leaves)
    if chain.mass < 1e-6:  # the twin's cut is then no longer negligible
        assert law.error < 1e-8 and law.cdf(law.ppf(0.5)) == pytest.approx(0.5)
        return
    end = 5 * law.mean()
    assert_within_error(law, np.linspace(0, end, 6), 1 - chain.sf_and_pdf(end, 6)[0], 2e-13)


@pytest.mark.parametrize("seed", range(200))
def test_littles_law_at_every_load(seed):
    queue, _ = random_queue(2 * seed, LOADS)
    law, rate = queue.sojourn_time(), sum(size * rate for size, rate in queue.arrivals.items())
    t = np.geomspace(1e-9 * law.mean(), law.isf(1e-15), 3000)
    integral = np.trapezoid(law.sf(t) * t, np.log(t)) + t[0]
    assert_allclose([law.mean(), integral], queue.number_in_system().mean() / rate, rtol=1e-8)
    assert law.error < 1e-9


@pytest.mark.parametrize("measure", ["number_in_system", "sojourn_time"])
def test_intervals_cover_at_the_smallest_budget(measure):
    hits, within = [], []
    for seed in range(600):
        queue, _ = random_queue(seed, LOADS[1:-1])
        law = just_enough(lambda *run, q=queue: getattr(q.simulate(*run), measure)(), seed)
        if law is not None:
            exact = getattr(queue, measure)()
            hits.append(covers(law, exact.mean()))
            within.append(law.distance(exact) <= law.error)
    assert len(hits) > 400 and np.mean(within) > 0.98
    assert_coverage(hits)


@pytest.mark.parametrize("statistic", ["var", 0.1, 0.5, 0.99])
def test_other_intervals_cover(statistic):
    queue = fq.BatchQueue({1: 2, 3: 0.5}, {1: 1.3, 2: 1.3})
    exact = queue.sojourn_time()
    truth = exact.var() if statistic == "var" else exact.ppf(statistic)
    assert_coverage([covers(queue.simulate(2 * 10**6, seed).sojourn_time(), truth, statistic) for seed in range(300)])


def test_processor_sharing():
    hits = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        load, mean = rng.choice(LOADS), 10 ** rng.uniform(-3, 3)
        queue = fq.ProcessorSharingQueue(load / mean, fq.Exponential(mean))
        size = None if seed % 3 == 0 else mean * 10 ** rng.uniform(-2, 1.5)
        law = queue.sojourn_time(size=size)
        assert law.error < 1e-9 and (np.diff(law.cdf(np.linspace(0, 8 * law.mean(), 50))) > -2 * law.error).all()
        if size is None and load <= 0.9:
            sf = sojourn.shared_sojourn(load, 400).sf_and_pdf(10 / (1 - load), 6)[0]
            assert_within_error(law, mean * np.linspace(0, 10 / (1 - load), 6), 1 - sf, 1e-13)
        if 1e-3 <= load <= 0.9 and (
            run := just_enough(lambda *r, q=queue, x=size: q.simulate(*r).sojourn_time(size=x), seed)
        ):
            hits.append(covers(run, law.mean()))
    assert_coverage(hits)
