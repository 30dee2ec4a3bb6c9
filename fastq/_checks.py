"""Checks of single arguments. Each returns the clean value, or raises a `ParameterError` with the name and the fix."""

import math
import numbers
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from fastq.errors import ParameterError
from fastq_kernels.arrays import Complexes, Floats

T = TypeVar("T")

SUM_TOLERANCE = 1e-9
"""How far from 1 probabilities may sum and still count as rounded."""


def shown(value: object) -> str:
    """A value as it should appear in a message: short, and without numpy's type names."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 200:
        return f"a number of about {value.bit_length() * math.log10(2):.0f} digits"
    return reprlib.repr(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite real number from `low` to `high`, ends included."""
    if type(value) is not float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ParameterError(f"{name} must be a number, not {shown(value)}.")
        try:
            value = float(value)
        except OverflowError:
            value = math.inf
    if not (low <= value <= high and math.isfinite(value)):
        raise ParameterError(f"{name} must be a finite number{_bounds(low, high)}, not {value!r}.")
    return value


def positive(name: str, value: Any) -> float:
    """A finite number above 0."""
    clean = number(name, value)
    if clean <= 0:
        raise ParameterError(f"{name} must be above 0, not {clean!r}.")
    return clean


def integer(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    """A whole number from `low` to `high`. A float such as 1e6 will do."""
    if type(value) is not int:
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (real and math.isfinite(value) and value == int(value)):
            raise ParameterError(f"{name} must be a whole number{_bounds(low, high)}, not {shown(value)}.")
        value = int(value)
    if not low <= value <= high:
        raise ParameterError(f"{name} must be a whole number{_bounds(low, high)}, not {shown(value)}.")
    return value


def choice(name: str, value: Any, allowed: Sequence[T]) -> T:
    """One of a few keywords."""
    for option in allowed:
        if value is option or (isinstance(value, str) and value == option):
            return option
    raise ParameterError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {shown(value)}.")


def sequence(name: str, value: Any, of: str) -> list[Any]:
    """A list with at least one entry; `of` says what the entries are."""
    listed = isinstance(value, Sequence) or (isinstance(value, np.ndarray) and value.ndim > 0)
    if not listed or isinstance(value, str | bytes | Mapping) or len(value) == 0:
        raise ParameterError(f"{name} must be a list of {of}, not {shown(value)}.")
    return list(value)


def reals(name: str, values: Any) -> Floats:
    """Real numbers in any shape, as floats. Infinities pass; NaN does not."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufO":
            raise TypeError
        whole, array = array.dtype.kind in "iu", array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ParameterError(f"{name} must be a real number or an array of them, not {shown(values)}.") from None
    if not whole and (math.isnan(array) if array.ndim == 0 else np.isnan(array).any()):
        raise ParameterError(f"{name} must hold numbers only, but holds NaN or None.")
    return array


def complexes(name: str, values: Any) -> Complexes:
    """Finite real or complex numbers in any shape."""
    array = np.array(values, np.complex128) if np.iscomplexobj(values) else reals(name, values).astype(np.complex128)
    if not np.isfinite(array).all():
        raise ParameterError(f"{name} must be finite, not {shown(values)}.")
    return array


def vector(name: str, values: Any, low: float = -math.inf) -> Floats:
    """A fresh one-dimensional array of finite numbers, none under `low`, with at least one entry."""
    array = reals(name, values)
    if array.ndim != 1 or array.size == 0:
        raise ParameterError(f"{name} must be a flat list with at least one number, not {shown(values)}.")
    wrong = np.flatnonzero(~np.isfinite(array) | (array < low))
    if wrong.size:
        number(f"{name}[{wrong[0]}]", array[wrong[0]], low)
    return array


def total_of_one(name: str, total: float) -> float:
    """The sum of some probabilities, if it is 1 to rounding."""
    if abs(total - 1) > SUM_TOLERANCE:
        raise ParameterError(f"{name} must have probabilities that sum to 1, but they sum to {total:.12g}.")
    return total


def probabilities(name: str, values: Any) -> Floats:
    """Probabilities that sum to 1 to rounding, rescaled to do so exactly."""
    array = vector(name, values, 0)
    return array / total_of_one(name, math.fsum(array))


def _bounds(low: float, high: float) -> str:
    if math.isfinite(low) and math.isfinite(high):
        return f" from {low:,} to {high:,}"
    if math.isfinite(low):
        return f" of at least {low:,}"
    return f" of at most {high:,}" if math.isfinite(high) else ""
