"""The servers that `--for` knows: the rule of each, and its settings under its own names.

Each starts a batch when it is full or its timer runs out, so it has no threshold but the capacity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from fastq.errors import ParameterError
from fastq.models.threshold.recorded import Pool
from fastq.tune.search import Setting

Settings = dict[str, Any]


class Product(NamedTuple):
    name: str
    timer: str
    settings: Callable[[Setting, Pool, int], Settings]
    """From the setting, the pool, and the most requests that were in the server at once."""
    text: Callable[[Settings], str]
    of_several: str
    """What to know if there is more than one server."""
    has_buffer: bool = False
    pool_can_wait: bool = True

    def pool(self, servers: int, buffer: int | None, timer: str | None) -> Pool:
        if timer not in (None, self.timer):
            raise ParameterError(f"--timer: {self.name} has the timer {self.timer!r}, not {timer!r}. Leave it out.")
        if buffer is not None and not self.has_buffer:
            raise ParameterError(f"--buffer: the batcher of {self.name} has no limit on its line. Leave it out.")
        if buffer == 0:
            raise ParameterError(f"--buffer: {self.name} takes 0 for no limit. Give 1 or more, or leave it out.")
        return Pool(servers, buffer, self.timer)


def _ray(setting: Setting, pool: Pool, peak: int) -> Settings:
    return {
        "max_batch_size": setting.capacity,
        "batch_wait_timeout_s": setting.timeout or 0.0,
        "max_concurrent_batches": pool.servers,
        # Requests beyond this stay in the router, where their timer does not run. The default is 5.
        "max_ongoing_requests": 2 * max(peak, setting.capacity * pool.servers),
    }


def _ray_text(settings: Settings) -> str:
    *batch, ongoing = (f"{name}={value}" for name, value in settings.items())
    return f"@serve.deployment({ongoing})  # on the class\n@serve.batch({', '.join(batch)})  # on its method"


def _litserve(setting: Setting, pool: Pool, peak: int) -> Settings:
    timeout = setting.timeout or 0.0
    return {"max_batch_size": setting.capacity, "batch_timeout": timeout, "workers_per_device": pool.servers}


def _litserve_text(settings: Settings) -> str:
    return (
        "api = YourLitAPI(max_batch_size={max_batch_size}, batch_timeout={batch_timeout})\n"
        "server = litserve.LitServer(api, devices=1, workers_per_device={workers_per_device})"
    ).format(**settings)


def _triton(setting: Setting, pool: Pool, peak: int) -> Settings:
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
        "Triton (by its manual of 2025, at commit 06151b8)",
        "oldest",
        _triton,
        _triton_text,
        "The servers here are instances of the model, which must not slow each other. Triton's count is for each GPU.",
        has_buffer=True,
    ),
}
