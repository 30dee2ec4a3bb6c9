"""The simulated view of the threshold queue, and its sample paths. They use the slot rule and no formula."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._budget import require_terms
from fastq._value import lazy, remembered
from fastq.distributions.simulated import SimulatedCount
from fastq.errors import AccuracyError, TooLargeError
from fastq.models.threshold import arguments
from fastq.simulation.paths import path_request
from fastq.simulation.tally import CountTally, pooled_count
from fastq.simulation.threads import Job, run_jobs
from fastq.simulation.view import Plan, SimulatedView, generators, plan_budget
from fastq_kernels import slots
from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.weighted_histograms import tally_weighted_counts

T = TypeVar("T")

_CUT = 1e-17  # a 53-bit draw never reaches a rarer tail
_RECORDS = 2**13
_SKIP_EMPTY_BELOW = 0.4
_LARGEST_CONTENT = 2**62

# For each measure: what to record, and how to read its values and weights from the four rows of records.
_READINGS: dict[str | None, tuple[int, Callable[[Ints], tuple[Ints, Ints]]]] = {
    "time": (slots.CONTENTS, lambda r: (r[0] + r[1], r[3])),
    "departure": (slots.DEPARTURES, lambda r: (r[0], r[3])),
    "customer_arrival": (slots.ARRIVALS, lambda r: (r[0], r[3])),
    None: (slots.CONTENTS, lambda r: (r[0], r[3])),
    "dormant": (slots.CONTENTS, lambda r: (r[0], r[3] * (r[1] == 0))),
    "partial": (slots.CONTENTS, lambda r: (r[0], r[3] * (r[1] > 0))),
    "in service": (slots.CONTENTS, lambda r: (r[1], r[3])),
    "batch": (slots.DEPARTURES, lambda r: (r[1], r[3])),
    "total": (slots.CUSTOMERS, lambda r: (r[0] + r[1], r[3])),
    "backlog": (slots.CUSTOMERS, lambda r: (r[0], r[3])),
    "filling": (slots.CUSTOMERS, lambda r: (r[1], r[3])),
    "sojourn": (slots.CUSTOMERS, lambda r: (r[0] + r[1] + r[2], r[3])),
}


class SimulatedThresholdQueue(SimulatedView):
    """A threshold queue in steady state, by simulation. Every measure is read from the same paths.

    >>> queue = fq.ThresholdQueue(arrivals=fq.Poisson(0.75), service=10, capacity=10, threshold=5)
    >>> low, high = queue.simulate(events=10**6, seed=1).waiting_time().confidence_interval(level=0.999)
    >>> low < queue.waiting_time().mean() < high
    True
    """

    def number_in_system(self, at: str = "time") -> SimulatedCount:
        """Those waiting and in service: `at` a random mark ("time"), a "departure" or a "customer_arrival"."""
        return self._measure(check.choice("at", at, arguments.MOMENTS))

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
        """The slots that a random customer waits, or the "backlog" or "filling" `part` of them."""
        return self._measure(check.choice("part", part, arguments.PARTS))

    def sojourn_time(self) -> SimulatedCount:
        """A random customer's wait plus the service of its own batch."""
        return self._measure("sojourn")

    def content_covariance(self) -> float:
        """The covariance of the numbers waiting and in service."""
        self._check_run()
        return float(self._covariances(slots.CONTENTS)[0, 1])

    def waiting_correlation(self) -> float:
        """The correlation of the two parts of the wait, or NaN if either never varied."""
        self._check_run()
        (first, both), (_, second) = self._covariances(slots.CUSTOMERS).tolist()
        return both / math.sqrt(first * second) if first > 0 and second > 0 else math.nan

    def joint_pgf(self, z: ArrayLike, x: ArrayLike, y: ArrayLike) -> Any:
        """E[z^waiting x^(in service) y^(slots of service left)], for real or complex points in the unit disk."""

        def over_marks(records: Ints, z: complex, x: complex, y: complex) -> complex:
            waiting, serving, left, marks = records
            countdown = marks if y == 1 else (y ** (left - marks + 1).clip(0) - y ** (left + 1)) / (1 - y)
            return complex(np.sum(z**waiting * x**serving * np.where(serving > 0, countdown, marks)))

        return arguments.at_points(self._transform(slots.CONTENTS, over_marks), z=z, x=x, y=y)

    def waiting_pgf(self, z: ArrayLike, x: ArrayLike) -> Any:
        """E[z^backlog x^filling], for real or complex points in the unit disk."""

        def over_customers(records: Ints, z: complex, x: complex) -> complex:
            return complex(np.sum(z ** records[0] * x ** records[1] * records[3]))

        return arguments.at_points(self._transform(slots.CUSTOMERS, over_customers), z=z, x=x)

    def _measure(self, name: str | None) -> SimulatedCount:
        self._check_run()
        return self._tallied(name)

    def _check_run(self) -> None:
        self._model._require_stable()
        self._warn_if_short(self._plan.needed)

    @remembered
    def _tallied(self, name: str | None) -> SimulatedCount:
        kind, read = _READINGS[name]

        def count(rng: np.random.Generator) -> Job[CountTally]:
            tally, tagger = _WeightedTally(), rng.spawn(1)[0]
            for records in self._records(rng, kind):
                values, weights = read(records)
                if name == "customer_arrival":  # one of the slot's customers stands for them all
                    values = values + (tagger.random(len(weights)) * weights).astype(np.int64)
                elif name == "partial":
                    weights = weights * (records[1] < self._model.capacity)
                tally.add_weighted(np.ascontiguousarray(values), np.ascontiguousarray(weights))
                yield
            return tally

        return pooled_count(self._replicate(count))

    @remembered
    def _covariances(self, kind: int) -> Floats:
        """Of the first two numbers of a record."""

        def moments(rng: np.random.Generator) -> Job[list[Floats]]:
            chunks = []
            for records in self._records(rng, kind):
                if weight := float(records[3].sum()):
                    pair = (records[:2] - records[:2, :1]).astype(float)  # so that a constant has no variance at all
                    mean = pair @ records[3] / weight
                    centred = pair - mean[:, None]
                    spread = (centred * records[3]) @ centred.T
                    chunks.append(np.concatenate([[weight], mean + records[:2, 0], spread.ravel()]))
                    if len(chunks) == 256:
                        chunks = [_pooled_moments(chunks)]
                yield
            return chunks

        chunks = [chunk for replication in self._replicate(moments) for chunk in replication]
        _require_observed(len(chunks))
        pooled = _pooled_moments(chunks)
        return pooled[3:].reshape(2, 2) / pooled[0]

    def _transform(self, kind: int, weighted_sum: Callable[..., complex]) -> Callable[..., Complexes]:
        def at(*points: Complexes) -> Complexes:
            def sums(rng: np.random.Generator) -> Job[Complexes]:
                totals = np.zeros(len(points[0]) + 1, complex)
                for records in self._records(rng, kind):
                    totals += [records[3].sum(), *(weighted_sum(records, *point) for point in zip(*points))]
                    yield
                return totals

            self._check_run()
            totals = np.sum(self._replicate(sums), axis=0)
            _require_observed(totals[0].real)
            return totals[1:] / totals[0]

        return at

    def _replicate(self, job: Callable[[np.random.Generator], Job[T]]) -> list[T]:
        _ = self._rule  # built once, before the threads start
        return run_jobs([job(rng) for rng in generators(self._seed, self._plan.jobs)], self._n_jobs)

    def _records(self, rng: np.random.Generator, kind: int) -> Iterator[Ints]:
        """One replication's records after its warm-up, some thousands at a time. Each batch overwrites the last."""
        rule, plan = self._rule, self._plan
        state, groups = np.zeros(slots.STATE_SIZE, np.int64), _ring(rule.threshold)
        records = np.empty((4, _RECORDS + rule.capacity), np.int64)
        for stop in (plan.warm_up, plan.warm_up + plan.length):
            while state[slots.NOW] < stop:
                if kind == slots.CUSTOMERS and state[slots.NEWEST] - state[slots.OLDEST] == len(groups):
                    groups = np.tile(groups, (2, 1))  # every place in the ring still holds its own group
                steps = _RECORDS * (1 if kind in (slots.CONTENTS, slots.ARRIVALS, slots.DEPARTURES) else 8)
                made = slots.advance(rng, rule, state, groups, stop, steps, kind, records)
                yield records[:, : made if stop > plan.warm_up else 0]

    @lazy
    def _rule(self) -> slots.Rule:
        return _rule_of(self._model)

    @lazy
    def _plan(self) -> Plan:
        """The queue must diffuse over its range, clear a large burst, outlast a long service, and fill a batch."""
        model = self._model
        arrivals, laws = model._arrivals, model._services[0]
        sizes, chances = arrivals.atoms(_CUT)
        second, third, fourth = (float(chances @ sizes.astype(float) ** power) for power in (2, 3, 4))
        between_arrivals = 1 / float(chances[sizes > 0].sum())
        services = model._arrived_variance / model._slack**2 + third / second / model._slack
        longest = max(law.mean + law.var / law.mean for law in laws)
        filling = min(model.threshold / arrivals.mean, math.inf if model.timeout is None else model.timeout)
        relaxation = laws[0].mean * services + longest + max(filling, between_arrivals)
        return plan_budget(self._events, relaxation, fourth / second**2)


class _WeightedTally(CountTally):
    def add_weighted(self, samples: Ints, weights: Ints) -> None:
        done, needed = 0, np.zeros(1, np.int64)
        while (done := tally_weighted_counts(samples, weights, done, self.counts, self.summary, needed)) < len(samples):
            self._grow(int(needed[0]))


def sample_paths(model: Any, times: ArrayLike, replications: int, initial: int, seed: Any) -> Ints:
    request, initial = path_request(times, replications, seed), check.integer("initial", initial, 0, 2**53)
    rule = _rule_of(model)
    request.require_affordable(
        min(1.0, 3 * model._arrivals.mean + initial / model.capacity / max(request.times[-1], 1))
    )
    if request.times[-1] * max(2 * model._arrivals.mean, 4) > _LARGEST_CONTENT:
        raise TooLargeError("These times are so late that the slots or the customers cannot be counted in 63 bits.")
    marks = request.times.astype(np.int64)
    paths = np.empty((request.replications, len(marks)), np.int64)

    def fill(rng: np.random.Generator, share: Ints) -> Job[None]:
        state, groups, done = np.zeros(slots.STATE_SIZE, np.int64), _ring(rule.threshold), 0
        while done < share.size:
            done = slots.fill_paths(rng, rule, state, groups, initial, marks, done, share)
            yield

    run_jobs([fill(rng, paths[rows]) for rows, rng in request.shares()])
    return request.in_order_asked(paths)


def _rule_of(model: Any) -> slots.Rule:
    laws, groups = model._services
    sizes, chances = model._arrivals.atoms(_CUT * min(1.0, model._arrivals.mean))
    busy, mean_gap = float(chances[sizes > 0].sum()), 0.0
    if busy < _SKIP_EMPTY_BELOW:
        sizes, chances, mean_gap = sizes[sizes > 0], chances[sizes > 0], -1 / math.log1p(-busy)
    tables = [(sizes, chances), *(law.atoms(_CUT) for law in laws)]
    firsts = np.cumsum([0, *(len(values) for values, _ in tables)])
    require_terms(slots.GUIDES * firsts[-1], "Drawing from these laws")
    cdfs = [(sums := np.cumsum(weights)) / sums[-1] for _, weights in tables]
    guides = [
        first + np.searchsorted(cdf, np.linspace(0, 1 - 1e-15, slots.GUIDES * len(cdf), endpoint=False), "right")
        for first, cdf in zip(firsts, cdfs)
    ]
    values = np.concatenate([values for values, _ in tables]).astype(np.int64)
    timeout = slots.NEVER if model.timeout is None else min(model.timeout, slots.NEVER)
    arrays = groups + 1, firsts, values, np.concatenate(cdfs), np.concatenate(guides)
    return slots.Rule(model.capacity, model.threshold, timeout, mean_gap, *arrays)


def _ring(threshold: int) -> Ints:
    return np.zeros((max(1 << (threshold + 1).bit_length(), 64), 2), np.int64)


def _pooled_moments(chunks: list[Floats]) -> Floats:
    """Each chunk is a weight, two means and four sums of centred products; so is the result."""
    table = np.array(chunks)
    weights, offsets = table[:, 0], table[:, 1:3] - table[0, 1:3]
    mean = weights @ offsets / weights.sum()
    between = ((offsets - mean).T * weights) @ (offsets - mean)
    return np.concatenate([[weights.sum()], table[0, 1:3] + mean, table[:, 3:].sum(axis=0) + between.ravel()])


def _require_observed(count: float) -> None:
    if not count:
        raise AccuracyError("The simulation never observed this measure. Give it more events.")
