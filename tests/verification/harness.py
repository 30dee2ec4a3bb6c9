"""What the long checks share. They are seeded, and pass or fail on their own."""

import math
import warnings

import numpy as np
from scipy import stats

import fastq as fq

LOADS = [1e-6, 1e-3, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.9999]


def random_stream(rng, largest=6, task_rate=1.0, step=1):
    """{size: rate} with gaps, and rates up to a thousandfold apart."""
    sizes = step * rng.choice(np.arange(1, largest + 1), rng.integers(1, min(largest, 4) + 1), replace=False)
    rates = 10 ** rng.uniform(-3 if rng.random() < 0.2 else -1, 0, len(sizes))
    return dict(zip(sizes.tolist(), (rates * task_rate / (sizes @ rates)).tolist()))


def assert_within_error(law, x, true_cdf, twin_error, worst=1e-8):
    """The stated error is honest, and small enough to be worth stating."""
    miss = np.abs(law.cdf(x) - true_cdf).max()
    assert miss <= law.error + twin_error, f"the cdf is off by {miss:.2e}, but claims {law.error:.2e}"
    assert law.error <= worst


def covers(simulated, truth, statistic="mean", level=0.95):
    low, high = simulated.confidence_interval(statistic, level)
    return low <= truth <= high


def covers_or_warns(simulate, truth, level=0.95):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        covered = covers(simulate(), truth, level=level)
    return covered or any(each.category is fq.ApproximationWarning for each in caught)


def assert_coverage(hits, level=0.95, slack=0.02, highest=0.99):
    """Fail if the share of independent intervals that cover is, at the 0.1% level, under level - slack or too high."""
    covered, n = int(np.sum(hits)), len(hits)
    assert stats.binom.cdf(covered, n, level - slack) > 1e-3, f"only {covered} of {n} intervals cover"
    assert stats.binom.sf(covered - 1, n, highest) > 1e-3, f"{covered} of {n} intervals cover: they are too wide"


def least_budget(measure, seed=0):
    """The fewest events at which measure(events, seed) does not warn, or None if that is many."""
    events = 300
    while events < 2 * 10**7:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                measure(events, seed)
            except fq.AccuracyError:
                events *= 10
                continue
        if not caught:
            return events
        events = math.ceil(float(str(caught[0].message).rpartition("=")[2].rstrip(".")))
    return None


def just_enough(measure, seed):
    """The measure from that budget."""
    events = least_budget(measure, seed)
    return events and measure(events, seed)
