"""The slot rule, in lanes where much happens in a slot, and otherwise by skipping to the next mark that matters."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fastq._value import lazy
from fastq.errors import TooLargeError
from fastq.laws.counts import ScipyCount
from fastq.laws.durations import AtomDuration, constant
from fastq.simulation.arrivals import CodedStream, DrawnArrivals
from fastq.simulation.durations import count_atoms, duration_table
from fastq.simulation.events import event_table, lane_state
from fastq.simulation.experiment import (
    BOUNDLESS,
    Experiment,
    Lanes,
    Motion,
    Rows,
    finite_order,
    prime_stride,
    worthwhile_stride,
)
from fastq.simulation.paths import PathRequest
from fastq.simulation.rarity import large_values
from fastq.simulation.splitting import Splitting
from fastq.simulation.station import Station, StationSplitting
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.simulation import slot_lanes, slots
from fastq_kernels.simulation.durations import draw_durations
from fastq_kernels.simulation.events import BLOCK
from fastq_kernels.simulation.station import SOJOURN, SYSTEM, WAIT, WAITING
from fastq_kernels.vectors import LANES

if TYPE_CHECKING:
    from fastq.models.threshold.queue import ThresholdQueue

Reader = Callable[[np.random.Generator, Floats], Rows]
"""From records[number, row, lane], as `slots` describes them."""

_RECORDS = 2**13
_SKIP_EMPTY_BELOW = 0.4
_LEAST_LISTED = 1e-3  # for rarer arrivals, a table of the gaps would be too long
_LANES_FROM = 0.04  # arrivals and ends of service in a slot
_LARGEST_CONTENT = 2**62
_SLOTS_AT_ONCE = 2**14
_AT_STATION = {"time": SYSTEM, None: WAITING, "total": WAIT, "sojourn": SOJOURN}


class Simulator:
    def __init__(self, model: "ThresholdQueue") -> None:
        self.model, (laws, self._groups) = model, model._services
        self._counts = [model._arrivals, *laws]
        self.atoms = [count_atoms(law) for law in self._counts]
        self.sizes, self.chances = self.atoms[0]
        self.busy = float(self.chances[self.sizes > 0].sum())
        means = np.array([chances @ values for values, chances in self.atoms])
        variances = [chances @ (values - mean) ** 2 for (values, chances), mean in zip(self.atoms, means)]
        self.moments = np.column_stack([means, variances])
        self.happenings = self.busy + min(1 / means[1], means[0])

    @lazy
    def order(self) -> float:
        """The highest finite moment of any law."""
        return min((finite_order(law.moment) for law in self._counts if isinstance(law, ScipyCount)), default=math.inf)

    @lazy
    def skipping(self) -> slots.Rule:
        model, arrivals, mean_gap = self.model, self.atoms[0], 0.0
        if self.busy < _SKIP_EMPTY_BELOW:
            arrivals, mean_gap = (self.sizes[self.sizes > 0], self.chances[self.sizes > 0]), -1 / math.log1p(-self.busy)
        timeout = slots.NEVER if model.timeout is None else min(model.timeout, slots.NEVER)
        law_of, table = np.append(0, self._groups[1:] + 1), duration_table([arrivals, *self.atoms[1:]])
        return slots.Rule(model.capacity, model.threshold, timeout, mean_gap, law_of, table, self.moments)

    @lazy
    def in_lanes(self) -> slot_lanes.Rule | None:
        """None if few slots matter, if a count might pass 31 bits, or if constant arrivals lock the lanes in step."""
        model, (rate, variance), (mean, spread) = self.model, *self.moments[:2]
        content = (mean * variance + rate**2 * spread) / model._spare + model.capacity + self.sizes[-1]
        longest = max(values[-1] for values, _ in self.atoms[1:])
        waits = max(content / rate + mean + spread / mean, model.timeout or 0)
        if self.happenings < _LANES_FROM or not variance or max(content, longest, 2**9 * rate) > 2**22 or waits > 2**15:
            return None
        by_size, lengths = len(self.atoms) > 2, self.atoms[1][0]
        fixed = int(lengths[0]) if len(lengths) == 1 and not by_size else 0
        law_of, table = (self.skipping.law_of, self.skipping.table) if by_size else (np.empty(0, np.int64), np.empty(0))
        timeout = -1 if model.timeout is None else model.timeout
        return slot_lanes.Rule(model.capacity, model.threshold, timeout, fixed, False, law_of, table, self.moments)

    @lazy
    def station(self) -> Station:
        """Slots are a stream whose gaps are whole numbers. At one mark a station takes the events in the same order."""
        model, gap, (sizes, chances) = self.model, constant(1.0), self.atoms[0]
        if self.busy < _SKIP_EMPTY_BELOW and self.busy > _LEAST_LISTED:
            gaps = np.arange(1.0, -40 / math.log1p(-self.busy) + 2)
            gap = AtomDuration(gaps, self.busy * np.exp((gaps - 1) * math.log1p(-self.busy)))
            sizes, chances = sizes[sizes > 0], chances[sizes > 0] / self.busy
        stream = CodedStream.of_renewals(DrawnArrivals(gap, sizes, chances))
        laws = [AtomDuration(values.astype(float), own) for values, own in self.atoms[1:]]
        return Station(
            stream, laws, self._groups, 1, model.threshold, math.inf if model.timeout is None else model.timeout
        )

    def paths(self, request: PathRequest, initial: int) -> Ints:
        model, rule, horizon = self.model, self.skipping, request.times[-1]
        request.require_affordable(min(1.0, 3 * model._arrivals.mean + initial / model.capacity / max(horizon, 1)))
        if horizon * max(2 * model._arrivals.mean, 4) > _LARGEST_CONTENT:
            raise TooLargeError("These times are so late that the slots or the tasks cannot be counted in 63 bits.")
        marks = request.times.astype(np.int64)

        def fill(rng: np.random.Generator, share: Ints) -> Job[None]:
            state, groups, done = np.zeros(slots.STATE_SIZE, np.int64), _groups(rule.threshold), 0
            while done < share.size:
                done = slots.fill_paths(rng, rule, state, groups, initial, marks, done, share)
                yield

        return request.run(fill, np.empty((request.replications, len(marks)), np.int64))


class Slots(Experiment):
    """One `kind` of record, and what `read` makes of it. An event is a slot."""

    def __init__(self, simulator: Simulator, kind: int, read: Reader, laws: int = 1, name: str | None = "") -> None:
        """The queue must diffuse over its range, clear a large burst, outlast a long service, and fill a batch."""
        self._simulator, self._kind, self._read, self.scales = simulator, kind, read, [None] * laws
        model, (rate, variance), (mean, spread) = simulator.model, *simulator.moments[:2]
        second, third, fourth = (float(simulator.chances @ simulator.sizes.astype(float) ** n) for n in (2, 3, 4))
        services = (mean * variance + rate**2 * spread) / model._spare**2 + third / second / model._spare
        longest = (simulator.moments[1:, 0] + simulator.moments[1:, 1] / simulator.moments[1:, 0]).max()
        filling = min(model.threshold / rate, math.inf if model.timeout is None else model.timeout)
        self.relaxation = max(float(mean * services + longest + max(filling, 1 / simulator.busy)), 4.0)
        lengths, chances = simulator.atoms[1]
        self.rare = max(fourth / second**2, float(chances @ lengths**4.0 / (chances @ lengths**2.0) ** 2 * mean))
        self.moments, self.doubt = simulator.order, BOUNDLESS if simulator.order < 2 else ""
        self._name, self.two_starts = name, laws == 1 and len(simulator.atoms) > 2 and variance > 0
        self.highest = model.capacity if name in ("in service", "batch") else math.inf
        self.rarities = [
            large_values(simulator.sizes, simulator.chances, 1.0, 1.0, 1.0),
            large_values(lengths, chances, max(mean, 1 / simulator.busy), 1.0, 1.0),
        ]
        if name in (None, "total") and (simulator.sizes[-1] > model.capacity or lengths[-1] > 1) and variance:
            self.scarce = self.relaxation
        self._rule = simulator.in_lanes
        if self._rule:
            self._tables = event_table(*simulator.atoms[0]), event_table(*simulator.atoms[1])
        else:
            self._skipping_rule = simulator.skipping
        self.seconds = 1e-9 if self._rule else 3e-8 * simulator.happenings

    def stride(self, most: float, controlled: bool) -> float:
        simulator = self._simulator
        if not self._rule:
            return max(int(min(worthwhile_stride(self.relaxation, controlled, 4 / simulator.happenings), most)), 1)
        model, lattice = simulator.model, int(np.gcd.reduce(simulator.atoms[1][0]))
        period = lattice * ((model.timeout or 0) + 1) * math.ceil(model.threshold / simulator.moments[0, 0])
        cheapest = 48 if self._kind == slots.TASKS else 12
        return prime_stride(min(worthwhile_stride(self.relaxation, controlled, cheapest), most, BLOCK), period)

    def start(self, rng: np.random.Generator, stride: int, controlled: bool) -> Lanes:
        return _InLanes(self, rng, stride, self._rule) if self._rule else _Skipping(self, rng, stride)

    def splitting(self, which: Any) -> Splitting | None:
        if self._name not in _AT_STATION:
            return None
        station = self._simulator.station
        return StationSplitting(station, _AT_STATION[self._name], self.relaxation, station.stream.gap.mean)

    def _records(self, rng: np.random.Generator, stride: int, now: int, ring: Words, out: Words) -> Floats:
        """A service is seen in proportion to its length, so what it did is weighed by the inverse."""
        records, busy = np.empty((4, *out.shape[1:])), out[slot_lanes.LEFT] > 0
        records[0], records[1], records[3] = out[slot_lanes.WAITING], out[slot_lanes.SERVING] * busy, 1.0
        if self._kind == slots.CONTENTS:
            records[2] = out[slot_lanes.LEFT]
        elif self._kind == slots.ARRIVALS:
            records[0] += records[1]
            draw_durations(rng, lane_state(rng), self._slot_of_a_task, 0, records[1])
        else:
            records[2] = out[slot_lanes.LENGTH]
            records[3] = (busy if self._kind == slots.DEPARTURES else records[1]) / np.maximum(records[2], 1)
            if self._kind == slots.DEPARTURES:
                records[0] = out[slot_lanes.FOUND]
            else:
                slot_lanes.find_waits(rng, stride, now, ring, out, records[0])
                records[1] = np.minimum(records[0], out[slot_lanes.DORMANT])
                records[0] -= records[1]
        return records

    @lazy
    def _slot_of_a_task(self) -> Floats:
        return duration_table([(self._simulator.sizes, self._simulator.sizes * self._simulator.chances)])


class _InLanes(Lanes):
    STATE = ("now", "held", "ring")

    def __init__(self, experiment: Slots, rng: np.random.Generator, stride: int, rule: slot_lanes.Rule) -> None:
        super().__init__(rng)
        self._experiment, self._stride, self._waits = experiment, stride, experiment._kind == slots.TASKS
        self._rule = rule._replace(detailed=self._waits or experiment._kind == slots.DEPARTURES)
        self.now, self.held = 0, np.zeros((slot_lanes.FREE + 1, LANES), np.int32)
        self.ring = np.zeros((2 << max(rule.timeout, 1).bit_length(), LANES), np.int32)
        if experiment.two_starts:  # a full batch comes at mark 0
            self.held[[slot_lanes.WAITING, slot_lanes.ARRIVED], 1::2] = self.ring[0, 1::2] = rule.capacity

    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        experiment, rule, rng, stride = self._experiment, self._rule, self.rng, self._stride
        fields = slot_lanes.ARRIVED + 1 if rule.detailed else slot_lanes.SERVING + 1
        at_once = max(_SLOTS_AT_ONCE // stride, 1) if self._waits else 2**30
        for done in range(0, rows, at_once):
            count, now = min(at_once, rows - done), self.now
            if self._waits:
                self.ring = _long_enough(self.ring, now, count * stride, self.held)
            out, motion = np.empty((fields, count, LANES), np.int32), np.empty((3, count + 1, LANES))
            tables = experiment._tables
            slot_lanes.run_slots(rng, self.words, rule, *tables, stride, now, self.held, self.ring, out, motion)
            self.now += count * stride
            if observed:
                records = experiment._records(rng, stride, now, self.ring, out)
                yield experiment._read(rng, records)._replace(motions=[_motion(motion)])
            else:
                yield Rows()


class _Skipping(Lanes):
    STATE = ("start", "states", "overruns", "groups", "works")

    def __init__(self, experiment: Slots, rng: np.random.Generator, stride: int) -> None:
        super().__init__(rng)
        self._experiment, self._stride, self._rule = experiment, stride, experiment._skipping_rule
        self.states, self.overruns = np.zeros((LANES, slots.STATE_SIZE), np.int64), np.zeros((LANES, 2))
        self.start, self.groups, self.works = 0, [_groups(self._rule.threshold) for _ in range(LANES)], np.zeros(LANES)
        for lane in range(1, LANES * experiment.two_starts, 2):  # a full batch comes at mark 0
            self.groups[lane][0, 1] = self.states[lane, slots.WAITING] = self._rule.capacity
            self.states[lane, slots.NEWEST] = 1

    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        rule, rng, kind, groups, stride = self._rule, self.rng, self._experiment._kind, self.groups, self._stride
        motion, records = np.empty((3, rows + 1, LANES)), np.empty((4, _RECORDS + rule.capacity), np.int64)
        for lane, (state, overrun) in enumerate(zip(self.states, self.overruns)):
            while state[slots.NOW] < self.start + rows * stride:
                if kind == slots.TASKS and state[slots.NEWEST] - state[slots.OLDEST] == len(groups[lane]):
                    groups[lane] = np.tile(groups[lane], (2, 1))  # each place in the ring still holds its own group
                own = state, groups[lane], self.start, stride
                made = slots.advance(rng, rule, *own, kind, records, overrun, lane, motion)
                seen = self._experiment._read(rng, records[:, :made, None].astype(float)) if observed else Rows()
                yield seen._replace(lane=lane)
        motion[0, 0], self.works[:] = self.works, motion[0, -1]
        self.start += rows * stride
        yield Rows(motions=[_motion(motion)])


def _motion(motion: Floats) -> Motion:
    return Motion(motion[:1], motion[1:2, :-1], motion[2:, :-1])


def _long_enough(ring: Words, now: int, steps: int, held: Words) -> Words:
    """A ring that, so many steps on, still reaches back to the arrival of everyone now present."""
    present = held[slot_lanes.WAITING] + held[slot_lanes.SERVING] * (held[slot_lanes.LEFT] > 0)
    reach = len(ring) - steps - 2
    if reach >= 0 and (held[slot_lanes.ARRIVED] - ring[(now - reach) % len(ring)] >= present).all():
        return ring
    length = 1 << (len(ring) + steps + 2).bit_length()
    ages = (now - np.arange(length)) % length
    return ring[(now - np.minimum(ages, len(ring) - 1)) % len(ring)]


def _groups(threshold: int) -> Ints:
    return np.zeros((max(1 << (threshold + 1).bit_length(), 64), 2), np.int64)
