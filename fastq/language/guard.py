"""The operations of the language, each of which checks the size of its result before making it."""

import math
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

import fastq
from fastq._checks import shown
from fastq._variates import Variate
from fastq.errors import ParameterError, TooLargeError

MOST_BITS = 1024
MOST_ELEMENTS = 10_000_000
MOST_ENTRIES = 1_000_000
MOST_IN_ALL = 50_000_000
MOST_NESTED_CALLS = 100

SCALARS = frozenset({int, float, bool, complex, np.float64})
_CONTAINERS = (list, tuple, dict)
_ENTRY_COST = 10  # an entry of a list takes about this many times the memory and time of an array's

Operator = Callable[[Any, Any], Any]

_ON_DURATIONS = (operator.add, operator.mul, operator.truediv)


def multiply(left: Any, right: Any) -> Any:
    """`*` for two scalars."""
    return bounded(left * right)


def bounded(product: Any) -> Any:
    """A scalar, unless it is too long a whole number."""
    if type(product) is int and product.bit_length() > MOST_BITS:
        raise too_many_bits()
    return product


def power(base: Any, exponent: Any) -> Any:
    """`**` for two scalars."""
    if type(base) is int and type(exponent) is int and abs(base) > 1 and exponent > MOST_BITS / math.log2(abs(base)):
        raise too_many_bits()
    return base**exponent


def too_many_bits() -> TooLargeError:
    return TooLargeError(f"A whole number would pass the limit of {MOST_BITS:,} bits.")


def check_elements(count: float, what: str = "An array") -> None:
    if not count <= MOST_ELEMENTS:
        raise TooLargeError(f"{what} would pass the limit of {MOST_ELEMENTS:,} numbers.")


def weight(value: Any) -> int:
    """How many numbers a value holds, counting those in a list as often as they appear."""
    if isinstance(value, np.ndarray):
        return value.size
    if isinstance(value, dict):
        return weight(tuple(value)) + weight(tuple(value.values()))
    if isinstance(value, list | tuple):
        return 1 + len(value) if SCALARS.issuperset(map(type, value)) else 1 + sum(map(weight, value))
    return 1 + len(value) if isinstance(value, str) else 1


class _Calls(threading.local):
    left: int | None = None


class Guard:
    """Counts the numbers that an expression makes. Set `spent` to 0 before each one."""

    def __init__(self) -> None:
        self.spent = 0
        self._calls = _Calls()

    def spend(self, count: int) -> None:
        self.spent += count
        if self.spent > MOST_IN_ALL:
            raise TooLargeError(f"The expression makes more than the limit of {MOST_IN_ALL:,} numbers.")

    def kept(self, value: Any) -> Any:
        """Count a value that has just been made. numpy's scalars become Python's, whose integers never wrap."""
        if type(value) is float:
            return value
        if type(value) is np.float64:  # `item` takes ten times as long
            return float(value)
        if isinstance(value, np.float64) and isinstance(value, fastq.Estimate):
            plain = fastq.Estimate(float(value))
            vars(plain).update(vars(value))  # its interval
            return plain
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            if value.ndim == 0:
                return value.item()
            self.spend(value.size)
        elif isinstance(value, _CONTAINERS):
            self.spend(_ENTRY_COST * len(value))
        return value

    def listed(self, value: Any, times: int = 1) -> Any:
        """Check a list, tuple or dict. Lists of lists can double at each step while taking no memory, until used."""
        entries = (weight(value) - 1) * times
        if entries > MOST_ENTRIES:
            raise TooLargeError(f"A list would pass the limit of {MOST_ENTRIES:,} entries.")
        self.spend(_ENTRY_COST * entries)
        return value

    def array(self, value: Any) -> Any:
        """A number, or a list of them, as an array that is about to be read."""
        array = np.asarray(value) if not isinstance(value, str) else None
        if array is None or array.dtype.kind not in "biufc":
            if type(value) is int:
                return np.asarray(float(value))
            raise ParameterError(f"Expected a number or an array of numbers, not {shown(value)}.")
        return array

    def elementwise(self, function: Callable[..., Any], *operands: Any) -> Any:
        arrays = [self.array(operand) for operand in operands]
        check_elements(math.prod(np.broadcast_shapes(*(array.shape for array in arrays))))
        return self.kept(function(*arrays))

    def arithmetic(self, operation: Operator) -> Operator:
        """An operator for operands of any kind."""
        on_scalars = {operator.mul: multiply, operator.pow: power}.get(operation, operation)

        def on_arrays(left: Any, right: Any) -> Any:
            if left.dtype.kind not in "biu" or right.dtype.kind not in "biu" or operation is operator.truediv:
                return operation(left, right)
            result = operation(left.astype(float), right.astype(float))  # numpy's integers would wrap in silence
            whole = np.all(np.abs(result) < 2**53) and np.all(result == np.floor(result))
            return result.astype(np.int64) if whole else result

        def apply(left: Any, right: Any) -> Any:
            if type(left) in SCALARS and type(right) in SCALARS:
                return on_scalars(left, right)
            left, right = (float(each) if isinstance(each, float) else each for each in (left, right))  # Estimates
            if type(left) in SCALARS and type(right) in SCALARS:
                return on_scalars(left, right)
            if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
                return self.elementwise(on_arrays, left, right)
            if operation is operator.add and isinstance(left, list | tuple) and isinstance(right, list | tuple):
                return self.listed([*left, *right])
            for entries, times in ((left, right), (right, left)):
                if operation is operator.mul and isinstance(entries, list | tuple) and type(times) is int:
                    return self.listed(entries, max(times, 0)) * times if entries else entries
            if operation in _ON_DURATIONS and (
                (isinstance(left, Variate) and type(right) in SCALARS)
                or (isinstance(right, Variate) and type(left) in SCALARS and operation is not operator.truediv)
            ):
                return operation(left, right)
            raise ParameterError(f"Arithmetic needs numbers or arrays, not {shown(left)} and {shown(right)}.")

        return apply

    def compare(self, names: tuple[str, ...], left: Any, *others: Callable[[], Any]) -> Any:
        """A chain of comparisons, by their names in the `operator` module, and `in` and `not_in`.

        As in Python, an operand is evaluated only if the chain holds so far.
        """
        result: Any = True
        for name, other in zip(names, others):
            right = other()
            if name in ("in", "not_in"):
                self.spend(weight(right))
                holds = (left in right) == (name == "in")
            elif isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
                holds = self.elementwise(getattr(operator, name), left, right)
            else:
                holds = self.kept(getattr(operator, name)(left, right))
            result, left = holds if result is True else self.elementwise(np.logical_and, result, holds), right
            if result is False:
                break
        return result

    def item(self, container: Any, index: Any) -> Any:
        if isinstance(container, np.ndarray):
            if isinstance(index, list | np.ndarray):
                index = self.array(index)
                check_elements(index.size * (1 if index.dtype == bool else math.prod(container.shape[1:])))
            elif not all(type(part) in (int, slice) for part in (index if type(index) is tuple else [index])):
                raise ParameterError(
                    f"An array takes whole numbers, slices or one array as its index, not {shown(index)}."
                )
            found = container[index]
            return found if isinstance(found, np.ndarray) and found.base is not None else self.kept(found)
        if not isinstance(container, _CONTAINERS):
            raise ParameterError(f"Only lists, dicts and arrays can be indexed, not {shown(container)}.")
        return self.kept(container[index])

    def function(self, body: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """A lambda. A model may call it as often as it needs, but lambdas cannot multiply calls of one another."""
        calls = self._calls

        def call(argument: Any) -> Any:
            argument = argument.item() if isinstance(argument, np.generic) else argument
            if calls.left is not None:
                calls.left -= 1
                if calls.left < 0:
                    raise TooLargeError(f"A lambda makes more than the limit of {MOST_NESTED_CALLS} calls of lambdas.")
                return body(argument)
            calls.left, before, self.spent = MOST_NESTED_CALLS, self.spent, 0
            try:
                return body(argument)
            finally:
                calls.left, self.spent = None, before

        return call
