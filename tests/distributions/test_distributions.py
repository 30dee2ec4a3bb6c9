import math
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastq as fq
from fastq.distributions.atomic import AtomicCount, AtomicDuration
from fastq.distributions.closed_form import GammaDistribution, exponential, normal
from fastq.distributions.tabulated import TabulatedCount, geometric


class Bare(fq.ContinuousDistribution):
    """Only what a subclass must give: a gamma law with a share `atom` moved to 0 and as much to 2."""

    def __init__(self, shape, atom=0.0):
        self.law, self.atom = GammaDistribution(shape, 1.0), atom

    def _cdf(self, x):
        return (1 - 2 * self.atom) * self.law.cdf(x) + self.atom * (1 + (x >= 2))

    def _sf(self, x):
        return (1 - 2 * self.atom) * self.law.sf(x) + self.atom * (x < 2)

    def _pdf(self, x):
        return (1 - 2 * self.atom) * self.law.pdf(x)

    def _moment(self, n):
        return (1 - 2 * self.atom) * self.law.moment(n) + self.atom * 2**n

    def _lst(self, s):
        return (1 - 2 * self.atom) * self.law.lst(s) + self.atom * (1 + np.exp(-2 * s))

    def _atoms(self, limit):
        return np.array([0.0, 2.0] if self.atom else [])


PAIRS = [
    (geometric(0.1), stats.geom(-math.expm1(-0.1), loc=-1)),
    (TabulatedCount(stats.geom(0.3).pmf(np.arange(1, 9)), decay=-math.log(0.7), first=5), stats.geom(0.3, loc=4)),
    (TabulatedCount(stats.binom(9, 0.4).pmf(np.arange(10))), stats.binom(9, 0.4)),
    (AtomicCount(np.arange(10.0), stats.binom(9, 0.4).pmf(np.arange(10))), stats.binom(9, 0.4)),
    (fq.BatchQueue({1: 3}, {1: 4}).number_in_system(), stats.geom(0.25, loc=-1)),
    (exponential(2.0), stats.expon(scale=2)),
    (GammaDistribution(2.5, 3.0), stats.gamma(2.5, scale=3)),
    (normal(5.0, 4.0), stats.norm(5, 2)),
    (Bare(0.2), stats.gamma(0.2)),
    (Bare(300.0), stats.gamma(300)),
]


@pytest.mark.parametrize(("law", "truth"), PAIRS)
def test_laws_behave_like_scipy(law, truth):
    x = np.array([[-np.inf, -1, 0.001, 1], [2.5, 7, 300, np.inf]])
    density = "pmf" if hasattr(law, "pmf") else "pdf"
    for method in ("cdf", "sf"):
        assert_allclose(getattr(law, method)(x), getattr(truth, method)(x), rtol=1e-11)
    assert_allclose(getattr(law, density)(x[:, 1:3]), getattr(truth, density)(x[:, 1:3]), rtol=1e-10)
    levels = [1e-12, 0.013, 0.5, 0.87, 1 - 1e-6, 1]
    assert_allclose(law.ppf(levels), truth.ppf(levels), rtol=1e-9)
    assert_allclose(law.isf(levels[:-1]), truth.isf(levels[:-1]), rtol=1e-9)
    for method in ("mean", "median", "var", "std", "support"):
        assert_allclose(getattr(law, method)(), getattr(truth, method)(), rtol=1e-11)
    assert_allclose(law.interval(0.9), truth.interval(0.9), rtol=1e-10)
    assert_allclose(law.moment(4), truth.moment(4), rtol=1e-11)
    assert_allclose(law.cumulant(3), truth.stats("s") * truth.std() ** 3, rtol=1e-8)
    if truth.mean() < 100:
        assert_allclose(law.mgf([0, -0.3]), [1, truth.expect(lambda x: np.exp(-0.3 * np.maximum(x, -900)))], rtol=1e-7)
    assert np.ndim(law.cdf(1)) == np.ndim(law.ppf(0.5)) == np.ndim(law.rvs()) == 0
    assert law.cdf([]).shape == law.ppf([]).shape == (0,)
    assert law.distance(truth) < 1e-12


@pytest.mark.parametrize("law", [law for law, _ in PAIRS] + [Bare(2.0, 0.2)])
@pytest.mark.parametrize("size", [400, 20_000])
def test_draws_follow_the_law(law, size):
    draws = law.rvs((size // 2, 2), random_state=3)
    assert_array_equal(draws, law.rvs((size // 2, 2), np.random.default_rng(3)))
    assert (draws.dtype.kind == "i") == hasattr(law, "pmf")
    assert AtomicDuration(*np.unique(draws, return_counts=True)).distance(law) < 1.9 / math.sqrt(size)


def test_quantiles_land_on_atoms():
    law = Bare(2.0, 0.2)
    before, after = law.cdf([2 - 1e-9, 2])
    assert law.ppf([0.1, 0.2, before + 1e-6, after]).tolist() == [0, 0, 2, 2]
    assert_allclose(
        law.cdf(law.ppf([0.3, before - 1e-6, after + 1e-6])), [0.3, before - 1e-6, after + 1e-6], rtol=1e-12
    )


def test_transforms_diverge_to_infinity():
    assert_allclose(geometric(math.log(2)).pgf([0, 1, 1.5, 2, 3]), [0.5, 1, 2, math.inf, math.inf])
    assert_allclose(exponential(2.0).lst([1, -0.25, -0.5]), [1 / 3, 2, math.inf])
    assert_allclose(exponential(2.0).lst(1j), 1 / (1 + 2j))
    with pytest.raises(fq.ParameterError, match="diverges"):
        geometric(math.log(2)).pgf(-3)


@pytest.mark.parametrize("mean", [0.3, 20, 3e5])
def test_distance_finds_the_largest_gap(mean):
    count, limit = geometric(math.log1p(1 / mean)), exponential(mean * 1.01)
    n = np.arange(int(12 * mean) + 9)
    brute = max(np.abs(count.cdf(n) - limit.cdf(n)).max(), np.abs(count.cdf(n - 1) - limit.cdf(n)).max())
    assert_allclose([count.distance(limit), limit.distance(count)], brute, rtol=1e-7)
    assert_allclose(exponential(mean).distance(exponential(2 * mean)), 0.25, rtol=1e-10)


def test_a_table_that_misses_one_is_refused():
    with pytest.raises(fq.AccuracyError):
        TabulatedCount(np.array([0.5, 0.4]))


@pytest.mark.parametrize("law", [law for law, _ in PAIRS[:8]])
def test_laws_pickle_print_and_plot(law):
    assert pickle.loads(pickle.dumps(law)).ppf(0.7) == law.ppf(0.7)
    assert f"mean {law.mean():.6g}" in repr(law)
    ax = Figure().subplots()
    assert law.plot(ax=ax) is law.plot(ax, "cdf", color="red") is ax
    assert_allclose(ax.lines[1].get_ydata(), law.cdf(ax.lines[1].get_xdata()))


@pytest.mark.parametrize(
    ("method", "argument"),
    [("ppf", 99), ("isf", -0.1), ("cdf", math.nan), ("pmf", "1"), ("moment", 1.5), ("rvs", -1), ("distance", 3)],
)
def test_wrong_arguments_are_refused(method, argument):
    with pytest.raises(fq.ParameterError):
        getattr(geometric(1.0), method)(argument)
