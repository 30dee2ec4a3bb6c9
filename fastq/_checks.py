"""Checks of single arguments. Each returns the clean value, or raises a `ParameterError` with the name and the fix."""

import math
import numbers
import reprlib
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastq.errors import ParameterError
from fastq_kernels.arrays import Complexes, Floats

T = TypeVar("T")

SUM_TOLERANCE = 1e-9
"""How far from 1 probabilities may sum and still count as rounded."""
_SINGLE_TOLERANCE = 1e-6


def shown(value: object) -> str:
    """A value as it should appear in a message: short, and without numpy's type names."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 200:
        return f"a number of about {value.bit_length() * math.log10(2):.0f} digits"
    return reprlib.repr(value)


def require_plain(name: str, value: Any) -> None:
    """Refuse what numpy would turn into bare numbers at the cost of its meaning."""
    if isinstance(value, np.poly1d):
        raise ParameterError(
            f"{name} is a numpy.poly1d, which lists its highest power first. Give its coefficients[::-1] instead."
        )
    if isinstance(value, timedelta) or getattr(getattr(value, "dtype", None), "kind", "") == "m":
        raise ParameterError(
            f"{name} must be plain numbers in your unit of time, not a timedelta. For seconds, divide it by "
            "numpy.timedelta64(1, 's')."
        )
    if is_masked(value):
        raise ParameterError(f"{name} has masked entries. Drop them with compressed(), or fill them in with filled().")


def is_masked(value: Any) -> bool:
    """Whether it is a masked array that hides something. It does not load numpy.ma."""
    return isinstance(value, np.ndarray) and hasattr(value, "mask") and bool(np.any(value.mask))


def unmasked(values: Any) -> Any:
    """Observations, without those that a flat masked array hides."""
    return values.compressed() if is_masked(values) and values.ndim == 1 else values


def as_mapping(name: str, value: Any) -> Any:
    """A pandas Series, such as one of value_counts, as {label: entry}. Anything else is left as it is."""
    if not (hasattr(value, "value_counts") and hasattr(value, "items") and value.ndim == 1):
        return value
    if not value.index.is_unique:
        raise ParameterError(f"{name} lists a value twice. Add up its entries first, with groupby(level=0).sum().")
    return dict(value.items())


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite real number from `low` to `high`, ends included."""
    if type(value) is not float:
        require_plain(name, value)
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
        require_plain(name, value)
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
    if type(values) not in (float, list) and not (type(values) is np.ndarray and values.dtype.kind != "m"):
        require_plain(name, values)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufO":
            raise TypeError
        if array.dtype.kind == "O" and any(isinstance(x, np.timedelta64 | np.datetime64) for x in array.flat):
            raise TypeError
        if array.ndim > 1 and isinstance(values, list | tuple) and any(map(is_masked, values)):
            raise TypeError
        whole, array = array.dtype.kind in "iu", array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ParameterError(f"{name} must be a real number or an array of them, not {shown(values)}.") from None
    if not whole and (math.isnan(array) if array.ndim == 0 else np.isnan(array).any()):
        raise ParameterError(f"{name} must hold numbers only, but holds NaN or None.")
    return array


def complexes(name: str, values: Any) -> Complexes:
    """Finite real or complex numbers in any shape."""
    require_plain(name, values)
    array = np.array(values, np.complex128) if np.iscomplexobj(values) else reals(name, values).astype(np.complex128)
    if not np.isfinite(array).all():
        raise ParameterError(f"{name} must be finite, not {shown(values)}.")
    return array


def joint_points(transform: Callable[..., Complexes], laplace: bool = False, **points: ArrayLike) -> Any:
    """A joint pgf in the unit disk, or with `laplace` a joint lst in the right half plane, at broadcast points.

    `transform` sees flat arrays. The result has the points' shape, and is real if they all are.
    """
    arrays = [complexes(name, value) for name, value in points.items()]
    for name, array in zip(points, arrays):
        if laplace and (array.real < 0).any():
            raise ParameterError(
                f"{name} must have a real part of at least 0; it holds {array[array.real < 0][0]:.6g}."
            )
        if not laplace and (np.abs(array) > 1 + 1e-12).any():
            raise ParameterError(f"{name} must have a modulus of at most 1, not {np.abs(array).max():.6g}.")
    try:
        arrays = list(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ParameterError(f"{' and '.join(points)} must broadcast together; they have shapes {shapes}.") from None
    values = transform(*(array.flatten() for array in arrays)).reshape(arrays[0].shape)
    return (values if any(map(np.iscomplexobj, points.values())) else values.real)[()]


def vector(name: str, values: Any, low: float = -math.inf) -> Floats:
    """A fresh one-dimensional array of finite numbers, none under `low`, with at least one entry."""
    array = reals(name, values)
    if array.ndim != 1 or array.size == 0:
        raise ParameterError(f"{name} must be a flat list with at least one number, not {shown(values)}.")
    wrong = (np.isinf(array) | (array < low)).nonzero()[0]
    if wrong.size:
        number(f"{name}[{wrong[0]}]", array[wrong[0]], low)
    return array


def sum_tolerance(chances: ArrayLike) -> float:
    """How far rounding may move the sum of these probabilities: further if they are all single-precision numbers."""
    array = np.minimum(chances, 2.0)
    return _SINGLE_TOLERANCE if (array.astype(np.float32) == array).all() else SUM_TOLERANCE


def total_of_one(name: str, chances: Any) -> float:
    """The sum of some probabilities, if it is 1 to rounding."""
    total = math.fsum(chances)
    if abs(total - 1) > SUM_TOLERANCE and abs(total - 1) > sum_tolerance(chances):
        raise ParameterError(f"{name} must have probabilities that sum to 1, but they sum to {total:.12g}.")
    return total


def probabilities(name: str, values: Any) -> Floats:
    """Probabilities that sum to 1 to rounding, rescaled to do so exactly."""
    array = vector(name, values, 0)
    return array / total_of_one(name, array)


def _bounds(low: float, high: float) -> str:
    if math.isfinite(low) and math.isfinite(high):
        return f" from {low:,} to {high:,}"
    if math.isfinite(low):
        return f" of at least {low:,}"
    return f" of at most {high:,}" if math.isfinite(high) else ""
