import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyfromroots, polymul, polypow
from scipy.optimize import linear_sum_assignment

import fastq as fq


def assert_same_roots(found, expected, atol=1e-12):
    found, expected = found[~np.isnan(found)], np.asarray(expected, complex)
    assert len(found) == len(expected)
    gaps = np.abs(found[:, None] - expected)
    assert gaps[linear_sum_assignment(gaps)].max(initial=0) <= atol


def by_eigenvalues(coefficients):
    roots = np.roots(coefficients[::-1])
    return roots[np.abs(roots) <= 1 + 1e-11]


@pytest.mark.parametrize(
    "roots",
    [
        [0.5, 2],
        [3, -2],
        [0, 0, 0, 0.3, 4],
        [1, -1, 1j, -1j, 1 + 1e-9 + 0.001j],
        [0.2 + 0.3j, -0.7j, 1.5 + 1j],
        [0.5, 0.5, 3],
        [1, 1],
        [1, 1, 1, -1, -1, -1, 0.25],
        [0.3] * 5 + [0.9] * 3 + [1.1] * 2,
        [np.exp(1j)] * 4 + [0.1, 7],
        [1] * 12,
        [1.001] * 4 + [-0.5],
        [3] * 20 + [0.5],
    ],
)
def test_known_roots_with_multiplicity(roots):
    assert_same_roots(fq.roots_in_disk(polyfromroots(roots)), [z for z in roots if abs(z) <= 1 + 1e-15], 1e-10)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_a_root_just_outside_is_told_from_one_on_the_circle(gap):
    assert_same_roots(fq.roots_in_disk(polyfromroots([1, 1 + gap, -0.3])), [1, -0.3], 1e-15 / gap)


@pytest.mark.parametrize("gap", [1e-7, 1e-8, 1e-9, 1e-12])
def test_a_root_on_the_circle_is_kept_however_close_its_neighbour(gap):
    assert np.abs(fq.roots_in_disk(polyfromroots([1, 1 + gap, -0.3])) - 1).min() < 1e-7


def test_repeated_roots_on_the_circle_survive_the_rounding_of_a_long_product():
    roots = np.repeat([-1, 0.6 * np.exp(2j), 0.3j, 1.2 * np.exp(0.5j), np.exp(1j)], [3, 1, 2, 2, 3])
    roots = np.r_[roots, roots[3:].conj()]
    assert_same_roots(fq.roots_in_disk(np.poly(roots)[::-1]), roots[np.abs(roots) < 1.1], 1e-7)


def test_zero_leading_coefficients_and_constants():
    assert_same_roots(fq.roots_in_disk([-1, 2, 0, 0]), [0.5])
    assert fq.roots_in_disk([3]).shape == fq.roots_in_disk([3, 0]).shape == (0,)
    assert fq.roots_in_disk(np.empty((0, 4))).shape == (0, 0)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_scale_of_the_coefficients_does_not_matter(scale):
    assert_same_roots(fq.roots_in_disk(scale * polyfromroots([0.5, -0.25, 3])), [0.5, -0.25])


def test_roots_of_very_different_sizes_keep_their_digits():
    np.testing.assert_allclose(fq.roots_in_disk(polyfromroots([1e-200, 1e-30, 0.5, 1e100])), [1e-200, 1e-30, 0.5])


def test_degree_1000():
    unity = np.exp(2j * np.pi * np.arange(1000) / 1000)
    assert_same_roots(fq.roots_in_disk(np.r_[-1, np.zeros(999), 1]), unity)
    assert_same_roots(fq.roots_in_disk(polypow(np.r_[-1, np.zeros(499), 1], 2)), np.repeat(unity[::2], 2))
    far = polymul(np.r_[-(0.9**998), np.zeros(997), 1], polyfromroots([50, 50]))
    assert_same_roots(fq.roots_in_disk(far), 0.9 * np.exp(2j * np.pi * np.arange(998) / 998))
    random = np.random.default_rng(1).normal(size=1001)
    assert_same_roots(fq.roots_in_disk(random), by_eigenvalues(random), 1e-11)


def test_sensitive_roots_are_those_of_the_coefficients_as_given():
    wilkinson = polyfromroots(np.arange(1, 19) / 12.5)
    exact = np.array(mpmath.polyroots(wilkinson.tolist(), maxsteps=500, extraprec=300, asc=True), complex)
    assert_same_roots(fq.roots_in_disk(wilkinson), exact[np.abs(exact) <= 1], 1e-13)


def test_a_sweep_through_a_double_root_and_out_of_the_disk():
    constants = np.linspace(-1, 1.5, 251)
    found = fq.roots_in_disk([[constant, -1, 1] for constant in constants])
    for constant, row in zip(constants, found):
        roots = 0.5 + np.array([1, -1]) * np.sqrt(0.25 - constant + 0j)
        assert_same_roots(row, roots[np.abs(roots) <= 1 + 1e-14], 1e-7)
    assert np.isnan(found[-1]).all()


@given(st.integers(0, 2**32), st.integers(1, 40), st.booleans())
def test_unrelated_rows(seed, degree, is_complex):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(12, degree + 1)) + is_complex * 1j * rng.normal(size=(12, degree + 1))
    rows[rng.random(rows.shape) < 0.2] = 0
    rows[:, degree // 2] += 0.1
    for row, found in zip(rows, fq.roots_in_disk(rows)):
        assert_same_roots(found, by_eigenvalues(row), 1e-9)
        assert (np.diff(np.abs(found[~np.isnan(found)])) > -1e-15).all()


def test_roots_that_cannot_be_placed_are_refused():
    with pytest.raises(fq.AccuracyError, match="row 1"):
        fq.roots_in_disk([np.ones(33), polyfromroots([1] * 22 + [0.5] * 10)])


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        ([], "list of numbers"),
        (3, "list of numbers"),
        (["1", "2"], "list of numbers"),
        ([[1, 2], [1]], "pad short rows"),
        ([[1, 2], [1, np.nan]], r"coefficients\[1, 1\]"),
        ([0, 0], "all 0"),
        ([[1, 2], [0, 0]], r"coefficients\[1\]"),
    ],
)
def test_bad_coefficients(coefficients, message):
    with pytest.raises(fq.ParameterError, match=message):
        fq.roots_in_disk(coefficients)


def test_the_limit_on_the_degree():
    with pytest.raises(fq.TooLargeError, match="10,000"):
        fq.roots_in_disk(np.ones(10_002))
