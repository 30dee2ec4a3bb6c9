"""Columns that hold the gaps between requests, in place of their times."""

from typing import Any

import numpy as np

from fastq.errors import ParameterError
from fastq.laws.times import in_no_order, look_like_gaps
from fastq.tables.dates import Doubt
from fastq.tune.columns import GAP, name_is, names_times
from fastq_kernels.arrays import Floats

MEANINGS = ("times", "gaps")

_MAYBE_GAP = r"(.* )?(delta|diff\w*|dt|delay|intervals?|wait|think|sleep|pause|spacing)( .*)?"


def are_gaps(source: str, name: str, ticks: Any) -> bool:
    """For numbers or clock times that do not name a date. A name may settle it; mere doubt is an error."""
    steps = np.diff(ticks)
    rising = bool((steps >= 0).all() and (steps > 0).any())
    if name_is(name, GAP) and not rising:
        return True
    if name_is(name, GAP) or (name_is(name, _MAYBE_GAP) and not rising):
        why = "its name says so"
    elif look_like_gaps(ticks) or (ticks.min() >= 0 and in_no_order(ticks) and not names_times(name)):
        why = "its values are in no order"
    else:
        return False
    raise ParameterError(
        f"In {source}, {name!r} may hold the gaps between requests, not their times: {why}. Give --times-as gaps to "
        "add them up, or --times-as times to sort them."
    )


def added_up(gaps: Any, doubt: Doubt) -> Floats:
    for wrong in np.flatnonzero(gaps < 0)[:1]:
        raise doubt(int(wrong), "is negative, so it is no gap.")
    times = np.cumsum(gaps, dtype=float)
    if len(gaps) > 5 and gaps[-1] and np.isclose(gaps[-1], times[-2], rtol=1e-3, atol=0):
        raise doubt(len(gaps) - 1, "is the sum of the gaps above, so it may be a total. Remove the row.")
    return times
