"""The servers that `--for` knows: the rule of each, and its settings under its own names.

Each starts a batch when it is full or its timer runs out, so it has no threshold but the capacity.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from fastq.errors import ParameterError
from fastq.models.threshold.replayer import TRITON, Pool
from fastq.tune.search import Setting

Settings = dict[str, Any]


_LITSERVE_TIMEOUT = 30


class Peaks(NamedTuple):
    requests: int
    """The most that were in the server at once."""
    latency: float


class Product(NamedTuple):
    name: str
    timer: str
    settings: Callable[[Setting, Pool, Peaks], Settings]
    text: Callable[[Settings], str]
    of_several: str
    """What to know if there is more than one server."""
    has_buffer: bool = False
    pool_can_wait: bool = True

    def pool(self, servers: int, buffer: int | None, timer: str | None) -> Pool:
        own = "oldest" if self.timer == TRITON else self.timer
        if timer not in (None, own):
            raise ParameterError(f"--timer: {self.name} has the timer {own!r}, not {timer!r}. Leave it out.")
        if buffer is not None and not self.has_buffer:
            raise ParameterError(f"--buffer: the batcher of {self.name} has no limit on its line. Leave it out.")
        if buffer == 0:
            raise ParameterError(f"--buffer: {self.name} takes 0 for no limit. Give 1 or more, or leave it out.")
        return Pool(servers, buffer, self.timer)


def _ray(setting: Setting, pool: Pool, peaks: Peaks) -> Settings:
    return {
        "max_batch_size": setting.capacity,
        "batch_wait_timeout_s": setting.timeout or 0.0,
        "max_concurrent_batches": pool.servers,
        # Requests beyond this stay in the router, where their timer does not run. The default is 5.
        "max_ongoing_requests": 2 * max(peaks.requests, setting.capacity * pool.servers),
    }


def _ray_text(settings: Settings) -> str:
    *batch, ongoing = (f"{name}={value}" for name, value in settings.items())
    return f"@serve.deployment({ongoing})  # on the class\n@serve.batch({', '.join(batch)})  # on its method"


def _litserve(setting: Setting, pool: Pool, peaks: Peaks) -> Settings:
    timeout = setting.timeout or 0.0
    settings = {"max_batch_size": setting.capacity, "batch_timeout": timeout, "workers_per_device": pool.servers}
    # The server fails a request that has waited for its own timeout, and will not start with a longer batch_timeout.
    needed = math.ceil(2 * max(timeout, peaks.latency))
    return settings | {"timeout": needed} if needed > _LITSERVE_TIMEOUT else settings


def _litserve_text(settings: Settings) -> str:
    return (
        "api = YourLitAPI(max_batch_size={max_batch_size}, batch_timeout={batch_timeout})\n"
        "server = litserve.LitServer(api, devices=1, workers_per_device={workers_per_device}"
        + (", timeout={timeout})" if "timeout" in settings else ")")
    ).format(**settings)


def _triton(setting: Setting, pool: Pool, peaks: Peaks) -> Settings:
    return {
        "max_batch_size": setting.capacity,
        "max_queue_delay_microseconds": round((setting.timeout or 0) * 1e6),
        "max_queue_size": pool.buffer or 0,
        "count": pool.servers,
    }


def _triton_text(settings: Settings) -> str:
    lines = [
        "max_batch_size: {max_batch_size}",
        "dynamic_batching {{",
        "  max_queue_delay_microseconds: {max_queue_delay_microseconds}",
        *["  default_queue_policy {{ max_queue_size: {max_queue_size} }}"] * (settings["max_queue_size"] > 0),
        "}}",
        "instance_group [ {{ count: {count} }} ]",
    ]
    return "\n".join(lines).format(**settings)


PRODUCTS = {
    "ray": Product(
        "Ray Serve 2.61",
        "oldest",
        _ray,
        _ray_text,
        "The servers here are concurrent batches of one replica, which must not slow each other. Replicas each have "
        "a line of their own, and fill batches more slowly: for those, tune on the log of one replica.",
    ),
    "litserve": Product(
        "LitServe 0.2.19",
        "window",
        _litserve,
        _litserve_text,
        "Several workers of LitServe take requests from one another's batches, which replay does not follow, so only "
        "batch_timeout=0 was tried. The workers must not slow each other.",
        pool_can_wait=False,
    ),
    "triton": Product(
        "Triton 2.51",
        TRITON,
        _triton,
        _triton_text,
        "The servers here are instances of the model, which must not slow each other. Triton's count is for each GPU.",
        has_buffer=True,
    ),
}
