"""Limits on the table of a compound Poisson law, whose work is counted in seconds."""

from collections.abc import Callable
from typing import Any

from fastq.errors import TooLargeError
from fastq.numerics.budget import MOST_WORK, in_slices, require_terms

MOST_SECONDS = 120.0
"""Of work as the cost models count it, on an ordinary core."""

_ADVICE = "Moments, mgf, diffusion_limit(), batch_limit() and simulate() need no table; or count tasks in larger units."


def require_table(length: float) -> None:
    require_terms(length, "This measure", _ADVICE)


def require_time(seconds: float) -> None:
    if seconds > MOST_SECONDS:
        raise TooLargeError(
            f"This measure needs about {seconds:.2g} s of work, past the limit of {MOST_SECONDS:g} s. {_ADVICE}"
        )


def run_sliced(kernel: Callable[..., None], steps: int, seconds: float, *arguments: Any) -> None:
    """Do kernel(first, stop, *arguments) for range(steps), about `seconds` of work, in parts that Ctrl-C can stop."""
    require_time(seconds)
    in_slices(kernel, steps, seconds / MOST_SECONDS * MOST_WORK / (steps + 1), *arguments)
