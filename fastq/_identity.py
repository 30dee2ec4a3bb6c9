"""What identifies a swept function and the values of its axes, for seeds and for a store."""

import dataclasses
import functools
import inspect
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastq._provenance import versions
from fastq._released import as_released, differs_only_in_our_source, released_source
from fastq._value import Checked, Value, _is_frozen_scipy
from fastq.errors import ParameterError
from fastq_sweeps.fingerprints import Fingerprint, digest, digest_of_type
from fastq_sweeps.keys import spelling
from fastq_sweeps.reach import Reach, is_library, state_of, wrapped
from fastq_sweeps.source import instructions, running_text, text_on_disk

if TYPE_CHECKING:
    from fastq_sweeps.store import Store

_DATA_PACKAGES = {"fastq", "numpy", "pandas", "scipy", *sys.stdlib_module_names}


def describe(value: Any) -> tuple[str, Any]:
    """The short spelling of a value that is not plain data. Seeds depend on this, so never change a case."""
    kind = type(value).__name__
    if (own := _own(value)) is not None:
        return own
    if _is_frozen_scipy(value):
        return "scipy", [value.dist.name, value.args, value.kwds, *(getattr(value.dist, n, None) for n in ("xk", "pk"))]
    if isinstance(value, complex):
        return "complex", [value.real, value.imag]
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    if inspect.isfunction(value):
        # Lambdas on one line share their source text, and closures of one function their code too.
        named = value.__name__ != "<lambda>"
        code = (named and (released_source(value) or running_text(value) or text_on_disk(value))) or value.__code__
        held = [cell.cell_contents for cell in value.__closure__ or () if cell.cell_contents is not value]
        return "function", [value.__name__, code, value.__defaults__, held]
    if inspect.iscode(value):
        return "code", [value.co_code.hex(), value.co_consts, value.co_names]
    if inspect.ismodule(value) or inspect.isclass(value):
        return "named", value.__name__
    if dataclasses.is_dataclass(value):
        return kind, {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    from joblib import hash as pickle_digest

    try:
        return kind, pickle_digest(value)
    except Exception:
        raise ParameterError(
            f"A {kind} cannot identify a point for its seed or its store. Sweep over a name, and look the object up."
        ) from None


def fingerprint(value: Any) -> Fingerprint:
    """The full spelling, which keys a point in a store."""
    return Fingerprint(value, _known)


def _known(value: Any) -> Any:
    return as_released(value) if inspect.isfunction(value) else _own(value)


def _own(value: Any) -> tuple[str, Any] | None:
    if isinstance(value, Value):
        return type(value).__name__, {name: given for name, given in value._arguments.items() if given is not None}
    return ("argument", value.as_written()) if isinstance(value, Checked) else None


def fixes_seed(function: Any) -> bool:
    """Whether a `partial` has given the function its seed, under whatever decorators."""
    function = inspect.unwrap(function, stop=lambda inner: isinstance(inner, functools.partial))
    return isinstance(function, functools.partial) and ("seed" in function.keywords or fixes_seed(function.func))


def open_store(folder: Path, swept: Any, seed: int, version: Any) -> "Store":
    """The store of a function. Its manifest has the short spellings, and each part the full ones."""
    from fastq_sweeps.store import Context, Store, read_manifest

    function, arguments, instance = _taken_apart(swept)
    code = function if hasattr(function, "__name__") else type(function)
    identity: dict[str, Any] = {"kind": "function", "seed": seed, "name": code.__name__}
    sound = not fixes_seed(swept) and fingerprint(arguments).short_is_sound
    if arguments is not None:
        identity["arguments"] = spelling(arguments, describe)
    if instance is not None and version is None:
        identity["instance"] = spelling(instance, describe)
        sound &= inspect.isclass(instance) or fingerprint(instance).short_is_sound
    elif instance is not None:
        identity["instance"] = None
        sound &= not _state(instance)

    earlier, running, stored = [], None, (read_manifest(folder) or {}).get("sweep", {})
    if version is not None:
        identity["version"] = str(version)
    else:
        running, on_disk = running_text(code), text_on_disk(code)
        if not (running or on_disk):
            raise ParameterError(
                "The source of function cannot be read, so the store could not tell if it changed. "
                'Pass version="1", and change that whenever the function does.'
            )
        identity["source"] = running or on_disk
        if running and code.__name__ == "<lambda>":
            line = stored.get("source", on_disk or "")
            if line != running and (line == on_disk or _is_lambda_of(running, line)):
                earlier.append(identity | {"source": line})
                sound &= _is_lambda_of(running, line) and _words(line).count(_words(running).split(":")[0] + ":") == 1

    written = stored.get("arguments")
    if arguments is not None and written and differs_only_in_our_source(written, arguments, describe):
        earlier += [each | {"arguments": written} for each in (identity, *earlier)]

    unwatched: set[str] = set()

    def watched(name: str, value: Any) -> str:
        if (found := digest(value, _known)) == digest_of_type(value):
            unwatched.add(name)
        return found

    def context() -> Context:
        fixed = {name: watched(name, value) for name, value in _fixed(function, arguments, instance).items()}
        if version is None:  # without a text that is known to be the running code, its instructions must do
            fixed["source"] = digest(running or _instructions(code))
        return Context(fixed, _read(swept, version is None, watched))

    store = Store(folder, identity, versions(), earlier=earlier, context=context, short_is_sound=sound)
    if unwatched:
        warnings.warn(
            f"The objects in {', '.join(sorted(unwatched))} are nested too deeply for the store to notice a change in "
            "them. If they change, choose another folder or another version.",
            stacklevel=4,
        )
    return store


def _taken_apart(function: Any) -> tuple[Any, Any, Any]:
    """The callable itself, the arguments of a `partial` round it, and the object that it is or belongs to."""
    arguments = None
    if isinstance(function, functools.partial):
        function, arguments = function.func, [function.args, function.keywords]
    if inspect.ismethod(function):
        return function, arguments, function.__self__
    return function, arguments, None if hasattr(function, "__name__") else function


def _state(instance: Any) -> dict[str, Any]:
    if inspect.isclass(instance):
        return {"class": instance.__qualname__}
    if (own := _own(instance)) is not None:
        return own[1]
    return state_of(instance) | ({"items": instance} if isinstance(instance, tuple | list | dict) else {})


def _fixed(function: Any, arguments: Any, instance: Any) -> dict[str, Any]:
    """What makes another sweep if it differs, by a name for the message."""
    fixed: dict[str, Any] = {}
    if arguments is not None:
        fixed |= {f"argument {name}": value for name, value in (*enumerate(arguments[0], 1), *arguments[1].items())}
    if instance is None and not inspect.isroutine(function) and wrapped(function) is None:
        instance = function  # an object that has a name
    if instance is not None:
        state = _state(instance)
        fixed |= {f"attribute {name}": value for name, value in state.items()} | {"attributes": sorted(state)}
    inner = inspect.unwrap(function)
    for name in ("__defaults__", "__kwdefaults__"):
        fixed[name.strip("_")] = getattr(inner, name, None)
    return fixed


def _read(function: Any, with_code: bool, watched: Callable[[str, Any], str]) -> dict[str, str]:
    """Digests of the variables that the function reads from outside, by name."""
    found = defaultdict(list)
    for variable in Reach([function], home_of(function)).variables:
        value = variable.value
        is_code = inspect.isclass(value) or inspect.isroutine(value) or wrapped(value) is not None
        if not inspect.isclass(value) and (with_code if is_code else _is_data(value)):  # a class's members are listed
            found[variable.path].append(watched(variable.path, value))
    return {name: "".join(sorted(set(digests))) for name, digests in found.items()}


def _is_data(value: Any) -> bool:
    """Another library's object, such as a client or a progress bar, changes without changing any result."""
    module = type(value).__module__
    return not is_library(module) or module.partition(".")[0] in _DATA_PACKAGES or isinstance(value, Mapping)


def home_of(function: Any) -> str | None:
    """The module in which a function was written."""
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__module__", None)


def _instructions(code: Any) -> Any:
    return code if inspect.isclass(code) else instructions(getattr(inspect.unwrap(code), "__code__", None))


def _is_lambda_of(text: str, line: str) -> bool:
    """Whether a stored line holds this lambda, whole. The first stores kept all of a lambda's line."""
    return re.search(re.escape(_words(text)) + r" ?([,;#)\]}]|for |$)", _words(line)) is not None


def _words(text: str) -> str:
    return " ".join(text.split())
