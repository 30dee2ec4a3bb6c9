"""A model of each family that has a drift, and its exact law, for the tests of far tails."""

import fastq as fq

BURSTS = fq.Modulated([3.6, 10.8], [[0, 1], [1, 0]])
CASES = {
    "batch": (fq.BatchQueue({1: 1.2, 3: 0.5}, {1: 1, 2: 1}), "number_in_system()"),
    "batch, sojourn": (fq.BatchQueue({1: 0.3, 3: 0.2}, 1), "sojourn_time()"),
    "lognormal": (fq.SemiMarkovQueue(0.9, service=fq.LogNormal(1, 1.3)), "waiting_time()"),
    "types": (fq.SemiMarkovQueue(0.43, 2, [[0.9, 0.1], [0.1, 0.9]], [0.5, fq.Exponential(1.5)]), "number_in_system()"),
    "many servers": (fq.MultiServerQueue(9, fq.Erlang(2, 1), 10), "waiting_time()"),
    "many servers, length": (fq.MultiServerQueue({1: 3, 3: 2}, fq.Exponential(1), 10), "number_in_system()"),
    "batching": (fq.BulkServiceQueue(BURSTS, lambda n: fq.Erlang(8, 0.6 + 0.05 * n), 8), "waiting_time()"),
    "threshold": (fq.ThresholdQueue(fq.Poisson(0.9), fq.NegativeBinomial(2, 5), 5, 3, 3), "sojourn_time()"),
    "sharing": (fq.ProcessorSharingQueue(0.8, fq.Exponential(1)), "sojourn_time()"),
    "tandem": (fq.Tandem(0.85, [1, 1]), "number_in_system(1)"),
    "network": (fq.GeometricNetwork([0.4, None], [1, 1], [[0, 1], [0.5, 0]]), "number_in_system(1)"),
}
SHARES = {
    "bursts": (fq.BulkServiceQueue(BURSTS, fq.Erlang(8, 1), 8, buffer=200), "blocking_probability"),
    "whole": (fq.MultiServerQueue(fq.Batches(1, 2), fq.Exponential(1), 3, 50, admit="whole"), "blocking_probability"),
    "Erlang C": (fq.MultiServerQueue(8, fq.Exponential(1), 24), "wait_probability"),
    "Erlang A": (
        fq.MultiServerQueue(8, fq.Exponential(1), 22, patience=fq.Exponential(0.2)),
        "abandonment_probability",
    ),
}


def law_of(case, **simulation):
    model, measure = CASES[case]
    return eval(f"view.{measure}", {"view": model.simulate(**simulation) if simulation else model})
