"""The sizes of a server's batches, and service laws that depend on them."""

import math
import numbers
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from fastq import _checks as check
from fastq._value import Checked
from fastq.errors import FastqError, ParameterError, warn_user
from fastq_kernels.arrays import Ints

L = TypeVar("L", bound=Checked)


class _Unstated(int):
    """Shown, compared and stored as the plain number."""


DEFAULT_THRESHOLD: int = _Unstated(1)
"""The 1 that the caller did not write."""


def warn_of_idle_timeout(threshold: Any, timeout: float | None) -> None:
    """Warn if a positive timeout comes with no threshold. `replace` and pickles pass one, so they stay silent.

    Declare `threshold: int = by_size.DEFAULT_THRESHOLD`. Call this with `threshold` as it was passed, since
    `capacity_and_threshold` gives back a plain number, and with the checked `timeout`.
    """
    if threshold is DEFAULT_THRESHOLD and timeout is not None and 0 < timeout < math.inf:
        warn_user(
            "timeout does nothing at the default threshold of 1, since a free server starts as soon as one task waits. "
            "To wait for a full batch, as Ray Serve and Triton do, set threshold to the capacity. "
            "Pass threshold=1 to keep this result without the warning."
        )


def capacity_and_threshold(capacity: Any, threshold: Any) -> tuple[int, int]:
    capacity, threshold = check.integer("capacity", capacity, 1), check.integer("threshold", threshold, 1)
    if threshold > capacity:
        raise ParameterError(
            f"threshold is {check.shown(threshold)}, above the capacity of {check.shown(capacity)}. "
            "Lower the threshold or raise the capacity."
        )
    return capacity, threshold


def depends_on_size(service: Any) -> bool:
    """Whether `service` is a function of the batch size. A scipy distribution can be called, but is a law."""
    return callable(service) and not hasattr(service, "rvs")


def laws_by_size(service: Any, sizes: range, as_law: Callable[[str, Any], L]) -> tuple[list[L], Ints]:
    """The distinct laws of these batch sizes, that of the largest first, and each size's place in that list."""
    groups = np.zeros(sizes.stop, np.int64)
    if not depends_on_size(service):
        return [as_law("service", service)], groups
    laws: list[L] = []
    places: dict[Hashable, int] = {}
    found = []
    for size in sizes:
        try:
            value = service(size)
        except FastqError as error:
            raise ParameterError(f"service({size}) is not a valid law: {error}") from error
        except Exception as error:
            raise ParameterError(
                f"service({size}) raised {check.shown(error)}. It must give a service time for every batch size from "
                f"{sizes[0]} to {sizes[-1]}."
            ) from error
        plain = type(value) in (int, float)
        law = None if plain and value in places else as_law(f"service({size})", value)
        key = value if plain or law is None else (law.identity(),)
        if law is not None and key not in places:
            places[key] = len(laws)
            laws.append(law)
        found.append(places[key])
    groups[sizes.start :] = (np.array(found) - found[-1]) % len(laws)
    return laws[found[-1] :] + laws[: found[-1]], groups


def is_unlimited(value: Any) -> bool:
    """Whether a timeout or a buffer is none at all."""
    return value is None or (isinstance(value, numbers.Real) and value == math.inf)


def require_room(buffer: int | None, threshold: int, timeout: float | None) -> None:
    if buffer is not None and timeout != 0 and buffer < threshold - 1:
        raise ParameterError(
            f"buffer is {buffer}, so the threshold of {threshold} is never reached by single tasks. "
            f"Raise the buffer to at least {threshold - 1}, or lower the threshold."
        )
