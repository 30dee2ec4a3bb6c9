"""The flags that describe the server, checked against each other."""

import re
from pathlib import Path

from fastq import _checks as check
from fastq.errors import ParameterError
from fastq.models.threshold.replayer import TIMERS, Pool
from fastq.tune.advice import MOST_SERVERS
from fastq.tune.measured import read_service
from fastq.tune.percentile import Percentile
from fastq.tune.products import PRODUCTS, Product
from fastq.tune.service import DEFAULT_CAPACITY, Service


def chosen_goal(goal: str | None, level: float | None) -> tuple[str, Percentile]:
    """Either "tail" or "mean", and the percentile."""
    flag, goal = "--percentile", goal and goal.lower()
    if goal not in (None, "mean"):
        if not (named := re.fullmatch(r"p([0-9]+(\.[0-9]+)?)", goal or "")):
            raise ParameterError(f"--goal must be mean, or a percentile such as p99 or p99.9, not {goal!r}.")
        if level not in (None, float(named[1])):
            raise ParameterError(f"--goal {goal} and --percentile {level:g} differ. Give only one of them.")
        flag, level = "--goal", float(named[1])
    if level is not None and not 1 <= level <= 99.9999:
        raise ParameterError(f"{flag} must be from 1 to 99.9999 per cent, such as 95 or 99.9, not {level:.10g}.")
    return "mean" if goal == "mean" else "tail", Percentile(level or 99.0)


def chosen_pool(
    servers: str, buffer: int | None, timer: str | None, product: str | None, target: float | None
) -> tuple[Pool, Product | None, bool]:
    """The pool, the product if one is named, and whether the number of servers is to be found."""
    auto = servers.lower() == "auto"
    if auto and target is None:
        raise ParameterError("--servers auto finds the fewest that meet a target. Give --target SECONDS.")
    if not auto and not (re.fullmatch(r"[0-9]{1,9}", servers) and 1 <= int(servers) <= MOST_SERVERS):
        raise ParameterError(f"--servers must be auto, or from 1 to {MOST_SERVERS:,}, not {servers!r}.")
    count = 1 if auto else int(servers)
    buffer = None if buffer is None else check.integer("--buffer", buffer, 0, 2**53)
    timer = None if timer is None else check.choice("--timer", timer.lower(), TIMERS)
    if product is None:
        return Pool(count, buffer, timer or "oldest"), None, auto
    known = PRODUCTS[check.choice("--for", product.lower(), list(PRODUCTS))]
    return known.pool(count, buffer, timer), known, auto


def chosen_service(
    text: str | None,
    table: Path | None,
    column: str | None,
    unit: str | None,
    size_column: str | None,
    largest: int | None,
    notes: list[str],
) -> Service:
    if table is not None and text is None:
        return read_service(table, column, unit, largest, notes, size_column)
    if text is None or table is not None:
        raise ParameterError('Give either --service, such as "0.05 + 0.004*n", or --service-times FILE.')
    if (column, unit, size_column) != (None, None, None):
        raise ParameterError(
            "--service-column, --size-column and --service-unit go with --service-times. --service is in seconds."
        )
    return Service(text, DEFAULT_CAPACITY if largest is None else largest)
