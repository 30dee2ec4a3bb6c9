"""The first part of a wait: until the server is free and fewer than c, the capacity, are ahead of the task.

    W1 = R + T_1 + ... + T_K,  K = floor(ahead / c),

a random sum of full services T, after the rest R of the present one.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastq.models.threshold.boundary import Boundary
from fastq.models.threshold.server import Server
from fastq.numerics.arrays import tail_sums
from fastq.numerics.budget import require_terms
from fastq.numerics.sequences import CUT, TailedSequence, total
from fastq_kernels.arrays import Floats


def backlog_wait(boundary: Boundary) -> TailedSequence:
    server = boundary.server
    arrivals, full, capacity = server.arrivals, server.full, server.capacity
    own_slot = TailedSequence(0, arrivals.above / server.rate)
    ahead = boundary.starts * own_slot
    blocks = (ahead.end + arrivals.extent(full.slots.end)) // capacity + 1
    # From there on the blocks fall geometrically, and their waits add up to a geometric law: find its first period.
    period = ahead.period
    spare = -(-period // full.slots.start) if ahead.tail_mass > CUT else 0
    if full.stages:
        stages_ahead = _stages_ahead(server, ahead, blocks + spare)
        near, far = (
            full.repeated_stages.mix(TailedSequence(1, part.ravel())).shifted(-1)
            for part in np.split(stages_ahead, [blocks])
        )
    else:
        rests = _rests_of_service(server, ahead, full.slots, blocks + spare)
        near, far = _after_services(server, rests[:blocks]), _after_services(server, rests[blocks:])
    parts = [near]
    if spare:
        decay = float(arrivals.log_mgf(np.array([ahead.decay]))[0])
        parts.append(TailedSequence(0, far.between(0, period), decay, period) * full.repeated.power(blocks))

    woken = TailedSequence(0, boundary.dormant) * own_slot
    parts.append(full.repeated.mix(TailedSequence(0, _block_masses(woken, capacity, woken.end // capacity + 1))))
    if (other_slots := boundary.other_slots).mass:
        count = (own_slot.end + arrivals.extent(other_slots.end)) // capacity + 1
        parts.append(_after_services(server, _rests_of_service(server, own_slot, other_slots, count)))
    return total(part for part in parts if part.mass > 0 or not math.isfinite(part.mass))


def _block_masses(series: TailedSequence, capacity: int, blocks: int) -> Floats:
    return series.between(0, blocks * capacity).reshape(blocks, capacity).sum(axis=1)


def _stages_ahead(server: Server, ahead: TailedSequence, blocks: int) -> Floats:
    """For a service of geometric stages: the chance of m blocks ahead, and s more stages after the present one."""
    by_stage = [_block_masses(ahead * arrived, server.capacity, blocks) for arrived in server.full.arrived_by_stage]
    return np.column_stack(by_stage[::-1])


def _rests_of_service(
    server: Server, ahead: TailedSequence, slots: TailedSequence, blocks: int
) -> list[TailedSequence]:
    """For each number of blocks ahead, the rate by the slots that remain of the present service.

    `ahead` counts those there when it began and those from the task's own slot; the slots between add more.
    """
    capacity, longest = server.capacity, slots.end - 1
    require_terms(longest * blocks, "The waiting time")
    reach = server.arrivals.extent(longest)
    windows = _window_sums(ahead.between(-reach, blocks * capacity), capacity)
    chances = np.zeros((longest, blocks))
    for elapsed, value, rows in server.arrivals.blocks(0, longest):
        rows = rows[: longest - elapsed, : max(reach - value, 1)]
        first = reach - value - rows.shape[1] + 1
        by_block = sliding_window_view(windows, rows.shape[1])[first::capacity][:blocks]
        chances[elapsed : elapsed + len(rows)] = rows[:, ::-1] @ np.ascontiguousarray(by_block).T
    return [
        TailedSequence(0, (slots * TailedSequence(0, column[::-1])).between(longest, 2 * longest))
        for column in chances.T
    ]


def _window_sums(terms: Floats, width: int) -> Floats:
    """The sums of `width` terms from each place on, each taken from the nearer tail."""
    before, after = np.append(0.0, np.cumsum(terms)), np.append(tail_sums(terms), 0.0)
    return np.where(before[width:] < after[:-width], before[width:] - before[:-width], after[:-width] - after[width:])


def _after_services(server: Server, rests: list[TailedSequence]) -> TailedSequence:
    """The sum over m of rests[m] delayed by m full services, by pairs."""
    repeated, services = server.full.repeated, 1
    while len(rests) > 1:
        delay = repeated.power(services)
        pairs = [early + late * delay for early, late in zip(rests[::2], rests[1::2])]
        rests, services = pairs + rests[2 * len(pairs) :], 2 * services
    return total(rests)
