"""Limits on memory and work, checked before either is spent, and long kernels cut into slices."""

from collections.abc import Callable
from typing import Any

from fastq.errors import TooLargeError

MOST_TERMS = 2**25
MOST_WORK = 3e11
"""Multiply-adds: about a minute."""

MOST_SECONDS = 120.0
"""Of work that a cost model counts in seconds of an ordinary core."""

_WORK_PER_SLICE = 2e8
_ADVICE = "Count tasks or time in larger units, or use simulate()."
_COMPOUND = "At this rate and batch size, the law of the number of tasks"
_WITHOUT_TABLE = "The model's limits and simulate() need no table; or count tasks in larger units."


def require_terms(terms: float, what: str, advice: str = _ADVICE) -> None:
    if not terms <= MOST_TERMS:
        raise TooLargeError(f"{what} needs a table of {terms:.3g} numbers, past the limit of {MOST_TERMS:,}. {advice}")


def require_work(work: float, what: str) -> None:
    if work > MOST_WORK:
        raise TooLargeError(f"{what} needs about {work:.1g} operations, past the limit of {MOST_WORK:.0e}. {_ADVICE}")


def in_slices(kernel: Callable[..., None], steps: int, work_per_step: float, *arguments: Any) -> None:
    """Call kernel(first, stop, *arguments) over range(steps), returning to Python often enough for Ctrl-C."""
    if 0 < steps * (work_per_step + 20) < _WORK_PER_SLICE:
        return kernel(0, steps, *arguments)
    require_work(steps * work_per_step, "Solving this model")
    stride = max(1, int(_WORK_PER_SLICE / (work_per_step + 20)))
    for first in range(0, steps, stride):
        kernel(first, min(first + stride, steps), *arguments)


def require_table(length: float) -> None:
    """For the probabilities of a sum over batches."""
    require_terms(length, _COMPOUND, _WITHOUT_TABLE)


def require_time(seconds: float) -> None:
    if seconds > MOST_SECONDS:
        raise TooLargeError(
            f"{_COMPOUND} needs about {seconds:.2g} s of work, past the limit of {MOST_SECONDS:g} s. {_WITHOUT_TABLE}"
        )


def run_sliced(kernel: Callable[..., None], steps: int, seconds: float, *arguments: Any) -> None:
    """`in_slices` for about `seconds` of such work."""
    require_time(seconds)
    in_slices(kernel, steps, seconds / MOST_SECONDS * MOST_WORK / (steps + 1), *arguments)
