"""The simulated view of the threshold queue."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import remembered
from fastq.distributions.estimate import Estimate
from fastq.distributions.simulated import SimulatedCount
from fastq.models.threshold import arguments
from fastq.models.threshold.simulator import Reader, Slots
from fastq.simulation.experiment import Rows
from fastq.simulation.formulas import correlation, covariance, every, pair_sums
from fastq.simulation.view import SimulatedView
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.simulation import slots

if TYPE_CHECKING:
    from fastq.models.threshold.queue import ThresholdQueue

# For each measure: the kind of record, and which of its numbers to add.
_READINGS: dict[str | None, tuple[int, list[int]]] = {
    "time": (slots.CONTENTS, [0, 1]),
    "departure": (slots.DEPARTURES, [0]),
    "customer_arrival": (slots.ARRIVALS, [0]),
    None: (slots.CONTENTS, [0]),
    "dormant": (slots.CONTENTS, [0]),
    "partial": (slots.CONTENTS, [0]),
    "in service": (slots.CONTENTS, [1]),
    "batch": (slots.DEPARTURES, [1]),
    "total": (slots.TASKS, [0, 1]),
    "backlog": (slots.TASKS, [0]),
    "filling": (slots.TASKS, [1]),
    "sojourn": (slots.TASKS, [0, 1, 2]),
}


class SimulatedThresholdQueue(SimulatedView):
    """A threshold queue in steady state, by simulation.

    An event is a slot.

    >>> queue = fq.ThresholdQueue(arrivals=fq.Poisson(0.75), service=10, capacity=10, threshold=5)
    >>> low, high = queue.simulate(events=10**6, seed=1).waiting_time().confidence_interval(level=0.999)
    >>> low < queue.waiting_time().mean() < high
    True
    """

    _model: "ThresholdQueue"

    @property
    def busy_fraction(self) -> Estimate:
        """The share of the slots in which the server works."""
        return self._share_above_zero(self._counts("in service"))

    def number_in_system(self, at: str = "time") -> SimulatedCount:
        """Those waiting and in service: `at` a random mark ("time"), a "departure" or a "customer_arrival"."""
        return self._measure(check.choice("at", at, arguments.EPOCHS))

    def number_waiting(self, given: str | None = None) -> SimulatedCount:
        """Those not yet in service, at a random mark; or `given` a "dormant" server or a "partial" batch."""
        self._model._check_condition(given)
        return self._measure(given)

    def number_in_service(self) -> SimulatedCount:
        """The size of the batch in service at a random mark, which is 0 while the server is dormant."""
        return self._measure("in service")

    def batch_size(self) -> SimulatedCount:
        """The size of a random batch."""
        return self._measure("batch")

    def waiting_time(self, *, part: str = "total") -> SimulatedCount:
        """The slots that a random task waits, or the "backlog" or "filling" `part` of them."""
        return self._measure(check.choice("part", part, arguments.PARTS))

    def sojourn_time(self) -> SimulatedCount:
        """A random task's wait plus the service of its own batch."""
        return self._measure("sojourn")

    def content_covariance(self) -> Estimate:
        """The covariance of the numbers waiting and in service."""
        return self._estimate(self._pairs(slots.CONTENTS), covariance, (-math.inf, math.inf))

    def waiting_correlation(self) -> Estimate:
        """The correlation of the two parts of the wait, or NaN if either never varied."""
        return self._estimate(self._pairs(slots.TASKS), correlation, (-1, 1))

    def joint_pgf(self, z: ArrayLike, x: ArrayLike, y: ArrayLike) -> Any:
        """E[z^waiting x^(in service) y^(slots of service left)], for real or complex points in the unit disk."""
        return check.joint_points(partial(self._transform, slots.CONTENTS, _over_marks), z=z, x=x, y=y)

    def waiting_pgf(self, z: ArrayLike, x: ArrayLike) -> Any:
        """E[z^backlog x^filling], for real or complex points in the unit disk."""
        return check.joint_points(partial(self._transform, slots.TASKS, _over_tasks), z=z, x=x)

    def _measure(self, name: str | None) -> SimulatedCount:
        return self._law(self._counts(name))

    @remembered
    def _counts(self, name: str | None) -> Slots:
        return self._slots(_READINGS[name][0], partial(_count, name, self._model.capacity), 1, name)

    @remembered
    def _pairs(self, kind: int) -> Slots:
        return self._slots(kind, _pair, 0)

    def _transform(self, kind: int, terms: Callable[..., Complexes], *points: Complexes) -> Complexes:
        return self._numbers(self._slots(kind, partial(_transformed, terms, points), 0), every, size=1.0)

    def _slots(self, kind: int, read: Reader, laws: int, name: str | None = "") -> Slots:
        self._model._require_stable()
        return Slots(self._model._simulator, kind, read, laws, name)


def _count(name: str | None, capacity: int, rng: np.random.Generator, records: Floats) -> Rows:
    first, *others = _READINGS[name][1]
    values, weights = sum((records[other] for other in others), records[first]), records[3]
    if name == "customer_arrival":  # one of the slot's tasks stands for them all
        values = values + np.floor(rng.random(values.shape) * records[1])
    elif name in ("dormant", "partial"):
        weights = weights * (records[1] == 0 if name == "dormant" else (records[1] > 0) & (records[1] < capacity))
    return Rows([values], weights)


def _pair(rng: np.random.Generator, records: Floats) -> Rows:
    return Rows(sums=pair_sums(records[0], records[1], records[3]))


def _transformed(
    terms: Callable[..., Complexes], points: tuple[Complexes, ...], rng: np.random.Generator, records: Floats
) -> Rows:
    records = records.clip(0)
    return Rows(sums=np.array([records[3].sum(axis=0) + 0j, *(terms(records, *at).sum(axis=0) for at in zip(*points))]))


def _over_marks(records: Floats, z: complex, x: complex, y: complex) -> Complexes:
    waiting, serving, left, marks = records.astype(np.int64)
    countdown = marks if y == 1 else (y ** (left - marks + 1).clip(0) - y ** (left + 1)) / (1 - y)
    return z**waiting * x**serving * np.where(serving > 0, countdown, marks)


def _over_tasks(records: Floats, z: complex, x: complex) -> Complexes:
    return z ** records[0].astype(np.int64) * x ** records[1].astype(np.int64) * records[3]
