"""Arrival times of a Markovian stream."""

import numpy as np

from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.jit import kernel


@kernel
def draw_times(
    rng: np.random.Generator,
    firsts: Ints,
    bounds: Floats,
    tasks: Ints,
    targets: Ints,
    state: Floats,
    times: Floats,
    done: int,
) -> int:
    """Fill more of `times`, from `done` on, and return how many are filled. `state` is the time and the phase.

    The events of phase i are those from firsts[i] on, and `bounds` has the running sums of their rates.
    """
    now, phase = state[0], int(state[1])
    for _ in range(2**20):
        event, last = firsts[phase], firsts[phase + 1] - 1
        now += rng.standard_exponential() / bounds[last]
        level = rng.random() * bounds[last]
        while event < last and bounds[event] <= level:
            event += 1
        phase = targets[event]
        for _ in range(min(tasks[event], len(times) - done)):
            times[done] = now
            done += 1
        if done == len(times):
            break
    state[0], state[1] = now, phase
    return done
