"""What fastq raises or warns in place of a number that it cannot stand behind."""

import os
import sys
import warnings
from types import FrameType
from typing import Any

ALL_BUT_ZERO = "This measure is all but 0"
"""How the warning begins that a simulated measure has only an absolute precision."""


class FastqError(Exception):
    """The base of every error that fastq raises on purpose."""


class ParameterError(FastqError, ValueError):
    """An argument is wrong. The message names it and the fix."""


class UnstableError(ParameterError):
    """A steady-state measure was asked of an overloaded model. `load` holds the load."""

    def __init__(self, message: str, load: float = float("nan")) -> None:
        super().__init__(message)
        self.load = load


class AccuracyError(FastqError):
    """The number could not be computed to an accuracy worth returning."""


class TooLargeError(FastqError):
    """The input is past a documented limit. The message names it."""


class ApproximationWarning(UserWarning):
    """A result is not what its view promises: an approximate route, or a simulation that is too short."""


_LEAST_IDLE = 2.0**-51
"""A load of 1 on paper, such as 0.57 * 100 / 57, may miss either way by the rounding of four numbers."""


def is_stable(idle: Any) -> Any:
    """`idle` is 1 - load: the spare capacity as a share of the whole, to full relative accuracy if possible."""
    return idle > _LEAST_IDLE


def require_stable(load: float, idle: float, what: str = "The queue") -> None:
    if not is_stable(idle):
        raise UnstableError(
            f"{what} has load {load:.10g}, so it has no steady state. Bring the load below 1, "
            "or follow it over a finite time with sample_paths().",
            load,
        )


def warn_approximation(message: str) -> None:
    warn_user(message, ApproximationWarning)


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call is."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_if_shorter_than_service(sojourn: float, service: float) -> None:
    """For a heavy-traffic limit, which takes a service to be nothing beside the wait."""
    if sojourn < service:
        warn_approximation(
            f"This queue is far from heavy traffic: the limit's mean sojourn, {sojourn:.3g}, is shorter than one "
            f"service of {service:.3g}, which it leaves out. Use the exact view or simulate()."
        )
