"""What of fastq an expression may reach: its public names, and the public attributes of what they make."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

import fastq
from fastq import errors
from fastq._checks import shown
from fastq._value import Law, Model, View
from fastq.errors import ParameterError, TooLargeError
from fastq.language.guard import check_elements

MOST_EVENTS = 10**11

LIMITED = frozenset({"arrival_times", "rvs", "simulate", "sample_paths"})
"""The methods whose cost is set by an argument, and not by the model."""


@cache
def public_names() -> frozenset[str]:
    """The laws, models and functions. Listing them loads none."""
    return frozenset(vars(fastq)["__all__"]) - {"over", "sweep", "read_sweep", *vars(errors)}


@cache
def open_bases() -> tuple[type, ...]:
    """The classes whose instances show their public attributes."""
    return Law, Model, View, fastq.Distribution


def is_public(name: str) -> bool:
    """A map would start processes and hide its calls from the limits here. A study has its own axes."""
    return not name.startswith("_") and name not in ("over", "plot", "summary")


OPEN_TYPES: set[type] = set()
"""Those that have passed `opened`."""


def opened(owner: Any) -> Any:
    """Pass an object on if an attribute may be read from it. The compiler has checked the attribute's name."""
    if type(owner) not in OPEN_TYPES:
        if not isinstance(owner, (*open_bases(), fastq.Estimate)):
            raise ParameterError(f"Only laws, models, views and their results have attributes, not {shown(owner)}.")
        OPEN_TYPES.add(type(owner))
    return owner


def limited(method: Callable[..., Any]) -> Callable[..., Any]:
    """One of the `LIMITED` methods, with its arguments checked first."""

    def call(*arguments: Any, **keywords: Any) -> Any:
        bound = inspect.signature(method).bind(*arguments, **keywords)
        check_budget(bound.arguments)
        if "precision" in bound.signature.parameters and bound.arguments.get("events") is None:
            precision = bound.arguments.get("precision")
            bound.arguments.update(events=MOST_EVENTS, precision=0.01 if precision is None else precision)
        return method(*bound.args, **bound.kwargs)

    return call


def check_budget(arguments: Mapping[str, Any]) -> None:
    """Refuse a request for too many events or draws. An argument that is no number is left for the method to refuse."""
    if _amount(arguments.get("events")) > MOST_EVENTS:
        raise TooLargeError(f"In a study, events is limited to {MOST_EVENTS:,}.")
    check_elements(_amount(arguments.get("size")), "rvs")
    check_elements(_amount(arguments.get("replications")) * np.size(arguments.get("times", 1)), "sample_paths")


def _amount(value: Any) -> float:
    if isinstance(value, list | tuple | np.ndarray):
        return math.prod(map(_amount, value))
    return float(min(value, 1e300)) if isinstance(value, int | float | np.integer) and value > 0 else 1.0
