"""Random batching queues, for the tests and the long checks."""

import numpy as np

import fastq as fq
from twins.bulk_service import StageChain

SIZES = [[1], [1], [2], [1, 3], [2, 6], [1, 2, 9], [4]]
SERVICES = [
    lambda mean: mean,
    lambda mean: fq.Uniform(0.5 * mean, 1.5 * mean),
    lambda mean: fq.LogNormal(mean, 0.4 * mean),
    lambda mean: fq.Empirical([0.5 * mean, 1.5 * mean]),
    lambda mean: fq.Gamma(2.5, mean),
    lambda mean: fq.Mixture([0.5, 0.5], [mean, fq.Exponential(mean)]),
]
SMOOTH_SERVICES = [
    lambda mean: fq.LogNormal(mean, 0.2 * mean),
    lambda mean: fq.Exponential(mean),
    lambda mean: fq.Gamma(9.5, mean),
    lambda mean: fq.Mixture([0.7, 0.3], [fq.Erlang(4, 0.7 * mean), fq.Erlang(6, 1.7 * mean)]),
]


def inference(n):
    return 0.05 + 0.004 * n


def random_stream(rng):
    """The matrices by group size, and their stream. Any two phases lead to each other without an arrival."""
    m, sizes = rng.integers(1, 4), SIZES[rng.integers(len(SIZES))]
    matrices = {size: rng.random((m, m)) * (rng.random((m, m)) < 0.6) / size for size in sizes}
    matrices[sizes[0]][0, 0] += 0.1
    hidden = (0.1 + rng.random((m, m))) * (1 - np.eye(m)) * 10 ** rng.uniform(-1, 0)
    hidden -= np.diag(hidden.sum(axis=1) + sum(matrices.values()).sum(axis=1))
    return {0: hidden, **matrices}, fq.MarkovArrivals(hidden, **{f"D{size}": rates for size, rates in matrices.items()})


def random_rule(rng):
    """A capacity, a threshold, and a buffer for which delays are exact."""
    capacity = int(rng.integers(1, 7))
    threshold = int(rng.integers(1, capacity + 1))
    buffer = None if rng.random() < 0.45 else int(rng.integers(threshold - 1, 15))
    if buffer is not None and 0 < buffer % capacity < threshold:
        buffer += threshold - buffer % capacity
    return capacity, threshold, buffer


def random_means(rng, stream, capacity, load):
    slope = rng.choice([0, 0.5, -0.4])
    return lambda n: load * capacity / stream.task_rate * (1 - slope + slope * n / capacity)


def erlang_queue_and_twin(rng):
    (matrices, stream), (capacity, threshold, buffer) = random_stream(rng), random_rule(rng)
    means = random_means(rng, stream, capacity, rng.uniform(0.05, 0.4) if buffer is None else rng.uniform(0.1, 2))
    stages = int(rng.integers(1, 4))
    queue = fq.BulkServiceQueue(stream, lambda n: fq.Erlang(stages, means(n)), capacity, threshold, buffer=buffer)
    # A cut at a multiple of 4 keeps even groups even.
    top = 4 * (int(queue.number_waiting().isf(1e-14)) // 4 + 5) if buffer is None else buffer
    return queue, StageChain(matrices, means, stages, capacity, threshold, top), means(capacity)


def timed_queue(rng, loads, services=SERVICES):
    (_, stream), (capacity, threshold, buffer) = random_stream(rng), random_rule(rng)
    means, law = random_means(rng, stream, capacity, rng.choice(loads)), services[rng.integers(len(services))]
    timeout = rng.choice([0.3 * means(capacity), means(capacity), 2.6 * means(capacity), threshold / stream.task_rate])
    return fq.BulkServiceQueue(stream, lambda n: law(means(n)), capacity, threshold, timeout, buffer)


def poisson_queue(rng, loads, services, largest):
    """One that the short route can take. Its sizes may share a law, and a small batch may be the slower."""
    capacity, law = int(largest ** rng.random()) + 1, services[rng.integers(len(services))]
    threshold, rate = int(rng.choice([1, rng.integers(1, capacity + 1), capacity])), rng.choice(loads) * capacity
    slope, step = rng.choice([0, 0.5, -0.4]), rng.choice([1, 3])
    timeout = [None, 0.03, 1, 2.7, threshold / rate][rng.integers(5)]

    def service(n):
        return law(1 - slope * ((capacity - n) // step * step) / capacity)

    return fq.BulkServiceQueue(rate, service, capacity, threshold, timeout)


def assert_the_routes_agree(queue):
    assert queue._short_waits
    for short, serving in ((queue.waiting_time(), False), (queue.sojourn_time(), True)):
        general, quantile = queue._general_delay(serving), short.ppf(0.99)
        x = np.append(quantile * np.array([0, 0.1, 0.3, 0.6, 1, 2]), (queue.timeout or 0) + np.array([0, 1]))
        error = short.error + general.error
        assert np.abs(short.sf(x) - general.sf(x)).max() <= error and short.error < 1e-10
        for mean in (short.mean(), queue._short_waits.chain.mean(serving)):
            assert abs(mean - general.mean()) <= (1e-10 + error) * max(general.mean(), 1)
        assert abs(quantile - general.ppf(0.99)) <= 1e-7 * quantile + 1e-11


def assert_matches_the_chain(queue, twin, scale):
    present, left = twin.law(lambda state: state[0] + state[1]), twin.law(lambda state: state[0], twin.ending)
    for law, truth in ((queue.number_in_system(), present), (queue.number_waiting("departure"), left)):
        assert np.abs(law.cdf(np.arange(len(truth))) - truth.cumsum()).max() <= law.error + 2e-12 < 1e-7
    assert abs(queue.blocking_probability() - twin.blocking()) < 1e-11
    times = np.array([0, 0.3, 1, 2.7, 6]) * scale
    for law, serving in ((queue.waiting_time(), False), (queue.sojourn_time(), True)):
        assert np.abs(law.sf(times) - twin.delay_sf(times, serving)).max() <= law.error + 2e-12 < 1e-6
