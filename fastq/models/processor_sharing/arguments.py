"""Checks of the arguments of measures."""

from typing import Any

from fastq import _checks as check


def checked_size(size: Any) -> float | None:
    return None if size is None else check.number("size", size, 0)
