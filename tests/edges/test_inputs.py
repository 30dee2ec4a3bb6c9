"""What comes in keeps its digits and its meaning, or is refused."""

import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fastq as fq
from fastq.laws import as_count, as_duration


@pytest.mark.parametrize("a", [2.1, 3.5, 5, 8, 30])
def test_zipf_moments_are_ratios_of_zeta_or_infinite(a):
    law = as_count("batch", stats.zipf(a))
    for n in range(1, 9):
        assert law.moment(n) == pytest.approx(special.zeta(a - n) / special.zeta(a) if n < a - 1 else math.inf, 1e-12)


def test_a_power_tail_is_found_without_the_family_name():
    class Telescoping(stats.rv_discrete):
        def _pmf(self, k):
            k = k.astype(float)
            return 18 / (k * (k + 1) * (k + 2) * (k + 3))

    law = as_count("batch", Telescoping(a=1)())
    assert [law.moment(n) for n in (1, 2, 3)] == pytest.approx([1.5, 4.5, math.inf], rel=1e-10)


@pytest.mark.parametrize(
    ("law", "n", "moment"),
    [
        (stats.lognorm(1.5, loc=1), 5, sum(math.comb(5, k) * math.exp(1.125 * k * k) for k in range(6))),
        (stats.lomax(8), 7, 1.0),
        (stats.lomax(8), 8, math.inf),
        (stats.pareto(4.5, loc=100), 5, math.inf),
        (stats.fisk(3), 2, 2 * math.pi / 3 / math.sin(2 * math.pi / 3)),
        (stats.fisk(3, loc=2), 3, math.inf),
        (stats.weibull_min(0.3), 6, math.gamma(21)),
        (stats.truncpareto(1.5, 1e6), 4, 0.6 * (1e15 - 1) / (1 - 1e-9)),
        *([(stats.exp(stats.Normal()), 6, math.exp(18))] if hasattr(stats, "Normal") else []),
    ],
)
def test_moments_of_scipy_durations(law, n, moment):
    assert as_duration("service", law).moment(n) == pytest.approx(moment, rel=1e-12)


def test_a_normal_law_cut_at_zero():
    queue = fq.SemiMarkovQueue(0.03, service=stats.truncnorm(-25 / 11, np.inf, loc=25, scale=11))
    assert queue.waiting_time().mean() == pytest.approx(47.16207595511635, rel=1e-10)


def test_forms_that_keep_their_meaning():
    hidden = np.ma.masked_greater([1.0, 2.0, 3.0, 9999.0], 100)
    assert fq.Empirical(hidden) == fq.Empirical([1, 2, 3])
    assert fq.replay(hidden, 2, 1).waiting_time().mean() == 1
    shares = pd.Series([1, 1, 2, 3, 3, 3, 1, 2]).value_counts(normalize=True)
    assert fq.InfiniteServerQueue(1, shares, 1.0).load == fq.BatchQueue(shares, {1: 1}).load == 2
    chain = np.float32([[0.9, 0.1], [0.3, 0.7]])
    assert fq.SemiMarkovQueue(0.4, 1, chain, [1.0, 2.0]).load == pytest.approx(0.5, rel=1e-6)
    assert fq.InfiniteServerQueue(1, dict(zip([1, 2], chain[0])), fq.HyperExponential(chain[0], [1, 1])).load > 1
    assert fq.replay(np.array([0, 100, 200, 300]) + 17 * 10**17, 150, 1).waiting_time().mean() == 75


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fq.Exponential(np.timedelta64(3, "s")), "timedelta"),
        (lambda: fq.InfiniteServerQueue(1, 1, np.timedelta64(2, "ns")), "timedelta"),
        (lambda: fq.InfiniteServerQueue(1, np.timedelta64(2, "ns"), 1), "timedelta"),
        (lambda: fq.replay([0, 1], 1, 2, 2, timeout=np.timedelta64(2, "ns")), "timedelta"),
        (lambda: fq.Empirical([1.5, np.timedelta64(2, "ns")]), "real number"),
        (lambda: fq.Piecewise([0, 1], np.ma.masked_greater([1, 99], 9)), "masked"),
        (lambda: fq.Piecewise(np.array([1, 1001]) + 17 * 10**17, [1, 2]), "digits"),
        (lambda: fq.roots_in_disk(np.poly1d([1, -2.25, 0.5])), "highest power first"),
        (lambda: fq.roots_in_disk([np.poly1d([1, -2.25, 0.5])] * 2), "highest power first"),
        (lambda: fq.InfiniteServerQueue(1, {1: 0.9, 2: 0.1000001}, 1), "sum to 1"),
    ],
)
def test_forms_that_would_lose_it(call, message):
    with pytest.raises(fq.ParameterError, match=message):
        call()


@given(st.integers(1, 30), st.integers(1, 90), st.integers(1, 8), st.integers(0, 90), st.sampled_from([0, 1.7e9]))
def test_replay_does_not_depend_on_the_unit(gap, service, threshold, timeout, origin):
    ticks = gap * np.arange(600)
    whole = fq.replay(ticks, service, 8, threshold, timeout)
    seconds = fq.replay(origin + ticks / 1000, service / 1000, 8, threshold, timeout / 1000)
    assert seconds.batch_size().mean() == whole.batch_size().mean()
    assert 1000 * seconds.sojourn_time().mean() == pytest.approx(whole.sojourn_time().mean(), rel=1e-10)
    x = np.arange(200)
    assert seconds.sojourn_time().cdf(x / 1000) == pytest.approx(whole.sojourn_time().cdf(x))


@pytest.mark.parametrize(("times", "gap"), [(2, 2.0**-20), (2, 2.0**-14), (3, 2.0**-10), (3, 2.0**-18), (4, 2.0**-8)])
def test_a_repeated_root_beside_another(times, gap):
    coefficients = np.polynomial.polynomial.polyfromroots([1] * times + [1 + gap])
    assert fq.roots_in_disk(coefficients) == pytest.approx([1] * times, abs=1e-12)


@pytest.mark.parametrize("method", ["talbot", "euler"])
@pytest.mark.parametrize("faint", [1e-7, 1e-11])
def test_a_faint_growing_mode_is_refused(faint, method):
    def transform(s):
        return 1 / (s + 1) + faint / (s - 1)

    assert fq.invert_laplace(transform, 2, method) == pytest.approx(float(mpmath.exp(-2) + faint * mpmath.exp(2)))
    with pytest.raises(fq.AccuracyError, match="grows"):
        fq.invert_laplace(transform, 30, method)
