"""Renewal arrivals by brute force. Each law is {value: probability}."""

import numpy as np
from scipy import linalg

from twins.multi_server import admitted, stationary


def exponential_servers(gap, batch, servers, buffer, theta=0.0, whole=False):
    """For services of mean 1: the laws that batches find and over time, and the share of the tasks that are lost."""
    room = servers + buffer
    levels = np.arange(room + 1)
    leaving = np.minimum(levels, servers) + theta * np.maximum(levels - servers, 0)
    deaths, joins = np.diag(leaving[1:], -1) - np.diag(leaving), np.zeros((room + 1, room + 1))
    for n in levels:
        for size, chance in batch.items():
            joins[n, n + admitted(size, room - n, whole)] += chance
    # The upper blocks of this exponential are exp(Q t) and its integral.
    double = np.block([[deaths, np.eye(room + 1)], [0 * deaths, 0 * deaths]])
    falls, stays = np.hsplit(sum(chance * linalg.expm(double * t) for t, chance in gap.items())[: room + 1], 2)
    found = stationary(joins @ falls)
    over_time = found @ joins @ stays
    lost = 1 - found @ (joins @ levels - levels) / sum(size * chance for size, chance in batch.items())
    return found, over_time / over_time.sum(), lost


def whole_number_wait(gap, batch, service, most):
    """The pmf of a random task's wait at one server, from Lindley's recursion on the whole numbers under `most`."""
    one = np.bincount(list(service), list(service.values()))
    sums = [np.ones(1)]
    for _ in range(max(batch)):
        sums.append(np.convolve(sums[-1], one))
    moves = np.zeros((most, most))
    for size, chance in batch.items():
        for length, share in gap.items():
            for wait in range(most):
                targets = (wait + np.arange(len(sums[size])) - length).clip(0, most - 1)
                np.add.at(moves[wait], targets, chance * share * sums[size])
    first, total = stationary(moves), np.zeros(most)
    for size, chance in batch.items():
        for ahead in range(size):
            total += chance * np.convolve(first, sums[ahead])[:most]
    return total / total.sum()
