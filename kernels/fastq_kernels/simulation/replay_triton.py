"""The dynamic batcher of Triton 2.51, run on recorded arrival times, event by event.

The batcher hands a batch over when it is full or its delay has run out, even if every instance is busy. It then adds
later arrivals only when it wakes: once enough wait to fill the batch, or half a second after it last found none.
"""

import math

from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.jit import kernel
from fastq_kernels.simulation.replay import BUSY, FREE, STARTED, STARVED
from fastq_kernels.simulation.replay_pool import COME, NOW, own_time, sink

_NAP = 0.5
_AHEAD = 2
"""The batches that may be handed over for each instance."""
WAKE, ADMITTED, HANDED, MADE, TAKEN, HELD, WANTED, CLOSED, AWAKE = range(10, 19)
"""Further places in `clock`, which keep the variables of these names between calls."""


@kernel
def replay_triton(
    times: Floats, first: int, stop: int, capacity: int, delay: float, laws: Ints, draws: Floats, used: Ints,
    clock: Floats, sojourns: Floats, waits: Floats, members: Words, batches: Ints, buffer: int, frees: Floats,
    serial: Floats, parallel: Floats, line: Ints,
) -> int:  # fmt: skip
    """As `replay_pool`. A task is lost if `buffer` wait to be handed over when it comes.

    The first half of `line` lists the `admitted` tasks, of which so many are `handed` over and so many have `begun`.
    The second says where in that list each batch ends: so many are `made`, and so many `taken` by an instance. The
    newest batch has `held` tasks, and takes no more once it is `closed`.
    """
    count, clock[STARVED], begun = len(times), -1, first
    now, wake, come, admitted = clock[NOW], clock[WAKE], int(clock[COME]), int(clock[ADMITTED])
    handed, started, made, taken = int(clock[HANDED]), int(clock[STARTED]), int(clock[MADE]), int(clock[TAKEN])
    held, wanted, closed, awake = int(clock[HELD]), int(clock[WANTED]), clock[CLOSED] > 0, clock[AWAKE] > 0
    while begun < stop:
        waiting, backed_up = admitted - handed, made - taken >= _AHEAD * frees.shape[1]
        arrival = times[come] if come < count else math.inf
        free = frees[0, 0] if taken < made else math.inf
        due_to_wake = wake if waiting else math.inf
        if free < now or (not awake and free < arrival and free <= due_to_wake):
            now, last = max(now, free), taken
            while delay and last + 1 < made and now - times[line[line[count + last]]] > delay:
                closed = closed or (held > 0 and last + 2 == made)
                if line[count + last + 1] - begun > capacity:
                    break
                last += 1  # an instance also takes the overdue batches behind its own, while they fit
            end = line[count + last]
            law = laws[end - begun]
            if used[law] == draws.shape[1]:
                clock[STARVED] = law
                break
            duration = draws[law, max(used[law], 0)] + own_time(line, begun, end, serial, parallel)
            used[law] += used[law] >= 0
            for place in range(begun, end):
                task = line[place]
                sojourns[task] = (now - times[task]) + duration
                if len(waits):
                    waits[task], members[task] = now - times[task], started
            batches[end - begun] += 1
            clock[FREE], clock[BUSY] = max(clock[FREE], now + duration), clock[BUSY] + duration
            if not now + duration < math.inf:
                return count
            sink(frees, now + duration, 0.0)
            begun, started, taken, awake = end, started + 1, last + 1, True
            closed = closed or (held > 0 and taken == made)
        elif awake:
            if closed:
                held, wanted, closed = 0, 0, False
            if not waiting or backed_up:
                wake, awake = math.inf if waiting else now + _NAP, False
                continue
            added, deadline = min(waiting, capacity - held), times[line[handed]] + delay
            if held + added == capacity:
                closed = now >= deadline or waiting > added
            elif now < deadline:
                wanted = capacity - held
                if not held:
                    wake, awake = deadline, False
                    continue
            if not held:
                made += 1
            held, handed = held + added, handed + added
            line[count + made - 1] = handed
        elif min(arrival, due_to_wake) == math.inf:
            if begun < admitted:
                clock[FREE] = math.inf
            return count
        elif due_to_wake < arrival:
            now, awake = wake, True
        else:
            now, come = arrival, come + 1
            if waiting >= buffer:
                sojourns[come - 1] = math.inf
                continue
            if wake < now:  # it has woken to an empty line, perhaps many times
                wake = now + (wake - now) % _NAP
            line[admitted], admitted = come - 1, admitted + 1
            awake = not backed_up and (closed or waiting + 1 >= wanted)
    clock[NOW], clock[WAKE], clock[COME], clock[ADMITTED] = now, wake, come, admitted
    clock[HANDED], clock[STARTED], clock[MADE], clock[TAKEN] = handed, started, made, taken
    clock[HELD], clock[WANTED], clock[CLOSED], clock[AWAKE] = held, wanted, closed, awake
    return begun
