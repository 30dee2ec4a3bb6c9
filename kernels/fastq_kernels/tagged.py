"""Follow tagged tasks through batch queues, event by event, from states that the lanes have reached.

Arrivals are Poisson, so one more batch put into a steady state sees what any batch sees. Each task is followed in its
own copy of the state, and the time of its steps is drawn afterwards.
"""

from typing import NamedTuple

import numpy as np

from fastq_kernels.arrays import Bools, Floats, Ints, Words
from fastq_kernels.events import EventTable, fill_events
from fastq_kernels.jit import kernel
from fastq_kernels.lanes import BLOCK, GIVES, NEEDS_EMPTY, PARTIAL_GOES_ON, SOURCE, TAKES, TARGET
from fastq_kernels.vectors import LANES

FIRST_STEPS, LATER_STEPS, TRANSIT_AHEAD, TRANSIT_SIZE, LAST_NODE, LEFT_FULL = range(6)
"""The rows of a record: steps at node 0 and after it, the task's place and batch on leaving node 0, and its end."""


class Entries(NamedTuple):
    """For each task, the others of its batch that go before and after it, and whether the batch needs an empty node."""

    ahead: Ints
    behind: Ints
    special: Bools


@kernel
def follow_tasks(
    rng: np.random.Generator, state: Words, table: EventTable, rules: Ints, starts: Ints, entries: Entries, record: Ints
) -> None:
    """Each task enters node 0 of starts[node, task]. One that cannot enter has a last node of -1."""
    nodes = len(starts)
    events, levels = np.empty((BLOCK, LANES), np.int32), np.empty(nodes + 2, np.int64)
    codes, used = events.ravel(), events.size
    for task in range(starts.shape[1]):
        for row in range(len(record)):
            record[row, task] = 0
        if entries.special[task] and starts[0, task] > 0:
            record[LAST_NODE, task] = -1
            continue
        for node in range(nodes):
            levels[node] = starts[node, task]
        levels[nodes], levels[nodes + 1] = 2**62, 0
        here, ahead, steps = 0, levels[0] + entries.ahead[task], 0
        levels[0] = ahead + 1 + entries.behind[task]
        while here < nodes:
            if used == events.size:
                fill_events(rng, state, table, events, len(events))
                used = 0
            rule = np.uint64(codes[used])
            used += 1
            steps += 1
            source, target, wanted = rules[rule, SOURCE], rules[rule, TARGET], rules[rule, TAKES]
            present = levels[np.uint64(source)]
            levels[np.uint64(source)] = max(present - wanted, 0)
            given = rules[rule, GIVES] if present >= wanted else present * rules[rule, PARTIAL_GOES_ON]
            found = levels[np.uint64(target)]
            levels[np.uint64(target)] = found + given * (1 - (rules[rule, NEEDS_EMPTY] & np.int64(found > 0)))
            taken = wanted * np.int64(source == here)
            if taken <= ahead:
                ahead -= taken
                continue
            record[FIRST_STEPS + (here > 0), task] += steps
            if here == 0:
                record[TRANSIT_AHEAD, task], record[TRANSIT_SIZE, task] = ahead, given
            record[LAST_NODE, task], record[LEFT_FULL, task] = here, present >= wanted
            here, ahead, steps = target if given else nodes, found + ahead, 0


@kernel
def share_server(rng: np.random.Generator, rate: float, mean: float, size: float, others: Ints, times: Floats) -> None:
    """The sojourn of a job that finds `others[i]` sharing one server. A negative `size` is drawn like theirs."""
    for job in range(len(others)):
        present, time = others[job], 0.0
        work = size if size >= 0 else mean * rng.standard_exponential()
        while True:
            speed = 1 / (present + 1)
            total = rate + present * speed / mean
            wait = rng.standard_exponential() / total
            if not wait * speed < work:
                break
            time += wait
            work -= wait * speed
            present += 2 * np.int64(rng.random() * total < rate) - 1
        times[job] = time + work * (present + 1)
