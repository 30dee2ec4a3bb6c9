"""`replay` against the batching code of Ray Serve and LitServe, request by request. It needs the extra `servers`.

Their code runs in this process on a clock that jumps over every wait, so nothing depends on the machine's speed.
"""

import asyncio
import selectors
from collections import deque
from queue import Empty
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest

import fastq as fq

SETTINGS = [(8, 0.216), (4, 0.03), (16, 0.5), (6, 0.0)]
RNG = np.random.default_rng(1)
TIMES = np.append(0, np.cumsum(RNG.exponential(1 / np.repeat(RNG.choice([2, 20, 150], 60), 50))))


def service(size):
    return 0.05 + 0.004 * size


def assert_follows(timer, latencies, capacity, timeout, servers=1):
    """And, with one server and a timeout, that the other timers would have been caught."""
    for each in ("oldest", "pickup", "window") if servers == 1 and timeout else [timer]:
        run = fq.replay(TIMES, service, capacity, capacity, timeout, servers=servers, timer=each)
        miss = np.abs(run.sojourn_time()._samples - latencies).max()
        assert (miss < 1e-6) == (each == timer), (each, miss)


class JumpingSelector(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "nothing is left to wait for"
        self.now += timeout + 1e-12  # or a wait that rounding cut short would never end
        return []


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize(("capacity", "timeout"), SETTINGS)
def test_ray_serve(monkeypatch, capacity, timeout, servers):
    batching = pytest.importorskip("ray.serve.batching")
    selector = JumpingSelector()
    loop = asyncio.SelectorEventLoop(selector)
    loop.time = lambda: selector.now
    request = batching._SingleRequest
    replica = SimpleNamespace(_deployment_config=SimpleNamespace(max_ongoing_requests=10**6))
    monkeypatch.setattr(batching, "time", SimpleNamespace(time=loop.time))
    monkeypatch.setattr(batching, "_SingleRequest", lambda *fields: request(*fields, enqueue_time=loop.time()))
    monkeypatch.setattr(batching.serve, "get_replica_context", lambda: replica)
    for metric in ("Counter", "Gauge", "Histogram"):
        monkeypatch.setattr(batching, metric, MagicMock())

    @batching.batch(max_batch_size=capacity, batch_wait_timeout_s=timeout, max_concurrent_batches=servers)
    async def serve(requests):
        await asyncio.sleep(service(len(requests)))
        return requests

    async def latency(arrival):
        await asyncio.sleep(arrival - loop.time())
        await serve(arrival)
        return loop.time() - arrival

    async def play():
        return await asyncio.gather(*map(latency, TIMES.tolist()))

    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        assert_follows("oldest", runner.run(play()), capacity, timeout, servers)


class Arrivals:
    """LitServe's queue of requests, and the clock."""

    def __init__(self, last):
        self.now, self._coming, self._last = 0.0, deque(enumerate(TIMES.tolist())), last
        self._idle = False

    def get(self, timeout):
        if self._coming and self._coming[0][1] <= self.now + timeout:
            number, arrival = self._coming.popleft()
            self.now, self._idle = max(self.now, arrival), False
            return 0, number, arrival, number
        if not self._coming and self.now > TIMES[-1] + 100:
            return self._last
        self.now += timeout
        raise Empty

    def get_nowait(self):
        """A loop that finds nothing twice running spins until the next arrival."""
        if self._idle:
            self.now = max(self.now, self._coming[0][1]) if self._coming else np.inf
        self._idle = True
        return self.get(0)


@pytest.mark.parametrize(("capacity", "timeout"), SETTINGS)
def test_litserve(monkeypatch, capacity, timeout):
    litserve = pytest.importorskip("litserve")
    from litserve.loops import base, simple_loops

    arrivals, ends = Arrivals(base._SENTINEL_VALUE), np.full(len(TIMES), np.nan)
    monkeypatch.setattr(base, "time", SimpleNamespace(monotonic=lambda: arrivals.now))

    class Model(litserve.LitAPI):
        def decode_request(self, request):
            return request

        def predict(self, numbers):
            arrivals.now += service(len(numbers))
            ends[numbers] = arrivals.now
            return numbers

    api = Model(max_batch_size=capacity, batch_timeout=timeout)
    api.request_timeout = False
    api.pre_setup(spec=None)
    simple_loops.BatchedLoop().run_batched_loop(api, arrivals, MagicMock(), MagicMock())
    assert_follows("window", ends - TIMES, capacity, timeout)
