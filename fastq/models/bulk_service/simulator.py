"""The batching rule, event by event. An event is a group's arrival or a change of phase.

The work that the controls follow is counted in tasks: those waiting, what the busy servers could clear in the time
that their services have left, and the surplus of arrivals that the present phase promises.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fastq.simulation.durations import duration_table
from fastq.simulation.experiment import BOUNDLESS, Experiment, Lanes, Motion, Rows, finite_order, worthwhile_stride
from fastq.simulation.paths import PathRequest
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import batching
from fastq_kernels.vectors import LANES

if TYPE_CHECKING:
    from fastq.models.bulk_service.queue import BulkServiceQueue

_RECORDS = 2**13


class Simulator:
    def __init__(self, model: "BulkServiceQueue") -> None:
        self.model, self.stream, (self.laws, law_of) = model, model._arrivals, model._services
        stream, full = self.stream, self.laws[0]
        source, tasks, target, rates = stream.events
        chances = rates / stream.leaving[source]
        drain = model.capacity / full.mean if full.mean else 0.0
        jumps = tasks + stream.surplus[target] - stream.surplus[source] - stream.task_rate / stream.leaving[source]
        variances = np.bincount(source, chances * jumps**2) + (stream.task_rate / stream.leaving) ** 2
        # The kernel draws a service only if this is above 0.
        spreads = [max(min(law.var, 1e100) * drain**2, 1e-300) if law.low < law.high else 0.0 for law in self.laws]
        moments = [*zip(1 / stream.leaving, variances, stream.surplus)]
        moments += [(law.mean, spread, 0.0) for law, spread in zip(self.laws, spreads)]
        choices = [(np.flatnonzero(source == phase), chances[source == phase]) for phase in range(stream.phases)]
        self.event_rate = float(stream.shares @ stream.leaving)
        self.rule = batching.Rule(
            model.capacity,
            *model._rule,
            2**62 if model.buffer is None else model.buffer,
            model.servers,
            law_of + stream.phases,
            duration_table([*choices, *self.laws]),
            np.column_stack([tasks, target]),
            np.array(moments),
            stream.task_rate,
            drain,
        )

    def fresh_line(self) -> Floats:
        return np.zeros((max(1 << (self.rule.threshold + 2).bit_length(), 64), 2))

    def paths(self, request: PathRequest, initial: int) -> Ints:
        rule, stream = self.rule, self.stream
        request.require_affordable(self.event_rate + stream.task_rate)

        def fill(rng: np.random.Generator, share: Ints) -> Job[None]:
            counts, clocks = np.full(batching.PATH + 1, -1), np.zeros(batching.LOST + 1)
            line, busy = self.fresh_line(), np.zeros((rule.servers, 4))
            phases = rng.choice(stream.phases, len(share), p=stream.shares)
            while counts[batching.PATH] < share.size:
                batching.fill_paths(rng, rule, counts, clocks, line, busy, initial, phases, request.times, share)
                yield

        return request.run(fill, np.empty((request.replications, len(request.times)), np.int64))


class Batching(Experiment):
    """One `kind` of record, or else the ratio of two of a lane's `sums`."""

    def __init__(self, simulator: Simulator, kind: int, sums: tuple[int, int] | None = None) -> None:
        """The queue must diffuse over its range, clear a large group, serve and fill a batch, and mix its phases."""
        self._simulator, self._kind, self._sums = simulator, kind, sums
        model, stream, laws, rule = simulator.model, simulator.stream, simulator.laws, simulator.rule
        self.moments = min(finite_order(law.moment) for law in laws)
        self.doubt = BOUNDLESS if self.moments < 2 else ""
        full, rate, events = laws[0], stream.task_rate, simulator.event_rate
        by_size = stream.groups.sum(axis=2) @ stream.shares
        second, third, fourth = (float(by_size @ stream.sizes.astype(float) ** n) for n in (2, 3, 4))
        spread = full.var if math.isfinite(full.var) else 100 * full.mean**2
        queueing = 0.0
        if full.mean:
            variance = stream.square_rate + min(rate, rule.drain * rule.servers) * rule.drain * spread / full.mean
            drift = max(abs(model._spare) / full.mean, 1e-100)
            queueing = variance / drift**2 + min(third / second, rule.buffer + rule.capacity) / drift
            if model.buffer is not None:
                room = model.buffer + model.capacity * model.servers
                queueing = min(queueing + (model._spare < 0) * room / drift, room**2 / variance + room / rate)
        serving = max(law.mean + (min(law.var, 1e4 * law.mean**2) / law.mean if law.mean else 0) for law in laws)
        filling = min((rule.threshold - 1) / rate, rule.timeout)
        mixing = 1 / np.sort(np.abs(np.linalg.eigvals(stream.generator)))[1] if stream.phases > 1 else 0.0
        self.relaxation = max(float(events * (queueing + serving + filling + mixing)), 4.0)
        peaks = full.moment(4) / full.moment(2) ** 2 if full.mean and self.moments >= 4 else 1.0
        self.rare = events * max(fourth / second**2, peaks * max(full.mean / rule.servers, 1 / rate))
        self.seconds = 2e-8 * (1 + rate / events / model.capacity)
        if sums is None:
            typical = min((time for time in (*(law.mean for law in laws), filling) if time), default=1 / rate)
            self.scales = [typical if kind >= batching.WAIT else None]

    def stride(self, most: float, controlled: bool) -> float:
        cheapest = 8 + self._simulator.rule.servers / 8
        return max(int(min(worthwhile_stride(self.relaxation, controlled, cheapest), most)), 1)

    def start(self, rng: np.random.Generator, stride: int, controlled: bool) -> Lanes:
        return _ByEvents(self, rng, stride)


class _ByEvents(Lanes):
    STATE = ("start", "counts", "clocks", "lines", "busy", "works")

    def __init__(self, experiment: Batching, rng: np.random.Generator, stride: int) -> None:
        super().__init__(rng)
        self._experiment, self._stride, simulator, self.start = experiment, stride, experiment._simulator, 0
        self.counts, self.clocks = np.zeros((LANES, batching.PATH + 1), np.int64), np.zeros((LANES, batching.LOST + 1))
        self.counts[:, batching.PHASE] = rng.choice(simulator.stream.phases, LANES, p=simulator.stream.shares)
        self.clocks[:, batching.NEXT] = -1.0
        self.lines, self.busy = (
            [simulator.fresh_line() for _ in range(LANES)],
            np.zeros((LANES, simulator.rule.servers, 4)),
        )
        self.works = simulator.rule.moments[self.counts[:, batching.PHASE], 2]

    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        rule, kind, kept = self._experiment._simulator.rule, self._experiment._kind, self._experiment._sums
        counts, clocks, lines = self.counts, self.clocks, self.lines
        motion, records = np.empty((3, rows + 1, LANES)), np.empty((2, _RECORDS + rule.capacity))
        counts[:, batching.PATH], clocks[:, batching.TIME :] = 0, 0.0
        for lane, own in enumerate(counts):
            while own[batching.PATH] < rows:
                if kind >= batching.WAIT and own[batching.NEWEST] - own[batching.OLDEST] == len(lines[lane]):
                    lines[lane] = np.tile(lines[lane], (2, 1))  # each place in the ring still holds its own group
                state = (own, clocks[lane], lines[lane], self.busy[lane], self.start, self._stride)
                made = batching.advance(self.rng, rule, *state, kind, records, lane, motion)
                yield Rows([records[0, :made, None]], records[1, :made, None], lane=lane) if made else Rows()
        motion[0, 0], self.works[:] = self.works, motion[0, -1]
        self.start += rows * self._stride
        clocks[:, batching.BUSY] /= rule.servers
        sums = None if kept is None else clocks[:, kept].T.copy()
        yield Rows(sums=sums, motions=[Motion(motion[:1], motion[1:2, :-1], motion[2:, :-1])])
