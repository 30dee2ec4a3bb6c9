"""The mathematical functions and constants of the language."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastq import _checks
from fastq.errors import ParameterError
from fastq.language.guard import MOST_BITS, Guard, check_elements, too_many_bits

Function = Callable[..., Any]

CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf, "nan": math.nan}

_IN_NUMPY = "sqrt exp expm1 log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh floor ceil isnan isfinite"
_IN_SCIPY = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln"}
_REDUCTIONS = "sum prod mean var std median argmin argmax any all"
_OTHERS = "abs int float real imag log round factorial comb"

KEEP_SCALARS = frozenset([*_IN_NUMPY.split(), *_IN_SCIPY, *_OTHERS.split(), "min", "max"])
"""The functions that give a scalar when all their arguments are scalars."""


def functions(guard: Guard) -> dict[str, Function]:
    """Every function by its name in the language."""
    table = {name: _elementwise(guard, getattr(math, name), getattr(np, name)) for name in _IN_NUMPY.split()}
    table |= {name: _elementwise(guard, getattr(math, name), _special(other)) for name, other in _IN_SCIPY.items()}
    table |= {name: _reduction(guard, getattr(np, name)) for name in _REDUCTIONS.split()}
    natural_log = _elementwise(guard, math.log, np.log)

    def log(x: Any, base: Any = None) -> Any:
        return natural_log(x) if base is None else guard.elementwise(np.divide, natural_log(x), natural_log(base))

    def rounded(x: Any, digits: Any = None) -> Any:
        places = None if digits is None else _checks.integer("digits", digits, -300, 300)
        return round(x, places) if _is_plain(x) else guard.elementwise(lambda a: np.round(a, places or 0), x)

    def arange(start: Any, stop: Any = None, step: Any = 1) -> Any:
        start, stop = (0, start) if stop is None else (start, stop)
        if _checks.number("step", step) == 0:
            raise ParameterError("step must not be 0.")
        check_elements((_checks.number("stop", stop) - _checks.number("start", start)) / step)
        return guard.kept(guard.array(np.arange(start, stop, step)))

    def linspace(start: Any, stop: Any, num: Any = 50) -> Any:
        check_elements(count := _checks.integer("num", num))
        return guard.kept(np.linspace(_checks.number("start", start), _checks.number("stop", stop), count))

    def quantile(a: Any, q: Any, axis: Any = None) -> Any:
        values, levels = _read(guard, a), guard.array(q)
        check_elements(levels.size * (1 if axis is None else values.size // max(1, values.shape[axis])))
        return guard.kept(np.quantile(values, levels, axis=axis))

    def spread(reduce: Function) -> Function:
        return lambda a, axis=None, ddof=0: guard.kept(reduce(_read(guard, a), axis=axis, ddof=ddof))

    def extreme(builtin: Function, pairwise: Function, reduce: Function) -> Function:
        def apply(a: Any, *others: Any, axis: Any = None) -> Any:
            if not others:
                return guard.kept(reduce(_read(guard, a), axis=axis))
            for other in others:
                both_plain = _is_plain(a) and _is_plain(other) and a == a and other == other
                a = builtin(a, other) if both_plain else guard.elementwise(pairwise, a, other)
            return a

        return apply

    return table | {
        "abs": _elementwise(guard, abs, np.abs),
        "int": _elementwise(guard, int, lambda a: a.astype(np.int64)),
        "float": _elementwise(guard, float, lambda a: a.astype(np.float64)),
        "real": _elementwise(guard, float, np.real),
        "imag": _elementwise(guard, lambda x: 0.0, np.imag),
        "log": log,
        "round": rounded,
        "factorial": _factorial,
        "comb": _comb,
        "minimum": lambda a, b: guard.elementwise(np.minimum, a, b),
        "maximum": lambda a, b: guard.elementwise(np.maximum, a, b),
        "where": lambda test, a, b: guard.elementwise(np.where, test, a, b),
        "arange": arange,
        "linspace": linspace,
        "array": lambda a: guard.kept(guard.array(a)),
        "cumsum": _reduction(guard, np.cumsum),
        "diff": lambda a, axis=-1: guard.kept(np.diff(guard.array(a), axis=axis)),
        "var": spread(np.var),
        "std": spread(np.std),
        "min": extreme(min, np.minimum, np.min),
        "max": extreme(max, np.maximum, np.max),
        "quantile": quantile,
        "len": lambda a: len(a),
    }


def _elementwise(guard: Guard, on_scalar: Function, on_array: Function) -> Function:
    return lambda x: on_scalar(x) if type(x) is float or _is_plain(x) else guard.elementwise(on_array, x)


def _reduction(guard: Guard, reduce: Function) -> Function:
    def apply(a: Any, axis: Any = None) -> Any:
        values = _read(guard, a)
        if reduce is np.prod and values.dtype.kind in "iu":  # it would soon wrap
            values = values.astype(float)
        return guard.kept(reduce(values, axis=axis))

    return apply


def _read(guard: Guard, value: Any) -> Any:
    """An array to be reduced. Reading it takes time, though no memory, so it counts for a little."""
    array = guard.array(value)
    guard.spend(array.size // 10)
    return array


def _special(name: str) -> Function:
    def apply(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return apply


def _factorial(n: Any) -> int:
    if _checks.integer("n", n) > 170:  # the last that a float can hold
        raise too_many_bits()
    return math.factorial(int(n))


def _comb(n: Any, k: Any) -> int:
    n, k = _checks.integer("n", n), _checks.integer("k", k)
    if min(k, n - k) > MOST_BITS or (count := math.comb(n, k)).bit_length() > MOST_BITS:
        raise too_many_bits()
    return count


def _is_plain(x: Any) -> bool:
    """One of Python's own real numbers, or an `Estimate`."""
    return type(x) is int or (isinstance(x, float) and type(x) is not np.float64)
