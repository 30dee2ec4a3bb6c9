"""The values of an axis, from its entry under [grid]."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from fastq import _checks
from fastq.errors import ParameterError, TooLargeError
from fastq.studies import fields

_RANGE_KEYS = ("start", "stop", "step", "count", "log", "whole")
_DEEPEST_VALUE = 10


@dataclass(frozen=True)
class Axis:
    """Its length is known before its values are built, so that a grid past the limit costs nothing."""

    length: int
    values: Callable[[], Sequence[Any]]


def read_axis(entry: Any) -> Axis:
    if isinstance(entry, dict):
        return _range(fields.table("A range", entry, _RANGE_KEYS))
    values = [_value(each, 0) for each in fields.listed(entry)]
    if not values:
        raise ParameterError("The list is empty. Give it at least one value.")
    return Axis(len(values), lambda: values)


def _value(value: Any, depth: int) -> Any:
    if depth > _DEEPEST_VALUE:
        raise TooLargeError(f"A value nests deeper than the limit of {_DEEPEST_VALUE}.")
    if isinstance(value, list):
        return [_value(entry, depth + 1) for entry in value]
    if isinstance(value, dict):
        return {_key(key): _value(entry, depth + 1) for key, entry in value.items()}
    if not isinstance(value, int | float | str):
        raise ParameterError(f"A value must be a number, text, a list or a table, not the date or time {value}.")
    if isinstance(value, int) and abs(value) >= 2**63:
        raise TooLargeError("A whole number is past the limit of 64 bits. Write it as a float, such as 1e20.")
    return value


def _key(key: str) -> Any:
    """TOML keys are text, but the keys of a law are numbers."""
    for number in (int, float):
        with suppress(ValueError):
            if math.isfinite(number(key)):
                return number(key)
    return key


def _range(entry: dict[str, Any]) -> Axis:
    if not {"start", "stop"} <= entry.keys() or ("step" in entry) == ("count" in entry):
        raise ParameterError("A range needs start, stop, and either step or count: { start = 1, stop = 9, step = 2 }.")
    start, stop = _decimal("start", entry["start"]), _decimal("stop", entry["stop"])
    integers = all(isinstance(entry.get(key, 0), int) for key in ("start", "stop", "step"))
    log, whole = (fields.flag(key, entry.get(key, False)) for key in ("log", "whole"))
    if "step" in entry:
        step = _decimal("step", entry["step"])
        if log:
            raise ParameterError("log = true goes with count, not with step.")
        if step == 0 or (stop - start) / step < 0:
            raise ParameterError(f"A step of {entry['step']} never leads from {entry['start']} to {entry['stop']}.")
        count = math.floor((stop - start) / step + Fraction(1, 10**9)) + 1  # forgives a step such as 0.3333333333333334
    else:
        count = _checks.integer("count", entry["count"], 1 if start == stop else 2)
        step = (stop - start) / max(count - 1, 1)
    if log and min(start, stop) <= 0:
        raise ParameterError("With log = true, start and stop must be above 0.")

    def values() -> Sequence[Any]:
        if integers and not log and step.denominator == 1 and step:
            return range(int(start), int(start + count * step), int(step))
        spaced = _geometric(float(start), float(stop), count) if log else _arithmetic(start, step, count)
        if whole:
            return list(dict.fromkeys(map(round, spaced)))
        return list(map(int, spaced)) if integers and all(value == int(value) for value in spaced) else spaced

    return Axis(count, values)


def _decimal(name: str, value: Any) -> Fraction:
    """The number as it was written: 0.1 is one tenth."""
    _checks.number(name, value)
    return Fraction(str(_value(value, 0)))


def _arithmetic(start: Fraction, step: Fraction, count: int) -> list[Any]:
    """Each value is rounded once, so it stays the same when the axis is lengthened."""
    scale = math.lcm(start.denominator, step.denominator)
    first, stride = int(start * scale), int(step * scale)
    return [(first + index * stride) / scale for index in range(count)]


def _geometric(start: float, stop: float, count: int) -> list[Any]:
    """Twelve digits make the decades exact, and hide the last bit, in which maths libraries differ."""
    low, span = math.log10(start), math.log10(stop) - math.log10(start)
    inner = [float(f"{10 ** (low + span * index / (count - 1)):.12g}") for index in range(1, count - 1)]
    return [start, *inner, stop][:count]
