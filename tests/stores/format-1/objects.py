"""The sweeps whose stores fastq 0.1.0 wrote in `objects`. Their source is stored, so edit nothing here."""

import dataclasses
import functools

from scipy import stats

import fastq as fq

CALLS = []
RIGHT = {"sound": [1, 2, 3, 4, 5], "doubtful": [1, 5, 1, 2], "lambda": [1], "state": [3], "seed": [42]}


@dataclasses.dataclass
class Fixed:
    k: int

    def mean(self):
        return self.k

    def __call__(self, x):
        return noted(self.k * x)


def four(k=4):
    return k


def constant(k):
    def value(*, k=k):
        return k

    return value


def noted(y):
    CALLS.append(y)
    return {"y": round(y, 9)}


def size(x):
    if hasattr(x, "mean"):
        return noted(x.mean() if callable(x.mean) else x.mean)
    return noted(x())


def echo(x, seed):
    return noted(seed)


def run(folder):
    def swept(name, function, values, **options):
        CALLS.clear()
        return name, fq.sweep(function, {"x": values}, n_jobs=1, store=folder / name, **options), len(CALLS)

    histograms = [stats.rv_histogram(([1, 1], [0, k, 2 * k]), density=False)() for k in (1, 5)]
    yield swept("sound", size, [fq.Poisson(1), stats.gamma(2), Fixed(3), four, functools.partial(four, 5)])
    yield swept("doubtful", size, [*histograms, constant(1), constant(2)])
    yield swept("lambda", lambda x: noted(x), [1])
    yield swept("state", Fixed(3), [1], version="1")
    yield swept("seed", functools.partial(echo, seed=42), [1])
