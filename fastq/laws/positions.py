"""Which task of a batch is followed."""

from typing import Any

import numpy as np

from fastq import _checks as check
from fastq.errors import ParameterError
from fastq.laws import Stream
from fastq.laws.streams import CutStream
from fastq_kernels.arrays import Floats, Ints

Position = str | tuple[int, int]

POSITIONS = ("random", "first", "last")


def named_position(position: Any) -> str:
    """A keyword, where a pair is not offered."""
    return check.choice("position", position, POSITIONS)


def checked_position(position: Any, batches: Stream) -> Position:
    """A keyword, or a pair (ahead, behind) that fits a batch of this stream."""
    if not batches.task_rate:
        raise ParameterError("No task ever arrives here, so none has a sojourn time. Give arrivals a positive rate.")
    if isinstance(position, str) and position in POSITIONS:
        return position
    if not (isinstance(position, tuple | list) and len(position) == 2):
        raise ParameterError(
            f"position must be 'random', 'first', 'last' or a pair (ahead, behind), not {check.shown(position)}."
        )
    ahead, behind = check.integer("position's ahead", position[0]), check.integer("position's behind", position[1])
    size = ahead + behind + 1
    if isinstance(batches, CutStream) and batches.law.has_power_tail:
        if size > 2**53 or batches.law.log_pmf(np.array([size]))[0] == -np.inf:
            raise ParameterError(f"position=({ahead}, {behind}) is a place in a batch of {size}, which never comes.")
    elif size not in batches.sizes:
        raise ParameterError(
            f"position=({ahead}, {behind}) is a place in a batch of {ahead + behind + 1}, but the batches have sizes "
            f"{check.shown(batches.sizes.tolist())}. Choose ahead + behind + 1 among them."
        )
    return ahead, behind


def checked_place(ahead: Any, behind: Any) -> tuple[int, int]:
    return check.integer("ahead", ahead, 0, 2**53), check.integer("behind", behind, 0, 2**53)


def checked_leaves(leaves: Any) -> bool:
    """Whether the task must leave in a full batch."""
    return check.choice("leaves", leaves, ("any", "full")) == "full"


def place_weights(position: Position, rates: Floats, batches: Stream) -> Floats:
    """[k] is the share of the tagged tasks that have k ahead in their batch, among the batches of these rates."""
    if isinstance(position, tuple) or position == "first":
        return np.append(np.zeros(position[0] if isinstance(position, tuple) else 0), 1.0)
    return (
        rates[1:] / batches.total if position == "last" else np.add.accumulate(rates[:0:-1])[::-1] / batches.task_rate
    )


def places(position: Position, batches: Stream) -> tuple[Ints, Ints, Floats]:
    """For each place that is tagged: the tasks ahead in its batch, those behind, and its share of the tagged tasks."""
    sizes, rates = batches.sizes, batches.rates
    if isinstance(position, tuple):
        return np.array([position[0]]), np.array([position[1]]), np.ones(1)
    if position == "random":
        ahead = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        sizes, rates = np.repeat(sizes, sizes), np.repeat(rates, sizes)
    else:
        ahead = sizes - 1 if position == "last" else np.zeros_like(sizes)
    return ahead, sizes - 1 - ahead, rates / rates.sum()
