"""The search for a plan: a number of servers for each row, with which every row meets a service level.

It starts from the steady queue at each row's modified offered load (Jennings, Mandelbaum, Massey and Whitt, 1996), and
moves all rows at once by Newton's method on the normal scale. It stops short of an optimum, which would zigzag to live
off overtime.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from fastq._late import special
from fastq._sizing import smallest
from fastq.errors import AccuracyError, UnstableError
from fastq.laws.named import Exponential
from fastq.models.multi_server.day.schedule import Schedule
from fastq.simulation.durations import drawn_stream, time_left
from fastq.simulation.progress import progress_of
from fastq_kernels.arrays import Floats

if TYPE_CHECKING:
    from fastq.models.multi_server.queue import MultiServerQueue

_DAMPING = 0.7
"""A row's servers also help its neighbours, so a full step overshoots."""
_NEWTON_STEPS = 4
_MOST_RAISES = 60
_USUAL_PLANS = 12
_AGES = 512


def staffed(
    model: "MultiServerQueue", schedule: Schedule, edges: Floats, target: float, within: float,
    levels: Callable[[Floats], Floats],
) -> Floats:  # fmt: skip
    """`levels` gives the service level of each row under a plan."""
    system, busy = schedule.system, schedule.tasks(edges) > 0
    least = busy.astype(float)
    if not busy.any() or (schedule.period == math.inf and system.patience is None and system.buffer != 0):
        least[-1] = 1
    if system.buffer is not None:
        least[0] = max(least[0], schedule.initial - system.buffer)
    starts = [_steady(model, schedule, load, target, within) for load in _offered_loads(schedule, edges)[busy].tolist()]
    plan, gains = least.copy(), np.ones(len(busy))
    plan[busy], gains[busy] = np.reshape(starts, (-1, 2)).T

    with progress_of(_USUAL_PLANS, "plans tried", 1) as report:

        @cache
        def judged(plan: tuple[float, ...]) -> Floats:
            try:
                return levels(np.array(plan))
            except UnstableError:
                return np.full(len(plan), target / 2)
            finally:
                report(1)

        def shortfall(plan: Floats) -> Floats:
            """In servers. It is above 0 just where a row misses."""
            found = np.where(busy, judged(tuple(plan)), target)
            short = np.clip(_normal(target) - _normal(found), -2, 2) / gains
            return np.where(found < target, np.maximum(short, 1e-9), np.minimum(short, 0.0))

        plan = np.maximum(plan, least)
        wanted = plan - 0.5
        for _ in range(_NEWTON_STEPS):
            wanted += _DAMPING * (plan + shortfall(plan) - wanted)
            plan = np.where(busy, np.maximum(np.ceil(wanted), least), least)
        return _trimmed(_raised(plan, shortfall), least, shortfall)


def _raised(plan: Floats, shortfall: Callable[[Floats], Floats]) -> Floats:
    misses = np.zeros(len(plan))
    for _ in range(_MOST_RAISES):
        if not ((short := shortfall(plan)) > 0).any():
            return plan
        misses = (misses + 1) * (short > 0)
        plan = plan + np.ceil(_DAMPING * short.clip(0) * 1.3 ** (misses - 3).clip(0))
    raise AccuracyError("No plan was found that meets this service level in every row. Ask for a lower one.")


def _trimmed(plan: Floats, least: Floats, shortfall: Callable[[Floats], Floats]) -> Floats:
    """Take a server from every third row that seems to have one to spare, and undo the cuts nearest to any miss."""
    rows = np.arange(len(plan))
    for third in range(3):
        cuts = (rows % 3 == third) & (shortfall(plan) < -0.5) & (plan > least)
        while cuts.any() and len(missed := rows[shortfall(plan - cuts) > 0]):
            cuts[rows[cuts][np.abs(rows[cuts] - missed[:, None] + 0.25).argmin(axis=1)]] = False
        plan = plan - cuts
    return plan


def _offered_loads(schedule: Schedule, edges: Floats) -> Floats:
    """The mean number that infinitely many servers would keep busy: E[S] E[rate(t - what is left of S)]."""
    service, period = schedule.system.service, schedule.period
    ages = time_left(service, (np.arange(_AGES) + 0.5) / _AGES)
    grid = np.union1d(np.linspace(0, edges[-1], 1025), np.append(edges, schedule.times[schedule.times < edges[-1]]))
    so_far = np.append(0.0, np.cumsum(schedule.tasks(grid)))
    times = edges[:, None] - ages
    turns = np.floor(times / period) if period < math.inf else np.zeros(times.shape)
    counts = turns * so_far[-1] + np.interp(times - turns * edges[-1], grid, so_far)
    at_start = schedule.initial * service.sf((edges[:-1] + edges[1:]) / 2)
    return service.mean * np.diff(counts.mean(axis=1)) / np.diff(edges) + at_start


def _steady(
    model: "MultiServerQueue", schedule: Schedule, load: float, target: float, within: float
) -> tuple[float, float]:
    """The servers that exponential laws would need, and what one more adds to the level on the normal scale.

    Bursts count as single tasks, each of which takes several servers.
    """
    system = schedule.system
    if not load > 1e-9:
        return 1.0, 1.0
    stream = drawn_stream(system.arrivals)
    burst = min((1 + stream.burstiness) / 2, float(stream.sizes[np.cumsum(stream.rates) >= 0.99 * stream.total][0]))
    mean, patience = system.service.mean, system.patience.mean if system.patience else math.inf
    queue = type(model)(
        load / burst / mean,
        Exponential(mean),
        1,
        None if system.buffer is None else int(system.buffer / burst),
        Exponential(max(patience, 1e-3 * mean)) if patience < 1e3 * mean else None,
    )

    @cache
    def level(servers: int) -> float:
        return queue.replace(servers=servers).service_level(within)

    fewest = max(int(load / burst * (1 if queue._system.lossless else target)), 1)
    servers = smallest(lambda servers: -level(servers), -target, fewest)
    gain = float(_normal(level(servers + 1)) - _normal(level(servers))) or 1.0
    spare = min(float(_normal(level(servers)) - _normal(target)) / gain, 1.0)
    return math.floor(burst * (servers - spare)) + 1 if burst > 1 else servers, max(gain, 1e-3) / burst


def _normal(levels: Floats | float) -> Floats:
    return special.ndtri(np.clip(levels, 1e-9, 1 - 1e-9))
