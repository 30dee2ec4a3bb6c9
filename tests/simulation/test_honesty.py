"""A simulated number is right within its interval, or says that it is not."""

import copy
import json
import math
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest

import fastq as fq
from fastq.language import Language

MM1 = fq.BatchQueue(0.9, 1)


def holds(estimate, truth, level=0.999):
    low, high = estimate.confidence_interval(level)
    return low <= truth <= high


def test_servers_do_not_start_in_step():
    """0.9706 is from a plain simulation of 24 million tasks. With all the servers in step it would be 0.76."""
    singly = fq.MultiServerQueue(130, fq.Uniform(0.98, 1.02), 100, buffer=100)
    for queue in (singly, fq.BulkServiceQueue(130, singly.service, 1, buffer=100, servers=100)):
        assert holds(queue.simulate(seed=1).waiting_time().mean(), 0.9706)
    loss = fq.MultiServerQueue(300, 1.0, 100, buffer=0)
    assert holds(loss.simulate(seed=1).number_in_system().mean(), loss.number_in_system().mean())


def test_a_run_that_has_not_met_a_rare_input_allows_for_it():
    stuck = fq.MultiServerQueue(4, fq.Mixture([1 - 1e-5, 1e-5], [fq.Exponential(1), 3000]), 5, buffer=0)
    assert all(holds(stuck.simulate(200_000, seed).sojourn_time().mean(), 1.02999, 0.95) for seed in range(5))
    assert stuck.simulate(seed=1).sojourn_time().mean() == pytest.approx(1.02999, rel=0.015)
    spike = fq.BulkServiceQueue(fq.Modulated([20, 2000], [[0, 1 / 86400], [0.2, 0]]), fq.Exponential(0.08), 32)
    with pytest.warns(fq.ApproximationWarning, match="too few"):
        assert holds(spike.simulate(10**6, 1).sojourn_time().mean(), spike.sojourn_time().mean(), 0.95)


@pytest.mark.parametrize(
    "queue",
    [
        fq.BulkServiceQueue(4, lambda n: 1.0 if n < 16 else 10.0, 64),
        fq.ThresholdQueue(fq.Poisson(2), lambda n: 2 if n < 16 else 20, 64),
    ],
)
def test_two_regimes_are_seen(queue):
    with pytest.warns(fq.ApproximationWarning, match="two regimes"):
        queue.simulate(2 * 10**6, 1).sojourn_time()


def test_a_tail_past_the_samples_names_the_statistic():
    law = MM1.simulate(seed=1).number_in_system()
    with pytest.warns(fq.ApproximationWarning, match=r"statistic=0\.999999999\)"):
        assert holds(law.isf(1e-9), 196)
    with pytest.warns(fq.ApproximationWarning, match="statistic="):
        assert holds(law.sf(196), 0.9**197)
    bounded = fq.MultiServerQueue(3, fq.Exponential(1), 3, 2).simulate(seed=1).number_in_system()
    assert (bounded.isf(1e-12), bounded.sf(5)) == (5, 0)


def test_a_rare_wait_is_not_taken_for_none():
    queue = fq.BulkServiceQueue(4, fq.Exponential(1), 1, servers=16)
    assert holds(queue.simulate(seed=1, precision=0.4).waiting_time().mean(), 4.1775319e-07)


def test_a_measure_that_is_all_but_0_has_an_absolute_precision():
    centre = fq.MultiServerQueue(2, fq.Exponential(1), 40, patience=fq.Exponential(1))
    with pytest.warns(fq.ApproximationWarning, match="absolute"):
        low, high = centre.simulate(seed=1).waiting_time().mean().confidence_interval()
    assert low == 0 < high < 1e-6
    assert centre.simulate(seed=1, atol=1e-3).abandonment_probability().confidence_interval()[1] <= 2e-3


def test_atol_stops_a_run_sooner():
    low, high = MM1.simulate(seed=1, precision=1e-7, atol=0.05).number_in_system().confidence_interval()
    assert 1e-4 < (high - low) / 2 <= 0.05
    with pytest.raises(fq.ParameterError, match="atol"):
        MM1.simulate(atol=0)


def test_a_search_steps_back_from_what_is_too_large():
    def wait(servers):
        if servers > 40:
            raise fq.TooLargeError("too many")
        return fq.MultiServerQueue(30, fq.Exponential(1), servers).wait_probability()

    assert fq.smallest(wait, at_most=0.2, low=1) == min(c for c in range(31, 41) if wait(c) <= 0.2)
    with pytest.raises(fq.TooLargeError):
        fq.smallest(wait, at_most=1e-9, low=1)


def test_a_limit_that_is_shorter_than_a_service_warns():
    with pytest.warns(fq.ApproximationWarning, match="far from heavy traffic"):
        fq.BulkServiceQueue(170, lambda n: 0.05 + 0.004 * n, 32).heavy_traffic().sojourn_time()


def test_single_answers_are_estimates_and_still_numbers():
    law, exact = MM1.simulate(seed=1).number_in_system(), MM1.number_in_system()
    for name, *arguments in [("mean",), ("var",), ("ppf", 0.99), ("isf", 0.01), ("cdf", 5), ("sf", 20), ("sf", -1)]:
        estimate = getattr(law, name)(*arguments)
        assert isinstance(estimate, fq.Estimate) and holds(estimate, getattr(exact, name)(*arguments))
        for again in (pickle.loads(pickle.dumps(estimate)), copy.deepcopy(estimate)):
            assert (again, again.confidence_interval()) == (estimate, estimate.confidence_interval())
        assert json.loads(json.dumps(estimate)) == estimate
    quantile = law.ppf(0.99)
    assert quantile.confidence_interval() == law.confidence_interval(0.99)
    assert (quantile.item(), quantile.shape, quantile.astype(int), ~(quantile < 0)) == (quantile, (), quantile, True)
    assert type(law.ppf([0.5, 0.9])) is np.ndarray and type(law.mean() + 1) is float


@pytest.mark.parametrize("shared", [True, False])
def test_the_interval_of_a_difference_covers(shared):
    queues = fq.BatchQueue(0.7, 1), fq.BatchQueue(0.7, 1.02)
    truth, hits, widths = np.subtract(*(queue.number_in_system().mean() for queue in queues)), [], []
    for seed in range(60):
        runs = (q.simulate(10**5, seed + 100 * i * (not shared), controls=False) for i, q in enumerate(queues))
        a, b = (run.number_in_system().mean() for run in runs)
        hits.append(holds(gap := fq.difference(a, b), truth, 0.95))
        widths.append(np.ptp(gap.confidence_interval()) / np.ptp(a.confidence_interval()))
    assert np.mean(hits) >= 0.88
    assert np.mean(widths) < 0.6 if shared else np.mean(widths) == pytest.approx(math.sqrt(2), rel=0.15)
    assert fq.difference(a, 1).confidence_interval() == pytest.approx(np.subtract(a.confidence_interval(), 1))
    assert fq.difference(3, 1).confidence_interval() == (2, 2)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no timer signal")
def test_an_interrupt_never_crashes():
    script = """
import random, signal, fastq as fq
queue = fq.InfiniteServerQueue(2, fq.Geometric(5), fq.LogNormal(1, 0.5))
queue.simulate(10**5, 1).number_in_system()
stream = fq.Modulated([1, 2], [[0, 1], [1, 0]])
stream.arrival_times(5)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for turn in range(400):
    try:
        # Python drops an interrupt that lands in a finalizer, and the user then presses again.
        signal.setitimer(signal.ITIMER_REAL, 0.002 + 0.003 * random.random(), 2)
        while turn % 2:
            stream.arrival_times(5)
        queue.simulate(10**10, 1, 1).number_in_system()
    except KeyboardInterrupt:
        signal.setitimer(signal.ITIMER_REAL, 0)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=200).returncode == 0


@pytest.mark.parametrize("number", ["law.mean()", "law.ppf(0.9)", "law.sf(3)"])
@pytest.mark.parametrize(
    "use",
    ["x / 2", "2 ** x", "-x", "x * x", "(x > 1) + 1", "sqrt(x)", "max(x, 1)", "round(x)", "sum([x, 1])"],
)
def test_an_estimate_is_a_number_in_a_study(number, use):
    language, law = Language(), "BatchQueue(0.7, 1).simulate(10**5, 1).number_in_system()"
    estimate = number.replace("law", law)

    def value(text):
        return language.compile(text, {}).run()

    low, high = value(f"{estimate}.confidence_interval()")
    plain = float(value(estimate))
    assert low <= plain <= high
    got, expected = (value(re.sub(r"\bx\b", text, use)) for text in (estimate, repr(plain)))
    assert got == expected and isinstance(got, type(expected))
