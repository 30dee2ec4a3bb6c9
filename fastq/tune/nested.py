"""Requests that lie in lists within the records of a JSON log."""

import shlex
from collections.abc import Iterator
from dataclasses import replace

from fastq.errors import ParameterError
from fastq.tables.read import Table
from fastq.tables.records import unfolded
from fastq.tune.columns import NUMBER, THINGS, columns_like, holds_times, kind_of, listed, name_is

_RECORDS_TRIED = 500
_OF_REQUESTS = rf"(.* )?({THINGS}|request|arriv\w+)( .*)?|time ?stamps|times"
_DEEPEST = 8

Route = tuple[str, ...]
"""Lists, each within an entry of the one before."""


def route_to_times(table: Table, asked: str | None) -> Route:
    """The lists to unfold, so that each row has one time: that of the column `asked` for, or the only one there is."""
    if not table.lists:
        return ()
    found = list(_times_within(table, asked, (), False))
    if asked is not None:
        found = [each for each in found if each[1] == asked] or [each for each in found if not each[0]] or found
    if len({route for route, _ in found}) > 1:
        raise ParameterError(
            f"{table.source} has times in more than one list, or both in its records and in a list within them: "
            f"{listed([name for _, name in found])}. Name those of the requests in full, as in "
            f"--column {shlex.quote(found[-1][1])}."
        )
    return found[0][0] if found else ()


def along(table: Table, route: Route) -> Table:
    for name in route:
        table = unfolded(table, name)
    return table


def _times_within(table: Table, asked: str | None, route: Route, timed: bool) -> Iterator[tuple[Route, str]]:
    """`timed` says whether a record round this list has a time of its own."""
    within = route[-1] if route else ""
    own = {name: cells for name, cells in table.columns.items() if name.startswith(within) and name not in table.lists}
    level = replace(table, columns=own)
    if asked is not None:
        names = columns_like(level, asked) or columns_like(level, asked.partition("+")[0])
    elif timed and within in own and kind_of(own[within]) == NUMBER and not name_is(within, _OF_REQUESTS):
        names = []  # bare numbers, such as the time of each token, are part of one request
    else:
        names = [name for name in own if holds_times(level, name)]
    yield from ((route, name) for name in names)
    for name in table.lists if len(route) < _DEEPEST else ():
        if len((inner := unfolded(table, name, _RECORDS_TRIED)).rows):
            yield from _times_within(inner, asked, (*route, name), timed or bool(names))
