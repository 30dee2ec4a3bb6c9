import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastq as fq


@given(st.integers(-50, 10**6), st.sampled_from([None, 10**6]))
def test_a_whole_number_up_to_a_million_takes_under_50_calls(edge, high):
    calls = []
    assert fq.smallest(lambda n: calls.append(n) or -n, -edge, low=-50, high=high) == edge
    assert len(calls) < 50 and all(type(n) is int for n in calls)
    calls.clear()
    assert fq.largest(lambda n: calls.append(n) or n, edge, low=-50, high=high) == edge and len(calls) < 50


@given(st.floats(1e-9, 1e9))
def test_a_real_edge_is_met_and_not_passed(edge):
    least, most = (
        fq.smallest(lambda x: 1 / (1 + x / edge), 0.5, low=0.0),
        fq.largest(math.sqrt, math.sqrt(edge), low=0.0),
    )
    assert 1 / (1 + least / edge) <= 0.5 and math.sqrt(most) <= math.sqrt(edge)
    assert (least, most) == pytest.approx((edge, edge), rel=1e-9, abs=0)


def test_flat_stretches_instability_and_either_direction():
    assert fq.largest(math.floor, 3, low=0.0) == pytest.approx(4, rel=1e-9)
    assert fq.smallest(lambda mu: fq.BatchQueue(8, mu).sojourn_time().mean(), 100, low=0.1) == pytest.approx(8.01)
    assert fq.smallest(abs, 5, low=2) == 2 and fq.largest(lambda n: -n, -5, low=2, high=9.5) == 9


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (lambda: fq.smallest(lambda n: 1 + 1 / n, 0.5, low=1, high=4), "best was 1.25, at x = 4"),
        (lambda: fq.smallest(lambda n: n, 0.5, low=1), "best was 1,"),
        (lambda: fq.largest(lambda rate: fq.BatchQueue(rate, 1).sojourn_time().mean(), 9, low=2.0), "unstable"),
        (lambda: fq.largest(lambda n: 0, 1, low=0), "Give high"),
        (lambda: fq.smallest(lambda n: math.nan, 1, low=0), r"function\(0\)"),
        (lambda: fq.smallest(abs, 1, low=3, high=2), "high"),
        (lambda: fq.smallest(3, 1, low=0), "function"),
    ],
)
def test_what_cannot_be_met_says_why(search, message):
    with pytest.raises(fq.ParameterError, match=message):
        search()
