import math
import signal
import subprocess
import sys
import time
from fractions import Fraction

import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import fastq as fq
from fastq.distributions.estimate import Caution
from fastq.simulation.events import event_table, lane_state
from fastq.simulation.tally import Tally, pooled_law
from fastq_kernels.simulation.events import fill_words
from twins import batch as twin

QUEUE = fq.BatchQueue(arrivals={1: 2, 3: 0.5}, departures={1: 1.3, 2: 1.3})


def words(rows, seed=0):
    out = np.empty((rows, 16), np.int32)
    njit(lambda state, out: fill_words(state, out, len(out)))(lane_state(np.random.default_rng(seed)), out)
    return out.view(np.uint32)


def test_each_lane_is_xoshiro128_plus_plus():
    def rotate(x, k):
        return (x << k | x >> 32 - k) % 2**32

    s = lane_state(np.random.default_rng(0)).view(np.uint32)[:, 5].tolist()
    for word in words(50)[:, 5]:
        assert word == (rotate((s[0] + s[3]) % 2**32, 7) + s[0]) % 2**32
        shifted = (s[1] << 9) % 2**32
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 11)


def test_lanes_are_uniform_and_uncorrelated():
    bits = words(200_000)
    for part in (bits >> 24, bits & 255):
        assert stats.chisquare(np.bincount(part.ravel())).pvalue > 1e-3
        lagged = np.hstack([part[:-2], part[1:-1], part[2:]])
        scores = np.corrcoef(lagged.T)[np.triu_indices(48, 1)] * np.sqrt(len(lagged))
        assert np.abs(scores).max() < 4.5 and stats.kstest(scores, "norm").pvalue > 1e-3


@pytest.mark.parametrize("rates", [[1], [1, 1e-9, 2], [0.3] * 7 + [1e-18], 0.9 ** np.arange(600), np.ones(1000)])
def test_event_tables_hold_every_probability_exactly(rates):
    rates = np.array(rates, float)
    table = event_table(np.arange(1, len(rates) + 1), rates)
    main = np.zeros(len(rates) + 1)
    if table.column_shift:
        np.add.at(main, table.codes[::2], table.thresholds)
        np.add.at(main, table.codes[1::2], 2**table.column_shift - table.thresholds)
    else:
        np.add.at(main, table.codes, np.diff([-(2**31) - 1, *table.thresholds.tolist(), 2**31 - 1]))
    share = -np.expm1(-1 / table.rest_gap)
    chances = main * (1 - share) / 2**32
    np.add.at(chances, table.rest_codes, share * np.diff(table.rest_cdf, prepend=0))
    total = sum(map(Fraction, rates))
    assert_allclose(chances, [0] + [float(Fraction(rate) / total) for rate in rates], rtol=1e-13)


def test_a_rare_batch_is_not_lost():
    # Each of the rare batches leaves a mark that nothing has time to wear away.
    queue = fq.BatchQueue(arrivals={1: 0.5, 10**9: 1e-9}, departures={1: 0.5})
    marks = np.round(queue.sample_paths([1e7], 320, seed=2) / 1e9).sum()
    assert 1 <= marks <= 10
    queue = fq.BatchQueue(arrivals={1: 0.5, 10**9: 5e-7}, departures={1: 0.5})
    assert abs(np.round(queue.sample_paths([1e6], 800, seed=2) / 1e9).sum() - 400) < 70


@pytest.mark.parametrize("size", [10**5, 10**10])
def test_a_queue_longer_than_any_histogram_is_not_lost(size):
    queue = fq.BatchQueue(arrivals={size: 1}, departures={size: 2})
    law = queue.simulate(10**7, seed=1).number_in_system()
    low, high = law.confidence_interval(level=0.999)
    assert low < size < high < 1.03 * size
    assert law.ppf(0.9) == 3 * size


def test_weighted_tallies_know_the_least_value_of_a_wide_bin():
    queue = fq.ThresholdQueue(arrivals=100_000, service=1, capacity=100_001)
    with pytest.warns(fq.ApproximationWarning):
        assert queue.simulate(10**4, seed=1).number_in_system().support() == (100_000, 100_000)


@pytest.mark.parametrize("replications", [1, 4, 16])
def test_plain_counts_are_tallied_as_those_of_weight_one(replications):
    plain, weighted = Tally(None, replications), Tally(None, replications)
    for low, high in [(0, 5), (0, 65_536), (-1, 9), (60_000, 70_000), (0, 1)]:
        counts = np.random.default_rng(high).integers(low, high, (50, 16)).astype(float)
        plain.add(counts)
        weighted.add(counts, np.ones(counts.shape))
    assert plain.samples == weighted.samples
    np.testing.assert_array_equal(plain.bins, weighted.bins)
    np.testing.assert_array_equal(plain.totals, weighted.totals)


def test_tallies_keep_the_mean_and_the_quantiles_of_wide_samples():
    samples = np.random.default_rng(0).exponential(1e7, (5_000, 16))
    for scale, values in ((None, np.floor(samples)), (1e7, samples)):
        tally = Tally(scale)
        tally.add(values)
        law = pooled_law([tally], tally.totals[0].T, 0 * tally.totals[0].T, Caution(), 0, math.inf)
        assert_allclose(law.mean(), values.mean(), rtol=1e-12)
        assert_allclose(law.ppf([0.3, 0.99]), np.quantile(values, [0.3, 0.99]), rtol=1e-3)
        assert law.support() == (values.min(), values.max())


@pytest.mark.parametrize(
    "queue",
    [
        QUEUE,
        fq.GeometricBatchQueue(arrivals={1: 1, 4: 0.3}, departures={1: 1, 3: 1}),
        fq.BatchQueue(arrivals=fq.Batches(1, fq.Geometric(3)), departures=fq.Batches(1.5, fq.Poisson(2.5))),
        fq.BatchQueue(arrivals={1: 1e-4}, departures={1: 1}),
    ],
)
def test_simulation_agrees_with_the_exact_law(queue):
    simulated, exact = queue.simulate(3 * 10**7, seed=3).number_in_system(), queue.number_in_system()
    assert simulated.distance(exact) < simulated.error < 0.01
    for statistic, truth in (("mean", exact.mean()), ("var", exact.var()), (0.99, exact.ppf(0.99))):
        low, high = simulated.confidence_interval(statistic, 0.999)
        assert low <= truth <= high


def test_a_long_run_does_not_drift():
    law = fq.BatchQueue(arrivals={1: 200}, departures={1: 250}).simulate(events=10**8, seed=1).number_in_system()
    low, high = law.confidence_interval()
    assert 3.96 < low < 4 < high < 4.04


@pytest.mark.parametrize(("load", "events"), [(0.5, 10**4), (0.9, 10**6), (0.99, 10**7)])
def test_intervals_cover(load, events):
    queue = fq.BatchQueue(arrivals={1: load}, departures={1: 1})
    plain, controlled = (
        np.array(
            [queue.simulate(events, seed, controls=on).number_in_system().confidence_interval() for seed in range(300)]
        )
        for on in (False, True)
    )
    assert 0.91 <= np.mean([low <= load / (1 - load) <= high for low, high in plain]) <= 0.985
    # Controls can make this mean all but exact, so their intervals may always cover. They must still be far narrower.
    assert np.mean([low <= load / (1 - load) <= high for low, high in controlled]) >= 0.91
    assert np.diff(controlled).mean() < np.diff(plain).mean() / 10


def test_a_short_budget_warns_and_names_one_that_does_not():
    queue = fq.BatchQueue(arrivals={1: 0.99}, departures={1: 1})
    with pytest.warns(fq.ApproximationWarning, match="needs events=") as caught:
        assert queue.simulate(10, seed=1).number_in_system().mean() < 3
    assert caught[0].filename == __file__
    needed = float(str(caught[0].message).rpartition("=")[2].rstrip("."))
    assert 50 < queue.simulate(needed, seed=1).number_in_system().mean() < 200


def test_threads_do_not_change_the_numbers_and_a_drawn_seed_is_kept():
    first = QUEUE.simulate(4 * 10**7, n_jobs=1)
    for n_jobs in (2, 5):
        law = QUEUE.simulate(4 * 10**7, first.seed, n_jobs).number_in_system()
        assert_array_equal(law.pmf(np.arange(300)), first.number_in_system().pmf(np.arange(300)))
        assert law.confidence_interval() == first.number_in_system().confidence_interval()


@pytest.mark.parametrize("kind", [fq.BatchQueue, fq.GeometricBatchQueue])
def test_paths_follow_the_transient_law(kind):
    queue = kind(arrivals={1: 1, 3: 0.5}, departures={2: 2})
    rates = twin.jump_rates(queue.arrivals, queue.departures, 100, getattr(queue, "special_arrivals", None))
    times = [3, 0, 0.4, 3]
    paths = queue.sample_paths(times, 50_001, initial=4, seed=5)
    assert paths.shape == (50_001, 4) and (paths[:, 0] == paths[:, 3]).all()
    for column, t in zip(paths.T, times):
        cdf = np.cumsum(linalg.expm(twin.generator(rates) * t)[4])
        assert np.abs(np.cumsum(np.bincount(column, minlength=101)) / len(column) - cdf).max() < 0.008


def test_brownian_paths_follow_the_transient_law():
    drift, spread, start, t = -0.5, 2.0**0.5, 1.0, 2.0
    paths = fq.BatchQueue(arrivals={1: 1}, departures={1: 1.5}).heavy_traffic().sample_paths([1, t], 40_000, start, 1)

    def cdf(x):
        normal = stats.norm(scale=spread * t**0.5).cdf
        return normal(x - start - drift * t) - np.exp(2 * drift * x / spread**2) * normal(-x - start - drift * t)

    assert stats.kstest(paths[:, 1], cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: QUEUE.simulate(0), fq.ParameterError, "events"),
        (lambda: QUEUE.simulate(10**30), fq.TooLargeError, "limit"),
        (lambda: QUEUE.simulate(10, seed=-1), fq.ParameterError, "seed"),
        (lambda: QUEUE.simulate(10, n_jobs=0), fq.ParameterError, "n_jobs"),
        (lambda: QUEUE.sample_paths([-1]), fq.ParameterError, "times"),
        (lambda: QUEUE.sample_paths([1], initial=0.5), fq.ParameterError, "initial"),
        (lambda: QUEUE.sample_paths([1], 10**12), fq.TooLargeError, "limit"),
        (lambda: QUEUE.sample_paths([1e30]), fq.TooLargeError, "limit"),
    ],
)
def test_wrong_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("call", ["simulate(10**14).number_in_system()", "sample_paths([1e12], 64)"])
def test_ctrl_c_stops_days_of_work(call):
    script = (
        "import fastq as fq, signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "q = fq.BatchQueue({1: 1}, {1: 2}); q.simulate(10**5).number_in_system(); q.sample_paths([1])\n"
        f"print(flush=True); q.{call}"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=30)[1]
        finally:
            child.kill()
