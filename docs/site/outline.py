"""What the reference lists, and in what order. Sphinx's autodoc writes the entries."""

import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import fastq as fq
from fastq._value import Law, Model, View
from fastq.distributions.simulated import Simulated

SECTIONS = {
    "Models": Model,
    "Functions": None,
    "Laws": Law,
    "Results": (fq.Distribution, fq.Estimate),
    "Errors and warnings": Exception,
}


class Entry(NamedTuple):
    title: str
    depth: int
    thing: Any


def entries(section: str) -> Iterator[Entry]:
    """The public names of a section, each followed by its views."""
    base = SECTIONS[section]
    for name in sorted(fq.__all__, key=lambda name: name != "Distribution"):
        thing = getattr(fq, name)
        if (base and issubclass(thing, base)) if isinstance(thing, type) else base is None:
            yield Entry(name, 3, thing)
            calls = {f"{name}.{member}": getattr(thing, member) for member in members(thing)} or {name: thing}
            for call, function in calls.items():
                if view := _returned_view(function):
                    yield Entry(f"{call}()", 4, view)
                    if window := _returned_view(vars(view).get("during")):
                        yield Entry(f"{call}().during()", 4, window)
    if section == "Results":
        yield Entry("Simulated distributions", 3, Simulated)


def members(thing: Any) -> list[str]:
    """Inherited ones too, but not the arguments, nor those of Python's own classes or of `Distribution` again."""
    if not isinstance(thing, type):
        return []
    bases = [base for base in thing.__mro__ if base.__module__.startswith("fastq")]
    skipped = set(inspect.signature(thing).parameters if issubclass(thing, Law | Model) else ())
    if fq.Distribution in bases[1:]:
        skipped |= set(dir(fq.Distribution))
    return list(dict.fromkeys(name for base in bases for name in vars(base) if name[0] != "_" and name not in skipped))


def markdown() -> str:
    """The headings of the reference, with a directive under each."""
    parts, seen = [], set()
    for section in SECTIONS:
        parts.append(f"## {section}")
        for title, depth, thing in entries(section):
            path = f"fastq.{title}" if title in fq.__all__ else f"{thing.__module__}.{thing.__name__}"
            if not isinstance(thing, type):
                lines = [f".. autofunction:: {path}"]
            else:
                made_by_users = issubclass(thing, Law | Model)
                lines = [f".. autoclass:: {path}{'' if made_by_users else '()'}"]
                lines += [f"   :members: {', '.join(members(thing))}"] * bool(members(thing))
                lines += ["   :no-index:"] * (thing in seen)  # a view that two models share
            seen.add(thing)
            parts += [f"{'#' * depth} {title}", "\n".join(["```{eval-rst}", *lines, "```"])]
    return "\n\n".join(parts)


def _returned_view(function: Any) -> type | None:
    kind = function.__annotations__.get("return") if inspect.isfunction(function) else None
    kind = inspect.unwrap(function).__globals__.get(kind) if isinstance(kind, str) else kind
    return kind if isinstance(kind, type) and issubclass(kind, View) and kind is not View else None
