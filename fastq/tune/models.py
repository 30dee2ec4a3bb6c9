"""What exact queues would say of the traffic. Replay decides, so they are only a comparison."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastq.errors import FastqError, UnstableError
from fastq.laws.correlated import Modulated
from fastq.models.bulk_service import BulkServiceQueue
from fastq.models.threshold.replayer import TRITON, Pool
from fastq.tune.percentile import P99, Percentile
from fastq.tune.search import Setting
from fastq.tune.service import Service
from fastq_kernels.arrays import Floats

MODELS = {"poisson": "Poisson arrivals at the same rate", "modulated": "a fitted Modulated stream"}

_LARGEST_CAPACITY = 1024
_MOST_FITTED = 20_000
_STRETCHES = 20
_PHASES = 4
"""More cost seconds to fit and to solve, and move the latencies by a few per cent."""
_MOST_STATES, _MOST_EVENTS = 2000, 30_000


class Prediction(NamedTuple):
    mean: float
    p99: float
    latency: float


def compare(
    times: Floats, service: Service, setting: Setting, pool: Pool, percentile: Percentile = P99
) -> dict[str, Prediction | str]:
    """For "poisson" and "modulated" arrivals, the prediction, or why there is none."""
    if service.own.given:
        return dict.fromkeys(MODELS, "they take all requests to be alike")
    if pool.timer == TRITON and (setting.threshold > 1 or pool.buffer):
        return dict.fromkeys(MODELS, "they do not follow Triton's rule")
    if pool.servers > 1 or (pool.timer != "oldest" and setting.threshold > 1):
        return dict.fromkeys(MODELS, "they have one server, whose timer runs from the oldest request")
    if len(times) < 20 or not times[-1]:
        return dict.fromkeys(MODELS, "the trace is too short")
    rate = (len(times) - 1) / float(times[-1])
    return {
        "poisson": _solved(lambda: (rate, 1, rate), service, setting, pool, percentile),
        "modulated": _solved(lambda: _fitted(times), service, setting, pool, percentile),
    }


def _fitted(times: Floats) -> tuple[Modulated, int, float]:
    """The stream, its phases, and its highest rate of events. A long trace gives stretches from all over it."""
    gaps = np.diff(times)
    if len(gaps) > _MOST_FITTED:
        mean, length = gaps.mean(), _MOST_FITTED // _STRETCHES
        starts = np.linspace(0, len(gaps) - length, _STRETCHES).astype(np.int64)
        gaps = gaps[(starts[:, None] + np.arange(length)).ravel()]
        gaps *= mean / (gaps.mean() or 1)
    stream = Modulated.fit(np.append(0, np.cumsum(gaps)), _PHASES)
    events = np.asarray(stream.rates) + np.abs(np.asarray(stream.switching)).sum(axis=1)
    return stream, len(events), float(events.max())


def _solved(
    arrivals: Callable[[], tuple[Any, int, float]],
    service: Service,
    setting: Setting,
    pool: Pool,
    percentile: Percentile,
) -> Prediction | str:
    too_large = "the model is too large to solve quickly"
    if service.is_random:
        return "service is random, which is slow to solve"
    if setting.capacity > _LARGEST_CAPACITY:
        return too_large
    try:
        with warnings.catch_warnings(action="ignore"):
            stream, phases, fastest = arrivals()
            events = fastest * (service(setting.capacity).mean + (setting.timeout or 0))
            if phases * max(setting.capacity, pool.buffer or 0) > _MOST_STATES or phases * events > _MOST_EVENTS:
                return too_large
            latency = BulkServiceQueue(stream, service, *setting, pool.buffer).sojourn_time()
            return Prediction(latency.mean(), *latency.ppf([0.99, percentile.level / 100]).tolist())
    except UnstableError:
        return "the load is 1 or more"
    except FastqError:
        return "there is no exact solution at this setting"
