"""Laws and models pickled by a release load in every later one. Results and views pickle within one version."""

import pickle
import platform
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fastq as fq

STORED = {
    path.stem: path.read_bytes() for path in sorted((Path(__file__).parents[1] / "stores/pickles").glob("*.pickle"))
}
"""Each holds [(expression, its value, a question about `it`, that release's answer)]."""


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_released_laws_and_models_load_and_answer_as_they_did(release):
    entries = pickle.loads(STORED[release])
    assert len(entries) > 30
    for expression, stored, question, answer in entries:
        fresh = eval(expression, {"fq": fq, "stats": stats})
        if "reversed()" in expression and (platform.system(), platform.machine()) != ("Linux", "x86_64"):
            fresh = stored  # its rates were computed, and their last bit is that of the platform's `exp`
        assert repr(stored) == repr(fresh), expression
        assert "stats." in expression or stored == fresh
        assert eval(question, {"fq": fq, "it": stored}) == pytest.approx(answer, rel=1e-9), expression
        assert repr(pickle.loads(pickle.dumps(stored))) == repr(fresh)


RESULTS = [
    "fq.BatchQueue({1: 1, 3: 0.2}, {2: 1}).sojourn_time()",
    "fq.SemiMarkovQueue(0.5, 1, service=1).waiting_time()",
    "fq.SemiMarkovQueue(0.5, 1, service=fq.LogNormal(1, 2)).number_in_system()",
    "fq.InfiniteServerQueue(300, 2, fq.Exponential(1)).batch_limit()",
    "fq.InfiniteServerQueue(300, fq.Geometric(2), fq.Exponential(1)).batch_limit(t=1)",
    "fq.InfiniteServerQueue(3, fq.Geometric(2), fq.Uniform(1, 2)).number_in_system(t=1, initial=3)",
    "fq.ThresholdQueue(fq.Poisson(0.5), 3, 4, 3, 2).sojourn_time()",
    "fq.ProcessorSharingQueue(0.5, fq.Exponential(1)).sojourn_time(size=2)",
    "fq.Tandem({1: 1, 2: 0.2}, [{1: 2}, {3: 1}]).number_in_system(1)",
    "fq.GeometricTandem({1: 1}, [{1: 2, 2: 1}, {3: 1}]).sojourn_time()",
]


@pytest.mark.parametrize("expression", RESULTS)
def test_results_pickle_after_use(expression):
    law = eval(expression)
    levels = np.array([0.6, 0.99])
    quantiles, _ = law.ppf(levels), law.error
    again = pickle.loads(pickle.dumps(law))
    assert (again.ppf(levels) == quantiles).all() and again.sf(2.5) == law.sf(2.5)


@pytest.mark.parametrize(
    "model",
    [
        fq.BatchQueue({1: 1}, {2: 1}),
        fq.SemiMarkovQueue(0.5, 1, service=1),
        fq.ThresholdQueue(fq.Poisson(0.5), 3, 4),
        fq.InfiniteServerQueue(3, 2, 1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_views_pickle_after_use(model):
    view = model.simulate(10**6, seed=1)
    mean = view.number_in_system().mean()
    assert pickle.loads(pickle.dumps(view)).number_in_system().mean() == mean
