"""Slow, plain answers for large batches and sharp services."""

import numpy as np
from scipy import integrate, signal


def batch_mm1_sf(rate, batch, length):
    """P(N > k) with services of mean 1. Level crossing gives a recursion of positive terms for it."""
    sizes = np.arange(max(batch))
    heights = rate * sum(chance * (sizes < size) for size, chance in batch.items())
    above = np.zeros(length + len(heights))
    above[: len(heights)] = np.cumsum(heights[::-1])[::-1]
    return signal.lfilter([1.0], np.append(1.0, -heights), above[:length])


def two_term_sojourn_cdf(rate, service, t):
    """M/G/1 before twice the least service: up to there the wait's cdf is (1 - load) exp(rate x)."""
    start = max(service.ppf(1e-18), service.support()[0])
    assert t < 2 * start
    corners = [x for x in service.ppf([1e-6, 0.01, 0.5, 0.99, 1 - 1e-6, 1 - 1e-12]) if start < x < t]
    area = integrate.quad(lambda x: np.exp(rate * (t - x)) * service.cdf(x), start, t, points=corners, epsabs=1e-12)[0]
    return (1 - rate * service.mean()) * (service.cdf(t) + rate * area)
