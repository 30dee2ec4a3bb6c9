"""Our own functions as stores know them, which is as they were in 0.2.0.

A store identifies a function by its source or its signature. Ours change between releases, and a sweep that holds one
must still find its points.
"""

import inspect
import json
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from fastq._measures import accepts_rng
from fastq_sweeps.keys import Describe, spelling

_KEYWORDS = frozenset(
    {"precision", "statistic", "controls", "servers", "buffer", "timer", "version", "shard", "client", "retry_failed"}
)
"""The keyword-only arguments of the functions that take a seed. Later ones do not count."""


def is_ours(function: Any) -> bool:
    return inspect.isfunction(function) and function.__module__.partition(".")[0] == "fastq"


def released_source(function: FunctionType) -> str | None:
    """Of a function in `fastq.__all__`. It gives the seeds of the points that hold the function."""
    return _sources().get(function.__qualname__) if is_ours(function) else None


@cache
def _sources() -> dict[str, str]:
    return json.loads(Path(__file__).with_suffix(".json").read_text("utf-8"))


def as_released(function: FunctionType) -> Callable[..., Any]:
    """A stand-in with the released signature, if `accepts_rng` made this function. Any other counts by its name."""
    return _stand_in(function.__wrapped__) if is_ours(function) and hasattr(function, "__wrapped__") else function


@cache
def _stand_in(function: FunctionType) -> Callable[..., Any]:
    code = function.__code__.replace(co_qualname=function.__qualname__)
    twin = FunctionType(code, {"__name__": function.__module__}, closure=function.__closure__)
    signature = inspect.signature(function)
    kept = [each for each in signature.parameters.values() if each.kind != each.KEYWORD_ONLY or each.name in _KEYWORDS]
    # The default threshold is now of a subclass of int, which a store would spell as an object.
    kept = [each.replace(default=int(each.default)) if each.name == "threshold" else each for each in kept]
    twin.__signature__ = signature.replace(parameters=kept)  # type: ignore[attr-defined]
    return accepts_rng(twin)


def differs_only_in_our_source(stored: str, value: Any, describe: Describe) -> bool:
    """Whether `stored` is the short spelling of the value, but for the text of our functions and methods in it."""

    def masked(part: Any) -> tuple[str, Any]:
        return ("fastq", f"\0{part.__name__}\0") if is_ours(part) else describe(part)

    pieces = re.split(r'fastq\("\\u0000(\w+)\\u0000"\)', spelling(value, masked))
    pattern = [rf'function\(\["{piece}",.*?\]\)' if odd % 2 else re.escape(piece) for odd, piece in enumerate(pieces)]
    return re.fullmatch("".join(pattern), stored) is not None
