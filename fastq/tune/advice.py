"""Chooses among the settings without fitting the noise of one trace.

Requests come in bursts, so it is always whole blocks of the trace that are held out or resampled, never requests.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastq.models.threshold.replayer import ONE_SERVER, TRITON, Pool
from fastq.simulation.seeds import generators
from fastq.tune.percentile import P99, Percentile
from fastq.tune.products import Peaks, Product
from fastq.tune.search import SEED, Score, Scorer, Setting, all_settings, block_cuts
from fastq.tune.service import Service
from fastq.tune.trace import Trace
from fastq_kernels.arrays import Floats, Ints
from fastq_sweeps.progress import progress_bar

SPEED_UP = 1.5
RESAMPLES = 1000
CONFIDENCE = 0.95
MOST_SERVERS = 4096

_LEAST_WINS, _LEAST_GAIN = 0.9, 0.02
_AS_GOOD = 1.01


@dataclass(frozen=True)
class HeldOut:
    """How the winner on half of the blocks does on the other half, against the best setting that never waits."""

    wins: float
    median_gain: float

    @property
    def convincing(self) -> bool:
        return self.wins >= _LEAST_WINS and self.median_gain >= _LEAST_GAIN


@dataclass(frozen=True)
class Advice:
    trace: Trace
    service: Service
    goal: str
    """Either "tail" or "mean"."""
    percentile: Percentile
    target: float | None
    cuts: Ints
    scores: dict[Setting, Score]
    confidence: dict[Setting, float]
    """With a target: the share of resampled traces in which the percentile is within it."""
    held_out: HeldOut
    setting: Setting
    faster: Score
    """Of that setting, if the same requests came SPEED_UP times as fast."""
    latencies: Floats
    no_waiting: Setting
    no_waiting_latencies: Floats
    pool: Pool
    product: Product | None
    fewest: bool = False
    """Whether the number of servers was searched for."""

    @property
    def score(self) -> Score:
        return self.scores[self.setting]

    @property
    def target_met(self) -> bool | None:
        return None if self.target is None else self.confidence[self.setting] >= CONFIDENCE

    @property
    def peaks(self) -> Peaks:
        served = self.latencies < np.inf
        times = self.trace.times[served]
        ends = times + self.latencies[served]
        ends.sort()
        held = np.arange(1, len(times) + 1) - np.searchsorted(ends, times)
        return Peaks(int(held.max()), float(self.latencies[served].max()))

    def best(self, figure: str) -> Setting:
        """On this very trace, noise and all."""
        return min(self.scores, key=lambda setting: self.scores[setting].costs[figure])


def advise_fewest(
    trace: Trace,
    service: Service,
    goal: str,
    target: float,
    pool: Pool,
    product: Product | None,
    percentile: Percentile,
) -> Advice:
    """With the fewest servers that meet the target, taking it that one more never hurts. If none do, with one.

    The few settings that never wait find a number that is enough. Waiting may then do with fewer.
    """
    cuts = block_cuts(trace.times)

    def meets(servers: int, waiting: bool) -> bool:
        tried = pool._replace(servers=servers)
        settings = [each for each in _settings(service, tried, product) if waiting or each.threshold == 1]
        with progress_bar(f"settings for {servers} servers", len(settings)) as advance:
            scores = Scorer(trace.times, service, cuts, target, tried).scores(settings, advance)
        return max(_confidence(scores, cuts, percentile).values()) >= CONFIDENCE

    def least(low: int, high: int, waiting: bool) -> int:
        return low + bisect_left(range(low, high), True, key=lambda servers: meets(servers, waiting))

    enough = next((2**k for k in range(MOST_SERVERS.bit_length()) if meets(2**k, False)), None)
    servers = 1 if enough is None else least(enough // 2 + 1, enough, False)
    if servers > 1 and meets(servers - 1, True):
        servers = least(1, servers - 1, True)
    if servers > 1 and product and not product.pool_can_wait and meets(1, True):
        servers = 1
    advice = advise(trace, service, goal, target, pool._replace(servers=servers), product, percentile)
    return replace(advice, fewest=True)


def _settings(service: Service, pool: Pool, product: Product | None) -> list[Setting]:
    waits = product is None or product.pool_can_wait or pool.servers == 1
    # Triton turns away the request that would complete a batch of one more than its buffer.
    buffer = pool.buffer - 1 if pool.buffer and pool.timer == TRITON else pool.buffer
    return [each for each in all_settings(service, buffer, product is not None) if waits or each.threshold == 1]


def advise(
    trace: Trace,
    service: Service,
    goal: str,
    target: float | None,
    pool: Pool = ONE_SERVER,
    product: Product | None = None,
    percentile: Percentile = P99,
) -> Advice:
    cuts, settings = block_cuts(trace.times), _settings(service, pool, product)
    scorer = Scorer(trace.times, service, cuts, target, pool, percentile)
    with progress_bar("settings replayed", len(settings)) as advance:
        scores = scorer.scores(settings, advance)
    confidence = {} if target is None else _confidence(scores, cuts, percentile)
    held_out = _held_out(scores, goal) if len(cuts) > 2 else HeldOut(0.0, 0.0)
    hurried = Scorer(trace.times / SPEED_UP, service, cuts, target, pool, percentile)

    def choose(candidates: list[Setting], figure: str) -> tuple[Setting, Score]:
        """The best candidate's threshold and timeout, with the least capacity that is as good at both speeds."""
        rule = min(candidates, key=lambda setting: (scores[setting].costs[figure], scores[setting].mean))[1:]
        alike = [setting for setting in candidates if setting[1:] == rule]
        faster = hurried.scores(alike, lambda _: None)
        excess = np.maximum(*(_excess(alike, speed.__getitem__, figure) for speed in (scores, faster)))
        setting = alike[int((excess <= max(_AS_GOOD, excess.min())).argmax())]
        return setting, faster[setting]

    plain = chosen = choose([setting for setting in settings if setting.threshold == 1], goal)
    if safe := [setting for setting, share in confidence.items() if share >= CONFIDENCE]:
        chosen = choose(safe, "busy_time")
    elif target is None and held_out.convincing:
        chosen = choose(settings, goal)
    latencies = scorer.latencies(chosen[0])
    without = latencies if plain[0] == chosen[0] else scorer.latencies(plain[0])
    return Advice(
        trace,
        service,
        goal,
        percentile,
        target,
        cuts,
        scores,
        confidence,
        held_out,
        *chosen,
        latencies,
        plain[0],
        without,
        pool,
        product,
    )


def _excess(settings: list[Setting], score: Callable[[Setting], Score], figure: str) -> Floats:
    values = np.array([score(setting).costs[figure] for setting in settings]) + 1e-100
    return values / values.min()


def _held_out(scores: dict[Setting, Score], goal: str) -> HeldOut:
    training, test = np.array([score.halves[goal] for score in scores.values()]).transpose(1, 0, 2)
    never_waits = np.array([setting.threshold == 1 for setting in scores])
    halvings = np.arange(test.shape[1])
    winner = test[training.argmin(axis=0), halvings]
    plain = test[never_waits].min(axis=0)  # a capacity fitted to the other half would be too easy to beat
    gains = (plain - winner) / np.maximum(plain, 1e-100)
    return HeldOut(float((gains > 0).mean()), float(np.median(gains)))


def _confidence(scores: dict[Setting, Score], cuts: Ints, percentile: Percentile) -> dict[Setting, float]:
    sizes = np.diff(cuts)
    rng = generators(SEED, 1, "resamples")[0]
    repeats = rng.multinomial(len(sizes), np.full(len(sizes), 1 / len(sizes)), RESAMPLES)
    too_many, repeats = percentile.rank(repeats @ sizes), repeats.astype(float)
    return {setting: float((repeats @ score.late < too_many).mean()) for setting, score in scores.items()}
