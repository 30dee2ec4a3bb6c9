"""Every model and view answers the same questions."""

import copy
import inspect
import math
import pickle
import re

import numpy as np
import pytest
from scipy import stats

import fastq as fq
from fastq._measures import LAWS, NUMBERS, views_of
from fastq._value import Law, Model
from wheels import ROOT

EXAMPLES = {
    "BatchQueue": lambda: fq.BatchQueue({1: 1, 3: 0.2}, {1: 1, 2: 0.5}),
    "GeometricBatchQueue": lambda: fq.GeometricBatchQueue({1: 1, 3: 0.2}, {1: 1, 2: 0.5}, rho=None),
    "ThresholdQueue": lambda: fq.ThresholdQueue(fq.Poisson(0.5), 3, 4, 2),
    "BulkServiceQueue": lambda: fq.BulkServiceQueue(2, 1, 4, 2),
    "SemiMarkovQueue": lambda: fq.SemiMarkovQueue(0.3, 2, service=1, first_service=fq.Exponential(2)),
    "MultiServerQueue": lambda: fq.MultiServerQueue({1: 1, 2: 1}, fq.Exponential(1), 4),
    "InfiniteServerQueue": lambda: fq.InfiniteServerQueue(3, 2, fq.Exponential(1)),
    "ProcessorSharingQueue": lambda: fq.ProcessorSharingQueue(0.6, fq.Exponential(1)),
    "PriorityQueue": lambda: fq.PriorityQueue([{1: 0.3, 2: 0.2}], fq.Exponential(1)),
    "Queue": lambda: fq.Queue(fq.Renewal(fq.Erlang(2, 0.5)), fq.Exponential(1), servers=3),
    "Tandem": lambda: fq.Tandem(1, [2, {2: 1}]),
    "GeometricTandem": lambda: fq.GeometricTandem(1, [2, {2: 1}]),
    "GeometricNetwork": lambda: fq.GeometricNetwork([1, None], [3, 3], [[0, 1], [0.3, 0]]),
}
PUBLIC = [name for name in fq.__all__ if isinstance(kind := getattr(fq, name), type) and issubclass(kind, Model)]
LETTERS = {"E": None, "H": "heavy_traffic", "S": "simulate"}


def test_the_manual_shows_which_view_has_which_measure():
    text = (ROOT / "docs/models.md").read_text(encoding="utf-8").partition("## Measures")[2]
    header, _, *rows = (line.strip("|").split("|") for line in text.splitlines() if line.startswith("|"))
    shown = {
        row[0].strip(" `"): {name.strip(" `"): cell.split() for name, cell in zip(header[1:], row[1:])} for row in rows
    }
    assert sorted([*shown, "Queue"]) == sorted(PUBLIC)
    for name in shown:
        model = getattr(fq, name)
        kinds = {letter: views_of(model).get(method) if method else model for letter, method in LETTERS.items()}
        for measure in (*LAWS, *NUMBERS[:1]):
            assert shown[name][measure] == [letter for letter in kinds if hasattr(kinds[letter], measure)], (
                name,
                measure,
            )


@pytest.mark.filterwarnings("ignore:This queue is far from heavy traffic")
@pytest.mark.parametrize("name", PUBLIC)
def test_every_view_has_a_summary_and_the_simulated_one_agrees(name):
    model = EXAMPLES[name]()
    exact, run = model.summary(), model.simulate(precision=0.02, rng=1)
    assert list(exact.columns) == ["mean", "std", "p50", "p90", "p99", "error"] and exact.notna().all(axis=None)
    simulated = run.summary()
    assert list(simulated.columns[-2:]) == ["low", "high"] and run.seed == 1
    assert simulated.loc[exact.index, "mean"].to_numpy() == pytest.approx(exact["mean"].to_numpy(), rel=0.05)
    for method in views_of(type(model)).keys() - {"simulate", "during"}:
        table = getattr(model, method)().summary()
        assert (table["mean"].notna() | (table.get("refused", "") != "")).all()
    if hasattr(type(model), "busy_fraction"):
        low, high = run.busy_fraction.confidence_interval(0.9999)
        assert low <= model.busy_fraction <= high < low + 0.2


@pytest.mark.parametrize("name", PUBLIC)
def test_replace_and_rng(name):
    model = EXAMPLES[name]()
    assert model.replace() == model == model.__replace__()
    assert (model.sample_paths([1, 5], 3, rng=4) == model.sample_paths([1, 5], 3, seed=4)).all()
    with pytest.raises(fq.ParameterError, match="only one"):
        model.simulate(seed=1, rng=1)
    with pytest.raises(fq.ParameterError, match=next(iter(inspect.signature(type(model)).parameters))):
        model.replace(colour=1)


def test_replace_checks_as_the_constructor_does():
    queue = fq.BatchQueue(0.8, 1)
    assert queue == fq.BatchQueue({1: 0.8}, {1: 1}) and queue.replace(departures=2).load == 0.4 and queue.load == 0.8
    assert fq.Erlang(2, 1).replace(mean=3) == fq.Erlang(2, 3) and issubclass(fq.Erlang, Law)
    assert getattr(copy, "replace", type(queue).replace)(queue, arrivals=0.1).load == 0.1
    with pytest.raises(fq.ParameterError, match="arrivals"):
        queue.replace(arrivals=-1)
    law = queue.number_in_system()
    assert (law.rvs(5, rng=1) == law.rvs(5, random_state=1)).all()
    assert fq.replay([0, 1], fq.Exponential(1), 2, rng=3).seed == 3
    assert list(fq.replay([0, 1], 1, 2).summary().index) == ["batch_size", "waiting_time", "sojourn_time"]


def test_a_network_is_summarised_by_node():
    table = fq.GeometricTandem(1, [2, 3]).summary()
    assert table.loc[("number_in_system", 1), "mean"] == pytest.approx(0.5)
    assert table.loc["sojourn_time", "mean"].to_dict() == pytest.approx({0: 1, 1: 0.5, "all": 1.5})


def test_a_refused_measure_does_not_take_the_others_with_it():
    table = fq.Tandem(1, [2, 0.5]).summary()
    assert table["mean"].iloc[0] == pytest.approx(1) and math.isnan(table["mean"].iloc[1])
    assert table["refused"].iloc[0] == "" and "load 2" in table["refused"].iloc[1]


def test_a_measure_that_only_another_view_has_says_which():
    tandem = fq.Tandem(1, [2, 3])
    with pytest.raises(fq.ParameterError, match=re.escape("simulate().sojourn_time")):
        tandem.sojourn_time()
    with pytest.raises(AttributeError, match="Ask the model"):
        fq.ThresholdQueue(fq.Poisson(0.1), 1, 2).heavy_traffic().batch_size()
    assert not hasattr(tandem, "sojourn_time") and not hasattr(tandem, "anything")


def test_showing_a_model_computes_nothing():
    queue = fq.BatchQueue(0.8, 1)
    before = set(vars(queue))
    assert repr(queue) and not hasattr(queue, "_repr_html_") and set(vars(queue)) == before


@pytest.mark.parametrize("rate", [1e-9, 0.3, 0.9999])
def test_number_waiting_of_mm1(rate):
    law = fq.SemiMarkovQueue(rate, service=fq.Exponential(1)).number_waiting()
    mean, second = rate**2 / (1 - rate), rate**2 * (1 + rate) / (1 - rate) ** 2
    assert (law.mean(), law.moment(2), law.sf(3)) == pytest.approx((mean, second, rate**5), rel=1e-8, abs=0)
    z = np.array([0, 0.3j, 0.9])
    assert law.pgf(z) == pytest.approx((1 - rate) * (1 + rate / (1 - rate * z)), rel=1e-8)
    assert pickle.loads(pickle.dumps(law)).ppf(0.5) == max(stats.geom(1 - rate).ppf(0.5) - 2, 0)


@pytest.mark.parametrize(
    "queue",
    [
        fq.ThresholdQueue(fq.Poisson(0.9999), 10, 10, 5),
        fq.SemiMarkovQueue(0.49995, 2, [[0.9, 0.1], [0.1, 0.9]], [0.5, fq.Exponential(1.5)]),
        fq.ProcessorSharingQueue(0.9999, fq.Exponential(1)),
    ],
)
def test_the_limits_of_delays_are_approached(queue):
    assert queue.heavy_traffic().sojourn_time().distance(queue.sojourn_time()) < 3e-3


def test_the_limit_of_processor_sharing_is_a_product_of_exponentials():
    law = fq.ProcessorSharingQueue(0.5, fq.Exponential(1)).heavy_traffic().sojourn_time()
    for x in (1e-7, 1e-3, 1, 30):
        assert law.sf(x) == pytest.approx(
            stats.expon.expect(lambda e, x=x: math.exp(-x / 2 / e), points=None), rel=1e-6
        )
    assert law.cdf(1.9e-6) == pytest.approx(1 - law.sf(1.9e-6), rel=1e-9)
    for s in (1e-3, 0.011, 5):
        assert law.lst(s) == pytest.approx(stats.expon.expect(lambda e, s=s: 1 / (1 + 2 * s * e)), rel=1e-9)
    assert (law.moment(2), law.mgf(1e-9)) == (16, math.inf)
