"""The infinite-server queue by brute force. Laws are scipy's, or {value: probability}."""

from itertools import pairwise

import numpy as np
from scipy import integrate, stats


def survival(service):
    if isinstance(service, dict):
        return lambda u: sum(chance for value, chance in service.items() if value > u)
    if isinstance(service, list):
        return lambda u: sum(weight * survival(part)(u) for weight, part in service)
    return service.sf


def corners(service):
    if isinstance(service, list):
        return [corner for _, part in service for corner in corners(part)]
    if isinstance(service, dict):
        return list(service)
    return [*service.support(), *service.ppf([1e-6, 0.1, 0.5]), *service.isf([0.1, 1e-3, 1e-6, 1e-12, 1e-20])]


def jump_rates(rate, batch, service, t, breaks=()):
    """Entry j is the mean number of batches with j tasks left at t, by adaptive quadrature; and its error."""
    sizes, chances = np.array(list(batch))[:, None], np.array(list(batch.values()))
    left, sf = np.arange(sizes.max() + 1), survival(service)

    def integrand(u):
        stays = min(float(sf(u)), 1.0)
        return rate(t - u) * (chances @ stats.binom.pmf(left, sizes, stays * (stays > 1e-250))) * (left > 0)

    edges = sorted({0, t, *(u for u in [*corners(service), *(t - b for b in breaks)] if 0 < u < t)})
    parts = [integrate.quad_vec(integrand, a, b, epsabs=1e-16, epsrel=2e-13, limit=150) for a, b in pairwise(edges)]
    return sum(part[0] for part in parts) + 0.0 * left, sum(part[1] for part in parts)


def poisson_sum(rates, length):
    """The first probabilities of the sum of j Poisson(rates[j]), in extended precision."""
    rates = np.asarray(rates, np.longdouble)
    weights = (np.arange(len(rates)) * rates)[1:]
    pmf = np.zeros(length, np.longdouble)
    pmf[0] = np.exp(-rates[1:].sum())
    for k in range(1, length):
        earlier = pmf[max(k - len(weights), 0) : k][::-1]
        pmf[k] = (weights[: len(earlier)] * earlier).sum() / k
    return pmf


def number_in_system(rate, batch, service, t, initial, length, breaks=()):
    rates, error = jump_rates(rate, batch, service, t, breaks)
    survivors = stats.binom.pmf(np.arange(initial + 1), initial, min(float(survival(service)(t)), 1.0))
    return np.convolve(poisson_sum(rates, length), survivors)[:length].astype(float), error


def markov_chain(rate, batch, mean_service, t, initial, length):
    """Exponential service, from the forward equations alone."""
    levels = np.arange(length)

    def flow(time, p):
        leaving = levels * p / mean_service
        arriving = sum(chance * np.append(np.zeros(size), p)[:length] for size, chance in batch.items())
        return rate(time) * (arriving - p) + np.append(leaving[1:], 0) - leaving

    start = (levels == initial).astype(float)
    return integrate.solve_ivp(flow, (0, t), start, method="DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
