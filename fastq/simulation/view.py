"""The base of the simulated views, and how a budget of events is shared out."""

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq._value import View
from fastq.errors import TooLargeError, warn_approximation
from fastq.simulation.threads import checked_n_jobs

MOST_EVENTS = 10**15

_FEWEST_REPLICATIONS = 8
_WARM_UP = 5  # relaxation times: a reflected Brownian motion's mean is then within 0.6% of its limit, and closing
_SHORTEST_RUN = 25  # relaxation times, warm-up included
_SMALLEST_JOB = 2**24  # events: less is not worth a thread


@dataclass(frozen=True)
class Plan:
    """`jobs` times `lanes` independent replications, each of `warm_up` events and then `length` observed ones."""

    jobs: int
    lanes: int
    warm_up: int
    length: int
    needed: float
    """The budget that steady state takes."""


def plan_budget(events: int, relaxation: float, rare: float = 0.0, width: int = 1) -> Plan:
    """Share out a budget. The plan does not depend on the number of threads, so neither do the results.

    `relaxation` is the number of events in which the model forgets its start: variance over squared drift, in heavy
    traffic. `rare` is the number between occurrences of the rarest thing that the measure rests on. A job runs up to
    `width` replications side by side.
    """
    relaxation = max(relaxation, 4.0)
    needed = max(_FEWEST_REPLICATIONS * _SHORTEST_RUN * relaxation, 100 * rare)
    lanes = min(width, 16 if events >= 2 * needed else _FEWEST_REPLICATIONS)
    fewest = (16 if events >= 2 * needed else _FEWEST_REPLICATIONS) // lanes
    # Further replications come only where they stay long, so that warm-up takes little of the budget.
    affordable = events / max(4 * lanes * _SHORTEST_RUN * relaxation, _SMALLEST_JOB * lanes / 16)
    jobs = max(fewest, 2 ** int(math.log2(min(max(affordable, 1), 64))))
    each = max(events // (jobs * lanes), 1)
    warm_up = min(max(_WARM_UP * relaxation, min(each / 10, 40 * relaxation)), each / 5)
    return Plan(jobs, lanes, int(warm_up), each - int(warm_up), needed)


def checked_seed(seed: Any) -> int:
    """A whole number, drawn afresh if none is given."""
    if seed is None:
        seed = np.random.default_rng()
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.default_rng(seed)
    return int(seed.integers(2**63)) if isinstance(seed, np.random.Generator) else check.integer("seed", seed)


def generators(seed: int, count: int, purpose: str = "") -> list[np.random.Generator]:
    """Independent streams, which depend on the seed and the purpose alone."""
    key = zlib.crc32(purpose.encode())
    return [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key, job))) for job in range(count)]


class SimulatedView(View):
    """A model in steady state, by simulation. Each measure is simulated when first asked for."""

    def __init__(self, model: Any, events: int, seed: Any, n_jobs: int) -> None:
        super().__init__(model)
        self._events = check.integer("events", events, 1)
        if self._events > MOST_EVENTS:
            raise TooLargeError(f"events is over the limit of {MOST_EVENTS:.0e}, which is days of work.")
        self._seed, self._n_jobs = checked_seed(seed), checked_n_jobs(n_jobs)
        self._call = f"simulate(events={self._events}, seed={self._seed})"

    @property
    def events(self) -> int:
        """The budget for each measure, warm-up included."""
        return self._events

    @property
    def seed(self) -> int:
        """The seed that repeats this run, even if none was given."""
        return self._seed

    def _warn_if_short(self, needed: float) -> None:
        """Call it each time that a measure is asked for, also when the result is remembered."""
        if self._events < needed:
            unit = 10 ** (math.floor(math.log10(min(needed, 1e300))) - 1)
            warn_approximation(
                f"{self._events:,} events are too few for this model to reach steady state, so the result is biased "
                f"and its interval too narrow. It needs events={math.ceil(min(needed, 1e300) / unit) * unit:.2g}."
            )
