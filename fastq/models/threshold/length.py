"""The numbers waiting and in service, by renewal reward from the boundary's rates.

    P(n wait) = dormant[n] + sum over j of starts[j] m[n - j],

summed over the service laws. starts[j] is the rate of starts that leave j, and m[k] the mean number of marks in a
service at which k have arrived since it began.
"""

from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.distributions import CountDistribution
from fastq.errors import AccuracyError, ParameterError
from fastq.models.threshold.boundary import Boundary
from fastq.models.threshold.convolution_powers import ConvolutionPowers
from fastq.models.threshold.results import distribution
from fastq.models.threshold.service import survival
from fastq.numerics.sequences import CUT, TailedSequence, total
from fastq_kernels.arrays import Complexes, Floats

_WORST_CONDITIONAL_ERROR = 1e-9


class Contents:
    def __init__(self, boundary: Boundary) -> None:
        self._boundary, self._server = boundary, boundary.server

    def in_system(self) -> CountDistribution:
        return self._law(self._in_system)

    def at_departures(self) -> CountDistribution:
        boundary, server = self._boundary, self._server
        left = boundary.starts * server.full.arrived + server.arrivals.mix(boundary.other_slots)
        return self._law(left * (1 / left.mass))

    def at_arrivals(self) -> CountDistribution:
        server = self._server
        arrivals = server.arrivals if server.lattice == 1 else ConvolutionPowers(server.given_arrivals)
        found = self._in_system.spread(server.lattice) * TailedSequence(0, arrivals.above / arrivals.mean)
        return distribution(found, self._boundary.error, complete=server.complete)

    def waiting(self) -> CountDistribution:
        boundary, server = self._boundary, self._server
        parts = [TailedSequence(0, boundary.dormant), boundary.starts * server.full.arrived_so_far]
        return self._law(total(parts if boundary.lumped else [*parts, self._so_far(boundary.other_slots)]))

    def waiting_given(self, given: str) -> CountDistribution:
        boundary, server = self._boundary, self._server
        if given == "dormant":
            part = TailedSequence(0, boundary.dormant)
        elif server.uniform:
            part = server.full.arrived_so_far * float(boundary.partial.sum())
        else:
            part = self._so_far(boundary.other_slots)
        if not part.mass * _WORST_CONDITIONAL_ERROR > boundary.noise:
            if not part.mass and (server.complete or self._is_ruled_out(given)):
                raise ParameterError(
                    f"given={given!r} never happens in this queue, so nothing can be conditioned on it."
                )
            raise AccuracyError(f"given={given!r} has a probability of {part.mass:.1e}, too rare to compute.")
        error = boundary.error + boundary.noise / part.mass
        complete = given == "dormant" or server.complete
        return distribution(part * (1 / part.mass), error, step=server.lattice, complete=complete)

    def _is_ruled_out(self, given: str) -> bool:
        server, threshold = self._server, len(self._boundary.dormant)
        if given == "partial":
            return threshold == server.capacity
        return server.arrivals.law.low * min(service.law.low for service in server.services) >= threshold

    def in_service(self) -> CountDistribution:
        return self._law(TailedSequence(0, self._in_service), complete=True)

    def batch_size(self) -> CountDistribution:
        rates = np.append(self._boundary.partial, self._boundary.full_rate)
        return self._law(TailedSequence(0, rates / rates.sum()), complete=True)

    def covariance(self) -> float:
        boundary, server = self._boundary, self._server
        mean, spare = boundary.mean_in_service, self._in_service @ np.arange(server.capacity, -1.0, -1)
        dormant = boundary.dormant @ server.sizes[: len(boundary.dormant)]
        partial = (boundary.partial * server.gathered[:-1]) @ (server.sizes - mean)
        return float(boundary.waiting_in_full * spare + partial - dormant * mean) * server.lattice**2

    def joint_pgf(self, z: Complexes, x: Complexes, y: Complexes) -> Complexes:
        boundary, server = self._boundary, self._server
        z, x = z**server.lattice, x**server.lattice
        per_slot = server.arrivals.law.pgf(z)
        values = TailedSequence(0, boundary.dormant).pgf(z)
        serving = {0: boundary.full_starts.pgf(z) * x**server.capacity}
        for group, sizes in self._partial_by_group():
            serving[group] = serving.get(group, 0) + sizes.pgf(x)
        laws = {group: server.services[group].slots for group in serving}
        # The sum over r of y^r A(z)^(i - r), by recurrence: its closed form is 0/0 at y = A(z).
        longest = max(slots.end for slots in laws.values())
        for first in range(0, len(z), stride := max(1, 2**22 // longest)):
            part = slice(first, first + stride)
            sums, power = np.zeros((longest, len(z[part])), complex), np.ones(len(z[part]), complex)
            for length in range(1, longest):
                power *= y[part]
                sums[length] = per_slot[part] * sums[length - 1] + power
            for group, slots in laws.items():
                values[part] += serving[group][part] * (slots.head @ sums[slots.start : slots.end])
        return values

    @lazy
    def _in_service(self) -> Floats:
        boundary, server = self._boundary, self._server
        chances = np.append(boundary.partial * server.mean_slots, boundary.full_rate * server.full.mean)
        chances[0] = boundary.idle
        return chances

    @lazy
    def _in_system(self) -> TailedSequence:
        boundary, server = self._boundary, self._server
        at_start = {0: boundary.full_starts.shifted(server.capacity)}
        for group, sizes in self._partial_by_group():
            at_start[group] = at_start[group] + sizes if group == 0 else sizes
        serving = (present * server.services[group].arrived_so_far for group, present in at_start.items())
        return total([TailedSequence(0, boundary.dormant), *serving])

    def _partial_by_group(self) -> Any:
        """For each service law in use, the rates of its partial batches by size."""
        rates, server = self._boundary.partial, self._server
        for group in np.flatnonzero(server.by_group(rates) > CUT * server.arrivals.cut):
            yield int(group), TailedSequence(0, np.where(server.groups[:-1] == group, rates, 0.0)).trimmed(0.0)

    def _so_far(self, slots: TailedSequence) -> TailedSequence:
        return self._server.arrivals.mix(survival(slots))

    def _law(self, series: TailedSequence, complete: bool = False) -> CountDistribution:
        server = self._server
        return distribution(series, self._boundary.error, step=server.lattice, complete=complete or server.complete)
