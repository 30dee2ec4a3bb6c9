"""What the exact queue would say if the requests were Poisson. Real traffic is not, so it is only a comparison."""

import math
import warnings
from typing import NamedTuple

from fastq.errors import FastqError
from fastq.laws.named import Poisson
from fastq.models.threshold import ThresholdQueue
from fastq.tune.search import Setting
from fastq.tune.service import Service

_SLOTS_PER_SERVICE = 25
_MOST_WORK = 5e5  # capacity times slots: a comparison is not worth more than a few seconds
_LARGEST_CAPACITY = 1024


class Prediction(NamedTuple):
    mean: float
    p99: float


def predict(rate: float, service: Service, setting: Setting) -> Prediction | None:
    """None if the service is random, or the model unstable or too large."""
    slot = service.scale / _SLOTS_PER_SERVICE
    timeout = None if setting.timeout is None else round(setting.timeout / slot)
    lengths = [service(size).mean / slot for size in range(1, setting.capacity + 1)]
    work = setting.capacity * max(*lengths, timeout or 0)
    if service.is_random or min(lengths) < 1 or work > _MOST_WORK or setting.capacity > _LARGEST_CAPACITY:
        return None

    def slots(size: int) -> dict[int, float]:
        """Split between its two neighbours, to keep the mean."""
        share, whole = math.modf(round(lengths[size - 1], 9))
        return {int(whole): 1 - share, int(whole) + 1: share}

    try:
        with warnings.catch_warnings(action="ignore"):
            queue = ThresholdQueue(Poisson(rate * slot), slots, setting.capacity, setting.threshold, timeout)
            latency = queue.sojourn_time()
            return Prediction(latency.mean() * slot, float(latency.ppf(0.99)) * slot)
    except FastqError:
        return None
