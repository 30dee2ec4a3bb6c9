"""One batch queue as a Markov chain on 0..top, solved densely."""

import numba
import numpy as np
from scipy.optimize import brentq


def stationary(rates):
    """Grassmann, Taksar and Heyman's elimination, which subtracts nothing. State 0 must be recurrent."""
    rates = rates.copy()
    for n in range(len(rates) - 1, 0, -1):
        into = np.flatnonzero(rates[:n, n])
        rates[into, n] /= rates[n, :n].sum()
        rates[into, :n] += np.outer(rates[into, n], rates[n, :n])
    law = np.ones(len(rates))
    for n in range(1, len(rates)):
        law[n] = law[:n] @ rates[:n, n]
    return law / law.sum()


@numba.njit
def banded_stationary(band, depth):
    """The same, where band[n, depth + k] is the rate from n to n + k."""
    reach = band.shape[1] - 1 - depth
    for n in range(len(band) - 1, 0, -1):
        out = band[n, :depth].sum()
        for k in range(1, min(reach, n) + 1):
            band[n - k, depth + k] /= out
            for j in range(1, depth + 1):
                band[n - k, depth + k - j] += band[n - k, depth + k] * band[n, depth - j]
    law = np.zeros(len(band))
    law[0] = 1
    for n in range(1, len(band)):
        for k in range(1, min(reach, n) + 1):
            law[n] += law[n - k] * band[n - k, depth + k]
    return law / law.sum()


def jump_rates(arrivals, departures, top, special=None):
    rates = np.zeros((top + 1, top + 1))
    n = np.arange(top + 1)
    for size, rate in arrivals.items():
        rates[n, np.minimum(n + size, top)] += rate
    for size, rate in departures.items():
        rates[n, np.maximum(n - size, 0)] += rate
    for size, rate in (special or {}).items():
        rates[0, min(size, top)] += rate
    np.fill_diagonal(rates, 0)
    return rates


def length_pmf(arrivals, departures, top, special=None):
    return stationary(jump_rates(arrivals, departures, top, special))


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def rho(arrivals, departures):
    def balance(t):
        up = sum(rate * np.expm1(min(size * t, 700)) for size, rate in arrivals.items())
        return (up + sum(rate * np.expm1(-size * t) for size, rate in departures.items())) / t

    return np.exp(-brentq(balance, 1e-9, 40, xtol=1e-16, maxiter=1000))


def special(arrivals, ratio):
    sizes = range(1, max(arrivals, default=1))
    return {k: sum(rate * ratio ** (k - j) for j, rate in arrivals.items() if j > k) for k in sizes}
