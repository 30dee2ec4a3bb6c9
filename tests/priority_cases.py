"""Random priority queues against their twin, for the tests and for the long checks."""

import numpy as np
import pytest

import fastq as fq
from twins.priority import Chain

TWIN_ERROR = 1e-9
"""What its cut chain leaves out."""


def check_against_the_chain(seed):
    rng = np.random.default_rng(seed)
    servers, preemptive = int(rng.choice([1, 1, 3])), bool(rng.integers(2))
    means = rng.uniform(0.7, 1.3, 2) if servers == 1 else np.full(2, rng.uniform(0.5, 2))
    shapes = [{1: 1.0}, {2: 0.5}, {1: 0.5, 2: 0.25}] if servers == 1 else [{1: 1.0}]
    rates = rng.uniform(0.05, 0.16, 2) * servers / means
    arrivals = [{size: share * rate for size, share in rng.choice(shapes).items()} for rate in rates]
    queue = fq.PriorityQueue(arrivals, [fq.Exponential(mean) for mean in means], servers, preemptive)
    twin, times = Chain(arrivals, means, servers, preemptive, (26, 38)), np.array([0.0, 0.4, 2.5, 9])
    for k in range(2):
        position = str(rng.choice(["random", "first", "last"]))
        for served, law in enumerate([queue.waiting_time(k, position), queue.sojourn_time(k, position)]):
            assert law.sf(times) == pytest.approx(twin.delay_sf(k, position, served, times), abs=law.error + TWIN_ERROR)
            assert law.error < 1e-9
        counts, length = twin.counts(k), queue.number_in_system(k)
        assert length.mean() == pytest.approx(counts @ np.arange(len(counts)), rel=1e-7)
        if servers == 1:
            assert length.pmf(np.arange(len(counts))) == pytest.approx(counts, abs=length.error + TWIN_ERROR)
            assert length.moment(2) == pytest.approx(counts @ np.arange(len(counts)) ** 2, rel=1e-6)
    if servers == 1:
        assert queue.busy_period().sf(times) == pytest.approx(twin.busy_period_sf(times), abs=1e-8)
