import math
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastq as fq
from fastq.laws import as_count, as_duration

COUNTS = [
    (3, stats.randint(3, 4)),
    ({0: 0.25, 1: 0.75, 9: 0}, stats.bernoulli(0.75)),
    (fq.Poisson(2.5), stats.poisson(2.5)),
    (fq.Poisson(3000), stats.poisson(3000)),
    (fq.Poisson(1e-9), stats.poisson(1e-9)),
    (fq.Geometric(4), stats.geom(0.25)),
    (fq.Geometric(1), stats.randint(1, 2)),
    (fq.Bernoulli(0.3), stats.bernoulli(0.3)),
    (fq.Binomial(40, 0.99), stats.binom(40, 0.99)),
    (fq.Binomial(4, 1), stats.randint(4, 5)),
    (fq.NegativeBinomial(3, 10), stats.nbinom(3, 0.3, loc=3)),
    (fq.Empirical([2, 3, 3, 4]), stats.binom(2, 0.5, loc=2)),
    (stats.rv_discrete(values=([2, 3, 4], [0.25, 0.5, 0.25])), stats.binom(2, 0.5, loc=2)),
    *([(stats.Binomial(n=5, p=0.2), stats.binom(5, 0.2))] if hasattr(stats, "Binomial") else []),
    *((law, law) for law in [stats.poisson(mu=2, loc=1), stats.nbinom(2.5, p=0.4), stats.nbinom(0.3, 0.4)]),
    *((law, law) for law in [stats.logser(0.9), stats.geom(0.5, loc=-1), stats.hypergeom(30, 9, 12)]),
]


@pytest.mark.parametrize(("given", "truth"), COUNTS)
def test_counts_match_scipy(given, truth):
    law = as_count("size", given)
    table = law.table()
    k = np.arange(len(table))
    assert_allclose(table, truth.pmf(k), rtol=1e-10, atol=1e-31)
    assert_allclose(np.exp(law.log_pmf(k)), truth.pmf(k), rtol=1e-10, atol=1e-300)
    assert_allclose([law.mean, law.moment(3), table.sum()], [k @ table, k**3.0 @ table, 1], rtol=1e-12)
    assert_allclose(law.var, (k - law.mean) ** 2 @ table, rtol=1e-10)
    assert_allclose(law.pgf(np.array([0, 0.6j, -1, 1])), np.power.outer([0, 0.6j, -1, 1], k) @ table, atol=1e-13)
    assert abs(law.sample(np.random.default_rng(1), 4000).mean() - law.mean) <= 4 * math.sqrt(law.var / 4000)


DURATIONS = [
    (fq.Exponential(2), stats.expon(scale=2)),
    (fq.Erlang(3, 6), stats.gamma(3, scale=2)),
    (fq.Gamma(0.5, 1), stats.gamma(0.5, scale=2)),
    (fq.Uniform(1, 4), stats.uniform(1, 3)),
    (fq.LogNormal(math.exp(0.5), math.sqrt(math.e * (math.e - 1))), stats.lognorm(1)),
    (fq.HyperExponential([0.5, 0.5], [2, 2]), stats.expon(scale=2)),
    (fq.Mixture([0.25, 0.75], [fq.Uniform(0, 1), fq.Mixture([1], [fq.Uniform(1, 4)])]), stats.uniform(0, 4)),
    *([(stats.Uniform(a=1, b=2), stats.uniform(1, 1))] if hasattr(stats, "Uniform") else []),
    *((law, law) for law in [stats.weibull_min(0.4), stats.expon(1, 2), stats.lomax(4.5), stats.gamma(a=2)]),
]


@pytest.mark.parametrize(("given", "truth"), DURATIONS)
def test_durations_match_scipy(given, truth):
    law, x = as_duration("service", given), np.array([0, 0.5, 1.5, 3, 50])
    assert_allclose([law.cdf(x), law.sf(x)], [truth.cdf(x), truth.sf(x)], rtol=1e-12)
    assert_allclose([law.mean, law.var, law.moment(3)], [truth.mean(), truth.var(), truth.moment(3)], rtol=1e-9)
    assert stats.kstest(law.sample(np.random.default_rng(1), 4000), truth.cdf).pvalue > 1e-3


@pytest.mark.parametrize("law", [stats.lomax(2.5), stats.pareto(3), stats.fisk(2.9), stats.invgamma(2.2)])
def test_a_moment_that_diverges_is_infinite(law):
    assert as_duration("service", law).moment(3) == math.inf
    assert_allclose(as_duration("service", law).moment(2), law.moment(2))


def test_numpy_keys_and_rounded_sums_are_accepted():
    queue = fq.BatchQueue(fq.Batches(0.1, {np.int64(k): 0.1 for k in range(1, 11)}), {1: 1})
    assert_allclose(queue.load, 0.55)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fq.Batches(1, {1: 0.5, 2: 0.4}), "sum to 0.9"),
        (lambda: fq.Batches(1, 2.5), "size must be a whole number"),
        (lambda: fq.Batches(1, True), "size must be a whole number"),
        (lambda: fq.Batches(1, fq.Exponential(2)), "size must be a count"),
        (lambda: fq.Batches(1, stats.expon()), "size must be a count"),
        (lambda: fq.Batches(1, stats.poisson), r"poisson\(mu\)"),
        (lambda: fq.Batches(1, stats.poisson(-1)), "valid parameters"),
        (lambda: fq.Batches(1, stats.randint(-2, 3)), "negative"),
        (lambda: fq.Batches(1, stats.zipf(1.5)), "finite mean"),
        (lambda: fq.Batches(1, fq.Empirical([1.5])), "whole number"),
        (lambda: fq.Batches("1", 1), "rate must be a number"),
        (lambda: fq.Geometric(0.5), "mean"),
        (lambda: fq.NegativeBinomial(3, 2), "mean"),
        (lambda: fq.Bernoulli(1.5), "p must"),
        (lambda: fq.Exponential(0), "mean must be above 0"),
        (lambda: fq.Uniform(2, 1), "high"),
        (lambda: fq.Empirical([]), "samples"),
        (lambda: fq.Empirical([1, -2]), r"samples\[1\]"),
        (lambda: fq.HyperExponential([1], [1, 2]), "one for each"),
        (lambda: fq.Mixture([1], [stats.norm()]), "negative"),
    ],
)
def test_wrong_laws_are_named(build, message):
    with pytest.raises(fq.ParameterError, match=message):
        build()


@pytest.mark.parametrize("size", [fq.Geometric(1e9), fq.Poisson(1e15), stats.zipf(3.5)])
def test_a_table_past_the_limit_is_refused(size):
    with pytest.raises(fq.TooLargeError, match="limit"):
        as_count("size", size).table()


@pytest.mark.parametrize("law", [law for law, _ in COUNTS + DURATIONS if type(law).__module__.startswith("fastq")])
def test_laws_are_values(law):
    assert pickle.loads(pickle.dumps(law)) == law == eval(repr(law), vars(sys.modules[type(law).__module__]))
