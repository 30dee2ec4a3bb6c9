"""Every class that can state a queue gives the same answer about it, or refuses."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import fastq as fq

REFUSALS = (fq.AccuracyError, fq.TooLargeError)
MEASURES = ["number_in_system", "number_waiting", "waiting_time", "sojourn_time"]
BATCHES = ["1", "{1: 0.7, 4: 0.3}", "fq.Geometric(3)", "fq.Poisson(2)", "stats.logser(0.6)", "stats.zipf(6.5)"]
SERVICES = [
    "fq.Exponential(1)",
    "1",
    "fq.Erlang(2, 1)",
    "fq.HyperExponential([0.8, 0.2], [0.5, 3])",
    "fq.Uniform(0, 2)",
    "fq.LogNormal(1, 1)",
    "stats.weibull_min(0.5, scale=0.5)",
    "stats.pareto(3.5, scale=5 / 7)",
    "stats.pareto(6.5, scale=11 / 13)",
]


def statements(batch, service, load, buffer=None):
    """M^X/G/1 with a mean service of 1, in each class that takes it."""
    rate = load / fq.InfiniteServerQueue(1, batch, 1).number_in_system().mean()
    stream = fq.Batches(rate, batch)
    models = [fq.BulkServiceQueue(stream, service, 1, buffer=buffer), fq.MultiServerQueue(stream, service, 1, buffer)]
    if buffer is None:
        models.append(fq.SemiMarkovQueue(rate, batch, service=service))
        if service == fq.Exponential(1):
            models += [fq.BatchQueue(stream, 1), fq.Tandem(stream, [1])]
    return models


def questions(scale):
    yield from (("moment", n) for n in (1, 2, 3, 4, 6, 12, 25, 60))
    yield from (("mgf", t / scale) for t in (-1, 1e-3, 0.03, 0.1, 0.2, 0.3, 0.38, 0.6, 0.9, 1.5, 4))
    yield from ((name, x * scale) for name in ("sf", "logsf") for x in (3, 30, 100, 1000))
    yield from (("isf", tail) for tail in (1e-3, 1e-9, 1e-12))


def law_of(model, measure):
    if isinstance(model, fq.Tandem):
        return model.number_in_system(0) if measure == "number_in_system" else None
    try:
        return getattr(model, measure)()
    except (AttributeError, fq.ParameterError, *REFUSALS):
        return None


def disagreements(models, measure, scale):
    laws = {type(model).__name__: law for model in models if (law := law_of(model, measure))}
    for name, argument in questions(scale) if len(laws) > 1 else ():
        answers = {}
        for kind, law in laws.items():
            try:
                value = float(getattr(law, name)(argument))
                slack = law.error if name == "sf" else 1e-3 * (1 + abs(value)) if name in ("logsf", "isf") else 0.0
                answers[kind] = value, slack
            except REFUSALS:
                pass
        for (a, a_slack), (b, b_slack) in itertools.combinations(answers.values(), 2):
            if not (a == b or abs(a - b) <= 1e-6 * abs(b) + a_slack + b_slack < math.inf):
                yield f"{measure}().{name}({argument:g}): { {kind: value for kind, (value, _) in answers.items()} }"
                break


CASES = list(itertools.product(BATCHES[:-1], SERVICES[:-2], [(0.03, None), (0.7, None), (0.7, 6)]))
DRAWN = [CASES[place] for place in np.random.default_rng(1).choice(len(CASES), 14, replace=False)]
HEAVY = [("1", "stats.pareto(6.5, scale=11 / 13)", (0.03, None)), ("stats.zipf(6.5)", "fq.Uniform(0, 2)", (0.03, None))]


@pytest.mark.parametrize(("batch", "service", "setting"), DRAWN + HEAVY)
def test_moments_transforms_and_far_tails_agree(batch, service, setting):
    models = statements(*(eval(law, {"fq": fq, "stats": stats}) for law in (batch, service)), *setting)
    assert [line for measure in MEASURES for line in disagreements(models, measure, 1 / (1 - setting[0]))] == []


@pytest.mark.parametrize(
    ("law", "question", "truth"),
    [
        (lambda: fq.BulkServiceQueue(0.5, stats.pareto(3.5, scale=5 / 7), 1), lambda law: law.moment(3), math.inf),
        (lambda: fq.BulkServiceQueue(0.5, fq.LogNormal(1, 1), 1), lambda law: law.mgf(1e-3), math.inf),
        (
            lambda: fq.BulkServiceQueue(0.9, fq.Exponential(1), 1),
            lambda law: law.mgf(0.1),
            0.1 / (1 - 0.9 * math.e**0.1),
        ),
        (lambda: fq.MultiServerQueue(0.9, fq.Exponential(1), 1), lambda law: law.logsf(9999), 1e4 * math.log(0.9)),
    ],
)
def test_what_is_known_is_answered(law, question, truth):
    assert question(law().number_in_system()) == pytest.approx(truth, rel=1e-9)


def test_a_variance_that_rests_on_the_cut_is_refused():
    with pytest.raises(fq.AccuracyError, match="too rare"):
        fq.BulkServiceQueue(0.5, stats.pareto(3.5, scale=5 / 7), 1).number_in_system().var()


@pytest.mark.parametrize(("rate", "mean", "servers"), [(0.57, 100, 57), (0.1, 30, 3), (0.07, 100, 7), (1 / 49, 49, 1)])
def test_a_load_of_1_on_paper_is_unstable_in_every_class(rate, mean, servers):
    service, each = fq.Exponential(mean), rate / servers
    models = [
        fq.MultiServerQueue(rate, service, servers),
        fq.BulkServiceQueue(rate, service, servers),
        fq.ThresholdQueue(fq.Poisson(rate), mean, servers),
        fq.BatchQueue(rate, {servers: 1 / mean}),
        fq.SemiMarkovQueue(each, service=service),
        fq.ProcessorSharingQueue(each, service),
        fq.Tandem(rate, [servers / mean]),
        fq.GeometricTandem(rate, [servers / mean]),
    ]
    for model in models:
        for view in (model, model.simulate(10**4, 1)):
            with pytest.raises(fq.UnstableError):
                view.number_in_system(*[0] * ("Tandem" in type(model).__name__)).mean()


def test_a_periodic_count_costs_nothing_near_load_1():
    """The phases alternate at each arrival, so the stream is Poisson, and the solver cannot tell."""
    alternating, rate = fq.MarkovArrivals([[-1, 0], [0, -1]], [[0, 1], [1, 0]]), 4 * (1 - 1e-7)
    found, poisson = (fq.BulkServiceQueue(each, rate, 4).number_in_system() for each in (alternating, 1))
    assert found.ppf(0.99) == pytest.approx(poisson.ppf(0.99), rel=1e-6)
