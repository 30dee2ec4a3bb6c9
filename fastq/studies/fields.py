"""Checks of the keys and values of a TOML table."""

from collections.abc import Collection
from typing import Any

from fastq._checks import shown
from fastq.errors import ParameterError
from fastq.language.kinds import suggestion


def table(name: str, value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A table, with none but these keys."""
    if not isinstance(value, dict):
        raise ParameterError(f"{name} must be a table of keys and values, not {shown(value)}.")
    for key in value if keys is not None else ():
        one_of("key", key, keys or ())
    return value


def one_of(what: str, name: Any, known: Collection[str]) -> str:
    """A name among the known ones."""
    if not isinstance(name, str) or name not in known:
        near = suggestion(str(name), known) or f" Choose from: {', '.join(known)}."
        raise ParameterError(f"Unknown {what} {shown(name)}.{near}")
    return name


def text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise ParameterError(f"{name} must be text in quotes, not {shown(value)}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ParameterError(f"{name} must be true or false, not {shown(value)}.")
    return value


def listed(value: Any) -> list[Any]:
    """A list, of which a lone value is the short form."""
    return value if isinstance(value, list) else [value]
