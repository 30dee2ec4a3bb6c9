"""Checks of the arguments that the exact view, the simulated one and `replay` have in common."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._value import Checked
from fastq.errors import FastqError, ParameterError
from fastq.laws import CountLaw, as_count
from fastq_kernels.arrays import Complexes, Ints

L = TypeVar("L", bound=Checked)

MOMENTS = ("time", "departure", "customer_arrival")
CONDITIONS = (None, "dormant", "partial")
PARTS = ("total", "backlog", "filling")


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


def as_slots(name: str, value: Any) -> CountLaw:
    law = as_count(name, value)
    if law.low < 1:
        raise ParameterError(
            f"{name} = {law!r} can take 0 slots, but a service takes at least 1. Shift the law up or use shorter slots."
        )
    return law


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


def at_points(transform: Callable[..., Complexes], **points: ArrayLike) -> Any:
    """A joint transform at points of the unit disk, broadcast together. It is real if they all are."""
    arrays = [check.complexes(name, value) for name, value in points.items()]
    for name, array in zip(points, arrays):
        if (np.abs(array) > 1 + 1e-12).any():
            raise ParameterError(f"{name} must have a modulus of at most 1, not {np.abs(array).max():.6g}.")
    try:
        arrays = list(np.broadcast_arrays(*arrays))
    except ValueError:
        raise ParameterError(f"{', '.join(points)} must have shapes that broadcast together.") from None
    values = transform(*(array.flatten() for array in arrays)).reshape(arrays[0].shape)
    return (values if any(map(np.iscomplexobj, points.values())) else values.real)[()]
