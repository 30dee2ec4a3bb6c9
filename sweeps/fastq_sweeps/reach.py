"""Follows a function through the user's own code, to find the variables that it reads from outside."""

import dis
import functools
import inspect
import os
import random
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import resolve_name
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fastq_sweeps.source import nested

SCALARS = frozenset({int, float, str, bool, type(None), np.float64, np.int64})
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
"""Their state moves with every draw, and a copy in each worker would repeat the draws."""

_OURS = ("fastq", "fastq_kernels", "fastq_sweeps")
_LOOK_UPS = frozenset({"getattr", "vars", "globals", "eval", "__dict__"})
_DESCRIPTIVE = frozenset({"_abc_impl", "_is_protocol", "_value2member_map_", "_member_map_", "_hashable_values_"})


@dataclass(frozen=True)
class Variable:
    """`path` leads from a module to the value: a name, or a class and its attribute. A closure's has no module."""

    module: str | None
    path: str
    value: Any


def is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _OURS


def is_library(module: str | None) -> bool:
    """Whether a module is installed, and not one of the user's own files."""
    loaded = sys.modules.get(module or "")
    if is_ours(module) or module in sys.builtin_module_names:
        return True
    if loaded is None or module == "__main__":
        return False
    return _is_installed(vars(loaded).get("__file__") or next(iter(vars(loaded).get("__path__", ())), ""))


@functools.cache
def _is_installed(file: str) -> bool:
    folders = set(file.split(os.sep))
    return bool(folders & {"site-packages", "dist-packages"}) or file.startswith(sysconfig.get_path("stdlib") + os.sep)


def wrapped(value: Any) -> Any:
    """The function inside a descriptor, a cache or a compiled function, or None."""
    if isinstance(value, property):
        return value.fget
    if isinstance(value, functools.cached_property):
        return value.func
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    state = state_of(value)
    return state.get("__wrapped__") or state.get("pyfunc")


def state_of(value: Any) -> dict[str, Any]:
    """An object's attributes, in its dict or in slots."""
    state = object.__getstate__(value) if hasattr(type(value), "__slots__") else getattr(value, "__dict__", None)
    parts = state if isinstance(state, tuple) else [state]
    return {name: entry for part in parts if isinstance(part, dict) for name, entry in part.items()}


def members(kind: type) -> dict[str, Any]:
    """A class's own methods and constants, without Python's bookkeeping."""
    return {
        name: member
        for name, member in vars(kind).items()
        if not (name in _DESCRIPTIVE or inspect.ismemberdescriptor(member) or name.startswith("__annotate"))
        and (not name.startswith("__") or isinstance(member, FunctionType))
    }


def closure_of(function: FunctionType) -> dict[str, Any]:
    held = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # not yet assigned
            held[name] = cell.cell_contents
    return held


class Reach:
    """The user's `functions` that some values lead to, and the `variables` that those read.

    The package of the module `home` counts as the user's, even if it is installed.
    """

    def __init__(self, roots: Iterable[Any], home: str | None = None) -> None:
        package = (home or "").partition(".")[0]
        self._package = None if is_ours(package) or package in sys.stdlib_module_names else package
        self.functions: list[FunctionType] = []
        self._variables: dict[tuple[Any, ...], Variable] = {}
        seen: dict[int, Any] = {}
        pending = list(roots)
        while pending:
            value = pending.pop()
            if type(value) not in SCALARS and id(value) not in seen:
                seen[id(value)] = value
                pending += self._leads(value)
        self.variables = [each for each in self._variables.values() if not isinstance(each.value, GENERATORS)]

    def _is_users(self, module: str | None) -> bool:
        return not is_library(module) or (module or "").partition(".")[0] == self._package

    def _leads(self, value: Any) -> Iterable[Any]:
        if type(value) in (list, tuple, set, frozenset, dict):
            entries = value.values() if type(value) is dict else value
            return () if SCALARS.issuperset(map(type, entries)) else entries
        if isinstance(value, FunctionType):
            return self._from_function(value)
        if isinstance(value, ModuleType):
            return self._from_module(value, None, set())
        if isinstance(value, type):
            return self._from_class(value)
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if (inner := wrapped(value)) is not None and not self._is_users(type(value).__module__):
            return [inner]
        if is_ours(type(value).__module__) or self._is_users(type(value).__module__):
            return type(value), *state_of(value).values()
        return [type(value.dist)] if "dist" in state_of(value) else ()

    def _from_function(self, function: FunctionType) -> Iterator[Any]:
        held, space = closure_of(function), function.__globals__
        module = space.get("__name__")
        if not self._is_users(module):
            yield from (value for value in held.values() if callable(value))  # what a decorator wraps
            return
        self.functions.append(function)
        yield from (function.__defaults__, function.__kwdefaults__)
        read, imports, attributes = _names(function.__code__)
        found = [Variable(module, name, space[name]) for name in read if name in space and not name.startswith("__")]
        found += [Variable(None, f"{function.__name__}.{name}", value) for name, value in held.items()]
        modules = [each.value for each in found if isinstance(each.value, ModuleType)]
        for name in imports:
            with suppress(ImportError, KeyError):
                name = resolve_name(name, space.get("__package__"))
                modules += [sys.modules[name], sys.modules[name.partition(".")[0]]]
        for each in modules:
            yield from self._from_module(each, None if attributes & _LOOK_UPS else attributes, set())
        if "<" not in function.__qualname__:
            attached = {name: value for name, value in vars(function).items() if not name.startswith("__")}
            found += [Variable(module, f"{function.__qualname__}.{name}", value) for name, value in attached.items()]
        yield from (value for value in map(self._noted, found) if not isinstance(value, ModuleType))

    def _from_module(self, module: ModuleType, names: frozenset[str] | None, passed: set[str]) -> Iterator[Any]:
        if module.__name__ in passed or not self._is_users(module.__name__):
            return
        passed.add(module.__name__)
        for name, value in list(vars(module).items()):
            if not name.startswith("__") and (names is None or name in names):
                if isinstance(value, ModuleType):
                    yield from self._from_module(value, names, passed)
                else:
                    yield self._noted(Variable(module.__name__, name, value))

    def _from_class(self, kind: type) -> Iterator[Any]:
        if self._is_users(kind.__module__):
            yield from kind.__bases__
            module = None if "<locals>" in kind.__qualname__ else kind.__module__
            for name, member in members(kind).items():
                yield self._noted(Variable(module, f"{kind.__qualname__}.{name}", member))

    def _noted(self, variable: Variable) -> Any:
        self._variables[variable.module, variable.path, id(variable.value)] = variable
        return variable.value


@functools.lru_cache(4096)
def _names(code: CodeType) -> tuple[list[str], list[str], frozenset[str]]:
    """The globals that the code reads, the modules that it imports, and all its names."""
    read, imports = set(), set()
    for each in nested(code):
        steps = [step for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
        for place, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                read.add(step.argval)
            elif step.opname == "IMPORT_NAME":
                level = steps[place - 2].argval
                imports.add("." * (level if isinstance(level, int) else 0) + step.argval)
    return sorted(read), sorted(imports), frozenset(name for each in nested(code) for name in each.co_names)
