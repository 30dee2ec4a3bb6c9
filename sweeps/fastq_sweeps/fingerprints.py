"""Spells any value in full: with the code, the defaults and the variables that decide what it does.

Plain data keep the spelling of `keys`. Where two values might differ, their spellings do.
"""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fastq_sweeps.keys import spelling
from fastq_sweeps.reach import SCALARS, Reach, closure_of, is_library, is_ours, members, state_of, wrapped
from fastq_sweeps.source import instructions, text_of

Known = Callable[[Any], Any]
"""Gives the kind and the defining data of one of the caller's own objects, or None for any other. For a function it
may give another, which is spelled in its place."""

_LONG = 1000


@dataclasses.dataclass(frozen=True)
class _Object:
    kind: str
    data: Any


def _spelled(data: Any) -> str:
    return spelling(data, lambda each: (each.kind, each.data))


class Fingerprint:
    """The full spelling of a value, as `text`.

    `short_is_sound` is False if the short spelling, which gives seeds and which keyed the first stores, leaves out
    something that matters. With `follow` off, what the value's code reads from outside is left out, for a caller that
    lists those variables itself, and the text is a digest. `typed` also tells 2 from 2.0, and a list from an array.
    """

    def __init__(self, value: Any, known: Known, follow: bool = True, typed: bool = False) -> None:
        self._known, self._follow, self._typed, self._compact = known, follow, typed, not follow
        self._open: dict[int, int] = {}
        self._digested: dict[int, tuple[Any, _Object, bool]] = {}
        self.short_is_sound = True
        self.text = _spelled(self._data(value))

    def _data(self, value: Any) -> Any:
        kind = type(value)
        if kind in SCALARS:
            return repr(value) if self._typed else value
        if id(value) in self._open:
            return _Object("again", self._open[id(value)])
        if self._compact and id(value) in self._digested:
            _, data, sound = self._digested[id(value)]
        else:
            outer, self.short_is_sound = self.short_is_sound, True
            self._open[id(value)] = len(self._open)
            data = self._container(value) if kind in (list, tuple, dict, set, frozenset, range) else self._object(value)
            del self._open[id(value)]
            sound, self.short_is_sound = self.short_is_sound, outer
            if self._compact:  # each object is spelled once, however many paths lead to it
                data = _Object(kind.__name__ if self._typed else "#", _digest(_spelled(data).encode()))
                self._digested[id(value)] = value, data, sound
        self.short_is_sound &= sound
        return data

    def _inside(self, value: Any) -> Any:
        """A part of an object, which is not bound to the short spelling."""
        compact, self._compact = self._compact, True
        data = self._data(value)
        self._compact = compact
        return data

    def _aside(self, value: Any) -> Any:
        """A part that the short spelling stands for well enough, by a name or by a pickle."""
        sound = self.short_is_sound
        data = self._inside(value)
        self.short_is_sound = sound
        return data

    def _container(self, value: Any) -> Any:
        if self._compact and isinstance(value, range):
            return repr(value)
        if isinstance(value, dict):
            entries = {self._hashable(key): self._data(entry) for key, entry in value.items()}
            return list(entries.items()) if self._typed else entries
        if isinstance(value, set | frozenset):
            return set(map(self._hashable, value))
        if SCALARS.issuperset(map(type, value)):
            return repr(value) if self._typed or (self._compact and len(value) > _LONG) else value
        return list(map(self._data, value))

    def _hashable(self, key: Any) -> Any:
        if type(key) is tuple:
            return tuple(map(self._hashable, key))
        data = self._data(key)
        return data if type(data) in SCALARS else _Object("key", _spelled(data))

    def _object(self, value: Any) -> Any:
        if type(value) is np.ndarray or isinstance(value, np.generic):
            return self._array(value)
        own = self._known(value)
        if isinstance(value, FunctionType):
            return self._function(own or value)
        if own is not None:
            data = self._data(own[1])
            return _Object(own[0], data if is_ours(type(value).__module__) else [data, self._aside(type(value))])
        if type(value) is complex:
            return _Object("complex", [value.real, value.imag])
        if isinstance(value, functools.partial):
            return _Object("partial", self._data([value.func, value.args, value.keywords]))
        if isinstance(value, ModuleType):
            return _Object("named", [value.__name__, self._variables(value)])
        if isinstance(value, type):
            return self._class(value)
        families = {base.__name__ for base in type(value).__mro__ if base.__module__.startswith("scipy.")}
        if "rv_frozen" in families:
            return self._frozen(value)
        if "rv_generic" in families:
            return _Object("family", self._aside(_family(value)))
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
            rest = {name: entry for name, entry in state_of(value).items() if name not in fields}
            self.short_is_sound &= not rest and "<locals>" not in type(value).__qualname__
            return _Object("fields", [self._aside(type(value)), self._inside([fields, rest])])
        if isinstance(value, float | int | str | list | tuple | Mapping | np.ndarray):
            self.short_is_sound &= not state_of(value).keys() - {"_name_", "_value_", "_sort_order_", "__objclass__"}
        return _Object("object", self._aside(self._contents(value)))

    def _array(self, value: Any) -> Any:
        ordinary = value.dtype.kind in "biufcUO" and value.dtype.char not in "gG"
        if ordinary and not (self._compact and (self._typed or value.size > _LONG) and value.dtype != object):
            return self._data(value.tolist()) if value.size or value.ndim == 1 else _Object("empty", value.shape)
        if value.dtype.hasobject or value.dtype.char in "gG":  # their bytes hold addresses or padding
            return _Object("array", [str(value.dtype), value.shape, list(map(repr, value.flat))])
        return _Object("array", [str(value.dtype), value.shape, _digest(value.tobytes())])

    def _function(self, function: FunctionType) -> Any:
        code, module = function.__code__, function.__globals__.get("__name__")
        if is_library(module) and "<" not in code.co_qualname:
            return _Object("library", [module, code.co_qualname])
        text = text_of(code)
        self.short_is_sound &= not function.__kwdefaults__ and (text is not None or code.co_name == "<lambda>")
        self.short_is_sound &= not function.__dict__.keys() - {"__wrapped__"}
        held = {name: value for name, value in closure_of(function).items() if name != "__class__"}
        own = [function.__defaults__, function.__kwdefaults__, held, function.__dict__]
        variables = self._variables(function)
        return _Object("code", [function.__name__, text or instructions(code), self._inside(own), variables])

    def _variables(self, root: Any) -> Any:
        """What the root reads from modules, directly or through the user's other functions."""
        if not self._follow:
            return None
        read = [each for each in Reach([root]).variables if each.module and each.value is not root]
        self.short_is_sound &= all(_is_fixture(each.value) for each in read)
        return sorted(f"{each.path}={digest(each.value, self._known)}" for each in read)

    def _class(self, kind: type) -> Any:
        name = [kind.__module__, kind.__qualname__]
        if is_library(kind.__module__) and "<" not in kind.__qualname__:
            return _Object("library", name)
        self.short_is_sound = False
        written = {key: member for key, member in members(kind).items() if not _is_generated(member)}
        return _Object("class", [name, self._inside([kind.__bases__, written])])

    def _frozen(self, law: Any) -> Any:
        family = law.dist
        stock: Any = getattr(sys.modules["scipy.stats"], str(family.name), None)
        data = self._data([family.name, law.args, law.kwds, *(getattr(family, name, None) for name in ("xk", "pk"))])
        if type(family).__name__ == "rv_sample" or (
            type(stock) is type(family) and (stock.a, stock.b) == (family.a, family.b)
        ):
            return _Object("scipy", data)
        self.short_is_sound = False
        return _Object("frozen", [data, self._aside(_family(family))])

    def _contents(self, value: Any) -> Any:
        """What pickle would save. An object that it cannot, such as a lock, is known by its class and attributes."""
        kind = type(value)
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, bytes | bytearray):
            return [kind, _digest(bytes(value))]
        if is_library(kind.__module__) and (inner := wrapped(value)) is not None:
            return [kind, inner]
        if kind.__module__.startswith("pandas"):
            from joblib import hash as pickle_digest

            with suppress(Exception):
                return [kind, pickle_digest(value)]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            return [kind, getattr(value, "__name__", None), {} if is_library(kind.__module__) else state_of(value)]
        if isinstance(reduced, str):
            return [kind, _module_of(value), reduced]
        return [kind, *(list(part) if isinstance(part, Iterator) else part for part in reduced)]


def digest(value: Any, known: Known = lambda _: None, typed: bool = False) -> str:
    """A short fingerprint of a value itself, without what its code reads from outside."""
    try:
        return _digest(Fingerprint(value, known, follow=False, typed=typed).text.encode())
    except RecursionError:  # a long chain of objects, such as a graph
        return digest_of_type(value)


def digest_of_type(value: Any) -> str:
    """What `digest` gives for a value that is nested too deeply to be spelled."""
    return _digest(type(value).__qualname__.encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _module_of(value: Any) -> str | None:
    return getattr(value, "__module__", type(value).__module__)


def _is_fixture(value: Any) -> bool:
    """Whether a value is a module, or a library's function or class, and so no setting of the user's."""
    return isinstance(value, ModuleType) or (callable(value) and is_library(_module_of(value)))


def _is_generated(member: Any) -> bool:
    """A method that `dataclass` or `namedtuple` has made. Its bytecode would change with Python."""
    code = getattr(getattr(member, "__wrapped__", member), "__code__", None)
    return code is not None and code.co_filename == "<string>" and code.co_qualname.startswith("__create_fn__")


def _family(family: Any) -> Any:
    """A scipy family, without its random state and the functions that it makes for itself."""
    state = {name: entry for name, entry in vars(family).items() if name not in ("_random_state", "_ctor_param")}
    made = (np.vectorize, MethodType)
    return [type(family), {name: entry for name, entry in state.items() if not isinstance(entry, made)}]
