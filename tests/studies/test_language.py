import math

import numpy as np
import pytest

import fastq as fq
from fastq.language import NUMBER, UNKNOWN, Language

QUEUE = "BatchQueue(arrivals={1: n}, departures={1: 4})"


def value(text, n=3, kind=NUMBER):
    language = Language()
    language.variables[language.slot("n")] = n
    return language.compile(text, {"n": kind}).run()


@pytest.mark.parametrize("kind", [NUMBER, UNKNOWN])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-n**2 + 7 // n - 7 % n * 2 / 4", -7.5),
        ("1 < n <= 3 and not n in [1, 2]", 1),
        ("{'a': [1, (2, n)]}['a'][1][-1]", 3),
        ("1/0 if n > 5 else log(8, 2)", 3),
        ("(lambda x: x * n)(2)", 6),
        ("sum([1, 2] * n + [4])", 13),
        ("max(1, n, 2) + min(arange(2, 9)[::2])", 5),
        ("quantile(linspace(0, n, 7), 0.5) + var([1, n], ddof=1)", 3.5),
        ("mean(array([[1, 2], [n, 6]]), axis=0)[1]", 4),
        ("sum(where(arange(5) > n, 1, 0)) + len(arange(5)[arange(5) < n])", 4),
        ("(arange(100)**20)[99] + 0*n", 99.0**20),
        ("round(pi, n) + floor(e) + factorial(n) + comb(5, n) + erf(array([0]))[0]", 21.142),
        ("n +\n 1  # a comment", 4),
        (f"{QUEUE}.number_in_system().mean()", 3),
        (f"{QUEUE}.number_in_system().sf(arange(2))[1] + {QUEUE}.arrivals[1]", 3.5625),
        (f"[{QUEUE}][0].load", 0.75),
    ],
)
def test_values(text, expected, kind):
    assert value(text, kind=kind) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "Unknown name"),
        ("open('x')", "Unknown name"),
        ("sweep(sqrt, {})", "Unknown name"),
        ("over(BatchQueue, arrivals=[1], departures=2)", "Unknown name"),
        (f"{QUEUE}.over(arrivals=[1]).simulate(1e18)", "not allowed"),
        ("read_sweep('out')", "Unknown name"),
        ("().__class__", "not allowed"),
        (f"{QUEUE}._arguments", "not allowed"),
        (f"{QUEUE}.number_in_system().plot()", "not allowed"),
        ("'{0.__class__}'.format(n)", "no attribute"),
        ("arange(3).tofile('x')", "no attribute"),
        ("BatchQueue.mro()", "no attribute"),
        ("(lambda x: x.gi_frame)(n)", "no measure or attribute"),
        ("f'{n}'", "not allowed"),
        ("[x for x in [1]]", "comprehension"),
        ("(x := 1)", "not allowed"),
        ("max(*[1, 2])", "not allowed"),
        ("Poisson(**{'mean': 1})", "not allowed"),
        ("1 << n", "not allowed"),
        ("n ^ 2", "for a power"),
        ("lambda a, b: a", "exactly one"),
        ("sqr(n)", "'sqrt'"),
        ("np.sqrt(n)", "without `np.`"),
        (f"{QUEUE}.number_in_sytem()", "'number_in_system'"),
        (f"{QUEUE}.heavy_traffic().number_in_system().maen()", "'mean'"),
        (f"{QUEUE}.number_in_system.mean()", "Call it first"),
        (f"{QUEUE}.number_in_system() / 2", "not a number"),
        ("BatchQueue(arivals={1: 1}, departures={1: 2})", "'arrivals'"),
        ("2(n + 1)", "not a function"),
        ("n + 1/0", "cannot be computed"),
        ("n +", "Syntax error"),
        ("n\0", "Syntax error"),
        ("", "empty"),
    ],
)
def test_mistakes_are_found_before_any_work(text, message):
    with pytest.raises(fq.ParameterError, match=message):
        Language().compile(text, {"n": NUMBER})


@pytest.mark.parametrize(
    "text",
    [
        "9**9**9",
        "[0]*10**12",
        "arange(1e12)",
        "linspace(0, 1, 10**9)",
        "factorial(10**9)",
        "comb(10**9, 10**8)",
        "[[[0]*1000]*1000]*1000",
        "-" * 100 + "n",
        "(" * 500 + "n" + ")" * 500,
        "+".join("n" * 5000),
        "-" * 15000 + "n",
        "1" + " " * 30000,
        f"{QUEUE}.simulate(events=10**14)",
        f"{QUEUE}.number_in_system().rvs(10**9)",
    ],
    ids=lambda text: text[-30:],
)
def test_constants_past_a_limit_are_refused_before_any_work(text):
    with pytest.raises(fq.TooLargeError, match="limit"):
        Language().compile(text, {"n": NUMBER})


@pytest.mark.parametrize(
    "text",
    [
        "n**n**n**n",
        "[0] * 10**(4*n)",
        "array([[n]] * 10**4) + arange(10**4)",
        "array([arange(n * 10**4)])[[0] * 10**4]",
        "(lambda f: f(f))(lambda f: f(f))",
        "(lambda t: t(t)(t)(t)(t)(lambda x: x)(n))(lambda f: lambda x: f(f(x)))",
        "(lambda a: [a + 1, a + 2, a + 3, a + 4, a + 5, a + 6])(arange(n, 10**7))",
        f"{QUEUE}.number_in_system().rvs((n, 10**7))",
        f"{QUEUE}.sample_paths(arange(1000), replications=n * 10**4)",
    ],
    ids=lambda text: text[-30:],
)
def test_values_past_a_limit_are_refused_as_they_arise(text):
    with pytest.raises(fq.TooLargeError, match="limit"):
        value(text)


@pytest.mark.parametrize("text", ["'a' * n", "'%9999999999d' % n", "(lambda x: x.mean())(arange(n))", "sum(['a'] * n)"])
def test_text_and_arrays_have_no_back_doors(text):
    with pytest.raises(fq.ParameterError):
        value(text)


def test_a_function_of_one_variable():
    service = Language().function_of("0.05 + 0.004*sqrt(n)", "n")
    assert service(np.int64(4)) == pytest.approx(0.058)
    np.testing.assert_allclose(service(np.array([1, 2])), [0.054, 0.05 + 0.004 * math.sqrt(2)])


def test_a_model_may_call_a_lambda_as_often_as_it_needs():
    function = value("lambda size: sum(arange(10**4) * size)")
    assert [function(size) for size in range(3000)][-1] == 2999 * sum(range(10**4))


def test_a_simulated_number_has_its_interval():
    share = fq.BatchQueue({1: 3}, {1: 4}).simulate(10**5, 1).busy_fraction
    assert value(f"{QUEUE}.simulate(10**5, 1).busy_fraction.confidence_interval()[1]") == share.confidence_interval()[1]
