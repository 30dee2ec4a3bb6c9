"""Results at the edges: cancellation, cut tails, large batches, sharp services and searches."""

import math

import numpy as np
import pytest
from scipy import special, stats

import fastq as fq
from fastq.models.networks import second_node
from twins.edges import batch_mm1_sf, two_term_sojourn_cdf


@pytest.mark.parametrize(("ahead", "n"), [(50000, 4), (5000, 6), (1000, 10), (20000, 12)])
def test_cumulants_of_an_erlang_wait(ahead, n):
    law = fq.BatchQueue({1: 1}, {1: 2}).remaining_time(ahead)
    assert law.cumulant(n) == pytest.approx((ahead + 1) * math.factorial(n - 1) / 2**n, rel=1e-12)


def test_cumulants_from_the_transform():
    queue = fq.BatchQueue({1: 1}, {2: 2})
    assert queue.remaining_time(4000, 1, "full").cumulant(6) == pytest.approx(2001 * 120 / 64, rel=1e-6)
    shared = fq.ProcessorSharingQueue(0.1, fq.Exponential(1)).sojourn_time(size=100000)
    assert shared.cumulant(4) == pytest.approx(657310.6648471553, rel=1e-8)
    with pytest.raises(fq.AccuracyError, match="lost to rounding"):
        queue.remaining_time(4000, 1, "full").cumulant(16)


def test_an_mgf_near_its_pole_with_geometric_batches():
    queue = fq.BatchQueue(fq.Batches(0.01, fq.Geometric(5)), {1: 1})
    assert queue.sojourn_time().mgf([0.17, 0.1899, 0.1901]) == pytest.approx([9.5, 1900, math.inf], rel=1e-9)
    z = math.exp(0.21)
    assert queue.number_in_system().pgf(z) == pytest.approx(1 + 0.05 * (z - 1) / (1 - 0.81 * z), rel=1e-9)


@pytest.mark.parametrize("a", [3.5, 5, 10])
def test_power_law_batches(a):
    first, second = (special.zeta(a - n) / special.zeta(a) for n in (1, 2))
    mean = 0.3 * (first + second) / (1 - 0.6 * first)
    queues = [
        fq.BatchQueue(fq.Batches(0.6, stats.zipf(a)), {1: 1}),
        fq.SemiMarkovQueue(0.6, stats.zipf(a), service=fq.Exponential(1)),
        fq.SemiMarkovQueue(0.6, stats.zipf(a), [[0.5, 0.5], [0.2, 0.8]], fq.Exponential(1)),
    ]
    last = math.ceil(a - 3)
    for queue in queues:
        length, sojourn = queue.number_in_system(), queue.sojourn_time()
        assert [length.mean(), 0.6 * first * sojourn.mean()] == pytest.approx([mean, mean], rel=1e-10)
        assert length.moment(last + 1) == sojourn.moment(last + 1) == length.mgf(1e-9) == sojourn.mgf(1e-9) == math.inf
        assert length.moment(last) == pytest.approx(queues[0].number_in_system().moment(last), rel=1e-8)
        assert sojourn.moment(last) == pytest.approx(queues[0].sojourn_time().moment(last), rel=1e-8)


def test_power_laws_in_the_other_families():
    length = fq.InfiniteServerQueue(1, stats.zipf(6.5), 1.0).number_in_system()
    assert length.cumulant(5) == pytest.approx(special.zeta(1.5) / special.zeta(6.5), rel=1e-10)
    assert length.moment(6) == length.mgf(1e-6) == math.inf
    wait = fq.ThresholdQueue(stats.zipf(12), 1, 2).waiting_time()
    assert wait.var() < wait.moment(10) == wait.mgf(1e-6) == math.inf
    with pytest.raises(fq.AccuracyError, match="too rare"):
        wait.moment(9)
    with pytest.raises(fq.TooLargeError, match="simulate"):
        fq.BatchQueue(fq.Batches(0.1, stats.zipf(2.5)), {1: 1}).number_in_system().cdf(3)


@pytest.mark.parametrize(("batch", "load"), [({1: 0.999, 10000: 0.001}, 0.5), ({2000: 1.0}, 0.9)])
def test_far_tails_behind_large_batches(batch, load):
    rate = load / sum(size * chance for size, chance in batch.items())
    length = fq.SemiMarkovQueue(rate, batch, service=fq.Exponential(1)).number_in_system()
    k = length.isf([1e-3, 1e-9, 1e-12]).astype(int)
    assert length.sf(k) == pytest.approx(batch_mm1_sf(rate, batch, k[-1] + 1)[k], rel=1e-5, abs=0)


def test_sojourn_times_behind_large_batches():
    exponential = fq.BatchQueue(fq.Batches(0.0009, fq.Geometric(1000)), {1: 1}).sojourn_time()
    assert exponential.isf([0.01, 1e-12]) == pytest.approx(-1e4 * np.log([0.01, 1e-12]), rel=1e-8)
    queue = fq.BatchQueue({3000: 1, 5000: 1}, {4096: 3})
    assert 8000 * queue.sojourn_time().mean() == pytest.approx(queue.number_in_system().mean(), rel=1e-11)
    constant = fq.SemiMarkovQueue(9e-5, 10000, service=1.0).sojourn_time("last")
    assert constant.cdf([15000, 105000]) == pytest.approx([0.15683121854901685, 0.8695700106864322], abs=1e-7)


@pytest.mark.parametrize(
    "service",
    [
        stats.gamma(0.5, loc=1, scale=0.1),
        stats.expon(loc=1, scale=0.001),
        stats.weibull_min(0.8, loc=1, scale=0.05),
        stats.lognorm(0.001),
        stats.truncpareto(1.5, 1e6),
    ],
)
def test_overhead_plus_jitter(service):
    law, t = fq.SemiMarkovQueue(0.15, service=service).sojourn_time(), np.array([1.0005, 1.05, 1.5, 1.9])
    assert law.cdf(t) == pytest.approx([two_term_sojourn_cdf(0.15, service, x) for x in t], abs=1e-6)
    assert law.ppf(law.cdf(1.5)) == pytest.approx(1.5, rel=1e-5)
    assert law.error < 1e-4


def test_many_samples_as_a_service():
    samples = np.random.default_rng(1).lognormal(0, 0.5, 20000)
    wait = fq.SemiMarkovQueue(0.6, service=fq.Empirical(samples)).waiting_time()
    s = np.array([0.01, 1 + 5j, 40])
    transform = np.exp(-np.outer(s, samples)).mean(axis=1)
    assert wait.lst(s) == pytest.approx((1 - 0.6 * samples.mean()) * s / (s - 0.6 * (1 - transform)), abs=1e-12)
    t = np.linspace(0, 70, 7001)
    assert wait.sf(t).sum() / 100 - wait.sf(0) / 200 == pytest.approx(wait.mean(), rel=1e-5)


@pytest.mark.parametrize("rate", [0.005, 0.05, 1])
def test_the_batch_limit_where_its_mass_piles_up(rate):
    general, dickman = (
        fq.InfiniteServerQueue(rate, 10, s).batch_limit() for s in (stats.weibull_min(1), fq.Exponential(1))
    )
    x = [1e-30, 1e-6, 0.003, 0.5, 0.999, 1, 1.002, 2]
    assert np.abs(general.cdf(x) - dickman.cdf(x)).max() < general.error < 1e-4
    assert general.median() == pytest.approx(dickman.median(), rel=1e-3)


def test_distance_finds_the_highest_of_many_teeth():
    queue = fq.InfiniteServerQueue(3000, {1: 0.5, 1000: 0.5}, 1.0)
    assert queue.number_in_system().distance(queue.diffusion_limit()) == pytest.approx(0.005845211169964171, abs=1e-9)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="scipy has them from 1.15")
def test_distance_to_new_style_laws():
    queue = fq.SemiMarkovQueue(0.5, service=fq.Exponential(1))
    assert queue.sojourn_time().distance(stats.Normal(mu=2, sigma=2)) == pytest.approx(stats.norm.cdf(-1), abs=1e-9)
    length = queue.number_in_system()
    assert length.distance(stats.Binomial(n=4, p=0.3)) == pytest.approx(length.distance(stats.binom(4, 0.3)))


@pytest.mark.parametrize(("rate", "first", "last"), [(16, {32: 1}, 25), (0.9999, {1: 0.5, 2: 0.25}, 1.5)])
def test_a_second_node_that_serves_singly_loses_nothing(rate, first, last):
    length = fq.Tandem({1: rate}, [first, {1: last}]).number_in_system(1)
    assert abs(length.pmf(0) - (1 - rate / last)) <= length.error < 1e-9


@pytest.mark.parametrize("partial", ["forward", "discard"])
@pytest.mark.parametrize(
    ("arrivals", "first", "last"),
    [
        ({2: 0.3, 6: 0.0665}, {4: 0.25}, 4),  # node 0 is long, and never odd
        ({2: 0.45}, {25: 0.02, 10: 0.05}, 1),  # node 1 is no faster than a node 0 that sends it bursts
    ],
)
def test_a_second_node_serves_what_the_first_passes_on(arrivals, first, last, partial):
    tandem = fq.Tandem(arrivals, [first, {1: last}], partial)
    length = tandem.number_in_system(1)
    assert abs(length.pmf(0) - (1 - tandem.load[1])) <= length.error < 1e-9


def test_rounding_is_not_taken_for_a_second_nodes_memory_of_the_first():
    nearly_as_slow = fq.Tandem({1: 0.9999}, [{1: 0.5, 2: 0.25}, {1: 1.05}]).number_in_system(1)
    assert abs(nearly_as_slow.pmf(0) - (1 - 0.9999 / 1.05)) <= nearly_as_slow.error < 1e-8

    # A node 0 that never runs short is a Poisson stream of batches, and the gap from that is linear in the spare.
    def cdf(spare):
        return fq.Tandem({1: 2 - spare}, [{2: 1}, {3: 1}]).number_in_system(1).cdf([0, 3, 20])

    saturated = fq.BatchQueue({2: 1}, {3: 1}).number_in_system().cdf([0, 3, 20])
    assert 2 * cdf(2e-4) - cdf(4e-4) == pytest.approx(saturated, abs=1e-6)


@pytest.mark.parametrize("partial", ["forward", "discard"])
def test_the_second_nodes_short_cuts_change_nothing(partial, monkeypatch):
    def solved(departures):
        tandem = fq.Tandem({1: 5}, departures, partial)
        return [*tandem.number_in_system(1).sf([0, 5, 40]), tandem._second_node.product_moment()]

    large, busy = [{9: 0.3, 17: 0.4}, {1: 3, 2: 2}], [{1: 2.51, 2: 1.25}, {1: 20}]
    quick = solved(large), solved(busy)
    monkeypatch.setattr(second_node, "_NARROW_BAND", math.inf)
    monkeypatch.setattr(second_node.SecondNode, "_forgets", lambda self, values: float(self._states < self._all_states))
    assert quick[0] == pytest.approx(solved(large), abs=1e-9)
    assert quick[1] == pytest.approx(solved(busy), rel=1e-8, abs=1e-9)


def test_geometric_batches_of_thousands_have_an_exponential_sojourn():
    sojourn = fq.SemiMarkovQueue(0.8 / 2000, fq.Geometric(2000), service=fq.Exponential(1)).sojourn_time()
    assert abs(sojourn.sf(30_000) - math.exp(-3)) < sojourn.error < 1e-9


def test_a_sojourn_with_large_batches_in_and_out_obeys_littles_law():
    queue = fq.BatchQueue({1000: 5e-4}, fq.Batches(0.01, fq.Geometric(100)))
    sojourn = queue.sojourn_time()
    assert sojourn.mean() == pytest.approx(queue.number_in_system().mean() / 0.5, rel=1e-10)
    assert sojourn.lst(1e-3) == pytest.approx(sojourn.lst(1e-3 + 1e-30j).real, rel=1e-12)
