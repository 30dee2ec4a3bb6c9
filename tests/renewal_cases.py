"""Random queues with renewal arrivals against their twins, for the tests and for the long checks."""

import numpy as np
import pytest

import fastq as fq
from twins.renewal import exponential_servers, whole_number_wait


def random_law(rng, values, count):
    return dict(zip(rng.choice(values, count, replace=False).tolist(), rng.dirichlet(np.full(count, 3)).tolist()))


def mean_of(law):
    return sum(value * chance for value, chance in law.items())


def check_exponential_servers(seed):
    rng = np.random.default_rng(seed)
    servers, buffer, whole = int(rng.integers(2, 9)), int(rng.integers(2, 12)), bool(rng.integers(2))
    batch, theta = random_law(rng, 5, 2), float(rng.choice([0, 0.3, 2]))
    gap = random_law(rng, np.linspace(0, 2, 21) * mean_of(batch) / servers / rng.uniform(0.4, 1.5), 3)
    patience = fq.Exponential(rate=theta) if theta else None
    admit = "whole" if whole else "partial"
    queue = fq.MultiServerQueue(fq.Renewal(gap, batch), fq.Exponential(1), servers, buffer, patience, admit)
    found, over_time, lost = exponential_servers(gap, batch, servers, buffer, theta, whole)
    for at, truth in (("batch_arrival", found), ("time", over_time)):
        law = queue.number_in_system(at)
        assert law.cdf(np.arange(len(truth))) == pytest.approx(np.cumsum(truth), abs=law.error + 1e-12)
        assert law.error < 1e-9
    assert queue.blocking_probability() == pytest.approx(lost, abs=1e-11)


def check_whole_numbers(seed):
    rng = np.random.default_rng(seed)
    service, batch = random_law(rng, 5, 3), random_law(rng, [1, 2, 3], 2)
    least = int(mean_of(service) * mean_of(batch) * 1.5) + 1
    gap = random_law(rng, least + np.arange(-1, 4), 3)
    law = fq.MultiServerQueue(fq.Renewal(gap, batch), service, 1).waiting_time()
    truth = whole_number_wait(gap, batch, service, 300)
    assert law.cdf(np.arange(300)) == pytest.approx(np.cumsum(truth), abs=law.error + 1e-12)
    assert law.mean() == pytest.approx(truth @ np.arange(300), rel=1e-9) and law.error < 1e-9
