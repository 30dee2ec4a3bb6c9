"""Random queues with several servers against their twins, and the coverage of simulated intervals."""

import numpy as np
import pytest
from harness import LOADS, assert_coverage, assert_within_error, least_budget, random_stream

import fastq as fq
from multi_server_cases import POSITIONS, SIMULATED, check_chain, check_constant, check_one_server


@pytest.mark.parametrize("seed", range(100, 200))
def test_against_the_twins(seed):
    check_chain(seed, phases=False)
    check_chain(seed, phases=True)
    check_constant(seed)
    check_one_server(seed)


@pytest.mark.parametrize("seed", range(54))
def test_one_server_against_the_semi_markov_queue_at_any_load(seed):
    rng = np.random.default_rng(seed)
    arrivals, position = random_stream(rng, 9, LOADS[seed % 9]), POSITIONS[rng.integers(3)]
    service = [fq.Exponential(1), 1, fq.Erlang(2, 1), fq.HyperExponential([0.5, 0.5], [0.5, 1.5])][rng.integers(4)]
    rate = sum(arrivals.values())
    other = fq.SemiMarkovQueue(rate, {size: each / rate for size, each in arrivals.items()}, service=service)
    queue = fq.MultiServerQueue(arrivals, service, 1)
    for ours, theirs in [
        (queue.number_in_system(), other.number_in_system()),
        (queue.sojourn_time(position), other.sojourn_time(position)),
    ]:
        x = theirs.mean() * np.array([0.11, 0.7, 1.3, 6])
        assert_within_error(ours, x, theirs.cdf(x), theirs.error + 1e-15 / (1 - queue.load), 1e-10)
        assert ours.moment(2) == pytest.approx(theirs.moment(2), rel=1e-9)


@pytest.mark.parametrize("queue", [*SIMULATED[:-1], fq.MultiServerQueue(5, fq.Exponential(1), 10)], ids=range(7))
@pytest.mark.parametrize("name", ["waiting_time", "number_in_system", "wait_probability"])
def test_intervals_cover_at_the_least_budget(queue, name):
    def measure(events, seed):
        return getattr(queue.simulate(events, seed, n_jobs=1), name)()

    exact, events = getattr(queue, name)(), least_budget(measure)
    truth = exact if isinstance(exact, float) else exact.mean()
    intervals = [measure(events, seed).confidence_interval() for seed in range(200)]
    assert_coverage([low <= truth <= high for low, high in intervals], highest=0.999)
