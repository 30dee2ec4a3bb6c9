"""The main result on each model's page, typed in as it is printed there, against the package."""

import numpy as np
import pytest
from numpy.polynomial import polynomial as poly
from scipy import integrate, signal, stats

import fastq as fq

N = np.arange(200)


def close(value):
    return pytest.approx(value, rel=1e-8, abs=1e-11)


def series(numerator, denominator):
    return signal.lfilter(numerator, denominator, (N == 0) * 1.0)


def compound_poisson(rates):
    """The pmf of the sum of j Poisson(rates[j])."""
    z = np.exp(-2j * np.pi * np.arange(1024) / 1024)
    return np.fft.ifft(np.exp(sum(rate * (z**j - 1) for j, rate in rates.items()))).real[: len(N)]


def test_batch_queue():
    a, d = {1: 2, 3: 0.5}, {1: 1.3, 2: 1.3}
    roots = poly.polyroots([-d[2], -d[1], sum(a.values()) + sum(d.values()), -a[1], 0, -a[3]])
    outside = roots[abs(roots) > 1 + 1e-9]
    one_less_h = poly.polyfromroots(outside).real
    queue = fq.BatchQueue(a, d)
    assert queue.number_in_system().pmf(N) == close(series([one_less_h.sum()], one_less_h))

    geometric = fq.GeometricBatchQueue(a, d)
    rho = geometric.rho
    assert 1 / rho == close(min(abs(outside)))
    assert sum(a[k] * (rho**-k - 1) for k in a) == close(sum(d[k] * (1 - rho**k) for k in d))
    assert geometric.special_arrivals[1] == close(a[3] * rho**-2)
    assert queue.heavy_traffic().number_in_system().mean() == close(3.5 * (6.5 / 3.5 + 6.5 / 3.9) / (2 * (3.9 - 3.5)))


def test_networks():
    outside, d = {1: 0.6, 3: 0.2}, [{1: 2, 2: 1}, {1: 1, 3: 1}]
    rho = fq.GeometricNetwork([outside, None], d, routing=[[0, 0.9], [0.2, 0]]).rho
    for j, (e, i, p) in enumerate([(outside, 1, 0.2), ({}, 0, 0.9)]):
        a = {m: e.get(m, 0) + d[i].get(m, 0) * rho[i] ** m * p for m in (1, 2, 3)}
        assert sum(a[k] * (rho[j] ** -k - 1) for k in a) == close(sum(d[j][k] * (1 - rho[j] ** k) for k in d[j]))

    limit = fq.Tandem({2: 1.8}, [{2: 2}, {1: 4.2}]).heavy_traffic()
    assert limit.skew_symmetric
    assert limit.number_in_system(1).mean() == close((3.6 * 2 + 3.6 * 1) / (2 * (4.2 - 3.6)))


def test_sojourn_times():
    queue, t = fq.BatchQueue({4: 1}, {1: 4, 3: 2}), 0.7
    at_least = queue.number_in_system().sf(N - 3 - 1)  # the last of four has three more ahead
    assert queue.sojourn_time("last").sf(t) == close(compound_poisson({1: 4 * t, 3: 2 * t}) @ at_least)

    rho, s, x = 0.9, 0.3, 2
    r = min(np.roots([rho, -(1 + rho + s), 1]))
    above = (1 - rho) * (1 - rho * r**2) * np.exp(-(rho * (1 - r) + s) * x)
    below = (1 - rho * r) ** 2 - rho * (1 - r) ** 2 * np.exp(-(1 - rho * r**2) * x / r)
    assert fq.ProcessorSharingQueue(rho, fq.Exponential(1)).sojourn_time(size=x).lst(s) == close(above / below)


def test_threshold_queue():
    a, slots, c, threshold = np.array([0.6, 0.3, 0, 0.1]), 4, 4, 3
    kernel = poly.polysub(np.eye(c + 1)[c], poly.polypow(a, slots))
    roots = poly.polyroots(kernel)
    inner = poly.polyfromroots(roots[abs(roots) < 1 + 1e-9]).real
    h, u = -inner[:c], series([1], poly.polydiv(kernel, inner)[0])

    def adding(law):
        return sum(chance * np.eye(len(N), k=k) for k, chance in enumerate(law))

    dormant = np.diag(threshold > N) * 1.0
    visits = adding(h) @ np.linalg.inv(np.eye(len(N)) - dormant @ adding(a))
    chain = visits @ (np.eye(len(N)) - dormant) @ np.eye(len(N))[np.maximum(N - c, 0)]
    r = np.linalg.matrix_power(chain, 256)[0]
    m = sum(np.pad(poly.polypow(a, i), (0, 3 * (slots - i))) for i in range(slots))
    law = r @ visits @ dormant + np.convolve(np.convolve(r, u), m)[: len(N)]
    queue = fq.ThresholdQueue({0: 0.6, 1: 0.3, 3: 0.1}, slots, c, threshold)
    assert queue.number_waiting().pmf(N) == close(law / law.sum())


def test_bulk_service_queue():
    rate, c, y = 3, 4, 1.3  # a service lasts 1
    queue = fq.BulkServiceQueue(rate, 1, c)
    starts = np.bincount(np.maximum(N - c, 0), queue.number_waiting(at="departure").pmf(N)) * queue.busy_fraction
    law = (1 - queue.busy_fraction) * (N == 0) + np.convolve(starts, stats.poisson.sf(N, rate) / rate)[: len(N)]
    assert queue.number_waiting().pmf(N) == close(law)

    phi = np.convolve(starts, stats.poisson.pmf(N, rate * (1 - (y - 1))))[c:][: len(N)]
    assert queue.waiting_time().sf(y) == close(np.minimum(N, c) @ phi / rate)
    with pytest.warns(fq.ApproximationWarning, match="far from heavy traffic"):
        assert queue.heavy_traffic().number_in_system().mean() == close(rate / (2 * (c - rate)))


def test_multi_server_queue():
    rate, mu, theta, c, t = 1.5, 1.0, 0.5, 3, 0.4  # in pairs
    p = np.ones(len(N))
    for n in N[1:]:
        p[n] = rate * p[max(n - 2, 0) : n].sum() / (mu * min(n, c) + theta * max(n - c, 0))
    p /= p.sum()
    queue = fq.MultiServerQueue({2: rate}, fq.Exponential(1 / mu), c, patience=fq.Exponential(1 / theta))
    assert queue.number_in_system().pmf(N) == close(p)

    q = np.convolve(p, [0.5, 0.5])[c : len(N)]
    factors = (1 - np.exp(-theta * t)) / theta * (c * mu + N * theta) / (N + 1)
    b = np.exp(-c * mu * t) * np.cumprod([1, *factors])[: len(q)]
    assert queue.waiting_time(given="admitted").sf(t) == close(np.exp(-theta * t) * b @ q[::-1].cumsum()[::-1])


def test_infinite_server_queue():
    t, q = 2.5, stats.gamma(2, scale=1.5).sf

    def nu(j):
        return integrate.quad(lambda u: (2 + np.cos(t - u)) * stats.binom.pmf(j, 3, q(u)), 0, t)[0]

    law = np.convolve(stats.binom.pmf(N, 5, q(t)), compound_poisson({j: nu(j) for j in (1, 2, 3)}))[: len(N)]
    queue = fq.InfiniteServerQueue(fq.Periodic(2, cos=[1]), 3, fq.Erlang(2, 3))
    assert queue.number_in_system(t, initial=5).pmf(N) == close(law)

    dickman = fq.InfiniteServerQueue(0.75, 1, fq.Exponential(2)).batch_limit()
    assert 1.7 * dickman.pdf(1.7) == close(1.5 * (dickman.cdf(1.7) - dickman.cdf(0.7)))


def test_semi_markov_queue():
    rate, p, means, first = 0.3, np.array([[0.9, 0.1], [0.1, 0.9]]), np.array([[0.5], [1.5]]), 2.0
    queue = fq.SemiMarkovQueue(
        rate, {1: 0.5, 3: 0.5}, p, [fq.Exponential(0.5), fq.Exponential(1.5)], first_service=first
    )
    x0, one = queue.empty_probabilities(), np.eye(2)

    def transforms(s):
        return p / (1 + s * means), p * np.exp(-s * first)

    z = 0.2
    b = (z + z**3) / 2
    a, a_first = transforms(rate * (1 - b))
    f = x0 @ (b * a_first - a) @ np.linalg.inv(z * one - a)
    assert queue.number_in_system(at="departure").pgf(z) == close(f.sum())

    s = 0.8
    (g, g_first), v0 = transforms(s), 2 * x0
    rest = (one + g @ g) / 2
    v = rate * v0 @ (one - g_first @ rest) @ np.linalg.inv(s * one - rate * (one - g @ rest))
    assert queue.waiting_time("first").lst(s) == close(v0.sum() + v.sum())

    covariances = 0.25 * 0.8 / (1 - 0.8)
    assert queue.heavy_traffic().scaled_mean == close((5 / 2 + 1.5) / 2 + covariances)


def test_renewal():
    queue = fq.Queue(fq.Renewal(1, batch=2), fq.Exponential(1), servers=3)
    r = np.divide(*queue.number_in_system("batch_arrival").pmf([61, 60]))
    assert r**-2 * np.exp(-3 * (1 - r)) == close(1)
    assert queue.kingman_limit().waiting_time().mean() == close((0 + 2 * 1) / (2 * (3 - 2)) / 3)


def test_priorities():
    rates, means, e = np.array([0.2, 0.1, 0.3]), np.array([1, 2, 0.5]), 0.7
    lost = rates * (1 - np.exp(-e * means))
    s = e - lost[0]
    wait = fq.PriorityQueue(rates, means).waiting_time(1)
    assert wait.lst(s) == close(((1 - rates @ means) * e + lost[2]) / (s - lost[1]))
