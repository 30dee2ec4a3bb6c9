import copy
import inspect
import math
import pickle
import warnings
from functools import partial

import pytest

import fastq as fq

CALLS = [partial(fq.replay, [0, 1, 1.5], 2, 4), partial(fq.ThresholdQueue, fq.Poisson(0.5), 2, 4)]


@pytest.mark.parametrize("call", CALLS)
def test_a_timeout_with_no_threshold_warns_at_the_users_line_and_keeps_the_result(call):
    with pytest.warns(UserWarning, match="set threshold to the capacity") as caught:
        warned = call(timeout=3)
    assert [each.filename for each in caught] == [__file__]
    assert warned.waiting_time().mean() == call().waiting_time().mean()
    assert "threshold: int = 1," in str(inspect.signature(call.func))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("given", [{}, {"timeout": 0}, {"timeout": math.inf}, {"timeout": 3, "threshold": 1}])
def test_nothing_else_warns(call, given):
    assert call(**given).waiting_time().mean() == pytest.approx(call().waiting_time().mean())


def test_copies_of_a_queue_do_not_warn():
    with pytest.warns(UserWarning, match="threshold"):
        queue = CALLS[1](timeout=3)
    with warnings.catch_warnings(action="error"):
        assert pickle.loads(pickle.dumps(queue)) == copy.deepcopy(queue) == CALLS[1]().replace(timeout=3) == queue
    assert type(queue.threshold) is int
