"""95% intervals cover at least 93% of 400 seeds: at the smallest budget that does not warn, and under `precision=`."""

import pytest
from harness import assert_coverage, covers, covers_or_warns, least_budget

import fastq as fq

SEEDS = 400
CASES = {
    "batch": (fq.BatchQueue({1: 1.3, 3: 0.5}, {1: 1, 2: 1}), "number_in_system()"),
    "batch, light": (fq.BatchQueue({1: 0.3}, {1: 1}), "number_in_system()"),
    "batch, rare large batches": (fq.BatchQueue({1: 0.5, 100: 0.002}, {1: 1}), "number_in_system()"),
    "batch, sojourn": (fq.BatchQueue({1: 1.1, 3: 0.4}, {1: 1, 2: 1}), "sojourn_time()"),
    "tandem": (fq.Tandem({1: 1.1, 3: 0.5}, [{1: 1, 2: 1.2}, {1: 1.5, 3: 0.5}]), "number_in_system(1)"),
    "network": (fq.GeometricNetwork([{1: 0.4}, None], [{1: 1}] * 2, [[0, 1], [0.5, 0]]), "number_in_system(1)"),
    "sharing": (fq.ProcessorSharingQueue(0.7, fq.Exponential(1)), "sojourn_time()"),
    "semi-Markov, lognormal": (fq.SemiMarkovQueue(0.85, service=fq.LogNormal(1, 1.3)), "waiting_time()"),
    "semi-Markov, rare large batches": (fq.SemiMarkovQueue(0.5, {1: 0.99, 40: 0.01}, service=1), "sojourn_time()"),
    "threshold": (fq.ThresholdQueue(fq.Poisson(0.9), 10, 10, 5), "number_waiting()"),
    "threshold, timeout": (fq.ThresholdQueue(fq.Poisson(0.7), fq.Geometric(10), 10, 5, 3), "waiting_time()"),
    "infinite server": (fq.InfiniteServerQueue(3, {1: 0.99, 50: 0.01}, fq.LogNormal(1, 1)), "number_in_system()"),
    "bulk service": (fq.BulkServiceQueue(120, lambda n: 0.05 + 0.004 * n, 16), "sojourn_time()"),
    "many servers": (fq.MultiServerQueue({1: 3, 3: 1}, fq.Exponential(1), 8), "number_in_system()"),
}
AWKWARD = {
    "servers nearly in step": (fq.MultiServerQueue(26, fq.Uniform(0.98, 1.02), 20, buffer=0), "number_in_system()"),
    "a rare spike": (
        fq.BulkServiceQueue(fq.Modulated([20, 1000], [[0, 1e-3], [1, 0]]), fq.Exponential(0.08), 32),
        "sojourn_time()",
    ),
    "a rare stuck task": (
        fq.MultiServerQueue(4, fq.Mixture([1 - 1e-4, 1e-4], [fq.Exponential(1), 300]), 5, buffer=0),
        "sojourn_time()",
    ),
    "a rare wait": (fq.MultiServerQueue(4, fq.Exponential(1), 12), "waiting_time()"),
    "two regimes": (fq.BulkServiceQueue(4, lambda n: 1.0 if n < 16 else 10.0, 64), "sojourn_time()"),
}


def ask(case, *arguments, **keywords):
    model, measure = (CASES | AWKWARD)[case]
    return eval(f"view.{measure}", {"view": model.simulate(*arguments, **keywords) if arguments else model})


def truths(case):
    exact = ask(case)
    return {"mean": exact.mean(), "var": exact.var(), 0.99: exact.ppf(0.99)}


@pytest.mark.parametrize("controls", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_at_the_smallest_budget(case, controls, record_property):
    events = least_budget(lambda events, seed: ask(case, events, seed, controls=controls))
    laws = [ask(case, events, seed, 1, controls=controls) for seed in range(SEEDS)]
    for statistic, truth in truths(case).items():
        hits = [covers(law, truth, statistic) for law in laws]
        record_property(str(statistic), float(sum(hits) / SEEDS))
        assert_coverage(hits, highest=1)


@pytest.mark.parametrize(("statistic", "precision"), [("mean", 0.01), ("var", 0.1), (0.99, 0.05)])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:No simulation can tell")
def test_under_precision(case, statistic, precision, record_property):
    truth = truths(case)[statistic]
    laws = (ask(case, None, seed, 1, precision=precision, statistic=statistic) for seed in range(SEEDS))
    hits = [covers(law, truth, statistic) for law in laws]
    record_property(str(statistic), float(sum(hits) / SEEDS))
    assert_coverage(hits, highest=1)


@pytest.mark.parametrize(("events", "precision"), [(10**5, None), (10**7, 0.1)])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_models_cover_or_warn(case, events, precision, record_property):
    truth = ask(case).mean()
    hits = [covers_or_warns(lambda: ask(case, events, seed, 1, precision=precision), truth) for seed in range(SEEDS)]  # noqa: B023
    record_property("mean", float(sum(hits) / SEEDS))
    assert_coverage(hits, highest=1)
