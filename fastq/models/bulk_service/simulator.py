"""The batching rule as a station, and how long it must run. An event is a group's arrival or a change of phase."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fastq.simulation.arrivals import CodedStream
from fastq.simulation.durations import drawn_stream
from fastq.simulation.experiment import BOUNDLESS, Experiment, Lanes, finite_order, worthwhile_stride
from fastq.simulation.formulas import first
from fastq.simulation.rarity import coarse_atoms, large_values, scales_of
from fastq.simulation.splitting import Splitting
from fastq.simulation.station import NO_LIMIT, Station, StationLanes, StationSplitting
from fastq_kernels.simulation import station as kernels

if TYPE_CHECKING:
    from fastq.models.bulk_service.queue import BulkServiceQueue


class Simulator(Station):
    def __init__(self, model: "BulkServiceQueue") -> None:
        buffer = NO_LIMIT if model.buffer is None else model.buffer
        super().__init__(CodedStream.of(model._arrivals), *model._services, model.servers, *model._rule, buffer)


class Batching(Experiment):
    """One `kind` of record, or else the ratio of two of a lane's `sums`."""

    def __init__(self, model: "BulkServiceQueue", kind: int, sums: tuple[int, int] | None = None) -> None:
        self._model, self._station, self._kind, self._sums = model, model._simulator, kind, sums
        station, rate = self._station, model._arrivals.task_rate
        self.moments = min(finite_order(law.moment) for law in station.laws)
        self.doubt = BOUNDLESS if self.moments < 2 else ""
        self.moments = min(self.moments, finite_order(station.stream.gap.moment))
        self.two_starts = station.servers > 1 or len(station.laws) > 1
        self.seconds = 8e-9 * (1 + 2 * rate / station.stream.event_rate / model.capacity)
        filling = min((station.threshold - 1) / rate, station.timeout)
        self._set_time_scales(filling)
        if sums is None:
            typical = min((time for time in (*(law.mean for law in station.laws), filling) if time), default=1 / rate)
            self.scales = [typical if kind >= kernels.WAIT else None]
        waits = kind in (kernels.WAITING, kernels.DEPARTURE, kernels.WAIT) and station.buffer > 0
        if (waits or sums == (kernels.CAME, kernels.LOST)) and any(law.mean for law in station.laws):
            self.scarce = self.relaxation
        waiting = math.inf if model.buffer is None else model.buffer
        bounds = {kernels.SYSTEM: waiting + model.capacity * model.servers, kernels.BATCH: model.capacity}
        self.highest = bounds.get(kind, waiting if kind < kernels.WAIT else math.inf)

    def _set_time_scales(self, filling: float) -> None:
        """The queue must diffuse over its range, clear a large group, serve and fill a batch, and mix its phases."""
        model, station = self._model, self._station
        stream, full, events = model._arrivals, station.laws[0], station.stream.event_rate
        rate, groups = stream.task_rate, drawn_stream(stream.as_poisson())
        second, third, fourth = (float(groups.rates @ groups.sizes.astype(float) ** n) for n in (2, 3, 4))
        own = scales_of(stream, station.drain * model.servers, station.buffer, full.mean)
        spread = full.var if math.isfinite(full.var) else 100 * full.mean**2
        queueing = 0.0
        if full.mean:
            variance = station.stream.bounded_variance
            variance += min(rate, station.drain * model.servers) * station.drain * spread / full.mean
            drift = max(abs(model._spare) / full.mean, 1e-100)
            queueing = variance / drift**2 + min(third / second, station.buffer + model.capacity) / drift
            if model.buffer is not None:
                room = model.buffer + model.capacity * model.servers
                queueing = min(queueing + (model._spare < 0) * room / drift, room**2 / variance + room / rate)
        serving = max(
            law.mean + (min(law.var, 1e4 * law.mean**2) / law.mean if law.mean else 0) for law in station.laws
        )
        self.relaxation = max(float(events * (queueing + serving + filling + own.memory)), 4.0)
        peaks = full.moment(4) / full.moment(2) ** 2 if full.mean and self.moments >= 4 else 1.0
        between_batches = events * max(full.mean / model.servers, 1 / rate)
        unbounded = 1.0 if model.buffer is None else 0.0
        self.rare = max(events * fourth / second**2, peaks * between_batches, events * own.rare)
        sizes = large_values(groups.sizes, groups.rates, events / groups.total, 1.0, unbounded)
        self.rarities = [own.rarity_in(events), sizes]
        for law in {full, max(station.laws, key=lambda law: law.var)}:
            if law.low < law.high:
                shares = math.sqrt(model.servers), unbounded / model.servers
                self.rarities.append(large_values(*coarse_atoms(law), between_batches, *shares))

    def stride(self, most: float, controlled: bool) -> float:
        cheapest = 16 + self._station.servers / 4
        return max(int(min(worthwhile_stride(self.relaxation, controlled, cheapest), most)), 1)

    def start(self, rng: np.random.Generator, stride: int, controlled: bool) -> Lanes:
        return StationLanes(self._station, rng, stride, self._kind, self._sums, controlled)

    def splitting(self, which: Any) -> Splitting | None:
        if self._kind in (kernels.DEPARTURE, kernels.BATCH) or (self._sums and which is not first):
            return None
        scale = self.scales[0] if self.scales else None
        return StationSplitting(self._station, self._kind, self.relaxation, scale=scale, share=self._sums or (0, 0))
