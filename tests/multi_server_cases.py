"""Random queues with several servers, beside their twins."""

import numpy as np
import pytest
from harness import assert_within_error, random_stream
from scipy import integrate, stats

import fastq as fq
from twins import multi_server as twins

POSITIONS = ["random", "first", "last"]
PHASES = [[(1, 2, 1.0)], [(1, 3, 1.0)], [(0.7, 1, 0.4), (0.3, 1, 2.4)], [(0.5, 2, 0.5), (0.5, 1, 1.5)]]


def check_chain(seed, phases):
    """Every measure of a queue with exponential laws or with phases."""
    rng = np.random.default_rng(seed)
    parts = PHASES[rng.integers(4)] if phases else [(1, 1, 1.0)]
    unit, servers = 10 ** rng.uniform(-2, 2), int(rng.integers(1, 4 if phases else 18))
    parts = [(weight, stages, mean * unit) for weight, stages, mean in parts]
    buffer = None if rng.random() < 0.4 else int(rng.integers(0, 9))
    theta = 0.0 if phases or buffer == 0 or rng.random() < 0.4 else 10 ** rng.uniform(-0.5, 1) / unit
    load = rng.choice([1e-3, 0.3, 0.5] if buffer is None and (phases or not theta) else [1e-3, 0.5, 1, 1.3])
    arrivals = random_stream(rng, 3 if phases and buffer is None else 7, load * servers / unit)
    whole = bool(rng.random() < 0.5) and min(arrivals) <= servers + (buffer or 0)
    service = fq.Mixture([part[0] for part in parts], [fq.Erlang(*part[1:]) for part in parts])
    patience = fq.Exponential(1 / theta) if theta else None
    queue = fq.MultiServerQueue(arrivals, service, servers, buffer, patience, "whole" if whole else "partial")
    length = queue.number_in_system()
    places = max(int(length.isf(1e-19)) - servers, 0) + 15 if buffer is None else buffer
    twin = twins.Chain(arrivals, parts, servers, places, theta, whole)

    n, task_rate = np.arange(twin.room + 1), sum(size * rate for size, rate in arrivals.items())
    for law, values in (
        (length, n),
        (queue.number_waiting(), np.maximum(n - servers, 0)),
        (queue.number_in_service(), np.minimum(n, servers)),
    ):
        assert_within_error(law, n, np.cumsum(np.bincount(values, twin.levels, len(n))), 1e-14, 1e-11)
        assert law.mean() == pytest.approx(values @ twin.levels, rel=1e-9, abs=1e-17)
    found = twin.tagged("random")
    seen = np.bincount([len(busy) + waiting for busy, waiting in found], list(found.values()), len(n))
    assert queue.wait_probability() == pytest.approx(seen[servers:].sum() / seen.sum(), rel=1e-9, abs=1e-18)
    assert queue.blocking_probability() == pytest.approx(1 - seen.sum() / task_rate, abs=1e-13)
    assert queue.busy_fraction == pytest.approx(np.minimum(n, servers) @ twin.levels / servers, rel=1e-11)
    for level, p in enumerate(twin.levels):
        for size, rate in arrivals.items():
            seen[level if whole else -1] += p * rate * (size - twins.admitted(size, twin.room - level, whole))
    assert_within_error(queue.number_in_system("customer_arrival"), n, np.cumsum(seen) / task_rate, 1e-14, 1e-11)

    position, times = POSITIONS[rng.integers(3)], unit * np.array([0, 0.1, 1, 4])
    if queue.wait_probability() < 1e-6:  # the twin cuts its chain off too early for such waits
        return
    for fate, with_service in [("served", 0), ("served", 1), ("admitted", 0), ("abandoned", 0)][: 4 if theta else 2]:
        law = queue.sojourn_time(position) if with_service else queue.waiting_time(position, fate)
        sf, moments, share = twin.delay(position, fate, bool(with_service), times)
        assert_within_error(law, times, 1 - sf, 2e-13, 1e-10)
        assert [law.moment(order) for order in (1, 2, 3)] == pytest.approx(moments, rel=1e-8)
        if (position, fate) == ("random", "abandoned"):
            assert queue.abandonment_probability() == pytest.approx(share, rel=1e-9)


def check_constant(seed):
    rng = np.random.default_rng(seed)
    servers, service, load = int(rng.integers(1, 13)), rng.uniform(0.1, 3), rng.choice([1e-3, 0.3, 0.6, 0.75])
    arrivals = random_stream(rng, 4, load * servers / service, step=int(rng.integers(1, 3)))
    queue, position = fq.MultiServerQueue(arrivals, service, servers), POSITIONS[rng.integers(3)]
    n = np.arange(int(queue.number_in_system().isf(1e-18)) + 30)
    levels = twins.constant_levels(arrivals, service, servers, len(n))
    assert_within_error(queue.number_in_system(), n, np.cumsum(levels), 1e-14, 1e-11)
    places = np.array([sum(rate for size, rate in arrivals.items() if size > k) for k in range(max(arrivals))])
    seen = np.convolve(levels, places / places.sum())[: len(n)]
    assert_within_error(queue.number_in_system("customer_arrival"), n, np.cumsum(seen), 1e-14, 1e-11)
    assert queue.number_in_system("customer_arrival").mean() == pytest.approx(n @ seen, rel=1e-9)
    times = service * np.array([0, 0.3, 1, 1.7, 4.2])
    sf = np.array([twins.constant_wait_sf(arrivals, service, servers, levels, position, t) for t in times])
    assert_within_error(queue.waiting_time(position), times, 1 - sf, 1e-13, 1e-10)
    assert_within_error(queue.sojourn_time(position), times + service, 1 - sf, 1e-13, 1e-10)


def _mean_over(law):
    return lambda f: integrate.quad_vec(lambda x: f(x) * law.pdf(x), *law.support(), epsabs=1e-14, epsrel=1e-13)[0]


SERVICES = [
    (1.0, lambda f: f(1.0)),
    (fq.Empirical([0, 0.5, 2.5]), lambda f: (f(0.0) + f(0.5) + f(2.5)) / 3),
    (fq.Uniform(0.5, 1.5), _mean_over(stats.uniform(0.5, 1))),
    (fq.Gamma(2.5, 1), _mean_over(stats.gamma(2.5, scale=0.4))),
    (stats.lognorm(0.7), _mean_over(stats.lognorm(0.7))),
]


def check_one_server(seed):
    rng = np.random.default_rng(seed)
    (service, expect), buffer = SERVICES[seed % len(SERVICES)], int(rng.integers(0, 12))
    arrivals = random_stream(rng, 6, rng.choice([0.01, 0.5, 1, 4]))
    whole = bool(rng.random() < 0.5) and min(arrivals) <= buffer + 1
    queue = fq.MultiServerQueue(arrivals, service, 1, buffer, admit="whole" if whole else "partial")
    levels = twins.one_server_levels(arrivals, expect, buffer + 1, whole)
    assert_within_error(queue.number_in_system(), np.arange(buffer + 2), np.cumsum(levels), 2e-12, 1e-11)
    waiting = np.maximum(np.arange(buffer + 2) - 1, 0) @ levels
    assert queue.waiting_time().mean() * queue.throughput() == pytest.approx(waiting, rel=1e-9, abs=1e-13)


def check_coherent(law, tolerance=1e-7):
    """The cdf, the density, the moments, the transform and the quantiles are of one law."""
    low, high = law.ppf(0), law.isf(1e-11) if law.error < 1e-13 else law.mean() + 40 * law.std()
    low = law.ppf(1e-12) if low == -np.inf else low
    edges = np.unique(np.concatenate([np.linspace(low, high, 40), low + (high - low) * 0.5 ** np.arange(6, 40)]))
    edges = np.union1d(edges, np.arange(max(low, 0), min(high, 30), 0.5))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    x, weights = edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2), np.outer(np.diff(edges), weights / 2)
    areas, s = weights * law.sf(x), (1 + 1j) / (law.mean() - low)
    assert law.mean() == pytest.approx(low + areas.sum(), rel=tolerance)
    assert law.moment(2) == pytest.approx(low**2 + 2 * (areas * x).sum(), rel=10 * tolerance)
    assert law.var() == pytest.approx(law.moment(2) - law.mean() ** 2, rel=1e-6)
    assert law.lst(s) == pytest.approx(np.exp(-s * low) - s * (areas * np.exp(-s * x)).sum(), abs=10 * tolerance)
    at, step = law.mean() * 1.0123, law.std() * 1e-4
    assert law.pdf(at) == pytest.approx(
        (law.sf(at - step) - law.sf(at + step)) / (2 * step), rel=1e-4 + 100 * tolerance
    )
    assert law.cdf(law.ppf(0.9) * (1 - 1e-6) - 1e-9) <= 0.9 <= law.cdf(law.ppf(0.9)) + 1e-9


_ONE = fq.Exponential(1)
SIMULATED = [
    fq.MultiServerQueue({1: 2, 4: 0.8}, fq.HyperExponential([0.8, 0.2], [0.5, 3]), 8),
    fq.MultiServerQueue({2: 0.5, 10: 0.15}, 1, 4),
    fq.MultiServerQueue(11, _ONE, 10, patience=fq.Gamma(0.5, 1)),
    fq.MultiServerQueue({1: 1.5, 3: 0.6, 12: 0.1}, _ONE, 4, 5, fq.Exponential(2)),
    fq.MultiServerQueue({1: 0.3, 3: 0.2, 40: 0.01}, fq.Mixture([0.3, 0.3, 0.4], [0, 1, _ONE]), 1, 6, admit="whole"),
    fq.MultiServerQueue(fq.Batches(1, stats.zipf(2.5)), _ONE, 4, 12),
    fq.MultiServerQueue(300, _ONE, 300, patience=_ONE),
]
