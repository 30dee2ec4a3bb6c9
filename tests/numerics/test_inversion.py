import cmath

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import fastq as fq
from fastq.inversion import euler, talbot

PAIRS = {
    "decay": (lambda s: 1 / (s + 1), lambda t: np.exp(-t), [1e-9, 0.01, 1, 10, 1e6]),
    "ramp": (lambda s: 1 / s**2, lambda t: t, [1e-3, 2.5]),
    "root": (lambda s: 1 / np.sqrt(s), lambda t: 1 / np.sqrt(np.pi * t), [0.1, 1, 100]),
    "diffusion": (lambda s: np.exp(-np.sqrt(s)) / s, lambda t: special.erfc(0.5 / np.sqrt(t)), [0.01, 0.05, 1, 50]),
    "sine": (lambda s: 1 / (s * s + 1), np.sin, [0.5, np.pi, 5]),
    "logarithm": (lambda s: -(np.log(s) + np.euler_gamma) / s, np.log, [0.1, 1, 30]),
    "slow growth": (lambda s: 1 / (s - 1), np.exp, [0.5, 1]),
    "dead wave": (lambda s: 1 / s + 1 / ((s + 50) ** 2 + 1e6), np.ones_like, [1, 20]),
    "busy period": (
        lambda s: 8 / (s + 5 + np.sqrt(s + 1) * np.sqrt(s + 9)),
        lambda t: 2 * special.ive(1, 4 * t) * np.exp(-t) / t,
        [0.1, 1, 3],
    ),
}


@pytest.mark.parametrize("method", ["talbot", "euler"])
@pytest.mark.parametrize("name", PAIRS)
def test_known_pairs(name, method):
    transform, function, times = PAIRS[name]
    found = fq.invert_laplace(transform, times, method)
    np.testing.assert_allclose(found, function(np.array(times, float)), rtol=1e-8, atol=1e-8)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=4), st.floats(-4, 4), st.sampled_from(["talbot", "euler"]))
def test_mixtures_of_exponentials_raise_no_false_alarm(log_rates, log_time, method):
    rates, times = 10.0 ** np.array(log_rates), 10.0**log_time * np.array([0.1, 1, 7])
    found = fq.invert_laplace(lambda s: sum(1 / (s + rate) for rate in rates), times, method)
    np.testing.assert_allclose(found, np.exp(-np.outer(times, rates)).sum(axis=1), atol=1e-8)


@pytest.mark.parametrize(
    "transform",
    [lambda s: 1 / (complex(s) + 2), lambda s: cmath.exp(-cmath.log(s + 2)), lambda s: 1 / (mpmath.mpc(s) + 2)],
)
def test_transforms_of_scalars_only(transform):
    np.testing.assert_allclose(fq.invert_laplace(transform, [0.5, 1]), np.exp([-1, -2]), atol=1e-11)


@pytest.mark.parametrize(("method", "atol"), [("talbot", 1e-8), ("euler", 2e-6)])
def test_a_transform_that_cancels_at_large_s(method, atol):
    _, function, times = PAIRS["busy period"]
    found = fq.invert_laplace(lambda s: (s + 5 - np.sqrt(s + 1) * np.sqrt(s + 9)) / 2, times, method)
    np.testing.assert_allclose(found, function(np.array(times)), atol=atol)


def test_the_result_is_shaped_like_the_times():
    assert isinstance(fq.invert_laplace(lambda s: 1 / s, 2), float)
    assert fq.invert_laplace(lambda s: 1 / s, []).shape == (0,)
    times = np.linspace(0.1, 5, 5000).reshape(50, 100).T
    np.testing.assert_allclose(fq.invert_laplace(lambda s: 1 / s**2, times), times, rtol=1e-10)


HARD = {
    "sin 50": (lambda s: 1 / (s * s + 1), 50, np.sin(50)),
    "sin 400": (lambda s: 1 / (s * s + 1), 400, np.sin(400)),
    "sin 2000": (lambda s: 1 / (s * s + 1), 2000, np.sin(2000)),
    "sin 1e6": (lambda s: 1 / (s * s + 1), 1e6, np.sin(1e6)),
    "ripple": (lambda s: 1 / (s + 1) + 10 / (s * s + 1e8), 1, np.exp(-1) + 1e-3 * np.sin(1e4)),
    "bessel": (lambda s: 1 / (np.sqrt(s + 1j) * np.sqrt(s - 1j)), 3000, special.j0(3000)),
    "before a delay": (lambda s: np.exp(-s) / (s + 1), 0.5, 0),
    "long before a delay": (lambda s: np.exp(-s) / (s + 1), 0.001, 0),
    "just after a delay": (lambda s: np.exp(-s) / (s + 1), 1.05, np.exp(-0.05)),
    "misplaced cut": (lambda s: (s + 5 - np.sqrt((s + 5) ** 2 - 16)) / 2, 1, 0.13151751789016417),
    "erlang 100": (lambda s: (100 / (s + 100)) ** 100 / s, 1, special.gammainc(100, 100)),
    "growth": (lambda s: 1 / (s - 1), 30, np.exp(30)),
    "fast growth": (lambda s: 1 / (s - 1) + 1 / s, 300, np.exp(300)),
    "growing wave": (lambda s: 1 / ((s - 1) ** 2 + 4), 40, np.exp(40) * np.sin(80) / 2),
}


@pytest.mark.parametrize("name", HARD)
def test_a_wrong_answer_is_refused(name):
    transform, time, _ = HARD[name]
    with pytest.raises(fq.AccuracyError):
        fq.invert_laplace(transform, time)


@pytest.mark.parametrize("name", HARD)
def test_euler_is_right_or_refuses(name):
    transform, time, truth = HARD[name]
    if name in ("sin 50", "sin 400", "before a delay", "misplaced cut", "erlang 100"):
        assert fq.invert_laplace(transform, time, "euler") == pytest.approx(truth, abs=1e-7)
    elif name != "long before a delay":
        with pytest.raises(fq.AccuracyError):
            fq.invert_laplace(transform, time, "euler")


def test_moderate_growth_and_an_old_delay_are_accepted():
    assert fq.invert_laplace(lambda s: 1 / (s - 1), 5) == pytest.approx(np.exp(5), rel=1e-7)
    times = np.array([1.5, 3, 5, 40])
    found = fq.invert_laplace(lambda s: np.exp(-s) / (s + 1), times, "euler")
    np.testing.assert_allclose(found, np.exp(1 - times), atol=1e-8)


def test_without_the_check_the_rule_answers_as_it_can():
    assert abs(fq.invert_laplace(lambda s: 1 / (s * s + 1), 50, check=False)) < 1e-6


@pytest.mark.parametrize("times", [[0, 1], -1.0, [1, np.inf], [np.nan], "1", 1j])
def test_bad_times(times):
    with pytest.raises(fq.ParameterError, match=r"^t must"):
        fq.invert_laplace(lambda s: 1 / s, times)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("method", ["talbot", "euler"])
def test_a_transform_that_returns_nan(method, check):
    with pytest.raises(fq.ParameterError, match="NaN"):
        fq.invert_laplace(lambda s: s * np.nan, 1, method, check)


def test_other_bad_arguments():
    with pytest.raises(fq.ParameterError, match="'talbot', 'euler'"):
        fq.invert_laplace(lambda s: 1 / s, 1, method="stehfest")
    with pytest.raises(fq.ParameterError, match="function of s"):
        fq.invert_laplace(3, 1)
    with pytest.raises(fq.ParameterError, match="return a number"):
        fq.invert_laplace(lambda s: None, 1)
    with pytest.raises(KeyError):
        fq.invert_laplace(lambda s: {}["own fault"], 1)


def test_bare_euler_doubles_each_time_alone_and_asks_for_no_node_twice():
    asked = []

    def erlang(s):
        asked.extend(s)
        return (400 / (s + 400)) ** 400 / s

    times = np.array([0.01, 1.03])
    found, change = euler(erlang, times)
    np.testing.assert_allclose(found, special.gammainc(400, 400 * times), atol=1e-9)
    assert change.max() <= 1e-9
    assert len(set(asked)) == len(asked) > 72
    assert sum(s.real > 100 for s in asked) == 36


def test_bare_rules():
    times = np.array([1.0, 2.0])
    np.testing.assert_allclose(talbot(lambda s: 1 / (s + 1), times), np.exp(-times), atol=1e-11)
    assert euler(lambda s: np.exp(-s) / s, times)[1][0] > 1e-9  # a jump never settles, and the change says so
