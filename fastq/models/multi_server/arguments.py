"""Checks of what users pass."""

import math
from typing import Any

from fastq import _checks as check
from fastq.errors import ParameterError, TooLargeError
from fastq.laws import DurationLaw, as_duration
from fastq.laws.correlated import OTHER_FORMS
from fastq.laws.rates import Piecewise
from fastq.laws.streams import as_arrivals, varies
from fastq.models.multi_server.system import System

MOST_SERVERS = 10**9
MOST_BUFFER = 2**53


def checked_service(service: Any) -> DurationLaw:
    law = as_duration("service", service)
    if law.mean == math.inf:
        raise ParameterError(f"service must have a finite mean, but that of {law!r} is infinite.")
    return law


def checked_arrivals(arrivals: Any) -> Any:
    """A stream, or one of the laws that change over time, as it is."""
    if varies(arrivals):
        return arrivals
    return as_arrivals(
        "arrivals", arrivals, f", Piecewise(times, rates), Periodic(mean, cos, sin, period){OTHER_FORMS}"
    )


def checked_servers(servers: Any) -> Any:
    if isinstance(servers, Piecewise):
        for time, count in zip(servers.times, servers.rates):
            if count != int(count):
                raise ParameterError(f"servers must be whole numbers, but is {count:g} from time {time:g}. Round them.")
        if not max(servers.rates):
            raise ParameterError("servers is 0 at all times. Give at least one server at some time.")
        checked_servers(max(servers.rates))
        return servers
    if type(servers) is not int and isinstance(servers, float) and servers == math.inf:
        raise ParameterError("servers must be a whole number of at least 1. For no limit, use InfiniteServerQueue.")
    if (count := check.integer("servers", servers, 1)) > MOST_SERVERS:
        raise TooLargeError(f"servers is over the limit of {MOST_SERVERS:,}. For no limit, use InfiniteServerQueue.")
    return count


def checked_buffer(buffer: Any) -> int | None:
    if buffer is None or _is_infinite(buffer):
        return None
    if (places := check.integer("buffer", buffer)) > MOST_BUFFER:
        raise TooLargeError(f"buffer is over the limit of {MOST_BUFFER:,}. For no limit, leave it as None.")
    return places


def checked_patience(patience: Any) -> DurationLaw | None:
    return None if patience is None or _is_infinite(patience) else as_duration("patience", patience)


def checked_within(within: Any) -> float:
    return check.number("within", within, 0)


def counted_at(at: Any, system: System) -> str:
    """The name of that count. Poisson batches see the averages over time."""
    at = check.choice("at", at, ("time", "batch_arrival", "customer_arrival"))
    if at == "customer_arrival" and not system.single:
        return "seen_by_tasks"
    return "in_system" if at == "time" or system.poisson else "seen_by_batches"


def checked_fate(given: Any, impatient: bool) -> str:
    fate = check.choice("given", given, ("served", "admitted", "abandoned"))
    if fate == "abandoned" and not impatient:
        raise ParameterError("given='abandoned' needs tasks that can abandon: give a patience, and a buffer above 0.")
    return fate if impatient else "served"


def _is_infinite(value: Any) -> bool:
    return isinstance(value, float) and value == math.inf
