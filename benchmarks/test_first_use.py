"""First use: a new process with an empty kernel cache, imports included."""

import os
import re
import subprocess
import sys
import tempfile
import time

FIVE_LINES = """
import numba, numpy as np
@numba.njit
def f(x):
    y = np.empty(len(x))
    for i in range(len(x)):
        y[i] = x[i] ** 2 + 1
    return y.sum()
f(np.ones(3))
"""
IMPORTED = re.compile(r"\b([A-Z]\w+|roots_in_disk)")
UP, DOWN, ON = "{1: 0.3, 3: 0.2}", "{1: 0.5, 2: 0.4}", "{1: 0.6, 2: 0.5}"
QUEUES = {
    f"BatchQueue({UP}, {DOWN})": ["number_in_system()", "sojourn_time()"],
    "ThresholdQueue(Poisson(0.9), Geometric(10), 10, 3)": ["number_waiting()", "waiting_time()"],
    "SemiMarkovQueue(0.8, 1, [[0.9, 0.1], [0.1, 0.9]], [0.5, Exponential(1.5)])": ["sojourn_time()"],
    "BulkServiceQueue(120, lambda n: 0.05 + 0.004 * n, 32)": ["sojourn_time()"],
    "MultiServerQueue({1: 2, 2: 1}, Exponential(1), 5)": ["waiting_time()"],
    "InfiniteServerQueue(3, Geometric(4), LogNormal(1, 1))": ["number_in_system()"],
    f"Tandem({UP}, [{DOWN}, {ON}])": ["number_in_system(1)"],
}
MEASURES = [
    *(
        f"{queue}{view}.{measure}.ppf(0.9)"
        for queue, measures in QUEUES.items()
        for measure in measures
        for view in ("", ".simulate(10**6, seed=1)")
    ),
    f"GeometricTandem({UP}, [{DOWN}, {ON}]).by_contour().sojourn_time().pdf(3)",
    "roots_in_disk([1, 2, 3, 4, 5])",
]


def cold(script):
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-Wignore", "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
        )
        return time.perf_counter() - start


def test_first_calls(record):
    """Each measure is timed between two runs of the yardstick, and keeps the better of two rounds."""
    best = dict.fromkeys(MEASURES, (float("inf"), 0, 0))
    before = cold(FIVE_LINES)
    for measure in MEASURES * 2:
        ours, after = cold(IMPORTED.sub(r"fq.\g<0>", f"import fastq as fq; {measure}")), cold(FIVE_LINES)
        best[measure], before = min(best[measure], (2 * ours / (before + after), ours, (before + after) / 2)), after
    _, ours, theirs = (sum(column) / len(best) for column in zip(*best.values()))
    against = "a five-line Numba function"
    record(f"the first call of {len(best)} measures: the mean", against, ours / theirs, None, 2.8, ours, theirs)
    ratio, ours, theirs = max(best.values())
    record("the slowest of them", against, ratio, None, 4.2, ours, theirs)
