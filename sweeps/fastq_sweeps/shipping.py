"""Sends a job to a worker so that it does there what it would do here.

A worker imports the user's modules afresh, so it is also sent the variables of theirs that the job reads.
"""

import functools
import importlib
import importlib.machinery
import io
import os
import pickle
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from types import FunctionType, GetSetDescriptorType
from typing import TYPE_CHECKING, Any

from fastq_sweeps.errors import SweepInputError, WorkersError, message_of
from fastq_sweeps.fingerprints import digest
from fastq_sweeps.reach import Reach, Variable, is_library, wrapped
from fastq_sweeps.source import instructions, is_edited

if TYPE_CHECKING:
    from fastq_sweeps.chunks import Job

_LARGEST_VARIABLE = 100 * 2**20
_CACHED = type(functools.cache(len))


@dataclass(frozen=True)
class _Setting:
    module: str
    path: str
    digest: str
    pickled: bytes | None
    is_code: bool


class Shipment:
    """A pickled `job`. The code of a module goes along whole if a worker cannot import it as it is here."""

    def __init__(self, job: "Job", reachable: Callable[[str], bool]) -> None:
        reach = Reach(job.carries, job.home)
        modules = {function.__globals__.get("__name__") for function in reach.functions}
        modules |= {job.home, *(variable.module for variable in reach.variables)}
        loaded = {name for name in modules if name in sys.modules}
        self._whole = {name for name in loaded if not (reachable(name) if name == job.home else on_path(name))}
        self._whole |= loaded & {
            each.__globals__.get("__name__") for each in reach.functions if is_edited(each.__code__)
        }
        variables = [*reach.variables, *filter(None, map(_as_variable, reach.functions))]
        imported = [each for each in variables if each.module in loaded - self._whole - {"__main__"}]
        settings = [setting for variable in imported if (setting := self._setting(variable))]
        self.job = pickle.dumps((settings, self.pickled(job.bare())))
        self.state = (sorted(map(_stamp, loaded)), sorted((each.path, each.digest) for each in settings))
        """A worker that has seen another state of the user's modules may hold on to it."""

    def pickled(self, value: Any) -> bytes:
        """Pickle for a worker."""
        try:
            return _dumps(value, self._whole)
        except Exception as problem:
            raise SweepInputError(
                f"The function or a value of the grid cannot be sent to a worker ({message_of(problem)}). "
                "Create that object inside the function, or pass n_jobs=1."
            ) from problem

    def _setting(self, variable: Variable) -> _Setting | None:
        value = variable.value
        try:
            pickled = _dumps(value, self._whole)
        except Exception:
            return None  # such as a lock or a connection: the worker's own import makes one
        sent = pickled if len(pickled) <= _LARGEST_VARIABLE else None
        is_code = hasattr(value, "__code__") or wrapped(value) is not None
        return _Setting(variable.module or "", variable.path, _digest(value), sent, is_code)


def unpacked(shipped: bytes) -> "Job":
    """In a worker: the job, once the modules' variables are as the sender has them."""
    settings, job = pickle.loads(shipped)
    for setting in settings:
        *classes, name = setting.path.split(".")
        try:
            owner = functools.reduce(getattr, classes, importlib.import_module(setting.module))
        except (ImportError, AttributeError):
            continue  # if the job needs it, loading the job says so
        if name in vars(owner) and _digest(vars(owner)[name]) == setting.digest:
            continue
        if setting.pickled is None:
            raise WorkersError(
                f"{setting.module}.{setting.path} has changed since its import, and is too large to send to the "
                "workers. Load it inside the function, or pass n_jobs=1."
            )
        value = pickle.loads(setting.pickled)
        if setting.is_code and value is vars(owner).get(name) and _code(value) != setting.digest[:32]:
            raise WorkersError(
                f"{setting.module}.{setting.path} is not the same code in a worker as here. If its file was edited, "
                "restart Python and any cluster."
            )
        with suppress(AttributeError):  # the members of an enumeration are fixed
            setattr(owner, name, value)
    return pickle.loads(job)


def on_path(module: str) -> bool:
    """Whether a fresh process with our `sys.path` would find the module."""
    package = module.partition(".")[0]
    if package == "__main__":
        return False
    return is_library(module) or importlib.machinery.PathFinder.find_spec(package) is not None


def _as_variable(function: Any) -> Variable | None:
    """A function by the name under which a worker will look for it, so that the worker checks its code."""
    module = function.__globals__.get("__name__")
    is_there = function.__globals__.get(function.__qualname__) is function
    return Variable(module, function.__qualname__, function) if is_there else None


def _digest(value: Any) -> str:
    return _code(value) + digest(value, typed=True)


def _code(value: Any) -> str:
    """A digest of a function's code alone. Its defaults and closure may rightly differ from process to process."""
    while (inner := wrapped(value)) is not None:
        value = inner
    return digest(instructions(value.__code__) if hasattr(value, "__code__") else None)


def _stamp(module: str) -> tuple[str, int]:
    with suppress(OSError, TypeError):
        if module != "__main__":
            return module, os.stat(vars(sys.modules[module]).get("__file__")).st_mtime_ns  # type: ignore[arg-type]
    return module, 0


def _dumps(value: Any, whole: Iterable[str]) -> bytes:
    try:
        import cloudpickle
    except ImportError:  # joblib before 1.6 carries its own
        from joblib.externals import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, thing: Any) -> Any:
            if type(thing) is _CACHED and (thing.__module__ in (*whole, "__main__") or "<" in thing.__qualname__):
                return _cached, (thing.__wrapped__, thing.cache_parameters())
            if type(thing) is GetSetDescriptorType and not hasattr(thing.__objclass__, thing.__name__):
                return _shared_descriptor, (thing.__name__,)
            try:
                return super().reducer_override(thing)
            except NameError:  # since Python 3.14, annotations are evaluated on demand
                return super().reducer_override(_unannotated(thing))

    added = [sys.modules[name] for name in set(whole) - cloudpickle.list_registry_pickle_by_value()]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        file = io.BytesIO()
        Pickler(file).dump(value)
        return file.getvalue()
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def _shared_descriptor(name: str) -> Any:
    """Since Python 3.15 classes share one `__weakref__`, which cloudpickle seeks in vain on `object`."""
    return vars(type("Plain", (), {}))[name]


def _unannotated(function: FunctionType) -> FunctionType:
    copy = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    for name in ("__name__", "__qualname__", "__module__", "__doc__", "__kwdefaults__", "__dict__"):
        setattr(copy, name, getattr(function, name))
    return copy


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
