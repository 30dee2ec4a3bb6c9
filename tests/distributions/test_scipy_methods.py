import math

import numpy as np
import pytest
from scipy import stats

import fastq as fq

MM1 = fq.BatchQueue(0.8, 1)
PAIRS = {
    "geometric": (MM1.number_in_system, stats.geom(0.2, loc=-1)),
    "poisson": (fq.InfiniteServerQueue(800, 1, 1).number_in_system, stats.poisson(800)),
    "exponential": (MM1.sojourn_time, stats.expon(scale=5)),
    "inverted": (fq.SemiMarkovQueue(0.8, service=fq.Exponential(1)).sojourn_time, stats.expon(scale=5)),
    "erlang": (lambda: MM1.remaining_time(3), stats.erlang(4)),
    "normal": (fq.InfiniteServerQueue(9, 1, 1).diffusion_limit, stats.norm(9, 3)),
    "gamma": (fq.InfiniteServerQueue(0.5, fq.Geometric(2), fq.Exponential(1)).batch_limit, stats.gamma(0.5)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_against_scipy(name):
    law, truth = PAIRS[name][0](), PAIRS[name][1]
    assert law.stats("kvms") == pytest.approx(truth.stats("mvsk"), rel=1e-6, abs=1e-9) and law.stats("m") == law.mean()
    assert law.entropy() == pytest.approx(truth.entropy(), rel=1e-6)
    assert law.expect(lambda x: x**3) == pytest.approx(truth.moment(3), rel=1e-7)
    x, counted = truth.ppf([1e-4, 0.5, 1 - 1e-5]), isinstance(law, fq.CountDistribution)
    assert law.expect(lambda value: 1 if value > x[1] else 0) == pytest.approx(truth.sf(x[1]), rel=1e-7)
    for method in ("logcdf", "logsf", "logpmf" if counted else "logpdf"):
        assert getattr(law, method)(x) == pytest.approx(getattr(truth, method)(x), rel=1e-5)


def test_logarithms_do_not_underflow():
    far = 10**7
    assert MM1.number_in_system().logsf(far + 0.5) == pytest.approx((far + 1) * math.log(0.8), rel=1e-12)
    assert MM1.number_in_system().logpmf([-1, 0.5, far]) == pytest.approx(
        [-np.inf, -np.inf, far * math.log(0.8) + math.log(0.2)]
    )
    assert MM1.number_in_system().logcdf(300) == pytest.approx(-(0.8**301), rel=1e-9, abs=0)
    assert (MM1.sojourn_time().logsf(far), MM1.sojourn_time().logpdf(far)) == pytest.approx(
        (-far / 5, -far / 5 - math.log(5))
    )
    pairs = fq.BatchQueue({2: 0.8}, {2: 1}).number_in_system()
    assert pairs.logpmf([2 * far, 2 * far + 1]) == pytest.approx([far * math.log(0.8) + math.log(0.2), -np.inf])


@pytest.mark.parametrize(
    "law",
    [
        lambda: fq.ThresholdQueue({0: 0.5, 3: 0.5}, 2, 4).number_waiting(),
        lambda: fq.ThresholdQueue(fq.Poisson(0.6), 5, 4, 3).waiting_time(),
        lambda: fq.SemiMarkovQueue(0.4, 2, service=1).number_waiting(),
    ],
)
def test_far_logarithms_carry_on_the_tail(law):
    law = law()
    near = 12 * math.ceil(law.isf(1e-60) / 12) + np.arange(4)
    for method, logarithm in ((law.sf, law.logsf), (law.pmf, law.logpmf)):
        with np.errstate(divide="ignore"):
            slope = math.log(law.sf(near[0] + 120) / law.sf(near[0])) / 120
            assert logarithm(near + 120_000) == pytest.approx(np.log(method(near)) + 120_000 * slope, rel=1e-6)


def test_atoms_count_in_an_expectation():
    wait = fq.SemiMarkovQueue(0.6, service=1).waiting_time()
    assert wait.expect(lambda x: np.exp(-x)) == pytest.approx(wait.lst(1), rel=1e-6)
    shared = fq.ProcessorSharingQueue(0.5, fq.Exponential(1)).sojourn_time(size=1)
    assert shared.expect(np.square) == pytest.approx(shared.moment(2), rel=1e-6)
    served_at_once = fq.BulkServiceQueue(31, lambda n: 0.05 + 0.004 * n, 2, buffer=2).sojourn_time()
    assert served_at_once.expect(lambda x: x) == pytest.approx(served_at_once.mean(), rel=1e-9)
    assert fq.replay([0, 0.5], 1, 1).sojourn_time().expect(np.square) == (1 + 1.5**2) / 2
    with pytest.raises(fq.ParameterError, match="atoms"):
        wait.entropy()


def test_an_expectation_finds_any_jump_or_pole_of_its_function():
    law = MM1.sojourn_time()
    for target in np.linspace(0.1, 30, 25):
        assert law.expect(lambda x, target=target: x > target) == pytest.approx(math.exp(-target / 5), rel=1e-9)
    assert law.expect(lambda x: x**-0.5) == pytest.approx(math.sqrt(math.pi / 5), rel=1e-9)
    assert law.expect(np.log) == pytest.approx(math.log(5) - np.euler_gamma, rel=1e-9)


def test_an_expectation_needs_no_density():
    measured = fq.Empirical(np.random.default_rng(1).gamma(4, 0.125, 20))
    wait = fq.SemiMarkovQueue(0.3, 3, [[0.5, 0.5]] * 2, [measured, stats.expon(1.2, 0.3)]).waiting_time()
    assert wait.expect(np.square) == pytest.approx(wait.moment(2), rel=1e-6)


@pytest.mark.parametrize("law", [MM1.number_in_system, MM1.sojourn_time])
def test_an_expectation_follows_the_tail_or_is_refused(law):
    assert law().expect(lambda x: np.exp(0.15 * x)) == pytest.approx(law().mgf(0.15), rel=1e-9)
    assert law().expect(lambda x: x > 300) == pytest.approx(law().sf(300), rel=1e-8, abs=0)
    with pytest.raises(fq.AccuracyError, match="infinite"):
        law().expect(lambda x: np.exp(0.3 * x))
    with pytest.raises(fq.ParameterError, match="function"):
        law().expect(3)


def test_a_notebook_shows_a_table_and_a_plot():
    card = MM1.number_in_system()._repr_html_()
    assert "<th>p99</th>" in card and "<td>20</td>" in card and "data:image/png;base64," in card
    refused = fq.BatchQueue(fq.Batches(0.1, stats.zipf(3.1)), 1).number_in_system()._repr_html_()
    assert "<th>mean</th>" in refused and "too heavy a tail" in refused and "<img" not in refused


def test_laws_that_are_nearly_always_zero_have_expectations_and_shapes():
    third = fq.Tandem(0.05, [{2: 1}, {3: 1}, {2: 1}], "discard").number_in_system(2)
    assert third.expect(lambda n: n) == pytest.approx(third.mean(), rel=1e-6)
    assert fq.InfiniteServerQueue(1e-200, 1, 1).number_in_system().stats("sk") == pytest.approx((1e100, 1e200))
