"""The sweeps whose stores fastq 0.2.0 wrote beside this file. Their source is stored, so edit nothing here."""

import functools

import fastq as fq
from fastq import replay, smallest

CALLS = []


def models():
    return [
        fq.BatchQueue({1: 1, 3: 0.2}, {2: 1}),
        fq.GeometricBatchQueue({1: 1}, {2: 1}),
        fq.ThresholdQueue(fq.Poisson(0.5), 3, 4, 2),
        fq.BulkServiceQueue(2, fq.Erlang(2, 1), 4, 2, 0.5),
        fq.BulkServiceQueue(fq.Modulated([1, 3], [[0, 1], [1, 0]]), 1, 4),
        fq.SemiMarkovQueue(0.3, 2, service=1),
        fq.MultiServerQueue(3, fq.Exponential(1), 4),
        fq.MultiServerQueue(fq.Batches(1, fq.Geometric(2)), fq.Exponential(1), 4, 9),
        fq.InfiniteServerQueue(3, 2, fq.Exponential(1)),
        fq.ProcessorSharingQueue(0.6, fq.Exponential(1)),
        fq.Tandem(1, [2, {2: 1}]),
        fq.GeometricTandem(1, [2, {2: 1}]),
        fq.GeometricNetwork([1, None], [3, 3], [[0, 1], [0.3, 0]]),
    ]


def functions():
    named = [fq.replay, fq.smallest, fq.largest, fq.sweep, fq.read_sweep, fq.invert_laplace, fq.roots_in_disk]
    return [*named, fq.balanced_batch_law, functools.partial(fq.replay, capacity=2)]


def bound_methods():
    methods = [getattr(model, name) for model in models() for name in ("simulate", "sample_paths", "number_in_system")]
    return [*methods, fq.Modulated([1, 3], [[0, 1], [1, 0]]).arrival_times, fq.Modulated.fit]


def plain_methods():
    return [fq.BatchQueue.simulate, fq.Tandem.simulate, fq.MultiServerQueue.waiting_time, fq.Distribution.rvs]


def seeded(x, seed):
    CALLS.append(x)
    return {"seed": seed}


def given(x, tools):
    CALLS.append(x)
    return {"y": x * len(tools)}


def reading(x):
    CALLS.append(x)
    return {"y": smallest(lambda n: replay([0, 0, 0], x, n).sojourn_time().mean(), at_most=x, low=1)}


def run(folder):
    def swept(name, function, values):
        CALLS.clear()
        return name, fq.sweep(function, {"x": values}, n_jobs=1, store=folder / name), len(CALLS)

    yield swept("axes", seeded, [*models(), *functions(), *bound_methods()])
    yield swept("methods", seeded, plain_methods())
    yield swept("partial", functools.partial(given, tools=[*functions(), *bound_methods(), *plain_methods()]), [1, 2])
    yield swept("reading", reading, [1, 2])
