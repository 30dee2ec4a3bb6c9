"""What is known of a value before any point is run. It catches mistakes early; safety never rests on annotations."""

import difflib
import dis
import inspect
import sys
import types
import typing
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import fastq
from fastq._measures import elsewhere
from fastq.errors import ParameterError
from fastq.language.access import is_public, open_bases, public_names

NO_VALUE: Any = object()


@dataclass(frozen=True)
class Kind:
    """All fields are empty for a value about which nothing is known."""

    scalar: bool = False
    """Surely one number. Only this is relied on, and it never comes from an annotation."""
    plain: bool = False
    """Data: a number, text, a list or an array."""
    value: Any = NO_VALUE
    classes: tuple[type, ...] = ()
    """It is an instance of one of these, or of a subclass."""
    calls: tuple[Callable[..., Any], ...] = ()
    """It is one of these functions, classes or methods."""
    bound: bool = False
    entries: "Kind | None" = None


UNKNOWN = Kind()
PLAIN = Kind(plain=True)
NUMBER = Kind(scalar=True, plain=True)


def either(kinds: Iterable[Kind]) -> Kind:
    """The kind of a value that has one of several."""
    kinds = list(kinds)
    if all(kind.plain for kind in kinds):
        return NUMBER if all(kind.scalar for kind in kinds) else PLAIN
    if all(kind.classes for kind in kinds):
        return Kind(classes=tuple(dict.fromkeys(each for kind in kinds for each in kind.classes)))
    if all(kind.calls and kind.bound == kinds[0].bound for kind in kinds):
        return Kind(calls=tuple(dict.fromkeys(each for kind in kinds for each in kind.calls)), bound=kinds[0].bound)
    if all(kind.entries for kind in kinds):
        return Kind(entries=either(kind.entries for kind in kinds if kind.entries))
    return UNKNOWN


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known names, with a space before it, or ""."""
    by_folded = {other.casefold(): other for other in sorted(known)}
    nearest = difflib.get_close_matches(name.casefold()[:100], by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def attribute(owner: Kind, name: str) -> Kind:
    """The kind of an attribute, or an error if no such value has it."""
    if owner.plain or owner.entries:
        raise ParameterError(
            f"Numbers, text, lists and arrays have no attribute {name!r}: write mean(x), not x.mean()."
        )
    if owner.calls:
        called = getattr(owner.calls[0], "__name__", "it")
        raise ParameterError(f"A function has no attribute {name!r}. Call it first, as in {called}().{name}")
    classes = _family(owner.classes or open_bases())
    if not any(name in _attributes(each) for each in classes):
        _load_every_family()
        classes = _family(owner.classes or open_bases())
    holders = [each for each in classes if name in _attributes(each)]
    if not holders:
        known = {other for each in classes for other in _attributes(each)}
        owners = " or ".join(each.__name__ for each in owner.classes)
        listing = f" It has: {', '.join(sorted(known))}." if owners else ""
        advice = "".join(f" {text}" for each in owner.classes[:1] if (text := elsewhere(each, name)))
        start = f"{owners} has no" if owners else "There is no"
        raise ParameterError(f"{start} measure or attribute {name!r}.{advice or suggestion(name, known) or listing}")
    return either(_member(each, name) for each in holders) if owner.classes else UNKNOWN


def result(callee: Kind, positional: list[Any], keywords: dict[str, Any]) -> tuple[Kind, dict[str, Any]]:
    """The kind of a call's result and its arguments by name, or an error if they cannot fit."""
    if callee.plain or callee.classes or callee.entries:
        raise ParameterError("This is not a function, so leave out the brackets, or put * before them to multiply.")
    kinds, named, problem = [], {}, ""
    for function in callee.calls:
        try:
            signature = inspect.signature(function)
        except ValueError:
            return UNKNOWN, {}
        try:
            named = signature.bind(*[None] * callee.bound, *positional, **keywords).arguments
        except TypeError as mismatch:
            problem = problem or _mismatch(list(signature.parameters)[callee.bound :], keywords, mismatch)
        else:
            kinds.append(_annotated(function, None) if isinstance(function, type) else _returned(function))
    if problem and not kinds:
        raise ParameterError(problem)
    return (either(kinds) if kinds else UNKNOWN), named


def _mismatch(parameters: list[str], keywords: Iterable[str], mismatch: TypeError) -> str:
    takes = f"It takes: {', '.join(parameters)}." if parameters else "It takes none."
    for keyword in keywords:
        if keyword not in parameters:
            return f"There is no argument {keyword!r}.{suggestion(keyword, parameters)} {takes}"
    return f"The arguments do not fit: {mismatch}. {takes}"


def _family(classes: Iterable[type]) -> list[type]:
    family: list[Any] = list(classes)
    for each in family:
        family += [child for child in each.__subclasses__() if child not in family]
    return family


def _load_every_family() -> None:
    for name in public_names():
        with suppress(ImportError, AttributeError):
            getattr(fastq, name)


_ATTRIBUTES: dict[type, set[str]] = {}


def _attributes(owner: type) -> set[str]:
    """The public names of a class, with those that it only declares or that its constructor sets."""
    if owner not in _ATTRIBUTES:
        names = set(dir(owner))
        for base in owner.__mro__:
            names.update(inspect.get_annotations(base))
            if inspect.isfunction(constructor := vars(base).get("__init__")):
                names.update(step.argval for step in dis.get_instructions(constructor) if step.opname == "STORE_ATTR")
        _ATTRIBUTES[owner] = set(filter(is_public, names))
    return _ATTRIBUTES[owner]


def _member(owner: type, name: str) -> Kind:
    member = inspect.getattr_static(owner, name, None)
    if inspect.isfunction(member):
        return Kind(calls=(member,), bound=True)
    return _returned(getattr(member, "fget", None) or getattr(member, "_compute", None))  # a property, or a lazy one


def _returned(function: Any) -> Kind:
    if not inspect.isfunction(function):
        return UNKNOWN
    return _annotated(function.__annotations__.get("return"), sys.modules.get(function.__module__))


def _annotated(annotation: Any, module: types.ModuleType | None) -> Kind:
    if isinstance(annotation, str):
        if annotation.startswith("list[") and annotation.endswith("]"):
            return Kind(entries=_annotated(annotation[5:-1], module))
        annotation = getattr(module, annotation, None) or {"float": float, "int": int}.get(annotation)
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return either(_annotated(each, module) for each in arguments)
    if origin is list:
        return Kind(entries=_annotated(arguments[0], module))
    if annotation in (float, int, bool, complex):
        return PLAIN
    if isinstance(annotation, type) and origin is None and issubclass(annotation, open_bases()):
        return Kind(classes=(annotation,))
    return UNKNOWN
