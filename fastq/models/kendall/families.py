"""Which families can state a queue, and which of them answers a question."""

import inspect
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import fastq
from fastq._measures import Measured
from fastq._value import Model
from fastq.errors import ParameterError
from fastq.laws import DurationLaw
from fastq.laws.durations import is_exponential
from fastq.laws.renewal import RenewalStream
from fastq.laws.streams import Stream

_DEFAULTS = {"at": "time", "position": "random", "given": "served"}
"""What a family means by leaving an argument out, even one that it does not have."""


def families(
    arrivals: Any,
    service: DurationLaw,
    servers: float,
    buffer: int | None,
    patience: DurationLaw | None,
) -> Iterator[Model[Any]]:
    """The models of a queue that serves one task at a time, best first. Each family is loaded only if it is reached."""
    if servers == math.inf:
        yield fastq.InfiniteServerQueue(arrivals=arrivals, service=service)
        return
    alone = servers == 1 and patience is None
    semi_markov = alone and buffer is None and isinstance(arrivals, Stream) and arrivals.task_rate > 0
    if isinstance(arrivals, RenewalStream):
        needs_phases = alone and buffer is not None and not is_exponential(service)
    else:
        needs_phases = alone and not isinstance(arrivals, Stream)
    if semi_markov and not is_exponential(service):
        yield fastq.SemiMarkovQueue(arrivals=arrivals, service=service)
    if not needs_phases:
        yield fastq.MultiServerQueue(arrivals, service, int(servers), buffer, patience)
    if semi_markov and is_exponential(service):
        yield fastq.SemiMarkovQueue(arrivals=arrivals, service=service)
    if patience is None:
        yield fastq.BulkServiceQueue(arrivals, service, 1, buffer=buffer, servers=int(servers))
    if needs_phases:
        yield fastq.MultiServerQueue(arrivals, service, 1, buffer)


def answer(holders: Iterator[Measured], name: str, **arguments: Any) -> Any:
    """From the first model or view that has this measure, with these arguments."""
    given = {key: value for key, value in arguments.items() if not (type(value) is str and value == _DEFAULTS[key])}
    solver = None
    for holder in holders:
        solver = solver or holder._owner()
        member = getattr(type(holder), name, None)
        if isinstance(member, property):
            return getattr(holder, name)
        if member and given.keys() <= _parameters(member):
            return getattr(holder, name)(**given)
    asked = ", ".join(f"{key}={value!r}" for key, value in given.items())
    raise ParameterError(
        f"This queue has no {name}({asked}). Its solver is a {type(solver).__name__}: see what that has in its place."
    )


@cache
def _parameters(method: Callable[..., Any]) -> frozenset[str]:
    return frozenset(inspect.signature(method).parameters)
